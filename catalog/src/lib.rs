//! Tarn's catalog: names, principals, privileges, policies and their store.
//!
//! A statement takes a [`Snapshot`] from the [`Metastore`], and asks it for its user's [`Access`], which turns names
//! into [`Object`]s and decides every privilege. [`Snapshot::protection`] says which row filter and masks bind that
//! user. DDL stages [`Change`]s: [`Snapshot::apply`] shows their effect, and a [`Writer`] makes them durable.
//!
//! The crate parses no SQL and reads no table. Definitions and types are text here, and a table's schema lives in its
//! Delta log.

mod access;
mod apply;
mod change;
mod dependency;
mod error;
mod id;
mod job;
mod location;
mod name;
mod object;
mod pipeline;
mod policy;
mod principal;
mod privilege;
mod protection;
mod saved;
mod scram;
mod sharing;
mod snapshot;
mod storage;
mod store;
mod time;
mod token;

pub use access::{Access, AppliedGrant, Explanation, SelectableColumns};
pub use change::Change;
pub use error::{CatalogError, Denial, Result};
pub use id::Id;
pub use job::{Connection, ConnectionKind, ForEach, Job, Schedule, Task, Timing, Work};
pub use name::{FullName, Namespace, ObjectName, Reference, quote};
pub use object::{
    Column, ColumnKey, ColumnStatistics, Definition, DroppedTable, Function, Kind, Object, ObjectType, Parameter,
    Properties, ReturnColumn, Returns, Table, Tags, View, ViewColumn,
};
pub use pipeline::{Derivation, Origin, Pipeline};
pub use policy::{Argument, Binding, ColumnMatch, Policy, PolicyArgument, PolicyEffect, TagCondition};
pub use principal::{Identity, Principal, PrincipalKind, User};
pub use privilege::{Effect, Grant, Privilege};
pub use protection::{Protection, Rule};
pub use saved::{Saved, SavedKind};
pub use scram::ScramVerifier;
pub use sharing::{Mirror, Mirrored, Provider, Recipient, Share, SharedTable, TableSource};
pub use snapshot::Snapshot;
pub use storage::{Credential, PlainFiles, Sealed, Setting, Volume};
pub use store::{
    Ask, Claim, Claimed, Intent, Lease, Membership, Metastore, Moved, Reading, Record, RecordKind, Records, Registry,
    Writer,
};
pub use time::Timestamp;
pub use token::Token;
