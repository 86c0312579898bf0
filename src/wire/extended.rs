//! The extended protocol: Parse makes a prepared statement, Bind makes a portal of it, and Execute runs the portal.

use std::sync::Arc;

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use pgwire::messages::data::{NoData, ParameterDescription};
use pgwire::messages::extendedquery::{BindComplete, CloseComplete, ParseComplete};
use pgwire::messages::response::{CommandComplete, EmptyQueryResponse};
use tarn_sql::ast::Prepare;
use tarn_sql::{Parsed, Statement};

use super::connection::{Connection, UNNAMED};
use super::cursor::{Cursor, row_description};
use super::fault::Fault;
use super::frontend::{Bind, Execute, Parse, Target, tag};
use super::values::{Charset, Format, ParameterType, PgType};
use crate::error::{Error, Result};
use crate::session::{self, Description, Parameter, TransactionStatus};
use crate::{bail, err};

/// A statement as it was described to the client. It holds no plan: the session plans each run afresh.
pub struct Prepared {
    /// `None` for text with no statement in it.
    pub statement: Option<Arc<Parsed>>,
    parameters: Vec<ParameterType>,
    columns: Option<SchemaRef>,
}

pub struct Portal {
    prepared: Arc<Prepared>,
    /// One for each result column.
    formats: Vec<Format>,
    state: PortalState,
}

enum PortalState {
    Bound(Vec<Parameter>),
    Reading(Box<Cursor>),
    /// It is running, has failed, or has run and gave no rows.
    Spent,
}

impl Connection {
    pub(super) async fn parse(&mut self, Parse { name, sql, parameter_oids }: Parse) -> Result<(), Fault> {
        if name == UNNAMED {
            self.statements.remove(UNNAMED);
        } else if self.statements.contains_key(&name) {
            bail!(DuplicatePreparedStatement, "prepared statement \"{name}\" already exists");
        } else {
            session::check_room_to_prepare(self.statements.len())?;
        }
        let mut statements = self.session.parse(&sql)?;
        if statements.len() > 1 {
            bail!(SyntaxError, "cannot insert multiple commands into a prepared statement");
        }
        let statement = statements.pop();

        let declared = parameter_oids.into_iter().map(ParameterType::declared).collect::<Result<Vec<_>>>()?;
        let known: Vec<_> = declared.iter().map(|known| known.as_ref().map(|known| known.data_type.clone())).collect();
        let Description { parameters, columns } = match &statement {
            Some(statement) => self.client.attend(self.session.describe(statement, &known)).await?,
            None => Description { parameters: Vec::new(), columns: None },
        };
        let parameters = ParameterType::settle(declared, parameters)?;
        self.statements.insert(name, Arc::new(Prepared { statement, parameters, columns }));
        self.client.send(ParseComplete::new());
        Ok(())
    }

    /// PREPARE and Parse share their names, so a client may Bind what either has made.
    pub(super) async fn adopt(&mut self, parsed: &Parsed, prepare: &Prepare) -> Result<(), Fault> {
        let (statement, types) = self.session.prepared_by(parsed, prepare)?;
        let Description { parameters, columns } = self.client.attend(self.session.describe(&statement, &types)).await?;
        let prepared = Prepared {
            statement: Some(statement),
            parameters: ParameterType::settle(Vec::new(), parameters)?,
            columns,
        };
        self.statements.entry(prepare.name.last().to_owned()).or_insert(Arc::new(prepared));
        Ok(())
    }

    pub(super) fn bind(&mut self, bind: Bind) -> Result<(), Fault> {
        let prepared = self.statement(&bind.statement)?;
        if bind.portal != UNNAMED && self.portals.contains_key(&bind.portal) {
            bail!(DuplicateCursor, "portal \"{}\" already exists", bind.portal);
        }
        if bind.portal != UNNAMED {
            session::check_room_for_cursor(self.portals.len())?;
        }
        let parameters = self.parameters(&prepared, &bind)?;
        let formats = match &prepared.columns {
            Some(columns) => one_each(bind.result_formats, columns.fields().len(), "columns")?,
            None => Vec::new(),
        };
        self.portals.insert(bind.portal, Portal { prepared, formats, state: PortalState::Bound(parameters) });
        self.client.send(BindComplete::new());
        Ok(())
    }

    pub(super) fn parameters(&self, prepared: &Prepared, bind: &Bind) -> Result<Vec<Parameter>> {
        let (given, required) = (bind.parameters.len(), prepared.parameters.len());
        if given != required {
            bail!(
                ProtocolViolation,
                "bind message supplies {given} parameters, but prepared statement \"{}\" requires {required}",
                bind.statement
            );
        }

        let (zone, charset) = (self.session.time_zone(), self.session.charset());
        let formats = one_each(bind.parameter_formats.clone(), given, "parameters")?;
        let mut parameters = Vec::with_capacity(given);
        for ((expected, value), format) in prepared.parameters.iter().zip(&bind.parameters).zip(formats) {
            let charset = if charset.applies_to(&expected.data_type, format)? { charset } else { Charset::default() };
            let value = value.as_deref().map(|bytes| charset.decode(bytes));
            let parameter = expected.decode(value.as_deref(), format, zone).map_err(|mut error| {
                error.message = format!("{} (parameter ${})", error.message, parameters.len() + 1);
                error
            })?;
            parameters.push(parameter);
        }
        Ok(parameters)
    }

    pub(super) fn describe(&mut self, target: Target) -> Result<(), Fault> {
        let (prepared, formats) = match target {
            Target::Statement(name) => {
                let prepared = self.statement(&name)?;
                self.client.send(ParameterDescription::new(prepared.parameters.iter().map(|p| p.oid).collect()));
                // Formats are not known until Bind, and the protocol has them given as text.
                let width = prepared.columns.as_ref().map_or(0, |columns| columns.fields().len());
                (prepared, vec![Format::Text; width])
            }
            Target::Portal(name)
                if !self.portals.contains_key(&name)
                    && let Some(columns) = self.session.cursor_columns(&name) =>
            {
                self.client.send(row_description(&columns, &vec![Format::Text; columns.fields().len()])?);
                return Ok(());
            }
            Target::Portal(name) => {
                let portal = self.portal(&name)?;
                (Arc::clone(&portal.prepared), portal.formats.clone())
            }
        };
        match &prepared.columns {
            Some(columns) => self.client.send(row_description(columns, &formats)?),
            None => self.client.send(NoData::new()),
        }
        Ok(())
    }

    pub(super) async fn execute(&mut self, Execute { portal: name, row_limit }: Execute) -> Result<(), Fault> {
        if !self.portals.contains_key(&name) && self.session.cursor_columns(&name).is_some() {
            return self.execute_cursor(&name, row_limit).await;
        }
        // This wait is safe: a client gets no answer, so cannot be waiting for one, until its Sync or Flush.
        let ends_batch = self.client.peek_tag().await? == tag::SYNC;
        let Some(mut cursor) = self.run_portal(&name, ends_batch).await? else { return Ok(()) };
        cursor.send(&mut self.client, row_limit).await?;
        self.suspend(&name, cursor);
        Ok(())
    }

    /// A declared cursor is a portal too, and to execute it is to fetch from it.
    async fn execute_cursor(&mut self, name: &str, row_limit: Option<u64>) -> Result<(), Fault> {
        let count = row_limit.map_or("ALL".to_owned(), |limit| limit.to_string());
        for fetch in self.session.parse(&format!("FETCH {count} FROM {}", tarn_sql::quote_identifier(name)))? {
            let Some(rows) = self.start(&fetch, &[], false).await? else { continue };
            let formats = vec![Format::Text; rows.schema().fields().len()];
            let mut cursor = Cursor::new(rows, &fetch, formats, &self.session);
            cursor.send(&mut self.client, row_limit).await?;
            // The FETCH holds the cursor until it has been read to its end.
            cursor.skip(&mut self.client, 1).await?;
        }
        Ok(())
    }

    /// MOVE on a portal, which in PostgreSQL is a cursor too.
    pub(super) async fn skip_rows(&mut self, name: &str, count: u64) -> Result<(), Fault> {
        if self
            .portal(name)?
            .prepared
            .statement
            .as_ref()
            .is_none_or(|parsed| !matches!(parsed.statement, Statement::Query(_)))
        {
            bail!(ObjectNotInPrerequisiteState, "portal \"{name}\" is not a query");
        }
        let Some(mut cursor) = self.run_portal(name, false).await? else { return Ok(()) };
        let skipped = cursor.skip(&mut self.client, count).await?;
        self.client.send(CommandComplete::new(format!("MOVE {skipped}")));
        self.suspend(name, cursor);
        Ok(())
    }

    fn suspend(&mut self, name: &str, cursor: Box<Cursor>) {
        if let Some(portal) = self.portals.get_mut(name) {
            portal.state = PortalState::Reading(cursor);
        }
    }

    /// The portal's rows. One that has none is answered in full.
    async fn run_portal(&mut self, name: &str, ends_batch: bool) -> Result<Option<Box<Cursor>>, Fault> {
        let failed = matches!(self.session.status(), TransactionStatus::Failed);
        let portal = self.portal(name)?;
        let prepared = Arc::clone(&portal.prepared);
        let Some(statement) = &prepared.statement else {
            self.client.send(EmptyQueryResponse::new());
            return Ok(None);
        };
        if failed && matches!(portal.state, PortalState::Reading(_)) {
            bail!(
                InFailedSqlTransaction,
                "current transaction is aborted, commands ignored until end of transaction block"
            );
        }
        let cursor = match std::mem::replace(&mut portal.state, PortalState::Spent) {
            PortalState::Spent => bail!(ObjectNotInPrerequisiteState, "portal \"{name}\" cannot be run again"),
            PortalState::Reading(cursor) => cursor,
            PortalState::Bound(parameters) => {
                let formats = portal.formats.clone();
                if let Some(tag) = self.run_in_batch(&prepared, &parameters).await? {
                    self.client.send(CommandComplete::new(tag));
                    return Ok(None);
                }
                let Some(rows) = self.start(statement, &parameters, ends_batch).await? else { return Ok(None) };
                // What a block returns is not known until it has run, and by then the client has been told of no rows.
                if matches!(statement.statement, Statement::Block(_)) {
                    self.client.send(CommandComplete::new("DO".to_owned()));
                    return Ok(None);
                }
                if !prepared.columns.as_ref().is_some_and(|described| travel_alike(described, &rows.schema())) {
                    return Err(Fault::ResultTypeChanged);
                }
                Box::new(Cursor::new(rows, statement, formats, &self.session))
            }
        };
        Ok(Some(cursor))
    }

    /// Closing what does not exist is not an error.
    pub(super) fn close(&mut self, target: Target) -> Result<(), Fault> {
        match target {
            Target::Statement(name) => drop(self.statements.remove(&name)),
            Target::Portal(name) => drop(self.portals.remove(&name)),
        }
        self.client.send(CloseComplete::new());
        Ok(())
    }

    fn statement(&self, name: &str) -> Result<Arc<Prepared>> {
        self.statements.get(name).cloned().ok_or_else(|| no_such_statement(name))
    }

    fn portal(&mut self, name: &str) -> Result<&mut Portal> {
        self.portals.get_mut(name).ok_or_else(|| err!(InvalidCursorName, "portal \"{name}\" does not exist"))
    }
}

pub fn no_such_statement(name: &str) -> Error {
    err!(InvalidSqlStatementName, "prepared statement \"{name}\" does not exist")
}

/// A Bind gives no formats for all text, one for all, or one each.
fn one_each(formats: Vec<Format>, count: usize, what: &str) -> Result<Vec<Format>> {
    match formats[..] {
        [] => Ok(vec![Format::Text; count]),
        [format] => Ok(vec![format; count]),
        _ if formats.len() == count => Ok(formats),
        _ => bail!(ProtocolViolation, "bind message has {} formats for {count} {what}", formats.len()),
    }
}

/// Whether a client that expects one result can read the other. A decimal's scale may differ: each value carries its
/// own, and that of a numeric parameter is not known until Bind.
fn travel_alike(described: &Schema, actual: &Schema) -> bool {
    let oids = |schema: &Schema| schema.fields().iter().map(|f| PgType::of(f.data_type()).oid).collect::<Vec<_>>();
    oids(described) == oids(actual)
}
