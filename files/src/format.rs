//! The formats, and how to tell a file's.

use std::io::Read;

use crate::input::{self, Stored};
use crate::{Error, File, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Csv,
    Tsv,
    Json,
    Avro,
    Excel,
    Text,
    Binary,
}

impl Format {
    pub fn named(name: &str) -> Option<Self> {
        Some(match name.to_ascii_lowercase().as_str() {
            "csv" => Self::Csv,
            "tsv" => Self::Tsv,
            "json" | "jsonl" | "ndjson" => Self::Json,
            "avro" => Self::Avro,
            "excel" | "xlsx" => Self::Excel,
            "text" | "txt" => Self::Text,
            "binaryfile" => Self::Binary,
            _ => return None,
        })
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Csv => "csv",
            Self::Tsv => "tsv",
            Self::Json => "json",
            Self::Avro => "avro",
            Self::Excel => "excel",
            Self::Text => "text",
            Self::Binary => "binaryFile",
        }
    }

    /// By the extension, else by the content. Parquet and other binary content give `None`.
    pub fn of(file: &dyn File) -> Result<Option<Self>> {
        let name = file.name().to_ascii_lowercase();
        let extension = name.rsplit('.').find(|part| !matches!(*part, "gz" | "gzip" | "zst" | "zstd"));
        match extension.filter(|_| name.contains('.')).unwrap_or_default() {
            "parquet" => Ok(None),
            "tab" => Ok(Some(Self::Tsv)),
            "psv" => Ok(Some(Self::Csv)),
            "xlsm" | "xls" => Ok(Some(Self::Excel)),
            other => Self::named(other).map_or_else(|| Self::by_content(file), |format| Ok(Some(format))),
        }
    }

    fn by_content(file: &dyn File) -> Result<Option<Self>> {
        const HEAD: u64 = 16 << 10;
        let mut head = Vec::new();
        input::unpacked(Stored::new(file))
            .and_then(|stream| stream.take(HEAD).read_to_end(&mut head).map_err(Error::from_stream))
            .map_err(|error| error.at(file.name()))?;
        if head.starts_with(crate::avro::MAGIC) {
            return Ok(Some(Self::Avro));
        }
        if head.starts_with(b"PK\x03\x04") {
            let has = |part: &str| memchr::memmem::find(&head, part.as_bytes()).is_some();
            return Ok((has("xl/") || has("[Content_Types].xml")).then_some(Self::Excel));
        }
        let (text, ..) = input::wide_encoding(&head).unwrap_or(encoding_rs::UTF_8).decode(&head);
        let is_json = |rest: &str| rest.trim_start().starts_with(['{', '"', '}', ']']);
        Ok(match text.trim_start() {
            text if text.is_empty() || text.contains('\0') => None,
            text if text.strip_prefix(['{', '[']).is_some_and(is_json) => Some(Self::Json),
            text if crate::table::is_separated(text, (head.len() as u64) < HEAD) => Some(Self::Csv),
            _ => Some(Self::Text),
        })
    }
}
