//! A lighter setup for queries over `pg_catalog`. Their rows are few and in memory, so planning is most of their time.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::{DefaultTableSource, MemTable};
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan, lit};
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};
use datafusion::physical_expr::OrderingRequirements;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::ensure_coop::EnsureCooperative;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::sorts::sort::SortExec;

use super::subquery::for_each_plan;

/// Each runs once. The first makes the wide tables narrow, and so the rest quick.
const LOGICAL_RULES: [&str; 13] = [
    "optimize_projections",
    "simplify_expressions",
    "replace_distinct_aggregate",
    "decorrelate_predicate_subquery",
    "scalar_subquery_to_join",
    "decorrelate_lateral_join",
    "extract_equijoin_predicate",
    "eliminate_duplicated_expr",
    "eliminate_filter",
    "eliminate_cross_join",
    "propagate_empty_relation",
    "push_down_filter",
    "optimize_projections",
];

const PHYSICAL_RULES: [&str; 3] = ["OutputRequirements", "EnsureRequirements", "SanityCheckPlan"];

struct Light(Arc<SessionState>);

/// Gives an engine its light twin, which has some of its rules and one partition.
pub(super) fn attach(mut engine: SessionState) -> SessionState {
    let logical = LOGICAL_RULES.iter().filter_map(|name| engine.optimizers().iter().find(|rule| rule.name() == *name));
    let physical = engine.physical_optimizers().iter().filter(|rule| PHYSICAL_RULES.contains(&rule.name()));
    let physical = Requirements(physical.cloned().collect());
    let mut config = engine.config().clone().with_target_partitions(1);
    config.options_mut().optimizer.max_passes = 1;
    config.options_mut().optimizer.join_reordering = true;
    let light = SessionStateBuilder::new_from_existing(engine.clone())
        .with_config(config)
        .with_optimizer_rules(logical.cloned().map(only_if_wide).collect())
        .with_physical_optimizer_rules(vec![Arc::new(physical), Arc::new(EnsureCooperative::new())]);
    engine.config_mut().set_extension(Arc::new(Light(Arc::new(light.build()))));
    engine
}

type Rule = Arc<dyn OptimizerRule + Send + Sync>;

fn only_if_wide(rule: Rule) -> Rule {
    if rule.name() == "optimize_projections" { Arc::new(OnlyIfWide(rule)) } else { rule }
}

/// Pruning puts a projection above each join, which costs more to plan than a few columns cost to carry.
#[derive(Debug)]
struct OnlyIfWide(Rule);

impl OptimizerRule for OnlyIfWide {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        const FEW_COLUMNS: usize = 20;
        let mut read: HashSet<_> = plan.schema().fields().iter().map(|field| field.name().clone()).collect();
        let mut has_waste = false;
        // From the top down, so a column's readers come before the step that makes it.
        for_each_plan(&plan, |node| {
            has_waste |= match node {
                LogicalPlan::TableScan(scan) => scan.projected_schema.fields().len() > FEW_COLUMNS,
                // A value that nobody reads must not be computed: it could fail, or have effects.
                LogicalPlan::Projection(step) => step.schema.fields().iter().any(|field| !read.contains(field.name())),
                LogicalPlan::Filter(_) | LogicalPlan::Join(_) | LogicalPlan::Sort(_) | LogicalPlan::Limit(_) => false,
                LogicalPlan::Window(_) | LogicalPlan::EmptyRelation(_) => false,
                _ => true,
            };
            let mut note = |expr: &Expr| {
                read.extend(expr.column_refs().into_iter().map(|column| column.name.clone()));
                Ok(TreeNodeRecursion::Continue)
            };
            has_waste |= node.apply_expressions(&mut note).is_err();
        });
        if has_waste { self.0.rewrite(plan, config) } else { Ok(Transformed::no(plan)) }
    }
}

type Plan = Arc<dyn ExecutionPlan>;

/// DataFusion's rules for giving each step the input that it needs are slow. A plan of one partition needs only sorts.
#[derive(Debug)]
struct Requirements(Vec<Arc<dyn PhysicalOptimizerRule + Send + Sync>>);

impl PhysicalOptimizerRule for Requirements {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        if plan.exists(|step| Ok(step.properties().partitioning.partition_count() != 1))? {
            return self.0.iter().try_fold(plan, |plan, rule| rule.optimize(plan, config));
        }
        let with_sorts = |step: Plan| {
            let mut orders = step.required_input_ordering().into_iter();
            step.map_children(|input| {
                Ok(match orders.next().flatten().map(OrderingRequirements::into_single) {
                    Some(order) if !input.properties().eq_properties.ordering_satisfy_requirement(order.clone())? => {
                        Transformed::yes(Arc::new(SortExec::new(order.into(), input)) as Plan)
                    }
                    _ => Transformed::no(input),
                })
            })
        };
        Ok(plan.transform_up(with_sorts)?.data)
    }

    fn name(&self) -> &str {
        "requirements"
    }

    fn schema_check(&self) -> bool {
        false
    }
}

pub fn suited_to(engine: &Arc<SessionState>, plan: &LogicalPlan) -> Arc<SessionState> {
    match engine.config().get_extension::<Light>() {
        Some(light) if reads_only_memory(plan) => Arc::clone(&light.0),
        _ => Arc::clone(engine),
    }
}

/// Whether a plan reads rows that were in memory when it was bound, and no others.
pub fn reads_only_memory(plan: &LogicalPlan) -> bool {
    let mut in_memory = Vec::new();
    for_each_plan(plan, |node| {
        if let LogicalPlan::TableScan(scan) = node {
            let source = scan.source.downcast_ref::<DefaultTableSource>();
            let provider = source.map(|source| &source.table_provider);
            if !provider.is_some_and(|provider| provider.is::<CteWorkTable>()) {
                in_memory.push(provider.is_some_and(|provider| provider.is::<MemTable>()));
            }
        }
    });
    !in_memory.is_empty() && !in_memory.contains(&false)
}

/// Whether a plan is sure to give no row. Most of what a tool asks about a table is about things that Tarn never has,
/// such as triggers, and such a query need not be planned at all.
pub fn gives_no_rows(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Filter(filter) => filter.predicate == lit(false) || gives_no_rows(&filter.input),
        LogicalPlan::Join(join) => match join.join_type {
            JoinType::Inner | JoinType::LeftSemi => gives_no_rows(&join.left) || gives_no_rows(&join.right),
            JoinType::Left | JoinType::LeftAnti => gives_no_rows(&join.left),
            _ => gives_no_rows(&join.left) && gives_no_rows(&join.right),
        },
        LogicalPlan::Aggregate(aggregate) => {
            matches!(aggregate.group_expr.first(), Some(key) if !matches!(key, Expr::GroupingSet(_)))
                && gives_no_rows(&aggregate.input)
        }
        LogicalPlan::Projection(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::Limit(_)
        | LogicalPlan::Distinct(_)
        | LogicalPlan::Window(_)
        | LogicalPlan::Unnest(_)
        | LogicalPlan::Union(_) => plan.inputs().into_iter().all(gives_no_rows),
        _ => false,
    }
}
