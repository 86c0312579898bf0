//! The HTTP front end. Requests come in and responses go out; like every front end, it may reach data only through
//! `session`.
//!
//! `GET /healthz` answers `ok` for as long as the server is serving.

mod secure;

use axum::Router;
use axum::routing::get;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use self::secure::SecureListener;
use crate::tls::Tls;

/// Serves requests until `shutdown` is cancelled.
pub async fn serve(listener: TcpListener, tls: Option<Tls>, shutdown: CancellationToken) {
    let routes = Router::new().route("/healthz", get(|| async { "ok\n" }));
    let serving = async {
        match tls {
            Some(tls) => axum::serve(SecureListener::new(listener, tls), routes).await,
            None => axum::serve(listener, routes).await,
        }
    };
    // No request is worth waiting for, and a graceful stop would wait on any client that has sent half of one.
    if let Some(Err(error)) = shutdown.run_until_cancelled(serving).await {
        tracing::error!(%error, "the HTTP server stopped");
    }
}
