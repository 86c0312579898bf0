//! A request from a user, and the ways in which it may reach the warehouse.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use serde_json::Value;
use tarn_sql::{Syntax, quote_identifier, quote_string};

use super::Server;
use super::auth::Credential;
use super::reply::{Refusal, Reply};
use crate::error::{Error, Result};
use crate::plan::{Frame, setting};
use crate::session::{Act, Caller, Outcome, Session};
use crate::{bail, err};

const APPLICATION: &str = "REST API";

#[derive(Clone)]
pub struct Call {
    pub(super) server: Arc<Server>,
    pub caller: Caller,
    pub credential: Credential,
    /// Where the client has reached this server.
    pub url: String,
}

impl<S: Send + Sync> FromRequestParts<S> for Call {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Reply<Self> {
        Ok(parts.extensions.get().cloned().ok_or_else(|| err!(Internal, "the route is not behind a login"))?)
    }
}

impl Call {
    pub fn session(&self, application: &str, catalog: Option<&str>, schema: Option<&str>) -> Result<Session> {
        if self.server.site.draining.is_cancelled() {
            bail!(CannotConnectNow, "the server is shutting down");
        }
        // The wire refuses \' for fear of drivers that escape badly. Here no driver stands between.
        let parameters = [(setting::APPLICATION_NAME, application), ("backslash_quote", "on")];
        let parameters = parameters.map(|(key, value)| (key.to_owned(), value.to_owned()));
        let mut session = self.server.warehouse.session_of(&self.caller, catalog, &parameters)?;
        schema.into_iter().for_each(|schema| session.enter(schema));
        Ok(session)
    }

    /// For statements that are written here with [`name`] and [`text`], which the user's own settings must not reread.
    pub fn own_session(&self) -> Result<Session> {
        let mut session = self.session(APPLICATION, None, None)?;
        let fixed = [("dialect", "databricks"), ("standard_conforming_strings", "off"), (setting::SUBSTITUTE, "false")];
        fixed.into_iter().try_for_each(|(key, value)| session.set(key, value))?;
        Ok(session)
    }

    /// Runs statements that return no rows, all or none. A client that goes away does not stop them half way.
    pub async fn run(&self, statements: Vec<String>) -> Result<()> {
        let mut session = self.own_session()?;
        let work = async move {
            for parsed in session.parse(&statements.join(";\n"))? {
                let Outcome::Done(_) = session.execute(&parsed, &[], false).await? else {
                    bail!(Internal, "a change gave rows")
                };
            }
            session.sync().await
        };
        self.server.site.work.spawn(work).await?.map_err(|error| Error { position: None, ..error })
    }

    pub async fn act<T, Work: Future<Output = Result<T>>>(
        &self,
        (service, action): (&'static str, &'static str),
        parameters: Value,
        work: impl FnOnce(Frame) -> Work,
    ) -> Result<T> {
        self.server.warehouse.act(&self.caller, Act { service, action, parameters }, work).await
    }

    pub fn frame(&self) -> Result<Frame> {
        self.server.warehouse.frame_of(&self.caller)
    }
}

pub fn name(parts: &[impl AsRef<str>]) -> String {
    parts.iter().map(|part| quote_identifier(part.as_ref())).collect::<Vec<_>>().join(".")
}

pub fn text(value: &str) -> String {
    quote_string(value, &Syntax::spark())
}
