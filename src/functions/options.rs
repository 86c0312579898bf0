//! What the functions of JSON, CSV and XML share: a schema in a string, a map of options, and the text of a value.

use datafusion::arrow::array::Array;
use datafusion::arrow::datatypes::{DataType, Fields};

use super::args::Args;
use super::calendar::{self, DAY};
use super::cast::is_interval;
use super::cast::text::{self, Printer};
use super::datum::Datum;
use super::decimal::{Numeral, Shape};
use super::lists::Lists;
use super::pattern::Pattern;
use super::qualifier::Qualifier;
use super::row::Column;
use crate::error::{Error, Result};
use crate::types::{Zone, map_entry, sql_name};
use crate::{bail, err};

const COMMON: &str = "dateFormat timestampFormat timestampNTZFormat timeZone mode columnNameOfCorruptRecord";

/// The type that a constant argument spells: `a INT, b STRING` or `ARRAY<INT>`.
pub fn schema(args: &Args, index: usize) -> Result<DataType> {
    let schema = super::data_type(&tarn_sql::parse_schema(args.constant_text(index)?, &tarn_sql::Syntax::spark())?)?;
    if !is_readable(&schema) {
        bail!(FeatureNotSupported, "{} as {} is not supported", args.name, sql_name(&schema));
    }
    Ok(schema)
}

#[derive(Default)]
pub struct Options(Vec<(String, String)>);

impl Options {
    /// Reads the argument, if it is there. An option that is neither common nor among `known` is refused, since
    /// ignoring it could change the result.
    pub fn of(args: &Args, index: usize, known: &str) -> Result<Self> {
        let Some(given) = args.values.get(index) else { return Ok(Self::default()) };
        let is_text = |it: &DataType| it.is_string() || it.is_null();
        let of_texts =
            map_entry(&given.data_type).is_some_and(|(k, v)| is_text(k.data_type()) && is_text(v.data_type()));
        let literal =
            given.as_literal().filter(|_| of_texts).ok_or_else(|| args.not_constant(index, "map of strings"))?;
        let entries = Lists::of(&literal.to_array()?)?;
        let (keys, values) = (entries.field(0)?.values, entries.field(1)?.values);
        let (keys, values) = (Column::new(&keys), Column::new(&values));
        let option = |at| match keys.text(at) {
            key if known.split(' ').chain(COMMON.split(' ')).any(|name| name.eq_ignore_ascii_case(key)) => {
                Ok((key.to_owned(), values.text(at).to_owned()))
            }
            key => Err(Error::unsupported(format!("the option {key} of {}", args.name))),
        };
        entries.range(0).unwrap_or_default().map(option).collect::<Result<_>>().map(Self)
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value.as_str())
    }

    pub fn flag(&self, name: &str, default: bool) -> Result<bool> {
        let parse = |text: &str| text.to_ascii_lowercase().parse();
        self.get(name)
            .map_or(Ok(default), parse)
            .map_err(|_| err!(InvalidParameterValue, "{name} must be true or false"))
    }

    pub fn formats(&self, args: &Args) -> Result<Formats> {
        let pattern = |name| self.get(name).map(Pattern::compile).transpose();
        Ok(Formats {
            fields: Qualifier::common(&args.values),
            zone: self.get("timeZone").map_or(Ok(args.ctx.time_zone), Zone::parse)?,
            date: pattern("dateFormat")?,
            timestamp: pattern("timestampFormat")?,
            local: pattern("timestampNTZFormat")?,
        })
    }

    pub fn on_fault(&self, schema: &DataType) -> Result<OnFault> {
        let fails = match self.get("mode").map(str::to_ascii_uppercase).as_deref() {
            None | Some("PERMISSIVE") => false,
            Some("FAILFAST") => true,
            Some(other) => bail!(InvalidParameterValue, "the mode must be PERMISSIVE or FAILFAST, not {other}"),
        };
        let name = self.get("columnNameOfCorruptRecord").unwrap_or("_corrupt_record");
        let fields = if let DataType::Struct(fields) = schema { fields.clone() } else { Fields::empty() };
        match fields.find(name) {
            Some((_, field)) if !field.data_type().is_string() => bail!(DatatypeMismatch, "{name} must be a string"),
            found => Ok(OnFault { fails, keeper: found.map(|(at, _)| at), width: fields.len() }),
        }
    }
}

/// What becomes of a record that does not match its schema.
pub struct OnFault {
    fails: bool,
    /// The field that keeps the text of such a record.
    pub keeper: Option<usize>,
    width: usize,
}

impl OnFault {
    /// Takes what could be read of the text, and whether that was all of it.
    pub fn settle(&self, read: Datum, is_whole: bool, text: &str) -> Result<Datum> {
        if !is_whole && self.fails {
            let error = err!(InvalidTextRepresentation, "a record does not match its schema");
            return Err(error.hint("Set the option mode to PERMISSIVE to get NULL for what cannot be read."));
        }
        let mut record = match read {
            Datum::Parts(parts) => parts,
            Datum::Null if !is_whole && self.width > 0 => vec![Datum::Null; self.width],
            other => return Ok(other),
        };
        if let Some(field) = self.keeper.and_then(|at| record.get_mut(at)) {
            *field = if is_whole { Datum::Null } else { Datum::text(text) };
        }
        Ok(Datum::Parts(record))
    }
}

/// How values are written in a document.
pub struct Formats {
    pub zone: Zone,
    pub fields: Option<Qualifier>,
    date: Option<Pattern>,
    timestamp: Option<Pattern>,
    local: Option<Pattern>,
}

impl Formats {
    pub fn has_date_pattern(&self) -> bool {
        self.date.is_some()
    }

    /// Reads a value that is not nested.
    pub fn read(&self, text: &str, to: &DataType) -> Option<Datum> {
        let time = |pattern: &Option<Pattern>| match pattern {
            Some(pattern) => pattern.parse(text).ok(),
            None => calendar::parse_timestamp(text.trim()),
        };
        Some(match to {
            DataType::Utf8 | DataType::Utf8View => Datum::text(text),
            DataType::Binary => Datum::Bytes(text.into()),
            DataType::Boolean => Datum::Boolean(text.to_ascii_lowercase().parse().ok()?),
            DataType::Int8 => Datum::Int(text.parse::<i8>().ok()?.into()),
            DataType::Int16 => Datum::Int(text.parse::<i16>().ok()?.into()),
            DataType::Int32 => Datum::Int(text.parse::<i32>().ok()?.into()),
            DataType::Int64 => Datum::Int(text.parse().ok()?),
            DataType::Float32 => Datum::Double(text.trim().parse::<f32>().ok()?.into()),
            DataType::Float64 => Datum::Double(text.trim().parse().ok()?),
            DataType::Decimal128(..) => {
                let shape = Shape::of(to)?;
                Datum::Decimal(shape.fit(Numeral::parse(&text.replace(',', ""))?.at_scale(shape.scale)?)?)
            }
            DataType::Date32 if self.date.is_none() => Datum::Int(calendar::parse_date(text.trim())?),
            DataType::Date32 => Datum::Int(time(&self.date)?.0.div_euclid(DAY)),
            DataType::Timestamp(_, None) => Datum::Int(time(&self.local).filter(|(_, zone)| zone.is_none())?.0),
            DataType::Timestamp(..) => {
                let (local, zone) = time(&self.timestamp)?;
                Datum::Int(zone.unwrap_or(self.zone).to_utc(local))
            }
            _ => return None,
        })
    }

    /// Prints values that are not nested.
    pub fn printer<'a>(&'a self, array: &'a dyn Array) -> Result<Printer<'a>> {
        let (given, standard, unit, zone) = match array.data_type() {
            DataType::Date32 if self.date.is_some() => (&self.date, "", DAY, Zone::UTC),
            DataType::Timestamp(_, None) => (&self.local, "yyyy-MM-dd'T'HH:mm:ss.SSS", 1, Zone::UTC),
            DataType::Timestamp(..) => (&self.timestamp, "yyyy-MM-dd'T'HH:mm:ss.SSSXXX", 1, self.zone),
            _ => return Ok(text::qualified_printer(array, self.zone, self.fields)),
        };
        let (standard, column) = (Pattern::compile(standard)?, Column::new(array));
        Ok(Box::new(move |row, out| {
            out.push_str(&given.as_ref().unwrap_or(&standard).format(column.int(row).saturating_mul(unit), zone));
        }))
    }
}

/// Whether every part of a type can be read from a document. A map's keys must be strings, and an interval is read by
/// its fields, which the type does not keep.
fn is_readable(data_type: &DataType) -> bool {
    match (data_type, map_entry(data_type)) {
        (_, Some((key, value))) => key.data_type().is_string() && is_readable(value.data_type()),
        (DataType::List(item), _) => is_readable(item.data_type()),
        (DataType::Struct(fields), _) => fields.iter().all(|field| is_readable(field.data_type())),
        _ => !is_interval(data_type),
    }
}
