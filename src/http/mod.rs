//! The HTTP front end. Requests come in and responses go out; like every front end, it may reach data only through
//! `session`.
//!
//! `GET /healthz` answers `ok` for as long as the server is serving.

use axum::Router;
use axum::routing::get;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

/// Serves requests until `shutdown` is cancelled.
pub async fn serve(listener: TcpListener, shutdown: CancellationToken) {
    let routes = Router::new().route("/healthz", get(|| async { "ok\n" }));
    // No request is worth waiting for, and a graceful stop would wait on any client that has sent half of one.
    if let Some(Err(error)) = shutdown.run_until_cancelled(axum::serve(listener, routes).into_future()).await {
        tracing::error!(%error, "the HTTP server stopped");
    }
}
