//! The states of a flow's aggregates, DISTINCTs and joins, each in a Delta table that only gains and loses whole files.

use std::sync::Arc;

use datafusion::logical_expr::lit;

use super::state;
use crate::commands::Cx;
use crate::delta::draft::Draft;
use crate::delta::file::DataFile;
use crate::delta::scan::Rows;
use crate::delta::statistics::Side;
use crate::delta::{Scan, Table, Write, optimize};
use crate::error::Result;
use crate::plan::engine::interrupt::block_on;
use crate::plan::stateful::{EXPIRES, Keeper, reshaped};
use crate::plan::{Binder, Relation, write};

/// The property that says which step of which flow a state belongs to.
const STEP: &str = "tarn.step";
const CHEAP_TO_REWRITE: u64 = 64 << 10;

pub struct States<'a> {
    cx: &'a Cx,
    table: &'a Table,
    flow: &'a str,
    operation: &'static str,
    /// Otherwise there is no batch, and the plan is only being checked.
    runs: bool,
    opened: Vec<Table>,
    /// They are never staged, so their files go with them.
    aside: Vec<Write>,
}

impl<'a> States<'a> {
    pub fn new(cx: &'a Cx, table: &'a Table, flow: &'a str, operation: &'static str, runs: bool) -> Self {
        Self { cx, table, flow, operation, runs, opened: Vec::new(), aside: Vec::new() }
    }

    pub fn rows(&self) -> u64 {
        self.opened.iter().flat_map(|state| state.snapshot.files()).filter_map(|file| file.live_rows()).sum()
    }

    async fn find_or_make(&self, rows: &Relation) -> Result<Table> {
        let step = format!("{} {}", self.opened.len(), self.flow);
        let mut slot = state::MAIN + 1;
        // A table that starts afresh fills the slots from the first again, so those in use have no gap.
        while let Some(found) = state::open(self.cx, self.table, slot).await? {
            if found.definition().properties().get(STEP) == Some(&step) {
                let mut wanted = Draft::create(Vec::new(), None);
                add_columns(&mut wanted, rows)?;
                let fits = wanted.finish()?.schema == found.definition().schema;
                return if fits { Ok(found) } else { Err(reshaped()) };
            }
            slot += 1;
        }
        state::define(self.cx, self.table, slot, false, self.operation, |draft| {
            draft.properties.insert(STEP.to_owned(), step);
            add_columns(draft, rows)
        })
        .await
    }

    fn written(&self, binder: &mut Binder, table: &Table, rows: Relation) -> Result<Write> {
        let (mut write, rows) = (Write::new(table, self.operation)?, write::fill(binder, table.clone(), rows)?);
        if self.runs {
            block_on(self.cx.append(&mut write, &rows))?;
        }
        Ok(write)
    }

    /// Returns the rows that the write adds.
    fn stage(&mut self, state: usize, write: Write) -> Result<Scan> {
        let (added, location) = (write.added_rows()?, write.table.location().clone());
        if self.runs {
            self.cx.stage(write)?;
        }
        if let Some(newer) = block_on(self.cx.env().transaction.open(&location))? {
            self.opened[state] = newer;
        }
        Ok(added)
    }
}

fn add_columns(draft: &mut Draft, rows: &Relation) -> Result<()> {
    rows.columns.iter().try_for_each(|column| draft.evolve(&[], &column.name, &column.value.data_type))
}

impl Keeper for States<'_> {
    fn open(&mut self, rows: &Relation) -> Result<Scan> {
        let state = block_on(self.find_or_make(rows))?;
        let earlier = Scan::of_table(&state);
        self.opened.push(state);
        Ok(earlier)
    }

    fn add(&mut self, binder: &mut Binder, state: usize, rows: Relation) -> Result<Scan> {
        let write = self.written(binder, &self.opened[state], rows)?;
        self.stage(state, write)
    }

    fn replace(&mut self, binder: &mut Binder, state: usize, rows: Relation) -> Result<Scan> {
        let mut write = self.written(binder, &self.opened[state], rows)?;
        write.remove_all();
        self.stage(state, write)
    }

    fn set_aside(&mut self, binder: &mut Binder, state: usize, rows: Relation) -> Result<Scan> {
        let mut draft = Draft::create(Vec::new(), None);
        add_columns(&mut draft, &rows)?;
        let write = self.written(binder, &Table::unborn(Arc::clone(&self.opened[state].log), draft.finish()?), rows)?;
        let added = write.added_rows();
        self.aside.push(write);
        added
    }

    /// Removes the files whose rows have all expired, and rewrites those that are tiny, or one of many of a size.
    fn expire(&mut self, binder: &mut Binder, state: usize, watermark: i64) -> Result<()> {
        let table = self.opened[state].clone();
        let has_expired =
            |file: &DataFile, side| file.statistics().whole_bound(side, EXPIRES).is_some_and(|it| it <= watermark);
        let files = table.snapshot.files().iter().cloned();
        let (dead, mut small): (Vec<_>, Vec<_>) = files.partition(|file| has_expired(file, Side::Upper));
        let crowded = optimize::crowded_size(table.definition(), &small)?.unwrap_or(0);
        small
            .retain(|file| file.size() < crowded || (file.size() < CHEAP_TO_REWRITE && has_expired(file, Side::Lower)));
        let mut write = Write::new(&table, self.operation)?;
        if !small.is_empty() {
            let files = small.iter().map(|file| (Arc::clone(file), Rows::Live)).collect();
            let rows = binder.ungoverned(Scan::of_files(&table.log, table.definition(), files))?;
            let is_alive = rows.columns[0].value.expr.clone().gt(lit(watermark));
            write = self.written(binder, &table, rows.filter(is_alive)?)?;
        }
        write.removed = [dead, small].concat();
        self.stage(state, write).map(drop)
    }
}
