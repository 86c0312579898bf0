//! Defining each dataset of a pipeline without keeping anything, to learn their order and their mistakes.
//!
//! The binder itself tells what a query needs: it stops at the first dataset that has not been defined yet. That one is
//! defined first, and the query is bound again. So the order is right even through views, functions and CTEs.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tarn_catalog::{Change, Derivation, FullName, Namespace, Object, Snapshot};
use tarn_sql::ast::DatasetKind;

use super::source;
use crate::commands::datasets::{self, Dataset, Event, Job, UpdateLog, allows_reset};
use crate::commands::{Cx, Staged};
use crate::delta::Transaction;
use crate::delta::commit::Author;
use crate::error::{Condition, Error, Result};
use crate::plan::flow::{Flow, LiveView, Siblings};
use crate::plan::{Binder, Frame, Located, Need, Trace};

pub struct Step {
    pub job: Job,
    /// The earlier steps that it reads.
    pub after: Vec<usize>,
    /// Why it cannot run, for a reason that stops only what depends on it.
    pub failure: Option<Error>,
}

#[derive(Default)]
pub struct Update {
    pub steps: Vec<Step>,
    /// The definitions of its views, which have no refresh of their own to tell of them.
    pub events: Vec<Event>,
    /// They are committed before a full refresh begins, so that a later update finishes one that is cut short.
    pub resets: Vec<Change>,
    /// The tables that were to start afresh, and may not.
    pub spared: Vec<FullName>,
}

struct Stage {
    caller: Frame,
    catalog: Snapshot,
    transaction: Arc<Transaction>,
    siblings: Siblings,
    update: Update,
}

impl Update {
    /// `is_full` says which datasets start afresh.
    pub async fn rehearse(
        caller: &Frame,
        pipeline: &Object,
        log: UpdateLog,
        is_full: impl Fn(&FullName) -> bool,
    ) -> Result<Self> {
        let (env, owner) = (&caller.env, pipeline.owner);
        let mut stage = Stage {
            caller: caller.clone(),
            catalog: env.catalog.clone(),
            transaction: Arc::new(Transaction::begin(&env.services.lake)),
            siblings: Siblings { is_pipeline: true, ..Siblings::default() },
            update: Self::default(),
        };
        let declared = source::read(&stage.frame(owner)?, pipeline).await?;
        let declared: BTreeMap<_, _> = declared.into_iter().map(|it| (it.name.clone(), Arc::new(it))).collect();
        stage.siblings.pending = declared.keys().cloned().collect();

        let mut steps = BTreeMap::new();
        let mut trail: Vec<&Arc<Dataset>> = Vec::new();
        while let Some(dataset) =
            trail.last().copied().or_else(|| declared.values().find(|it| !steps.contains_key(&it.name)))
        {
            if trail.is_empty() {
                trail.push(dataset);
            }
            let (siblings, full) = (stage.siblings.clone(), is_full(&dataset.name));
            let job = Job {
                dataset: Arc::clone(dataset),
                siblings,
                owner,
                log: log.clone(),
                full,
                redeclares: true,
                is_rehearsal: true,
                is_continuous: false,
            };
            let outcome = stage.define(&job).await;
            let missed = stage.siblings.missed.lock().take();
            let (reached, failure) = match (outcome, missed) {
                (Ok(reached), _) => (reached, None),
                // What it needs has failed, and so is still not defined.
                (Err(_), Some(needed)) if steps.contains_key(&needed) => (BTreeSet::from([needed]), None),
                (Err(error), Some(needed)) => {
                    if let Some(first) = trail.iter().position(|waiting| waiting.name == needed) {
                        return Err(cycle(&trail[first..], &needed, &error));
                    }
                    trail.extend(declared.get(&needed));
                    continue;
                }
                (Err(error), None) if stops_all(&error) => return Err(error),
                (Err(error), None) => (BTreeSet::new(), Some(error)),
            };
            let after = reached.iter().filter_map(|name| steps.get(name).copied()).collect();
            steps.insert(dataset.name.clone(), stage.update.steps.len());
            stage.update.steps.push(Step { job: Job { is_rehearsal: false, ..job }, after, failure });
            trail.pop();
        }
        let siblings = Siblings { pending: imbl::OrdSet::new(), ..stage.siblings };
        stage.update.steps.iter_mut().for_each(|step| step.job.siblings = siblings.clone());
        Ok(stage.update)
    }
}

/// A mistake in the text, as opposed to trouble with one source or table.
fn stops_all(error: &Error) -> bool {
    let class = &error.condition.sqlstate()[..2];
    ["0A", "3D", "3F", "42", "54", "57"].contains(&class) && error.condition != Condition::InsufficientPrivilege
}

/// `error` is that of the last reader, and starts with the place where it names the first.
fn cycle(readers: &[&Arc<Dataset>], needed: &FullName, error: &Error) -> Error {
    let names: Vec<_> = readers.iter().map(|dataset| &dataset.name).chain([needed]).map(FullName::to_string).collect();
    let place = error.message.split_once(&format!(": {needed}")).map_or("", |(place, _)| place);
    let message = format!("{place}: the datasets read each other in a cycle: {}", names.join(" -> "));
    Error::new(Condition::InvalidObjectDefinition, message)
}

impl Stage {
    fn frame(&self, owner: tarn_catalog::Id) -> Result<Frame> {
        self.caller.acting_as(owner, &self.catalog, &self.transaction, &Trace::unheard(&self.caller.env.trace))
    }

    /// Returns what the dataset reads.
    async fn define(&mut self, job: &Job) -> Result<BTreeSet<FullName>> {
        let (frame, dataset) = (self.frame(job.owner)?, &job.dataset);
        let reached = match dataset.kind {
            DatasetKind::View => self.define_view(&frame, job).map_err(|error| dataset.written.place.locate(error))?,
            _ => {
                self.plan_reset(&frame, job).await?;
                let author = Author { id: String::new(), name: String::new(), note: None };
                let (staged, savepoint) = (Staged::new(frame.env.settings.clone()), self.transaction.savepoint());
                let mut cx = Cx::new(frame, staged, author);
                let reached =
                    datasets::run(&mut cx, job).await.inspect_err(|_| self.transaction.roll_back_to(&savepoint))?;
                self.catalog = cx.catalog;
                reached
            }
        };
        self.siblings.pending.remove(&dataset.name);
        Ok(reached)
    }

    fn define_view(&mut self, frame: &Frame, job: &Job) -> Result<BTreeSet<FullName>> {
        let Dataset { name, body, written, flows, .. } = job.dataset.as_ref();
        let view =
            LiveView { context: written.context.clone(), embedded: Arc::clone(&written.embedded), body: body.clone() };
        let mut binder = Binder::new(frame);
        binder.flow = Some(Flow { siblings: self.siblings.clone(), is_rehearsal: true, ..Flow::default() });
        binder.expand_view(name, &view)?;
        let found = binder.flow.unwrap_or_default().found;
        self.update.events.extend(flows.iter().map(|flow| job.log.defined(&job.dataset, flow, &found)));
        self.siblings.views.insert(name.clone(), Arc::new(view));
        Ok(found.reached)
    }

    async fn plan_reset(&mut self, frame: &Frame, job: &Job) -> Result<()> {
        let dataset = &job.dataset;
        let found = self.catalog.find(Namespace::Relation, dataset.name.parts()).filter(|_| job.full);
        let Some((object, derivation)) = found.and_then(|object| Some((object, object.derivation()?))) else {
            return Ok(());
        };
        // One that cannot be opened, or is not this pipeline's, fails in a moment.
        let Ok(opened) = frame.open(Located::Object(Arc::clone(object)), Need::Manage, &object.name).await else {
            return Ok(());
        };
        let derivation = Box::new(Derivation { awaits_reset: true, ..derivation.clone() });
        let is_ours = derivation.origin == dataset.origin;
        let change = Change::SetDerivation { table: object.id, derivation };
        match allows_reset(dataset, opened.table.definition()) {
            true if is_ours && !self.update.resets.contains(&change) => self.update.resets.push(change),
            false if !self.update.spared.contains(&dataset.name) => self.update.spared.push(dataset.name.clone()),
            _ => {}
        }
        Ok(())
    }
}
