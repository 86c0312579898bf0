//! Statements, grouped by family. Queries, expressions and types inside them are sqlparser's.
//!
//! Names keep their spelling: folding case is the binder's job. Every clause that the parser accepts is in the tree.

mod access;
mod dml;
mod ingest;
mod inspect;
mod job;
mod name;
mod object;
mod pipeline;
mod script;
mod session;
mod sharing;
mod statement;
mod table;
mod upkeep;

pub use access::*;
pub use dml::*;
pub use ingest::*;
pub use inspect::*;
pub use job::*;
pub use name::*;
pub use object::*;
pub use pipeline::*;
pub use script::*;
pub use session::*;
pub use sharing::*;
pub use statement::*;
pub use table::*;
pub use upkeep::*;
