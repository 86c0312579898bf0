//! The signals that ask the process to stop.

use std::io;

use tokio::signal::unix::{Signal, SignalKind, signal};

pub struct Signals {
    interrupt: Signal,
    terminate: Signal,
}

#[derive(PartialEq, Eq)]
pub enum Request {
    /// SIGINT
    StopNow,
    /// SIGTERM
    Drain,
}

impl Signals {
    /// They are caught from this call on.
    pub fn catch() -> io::Result<Self> {
        Ok(Self { interrupt: signal(SignalKind::interrupt())?, terminate: signal(SignalKind::terminate())? })
    }

    pub async fn next(&mut self) -> Request {
        tokio::select! {
            _ = self.interrupt.recv() => Request::StopNow,
            _ = self.terminate.recv() => Request::Drain,
        }
    }
}
