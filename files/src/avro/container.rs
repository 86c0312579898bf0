//! Avro's container file: a header with the schema, then compressed blocks of records.

use std::io::{BufRead, BufReader, Read};
use std::sync::Arc;

use super::datum::{damaged, read_count, read_length};
use super::schema::Schema;
use crate::error::shown;
use crate::input::{Progress, Stored, read_at_most, unpacked};
use crate::{Error, ErrorKind, File, Result, limits};

pub const MAGIC: &[u8] = b"Obj\x01";

#[derive(Clone, Copy)]
enum Codec {
    Null,
    Deflate,
    Snappy,
    Zstandard,
    Bzip2,
}

pub struct Container {
    pub schema: Arc<Schema>,
    input: BufReader<Box<dyn Read + Send>>,
    codec: Codec,
    sync: Vec<u8>,
}

pub struct Packed {
    pub records: usize,
    pub bytes: Vec<u8>,
    codec: Codec,
}

impl Container {
    pub fn open(file: &Arc<dyn File>, progress: Progress) -> Result<Self> {
        let mut input = BufReader::new(unpacked(Stored::reporting(Arc::clone(file), progress))?);
        if read_at_most(input.by_ref().take(MAGIC.len() as u64), MAGIC.len(), "")? != MAGIC {
            return Err(Error::malformed("this is not an Avro container file"));
        }
        let (mut schema, mut codec) = (Vec::new(), Codec::Null);
        let mut header = input.by_ref().take(limits::RECORD as u64);
        while let count @ 1.. = read_count(&mut header)? {
            for _ in 0..count {
                match (&*read_bytes(&mut header)?, read_bytes(&mut header)?) {
                    (b"avro.schema", json) => schema = json,
                    (b"avro.codec", name) => codec = Codec::named(&String::from_utf8_lossy(&name))?,
                    _ => {}
                }
            }
        }
        let sync = read_exactly(&mut input, 16)?;
        Ok(Self { schema: Arc::new(Schema::parse(&schema)?), input, codec, sync })
    }

    pub fn next_block(&mut self) -> Result<Option<Packed>> {
        if self.input.fill_buf().map_err(Error::from_stream)?.is_empty() {
            return Ok(None);
        }
        let (records, bytes) = (read_length(&mut self.input)?, read_bytes(&mut self.input)?);
        if records > limits::RECORD || read_exactly(&mut self.input, self.sync.len())? != self.sync {
            return Err(damaged());
        }
        Ok(Some(Packed { records, bytes, codec: self.codec }))
    }
}

impl Codec {
    fn named(name: &str) -> Result<Self> {
        Ok(match name {
            "null" | "" => Self::Null,
            "deflate" => Self::Deflate,
            "snappy" => Self::Snappy,
            "zstandard" => Self::Zstandard,
            "bzip2" => Self::Bzip2,
            _ => {
                return Err(Error::new(
                    ErrorKind::Unsupported,
                    format!("the Avro codec {} is not supported", shown(name)),
                ));
            }
        })
    }
}

const BLOCK: &str = "an Avro block";

impl Packed {
    pub fn unpack(self) -> Result<Vec<u8>> {
        let packed = &self.bytes[..];
        match self.codec {
            Codec::Null => Ok(self.bytes),
            Codec::Deflate => read_at_most(flate2::bufread::DeflateDecoder::new(packed), limits::RECORD, BLOCK),
            Codec::Bzip2 => read_at_most(bzip2::bufread::BzDecoder::new(packed), limits::RECORD, BLOCK),
            Codec::Zstandard => {
                read_at_most(zstd::Decoder::with_buffer(packed).map_err(Error::from_stream)?, limits::RECORD, BLOCK)
            }
            Codec::Snappy => {
                let (packed, checksum) = packed.split_last_chunk::<4>().ok_or_else(damaged)?;
                if snap::raw::decompress_len(packed).map_err(|_| damaged())? > limits::RECORD {
                    return Err(Error::too_large(BLOCK, limits::RECORD));
                }
                let bytes = snap::raw::Decoder::new().decompress_vec(packed).map_err(|_| damaged())?;
                let mut crc = flate2::Crc::new();
                crc.update(&bytes);
                if crc.sum().to_be_bytes() == *checksum { Ok(bytes) } else { Err(damaged()) }
            }
        }
    }
}

fn read_bytes(input: &mut impl Read) -> Result<Vec<u8>> {
    match read_length(input)? {
        length if length > limits::RECORD => Err(Error::too_large(BLOCK, limits::RECORD)),
        length => read_exactly(input, length),
    }
}

fn read_exactly(input: &mut impl Read, length: usize) -> Result<Vec<u8>> {
    Some(read_at_most(input.take(length as u64), length, BLOCK)?)
        .filter(|bytes| bytes.len() == length)
        .ok_or_else(damaged)
}
