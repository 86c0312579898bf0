//! The parts of a workbook, each as a stream of XML that is never held whole.

use std::borrow::Cow;
use std::io::{self, BufReader, Read, Seek, SeekFrom, Take};
use std::sync::Arc;

use flate2::CrcReader;
use quick_xml::events::{BytesStart, Event};
use zip::result::ZipError;
use zip::{CompressionMethod, ZipArchive};

use crate::input::{Progress, Stored};
use crate::tree::too_deep;
use crate::{Error, ErrorKind, File, Result, limits};

/// Far beyond a full sheet of Excel's, yet an end to one that unpacks for ever.
const MOST_UNPACKED: usize = 8192 * limits::MIB;

pub struct Package {
    file: Arc<dyn File>,
    archive: ZipArchive<Stored<Arc<dyn File>>>,
}

impl Package {
    pub fn open(file: &Arc<dyn File>) -> Result<Self> {
        let mut stored = Stored::new(Arc::clone(file));
        if io::BufRead::fill_buf(&mut stored).map_err(Error::from_stream)?.starts_with(b"\xd0\xcf\x11\xe0") {
            return Err(Error::new(
                ErrorKind::Unsupported,
                "xls files and workbooks with a password are not supported",
            )
            .hint("Save it as xlsx, without a password."));
        }
        Ok(Self { file: Arc::clone(file), archive: ZipArchive::new(stored).map_err(from_zip)? })
    }

    pub fn part(&mut self, name: &str, progress: Progress) -> Result<Option<Xml>> {
        let Some(index) = self.archive.index_for_name(name) else { return Ok(None) };
        let entry = self.archive.by_index_raw(index).map_err(from_zip)?;
        if entry.size() > MOST_UNPACKED as u64 {
            return Err(Error::too_large("a part of the workbook", MOST_UNPACKED));
        }
        let mut stored = Stored::reporting(Arc::clone(&self.file), progress);
        stored.seek(SeekFrom::Start(entry.data_start().ok_or_else(damaged)?)).map_err(Error::from_stream)?;
        let packed = stored.take(entry.compressed_size());
        let bytes: Box<dyn Read + Send> = match entry.compression() {
            CompressionMethod::STORE => Box::new(packed),
            CompressionMethod::DEFLATE => Box::new(flate2::bufread::DeflateDecoder::new(packed)),
            _ => return Err(damaged()),
        };
        let mut reader =
            quick_xml::Reader::from_reader(BufReader::new(CrcReader::new(bytes.take(entry.size()))).take(0));
        reader.config_mut().expand_empty_elements = true;
        Ok(Some(Xml { reader, buffer: Vec::new(), depth: 0, checksum: entry.crc32() }))
    }
}

type Part = Take<BufReader<CrcReader<Take<Box<dyn Read + Send>>>>>;

pub struct Xml {
    reader: quick_xml::Reader<Part>,
    buffer: Vec<u8>,
    depth: usize,
    checksum: u32,
}

pub enum Item<'a> {
    Open(Tag<'a>),
    Text(Cow<'a, str>),
    Close,
    Other,
}

pub struct Tag<'a>(BytesStart<'a>);

impl Tag<'_> {
    pub fn is(&self, name: &str) -> bool {
        self.0.local_name().as_ref() == name.as_bytes()
    }

    pub fn attribute(&self, name: &str) -> Option<Cow<'_, str>> {
        let mut attributes = self.0.attributes();
        let found = attributes
            .with_checks(false)
            .map_while(Result::ok)
            .find(|a| a.key.local_name().as_ref() == name.as_bytes())?;
        found.decode_and_unescape_value(self.0.decoder()).ok()
    }

    pub fn number(&self, name: &str) -> Option<usize> {
        self.attribute(name)?.parse().ok()
    }
}

impl Xml {
    pub fn next(&mut self) -> Result<Option<Item<'_>>> {
        self.buffer.clear();
        self.reader.get_mut().set_limit(limits::RECORD as u64);
        let event = self.reader.read_event_into(&mut self.buffer);
        if self.reader.get_ref().limit() == 0 {
            return Err(Error::too_large("a value", limits::RECORD));
        }
        Ok(Some(match event.map_err(from_xml)? {
            Event::Start(_) if self.depth >= limits::DEPTH => return Err(too_deep()),
            Event::Start(tag) => {
                self.depth += 1;
                Item::Open(Tag(tag))
            }
            Event::End(_) => {
                self.depth = self.depth.saturating_sub(1);
                Item::Close
            }
            Event::Text(text) => Item::Text(text.xml10_content().map_err(|_| damaged())?),
            Event::CData(text) => Item::Text(text.decode().map_err(|_| damaged())?),
            Event::GeneralRef(reference) => Item::Text(match reference.resolve_char_ref().map_err(from_xml)? {
                Some(c) => c.to_string().into(),
                None => {
                    let name = reference.decode().map_err(|_| damaged())?;
                    quick_xml::escape::resolve_xml_entity(&name).ok_or_else(damaged)?.into()
                }
            }),
            Event::Eof if self.depth > 0 || self.reader.get_ref().get_ref().get_ref().crc().sum() != self.checksum => {
                return Err(damaged());
            }
            Event::Eof => return Ok(None),
            _ => Item::Other,
        }))
    }

    pub fn each_tag(mut self, mut see: impl FnMut(&Tag<'_>)) -> Result<()> {
        while let Some(item) = self.next()? {
            if let Item::Open(tag) = item {
                see(&tag);
            }
            // These parts are lists of sheets and styles, and what `see` keeps of them stays in memory.
            if self.reader.buffer_position() > limits::RECORD as u64 {
                return Err(Error::too_large("a part of the workbook", limits::RECORD));
            }
        }
        Ok(())
    }

    /// Reads to the end of the open cell or shared string, and appends its value: not its formula or phonetic guide.
    pub fn value(&mut self, text: &mut String) -> Result<()> {
        let (depth, start) = (self.depth, text.len());
        let (mut is_value, mut guide_depth) = (false, None);
        while self.depth >= depth {
            let outer = self.depth;
            match self.next()?.ok_or_else(damaged)? {
                Item::Open(tag) if tag.is("rPh") => guide_depth = Some(outer + 1),
                Item::Open(tag) => is_value = guide_depth.is_none() && (tag.is("v") || tag.is("t")),
                Item::Text(part) if is_value => text.push_str(&part),
                Item::Close => (is_value, guide_depth) = (false, guide_depth.filter(|depth| *depth < outer)),
                Item::Text(_) | Item::Other => {}
            }
            if text.len() - start > limits::RECORD {
                return Err(Error::too_large("a value", limits::RECORD));
            }
        }
        Ok(())
    }
}

pub fn damaged() -> Error {
    Error::malformed("this is not an xlsx workbook, or it is damaged")
}

fn from_zip(error: ZipError) -> Error {
    if let ZipError::Io(error) = error { Error::from_stream(error) } else { damaged() }
}

fn from_xml(error: quick_xml::Error) -> Error {
    match error {
        quick_xml::Error::Io(error) => Arc::into_inner(error).map_or_else(damaged, Error::from_stream),
        _ => damaged(),
    }
}
