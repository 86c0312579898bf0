//! The sessions that last from one request to the next: one for each tab of the editor, or each run of `tarn sql`.
//!
//! One that is ended for idleness leaves word of it. Without that, the rest of a transaction would commit on its own.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::FutureExt;
use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio_util::sync::CancellationToken;

use crate::error::Result;
use crate::http::auth::Credential;
use crate::session::{Notice, Session};
use crate::{bail, err};

const SESSIONS_LAST: Duration = Duration::from_hours(1);
const WORD_LASTS: Duration = Duration::from_hours(24);
/// For each login. Another ends the one that has been idle longest.
const MOST_OPEN: usize = 16;
const MOST_KNOWN: usize = 1000;
const LONGEST_KEY: usize = 200;

#[derive(Default)]
pub struct Sessions(Mutex<HashMap<(Credential, String), Slot>>);

#[derive(Clone)]
struct Slot {
    kept: Arc<tokio::sync::Mutex<Kept>>,
    ended: CancellationToken,
}

pub struct Live {
    pub session: Session,
    pub notices: UnboundedReceiver<Notice>,
}

struct Kept {
    live: Option<Live>,
    last_used: Instant,
    /// What became of the one before.
    word: Option<Word>,
}

#[derive(Clone, Copy)]
enum Word {
    Ended,
    /// In a transaction, or while it acted as another user.
    EndedMidway,
}

/// A session that one request has to itself.
pub struct Lease {
    kept: OwnedMutexGuard<Kept>,
    pub ended: CancellationToken,
}

impl Live {
    fn new(mut session: Session) -> Self {
        Self { notices: session.take_notices().unwrap_or_else(|| unbounded_channel().1), session }
    }
}

impl Slot {
    fn new() -> Self {
        let kept = Kept { live: None, last_used: Instant::now(), word: None };
        Self { kept: Arc::new(kept.into()), ended: CancellationToken::new() }
    }
}

impl Kept {
    fn end(&mut self) {
        if let Some(Live { session, .. }) = self.live.take() {
            self.word =
                Some(if session.is_busy() || session.is_impersonating() { Word::EndedMidway } else { Word::Ended });
        }
    }

    fn is_due(&self) -> bool {
        self.live.as_ref().is_some_and(|Live { session, .. }| {
            let limit = session.patience().filter(|_| session.is_busy()).unwrap_or(SESSIONS_LAST);
            self.last_used.elapsed() > limit || session.terminated().now_or_never().is_some()
        })
    }
}

impl Lease {
    /// The session, and whether an earlier one has ended unasked.
    pub fn open(&mut self, open: impl FnOnce() -> Result<Session>) -> Result<(&mut Live, bool)> {
        if self.kept.is_due() {
            self.kept.end();
        }
        let word = self.kept.word.take();
        if let Some(Word::EndedMidway) = word {
            return Err(err!(
                IdleInTransactionSessionTimeout,
                "the session has ended, and its transaction was rolled back"
            )
            .hint("Nothing was run. The next statement starts a new session, as the user who logged in."));
        }
        let live = match self.kept.live.take() {
            Some(live) => live,
            None => Live::new(open()?),
        };
        Ok((self.kept.live.insert(live), word.is_some()))
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.kept.last_used = Instant::now();
    }
}

impl Sessions {
    /// Waits for the request that has it now. With no key, the session ends with the lease.
    pub async fn lease(&self, credential: &Credential, key: Option<&str>) -> Result<Lease> {
        let Slot { kept, ended } = key.map_or_else(|| Ok(Slot::new()), |key| self.slot(credential, key))?;
        Ok(Lease { kept: kept.lock_owned().await, ended })
    }

    fn slot(&self, credential: &Credential, key: &str) -> Result<Slot> {
        let (mut slots, name) = (self.0.lock(), (*credential, key.to_owned()));
        let others: Vec<_> =
            slots.iter().filter(|(other, _)| other.0 == *credential && other.1 != key).map(|(_, slot)| slot).collect();
        if key.len() > LONGEST_KEY || (others.len() >= MOST_KNOWN && !slots.contains_key(&name)) {
            bail!(
                ProgramLimitExceeded,
                "a login can have {MOST_KNOWN} sessions, each with a key of {LONGEST_KEY} bytes at most"
            );
        }
        let mut idle: Vec<_> =
            others.iter().filter_map(|slot| slot.kept.try_lock().ok()).filter(|kept| kept.live.is_some()).collect();
        idle.retain(|kept| kept.live.as_ref().is_some_and(|live| !live.session.is_busy()));
        idle.sort_by_key(|kept| kept.last_used);
        idle.into_iter().rev().skip(MOST_OPEN - 1).for_each(|mut kept| kept.end());
        Ok(slots.entry(name).or_insert_with(Slot::new).clone())
    }

    pub fn end(&self, credential: &Credential, key: String) {
        self.0.lock().remove(&(*credential, key)).inspect(|slot| slot.ended.cancel());
    }

    pub fn end_all_of(&self, credential: &Credential) {
        self.0.lock().extract_if(|(owner, _), _| owner == credential).for_each(|(_, slot)| slot.ended.cancel());
    }

    pub fn end_the_idle(&self) {
        self.0.lock().retain(|_, slot| {
            let Ok(mut kept) = slot.kept.try_lock() else { return true };
            if kept.is_due() {
                kept.end();
            }
            kept.live.is_some() || kept.last_used.elapsed() < WORD_LASTS
        });
    }
}
