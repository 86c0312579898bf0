//! Numbers to and from text by a format: Oracle's `$9,999.00` for `to_char`, Java's `#,##0.00` for `format_number`.

use base64::prelude::{BASE64_STANDARD, Engine};
use datafusion::arrow::datatypes::DataType::{self, Binary, Int32};

use super::math::numeric;
use crate::error::{Error, Result};
use crate::functions::args::{Args, Compiled};
use crate::functions::cast::is_datetime;
use crate::functions::decimal::{self, MAX_PRECISION, Numeral, Rounding, Shape};
use crate::functions::registry::{Definition, Scalar, define};
use crate::functions::row::Row;
use crate::functions::{CastMode, Typed, cast, null, scalar};
use crate::types::STRING;
use crate::{bail, err};

pub const FUNCTIONS: &[Definition<Scalar>] = &[
    define("to_char to_varchar", 2..=2, to_char),
    define("to_number", 2..=2, to_number),
    define("try_to_number", 2..=2, |a| to_number(a.lenient())),
    define("format_number", 2..=2, format_number),
];

#[derive(Clone, Copy, PartialEq)]
enum Sign {
    /// `S`.
    Either,
    /// `MI`.
    Minus,
    /// `PR`.
    Brackets,
}

struct Picture {
    leading: Option<Sign>,
    dollar: bool,
    /// The width of each group of digits before the point, and whether it is filled with zeros.
    groups: Vec<(usize, bool)>,
    /// The digits after the point, if there is one.
    fraction: Option<usize>,
    trailing: Option<Sign>,
}

impl Picture {
    fn compile(format: &str) -> Result<Self> {
        let upper = format.to_ascii_uppercase().replace('G', ",").replace('D', ".");
        let signs = [("S", Sign::Either), ("MI", Sign::Minus), ("PR", Sign::Brackets)];
        let before = signs[..2].iter().find_map(|(word, sign)| Some((upper.strip_prefix(word)?, Some(*sign))));
        let (rest, leading) = before.unwrap_or((&upper, None));
        let after = signs.iter().find_map(|(word, sign)| Some((rest.strip_suffix(word)?, Some(*sign))));
        let (rest, trailing) = after.unwrap_or((rest, None));
        let digits = rest.strip_prefix('$').unwrap_or(rest);
        let (whole, fraction) =
            digits.split_once('.').map_or((digits, None), |(whole, fraction)| (whole, Some(fraction)));
        let groups: Vec<_> = whole.split(',').filter(|_| !whole.is_empty()).collect();
        let picture = Self {
            leading,
            dollar: rest.starts_with('$'),
            groups: groups.iter().map(|group| (group.len(), group.starts_with('0'))).collect(),
            fraction: fraction.map(str::len),
            trailing,
        };
        let is_valid = groups.iter().chain(&fraction).all(|digits| digits.bytes().all(|b| matches!(b, b'0' | b'9')))
            && !groups.contains(&"")
            && (1..=MAX_PRECISION).contains(&picture.shape().precision)
            && (leading.is_none() || leading != trailing);
        is_valid.then_some(picture).ok_or_else(|| {
            err!(SyntaxError, "'{format}' is not a valid number format")
                .hint("Use 0 and 9 for digits, with any of $ , . S MI PR, as in 'S$9,999.00'.")
        })
    }

    fn shape(&self) -> Shape {
        let scale = self.fraction.unwrap_or(0);
        Shape::new((self.groups.iter().map(|group| group.0).sum::<usize>() + scale) as i32, scale as i32)
    }

    /// A number with too many digits on either side of the point is printed as `#`.
    fn format(&self, value: i128, scale: i32) -> String {
        let text = decimal::to_text(value.abs(), scale);
        let (whole, fraction) = text.split_once('.').unwrap_or((&text, ""));
        let (whole, fraction) = (whole.trim_start_matches('0'), fraction.trim_end_matches('0'));
        let (width, places) = (self.shape().whole_digits() as usize, self.fraction.unwrap_or(0));
        let (whole, fraction) = match whole.len() > width || fraction.len() > places {
            true => ("#".repeat(width), "#".repeat(places)),
            false => (format!("{whole:>width$}"), format!("{fraction:0<places$}")),
        };
        let sign = |sign| match (sign, value < 0) {
            (Some(Sign::Either), false) => "+",
            (Some(Sign::Minus), false) => " ",
            (Some(Sign::Either | Sign::Minus), true) => "-",
            (Some(Sign::Brackets), false) => "  ",
            (Some(Sign::Brackets), true) => ">",
            (None, _) => "",
        };
        let mut out = if sign(self.trailing) == ">" { "<" } else { "" }.to_owned() + sign(self.leading);
        out.extend(self.dollar.then_some('$'));
        // A sign stays next to the first digit.
        let pad = |out: &mut String| out.insert(out.trim_end_matches(['+', '-', '<']).len(), ' ');
        let mut digits = whole.chars();
        for (index, (width, is_filled)) in self.groups.iter().enumerate() {
            match index {
                0 => {}
                _ if out.ends_with(|c: char| c.is_ascii_digit()) => out.push(','),
                _ => pad(&mut out),
            }
            for digit in digits.by_ref().take(*width) {
                match digit {
                    ' ' if *is_filled => out.push('0'),
                    ' ' => pad(&mut out),
                    _ => out.push(digit),
                }
            }
        }
        if self.fraction.is_some() {
            if out.ends_with(' ') {
                out.replace_range(out.len() - 1.., "0");
            }
            out.push(if places > 0 { '.' } else { ' ' });
            out += &fraction;
        }
        let end = if sign(self.trailing).starts_with(' ') { out.len() } else { out.trim_end().len() };
        out.insert_str(end, sign(self.trailing));
        out
    }

    fn parse(&self, text: &str) -> Option<i128> {
        let text: String = text.split_whitespace().collect();
        let (mut rest, mut negative) = (text.as_str(), false);
        let marks = |sign| match sign {
            Some(Sign::Either) => &['+', '-'][..],
            Some(Sign::Minus) => &['-'],
            _ => &[],
        };
        if let Some(inner) = rest.strip_prefix('<').filter(|_| self.trailing == Some(Sign::Brackets)) {
            (rest, negative) = (inner.strip_suffix('>')?, true);
        }
        if let Some(unsigned) = rest.strip_prefix(marks(self.leading)) {
            (rest, negative) = (unsigned, negative != rest.starts_with('-'));
        }
        if let Some(unsigned) = rest.strip_suffix(marks(self.trailing)) {
            (rest, negative) = (unsigned, negative != rest.ends_with('-'));
        }
        let rest = if self.dollar { rest.strip_prefix('$')? } else { rest };
        let (whole, fraction) = rest.split_once('.').filter(|_| self.fraction.is_some()).unwrap_or((rest, ""));
        let mut given = whole.rsplit(',').filter(|_| !whole.is_empty());
        let fits = self.groups.iter().rev().all(|(width, is_filled)| {
            let length = given.next().map_or(0, str::len);
            length == *width || (length < *width && !is_filled)
        });
        let digits = format!("{}.{fraction}", whole.replace(',', ""));
        let is_plain = digits.bytes().all(|b| b.is_ascii_digit() || b == b'.');
        (fits && is_plain && given.next().is_none() && fraction.len() <= self.fraction.unwrap_or(0)).then_some(())?;
        Numeral::parse(&digits)?.at_scale(self.shape().scale).map(|value| if negative { -value } else { value })
    }
}

fn to_char(args: Args) -> Result<Typed> {
    let (from, ctx) = (args.type_of(0), args.ctx);
    if is_datetime(&from) {
        return scalar("date_format", args.values, ctx);
    }
    if from == Binary {
        return match args.constant_text(1)?.trim().to_ascii_lowercase().as_str() {
            "base64" => args.rows(STRING, |row| BASE64_STANDARD.encode(row.bytes(0))),
            "hex" => scalar("hex", vec![args.get(0)], ctx),
            "utf-8" => scalar("decode", args.values, ctx),
            _ => bail!(InvalidParameterValue, "the format of a binary value must be base64, hex or utf-8"),
        };
    }
    if args.is_null(1) {
        return cast(null(), &STRING, CastMode::Explicit, ctx);
    }
    let picture = Picture::compile(args.constant_text(1)?)?;
    let shape = Shape::of(&from).unwrap_or(match from {
        DataType::Float32 => Shape::new(14, 7),
        DataType::Float64 => Shape::new(30, 15),
        _ => Shape::new(38, 18),
    });
    args.coerce(0, &shape.data_type())?.rows(STRING, move |row| picture.format(row.unscaled(0), shape.scale))
}

fn to_number(args: Args) -> Result<Typed> {
    let picture = Picture::compile(args.constant_text(1)?)?;
    args.taking(&[STRING])?.try_rows(picture.shape().data_type(), move |row| {
        let mismatch =
            || err!(InvalidTextRepresentation, "'{}' does not match the format '{}'", row.text(0), row.text(1));
        picture.parse(row.text(0)).ok_or_else(mismatch)
    })
}

/// What Tarn takes of Java's `DecimalFormat`.
#[derive(Default)]
struct Layout {
    prefix: String,
    suffix: String,
    least_whole: usize,
    group: Option<usize>,
    least_places: usize,
    most_places: usize,
    always_point: bool,
}

impl Layout {
    /// The most digits that Java prints after the point of a double.
    const MOST_PLACES: usize = 340;

    fn with_places(places: usize) -> Self {
        let places = places.min(Self::MOST_PLACES);
        Self { least_whole: 1, group: Some(3), least_places: places, most_places: places, ..Self::default() }
    }

    fn compile(pattern: &str) -> Result<Self> {
        if pattern.is_empty() {
            return Ok(Self::with_places(0));
        }
        let is_digit = |c| matches!(c, '#' | '0' | ',' | '.');
        let (prefix, rest) = pattern.split_at(pattern.find(is_digit).unwrap_or(pattern.len()));
        let (digits, suffix) = rest.split_at(rest.find(|c| !is_digit(c)).unwrap_or(rest.len()));
        let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
        let is_plain = whole.trim_start_matches(['#', ',']).trim_matches(['0', ',']).is_empty()
            && fraction.trim_start_matches('0').trim_matches('#').is_empty()
            && fraction.len() <= Self::MOST_PLACES
            && !(digits.is_empty() || whole.ends_with(',') || suffix.starts_with('E') || suffix.contains(is_digit))
            && !pattern.contains([';', '\'', '‰', '¤']);
        if !is_plain {
            return Err(Error::unsupported(format!("the number format '{pattern}'")));
        }
        // With a point and no zero, the nearest digit to the point is always shown.
        let is_bare = digits.contains('.') && !digits.contains('0');
        Ok(Self {
            prefix: prefix.to_owned(),
            suffix: suffix.to_owned(),
            least_whole: whole.matches('0').count().max((is_bare && !whole.is_empty()).into()),
            group: whole.rsplit_once(',').map(|(_, last)| last.len()),
            least_places: fraction.matches('0').count().max((is_bare && whole.is_empty()).into()),
            most_places: fraction.len(),
            always_point: digits.ends_with('.'),
        })
    }

    /// Rounds half to even. `scale` is that of an exact number, and `None` for a float.
    fn format(&self, row: Row, scale: Option<i32>) -> String {
        let (places, is_percent) = (self.most_places, self.prefix.contains('%') || self.suffix.contains('%'));
        let float = row.double(0) * if is_percent { 100.0 } else { 1.0 };
        let negative = if scale.is_some() { row.unscaled(0) < 0 } else { float.is_sign_negative() };
        let affixed = |body: &str| format!("{}{}{body}{}", if negative { "-" } else { "" }, self.prefix, self.suffix);
        let text = match scale.map(|scale| scale - if is_percent { 2 } else { 0 }) {
            Some(scale) => {
                let kept = scale.min(places as i32);
                let rounded = decimal::rescale(row.unscaled(0).abs(), scale, kept, Rounding::HalfEven).unwrap_or(0);
                decimal::to_text(rounded, kept) + &"0".repeat((-kept).max(0) as usize)
            }
            None if float.is_nan() => return "NaN".to_owned(),
            None if float.is_infinite() => return affixed("∞"),
            None if decimal::from_double(float).is_some_and(|(_, scale)| scale <= places as i32) => {
                float.abs().to_string()
            }
            None => format!("{:.places$}", float.abs()),
        };
        let (whole, fraction) = text.split_once('.').unwrap_or((&text, ""));
        let fraction = format!("{:0<1$}", fraction.trim_end_matches('0'), self.least_places);
        let least = self.least_whole.max(fraction.is_empty().into());
        let whole = format!("{:0>least$}", whole.trim_start_matches('0'));
        let groups = whole.as_bytes().rchunks(self.group.unwrap_or(usize::MAX)).rev();
        let whole = groups.map(String::from_utf8_lossy).collect::<Vec<_>>().join(",");
        affixed(&if fraction.is_empty() && !self.always_point { whole } else { format!("{whole}.{fraction}") })
    }
}

fn format_number(args: Args) -> Result<Typed> {
    let args = numeric(args)?;
    let scale = Shape::of(&args.type_of(0)).map(|shape| shape.scale);
    if args.type_of(1).is_string() {
        let layout = Compiled::new(&args.values[1], Layout::compile)?;
        return args.try_rows(STRING, move |row| layout.with(row.text(1), |layout| Ok(layout.format(row, scale))));
    }
    args.coerce(1, &Int32)?
        .rows(STRING, move |row| Some(Layout::with_places(row.int(1).try_into().ok()?).format(row, scale)))
}
