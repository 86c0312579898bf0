//! The order of joins, and the build side of each.
//!
//! A tree of inner joins is taken apart into its relations and conditions. It is put together again by always making the
//! join with the smallest result next. Outer and anti joins stay where they are. The smaller side goes left, where it is built.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, JoinConstraint, JoinType, NullEquality, Result};
use datafusion::logical_expr::utils::{can_hash, conjunction, split_conjunction_owned};
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Filter, Join, LogicalPlan, Operator, Projection};

use super::estimate::{Estimate, RESIDUAL_SHARE, Sight, Values, estimate, odds_of_match};
use crate::delta::scan::can_fail;

/// A bit for each relation of a tree.
type Set = u64;

/// The work grows with the cube of this. A larger tree is ordered in pieces.
const MOST_RELATIONS: usize = 40;
const WIDEST_COUNTED: usize = 4;

pub fn arrange(plan: LogicalPlan, sight: Sight) -> Result<LogicalPlan> {
    if let Some(lowered) = super::semi::lowered(&plan, sight)? {
        return arrange(lowered, sight);
    }
    if is_inner(&plan) && matches!(plan, LogicalPlan::Join(_)) {
        let (columns, mut tree) = (plan.schema().columns(), Tree::default());
        tree.add(plan.clone(), sight, &mut (MOST_RELATIONS - 1))?;
        if let Some(graph) = Graph::of(tree, sight)? {
            return showing(graph.join_all()?, columns);
        }
    }
    let within = sight.beneath(&plan);
    let plan =
        with_subqueries_arranged(plan, sight)?.map_children(|input| arrange(input, within).map(Transformed::yes))?;
    match plan.data {
        LogicalPlan::Join(join) => with_smaller_side_left(join, sight),
        other => Ok(other),
    }
}

fn with_subqueries_arranged(plan: LogicalPlan, sight: Sight) -> Result<LogicalPlan> {
    Ok(plan.map_subqueries(|subquery| arrange(subquery, sight).map(Transformed::yes))?.data)
}

fn showing(plan: LogicalPlan, columns: Vec<Column>) -> Result<LogicalPlan> {
    if plan.schema().columns() == columns {
        return Ok(plan);
    }
    Projection::try_new(columns.into_iter().map(Expr::Column).collect(), Arc::new(plan)).map(LogicalPlan::Projection)
}

fn builds_second(first: (f64, bool), second: (f64, bool)) -> bool {
    if first.1 == second.1 { second.0 < first.0 } else { second.1 }
}

fn with_smaller_side_left(join: Join, sight: Sight) -> Result<LogicalPlan> {
    let size = |side| {
        let Estimate { rows, is_broadcast, columns } = estimate(side, sight);
        // The subquery of a semi join is often its keys alone, and much cheaper to hold than as many outer rows.
        let width = if join.join_type == JoinType::LeftSemi { columns.len().clamp(1, WIDEST_COUNTED) } else { 1 };
        (rows * width as f64, is_broadcast)
    };
    if join.null_aware || !join.join_type.supports_swap() || !builds_second(size(&join.left), size(&join.right)) {
        return Ok(LogicalPlan::Join(join));
    }
    let Join { left, right, on, filter, join_type, null_equality, schema, .. } = join;
    let on = on.into_iter().map(|(left, right)| (right, left)).collect();
    let swapped = Join::try_new(right, left, on, filter, join_type.swap(), JoinConstraint::On, null_equality, false)?;
    showing(LogicalPlan::Join(swapped), schema.columns())
}

/// Whether it is an inner join, perhaps beneath filters and choices of columns.
pub(super) fn is_inner(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Join(join) => {
            let is_plain = join.join_type == JoinType::Inner && join.null_equality == NullEquality::NullEqualsNothing;
            is_plain && !plan.expressions().iter().any(Expr::is_volatile)
        }
        LogicalPlan::Filter(filter) => !filter.predicate.is_volatile() && is_inner(&filter.input),
        LogicalPlan::Projection(projection) => {
            projection.expr.iter().all(|expr| matches!(expr, Expr::Column(_))) && is_inner(&projection.input)
        }
        _ => false,
    }
}

#[derive(Default)]
struct Tree {
    relations: Vec<LogicalPlan>,
    keys: Vec<(Expr, Expr)>,
    /// Those from lower down come first. One that can fail must meet no row that the query as written kept from it, so
    /// it already names all the relations that were beneath it.
    conditions: Vec<Condition>,
}

impl Tree {
    /// Returns the relations of `plan`.
    fn add(&mut self, plan: LogicalPlan, sight: Sight, joins_left: &mut usize) -> Result<Set> {
        if *joins_left == 0 || !is_inner(&plan) {
            self.relations.push(plan);
            return Ok(1 << (self.relations.len() - 1));
        }
        let (inputs, keys, condition) = match with_subqueries_arranged(plan, sight)? {
            LogicalPlan::Join(join) => {
                *joins_left -= 1;
                (vec![join.left, join.right], join.on, join.filter)
            }
            LogicalPlan::Filter(filter) => (vec![filter.input], Vec::new(), Some(filter.predicate)),
            other => (other.inputs().into_iter().cloned().map(Arc::new).collect(), Vec::new(), None),
        };
        let inputs = inputs.into_iter().map(|input| self.add(Arc::unwrap_or_clone(input), sight, joins_left));
        let inputs = inputs.collect::<Result<Vec<_>>>()?;
        let relations = inputs.iter().sum();
        for (left, right) in keys {
            match can_fail(&left) || can_fail(&right) {
                true => self.conditions.push(Condition {
                    expr: left.eq(right),
                    relations,
                    sides: Some((inputs[0], inputs[1])),
                }),
                false => self.keys.push((left, right)),
            }
        }
        for expr in condition.into_iter().flat_map(split_conjunction_owned) {
            self.conditions.push(Condition {
                relations: if can_fail(&expr) { relations } else { 0 },
                sides: None,
                expr,
            });
        }
        Ok(relations)
    }
}

struct Graph {
    parts: Vec<Part>,
    /// Each is some keys that are all equal in the result, no two of them of one relation.
    classes: Vec<Vec<Key>>,
    conditions: Vec<Condition>,
}

/// Some relations, joined.
struct Part {
    relations: Set,
    plan: LogicalPlan,
    rows: f64,
    is_broadcast: bool,
}

struct Key {
    expr: Expr,
    relation: Set,
    values: Values,
}

struct Condition {
    expr: Expr,
    relations: Set,
    /// For an equality, the relations on each side.
    sides: Option<(Set, Set)>,
}

impl Graph {
    /// `None` if two relations have a column of the same name, which only their projections kept apart.
    fn of(mut tree: Tree, sight: Sight) -> Result<Option<Self>> {
        let mut owners = HashMap::new();
        for (index, relation) in tree.relations.iter().enumerate() {
            for column in relation.schema().columns() {
                if owners.insert(column, 1 << index).is_some() {
                    return Ok(None);
                }
            }
        }
        let relations_of = |expr: &Expr| -> Option<Set> {
            expr.column_refs().into_iter().try_fold(0, |set, column| Some(set | owners.get(column)?))
        };
        let mut classes: Vec<Vec<(Expr, Set)>> = Vec::new();
        for (left, right) in tree.keys {
            let Some((ours, theirs)) = relations_of(&left).zip(relations_of(&right)) else { return Ok(None) };
            if !ours.is_power_of_two() || !theirs.is_power_of_two() {
                tree.conditions.insert(0, Condition { expr: left.eq(right), relations: 0, sides: None });
                continue;
            }
            let mut class = vec![(left, ours), (right, theirs)];
            let joined: Vec<_> = classes.extract_if(.., |other| other.iter().any(|key| class.contains(key))).collect();
            class.retain(|key| !joined.iter().flatten().any(|known| known == key));
            classes.push(joined.into_iter().flatten().chain(class).collect());
        }

        let mut relations = tree.relations.into_iter().map(|it| arrange(it, sight)).collect::<Result<Vec<_>>>()?;
        let estimates: Vec<_> = relations.iter().map(|relation| estimate(relation, sight)).collect();
        let mut graph = Self { parts: Vec::new(), classes: Vec::new(), conditions: Vec::new() };
        for class in classes {
            let mut keys: Vec<Key> = Vec::new();
            for (expr, relation) in class {
                let index = relation.trailing_zeros() as usize;
                if let Some(twin) = keys.iter().find(|key| key.relation == relation) {
                    let equal = Filter::try_new(twin.expr.clone().eq(expr), Arc::new(relations[index].clone()))?;
                    relations[index] = LogicalPlan::Filter(equal);
                } else {
                    keys.push(Key {
                        values: estimates[index].values(&expr, relations[index].schema()),
                        expr,
                        relation,
                    });
                }
            }
            graph.classes.push(keys);
        }
        for mut condition in tree.conditions {
            if condition.relations == 0 {
                let Some(relations) = relations_of(&condition.expr) else { return Ok(None) };
                let sides =
                    equality(&condition.expr).and_then(|(left, right)| relations_of(left).zip(relations_of(right)));
                (condition.relations, condition.sides) = (relations, sides.filter(|(a, b)| *a != 0 && *b != 0));
            }
            graph.conditions.push(condition);
        }
        for (index, (plan, Estimate { rows, is_broadcast, .. })) in relations.into_iter().zip(estimates).enumerate() {
            graph.parts.push(Part { relations: 1 << index, plan, rows, is_broadcast });
        }
        Ok(Some(graph))
    }

    fn join_all(mut self) -> Result<LogicalPlan> {
        loop {
            let pairs = (0..self.parts.len()).flat_map(|second| (0..second).map(move |first| (first, second)));
            let sized =
                pairs.map(|(first, second)| (self.size(&self.parts[first], &self.parts[second]), first, second));
            // Rows are multiplied only when no keys are left to join on.
            let best = sized.min_by(|(a, ..), (b, ..)| b.0.cmp(&a.0).then(a.1.total_cmp(&b.1)));
            let Some(((_, rows), first, second)) = best else { return Ok(self.parts.remove(0).plan) };
            let (second, first, place) = (self.parts.remove(second), self.parts.remove(first), first);
            let swaps = builds_second((first.rows, first.is_broadcast), (second.rows, second.is_broadcast));
            let joined = if swaps { self.join(second, first, rows)? } else { self.join(first, second, rows)? };
            self.parts.insert(place, joined);
        }
    }

    /// The keys of each class that has some in both parts.
    fn shared_keys(&self, first: &Part, second: &Part) -> Vec<[Vec<&Key>; 2]> {
        let sides = self.classes.iter().filter_map(|class| {
            let within = |part: &Part| class.iter().filter(move |key| key.relation & part.relations != 0).collect();
            let has = |part: &Part| class.iter().any(|key| key.relation & part.relations != 0);
            (has(first) && has(second)).then(|| [within(first), within(second)])
        });
        sides.collect()
    }

    /// Whether the parts have a key to join on, and the rows that joining them gives.
    fn size(&self, first: &Part, second: &Part) -> (bool, f64) {
        let shared = self.shared_keys(first, second);
        let values = |keys: &[&Key], part: &Part| {
            best(keys).map(|key| Values { distinct: key.values.distinct.min(part.rows), ..key.values })
        };
        let pairs = shared.iter().filter_map(|[ours, theirs]| values(ours, first).zip(values(theirs, second)));
        let largest =
            |side: usize| shared.iter().flat_map(|it| &it[side]).map(|key| key.values.table_rows).fold(1.0, f64::max);
        let mut rows = first.rows * second.rows / odds_of_match(pairs, largest(0).min(largest(1)));
        let mut has_key = !shared.is_empty();
        for condition in self.conditions.iter().filter(|it| it.relations & !(first.relations | second.relations) == 0) {
            let is_key = condition.separates(first, second) || condition.separates(second, first);
            rows *= if is_key && !has_key { 1.0 / first.rows.min(second.rows) } else { RESIDUAL_SHARE };
            has_key |= is_key;
        }
        (has_key, rows.clamp(1.0, f64::MAX))
    }

    fn join(&mut self, build: Part, probe: Part, rows: f64) -> Result<Part> {
        let relations = build.relations | probe.relations;
        let pair = |[ours, theirs]: [Vec<&Key>; 2]| Some((best(&ours)?.expr.clone(), best(&theirs)?.expr.clone()));
        let mut on: Vec<_> = self.shared_keys(&build, &probe).into_iter().filter_map(pair).collect();
        let mut others = Vec::new();
        for condition in self.conditions.extract_if(.., |it| it.relations & !relations == 0) {
            let sides = equality(&condition.expr).and_then(|(left, right)| match condition.separates(&build, &probe) {
                true => Some((left, right)),
                false => condition.separates(&probe, &build).then_some((right, left)),
            });
            match sides.filter(|(left, _)| left.get_type(build.plan.schema()).is_ok_and(|it| can_hash(&it))) {
                Some((left, right)) => on.push((left.clone(), right.clone())),
                None => others.push(condition.expr),
            }
        }
        let (left, right, nulls) = (Arc::new(build.plan), Arc::new(probe.plan), NullEquality::NullEqualsNothing);
        let join =
            Join::try_new(left, right, on, conjunction(others), JoinType::Inner, JoinConstraint::On, nulls, false)?;
        Ok(Part { relations, plan: LogicalPlan::Join(join), rows, is_broadcast: false })
    }
}

impl Condition {
    /// Whether it equates something of `left` alone with something of `right` alone.
    fn separates(&self, left: &Part, right: &Part) -> bool {
        self.sides.is_some_and(|(ours, theirs)| ours & !left.relations == 0 && theirs & !right.relations == 0)
    }
}

/// Of keys that are already equal, the one that most is known of.
fn best<'a>(keys: &[&'a Key]) -> Option<&'a Key> {
    keys.iter().copied().min_by(|a, b| a.values.rank().total_cmp(&b.values.rank()))
}

fn equality(condition: &Expr) -> Option<(&Expr, &Expr)> {
    let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) = condition else { return None };
    Some((left, right))
}
