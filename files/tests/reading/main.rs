//! Files made in memory, read through the public API.

#![allow(clippy::unwrap_used, clippy::panic)]

mod avro;
mod bad_rows;
mod damage;
mod dialects;
mod encodings;
mod folders;
mod harness;
mod json;
mod large_files;
mod options;
mod plain;
mod spellings;
mod wanted_columns;
mod workbooks;
