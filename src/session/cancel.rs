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
