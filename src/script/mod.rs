//! Files of SQL as people save them. Bytes come in; text goes out, with the way from a position in it back to a line.

mod notebook;

use encoding_rs::{Encoding, UTF_8};

use crate::err;
use crate::error::Result;

pub struct Script {
    name: String,
    pub text: String,
}

impl Script {
    pub fn new(name: impl Into<String>, text: impl Into<String>) -> Self {
        Self { name: name.into(), text: text.into() }
    }

    pub fn of_file(name: String, bytes: &[u8]) -> Result<Self> {
        Ok(Self { text: notebook::as_script(&name, &decode(&name, bytes)?)?, name })
    }

    /// `file:line:column`, for a position in the statement that begins at byte `start`.
    pub fn place(&self, start: usize, position: Option<usize>) -> String {
        let (earlier, statement) = self.text.split_at(start);
        let before = earlier.chars().chain(statement.chars().take(position.unwrap_or(1).saturating_sub(1)));
        let (line, column) =
            before.fold((1, 1), |(line, column), c| if c == '\n' { (line + 1, 1) } else { (line, column + 1) });
        format!("{}:{line}:{column}", self.name)
    }
}

/// Reads a file as any editor saves it: UTF-8 or, behind a byte order mark, UTF-16, with either line ending.
pub fn decode(name: &str, bytes: &[u8]) -> Result<String> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or((UTF_8, 0));
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]);
    // UTF-16 without its mark passes for UTF-8 in which every other byte is zero.
    let Some(text) = text.filter(|text| !text.contains('\0')) else {
        let (readable, _) = encoding.decode_without_bom_handling(&bytes[mark..]);
        let line = readable.split(['\0', '\u{fffd}']).next().unwrap_or_default().matches('\n').count() + 1;
        let error = err!(CharacterNotInRepertoire, "{name}:{line}: the script is not valid {}", encoding.name());
        return Err(error.hint("Save it as UTF-8."));
    };
    Ok(text.replace("\r\n", "\n"))
}
