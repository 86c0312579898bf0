//! Tables that describe the warehouse: `pg_catalog`, `information_schema` in each catalog and in `system`, the
//! records, and jobs with their runs.
//!
//! A name and a [`Viewer`] come in, and rows go out. The rows are made from what that user may see, so no query over
//! them can meet anyone else's.

mod columns;
mod constraints;
mod information_schema;
pub mod lakeflow;
mod lazy;
mod objects;
pub mod pg_catalog;
pub mod records;
pub mod rows;
pub mod runs;
pub mod sessions;

use std::collections::BTreeMap;
use std::sync::Arc;

use tarn_catalog::{Id, Identity, Namespace, Privilege, Records, Snapshot};

pub use self::columns::{Described, column_keys, listed_columns, plain_definition};
pub use self::lazy::LazyRows;
pub use self::objects::derived_type;
pub use self::records::event_log;
use crate::delta::Lake;
use crate::delta::definition::Definition;
use crate::delta::log::TableLog;
use crate::err;
use crate::error::Result;
use crate::storage::Location;

pub const CATALOG: &str = "system";
pub const INFORMATION_SCHEMA: &str = "information_schema";

#[derive(Clone)]
pub struct Viewer {
    pub catalog: Snapshot,
    pub user: Arc<Identity>,
    /// Decides how `information_schema` spells what the two dialects spell differently.
    pub dialect: tarn_sql::Dialect,
    pub lake: Arc<Lake>,
    /// The tables that the user's transaction has written.
    pub written: Arc<BTreeMap<Location, Arc<Definition>>>,
    pub temporary_schema: Option<Id>,
    pub records: Records,
}

impl Viewer {
    /// Asks the store only if this process does not know. `None` for a log that cannot be read.
    async fn definition(&self, log: &TableLog) -> Option<Arc<Definition>> {
        match self.written.get(&log.location).cloned().or_else(|| log.known_definition()) {
            Some(known) => Some(known),
            None => self.latest_definition(log).await,
        }
    }

    async fn latest_definition(&self, log: &TableLog) -> Option<Arc<Definition>> {
        match self.written.get(&log.location) {
            Some(own) => Some(Arc::clone(own)),
            None => Some(Arc::clone(&log.existing().await.ok()?.definition)),
        }
    }

    /// Fails unless the user may know what is in it.
    pub fn catalog_named(&self, name: &str) -> Result<Id> {
        let access = self.catalog.access(&self.user);
        let catalog = access.resolve(Namespace::Catalog, &[name])?;
        if !access.can_see(catalog) {
            access.require(Privilege::UseCatalog, catalog)?;
        }
        Ok(catalog.id)
    }

    fn is_postgres(&self) -> bool {
        self.dialect == tarn_sql::Dialect::Postgres
    }
}

/// `name` is a full name in lower case.
pub fn table(name: &[String], viewer: Viewer) -> Result<LazyRows> {
    let found = match name {
        [catalog, schema, table] if schema == INFORMATION_SCHEMA => {
            let within = (catalog != CATALOG).then(|| viewer.catalog_named(catalog)).transpose()?;
            information_schema::table(table, within, viewer)?
        }
        [_, schema, table] if schema == lakeflow::SCHEMA => lakeflow::table(table, viewer)?,
        [_, schema, table] => records::table(schema, table, viewer)?,
        _ => None,
    };
    found.ok_or_else(|| err!(UndefinedTable, "table {} does not exist", name.join(".")))
}

/// The tables of a built-in schema; none for any other.
pub fn table_names(catalog: &str, schema: &str) -> Vec<&'static str> {
    match (catalog, schema) {
        (_, INFORMATION_SCHEMA) => information_schema::names(),
        (_, pg_catalog::SCHEMA) => pg_catalog::table_names(),
        (CATALOG, lakeflow::SCHEMA) => lakeflow::NAMES.into(),
        (CATALOG, _) => records::TABLES.iter().filter(|table| table.schema == schema).map(|table| table.name).collect(),
        _ => Vec::new(),
    }
}
