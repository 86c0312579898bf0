//! Taking a flow's new rows into a streaming table: appended, or applied as changes.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde_json::{Value, json};

use super::run::{Bound, Input, expected};
use super::table::Settled;
use super::{Event, Job, state};
use crate::commands::Cx;
use crate::delta::actions::to_json;
use crate::delta::file::DataFile;
use crate::delta::properties::{AUTO_COMPACT, DELETION_VECTORS, TYPE_WIDENING};
use crate::delta::scan::Rows;
use crate::delta::{Scan, Table, Write, row_changes};
use crate::err;
use crate::error::Result;
use crate::plan::Binder;
use crate::plan::write;
use crate::plan::write::cdc::{Events, Folded, Folding, Layout, News, START_AT};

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
    let Bound { declared, mut flow, input, .. } = bound;
    if declared.once && flow.position(HAS_RUN).is_some() {
        flow.found.positions.clear();
    } else if declared.once {
        flow.advance(HAS_RUN.to_owned(), 1);
    }
    let table = settled.table(cx).await?;
    let marks = flow.marks(table.definition());
    let has_work = !marks.is_empty() && !job.is_rehearsal;
    binder.flow = Some(flow);
    let (mut write, mut metrics) = (Write::new(&table, settled.operation)?, json!({"num_output_rows": 0}));
    match input {
        Input::Rows(rows) => {
            let rows = expected(binder, job, &table, rows)?;
            let rows = write::load_rows(binder, table, rows)?;
            if has_work {
                metrics["num_output_rows"] = cx.append(&mut write, &rows).await?.into();
            }
        }
        Input::Changes(events) => {
            let events = events.expecting(binder, &job.dataset.name.to_string(), &job.dataset.body.expectations)?;
            let (state, layout, ignores_nulls) = state_for(cx, job, settled, &table, &events).await?;
            let folding = Folding { target: &table, state: &state, layout: &layout, ignores_nulls };
            if has_work {
                (write, metrics) = apply(cx, binder, &folding, events, settled.operation).await?;
            }
        }
    }
    write.marks = marks;
    cx.stage(write)?;
    let found = binder.flow.take().unwrap_or_default().found;
    Ok(vec![job.log.completed(&job.dataset, declared, &found, metrics)])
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
    if let Some(earlier) = state::open(cx, table).await?.as_ref().and_then(layout_of) {
        if earlier.keys != layout.keys || earlier.tracked.is_some() != layout.tracked.is_some() {
            let error =
                err!(ObjectNotInPrerequisiteState, "{} was made with other KEYS or another SCD type", job.dataset.name);
            return Err(error.hint("Its flows must agree on both. To change them, start over with REFRESH ... FULL."));
        }
        layout.carried.extend(earlier.carried);
    }
    let sequence =
        if events.keeps_history() { target.data_type(target.column(START_AT)?) } else { &events.sequence.data_type };
    let state = state::define(cx, table, true, settled.operation, |draft| {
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
    let upserted = counts.inserted + counts.updated;
    write.metrics.extend([
        ("numTargetRowsInserted", counts.inserted),
        ("numTargetRowsUpdated", counts.updated),
        ("numTargetRowsDeleted", counts.deleted),
    ]);
    Ok((
        write,
        json!({"num_output_rows": upserted + counts.deleted, "num_upserted_rows": upserted, "num_deleted_rows": counts.deleted}),
    ))
}

/// After a statement has changed rows in `files` of a streaming table, its state forgets what those rows no longer say.
pub async fn follow_edit(cx: &Cx, before: &Table, files: Vec<Arc<DataFile>>) -> Result<()> {
    let Some(state) = state::open(cx, before).await?.filter(|_| !files.is_empty()) else { return Ok(()) };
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
