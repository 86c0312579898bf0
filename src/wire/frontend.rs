//! Decodes what clients send.
//!
//! pgwire's decoders are not used: they panic on a message that is shorter than its fields say, and they replace bytes
//! that are not UTF-8, which would store changed text without a word.

use bytes::{Buf, Bytes};

use super::values::{self, Charset, Format};
use crate::error::{Error, Result};
use crate::system::sessions::CancelKey;
use crate::{bail, err};

pub mod tag {
    pub const BIND: u8 = b'B';
    pub const CLOSE: u8 = b'C';
    pub const COPY_DATA: u8 = b'd';
    pub const COPY_DONE: u8 = b'c';
    pub const COPY_FAIL: u8 = b'f';
    pub const DESCRIBE: u8 = b'D';
    pub const EXECUTE: u8 = b'E';
    pub const FLUSH: u8 = b'H';
    pub const FUNCTION_CALL: u8 = b'F';
    pub const PARSE: u8 = b'P';
    pub const PASSWORD: u8 = b'p';
    pub const QUERY: u8 = b'Q';
    pub const SYNC: u8 = b'S';
    pub const TERMINATE: u8 = b'X';
}

/// A message that can be read from the body of a frame.
pub trait Decode: Sized {
    fn read(body: &mut Body) -> Result<Self>;

    fn decode(bytes: Bytes) -> Result<Self> {
        let mut body = Body(bytes);
        let message = Self::read(&mut body)?;
        if body.0.is_empty() { Ok(message) } else { Err(malformed()) }
    }
}

/// The first packet of a connection.
pub enum Opening {
    SslRequest,
    GssEncRequest,
    CancelRequest(CancelKey),
    Startup(Startup),
}

pub struct Startup {
    pub minor_version: u16,
    pub parameters: Vec<(String, String)>,
}

impl Decode for Opening {
    fn read(body: &mut Body) -> Result<Self> {
        Ok(match (body.u16()?, body.u16()?) {
            (1234, 5678) => Self::CancelRequest(CancelKey { process_id: body.i32()?, secret: body.i32()? }),
            (1234, 5679) => Self::SslRequest,
            (1234, 5680) => Self::GssEncRequest,
            (3, minor_version) => {
                let mut parameters = Vec::new();
                loop {
                    match body.string()? {
                        name if name.is_empty() => break Self::Startup(Startup { minor_version, parameters }),
                        name => parameters.push((name, body.string()?)),
                    }
                }
            }
            (major, minor) => return Err(Error::unsupported(format_args!("frontend protocol {major}.{minor}"))),
        })
    }
}

pub struct SaslInitialResponse {
    pub mechanism: String,
    pub data: Bytes,
}

impl Decode for SaslInitialResponse {
    fn read(body: &mut Body) -> Result<Self> {
        Ok(Self { mechanism: body.string()?, data: body.value()?.unwrap_or_default() })
    }
}

pub struct Query(pub String);

impl Decode for Query {
    fn read(body: &mut Body) -> Result<Self> {
        body.string().map(Self)
    }
}

pub struct Parse {
    pub name: String,
    pub sql: String,
    pub parameter_oids: Vec<u32>,
}

impl Decode for Parse {
    fn read(body: &mut Body) -> Result<Self> {
        let oid = |body: &mut Body| body.i32().map(i32::cast_unsigned);
        Ok(Self { name: body.string()?, sql: body.string()?, parameter_oids: body.list(oid)? })
    }
}

pub struct Bind {
    pub portal: String,
    pub statement: String,
    pub parameter_formats: Vec<Format>,
    pub parameters: Vec<Option<Bytes>>,
    pub result_formats: Vec<Format>,
}

impl Decode for Bind {
    fn read(body: &mut Body) -> Result<Self> {
        Ok(Self {
            portal: body.string()?,
            statement: body.string()?,
            parameter_formats: body.list(Body::format)?,
            parameters: body.list(Body::value)?,
            result_formats: body.list(Body::format)?,
        })
    }
}

/// What a Describe or a Close names.
pub enum Target {
    Statement(String),
    Portal(String),
}

impl Decode for Target {
    fn read(body: &mut Body) -> Result<Self> {
        match body.0.try_get_u8() {
            Ok(b'S') => body.string().map(Self::Statement),
            Ok(b'P') => body.string().map(Self::Portal),
            _ => Err(malformed()),
        }
    }
}

pub struct Execute {
    pub portal: String,
    pub row_limit: Option<u64>,
}

impl Decode for Execute {
    fn read(body: &mut Body) -> Result<Self> {
        Ok(Self { portal: body.string()?, row_limit: u64::try_from(body.i32()?).ok().filter(|&limit| limit > 0) })
    }
}

/// The unread part of a message.
pub struct Body(Bytes);

impl Body {
    fn u16(&mut self) -> Result<u16> {
        self.0.try_get_u16().map_err(|_| malformed())
    }

    fn i32(&mut self) -> Result<i32> {
        self.0.try_get_i32().map_err(|_| malformed())
    }

    fn string(&mut self) -> Result<String> {
        let end = self.0.iter().position(|&byte| byte == 0).ok_or_else(malformed)?;
        let text = values::utf8(&self.0[..end])?.to_owned();
        self.0.advance(end + 1);
        Ok(text)
    }

    fn value(&mut self) -> Result<Option<Bytes>> {
        match self.i32()? {
            -1 => Ok(None),
            length @ 0.. if length as usize <= self.0.len() => Ok(Some(self.0.split_to(length as usize))),
            _ => Err(malformed()),
        }
    }

    fn format(&mut self) -> Result<Format> {
        match self.u16()? {
            0 => Ok(Format::Text),
            1 => Ok(Format::Binary),
            code => bail!(InvalidParameterValue, "unsupported format code: {code}"),
        }
    }

    fn list<T>(&mut self, item: impl Fn(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        (0..self.u16()?).map(|_| item(self)).collect()
    }
}

/// A message with its SQL in UTF-8.
pub fn in_utf8(tag: u8, body: Bytes, charset: Charset) -> Bytes {
    let strings = match tag {
        tag::QUERY => 1,
        tag::PARSE => 2,
        _ => return body,
    };
    let (text, rest) = body.split_at(body.split_inclusive(|byte| *byte == 0).take(strings).map(<[u8]>::len).sum());
    [&charset.decode(text), rest].concat().into()
}

fn malformed() -> Error {
    err!(ProtocolViolation, "invalid message format")
}
