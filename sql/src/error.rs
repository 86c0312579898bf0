//! Why a text was refused.

pub(crate) type Result<T> = std::result::Result<T, ParseError>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ParseErrorKind {
    /// Not SQL (42601).
    Syntax,
    /// SQL that Databricks or PostgreSQL knows and Tarn does not (0A000).
    Unsupported,
    /// Nested too deeply (54001).
    TooComplex,
    /// Over the limit on bytes or tokens (54000).
    TooLong,
    /// A backslash sequence that names no character (22025).
    InvalidEscape,
    /// `\'` while `backslash_quote` is off (22P06).
    BackslashQuote,
}

/// Its message never holds a password.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct ParseError {
    pub kind: ParseErrorKind,
    pub message: String,
    pub hint: Option<String>,
    /// A 1-based character offset in the text that was given.
    pub position: Option<usize>,
}

impl ParseError {
    pub(crate) fn new(kind: ParseErrorKind, message: impl Into<String>, position: usize) -> Self {
        Self { kind, message: message.into(), hint: None, position: Some(position) }
    }

    pub(crate) fn syntax(message: impl Into<String>, position: usize) -> Self {
        Self::new(ParseErrorKind::Syntax, message, position)
    }

    pub(crate) fn unsupported(what: impl std::fmt::Display, position: usize) -> Self {
        Self::new(ParseErrorKind::Unsupported, format!("{what} is not supported"), position)
    }

    pub(crate) fn too_complex(position: usize) -> Self {
        Self::new(ParseErrorKind::TooComplex, "statement is nested too deeply", position)
            .with_hint("Move some of it into a WITH clause or a view.")
    }

    pub(crate) fn too_long(limit: usize, units: &str) -> Self {
        Self::new(ParseErrorKind::TooLong, format!("the text is over the limit of {limit} {units}"), 1)
            .with_hint("Send it as several statements, or load the rows with COPY.")
    }

    pub(crate) fn with_hint(mut self, hint: impl Into<String>) -> Self {
        self.hint = Some(hint.into());
        self
    }
}
