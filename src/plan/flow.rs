//! What the binder is told, and what it finds out, while it binds the query of a streaming table or a materialized view.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};

use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use tarn_catalog::{Definition, FullName};
use tarn_sql::Statement;
use tarn_sql::ast::DatasetBody;

use crate::delta::Table;
use crate::delta::actions::Mark;
use crate::delta::change_feed::Feed;
use crate::delta::definition::Definition as TableDefinition;

const MARKS: &str = "flow";

/// The datasets of a pipeline, as their queries know each other. Outside a pipeline there are none.
#[derive(Clone, Default)]
pub struct Siblings {
    pub is_pipeline: bool,
    pub views: imbl::OrdMap<FullName, Arc<LiveView>>,
    /// Those whose columns are not known yet. Naming one fails, and leaves its name in `missed`.
    pub pending: imbl::OrdSet<FullName>,
    pub missed: Arc<Mutex<Option<FullName>>>,
}

pub struct LiveView {
    pub context: Definition,
    pub embedded: Arc<[Statement]>,
    pub body: DatasetBody,
}

#[derive(Default)]
pub struct Flow {
    pub siblings: Siblings,
    /// It keeps one flow's positions apart from another's in the same table.
    pub name: String,
    /// The table that is being refreshed, unless it starts afresh.
    pub target: Option<Table>,
    /// Only the columns are wanted, so streams are empty.
    pub is_rehearsal: bool,
    /// Another batch follows at once, so this one need not take all that is there.
    pub is_continuous: bool,
    /// Rows to read in place of one of [`Findings::tables`], by its index.
    pub stand_in: Option<(usize, Feed, Side)>,
    pub found: Findings,
}

/// The rows that a table has gained, or those that it has lost.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Added,
    Removed,
}

#[derive(Default)]
pub struct Findings {
    /// What the query itself names.
    pub inputs: BTreeSet<FullName>,
    /// All that it reaches, through views too.
    pub reached: BTreeSet<FullName>,
    /// The id of a column of each stream, by which it is found in the plan.
    pub streams: Vec<String>,
    /// How far the streams will have been read, where that is further than before.
    pub positions: BTreeMap<String, i64>,
    /// Table properties that must be committed with the positions.
    pub properties: BTreeMap<String, String>,
    /// The tables that it reads whole, each with the id of a column.
    pub tables: Vec<(Table, String)>,
    /// Whatever else its rows depend on: the texts of views and functions, and lists of files.
    pub ingredients: Vec<String>,
    /// Why its rows may differ even if no table and no ingredient does.
    pub unsteady: Option<&'static str>,
    pub tallies: Vec<Arc<Tally>>,
    /// One for each stream from Kafka.
    pub backlogs: Vec<Arc<Backlog>>,
    /// Of brokers that were down, and records that were lost. They come while its plan runs too.
    pub warnings: Arc<Mutex<BTreeSet<String>>>,
}

/// How far a stream is behind its broker.
#[derive(Default)]
pub struct Backlog {
    /// The offsets that were waiting when the batch began.
    pub records: AtomicI64,
    /// The time of the oldest record that has been read, in milliseconds.
    pub oldest: Mutex<Option<i64>>,
}

impl Backlog {
    pub fn count(&self, records: i64) {
        self.records.store(records, Ordering::Relaxed);
    }

    pub fn saw(&self, time: i64) {
        let mut oldest = self.oldest.lock();
        *oldest = Some(oldest.map_or(time, |oldest| oldest.min(time)));
    }
}

/// The counts of one dataset's expectations, which grow as its plan runs.
pub struct Tally {
    pub dataset: String,
    pub rows: AtomicU64,
    pub dropped: AtomicU64,
    /// For each expectation by name.
    pub failed: Vec<(String, AtomicU64)>,
}

impl Flow {
    /// The same flow, to be bound once more.
    pub fn again(&self, stand_in: (usize, Feed, Side)) -> Self {
        Self { siblings: self.siblings.clone(), stand_in: Some(stand_in), ..Self::default() }
    }

    /// The position that the last refresh committed under `key`.
    pub fn position(&self, key: &str) -> Option<i64> {
        let target = self.target.as_ref()?;
        target.snapshot.mark(&self.mark_id(target.definition(), key))
    }

    /// Notes a position, to be committed with the rows.
    pub fn advance(&mut self, key: String, position: i64) {
        if self.position(&key) != Some(position) {
            self.found.positions.insert(key, position);
        }
    }

    pub fn marks(&self, target: &TableDefinition) -> Vec<Mark> {
        let mark = |(key, version): (&String, &i64)| Mark { app_id: self.mark_id(target, key), version: *version };
        self.found.positions.iter().map(mark).collect()
    }

    fn mark_id(&self, target: &TableDefinition, key: &str) -> String {
        target.mark_id(MARKS, &format!("{}\n{key}", self.name))
    }
}

/// A number that stands for some texts, and can be the version of a mark.
pub fn digest(texts: impl IntoIterator<Item = impl AsRef<str>>) -> i64 {
    let hash = texts.into_iter().fold(Sha256::new(), |hash, text| hash.chain_update(text.as_ref()).chain_update([0]));
    hash.finalize()[..8].iter().fold(0, |number, byte| (number << 8) | i64::from(*byte)) & i64::MAX
}
