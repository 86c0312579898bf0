//! Tables that describe the warehouse: `information_schema` in each catalog and in `system`, and the records.
//!
//! A name and a [`Viewer`] come in, and rows go out. The rows are made from what that user may see, so no query over
//! them can meet anyone else's.

mod columns;
mod information_schema;
mod lazy;
mod objects;
pub mod records;
pub mod rows;

use std::sync::Arc;

use tarn_catalog::{Identity, Namespace, Privilege, Records, Snapshot};

pub use self::columns::{Described, column_keys};
pub use self::lazy::LazyRows;
use crate::delta::Lake;
use crate::err;
use crate::error::Result;

pub const CATALOG: &str = "system";
pub const INFORMATION_SCHEMA: &str = "information_schema";

#[derive(Clone)]
pub struct Viewer {
    pub catalog: Snapshot,
    pub user: Arc<Identity>,
    pub lake: Arc<Lake>,
    pub records: Records,
}

/// `name` is a full name in lower case.
pub fn table(name: &[String], viewer: Viewer) -> Result<LazyRows> {
    let found = match name {
        [catalog, schema, table] if schema == INFORMATION_SCHEMA => {
            let access = viewer.catalog.access(&viewer.user);
            let within = (catalog != CATALOG).then(|| access.resolve(Namespace::Catalog, &[catalog])).transpose()?;
            if let Some(closed) = within.filter(|catalog| !access.can_see(catalog)) {
                access.require(Privilege::UseCatalog, closed)?;
            }
            let within = within.map(|catalog| catalog.id);
            information_schema::table(table, within, viewer)?
        }
        [_, schema, table] => records::table(schema, table, viewer)?,
        _ => None,
    };
    found.ok_or_else(|| err!(UndefinedTable, "table {} does not exist", name.join(".")))
}

/// The tables of a built-in schema; none for any other.
pub fn table_names(catalog: &str, schema: &str) -> Vec<&'static str> {
    match (catalog, schema) {
        (_, INFORMATION_SCHEMA) => information_schema::names(),
        (CATALOG, _) => records::TABLES.iter().filter(|table| table.schema == schema).map(|table| table.name).collect(),
        _ => Vec::new(),
    }
}
