//! The console's files, from the binary.

use axum::http::{StatusCode, header};
use axum::response::{Html, IntoResponse, Response};

use crate::http::reply::Path;
use crate::session::generate_password;

/// The editor writes style elements, and has to be told the nonce that allows them.
const NONCE_MARK: &str = "__CSP_NONCE__";

pub async fn index() -> Response {
    let (page, nonce) =
        (String::from_utf8_lossy(tarn_console::file("index.html").unwrap_or_default()), generate_password());
    let policy = format!(
        "default-src 'none'; script-src 'self'; style-src 'self' 'nonce-{nonce}'; img-src 'self' data:; font-src 'self'; \
         connect-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'"
    );
    ([(header::CONTENT_SECURITY_POLICY, policy)], Html(page.replace(NONCE_MARK, &nonce))).into_response()
}

pub async fn asset(Path(name): Path<String>) -> Response {
    let Some(bytes) = tarn_console::file(&format!("assets/{name}")) else {
        return StatusCode::NOT_FOUND.into_response();
    };
    let kind = match name.rsplit('.').next() {
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        Some("txt") => "text/plain; charset=utf-8",
        Some("woff2") => "font/woff2",
        _ => "application/octet-stream",
    };
    // The bundler puts a hash of the contents after a hyphen.
    let caching = if name.contains('-') { "public, max-age=31536000, immutable" } else { "no-cache" };
    ([(header::CONTENT_TYPE, kind), (header::CACHE_CONTROL, caching)], bytes).into_response()
}
