//! Folding the steps above a database's table into its query, from the bottom up.
//!
//! It stops at the first step that cannot go, and a barrier never can. All that a user's text adds beneath one is what the
//! optimizer has let cross it: conditions that cannot fail.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, DFSchemaRef, JoinType, NullEquality, Result};
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{
    Aggregate, Expr, FetchType, Filter, Join, LogicalPlan, Operator, SkipType, Sort, SortExpr, TableScan,
};

use super::scan::{Fetch, table_behind};
use super::terms::Terms;
use crate::federation::select::{Select, Term};
use crate::plan::bind::{any_node, is_subquery};
use crate::plan::engine::subquery::for_each_plan;

/// What a condition or a grouping is guessed to leave of the rows.
const SHARE_LEFT: f64 = 0.25;

/// Among an engine's extensions, it has sources send every row.
pub struct NoPushdown;

pub fn push_down(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut is_foreign = false;
    for_each_plan(&plan, |step| {
        is_foreign |= matches!(step, LogicalPlan::TableScan(scan) if table_behind(scan).is_some())
    });
    if !is_foreign {
        return Ok(plan);
    }
    let mut folder = Folder { tables: 0 };
    let folded = plan
        .transform_up_with_subqueries(|step| Ok(folder.fold(&step).map_or(Transformed::no(step), Transformed::yes)));
    Ok(folded?.data)
}

struct Folder {
    /// How many have been given a name.
    tables: usize,
}

impl Fetch {
    fn terms(&self) -> Terms<'_> {
        Terms { dialect: self.select.database.dialect, schema: &self.schema, outputs: &self.select.outputs }
    }

    fn with_outputs(&self, outputs: Vec<Term>) -> Select {
        let mut select = self.select.clone();
        select.outputs = outputs;
        select
    }
}

fn fetching(select: Select, schema: &DFSchemaRef) -> LogicalPlan {
    Fetch { select, schema: Arc::clone(schema) }.into_plan()
}

fn over(step: &LogicalPlan, input: Fetch) -> Option<LogicalPlan> {
    step.with_new_exprs(step.expressions(), vec![input.into_plan()]).ok()
}

impl Folder {
    fn fold(&mut self, step: &LogicalPlan) -> Option<LogicalPlan> {
        match step {
            LogicalPlan::TableScan(scan) => self.scan(scan),
            LogicalPlan::SubqueryAlias(alias) => Some(fetching(Fetch::of(&alias.input)?.select.clone(), step.schema())),
            LogicalPlan::Filter(filter) => self.filter(filter),
            LogicalPlan::Projection(projection) => {
                let input = Fetch::of(&projection.input)?;
                match projection.expr.iter().map(|expr| input.terms().column(expr).cloned()).collect() {
                    Some(outputs) => Some(fetching(input.with_outputs(outputs), step.schema())),
                    None => self.narrowed(step, input),
                }
            }
            LogicalPlan::Aggregate(aggregate) => {
                self.aggregate(aggregate).or_else(|| self.narrowed(step, Fetch::of(&aggregate.input)?))
            }
            LogicalPlan::Join(join) => self.join(join),
            LogicalPlan::Sort(sort) => over(step, self.first_rows(sort)?),
            LogicalPlan::Limit(limit) => {
                let (SkipType::Literal(skip), FetchType::Literal(fetch)) =
                    (limit.get_skip_type().ok()?, limit.get_fetch_type().ok()?)
                else {
                    return None;
                };
                let mut input = Fetch::of(&limit.input)?.clone();
                limit_to(&mut input.select, fetch?.checked_add(skip)?);
                over(step, input)
            }
            _ => None,
        }
    }

    fn nested(&mut self, input: &Fetch, is_needed: bool) -> Fetch {
        let Fetch { select, schema } = input.clone();
        self.tables += usize::from(is_needed);
        Fetch { select: if is_needed { select.nested(self.tables) } else { select }, schema }
    }

    fn scan(&mut self, scan: &TableScan) -> Option<LogicalPlan> {
        let table = table_behind(scan)?;
        self.tables += 1;
        let columns = scan.projection.clone().unwrap_or_else(|| (0..table.columns.len()).collect());
        let mut select = Select::of(table, columns.into_iter(), self.tables);
        scan.fetch.into_iter().for_each(|most| limit_to(&mut select, most));
        Some(fetching(select, &scan.projected_schema))
    }

    /// A step that stays, over only the columns that it reads.
    fn narrowed(&self, step: &LogicalPlan, input: &Fetch) -> Option<LogicalPlan> {
        let exprs = step.expressions();
        // A subquery names its outer columns in another way.
        if exprs.iter().any(|expr| any_node(expr, is_subquery)) {
            return None;
        }
        let used: HashSet<_> =
            exprs.iter().flat_map(Expr::column_refs).filter_map(|it| input.schema.maybe_index_of_column(it)).collect();
        let kept: Vec<_> = (0..input.select.outputs.len()).filter(|place| used.contains(place)).collect();
        let fields = kept
            .iter()
            .map(|place| input.schema.qualified_field(*place))
            .map(|(table, field)| (table.cloned(), field.clone()));
        let schema = DFSchema::new_with_metadata(fields.collect(), input.schema.metadata().clone()).ok()?;
        let outputs = kept.iter().map(|place| input.select.outputs[*place].clone()).collect();
        over(step, Fetch { select: input.with_outputs(outputs), schema: Arc::new(schema) })
    }

    fn filter(&mut self, filter: &Filter) -> Option<LogicalPlan> {
        let input = Fetch::of(&filter.input)?;
        let (mut input, mut sent, mut kept) = (self.nested(input, !input.select.is_open()), Vec::new(), Vec::new());
        for part in split_conjunction(&filter.predicate) {
            match input.terms().condition(part) {
                Some(sql) => sent.push(sql),
                None => kept.push(part.clone()),
            }
        }
        input.select.rows *= SHARE_LEFT;
        input.select.conditions.extend(Some(sent).filter(|sent| !sent.is_empty())?);
        match conjunction(kept) {
            Some(rest) => Filter::try_new(rest, Arc::new(input.into_plan())).ok().map(LogicalPlan::Filter),
            None => Some(input.into_plan()),
        }
    }

    fn aggregate(&mut self, aggregate: &Aggregate) -> Option<LogicalPlan> {
        let input = Fetch::of(&aggregate.input)?;
        let input = self.nested(input, !input.select.is_open());
        let terms = input.terms();
        let keys: Vec<_> =
            aggregate.group_expr.iter().map(|key| terms.dialect.key(terms.column(key)?)).collect::<Option<_>>()?;
        let results: Vec<_> = aggregate.aggr_expr.iter().map(|call| terms.aggregate(call)).collect::<Option<_>>()?;
        let mut select = input.select;
        select.rows = if keys.is_empty() { 1.0 } else { select.rows * SHARE_LEFT };
        select.groups = Some(keys.iter().map(|key| key.sql.clone()).collect());
        select.outputs = [keys, results].concat();
        Some(fetching(select, &aggregate.schema))
    }

    fn join(&mut self, join: &Join) -> Option<LogicalPlan> {
        let (left, right) = (Fetch::of(&join.left)?, Fetch::of(&join.right)?);
        let kind = match join.join_type {
            _ if !Arc::ptr_eq(&left.select.database, &right.select.database) => return None,
            _ if join.on.is_empty() || join.null_equality != NullEquality::NullEqualsNothing => return None,
            JoinType::Inner => "JOIN",
            JoinType::Left => "LEFT JOIN",
            JoinType::Right => "RIGHT JOIN",
            _ => return None,
        };
        let loses_conditions = |side: &Fetch, outer| join.join_type == outer && !side.select.conditions.is_empty();
        let left = self.nested(left, !left.select.is_open() || loses_conditions(left, JoinType::Right));
        let right = self.nested(right, !right.select.is_one_table() || loses_conditions(right, JoinType::Left));
        let outputs = [left.select.outputs.clone(), right.select.outputs.clone()].concat();
        let terms = Terms { schema: &join.schema, outputs: &outputs, ..left.terms() };
        let pairs = join.on.iter().map(|(left, right)| terms.comparison(left, Operator::Eq, right));
        let on: Vec<_> = pairs.chain(join.filter.iter().map(|rest| terms.condition(rest))).collect::<Option<_>>()?;
        Some(fetching(left.select.joined(kind, right.select, &on), &join.schema))
    }

    /// The sort stays above it, since no step relies on the order of a source's rows.
    fn first_rows(&mut self, sort: &Sort) -> Option<Fetch> {
        let (input, most) = (Fetch::of(&sort.input)?, sort.fetch?);
        let mut input = self.nested(input, !input.select.is_open());
        let terms = input.terms();
        let key = |key: &SortExpr| {
            Some(terms.dialect.ordering(&terms.dialect.key(terms.column(&key.expr)?)?, key.asc, key.nulls_first))
        };
        input.select.order = sort.expr.iter().map(key).collect::<Option<_>>()?;
        limit_to(&mut input.select, most);
        Some(input)
    }
}

fn limit_to(select: &mut Select, most: usize) {
    select.limit = Some(select.limit.map_or(most, |earlier| earlier.min(most)));
    select.rows = select.rows.min(most as f64);
}
