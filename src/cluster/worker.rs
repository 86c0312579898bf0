//! A worker's server: it takes tasks from whoever has the cluster's secret, and keeps nothing but its cache.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use datafusion_distributed::{DistributedExt, ExecuteTaskRequest, ProducerHead, TaskKey, WorkerQueryContext};
use http_body_util::BodyExt;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tonic::service::Routes;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;

use super::codec::Codec;
use super::link::{Links, PING_INTERVAL, PING_TIME};
use super::parcel::ParcelCodec;
use super::roster::{Introduction, LOOK_INTERVAL};
use super::task::HUNG_UP;
use super::trust::Secret;
use crate::delta::Lake;
use crate::delta::actions::to_json;
use crate::err;
use crate::error::Result;
use crate::functions::codec::FunctionCodec;
use crate::load::metrics::{Counted, METRICS};
use crate::plan::engine::{Limits, Resources};
use crate::storage::credential::Credential;
use crate::storage::{self, Router};

const SWEEP_INTERVAL: Duration = Duration::from_millis(400);

pub struct Worker {
    resources: Resources,
    load: Load,
}

#[derive(Clone, Default)]
struct Load {
    tasks: TaskTracker,
    draining: CancellationToken,
}

impl Worker {
    /// Serves until it is dropped.
    pub fn start(listener: TcpListener, secret: &Secret, limits: Limits, spill_folder: &Path) -> Result<Self> {
        let (resources, load, trust) = (Resources::new(limits, spill_folder)?, Load::default(), secret.trust()?);
        let network = tokio::runtime::Handle::current();
        let router = Router::new(storage::local_store(), Arc::new(Credential::default()), network);
        let lake = Lake::new(Arc::new(router.clone()), Arc::clone(&resources.cache), resources.threads.clone(), None);
        let codec = Codec { functions: FunctionCodec::new(&resources.engine), lake, router, own_folder: None };
        let (codec, links) = (Arc::new(codec), Links::new(trust.as_client()));
        let session = move |mut task: WorkerQueryContext| {
            let config = task.builder.config().get_or_insert_default();
            config.options_mut().execution = codec.functions.engine.config_options().execution.clone();
            config.set_distributed_channel_resolver(links.clone());
            config.set_distributed_user_codec(ParcelCodec(Arc::clone(&codec)));
            std::future::ready(Ok(task.builder.build()))
        };
        let service = datafusion_distributed::Worker::from_session_builder(session)
            .with_runtime_env(Arc::clone(resources.engine.runtime_env()))
            .with_version(to_json(&Introduction::own(resources.cores()))?);
        resources.threads.spawn(sweep(service.clone()));
        let routes = Routes::new(service.into_worker_server()).into_axum_router();
        let server = Server::builder()
            .http2_keepalive_interval(Some(PING_INTERVAL))
            .http2_keepalive_timeout(Some(PING_TIME))
            .tls_config(trust.as_server())
            .map_err(|error| err!(Internal, "could not set up TLS: {error}"))?
            .add_routes(routes.layer(from_fn_with_state(load.clone(), watch)).into());
        let listener = listener.into_std()?;
        resources.threads.spawn(async move {
            let incoming = TcpIncoming::from(TcpListener::from_std(listener)?).with_nodelay(Some(true));
            server.serve_with_incoming(incoming).await.map_err(std::io::Error::other)
        });
        Ok(Self { resources, load })
    }

    pub fn metrics(&self) -> Result<String> {
        self.resources.metrics()
    }

    /// Lets the endpoints learn that it is leaving, and waits for its tasks.
    pub async fn drain(&self) {
        self.load.draining.cancel();
        tokio::time::sleep(LOOK_INTERVAL * 2).await;
        self.load.tasks.close();
        self.load.tasks.wait().await;
    }
}

/// The library's cache frees an ended task, with the rows that it had queued, only when it is next used. So this uses it,
/// by asking for a task that never comes.
async fn sweep(service: datafusion_distributed::Worker) {
    loop {
        let request = ExecuteTaskRequest {
            task_key: TaskKey { query_id: uuid::Uuid::nil(), stage_id: 0, task_number: 0 },
            target_partition_start: 0,
            target_partition_end: 0,
            producer_head: ProducerHead::None,
        };
        tokio::time::timeout(SWEEP_INTERVAL, service.execute_task(request)).await.ok();
    }
}

/// A task lasts for as long as the reply to the request that brought its plan.
async fn watch(State(load): State<Load>, request: Request, next: Next) -> Response {
    match request.uri().path().rsplit('/').next() {
        Some("GetWorkerInfo") if load.draining.is_cancelled() => StatusCode::SERVICE_UNAVAILABLE.into_response(),
        Some("CoordinatorChannel") => {
            METRICS.worker_tasks_started.inc();
            let hung_up = CancellationToken::new();
            let held = (hung_up.clone().drop_guard(), load.tasks.token(), Counted::on(&METRICS.worker_tasks));
            let holding = move |frame| {
                let _held = &held;
                frame
            };
            HUNG_UP.scope(hung_up, next.run(request)).await.map(|body| Body::new(body.map_frame(holding)))
        }
        _ => next.run(request).await,
    }
}
