//! Who a request is from: the holder of a bearer token, or of the console's cookie.
//!
//! A cookie stands for the proof that was given at login, and that is proven again with each request. So a new password,
//! a revoked token or a disabled user ends it.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::{ConnectInfo, Request, State};
use axum::http::{HeaderMap, HeaderName, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::reply::{Body, Reply, answer, nothing};
use super::{Call, Server};
use crate::error::{Condition, Error, Result};
use crate::session::{Caller, Login, Proof, generate_password};
use crate::{bail, err};

const TOKEN_USER: &str = "token";
const LOGINS_LAST: Duration = Duration::from_hours(12);
/// For each user. Another ends the oldest.
const MOST_LOGINS: usize = 100;

/// The digest of a cookie or a token.
pub type Credential = [u8; 32];

#[derive(Default)]
pub struct Logins(Mutex<HashMap<Credential, Remembered>>);

struct Remembered {
    user: String,
    proof: Proof,
    since: Instant,
}

pub fn header_text(headers: &HeaderMap, name: impl header::AsHeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}

pub fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = header_text(headers, header::AUTHORIZATION)?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

fn login_of(user: &str, proof: Proof, peer: SocketAddr) -> Login {
    Login { user: user.to_owned(), proof, database: None, parameters: Vec::new(), peer: Some(peer) }
}

pub async fn require_a_user(
    State(server): State<Arc<Server>>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    mut request: Request,
    next: Next,
) -> Reply<Response> {
    let headers = request.headers();
    let (credential, login) = match (bearer_token(headers), server.cookie(headers)) {
        (Some(token), _) => (Sha256::digest(token).into(), login_of(TOKEN_USER, Proof::Token(token.to_owned()), peer)),
        (None, Some(cookie)) => {
            let login = server.logins.recall(&cookie, peer).ok_or_else(not_logged_in)?;
            server.check_origin(headers, !request.method().is_safe())?;
            (cookie, login)
        }
        (None, None) => return Err(not_logged_in().into()),
    };
    let caller = server.warehouse.recognize(&login).await.map_err(|error| {
        if error.condition == Condition::CannotConnectNow {
            return error;
        }
        server.logins.0.lock().remove(&credential);
        not_logged_in()
    })?;
    let (url, work) = (server.url(headers), server.site.work.clone());
    request.extensions_mut().insert(Call { server, caller, credential, url });
    Ok(work.track_future(next.run(request)).await)
}

fn not_logged_in() -> Error {
    err!(InvalidAuthorizationSpecification, "the request has no valid token")
        .hint("Send `Authorization: Bearer` with a token from CREATE TOKEN, or a JWT.")
}

impl Logins {
    fn recall(&self, cookie: &Credential, peer: SocketAddr) -> Option<Login> {
        let logins = self.0.lock();
        let known = logins.get(cookie).filter(|known| known.since.elapsed() < LOGINS_LAST)?;
        Some(login_of(&known.user, known.proof.clone(), peer))
    }

    /// Returns the cookie's value.
    fn remember(&self, user: &str, proof: Proof) -> String {
        let (cookie, mut logins) = (generate_password() + &generate_password(), self.0.lock());
        let mut own: Vec<_> = logins.values().filter(|known| known.user == user).map(|known| known.since).collect();
        own.sort();
        let ended = own.iter().rev().nth(MOST_LOGINS - 1);
        logins.retain(|_, known| {
            known.since.elapsed() < LOGINS_LAST && (known.user != user || Some(&known.since) > ended)
        });
        logins
            .insert(Sha256::digest(&cookie).into(), Remembered { user: user.to_owned(), proof, since: Instant::now() });
        cookie
    }
}

impl Server {
    /// Where the client has reached this server.
    pub(super) fn url(&self, headers: &HeaderMap) -> String {
        self.site.public_url.clone().unwrap_or_else(|| self.url_as_asked(headers))
    }

    fn url_as_asked(&self, headers: &HeaderMap) -> String {
        let scheme = if self.site.tls.is_some() { "https" } else { "http" };
        format!("{scheme}://{}", header_text(headers, header::HOST).unwrap_or("localhost"))
    }

    /// Cookies know no ports, and two servers on one host must not take each other's.
    fn cookie_name(&self) -> String {
        format!("tarn_{}", self.site.port)
    }

    fn cookie(&self, headers: &HeaderMap) -> Option<Credential> {
        let pairs =
            headers.get_all(header::COOKIE).iter().flat_map(|line| line.to_str().unwrap_or_default().split(';'));
        let mut pairs = pairs.filter_map(|pair| pair.trim().split_once('='));
        pairs.find(|(name, _)| *name == self.cookie_name()).map(|(_, value)| Sha256::digest(value).into())
    }

    fn set_cookie(&self, headers: &HeaderMap, value: &str, lifetime: Duration) -> [(HeaderName, String); 1] {
        let is_secure =
            header_text(headers, header::ORIGIN).map_or(self.site.tls.is_some(), |it| it.starts_with("https:"));
        let (name, seconds, secure) = (self.cookie_name(), lifetime.as_secs(), if is_secure { "; Secure" } else { "" });
        [(
            header::SET_COOKIE,
            format!("{name}={value}; Path=/api; Max-Age={seconds}; HttpOnly; SameSite=Strict{secure}"),
        )]
    }

    /// SameSite is not enough: another port or a sibling host is the same site.
    fn check_origin(&self, headers: &HeaderMap, must_be_stated: bool) -> Result<()> {
        let is_own =
            |origin: &str| origin == self.url_as_asked(headers) || Some(origin) == self.site.public_url.as_deref();
        let is_foreign = matches!(header_text(headers, "sec-fetch-site"), Some("cross-site" | "same-site"));
        if is_foreign || !header_text(headers, header::ORIGIN).map_or(!must_be_stated, is_own) {
            bail!(InsufficientPrivilege, "permission denied: the request does not come from the console's own page");
        }
        Ok(())
    }
}

#[derive(Deserialize)]
pub struct Attempt {
    user: String,
    password: String,
}

pub async fn log_in(
    State(server): State<Arc<Server>>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    headers: HeaderMap,
    Body(Attempt { user, password }): Body<Attempt>,
) -> Reply<Response> {
    server.check_origin(&headers, false)?;
    let proof = if user == TOKEN_USER {
        Proof::Token(password)
    } else {
        let verifier = server.warehouse.verifier(&user).await?;
        let check = move || if verifier.accepts(&password) { Proof::Password(verifier) } else { Proof::WrongPassword };
        tokio::task::spawn_blocking(check).await?
    };
    let login = |proof| Login {
        parameters: vec![("application_name".into(), "console".into())],
        ..login_of(&user, proof, peer)
    };
    server.warehouse.open_session(login(proof.clone())).await?;
    let caller = server.warehouse.recognize(&login(proof.clone())).await?;
    let cookie = server.logins.remember(&caller.identity.name, proof);
    Ok((server.set_cookie(&headers, &cookie, LOGINS_LAST), answer(who(&caller))).into_response())
}

pub async fn log_out(call: Call, headers: HeaderMap) -> Response {
    call.server.logins.0.lock().remove(&call.credential);
    call.server.sessions.end_all_of(&call.credential);
    (call.server.set_cookie(&headers, "", Duration::ZERO), nothing()).into_response()
}

pub fn who(caller: &Caller) -> Value {
    json!({"user": caller.identity.name, "is_admin": caller.identity.is_admin})
}
