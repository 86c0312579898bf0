//! `pg_catalog`: PostgreSQL 15's tables and functions, about one catalog as one user may see it.
//!
//! For `SELECT attname FROM pg_attribute WHERE attrelid = 't'::regclass` the binder makes a [`PgCatalog`]. That takes the
//! user's `image` of the catalog from a cache, or makes it. `names` finds `t` in the image, and `relations` turns the
//! image into the rows of `pg_attribute`, once, in the columns that `layout` reads from `tables.txt`.
//!
//! An object's OID is its id. Types and system tables have the OIDs that PostgreSQL gives them.

mod activity;
mod definitions;
mod functions;
mod image;
mod layout;
mod names;
mod privileges;
mod relation;
mod relations;
mod roles;
mod routines;
mod server;
pub(super) mod types;

use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::RecordBatch;
use serde_json::Value;
use tokio_util::sync::CancellationToken;

pub use self::functions::{has_effects, is_function};
use self::image::Image;
pub use self::image::Images;
pub use self::names::Reg;
use super::Viewer;
use super::sessions::{Backend, Sessions};
use crate::delta::block_on;
use crate::err;
use crate::error::Result;

pub const SCHEMA: &str = "pg_catalog";

type Oid = i64;

const PG_CATALOG_OID: Oid = 11;
const INFORMATION_SCHEMA_OID: Oid = 13207;
/// Owns what is built in.
const ADMINS_OID: Oid = tarn_catalog::Id::ADMINS.0 as Oid;

/// A session's settings, which live above this layer.
pub trait Configuration: Send + Sync {
    fn get(&self, key: &str) -> Option<String>;
    fn all(&self) -> Vec<Setting>;
    /// The value that `key` would have if it were set so.
    fn check(&self, key: &str, value: &str) -> Result<String>;
}

pub struct Setting {
    pub name: String,
    pub value: String,
    /// `None` for a variable that the session made up.
    pub default: Option<String>,
}

/// The session that a statement runs in.
pub struct Surroundings {
    pub catalog: String,
    /// The schemas of the search path.
    pub path: Vec<String>,
    pub settings: Box<dyn Configuration>,
    pub backend: Arc<Backend>,
    pub sessions: Arc<Sessions>,
    pub images: Arc<Images>,
    pub cancelled: CancellationToken,
}

/// `pg_catalog` for one statement.
pub struct PgCatalog {
    viewer: Viewer,
    session: Surroundings,
    /// The search path, behind the schemas that are searched without being named in it.
    searched: Vec<String>,
    image: OnceLock<Arc<Image>>,
}

enum Source {
    /// Follows from the image, and is kept with it.
    Image(fn(&Image) -> Vec<Value>),
    Live(fn(&PgCatalog) -> Vec<Value>),
}

impl PgCatalog {
    pub fn new(viewer: Viewer, session: Surroundings) -> Arc<Self> {
        let temporary = viewer.temporary_schema.and_then(|id| viewer.catalog.object(id).ok());
        let implicit = temporary.map(|schema| schema.name.as_str()).into_iter().chain([SCHEMA]);
        let implicit = implicit.filter(|schema| !session.path.iter().any(|listed| listed == schema));
        let searched = implicit.map(str::to_owned).chain(session.path.clone()).collect();
        Arc::new(Self { viewer, session, searched, image: OnceLock::new() })
    }

    fn image(&self) -> &Arc<Image> {
        self.image.get_or_init(|| block_on(self.session.images.get(&self.viewer, &self.session.catalog)))
    }

    pub fn table(&self, name: &str) -> Result<RecordBatch> {
        let layout = layout::of(name).ok_or_else(|| err!(UndefinedTable, "table {SCHEMA}.{name} does not exist"))?;
        match source(name) {
            Some(Source::Image(rows)) => self.image().table(layout, rows),
            Some(Source::Live(rows)) => layout.batch(&rows(self)),
            None => Ok(RecordBatch::new_empty(Arc::clone(&layout.schema))),
        }
    }

    /// The rows of a function that takes no arguments and stands in FROM.
    pub fn table_function(&self, name: &str) -> Option<Result<RecordBatch>> {
        match name {
            "pg_get_keywords" => Some(server::keywords()),
            "pg_show_all_settings" => Some(self.table("pg_settings")),
            _ => None,
        }
    }
}

pub fn is_table(name: &str) -> bool {
    layout::of(name).is_some()
}

pub fn table_names() -> Vec<&'static str> {
    layout::all().iter().map(|layout| layout.name).collect()
}

/// Any other table is empty, since Tarn has nothing of its kind.
fn source(table: &str) -> Option<Source> {
    use Source::{Image, Live};
    Some(match table {
        "pg_am" => Image(server::access_methods),
        "pg_attrdef" => Image(relations::defaults),
        "pg_attribute" => Image(relations::attributes),
        "pg_auth_members" => Image(roles::members),
        "pg_class" => Image(relations::classes),
        "pg_collation" => Image(server::collations),
        "pg_constraint" => Image(relations::constraints),
        "pg_cursors" => Live(activity::cursors),
        "pg_database" => Image(server::databases),
        "pg_depend" => Image(relations::dependencies),
        "pg_description" => Image(relations::descriptions),
        "pg_group" => Image(roles::groups),
        "pg_index" => Image(relations::indexes),
        "pg_indexes" => Image(relations::index_list),
        "pg_language" => Image(routines::languages),
        "pg_namespace" => Image(server::namespaces),
        "pg_proc" => Image(routines::procedures),
        "pg_rewrite" => Image(relations::rules),
        "pg_roles" => Image(roles::roles),
        "pg_settings" => Live(activity::settings),
        "pg_shdescription" => Image(server::database_descriptions),
        "pg_stat_activity" => Live(activity::sessions),
        "pg_stat_all_tables" | "pg_stat_user_tables" => Live(activity::table_statistics),
        "pg_tables" => Image(relations::table_list),
        "pg_tablespace" => Image(server::tablespaces),
        "pg_timezone_names" => Live(server::time_zones),
        "pg_type" => Image(|_| types::rows()),
        "pg_user" => Image(roles::users),
        "pg_views" => Image(relations::view_list),
        _ => return None,
    })
}
