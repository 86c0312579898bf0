//! What sqlparser's `Location` holds in Tarn's trees.
//!
//! Nothing needs lines and columns, and two other numbers are needed often. So `line` is the 1-based character offset
//! in the text that the user sent, for errors, and `column` is the 1-based byte offset in the text after variables
//! were substituted, for slicing. Both grow through the text, so spans still order and merge.

use std::ops::Range;

use sqlparser::tokenizer::{Location, Span};

/// The 1-based character offset of a location in a tree from this crate; `None` for an empty span's.
pub fn position_of(location: Location) -> Option<usize> {
    (location.line > 0).then_some(location.line as usize)
}

pub(crate) fn location(position: usize, byte: usize) -> Location {
    Location::new(position as u64, byte as u64 + 1)
}

/// The position at which a token starts.
pub(crate) fn start_of(span: Span) -> usize {
    span.start.line as usize
}

pub(crate) fn byte_of(location: Location) -> usize {
    location.column.saturating_sub(1) as usize
}

pub(crate) fn bytes_of(span: Span) -> Range<usize> {
    byte_of(span.start)..byte_of(span.end)
}

/// Applies edits to `text`, which starts at byte `offset` of the text that their ranges refer to.
pub(crate) fn splice(
    text: &str,
    offset: usize,
    edits: impl Iterator<Item = (Range<usize>, impl AsRef<str>)>,
) -> String {
    let mut edits: Vec<_> = edits.filter(|(range, _)| range.start >= offset && !range.is_empty()).collect();
    edits.sort_by_key(|(range, _)| range.start);
    let mut result = String::with_capacity(text.len());
    let mut done = 0;
    for (range, replacement) in edits {
        let (start, end) = (range.start - offset, range.end - offset);
        if let Some(kept) = text.get(done..start)
            && text.is_char_boundary(end)
        {
            result.push_str(kept);
            result.push_str(replacement.as_ref());
            done = end;
        }
    }
    result.push_str(&text[done..]);
    result
}
