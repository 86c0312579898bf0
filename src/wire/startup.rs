//! From a new socket to a session. Any fault here ends the connection: there is no second try, and no way to a query
//! but through the warehouse's check of a proof.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use pgwire::messages::response::{GssEncResponse, SslResponse};
use pgwire::messages::startup::{Authentication, NegotiateProtocolVersion};
use tarn_catalog::ScramVerifier;

use super::Server;
use super::fault::Fault;
use super::frontend::{Decode, Opening, Query, SaslInitialResponse, Startup, tag};
use super::scram::{self, Exchange};
use super::transport::Transport;
use crate::error::Result;
use crate::session::{Login, Proof, Session};
use crate::system::sessions::CancelKey;
use crate::{bail, err};

/// What a stranger may cost: PostgreSQL's limit on a start-up packet, and time enough to type a password.
const MESSAGE_LIMIT: usize = 10_000;
const TIME_LIMIT: Duration = Duration::from_secs(30);
/// Whoever logs in under this name gives a token as the password.
const TOKEN_USER: &str = "token";
const PROTOCOL_3_0: i32 = 3 << 16;
const PROTOCOL_OPTION_PREFIX: &str = "_pq_.";

pub enum Admission {
    LoggedIn(Box<Session>),
    CancelRequest(CancelKey),
}

pub async fn admit(transport: &mut Transport, peer: SocketAddr, server: &Server) -> Result<Admission, Fault> {
    tokio::select! {
        admission = open(transport, peer, server) => admission,
        () = tokio::time::sleep(TIME_LIMIT) => bail!(QueryCanceled, "the login took too long"),
        () = server.stop.ending.cancelled() => bail!(AdminShutdown, "the server is shutting down"),
    }
}

async fn open(transport: &mut Transport, peer: SocketAddr, server: &Server) -> Result<Admission, Fault> {
    let (mut asked_for_tls, mut asked_for_gss, mut encrypted) = (false, false, None);
    let startup = loop {
        match Opening::decode(transport.receive_packet(MESSAGE_LIMIT).await?)? {
            Opening::Startup(startup) => break startup,
            Opening::CancelRequest(key) => return Ok(Admission::CancelRequest(key)),
            Opening::SslRequest if !asked_for_tls => {
                (asked_for_tls, encrypted) = (true, server.security.tls.as_ref());
                match encrypted {
                    Some(tls) => transport.encrypt(tls).await?,
                    None => transport.output().push(SslResponse::BYTE_REFUSE),
                }
            }
            Opening::GssEncRequest if !asked_for_gss => {
                asked_for_gss = true;
                transport.output().push(GssEncResponse::BYTE_REFUSE);
            }
            Opening::SslRequest | Opening::GssEncRequest => bail!(ProtocolViolation, "encryption was asked for twice"),
        }
        transport.flush().await?;
    };
    if server.stop.draining.is_cancelled() {
        bail!(CannotConnectNow, "the server is shutting down");
    }
    negotiate_version(transport, &startup);
    let mut login = login_of(startup, peer)?;
    let sends_token = login.user == TOKEN_USER;
    if encrypted.is_none() && (server.security.requires_tls || (sends_token && !peer.ip().to_canonical().is_loopback()))
    {
        return Err(err!(InvalidAuthorizationSpecification, "this login needs TLS")
            .hint("Connect with sslmode=require.")
            .into());
    }
    let mut signature = None;
    if sends_token {
        let Query(token) = Query::decode(ask(transport, Authentication::CleartextPassword).await?)?;
        login.proof = Proof::Token(token);
    } else {
        let verifier = server.warehouse.verifier(&login.user).await?;
        signature =
            exchange(transport, verifier.clone(), encrypted.and_then(|tls| tls.channel_binding.as_deref())).await?;
        login.proof = if signature.is_some() { Proof::Password(verifier) } else { Proof::WrongPassword };
    }
    let session = server.warehouse.open_session(login).await?;
    signature.into_iter().for_each(|signature| transport.send(Authentication::SASLFinal(signature.into())));
    transport.send(Authentication::Ok);
    Ok(Admission::LoggedIn(Box::new(session)))
}

/// A client that asks for more than protocol 3.0 is told what it gets, and carries on with that.
fn negotiate_version(transport: &mut Transport, startup: &Startup) {
    let names = startup.parameters.iter().map(|(name, _)| name);
    let unknown: Vec<_> = names.filter(|name| name.starts_with(PROTOCOL_OPTION_PREFIX)).cloned().collect();
    if startup.minor_version > 0 || !unknown.is_empty() {
        transport.send(NegotiateProtocolVersion::new(PROTOCOL_3_0, unknown));
    }
}

fn login_of(startup: Startup, peer: SocketAddr) -> Result<Login> {
    let (mut user, mut database, mut options, mut parameters) = (String::new(), None, Vec::new(), Vec::new());
    for (name, value) in startup.parameters {
        match name.as_str() {
            "user" => user = value,
            "database" => database = Some(value).filter(|name| !name.is_empty()),
            "options" => options = settings_in(&value)?,
            _ if name.starts_with(PROTOCOL_OPTION_PREFIX) => {}
            _ => parameters.push((name, value)),
        }
    }
    if user.is_empty() {
        bail!(InvalidAuthorizationSpecification, "the start-up packet names no user");
    }
    // As in PostgreSQL, a parameter of its own overrides the same setting in `options`.
    options.append(&mut parameters);
    Ok(Login { user, proof: Proof::WrongPassword, database, parameters: options, peer: Some(peer) })
}

/// Reads `-c name=value`, `-cname=value` and `--name=value`.
fn settings_in(options: &str) -> Result<Vec<(String, String)>> {
    let mut settings = Vec::new();
    let mut words = words_in(options).into_iter();
    while let Some(word) = words.next() {
        let setting = match word.as_str() {
            "-c" => words.next(),
            word => word.strip_prefix("--").or_else(|| word.strip_prefix("-c")).map(str::to_owned),
        };
        let Some((name, value)) = setting.as_deref().and_then(|setting| setting.split_once('=')) else {
            return Err(err!(SyntaxError, "invalid start-up option \"{word}\"").hint("Write -c name=value."));
        };
        settings.push((name.replace('-', "_"), value.to_owned()));
    }
    Ok(settings)
}

/// Splits at white space. A backslash makes the next character part of the word.
fn words_in(options: &str) -> Vec<String> {
    let (mut words, mut word) = (Vec::new(), String::new());
    let mut characters = options.chars();
    while let Some(character) = characters.next() {
        match character {
            '\\' => word.extend(characters.next()),
            _ if character.is_ascii_whitespace() => words.push(std::mem::take(&mut word)),
            _ => word.push(character),
        }
    }
    words.push(word);
    words.retain(|word| !word.is_empty());
    words
}

/// The server's signature, if the client proves the password. An unknown user has a made-up verifier, so takes the same
/// steps to the same end as a wrong password.
async fn exchange(
    transport: &mut Transport,
    verifier: ScramVerifier,
    binding: Option<&[u8]>,
) -> Result<Option<String>, Fault> {
    let first = SaslInitialResponse::decode(ask(transport, Authentication::SASL(scram::mechanisms(binding))).await?)?;
    let exchange = Exchange::begin(verifier, &first.mechanism, binding, &first.data)?;
    let challenge = Authentication::SASLContinue(exchange.challenge().to_owned().into());
    Ok(exchange.finish(&ask(transport, challenge).await?)?)
}

async fn ask(transport: &mut Transport, request: Authentication) -> Result<Bytes, Fault> {
    transport.send(request);
    transport.flush().await?;
    let frame = transport.receive(MESSAGE_LIMIT).await?;
    match frame.tag {
        tag::PASSWORD => Ok(frame.body),
        tag::TERMINATE => Err(Fault::Disconnected),
        other => bail!(ProtocolViolation, "expected a password, got message type {other}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_take_each_of_postgresqls_spellings() {
        let settings = settings_in(r" -c a=1  -cb=x\ y --statement-timeout=5=6").unwrap();
        let settings: Vec<_> = settings.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect();
        assert_eq!(settings, [("a", "1"), ("b", "x y"), ("statement_timeout", "5=6")]);
        assert!(["-c", "-c a", "a=1", "-x"].iter().all(|options| settings_in(options).is_err()));
    }
}
