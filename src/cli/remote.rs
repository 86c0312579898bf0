//! A client of a running server's HTTP APIs.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::{Client, Method, RequestBuilder, Response};
use serde::Deserialize;
use url::Url;

use super::arguments::password_from;
use crate::err;
use crate::error::{Condition, Error, Result};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');
const TOKEN: &str = "TARN_TOKEN";

pub struct Remote {
    client: Client,
    url: Url,
    token: String,
}

/// An error as the server spells it.
#[derive(Deserialize)]
pub struct Refusal {
    message: String,
    sql_state: String,
    hint: Option<String>,
}

impl From<Refusal> for Error {
    fn from(Refusal { message, sql_state, hint }: Refusal) -> Self {
        Self {
            condition: Condition::of_sqlstate(&sql_state).unwrap_or(Condition::Internal),
            message,
            hint,
            position: None,
        }
    }
}

impl Remote {
    pub fn new(url: Url) -> Result<Self> {
        let token = password_from(TOKEN).ok_or_else(|| {
            err!(InvalidAuthorizationSpecification, "{TOKEN} is not set")
                .hint("Set it to a token from CREATE TOKEN, or to a JWT.")
        })?;
        let client =
            Client::builder().user_agent(concat!("tarn/", env!("CARGO_PKG_VERSION"))).build().map_err(broken)?;
        Ok(Self { client, url, token: token.trim().to_owned() })
    }

    /// `path` is beneath `/api`, and unescaped.
    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let mut url = self.url.clone();
        // Escaped here, since `Url` would drop a tab or a line break, and so name another file.
        let segments = path.split('/').filter(|segment| !segment.is_empty());
        let segments: Vec<_> = segments.map(|segment| utf8_percent_encode(segment, ESCAPED).to_string()).collect();
        url.set_path(&format!("{}/api/{}", self.url.path().trim_end_matches('/'), segments.join("/")));
        self.client.request(method, url).bearer_auth(&self.token)
    }

    pub async fn send(&self, request: RequestBuilder) -> Result<Response> {
        let response = request.send().await.map_err(broken)?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let refusal = response.json::<Refusal>().await;
        Err(refusal.map_or_else(
            |_| err!(ProtocolViolation, "{} answered {status}, and is not Tarn's HTTP port", self.url),
            Error::from,
        ))
    }
}

pub fn broken(error: reqwest::Error) -> Error {
    let server = error.url().map(|url| format!(" to {}", url.origin().ascii_serialization())).unwrap_or_default();
    let cause = std::iter::successors(Some(&error as &dyn std::error::Error), |cause| (*cause).source()).last();
    err!(IoError, "the connection{server} failed: {}", cause.unwrap_or(&error))
}
