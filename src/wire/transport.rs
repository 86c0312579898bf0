//! Frames in and messages out, over any byte stream, with a buffer each way.

use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use pgwire::messages::Message;
use pgwire::messages::response::SslResponse;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use super::fault::Fault;
use crate::err;
use crate::tls::Tls;
use crate::values::Charset;

/// Output is written once this much has gathered. It is all that a slow client holds, beside the batch being sent.
const WRITE_SIZE: usize = 64 << 10;
const READ_SIZE: usize = 8 << 10;
/// How far ahead of a running statement the socket is read, to learn whether the client has gone.
const READ_AHEAD: usize = 1 << 20;
/// A client that does not read gets this long to take its last message.
const FAREWELL_TIME: Duration = Duration::from_secs(1);
const LENGTH_SIZE: usize = 4;

/// A socket, plain or encrypted.
trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> Stream for S {}

/// One message, not yet decoded.
pub struct Frame {
    pub tag: u8,
    pub body: Bytes,
}

/// Every `async` method can be dropped half-way and called again without losing or repeating a byte.
pub struct Transport {
    stream: Box<dyn Stream>,
    input: BytesMut,
    output: Vec<u8>,
    written: usize,
    scratch: BytesMut,
    /// For the text in the messages that are sent.
    pub charset: Charset,
}

impl Transport {
    pub fn new(stream: TcpStream) -> Self {
        Self {
            stream: Box::new(stream),
            input: BytesMut::new(),
            output: Vec::new(),
            written: 0,
            scratch: BytesMut::new(),
            charset: Charset::default(),
        }
    }

    /// Agrees to the client's request for TLS, and makes the handshake.
    pub async fn encrypt(&mut self, tls: &Tls) -> Result<(), Fault> {
        // Bytes that came before the handshake could be anyone's, and would be taken for the client's.
        if !self.input.is_empty() {
            return Err(Fault::Fatal(err!(ProtocolViolation, "received unencrypted data after a request for TLS")));
        }
        self.output.push(SslResponse::BYTE_ACCEPT);
        self.flush().await?;
        let plain = std::mem::replace(&mut self.stream, Box::new(tokio::io::empty()));
        self.stream = Box::new(tls.acceptor.accept(plain).await.map_err(|_| Fault::Disconnected)?);
        Ok(())
    }

    /// Reads a start-up packet, which has a length but no tag.
    pub async fn receive_packet(&mut self, limit: usize) -> Result<Bytes, Fault> {
        self.receive_counted(0, limit).await.map(|packet| packet.slice(LENGTH_SIZE..))
    }

    pub async fn receive(&mut self, limit: usize) -> Result<Frame, Fault> {
        let mut message = self.receive_counted(1, limit).await?;
        let tag = message.get_u8();
        Ok(Frame { tag, body: message.slice(LENGTH_SIZE..) })
    }

    pub async fn peek_tag(&mut self) -> Result<u8, Fault> {
        self.fill(1).await?;
        Ok(self.input[0])
    }

    /// The tag and body of each whole message that is waiting to be received.
    pub fn arrived(&self) -> impl Iterator<Item = (u8, &[u8])> {
        let mut rest = &self.input[..];
        std::iter::from_fn(move || {
            let (tag, counted) = rest.split_first()?;
            let (message, after) = counted.split_at_checked(u32::from_be_bytes(*counted.first_chunk()?) as usize)?;
            rest = after;
            Some((*tag, message.get(LENGTH_SIZE..)?))
        })
    }

    /// Resolves when the client has gone. What it sends until then is kept for `receive`.
    pub async fn disconnected(&mut self) {
        if self.fill(READ_AHEAD).await.is_ok() {
            std::future::pending().await
        }
    }

    async fn receive_counted(&mut self, length_at: usize, limit: usize) -> Result<Bytes, Fault> {
        self.fill(length_at + LENGTH_SIZE).await?;
        let length = (&self.input[length_at..]).get_u32() as usize;
        if length < LENGTH_SIZE {
            return Err(Fault::Fatal(err!(ProtocolViolation, "invalid message length {length}")));
        }
        if length > limit {
            let error = err!(ProgramLimitExceeded, "a message of {length} bytes is over the limit of {limit}");
            return Err(Fault::Fatal(error));
        }
        self.fill(length_at + length).await?;
        let message = self.input.split_to(length_at + length).freeze();
        if length > READ_AHEAD {
            // Otherwise the connection would keep the room that its largest message needed.
            self.input = BytesMut::from(&self.input[..]);
        }
        Ok(message)
    }

    /// The buffer grows with the bytes that arrive, never with the length that a message claims.
    async fn fill(&mut self, wanted: usize) -> Result<(), Fault> {
        while self.input.len() < wanted {
            self.input.reserve(READ_SIZE);
            if !matches!(self.stream.read_buf(&mut self.input).await, Ok(1..)) {
                return Err(Fault::Disconnected);
            }
        }
        Ok(())
    }

    pub fn send(&mut self, message: impl Message) {
        self.scratch.clear();
        match message.encode(&mut self.scratch) {
            Ok(()) if self.charset.converts() => self.output.extend(in_charset(&self.scratch, self.charset)),
            Ok(()) => self.output.extend_from_slice(&self.scratch),
            // Only a ParameterStatus can outgrow what clients accept, and they can do without it.
            Err(error) => tracing::warn!(%error, "left a message unsent"),
        }
    }

    /// The unsent bytes, for a caller that appends whole messages itself.
    pub fn output(&mut self) -> &mut Vec<u8> {
        &mut self.output
    }

    pub fn is_full(&self) -> bool {
        self.output.len() >= WRITE_SIZE
    }

    pub async fn flush(&mut self) -> Result<(), Fault> {
        while self.written < self.output.len() {
            match self.stream.write(&self.output[self.written..]).await {
                Ok(count @ 1..) => self.written += count,
                _ => return Err(Fault::Disconnected),
            }
        }
        self.written = 0;
        self.output.clear();
        self.output.shrink_to(4 * WRITE_SIZE);
        self.stream.flush().await.map_err(|_| Fault::Disconnected)
    }

    /// Tells the client why the connection ends, if it is there to hear.
    pub async fn close(mut self, reason: &Fault) {
        let Some(response) = reason.response("FATAL") else { return };
        self.send(response);
        let farewell = async {
            self.flush().await.ok()?;
            self.stream.shutdown().await.ok()?;
            // Closing with input unread resets the connection, which can discard the error before the client reads it.
            tokio::io::copy(&mut self.stream, &mut tokio::io::sink()).await.ok()
        };
        let _ = tokio::time::timeout(FAREWELL_TIME, farewell).await;
    }
}

/// An encoded message with its names and words in the client's encoding.
fn in_charset(message: &[u8], charset: Charset) -> Vec<u8> {
    /// What follows each name in a RowDescription.
    const FIELD_SIZE: usize = 1 + 18;
    let (tag, mut rest) = (message[0], &message[1 + LENGTH_SIZE..]);
    let body = match tag {
        b'E' | b'N' | b'S' => charset.encode_roughly(rest),
        b'T' => {
            let mut body = rest.copy_to_bytes(2).to_vec();
            while let Some(end) = rest.iter().position(|byte| *byte == 0) {
                body.extend(charset.encode_roughly(&rest[..end]).iter().chain(&rest[end..end + FIELD_SIZE]));
                rest.advance(end + FIELD_SIZE);
            }
            body
        }
        _ => return message.to_vec(),
    };
    [&[tag][..], &((body.len() + LENGTH_SIZE) as u32).to_be_bytes(), &body].concat()
}

/// The protocol ends strings with a zero byte, so one inside a name or a message would shift every later field.
pub fn without_nul(text: String) -> String {
    if text.contains('\0') { text.replace('\0', "\u{fffd}") } else { text }
}
