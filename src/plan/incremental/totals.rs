//! Sums and counts by group, kept up to date from a source's changes.
//!
//! The plan is cut at its aggregate. The *totals* of each group are stored, with the counts that say when a sum has
//! become NULL and when a group has gone. A refresh adds the totals of the new rows, takes away those of the lost ones,
//! and runs what lies above the cut on the outcome.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_aggregate::min_max::{max_udaf, min_udaf};
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Aggregate, AggregateUDF, Expr, LogicalPlan, cast, lit, when};

use crate::delta::schema::Field;
use crate::delta::{Scan, Table};
use crate::err;
use crate::error::Result;
use crate::functions::{Typed, require_order};
use crate::plan::bind::{Binder, Relation, project, values_of};

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Count,
    Sum,
    Average,
    Least,
    Greatest,
}

pub struct Totals {
    aggregate: Aggregate,
    calls: Vec<(Kind, AggregateFunction)>,
}

impl Totals {
    /// The last aggregate on the way from the top of `plan` to its first fork, if each of its functions adds up.
    pub fn of(plan: &LogicalPlan) -> Option<Self> {
        let chain = std::iter::successors(Some(plan), |node| match node.inputs()[..] {
            [only] => Some(only),
            _ => None,
        });
        let aggregate = chain.filter_map(|node| if let LogicalPlan::Aggregate(it) = node { Some(it) } else { None });
        Self::of_aggregate(aggregate.last()?.clone())
    }

    pub(in crate::plan) fn of_aggregate(aggregate: Aggregate) -> Option<Self> {
        let call = |expr: &Expr| {
            let Expr::AggregateFunction(call) = expr.clone().unalias() else { return None };
            let kind = match call.func.name() {
                "count" => Kind::Count,
                "sum" => Kind::Sum,
                "avg" => Kind::Average,
                "min" => Kind::Least,
                "max" => Kind::Greatest,
                _ => return None,
            };
            (!call.params.distinct).then_some((kind, call))
        };
        let calls = aggregate.aggr_expr.iter().map(call).collect::<Option<_>>()?;
        let can_be_kept = |field: &Arc<datafusion::arrow::datatypes::Field>| {
            let stored = Field::new("total", field.data_type()).and_then(|field| field.data_type.to_arrow());
            stored.is_ok_and(|stored| stored == *field.data_type()) && require_order(field.data_type()).is_ok()
        };
        let has_sets = aggregate.group_expr.iter().any(|key| matches!(key, Expr::GroupingSet(_)));
        (!has_sets && aggregate.schema.fields().iter().all(can_be_kept)).then_some(Self { aggregate, calls })
    }

    /// The rows that are aggregated.
    pub fn input(&self) -> &LogicalPlan {
        &self.aggregate.input
    }

    /// Why a row cannot be taken out again, if so.
    pub fn forbids_removal(&self) -> Option<&'static str> {
        let results = self.aggregate.schema.fields().iter().skip(self.keys());
        self.calls.iter().zip(results).find_map(|((kind, _), result)| match kind {
            Kind::Least | Kind::Greatest => Some("min and max cannot follow a removed row"),
            _ if result.data_type().is_floating() => Some("taking a row out of a floating-point sum would round it"),
            _ => None,
        })
    }

    fn keys(&self) -> usize {
        self.aggregate.group_expr.len()
    }

    /// The stored columns after the keys: their names, how they add up, and how they are first computed.
    fn measures(&self) -> Vec<(String, &'static str, Expr)> {
        let with = |function: Arc<AggregateUDF>, call: &AggregateFunction| {
            Expr::AggregateFunction(AggregateFunction { func: function, params: call.params.clone() })
        };
        let mut measures = vec![("rows".to_owned(), "sum", count_udaf().call(vec![lit(1_i64)]))];
        for (index, (kind, call)) in self.calls.iter().enumerate() {
            let (function, combine) = match kind {
                Kind::Count | Kind::Sum => (Arc::clone(&call.func), "sum"),
                Kind::Average => (sum_udaf(), "sum"),
                Kind::Least => (Arc::clone(&call.func), "min"),
                Kind::Greatest => (Arc::clone(&call.func), "max"),
            };
            measures.push((format!("total{index}"), combine, with(function, call)));
            if matches!(kind, Kind::Sum | Kind::Average) {
                measures.push((format!("values{index}"), "sum", with(count_udaf(), call)));
            }
        }
        measures
    }

    /// The totals of the plan's own input.
    pub fn computed(&self, binder: &mut Binder) -> Result<Relation> {
        let measures = self.measures();
        let calls = measures.iter().map(|(name, _, call)| call.clone().alias(binder.fresh_id(name))).collect();
        let totals = Aggregate::try_new(Arc::clone(&self.aggregate.input), self.aggregate.group_expr.clone(), calls)?;
        let names = (0..self.keys()).map(|key| format!("key{key}")).chain(measures.into_iter().map(|(name, ..)| name));
        Ok(Relation::of(LogicalPlan::Aggregate(totals), names))
    }

    /// The totals in `state`, after the changes.
    pub fn updated(
        &self,
        binder: &mut Binder,
        state: &Table,
        added: Relation,
        removed: Option<Relation>,
    ) -> Result<Relation> {
        let keys: Vec<_> = (0..self.keys()).map(|key| format!("key{key}")).collect();
        let listed = |measure: &dyn Fn(&str, &str) -> String| {
            let measures = self.measures().into_iter().map(|(name, combine, _)| measure(&name, combine));
            keys.iter().cloned().chain(measures).collect::<Vec<_>>().join(", ")
        };
        let mut given = vec![("stored", binder.ungoverned(Scan::of_table(state))?), ("added", added)];
        let mut parts = "SELECT * FROM stored UNION ALL SELECT * FROM added".to_owned();
        if let Some(removed) = removed {
            parts += &format!(" UNION ALL SELECT {} FROM removed", listed(&|name, _| format!("-`{name}`")));
            given.push(("removed", removed));
        }
        let mut text = format!("SELECT {} FROM ({parts})", listed(&|name, combine| format!("{combine}(`{name}`)")));
        if !keys.is_empty() {
            text += &format!(" GROUP BY {} HAVING sum(`rows`) > 0", keys.join(", "));
        }
        binder.own_query(&text, given)
    }

    /// Several rows of totals for each group, as one. Both have the columns of [`Self::computed`], under the same ids.
    pub(in crate::plan) fn added_up(&self, binder: &mut Binder, parts: LogicalPlan) -> Result<LogicalPlan> {
        let (schema, columns) = (Arc::clone(parts.schema()), values_of(&parts));
        let (keys, measures) = columns.split_at(self.keys());
        let call = |(measure, (name, combine, _)): (&Typed, (String, &str, Expr))| {
            let function = match combine {
                "min" => min_udaf(),
                "max" => max_udaf(),
                _ => sum_udaf(),
            };
            function.call(vec![measure.expr.clone()]).alias(binder.fresh_id(&name))
        };
        let calls = measures.iter().zip(self.measures()).map(call).collect();
        let keys = keys.iter().map(|key| key.expr.clone()).collect();
        let sums = LogicalPlan::Aggregate(Aggregate::try_new(Arc::new(parts), keys, calls)?);
        let as_before = values_of(&sums).into_iter().zip(schema.iter()).map(|(sum, (relation, field))| {
            cast(sum.expr, field.data_type().clone()).alias_qualified(relation.cloned(), field.name())
        });
        let as_before = as_before.collect();
        project(sums, as_before)
    }

    /// What the aggregate gives, from rows that start with the columns of [`Self::computed`].
    pub(in crate::plan) fn results(&self, totals: LogicalPlan) -> Result<LogicalPlan> {
        let (columns, measures) = (values_of(&totals), self.measures());
        let column = |name: String| {
            let place = measures.iter().position(|(measure, ..)| *measure == name);
            let found = place.and_then(|place| columns.get(self.keys() + place));
            found.map(|column| column.expr.clone()).ok_or_else(|| err!(Internal, "the totals lack {name}"))
        };
        let mut values: Vec<_> = columns.iter().take(self.keys()).map(|key| key.expr.clone()).collect();
        for (index, (kind, _)) in self.calls.iter().enumerate() {
            let (total, count) = (column(format!("total{index}"))?, || column(format!("values{index}")));
            values.push(match kind {
                Kind::Sum => when(count()?.gt(lit(0_i64)), total).end()?,
                Kind::Average => when(count()?.gt(lit(0_i64)), total / cast(count()?, DataType::Float64)).end()?,
                Kind::Count | Kind::Least | Kind::Greatest => total,
            });
        }
        let named = values.into_iter().zip(self.aggregate.schema.iter());
        project(
            totals,
            named.map(|(value, (relation, field))| value.alias_qualified(relation.cloned(), field.name())).collect(),
        )
    }

    /// `rows`, which these totals are part of, with those in `state` in place of its aggregate.
    pub fn read_from(&self, binder: &mut Binder, state: &Table, rows: Relation) -> Result<Relation> {
        let mut replacement = Some(self.results(binder.ungoverned(Scan::of_table(state))?.plan)?);
        let plan = rows.plan.transform_up(|node| match &node {
            LogicalPlan::Aggregate(it)
                if it.schema == self.aggregate.schema
                    && let Some(plan) = replacement.take() =>
            {
                Ok(Transformed::yes(plan))
            }
            // Any column of the state may be NULL, as far as its schema says.
            _ if replacement.is_none() => node.recompute_schema().map(Transformed::yes),
            _ => Ok(Transformed::no(node)),
        })?;
        Ok(Relation { plan: plan.data, columns: rows.columns })
    }
}
