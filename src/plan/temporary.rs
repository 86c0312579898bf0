//! What belongs to one session alone: its temporary tables, views, functions and variables.
//!
//! A temporary table is a Delta table in a schema that is never committed. The changes that made the schema and its
//! tables are applied to each statement's copy of the catalog, so the rest of Tarn takes them for ordinary ones.

use std::sync::Arc;

use datafusion::common::ScalarValue;
use tarn_catalog::{Change, Function, Id, Object, Snapshot, Timestamp, View};
use tarn_sql::sqlparser::ast;

use crate::delta::Lake;
use crate::delta::vacuum::destroy;
use crate::storage::Location;

/// Beneath the storage root, or the private folder if that is remote.
pub const TEMPORARY_FOLDER: &str = "_temporary";

/// Maps are by lower-case name.
#[derive(Clone, Default)]
pub struct Temporary {
    pub views: imbl::OrdMap<String, Arc<View>>,
    pub functions: imbl::OrdMap<String, Arc<Function>>,
    /// A named parameter is kept with its colon.
    pub variables: imbl::OrdMap<String, Variable>,
    /// The schema of temporary tables for each user that the session has acted as.
    pub schemas: imbl::OrdMap<Id, Id>,
    pub changes: imbl::Vector<Change>,
    pub tables: imbl::Vector<Arc<TemporaryTable>>,
}

#[derive(Clone)]
pub struct Variable {
    pub value: ScalarValue,
    pub default: Option<Arc<ast::Expr>>,
}

impl Variable {
    /// The variable that a dotted name would start with, and the fields that follow it.
    pub fn name_in(parts: &[String]) -> Option<(String, &[String])> {
        let is = |part: &String, word| part.eq_ignore_ascii_case(word);
        let (name, fields) = match parts {
            [system, session, rest @ ..] if is(system, "system") && is(session, "session") => rest,
            [session, rest @ ..] if is(session, "session") && !rest.is_empty() => rest,
            all => all,
        }
        .split_first()?;
        Some((name.to_lowercase(), fields))
    }
}

/// Its files are deleted with the last reference to it.
pub struct TemporaryTable {
    pub id: Id,
    pub location: Location,
    pub lake: Arc<Lake>,
    pub ends_at_commit: bool,
}

impl Drop for TemporaryTable {
    fn drop(&mut self) {
        let (lake, location) = (Arc::clone(&self.lake), self.location.clone());
        // What this fails to delete goes at the next start.
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move { destroy(&lake, &location).await.ok() });
        }
    }
}

impl Temporary {
    /// The catalog as this session sees it. If the catalog that held the tables is dropped, they go with it.
    pub fn over(&self, catalog: Snapshot) -> Snapshot {
        self.changes.iter().fold(catalog, |catalog, change| catalog.apply(change).unwrap_or(catalog))
    }

    pub fn holds(&self, object: &Object) -> bool {
        self.schemas.values().any(|schema| *schema == object.id || Some(*schema) == object.parent)
    }

    /// Once a transaction has committed, nothing can bring back the tables that it dropped.
    pub fn after_commit(&mut self, catalog: Snapshot) {
        if self.tables.is_empty() {
            return;
        }
        let ended = self.tables.iter().filter(|table| table.ends_at_commit);
        self.changes.extend(ended.map(|table| Change::Drop { id: table.id, cascade: true, at: Timestamp(0) }));
        let catalog = self.over(catalog);
        self.tables.retain(|table| catalog.object(table.id).is_ok());
        let live = self.schemas.values().copied().chain(self.tables.iter().map(|table| table.id));
        let live = live.filter_map(|id| catalog.object(id).ok());
        self.changes = live.map(|object| Change::Create(Box::new(object.as_ref().clone()))).collect();
    }
}
