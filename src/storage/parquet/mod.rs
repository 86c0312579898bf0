//! Parquet files, one column at a time.
//!
//! A [`Footer`] says what a file holds. A [`ColumnReader`] gives a column of one row group as [`Chunk`]s, from the cache
//! or decoded as they are asked for. A chunk keeps its values narrow, and only those in a [`Selection`] become Arrow
//! arrays. An [`Encoder`] writes a file. Nothing here knows of tables.

mod chunk;
mod column;
mod encoder;
mod footer;
mod integers;
mod pages;
mod selection;

pub use self::chunk::{CHUNK_ROWS, Chunk};
pub use self::column::{Caching, ColumnReader, RowGroup};
pub use self::encoder::Encoder;
pub use self::footer::{Bounds, FileId, Footer};
pub use self::integers::{Integers, count_alike};
pub use self::selection::Selection;
