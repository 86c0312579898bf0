//! One table's refresh, from its statements to its staged writes.

use std::collections::BTreeSet;

use tarn_catalog::FullName;
use tarn_sql::ast::{DatasetKind, FlowInput};

use super::table::Target;
use super::{DeclaredFlow, Job, streaming, view};
use crate::commands::Cx;
use crate::delta::Table;
use crate::error::{Error, Result};
use crate::plan::flow::Flow;
use crate::plan::incremental::row_by_row;
use crate::plan::lineage::Source;
use crate::plan::write::cdc::Events;
use crate::plan::{Binder, Column, Frame, Relation, named_as_declared};
use crate::types::same_name;
use crate::{err, functions};

/// A flow that has been bound.
pub struct Bound<'a> {
    pub declared: &'a DeclaredFlow,
    pub frame: Frame,
    pub flow: Flow,
    pub input: Input,
}

pub enum Input {
    Rows(Relation),
    Changes(Box<Events>),
}

impl Bound<'_> {
    pub fn rows(&self) -> &Relation {
        match &self.input {
            Input::Rows(rows) => rows,
            Input::Changes(events) => &events.rows,
        }
    }
}

/// `cx` acts as the job's owner. Returns the tables and views that the flows reach.
pub async fn run(cx: &mut Cx, job: &Job) -> Result<BTreeSet<FullName>> {
    let (dataset, owner) = (&job.dataset, cx.frame.clone());
    let in_own_statement = |error| dataset.written.place.locate(error);
    cx.frame = owner.within(&dataset.written.context, &dataset.written.embedded)?;
    let target = Target::find(cx, job).await.map_err(in_own_statement)?;

    let (mut binder, mut flows) = (Binder::new(&owner), Vec::new());
    for declared in &dataset.flows {
        binder.frame = owner.within(&declared.written.context, &declared.written.embedded)?;
        let (siblings, name, is_rehearsal) = (job.siblings.clone(), declared.name.clone(), job.is_rehearsal);
        let flow = Flow { siblings, name, target: target.earlier().cloned(), is_rehearsal, ..Flow::default() };
        let bound = bind(&mut binder, job, declared, flow).and_then(|bound| check_streams(job, bound));
        flows.push(bound.map_err(|error| declared.written.place.locate(error))?);
    }
    let reached = flows.iter().flat_map(|bound| bound.flow.found.reached.iter().cloned()).collect();
    let lineage = {
        let mut lineage = owner.env.trace.lineage.lock();
        for Relation { plan, columns } in flows.iter().map(Bound::rows) {
            lineage.note_written(plan, columns.iter().map(|column| (column.name.as_str(), &column.value.expr)));
        }
        lineage.target = Some(Source::Table(dataset.name.to_string()));
        lineage.clone()
    };
    cx.staged.events.extend(flows.iter().map(|bound| job.log.defined(dataset, bound.declared, &bound.flow.found)));

    let settled = target.settle(cx, job, &flows).await.map_err(in_own_statement)?;
    for bound in flows {
        let place = bound.declared.written.place.clone();
        binder.frame = bound.frame.clone();
        let event = match dataset.kind {
            DatasetKind::StreamingTable => streaming::advance(cx, &mut binder, job, &settled, bound).await,
            _ => view::maintain(cx, &mut binder, job, &settled, bound).await,
        };
        cx.staged.events.extend(event.map_err(|error| place.locate(error))?);
    }
    // What a refresh does with its own table and state is no part of where the rows came from.
    *owner.env.trace.lineage.lock() = lineage;
    Ok(reached)
}

pub fn bind<'a>(binder: &mut Binder, job: &Job, declared: &'a DeclaredFlow, flow: Flow) -> Result<Bound<'a>> {
    binder.flow = Some(flow);
    let input = match &declared.input {
        FlowInput::Query(query) => Input::Rows(named_as_declared(binder.query(query)?, &job.dataset.body.columns)?),
        FlowInput::Changes(changes) => Input::Changes(Box::new(Events::bind(binder, changes)?)),
    };
    Ok(Bound { declared, frame: binder.frame.clone(), flow: binder.flow.take().unwrap_or_default(), input })
}

fn check_streams<'a>(job: &Job, bound: Bound<'a>) -> Result<Bound<'a>> {
    let name = &job.dataset.name;
    match (job.dataset.kind, row_by_row(&bound.rows().plan, &bound.flow.found.streams)) {
        (DatasetKind::StreamingTable, Ok(true)) | (DatasetKind::MaterializedView, Ok(false)) => Ok(bound),
        (DatasetKind::StreamingTable, Ok(false)) if bound.declared.once => Ok(bound),
        (DatasetKind::StreamingTable, Ok(false)) => {
            Err(err!(InvalidTableDefinition, "streaming table {name} must read a stream")
                .hint("Write STREAM(table) or STREAM read_files(...), or make it a materialized view."))
        }
        (DatasetKind::StreamingTable, Err(step)) => Err(Error::unsupported(format_args!("a stream in {step}"))
            .hint("Load the rows into a streaming table, and do this in a materialized view of it.")),
        _ => Err(err!(InvalidTableDefinition, "materialized view {name} cannot read a stream")
            .hint("Read the whole source, or make it a streaming table.")),
    }
}

/// The rows that the table's expectations keep. They may name a column that this flow gives no value.
pub fn expected(binder: &mut Binder, job: &Job, table: &Table, rows: Relation) -> Result<Relation> {
    let (given, mut padded) = (rows.columns.clone(), rows);
    for field in &table.definition().columns {
        if !given.iter().any(|column| same_name(&column.name, &field.name)) {
            padded.columns.push(Column::new(field.name.clone(), functions::null()));
        }
    }
    let kept = binder.expecting(padded, &job.dataset.name.to_string(), &job.dataset.body.expectations, None)?;
    Ok(Relation { plan: kept.plan, columns: given })
}
