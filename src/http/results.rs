//! A statement's rows, kept in chunks until its client fetches them. All but a small first chunk are on disk.

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use axum::extract::State;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use bytes::Bytes;
use bytesize::ByteSize;
use chrono::{SecondsFormat, Utc};
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};
use tempfile::TempPath;
use uuid::Uuid;

use super::reply::{Path, Reply};
use super::spelling::{self, Texts, Times, joined};
use super::{Call, Routes, Server};
use crate::err;
use crate::error::Result;
use crate::types::Zone;

const CHUNK_ROWS: usize = 20_000;
const CHUNK_BYTES: usize = 4 << 20;
const MOST_CHUNKS: usize = 50_000;
const IN_MEMORY_BYTES: usize = 4 << 10;
/// For all the results of one user.
pub const ROOM: u64 = 4 << 30;
const LINK: &str = "result";
const LINKS_LAST: Duration = Duration::from_mins(15);

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum Format {
    #[default]
    JsonArray,
    ArrowStream,
    Csv,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum Disposition {
    #[default]
    Inline,
    ExternalLinks,
}

#[derive(Clone)]
pub struct Shape {
    pub format: Format,
    pub disposition: Disposition,
    pub row_limit: usize,
    pub byte_limit: usize,
    pub folder: PathBuf,
    /// How much its user's results take.
    pub taken: Arc<AtomicU64>,
}

pub struct Results {
    shape: Shape,
    schema: SchemaRef,
    zone: Zone,
    chunks: Vec<Chunk>,
    /// The chunk that is being filled.
    open: Vec<u8>,
    open_rows: usize,
    rows: usize,
    stored_bytes: usize,
    is_truncated: bool,
}

struct Chunk {
    offset: usize,
    rows: usize,
    bytes: usize,
    body: Kept,
}

enum Kept {
    InMemory(Bytes),
    OnDisk(TempPath),
}

/// Whether a result takes more rows.
#[derive(PartialEq)]
pub enum Room {
    More,
    Full,
}

impl Results {
    pub fn new(shape: Shape, schema: SchemaRef, zone: Zone) -> Self {
        let (chunks, open) = Default::default();
        Self { shape, schema, zone, chunks, open, open_rows: 0, rows: 0, stored_bytes: 0, is_truncated: false }
    }

    pub fn add(&mut self, batch: &RecordBatch) -> Result<Room> {
        let count = batch.num_rows().min(self.shape.row_limit - self.rows);
        self.is_truncated = count < batch.num_rows();
        match self.shape.format {
            Format::ArrowStream if count > 0 => self.add_chunk(&batch.slice(0, count))?,
            Format::ArrowStream => {}
            Format::JsonArray | Format::Csv => self.add_rows(&batch.slice(0, count))?,
        }
        Ok(if self.is_truncated { Room::Full } else { Room::More })
    }

    fn add_chunk(&mut self, batch: &RecordBatch) -> Result<()> {
        let bytes = spelling::arrow_stream(batch)?;
        if self.stored_bytes + bytes.len() > self.shape.byte_limit {
            self.is_truncated = true;
            return Ok(());
        }
        (self.open, self.open_rows, self.rows) = (bytes, batch.num_rows(), self.rows + batch.num_rows());
        self.close_chunk()
    }

    fn add_rows(&mut self, batch: &RecordBatch) -> Result<()> {
        let texts = Texts::of(batch, self.zone, Times::Iso)?;
        for row in 0..batch.num_rows() {
            let before = self.open.len();
            if self.shape.format == Format::JsonArray {
                self.open.push(if self.open_rows == 0 { b'[' } else { b',' });
                serde_json::to_writer(&mut self.open, &texts.row(row)).map_err(std::io::Error::from)?;
            } else {
                if self.rows == 0 {
                    csv_line(self.schema.fields().iter().map(|field| Some(field.name().as_str())), &mut self.open);
                }
                csv_line(texts.row(row).into_iter(), &mut self.open);
            }
            let closing = usize::from(self.shape.format == Format::JsonArray);
            if self.stored_bytes + self.open.len() + closing > self.shape.byte_limit {
                self.open.truncate(before);
                self.is_truncated = true;
                break;
            }
            (self.open_rows, self.rows) = (self.open_rows + 1, self.rows + 1);
            if self.open_rows == CHUNK_ROWS || self.open.len() >= CHUNK_BYTES {
                self.close_chunk()?;
            }
        }
        Ok(())
    }

    pub fn close_chunk(&mut self) -> Result<()> {
        let (mut body, rows) = (std::mem::take(&mut self.open), std::mem::take(&mut self.open_rows));
        if rows == 0 {
            return Ok(());
        }
        body.extend((self.shape.format == Format::JsonArray).then_some(b']'));
        let bytes = body.len();
        self.stored_bytes += bytes;
        if self.chunks.len() == MOST_CHUNKS {
            self.shape.taken.fetch_add(bytes as u64, Ordering::Relaxed);
            return Err(
                err!(ProgramLimitExceeded, "a result may have {MOST_CHUNKS} chunks at most").hint("Give a row_limit.")
            );
        }
        if self.shape.taken.fetch_add(bytes as u64, Ordering::Relaxed) + bytes as u64 > ROOM {
            return Err(err!(
                ProgramLimitExceeded,
                "the results that are kept for one user may take {} at most",
                ByteSize(ROOM)
            )
            .hint("Give a row_limit, or export the rows with INSERT OVERWRITE DIRECTORY."));
        }
        let body = if bytes <= IN_MEMORY_BYTES && self.chunks.is_empty() {
            Kept::InMemory(Bytes::copy_from_slice(&body))
        } else {
            std::fs::create_dir_all(&self.shape.folder)?;
            let mut file = tempfile::NamedTempFile::new_in(&self.shape.folder)?;
            file.write_all(&body)?;
            Kept::OnDisk(file.into_temp_path())
        };
        self.chunks.push(Chunk { offset: self.rows - rows, rows, bytes, body });
        Ok(())
    }

    pub fn bytes(&self) -> u64 {
        self.stored_bytes as u64
    }

    pub fn is_large(&self) -> bool {
        self.stored_bytes > IN_MEMORY_BYTES
    }

    pub fn manifest(&self) -> Value {
        let columns = spelling::columns(&self.schema);
        json!({
            "format": self.shape.format,
            "schema": {"column_count": columns.len(), "columns": columns},
            "total_chunk_count": self.chunks.len(),
            "chunks": self.chunks.iter().enumerate().map(|(index, chunk)| chunk.extent(index)).collect::<Vec<_>>(),
            "total_row_count": self.rows,
            "total_byte_count": self.stored_bytes,
            "truncated": self.is_truncated,
        })
    }

    /// A result without rows has an empty first chunk.
    pub async fn chunk(&self, call: &Call, statement: Uuid, index: usize) -> Result<Data> {
        let Some(chunk) = self.chunks.get(index) else {
            return if index == 0 { Ok(Data { about: json!({}), data_array: None }) } else { Err(no_chunk(index)) };
        };
        let mut about = chunk.extent(index);
        if index + 1 < self.chunks.len() {
            let link = format!("/api/2.0/sql/statements/{statement}/result/chunks/{}", index + 1);
            about = joined(about, json!({"next_chunk_index": index + 1, "next_chunk_internal_link": link}));
        }
        if self.shape.disposition == Disposition::Inline {
            let rows = serde_json::from_slice(&chunk.read().await?).map_err(std::io::Error::from)?;
            return Ok(Data { about, data_array: Some(rows) });
        }
        let end = Utc::now() + LINKS_LAST;
        let signed = call.server.warehouse.sign(LINK, &(statement.to_string(), index, end.timestamp()))?;
        let link = json!({
            "external_link": format!("{}/results/{signed}", call.url),
            "expiration": end.to_rfc3339_opts(SecondsFormat::Millis, true),
        });
        Ok(Data { about: json!({"external_links": [joined(about, link)]}), data_array: None })
    }
}

impl Drop for Results {
    fn drop(&mut self) {
        self.shape.taken.fetch_sub(self.bytes(), Ordering::Relaxed);
    }
}

#[derive(Serialize)]
pub struct Data {
    #[serde(flatten)]
    about: Value,
    #[serde(skip_serializing_if = "Option::is_none")]
    data_array: Option<Box<RawValue>>,
}

impl Chunk {
    fn extent(&self, index: usize) -> Value {
        json!({"chunk_index": index, "row_offset": self.offset, "row_count": self.rows, "byte_count": self.bytes})
    }

    async fn read(&self) -> Result<Bytes> {
        match &self.body {
            Kept::InMemory(bytes) => Ok(bytes.clone()),
            Kept::OnDisk(file) => Ok(tokio::fs::read(file).await?.into()),
        }
    }
}

/// NULL is the bare word, and any value that could be taken for it is quoted.
fn csv_line<'a>(values: impl Iterator<Item = Option<&'a str>>, out: &mut Vec<u8>) {
    let spell = |value: Option<&str>| match value {
        None => "null".to_owned(),
        Some(text) if matches!(text, "" | "null") || text.contains([',', '"', '\r', '\n']) => {
            format!("\"{}\"", text.replace('"', "\"\""))
        }
        Some(text) => text.to_owned(),
    };
    out.extend(values.map(spell).collect::<Vec<_>>().join(",").bytes().chain([b'\n']));
}

fn no_chunk(index: usize) -> crate::error::Error {
    err!(UndefinedObject, "the result has no chunk {index}")
}

pub fn open_routes() -> Routes {
    Routes::new().route("/results/{link}", get(linked_chunk))
}

/// A client fetches these without its token, as it would from a bucket.
async fn linked_chunk(State(server): State<Arc<Server>>, Path(link): Path<String>) -> Reply<Response> {
    let claims =
        server.warehouse.signed::<(String, usize, i64)>(LINK, &link).filter(|(.., end)| Utc::now().timestamp() < *end);
    let found = claims.and_then(|(id, index, _)| Some((server.statements.results(id.parse().ok()?)?, index)));
    let (results, index) = found.ok_or_else(|| err!(InsufficientPrivilege, "the link is not valid, or has expired"))?;
    let bytes = results.chunks.get(index).ok_or_else(|| no_chunk(index))?.read().await?;
    Ok(([(header::CONTENT_TYPE, "application/octet-stream")], bytes).into_response())
}
