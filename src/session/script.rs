//! Statements that run other statements: BEGIN ... END, EXECUTE IMMEDIATE, and those with `IDENTIFIER(...)`.
//!
//! Each inner statement goes through [`Session::execute`], so it is checked and recorded like any other.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, StructArray};
use datafusion::arrow::compute::concat_batches;
use datafusion::common::ScalarValue;
use datafusion::execution::memory_pool::MemoryConsumer;
use futures::FutureExt;
use futures::future::BoxFuture;
use tarn_sql::ast::{ExecuteImmediate, Handler, Loop, Step, Template};
use tarn_sql::sqlparser::ast::Expr;
use tarn_sql::{Parsed, Statement};

use super::execute::{Dispatched, Request, Run};
use super::rows::Source;
use super::{Outcome, Parameter, Session};
use crate::commands::variables;
use crate::error::{Error, Result};
use crate::plan::{Binder, Parameters, Variable};
use crate::{bail, err};

const DEEPEST_NESTING: usize = 16;
/// No handler takes the loss of a login, a conflict between transactions, a cancel or a bug.
const UNHANDLED_CLASSES: [&str; 4] = ["28", "40", "57", "XX"];

/// How a step ended.
enum Flow<'a> {
    Next,
    Leave(&'a str),
    Iterate(&'a str),
    /// An EXIT handler has run, of the block at this depth.
    Exit(usize),
}

/// A handler that is in force.
#[derive(Clone, Copy)]
struct Declared<'a> {
    handler: &'a Handler,
    /// That of its block.
    depth: usize,
    /// How many variables had been declared by then. It sees no later one.
    variables: usize,
}

struct Script<'a> {
    session: &'a mut Session,
    /// Made once, so that a cancel between two steps is not forgotten.
    interrupted: BoxFuture<'a, Error>,
    /// The rows of the last statement, if it gave any.
    result: Option<RecordBatch>,
    /// How many lists of steps are running.
    depth: usize,
    /// Each variable that the script has declared, with what its name meant before.
    shadowed: Vec<(String, Option<Variable>)>,
    handlers: Vec<Declared<'a>>,
    /// An error that no handler took is on its way out.
    has_failed: bool,
}

impl Session {
    pub(super) async fn run_block(&mut self, block: &Step, run: &Run) -> Result<Dispatched> {
        let mut script = Script {
            session: self,
            interrupted: run.interrupt.fired().boxed(),
            result: None,
            depth: 0,
            shadowed: Vec::new(),
            handlers: Vec::new(),
            has_failed: false,
        };
        script.step(block).await?;
        Ok(match script.result {
            Some(rows) => Dispatched::Rows(Source::Batch(rows.clone()), rows.schema()),
            None => Dispatched::Outcome(Outcome::Done("DO".to_owned())),
        })
    }

    /// The values of expressions that read no table.
    async fn values(
        &self,
        parsed: &Parsed,
        exprs: Vec<Expr>,
        parameters: &[Parameter],
        run: &Run,
    ) -> Result<Vec<ScalarValue>> {
        let request = Request::of(parsed, &parsed.statement);
        let frame = self.frame(&request, self.tables_so_far(), Parameters::Bound(parameters.to_vec()), run)?;
        let values = async move {
            let mut binder = Binder::new(&frame);
            exprs.iter().map(|expr| binder.constant(expr, None)).collect()
        };
        self.on_query_runtime(run, values).await
    }

    /// The statement that a template stands for now.
    pub(super) async fn filled(
        &self,
        parsed: &Parsed,
        template: &Template,
        parameters: &[Parameter],
        run: &Run,
    ) -> Result<Arc<Parsed>> {
        let mut text = template.pieces[0].clone();
        for (value, after) in
            self.values(parsed, template.names.clone(), parameters, run).await?.iter().zip(&template.pieces[1..])
        {
            let name = text_of(value, "IDENTIFIER")?;
            let name =
                tarn_sql::parse_name(name, &parsed.syntax).map_err(|_| err!(InvalidName, "'{name}' is not a name"))?;
            // Always in backticks, so that a name is never taken for a keyword.
            let parts: Vec<_> = name.parts.iter().map(|part| format!("`{}`", part.replace('`', "``"))).collect();
            text.extend([" ", &parts.join("."), " ", after]);
        }
        only_statement(&text, parsed)
    }

    /// Runs a statement that was made at run time. A position in it would mean nothing to the client.
    pub(super) async fn execute_made(
        &mut self,
        made: &Arc<Parsed>,
        parameters: &[Parameter],
        ends_batch: bool,
    ) -> Result<Outcome> {
        if self.nesting >= DEEPEST_NESTING {
            bail!(StatementTooComplex, "statements run each other more than {DEEPEST_NESTING} deep");
        }
        self.nesting += 1;
        let outcome = self.execute_boxed(made, parameters, ends_batch).await;
        self.nesting -= 1;
        outcome.map_err(|error| Error { position: None, ..error })
    }

    pub(super) fn execute_boxed<'a>(
        &'a mut self,
        parsed: &'a Arc<Parsed>,
        parameters: &'a [Parameter],
        ends_batch: bool,
    ) -> BoxFuture<'a, Result<Outcome>> {
        self.execute(parsed, parameters, ends_batch).boxed()
    }

    /// The statement of an EXECUTE IMMEDIATE, and the values after USING.
    pub(super) async fn immediate(
        &self,
        parsed: &Parsed,
        statement: &ExecuteImmediate,
        parameters: &[Parameter],
        run: &Run,
    ) -> Result<(Arc<Parsed>, Vec<Parameter>)> {
        let exprs = std::iter::once(&statement.text).chain(statement.using.iter().map(|(_, value)| value));
        let mut values = self.values(parsed, exprs.cloned().collect(), parameters, run).await?;
        Ok((only_statement(text_of(&values.remove(0), "EXECUTE IMMEDIATE")?, parsed)?, values))
    }

    /// Gives each `:name` its value, and returns the variables as they were.
    pub(super) fn name_arguments(
        &mut self,
        statement: &ExecuteImmediate,
        values: &[Parameter],
    ) -> Vec<(String, Option<Variable>)> {
        let name = |(alias, value): &(Option<String>, Expr)| match value {
            Expr::Identifier(variable) if alias.is_none() => Some(variable.value.clone()),
            _ => alias.clone(),
        };
        let named = statement
            .using
            .iter()
            .zip(values)
            .filter_map(|(given, value)| Some((format!(":{}", name(given)?), value.clone())));
        self.shadow(named.collect())
    }

    /// As [`Self::execute`], with values for the statement's `:name` markers.
    pub async fn execute_with(
        &mut self,
        parsed: &Arc<Parsed>,
        named: &[(String, Parameter)],
        ends_batch: bool,
    ) -> Result<Outcome> {
        let shadowed = self.shadow(named.iter().map(|(name, value)| (format!(":{name}"), value.clone())).collect());
        let outcome = self.execute(parsed, &[], ends_batch).await;
        self.restore(shadowed);
        outcome
    }

    pub(super) async fn execute_immediate(
        &mut self,
        parsed: &Parsed,
        statement: &ExecuteImmediate,
        parameters: &[Parameter],
        run: &Run,
    ) -> Result<Outcome> {
        let (made, values) = self.immediate(parsed, statement, parameters, run).await?;
        if !statement.into.is_empty() && !matches!(made.statement, Statement::Query(_) | Statement::Template(_)) {
            bail!(SyntaxError, "EXECUTE IMMEDIATE ... INTO takes a query");
        }
        let shadowed = self.name_arguments(statement, &values);
        let outcome = self.execute_made(&made, &values, false).await;
        self.restore(shadowed);
        if statement.into.is_empty() {
            return outcome;
        }
        let row = self
            .all_rows(outcome?)
            .await?
            .ok_or_else(|| err!(SyntaxError, "EXECUTE IMMEDIATE ... INTO takes a query"))?;
        let frame = self.frame(
            &Request::of(parsed, &parsed.statement),
            self.tables_so_far(),
            Parameters::Bound(Vec::new()),
            run,
        )?;
        variables::assign_row(&frame, &mut self.state.staged.temporary, &statement.into, &row)?;
        Ok(Outcome::Done("SET".to_owned()))
    }

    fn shadow(&mut self, values: Vec<(String, ScalarValue)>) -> Vec<(String, Option<Variable>)> {
        let variables = &mut self.state.staged.temporary.variables;
        let set = |(name, value): (String, ScalarValue)| {
            (name.to_lowercase(), variables.insert(name.to_lowercase(), Variable { value, default: None }))
        };
        values.into_iter().map(set).collect()
    }

    pub(super) fn restore(&mut self, shadowed: Vec<(String, Option<Variable>)>) {
        let variables = &mut self.state.staged.temporary.variables;
        for (name, earlier) in shadowed.into_iter().rev() {
            variables.remove(&name);
            variables.extend(earlier.map(|earlier| (name, earlier)));
        }
    }

    async fn all_rows(&self, outcome: Outcome) -> Result<Option<RecordBatch>> {
        let Outcome::Rows(mut rows) = outcome else { return Ok(None) };
        let memory =
            MemoryConsumer::new("rows of a script").register(&self.warehouse.services.engine.runtime_env().memory_pool);
        let mut batches = Vec::new();
        while let Some(batch) = rows.next().await? {
            memory.try_grow(batch.get_array_memory_size())?;
            batches.push(batch);
        }
        Ok(Some(concat_batches(&rows.schema(), &batches)?))
    }
}

fn text_of<'a>(value: &'a ScalarValue, clause: &str) -> Result<&'a str> {
    value.try_as_str().flatten().ok_or_else(|| err!(DatatypeMismatch, "{clause} takes a string that is not NULL"))
}

fn only_statement(text: &str, outer: &Parsed) -> Result<Arc<Parsed>> {
    let mut statements =
        tarn_sql::parse(text, &outer.syntax).map_err(|error| Error { position: None, ..error.into() })?;
    match statements.pop().filter(|_| statements.is_empty()) {
        Some(Parsed {
            statement: kind @ (Statement::Transaction(_) | Statement::Copy(_) | Statement::DiscardAll),
            ..
        }) => {
            Err(Error::unsupported(format_args!("{} with a text or name that is made at run time", kind.kind_name())))
        }
        Some(statement) => Ok(Arc::new(statement)),
        None => bail!(SyntaxError, "exactly one statement is needed here"),
    }
}

impl<'a> Script<'a> {
    /// Runs a statement. Where a handler may take its failure, that undoes only the statement.
    async fn run(&mut self, statement: &Parsed) -> Result<Option<RecordBatch>> {
        if self.handlers.is_empty() {
            return self.execute(statement).await;
        }
        let tables = self.session.tables();
        let (savepoint, state) = (tables.savepoint(), self.session.state.clone());
        // An error would roll an implicit transaction back, and only marks an explicit one.
        let was_explicit = std::mem::replace(&mut self.session.open().is_explicit, true);
        let result = self.execute(statement).await;
        let open = self.session.open();
        (open.is_explicit, open.has_failed) = (was_explicit, false);
        if result.is_err() {
            tables.roll_back_to(&savepoint);
            self.session.state = state;
        }
        result
    }

    async fn execute(&mut self, statement: &Parsed) -> Result<Option<RecordBatch>> {
        let outcome = self.session.execute_boxed(&Arc::new(statement.clone()), &[], false).await?;
        self.session.all_rows(outcome).await
    }

    async fn holds(&mut self, condition: &Parsed) -> Result<bool> {
        let rows = self.run(condition).await?.ok_or_else(|| err!(Internal, "a condition gave no rows"))?;
        match ScalarValue::try_from_array(rows.column(0), 0).ok().filter(|_| rows.num_rows() == 1) {
            Some(ScalarValue::Boolean(holds)) => Ok(holds == Some(true)),
            Some(ScalarValue::Null) => Ok(false),
            _ => Err(err!(DatatypeMismatch, "a condition must be one BOOLEAN").at(Some(condition.position))),
        }
    }

    /// Runs steps in turn. The variables and handlers that they declare last until their end.
    async fn steps(&mut self, steps: &'a [Step]) -> Result<Flow<'a>> {
        tokio::task::yield_now().await;
        let (variables, handlers, mut flow) = (self.shadowed.len(), self.handlers.len(), Flow::Next);
        let mut steps = steps.iter();
        self.depth += 1;
        loop {
            if let Some(reason) = (&mut self.interrupted).now_or_never() {
                self.has_failed = true;
                return Err(reason);
            }
            let (Flow::Next, Some(step)) = (&flow, steps.next()) else { break };
            if let Step::Statement(statement) = step
                && let Statement::DeclareVariable(declare) = &statement.statement
            {
                for name in declare.names.iter().map(|name| name.last().to_lowercase()) {
                    let earlier = self.session.state.staged.temporary.variables.remove(&name);
                    self.shadowed.push((name, earlier));
                }
            }
            flow = match self.step(step).await {
                Ok(flow) => flow,
                Err(error) => self.handle(error).await?,
            };
        }
        self.session.restore(self.shadowed.split_off(variables));
        self.handlers.truncate(handlers);
        let is_exited = matches!(flow, Flow::Exit(depth) if depth == self.depth);
        self.depth -= 1;
        Ok(if is_exited { Flow::Next } else { flow })
    }

    /// Runs the handler of the nearest block that has one for an error, preferring one that names it.
    fn handle(&mut self, error: Error) -> BoxFuture<'_, Result<Flow<'a>>> {
        let state = error.condition.sqlstate();
        let is_final = self.has_failed || UNHANDLED_CLASSES.iter().any(|class| state.starts_with(class));
        let names_it = |declared: &Declared| declared.handler.states.iter().any(|named| named == state);
        let fitting = self.handlers.iter().rev().filter(|it| !is_final && (it.handler.takes_any || names_it(it)));
        let found = fitting.max_by_key(|it| (it.depth, names_it(it))).copied();
        let work = async move {
            let Some(Declared { handler, depth, variables }) = found else {
                self.has_failed = true;
                return Err(error);
            };
            // The handler runs as if at the end of its own block, out of reach of that block's handlers.
            let handlers = self.handlers.split_off(self.handlers.partition_point(|it| it.depth < depth));
            let mut inner = self.shadowed.split_off(variables);
            inner.iter_mut().rev().for_each(|variable| self.swap(variable));
            let flow = self.steps(std::slice::from_ref(&handler.body)).await?;
            inner.iter_mut().for_each(|variable| self.swap(variable));
            self.shadowed.extend(inner);
            self.handlers.extend(handlers);
            Ok(if handler.exits && matches!(flow, Flow::Next) { Flow::Exit(depth) } else { flow })
        };
        work.boxed()
    }

    /// Exchanges what a name means now with the meaning that is put by.
    fn swap(&mut self, (name, other): &mut (String, Option<Variable>)) {
        let variables = &mut self.session.state.staged.temporary.variables;
        *other = match other.take() {
            Some(variable) => variables.insert(name.clone(), variable),
            None => variables.remove(name),
        };
    }

    fn step(&mut self, step: &'a Step) -> BoxFuture<'_, Result<Flow<'a>>> {
        let work = async move {
            match step {
                Step::Statement(statement) => {
                    self.result = self.run(statement).await?.or(self.result.take());
                    Ok(Flow::Next)
                }
                Step::Block { label, body } => Ok(match self.steps(body).await? {
                    Flow::Leave(target) if label.as_deref() == Some(target) => Flow::Next,
                    flow => flow,
                }),
                Step::If { branches, otherwise } => {
                    for (condition, body) in branches {
                        if self.holds(condition).await? {
                            return self.steps(body).await;
                        }
                    }
                    self.steps(otherwise).await
                }
                Step::Loop { label, kind, body } => self.repeat(label.as_deref(), kind, body).await,
                Step::Leave(label) => Ok(Flow::Leave(label)),
                Step::Iterate(label) => Ok(Flow::Iterate(label)),
                Step::Handler(handler) => {
                    self.handlers.push(Declared { handler, depth: self.depth, variables: self.shadowed.len() });
                    Ok(Flow::Next)
                }
            }
        };
        work.boxed()
    }

    async fn repeat(&mut self, label: Option<&str>, kind: &Loop, body: &'a [Step]) -> Result<Flow<'a>> {
        let rows = if let Loop::For { query, .. } = kind { self.run(query).await? } else { None };
        for turn in 0.. {
            let values = match (kind, &rows) {
                (Loop::While(condition), _) if !self.holds(condition).await? => break,
                (Loop::Until(condition), _) if turn > 0 && self.holds(condition).await? => break,
                (Loop::For { row, .. }, Some(rows)) if turn < rows.num_rows() => {
                    row_variables(row.as_deref(), &rows.slice(turn, 1))?
                }
                (Loop::For { .. }, _) => break,
                _ => Vec::new(),
            };
            let variables = self.shadowed.len();
            self.shadowed.extend(self.session.shadow(values));
            let flow = self.steps(body).await?;
            self.session.restore(self.shadowed.split_off(variables));
            match flow {
                Flow::Leave(target) if label == Some(target) => break,
                Flow::Iterate(target) if label == Some(target) => {}
                Flow::Next => {}
                outward => return Ok(outward),
            }
        }
        Ok(Flow::Next)
    }
}

/// A variable for each column, and one for the whole row if it has a name.
fn row_variables(name: Option<&str>, row: &RecordBatch) -> Result<Vec<(String, ScalarValue)>> {
    let columns = row.schema_ref().fields().iter().zip(row.columns());
    let columns = columns.map(|(field, array)| Ok((field.name().clone(), ScalarValue::try_from_array(array, 0)?)));
    let whole = name.map(|name| Ok((name.to_owned(), ScalarValue::Struct(Arc::new(StructArray::from(row.clone()))))));
    columns.chain(whole).collect()
}
