//! Lets a cancel or a timeout reach binding and optimizing, which run without ever waiting.

use std::sync::Arc;

use datafusion::common::Result as EngineResult;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};
use tokio_util::sync::CancellationToken;

use crate::error::{Error, Result};

tokio::task_local! {
    /// All statements share the rules, so this is their only way to know which one they serve.
    static STOP: CancellationToken;
}

pub async fn stopped_by<T>(stop: CancellationToken, work: impl Future<Output = T>) -> T {
    STOP.scope(stop, work).await
}

pub fn check() -> Result<()> {
    if STOP.try_with(CancellationToken::is_cancelled).unwrap_or(false) { Err(Error::cancelled()) } else { Ok(()) }
}

/// Waits from within the binder, where aborting the statement's task would not reach a request to a slow store.
pub fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let stop = STOP.try_with(CancellationToken::clone).unwrap_or_default();
    crate::delta::block_on(stop.run_until_cancelled(work)).ok_or_else(Error::cancelled)?
}

type Rule = Arc<dyn OptimizerRule + Send + Sync>;

pub(super) fn checking(rule: Rule) -> Rule {
    Arc::new(Checking(rule))
}

#[derive(Debug)]
struct Checking(Rule);

impl OptimizerRule for Checking {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.0.apply_order()
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> EngineResult<Transformed<LogicalPlan>> {
        check()?;
        if matches!(self.name(), "eliminate_outer_join" | "push_down_filter") {
            super::growth::check_pushdown(&plan)?;
        }
        self.0.rewrite(plan, config)
    }
}
