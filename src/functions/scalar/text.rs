//! String functions. Positions count characters, from 1.

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::DataType::{self, Binary, Boolean, Float64, Int32, Int64};
use datafusion::functions::unicode;
use datafusion_spark::function::string as spark;

use super::array;
use super::json::only_text;
use crate::bail;
use crate::error::Result;
use crate::functions::args::Args;
use crate::functions::datum::Datum;
use crate::functions::kernel::Kernel;
use crate::functions::literal::int;
use crate::functions::registry::{Definition, MANY, Scalar, define};
use crate::functions::row::Row;
use crate::functions::{Typed, string};
use crate::load::room;
use crate::types::{STRING, array_of};

/// No function makes a longer string from a number that it is given.
const MAX_LENGTH: usize = 64 << 20;

pub const FUNCTIONS: &[Definition<Scalar>] = &[
    define("upper ucase", 1..=1, |a| texts(a)?.rows(STRING, |r| r.text(0).to_uppercase())),
    define("lower lcase", 1..=1, |a| texts(a)?.rows(STRING, |r| r.text(0).to_lowercase())),
    define("initcap", 1..=1, |a| texts(a)?.rows(STRING, |r| initcap(r.text(0)))),
    define("length len char_length character_length", 1..=1, length),
    define("octet_length", 1..=1, |a| bytes(a)?.rows(Int32, |r| r.bytes(0).len() as i64)),
    define("bit_length", 1..=1, |a| bytes(a)?.rows(Int32, |r| r.bytes(0).len() as i64 * 8)),
    define("ascii", 1..=1, |a| texts(a)?.rows(Int32, |r| r.text(0).chars().next().map_or(0, |c| c as i64))),
    define("chr char", 1..=1, |a| a.taking(&[Int64])?.rows(STRING, |r| chr(r.int(0)))),
    define("concat", 0..=MANY, concat),
    define("concat_ws", 1..=MANY, concat_ws),
    define("substring substr", 2..=3, substring),
    define("left", 2..=2, |a| substring(Args::new(a.name, vec![a.get(0), int(1), a.get(1)], a.ctx))),
    define("right", 2..=2, |a| text_and_numbers(a)?.slices(|r| part(r.text(0), -r.int(1), r.int(1)))),
    define("overlay", 3..=4, overlay),
    // With two arguments, `trim`, `ltrim` and `rtrim` take the characters first, and `btrim` takes them last.
    define("trim", 1..=2, |a| trimming(a)?.slices(|r| r.text(0).trim_matches(|c| r.text(1).contains(c)))),
    define("ltrim", 1..=2, |a| trimming(a)?.slices(|r| r.text(0).trim_start_matches(|c| r.text(1).contains(c)))),
    define("rtrim", 1..=2, |a| trimming(a)?.slices(|r| r.text(0).trim_end_matches(|c| r.text(1).contains(c)))),
    define("btrim", 1..=2, |a| {
        texts(a.or(1, string(" ")))?.slices(|r| r.text(0).trim_matches(|c| r.text(1).contains(c)))
    }),
    define("lpad", 2..=3, |a| pad(a, true)),
    define("rpad", 2..=3, |a| pad(a, false)),
    define("repeat", 2..=2, |a| a.taking(&[STRING, Int32])?.try_rows(STRING, |r| repeat(r.text(0), r.int(1)))),
    define("space", 1..=1, |a| a.taking(&[Int32])?.try_rows(STRING, |r| repeat(" ", r.int(0)))),
    define("reverse", 1..=1, reverse),
    define("replace", 2..=3, |a| texts(a.or(2, string("")))?.try_rows(STRING, replace)),
    define("translate", 3..=3, |a| texts(a)?.library(unicode::translate(), STRING)),
    define("instr strpos", 2..=4, |a| match a.values.len() {
        2 => texts(a)?.rows(Int32, |r| locate(r.text(1), r.text(0), 1)),
        _ => a.or(3, int(1)).taking(&[STRING, STRING, Int32])?.try_rows(Int32, nth_occurrence),
    }),
    define("locate position", 2..=3, |a| {
        a.or(2, int(1)).taking(&[STRING, STRING, Int32])?.rows(Int32, |r| locate(r.text(0), r.text(1), r.int(2)))
    }),
    define("contains", 2..=2, |a| texts(a)?.rows(Boolean, |r| r.text(0).contains(r.text(1)))),
    define("startswith starts_with", 2..=2, |a| texts(a)?.rows(Boolean, |r| r.text(0).starts_with(r.text(1)))),
    define("endswith", 2..=2, |a| texts(a)?.rows(Boolean, |r| r.text(0).ends_with(r.text(1)))),
    define("split_part", 3..=3, |a| a.taking(&[STRING, STRING, Int32])?.try_rows(STRING, split_part)),
    define("substring_index", 3..=3, |a| a.taking(&[STRING, STRING, Int32])?.slices(substring_index)),
    define("find_in_set", 2..=2, |a| {
        texts(a)?.rows(Int32, |r| r.text(1).split(',').position(|item| item == r.text(0)).map_or(0, |at| at as i64 + 1))
    }),
    define("levenshtein", 2..=3, |a| {
        a.or(2, int(i32::MAX)).taking(&[STRING, STRING, Int32])?.rows(Int32, |r| {
            Some(strsim::levenshtein(r.text(0), r.text(1)) as i64).filter(|it| *it <= r.int(2)).unwrap_or(-1)
        })
    }),
    define("jaro_winkler_similarity", 2..=2, |a| texts(a)?.rows(Float64, |r| jaro_winkler(r.text(0), r.text(1)))),
    define("quote", 1..=1, |a| texts(a)?.rows(STRING, |r| format!("'{}'", r.text(0).replace('\'', "\\'")))),
    define("elt", 2..=MANY, elt),
    define("sentences", 1..=3, |a| texts(a)?.nulls_from(1).data(array_of(array_of(STRING)), |r| sentences(r.text(0)))),
    define("collation", 1..=1, |a| only_text(a).map(|_| string("SYSTEM.BUILTIN.UTF8_BINARY"))),
    define("soundex", 1..=1, |a| texts(a)?.library(spark::soundex(), STRING)),
    define("luhn_check", 1..=1, |a| texts(a)?.library(spark::luhn_check(), Boolean)),
    define("format_string printf", 1..=MANY, format_string),
    define("mask", 1..=5, mask),
];

pub fn texts(args: Args) -> Result<Args> {
    args.taking(&[STRING])
}

/// Makes the first argument a string, unless it is binary.
pub fn bytes(args: Args) -> Result<Args> {
    if args.type_of(0) == Binary { Ok(args) } else { args.coerce(0, &STRING) }
}

fn text_and_numbers(args: Args) -> Result<Args> {
    args.taking(&[STRING, Int32])
}

fn trimming(args: Args) -> Result<Args> {
    texts(if args.values.len() == 2 { args.swapped(0, 1) } else { args.or(1, string(" ")) })
}

fn length(args: Args) -> Result<Typed> {
    match args.type_of(0) {
        Binary => args.rows(Int32, |row| row.bytes(0).len() as i64),
        _ => texts(args)?.rows(Int32, |row| row.text(0).chars().count() as i64),
    }
}

fn initcap(text: &str) -> String {
    let capitalize = |word: &str| {
        let mut chars = word.chars();
        chars.next().into_iter().flat_map(char::to_uppercase).chain(chars).collect::<String>()
    };
    text.to_lowercase().split(' ').map(capitalize).collect::<Vec<_>>().join(" ")
}

fn chr(code: i64) -> String {
    if code < 0 { String::new() } else { char::from(code as u8).to_string() }
}

fn concat(args: Args) -> Result<Typed> {
    let types = || args.values.iter().map(|value| &value.data_type);
    if types().any(|data_type| matches!(data_type, DataType::List(_))) {
        return array::concat(args);
    }
    if !args.values.is_empty() && types().all(|data_type| *data_type == Binary) {
        return args.rows(Binary, |row| (0..row.width()).flat_map(|at| row.bytes(at)).copied().collect::<Vec<u8>>());
    }
    texts(args)?.try_rows(STRING, |row| {
        let parts = || (0..row.width()).map(|at| row.text(at));
        let length = parts().map(str::len).sum();
        room::check(length).map(|()| parts().fold(String::with_capacity(length), |whole, part| whole + part))
    })
}

/// The library pads to whatever width a format asks for, so the format is checked on its way in.
fn format_string(args: Args) -> Result<Typed> {
    let mut args = args.coerce(0, &STRING)?;
    let checked = Kernel::new("format", STRING, |batch| {
        let formats = datafusion::arrow::compute::cast(&batch.full(0)?, &STRING)?;
        room::check(formats.as_string_view().iter().flatten().map(padding_of).fold(0, usize::saturating_add))?;
        Ok(formats)
    });
    // With the other arguments, so that a constant format is counted once for each row.
    args.values[0] = checked.call(args.values.clone());
    args.library(spark::format_string(), STRING)
}

/// The sum of a format's widths and precisions.
fn padding_of(format: &str) -> usize {
    let specifiers = format.split('%').skip(1).filter_map(|rest| rest.split(char::is_alphabetic).next());
    let numbers = specifiers.flat_map(|specifier| specifier.split(|c: char| !c.is_ascii_digit()));
    numbers.filter_map(|digits| digits.parse().ok()).fold(0, usize::saturating_add)
}

fn concat_ws(args: Args) -> Result<Typed> {
    let mut args = args.coerce(0, &STRING)?;
    for index in 1..args.values.len() {
        if matches!(args.type_of(index), DataType::List(_)) {
            args = args.coerce(index, &array_of(STRING))?;
            args.values[index] = array::join_or_null(args.get(index), args.get(0), args.ctx)?;
        }
    }
    texts(args)?.nulls_from(1).rows(STRING, |row| {
        (1..row.width()).filter(|at| !row.is_null(*at)).map(|at| row.text(at)).collect::<Vec<_>>().join(row.text(0))
    })
}

/// The range, counted from 0, that a position and a length pick. A negative position counts from the end.
fn span(total: impl FnOnce() -> usize, position: i64, length: i64) -> (usize, usize) {
    let start = if position < 0 { total() as i64 + position } else { (position - 1).max(0) };
    (start.max(0) as usize, (start + length).max(start).max(0) as usize)
}

fn byte_offset(text: &str, characters: usize) -> usize {
    if characters >= text.len() {
        text.len()
    } else {
        text.char_indices().nth(characters).map_or(text.len(), |(at, _)| at)
    }
}

fn part(text: &str, position: i64, length: i64) -> &str {
    let (start, end) = span(|| text.chars().count(), position, length);
    let rest = &text[byte_offset(text, start)..];
    &rest[..byte_offset(rest, end - start)]
}

fn substring(args: Args) -> Result<Typed> {
    let args = args.or(2, int(i32::MAX));
    if args.type_of(0) != Binary {
        return text_and_numbers(args)?.slices(|row| part(row.text(0), row.int(1), row.int(2)));
    }
    args.taking(&[Binary, Int32])?.rows(Binary, |row| byte_part(row.bytes(0), row.int(1), row.int(2)).to_vec())
}

fn byte_part(bytes: &[u8], position: i64, length: i64) -> &[u8] {
    let (start, end) = span(|| bytes.len(), position, length);
    &bytes[start.min(bytes.len())..end.min(bytes.len())]
}

fn overlay(args: Args) -> Result<Typed> {
    if args.type_of(0) == Binary {
        return args.or(3, int(-1)).taking(&[Binary, Binary, Int32])?.rows(Binary, |row| {
            let (bytes, patch, position) = (row.bytes(0), row.bytes(1), row.int(2));
            let length = if row.int(3) < 0 { patch.len() as i64 } else { row.int(3) };
            [byte_part(bytes, 1, position - 1), patch, byte_part(bytes, position + length, i32::MAX.into())].concat()
        });
    }
    args.or(3, int(-1)).taking(&[STRING, STRING, Int32])?.rows(STRING, |row| {
        let (text, patch, position) = (row.text(0), row.text(1), row.int(2));
        let length = if row.int(3) < 0 { patch.chars().count() as i64 } else { row.int(3) };
        [part(text, 1, position - 1), patch, part(text, position + length, i32::MAX.into())].concat()
    })
}

pub fn check_length(length: usize) -> Result<()> {
    if length > MAX_LENGTH {
        bail!(ProgramLimitExceeded, "the requested string is longer than {MAX_LENGTH} bytes");
    }
    Ok(())
}

fn repeat(text: &str, times: i64) -> Result<String> {
    let times = times.max(0) as usize;
    check_length(text.len().saturating_mul(times)).map(|()| text.repeat(times))
}

fn pad(args: Args, on_left: bool) -> Result<Typed> {
    if args.type_of(0) == Binary && args.values.get(2).is_none_or(|padding| padding.data_type == Binary) {
        return args.or(2, string("\0")).taking(&[Binary, Int32, Binary])?.try_rows(Binary, move |row| {
            let bytes = byte_part(row.bytes(0), 1, row.int(1));
            let missing = row.int(1).max(0) as usize - bytes.len();
            check_length(missing)?;
            let padding: Vec<_> = row.bytes(2).iter().copied().cycle().take(missing).collect();
            Ok(if on_left { [&padding, bytes].concat() } else { [bytes, &padding].concat() })
        });
    }
    args.or(2, string(" ")).taking(&[STRING, Int32, STRING])?.try_rows(STRING, move |row| {
        let text = part(row.text(0), 1, row.int(1));
        let missing = row.int(1).max(0) as usize - text.chars().count();
        check_length(missing)?;
        let padding: String = row.text(2).chars().cycle().take(missing).collect();
        Ok(if on_left { padding + text } else { text.to_owned() + &padding })
    })
}

fn elt(args: Args) -> Result<Typed> {
    let returns = if args.values[1..].iter().all(|value| value.data_type == Binary) { Binary } else { STRING };
    args.taking(&[Int32, returns.clone()])?.nulls_from(1).data(returns.clone(), move |row| {
        Ok(match usize::try_from(row.int(0)).ok().filter(|at| (1..row.width()).contains(at)) {
            None => bail!(ArraySubscriptError, "index {} is out of range for {} values", row.int(0), row.width() - 1),
            Some(at) if row.is_null(at) => Datum::Null,
            Some(at) if returns == Binary => Datum::Bytes(row.bytes(at).to_vec()),
            Some(at) => Datum::text(row.text(at)),
        })
    })
}

/// Unlike the library's, this rewards a common prefix however unlike the rest is.
fn jaro_winkler(a: &str, b: &str) -> f64 {
    let (jaro, prefix) = (strsim::jaro(a, b), a.chars().zip(b.chars()).take(4).take_while(|(a, b)| a == b).count());
    jaro + prefix as f64 * 0.1 * (1.0 - jaro)
}

/// Java's rules, for the scripts that put spaces between words. A full stop ends no sentence before a small letter.
fn sentences(text: &str) -> Result<Datum> {
    const FIRST_UNSPACED: char = '\u{530}';
    if text.contains(|c: char| c >= FIRST_UNSPACED && c.is_alphanumeric()) {
        bail!(FeatureNotSupported, "sentences in this script is not supported");
    }
    let chars: Vec<_> = text.chars().collect();
    let (mut sentences, mut words, mut word) = (Vec::new(), Vec::new(), String::new());
    for (at, c) in chars.iter().copied().enumerate() {
        let (before, after) = (word.chars().last().unwrap_or(' '), chars.get(at + 1).copied().unwrap_or(' '));
        let joins = (before.is_alphabetic() && after.is_alphabetic() && "-_.'\"".contains(c))
            || (before.is_numeric() && ((after.is_numeric() && ".,'\"".contains(c)) || "%&".contains(c)));
        if c.is_alphanumeric() || joins || (word.is_empty() && "$#".contains(c) && after.is_numeric()) {
            word.push(c);
        } else if !word.is_empty() {
            words.push(Datum::Text(std::mem::take(&mut word)));
        }
        let rest = || chars[at + 1..].iter().filter(|c| !"\"')]".contains(**c));
        let next = || rest().find(|c| !c.is_whitespace());
        let ends = match c {
            '!' | '?' => !"!?.".contains(after),
            '.' => {
                rest().next().is_some_and(|c| c.is_whitespace())
                    && next().is_some_and(|next| !next.is_lowercase() && !next.is_numeric())
            }
            _ => false,
        };
        if at + 1 == chars.len() || (ends && next().is_some()) {
            words.extend((!word.is_empty()).then(|| Datum::Text(std::mem::take(&mut word))));
            words.retain(|word| matches!(word, Datum::Text(word) if word.starts_with(char::is_alphanumeric)));
            sentences.push(Datum::Parts(std::mem::take(&mut words)));
        }
    }
    Ok(Datum::Parts(sentences))
}

fn reverse(args: Args) -> Result<Typed> {
    match args.type_of(0) {
        DataType::List(_) => array::reverse(args),
        Binary => args.rows(Binary, |row| row.bytes(0).iter().rev().copied().collect::<Vec<u8>>()),
        _ => texts(args)?.rows(STRING, |row| row.text(0).chars().rev().collect::<String>()),
    }
}

fn replace(row: Row) -> Result<String> {
    let (text, old, new) = (row.text(0), row.text(1), row.text(2));
    if old.is_empty() {
        return Ok(text.to_owned());
    }
    // Counting the matches is worth its time only if there could be too many.
    room::check(text.len().saturating_mul(new.len()))
        .or_else(|_| room::check(text.matches(old).count().saturating_mul(new.len())))?;
    Ok(text.replace(old, new))
}

fn locate(needle: &str, text: &str, from: i64) -> i64 {
    if from < 1 || needle.is_empty() {
        return (from >= 1).into();
    }
    let rest = &text[byte_offset(text, from as usize - 1)..];
    rest.find(needle).map_or(0, |at| from + rest[..at].chars().count() as i64)
}

/// A negative start counts from the end, and the search then goes backwards.
fn nth_occurrence(row: Row) -> Result<i64> {
    let (text, needle, from) = (row.text(0), row.text(1), row.int(2));
    let Ok(skipped) = usize::try_from(row.int(3) - 1) else {
        bail!(InvalidParameterValue, "instr counts occurrences from 1");
    };
    let starts = (1..).zip(text.char_indices()).filter(|(_, (at, _))| text[*at..].starts_with(needle));
    let starts: Vec<i64> = starts.map(|(position, _)| position).collect();
    let last = text.chars().count() as i64 + from + 1;
    Ok(match from {
        _ if needle.is_empty() => 1,
        0 => 0,
        1.. => starts.into_iter().filter(|start| *start >= from).nth(skipped).unwrap_or(0),
        _ => starts.into_iter().rev().filter(|start| *start <= last).nth(skipped).unwrap_or(0),
    })
}

fn split_part(row: Row) -> Result<String> {
    let (text, delimiter) = (row.text(0), row.text(1));
    let parts: Vec<_> = if delimiter.is_empty() { vec![text] } else { text.split(delimiter).collect() };
    let part = match row.int(2) {
        0 => bail!(InvalidParameterValue, "split_part counts parts from 1, not 0"),
        index @ 1.. => parts.get(index as usize - 1),
        index => parts.iter().nth_back((-index - 1) as usize),
    };
    Ok(part.copied().unwrap_or_default().to_owned())
}

fn substring_index(row: Row<'_>) -> &str {
    let (text, delimiter, count) = (row.text(0), row.text(1), row.int(2));
    if delimiter.is_empty() || count == 0 {
        return "";
    }
    // Occurrences may overlap.
    let mut found = text.char_indices().map(|(at, _)| at).filter(|at| text[*at..].starts_with(delimiter));
    match count {
        1.. => found.nth(count as usize - 1).map_or(text, |at| &text[..at]),
        _ => found.nth_back((-count - 1) as usize).map_or(text, |at| &text[at + delimiter.len()..]),
    }
}

/// Replaces capitals, small letters, digits and the rest, each with its own character. NULL leaves a class as it is.
fn mask(args: Args) -> Result<Typed> {
    let args = args.or(1, string("X")).or(2, string("x")).or(3, string("n")).or(4, crate::functions::null());
    if let Some(index) = (1..5).find(|at| args.values[*at].as_text().is_some_and(|text| text.chars().count() != 1)) {
        return Err(args.not_constant(index, "of one character"));
    }
    texts(args)?.nulls_from(1).rows(STRING, |row| {
        let class =
            |c: char| [c.is_uppercase(), c.is_lowercase(), c.is_numeric()].iter().position(|is| *is).unwrap_or(3);
        let replacement = |at| if row.is_null(at) { None } else { row.text(at).chars().next() };
        row.text(0).chars().map(|c| replacement(class(c) + 1).unwrap_or(c)).collect::<String>()
    })
}
