//! Delta Lake tables. Locations and plans come in; scans, staged writes and durable commits go out.
//!
//! An `UPDATE` passes through like this. A [`Transaction`] pins the table's snapshot, which `log` keeps current. The
//! statement's plan reads it through a [`Scan`] and names the rows to change. `row_changes` writes new files with the
//! [`writer`], and the resulting [`Write`] is staged. At the end, `commit` checks it against what others committed
//! meanwhile and publishes one log entry.
//!
//! Nothing here knows of names, users or SQL. Whoever holds a [`Table`] has already been authorized.

pub mod actions;
pub mod analyze;
pub mod change_feed;
mod checkpoint;
pub mod clone;
pub mod commit;
mod conflict;
pub mod conform;
pub mod convert;
pub mod definition;
pub mod draft;
pub mod file;
pub mod file_index;
mod footer;
pub mod history;
pub mod identity;
mod kernel;
mod lake;
pub mod log;
mod merged;
pub mod optimize;
pub mod partition;
pub mod properties;
mod protocol;
pub mod restore;
mod rewrite;
pub mod row_changes;
mod runner;
pub mod scan;
pub mod schema;
pub mod sharing;
pub mod snapshot;
pub mod staged;
pub mod statistics;
pub mod stream;
mod table;
mod transaction;
pub mod vacuum;
mod vectors;
mod visibility;
pub mod writer;
mod zorder;

pub use lake::{Lake, Turn};
pub use runner::{Progress, Runner, block_on};
pub use scan::Scan;
pub use staged::Write;
pub use table::Table;
pub use transaction::{Savepoint, Transaction};
