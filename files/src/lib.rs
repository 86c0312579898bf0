//! Users' files as Arrow batches: CSV, JSON, Avro, Excel, text and binary.
//!
//! [`Reader::survey`] samples the files and settles their columns. [`Reader::blocks`] then goes through one file in
//! order, cutting it into [`Block`]s of whole records, and [`Block::decode`] makes a batch of each, on any thread.
//!
//! `input` turns stored bytes into UTF-8. `table` reads rows of cells, from CSV or from `excel`. `tree` reads nested
//! records, from JSON or from `avro`. Both hand single values to `value`, and what does not fit to `batch`.
//!
//! The crate opens no path and knows no time zone: the caller brings [`File`]s and a [`Calendar`].

mod avro;
mod batch;
mod columns;
mod error;
mod excel;
mod format;
mod input;
mod limits;
mod notices;
mod options;
mod plain;
mod reader;
mod shape;
mod survey;
mod table;
mod tree;
mod value;

use std::io;
use std::ops::Range;

use arrow_schema::Fields;
use chrono::NaiveDateTime;

pub use error::{Error, ErrorKind, Result};
pub use format::Format;
pub use reader::{Block, Reader};

/// A stored file. Its methods may block.
pub trait File: Send + Sync {
    /// For messages, `_file_path` and the `path` of a binary file.
    fn name(&self) -> &str;
    fn size(&self) -> u64;
    fn modified_micros(&self) -> i64;
    fn read(&self, range: Range<u64>) -> io::Result<bytes::Bytes>;
}

/// Reads a text as a local time, with its offset in seconds if the text has one.
pub type Pattern = Box<dyn Fn(&str) -> Option<(NaiveDateTime, Option<i32>)> + Send + Sync>;

/// Spark's date patterns, and the time zone of values that name none.
pub trait Calendar: Send + Sync {
    fn pattern(&self, pattern: &str) -> Result<Pattern>;
    /// Microseconds since the epoch.
    fn to_instant(&self, local: NaiveDateTime) -> Option<i64>;
}

/// What the caller already knows of the columns.
#[derive(Clone, Debug, Default)]
pub struct Wanted {
    /// Exactly these columns: by name where a file has a header, else by position.
    pub schema: Option<Fields>,
    /// Types that win over inference. A hinted column that no file has is added as NULLs.
    pub hints: Fields,
    /// The table that is being loaded. A file's column of the same name is read as that type, and a file without a
    /// header takes these names by position. Those that no file has are left out.
    pub target: Fields,
}
