//! How table operations run plans and report progress, without knowing whose statement they serve.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::concat_batches;
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::execute_stream;
use futures::{FutureExt, TryStreamExt};

use crate::error::Result;
use crate::load::queue::Ticket;

/// Hears of a task, how much of it is done, and how much there is; zero if that is not known.
pub type Progress = dyn Fn(&str, u64, u64) + Send + Sync;

#[derive(Clone)]
pub struct Runner {
    pub engine: Arc<SessionState>,
    pub progress: Arc<Progress>,
    pub ticket: Arc<Ticket>,
}

impl Runner {
    /// What a physical plan runs in.
    pub fn context(&self) -> Arc<TaskContext> {
        let config = self.engine.config().clone().with_extension(Arc::clone(&self.ticket));
        // A plan holds its functions itself, so none need be found by name.
        let (scalar, higher_order, aggregate, window) = Default::default();
        let runtime = Arc::clone(self.engine.runtime_env());
        Arc::new(TaskContext::new(None, String::new(), config, scalar, higher_order, aggregate, window, runtime))
    }

    pub async fn stream(&self, plan: &LogicalPlan) -> Result<SendableRecordBatchStream> {
        Ok(execute_stream(self.engine.create_physical_plan(plan).await?, self.context())?)
    }

    /// Runs a plan for what running it leaves in the cache.
    pub async fn drain(&self, plan: &LogicalPlan) -> Result<()> {
        Ok(self.stream(plan).await?.try_for_each(|_| std::future::ready(Ok(()))).await?)
    }

    /// All of a result that is known to be small.
    pub async fn collect(&self, plan: &LogicalPlan) -> Result<RecordBatch> {
        let rows = self.stream(plan).await?;
        Ok(concat_batches(&rows.schema(), &rows.try_collect::<Vec<_>>().await?)?)
    }
}

/// For binding and for functions, which are synchronous. If the work has to wait, the runtime's other tasks move to
/// another thread meanwhile.
pub fn block_on<T>(work: impl Future<Output = T>) -> T {
    let mut work = std::pin::pin!(work);
    let at_once = work.as_mut().now_or_never();
    at_once.unwrap_or_else(|| tokio::task::block_in_place(|| tokio::runtime::Handle::current().block_on(work)))
}
