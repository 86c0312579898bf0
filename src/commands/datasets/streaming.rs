//! Taking a flow's new rows into a streaming table: appended, merged, applied as changes, or sent on to Kafka.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde_json::{Value, json};
use tarn_catalog::Namespace;
use tarn_sql::ast::Merge;
use tarn_sql::sqlparser::ast::FunctionArg;

use super::run::{Bound, Input, expected};
use super::steps::States;
use super::table::Settled;
use super::{Event, Job, lag, state};
use crate::commands::{Cx, dml};
use crate::delta::actions::to_json;
use crate::delta::file::DataFile;
use crate::delta::properties::{AUTO_COMPACT, DELETION_VECTORS, TYPE_WIDENING};
use crate::delta::row_changes::Counts;
use crate::delta::scan::Rows;
use crate::delta::{Scan, Table, Write, row_changes};
use crate::err;
use crate::error::{Error, Result};
use crate::plan::stateful::{self, Batch, Mode};
use crate::plan::write;
use crate::plan::write::cdc::{Events, Folded, Folding, Layout, News, START_AT};
use crate::plan::{Binder, Located, Need, Relation};

/// The key of the position that a ONCE flow leaves.
const HAS_RUN: &str = "once";
/// The property of a state that holds its [`Layout`].
const LAYOUT: &str = "tarn.layout";

pub async fn advance(
    cx: &Cx,
    binder: &mut Binder,
    job: &Job,
    settled: &Settled,
    bound: Bound<'_>,
) -> Result<Vec<Event>> {
    let Bound { declared, mut flow, mut input, .. } = bound;
    let has_run = declared.once && flow.position(HAS_RUN).is_some();
    if has_run {
        flow.found.positions.clear();
    } else if declared.once {
        flow.advance(HAS_RUN.to_owned(), 1);
    }
    let (table, has_work) = (settled.table(cx).await?, !flow.found.positions.is_empty() && !job.is_rehearsal);
    let mut states = States::new(cx, &table, &declared.name, settled.operation, has_work);
    let mode = if matches!(input, Input::Merge(..)) { Mode::Merge } else { Mode::Append };
    let Batch { rows, is_whole, progress } = stateful::batch(binder, &flow, &mut states, input.rows().clone(), mode)?;
    *input.rows_mut() = rows;
    if is_whole
        && (job.dataset.flows.len() > 1 || job.dataset.body.sink.is_some() || matches!(input, Input::Changes(_)))
    {
        return Err(Error::unsupported("an aggregate without a watermark, other than as a table's only flow,").hint(
            "Its result replaces the table. Add a WATERMARK and group by a window, or use a materialized view.",
        ));
    }
    binder.flow = Some(flow);
    let taking = Taking { cx, job, settled, table: &table, has_work };
    let (mut write, mut metrics) = match (input, &job.dataset.body.sink) {
        (Input::Rows(rows), None) => taking.append(binder, rows, is_whole).await?,
        (Input::Rows(rows), Some(sink)) => taking.send(binder, rows, sink).await?,
        (Input::Merge(merge, source), None) => taking.merge(binder, &merge, source).await?,
        (Input::Changes(events), None) => taking.changes(binder, *events).await?,
        (_, Some(_)) => return Err(Error::unsupported("MERGE or changes into a sink")),
    };
    let mut flow = binder.flow.take().unwrap_or_default();
    if has_work {
        progress.note_in(&mut flow);
    }
    write.marks = flow.marks(write.definition());
    cx.stage(write)?;
    if !job.is_rehearsal {
        lag::report(
            format!("{} {}", job.dataset.name, declared.name),
            &flow.found,
            &progress,
            states.rows(),
            &mut metrics,
        );
    }
    let mut events: Vec<_> =
        flow.found.warnings.lock().iter().map(|it| job.log.warned(&job.dataset, declared, it)).collect();
    if has_work || !job.is_continuous {
        events.push(job.log.completed(&job.dataset, declared, &flow.found, metrics));
    }
    Ok(events)
}

/// One batch of one flow. Without work it is only planned.
struct Taking<'a> {
    cx: &'a Cx,
    job: &'a Job,
    settled: &'a Settled,
    table: &'a Table,
    has_work: bool,
}

impl Taking<'_> {
    fn nothing(&self) -> Result<(Write, Value)> {
        Ok((Write::new(self.table, self.settled.operation)?, json!({"num_output_rows": 0})))
    }

    async fn append(&self, binder: &mut Binder, rows: Relation, replaces: bool) -> Result<(Write, Value)> {
        let (rows, (mut write, mut metrics)) = (expected(binder, self.job, self.table, rows)?, self.nothing()?);
        let rows = write::load_rows(binder, self.table.clone(), rows)?;
        if self.has_work {
            if replaces {
                write.remove_all();
            }
            metrics["num_output_rows"] = self.cx.append(&mut write, &rows).await?.into();
        }
        Ok((write, metrics))
    }

    async fn send(&self, binder: &mut Binder, rows: Relation, sink: &[FunctionArg]) -> Result<(Write, Value)> {
        let (rows, (write, mut metrics)) = (expected(binder, self.job, self.table, rows)?, self.nothing()?);
        let declared = &self.job.dataset.written;
        let own = binder.frame.within(&declared.context, &declared.embedded)?;
        let flows = std::mem::replace(&mut binder.frame, own);
        let sink = binder.sink(sink).map_err(|error| Error { position: None, ..error })?;
        binder.frame = flows;
        let records = sink.plan(binder, rows)?;
        if self.has_work {
            metrics["num_output_rows"] = sink.send(&records, &self.cx.env().runner).await?.into();
        }
        Ok((write, metrics))
    }

    /// Expectations judge the rows of the source.
    async fn merge(&self, binder: &mut Binder, merge: &Merge, source: Relation) -> Result<(Write, Value)> {
        let (cx, dataset) = (self.cx, &self.job.dataset);
        let source = binder.expecting(source, &dataset.name.to_string(), &dataset.body.expectations, None)?;
        // The statement's own frame has the catalog from before the table was made.
        let frame = cx.frame.acting_as(self.job.owner, &cx.catalog, &cx.env().transaction, &cx.env().trace)?;
        let table = Located::Object(frame.find(Namespace::Relation, dataset.name.parts())?);
        let opened = frame.open(table, Need::Modify, &dataset.name.to_string()).await?;
        let streams = |binder: &Binder| binder.flow.as_ref().map(|flow| flow.found.streams.len());
        let (before, merged) = (streams(binder), write::merge_from(binder, &opened, merge, source)?);
        if streams(binder) != before {
            return Err(Error::unsupported("a stream outside the source of a MERGE"));
        }
        if !self.has_work {
            return self.nothing();
        }
        let (write, counts) = dml::merged_rows(cx, merge, merged).await?;
        Ok((write, changed(&counts)))
    }

    async fn changes(&self, binder: &mut Binder, events: Events) -> Result<(Write, Value)> {
        let Self { cx, job, settled, table, has_work } = *self;
        let events = events.expecting(binder, &job.dataset.name.to_string(), &job.dataset.body.expectations)?;
        let (state, layout, ignores_nulls) = state_for(cx, job, settled, table, &events).await?;
        let folding = Folding { target: table, state: &state, layout: &layout, ignores_nulls };
        if has_work { apply(cx, binder, &folding, events, settled.operation).await } else { self.nothing() }
    }
}

fn changed(counts: &Counts) -> Value {
    let upserted = counts.inserted + counts.updated;
    json!({"num_output_rows": upserted + counts.deleted, "num_upserted_rows": upserted, "num_deleted_rows": counts.deleted})
}

/// Also gives the columns in which this flow ignores NULLs.
async fn state_for(
    cx: &Cx,
    job: &Job,
    settled: &Settled,
    table: &Table,
    events: &Events,
) -> Result<(Table, Layout, BTreeSet<usize>)> {
    let target = table.definition();
    let (mut layout, ignores_nulls) = events.layout(target)?;
    if let Some(earlier) = state::open(cx, table, state::MAIN).await?.as_ref().and_then(layout_of) {
        if earlier.keys != layout.keys || earlier.tracked.is_some() != layout.tracked.is_some() {
            let error =
                err!(ObjectNotInPrerequisiteState, "{} was made with other KEYS or another SCD type", job.dataset.name);
            return Err(error.hint("Its flows must agree on both. To change them, start over with REFRESH ... FULL."));
        }
        layout.carried.extend(earlier.carried);
    }
    let sequence =
        if events.keeps_history() { target.data_type(target.column(START_AT)?) } else { &events.sequence.data_type };
    let state = state::define(cx, table, state::MAIN, true, settled.operation, |draft| {
        // A deletion vector would leave erased values in their files, and only type 2 keeps values.
        for (name, is_on) in [(DELETION_VECTORS, !events.keeps_history()), (AUTO_COMPACT, true), (TYPE_WIDENING, true)]
        {
            draft.set_property(name, &is_on.to_string())?;
        }
        draft.properties.insert(LAYOUT.to_owned(), to_json(&layout)?);
        layout.define_state(draft, target, sequence)
    });
    Ok((state.await?, layout, ignores_nulls))
}

fn layout_of(state: &Table) -> Option<Layout> {
    serde_json::from_str(state.definition().properties().get(LAYOUT)?).ok()
}

async fn apply(
    cx: &Cx,
    binder: &mut Binder,
    folding: &Folding<'_>,
    events: Events,
    operation: &'static str,
) -> Result<(Write, Value)> {
    let Folding { target, state, layout, .. } = folding;
    let scratch =
        Table::unborn(Arc::clone(&state.log), layout.define_scratch(target.definition(), state.definition())?);
    // It is never staged, so its files go with it.
    let mut aside = Write::new(&scratch, operation)?;
    let is_first = !events.may_truncate && [target, state].iter().all(|table| table.snapshot.files().is_empty());
    let rows = events.into_rows(binder, target.definition(), scratch.definition())?;
    let news = if is_first {
        News::First(rows)
    } else {
        cx.append(&mut aside, &write::load_rows(binder, scratch, rows)?).await?;
        News::Later(aside.added_rows()?)
    };
    let Folded { feed, target: changes, state: learnt } = folding.plan(binder, news)?;
    let (runner, mut remembered) = (&cx.env().runner, Write::new(state, operation)?);
    let ((), (mut write, counts), _) = futures::try_join!(
        feed.run(runner),
        cx.change_rows(operation, &changes, false),
        row_changes::apply(&mut remembered, &learnt, false, runner),
    )?;
    cx.stage(remembered)?;
    write.metrics.extend([
        ("numTargetRowsInserted", counts.inserted),
        ("numTargetRowsUpdated", counts.updated),
        ("numTargetRowsDeleted", counts.deleted),
    ]);
    Ok((write, changed(&counts)))
}

/// After a statement has changed rows in `files` of a streaming table, its state forgets what those rows no longer say.
pub async fn follow_edit(cx: &Cx, before: &Table, files: Vec<Arc<DataFile>>) -> Result<()> {
    let Some(state) = state::open(cx, before, state::MAIN).await?.filter(|_| !files.is_empty()) else { return Ok(()) };
    let Some(layout) = layout_of(&state).filter(|layout| layout.tracked.is_some()) else { return Ok(()) };
    let target = cx.env().transaction.open(before.location()).await?.unwrap_or_else(|| before.clone());
    let edited =
        Scan::of_files(&before.log, before.definition(), files.into_iter().map(|file| (file, Rows::Live)).collect());
    let folding = Folding { target: &target, state: &state, layout: &layout, ignores_nulls: BTreeSet::new() };
    let lineage = cx.env().trace.lineage.lock().clone();
    let Folded { feed, state: forgotten, target: unwanted } =
        folding.plan(&mut Binder::new(&cx.frame), News::Edited(edited))?;
    drop(unwanted);
    *cx.env().trace.lineage.lock() = lineage;
    let (runner, mut write) = (&cx.env().runner, Write::new(&state, "UPDATE")?);
    futures::try_join!(feed.run(runner), row_changes::apply(&mut write, &forgotten, false, runner))?;
    cx.stage(write)
}
