//! The HTTP front end. Requests come in and responses go out; like every front end, it may reach data only through
//! `session`.
//!
//! `GET /healthz` answers `ok` for as long as the process serves, `/readyz` until it starts to drain, and `/metrics`
//! gives its counters.

mod secure;

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use self::secure::SecureListener;
use crate::load::metrics;
use crate::session::Warehouse;
use crate::tls::Tls;

/// Serves requests until it is dropped. None is worth waiting for, and a graceful stop would wait on any client that
/// has sent half of one.
pub async fn serve(listener: TcpListener, tls: Option<Tls>, warehouse: Arc<Warehouse>, draining: CancellationToken) {
    let routes = Router::new()
        .route("/healthz", get(|| async { "ok\n" }))
        .route("/readyz", get(readiness).with_state(draining))
        .route("/metrics", get(measures).with_state(warehouse));
    let served = match tls {
        Some(tls) => axum::serve(SecureListener::new(listener, tls), routes).await,
        None => axum::serve(listener, routes).await,
    };
    if let Err(error) = served {
        tracing::error!(%error, "the HTTP server stopped");
    }
}

async fn readiness(State(draining): State<CancellationToken>) -> (StatusCode, &'static str) {
    if draining.is_cancelled() { (StatusCode::SERVICE_UNAVAILABLE, "draining\n") } else { (StatusCode::OK, "ok\n") }
}

async fn measures(State(warehouse): State<Arc<Warehouse>>) -> Response {
    match warehouse.metrics() {
        Ok(text) => ([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], text).into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.message).into_response(),
    }
}
