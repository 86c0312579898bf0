//! One table's refresh, from its statements to its staged writes.

use std::collections::BTreeSet;

use tarn_catalog::{FullName, Namespace};
use tarn_sql::ast::{DatasetKind, FlowInput, Merge};

use super::table::Target;
use super::{DeclaredFlow, Job, streaming, view};
use crate::commands::Cx;
use crate::delta::Table;
use crate::error::Result;
use crate::plan::flow::Flow;
use crate::plan::incremental::row_by_row;
use crate::plan::lineage::Source;
use crate::plan::write::cdc::Events;
use crate::plan::{Binder, Column, Frame, Relation, named_as_declared, without_live};
use crate::types::same_name;
use crate::{bail, err, functions};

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
    /// With its source.
    Merge(Box<Merge>, Relation),
}

impl Input {
    pub fn rows(&self) -> &Relation {
        match self {
            Self::Rows(rows) | Self::Merge(_, rows) => rows,
            Self::Changes(events) => &events.rows,
        }
    }

    pub fn rows_mut(&mut self) -> &mut Relation {
        match self {
            Self::Rows(rows) | Self::Merge(_, rows) => rows,
            Self::Changes(events) => &mut events.rows,
        }
    }
}

impl Bound<'_> {
    pub fn rows(&self) -> &Relation {
        self.input.rows()
    }

    /// Those that it gives the table. A MERGE has none of its own.
    pub fn columns(&self) -> &[Column] {
        if matches!(self.input, Input::Merge(..)) { &[] } else { &self.rows().columns }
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
        let (target, is_continuous) = (target.earlier().cloned(), job.is_continuous);
        let flow = Flow { siblings, name, target, is_rehearsal, is_continuous, ..Flow::default() };
        let bound = bind(&mut binder, job, declared, flow).and_then(|bound| check_streams(job, bound));
        flows.push(bound.map_err(|error| declared.written.place.locate(error))?);
    }
    let reached = flows.iter().flat_map(|bound| bound.flow.found.reached.iter().cloned()).collect();
    let lineage = {
        let mut lineage = owner.env.trace.lineage.lock();
        for bound in &flows {
            let columns = bound.columns().iter().map(|column| (column.name.as_str(), &column.value.expr));
            lineage.note_written(&bound.rows().plan, columns);
        }
        lineage.target = Some(Source::Table(dataset.name.to_string()));
        lineage.clone()
    };
    if job.redeclares || !job.is_continuous {
        cx.staged.events.extend(flows.iter().map(|bound| job.log.defined(dataset, bound.declared, &bound.flow.found)));
    }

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
        FlowInput::Merge(merge) => {
            let target = binder.frame.qualify(Namespace::Relation, without_live(&merge.target.name.parts))?;
            if target != job.dataset.name.parts() || job.dataset.body.columns.is_empty() {
                bail!(
                    InvalidTableDefinition,
                    "a flow's MERGE goes into {}, which must declare its columns",
                    job.dataset.name
                );
            }
            Input::Merge(merge.clone(), binder.table_factor(&merge.source)?)
        }
    };
    Ok(Bound { declared, frame: binder.frame.clone(), flow: binder.flow.take().unwrap_or_default(), input })
}

fn check_streams<'a>(job: &Job, bound: Bound<'a>) -> Result<Bound<'a>> {
    let name = &job.dataset.name;
    match (job.dataset.kind, row_by_row(&bound.rows().plan, &bound.flow.found.streams)) {
        (DatasetKind::StreamingTable, Ok(true) | Err(_)) | (DatasetKind::MaterializedView, Ok(false)) => Ok(bound),
        (DatasetKind::StreamingTable, Ok(false)) if bound.declared.once => Ok(bound),
        (DatasetKind::StreamingTable, Ok(false)) => {
            Err(err!(InvalidTableDefinition, "streaming table {name} must read a stream")
                .hint("Write STREAM(table) or STREAM read_files(...), or make it a materialized view."))
        }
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
