//! Stopping a running statement: on request, or when its time is up.

use std::time::Duration;

use tokio::time::Instant;

use crate::err;
use crate::error::Error;
use crate::system::sessions::Canceller;

#[derive(Clone)]
pub(super) struct Interrupt {
    canceller: Canceller,
    deadline: Option<Instant>,
}

impl Interrupt {
    /// For a statement that starts now. A timeout of zero is none.
    pub fn new(canceller: &Canceller, timeout: Duration) -> Self {
        canceller.forget_requests();
        Self {
            canceller: canceller.clone(),
            deadline: Instant::now().checked_add(timeout).filter(|_| !timeout.is_zero()),
        }
    }

    /// Resolves when the statement must stop, with the reason.
    pub async fn fired(&self) -> Error {
        let token = self.canceller.token();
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

/// Lets `work` run to its end, and cancels its session's statements from the moment that `stop` comes.
pub async fn cancelled_by<T>(stop: impl Future<Output = ()>, canceller: Canceller, work: impl Future<Output = T>) -> T {
    let insist = async {
        stop.await;
        // A statement that is only just starting forgets a request that came before it.
        loop {
            canceller.cancel();
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::select! {
        biased;
        outcome = work => outcome,
        never = insist => never,
    }
}
