//! Functions of one line of CSV.

use datafusion::arrow::array::{Array, AsArray};
use datafusion::arrow::datatypes::DataType::{self, Boolean, Date32, Float64, Int32, Int64};
use datafusion::arrow::datatypes::Fields;

use super::json::only_text;
use crate::bail;
use crate::error::Result;
use crate::functions::args::Args;
use crate::functions::cast::text::printed;
use crate::functions::datum::Datum;
use crate::functions::inference::Inferred;
use crate::functions::json::is_integer;
use crate::functions::options::{self, Formats, Options};
use crate::functions::registry::{Definition, Scalar, define};
use crate::functions::row::{Column, Output};
use crate::functions::{Typed, string};
use crate::types::{self, CALENDAR_INTERVAL, STRING, is_variant, sql_name};

pub const FUNCTIONS: &[Definition<Scalar>] = &[
    define("from_csv", 2..=3, from_csv),
    define("to_csv", 1..=2, to_csv),
    define("schema_of_csv", 1..=2, schema_of_csv),
];

const OPTIONS: &str = "sep delimiter quote escape nullValue quoteAll ignoreLeadingWhiteSpace ignoreTrailingWhiteSpace";

struct Dialect {
    separator: String,
    quote: char,
    escape: char,
    null: String,
    quotes_all: bool,
    trims_start: bool,
    trims_end: bool,
}

impl Dialect {
    fn new(options: &Options, trims: bool) -> Result<Self> {
        let character = |name, default| -> Result<char> {
            match options.get(name).map(|text| text.chars().collect::<Vec<_>>()).as_deref() {
                None => Ok(default),
                Some([]) => Ok('\0'),
                Some([c]) => Ok(*c),
                Some(_) => bail!(InvalidParameterValue, "the option {name} must be one character"),
            }
        };
        let separator = options.get("sep").or(options.get("delimiter")).unwrap_or(",").replace("\\t", "\t");
        if separator.is_empty() {
            bail!(InvalidParameterValue, "the delimiter cannot be empty");
        }
        Ok(Self {
            separator,
            quote: character("quote", '"')?,
            escape: character("escape", '\\')?,
            null: options.get("nullValue").unwrap_or_default().to_owned(),
            quotes_all: options.flag("quoteAll", false)?,
            trims_start: options.flag("ignoreLeadingWhiteSpace", trims)?,
            trims_end: options.flag("ignoreTrailingWhiteSpace", trims)?,
        })
    }

    fn trim<'a>(&self, text: &'a str) -> &'a str {
        text.trim_start_matches(|c| self.trims_start && c <= ' ').trim_end_matches(|c| self.trims_end && c <= ' ')
    }

    /// The fields of a line, each `None` if it stands for NULL.
    fn split(&self, line: &str) -> Vec<Option<String>> {
        let (mut fields, mut next) = (Vec::new(), Some(line));
        while let Some(rest) = next {
            let (bare, after) = self.up_to_separator(rest);
            let indent = if self.trims_start { bare.len() - bare.trim_start().len() } else { 0 };
            let field;
            (field, next) = match rest[indent..].strip_prefix(self.quote) {
                Some(quoted) => self.unquote(quoted),
                None => (self.trim(bare).to_owned(), after),
            };
            fields.push((field != self.null && !bare.is_empty()).then_some(field));
        }
        fields
    }

    fn up_to_separator<'a>(&self, text: &'a str) -> (&'a str, Option<&'a str>) {
        text.split_once(&self.separator).map_or((text, None), |(field, rest)| (field, Some(rest)))
    }

    /// A quote that is not at the end of its field makes the field an unquoted one.
    fn unquote<'a>(&self, text: &'a str) -> (String, Option<&'a str>) {
        let (mut field, mut chars) = (String::new(), text.chars());
        while let Some(c) = chars.next() {
            if c == self.escape && chars.as_str().starts_with([self.quote, self.escape]) {
                field.extend(chars.next());
            } else if c == self.quote {
                let (tail, rest) = self.up_to_separator(chars.as_str());
                return (if tail.trim().is_empty() { field } else { format!("{c}{field}{c}{tail}") }, rest);
            } else {
                field.push(c);
            }
        }
        (field, None)
    }

    fn write(&self, value: Option<&str>, is_first: bool) -> String {
        let text = value.map_or(self.null.as_str(), |text| self.trim(text));
        let is_special = text.contains(&self.separator) || text.contains([self.quote, '\n', '\r']);
        if !(self.quotes_all
            || is_special
            || (value.is_some() && text.is_empty())
            || (is_first && text.starts_with('#')))
        {
            return text.to_owned();
        }
        let escaped =
            text.chars().flat_map(|c| [(c == self.quote || c == self.escape).then_some(self.escape), Some(c)]);
        format!("{0}{1}{0}", self.quote, escaped.flatten().collect::<String>())
    }
}

fn flat_fields(data_type: &DataType) -> Result<Fields> {
    let DataType::Struct(fields) = data_type else {
        bail!(DatatypeMismatch, "a line of CSV is a struct, not {}", sql_name(data_type));
    };
    let is_hard = |it: &DataType| it.is_nested() || *it == DataType::Binary || *it == CALENDAR_INTERVAL;
    if is_variant(data_type) || fields.iter().any(|field| is_hard(field.data_type())) {
        bail!(FeatureNotSupported, "CSV of {} is not supported", sql_name(data_type));
    }
    Ok(fields.clone())
}

fn from_csv(args: Args) -> Result<Typed> {
    let (schema, options) = (options::schema(&args, 1)?, Options::of(&args, 2, OPTIONS)?);
    let (fields, dialect) = (flat_fields(&schema)?, Dialect::new(&options, false)?);
    let (formats, on_fault) = (options.formats(&args)?, options.on_fault(&schema)?);
    only_text(args)?.data(schema, move |row| {
        let (mut texts, mut is_whole) = (dialect.split(row.text(0)).into_iter(), true);
        let parts = fields.iter().enumerate().map(|(at, field)| {
            let text = if on_fault.keeper == Some(at) { Some(None) } else { texts.next() };
            let part = text.and_then(|text| text.map_or(Some(Datum::Null), |it| formats.read(&it, field.data_type())));
            is_whole &= part.is_some();
            part.unwrap_or_default()
        });
        let record = Datum::Parts(parts.collect());
        on_fault.settle(record, is_whole && texts.next().is_none(), row.text(0))
    })
}

fn to_csv(args: Args) -> Result<Typed> {
    flat_fields(&args.type_of(0))?;
    let options = Options::of(&args, 1, OPTIONS)?;
    let (dialect, formats) = (Dialect::new(&options, true)?, options.formats(&args)?);
    args.arrays(STRING, move |batch| {
        let structs = batch.full(0)?;
        let fields = structs.as_struct().columns().iter().map(|it| Ok((Column::new(it), formats.printer(it)?)));
        let fields = fields.collect::<Result<Vec<_>>>()?;
        let line = |row| {
            let texts = fields.iter().map(|(column, print)| (!column.is_null(row)).then(|| printed(print, row)));
            let texts: Vec<_> = texts.enumerate().map(|(at, text)| dialect.write(text.as_deref(), at == 0)).collect();
            Some(texts.join(&dialect.separator)).filter(|line| !line.is_empty())
        };
        String::collect((0..batch.rows).map(|row| structs.is_valid(row).then(|| line(row))?).collect())
    })
}

fn schema_of_csv(args: Args) -> Result<Typed> {
    let options = Options::of(&args, 1, OPTIONS)?;
    let (dialect, formats) = (Dialect::new(&options, false)?, options.formats(&args)?);
    let types = dialect.split(args.constant_text(0)?).into_iter().map(|text| match text {
        Some(text) if formats.read(&text, &Int32).is_some() => Some("INT".to_owned()),
        text => infer(&text?, &formats).as_schema(),
    });
    let fields: Vec<_> =
        types.enumerate().map(|(at, it)| format!("_c{at}: {}", it.as_deref().unwrap_or("STRING"))).collect();
    Ok(string(&format!("STRUCT<{}>", fields.join(", "))))
}

/// The first type that a text can be read as.
pub fn infer(text: &str, formats: &Formats) -> Inferred {
    // A cast takes a month alone, or a date before a time, as a date. Inference does not.
    let is_day = formats.has_date_pattern() || (text.len() == "yyyy-MM-dd".len() && text.matches('-').count() == 2);
    let mut candidates =
        [Int64, Float64, Date32, types::timestamp(), Boolean].into_iter().filter(|it| is_day || *it != Date32);
    match candidates.find(|candidate| formats.read(text, candidate).is_some()) {
        Some(Float64) if is_integer(text) => Inferred::decimal(text).unwrap_or(Inferred::Atomic(Float64)),
        found => Inferred::Atomic(found.unwrap_or(STRING)),
    }
}
