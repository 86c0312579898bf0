//! Tables that live elsewhere: in PostgreSQL, MySQL or Snowflake, or in Iceberg's files.
//!
//! A connection's `options` come in, and a [`Database`] goes out. It describes a table as columns that say how far the
//! source compares them as Tarn does. `select` writes SQL from those, and the driver streams the rows into `columns`.
//! Nothing here knows of users or policies.

mod columns;
mod database;
pub mod iceberg;
mod mysql;
pub mod options;
mod postgres;
mod running;
pub mod select;
mod snowflake;
mod tls;
mod web;

use std::sync::Arc;

use quick_cache::sync::Cache;

pub use self::database::{Database, ForeignTable};
use self::iceberg::{Icebergs, Rest};
pub use self::options::Options;
use crate::error::Result;

const MOST_SOURCES: usize = 256;

/// Each source that is in use, with its idle connections.
pub struct Sources {
    databases: Cache<Options, Arc<Database>>,
    catalogs: Cache<Options, Arc<Rest>>,
    pub icebergs: Icebergs,
}

impl Default for Sources {
    fn default() -> Self {
        Self { databases: Cache::new(MOST_SOURCES), catalogs: Cache::new(MOST_SOURCES), icebergs: Icebergs::default() }
    }
}

impl Options {
    /// It does not connect. A catalog may still give the database.
    pub fn check(mut self) -> Result<()> {
        if self.kind == tarn_catalog::ConnectionKind::Iceberg {
            return Rest::new(&self).map(drop);
        }
        self.values.entry(options::DATABASE.to_owned()).or_insert_with(|| "any".to_owned());
        Database::new(&self).map(drop)
    }
}

impl Sources {
    /// It checks the options, and does not connect yet.
    pub fn database(&self, options: &Options) -> Result<Arc<Database>> {
        self.databases.get_or_insert_with(options, || Database::new(options).map(Arc::new))
    }

    pub fn catalog(&self, options: &Options) -> Result<Arc<Rest>> {
        self.catalogs.get_or_insert_with(options, || Rest::new(options).map(Arc::new))
    }
}
