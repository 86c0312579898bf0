//! What can go wrong. A message starts with the file, and the line where there is one.

use std::{fmt, io};

use crate::limits::MIB;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug)]
pub struct Error {
    pub kind: ErrorKind,
    pub message: String,
    pub hint: Option<String>,
}

#[derive(Debug)]
pub enum ErrorKind {
    InvalidOption,
    Unsupported,
    Encoding,
    Malformed,
    BadValue,
    Ambiguous,
    DuplicateColumn,
    TooLarge,
    /// What [`File::read`](crate::File::read) returned.
    Io(io::Error),
}

impl Error {
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), hint: None }
    }

    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }

    pub(crate) fn malformed(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Malformed, message)
    }

    pub(crate) fn too_large(what: &str, limit: usize) -> Self {
        Self::new(ErrorKind::TooLarge, format!("{what} is too large: the limit is {} MiB", limit / MIB))
    }

    /// Puts the file, or a place in it, before the message.
    pub(crate) fn at(self, place: impl fmt::Display) -> Self {
        Self { message: format!("{place}: {}", self.message), ..self }
    }

    pub(crate) fn unread(error: io::Error) -> Self {
        let message = error.to_string();
        Self::new(ErrorKind::Io(error), message)
    }

    /// An error from beneath a decompressor or parser: one of ours that passed through it, or damage that it found.
    pub(crate) fn from_stream(error: io::Error) -> Self {
        error.downcast().unwrap_or_else(|error| Self::malformed(format!("the file is damaged or cut short ({error})")))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

/// A value or name as a message shows it: quoted, on one line, and short.
pub(crate) fn shown(text: &str) -> String {
    let end = text.floor_char_boundary(60);
    let start = text[..end].replace(char::is_control, " ");
    format!("\"{start}{}\"", if end < text.len() { "..." } else { "" })
}
