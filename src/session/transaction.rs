//! A session's transaction: BEGIN, COMMIT, ROLLBACK and savepoints, and the implicit one around each batch.

use std::sync::Arc;

use tarn_catalog::{Change, Id};
use tarn_sql::ast::{self, Isolation, Name, TransactionModes};
use tokio_util::sync::CancellationToken;

use super::cancel::Interrupt;
use super::{Notice, Session, TransactionStatus};
use crate::commands::commit::Committing;
use crate::commands::{self, Staged};
use crate::delta::{self, Transaction, Turn};
use crate::error::{Error, Result, without_panic};
use crate::plan::{Settings, Trace, setting};
use crate::{bail, err};

/// All of a session that a rollback takes back, apart from its tables.
#[derive(Clone)]
pub(super) struct State {
    pub staged: Staged,
    /// Who the session acts as.
    pub user: Id,
    /// For each key that SET LOCAL has changed, the settings to take it from at the end.
    pub until_commit: Vec<(String, Settings)>,
}

pub(super) struct Open {
    /// Begun by the first statement that needs it, which is when the snapshot is taken.
    tables: Option<Arc<Transaction>>,
    pub is_explicit: bool,
    pub has_failed: bool,
    pub is_read_only: bool,
    before: State,
    savepoints: Vec<Savepoint>,
}

struct Savepoint {
    name: String,
    tables: delta::Savepoint,
    state: State,
}

impl Open {
    /// Whether nothing has run in it, so that its next statement could be run again in a new one.
    pub fn is_fresh(&self) -> bool {
        !self.is_explicit && self.tables.is_none()
    }
}

impl Session {
    pub fn status(&self) -> TransactionStatus {
        match &self.transaction {
            Some(Open { is_explicit: true, has_failed: true, .. }) => TransactionStatus::Failed,
            Some(Open { is_explicit: true, .. }) => TransactionStatus::InTransaction,
            _ => TransactionStatus::Idle,
        }
    }

    /// Fails the transaction, for an error that the session did not return itself.
    pub fn fail(&mut self) {
        self.backend.assignments.lock().clear();
        match &mut self.transaction {
            Some(open) if open.is_explicit => open.has_failed = true,
            _ => self.roll_back(),
        }
    }

    /// Ends a batch: commits its implicit transaction, if that is still open.
    pub async fn sync(&mut self) -> Result<()> {
        self.make_assignments()?;
        self.report_activity();
        let interrupt = self.interrupt();
        if self.transaction.as_ref().is_none_or(|open| open.is_explicit) {
            return Ok(());
        }
        self.commit(&[], &interrupt).await
    }

    pub(super) fn open(&mut self) -> &mut Open {
        self.transaction.get_or_insert_with(|| Open {
            tables: None,
            is_explicit: false,
            has_failed: false,
            is_read_only: self.state.staged.settings.is_on(setting::READ_ONLY),
            before: self.state.clone(),
            savepoints: Vec::new(),
        })
    }

    pub(super) fn tables(&mut self) -> Arc<Transaction> {
        let lake = Arc::clone(&self.warehouse.services.lake);
        Arc::clone(self.open().tables.get_or_insert_with(|| Arc::new(Transaction::begin(&lake))))
    }

    /// The tables that are pinned so far, for describing a statement without starting a transaction.
    pub(super) fn tables_so_far(&self) -> Arc<Transaction> {
        let open = self.transaction.as_ref().and_then(|open| open.tables.clone());
        open.unwrap_or_else(|| Arc::new(Transaction::begin(&self.warehouse.services.lake)))
    }

    pub(super) fn roll_back(&mut self) {
        if let Some(open) = self.transaction.take() {
            self.state = open.before;
            self.end_cursors(false);
        }
    }

    /// Ends the transaction either way: after an error it has been rolled back.
    pub(super) async fn commit(&mut self, turns: &[Turn], interrupt: &Interrupt) -> Result<()> {
        let Some(open) = self.transaction.take() else { return Ok(()) };
        let changes = std::mem::take(&mut self.state.staged.changes);
        let written = open.tables.iter().flat_map(|tables| tables.written_tables()).collect::<Vec<_>>();
        if let Some(tables) = open.tables.filter(|_| !written.is_empty() || !changes.is_empty()) {
            let (services, author, settings) =
                (Arc::clone(&self.warehouse.services), self.author(), self.state.staged.settings.clone());
            let (runner, cancelled) = (self.runner(Arc::<Trace>::default()), CancellationToken::new());
            let drops = changes.iter().any(|change| matches!(change, Change::Drop { .. }));
            let (has_turn, token) = (!turns.is_empty(), cancelled.clone());
            let mut task = self.warehouse.runtime().spawn(async move {
                let committing =
                    Committing { services: &services, author: &author, runner: &runner, has_turn, cancelled: &token };
                committing.commit(&tables, changes).await?;
                drop(tables);
                // The commit stands whatever becomes of the tidying up.
                for table in &written {
                    without_panic(commands::auto_compact(&committing, table, &settings))
                        .await
                        .unwrap_or_else(|error| tracing::debug!(%error, "auto-compaction gave way"));
                }
                if drops {
                    without_panic(commands::purge_expired(&services))
                        .await
                        .unwrap_or_else(|error| tracing::warn!(%error, "could not delete a dropped table"));
                }
                Ok::<_, Error>(())
            });
            let outcome = tokio::select! {
                biased;
                outcome = &mut task => outcome,
                _ = interrupt.fired() => {
                    cancelled.cancel();
                    task.await
                }
            };
            if let Err(error) = outcome.unwrap_or_else(|panic| Err(panic.into())) {
                self.state = open.before;
                self.end_cursors(false);
                return Err(error);
            }
        }
        self.end_cursors(true);
        std::mem::take(&mut self.state.staged.events).into_iter().for_each(|event| self.log(event, true));
        self.state.staged.temporary.after_commit(self.warehouse.services.metastore.snapshot());
        for (key, earlier) in std::mem::take(&mut self.state.until_commit).into_iter().rev() {
            self.state.staged.settings.reset(Some(&key), &earlier);
        }
        Ok(())
    }

    /// Returns the command tag.
    pub(super) async fn control_transaction(
        &mut self,
        statement: &ast::Transaction,
        interrupt: &Interrupt,
    ) -> Result<&'static str> {
        let status = self.status();
        let misplaced = match (statement, status) {
            (ast::Transaction::Begin(_), TransactionStatus::InTransaction) => {
                Some("there is already a transaction in progress")
            }
            (ast::Transaction::Commit | ast::Transaction::Rollback, TransactionStatus::Idle) => {
                Some("there is no transaction in progress")
            }
            _ => None,
        };
        misplaced.into_iter().for_each(|warning| self.notify(Notice::Warning(warning.to_owned())));
        match statement {
            ast::Transaction::Commit if status != TransactionStatus::Failed => {
                self.commit(&[], interrupt).await.map(|()| "COMMIT")
            }
            ast::Transaction::Commit | ast::Transaction::Rollback => {
                self.roll_back();
                Ok("ROLLBACK")
            }
            ast::Transaction::Begin(modes) => {
                self.set_modes(modes)?;
                self.open().is_explicit = true;
                Ok("BEGIN")
            }
            ast::Transaction::SetModes(modes) => self.set_modes(modes).map(|()| "SET"),
            ast::Transaction::SetDefaultModes(modes) => {
                check_isolation(modes)?;
                modes.read_only.into_iter().try_for_each(|read_only| {
                    self.state.staged.settings.set(setting::READ_ONLY, &read_only.to_string())
                })?;
                Ok("SET")
            }
            _ if status == TransactionStatus::Idle => {
                bail!(NoActiveSqlTransaction, "savepoints can only be used in a transaction block")
            }
            ast::Transaction::Savepoint(name) => {
                let savepoint = Savepoint {
                    name: name.last().to_lowercase(),
                    tables: self.tables().savepoint(),
                    state: self.state.clone(),
                };
                self.open().savepoints.push(savepoint);
                Ok("SAVEPOINT")
            }
            ast::Transaction::Release(name) => {
                let index = self.savepoint(name)?;
                self.open().savepoints.truncate(index);
                Ok("RELEASE")
            }
            ast::Transaction::RollbackTo(name) => {
                let (index, tables) = (self.savepoint(name)?, self.tables());
                let open = self.open();
                open.savepoints.truncate(index + 1);
                open.has_failed = false;
                tables.roll_back_to(&open.savepoints[index].tables);
                self.state = open.savepoints[index].state.clone();
                Ok("ROLLBACK")
            }
        }
    }

    fn savepoint(&mut self, name: &Name) -> Result<usize> {
        let found = self.open().savepoints.iter().rposition(|savepoint| savepoint.name == name.last().to_lowercase());
        found.ok_or_else(|| err!(InvalidSavepointSpecification, "savepoint {name} does not exist"))
    }

    pub(super) fn set_modes(&mut self, modes: &TransactionModes) -> Result<()> {
        check_isolation(modes)?;
        let open = self.open();
        if open.is_read_only && modes.read_only == Some(false) && open.tables.is_some() {
            bail!(ActiveSqlTransaction, "a transaction can be made READ WRITE only before its first query");
        }
        open.is_read_only = modes.read_only.unwrap_or(open.is_read_only);
        Ok(())
    }
}

/// Every transaction reads one snapshot, which is at least what the weaker levels promise.
fn check_isolation(modes: &TransactionModes) -> Result<()> {
    match modes.isolation {
        Some(Isolation::Serializable) => Err(Error::unsupported("ISOLATION LEVEL SERIALIZABLE")
            .hint("Transactions have snapshot isolation, as REPEATABLE READ.")),
        _ => Ok(()),
    }
}
