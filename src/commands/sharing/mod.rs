//! Delta Sharing: what is offered (`shares`, `recipients`), what is taken (`mirrors`), and the listings of both.

pub mod mirrors;
pub(super) mod recipients;
pub(super) mod shares;
pub(super) mod show;

/// Where the protocol is served, beneath the server's URL.
pub const ENDPOINT: &str = "/delta-sharing";
