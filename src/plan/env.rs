//! All that one statement sees of the warehouse and of its session. It does not change while the statement runs.

use std::any::Any;
use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use bytes::Bytes;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::execution::SessionState;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tarn_catalog::{Identity, Metastore, Records, Snapshot};
use tarn_sql::Statement;
use tokio::sync::mpsc::{Receiver, UnboundedSender};
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use super::frame::Frame;
use super::keyring::Keyring;
use super::lineage::Lineage;
use super::settings::Settings;
use super::temporary::Temporary;
use crate::delta::staged::Reads;
use crate::delta::{Lake, Runner, Transaction};
use crate::error::Result;
use crate::load::queue::Ticket;
use crate::storage::Location;
use crate::system::pg_catalog::Images;
use crate::system::sessions::{Backend, Sessions};
use crate::values::Format;

/// Runs a statement that stands as a subquery. Statements live above this layer, so they are handed in.
pub type Inspector = for<'a> fn(&'a Frame, &'a Statement) -> BoxFuture<'a, Result<RecordBatch>>;

/// What every session shares.
pub struct Services {
    pub metastore: Metastore,
    pub records: Records,
    pub lake: Arc<Lake>,
    pub engine: Arc<SessionState>,
    /// Managed tables go beneath it.
    pub storage_root: Location,
    /// Always local, so that no two servers share it.
    pub temporary_folder: Location,
    pub keyring: Arc<Keyring>,
    /// Holds the metastore and its keys. No path may reach it.
    pub private_folder: Location,
    pub inspector: Inspector,
    pub sessions: Arc<Sessions>,
    pub images: Arc<Images>,
    pub kafka: crate::kafka::Clients,
    pub sources: crate::federation::Sources,
    /// Where others reach the HTTP server, with no slash at its end.
    pub public_url: String,
}

pub struct Env {
    pub services: Arc<Services>,
    /// The newest catalog, with the transaction's own changes.
    pub catalog: Snapshot,
    pub user: Arc<Identity>,
    pub backend: Arc<Backend>,
    pub settings: Settings,
    pub temporary: Temporary,
    pub transaction: Arc<Transaction>,
    pub parameters: Parameters,
    pub now_micros: i64,
    pub cancelled: CancellationToken,
    pub trace: Arc<Trace>,
    pub runner: Runner,
}

/// The statement's end of a COPY FROM STDIN.
pub struct Input {
    /// Tells the front end to ask for rows of this format and width.
    pub ready: oneshot::Sender<(Format, usize)>,
    /// `None` is the client's word that there are no more.
    pub chunks: Receiver<Result<Option<Bytes>>>,
}

pub enum Parameters {
    Bound(Vec<ScalarValue>),
    /// The statement is only being described. The binder fills in the types that the client left open.
    Described(Mutex<Vec<Option<DataType>>>),
}

#[derive(Debug, Clone)]
pub enum Notice {
    Info(String),
    Warning(String),
    /// `total` is zero when it is not known.
    Progress {
        task: String,
        done: u64,
        total: u64,
    },
}

impl fmt::Display for Notice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Info(text) | Self::Warning(text) => f.write_str(text),
            Self::Progress { task, done, total: 0 } => write!(f, "{done} {task}"),
            Self::Progress { task, done, total } => write!(f, "{done} of {total} {task}"),
        }
    }
}

/// What a statement has touched so far. It lives until the statement's last row is sent.
#[derive(Default)]
pub struct Trace {
    /// The statement's, in the query history.
    pub id: Uuid,
    pub reads: Reads,
    pub ticket: Arc<Ticket>,
    pub lineage: Mutex<Lineage>,
    /// The full names of the tables and views that the statement itself named.
    pub objects: Mutex<BTreeSet<String>>,
    pub written_bytes: AtomicU64,
    /// The tables that the statement has tried to commit to.
    pub contended: Mutex<BTreeSet<Location>>,
    notices: Option<UnboundedSender<Notice>>,
    said: Mutex<BTreeSet<String>>,
    guarded: AtomicBool,
    secret: AtomicBool,
    kept: Mutex<Vec<Box<dyn Any + Send>>>,
}

impl Trace {
    pub fn new(id: Uuid, notices: UnboundedSender<Notice>, ticket: Arc<Ticket>) -> Arc<Self> {
        Arc::new(Self { id, notices: Some(notices), ticket, ..Self::default() })
    }

    /// For work that a statement does for somebody else. Its notices and its lineage go nowhere.
    pub fn unheard(statement: &Self) -> Arc<Self> {
        Arc::new(Self { ticket: Arc::clone(&statement.ticket), ..Self::default() })
    }

    /// Says a thing once, however often the statement is bound.
    pub fn inform(&self, text: String) {
        if self.said.lock().insert(text.clone()) {
            self.send(Notice::Info(text));
        }
    }

    pub fn send(&self, notice: Notice) {
        let counts_hidden_rows = matches!(notice, Notice::Progress { .. }) && self.is_guarded();
        if let Some(notices) = self.notices.as_ref().filter(|_| !counts_hidden_rows) {
            // A client that has gone needs no notice.
            notices.send(notice).ok();
        }
    }

    /// Notes that the statement reads data that its user may not see in full. From then on no count of files, bytes or
    /// rows scanned is shown.
    pub fn guard(&self) {
        self.guarded.store(true, Ordering::Release);
    }

    pub fn is_guarded(&self) -> bool {
        self.guarded.load(Ordering::Acquire)
    }

    /// Notes that a value in the statement is a secret. An error might quote it, so none is recorded in full.
    pub fn returns_a_secret(&self) {
        self.secret.store(true, Ordering::Release);
    }

    pub fn holds_a_secret(&self) -> bool {
        self.secret.load(Ordering::Acquire)
    }

    /// Keeps a snapshot or a hold alive, and so its files from VACUUM, until the statement has ended.
    pub fn keep(&self, value: impl Any + Send) {
        self.kept.lock().push(Box::new(value));
    }

    /// For a statement that starts over, and no longer needs what it kept.
    pub fn release(&self) {
        self.kept.lock().clear();
    }
}
