//! Tarn: an open SQL warehouse. `docs/architecture.md` maps the code.

pub mod error;
pub mod types;
