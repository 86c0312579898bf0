//! WITH, and WITH RECURSIVE.

use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::common::JoinType;
use datafusion::common::tree_node::TreeNode;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use tarn_sql::sqlparser::ast::{self, SetExpr, SetOperator, SetQuantifier};

use super::expr::position;
use super::{Binder, Relation, Scope, values_of};
use crate::error::{Error, Result};
use crate::functions::{self, CastMode};
use crate::plan::engine::recursion;
use crate::types::{same_name, sql_name};
use crate::{bail, err};

/// Databricks' limit on the levels of a recursive query that sets none. PostgreSQL has no limit.
const DEFAULT_LEVELS: u32 = 100;

/// A CTE is bound anew at each use, so that each use has its own column ids.
#[derive(Clone)]
pub(super) struct Cte {
    definition: Arc<ast::Cte>,
    /// The enclosing queries at the place where it is defined.
    outer: Vec<Scope>,
    uses: usize,
    may_recurse: bool,
    /// Inside its own recursive part, its name means the rows of the step before.
    last_step: Option<Relation>,
}

impl Binder {
    /// Binds `body` with the CTEs of a WITH in scope.
    pub fn with<T>(&mut self, with: Option<&ast::With>, body: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let Some(with) = with else { return body(self) };
        let first = self.text.ctes.len();
        for cte in &with.cte_tables {
            let name = &cte.alias.name.value;
            if self.text.ctes[first..].iter().any(|earlier| same_name(&earlier.definition.alias.name.value, name)) {
                return Err(
                    err!(DuplicateAlias, "WITH query name \"{name}\" is given more than once").at(position(cte))
                );
            }
            self.text.ctes.push(Cte {
                definition: Arc::new(cte.clone()),
                outer: self.text.outer.clone(),
                uses: 0,
                may_recurse: with.recursive,
                last_step: None,
            });
        }
        let result = body(self)?;
        // One that nothing uses must still be right.
        for index in (first..self.text.ctes.len()).rev() {
            if self.text.ctes[index].uses == 0 {
                self.expand_cte(index)?;
            }
        }
        self.text.ctes.truncate(first);
        Ok(result)
    }

    /// Binds the SELECT of a COPY INTO.
    pub fn query_on(&mut self, files: Relation, query: &ast::Query) -> Result<Relation> {
        self.text.given = vec![(tarn_sql::ast::COPIED_FILES, files)];
        self.query(query)
    }

    /// Binds a query that Tarn has written itself, in Spark's SQL. It may name each of `given` once.
    pub fn own_query(&mut self, text: &str, given: Vec<(&'static str, Relation)>) -> Result<Relation> {
        let query = tarn_sql::parse_query(text, &tarn_sql::Syntax::spark())?.ast;
        let dialect = std::mem::replace(&mut self.frame.context.dialect, tarn_sql::Dialect::Databricks);
        self.text.given = given.into_iter().map(|(name, rows)| (name, rows.qualified(&[name.to_owned()]))).collect();
        let relation = self.query(&query);
        self.frame.context.dialect = dialect;
        relation.map_err(|error| Error { position: None, ..error })
    }

    pub(super) fn cte(&mut self, name: &str) -> Option<Result<Relation>> {
        if let Some(given) = self.text.given.iter().position(|(given, _)| *given == name) {
            return Some(Ok(self.text.given.remove(given).1));
        }
        let index = self.text.ctes.iter().rposition(|cte| same_name(&cte.definition.alias.name.value, name))?;
        Some(self.expand_cte(index))
    }

    fn expand_cte(&mut self, index: usize) -> Result<Relation> {
        let cte = &mut self.text.ctes[index];
        cte.uses += 1;
        if let Some(last_step) = &cte.last_step {
            if cte.uses > 1 {
                bail!(
                    InvalidObjectDefinition,
                    "recursive query {} must refer to itself only once",
                    cte.definition.alias.name.value
                );
            }
            return Ok(last_step.clone());
        }
        let later = self.text.ctes.split_off(index);
        let outer = std::mem::replace(&mut self.text.outer, later[0].outer.clone());
        let definition = Arc::clone(&later[0].definition);
        let recursive = if later[0].may_recurse { self.recursive(&later[0]) } else { Ok(None) };
        let relation = recursive.and_then(|found| found.map_or_else(|| self.query(&definition.query), Ok));
        self.text.outer = outer;
        self.text.ctes.truncate(index);
        self.text.ctes.extend(later);
        self.aliased(relation?, &definition.alias)
    }

    /// `first UNION [ALL] step`, if the step reads the CTE itself.
    fn recursive(&mut self, cte: &Cte) -> Result<Option<Relation>> {
        let (query, alias) = (&cte.definition.query, &cte.definition.alias);
        let SetExpr::SetOperation { left, op: SetOperator::Union, set_quantifier, right } = query.body.as_ref() else {
            return Ok(None);
        };
        let (name, index) = (self.fresh_id(&alias.name.value), self.text.ctes.len());
        let levels = tarn_sql::max_recursion_level(&cte.definition).or((!self.is_postgres()).then_some(DEFAULT_LEVELS));
        let (first, step, uses) = self.with(query.with.as_ref(), |binder| {
            let first = binder.set_expr(left)?;
            let first = binder.aliased(first, alias)?;
            let last_step =
                Some(binder.work_table(&name, &first, levels)?.qualified(std::slice::from_ref(&alias.name.value)));
            binder.text.ctes.insert(index, Cte { uses: 0, last_step, ..cte.clone() });
            let step = binder.set_expr(right)?;
            Ok((first, step, binder.text.ctes.remove(index).uses))
        })?;
        if uses == 0 {
            return Ok(None);
        }
        if query.order_by.is_some() || query.limit_clause.is_some() {
            return Err(Error::unsupported("ORDER BY or LIMIT in a recursive query"));
        }
        if let Some(place) = self.misplaced(&step.plan, &name) {
            bail!(InvalidObjectDefinition, "recursive query {} cannot refer to itself {place}", alias.name.value);
        }
        let step = self.like_first(step, &first)?;
        let names = first.columns.iter().map(|column| column.name.clone());
        let start = self.like_first(first.clone(), &first)?;
        let distinct = *set_quantifier != SetQuantifier::All;
        let plan = LogicalPlanBuilder::new(start).to_recursive_query(name, step, distinct)?.build()?;
        let values = names.zip(values_of(&plan)).collect();
        self.project(plan, values).map(Some)
    }

    /// Where the recursive part reads its work table, if the result there would depend on how rows fall into levels.
    fn misplaced(&self, mut plan: &LogicalPlan, work_table: &str) -> Option<&'static str> {
        let is_scan =
            |node: &LogicalPlan| matches!(node, LogicalPlan::TableScan(scan) if scan.table_name.table() == work_table);
        let reads = |input: &LogicalPlan| input.exists(|node| Ok(is_scan(node))).unwrap_or(false);
        while !is_scan(plan) {
            let inputs = plan.inputs();
            let Some(side) = inputs.iter().position(|input| reads(input)) else { return Some("in a subquery") };
            match plan {
                LogicalPlan::Join(join) => match (join.join_type, side) {
                    (JoinType::Full, _) | (JoinType::Left, 1) | (JoinType::Right, 0) => {
                        return Some("on the side of an outer join that may be NULL");
                    }
                    (JoinType::LeftAnti, 1) => return Some("on the right of EXCEPT or an anti join"),
                    _ => {}
                },
                LogicalPlan::Aggregate(_) if !self.is_postgres() => return Some("beneath GROUP BY or an aggregate"),
                _ => {}
            }
            plan = inputs[side];
        }
        None
    }

    fn work_table(&mut self, name: &str, first: &Relation, most_levels: Option<u32>) -> Result<Relation> {
        let fields = first
            .columns
            .iter()
            .map(|column| Field::new(self.fresh_id(&column.name), column.value.data_type.clone(), true));
        let table = recursion::work_table(name, Arc::new(Schema::new(fields.collect::<Vec<_>>())), most_levels);
        let reference = datafusion::common::TableReference::bare(name);
        let plan = LogicalPlanBuilder::scan(reference, provider_as_source(table), None)?.build()?;
        Ok(Relation::of(plan, first.columns.iter().map(|column| column.name.clone())))
    }

    /// The first part of a recursive query settles the types.
    fn like_first(&mut self, part: Relation, first: &Relation) -> Result<LogicalPlan> {
        if part.columns.len() != first.columns.len() {
            bail!(SyntaxError, "each UNION query must have the same number of columns");
        }
        let mut exprs = Vec::new();
        for (column, model) in part.columns.into_iter().zip(&first.columns) {
            let (wanted, given) = (&model.value.data_type, &column.value.data_type);
            if functions::common_type(&[wanted.clone(), given.clone()]).as_ref() != Some(wanted) {
                let (name, wanted, given) = (&model.name, sql_name(wanted), sql_name(given));
                let error =
                    err!(DatatypeMismatch, "column {name} starts as {wanted}, but the recursive part gives {given}");
                return Err(error.hint("Cast it in the first part."));
            }
            exprs.push(self.cast(column.value, wanted, CastMode::Explicit)?.expr.alias(self.fresh_id(&model.name)));
        }
        super::project(part.plan, exprs)
    }
}
