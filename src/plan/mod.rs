//! From a parsed query to a plan that is safe to run: names, privileges, policies, types.
//!
//! `SELECT email FROM customers WHERE id = 7` passes through like this. The [`Binder`] asks its [`Frame`] for
//! `customers`. `tables` finds the name and checks the privileges; it is the only road to a [`crate::delta::Table`].
//! `bind::governed` scans it, applies the row filter and masks, and puts a barrier on top. The binder resolves `id` and
//! `email` against what comes out. In `engine`, `id = 7` crosses the barrier, because it cannot fail, and prunes files.
//!
//! Nothing here changes a table or the catalog.

mod bind;
pub mod engine;
mod env;
pub mod explain;
mod files;
pub mod flow;
pub mod foreign;
mod frame;
pub mod incremental;
pub mod kafka;
mod keyring;
pub mod lineage;
mod listing;
mod paths;
pub mod profile;
mod providers;
mod settings;
pub mod stateful;
mod tables;
mod temporary;
pub mod write;

pub use bind::{
    Binder, Checked, Column, Relation, Scope, Signature, named_as_declared, needs_a_secret, stored_type, table_scope,
    without_live,
};
pub use env::{Env, Input, Inspector, Notice, Parameters, Services, Trace};
pub use files::{Reading, format_named};
pub use frame::Frame;
pub use keyring::{Keyring, SecretsKey};
pub use listing::{Glob, Listing, Naming};
pub use paths::{UPLOADS, VOLUMES};
pub use settings::{Settings, setting};
pub use tables::{Authorized, Located, Need};
pub use temporary::{TEMPORARY_FOLDER, Temporary, TemporaryTable, Variable};
