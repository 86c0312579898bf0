//! The open sessions: what each is doing, and the means to cancel its statement or to end it.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::net::SocketAddr;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use tarn_catalog::{Id, Identity, Timestamp};
use tokio_util::sync::CancellationToken;

/// With this a second connection, which does not log in, cancels the statement that a first is running.
#[derive(Clone, Copy, Default)]
pub struct CancelKey {
    pub process_id: i32,
    pub secret: i32,
}

/// Cancels what its session is running. When nothing runs it has no effect, since each statement starts afresh.
#[derive(Clone, Default)]
pub struct Canceller(Arc<Mutex<CancellationToken>>);

impl Canceller {
    pub fn cancel(&self) {
        self.0.lock().cancel();
    }

    pub fn forget_requests(&self) {
        let mut token = self.0.lock();
        if token.is_cancelled() {
            *token = CancellationToken::new();
        }
    }

    pub fn token(&self) -> CancellationToken {
        self.0.lock().clone()
    }
}

/// One session, as the others and its own statements know it.
pub struct Backend {
    pub key: CancelKey,
    pub login: Id,
    pub peer: Option<SocketAddr>,
    pub started: Timestamp,
    pub canceller: Canceller,
    /// Cancelled when the session is to end.
    pub terminated: CancellationToken,
    is_confined: AtomicBool,
    pub activity: Mutex<Activity>,
    /// What `set_config` has asked for, and the session has yet to do.
    pub assignments: Mutex<Vec<Assignment>>,
}

impl Backend {
    pub fn new(key: CancelKey, login: Id, peer: Option<SocketAddr>) -> Self {
        let (canceller, terminated, activity, assignments, is_confined) = Default::default();
        Self { key, login, peer, started: Timestamp::now(), canceller, terminated, activity, assignments, is_confined }
    }

    pub fn confine(&self) {
        self.is_confined.store(true, Ordering::Release);
    }

    /// Whether its statements may be somebody else's, and so must have no effect.
    pub fn is_confined(&self) -> bool {
        self.is_confined.load(Ordering::Acquire)
    }
}

pub struct Assignment {
    pub key: String,
    pub value: String,
    pub is_local: bool,
}

#[derive(Clone, Default)]
pub struct Activity {
    pub catalog: String,
    pub application: String,
    /// The running statement, or else the last one.
    pub query: String,
    pub query_start: Option<Timestamp>,
    pub transaction_start: Option<Timestamp>,
    pub state_change: Option<Timestamp>,
    pub state: State,
    /// Those that were open when the statement began.
    pub cursors: Vec<Arc<Declaration>>,
}

/// How a cursor was declared.
pub struct Declaration {
    pub name: String,
    pub statement: String,
    pub hold: bool,
    pub time: Timestamp,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum State {
    Active,
    #[default]
    Idle,
    IdleInTransaction,
    IdleInFailedTransaction,
}

impl Activity {
    pub fn enter(&mut self, state: State) {
        let now = Timestamp::now();
        self.transaction_start = (state != State::Idle).then(|| self.transaction_start.unwrap_or(now));
        if state == State::Active {
            self.query_start = Some(now);
        }
        (self.state, self.state_change) = (state, Some(now));
    }
}

#[derive(Default)]
pub struct Sessions {
    by_process_id: Mutex<HashMap<i32, Arc<Backend>>>,
}

/// The session is listed for as long as this lives.
pub struct Registration {
    sessions: Arc<Sessions>,
    backend: Arc<Backend>,
}

impl Sessions {
    /// `None` if there are `most` already.
    pub fn register(self: &Arc<Self>, login: Id, peer: Option<SocketAddr>, most: usize) -> Option<Registration> {
        let mut sessions = self.by_process_id.lock();
        if sessions.len() >= most {
            return None;
        }
        loop {
            // Drivers take a process id of zero to mean that there is no key.
            let key = CancelKey { process_id: rand::random_range(1..=i32::MAX), secret: rand::random() };
            if let Entry::Vacant(entry) = sessions.entry(key.process_id) {
                let backend = entry.insert(Arc::new(Backend::new(key, login, peer)));
                return Some(Registration { sessions: Arc::clone(self), backend: Arc::clone(backend) });
            }
        }
    }

    pub fn count(&self) -> usize {
        self.by_process_id.lock().len()
    }

    /// A wrong key gets no answer, and neither does the right one.
    pub fn cancel(&self, key: CancelKey) {
        if let Some(backend) = self.by_process_id.lock().get(&key.process_id)
            && backend.key.secret == key.secret
        {
            backend.canceller.cancel();
        }
    }

    /// An admin knows of every session, and anyone else of those that they logged in to. Oldest first.
    pub fn known_to(&self, user: &Identity) -> Vec<Arc<Backend>> {
        let sessions = self.by_process_id.lock();
        let mut known: Vec<_> =
            sessions.values().filter(|backend| user.is_admin || backend.login == user.id).cloned().collect();
        known.sort_by_key(|backend| backend.started.0);
        known
    }
}

impl Deref for Registration {
    type Target = Arc<Backend>;

    fn deref(&self) -> &Self::Target {
        &self.backend
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.sessions.by_process_id.lock().remove(&self.backend.key.process_id);
    }
}
