//! A client that sends exactly the messages that a test asks for, and shows each reply as a line of a transcript.

use std::collections::HashMap;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use postgres_protocol::IsNull;
use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256};
use postgres_protocol::message::frontend;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::server::{PASSWORD, PATIENCE, Server};

pub const TEXT: i16 = 0;
pub const BINARY: i16 = 1;

/// Messages are queued, and go out together when a reply is next awaited.
pub struct RawClient {
    socket: BufReader<TcpStream>,
    pub queued: BytesMut,
    /// The process id and the secret, once logged in.
    pub cancel_key: (i32, i32),
}

pub struct Reply {
    pub tag: u8,
    pub body: Bytes,
}

impl RawClient {
    pub async fn connect(server: &Server) -> Self {
        let socket = BufReader::new(TcpStream::connect(server.address).await.unwrap());
        Self { socket, queued: BytesMut::new(), cancel_key: (0, 0) }
    }

    pub async fn admin(server: &Server) -> Self {
        let mut client = Self::connect(server).await;
        client.startup("admin").prove(PASSWORD).await;
        let mut key = client.replies().await.into_iter().find(|reply| reply.tag == b'K').unwrap().body;
        client.cancel_key = (key.get_i32(), key.get_i32());
        client
    }

    pub fn startup(&mut self, user: &str) -> &mut Self {
        frontend::startup_message([("user", user), ("database", "main")], &mut self.queued).unwrap();
        self
    }

    /// Goes through SCRAM as far as queueing the proof.
    pub async fn prove(&mut self, password: &str) -> &mut Self {
        let mut scram = ScramSha256::new(password.as_bytes(), ChannelBinding::unsupported());
        assert_eq!(self.line().await, "Authentication 10");
        frontend::sasl_initial_response(SCRAM_SHA_256, scram.message(), &mut self.queued).unwrap();
        scram.update(&self.reply().await.unwrap().body[4..]).unwrap();
        frontend::sasl_response(scram.message(), &mut self.queued).unwrap();
        self
    }

    pub fn message(&mut self, tag: u8, body: &[u8]) -> &mut Self {
        self.queued.put_u8(tag);
        self.queued.put_u32(body.len() as u32 + 4);
        self.queued.put_slice(body);
        self
    }

    pub fn query(&mut self, sql: &str) -> &mut Self {
        frontend::query(sql, &mut self.queued).unwrap();
        self
    }

    pub fn parse(&mut self, name: &str, sql: &str, oids: &[u32]) -> &mut Self {
        frontend::parse(name, sql, oids.iter().copied(), &mut self.queued).unwrap();
        self
    }

    pub fn bind(&mut self, portal: &str, statement: &str, parameters: &[&str]) -> &mut Self {
        let parameters: Vec<_> = parameters.iter().map(|text| text.as_bytes()).collect();
        self.bind_as(portal, statement, TEXT, &parameters, &[])
    }

    pub fn bind_as(
        &mut self,
        portal: &str,
        statement: &str,
        format: i16,
        values: &[&[u8]],
        results: &[i16],
    ) -> &mut Self {
        let write = |value: &&[u8], out: &mut BytesMut| {
            out.put_slice(value);
            Ok(IsNull::No)
        };
        let results = results.iter().copied();
        assert!(frontend::bind(portal, statement, [format], values, write, results, &mut self.queued).is_ok());
        self
    }

    /// `kind` is `b'S'` for a statement and `b'P'` for a portal.
    pub fn describe(&mut self, kind: u8, name: &str) -> &mut Self {
        frontend::describe(kind, name, &mut self.queued).unwrap();
        self
    }

    pub fn close(&mut self, kind: u8, name: &str) -> &mut Self {
        frontend::close(kind, name, &mut self.queued).unwrap();
        self
    }

    pub fn execute(&mut self, portal: &str, row_limit: i32) -> &mut Self {
        frontend::execute(portal, row_limit, &mut self.queued).unwrap();
        self
    }

    /// Parse, Bind and Execute, all unnamed.
    pub fn run(&mut self, sql: &str) -> &mut Self {
        self.parse("", sql, &[]).bind("", "", &[]).execute("", 0)
    }

    pub fn flush(&mut self) -> &mut Self {
        self.message(b'H', &[])
    }

    pub fn sync(&mut self) -> &mut Self {
        self.message(b'S', &[])
    }

    /// One byte, or `None` if the server has closed the connection.
    pub async fn byte(&mut self) -> Option<u8> {
        self.socket.write_all_buf(&mut self.queued).await.ok()?;
        tokio::time::timeout(PATIENCE, self.socket.read_u8()).await.expect("no reply in time").ok()
    }

    pub async fn reply(&mut self) -> Option<Reply> {
        let tag = self.byte().await?;
        let mut body = vec![0; self.socket.read_u32().await.unwrap() as usize - 4];
        self.socket.read_exact(&mut body).await.unwrap();
        Some(Reply { tag, body: body.into() })
    }

    /// Everything up to and with the next ReadyForQuery, or to the end of the connection.
    pub async fn replies(&mut self) -> Vec<Reply> {
        let mut replies = Vec::new();
        while replies.last().is_none_or(|reply: &Reply| reply.tag != b'Z')
            && let Some(reply) = self.reply().await
        {
            replies.push(reply);
        }
        replies
    }

    pub async fn line(&mut self) -> String {
        self.reply().await.expect("the connection has closed").line()
    }

    /// [`Self::replies`] in one line, such as `Columns n:23, Row 1, SELECT 1, Ready I`.
    pub async fn transcript(&mut self) -> String {
        self.replies().await.iter().map(Reply::line).collect::<Vec<_>>().join(", ")
    }
}

impl Reply {
    pub fn line(&self) -> String {
        let body = &mut self.body.clone();
        let listed = |name: &str, items: Vec<String>| format!("{name} {}", items.join(" ")).trim_end().to_owned();
        match self.tag {
            b'1' => "Parsed".to_owned(),
            b'2' => "Bound".to_owned(),
            b'3' => "Closed".to_owned(),
            b'I' => "Empty".to_owned(),
            b'K' => "Key".to_owned(),
            b'n' => "NoData".to_owned(),
            b's' => "Suspended".to_owned(),
            b'C' => string(body),
            b'E' | b'N' => format!("{} {}", self.fields()[&'V'], self.fields()[&'C']),
            b'R' => format!("Authentication {}", body.get_i32()),
            b'S' => format!("{}={}", string(body), string(body)),
            b'Z' => format!("Ready {}", char::from(body.get_u8())),
            b'v' => {
                let version = format!("Version {}.{}", body.get_u16(), body.get_u16());
                listed(&version, (0..body.get_u32()).map(|_| string(body)).collect())
            }
            b't' => listed("Parameters", (0..body.get_u16()).map(|_| body.get_u32().to_string()).collect()),
            b'T' => listed("Columns", self.columns().iter().map(|(name, oid, _)| format!("{name}:{oid}")).collect()),
            b'D' => {
                let shown = |value: Option<Bytes>| value.map_or("NULL".into(), |v| String::from_utf8_lossy(&v).into());
                listed("Row", self.values().into_iter().map(shown).collect())
            }
            other => panic!("unexpected message {}", char::from(other)),
        }
    }

    /// Of an error or a notice, by their codes.
    pub fn fields(&self) -> HashMap<char, String> {
        let fields = str::from_utf8(&self.body).unwrap().split('\0').filter(|field| !field.is_empty());
        fields.map(|field| (field.chars().next().unwrap(), field[1..].to_owned())).collect()
    }

    /// Of a RowDescription: each name, type and type modifier.
    pub fn columns(&self) -> Vec<(String, u32, i32)> {
        let body = &mut self.body.clone();
        let count = body.get_u16();
        let column = |_| {
            let (name, _table, _number) = (string(body), body.get_u32(), body.get_u16());
            let (oid, _size, modifier, _format) = (body.get_u32(), body.get_i16(), body.get_i32(), body.get_u16());
            (name, oid, modifier)
        };
        (0..count).map(column).collect()
    }

    /// Of a DataRow.
    pub fn values(&self) -> Vec<Option<Bytes>> {
        let body = &mut self.body.clone();
        (0..body.get_u16()).map(|_| usize::try_from(body.get_i32()).ok().map(|length| body.split_to(length))).collect()
    }
}

fn string(body: &mut Bytes) -> String {
    let end = body.iter().position(|&byte| byte == 0).unwrap();
    String::from_utf8(body.split_to(end + 1)[..end].to_vec()).unwrap()
}
