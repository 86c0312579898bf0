//! LIKE, and Java's regular expressions. What the `regex` crate would read differently is rewritten or refused.

use std::fmt::Write;

use datafusion::arrow::datatypes::DataType::{self, Boolean, Int32};
use datafusion::logical_expr::{Expr, Like};
use regex::{Captures, Regex};

use super::text::texts;
use crate::error::{Error, Result};
use crate::functions::args::{Args, Compiled};
use crate::functions::cast::implicit;
use crate::functions::kernel::Kernel;
use crate::functions::literal::int;
use crate::functions::operator::condition;
use crate::functions::recipe::{Making, note};
use crate::functions::registry::{Definition, Scalar, define};
use crate::functions::row::{Output, Row, map_rows};
use crate::functions::{Context, Typed, scalar};
use crate::load::room;
use crate::types::{STRING, array_of};
use crate::{bail, err};

pub const FUNCTIONS: &[Definition<Scalar>] = &[
    define("like", 2..=2, |a| like(a.get(0), a.get(1), None, false, a.ctx)),
    define("ilike", 2..=2, |a| like(a.get(0), a.get(1), None, true, a.ctx)),
    define("rlike regexp regexp_like", 2..=2, |a| matching(texts(a)?, Boolean, |re, r| Ok(re.is_match(r.text(0))))),
    define("regexp_count", 2..=2, |a| {
        matching(texts(a)?, Int32, |re, r| Ok(java_matches(re, r.text(0)).count() as i64))
    }),
    define("regexp_substr", 2..=2, |a| {
        matching(texts(a)?, STRING, |re, r| {
            Ok(re.find(r.text(0)).map(|it| it.as_str().to_owned()).filter(|it| !it.is_empty()))
        })
    }),
    define("regexp_instr", 2..=3, |a| {
        matching(numbered(a, 0)?, Int32, |re, r| {
            Ok(re.find(r.text(0)).map_or(0, |it| r.text(0)[..it.start()].chars().count() as i64 + 1))
        })
    }),
    define("regexp_extract", 2..=3, |a| {
        matching(numbered(a, 1)?, STRING, |re, r| {
            re.captures(r.text(0)).map_or(Ok(String::new()), |it| group(&it, r.int(2)))
        })
    }),
    define("regexp_extract_all", 2..=3, |a| {
        matching(numbered(a, 1)?, array_of(STRING), |re, r| {
            java_matches(re, r.text(0)).map(|it| group(&it, r.int(2))).collect::<Result<Vec<_>>>()
        })
    }),
    define("regexp_replace", 3..=4, |a| {
        matching(a.or(3, int(1)).taking(&[STRING, STRING, STRING, Int32])?, STRING, replace)
    }),
    define("split", 2..=3, |a| {
        matching(numbered(a, -1)?, array_of(STRING), |re, r| Ok(split(re, r.text(0), r.int(2))))
    }),
];

pub fn like(
    value: Typed,
    pattern: Typed,
    escape: Option<char>,
    case_insensitive: bool,
    ctx: &Context,
) -> Result<Typed> {
    let args = Args::new("like", vec![value, pattern], ctx);
    let text = if args.type_of(0).is_string() { args.type_of(0) } else { STRING };
    let args = args.taking(std::slice::from_ref(&text))?;
    let (value, mut pattern, escape) = (args.get(0), args.get(1), escape.unwrap_or('\\'));
    if pattern.as_literal().is_some() || escape != '\\' {
        let kernel = Kernel::new(format!("like_escape_{escape}"), STRING, move |batch| {
            map_rows(&batch.columns(), batch.rows, 1, |row| with_backslash(row.text(0), escape))
        });
        pattern = implicit(kernel.call_eagerly(vec![pattern])?, &text, ctx)?;
    }
    Ok(condition(Expr::Like(Like::new(false, Box::new(value.expr), Box::new(pattern.expr), None, case_insensitive))))
}

/// DataFusion knows no escape character but the backslash.
fn with_backslash(pattern: &str, escape: char) -> Result<String> {
    let (mut chars, mut rewritten) = (pattern.chars(), String::new());
    while let Some(mut c) = chars.next() {
        let escaped = c == escape;
        if escaped {
            c = chars.next().filter(|next| ['%', '_', escape].contains(next)).ok_or_else(|| {
                err!(InvalidEscapeSequence, "in a LIKE pattern, {escape} must be followed by %, _ or {escape}")
            })?;
        }
        if c == '\\' || (escaped && matches!(c, '%' | '_')) {
            rewritten.push('\\');
        }
        rewritten.push(c);
    }
    Ok(rewritten)
}

pub fn rlike(value: Typed, pattern: Typed, ctx: &Context) -> Result<Typed> {
    let _call = note(Making::Rlike, [&value, &pattern], Some(ctx));
    scalar("rlike", vec![value, pattern], ctx)
}

fn numbered(args: Args, default: i32) -> Result<Args> {
    args.or(2, int(default)).taking(&[STRING, STRING, Int32])
}

/// Binds a function whose second argument is a regular expression.
fn matching<T: Output + 'static>(args: Args, returns: DataType, f: fn(&Regex, Row) -> Result<T>) -> Result<Typed> {
    let regex = Compiled::new(&args.values[1], compile)?;
    args.try_rows(returns, move |row| regex.with(row.text(1), |regex| f(regex, row)))
}

pub fn compile(pattern: &str) -> Result<Regex> {
    Regex::new(&translate(pattern)?).map_err(|error| {
        let reason = error.to_string();
        let reason = reason.lines().last().unwrap_or_default().trim_start_matches("error: ");
        err!(InvalidRegularExpression, "invalid regular expression '{pattern}': {reason}")
    })
}

fn translate(java: &str) -> Result<String> {
    let refuse = |what| Err(Error::unsupported(format!("{what} in a regular expression")));
    let (mut chars, mut out, mut class_depth) = (java.chars(), String::new(), 0_usize);
    while let Some(c) = chars.next() {
        let rest = chars.as_str();
        match c {
            '\\' => match chars.next() {
                Some('1'..='9' | 'k') => return refuse("a back-reference"),
                Some('Q') => {
                    let (quoted, after) = chars.as_str().split_once("\\E").unwrap_or((chars.as_str(), ""));
                    out.push_str(&regex::escape(quoted));
                    chars = after.chars();
                }
                Some('p') if let Some((class, after)) = posix_class(chars.as_str()) => {
                    out.push_str(&class);
                    chars = after.chars();
                }
                Some(letter) => push_escape(letter, &mut out),
                None => out.push(c),
            },
            '(' if class_depth == 0 && ["?=", "?!", "?<=", "?<!", "?>"].iter().any(|it| rest.starts_with(it)) => {
                return refuse("look-around or an atomic group");
            }
            '*' | '+' | '?' | '}' if class_depth == 0 && rest.starts_with('+') && !closes_escape(c, &out) => {
                return refuse("a possessive quantifier");
            }
            _ => {
                class_depth = (class_depth + usize::from(c == '[')).saturating_sub(usize::from(c == ']'));
                out.push(c);
            }
        }
    }
    Ok(out)
}

/// Whether a brace ends `\p{..}` or `\x{..}` and not a count.
fn closes_escape(c: char, before: &str) -> bool {
    c == '}'
        && before.rsplit_once('{').is_none_or(|(start, _)| ["\\p", "\\P", "\\x"].iter().any(|it| start.ends_with(it)))
}

/// Java's classes are ASCII, and any punctuation may be escaped.
fn push_escape(letter: char, out: &mut String) {
    let _ = match letter {
        'd' => out.write_str("[0-9]"),
        'D' => out.write_str("[^0-9]"),
        'w' => out.write_str("[[:word:]]"),
        'W' => out.write_str("[[:^word:]]"),
        's' => out.write_str("[[:space:]]"),
        'S' => out.write_str("[[:^space:]]"),
        _ if letter.is_ascii_alphanumeric() => write!(out, "\\{letter}"),
        _ => write!(out, "\\x{{{:x}}}", u32::from(letter)),
    };
}

fn posix_class(text: &str) -> Option<(String, &str)> {
    const NAMES: [&str; 13] = [
        "Alnum", "Alpha", "ASCII", "Blank", "Cntrl", "Digit", "Graph", "Lower", "Print", "Punct", "Space", "Upper",
        "XDigit",
    ];
    let (name, after) = text.strip_prefix('{')?.split_once('}')?;
    NAMES.contains(&name).then(|| (format!("[[:{}:]]", name.to_lowercase()), after))
}

fn group(captures: &Captures, index: i64) -> Result<String> {
    match usize::try_from(index) {
        Ok(index) if index < captures.len() => Ok(captures.get(index).map_or("", |it| it.as_str()).to_owned()),
        _ => bail!(InvalidParameterValue, "the regular expression has no group {index}"),
    }
}

/// As `captures_iter`, but Java also finds an empty match right after another match.
fn java_matches<'t>(regex: &Regex, text: &'t str) -> impl Iterator<Item = Captures<'t>> {
    let mut next = Some(0);
    std::iter::from_fn(move || {
        let captures = regex.captures_at(text, next?)?;
        let whole = captures.get_match();
        let step = if whole.is_empty() { text[whole.end()..].chars().next().map(char::len_utf8) } else { Some(0) };
        next = step.map(|step| whole.end() + step);
        Some(captures)
    })
}

fn replace(regex: &Regex, row: Row) -> Result<String> {
    let Ok(skipped) = usize::try_from(row.int(3) - 1) else {
        bail!(InvalidParameterValue, "regexp_replace counts positions from 1");
    };
    let text = row.text(0);
    let from = text.char_indices().map(|(at, _)| at).nth(skipped).or((skipped == 0).then_some(0));
    let Some((head, text)) = from.map(|at| text.split_at(at)) else { return Ok(text.to_owned()) };
    let (mut out, mut copied) = (head.to_owned(), 0);
    for captures in java_matches(regex, text) {
        out.push_str(&text[copied..captures.get_match().start()]);
        expand(row.text(2), &captures, &mut out)?;
        room::check(out.len())?;
        copied = captures.get_match().end();
    }
    Ok(out + &text[copied..])
}

/// In Java's replacements `$1` is a group, and a backslash makes the next character plain.
fn expand(replacement: &str, captures: &Captures, out: &mut String) -> Result<()> {
    let malformed = || err!(InvalidParameterValue, "in a replacement, $ needs a group number and \\ a character");
    if !replacement.contains('$') && !replacement.contains('\\') {
        out.push_str(replacement);
        return Ok(());
    }
    let mut chars = replacement.chars().peekable();
    while let Some(c) = chars.next() {
        match c {
            '\\' => out.push(chars.next().ok_or_else(malformed)?),
            '$' => {
                let mut index = chars.next().and_then(|digit| digit.to_digit(10)).ok_or_else(malformed)?;
                while let Some(longer) =
                    chars.peek().and_then(|digit| digit.to_digit(10)).map(|digit| index * 10 + digit)
                    && (longer as usize) < captures.len()
                {
                    index = longer;
                    chars.next();
                }
                out.push_str(&group(captures, index.into())?);
            }
            _ => out.push(c),
        }
    }
    Ok(())
}

pub fn split(regex: &Regex, text: &str, limit: i64) -> Vec<String> {
    let cuts = if limit > 0 { limit as usize - 1 } else { usize::MAX };
    // An empty match makes no empty first part, and the empty pattern makes no empty last one either.
    let useful = |found: &regex::Match| found.end() > 0 && !(regex.as_str().is_empty() && found.end() == text.len());
    let (mut parts, mut start) = (Vec::new(), 0);
    for found in java_matches(regex, text).map(|captures| captures.get_match()).filter(useful).take(cuts) {
        parts.push(text[start..found.start()].to_owned());
        start = found.end();
    }
    parts.push(text[start..].to_owned());
    parts
}
