//! Which row filter and masks bind one user on one table: the table's own, and those of the policies above it.
//!
//! Whatever cannot be worked out is an error, never an unprotected read.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    Argument, Binding, CatalogError, ColumnKey, ColumnMatch, Id, Identity, Namespace, Object, Policy, PolicyArgument,
    PolicyEffect, Result, Snapshot, Table, Tags,
};

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Protection {
    pub row_filter: Option<Rule>,
    pub masks: BTreeMap<ColumnKey, Rule>,
}

impl Protection {
    pub fn is_empty(&self) -> bool {
        self.row_filter.is_none() && self.masks.is_empty()
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Rule {
    pub binding: Binding,
    /// The policy that it comes from, or `None` if it is set on the table.
    pub policy: Option<Id>,
}

/// A rule with the column that it masks, or with `None` if it is a row filter.
type Placed = (Option<ColumnKey>, Rule);

impl Snapshot {
    /// `user` is the caller, also inside a view. `columns` are those of the version being read: if a filter or mask
    /// needs one that is not among them, the read is refused. Only tables are ever protected.
    pub fn protection(&self, user: &Identity, object: &Object, columns: &[ColumnKey]) -> Result<Protection> {
        let mut protection = Protection::default();
        let Some(table) = object.as_table() else { return Ok(protection) };
        let unusable = |reason| CatalogError::UnusablePolicy { table: self.object_name(object), reason };

        let mut rules: Vec<Placed> = own_rules(table).collect();
        for (id, policy) in self.policies_over(object).filter(|(_, policy)| self.binds(policy, user)) {
            rules.extend(Matcher::new(policy, table, columns).rules(id).map_err(unusable)?);
        }

        for (column, rule) in rules {
            if column.as_ref().is_some_and(|column| !columns.contains(column)) {
                continue;
            }
            if self.object(rule.binding.function).is_err() {
                return Err(unusable("its function was dropped while the table was"));
            }
            if rule.binding.columns().any(|needed| !columns.contains(needed)) {
                return Err(unusable("this version of the table lacks a column that it needs"));
            }
            let (kept, conflict): (_, fn(_) -> _) = match column {
                Some(column) => {
                    (protection.masks.entry(column).or_insert(rule.clone()), CatalogError::ConflictingMasks)
                }
                None => (protection.row_filter.get_or_insert(rule.clone()), CatalogError::ConflictingRowFilters),
            };
            if kept.binding != rule.binding {
                return Err(conflict(self.object_name(object)));
            }
        }
        Ok(protection)
    }

    /// Whether a filter or mask binds anyone at all on the table, which has `columns` today.
    pub fn is_protected(&self, object: &Object, columns: &[ColumnKey]) -> bool {
        object.as_table().is_some_and(|table| {
            table.bindings().next().is_some()
                || self.policies_over(object).any(|(_, policy)| Matcher::new(policy, table, columns).applies())
        })
    }

    /// A policy that takes one of the tagged columns `dropped` as an argument, and would lose it.
    pub(crate) fn policy_needing(&self, object: &Object, dropped: &BTreeSet<ColumnKey>) -> Option<Id> {
        let table = object.as_table()?;
        self.policies_over(object).find_map(|(id, policy)| {
            let rules = Matcher::new(policy, table, &[]).rules(id).unwrap_or_default();
            rules.iter().any(|rule| loses_an_argument(rule, dropped)).then_some(id)
        })
    }

    /// The policies at or above the table whose WHEN holds for it.
    fn policies_over<'a>(&'a self, table: &'a Object) -> impl Iterator<Item = (Id, &'a Policy)> {
        self.lineage(table)
            .flat_map(|holder| self.children(holder.id, Namespace::Policy))
            .filter_map(|object| Some((object.id, object.as_policy()?)))
            .filter(|(_, policy)| policy.when.as_ref().is_none_or(|when| when.holds(&self.effective_tags(table))))
    }

    /// An undropped table's policy may name a principal that went in the meantime. Who was in it can no longer be
    /// known, so it stands for everyone.
    fn binds(&self, policy: &Policy, user: &Identity) -> bool {
        policy.to.iter().any(|&principal| user.includes(principal) || self.principal(principal).is_err())
            && !policy.except.iter().any(|&principal| user.includes(principal))
    }
}

pub(crate) fn own_rules(table: &Table) -> impl Iterator<Item = Placed> {
    let filter = table.row_filter.iter().map(|filter| (None, filter));
    let masks = table.columns.iter().filter_map(|(key, column)| Some((Some(key.clone()), column.mask.as_ref()?)));
    filter.chain(masks).map(|(column, binding)| (column, Rule { binding: binding.clone(), policy: None }))
}

/// Whether the rule would outlive the `dropped` columns, yet takes one of them.
pub(crate) fn loses_an_argument((column, rule): &Placed, dropped: &BTreeSet<ColumnKey>) -> bool {
    column.as_ref().is_none_or(|masked| !dropped.contains(masked))
        && rule.binding.columns().any(|argument| dropped.contains(argument))
}

/// One policy's MATCH COLUMNS against one table.
struct Matcher<'a> {
    policy: &'a Policy,
    matches: Vec<(&'a ColumnMatch, Vec<&'a ColumnKey>)>,
}

impl<'a> Matcher<'a> {
    fn new(policy: &'a Policy, table: &'a Table, columns: &'a [ColumnKey]) -> Self {
        // Today's tagged columns count even if the version being read lacks them, or time travel would shed a filter.
        let candidates: BTreeSet<_> = columns.iter().chain(table.columns.keys()).collect();
        let untagged = Tags::new();
        let tags = |key: &ColumnKey| table.columns.get(key).map_or(&untagged, |column| &column.tags);
        let matches = policy.match_columns.iter().map(|wanted| {
            (wanted, candidates.iter().copied().filter(|key| wanted.condition.holds(tags(key))).collect())
        });
        Self { policy, matches: matches.collect() }
    }

    /// A policy applies where each of its conditions matches a column. A mask's arguments are left out of that test:
    /// a column that is tagged for masking must not be shown because another lacks its tag.
    fn applies(&self) -> bool {
        let is_mask_argument = |wanted: &ColumnMatch| match &self.policy.effect {
            PolicyEffect::RowFilter => false,
            PolicyEffect::ColumnMask { on_column } => {
                let names_it =
                    |argument: &_| matches!(argument, PolicyArgument::Alias(alias) if wanted.is_called(alias));
                !wanted.is_called(on_column) && self.policy.using.iter().any(names_it)
            }
        };
        self.matches.iter().all(|(wanted, columns)| !columns.is_empty() || is_mask_argument(wanted))
    }

    fn rules(&self, id: Id) -> Result<Vec<Placed>, &'static str> {
        if !self.applies() {
            return Ok(Vec::new());
        }
        let args = self.policy.using.iter().map(|argument| self.argument(argument)).collect::<Result<_, _>>()?;
        let rule = Rule { binding: Binding { function: self.policy.function, args }, policy: Some(id) };
        Ok(match &self.policy.effect {
            PolicyEffect::RowFilter => vec![(None, rule)],
            PolicyEffect::ColumnMask { on_column } => {
                self.columns(on_column).iter().map(|&column| (Some(column.clone()), rule.clone())).collect()
            }
        })
    }

    fn argument(&self, argument: &PolicyArgument) -> Result<Argument, &'static str> {
        match argument {
            PolicyArgument::Constant(text) => Ok(Argument::Constant(text.clone())),
            PolicyArgument::Alias(alias) => match self.columns(alias) {
                [column] => Ok(Argument::Column((*column).clone())),
                [] => Err("no column has the tags that one of its arguments asks for"),
                _ => Err("several columns have the tags that one of its arguments asks for"),
            },
        }
    }

    fn columns(&self, alias: &str) -> &[&'a ColumnKey] {
        self.matches.iter().find(|(wanted, _)| wanted.is_called(alias)).map_or(&[], |(_, columns)| columns)
    }
}
