//! A logged-in connection: the message loop, the simple protocol, and what it shares with the extended one.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;

use bytes::Bytes;
use pgwire::messages::response::{self, CommandComplete, EmptyQueryResponse, ReadyForQuery};
use pgwire::messages::startup::{BackendKeyData, ParameterStatus, SecretKey};
use tarn_sql::ast::{Distance, Fetch};
use tarn_sql::{Parsed, Statement};
use tokio_util::sync::CancellationToken;

use super::Server;
use super::batch::Batch;
use super::client::Client;
use super::cursor::{Cursor, row_description};
use super::extended::{Portal, Prepared, no_such_statement};
use super::fault::Fault;
use super::frontend::{Decode, Query, in_utf8, tag};
use super::transport::{Frame, Transport, without_nul};
use super::values::Format;
use crate::err;
use crate::error::{Condition, Error};
use crate::session::{Outcome, Parameter, Rows, Session, TransactionStatus};

/// The name of the statement and of the portal that each new one replaces.
pub const UNNAMED: &str = "";

pub struct Connection {
    pub(super) client: Client,
    pub(super) statements: HashMap<String, Arc<Prepared>>,
    // Declared before the session, so that their queries have stopped when it rolls back.
    pub(super) portals: HashMap<String, Portal>,
    pub(super) session: Session,
    pub(super) batch: Batch,
    /// The value of each parameter as the client last heard it.
    reported: HashMap<&'static str, String>,
    /// After an error in the extended protocol, what the client had already sent up to its next Sync is ignored.
    skipping: bool,
    draining: CancellationToken,
}

impl Connection {
    pub(super) fn new(transport: Transport, mut session: Session, server: &Server) -> Self {
        Self {
            client: Client::new(transport, &mut session, server.stop.ending.clone()),
            draining: server.stop.draining.clone(),
            statements: HashMap::new(),
            portals: HashMap::new(),
            session,
            batch: Batch::default(),
            reported: HashMap::new(),
            skipping: false,
        }
    }

    pub(super) async fn run(mut self) {
        let key = self.session.cancel_key();
        self.report_parameters();
        self.client.send(BackendKeyData::new(key.process_id, SecretKey::I32(key.secret)));
        let Err(reason) = self.answer_messages().await;
        drop((self.portals, self.session));
        self.client.transport.close(&reason).await;
    }

    async fn answer_messages(&mut self) -> Result<Infallible, Fault> {
        self.announce_ready().await?;
        let mut closes_batch = true;
        loop {
            self.client.patience = self.session.patience();
            let frame = match self.session.is_busy() || (!closes_batch && self.draining.is_cancelled()) {
                true => self.client.receive().await?,
                false => self.client.receive_when_idle(&self.draining).await?,
            };
            closes_batch = matches!(frame.tag, tag::SYNC | tag::QUERY | tag::FUNCTION_CALL);
            if self.skipping && !matches!(frame.tag, tag::SYNC | tag::TERMINATE) {
                continue;
            }
            if let Err(fault) = self.answer(frame).await {
                self.report(fault)?;
                if !closes_batch {
                    self.skipping = true;
                    // The Flush that the client may be waiting on will be skipped too.
                    self.client.flush().await?;
                }
            }
            if closes_batch {
                self.close_batch().await?;
            }
            self.client.flush_if_full().await?;
        }
    }

    async fn answer(&mut self, Frame { tag, body }: Frame) -> Result<(), Fault> {
        let charset = self.session.charset();
        self.client.transport.charset = charset;
        let body = if charset.converts() { in_utf8(tag, body, charset) } else { body };
        match tag {
            tag::QUERY => self.query(body).await,
            tag::PARSE => self.parse(Decode::decode(body)?).await,
            tag::BIND => self.bind(Decode::decode(body)?),
            tag::DESCRIBE => self.describe(Decode::decode(body)?),
            tag::EXECUTE => self.execute(Decode::decode(body)?).await,
            tag::CLOSE => self.close(Decode::decode(body)?),
            tag::FLUSH => self.client.flush().await,
            tag::TERMINATE => Err(Fault::Disconnected),
            tag::FUNCTION_CALL => Err(Error::unsupported("the FunctionCall message").into()),
            // The protocol has stray copy messages ignored: a client may still be sending for a COPY that failed.
            tag::SYNC | tag::COPY_DATA | tag::COPY_DONE | tag::COPY_FAIL => Ok(()),
            other => Err(Fault::Fatal(err!(ProtocolViolation, "invalid frontend message type {other}"))),
        }
    }

    async fn query(&mut self, body: Bytes) -> Result<(), Fault> {
        self.statements.remove(UNNAMED);
        self.portals.remove(UNNAMED);
        let Query(sql) = Query::decode(body)?;
        let statements = self.session.parse(&sql)?;
        if statements.is_empty() {
            self.client.send(EmptyQueryResponse::new());
        }
        for (index, statement) in statements.iter().enumerate() {
            if let Some(rows) = self.start(statement, &[], index + 1 == statements.len()).await? {
                let schema = rows.schema();
                let formats = vec![Format::Text; schema.fields().len()];
                self.client.send(row_description(&schema, &formats)?);
                Cursor::new(rows, statement, formats, &self.session).send(&mut self.client, None).await?;
            }
        }
        Ok(())
    }

    /// Runs a statement as far as its rows. One that has none is answered in full.
    pub(super) async fn start(
        &mut self,
        statement: &Arc<Parsed>,
        parameters: &[Parameter],
        ends_batch: bool,
    ) -> Result<Option<Rows>, Fault> {
        if let Statement::Copy(copy) = &statement.statement {
            return self.copy(copy, statement, parameters, ends_batch).await.map(|()| None);
        }
        if let Statement::Fetch(Fetch { name, distance: Distance::Forward(count), is_move: true }) =
            &statement.statement
            && self.portals.contains_key(name.last())
        {
            return Box::pin(self.skip_rows(name.last(), *count)).await.map(|()| None);
        }
        let was_in_transaction = self.in_transaction();
        let outcome = self.client.attend(self.session.execute(statement, parameters, ends_batch)).await?;
        if was_in_transaction && !self.in_transaction() {
            self.portals.clear();
        }
        if let Statement::Prepare(prepare) = &statement.statement {
            self.adopt(statement, prepare).await?;
        }
        let tag = match outcome {
            Outcome::Rows(rows) => return Ok(Some(rows)),
            Outcome::Done(tag) => tag,
            Outcome::Deallocated { tag, name: None, .. } => {
                self.statements.retain(|name, _| name == UNNAMED);
                tag
            }
            Outcome::Deallocated { tag, name: Some(name), known } => {
                if self.statements.remove(&name).is_none() && !known {
                    return Err(no_such_statement(&name).into());
                }
                tag
            }
        };
        self.client.send(CommandComplete::new(tag));
        Ok(None)
    }

    /// Sends an error and fails the transaction, or hands back a fault that the connection cannot survive.
    fn report(&mut self, fault: Fault) -> Result<(), Fault> {
        if fault.ends_connection() {
            return Err(fault);
        }
        if let Some(bug) = fault.error().filter(|error| error.condition == Condition::Internal) {
            tracing::error!(error = ?bug.message, "internal error");
        }
        self.session.fail();
        if let Some(response) = fault.response("ERROR") {
            self.client.send(response);
        }
        Ok(())
    }

    async fn close_batch(&mut self) -> Result<(), Fault> {
        (self.skipping, self.batch) = (false, Batch::default());
        if let Err(fault) = self.client.attend(self.session.sync()).await {
            if fault.ends_connection() {
                return Err(fault);
            }
            // Not through `report`: the transaction is over, and the next one must not begin as failed.
            if let Some(response) = fault.response("ERROR") {
                self.client.send(response);
            }
        }
        if !self.in_transaction() {
            self.portals.clear();
        }
        self.report_parameters();
        self.announce_ready().await
    }

    fn report_parameters(&mut self) {
        self.client.transport.charset = self.session.charset();
        for (name, value) in self.session.reported_parameters() {
            if self.reported.get(name) != Some(&value) {
                self.client.send(ParameterStatus::new(name.to_owned(), without_nul(value.clone())));
                self.reported.insert(name, value);
            }
        }
    }

    async fn announce_ready(&mut self) -> Result<(), Fault> {
        self.client.send(ReadyForQuery::new(match self.session.status() {
            TransactionStatus::Idle => response::TransactionStatus::Idle,
            TransactionStatus::InTransaction => response::TransactionStatus::Transaction,
            TransactionStatus::Failed => response::TransactionStatus::Error,
        }));
        self.client.flush().await
    }

    fn in_transaction(&self) -> bool {
        !matches!(self.session.status(), TransactionStatus::Idle)
    }
}
