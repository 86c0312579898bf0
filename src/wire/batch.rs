//! Drivers send a batch as one Bind and Execute for each row. Those of an INSERT that have already arrived are run as
//! one statement, and then answered one by one.

use bytes::Bytes;

use super::connection::{Connection, UNNAMED};
use super::extended::Prepared;
use super::fault::Fault;
use super::frontend::{Bind, Decode, Execute, tag};
use crate::session::{Parameter, Session};

const MOST_VALUES: usize = 100_000;

impl Connection {
    /// The tag for an Execute whose rows are in, or `None` if it is to be run on its own.
    pub(super) async fn run_in_batch(
        &mut self,
        prepared: &Prepared,
        first: &[Parameter],
    ) -> Result<Option<String>, Fault> {
        let Some(statement) = &prepared.statement else { return Ok(None) };
        let Some(rows) = Session::rows_of_batchable(statement) else { return Ok(None) };
        if self.batch.left == 0 {
            let mut runs = vec![first.to_vec()];
            runs.extend(self.later_runs(prepared, MOST_VALUES / first.len().max(rows)));
            if runs.len() == 1 {
                return Ok(None);
            }
            let succeeded = self.client.attend(self.session.execute_batch(statement, &runs)).await?;
            self.batch = Batch { left: runs.len(), succeeded };
        }
        self.batch.left -= 1;
        Ok(self.batch.succeeded.then(|| format!("INSERT 0 {rows}")))
    }

    /// The parameters of the runs of the same statement that come next.
    fn later_runs(&self, prepared: &Prepared, most: usize) -> Vec<Vec<Parameter>> {
        let mut frames = self.client.transport.arrived().filter(|(tag, body)| (*tag, *body) != (tag::DESCRIBE, b"P\0"));
        let next_run = || {
            let ((tag::BIND, bind), (tag::EXECUTE, execute)) = (frames.next()?, frames.next()?) else { return None };
            let (bind, execute) = (
                Bind::decode(Bytes::copy_from_slice(bind)).ok()?,
                Execute::decode(Bytes::copy_from_slice(execute)).ok()?,
            );
            let is_same = std::ptr::eq(self.statements.get(&bind.statement)?.as_ref(), prepared);
            (is_same && bind.portal == UNNAMED && execute.portal == UNNAMED)
                .then(|| self.parameters(prepared, &bind).ok())?
        };
        std::iter::from_fn(next_run).take(most).collect()
    }
}

/// The Executes that were tried together and are still to be answered. If that failed, each now runs on its own, so
/// that the error comes at the row that causes it.
#[derive(Default)]
pub struct Batch {
    left: usize,
    succeeded: bool,
}
