//! Joins.

use datafusion::common::JoinType;
use datafusion::logical_expr::{Expr, LogicalPlanBuilder};
use tarn_sql::sqlparser::ast::{self, JoinConstraint, JoinOperator};

use super::call::name_parts;
use super::expr::position;
use super::lateral::may_be_lateral;
use super::{Binder, Column, Relation, Scope};
use crate::err;
use crate::error::{Error, Result};
use crate::functions::{self, Operator};
use crate::types::same_name;

impl Binder {
    /// A whole FROM clause. Without one there is a single row.
    pub(super) fn tables(&mut self, from: &[ast::TableWithJoins]) -> Result<Relation> {
        let mut joined: Option<Relation> = None;
        for item in from {
            let joins = item.joins.iter().map(|join| Ok((&join.relation, join_kind(&join.join_operator)?)));
            let mut joins = joins.collect::<Result<Vec<_>>>()?;
            // A lateral item sees the items before the comma too, so they are joined first where that means the same.
            let sees_earlier = (may_be_lateral(&item.relation)
                || joins.iter().any(|(factor, _)| may_be_lateral(factor)))
                && joins.iter().all(|(_, (kind, on))| {
                    !matches!(kind, JoinType::Right | JoinType::Full)
                        && matches!(on, JoinConstraint::On(_) | JoinConstraint::None)
                });
            let mut relation = match joined.take_if(|_| sees_earlier) {
                Some(earlier) => {
                    joins.insert(0, (&item.relation, (JoinType::Inner, &JoinConstraint::None)));
                    earlier
                }
                None => self.table_factor(&item.relation)?,
            };
            for (factor, (kind, constraint)) in joins {
                let joined = match may_be_lateral(factor) {
                    true => self.lateral_join(relation, factor, kind, constraint),
                    false => self.table_factor(factor).and_then(|right| self.join(relation, right, kind, constraint)),
                };
                relation = joined.map_err(|error| error.at(position(factor)))?;
            }
            joined = Some(match joined {
                Some(left) => left.join(relation, JoinType::Inner, None)?,
                None => relation,
            });
        }
        joined.map_or_else(|| Ok(Relation { plan: LogicalPlanBuilder::empty(true).build()?, columns: Vec::new() }), Ok)
    }

    pub(super) fn join(
        &mut self,
        left: Relation,
        right: Relation,
        kind: JoinType,
        constraint: &JoinConstraint,
    ) -> Result<Relation> {
        let keys = match constraint {
            JoinConstraint::None => return left.join(right, kind, None),
            JoinConstraint::On(condition) => {
                let scope = Scope::new([left.columns.as_slice(), &right.columns].concat());
                return left.join(right, kind, Some(self.condition(condition, &scope, "JOIN conditions")?));
            }
            JoinConstraint::Using(names) => {
                names.iter().map(|name| Ok(name_parts(name)?.join("."))).collect::<Result<_>>()?
            }
            JoinConstraint::Natural => {
                let shared = |column: &&Column| {
                    column.is_listed() && right.columns.iter().any(|other| same_name(&other.name, &column.name))
                };
                left.columns.iter().filter(shared).map(|column| column.name.clone()).collect()
            }
        };
        self.join_using(left, right, kind, keys)
    }

    fn join_using(
        &mut self,
        mut left: Relation,
        mut right: Relation,
        kind: JoinType,
        keys: Vec<String>,
    ) -> Result<Relation> {
        let (mut merged, mut conditions) = (Vec::new(), Vec::new());
        for key in keys {
            if merged.iter().any(|(name, _): &(String, _)| same_name(name, &key)) {
                return Err(err!(DuplicateColumn, "column \"{key}\" appears more than once in USING"));
            }
            let (ours, theirs) = (take_key(&mut left, &key, "left")?, take_key(&mut right, &key, "right")?);
            conditions.push(functions::binary(Operator::Eq, ours.read()?, theirs.read()?, self.context())?.expr);
            let value = match kind {
                JoinType::Right => theirs.value,
                JoinType::Full => self.built_in("coalesce", vec![ours.value, theirs.value])?,
                _ => ours.value,
            };
            merged.push((ours.name, value));
        }
        let mut joined = left.join(right, kind, conditions.into_iter().reduce(Expr::and))?;
        if kind == JoinType::Full {
            let (plan, values) = self.extend(joined.plan, merged.clone())?;
            merged.iter_mut().zip(values).for_each(|((_, value), computed)| *value = computed);
            joined.plan = plan;
        }
        joined.columns.splice(0..0, merged.into_iter().map(|(name, value)| Column::new(name, value)));
        Ok(joined)
    }
}

fn join_kind(operator: &JoinOperator) -> Result<(JoinType, &JoinConstraint)> {
    Ok(match operator {
        JoinOperator::Inner(on) | JoinOperator::CrossJoin(on) => (JoinType::Inner, on),
        JoinOperator::LeftOuter(on) => (JoinType::Left, on),
        JoinOperator::RightOuter(on) => (JoinType::Right, on),
        JoinOperator::FullOuter(on) => (JoinType::Full, on),
        JoinOperator::LeftSemi(on) => (JoinType::LeftSemi, on),
        JoinOperator::LeftAnti(on) => (JoinType::LeftAnti, on),
        _ => return Err(Error::unsupported("this kind of join")),
    })
}

/// Finds a key of USING on one side, which from then on answers only to its qualified name.
fn take_key(side: &mut Relation, key: &str, which: &str) -> Result<Column> {
    let found = side.scope().find(&[key.to_owned()])?.map(|(column, _)| column.clone());
    let found = found
        .ok_or_else(|| err!(UndefinedColumn, "column \"{key}\" of USING is not on the {which} side of the join"))?;
    side.columns
        .iter_mut()
        .filter(|column| same_name(&column.name, key))
        .for_each(|column| column.only_qualified = true);
    Ok(found)
}

impl Relation {
    pub fn join(mut self, right: Self, kind: JoinType, condition: Option<Expr>) -> Result<Self> {
        let builder = LogicalPlanBuilder::new(self.plan);
        let plan = match condition {
            None if kind == JoinType::Inner => builder.cross_join(right.plan)?,
            condition => builder.join_on(right.plan, kind, [condition.unwrap_or(functions::boolean(true).expr)])?,
        };
        if !matches!(kind, JoinType::LeftSemi | JoinType::LeftAnti) {
            self.columns.extend(right.columns);
        }
        Ok(Self { plan: plan.build()?, columns: self.columns })
    }
}
