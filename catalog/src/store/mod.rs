//! What is kept: the [`Metastore`], whose commits are synced, and the [`Records`], whose appends are not.
//!
//! By default each has a SQLite file of its own, so that logging a query never waits for DDL. One process at a time may
//! open them, which the caller ensures by locking the data folder. On PostgreSQL any number may, and `shared` keeps order
//! among them.

mod backup;
mod database;
mod metastore;
mod migrate;
mod records;
mod rows;
mod shared;
mod transfer;

pub use metastore::{Intent, Metastore, Writer};
pub use records::{Record, RecordKind, Records};
pub use shared::{Ask, Claim, Claimed, Lease, Membership, Reading, Registry};
pub use transfer::Moved;
