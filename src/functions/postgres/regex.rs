//! LIKE, SIMILAR TO and PostgreSQL's regular expressions. What the `regex` crate would read differently is rewritten
//! or refused.

use datafusion::arrow::datatypes::DataType::{self, Boolean, Int32};
use regex::{Captures, Regex};

use crate::error::{Error, Result};
use crate::functions::args::{Args, Compiled};
use crate::functions::lists::Lists;
use crate::functions::literal::int;
use crate::functions::registry::{Definition, Scalar, define};
use crate::functions::row::{Output, Row};
use crate::functions::{self as spark, Context, Operator, Typed, string};
use crate::types::{STRING, array_of};
use crate::{bail, err};

pub const FUNCTIONS: &[Definition<Scalar>] = &[
    define("regexp_like", 2..=3, |a| matching(flagged(a, 2)?, Boolean, |re, r| Ok(re.is_match(r.text(0))))),
    define("regexp_match", 2..=3, |a| super::array::subscript(all_matches(a.clone())?, int(1), a.ctx)),
    define("regexp_replace", 3..=6, replace),
    define("regexp_split_to_array", 2..=3, |a| {
        matching(flagged(a, 2)?, array_of(STRING), |re, r| Ok(split(re, r.text(0))))
    }),
    define("regexp_count", 2..=4, |a| {
        matching(flagged(a.or(2, int(1)), 3)?, Int32, |re, r| Ok(from(re, r, 2)?.count() as i64))
    }),
    define("regexp_substr", 2..=6, |a| {
        let a = flagged(a.or(2, int(1)).or(3, int(1)), 4)?.or(5, int(0)).coerce(5, &Int32)?;
        matching(a, STRING, |re, r| Ok(nth_part(re, r, 5)?.map(|part| part.as_str().to_owned())))
    }),
    define("regexp_instr", 2..=7, |a| {
        let a = flagged(a.or(2, int(1)).or(3, int(1)).or(4, int(0)), 5)?.or(6, int(0)).coerce(6, &Int32)?;
        matching(a, Int32, |re, r| {
            let offset = nth_part(re, r, 6)?.map(|part| if r.int(4) == 0 { part.start() } else { part.end() });
            Ok(offset.map_or(0, |offset| r.text(0)[..offset].chars().count() as i64 + 1))
        })
    }),
];

/// Any character may be escaped, and stands for itself.
pub fn like(value: Typed, pattern: Typed, escape: Option<char>, ignores_case: bool, ctx: &Context) -> Result<Typed> {
    let escape = escape.unwrap_or('\\');
    let args =
        Args::new("pg_catalog.like_escape", vec![pattern, string(&escape.to_string())], ctx).taking(&[STRING])?;
    let pattern = args.try_rows(STRING, move |row| {
        let (mut characters, mut rewritten) = (row.text(0).chars(), String::new());
        while let Some(c) = characters.next() {
            let dangling = || err!(InvalidEscapeSequence, "LIKE pattern must not end with escape character");
            let meant = if c == escape { characters.next().ok_or_else(dangling)? } else { c };
            rewritten.extend((meant == '\\' || (c == escape && matches!(meant, '%' | '_'))).then_some('\\'));
            rewritten.push(meant);
        }
        Ok(rewritten)
    })?;
    spark::like(value, pattern, None, ignores_case, ctx)
}

/// `~` and `~*`. The `^(name)$` of psql is an equality, which a scan can use.
pub fn matches(args: Args, ignores_case: bool) -> Result<Typed> {
    let whole = args.values[1].as_text().and_then(|pattern| pattern.strip_prefix("^(")?.strip_suffix(")$"));
    match whole.filter(|name| !ignores_case && name.chars().all(|c| c.is_alphanumeric() || c == '_')) {
        Some(name) if args.type_of(0).is_string() => spark::binary(Operator::Eq, args.get(0), string(name), args.ctx),
        _ => {
            let args = flagged(args.or(2, string(if ignores_case { "i" } else { "" })), 2)?;
            matching(args, Boolean, |regex, row| Ok(regex.is_match(row.text(0))))
        }
    }
}

pub fn similar_to(value: Typed, pattern: Typed, escape: Option<char>, ctx: &Context) -> Result<Typed> {
    let pattern = of_similar(pattern, string(&escape.unwrap_or('\\').to_string()), ctx)?;
    matches(Args::new("~", vec![value, pattern], ctx), false)
}

/// `substring(text FROM regex)`, or `substring(text FROM pattern FOR escape)` with a pattern of SIMILAR TO.
pub fn substring(mut args: Args) -> Result<Typed> {
    if args.values.len() == 3 {
        args.values[1] = of_similar(args.get(1), args.values.remove(2), args.ctx)?;
    }
    matching(flagged(args, 2)?, STRING, |regex, row| {
        let part = regex.captures(row.text(0)).and_then(|found| found.get(usize::from(found.len() > 1)));
        Ok(part.map(|part| part.as_str().to_owned()))
    })
}

fn of_similar(pattern: Typed, escape: Typed, ctx: &Context) -> Result<Typed> {
    Args::new("similar_to_escape", vec![pattern, escape], ctx).taking(&[STRING])?.rows(STRING, |row| {
        let escape = row.text(1).chars().next();
        let (mut characters, mut out, mut in_class, mut marks) = (row.text(0).chars(), "^(?:".to_owned(), false, 0);
        // The part before the first marker takes as little as it can.
        let is_marked = escape.is_some_and(|escape| row.text(0).contains(&format!("{escape}\"")));
        while let Some(c) = characters.next() {
            match c {
                _ if Some(c) == escape => match characters.next() {
                    Some('"') if !in_class => {
                        out.push_str(if marks == 0 { ")(" } else { ")(?:" });
                        marks += 1;
                    }
                    escaped => out.extend(['\\'].into_iter().chain(escaped)),
                },
                '\\' => out.push_str("\\\\"),
                _ if in_class || c == '[' => {
                    in_class = c != ']' || out.ends_with(':');
                    out.push(c);
                }
                '%' => out.push_str(if is_marked && marks == 0 { ".*?" } else { ".*" }),
                '_' => out.push('.'),
                '(' => out.push_str("(?:"),
                '.' | '^' | '$' => out.extend(['\\', c]),
                _ => out.push(c),
            }
        }
        out + ")$"
    })
}

/// Types a text, a pattern, some numbers and then flags, and puts the flags into the pattern.
fn flagged(args: Args, flags: usize) -> Result<Args> {
    let mut args = args.or(flags, string(""));
    for index in 0..=flags {
        let is_text = index < 2 || index == flags || args.name.ends_with("replace") && index == 2;
        args = args.coerce(index, if is_text { &STRING } else { &Int32 })?;
    }
    let translate = Args::new("translate_regex", vec![args.get(1), args.get(flags)], args.ctx);
    args.values[1] = translate.try_rows(STRING, |row| Ok(options(row.text(1))? + &translated(row)?))?;
    Ok(args)
}

fn options(flags: &str) -> Result<String> {
    let mut options = "(?s)".to_owned();
    for flag in flags.chars() {
        options.push_str(match flag {
            'g' | 'q' | 't' => "",
            'i' => "(?i)",
            'c' => "(?-i)",
            'n' | 'm' => "(?m-s)",
            'p' => "(?-ms)",
            'w' => "(?ms)",
            's' => "(?s-m)",
            'x' => "(?x)",
            other => bail!(InvalidParameterValue, "invalid regular expression option: \"{other}\""),
        });
    }
    Ok(options)
}

fn translated(row: Row) -> Result<String> {
    let pattern = row.text(0);
    if let Some(literal) = pattern.strip_prefix("***=").or(row.text(1).contains('q').then_some(pattern)) {
        return Ok(regex::escape(literal));
    }
    let refuse = |what| Err(Error::unsupported(format!("{what} in a regular expression")));
    let (mut characters, mut out, mut in_class) = (pattern.chars(), String::new(), false);
    while let Some(c) = characters.next() {
        let rest = characters.as_str();
        match c {
            '\\' => match characters.next() {
                Some('1'..='9') => return refuse("a back-reference"),
                Some('y') => out.push_str(r"\b"),
                Some('Y') => out.push_str(r"\B"),
                Some('m') => out.push_str(r"\b{start}"),
                Some('M') => out.push_str(r"\b{end}"),
                Some('Z') => out.push_str(r"\z"),
                Some('b') => out.push_str(r"\x08"),
                Some('B') => out.push_str(r"\\"),
                Some('d') => out.push_str("[0-9]"),
                Some(letter) if letter.is_ascii_alphanumeric() => out.extend(['\\', letter]),
                Some(other) => out.push_str(&regex::escape(&other.to_string())),
                None => out.push('\\'),
            },
            '[' if !in_class => {
                // A bracket that comes first in a class is one of its members.
                let opening = ["^]", "^", "]", ""].into_iter().find(|start| rest.starts_with(start)).unwrap_or("");
                out.push('[');
                out.push_str(&opening.replace(']', r"\]"));
                (characters, in_class) = (rest[opening.len()..].chars(), true);
            }
            '[' if let Some((name, after)) = rest.strip_prefix(':').and_then(|rest| rest.split_once(":]")) => {
                out.push_str(&match name {
                    "alpha" => r"\p{Alphabetic}".to_owned(),
                    "alnum" => r"\p{Alphabetic}0-9".to_owned(),
                    "upper" | "lower" => format!(r"\p{{{name}}}"),
                    _ => format!("[:{name}:]"),
                });
                characters = after.chars();
            }
            '[' | '&' | '~' if in_class => out.extend(['\\', c]),
            ']' if in_class => {
                in_class = false;
                out.push(c);
            }
            '{' if !rest.starts_with(|c: char| c.is_ascii_digit()) => out.push_str(r"\{"),
            '(' if !in_class && ["?=", "?!", "?<=", "?<!"].iter().any(|start| rest.starts_with(start)) => {
                return refuse("a look-ahead or look-behind");
            }
            _ => out.push(c),
        }
    }
    Ok(out)
}

fn compile(pattern: &str) -> Result<Regex> {
    Regex::new(pattern).map_err(|error| {
        let reason = error.to_string();
        let reason = reason.lines().last().unwrap_or_default().trim_start_matches("error: ");
        err!(InvalidRegularExpression, "invalid regular expression: {reason}")
    })
}

fn matching<T: Output + 'static>(args: Args, returns: DataType, f: fn(&Regex, Row) -> Result<T>) -> Result<Typed> {
    let regex = Compiled::new(&args.values[1], compile)?;
    args.try_rows(returns, move |row| regex.with(row.text(1), |regex| f(regex, row)))
}

/// The matches from the position that an argument gives.
fn from<'a>(regex: &'a Regex, row: Row<'a>, start: usize) -> Result<impl Iterator<Item = Captures<'a>>> {
    let text = row.text(0);
    let Ok(skipped) = usize::try_from(row.int(start) - 1) else {
        bail!(InvalidParameterValue, "invalid value for parameter \"start\": {}", row.int(start));
    };
    let mut next = text.char_indices().map(|(at, _)| at).chain([text.len()]).nth(skipped);
    Ok(std::iter::from_fn(move || {
        let found = regex.captures_at(text, next?)?;
        let whole = found.get(0)?;
        let step = if whole.is_empty() { text[whole.end()..].chars().next().map(char::len_utf8) } else { Some(0) };
        next = step.map(|step| whole.end() + step);
        Some(found)
    }))
}

/// A group of the match that the third and fourth arguments pick.
fn nth_part<'a>(regex: &'a Regex, row: Row<'a>, group: usize) -> Result<Option<regex::Match<'a>>> {
    let (Ok(skipped), Ok(group)) = (usize::try_from(row.int(3) - 1), usize::try_from(row.int(group))) else {
        bail!(InvalidParameterValue, "matches are counted from 1, and their groups from 0");
    };
    Ok(from(regex, row, 2)?
        .nth(skipped)
        .and_then(|found| found.get(group.min(if found.len() == 1 { 0 } else { group }))))
}

/// The rows of `regexp_matches`, as an array: the groups of the first match, or with the flag `g` of each.
pub fn all_matches(args: Args) -> Result<Typed> {
    let args = flagged(args, 2)?;
    let regex = Compiled::new(&args.values[1], compile)?;
    args.arrays(array_of(array_of(STRING)), move |batch| {
        let (columns, mut counts, mut widths, mut groups) = (batch.columns(), Vec::new(), Vec::new(), Vec::new());
        for row in 0..batch.rows {
            let mut matches = Vec::new();
            if columns.iter().all(|column| !column.is_null(row)) {
                let (text, most) =
                    (columns[0].text(row), if columns[2].text(row).contains('g') { usize::MAX } else { 1 });
                matches =
                    regex.with(columns[1].text(row), |regex| Ok(regex.captures_iter(text).take(most).collect()))?;
            }
            counts.push(Some(matches.len()));
            for found in matches {
                widths.push(Some((found.len() - 1).max(1)));
                groups.extend(found.iter().skip(usize::from(found.len() > 1)).map(|part| part.map(|it| it.as_str())));
            }
        }
        Lists::from_lengths(&counts, Lists::from_lengths(&widths, Output::collect(groups)?).finish()?).finish()
    })
}

/// `(text, pattern, replacement [, start [, n]] [, flags])`, where an `n` of 0 is every match.
fn replace(mut args: Args) -> Result<Typed> {
    let has_flags = args.values.len() > 3 && args.type_of(args.values.len() - 1).is_string();
    let flags = if has_flags { args.values.pop() } else { None };
    // An `n` of -1 leaves the choice to the flags.
    let args = args.or(3, int(1)).or(4, int(-1)).or(5, flags.unwrap_or_else(|| string("")));
    matching(flagged(args, 5)?, STRING, |regex, row| {
        let wanted = if row.int(4) < 0 { i64::from(!row.text(5).contains('g')) } else { row.int(4) };
        let (text, mut out, mut copied) = (row.text(0), String::new(), 0);
        let matches = from(regex, row, 3)?.skip((wanted - 1).max(0) as usize);
        for found in matches.take(if wanted == 0 { usize::MAX } else { 1 }) {
            let whole = found.get_match();
            out.push_str(&text[copied..whole.start()]);
            expand(row.text(2), &found, &mut out);
            copied = whole.end();
        }
        Ok(out + &text[copied..])
    })
}

fn expand(replacement: &str, found: &Captures, out: &mut String) {
    let group = |number: u32| found.get(number as usize).map_or("", |part| part.as_str());
    let mut characters = replacement.chars();
    while let Some(c) = characters.next() {
        match (c == '\\').then(|| characters.next()).flatten() {
            Some('&') => out.push_str(group(0)),
            Some(digit @ '1'..='9') => out.push_str(group(digit as u32 - '0' as u32)),
            Some('\\') | None => out.push(c),
            Some(other) => out.extend([c, other]),
        }
    }
}

/// An empty match splits nothing at either end, or straight after another match.
fn split(regex: &Regex, text: &str) -> Vec<String> {
    let (mut parts, mut start) = (Vec::new(), 0);
    for found in regex.find_iter(text) {
        if !found.is_empty() || (found.start() > start && found.start() < text.len()) {
            parts.push(text[start..found.start()].to_owned());
            start = found.end();
        }
    }
    parts.push(text[start..].to_owned());
    parts
}
