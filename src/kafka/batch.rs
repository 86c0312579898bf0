//! Batches of records, in the format that Kafka has had since 0.11.
//!
//! `kafka-protocol` has a codec for them, but it keeps one header of each name, and gives no batch without records. A reader
//! needs both, the latter to get past a compacted range.

use std::io::Read;

use bytes::{Buf, BufMut, Bytes};

use super::Record;
use super::link::LARGEST_ANSWER;

const MAGIC: u8 = 2;
const COMPRESSION: u16 = 0b111;
const APPEND_TIME: u16 = 1 << 3;
const TRANSACTIONAL: u16 = 1 << 4;
const CONTROL: u16 = 1 << 5;
/// Of the framing that Java's producer puts around Snappy, before two numbers of its version.
const XERIAL: &[u8] = b"\x82SNAPPY\0";

pub(super) struct Batch {
    first_offset: i64,
    pub last_offset: i64,
    /// If it is part of a transaction.
    pub producer: Option<i64>,
    attributes: u16,
    first_time: i64,
    last_time: i64,
    count: i32,
    body: Bytes,
}

/// Cuts off the first batch, unless the bytes end before it does, as a broker lets them.
pub(super) fn split(bytes: &mut Bytes) -> Option<Bytes> {
    let length = bytes.get(8..)?.try_get_u32().ok()?;
    take(bytes, 12 + length as usize)
}

fn take(bytes: &mut Bytes, length: usize) -> Option<Bytes> {
    (length <= bytes.len()).then(|| bytes.split_to(length))
}

impl Batch {
    /// `None` for one that is damaged, or in an older format.
    pub fn parse(mut bytes: Bytes) -> Option<Self> {
        let mut head = take(&mut bytes, 21)?;
        let (first_offset, _length_and_epoch, magic, checksum) =
            (head.get_i64(), head.get_u64(), head.get_u8(), head.get_u32());
        if magic != MAGIC || checksum != crc32c::crc32c(&bytes) {
            return None;
        }
        let mut head = take(&mut bytes, 40)?;
        let (attributes, last_offset) = (head.get_u16(), first_offset.checked_add(head.get_i32().into())?);
        let (first_time, last_time, producer) = (head.get_i64(), head.get_i64(), head.get_i64());
        let (_epoch, _sequence, count) = (head.get_i16(), head.get_i32(), head.get_i32());
        let producer = (attributes & TRANSACTIONAL != 0).then_some(producer);
        Some(Self { first_offset, last_offset, producer, attributes, first_time, last_time, count, body: bytes })
    }

    /// Whether it is the mark of a transaction's end, and holds no data.
    pub fn is_control(&self) -> bool {
        self.attributes & CONTROL != 0
    }

    pub fn records(&self) -> Option<Vec<Record>> {
        let (mut body, has_append_time) = (self.unpacked()?, self.attributes & APPEND_TIME != 0);
        let mut record = || {
            let mut bytes = field(&mut body)??;
            take(&mut bytes, 1)?;
            let own_time = self.first_time.checked_add(varint(&mut bytes)?)?;
            let offset = self.first_offset.checked_add(varint(&mut bytes)?)?;
            let (key, value, headers) = (field(&mut bytes)?, field(&mut bytes)?, varint(&mut bytes)?);
            let mut header = || Some((String::from_utf8_lossy(&field(&mut bytes)??).into_owned(), field(&mut bytes)?));
            let headers = (0..headers).map(|_| header()).collect::<Option<_>>()?;
            let timestamp = if has_append_time { self.last_time } else { own_time };
            Some(Record { offset, timestamp, has_append_time, key, value, headers })
        };
        (0..self.count).map(|_| record()).collect()
    }

    fn unpacked(&self) -> Option<Bytes> {
        let packed = &self.body[..];
        let reader: Box<dyn Read> = match self.attributes & COMPRESSION {
            0 => return Some(self.body.clone()),
            1 => Box::new(flate2::read::MultiGzDecoder::new(packed)),
            2 => return unsnappy(self.body.clone()),
            3 => Box::new(lz4_flex::frame::FrameDecoder::new(packed)),
            4 => Box::new(zstd::Decoder::new(packed).ok()?),
            _ => return None,
        };
        let mut plain = Vec::new();
        reader.take(LARGEST_ANSWER as u64).read_to_end(&mut plain).ok()?;
        Some(plain.into())
    }
}

fn unsnappy(mut packed: Bytes) -> Option<Bytes> {
    let (is_framed, mut plain) = (packed.starts_with(XERIAL), Vec::new());
    if is_framed {
        take(&mut packed, XERIAL.len() + 8)?;
    }
    while !packed.is_empty() {
        let length = if is_framed { packed.try_get_u32().ok()? as usize } else { packed.len() };
        let block = take(&mut packed, length)?;
        snap::raw::decompress_len(&block).ok().filter(|size| plain.len() + size <= LARGEST_ANSWER)?;
        plain.extend(snap::raw::Decoder::new().decompress_vec(&block).ok()?);
    }
    Some(plain.into())
}

fn varint(bytes: &mut Bytes) -> Option<i64> {
    let mut zigzag = 0_u64;
    for shift in (0..64).step_by(7) {
        let byte = bytes.try_get_u8().ok()?;
        zigzag |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some((zigzag >> 1).cast_signed() ^ -(zigzag & 1).cast_signed());
        }
    }
    None
}

/// Bytes after their length. The inner `None` is null.
fn field(bytes: &mut Bytes) -> Option<Option<Bytes>> {
    usize::try_from(varint(bytes)?).map_or(Some(None), |length| take(bytes, length).map(Some))
}

fn put_varint(out: &mut Vec<u8>, number: i64) {
    let mut zigzag = ((number << 1) ^ (number >> 63)).cast_unsigned();
    while zigzag >= 0x80 {
        out.push(zigzag as u8 | 0x80);
        zigzag >>= 7;
    }
    out.push(zigzag as u8);
}

fn put_field(out: &mut Vec<u8>, bytes: Option<&[u8]>) {
    put_varint(out, bytes.map_or(-1, |bytes| bytes.len() as i64));
    out.put_slice(bytes.unwrap_or_default());
}

/// Records on their way into one uncompressed batch.
#[derive(Default)]
pub(super) struct Draft {
    count: i32,
    pub body: Vec<u8>,
}

impl Draft {
    pub fn push(&mut self, record: &Record) {
        // No attributes, and the batch's own time.
        let mut bytes = vec![0, 0];
        put_varint(&mut bytes, self.count.into());
        put_field(&mut bytes, record.key.as_deref());
        put_field(&mut bytes, record.value.as_deref());
        put_varint(&mut bytes, record.headers.len() as i64);
        for (name, value) in &record.headers {
            put_field(&mut bytes, Some(name.as_bytes()));
            put_field(&mut bytes, value.as_deref());
        }
        put_field(&mut self.body, Some(&bytes));
        self.count += 1;
    }

    pub fn finish(&self, millis: i64) -> Bytes {
        let mut checked = vec![0, 0];
        checked.put_i32(self.count - 1);
        checked.put_i64(millis);
        checked.put_i64(millis);
        // No producer, epoch or sequence.
        checked.put_bytes(0xff, 14);
        checked.put_i32(self.count);
        checked.put_slice(&self.body);
        let mut batch = vec![0; 8];
        batch.put_u32(checked.len() as u32 + 9);
        batch.put_i32(-1);
        batch.put_u8(MAGIC);
        batch.put_u32(crc32c::crc32c(&checked));
        batch.put_slice(&checked);
        batch.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> (Vec<Record>, Bytes) {
        let headers = vec![("h".to_owned(), Some(Bytes::from("1"))), ("h".to_owned(), None)];
        let records = vec![
            Record { timestamp: 7, key: Some(Bytes::new()), value: Some(vec![1; 300].into()), ..Record::default() },
            Record { offset: 1, timestamp: 7, headers, ..Record::default() },
        ];
        let mut draft = Draft::default();
        records.iter().for_each(|record| draft.push(record));
        (records, draft.finish(7))
    }

    #[test]
    fn a_batch_that_is_cut_short_or_altered_gives_no_records() {
        let (records, bytes) = sample();
        assert_eq!(Batch::parse(split(&mut bytes.clone()).unwrap()).unwrap().records().unwrap(), records);
        for end in 0..bytes.len() {
            assert!(split(&mut bytes.slice(..end)).is_none());
        }
        for place in 16..bytes.len() {
            let mut altered = bytes.to_vec();
            altered[place] ^= 1;
            assert!(Batch::parse(altered.into()).is_none());
        }
    }

    #[test]
    fn snappy_is_read_in_the_frames_of_javas_producer() {
        let mut framed = [XERIAL, &[0, 0, 0, 1, 0, 0, 0, 1]].concat();
        for part in ["first ", "second"] {
            let block = snap::raw::Encoder::new().compress_vec(part.as_bytes()).unwrap();
            framed.put_u32(block.len() as u32);
            framed.put_slice(&block);
        }
        assert_eq!(unsnappy(framed.into()).unwrap(), "first second");
    }
}
