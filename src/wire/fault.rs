//! The ways in which answering a message can go wrong, and how errors and notices are put to the client.

use pgwire::messages::response::{ErrorResponse, NoticeResponse};

use super::transport::without_nul;
use crate::err;
use crate::error::Error;
use crate::session::Notice;

pub enum Fault {
    /// The statement failed. After login, the connection goes on.
    Statement(Error),
    /// A prepared statement no longer returns the types that the client was told of.
    ResultTypeChanged,
    /// The client is told why, and the connection ends.
    Fatal(Error),
    /// There is nobody left to tell.
    Disconnected,
}

impl Fault {
    pub fn ends_connection(&self) -> bool {
        matches!(self, Self::Fatal(_) | Self::Disconnected)
    }

    pub fn error(&self) -> Option<Error> {
        match self {
            Self::Statement(error) | Self::Fatal(error) => Some(error.clone()),
            Self::ResultTypeChanged => Some(
                err!(FeatureNotSupported, "cached plan must not change result type")
                    .hint("Prepare the statement again."),
            ),
            Self::Disconnected => None,
        }
    }

    pub fn response(&self, severity: &str) -> Option<ErrorResponse> {
        let error = self.error()?;
        let mut fields = fields(severity, error.condition.sqlstate(), error.message);
        fields.extend(error.hint.map(|hint| (b'H', without_nul(hint))));
        fields.extend(error.position.map(|position| (b'P', position.to_string())));
        if let Self::ResultTypeChanged = self {
            // Drivers prepare the statement again only if the error names this routine of PostgreSQL's.
            fields.push((b'R', "RevalidateCachedQuery".to_owned()));
        }
        Some(ErrorResponse::new(fields))
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Statement(error)
    }
}

pub fn notice_response(notice: &Notice) -> NoticeResponse {
    let (severity, sqlstate) = match notice {
        Notice::Warning(_) => ("WARNING", "01000"),
        Notice::Info(_) | Notice::Progress { .. } => ("NOTICE", "00000"),
    };
    NoticeResponse::new(fields(severity, sqlstate, notice.to_string()))
}

fn fields(severity: &str, sqlstate: &str, message: String) -> Vec<(u8, String)> {
    vec![
        (b'S', severity.to_owned()),
        (b'V', severity.to_owned()),
        (b'C', sqlstate.to_owned()),
        (b'M', without_nul(message)),
    ]
}
