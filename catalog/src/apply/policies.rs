//! Setting row filters and masks, and checking that they and policies can be called as written.

use super::Draft;
use crate::{
    Binding, CatalogError, ColumnKey, Id, Kind, Object, Policy, PolicyArgument, PolicyEffect, Result, Returns,
};

/// Well inside what the JSON reader accepts, so that whatever is stored can be loaded again.
const MAX_CONDITION_DEPTH: usize = 32;

impl Draft {
    pub(super) fn set_row_filter(&mut self, table: Id, filter: Option<Binding>) -> Result<()> {
        filter.iter().try_for_each(|filter| self.check_row_filter(filter))?;
        self.edit_table(table, |table| table.row_filter = filter)
    }

    pub(super) fn set_mask(&mut self, table: Id, column: ColumnKey, mask: Option<Binding>) -> Result<()> {
        mask.iter().try_for_each(|mask| self.check_mask(mask))?;
        self.edit_column(table, column, |column| column.mask = mask)
    }

    /// Checks a policy, or a table's own filter and masks. Types are the engine's to check.
    pub(super) fn check_policies(&self, object: &Object) -> Result<()> {
        match &object.kind {
            Kind::Table(table) => {
                table.row_filter.iter().try_for_each(|filter| self.check_row_filter(filter))?;
                table.masks().try_for_each(|mask| self.check_mask(mask))
            }
            Kind::Policy(policy) => self.check_policy(policy),
            _ => Ok(()),
        }
    }

    fn check_row_filter(&self, filter: &Binding) -> Result<()> {
        self.check_call(filter.function, filter.args.len())
    }

    fn check_mask(&self, mask: &Binding) -> Result<()> {
        self.check_call(mask.function, 1 + mask.args.len())
    }

    fn check_policy(&self, policy: &Policy) -> Result<()> {
        if policy.to.is_empty() {
            return Err(CatalogError::InvalidPolicy("TO names no user or group"));
        }
        policy.to.iter().chain(&policy.except).try_for_each(|&id| self.snapshot.principal(id).map(drop))?;

        let mut conditions = policy.when.iter().chain(policy.match_columns.iter().map(|wanted| &wanted.condition));
        if conditions.any(|condition| condition.is_deeper_than(MAX_CONDITION_DEPTH)) {
            return Err(CatalogError::InvalidPolicy("a condition is nested too deeply"));
        }

        let masked = match &policy.effect {
            PolicyEffect::RowFilter => None,
            PolicyEffect::ColumnMask { on_column } => Some(on_column),
        };
        let arguments = policy.using.iter().filter_map(|argument| match argument {
            PolicyArgument::Alias(alias) => Some(alias),
            PolicyArgument::Constant(_) => None,
        });
        let definitions = |alias: &str| policy.match_columns.iter().filter(|wanted| wanted.is_called(alias)).count();
        if arguments.chain(masked).any(|alias| definitions(alias) != 1) {
            return Err(CatalogError::InvalidPolicy("MATCH COLUMNS must define each alias that is used exactly once"));
        }
        self.check_call(policy.function, usize::from(masked.is_some()) + policy.using.len())
    }

    fn check_call(&self, function: Id, arguments: usize) -> Result<()> {
        let object = self.snapshot.object(function)?;
        let scalar = object.as_function().filter(|function| matches!(function.returns, Returns::Scalar(_)));
        let function = scalar.ok_or_else(|| self.wrong_type(object, "a scalar function"))?;
        match function.parameters.get(arguments..) {
            Some(omitted) if omitted.iter().all(|parameter| parameter.default.is_some()) => Ok(()),
            Some(_) => Err(CatalogError::InvalidPolicy("it passes its function too few arguments")),
            None => Err(CatalogError::InvalidPolicy("it passes its function too many arguments")),
        }
    }
}
