//! A client's encoding. Tarn holds UTF-8, and converts to and from the encodings of one byte for each character.

use std::borrow::Cow;

use datafusion::arrow::datatypes::DataType;
use encoding_rs::Encoding;

use super::Format;
use crate::err;
use crate::error::{Error, Result};

#[derive(Clone, Copy, Default)]
pub struct Charset {
    name: Option<&'static str>,
    /// `None` for LATIN1, which the web's table of encodings takes for WIN1252.
    table: Option<&'static Encoding>,
}

/// PostgreSQL's name, another spelling, and the table.
const SINGLE_BYTE: &[(&str, &str, Option<&Encoding>)] = &[
    ("SQL_ASCII", "SQLASCII", None),
    ("LATIN1", "ISO88591", None),
    ("LATIN2", "ISO88592", Some(encoding_rs::ISO_8859_2)),
    ("LATIN9", "ISO885915", Some(encoding_rs::ISO_8859_15)),
    ("KOI8R", "KOI8", Some(encoding_rs::KOI8_R)),
    ("WIN1250", "WINDOWS1250", Some(encoding_rs::WINDOWS_1250)),
    ("WIN1251", "WINDOWS1251", Some(encoding_rs::WINDOWS_1251)),
    ("WIN1252", "WINDOWS1252", Some(encoding_rs::WINDOWS_1252)),
    ("WIN1253", "WINDOWS1253", Some(encoding_rs::WINDOWS_1253)),
    ("WIN1254", "WINDOWS1254", Some(encoding_rs::WINDOWS_1254)),
    ("WIN1255", "WINDOWS1255", Some(encoding_rs::WINDOWS_1255)),
    ("WIN1256", "WINDOWS1256", Some(encoding_rs::WINDOWS_1256)),
    ("WIN1257", "WINDOWS1257", Some(encoding_rs::WINDOWS_1257)),
];

impl Charset {
    pub fn named(name: &str) -> Result<Self> {
        let bare: String = name.chars().filter(char::is_ascii_alphanumeric).collect::<String>().to_ascii_uppercase();
        if ["UTF8", "UNICODE", "AUTO"].contains(&bare.as_str()) {
            return Ok(Self::default());
        }
        let found = SINGLE_BYTE.iter().find(|(name, other, _)| *name == bare || *other == bare);
        let refusal = || Error::unsupported(format_args!("the encoding {name}")).hint("Use UTF8.");
        found.map(|(name, _, table)| Self { name: Some(name), table: *table }).ok_or_else(refusal)
    }

    pub fn name(self) -> &'static str {
        self.name.unwrap_or("UTF8")
    }

    /// SQL_ASCII asks for bytes as they are.
    pub fn converts(self) -> bool {
        self.name.is_some_and(|name| name != "SQL_ASCII")
    }

    /// Whether a value of this type and format travels as text that has to be converted.
    pub fn applies_to(self, data_type: &DataType, format: Format) -> Result<bool> {
        match data_type {
            _ if !self.converts() || format == Format::Text => Ok(self.converts()),
            DataType::List(item) if item.data_type().is_string() => {
                Err(Error::unsupported("a binary array of strings in any encoding but UTF8"))
            }
            DataType::List(item) => Ok(item.data_type().is_nested()),
            other => Ok(other.is_string() || other.is_nested()),
        }
    }

    /// The client's bytes as UTF-8.
    pub fn decode(self, bytes: &[u8]) -> Cow<'_, [u8]> {
        if !self.converts() || bytes.is_ascii() {
            return Cow::Borrowed(bytes);
        }
        let text = self
            .table
            .map_or_else(|| encoding_rs::mem::decode_latin1(bytes), |table| table.decode_without_bom_handling(bytes).0);
        Cow::Owned(text.into_owned().into_bytes())
    }

    /// UTF-8 as the client's bytes.
    pub fn encode(self, text: &[u8]) -> Result<Cow<'_, [u8]>> {
        if !self.converts() || text.is_ascii() {
            return Ok(Cow::Borrowed(text));
        }
        let untranslatable = |character| {
            err!(
                UntranslatableCharacter,
                "character U+{:04X} has no equivalent in encoding \"{}\"",
                u32::from(character),
                self.name()
            )
        };
        super::utf8(text)?
            .chars()
            .map(|character| self.byte(character).ok_or_else(|| untranslatable(character)))
            .collect()
    }

    /// For messages and names, where `?` is better than an error.
    pub fn encode_roughly(self, text: &[u8]) -> Vec<u8> {
        String::from_utf8_lossy(text).chars().map(|character| self.byte(character).unwrap_or(b'?')).collect()
    }

    fn byte(self, character: char) -> Option<u8> {
        let Some(table) = self.table else { return u8::try_from(character).ok() };
        let mut buffer = [0; 4];
        let (bytes, _, is_missing) = table.encode(character.encode_utf8(&mut buffer));
        (!is_missing).then(|| bytes[0])
    }
}
