//! One connection to one broker, with one request at a time.

use std::collections::HashMap;
use std::fmt::Display;
use std::io;
use std::ops::RangeInclusive;
use std::time::Duration;

use bytes::{BufMut, Bytes, BytesMut};
use kafka_protocol::ResponseError;
use kafka_protocol::messages::{self, ApiKey, ApiVersionsRequest, RequestHeader, ResponseHeader};
use kafka_protocol::protocol::{Decodable, Encodable, HeaderVersion, StrBytes};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::rustls::pki_types::ServerName;

use super::config::Config;
use crate::err;
use crate::error::Error;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
pub(super) const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
pub(super) const LARGEST_ANSWER: usize = 256 << 20;

pub(super) enum Fault {
    /// Another try may succeed.
    Passing(Error),
    Lasting(Error),
}

pub(super) type Attempt<T> = Result<T, Fault>;

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Lasting(error)
    }
}

/// The library has this only when it is built with a broker's half too.
pub(super) trait Request: Encodable + HeaderVersion {
    const KEY: i16;
    type Response: Decodable + HeaderVersion;
}

macro_rules! requests {
    ($($key:ident: $request:ident => $response:ident,)*) => {$(
        impl Request for messages::$request {
            const KEY: i16 = ApiKey::$key as i16;
            type Response = messages::$response;
        }
    )*};
}

requests! {
    ApiVersions: ApiVersionsRequest => ApiVersionsResponse,
    Fetch: FetchRequest => FetchResponse,
    ListOffsets: ListOffsetsRequest => ListOffsetsResponse,
    Metadata: MetadataRequest => MetadataResponse,
    Produce: ProduceRequest => ProduceResponse,
    SaslAuthenticate: SaslAuthenticateRequest => SaslAuthenticateResponse,
    SaslHandshake: SaslHandshakeRequest => SaslHandshakeResponse,
}

trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

pub(super) struct Link {
    pub address: String,
    socket: Box<dyn Socket>,
    /// What the broker speaks, by the request's key.
    versions: HashMap<i16, RangeInclusive<i16>>,
    serial: i32,
}

impl Link {
    pub async fn open(address: &str, config: &Config) -> Attempt<Self> {
        let socket = within(CONNECT_TIMEOUT, address, connect(address, config)).await?;
        let versions = HashMap::from([(ApiVersionsRequest::KEY, 0..=0)]);
        let mut link = Self { address: address.to_owned(), socket, versions, serial: 0 };
        let spoken = link.ask(&ApiVersionsRequest::default(), 0..=0).await?;
        check(spoken.error_code, address)?;
        link.versions.extend(spoken.api_keys.iter().map(|it| (it.api_key, it.min_version..=it.max_version)));
        if let Some(login) = &config.login {
            login.perform(&mut link).await?;
        }
        Ok(link)
    }

    /// Uses the newest of `versions` that the broker speaks. After an error the link must be dropped.
    pub async fn ask<R: Request>(&mut self, request: &R, versions: RangeInclusive<i16>) -> Attempt<R::Response> {
        let (address, theirs) = (&self.address, self.versions.get(&R::KEY));
        let Some(version) = versions.rev().find(|version| theirs.is_some_and(|theirs| theirs.contains(version))) else {
            let error =
                err!(FeatureNotSupported, "the Kafka broker {address} speaks no known version of request {}", R::KEY);
            return Err(error.into());
        };
        self.serial = self.serial.wrapping_add(1);
        let header = RequestHeader::default()
            .with_request_api_key(R::KEY)
            .with_request_api_version(version)
            .with_correlation_id(self.serial)
            .with_client_id(Some(StrBytes::from_static_str("tarn")));
        let mut body = BytesMut::new();
        let encoded =
            header.encode(&mut body, R::header_version(version)).and_then(|()| request.encode(&mut body, version));
        encoded.map_err(|error| err!(InvalidParameterValue, "cannot make a request to Kafka: {error}"))?;

        let mut answer = within(REQUEST_TIMEOUT, address, exchange(&mut self.socket, &body)).await?;
        let header = ResponseHeader::decode(&mut answer, R::Response::header_version(version)).ok();
        let header = header.filter(|header| header.correlation_id == self.serial);
        let response = header.and_then(|_| R::Response::decode(&mut answer, version).ok());
        response.ok_or_else(|| err!(IoError, "the answer of {address} is not in Kafka's protocol").into())
    }
}

async fn connect(address: &str, config: &Config) -> io::Result<Box<dyn Socket>> {
    let socket = TcpStream::connect(address).await?;
    socket.set_nodelay(true)?;
    let Some(tls) = &config.tls else { return Ok(Box::new(socket)) };
    let host = address.rsplit_once(':').map_or(address, |(host, _)| host).trim_matches(['[', ']']);
    let name =
        ServerName::try_from(host.to_owned()).map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))?;
    Ok(Box::new(tls.connect(name, socket).await?))
}

async fn exchange(socket: &mut Box<dyn Socket>, request: &[u8]) -> io::Result<Bytes> {
    let mut frame = Vec::with_capacity(request.len() + 4);
    frame.put_u32(u32::try_from(request.len()).map_err(io::Error::other)?);
    frame.put_slice(request);
    socket.write_all(&frame).await?;
    socket.flush().await?;
    let size = socket.read_u32().await? as usize;
    if size > LARGEST_ANSWER {
        return Err(io::Error::new(
            io::ErrorKind::InvalidData,
            "its answer is too large, or it speaks another protocol",
        ));
    }
    let mut answer = vec![0; size];
    socket.read_exact(&mut answer).await?;
    Ok(answer.into())
}

async fn within<T>(limit: Duration, address: &str, work: impl Future<Output = io::Result<T>>) -> Attempt<T> {
    timeout(limit, work).await.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into())).map_err(|cause| {
        let error = err!(IoError, "cannot reach the Kafka broker {address}: {cause}");
        // Which is also what TLS makes of a certificate that it does not trust.
        if cause.kind() == io::ErrorKind::InvalidData { Fault::Lasting(error) } else { Fault::Passing(error) }
    })
}

/// Turns a broker's error code into a fault.
pub(super) fn check(code: i16, subject: impl Display) -> Attempt<()> {
    use ResponseError::{ClusterAuthorizationFailed, TopicAuthorizationFailed};
    let Some(cause) = ResponseError::try_from_code(code) else { return Ok(()) };
    let error = err!(IoError, "Kafka answered {cause:?} for {subject}");
    Err(match cause {
        TopicAuthorizationFailed | ClusterAuthorizationFailed => {
            Fault::Lasting(err!(InsufficientPrivilege, "Kafka denies access to {subject}"))
        }
        _ if cause.is_retriable() => Fault::Passing(error),
        _ => Fault::Lasting(error),
    })
}
