//! GROUP BY, and the aggregates of a select list.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Aggregate, Expr, GroupingSet, LogicalPlan};
use tarn_sql::sqlparser::ast::{self, GroupByWithModifier};

use super::expr::position;
use super::select::{Outputs, ordinal};
use super::{Binder, Scope, any_node, for_each_node, is_aggregate, is_subquery};
use crate::error::{Error, Result};
use crate::functions::Typed;
use crate::plan::engine::subquery;
use crate::{bail, err, types};

const MOST_GROUPING_SETS: usize = 4096;

/// Sets of keys to group by: one for a plain GROUP BY, none without the clause.
pub(super) type Grouping = Vec<Vec<Expr>>;

/// Replaces each outermost part of `expr` that is the first of a pair by the second. Literals stay.
pub(super) fn replace(expr: &mut Expr, pairs: &[(Expr, Expr)]) -> Result<()> {
    let replaced = std::mem::take(expr).transform_down(|node| {
        Ok(match pairs.iter().find(|(computed, _)| node.as_literal().is_none() && *computed == node) {
            Some((_, column)) => Transformed::new(column.clone(), true, TreeNodeRecursion::Jump),
            None => Transformed::no(node),
        })
    });
    *expr = replaced?.data;
    Ok(())
}

/// The distinct parts of the outputs that pass `test`.
pub(super) fn collect(outputs: &mut Outputs, test: impl Fn(&Expr) -> bool) -> Vec<Expr> {
    let mut found = Vec::new();
    for expr in outputs.exprs() {
        for_each_node(expr, |node| {
            if test(node) && !found.contains(node) {
                found.push(node.clone());
            }
        });
    }
    found
}

impl Binder {
    pub(super) fn grouping(
        &mut self,
        group_by: &ast::GroupByExpr,
        scope: &Scope,
        items: &[(String, Typed)],
    ) -> Result<Grouping> {
        let (keys, modifiers) = match group_by {
            ast::GroupByExpr::Expressions(keys, modifiers) => (keys, modifiers),
            ast::GroupByExpr::All(modifiers) if modifiers.is_empty() => {
                let is_key = |expr: &&Expr| {
                    !any_node(expr, |node| is_aggregate(node) || matches!(node, Expr::WindowFunction(_)))
                        && !subquery::columns_read(expr).is_empty()
                };
                return Ok(vec![items.iter().map(|(_, item)| &item.expr).filter(is_key).cloned().collect()]);
            }
            other => return Err(Error::unsupported(other)),
        };
        let singly = || keys.iter().map(|key| vec![key.clone()]).collect();
        let keys = match modifiers.as_slice() {
            [] if keys.is_empty() => return Ok(Vec::new()),
            [] => keys.clone(),
            [GroupByWithModifier::Rollup] => vec![ast::Expr::Rollup(singly())],
            [GroupByWithModifier::Cube] => vec![ast::Expr::Cube(singly())],
            [GroupByWithModifier::GroupingSets(sets)] => vec![sets.clone()],
            _ => return Err(Error::unsupported(group_by)),
        };
        let mut sets = vec![Vec::new()];
        for key in &keys {
            let choices = self.grouping_element(key, scope, items)?;
            if sets.len() * choices.len() > MOST_GROUPING_SETS {
                return Err(too_many_sets());
            }
            sets = sets
                .iter()
                .flat_map(|set| choices.iter().map(move |choice| [set.as_slice(), choice].concat()))
                .collect();
        }
        Ok(sets)
    }

    fn grouping_element(&mut self, element: &ast::Expr, scope: &Scope, items: &[(String, Typed)]) -> Result<Grouping> {
        let mut lists = |lists: &[Vec<ast::Expr>]| -> Result<Grouping> {
            lists.iter().map(|list| list.iter().map(|key| self.group_key(key, scope, items)).collect()).collect()
        };
        Ok(match element {
            ast::Expr::GroupingSets(sets) => lists(sets)?,
            ast::Expr::Tuple(keys) => lists(std::slice::from_ref(keys))?,
            ast::Expr::Rollup(levels) => {
                let levels = lists(levels)?;
                (0..=levels.len()).rev().map(|depth| levels[..depth].concat()).collect()
            }
            ast::Expr::Cube(axes) if axes.len() > MOST_GROUPING_SETS.ilog2() as usize => return Err(too_many_sets()),
            ast::Expr::Cube(axes) => {
                let axes = lists(axes)?;
                let subset = |bits: usize| {
                    axes.iter()
                        .enumerate()
                        .filter(|(axis, _)| bits >> axis & 1 == 0)
                        .flat_map(|(_, keys)| keys.clone())
                        .collect()
                };
                (0..1 << axes.len()).map(subset).collect()
            }
            key => lists(&[vec![key.clone()]])?,
        })
    }

    fn group_key(&mut self, key: &ast::Expr, scope: &Scope, items: &[(String, Typed)]) -> Result<Expr> {
        match ordinal(key, items, "GROUP BY")? {
            Some(item)
                if any_node(&item.expr, |node| is_aggregate(node) || matches!(node, Expr::WindowFunction(_))) =>
            {
                Err(err!(GroupingError, "aggregate and window functions are not allowed in GROUP BY").at(position(key)))
            }
            Some(item) => check_key(item),
            None => {
                let bound = check_key(self.row_expr(key, scope, "GROUP BY")?)?;
                // Each binding of a subquery has its own column ids, so the same text must share one.
                let written = scope.written.iter().find(|(text, _)| text == key && any_node(&bound, is_subquery));
                Ok(written.map_or(bound, |(_, item)| item.clone()))
            }
        }
    }

    /// Groups `input`, if anything calls for it, and makes the outputs refer to the result.
    pub(super) fn aggregate(
        &mut self,
        input: LogicalPlan,
        mut sets: Grouping,
        outputs: &mut Outputs,
        scope: &Scope,
    ) -> Result<LogicalPlan> {
        if sets.is_empty() && outputs.having.is_none() && collect(outputs, is_aggregate).is_empty() {
            return Ok(input);
        }
        let ungrouped = std::sync::Arc::clone(input.schema());
        let mut keys: Vec<Expr> = Vec::new();
        for key in sets.iter().flatten() {
            if !matches!(key, Expr::Column(_)) && !keys.contains(key) {
                keys.push(key.clone());
            }
        }
        let mut input = input;
        if !keys.is_empty() {
            let named = keys.iter().map(|key| ("key".to_owned(), Typed::new(key.clone(), DataType::Null))).collect();
            let (extended, columns) = self.extend(input, named)?;
            let computed: Vec<_> = keys.into_iter().zip(columns.into_iter().map(|column| column.expr)).collect();
            for key in sets.iter_mut().flatten() {
                *key = computed.iter().find(|(expr, _)| expr == key).map_or(&*key, |(_, column)| column).clone();
            }
            for expr in outputs.exprs() {
                // A constant that is a key is NULL in the sets that leave it out.
                match computed.iter().find(|(key, _)| key == expr) {
                    Some((_, column)) => *expr = column.clone(),
                    None => replace(expr, &computed)?,
                }
            }
            input = extended;
        }
        for set in &mut sets {
            let mut seen = std::collections::HashSet::new();
            set.retain(|key| seen.insert(key.to_string()));
        }

        check_grouping_calls(outputs, &sets)?;
        let mut calls: Vec<_> =
            collect(outputs, is_aggregate).into_iter().map(|call| (call, self.fresh_id("aggregate"))).collect();
        let results: Vec<_> = calls
            .iter()
            .map(|(call, id)| (call.clone(), Expr::Column(datafusion::common::Column::new_unqualified(id))))
            .collect();
        outputs.exprs().try_for_each(|expr| replace(expr, &results))?;
        let group_by = if sets.len() > 1 {
            vec![Expr::GroupingSet(GroupingSet::GroupingSets(sets))]
        } else {
            sets.pop().unwrap_or_default()
        };
        if group_by.is_empty() && calls.is_empty() {
            // Without keys there is one group even of no rows, and DataFusion makes it only for an aggregate.
            calls.push((datafusion::functions_aggregate::count::count_all().unalias(), self.fresh_id("aggregate")));
        }
        let calls = calls.into_iter().map(|(call, id)| call.alias(id)).collect();
        let plan = LogicalPlan::Aggregate(Aggregate::try_new(input.into(), group_by, calls)?);

        for column in outputs.exprs().flat_map(|expr| subquery::columns_read(expr)) {
            if ungrouped.has_column(&column) && !plan.schema().has_column(&column) {
                let named = scope.columns.iter().find(|named| named.value.expr.try_as_col() == Some(&column));
                let name = named.map_or(&column.name, |named| &named.name);
                bail!(
                    GroupingError,
                    "column \"{name}\" must appear in the GROUP BY clause or be used in an aggregate function"
                );
            }
        }
        Ok(plan)
    }
}

/// `grouping_id()` is about all the keys, and any other such call must name keys.
fn check_grouping_calls(outputs: &mut Outputs, sets: &Grouping) -> Result<()> {
    let mut keys = Vec::new();
    for key in sets.iter().flatten() {
        if !keys.contains(key) {
            keys.push(key.clone());
        }
    }
    for call in collect(outputs, |node| matches!(node, Expr::AggregateFunction(call) if call.func.name() == "grouping"))
    {
        let Expr::AggregateFunction(mut complete) = call.clone() else { continue };
        if sets.len() < 2 || complete.params.args.iter().any(|argument| !keys.contains(argument)) {
            bail!(GroupingError, "grouping and grouping_id take keys of GROUPING SETS, ROLLUP or CUBE");
        }
        if complete.params.args.is_empty() {
            complete.params.args.clone_from(&keys);
            let completed = [(call, Expr::AggregateFunction(complete))];
            outputs.exprs().try_for_each(|expr| replace(expr, &completed))?;
        }
    }
    Ok(())
}

/// Equal maps and variants can be stored differently, and would make separate groups.
fn check_key(key: Typed) -> Result<Expr> {
    if types::is_variant(&key.data_type) {
        bail!(DatatypeMismatch, "a variant cannot be a key of GROUP BY");
    }
    if types::map_entry(&key.data_type).is_some() {
        return Err(Error::unsupported("a map as a key of GROUP BY").hint("Group by array_sort(map_entries(...))."));
    }
    Ok(key.expr)
}

fn too_many_sets() -> Error {
    err!(StatementTooComplex, "GROUP BY has more than {MOST_GROUPING_SETS} grouping sets")
}
