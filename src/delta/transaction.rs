//! Pinned snapshots and staged writes, over any number of tables. Dropping a transaction rolls it back.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tarn_catalog::{Membership, Reading};

use super::actions::now_millis;
use super::definition::Definition;
use super::lake::Lake;
use super::log::TableLog;
use super::properties;
use super::sharing::Remote;
use super::snapshot::{Snapshot, UNBORN};
use super::staged::Write;
use super::table::Table;
use super::visibility::ReadPoint;
use crate::err;
use crate::error::{Error, Result};
use crate::storage::Location;

pub struct Transaction {
    pub lake: Arc<Lake>,
    pub began_millis: i64,
    started: ReadPoint,
    /// Among endpoints, it takes the place of `started`.
    pub(super) reading: Option<Reading>,
    tables: Mutex<BTreeMap<Location, Pinned>>,
    shared: Mutex<BTreeMap<Location, Table>>,
    foreign: Mutex<BTreeMap<Location, Arc<dyn Any + Send + Sync>>>,
    kept: Mutex<Vec<Box<dyn Any + Send>>>,
}

#[derive(Clone)]
pub(super) struct Pinned {
    pub log: Arc<TableLog>,
    pub base: Arc<Snapshot>,
    /// `base` with the writes applied.
    pub current: Arc<Snapshot>,
    pub writes: Vec<Arc<Write>>,
}

impl Pinned {
    fn new(log: Arc<TableLog>, base: Arc<Snapshot>) -> Self {
        Self { log, current: Arc::clone(&base), base, writes: Vec::new() }
    }

    fn table(&self) -> Table {
        Table::new(Arc::clone(&self.log), Arc::clone(&self.current))
    }
}

#[derive(Clone)]
pub struct Savepoint(BTreeMap<Location, Pinned>);

impl Transaction {
    pub fn begin(lake: &Arc<Lake>) -> Self {
        Self {
            lake: Arc::clone(lake),
            began_millis: now_millis(),
            started: lake.clock.read_point(),
            reading: lake.membership.as_ref().map(Membership::begin),
            tables: Mutex::default(),
            shared: Mutex::default(),
            foreign: Mutex::default(),
            kept: Mutex::default(),
        }
    }

    /// For a write that commits on its own, and was made while this one was open.
    pub fn sibling(&self) -> Self {
        Self { reading: self.reading.as_ref().map(Reading::sibling), ..Self::begin(&self.lake) }
    }

    /// Keeps something alive until the transaction has committed or rolled back.
    pub fn keep(&self, value: impl Any + Send) {
        self.kept.lock().push(Box::new(value));
    }

    /// The table as of the transaction's start, with the transaction's own writes. `None` if there is no table.
    pub async fn open(&self, location: &Location) -> Result<Option<Table>> {
        if let Some(pinned) = self.tables.lock().get(location) {
            return Ok(Some(pinned.table()));
        }
        let log = self.lake.log(location);
        // In this order: a commit is recorded before it is published, so one that `latest` shows is found below.
        let Some(latest) = log.latest().await? else { return Ok(None) };
        let base = match &self.reading {
            None => log.recent.state_at(&self.started).unwrap_or(latest),
            Some(reading) => match reading.last_visible(location.url()).await? {
                Some(version) if version < latest.version => log.shortly_before(version, &latest).await?,
                _ => latest,
            },
        };
        Ok(Some(self.tables.lock().entry(location.clone()).or_insert(Pinned::new(log, base)).table()))
    }

    /// A shared table as the transaction first read it.
    pub async fn open_shared(&self, remote: &Arc<Remote>) -> Result<Table> {
        if let Some(table) = self.shared.lock().get(&remote.location) {
            return Ok(table.clone());
        }
        let table = remote.read(None).await?;
        Ok(self.shared.lock().entry(remote.location.clone()).or_insert(table).clone())
    }

    /// A table of another format, as it was pinned.
    pub fn pinned<T: Any + Clone>(&self, location: &Location) -> Option<T> {
        self.foreign.lock().get(location)?.downcast_ref().cloned()
    }

    pub fn pin(&self, location: &Location, table: impl Any + Send + Sync) {
        self.foreign.lock().insert(location.clone(), Arc::new(table));
    }

    /// The writes that have a destination. They are all for one table, and then there are no others.
    pub fn foreign_writes(&self) -> Vec<Arc<Write>> {
        self.written()
            .into_iter()
            .flat_map(|pinned| pinned.writes)
            .filter(|write| write.destination.is_some())
            .collect()
    }

    pub fn has_opened(&self, location: &Location) -> bool {
        self.tables.lock().contains_key(location)
    }

    /// Moves on to the latest version of a table that the transaction has not written.
    pub async fn catch_up(&self, location: &Location) -> Result<()> {
        if let Some(table) = Self::begin(&self.lake).open(location).await? {
            self.tables.lock().insert(location.clone(), Pinned::new(table.log, table.snapshot));
        }
        Ok(())
    }

    pub fn stage(&self, write: Write) -> Result<()> {
        let mut tables = self.tables.lock();
        let others = tables.values().filter_map(|pinned| pinned.writes.first());
        let mut others = others.filter(|other| other.table.location() != write.table.location());
        if others.any(|other| other.destination.is_some() || write.destination.is_some()) {
            return Err(Error::unsupported("writing an Iceberg table and another table in one transaction")
                .hint("They could not be committed as one. Send the statements one by one."));
        }
        let start = || Pinned::new(Arc::clone(&write.table.log), Arc::clone(&write.table.snapshot));
        let pinned = tables.entry(write.table.location().clone()).or_insert_with(start);
        let before = &pinned.current.definition;
        if write.changes_data && !write.removed.is_empty() && before.properties().is_on(properties::APPEND_ONLY) {
            let error = err!(
                ObjectNotInPrerequisiteState,
                "the table is append-only, so its rows cannot be changed or removed"
            );
            return Err(error.hint(format!("Set the table property {} to false first.", properties::APPEND_ONLY)));
        }
        let after = write.definition();
        let is_new = pinned.base.version == UNBORN && pinned.writes.is_empty();
        let redefines = !super::snapshot::definition_actions(Some(before), after).is_empty();
        if is_new || redefines || !write.added.is_empty() || !write.removed.is_empty() || !write.marks.is_empty() {
            let current = pinned.current.apply(&write.file_actions(), pinned.base.version)?;
            pinned.current = Arc::new(current.redefined(Arc::clone(after)));
            pinned.writes.push(Arc::new(write));
        }
        Ok(())
    }

    pub fn written_tables(&self) -> Vec<Location> {
        self.written().into_iter().map(|pinned| pinned.log.location.clone()).collect()
    }

    pub fn written_definitions(&self) -> BTreeMap<Location, Arc<Definition>> {
        let definition = |pinned: Pinned| (pinned.log.location.clone(), Arc::clone(&pinned.current.definition));
        self.written().into_iter().map(definition).collect()
    }

    /// In the order of their locations, which is the order in which commits lock them.
    pub(super) fn written(&self) -> Vec<Pinned> {
        self.tables.lock().values().filter(|pinned| !pinned.writes.is_empty()).cloned().collect()
    }

    /// Also keeps the files that were read from VACUUM, for as long as it lives.
    pub fn savepoint(&self) -> Savepoint {
        Savepoint(self.tables.lock().clone())
    }

    /// Undoes later writes. Tables that were first read later stay pinned.
    pub fn roll_back_to(&self, savepoint: &Savepoint) {
        self.tables.lock().retain(|location, pinned| {
            *pinned = match savepoint.0.get(location).filter(|saved| Arc::ptr_eq(&saved.base, &pinned.base)) {
                Some(saved) => saved.clone(),
                None => Pinned::new(Arc::clone(&pinned.log), Arc::clone(&pinned.base)),
            };
            pinned.base.version != UNBORN || !pinned.writes.is_empty()
        });
    }
}
