//! The runner that plays scripts as admin, a statement at a time, up to the first error.

use std::sync::Arc;

use tarn_sql::Parsed;

use super::arguments::OutputFormat;
use super::failure::Failure;
use super::notices::Notices;
use super::output::{Printer, print_tag};
use crate::bail;
use crate::error::Result;
use crate::script::Script;
use crate::session::{Login, Outcome, Proof, Session, TransactionStatus, Warehouse};

pub const ADMIN: &str = "admin";

/// No password is asked for: whoever can open the data folder can read and change all of it anyway.
pub async fn open_session(warehouse: &Arc<Warehouse>) -> Result<Session> {
    let login =
        Login { user: ADMIN.to_owned(), proof: Proof::OwnProcess, database: None, parameters: Vec::new(), peer: None };
    let mut session = warehouse.open_session(login).await?;
    // The wire refuses \' for fear of drivers that escape badly. A script was written as it stands.
    session.set("backslash_quote", "on")?;
    Ok(session)
}

pub struct Runner {
    session: Session,
    notices: Notices,
    /// `None` to print no results.
    pub format: Option<OutputFormat>,
}

impl Runner {
    pub async fn open(warehouse: &Arc<Warehouse>, format: Option<OutputFormat>) -> Result<Self> {
        let mut session = open_session(warehouse).await?;
        Ok(Self { notices: Notices::of(&mut session), session, format })
    }

    pub fn set(&mut self, name: &str, value: &str) -> Result<()> {
        self.session.set(name, value)
    }

    pub fn in_transaction(&self) -> bool {
        !matches!(self.session.status(), TransactionStatus::Idle)
    }

    /// Returns how many rows the script's statements gave.
    pub async fn run(&mut self, script: &Script) -> Result<usize, Failure> {
        let (mut done, mut row_count) = (0, 0);
        // Each statement is found only once the one before has run, since a SET can change how the rest is lexed.
        while let Some(extent) = tarn_sql::next_statement(&script.text[done..], &self.session.syntax()) {
            let start = done + extent.start;
            done += extent.end;
            row_count += self.run_batch(&script.text[start..done]).await.map_err(|failure| match failure {
                Failure::General(error) => Failure::InScript { place: script.place(start, error.position), error },
                other => other,
            })?;
        }
        Ok(row_count)
    }

    pub async fn run_batch(&mut self, sql: &str) -> Result<usize, Failure> {
        let outcome = self.run_statements(sql).await;
        if outcome.is_err() {
            self.session.fail();
        }
        let synced = self.notices.shown_during(self.session.sync()).await;
        outcome.and_then(|row_count| Ok(synced.map(|()| row_count)?))
    }

    /// One statement's text becomes several, or none, only through a variable.
    async fn run_statements(&mut self, sql: &str) -> Result<usize, Failure> {
        let (statements, mut row_count) = (self.session.parse(sql)?, 0);
        for (index, statement) in statements.iter().enumerate() {
            row_count += self.run_statement(statement, index + 1 == statements.len()).await?;
        }
        Ok(row_count)
    }

    async fn run_statement(&mut self, statement: &Arc<Parsed>, ends_batch: bool) -> Result<usize, Failure> {
        let mut rows = match self.notices.shown_during(self.session.execute(statement, &[], ends_batch)).await? {
            Outcome::Rows(rows) => rows,
            Outcome::Deallocated { name: Some(name), known: false, .. } => {
                bail!(InvalidSqlStatementName, "prepared statement \"{name}\" does not exist")
            }
            Outcome::Done(tag) | Outcome::Deallocated { tag, .. } => {
                self.format.map(|format| print_tag(format, &tag)).transpose()?;
                return Ok(0);
            }
        };
        let mut printer = self.format.map(|format| Printer::new(format, rows.schema(), self.session.time_zone()));
        let mut row_count = 0;
        while let Some(batch) = self.notices.shown_during(rows.next()).await? {
            row_count += batch.num_rows();
            printer.as_mut().map(|printer| printer.print(&batch)).transpose()?;
        }
        printer.map(Printer::finish).transpose()?;
        Ok(row_count)
    }
}
