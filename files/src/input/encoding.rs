//! Text in any encoding as UTF-8. A byte that does not fit is an error, never a replacement character.

use std::io::Read;
use std::sync::Arc;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::{Progress, Stored, Supply, unpacked};
use crate::reader::Setup;
use crate::{Error, ErrorKind, File, Result};

const STEP: u64 = 128 << 10;

pub struct Transcoder {
    setup: Arc<Setup>,
    file: Arc<dyn File>,
    stream: Box<dyn Read + Send>,
    raw: Vec<u8>,
    has_ended: bool,
    state: State,
}

enum State {
    /// Only ASCII so far, which nearly every encoding shares.
    Undecided,
    Utf8,
    Other(Decoder),
}

impl Transcoder {
    pub fn open(setup: &Arc<Setup>, file: &Arc<dyn File>, progress: Progress) -> Result<Self> {
        let stream = unpacked(Stored::reporting(Arc::clone(file), progress))?;
        let (setup, file) = (Arc::clone(setup), Arc::clone(file));
        let mut this = Self { setup, file, stream, raw: Vec::new(), has_ended: false, state: State::Undecided };
        this.read()?;
        if let Some(what) = not_text(&this.raw) {
            return Err(Error::new(ErrorKind::Encoding, format!("the file is {what}")));
        }
        if let Some((encoding, length)) = Encoding::for_bom(&this.raw) {
            this.raw.drain(..length);
            this.decide(encoding);
        } else if let Some(encoding) = this.setup.options.encoding {
            // The label UTF-16 leaves the byte order open.
            this.decide(wide_encoding(&this.raw).filter(|_| encoding == UTF_16LE).unwrap_or(encoding));
        } else if let Some(encoding) = wide_encoding(&this.raw) {
            this.guess(encoding);
        }
        Ok(this)
    }

    fn read(&mut self) -> Result<()> {
        let count = self.stream.by_ref().take(STEP).read_to_end(&mut self.raw).map_err(Error::from_stream)?;
        self.has_ended = (count as u64) < STEP;
        Ok(())
    }

    fn decide(&mut self, encoding: &'static Encoding) {
        self.state =
            if encoding == UTF_8 { State::Utf8 } else { State::Other(encoding.new_decoder_without_bom_handling()) };
    }

    fn guess(&mut self, encoding: &'static Encoding) {
        let guess = format!("read as {}; if that is wrong, give encoding => '...'", encoding.name());
        self.setup.notices.guess(self.file.name(), &guess);
        self.decide(encoding);
    }

    /// Called at the first byte beyond ASCII, wherever that is.
    fn detect(&mut self) -> Result<()> {
        self.read()?;
        let (mut sound, mut broken) = (0, 0);
        for chunk in self.raw.utf8_chunks() {
            sound += chunk.valid().chars().filter(|c| !c.is_ascii()).count();
            broken += usize::from(!chunk.invalid().is_empty());
        }
        // Text that is mostly UTF-8 is UTF-8 with damage, which a code page would hide by garbling all the rest.
        if sound > 2 * broken || broken == 0 {
            self.decide(UTF_8);
            return Ok(());
        }
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        detector.feed(&self.raw, self.has_ended);
        match detector.guess(None, Utf8Detection::Allow) {
            encoding if encoding == UTF_8 => self.decide(UTF_8),
            encoding => self.guess(encoding),
        }
        Ok(())
    }

    /// Moves what it can of `raw` to `text`, and says whether all of that was sound.
    fn transcode(&mut self, text: &mut String) -> bool {
        if let State::Other(decoder) = &mut self.state {
            let room = decoder.max_utf8_buffer_length_without_replacement(self.raw.len());
            let mut decoded = String::with_capacity(room.unwrap_or_default());
            let (result, _) = decoder.decode_to_string_without_replacement(&self.raw, &mut decoded, self.has_ended);
            text.push_str(&decoded);
            self.raw.clear();
            return result == DecoderResult::InputEmpty;
        }
        let (valid, is_sound) = match simdutf8::compat::from_utf8(&self.raw) {
            Ok(valid) => (valid, true),
            Err(error) => {
                let valid = simdutf8::basic::from_utf8(&self.raw[..error.valid_up_to()]).unwrap_or_default();
                (valid, error.error_len().is_none() && !self.has_ended)
            }
        };
        text.push_str(valid);
        self.raw.drain(..valid.len());
        is_sound
    }
}

impl Supply for Transcoder {
    fn supply(&mut self, text: &mut String) -> Result<bool> {
        if matches!(self.state, State::Undecided) && !self.raw.is_ascii() {
            self.detect()?;
        }
        let start = text.len();
        let is_sound = self.transcode(text);
        let nul = memchr::memchr(0, &text.as_bytes()[start..]);
        if nul.is_some() || !is_sound {
            text.truncate(nul.map_or(text.len(), |nul| start + nul));
            let message = match &self.state {
                _ if nul.is_some() => "a NUL character, which text cannot hold".to_owned(),
                State::Other(decoder) => format!("the bytes are not {} text", decoder.encoding().name()),
                _ => "the bytes are not UTF-8 text".to_owned(),
            };
            let hint = "Name the file's encoding, as in encoding => 'windows-1252'.";
            return Err(Error::new(ErrorKind::Encoding, message).hint(hint));
        }
        if self.has_ended {
            return Ok(false);
        }
        self.read()?;
        Ok(true)
    }
}

/// UTF-16 without a byte-order mark, known by the zero half of its ASCII characters.
pub fn wide_encoding(head: &[u8]) -> Option<&'static Encoding> {
    let (units, _) = head[..head.len().min(4096)].as_chunks::<2>();
    let is_ascii = |unit: u16| matches!(unit, 9 | 10 | 13 | 32..=126);
    let little = units.iter().filter(|unit| is_ascii(u16::from_le_bytes(**unit))).count();
    let big = units.iter().filter(|unit| is_ascii(u16::from_be_bytes(**unit))).count();
    let (most, least, encoding) = if little >= big { (little, big, UTF_16LE) } else { (big, little, UTF_16BE) };
    let share = if head.is_ascii() { 3 } else { 50 };
    (most >= 2 && most * share >= units.len() && most > 2 * least).then_some(encoding)
}

fn not_text(head: &[u8]) -> Option<&'static str> {
    Some(match head {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => "UTF-32, which is not supported",
        [b'P', b'K', 3, 4, ..] => "a zip archive or an Excel workbook, not text",
        [b'P', b'A', b'R', b'1', 0x15, ..] => "Parquet, not text",
        [b'O', b'b', b'j', 1, ..] => "Avro, not text",
        [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] | [0xfd, b'7', b'z', b'X', b'Z', ..] => {
            "compressed with something other than gzip or zstd"
        }
        _ => return None,
    })
}
