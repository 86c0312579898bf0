//! What is kept on disk: the [`Metastore`], whose commits are synced, and the [`Records`], whose appends are not.
//!
//! Each has a SQLite file of its own, so that logging a query never waits for DDL. One process at a time may open
//! them, which the caller ensures by locking the data folder.

mod backup;
mod database;
mod metastore;
mod records;
mod rows;

pub use metastore::{Intent, Metastore, Writer};
pub use records::{Record, RecordKind, Records};
