//! Connections to workers, and how an error keeps its SQLSTATE on its way over one.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::common::{DataFusionError, Result as EngineResult};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use datafusion_distributed::grpc::{BoxCloneSyncChannel, create_worker_client};
use datafusion_distributed::{
    ChannelResolver, CoordinatorToWorkerMsg, ExecuteTaskRequest, GetWorkerInfoRequest, GetWorkerInfoResponse,
    MaybeEncoded, SetPlanRequest, WorkerChannel, WorkerToCoordinatorMsg,
};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use tonic::codegen::http::HeaderMap;
use tonic::transport::{Channel, ClientTlsConfig};
use url::Url;

use super::dispatch::Dispatching;
use super::parcel::Parcel;
use crate::err;
use crate::error::{Condition, Error, Result};

const MOST_CHANNELS: usize = 4096;
const CONNECT_TIME: Duration = Duration::from_secs(5);
/// A peer that does not answer a ping in time has frozen, or its machine has gone.
pub(super) const PING_INTERVAL: Duration = Duration::from_secs(3);
pub(super) const PING_TIME: Duration = Duration::from_secs(15);
const STREAM_WINDOW: u32 = 4 << 20;
/// The most that HTTP/2 allows, so that streams that nobody reads yet cannot hold up the one that they wait for.
const CONNECTION_WINDOW: u32 = i32::MAX as u32;

#[derive(Clone)]
pub(super) struct Links {
    tls: ClientTlsConfig,
    channels: Arc<quick_cache::sync::Cache<Url, Channel>>,
}

impl Links {
    pub fn new(tls: ClientTlsConfig) -> Self {
        Self { tls, channels: Arc::new(quick_cache::sync::Cache::new(MOST_CHANNELS)) }
    }

    fn open(&self, url: &Url) -> Result<Channel> {
        let failed =
            |error: &dyn fmt::Display| err!(ConnectionFailure, "cannot connect to the worker at {url}: {error}");
        let endpoint = Channel::from_shared(url.to_string()).map_err(|error| failed(&error))?;
        let endpoint = endpoint.tls_config(self.tls.clone()).map_err(|error| failed(&error))?;
        Ok(endpoint
            .connect_timeout(CONNECT_TIME)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIME)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .connect_lazy())
    }

    /// The next use connects afresh.
    pub fn forget(&self, url: &Url) {
        self.channels.remove(url);
    }
}

#[async_trait]
impl ChannelResolver for Links {
    async fn get_worker_client_for_url(&self, url: &Url) -> EngineResult<Box<dyn WorkerChannel>> {
        let channel = self.channels.get_or_insert_with(url, || self.open(url))?;
        Ok(Box::new(Link { url: url.clone(), client: create_worker_client(BoxCloneSyncChannel::new(channel)) }))
    }
}

struct Link {
    url: Url,
    client: Box<dyn WorkerChannel>,
}

#[async_trait]
impl WorkerChannel for Link {
    async fn coordinator_channel(
        &mut self,
        headers: HeaderMap,
        mut request: SetPlanRequest,
        messages: BoxStream<'static, CoordinatorToWorkerMsg>,
        metrics: ExecutionPlanMetricsSet,
        context: &Arc<TaskContext>,
    ) -> EngineResult<BoxStream<'static, EngineResult<WorkerToCoordinatorMsg>>> {
        let dispatching = context.session_config().get_extension::<Dispatching>();
        let dispatching = dispatching.ok_or_else(|| err!(Internal, "only an endpoint sends plans"))?;
        if let MaybeEncoded::Decoded(stage) = &mut request.plan {
            *stage = Parcel::of(stage, &dispatching.codec).map_err(|error| dispatching.fail(error))?;
        }
        let url = self.url.clone();
        let fail = move |error| DataFusionError::from(dispatching.fail(received(&url, error)));
        let replies =
            self.client.coordinator_channel(headers, request, messages, metrics, context).await.map_err(&fail)?;
        Ok(replies.map_err(fail).boxed())
    }

    async fn execute_task(
        &mut self,
        headers: HeaderMap,
        request: ExecuteTaskRequest,
        metrics: ExecutionPlanMetricsSet,
        context: &Arc<TaskContext>,
    ) -> EngineResult<Vec<BoxStream<'static, EngineResult<RecordBatch>>>> {
        let url = self.url.clone();
        let fail = move |error| DataFusionError::from(received(&url, error));
        let partitions = self.client.execute_task(headers, request, metrics, context).await.map_err(&fail)?;
        Ok(partitions.into_iter().map(|rows| rows.map_err(fail.clone()).boxed()).collect())
    }

    async fn get_worker_info(&mut self, request: GetWorkerInfoRequest) -> EngineResult<GetWorkerInfoResponse> {
        Ok(self.client.get_worker_info(request).await.map_err(|error| received(&self.url, error))?)
    }
}

/// The library sends a foreign error as its text, so this one's text is all of it in JSON.
#[derive(Debug, thiserror::Error)]
#[error("{}", serde_json::to_string(.0).unwrap_or_default())]
struct Sent(#[source] Error);

pub(super) fn for_sending(error: impl Into<Error>) -> DataFusionError {
    DataFusionError::External(Box::new(Sent(error.into())))
}

fn received(worker: &Url, error: DataFusionError) -> Error {
    let causes = || std::iter::successors(Some(&error as &dyn std::error::Error), |cause| (*cause).source());
    if let Some(sent) = causes().find_map(|cause| serde_json::from_str(&cause.to_string()).ok()) {
        return sent;
    }
    let reason = causes().last().map(ToString::to_string).unwrap_or_default();
    // The library's own step at the head of a task is the only other one that can fail.
    match Error::from(error) {
        error if matches!(error.condition, Condition::OutOfMemory | Condition::DiskFull) => error,
        _ => err!(ConnectionFailure, "the worker at {} was lost: {reason}", worker.authority())
            .hint("Run the statement again."),
    }
}
