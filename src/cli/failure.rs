//! Why a command ended early, and how that is told to the person who ran it.

use std::io::{self, Write};
use std::process::ExitCode;

use crate::error::Error;

/// What a shell reports for a process that SIGINT or SIGPIPE has ended.
const INTERRUPTED: u8 = 130;
const PIPE_CLOSED: u8 = 141;

pub enum Failure {
    General(Error),
    /// `place` is `file:line:column`, which editors can jump to.
    InScript {
        place: String,
        error: Error,
    },
    /// The command has already said what failed.
    Told,
    Interrupted,
    /// The reader has all that it wants, as `head` does. That needs no message.
    PipeClosed,
}

impl Failure {
    pub fn report(self) -> ExitCode {
        let (heading, error) = match self {
            Self::General(error) => ("error".to_owned(), error),
            Self::InScript { place, error } => (format!("{place}: error {}", error.condition.sqlstate()), error),
            Self::Told => return ExitCode::FAILURE,
            Self::Interrupted => return INTERRUPTED.into(),
            Self::PipeClosed => return PIPE_CLOSED.into(),
        };
        tell(format_args!("{heading}: {error}"));
        if let Some(hint) = &error.hint {
            tell(format_args!("hint: {hint}"));
        }
        ExitCode::FAILURE
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::General(error)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::BrokenPipe { Self::PipeClosed } else { Self::General(error.into()) }
    }
}

/// Writes a line to standard error. Unlike `eprintln!`, it does not panic if nobody is reading.
pub fn tell(message: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "{message}");
}
