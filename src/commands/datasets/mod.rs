//! Streaming tables and materialized views. A [`Job`] comes in, and one table's refresh is staged.
//!
//! `run` binds the table's flows as its owner, and `table` creates it or fits it to their columns. Then `streaming`
//! appends their new rows or applies their changes, or `view` brings a materialized view up to date. How far each source
//! has been read is staged with the rows, as Delta `txn` marks.
//!
//! A table that stands alone is refreshed here, in the user's own transaction. A pipeline brings its own jobs.

mod events;
mod lag;
mod run;
mod state;
mod steps;
mod streaming;
mod table;
mod view;

use std::sync::Arc;

use tarn_catalog::{Definition, FullName, Id, Namespace, Object, Origin, Privilege};
use tarn_sql::Statement;
use tarn_sql::ast::{CreateDataset, CreateMode, DatasetBody, DatasetKind, FlowInput, ObjectKind, Refresh};

pub use self::events::{Event, UpdateLog};
pub use self::run::run;
pub use self::state::state_locations;
pub use self::streaming::follow_edit;
pub use self::table::{allows_reset, check_interval};
use super::names::{already_exists, destination, securable};
use super::{Cx, schedules};
use crate::error::{Error, Result};
use crate::plan::flow::Siblings;
use crate::plan::{Frame, Trace};
use crate::script::Script;
use crate::{bail, err};

#[derive(Clone)]
pub struct Dataset {
    pub name: FullName,
    pub kind: DatasetKind,
    pub is_private: bool,
    pub origin: Origin,
    pub body: DatasetBody,
    pub written: Written,
    /// The first is the query of its own statement, if that has one.
    pub flows: Vec<DeclaredFlow>,
}

#[derive(Clone)]
pub struct DeclaredFlow {
    /// Empty for the flow that has its table's name.
    pub name: String,
    pub once: bool,
    pub input: FlowInput,
    pub written: Written,
}

/// A statement's text, and all that decides what it means.
#[derive(Clone)]
pub struct Written {
    pub context: Definition,
    pub embedded: Arc<[Statement]>,
    pub place: Place,
}

#[derive(Clone)]
pub enum Place {
    /// In the statement that the client sent.
    Sent,
    Stored,
    /// In a pipeline's file, from this byte on.
    File(Arc<Script>, usize),
}

#[derive(Clone)]
pub struct Job {
    pub dataset: Arc<Dataset>,
    pub siblings: Siblings,
    pub owner: Id,
    pub log: UpdateLog,
    pub full: bool,
    /// Whether the table's properties, comments and masks are set again as its statement has them.
    pub redeclares: bool,
    /// The table is only defined, in a transaction that will be thrown away.
    pub is_rehearsal: bool,
    /// It is one batch of many, and says nothing unless it has found something.
    pub is_continuous: bool,
}

impl Job {
    /// For the next refresh of a table that stands alone.
    pub fn alone(dataset: Dataset, owner: Id, log: UpdateLog) -> Self {
        let (dataset, siblings) = (Arc::new(dataset), Siblings::default());
        Self {
            dataset,
            siblings,
            owner,
            log,
            full: false,
            redeclares: false,
            is_rehearsal: false,
            is_continuous: false,
        }
    }
}

impl Place {
    /// Makes an error say where it is.
    pub fn locate(&self, error: Error) -> Error {
        match self {
            Self::Sent => error,
            Self::Stored => Error { position: None, ..error },
            Self::File(script, start) => {
                let message = format!("{}: {}", script.place(*start, error.position), error.message);
                Error { message, position: None, ..error }
            }
        }
    }
}

impl Dataset {
    pub fn new(name: FullName, kind: DatasetKind, origin: Origin, body: DatasetBody, written: Written) -> Self {
        let own = |input| DeclaredFlow { name: String::new(), once: false, input, written: written.clone() };
        let flows = Vec::from_iter(body.input.clone().map(own));
        Self { name, kind, is_private: false, origin, body, written, flows }
    }

    /// As the event log calls it.
    pub fn flow_name(&self, flow: &DeclaredFlow) -> String {
        if flow.name.is_empty() { self.name.to_string() } else { flow.name.clone() }
    }
}

pub fn needs_a_pipeline(what: &str) -> Error {
    Error::unsupported(format_args!("{what} outside a pipeline")).hint("Put it in a file, and use CREATE PIPELINE.")
}

/// What is told to somebody who may start a refresh, and may not know what it reads.
pub fn without_details(error: Error, name: &FullName) -> Error {
    match &error.condition.sqlstate()[..2] {
        "40" | "57" => error,
        _ => Error::new(error.condition, format!("{name} could not be refreshed"))
            .hint("Its owner can see why in the event log."),
    }
}

pub async fn create(cx: &mut Cx, create: &CreateDataset) -> Result<()> {
    match create {
        CreateDataset { kind: DatasetKind::View, .. } => return Err(needs_a_pipeline("a LIVE VIEW")),
        CreateDataset { is_private: true, .. } => return Err(needs_a_pipeline("a private table")),
        _ if create.body.ast.input.is_none() => return Err(needs_a_pipeline("a streaming table without a query")),
        _ => {}
    }
    let (schema, name, existing) = destination(&cx.frame, Namespace::Relation, &create.name)?;
    if let Some(existing) = &existing {
        if !create.or_refresh && create.mode != CreateMode::OrReplace {
            cx.frame.access().require(table::privilege_for(create.kind), &schema)?;
            return already_exists(cx, create.mode == CreateMode::IfNotExists, existing);
        }
        cx.frame.access().require_owner(existing)?;
    }
    let name = FullName::new(&[cx.catalog.full_name(&schema).parts(), &[name]].concat());
    let context = cx.frame.definition(create.body.text.clone());
    let written = Written { context: context.clone(), embedded: Arc::clone(&cx.frame.embedded), place: Place::Sent };
    let dataset = Dataset::new(name, create.kind, Origin::Statement(context), create.body.ast.clone(), written);
    let full = create.mode == CreateMode::OrReplace;
    let caller = cx.frame.clone();
    let id = run_alone(cx, dataset, existing.as_deref(), full, true).await?;
    cx.frame = caller;
    create.body.ast.schedule.as_ref().map_or(Ok(()), |schedule| schedules::set(cx, id, schedule))
}

pub async fn refresh(cx: &mut Cx, refresh: &Refresh) -> Result<()> {
    if let Some(job) = cx.job.clone() {
        return run(cx, &job).await.map(drop);
    }
    // Of any other table, Spark's REFRESH TABLE forgets a cached state. Every statement looks for a newer one here.
    let Some(object) = refreshable(&cx.frame, refresh)? else { return Ok(()) };
    let dataset = stored(&cx.frame, &object)?;
    run_alone(cx, dataset, Some(&object), refresh.full, false).await.map(drop)
}

/// What a table that stands alone was created as.
pub fn stored(frame: &Frame, object: &Object) -> Result<Dataset> {
    let name = frame.env.catalog.full_name(object);
    let Some(derivation) = object.derivation() else { bail!(SyntaxError, "REFRESH PIPELINE cannot be used here") };
    let Origin::Statement(stored) = &derivation.origin else {
        return Err(err!(ObjectNotInPrerequisiteState, "the pipeline of {name} has been dropped")
            .hint("A new pipeline that defines it takes it over, as does CREATE OR REFRESH."));
    };
    let syntax = frame.within(stored, &frame.embedded)?.syntax;
    let parsed = tarn_sql::parse_dataset(&stored.text, &syntax).map_err(|error| Place::Stored.locate(error.into()))?;
    let written = Written { context: stored.clone(), embedded: parsed.embedded.into(), place: Place::Stored };
    let kind = if derivation.is_streaming { DatasetKind::StreamingTable } else { DatasetKind::MaterializedView };
    Ok(Dataset::new(name, kind, derivation.origin.clone(), parsed.ast, written))
}

/// The table or pipeline that a statement may refresh. `None` for an ordinary table or view.
pub fn refreshable(frame: &Frame, refresh: &Refresh) -> Result<Option<Arc<Object>>> {
    let object = securable(frame, refresh.kind, &refresh.name)?;
    if refresh.kind == ObjectKind::Table && object.derivation().is_none() && frame.access().can_see(&object) {
        return Ok(None);
    }
    frame.access().require(Privilege::Refresh, &object)?;
    Ok(Some(object))
}

/// Returns the table's id.
async fn run_alone(
    cx: &mut Cx,
    dataset: Dataset,
    existing: Option<&Object>,
    full: bool,
    redeclares: bool,
) -> Result<Id> {
    let (caller, name) = (cx.frame.clone(), dataset.name.clone());
    let id = existing.map_or_else(|| caller.env.services.metastore.new_id(), |object| object.id);
    let owner = existing.map_or(caller.env.user.id, |object| object.owner);
    let is_told = existing.is_none_or(|object| caller.access().require_owner(object).is_ok());
    let trace = if is_told { Arc::clone(&caller.env.trace) } else { Trace::unheard(&caller.env.trace) };
    cx.frame = caller.acting_as(owner, &cx.catalog, &caller.env.transaction, &trace)?;

    let log = UpdateLog::new(id, &name, false);
    let mut started = log.start(&caller.env.user.name, full);
    let job = Job { full, redeclares, ..Job::alone(dataset, owner, log) };
    let logged = cx.staged.events.len();
    let outcome = run(cx, &job).await;
    if let Err(error) = outcome {
        started.extend([job.log.failed(&job.dataset, &error), job.log.end(Some(&error))]);
        started.into_iter().filter(|_| existing.is_some()).for_each(|event| event.write(&caller.env.services.records));
        return Err(if is_told { error } else { without_details(error, &name) });
    }
    cx.staged.events.splice(logged..logged, started);
    cx.staged.events.push(job.log.end(None));
    Ok(id)
}
