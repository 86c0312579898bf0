//! The options of a connection, under Databricks' names and Spark's.

use std::collections::BTreeMap;

use percent_encoding::percent_decode_str;
use tarn_catalog::ConnectionKind;
use url::Url;

use crate::error::{Error, Result};
use crate::{bail, err};

pub const HOST: &str = "host";
pub const PORT: &str = "port";
pub const USER: &str = "user";
pub const PASSWORD: &str = "password";
pub const DATABASE: &str = "database";
pub const SSL_MODE: &str = "sslmode";
pub const SSL_ROOTS: &str = "sslrootcert";
pub const WAREHOUSE: &str = "warehouse";
pub const ROLE: &str = "role";
pub const SCHEMA: &str = "schema";
pub const URI: &str = "uri";
pub const TOKEN: &str = "token";
pub const CREDENTIAL: &str = "credential";
pub const SCOPE: &str = "scope";
pub const TOKEN_SERVER: &str = "oauth2-server-uri";

/// Each with its other names, in lower case.
type Names = &'static [(&'static str, &'static [&'static str])];

const OF_SERVERS: Names = &[
    (HOST, &[]),
    (PORT, &[]),
    (USER, &[]),
    (PASSWORD, &[]),
    (DATABASE, &["dbname"]),
    (SSL_MODE, &[]),
    (SSL_ROOTS, &[]),
];
const OF_SNOWFLAKE: Names = &[
    (HOST, &["sfurl"]),
    (PORT, &[]),
    (USER, &["sfuser"]),
    (PASSWORD, &["sfpassword"]),
    (DATABASE, &["sfdatabase", "db"]),
    (SCHEMA, &["sfschema"]),
    (WAREHOUSE, &["sfwarehouse"]),
    (ROLE, &["sfrole"]),
];
const OF_ICEBERG: Names =
    &[(URI, &["url"]), (TOKEN, &[]), (CREDENTIAL, &[]), (SCOPE, &[]), (TOKEN_SERVER, &[]), (WAREHOUSE, &[])];

/// With their secrets in the clear.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Options {
    pub kind: ConnectionKind,
    pub values: BTreeMap<String, String>,
}

/// The one spelling of an option.
pub fn named(kind: ConnectionKind, name: &str) -> Option<&'static str> {
    let known = match kind {
        ConnectionKind::Postgresql | ConnectionKind::Mysql => OF_SERVERS,
        ConnectionKind::Snowflake => OF_SNOWFLAKE,
        ConnectionKind::Iceberg => OF_ICEBERG,
        ConnectionKind::Kafka | ConnectionKind::Webhook => &[],
    };
    let name = name.to_lowercase();
    known.iter().find(|(own, others)| *own == name || others.contains(&name.as_str())).map(|(own, _)| *own)
}

pub fn is_confidential(name: &str) -> bool {
    [PASSWORD, TOKEN, CREDENTIAL].contains(&name)
}

/// The kind of source that a JDBC URL is of, and the options in it. No error quotes it, since it may hold a password.
pub fn of_jdbc_url(text: &str) -> Result<(ConnectionKind, Vec<(String, String)>)> {
    let url = text.strip_prefix("jdbc:").and_then(|rest| Url::parse(rest).ok()).filter(Url::has_host);
    let url =
        url.ok_or_else(|| err!(InvalidParameterValue, "the url is not of the form jdbc:KIND://HOST:PORT/DATABASE"))?;
    let kind = match url.scheme() {
        "postgresql" => ConnectionKind::Postgresql,
        "mysql" | "mariadb" => ConnectionKind::Mysql,
        "snowflake" => ConnectionKind::Snowflake,
        other => {
            return Err(Error::unsupported(format_args!("JDBC to {other}")).hint("Use postgresql, mysql or snowflake."));
        }
    };
    let decoded = |part: &str| percent_decode_str(part).decode_utf8_lossy().into_owned();
    let parts = [
        (HOST, url.host_str().map(|host| host.trim_matches(['[', ']']).to_owned())),
        (PORT, url.port().map(|port| port.to_string())),
        (USER, Some(decoded(url.username()))),
        (PASSWORD, url.password().map(decoded)),
        (DATABASE, Some(decoded(url.path().trim_start_matches('/')))),
    ];
    let given =
        parts.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value.filter(|it| !it.is_empty())?)));
    Ok((kind, given.chain(url.query_pairs().into_owned()).collect()))
}

impl Options {
    pub(super) fn get(&self, name: &str) -> Option<&str> {
        self.values.get(name).map(String::as_str)
    }

    pub(super) fn required(&self, name: &str) -> Result<&str> {
        let missing = || err!(InvalidParameterValue, "a {} connection needs the option {name}", self.kind.keyword());
        self.get(name).filter(|value| !value.is_empty()).ok_or_else(missing)
    }

    /// A path would lead the driver to a socket of this machine.
    pub(super) fn host(&self) -> Result<&str> {
        let host = self.required(HOST)?;
        if !host.chars().all(|letter| letter.is_alphanumeric() || "-._:".contains(letter)) {
            bail!(InvalidParameterValue, "the option host is not a name or an address");
        }
        Ok(host)
    }

    pub(super) fn port(&self) -> Result<Option<u16>> {
        let port = self.get(PORT).map(|text| text.trim().parse().ok().filter(|port| *port > 0));
        port.map(|port| port.ok_or_else(|| err!(InvalidParameterValue, "the option port is not from 1 to 65535")))
            .transpose()
    }
}
