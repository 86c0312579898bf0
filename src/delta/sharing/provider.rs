//! The client of another party's sharing server.

use std::sync::LazyLock;
use std::time::Duration;

use futures::TryStreamExt;
use reqwest::{Client, RequestBuilder, Response, StatusCode};
use serde_json::Value;
use tokio_util::codec::{FramedRead, LinesCodec};
use tokio_util::io::StreamReader;
use url::Url;

use super::answer::{Answer, malformed};
use super::{CAPABILITIES_HEADER, VERSION_HEADER};
use crate::error::{Condition, Error, Result};
use crate::storage::Location;
use crate::{bail, err};

const CAPABILITIES: &str = "responseformat=delta,parquet;includeendstreamaction=true;\
    readerfeatures=deletionvectors,columnmapping,timestampntz,typewidening,varianttype";
const CONNECT_TIME_LIMIT: Duration = Duration::from_secs(5);
const SILENCE_LIMIT: Duration = Duration::from_secs(60);
/// A provider that lists without end must not fill the catalog.
const MOST_LISTED: usize = 100_000;
/// Of one line or one page. All of an answer may be sixteen times that.
const LONGEST_JSON: usize = 64 << 20;
const LONGEST_MESSAGE: usize = 500;

static CLIENT: LazyLock<Result<Client>> = LazyLock::new(|| {
    let builder = Client::builder().user_agent(concat!("Tarn/", env!("CARGO_PKG_VERSION")));
    builder.connect_timeout(CONNECT_TIME_LIMIT).read_timeout(SILENCE_LIMIT).build().map_err(unreachable)
});

pub fn client() -> Result<&'static Client> {
    CLIENT.as_ref().map_err(Clone::clone)
}

#[derive(Clone)]
pub struct Provider {
    endpoint: Url,
    token: String,
}

/// One request about a table.
#[derive(Clone)]
pub(super) enum Question {
    Metadata,
    /// The body of a query.
    Files(Value),
    Changes(Vec<(String, String)>),
}

impl Provider {
    pub fn new(endpoint: &str, token: String) -> Result<Self> {
        let is_usable = |url: &Url| {
            matches!(url.scheme(), "http" | "https")
                && url.username().is_empty()
                && url.password().is_none()
                && url.query().is_none()
        };
        let Some(endpoint) = Url::parse(endpoint).ok().filter(is_usable) else {
            return Err(err!(InvalidParameterValue, "a provider's location is an HTTP URL with no password or query")
                .hint("It is the `endpoint` of the profile that you were given."));
        };
        Ok(Self { endpoint, token })
    }

    pub async fn shares(&self) -> Result<Vec<String>> {
        self.list(&["shares"]).await?.iter().map(|share| text(share, "name")).collect()
    }

    /// Each as its share, schema and name.
    pub async fn tables(&self, share: &str) -> Result<Vec<[String; 3]>> {
        let name = |table: &Value| Ok([share.to_owned(), text(table, "schema")?, text(table, "name")?]);
        self.list(&["shares", share, "all-tables"]).await?.iter().map(name).collect()
    }

    async fn list(&self, path: &[&str]) -> Result<Vec<Value>> {
        let (mut items, mut page) = (Vec::new(), None::<String>);
        for _ in 0..MOST_LISTED {
            let request = client()?.get(self.url(path)).query(&[("pageToken", &page)]);
            let mut listed = body_of(self.send(request).await?).await?;
            if !listed.is_object() || !(listed["items"].is_array() || listed["items"].is_null()) {
                return Err(malformed("a listing has no list of items"));
            }
            items.extend(listed.get_mut("items").and_then(Value::as_array_mut).map(std::mem::take).unwrap_or_default());
            page = listed["nextPageToken"].as_str().filter(|token| !token.is_empty()).map(str::to_owned);
            match page {
                _ if items.len() > MOST_LISTED => break,
                None => return Ok(items),
                Some(_) => {}
            }
        }
        bail!(ProgramLimitExceeded, "the provider lists more than {MOST_LISTED} shares or tables")
    }

    pub(super) async fn ask(&self, name: &[String; 3], location: &Location, question: &Question) -> Result<Answer> {
        let [share, schema, table] = name;
        let url = |verb| self.url(&["shares", share, "schemas", schema, "tables", table, verb]);
        let request = match question {
            Question::Metadata => client()?.get(url("metadata")),
            Question::Files(body) => client()?.post(url("query")).json(body),
            Question::Changes(range) => client()?.get(url("changes")).query(range),
        };
        let response = self.send(request.header(CAPABILITIES_HEADER, CAPABILITIES)).await?;
        let version = response.headers().get(VERSION_HEADER).and_then(|version| version.to_str().ok()?.parse().ok());
        let mut answer = Answer::new(location.clone(), version.unwrap_or(0));
        let promised = response.headers().get(CAPABILITIES_HEADER).and_then(|header| header.to_str().ok());
        let promises_an_end = promised.is_some_and(|it| it.to_lowercase().contains("includeendstreamaction=true"));
        let chunks = response.bytes_stream().map_err(|error| std::io::Error::other(unreachable(error)));
        let (mut lines, mut size) =
            (FramedRead::new(StreamReader::new(chunks), LinesCodec::new_with_max_length(LONGEST_JSON)), 0);
        while let Some(line) = lines.try_next().await.map_err(malformed)? {
            size += line.len() + 1;
            if size > 16 * LONGEST_JSON {
                bail!(ProgramLimitExceeded, "the provider's list of files is too long");
            } else if !line.trim().is_empty() {
                answer.read_line(line.as_bytes())?;
            }
        }
        if promises_an_end && !answer.has_ended {
            bail!(IoError, "the provider did not finish its answer");
        }
        Ok(answer)
    }

    fn url(&self, path: &[&str]) -> Url {
        let mut url = self.endpoint.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop_if_empty().extend(path);
        }
        url
    }

    async fn send(&self, request: RequestBuilder) -> Result<Response> {
        let response = request.bearer_auth(&self.token).send().await.map_err(unreachable)?;
        let condition = match response.status() {
            status if status.is_success() => return Ok(response),
            StatusCode::UNAUTHORIZED => {
                return Err(err!(InsufficientPrivilege, "the provider does not accept the bearer token")
                    .hint("It may have expired or been rotated. Ask the provider for a new profile."));
            }
            StatusCode::FORBIDDEN => Condition::InsufficientPrivilege,
            StatusCode::NOT_FOUND => Condition::UndefinedTable,
            StatusCode::BAD_REQUEST => Condition::InvalidParameterValue,
            _ => Condition::IoError,
        };
        let status = response.status();
        let body = body_of(response).await.unwrap_or_default();
        let said = body["message"].as_str().map_or(status.to_string(), |it| it.chars().take(LONGEST_MESSAGE).collect());
        Err(Error::new(condition, format!("the provider answered: {said}")))
    }
}

async fn body_of(mut response: Response) -> Result<Value> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(unreachable)? {
        body.extend_from_slice(&chunk);
        if body.len() > LONGEST_JSON {
            return Err(malformed("it is too long"));
        }
    }
    serde_json::from_slice(&body).map_err(malformed)
}

fn text(item: &Value, field: &str) -> Result<String> {
    item[field].as_str().map(str::to_owned).ok_or_else(|| malformed(format_args!("a listed item has no {field}")))
}

/// It names no URL: a file's is as good as the file.
pub(super) fn unreachable(error: reqwest::Error) -> Error {
    let error = error.without_url();
    let cause = std::iter::successors(Some(&error as &dyn std::error::Error), |cause| (*cause).source()).last();
    err!(IoError, "the provider cannot be reached: {}", cause.unwrap_or(&error))
}
