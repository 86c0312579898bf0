//! DECLARE, FETCH, MOVE and CLOSE. A cursor is a running query that is read a part at a time, forward only.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use futures::{StreamExt, TryStreamExt};
use tarn_catalog::Timestamp;
use tarn_sql::Parsed;
use tarn_sql::ast::{DeclareCursor, Distance, Fetch, Name};
use tokio::sync::Mutex;

use super::cancel::Interrupt;
use super::execute::{Dispatched, Run};
use super::rows::Source;
use super::{Outcome, Parameter, Rows, Session};
use crate::error::{Error, Result};
use crate::system::sessions::{Canceller, Declaration};
use crate::{bail, err};

pub(super) struct Cursor {
    schema: SchemaRef,
    pub declaration: Arc<Declaration>,
    /// Whether the transaction that declared it is still open.
    is_new: bool,
    position: Arc<Mutex<Position>>,
}

struct Position {
    rows: Rows,
    /// Read from the query, but not yet fetched.
    ahead: Option<RecordBatch>,
    passed: u64,
    has_failed: bool,
}

impl Position {
    /// The next rows, up to the one of number `last`.
    async fn next(&mut self, last: u64) -> Result<Option<RecordBatch>> {
        if self.passed >= last {
            return Ok(None);
        }
        if self.ahead.is_none() {
            self.ahead = self.rows.next().await.inspect_err(|_| self.has_failed = true)?;
        }
        let Some(batch) = self.ahead.take() else { return Ok(None) };
        let count = usize::try_from(last - self.passed).unwrap_or(usize::MAX).min(batch.num_rows());
        self.ahead = Some(batch.slice(count, batch.num_rows() - count)).filter(|rest| rest.num_rows() > 0);
        self.passed += count as u64;
        Ok(Some(batch.slice(0, count)))
    }
}

fn key(name: &Name) -> String {
    name.last().to_lowercase()
}

fn no_such_cursor(name: &Name) -> Error {
    err!(InvalidCursorName, "cursor \"{}\" does not exist", name.last())
}

impl Session {
    /// The columns of an open cursor.
    pub fn cursor_columns(&self, name: &str) -> Option<SchemaRef> {
        self.cursors.get(&name.to_lowercase()).map(|cursor| Arc::clone(&cursor.schema))
    }

    pub(super) async fn declare(
        &mut self,
        parsed: &Parsed,
        declare: &DeclareCursor,
        parameters: &[Parameter],
        ends_batch: bool,
    ) -> Result<Outcome> {
        if !declare.hold && ends_batch && !self.open().is_explicit {
            bail!(NoActiveSqlTransaction, "DECLARE CURSOR can only be used in transaction blocks");
        }
        if self.cursors.contains_key(&key(&declare.name)) {
            bail!(DuplicateCursor, "cursor \"{}\" already exists", declare.name.last());
        }
        super::check_room_for_cursor(self.cursors.len())?;
        let query = Arc::new(Parsed { statement: declare.query.as_ref().clone(), ..parsed.clone() });
        let Outcome::Rows(mut rows) = Box::pin(self.execute(&query, parameters, false)).await? else {
            bail!(Internal, "a cursor's query gave no rows")
        };
        // From here on it is each FETCH that can be cancelled or time out.
        rows.set_interrupt(Interrupt::new(&Canceller::default(), Duration::ZERO));
        let schema = rows.schema();
        let position = Arc::new(Mutex::new(Position { rows, ahead: None, passed: 0, has_failed: false }));
        let (name, statement) = (declare.name.last().to_owned(), parsed.text.clone());
        let declaration = Arc::new(Declaration { name, statement, hold: declare.hold, time: Timestamp::now() });
        self.cursors.insert(key(&declare.name), Cursor { schema, declaration, is_new: true, position });
        Ok(Outcome::Done("DECLARE CURSOR".to_owned()))
    }

    pub(super) async fn fetch(&mut self, fetch: &Fetch, run: &Run) -> Result<Dispatched> {
        let cursor = self.cursors.get(&key(&fetch.name)).ok_or_else(|| no_such_cursor(&fetch.name))?;
        let position = Arc::clone(&cursor.position).try_lock_owned().ok().filter(|position| !position.has_failed);
        let position = position
            .ok_or_else(|| err!(ObjectNotInPrerequisiteState, "cursor \"{}\" cannot be run", fetch.name.last()))?;
        let passed = position.passed;
        let (skipped, last) = match fetch.distance {
            Distance::Forward(count @ 1..) => (passed, passed.saturating_add(count)),
            Distance::Relative(count @ 1..) => (passed.saturating_add(count - 1), passed.saturating_add(count)),
            Distance::Absolute(row) if row > passed => (row - 1, row),
            _ if passed == 0 => (0, 0),
            _ => bail!(ObjectNotInPrerequisiteState, "cursor can only scan forward"),
        };
        let batches = futures::stream::try_unfold(position, move |mut position| async move {
            while position.next(skipped).await?.is_some() {}
            let batch = position.next(last).await?;
            // The cursor is free again by the time its reader has seen the end.
            Ok::<_, Error>(batch.map(|batch| (batch, position)))
        });
        if !fetch.is_move {
            return Ok(Dispatched::Rows(Source::Stream(batches.boxed()), Arc::clone(&cursor.schema)));
        }
        let count = self.on_query_runtime(run, batches.try_fold(0, async |count, batch| Ok(count + batch.num_rows())));
        Ok(Dispatched::Outcome(Outcome::Done(format!("MOVE {}", count.await?))))
    }

    pub(super) fn fetched_columns(&self, fetch: &Fetch) -> Result<Option<SchemaRef>> {
        let columns = self.cursor_columns(fetch.name.last()).ok_or_else(|| no_such_cursor(&fetch.name))?;
        Ok((!fetch.is_move).then_some(columns))
    }

    pub(super) fn close_cursor(&mut self, name: Option<&Name>) -> Result<()> {
        match name {
            Some(name) => drop(self.cursors.remove(&key(name)).ok_or_else(|| no_such_cursor(name))?),
            None => self.cursors.clear(),
        }
        Ok(())
    }

    /// Only a cursor WITH HOLD outlives its transaction, and only if that commits.
    pub(super) fn end_cursors(&mut self, committed: bool) {
        self.cursors.retain(|_, cursor| !std::mem::take(&mut cursor.is_new) || (cursor.declaration.hold && committed));
    }
}
