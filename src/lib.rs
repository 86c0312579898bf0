//! Tarn: an open SQL warehouse. `docs/architecture.md` maps the code.
//!
//! The modules are the layers of the `tarn` binary, public for its tests. They are not a library with a stable API.

// The futures of a statement nest deeply, and the compiler follows them all to prove that they are `Send`.
#![recursion_limit = "256"]

pub mod cli;
pub mod cluster;
pub mod commands;
pub mod delta;
pub mod error;
pub mod federation;
pub mod functions;
pub mod http;
pub mod kafka;
pub mod load;
pub mod plan;
pub mod schedule;
pub mod script;
pub mod session;
pub mod storage;
pub mod system;
pub mod tls;
pub mod types;
pub mod values;
pub mod wire;
