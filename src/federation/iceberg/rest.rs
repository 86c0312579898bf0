//! A catalog that speaks Iceberg's REST protocol. Only its metadata is taken: files are read with Tarn's own credentials.

use std::collections::HashSet;

use parking_lot::Mutex;
use reqwest::StatusCode;
use reqwest::header::CONTENT_TYPE;
use serde_json::Value;
use tokio::sync::OnceCell;
use url::Url;
use url::form_urlencoded::Serializer;

use super::state::State;
use super::{Home, IcebergTable};
use crate::error::{Condition, Error, Result};
use crate::federation::database::in_time;
use crate::federation::options::{CREDENTIAL, Options, SCOPE, TOKEN, TOKEN_SERVER, URI, WAREHOUSE};
use crate::federation::web::{client, fetch_json};
use crate::{bail, err};

const SOURCE: &str = "the Iceberg catalog";
/// Between the levels of a namespace.
const LEVELS: &str = "\u{1f}";
const DEEPEST_NAMESPACE: usize = 16;

pub struct Rest {
    options: Options,
    base: Url,
    prefix: OnceCell<String>,
    /// The last that the `credential` was traded for.
    issued: Mutex<Option<String>>,
}

fn web_url(name: &str, text: &str) -> Result<Url> {
    let url = Url::parse(text).ok().filter(|url| ["http", "https"].contains(&url.scheme()) && url.password().is_none());
    url.ok_or_else(|| {
        err!(InvalidParameterValue, "the option {name} must start with http:// or https://, and hold no password")
    })
}

fn malformed() -> Error {
    err!(FdwError, "the answer of {SOURCE} is not as its protocol has it")
}

fn refusal(status: StatusCode, answer: &Value) -> Error {
    let said = answer["error"]["message"].as_str().or(answer["error"].as_str()).unwrap_or_default();
    let is_login = matches!(status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) || answer["error"].is_string();
    let condition = if is_login { Condition::SqlclientUnableToEstablishSqlconnection } else { Condition::FdwError };
    Error::new(condition, format!("{SOURCE} answers {status}: {said}"))
}

impl Rest {
    pub(in crate::federation) fn new(options: &Options) -> Result<Self> {
        options.get(TOKEN_SERVER).map(|text| web_url(TOKEN_SERVER, text)).transpose()?;
        let base = web_url(URI, options.required(URI)?)?;
        Ok(Self { options: options.clone(), base, prefix: OnceCell::new(), issued: Mutex::default() })
    }

    /// The name of the schema that stands for a namespace.
    pub fn schema_name(namespace: &str) -> String {
        namespace.replace(LEVELS, ".")
    }

    /// Each namespace at any depth, with its tables.
    pub async fn tables(&self) -> Result<Vec<(String, Vec<String>)>> {
        let (mut found, mut parents) = (Vec::new(), vec![Vec::new()]);
        while let Some(parent) = parents.pop() {
            let mut url = self.url(&["namespaces"]).await?;
            if !parent.is_empty() {
                url.query_pairs_mut().append_pair("parent", &parent.join(LEVELS));
            }
            for levels in self.list(url, "namespaces").await? {
                let levels: Vec<String> = serde_json::from_value(levels).map_err(|_| malformed())?;
                // A catalog without nesting answers with its top level again.
                if levels.len() > parent.len() && levels.starts_with(&parent) && levels.len() <= DEEPEST_NAMESPACE {
                    let namespace = levels.join(LEVELS);
                    let tables =
                        self.list(self.url(&["namespaces", &namespace, "tables"]).await?, "identifiers").await?;
                    let names =
                        tables.iter().map(|table| table["name"].as_str().map(str::to_owned).ok_or_else(malformed));
                    found.push((namespace, names.collect::<Result<_>>()?));
                    parents.push(levels);
                }
            }
        }
        Ok(found)
    }

    pub async fn table(&self, namespace: &str, name: &str) -> Result<IcebergTable> {
        let Some(mut answer) = self.get(self.url(&["namespaces", namespace, "tables", name]).await?).await? else {
            bail!(UndefinedTable, "{SOURCE} no longer has the table {}.{name}", Self::schema_name(namespace));
        };
        let state =
            State::of_json(answer.get_mut("metadata").filter(|it| it.is_object()).ok_or_else(malformed)?.take(), None)?;
        Ok(IcebergTable::new(Home { root: Home::locate(state.metadata.location())?, is_managed: false }, state))
    }

    fn beneath_base<'a>(&self, steps: impl IntoIterator<Item = &'a str>) -> Url {
        let mut url = self.base.clone();
        if let Ok(mut path) = url.path_segments_mut() {
            path.pop_if_empty().push("v1").extend(steps);
        }
        url
    }

    async fn url(&self, steps: &[&str]) -> Result<Url> {
        let configured = async || {
            let mut url = self.beneath_base(["config"]);
            if let Some(warehouse) = self.options.get(WAREHOUSE) {
                url.query_pairs_mut().append_pair(WAREHOUSE, warehouse);
            }
            let config = self
                .get(url)
                .await?
                .ok_or_else(|| err!(FdwError, "{SOURCE} has no such warehouse, or is not at that uri"))?;
            let prefix = config["overrides"]["prefix"].as_str().or(config["defaults"]["prefix"].as_str());
            Result::<_>::Ok(
                percent_encoding::percent_decode_str(prefix.unwrap_or_default()).decode_utf8_lossy().into_owned(),
            )
        };
        let prefix = self.prefix.get_or_try_init(configured).await?;
        Ok(self.beneath_base(prefix.split('/').filter(|step| !step.is_empty()).chain(steps.iter().copied())))
    }

    async fn list(&self, url: Url, member: &str) -> Result<Vec<Value>> {
        let (mut items, mut seen, mut page) = (Vec::new(), HashSet::new(), url.clone());
        loop {
            // A namespace may go while it is being listed.
            let Some(answer) = self.get(page).await? else { return Ok(items) };
            match answer.get(member) {
                Some(Value::Array(more)) => items.extend(more.iter().cloned()),
                None if answer.is_object() => {}
                _ => return Err(malformed()),
            }
            let Some(token) = answer["next-page-token"].as_str().filter(|token| !token.is_empty()) else {
                return Ok(items);
            };
            if !seen.insert(token.to_owned()) {
                return Err(malformed());
            }
            page = url.clone();
            page.query_pairs_mut().append_pair("pageToken", token);
        }
    }

    /// `None` for what is not there.
    async fn get(&self, url: Url) -> Result<Option<Value>> {
        let ask = async |token: Option<String>| {
            let request = token.iter().fold(client()?.get(url.clone()), |request, token| request.bearer_auth(token));
            in_time(SOURCE, fetch_json(SOURCE, request)).await
        };
        let known = self.options.get(TOKEN).map(str::to_owned).or_else(|| self.issued.lock().clone());
        let is_fresh = known.is_none();
        let mut answered = ask(if is_fresh { self.log_in().await? } else { known }).await?;
        if answered.0 == StatusCode::UNAUTHORIZED && !is_fresh && self.options.get(CREDENTIAL).is_some() {
            answered = ask(self.log_in().await?).await?;
        }
        match answered {
            (status, answer) if status.is_success() => Ok(Some(answer)),
            (StatusCode::NOT_FOUND, _) => Ok(None),
            (status, answer) => Err(refusal(status, &answer)),
        }
    }

    /// `None` if there is no credential to log in with.
    async fn log_in(&self) -> Result<Option<String>> {
        let Some(credential) = self.options.get(CREDENTIAL) else { return Ok(None) };
        let (id, secret) = credential.split_once(':').unwrap_or(("", credential));
        let scope = self.options.get(SCOPE).unwrap_or("catalog");
        let form =
            [("grant_type", "client_credentials"), ("client_id", id), ("client_secret", secret), ("scope", scope)];
        let form =
            Serializer::new(String::new()).extend_pairs(form.iter().filter(|(_, value)| !value.is_empty())).finish();
        let url = self
            .options
            .get(TOKEN_SERVER)
            .map_or(Ok(self.beneath_base(["oauth", "tokens"])), |it| web_url(TOKEN_SERVER, it))?;
        let request = client()?.post(url).header(CONTENT_TYPE, "application/x-www-form-urlencoded").body(form);
        let (status, answer) = in_time(SOURCE, fetch_json(SOURCE, request)).await?;
        let token = answer["access_token"].as_str().ok_or_else(|| refusal(status, &answer))?;
        *self.issued.lock() = Some(token.to_owned());
        Ok(Some(token.to_owned()))
    }
}
