//! One catalog as one user sees it, kept until the catalog or a table's definition changes.
//!
//! Tools ask about one table with queries that join all of them, so a query must not read every log. Tarn's own changes
//! show at once. To find another engine's, the logs are looked at again in the background, after a rest that grows with
//! the time that this takes.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use datafusion::arrow::array::RecordBatch;
use futures::StreamExt;
use parking_lot::Mutex;
use serde_json::Value;
use tarn_catalog::{Access, Id, Identity, Namespace, Object, Snapshot};

use super::layout::Layout;
use super::relation::{self, Relation};
use super::{INFORMATION_SCHEMA_OID, Oid, PG_CATALOG_OID, SCHEMA, roles};
use crate::delta::definition::Definition;
use crate::delta::log::TableLog;
use crate::error::Result;
use crate::storage::Location;
use crate::system::plain_definition;
use crate::system::{INFORMATION_SCHEMA, Viewer};

const MOST_IMAGES: usize = 16;
const LOGS_AT_ONCE: usize = 16;
/// A statement waits this long for the logs to be looked at, which is enough for a small catalog.
const PATIENCE: Duration = Duration::from_millis(10);
const REST_PER_WORK: u32 = 50;

/// The most recently used first.
#[derive(Default)]
pub struct Images(Mutex<VecDeque<Arc<Image>>>);

pub struct Image {
    pub catalog: Snapshot,
    pub user: Arc<Identity>,
    pub database: String,
    pub temporary_schema: Option<Oid>,
    pub schemas: Vec<Arc<Object>>,
    pub functions: Vec<Arc<Object>>,
    pub relations: BTreeMap<Oid, Arc<Relation>>,
    /// The table of each constraint.
    pub constrained: HashMap<Oid, Oid>,
    /// Each table's log, and the definition that its relation was made from.
    sources: Vec<(Arc<TableLog>, Option<Arc<Definition>>)>,
    /// The lake's count of redefinitions when `sources` were last found to be current.
    checked_at: Mutex<Option<u64>>,
    /// `None` while the logs are being looked at.
    next_look: Mutex<Option<Instant>>,
    roles: OnceLock<BTreeMap<Oid, String>>,
    tables: Mutex<HashMap<Oid, RecordBatch>>,
}

impl Images {
    pub(super) async fn get(&self, viewer: &Viewer, database: &str) -> Arc<Image> {
        let is_theirs = |image: &Arc<Image>| image.user.id == viewer.user.id && image.database == database;
        let kept = self.0.lock().iter().find(|image| is_theirs(image)).cloned();
        let image = match kept {
            Some(kept) if kept.is_current(viewer).await => kept,
            stale => Arc::new(Image::new(viewer, database, stale.and_then(|stale| *stale.next_look.lock())).await),
        };
        let mut images = self.0.lock();
        images.retain(|image| !is_theirs(image));
        images.push_front(Arc::clone(&image));
        images.truncate(MOST_IMAGES);
        image
    }
}

impl Image {
    async fn new(viewer: &Viewer, database: &str, next_look: Option<Instant>) -> Self {
        let (catalog, access) = (&viewer.catalog, viewer.catalog.access(&viewer.user));
        let visible = |parents: &[Arc<Object>], namespace| -> Vec<Arc<Object>> {
            let children = parents.iter().flat_map(|parent| catalog.children(parent.id, namespace));
            children.filter(|child| access.can_see(child)).cloned().collect()
        };
        let top: Vec<_> = catalog.child(Id::METASTORE, Namespace::Catalog, database).into_iter().cloned().collect();
        let schemas = visible(&top, Namespace::Schema);
        let objects = visible(&schemas, Namespace::Relation);

        let log_of = |object: &Object| Some(viewer.lake.log(&Location::from_stored(object.location()?).ok()?));
        let mut reads = Vec::new();
        for object in &objects {
            let log = log_of(object).filter(|_| plain_definition(object).is_none());
            reads.push(async move {
                let log = log?;
                let definition = viewer.definition(&log).await;
                Some((log, definition))
            });
        }
        let sources: Vec<_> = futures::stream::iter(reads).buffered(LOGS_AT_ONCE).collect().await;
        let plain: Vec<_> = objects.iter().map(|object| plain_definition(object)?.ok()).collect();
        let definitions = sources
            .iter()
            .zip(&plain)
            .map(|(source, plain)| source.as_ref().map_or(plain, |(_, definition)| definition).as_deref());
        let relations = relation::all(objects.iter().zip(definitions), catalog, access);
        let constraints = relations.values().flat_map(|table| table.constraints.iter().map(|it| (it.oid, table.oid)));
        Self {
            catalog: catalog.clone(),
            user: Arc::clone(&viewer.user),
            database: database.to_owned(),
            temporary_schema: viewer.temporary_schema.map(oid_of),
            functions: visible(&schemas, Namespace::Function),
            schemas,
            constrained: constraints.collect(),
            relations,
            sources: sources.into_iter().flatten().collect(),
            checked_at: Mutex::default(),
            next_look: Mutex::new(next_look.or_else(|| Some(Instant::now()))),
            roles: OnceLock::new(),
            tables: Mutex::default(),
        }
    }

    async fn is_current(self: &Arc<Self>, viewer: &Viewer) -> bool {
        if !self.catalog.is_same(&viewer.catalog) || self.user != viewer.user {
            return false;
        }
        if self.next_look.lock().take_if(|due| *due <= Instant::now()).is_some() {
            tokio::time::timeout(PATIENCE, tokio::spawn(Arc::clone(self).look_at_logs())).await.ok();
        }
        // A transaction's own writes are not counted.
        let count = Some(viewer.lake.redefinitions()).filter(|_| viewer.written.is_empty());
        if count.is_some() && count == *self.checked_at.lock() {
            return true;
        }
        for (log, used) in &self.sources {
            if viewer.definition(log).await.as_ref().map(Arc::as_ptr) != used.as_ref().map(Arc::as_ptr) {
                return false;
            }
        }
        *self.checked_at.lock() = count;
        true
    }

    async fn look_at_logs(self: Arc<Self>) {
        let started = Instant::now();
        for (log, _) in &self.sources {
            // Whoever reads the table is told what is wrong with it.
            log.latest().await.ok();
        }
        *self.next_look.lock() = Some(Instant::now() + started.elapsed() * REST_PER_WORK);
    }

    pub fn table(&self, layout: &Layout, rows: fn(&Self) -> Vec<Value>) -> Result<RecordBatch> {
        if let Some(batch) = self.tables.lock().get(&layout.oid) {
            return Ok(batch.clone());
        }
        let batch = layout.batch(&rows(self))?;
        self.tables.lock().insert(layout.oid, batch.clone());
        Ok(batch)
    }

    pub fn access(&self) -> Access<'_> {
        self.catalog.access(&self.user)
    }

    pub fn manages(&self, object: &Object) -> bool {
        self.access().require_manage(object).is_ok()
    }

    /// The names of the principals that the user knows of.
    pub fn roles(&self) -> &BTreeMap<Oid, String> {
        self.roles.get_or_init(|| roles::known(self).map(|role| (oid_of(role.id), role.name.clone())).collect())
    }

    /// The catalogs, which PostgreSQL calls databases.
    pub fn databases(&self) -> impl Iterator<Item = &Arc<Object>> {
        self.catalog.children(Id::METASTORE, Namespace::Catalog).filter(|catalog| self.access().can_see(catalog))
    }

    /// Each schema's OID and name, the built-in ones too.
    pub fn namespaces(&self) -> impl Iterator<Item = (Oid, &str)> {
        let stored = self.schemas.iter().map(|schema| (oid_of(schema.id), schema.name.as_str()));
        [(PG_CATALOG_OID, SCHEMA), (INFORMATION_SCHEMA_OID, INFORMATION_SCHEMA)].into_iter().chain(stored)
    }

    pub fn schema(&self, oid: Oid) -> Option<&Arc<Object>> {
        self.schemas.iter().find(|schema| oid_of(schema.id) == oid)
    }

    pub fn function(&self, oid: Oid) -> Option<&Arc<Object>> {
        self.functions.iter().find(|function| oid_of(function.id) == oid)
    }

    /// The tables and views that are not built in.
    pub fn stored(&self) -> impl Iterator<Item = (&Relation, &Arc<Object>)> {
        self.relations.values().filter_map(|relation| Some((relation.as_ref(), relation.object.as_ref()?)))
    }
}

pub fn oid_of(id: Id) -> Oid {
    id.0.into()
}
