//! Delta Sharing's protocol, in both directions.
//!
//! `offer` writes a table's files as the lines of an answer. `provider` asks another server for such lines, `answer`
//! reads them, and `remote` makes of them a [`Table`](super::Table) that is scanned like any other, through the store
//! in `files`.

mod answer;
mod files;
pub mod offer;
mod provider;
mod remote;

pub use provider::{Provider, client};
pub use remote::Remote;

pub const CAPABILITIES_HEADER: &str = "delta-sharing-capabilities";
pub const VERSION_HEADER: &str = "delta-table-version";
