//! Bringing a materialized view up to date: not at all, from the changes of its source, or by running its query again.
//!
//! A refresh leaves the version of each table that it read, and a digest of everything else that its rows depend on.

use serde_json::json;

use super::run::{Bound, bind, expected};
use super::table::Settled;
use super::{Event, Job, state};
use crate::commands::Cx;
use crate::delta::stream::{self, Difference};
use crate::delta::{Table, Write};
use crate::error::Result;
use crate::functions::require_order;
use crate::plan::flow::{Flow, Side, digest};
use crate::plan::incremental::{self, Totals, is_repeatable, is_volatile, row_by_row};
use crate::plan::{Binder, Relation, write};

const RECIPE: &str = "recipe";
/// Below this many rows, following the changes is never much slower than starting again.
const FEW_ROWS: u64 = 100_000;

enum Technique {
    Skip,
    Recompute(String),
    /// From the changes of one source, which is given by its index.
    Rows(usize, Difference),
    Totals(usize, Difference, Table),
}

impl Technique {
    fn event(&self, job: &Job) -> Event {
        let (name, reason) = match self {
            Self::Skip => ("NO_OP", None),
            Self::Recompute(reason) => ("COMPLETE_RECOMPUTE", Some(reason.as_str())),
            Self::Rows(..) => (if self.removes() { "ROW_BASED" } else { "APPEND_ONLY" }, None),
            Self::Totals(..) => ("GROUP_AGGREGATE", None),
        };
        job.log.planned(&job.dataset, name, reason)
    }

    fn removes(&self) -> bool {
        matches!(self, Self::Rows(_, changes) | Self::Totals(_, changes, _) if changes.has_removals)
    }
}

struct Refreshing<'a> {
    cx: &'a Cx,
    job: &'a Job,
    bound: &'a Bound<'a>,
    table: Table,
    operation: &'static str,
}

pub async fn maintain(
    cx: &Cx,
    binder: &mut Binder,
    job: &Job,
    settled: &Settled,
    mut bound: Bound<'_>,
) -> Result<Vec<Event>> {
    let table = settled.table(cx).await?;
    if job.is_rehearsal {
        let rows = expected(binder, job, &table, bound.rows().clone())?;
        return write::load_rows(binder, table, rows).map(|_| Vec::new());
    }
    if settled.is_fresh {
        bound.flow.target = None;
    }
    let unsteady =
        bound.flow.found.unsteady.or(is_volatile(&bound.rows().plan).then_some("its rows are not repeatable"));
    let recipe = if unsteady.is_some() { -1 } else { recipe(&bound) };
    let refreshing = Refreshing { cx, job, bound: &bound, table, operation: settled.operation };
    let technique = match unsteady {
        _ if settled.is_fresh => Technique::Recompute("it starts afresh".to_owned()),
        Some(reason) => Technique::Recompute(reason.to_owned()),
        None if bound.flow.position(RECIPE) != Some(recipe) => {
            Technique::Recompute("its definition has changed, or something other than a table's rows".to_owned())
        }
        None => refreshing.choose().await?,
    };
    let is_skipped = matches!(technique, Technique::Skip);
    if is_skipped && job.is_continuous {
        return Ok(Vec::new());
    }
    let (mut planned, removes) = (technique.event(job), technique.removes());
    let savepoint = cx.env().transaction.savepoint();
    let (mut write, count) = match refreshing.carry_out(binder, technique).await {
        // The row that failed may be one that has since been corrected.
        Err(error) if removes && ["21", "22", "23", "P0"].contains(&&error.condition.sqlstate()[..2]) => {
            cx.env().transaction.roll_back_to(&savepoint);
            let technique = Technique::Recompute("one of its source's changes could not be computed".to_owned());
            planned = technique.event(job);
            refreshing.carry_out(binder, technique).await?
        }
        outcome => outcome?,
    };
    let Bound { declared, mut flow, .. } = bound;
    flow.found.tallies.extend(binder.flow.take().unwrap_or_default().found.tallies);
    if !is_skipped {
        // All are written each time, so that two refreshes always conflict.
        let versions =
            flow.found.tables.iter().enumerate().map(|(index, (it, _))| (source(index), it.snapshot.version));
        flow.found.positions = versions.chain([(RECIPE.to_owned(), recipe)]).collect();
        write.marks = flow.marks(write.definition());
        cx.stage(write)?;
    }
    Ok(vec![planned, job.log.completed(&job.dataset, declared, &flow.found, json!({"num_output_rows": count}))])
}

fn source(index: usize) -> String {
    format!("source {index}")
}

/// The plan shows the policies' arguments and the constants that binding has worked out.
fn recipe(bound: &Bound) -> i64 {
    let (found, user) = (&bound.flow.found, &bound.frame.env.user);
    let tables = found.tables.iter().map(|(table, _)| {
        let metadata = &table.definition().metadata;
        format!("{:?}", (&metadata.id, metadata.created_time))
    });
    let own = format!("{:?}", (env!("CARGO_PKG_VERSION"), &bound.declared.written.context, &user.name, &user.groups));
    digest(
        [own, bound.rows().plan.display_indent().to_string()]
            .into_iter()
            .chain(tables)
            .chain(found.ingredients.clone()),
    )
}

impl Refreshing<'_> {
    /// For a view of which nothing has changed but the rows of its tables.
    async fn choose(&self) -> Result<Technique> {
        let recompute = |reason: &str| Ok(Technique::Recompute(reason.to_owned()));
        let (flow, rows) = (&self.bound.flow, self.bound.rows());
        let mut changed = Vec::new();
        for (index, (table, _)) in flow.found.tables.iter().enumerate() {
            let Some(seen) = flow.position(&source(index)).filter(|seen| *seen <= table.snapshot.version) else {
                return recompute("it reads an earlier version of a table than before");
            };
            match stream::difference(table, seen).await? {
                Some(difference) if difference.is_empty => {}
                Some(difference) => changed.push((index, difference)),
                None => return recompute("a source has other columns, or its changes can no longer be read"),
            }
        }
        let Some((index, changes)) = changed.pop() else { return Ok(Technique::Skip) };
        let (table, column) = &flow.found.tables[index];
        let size: u64 = table.snapshot.files().iter().filter_map(|file| file.live_rows()).sum();
        if !changed.is_empty() {
            return recompute("more than one of its sources has changed");
        }
        if changes.rows > size.max(FEW_ROWS) {
            return recompute("its source has fewer rows than changes");
        }
        let totals = Totals::of(&rows.plan).zip(state::open(self.cx, &self.table, state::MAIN).await?);
        let plan = totals.as_ref().map_or(&rows.plan, |(totals, _)| totals.input());
        match row_by_row(plan, std::slice::from_ref(column)) {
            Err(step) => return recompute(&format!("the rows of its source go through {step}")),
            Ok(false) => return recompute("its changes cannot stand in for the source"),
            Ok(true) if changes.has_removals && !is_repeatable(plan) => {
                return recompute("its rows are not repeatable");
            }
            Ok(true) => {}
        }
        let can_be_compared =
            || self.table.definition().schema.fields().iter().all(|it| require_order(it.data_type()).is_ok());
        match totals {
            Some((totals, state)) => match totals.forbids_removal().filter(|_| changes.has_removals) {
                Some(reason) => recompute(reason),
                None => Ok(Technique::Totals(index, changes, state)),
            },
            None if changes.has_removals && !can_be_compared() => {
                recompute("a removed row with a map or a variant cannot be found")
            }
            None => Ok(Technique::Rows(index, changes)),
        }
    }

    /// The write to the view, and how many rows it changes.
    async fn carry_out(&self, binder: &mut Binder, technique: Technique) -> Result<(Write, u64)> {
        binder.flow = Some(Flow::default());
        let (whole, mut write) = (self.bound.rows().clone(), Write::new(&self.table, self.operation)?);
        let rows = match (technique, Totals::of(&whole.plan)) {
            (Technique::Skip, _) => return Ok((write, 0)),
            (Technique::Rows(index, changes), _) if changes.has_removals => {
                let added = self.on_changes(binder, index, &changes, Side::Added)?;
                let added = expected(binder, self.job, &self.table, added)?;
                let removed = self.on_changes(binder, index, &changes, Side::Removed)?;
                let removed = binder.once_expected(removed, &self.job.dataset.body.expectations)?;
                let plan = incremental::row_changes(binder, &self.table, added, removed)?;
                let (write, counts) = self.cx.change_rows(self.operation, &plan, false).await?;
                return Ok((write, counts.inserted + counts.deleted));
            }
            (Technique::Rows(index, changes), _) => self.on_changes(binder, index, &changes, Side::Added)?,
            (_, None) => {
                write.remove_all();
                whole
            }
            (technique, Some(totals)) => {
                let state = self.store_totals(binder, &totals, technique).await?;
                write.remove_all();
                totals.read_from(binder, &state, whole)?
            }
        };
        let rows = expected(binder, self.job, &self.table, rows)?;
        let count = self.cx.append(&mut write, &write::load_rows(binder, self.table.clone(), rows)?).await?;
        Ok((write, count))
    }

    async fn store_totals(&self, binder: &mut Binder, totals: &Totals, technique: Technique) -> Result<Table> {
        let (state, rows) = match technique {
            Technique::Totals(index, changes, state) => {
                let mut totals_of = |side| {
                    let rows = self.on_changes(binder, index, &changes, side)?;
                    let totals =
                        Totals::of(&rows.plan).ok_or_else(|| crate::err!(Internal, "an aggregate has gone"))?;
                    totals.computed(binder)
                };
                let added = totals_of(Side::Added)?;
                let removed = changes.has_removals.then(|| totals_of(Side::Removed)).transpose()?;
                let rows = totals.updated(binder, &state, added, removed)?;
                (state, rows)
            }
            _ => {
                let rows = totals.computed(binder)?;
                let state = state::define(self.cx, &self.table, state::MAIN, false, self.operation, |draft| {
                    rows.columns.iter().try_for_each(|column| draft.evolve(&[], &column.name, &column.value.data_type))
                });
                (state.await?, rows)
            }
        };
        let mut write = Write::new(&state, self.operation)?;
        write.remove_all();
        self.cx.append(&mut write, &write::fill(binder, state.clone(), rows)?).await?;
        self.cx.stage(write)?;
        Ok(self.cx.env().transaction.open(state.location()).await?.unwrap_or(state))
    }

    /// The view's query, with what one of its tables has gained or lost in that table's place.
    fn on_changes(&self, binder: &mut Binder, index: usize, changes: &Difference, side: Side) -> Result<Relation> {
        let counting = binder.flow.take();
        let flow = self.bound.flow.again((index, changes.feed.clone(), side));
        let bound = bind(binder, self.job, self.bound.declared, flow)?;
        binder.flow = counting;
        Ok(bound.rows().clone())
    }
}
