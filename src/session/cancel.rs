//! Stopping a running statement: on request, or when its time is up.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::err;
use crate::error::Error;

/// Cancels what its session is running. When nothing runs it has no effect, since each statement starts afresh.
#[derive(Clone, Default)]
pub struct Canceller(Arc<Mutex<CancellationToken>>);

impl Canceller {
    pub fn cancel(&self) {
        self.0.lock().cancel();
    }

    pub(super) fn forget_requests(&self) {
        let mut token = self.0.lock();
        if token.is_cancelled() {
            *token = CancellationToken::new();
        }
    }

    /// For a statement that starts now. A timeout of zero is none.
    pub(super) fn interrupt(&self, timeout: Duration) -> Interrupt {
        self.forget_requests();
        Interrupt {
            canceller: self.clone(),
            deadline: Instant::now().checked_add(timeout).filter(|_| !timeout.is_zero()),
        }
    }
}

#[derive(Clone)]
pub(super) struct Interrupt {
    canceller: Canceller,
    deadline: Option<Instant>,
}

impl Interrupt {
    /// Resolves when the statement must stop, with the reason.
    pub async fn fired(&self) -> Error {
        let token = self.canceller.0.lock().clone();
        match self.deadline {
            Some(deadline) if tokio::time::timeout_at(deadline, token.cancelled()).await.is_err() => {
                err!(QueryCanceled, "canceling statement due to statement timeout")
            }
            _ => {
                token.cancelled().await;
                Error::cancelled()
            }
        }
    }
}
