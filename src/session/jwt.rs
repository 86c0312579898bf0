//! JSON Web Tokens as proof of a login: signed with a public-key algorithm, by one issuer, for one audience.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde_json::{Map, Value};
use url::{Host, Url};

use crate::error::Result;
use crate::{bail, err};

/// No HMAC: with it, a public key could be passed off as the shared secret.
const ALGORITHMS: [Algorithm; 9] = [
    Algorithm::RS256,
    Algorithm::RS384,
    Algorithm::RS512,
    Algorithm::PS256,
    Algorithm::PS384,
    Algorithm::PS512,
    Algorithm::ES256,
    Algorithm::ES384,
    Algorithm::EdDSA,
];
const CLOCK_SKEW_SECONDS: u64 = 5;
/// A key that its issuer has withdrawn works for at most this long.
const KEYS_LAST: Duration = Duration::from_secs(300);
/// An unknown key is a reason to fetch again, but strangers must not be able to make Tarn flood the issuer.
const LEAST_FETCH_INTERVAL: Duration = Duration::from_secs(2);
const FETCH_TIME_LIMIT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct JwtConfig {
    pub keys: KeySource,
    pub issuer: String,
    pub audience: String,
    pub user_claim: String,
    pub groups_claim: Option<String>,
}

#[derive(Clone)]
pub enum KeySource {
    /// A public key in PEM, or a key set in JSON. It is read at each login.
    File(PathBuf),
    Url(Url),
}

pub(super) struct Claims {
    pub user: String,
    pub groups: Vec<String>,
}

#[derive(Clone)]
struct Key {
    id: Option<String>,
    key: DecodingKey,
}

#[derive(Default)]
struct Fetched {
    keys: Vec<Key>,
    succeeded: Option<Instant>,
    tried: Option<Instant>,
}

pub(super) struct Verifier {
    config: JwtConfig,
    fetched: tokio::sync::Mutex<Fetched>,
}

impl Verifier {
    /// A key file must be readable now. An issuer may be down when Tarn starts.
    pub async fn new(config: JwtConfig) -> Result<Self> {
        match &config.keys {
            KeySource::File(path) => drop(read_file(path).await?),
            KeySource::Url(url) if url.scheme() != "https" && !is_loopback(url) => {
                bail!(ConfigFileError, "a JWKS URL must be https, unless it is on loopback");
            }
            KeySource::Url(_) => {}
        }
        Ok(Self { config, fetched: tokio::sync::Mutex::default() })
    }

    /// An error says why the token was refused. It is for the log, and never holds the token.
    pub async fn verify(&self, token: &str) -> Result<Claims> {
        let header =
            jsonwebtoken::decode_header(token).map_err(|_| err!(InvalidPassword, "the token is not a signed JWT"))?;
        if !ALGORITHMS.contains(&header.alg) {
            bail!(InvalidPassword, "the algorithm {:?} is not accepted", header.alg);
        }
        let mut validation = Validation::new(header.alg);
        validation.set_issuer(&[&self.config.issuer]);
        validation.set_audience(&[&self.config.audience]);
        validation.set_required_spec_claims(&["exp", "iss", "aud"]);
        (validation.validate_nbf, validation.leeway) = (true, CLOCK_SKEW_SECONDS);

        let mut refusal = err!(InvalidPassword, "no key has the token's key id");
        for Key { key, .. } in self.keys_for(header.kid.as_deref()).await? {
            match jsonwebtoken::decode::<Map<String, Value>>(token, &key, &validation) {
                Ok(verified) => return self.claims(&verified.claims),
                Err(error) => refusal = err!(InvalidPassword, "the JWT was refused: {error}"),
            }
        }
        Err(refusal)
    }

    fn claims(&self, claims: &Map<String, Value>) -> Result<Claims> {
        let JwtConfig { user_claim, groups_claim, .. } = &self.config;
        let user = claims
            .get(user_claim)
            .and_then(Value::as_str)
            .ok_or_else(|| err!(InvalidPassword, "the JWT has no {user_claim} claim"))?;
        let groups = match groups_claim.as_ref().and_then(|claim| claims.get(claim)) {
            Some(Value::Array(groups)) => groups.iter().filter_map(Value::as_str).map(str::to_owned).collect(),
            Some(Value::String(group)) => vec![group.clone()],
            _ => Vec::new(),
        };
        Ok(Claims { user: user.to_owned(), groups })
    }

    async fn keys_for(&self, id: Option<&str>) -> Result<Vec<Key>> {
        let fitting = |keys: &[Key]| -> Vec<_> {
            keys.iter().filter(|key| id.is_none() || key.id.is_none() || key.id.as_deref() == id).cloned().collect()
        };
        let url = match &self.config.keys {
            KeySource::File(path) => return Ok(fitting(&read_file(path).await?)),
            KeySource::Url(url) => url,
        };
        let mut fetched = self.fetched.lock().await;
        if fetched.succeeded.is_some_and(|then| then.elapsed() > KEYS_LAST) {
            *fetched = Fetched { tried: fetched.tried, ..Fetched::default() };
        }
        if fitting(&fetched.keys).is_empty() && fetched.tried.is_none_or(|then| then.elapsed() > LEAST_FETCH_INTERVAL) {
            fetched.tried = Some(Instant::now());
            fetched.keys = fetch(url).await?;
            fetched.succeeded = fetched.tried;
        }
        Ok(fitting(&fetched.keys))
    }
}

fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    }
}

async fn fetch(url: &Url) -> Result<Vec<Key>> {
    let mut client = reqwest::Client::builder().timeout(FETCH_TIME_LIMIT).redirect(reqwest::redirect::Policy::none());
    if is_loopback(url) {
        client = client.no_proxy();
    }
    let body = async { client.build()?.get(url.clone()).send().await?.error_for_status()?.bytes().await };
    parse_keys(&body.await.map_err(|error| err!(IoError, "could not fetch the JWT keys: {}", error.without_url()))?)
}

async fn read_file(path: &Path) -> Result<Vec<Key>> {
    let bytes = tokio::fs::read(path)
        .await
        .map_err(|error| err!(ConfigFileError, "could not read the JWT key {}: {error}", path.display()))?;
    parse_keys(&bytes)
}

fn parse_keys(bytes: &[u8]) -> Result<Vec<Key>> {
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    let keys: Vec<_> = match serde_json::from_slice::<serde_json::Value>(bytes) {
        // A set may hold keys of other kinds and for other uses, which are passed over (RFC 7517, section 5).
        Ok(set) => set["keys"]
            .as_array()
            .into_iter()
            .flatten()
            .filter(|key| key["use"] != "enc")
            .filter_map(|key| serde_json::from_value::<Jwk>(key.clone()).ok())
            .filter_map(|key| Some(Key { key: DecodingKey::from_jwk(&key).ok()?, id: key.common.key_id }))
            .collect(),
        Err(_) => {
            let readers = [DecodingKey::from_rsa_pem, DecodingKey::from_ec_pem, DecodingKey::from_ed_pem];
            readers.iter().find_map(|read| read(bytes).ok()).map(|key| Key { id: None, key }).into_iter().collect()
        }
    };
    if keys.is_empty() {
        bail!(ConfigFileError, "the JWT keys are neither a public key in PEM nor a JSON key set");
    }
    Ok(keys)
}
