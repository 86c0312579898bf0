//! The keys of GROUP BY, the sets that ROLLUP, CUBE and GROUPING SETS make of them, and what `grouping()` says.

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::{Expr, cast, lit};
use tarn_sql::sqlparser::ast::{self, GroupByWithModifier};

use super::aggregate::{collect, replace};
use super::expr::position;
use super::select::{Outputs, ordinal};
use super::{Binder, Scope, any_node, is_aggregate, is_subquery};
use crate::error::{Error, Result};
use crate::functions::Typed;
use crate::plan::engine::subquery;
use crate::{bail, err, types};

const MOST_GROUPING_SETS: usize = 4096;

type Sets = Vec<Vec<Expr>>;

#[derive(Default)]
pub(super) struct Grouping {
    /// Each key once, in the order written, which is that of the bits of `grouping_id()`. A key may be in no set.
    pub keys: Vec<Expr>,
    /// One for a plain GROUP BY, and none without the clause.
    pub sets: Sets,
    /// Whether it says ROLLUP, CUBE or GROUPING SETS.
    pub names_sets: bool,
}

impl Grouping {
    pub fn plain(keys: impl IntoIterator<Item = Expr>) -> Self {
        let mut grouping = Self::default();
        keys.into_iter().for_each(|key| grouping.add_key(&key));
        Self { sets: vec![grouping.keys.clone()], ..grouping }
    }

    fn add_key(&mut self, key: &Expr) {
        if !self.keys.contains(key) {
            self.keys.push(key.clone());
        }
    }

    pub fn exprs(&mut self) -> impl Iterator<Item = &mut Expr> {
        self.keys.iter_mut().chain(self.sets.iter_mut().flatten())
    }

    pub fn is_in_a_set(&self, key: &Expr) -> bool {
        self.sets.iter().any(|set| set.contains(key))
    }

    /// Leaves DataFusion only the calls of `grouping` that it knows: of one key that is in some of several sets.
    pub fn expand_calls(&self, outputs: &mut Outputs) -> Result<()> {
        let mut expanded = Vec::new();
        for call in
            collect(outputs, |node| matches!(node, Expr::AggregateFunction(call) if call.func.name() == "grouping"))
        {
            let Expr::AggregateFunction(function) = &call else { continue };
            let asked = if function.params.args.is_empty() { &self.keys } else { &function.params.args };
            if !self.names_sets || asked.iter().any(|key| !self.keys.contains(key)) {
                bail!(GroupingError, "grouping and grouping_id take keys of GROUPING SETS, ROLLUP or CUBE");
            }
            if asked.len() > 64 {
                bail!(ProgramLimitExceeded, "grouping_id takes at most 64 keys");
            }
            let bit = |key: &Expr| match (self.is_in_a_set(key), self.sets.len()) {
                (false, _) => lit(1_i64),
                (true, 1) => lit(0_i64),
                (true, _) => cast(function.func.call(vec![key.clone()]), DataType::Int64),
            };
            let bits = asked.iter().map(bit).reduce(|high, low| (high << lit(1_i64)) | low);
            expanded.push((call.clone(), bits.unwrap_or(lit(0_i64))));
        }
        outputs.exprs().try_for_each(|expr| replace(expr, &expanded))
    }
}

/// One GROUP BY that is being bound.
struct Clause<'a> {
    binder: &'a mut Binder,
    scope: &'a Scope,
    items: &'a [(String, Typed)],
    grouping: Grouping,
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
            ast::GroupByExpr::All(_) => {
                let is_key = |expr: &&Expr| !is_computed_later(expr) && !subquery::columns_read(expr).is_empty();
                return Ok(Grouping::plain(items.iter().map(|(_, item)| &item.expr).filter(is_key).cloned()));
            }
        };
        let mut clause = Clause { binder: self, scope, items, grouping: Grouping::default() };
        let singly = || keys.iter().map(|key| vec![key.clone()]).collect();
        let sets = match modifiers.as_slice() {
            [] if keys.is_empty() => Vec::new(),
            [] => clause.product(keys)?,
            [GroupByWithModifier::Rollup] => clause.element(&ast::Expr::Rollup(singly()))?,
            [GroupByWithModifier::Cube] => clause.element(&ast::Expr::Cube(singly()))?,
            [GroupByWithModifier::GroupingSets(sets)] => clause.keys(keys).and_then(|_| clause.element(sets))?,
            _ => return Err(Error::unsupported(group_by)),
        };
        Ok(Grouping { sets, ..clause.grouping })
    }
}

impl Clause<'_> {
    /// Each way to take one set from every element.
    fn product(&mut self, elements: &[ast::Expr]) -> Result<Sets> {
        let mut sets = vec![Vec::new()];
        for element in elements {
            let choices = self.element(element)?;
            check_count(sets.len() * choices.len())?;
            sets = sets
                .iter()
                .flat_map(|set| choices.iter().map(move |choice| [set.as_slice(), choice].concat()))
                .collect();
        }
        Ok(sets)
    }

    fn element(&mut self, element: &ast::Expr) -> Result<Sets> {
        self.grouping.names_sets |= is_sets(element);
        Ok(match element {
            ast::Expr::GroupingSets(lists) => {
                let mut sets = Vec::new();
                for list in lists {
                    match list.as_slice() {
                        [inner] if is_sets(inner) => sets.extend(self.element(inner)?),
                        keys => sets.push(self.keys(keys)?),
                    }
                    check_count(sets.len())?;
                }
                sets
            }
            ast::Expr::Rollup(levels) => {
                check_count(levels.len() + 1)?;
                let levels = self.lists(levels)?;
                (0..=levels.len()).rev().map(|depth| levels[..depth].concat()).collect()
            }
            ast::Expr::Cube(axes) => {
                check_count(1 << axes.len().min(31))?;
                let axes = self.lists(axes)?;
                let subset = |bits: usize| {
                    let kept = axes.iter().enumerate().filter(|(axis, _)| bits >> axis & 1 == 0);
                    kept.flat_map(|(_, keys)| keys.clone()).collect()
                };
                (0..1 << axes.len()).map(subset).collect()
            }
            ast::Expr::Tuple(keys) => vec![self.keys(keys)?],
            key => vec![vec![self.key(key)?]],
        })
    }

    fn lists(&mut self, lists: &[Vec<ast::Expr>]) -> Result<Sets> {
        lists.iter().map(|keys| self.keys(keys)).collect()
    }

    fn keys(&mut self, keys: &[ast::Expr]) -> Result<Vec<Expr>> {
        keys.iter().map(|key| self.key(key)).collect()
    }

    fn key(&mut self, key: &ast::Expr) -> Result<Expr> {
        let bound = match ordinal(key, self.items, "GROUP BY")? {
            Some(item) if is_computed_later(&item.expr) => {
                let error = err!(GroupingError, "aggregate and window functions are not allowed in GROUP BY");
                return Err(error.at(position(key)));
            }
            Some(item) => check_key(item)?,
            None => {
                let bound = check_key(self.binder.row_expr(key, self.scope, "GROUP BY")?)?;
                // Each binding of a subquery has its own column ids, so the same text must share one.
                let written = self.scope.written.iter().find(|(text, _)| text == key && any_node(&bound, is_subquery));
                written.map_or(bound, |(_, item)| item.clone())
            }
        };
        self.grouping.add_key(&bound);
        Ok(bound)
    }
}

fn is_sets(element: &ast::Expr) -> bool {
    matches!(element, ast::Expr::GroupingSets(_) | ast::Expr::Rollup(_) | ast::Expr::Cube(_))
}

fn is_computed_later(expr: &Expr) -> bool {
    any_node(expr, |node| is_aggregate(node) || matches!(node, Expr::WindowFunction(_)))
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

fn check_count(sets: usize) -> Result<()> {
    if sets > MOST_GROUPING_SETS {
        bail!(StatementTooComplex, "GROUP BY has more than {MOST_GROUPING_SETS} grouping sets");
    }
    Ok(())
}
