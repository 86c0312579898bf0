//! The one `execute`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::arrow::datatypes::{DataType, SchemaRef};
use parking_lot::Mutex;
use tarn_catalog::{Id, Identity, Snapshot, Timestamp};
use tarn_sql::ast::Transaction as Control;
use tarn_sql::{Parsed, Statement};
use tokio_util::sync::CancellationToken;

use super::cancel::Interrupt;
use super::login::identity_with;
use super::record::Recording;
use super::refresh::Refreshed;
use super::rows::Source;
use super::{Description, Notice, Outcome, Parameter, Rows, Session, TransactionStatus};
use crate::commands::commit::overtaken;
use crate::commands::{self, Cx, Output};
use crate::delta::commit::Author;
use crate::delta::{Runner, Transaction, Turn};
use crate::error::{Condition, Result};
use crate::load::metrics::METRICS;
use crate::plan::{Env, Frame, Parameters, Trace, engine, setting};
use crate::{bail, err, types};

/// Tarn's own writers let a statement through on its second try. More are for other engines, which do not queue.
const MOST_ATTEMPTS: u32 = 20;
/// How many workers a statement may lose, one after another.
const MOST_LOST_WORKERS: u32 = 3;
const QUIET_START: Duration = Duration::from_secs(2);
const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

/// A statement with all that is needed to bind it.
#[derive(Clone)]
pub(super) struct Request {
    parsed: Arc<Parsed>,
    embedded: Arc<[Statement]>,
}

impl Request {
    fn whole(parsed: &Arc<Parsed>) -> Self {
        Self { parsed: Arc::clone(parsed), embedded: parsed.embedded.as_slice().into() }
    }

    pub fn statement(&self) -> &Statement {
        &self.parsed.statement
    }

    /// For `statement`, which is part of `parsed`.
    pub fn of(parsed: &Parsed, statement: &Statement) -> Self {
        let (embedded, text) = (parsed.embedded.clone(), String::new());
        let (syntax, words) = (parsed.syntax.clone(), parsed.words.clone());
        Self::whole(&Arc::new(Parsed { statement: statement.clone(), embedded, text, syntax, words, ..*parsed }))
    }
}

/// What one statement's attempts share.
pub(super) struct Run {
    pub trace: Arc<Trace>,
    pub interrupt: Interrupt,
    pub stop: CancellationToken,
}

impl Session {
    /// Runs one statement in the open transaction, starting an implicit one if there is none.
    ///
    /// With `ends_batch` nothing follows it, so an implicit transaction is committed before this returns. A query that
    /// follows other statements may still fail while its rows are read, so then that is left to [`Self::sync`].
    pub async fn execute(
        &mut self,
        parsed: &Arc<Parsed>,
        parameters: &[Parameter],
        ends_batch: bool,
    ) -> Result<Outcome> {
        self.make_assignments()?;
        self.report_statement(&parsed.text);
        let mut recording = self.recording(parsed.text.clone(), Some(parsed.statement.kind_name()));
        let run =
            Run { trace: Arc::clone(&recording.trace), interrupt: self.interrupt(), stop: CancellationToken::new() };
        let stop = run.stop.clone().drop_guard();
        let (source, schema) = match self.dispatch(parsed, parameters, ends_batch, &run).await {
            Ok(Dispatched::Rows(source, schema)) => (source, schema),
            Ok(Dispatched::Output(Output::Plan(plan, schema))) => {
                recording.plan = Some(Arc::clone(&plan));
                (Source::Plan(plan, self.runner(Arc::clone(&run.trace)).context()), schema)
            }
            Ok(Dispatched::Output(Output::Stream(rows, schema, plan))) => {
                recording.plan = plan;
                (Source::Stream(rows), schema)
            }
            Ok(Dispatched::Output(Output::Rows(batch))) => (Source::Batch(batch.clone()), batch.schema()),
            // A continuous stream that has found nothing leaves no record.
            Ok(Dispatched::Output(Output::Done(tag)))
                if self.job.as_ref().is_some_and(|job| job.is_continuous) && run.trace.contended.lock().is_empty() =>
            {
                recording.discard();
                return Ok(Outcome::Done(tag));
            }
            Ok(Dispatched::Output(Output::Done(tag))) => return Ok(finished(recording, Outcome::Done(tag))),
            Ok(Dispatched::Outcome(outcome)) => return Ok(finished(recording, outcome)),
            Err(error) => {
                recording.finish(Err(&error));
                self.fail();
                return Err(error);
            }
        };
        Ok(Outcome::Rows(Rows::start(source, schema, self.warehouse.runtime(), run.interrupt, recording, stop)))
    }

    pub(super) async fn dispatch(
        &mut self,
        parsed: &Arc<Parsed>,
        parameters: &[Parameter],
        ends_batch: bool,
        run: &Run,
    ) -> Result<Dispatched> {
        self.check_usable(&parsed.statement)?;
        self.open();
        if !matches!(parsed.statement, Statement::Transaction(Control::Commit | Control::Rollback)) {
            self.warehouse.refresh().await?;
        }
        self.follow_providers(parsed, run).await?;
        let (request, parameters) = match &parsed.statement {
            Statement::Execute { name, arguments } => {
                self.bind_prepared(parsed, name, arguments, parameters, run).await?
            }
            Statement::Fetch(fetch) => return self.fetch(fetch, run).await,
            Statement::DeclareCursor(declare) => {
                return self.declare(parsed, declare, parameters, ends_batch).await.map(Dispatched::Outcome);
            }
            Statement::Block(block) => return self.run_block(block, run).await,
            Statement::ExecuteImmediate(statement) => {
                return self.execute_immediate(parsed, statement, parameters, run).await.map(Dispatched::Outcome);
            }
            Statement::Template(template) => {
                let made = self.filled(parsed, template, parameters, run).await?;
                return self.execute_made(&made, parameters, ends_batch).await.map(Dispatched::Outcome);
            }
            _ => match self.control(parsed, run).await? {
                Some(outcome) => return Ok(Dispatched::Outcome(outcome)),
                None => (Request::whole(parsed), parameters.to_vec()),
            },
        };
        if (self.open().is_read_only || self.backend.is_confined())
            && std::iter::once(&request.parsed.statement).chain(request.embedded.iter()).any(commands::writes)
        {
            bail!(
                ReadOnlySqlTransaction,
                "cannot execute {} in a read-only transaction",
                request.parsed.statement.kind_name()
            );
        }
        if let Statement::ControlJob(control) = request.statement() {
            return Ok(Dispatched::Output(Output::Rows(Box::pin(self.control_job(control, &request, run)).await?)));
        }
        let refreshes = matches!(request.statement(), Statement::Refresh(_) | Statement::CreateDataset(_));
        let _alone = match refreshes && self.job.is_none() {
            false => None,
            true => match Box::pin(self.begin_refresh(&request, run)).await? {
                Refreshed::Ready(alone) => alone,
                Refreshed::Done => return Ok(Dispatched::Output(Output::Done(request.statement().kind_name()))),
            },
        };
        let may_fail_later = matches!(request.statement(), Statement::Query(_) | Statement::Copy(_));
        let commits = ends_batch && !self.open().is_explicit && (self.open().is_fresh() || !may_fail_later);
        let may_retry = commits && self.open().is_fresh() && self.input.is_none();
        let mut turns = Vec::new();
        for _ in 1..MOST_ATTEMPTS {
            match self.attempt(&request, &parameters, commits, &turns, run).await {
                Err(error) if may_retry && error.condition == Condition::SerializationFailure => {
                    self.roll_back();
                    run.trace.release();
                    turns.clear();
                    // Those with a slot in the queue may be waiting for this statement's turn to end.
                    run.trace.ticket.exempt();
                    turns = self.take_turns(run).await?;
                }
                outcome => return outcome.map(Dispatched::Output),
            }
        }
        self.attempt(&request, &parameters, commits, &turns, run).await.map(Dispatched::Output)
    }

    async fn attempt(
        &mut self,
        request: &Request,
        parameters: &[Parameter],
        commits: bool,
        turns: &[Turn],
        run: &Run,
    ) -> Result<Output> {
        // The snapshot of the tables comes first: a policy must never be older than the rows that it covers.
        let tables = self.tables();
        let before = (self.warehouse.workers.is_some() && self.input.is_none()).then(|| tables.savepoint());
        let mut lost = 0;
        let output = loop {
            match (self.run_command(request, parameters, &tables, !turns.is_empty(), run).await, &before) {
                (Err(error), Some(before))
                    if error.condition == Condition::ConnectionFailure && lost < MOST_LOST_WORKERS =>
                {
                    tracing::info!(%error, "a statement runs again");
                    METRICS.worker_retries.inc();
                    tables.roll_back_to(before);
                    lost += 1;
                }
                (outcome, _) => break outcome?,
            }
        };
        drop(before);
        run.trace.contended.lock().extend(tables.written_tables());
        drop(tables);
        if commits {
            self.commit(turns, &run.interrupt).await?;
        }
        Ok(output)
    }

    async fn run_command(
        &mut self,
        request: &Request,
        parameters: &[Parameter],
        tables: &Arc<Transaction>,
        has_turn: bool,
        run: &Run,
    ) -> Result<Output> {
        let frame = self.frame(request, Arc::clone(tables), Parameters::Bound(parameters.to_vec()), run)?;
        let mut cx = Cx::new(frame, self.state.staged.clone(), self.author());
        (cx.has_turn, cx.input, cx.job) = (has_turn, self.input.take(), self.job.clone());
        let parsed = Arc::clone(&request.parsed);
        let (output, staged) = self
            .on_query_runtime(run, async move { Ok((commands::run(&mut cx, &parsed.statement).await?, cx.staged)) })
            .await?;
        self.state.staged = staged;
        Ok(output)
    }

    async fn take_turns(&self, run: &Run) -> Result<Vec<Turn>> {
        let mut turns = Vec::new();
        let tables = run.trace.contended.lock().clone();
        for table in &tables {
            tokio::select! {
                turn = self.warehouse.services.lake.take_turn(table) => turns.push(turn?),
                reason = run.interrupt.fired() => return Err(reason),
            }
        }
        self.warehouse.refresh().await.map(|()| turns)
    }

    /// Plans a statement without running it. `declared` has the client's type for each parameter that it gave one.
    pub async fn describe(&mut self, parsed: &Arc<Parsed>, declared: &[Option<DataType>]) -> Result<Description> {
        let mut types = declared.to_vec();
        types.resize(parsed.parameter_count.max(declared.len()), None);
        let recording = self.recording(parsed.text.clone(), Some(parsed.statement.kind_name()));
        let described = async {
            self.check_usable(&parsed.statement)?;
            self.warehouse.refresh().await?;
            self.follow_providers(parsed, &self.quiet_run()).await?;
            match &parsed.statement {
                Statement::Execute { name, .. } => {
                    let prepared = self.prepared_statement(name)?;
                    let columns = self
                        .describe_request(&prepared.request, prepared.types.iter().cloned().map(Some).collect())
                        .await?
                        .columns;
                    Ok(Description {
                        parameters: types.into_iter().map(|known| known.unwrap_or(types::STRING)).collect(),
                        columns,
                    })
                }
                Statement::Fetch(fetch) => {
                    Ok(Description { parameters: Vec::new(), columns: self.fetched_columns(fetch)? })
                }
                Statement::Template(template) => {
                    let made = self.filled(parsed, template, &[], &self.quiet_run()).await?;
                    self.describe_request(&Request::whole(&made), types).await
                }
                Statement::ExecuteImmediate(statement) if statement.into.is_empty() => {
                    let (made, values) = self.immediate(parsed, statement, &[], &self.quiet_run()).await?;
                    let shadowed = self.name_arguments(statement, &values);
                    let known = values.iter().map(|value| Some(value.data_type())).collect();
                    let described = self.describe_request(&Request::whole(&made), known).await;
                    self.restore(shadowed);
                    Ok(Description { parameters: Vec::new(), ..described? })
                }
                _ => self.describe_request(&Request::whole(parsed), types).await,
            }
        };
        let described = described.await;
        // A refusal is on record even though the statement never ran.
        match &described {
            Ok(_) => recording.discard(),
            Err(error) => recording.finish(Err(error)),
        }
        described
    }

    pub(super) async fn describe_request(
        &self,
        request: &Request,
        mut types: Vec<Option<DataType>>,
    ) -> Result<Description> {
        let (run, tables) = (self.quiet_run(), self.tables_so_far());
        // Once to learn the open types, and again with them, since the result's types may follow from theirs.
        loop {
            let is_settled = types.iter().all(Option::is_some);
            let frame =
                self.frame(request, Arc::clone(&tables), Parameters::Described(Mutex::new(types.clone())), &run)?;
            let (env, parsed) = (Arc::clone(&frame.env), Arc::clone(&request.parsed));
            let columns =
                self.on_query_runtime(&run, async move { commands::describe(&frame, &parsed.statement).await }).await;
            if is_settled {
                return Ok(Description { parameters: types.into_iter().flatten().collect(), columns: columns? });
            }
            if let Parameters::Described(learnt) = &env.parameters {
                types = learnt
                    .lock()
                    .iter()
                    .map(|known| Some(known.clone().filter(|known| !known.is_null()).unwrap_or(types::STRING)))
                    .collect();
            }
        }
    }

    pub(super) fn quiet_run(&self) -> Run {
        Run { trace: Arc::<Trace>::default(), interrupt: self.interrupt(), stop: CancellationToken::new() }
    }

    fn check_usable(&self, statement: &Statement) -> Result<()> {
        let ends_failure =
            matches!(statement, Statement::Transaction(Control::Commit | Control::Rollback | Control::RollbackTo(_)));
        if self.status() == TransactionStatus::Failed && !ends_failure {
            bail!(
                InFailedSqlTransaction,
                "current transaction is aborted, commands ignored until end of transaction block"
            );
        }
        Ok(())
    }

    /// The newest catalog with the transaction's own changes and the session's temporary tables.
    pub(super) fn catalog(&self) -> Result<Snapshot> {
        let newest = self.warehouse.services.metastore.snapshot();
        let staged = &self.state.staged;
        let catalog =
            staged.changes.iter().try_fold(newest, |catalog, change| catalog.apply(change)).map_err(overtaken)?;
        Ok(staged.temporary.over(catalog))
    }

    /// Who the session acts as, with the groups that they are in now.
    pub(super) fn identity(&self, catalog: &Snapshot) -> Result<Identity> {
        let is_enabled = |user| catalog.principal(user).is_ok_and(|user| user.is_enabled_user());
        // That of an unattended session may be a group.
        if catalog.principal(self.login).ok().is_none_or(|login| login.is_disabled()) {
            bail!(InvalidAuthorizationSpecification, "the session's user has been dropped or disabled");
        }
        if self.state.user != self.login
            && self.job.is_none()
            && !(self.identity_of(self.login, catalog)?.is_admin && is_enabled(self.state.user))
        {
            return Err(err!(InsufficientPrivilege, "permission denied: the session can no longer act as that user")
                .hint("RESET SESSION AUTHORIZATION."));
        }
        self.identity_of(self.state.user, catalog)
    }

    pub(super) fn identity_of(&self, user: Id, catalog: &Snapshot) -> Result<Identity> {
        identity_with(catalog, user, if user == self.login { &self.claimed_groups } else { &[] })
    }

    pub(super) fn frame(
        &self,
        request: &Request,
        transaction: Arc<Transaction>,
        parameters: Parameters,
        run: &Run,
    ) -> Result<Frame> {
        let catalog = self.catalog()?;
        let mut settings = self.state.staged.settings.clone();
        let is_read_only =
            self.transaction.as_ref().map_or(settings.is_on(setting::READ_ONLY), |open| open.is_read_only);
        if is_read_only {
            settings.set(setting::TRANSACTION_READ_ONLY, "on")?;
        }
        let mut runner = self.runner(Arc::clone(&run.trace));
        // OPTIMIZE writes all that it reads, so workers would only add a journey.
        let workers =
            self.warehouse.workers.as_ref().filter(|_| !matches!(request.statement(), Statement::Optimize(_)));
        if let Some(distributing) = workers.and_then(|workers| workers.engine(&settings)) {
            runner.engine = engine::as_set(distributing, &settings);
        }
        let env = Env {
            services: Arc::clone(&self.warehouse.services),
            user: Arc::new(self.identity(&catalog)?),
            backend: Arc::clone(&self.backend),
            catalog,
            settings,
            temporary: self.state.staged.temporary.clone(),
            transaction,
            parameters,
            now_micros: Timestamp::now().0,
            cancelled: run.stop.clone(),
            trace: Arc::clone(&run.trace),
            runner,
        };
        let frame = Frame::new(Arc::new(env), request.parsed.syntax.clone(), Arc::clone(&request.embedded));
        Ok(Frame { words: request.parsed.words.clone(), doing: request.statement().kind_name().into(), ..frame })
    }

    /// Reports progress only for a statement that has run for a while, and then not too often.
    pub(super) fn runner(&self, trace: Arc<Trace>) -> Runner {
        let ticket = Arc::clone(&trace.ticket);
        let next_report = Mutex::new(Instant::now() + QUIET_START);
        let progress = move |task: &str, done, total| {
            let (now, mut next) = (Instant::now(), next_report.lock());
            if now >= *next {
                *next = now + PROGRESS_INTERVAL;
                trace.send(Notice::Progress { task: task.to_owned(), done, total });
            }
        };
        let engine = engine::as_set(&self.warehouse.services.engine, &self.state.staged.settings);
        Runner { engine, progress: Arc::new(progress), ticket }
    }

    pub(super) fn author(&self) -> Author {
        let user =
            self.warehouse.services.metastore.snapshot().principal(self.state.user).map(|user| user.name.clone());
        let note = self.state.staged.settings.get(setting::COMMIT_NOTE).filter(|note| !note.is_empty());
        Author { id: self.state.user.to_string(), name: user.unwrap_or_default(), note: note.map(str::to_owned) }
    }

    pub(super) fn interrupt(&self) -> Interrupt {
        Interrupt::new(
            &self.backend.canceller,
            Duration::from_millis(self.state.staged.settings.parsed(setting::STATEMENT_TIMEOUT).unwrap_or(0)),
        )
    }

    /// A panic there fails this statement alone. An interrupted task has ended by the time this returns, so it can
    /// stage nothing later.
    pub(super) async fn on_query_runtime<T: Send + 'static>(
        &self,
        run: &Run,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let mut task = self.warehouse.runtime().spawn(engine::interrupt::stopped_by(run.stop.clone(), work));
        tokio::select! {
            biased;
            outcome = &mut task => {
                run.trace.ticket.leave();
                outcome?
            }
            reason = run.interrupt.fired() => {
                run.stop.cancel();
                task.abort();
                task.await.ok();
                Err(reason)
            }
        }
    }
}

pub(super) enum Dispatched {
    Rows(Source, SchemaRef),
    Output(Output),
    Outcome(Outcome),
}

fn finished(recording: Recording, outcome: Outcome) -> Outcome {
    recording.finish(Ok(()));
    outcome
}
