//! The HTTP front end: the console, Databricks' REST APIs and Delta Sharing. Like every front end, it reaches data only
//! through `session`: a statement through `execute`, and anything else through an audited act.
//!
//! `POST /api/2.0/sql/statements` passes through like this. `auth` turns its token or cookie into a [`Call`], as it does
//! for every path under `/api`. `statements` opens a session for the caller and runs the statement in the background,
//! `results` keeps the rows, and an error leaves as a [`Refusal`](reply::Refusal).

mod auth;
mod call;
mod console;
mod download;
mod files;
mod history;
mod jobs;
mod paging;
mod pipelines;
mod reply;
mod results;
mod secure;
mod sharing;
mod spelling;
mod statements;
mod unity;

use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::serve::ListenerExt;
use axum::{Json, Router, middleware};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::call::Call;
use self::secure::SecureListener;
use crate::cluster::Worker;
use crate::commands::sharing::ENDPOINT;
use crate::error::Result;
use crate::load::metrics;
use crate::session::Warehouse;
use crate::tls::Tls;

/// For the body of a user's request, other than a file.
const LARGEST_BODY: usize = 32 << 20;
/// For anyone else's.
const LARGEST_OPEN_BODY: usize = 1 << 20;

/// What all requests share.
struct Server {
    warehouse: Arc<Warehouse>,
    site: Site,
    logins: auth::Logins,
    sessions: console::Sessions,
    statements: statements::Statements,
    updates: pipelines::Updates,
}

type Routes = Router<Arc<Server>>;

pub struct Site {
    pub tls: Option<Tls>,
    /// Where others reach it, if that is not what their requests say.
    pub public_url: Option<String>,
    pub port: u16,
    /// No more sessions are opened.
    pub draining: CancellationToken,
    /// The requests and statements that a stop should wait for.
    pub work: TaskTracker,
}

/// Serves requests until it is dropped. A graceful stop would wait on any client that has sent half of one.
pub async fn serve(listener: TcpListener, site: Site, warehouse: Arc<Warehouse>) {
    let (tls, (logins, sessions, statements, updates)) = (site.tls.clone(), Default::default());
    let server = Arc::new(Server { warehouse, site, logins, sessions, statements, updates });
    let service = routes(&server).into_make_service_with_connect_info::<SocketAddr>();
    let served = async {
        match tls {
            Some(tls) => {
                axum::serve(
                    SecureListener::new(listener, tls).tap_io(|it| drop(it.get_ref().0.set_nodelay(true))),
                    service,
                )
                .await
            }
            None => axum::serve(listener.tap_io(|it| drop(it.set_nodelay(true))), service).await,
        }
    };
    tokio::select! {
        Err(error) = served => tracing::error!(%error, "the HTTP server stopped"),
        () = forget_the_idle(&server) => {}
    }
}

fn routes(server: &Arc<Server>) -> Router {
    let for_users = Routes::new()
        .merge(statements::routes())
        .merge(unity::routes())
        .merge(history::routes())
        .merge(pipelines::routes())
        .merge(jobs::routes())
        .merge(files::routes())
        .merge(console::routes())
        .fallback(reply::no_such_route)
        .layer(DefaultBodyLimit::max(LARGEST_BODY))
        .layer(middleware::from_fn_with_state(Arc::clone(server), auth::require_a_user));
    Routes::new()
        .route("/healthz", get(|| async { "ok\n" }))
        .route("/readyz", get(readiness))
        .route("/metrics", get(measures))
        // Databricks' SDKs ask, and warn if there is no answer.
        .route("/.well-known/databricks-config", get(|| async { Json(serde_json::json!({})) }))
        .merge(console::open_routes())
        .merge(results::open_routes())
        .nest(ENDPOINT, sharing::routes())
        .layer(DefaultBodyLimit::max(LARGEST_OPEN_BODY))
        .nest("/api", for_users)
        .layer(middleware::from_fn(reply::with_guards))
        .with_state(Arc::clone(server))
}

async fn forget_the_idle(server: &Server) {
    loop {
        tokio::time::sleep(std::time::Duration::from_secs(1)).await;
        server.sessions.end_the_idle();
        server.statements.forget_the_old();
    }
}

async fn readiness(State(server): State<Arc<Server>>) -> (StatusCode, &'static str) {
    if server.site.draining.is_cancelled() {
        (StatusCode::SERVICE_UNAVAILABLE, "draining\n")
    } else if server.warehouse.refresh().await.is_err() {
        (StatusCode::SERVICE_UNAVAILABLE, "the catalog cannot be reached\n")
    } else {
        (StatusCode::OK, "ok\n")
    }
}

async fn measures(State(server): State<Arc<Server>>) -> Response {
    as_metrics(server.warehouse.metrics())
}

/// All that a worker serves over HTTP.
pub async fn monitor(listener: TcpListener, worker: Arc<Worker>) {
    let routes = Router::new()
        .route("/healthz", get(|| async { "ok\n" }))
        .route("/metrics", get(|| async move { as_metrics(worker.metrics()) }));
    axum::serve(listener, routes).await.ok();
}

fn as_metrics(text: Result<String>) -> Response {
    match text {
        Ok(text) => ([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], text).into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.message).into_response(),
    }
}
