//! The far end of a logged-in connection. Every wait goes through here, so that none outlasts the client, its user or
//! the server.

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

pub struct Client {
    pub transport: Transport,
    notices: UnboundedReceiver<Notice>,
    canceller: Canceller,
    /// Resolves, with the reason, when the connection has to end. Not polled again after that: the fault is fatal.
    dismissal: BoxFuture<'static, Error>,
}

impl Client {
    pub fn new(transport: Transport, session: &mut Session, shutdown: CancellationToken) -> Self {
        let terminated = session.terminated();
        let dismissal = async move {
            let reason = tokio::select! {
                reason = terminated => reason,
                () = shutdown.cancelled() => "the server is stopping",
            };
            err!(AdminShutdown, "terminating connection because {reason}")
        };
        let notices = session.take_notices().unwrap_or_else(|| unbounded_channel().1);
        Self { transport, notices, canceller: session.canceller(), dismissal: dismissal.boxed() }
    }

    pub async fn receive(&mut self) -> Result<Frame, Fault> {
        unless(&mut self.dismissal, self.transport.receive(MESSAGE_LIMIT)).await
    }

    pub async fn peek_tag(&mut self) -> Result<u8, Fault> {
        unless(&mut self.dismissal, self.transport.peek_tag()).await
    }

    /// Queues a message, behind the notices that were raised before it.
    pub fn send(&mut self, message: impl Message) {
        while let Ok(notice) = self.notices.try_recv() {
            self.transport.send(notice_response(&notice));
        }
        self.transport.send(message);
    }

    pub async fn flush(&mut self) -> Result<(), Fault> {
        unless(&mut self.dismissal, self.transport.flush()).await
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

async fn unless<T>(
    dismissal: &mut BoxFuture<'static, Error>,
    io: impl Future<Output = Result<T, Fault>>,
) -> Result<T, Fault> {
    tokio::select! {
        // First, so that a user who has been dropped gets no further with messages that are already buffered.
        biased;
        reason = dismissal => Err(Fault::Fatal(reason)),
        result = io => result,
    }
}
