//! The far end of a logged-in connection. Every wait goes through here, so that none outlasts the client, its user or
//! the server.

use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use pgwire::messages::Message;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio_util::sync::CancellationToken;

use super::fault::{Fault, notice_response};
use super::transport::{Frame, Transport};
use crate::err;
use crate::error::{Error, Result};
use crate::session::{Canceller, Notice, Session};

const MESSAGE_LIMIT: usize = 128 << 20;
const STOPPING: &str = "the server is stopping";

pub struct Client {
    pub transport: Transport,
    notices: UnboundedReceiver<Notice>,
    canceller: Canceller,
    /// Resolves, with the reason, when the connection has to end. Not polled again after that: the fault is fatal.
    dismissal: BoxFuture<'static, Error>,
    /// How long the client may stay silent in a transaction, or leave its rows unread.
    pub patience: Option<Duration>,
}

impl Client {
    pub fn new(transport: Transport, session: &mut Session, shutdown: CancellationToken) -> Self {
        let terminated = session.terminated();
        let dismissal = async move {
            let reason = tokio::select! {
                reason = terminated => reason,
                () = shutdown.cancelled() => STOPPING,
            };
            dismissed(reason)
        };
        let notices = session.take_notices().unwrap_or_else(|| unbounded_channel().1);
        Self {
            transport,
            notices,
            canceller: session.canceller(),
            dismissal: dismissal.boxed(),
            patience: session.patience(),
        }
    }

    /// The next message of a transaction.
    pub async fn receive(&mut self) -> Result<Frame, Fault> {
        unless(&mut self.dismissal, self.patience, self.transport.receive(MESSAGE_LIMIT)).await
    }

    /// The next message, while the session holds nothing. A server that is stopping does not wait for it.
    pub async fn receive_when_idle(&mut self, draining: &CancellationToken) -> Result<Frame, Fault> {
        let frame =
            draining.run_until_cancelled(unless(&mut self.dismissal, None, self.transport.receive(MESSAGE_LIMIT)));
        frame.await.ok_or_else(|| Fault::Fatal(dismissed(STOPPING)))?
    }

    pub async fn peek_tag(&mut self) -> Result<u8, Fault> {
        unless(&mut self.dismissal, self.patience, self.transport.peek_tag()).await
    }

    /// Queues a message, behind the notices that were raised before it.
    pub fn send(&mut self, message: impl Message) {
        while let Ok(notice) = self.notices.try_recv() {
            self.transport.send(notice_response(&notice));
        }
        self.transport.send(message);
    }

    pub async fn flush(&mut self) -> Result<(), Fault> {
        unless(&mut self.dismissal, self.patience, self.transport.flush()).await
    }

    /// The back-pressure: nothing more is produced until the client has taken a full buffer.
    pub async fn flush_if_full(&mut self) -> Result<(), Fault> {
        if self.transport.is_full() { self.flush().await } else { Ok(()) }
    }

    /// Awaits the session's work, passing on its notices as they come.
    pub async fn attend<T>(&mut self, work: impl Future<Output = Result<T>>) -> Result<T, Fault> {
        self.attend_with(work, async |_| Ok(())).await
    }

    /// As [`Self::attend`], with an exchange that the work depends on. That is dropped if the work ends first.
    pub async fn attend_with<T>(
        &mut self,
        work: impl Future<Output = Result<T>>,
        exchange: impl AsyncFnOnce(&mut Self) -> Result<(), Fault>,
    ) -> Result<T, Fault> {
        tokio::pin!(work);
        let meanwhile = async {
            match exchange(self).await {
                Ok(()) => self.relay_notices().await,
                Err(fault) => fault,
            }
        };
        let fault = tokio::select! {
            biased;
            result = &mut work => return Ok(result?),
            fault = meanwhile => fault,
        };
        // Cancelled, not dropped: the session chooses where to stop, and never stops inside a commit.
        self.canceller.cancel();
        let _ = work.await;
        Err(fault)
    }

    async fn relay_notices(&mut self) -> Fault {
        loop {
            tokio::select! {
                reason = &mut self.dismissal => return Fault::Fatal(reason),
                () = self.transport.disconnected() => return Fault::Disconnected,
                Some(notice) = self.notices.recv() => self.transport.send(notice_response(&notice)),
            }
            if let Err(fault) = self.flush().await {
                return fault;
            }
        }
    }
}

fn dismissed(reason: &str) -> Error {
    err!(AdminShutdown, "terminating connection because {reason}")
}

async fn unless<T>(
    dismissal: &mut BoxFuture<'static, Error>,
    patience: Option<Duration>,
    io: impl Future<Output = Result<T, Fault>>,
) -> Result<T, Fault> {
    tokio::select! {
        // First, so that a user who has been dropped gets no further with messages that are already buffered.
        biased;
        reason = dismissal => Err(Fault::Fatal(reason)),
        result = io => result,
        () = async { tokio::time::sleep(patience.unwrap_or_default()).await }, if patience.is_some() => {
            Err(Fault::Fatal(err!(IdleInTransactionSessionTimeout, "terminating connection due to idle-in-transaction timeout")))
        }
    }
}
