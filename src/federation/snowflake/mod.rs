//! Snowflake, over the requests that its own drivers make: a login, a query, polling, and the result's chunks.

mod values;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use futures::TryStreamExt;
use reqwest::RequestBuilder;
use serde_json::{Value, json};
use url::{Host, Url};
use uuid::Uuid;

use super::columns::Columns;
use super::database::{Batches, Column, Driver, refused};
use super::options::{DATABASE, HOST, Options, PASSWORD, ROLE, SCHEMA, USER, WAREHOUSE};
use super::running::{Idle, OnAbort, produced};
use super::select::{Dialect, Grade};
use super::web::{client, fetch, fetch_json};
use crate::error::{Error, Result};
use crate::{bail, err, types};

const STILL_RUNNING: [&str; 2] = ["333333", "333334"];
const SESSION_ENDED: [&str; 4] = ["390104", "390111", "390112", "390114"];
const POLL_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub(super) struct Snowflake {
    pub label: String,
    root: Url,
    options: Options,
    /// The tokens of sessions. Each runs one query at a time.
    idle: Arc<Idle<String>>,
}

impl Snowflake {
    pub fn new(options: &Options) -> Result<Self> {
        let given = options.required(HOST)?.trim_start_matches("https://").trim_start_matches("http://");
        let root =
            Url::parse(&format!("https://{given}")).ok().filter(|url| url.path() == "/" && url.username().is_empty());
        let mut root =
            root.ok_or_else(|| err!(InvalidParameterValue, "the option host is not a name or an address"))?;
        let port = options.port()?.or(root.port());
        let is_loopback = match root.host() {
            Some(Host::Ipv4(address)) => address.is_loopback(),
            Some(Host::Ipv6(address)) => address.is_loopback(),
            name => name == Some(Host::Domain("localhost")),
        };
        root.set_scheme(if is_loopback { "http" } else { "https" }).and_then(|()| root.set_port(port)).ok();
        options.required(USER).and(options.required(PASSWORD))?;
        Ok(Self {
            label: format!("Snowflake at {}", root.authority()),
            root,
            options: options.clone(),
            idle: Arc::default(),
        })
    }

    /// As in its SQL, the database's name is in upper case unless it is quoted.
    pub fn prefix(&self) -> String {
        let name = |given: &str| match given.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
            Some(exact) => exact.to_owned(),
            None => given.to_uppercase(),
        };
        self.options.get(DATABASE).map(|given| Dialect::Snowflake.quoted(&name(given)) + ".").unwrap_or_default()
    }

    /// The token must not go to another host.
    fn url(&self, path: &str) -> Result<Url> {
        let url = self.root.join(path).ok().filter(|url| url.origin() == self.root.origin());
        url.ok_or_else(|| err!(FdwError, "{} named a place that is not its own", self.label))
    }

    async fn ask(&self, request: RequestBuilder, token: Option<&str>) -> Result<Value> {
        let request = request.header("Accept", "application/snowflake");
        let request = token
            .into_iter()
            .fold(request, |request, it| request.header("Authorization", format!("Snowflake Token=\"{it}\"")));
        match fetch_json(&self.label, request).await? {
            (_, answer) if answer["success"].is_boolean() => Ok(answer),
            (status, _) => Err(refused(&self.label, "08001", &format!("HTTP status {status}"))),
        }
    }

    fn refusal(&self, answer: &Value, otherwise: &str) -> Error {
        let sqlstate = answer["data"]["sqlState"].as_str().unwrap_or(otherwise);
        refused(&self.label, sqlstate, answer["message"].as_str().unwrap_or("the request failed"))
    }

    async fn log_in(&self) -> Result<String> {
        let places = [("databaseName", DATABASE), ("schemaName", SCHEMA), ("warehouse", WAREHOUSE), ("roleName", ROLE)];
        let body = json!({"data": {
            "CLIENT_APP_ID": "Tarn",
            "CLIENT_APP_VERSION": env!("CARGO_PKG_VERSION"),
            "ACCOUNT_NAME": self.root.host_str().and_then(|host| host.split('.').next()),
            "LOGIN_NAME": self.options.get(USER),
            "PASSWORD": self.options.get(PASSWORD),
            "SESSION_PARAMETERS": {"TIMEZONE": "UTC", "QUOTED_IDENTIFIERS_IGNORE_CASE": false, "ABORT_DETACHED_QUERY": true},
        }});
        let request = client()?.post(self.url("session/v1/login-request")?);
        let answer =
            self.ask(request.query(&places.map(|(key, name)| (key, self.options.get(name)))).json(&body), None).await?;
        let token = answer["data"]["token"].as_str().ok_or_else(|| self.refusal(&answer, "28000"))?;
        Ok(token.to_owned())
    }

    /// The start of a query's result.
    async fn query(&self, sql: &str) -> Result<Value> {
        let (token, mut answer) = loop {
            let kept = self.idle.take();
            let is_new = kept.is_none();
            let token = if let Some(token) = kept { token } else { self.log_in().await? };
            let answer = self.run(sql, token.clone()).await?;
            if is_new || !has_code(&answer, &SESSION_ENDED) {
                break (token, answer);
            }
        };
        self.idle.put(token);
        if answer["success"] != true {
            return Err(self.refusal(&answer, ""));
        }
        Ok(answer.get_mut("data").map(Value::take).unwrap_or_default())
    }

    async fn run(&self, sql: &str, token: String) -> Result<Value> {
        let post = |path, body: Value, id: &str| {
            Ok::<_, Error>(client()?.post(self.url(path)?).query(&[("requestId", id)]).json(&body))
        };
        let id = Uuid::new_v4().to_string();
        let aborting =
            post("queries/v1/abort-request", json!({"sqlText": sql, "requestId": id}), &Uuid::new_v4().to_string())?;
        let (source, own_token) = (self.clone(), token.clone());
        let abort = OnAbort::new(async move { drop(source.ask(aborting, Some(&own_token)).await) });
        let request =
            post("queries/v1/query-request", json!({"sqlText": sql, "asyncExec": false, "sequenceId": 1}), &id)?;
        let mut answer = self.ask(request, Some(&token)).await?;
        while has_code(&answer, &STILL_RUNNING) {
            tokio::time::sleep(POLL_INTERVAL).await;
            let result = self.url(answer["data"]["getResultUrl"].as_str().unwrap_or_default())?;
            answer = self.ask(client()?.get(result), Some(&token)).await?;
        }
        abort.disarm();
        Ok(answer)
    }

    async fn read(&self, sql: &str, mut columns: Columns) -> Result<()> {
        let mut result = self.query(sql).await?;
        let is_arrow = result["queryResultFormat"] == "arrow";
        if is_arrow {
            let first = BASE64.decode(result["rowsetBase64"].as_str().unwrap_or_default());
            values::of_arrow(first.map_err(|_| values::garbled())?, &mut columns).await?;
        } else {
            values::of_json(result.get_mut("rowset").map(Value::take).unwrap_or_default(), &mut columns).await?;
        }
        for chunk in result["chunks"].as_array().into_iter().flatten() {
            let bytes = self.chunk(&result, chunk["url"].as_str().unwrap_or_default()).await?;
            if is_arrow {
                values::of_arrow(bytes, &mut columns).await?;
            } else {
                let rows = serde_json::from_slice(&[b"[", bytes.as_slice(), b"]"].concat());
                values::of_json(rows.map_err(|_| values::garbled())?, &mut columns).await?;
            }
        }
        columns.send().await
    }

    /// Chunks lie in an object store, encrypted with a key that came with the result.
    async fn chunk(&self, result: &Value, url: &str) -> Result<Vec<u8>> {
        let mut headers: Vec<_> = result["chunkHeaders"]
            .as_object()
            .into_iter()
            .flatten()
            .filter_map(|(name, it)| Some((name.as_str(), it.as_str()?)))
            .collect();
        if let Some(key) = result["qrmk"].as_str().filter(|_| headers.is_empty()) {
            headers = vec![
                ("x-amz-server-side-encryption-customer-algorithm", "AES256"),
                ("x-amz-server-side-encryption-customer-key", key),
            ];
        }
        let request =
            headers.into_iter().fold(client()?.get(url), |request, (name, value)| request.header(name, value));
        match fetch(&self.label, request).await? {
            (status, bytes) if status.is_success() => Ok(bytes),
            (status, _) => {
                bail!(FdwError, "a part of the result from {} cannot be had: HTTP status {status}", self.label)
            }
        }
    }
}

fn has_code(answer: &Value, codes: &[&str]) -> bool {
    answer["code"].as_str().is_some_and(|code| codes.contains(&code))
}

#[async_trait]
impl Driver for Snowflake {
    async fn tables(&self) -> Result<Vec<[String; 2]>> {
        let sql = format!(
            "SELECT table_schema, table_name FROM {}information_schema.tables WHERE upper(table_schema) <> 'INFORMATION_SCHEMA'",
            self.prefix()
        );
        let schema = Schema::new(["schema", "name"].map(|name| Field::new(name, types::STRING, true)).to_vec());
        let (mut batches, mut names) = (Arc::new(self.clone()).rows(sql, Arc::new(schema)), Vec::new());
        while let Some(batch) = batches.try_next().await? {
            let pairs = batch.column(0).as_string_view().iter().zip(batch.column(1).as_string_view());
            names.extend(pairs.filter_map(|(schema, name)| Some([schema?.to_owned(), name?.to_owned()])));
        }
        Ok(names)
    }

    async fn describe(&self, from: &str) -> Result<(Vec<Column>, Option<f64>)> {
        let result = self.query(&format!("SELECT * FROM {from} t LIMIT 0")).await?;
        Ok((result["rowtype"].as_array().ok_or_else(values::garbled)?.iter().map(column).collect(), None))
    }

    fn rows(self: Arc<Self>, sql: String, schema: SchemaRef) -> Batches {
        produced(|out| async move { self.read(&sql, Columns::new(schema, out)).await })
    }
}

fn column(given: &Value) -> Column {
    let (name, scale) = (given["name"].as_str().unwrap_or_default(), given["scale"].as_u64());
    // Tarn drops the nanoseconds, which the source would compare.
    let time = if scale.is_some_and(|scale| scale <= 6) { Grade::Exact } else { Grade::Opaque };
    let (data_type, grade) = match given["type"].as_str().unwrap_or_default().to_lowercase().as_str() {
        "fixed" => {
            let precision = given["precision"].as_u64().filter(|digits| (1..=38).contains(digits)).unwrap_or(38);
            (DataType::Decimal128(precision as u8, scale.unwrap_or(0).min(precision) as i8), Grade::Exact)
        }
        "real" => (DataType::Float64, Grade::Float),
        "boolean" => (DataType::Boolean, Grade::Exact),
        "date" => (DataType::Date32, Grade::Exact),
        "timestamp_ntz" => (types::TIMESTAMP_NTZ, time),
        "timestamp_ltz" | "timestamp_tz" => (types::timestamp(), time),
        "binary" => (DataType::Binary, Grade::Opaque),
        "text" if given["collation"].as_str().is_none_or(str::is_empty) => {
            (types::STRING, Grade::Text { equals_as_it_is: true, is_short: true })
        }
        "text" | "variant" | "object" | "array" | "map" | "geography" | "geometry" => (types::STRING, Grade::Opaque),
        _ => {
            return Column {
                reading: ("CAST(", " AS VARCHAR)"),
                ..Column::as_it_is(name, types::STRING, Grade::Opaque)
            };
        }
    };
    Column::as_it_is(name, data_type, grade)
}
