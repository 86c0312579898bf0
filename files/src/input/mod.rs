//! From a stored file to pieces of UTF-8 text: reading in ranges, decompression, transcoding and cutting.
//!
//! Nothing here knows what a record is. The caller says where a piece may end.

mod encoding;
mod pieces;

use std::io::{self, BufRead, Read, Seek, SeekFrom};
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::{Buf, Bytes};

pub use encoding::wide_encoding;
pub use pieces::{LineEnd, Piece, Pieces, Supply};

use crate::limits::MIB;
use crate::{Error, File, Result};

/// The first read is small, since a survey may want no more.
const FIRST_READ: u64 = MIB as u64 / 2;
const LATER_READS: u64 = 4 * MIB as u64;

/// How far into its stored file a reader has come.
#[derive(Clone, Default)]
pub struct Progress(Arc<AtomicU64>);

impl Progress {
    pub fn position(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

/// A file's bytes as they are stored. Its errors hold an [`Error`], for [`Error::from_stream`] to take out.
pub struct Stored<F> {
    file: F,
    position: u64,
    ahead: Bytes,
    read_size: u64,
    progress: Progress,
}

impl<'a, F: Deref<Target = dyn File + 'a>> Stored<F> {
    pub fn new(file: F) -> Self {
        Self::reporting(file, Progress::default())
    }

    pub fn reporting(file: F, progress: Progress) -> Self {
        Self { file, position: 0, ahead: Bytes::new(), read_size: FIRST_READ, progress }
    }
}

impl<'a, F: Deref<Target = dyn File + 'a>> BufRead for Stored<F> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        let end = self.position.saturating_add(self.read_size).min(self.file.size());
        if self.ahead.is_empty() && self.position < end {
            self.ahead = self.file.read(self.position..end).map_err(|error| io::Error::other(Error::unread(error)))?;
            self.read_size = LATER_READS;
            if self.ahead.is_empty() {
                let shrunk = io::Error::new(io::ErrorKind::UnexpectedEof, "the file has shrunk since it was listed");
                return Err(io::Error::other(Error::unread(shrunk)));
            }
        }
        Ok(&self.ahead)
    }

    fn consume(&mut self, count: usize) {
        self.ahead.advance(count);
        self.position += count as u64;
        self.progress.0.store(self.position, Ordering::Relaxed);
    }
}

impl<'a, F: Deref<Target = dyn File + 'a>> Read for Stored<F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}

impl<'a, F: Deref<Target = dyn File + 'a>> Seek for Stored<F> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::Current(step) => self.position.checked_add_signed(step),
            SeekFrom::End(step) => self.file.size().checked_add_signed(step),
        };
        let position = position.ok_or(io::ErrorKind::InvalidInput)?;
        match position.checked_sub(self.position).filter(|step| *step <= self.ahead.len() as u64) {
            Some(step) => self.ahead.advance(step as usize),
            None => (self.ahead, self.read_size) = (Bytes::new(), FIRST_READ),
        }
        self.position = position;
        Ok(position)
    }
}

/// The bytes beneath any gzip or zstd.
pub fn unpacked<'a>(mut stored: impl BufRead + Send + 'a) -> Result<Box<dyn Read + Send + 'a>> {
    Ok(match stored.fill_buf().map_err(Error::from_stream)? {
        [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(stored)),
        // A zstd frame, or the skippable frame that parallel compressors put first.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            Box::new(zstd::Decoder::with_buffer(stored).map_err(Error::from_stream)?)
        }
        _ => Box::new(stored),
    })
}

/// All of a stream, which `what` names if it is longer than `limit`.
pub fn read_at_most(stream: impl Read, limit: usize, what: &str) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    stream.take(limit as u64 + 1).read_to_end(&mut bytes).map_err(Error::from_stream)?;
    if bytes.len() > limit { Err(Error::too_large(what, limit)) } else { Ok(bytes) }
}
