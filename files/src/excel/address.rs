//! The option `dataAddress`: `Sheet1`, `B2`, `B2:F90` or `'My sheet'!B2:F90`.

use crate::limits;

pub const MOST_ROWS: usize = 1 << 20;

/// A row and a column, from 0.
pub type Position = (usize, usize);

#[derive(Clone, Default)]
pub struct Address {
    pub sheet: Option<String>,
    pub first: Option<Position>,
    pub last: Option<Position>,
    /// The whole text, if it had no `!`: a sheet may well be called `Q1`.
    pub bare: Option<String>,
}

impl Address {
    pub fn parse(text: &str) -> Option<Self> {
        let unquoted = |name: &str| match name.strip_prefix('\'').and_then(|name| name.strip_suffix('\'')) {
            Some(name) => name.replace("''", "'"),
            None => name.to_owned(),
        };
        let range = |range: &str| match range.split_once(':') {
            Some((first, last)) => {
                let (first, last) = position(first).zip(position(last)).filter(|(a, b)| a.0 <= b.0 && a.1 <= b.1)?;
                Some(Self { first: Some(first), last: Some(last), ..Self::default() })
            }
            None => Some(Self { first: Some(position(range)?), ..Self::default() }),
        };
        match text.rsplit_once('!').filter(|_| !text.ends_with('\'')) {
            Some((sheet, cells)) => Some(Self { sheet: Some(unquoted(sheet)), ..range(cells)? }),
            None if text.is_empty() => None,
            None => Some(match range(text) {
                Some(range) => Self { bare: Some(text.to_owned()), ..range },
                None => Self { sheet: Some(unquoted(text)), ..Self::default() },
            }),
        }
    }
}

/// `B2` or `$B$2`.
pub fn position(text: &str) -> Option<Position> {
    let (letters, digits) = text.split_at(text.find(|c: char| c.is_ascii_digit())?);
    let letters = letters.trim_matches('$');
    if !(1..=3).contains(&letters.len()) || !letters.bytes().all(|letter| letter.is_ascii_alphabetic()) {
        return None;
    }
    let column = letters.bytes().fold(0, |sum, letter| sum * 26 + usize::from(letter.to_ascii_uppercase() - b'A') + 1);
    let row = digits.parse::<usize>().ok()?;
    ((1..=MOST_ROWS).contains(&row) && column <= limits::COLUMNS).then(|| (row - 1, column - 1))
}
