//! A user's conversation with the warehouse. Every front end runs SQL through [`Session::execute`].
//!
//! `execute` settles the transaction, builds the statement's [`crate::plan::Env`] from the newest catalog, and hands
//! the statement to [`crate::commands`] on the query runtime. If nothing follows in the batch it commits, and runs the
//! statement again after a conflict. Rows then stream out through [`Rows`].
//!
//! A `Session` exists only for a proven login. Nothing here knows of sockets or encodings.

mod activity;
mod acts;
mod batch;
mod cancel;
mod continuous;
mod control;
mod cursors;
mod data_folder;
mod execute;
mod holding;
mod jobs;
mod jwt;
mod login;
mod mirrors;
mod prepared;
mod recipients;
mod record;
mod refresh;
mod rows;
mod scheduler;
mod script;
mod transaction;
mod unattended;
mod upkeep;
mod warehouse;

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::ScalarValue;
use tarn_catalog::{Id, Snapshot};
use tarn_sql::{Parsed, Syntax};
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio::sync::oneshot;

pub use self::acts::Act;
pub use self::cancel::cancelled_by;
pub use self::data_folder::SharedMetastore;
pub use self::jwt::{JwtConfig, KeySource};
pub use self::login::{Caller, Login, Proof};
use self::prepared::Prepared;
pub use self::recipients::{Guest, Served, Wanted};
use self::record::Origin;
pub use self::record::{Receipt, status_code};
pub use self::rows::Rows;
use self::transaction::{Open, State};
pub use self::warehouse::{Config, Warehouse, generate_password};
use crate::commands::datasets::Job;
use crate::err;
use crate::error::{Error, Result};
pub use crate::plan::Notice;
use crate::plan::{Input, Settings, setting};
pub use crate::system::sessions::Canceller;
use crate::system::sessions::{CancelKey, Registration};
use crate::types::Zone;
use crate::values::{Charset, Format};

/// The parameters that PostgreSQL tells a client of, unasked.
const REPORTED: [&str; 11] = [
    "in_hot_standby",
    "application_name",
    "client_encoding",
    "DateStyle",
    "default_transaction_read_only",
    "integer_datetimes",
    "IntervalStyle",
    "server_encoding",
    "server_version",
    "standard_conforming_strings",
    "TimeZone",
];

const CHUNKS_AHEAD: usize = 16;
const LONG_TEXT: usize = 64 << 10;
/// For each connection.
const MOST_PREPARED: usize = 10_000;
const MOST_CURSORS: usize = 1000;

/// Refuses another prepared statement, where there are `count`.
pub fn check_room_to_prepare(count: usize) -> Result<()> {
    check_room(count, MOST_PREPARED, "prepared statements")
}

/// Refuses another cursor or portal, where there are `count`.
pub fn check_room_for_cursor(count: usize) -> Result<()> {
    check_room(count, MOST_CURSORS, "open cursors")
}

fn check_room(count: usize, most: usize, what: &str) -> Result<()> {
    if count < most {
        return Ok(());
    }
    Err(err!(ProgramLimitExceeded, "a connection can have at most {most} {what}")
        .hint("Close those that are not in use."))
}

pub type Parameter = ScalarValue;

pub struct Description {
    pub parameters: Vec<DataType>,
    /// `None` for a statement that returns no rows.
    pub columns: Option<SchemaRef>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TransactionStatus {
    Idle,
    InTransaction,
    Failed,
}

pub enum Outcome {
    Rows(Rows),
    /// The command tag.
    Done(String),
    /// The front end forgets its own prepared statement of that name too; all of them for `None`.
    Deallocated {
        tag: String,
        name: Option<String>,
        known: bool,
    },
}

/// The front end's side of an [`Input`].
pub struct Upload {
    pub ready: oneshot::Receiver<(Format, usize)>,
    pub chunks: mpsc::Sender<Result<Option<Bytes>>>,
}

pub struct Session {
    warehouse: Arc<Warehouse>,
    /// Who logged in, whoever they act as now.
    login: Id,
    /// The groups that the login's JWT named, which hold for this session alone.
    claimed_groups: Vec<Id>,
    origin: Arc<Origin>,
    state: State,
    /// What RESET goes back to.
    first_settings: Settings,
    transaction: Option<Open>,
    prepared: HashMap<String, Arc<Prepared>>,
    cursors: HashMap<String, cursors::Cursor>,
    /// For the COPY FROM STDIN that runs next.
    input: Option<Input>,
    /// Set in a session that refreshes one table for a pipeline. It acts as the owner, whoever logged in.
    job: Option<Arc<Job>>,
    /// How many statements made at run time are running each other.
    nesting: usize,
    /// For the statement that is recorded next.
    receipt: parking_lot::Mutex<Option<Arc<Receipt>>>,
    backend: Registration,
    notices: UnboundedSender<Notice>,
    unclaimed_notices: Option<UnboundedReceiver<Notice>>,
}

impl Session {
    /// Lexes the whole text before any of it runs.
    pub fn parse(&mut self, sql: &str) -> Result<Vec<Arc<Parsed>>> {
        let settings = &self.state.staged.settings;
        let parse = || {
            tarn_sql::parse_with_variables(sql, &settings.syntax(), &|key| settings.variable(key).map(str::to_owned))
        };
        let parse = || {
            catch_unwind(AssertUnwindSafe(parse))
                .map_err(|_| err!(Internal, "the parser panicked"))?
                .map_err(Error::from)
        };
        // The other connections on this thread move to another meanwhile.
        match if sql.len() > LONG_TEXT { tokio::task::block_in_place(parse) } else { parse() } {
            Ok(statements) => Ok(statements.into_iter().map(Arc::new).collect()),
            Err(error) => {
                let start = &sql[..sql.floor_char_boundary(LONG_TEXT)];
                self.recording(tarn_sql::redact_unparsed(start), None).finish(Err(&error));
                self.fail();
                Err(error)
            }
        }
    }

    pub fn syntax(&self) -> Syntax {
        self.state.staged.settings.syntax()
    }

    /// The current catalog and schema.
    pub fn place(&self) -> (&str, &str) {
        (&self.state.staged.settings.catalog, &self.state.staged.settings.schema)
    }

    /// Starts in a schema of the current catalog. Nothing is checked until a name is looked up there.
    pub fn enter(&mut self, schema: &str) {
        let settings = &mut self.state.staged.settings;
        settings.enter(settings.catalog.clone(), schema.to_lowercase());
    }

    /// Whether it acts as another user than the one who logged in.
    pub fn is_impersonating(&self) -> bool {
        self.state.user != self.login
    }

    pub fn time_zone(&self) -> Zone {
        self.state.staged.settings.time_zone()
    }

    pub fn charset(&self) -> Charset {
        self.state.staged.settings.charset()
    }

    /// How long a client may keep the server waiting while it holds a transaction or a result.
    pub fn patience(&self) -> Option<Duration> {
        self.state.staged.settings.parsed(setting::IDLE_TIMEOUT).filter(|millis| *millis > 0).map(Duration::from_millis)
    }

    /// Whether a transaction is open, even an implicit one.
    pub fn is_busy(&self) -> bool {
        self.transaction.is_some()
    }

    /// Opens the way for the rows of the next statement, which is a COPY FROM STDIN.
    pub fn upload(&mut self) -> Upload {
        let (ready, chunks) = (oneshot::channel(), mpsc::channel(CHUNKS_AHEAD));
        self.input = Some(Input { ready: ready.0, chunks: chunks.1 });
        Upload { ready: ready.1, chunks: chunks.0 }
    }

    /// `SET name = value`, without SQL. RESET comes back to it.
    pub fn set(&mut self, name: &str, value: &str) -> Result<()> {
        self.first_settings.set(name, value)?;
        self.state.staged.settings.set(name, value)
    }

    pub fn reported_parameters(&self) -> Vec<(&'static str, String)> {
        let user = self.identity_of(self.state.user, &self.warehouse.services.metastore.snapshot()).ok();
        let settings = REPORTED.map(|name| (name, self.state.staged.settings.get(name).unwrap_or_default().to_owned()));
        let is_superuser = if user.as_ref().is_some_and(|user| user.is_admin) { "on" } else { "off" };
        let identity = [
            ("is_superuser", is_superuser.to_owned()),
            ("session_authorization", user.map(|user| user.name).unwrap_or_default()),
        ];
        settings.into_iter().chain(identity).collect()
    }

    /// Notices arrive while a statement runs. There is one receiver.
    pub fn take_notices(&mut self) -> Option<UnboundedReceiver<Notice>> {
        self.unclaimed_notices.take()
    }

    pub fn canceller(&self) -> Canceller {
        self.backend.canceller.clone()
    }

    pub fn cancel_key(&self) -> CancelKey {
        self.backend.key
    }

    /// Resolves, with the reason, when the session has to end.
    pub fn terminated(&self) -> impl Future<Output = &'static str> + Send + 'static + use<> {
        let (mut catalog, backend) = (self.warehouse.services.metastore.subscribe(), Arc::clone(&self.backend));
        async move {
            let is_gone =
                |catalog: &Snapshot| !catalog.principal(backend.login).is_ok_and(|user| user.is_enabled_user());
            tokio::select! {
                _ = catalog.wait_for(is_gone) => "its user was dropped or disabled",
                () = backend.terminated.cancelled() => "of an administrator's command",
            }
        }
    }

    fn notify(&self, notice: Notice) {
        // A client that has gone needs no notice.
        self.notices.send(notice).ok();
    }
}
