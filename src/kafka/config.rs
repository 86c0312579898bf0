//! The options that say where brokers are, and how to log in to them.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use regex::Regex;
use rustls_platform_verifier::BuilderVerifierExt;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::crypto::aws_lc_rs;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

use super::sasl::{Login, Mechanism};
use crate::error::{Error, Result};
use crate::{bail, err};

const SERVERS: &str = "kafka.bootstrap.servers";
const PROTOCOL: &str = "kafka.security.protocol";
const MECHANISM: &str = "kafka.sasl.mechanism";
const USER: &str = "kafka.sasl.username";
const PASSWORD: &str = "kafka.sasl.password";
const JAAS: &str = "kafka.sasl.jaas.config";
const AUTHORITIES: &str = "kafka.ssl.truststore.certificates";
const CERTIFICATE: &str = "kafka.ssl.keystore.certificate.chain";
const KEY: &str = "kafka.ssl.keystore.key";
const EVENT_HUBS: &str = "connectionstring";
const PATIENCE: &str = "kafka.default.api.timeout.ms";

const KNOWN: [&str; 11] =
    [SERVERS, PROTOCOL, MECHANISM, USER, PASSWORD, JAAS, AUTHORITIES, CERTIFICATE, KEY, EVENT_HUBS, PATIENCE];
const WITHOUT_EFFECT: [&str; 6] = [
    "kafka.client.id",
    "kafka.group.id",
    "kafka.request.timeout.ms",
    "kafka.session.timeout.ms",
    "kafka.ssl.keystore.type",
    "kafka.ssl.truststore.type",
];

/// By the names that [`option_named`] gives.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Options(pub BTreeMap<String, String>);

pub(super) struct Config {
    pub servers: Vec<String>,
    pub tls: Option<TlsConnector>,
    pub login: Option<Login>,
    pub patience: Option<Duration>,
}

/// The one spelling of an option of the client, if this is one.
pub fn option_named(name: &str) -> Option<&'static str> {
    let name = name.to_lowercase();
    let name = if name == "bootstrapservers" { SERVERS } else { &name };
    KNOWN.into_iter().chain(WITHOUT_EFFECT).find(|known| *known == name || known.strip_prefix("kafka.") == Some(name))
}

pub fn is_confidential(option: &str) -> bool {
    [PASSWORD, JAAS, KEY, EVENT_HUBS].contains(&option)
}

/// No error quotes the value of such an option.
pub fn may_be_secret(option: &str) -> bool {
    is_confidential(option) || [USER, AUTHORITIES, CERTIFICATE].contains(&option)
}

impl Options {
    /// Whether any of them decides which broker is reached, or as whom.
    pub fn names_a_broker(&self) -> bool {
        self.0.keys().any(|name| name != PATIENCE && KNOWN.contains(&name.as_str()))
    }

    /// Finds the mistakes that need no broker.
    pub fn check(&self) -> Result<()> {
        self.config().map(drop)
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    pub(super) fn config(&self) -> Result<Config> {
        let hub = self.get(EVENT_HUBS).map(event_hubs_address).transpose()?;
        let Some(servers) = self.get(SERVERS).or(hub.as_deref()) else {
            bail!(InvalidParameterValue, "Kafka needs the option bootstrapServers")
        };
        let servers: Vec<_> = servers.split(',').map(address).collect::<Result<_>>()?;
        let protocol = self.get(PROTOCOL).unwrap_or(if hub.is_some() { "SASL_SSL" } else { "PLAINTEXT" });
        let (logs_in, encrypts) = match protocol.to_uppercase().as_str() {
            "PLAINTEXT" => (false, false),
            "SSL" => (false, true),
            "SASL_PLAINTEXT" => (true, false),
            "SASL_SSL" => (true, true),
            _ => bail!(InvalidParameterValue, "{PROTOCOL} is PLAINTEXT, SSL, SASL_PLAINTEXT or SASL_SSL"),
        };
        let needless = [(logs_in, [USER, PASSWORD, JAAS]), (encrypts, [AUTHORITIES, CERTIFICATE, KEY])];
        let mut needless = needless.into_iter().filter(|(is_used, _)| !is_used).flat_map(|(_, names)| names);
        if let Some(name) = needless.find(|name| self.get(name).is_some()) {
            bail!(InvalidParameterValue, "{name} is given, but {PROTOCOL} is {protocol}");
        }
        let patience = self.get(PATIENCE).map(str::parse::<u32>).transpose();
        let patience = patience.map_err(|_| err!(InvalidParameterValue, "{PATIENCE} is a number of milliseconds"))?;
        Ok(Config {
            servers,
            tls: encrypts.then(|| self.tls()).transpose()?,
            login: logs_in.then(|| self.login()).transpose()?,
            patience: patience.map(|millis| Duration::from_millis(millis.into())),
        })
    }

    fn login(&self) -> Result<Login> {
        let mechanism = Mechanism::named(self.get(MECHANISM).unwrap_or("PLAIN"))?;
        let given = |option, key| self.get(option).map(str::to_owned).or_else(|| jaas_value(self.get(JAAS)?, key));
        match (given(USER, "username").zip(given(PASSWORD, "password")), self.get(EVENT_HUBS)) {
            (Some((user, password)), _) => Ok(Login { mechanism, user, password }),
            (None, Some(text)) => Ok(Login { mechanism, user: "$ConnectionString".into(), password: text.into() }),
            (None, None) => bail!(InvalidParameterValue, "SASL needs {USER} and {PASSWORD}, or both in {JAAS}"),
        }
    }

    fn tls(&self) -> Result<TlsConnector> {
        let unusable = |error| err!(InvalidParameterValue, "cannot set up TLS for Kafka: {error}");
        let builder = ClientConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()));
        let builder = builder.with_safe_default_protocol_versions().map_err(unusable)?;
        let builder = match self.get(AUTHORITIES) {
            None => builder.with_platform_verifier().map_err(unusable)?,
            Some(text) => {
                let mut roots = RootCertStore::empty();
                certificates(AUTHORITIES, text)?.into_iter().try_for_each(|it| roots.add(it)).map_err(unusable)?;
                builder.with_root_certificates(roots)
            }
        };
        let config = match (self.get(CERTIFICATE), self.get(KEY)) {
            (None, None) => builder.with_no_client_auth(),
            (Some(chain), Some(key)) => {
                let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).map_err(|_| not_pem(KEY))?;
                builder.with_client_auth_cert(certificates(CERTIFICATE, chain)?, key).map_err(unusable)?
            }
            _ => bail!(InvalidParameterValue, "{CERTIFICATE} and {KEY} go together"),
        };
        Ok(Arc::new(config).into())
    }
}

fn certificates(option: &str, text: &str) -> Result<Vec<CertificateDer<'static>>> {
    let found = CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>();
    found.ok().filter(|found| !found.is_empty()).ok_or_else(|| not_pem(option))
}

fn not_pem(option: &str) -> Error {
    err!(InvalidParameterValue, "{option} is not valid PEM text")
}

fn address(server: &str) -> Result<String> {
    let server = server.rsplit("://").next().unwrap_or_default().trim();
    match server.rsplit_once(':') {
        Some((host, port)) if !host.is_empty() && port.parse::<u16>().is_ok() => Ok(server.to_owned()),
        _ => bail!(InvalidParameterValue, "a broker's address is host:port, not '{server}'"),
    }
}

fn event_hubs_address(connection_string: &str) -> Result<String> {
    let mut parts = connection_string.split(';').filter_map(|part| part.trim().split_once('='));
    let endpoint = parts.find(|(name, _)| name.eq_ignore_ascii_case("Endpoint"));
    let host = endpoint.and_then(|(_, url)| Some(url::Url::parse(url).ok()?.host_str()?.to_owned()));
    let host = host.ok_or_else(|| err!(InvalidParameterValue, "the connection string has no Endpoint=sb://..."))?;
    Ok(format!("{host}:9093"))
}

fn jaas_value(jaas: &str, key: &str) -> Option<String> {
    static PAIR: LazyLock<Option<Regex>> =
        LazyLock::new(|| Regex::new(r#"(\w+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"|'((?:[^'\\]|\\.)*)'|([^\s;]+))"#).ok());
    let pair = PAIR.as_ref()?.captures_iter(jaas).find(|pair| &pair[1] == key)?;
    let mut characters = pair.iter().skip(2).flatten().next()?.as_str().chars();
    Some(
        std::iter::from_fn(|| characters.next().and_then(|it| if it == '\\' { characters.next() } else { Some(it) }))
            .collect(),
    )
}
