//! Functions of JSON text.

use base64::prelude::{BASE64_STANDARD, Engine};
use datafusion::arrow::datatypes::DataType::{self, Boolean, Float64, Int32, Int64};

use super::text::texts;
use crate::error::Result;
use crate::functions::Typed;
use crate::functions::args::{Args, Compiled};
use crate::functions::calendar::SECOND;
use crate::functions::datum::Datum;
use crate::functions::inference::Inferred;
use crate::functions::json::{self, Grammar, Json, is_integer, path};
use crate::functions::options::{self, Formats, Options};
use crate::functions::registry::{Definition, Scalar, define};
use crate::functions::variant::Tree;
use crate::types::{STRING, array_of, is_variant, map_entry, sql_name};
use crate::{bail, err};

pub const FUNCTIONS: &[Definition<Scalar>] = &[
    define("get_json_object", 2..=2, get),
    define("json_array_length", 1..=1, |a| {
        only_text(a)?.rows(Int32, |r| match Grammar::lenient().parse(r.text(0))? {
            Json::Array(items) => Some(items.len() as i64),
            _ => None,
        })
    }),
    define("json_object_keys", 1..=1, |a| {
        only_text(a)?.rows(array_of(STRING), |r| match Grammar::lenient().parse(r.text(0))? {
            Json::Object(fields) => Some(fields.into_iter().map(|(key, _)| key.into_owned()).collect::<Vec<_>>()),
            _ => None,
        })
    }),
    define("from_json", 2..=3, from_json),
    define("to_json", 1..=2, to_json),
    define("schema_of_json", 1..=2, schema_of_json),
];

const READING: &str = "allowSingleQuotes allowUnquotedControlChars allowNumericLeadingZeros allowUnquotedFieldNames \
    allowComments allowBackslashEscapingAnyCharacter allowNonNumericNumbers primitivesAsString prefersDecimal multiLine";

/// A document is a string already: nothing is converted to one.
pub fn only_text(args: Args) -> Result<Args> {
    match args.type_of(0) {
        text if text.is_string() || text.is_null() => args.coerce(0, &STRING),
        _ => Err(args.mismatch(0, "a string")),
    }
}

fn get(args: Args) -> Result<Typed> {
    let args = texts(args)?;
    let steps = Compiled::new(&args.values[1], |text| Ok(path::parse(text, &['\''])))?;
    args.try_rows(STRING, move |row| {
        let find = |steps: &[_]| path::find(&Grammar::lenient().parse(row.text(0))?, steps);
        steps.with(row.text(1), |steps| Ok(steps.as_deref().and_then(find)))
    })
}

fn to_json(args: Args) -> Result<Typed> {
    if !args.type_of(0).is_nested() {
        return Err(args.mismatch(0, "a struct, an array, a map or a variant"));
    }
    let options = Options::of(&args, 1, "ignoreNullFields")?;
    let (formats, keeps_nulls) = (options.formats(&args)?, !options.flag("ignoreNullFields", true)?);
    args.arrays(STRING, move |batch| json::print(&batch.full(0)?, &formats, keeps_nulls))
}

fn grammar(options: &Options) -> Result<Grammar> {
    Ok(Grammar {
        single_quotes: options.flag("allowSingleQuotes", true)?,
        control_characters: options.flag("allowUnquotedControlChars", false)?,
        leading_zeros: options.flag("allowNumericLeadingZeros", false)?,
        bare_keys: options.flag("allowUnquotedFieldNames", false)?,
        comments: options.flag("allowComments", false)?,
        any_escape: options.flag("allowBackslashEscapingAnyCharacter", false)?,
        non_numbers: options.flag("allowNonNumericNumbers", true)?,
        trailer: true,
    })
}

fn from_json(args: Args) -> Result<Typed> {
    let (schema, options) = (options::schema(&args, 1)?, Options::of(&args, 2, READING)?);
    if !schema.is_nested() {
        bail!(DatatypeMismatch, "JSON cannot be read as {}", sql_name(&schema));
    }
    let (grammar, formats) = (grammar(&options)?, options.formats(&args)?);
    let on_fault = options.on_fault(if is_variant(&schema) { &DataType::Null } else { &schema })?;
    let takes_one = matches!(&schema, DataType::List(item) if matches!(item.data_type(), DataType::Struct(_)));
    only_text(args)?.data(schema.clone(), move |row| {
        if row.text(0).trim().is_empty() {
            return Ok(Datum::Null);
        }
        let mut reader = Reader { formats: &formats, is_whole: true };
        let read = match grammar.parse(row.text(0)) {
            Some(object @ Json::Object(_)) if takes_one => reader.read(&Json::Array(vec![object]), &schema),
            Some(Json::Null) if !is_variant(&schema) => None,
            parsed => parsed.and_then(|json| reader.read(&json, &schema)),
        };
        let is_whole = reader.is_whole && read.is_some();
        on_fault.settle(read.unwrap_or_default(), is_whole, row.text(0))
    })
}

struct Reader<'a> {
    formats: &'a Formats,
    is_whole: bool,
}

impl Reader<'_> {
    /// A value of the wrong type spoils the array or map that it is in, but only its own field of a struct.
    fn read(&mut self, json: &Json, to: &DataType) -> Option<Datum> {
        Some(match (json, to) {
            _ if is_variant(to) => Tree::of_json(json).and_then(|tree| tree.encode()).ok()?,
            (Json::Null, _) => Datum::Null,
            (Json::Text(text), _) if to.is_string() => Datum::text(text.as_ref()),
            _ if to.is_string() => Datum::Text(json.to_string()),
            (Json::Array(items), DataType::List(item)) => {
                Datum::Parts(items.iter().map(|it| self.read(it, item.data_type())).collect::<Option<_>>()?)
            }
            (Json::Object(given), DataType::Struct(fields)) => {
                let mut parts = vec![Datum::Null; fields.len()];
                for (key, value) in given {
                    let Some((at, field)) = fields.find(key) else { continue };
                    match self.read(value, field.data_type()) {
                        Some(part) => parts[at] = part,
                        None => self.is_whole = false,
                    }
                }
                Datum::Parts(parts)
            }
            (Json::Object(given), _) => {
                let to = map_entry(to)?.1.data_type();
                let entries = given.iter().map(|(key, value)| Some(Datum::entry(key, self.read(value, to)?)));
                Datum::Parts(entries.collect::<Option<_>>()?)
            }
            (Json::Boolean(value), Boolean) => Datum::Boolean(*value),
            (Json::Number(seconds), DataType::Timestamp(_, Some(_))) => {
                Datum::Int(seconds.parse::<i64>().ok()?.checked_mul(SECOND)?)
            }
            (Json::Number(number), _) if to.is_numeric() => self.formats.read(number, to)?,
            (Json::Text(text), DataType::Binary) => Datum::Bytes(BASE64_STANDARD.decode(text.as_bytes()).ok()?),
            (Json::Text(text), _) if to.is_floating() => {
                let is_special = ["NaN", "Infinity", "+Infinity", "-Infinity", "+INF", "-INF"].contains(&text.as_ref());
                self.formats.read(text, to).filter(|_| is_special)?
            }
            (Json::Text(text), _) if to.is_decimal() || to.is_temporal() => self.formats.read(text, to)?,
            _ => return None,
        })
    }
}

fn schema_of_json(args: Args) -> Result<Typed> {
    let (text, options) = (args.constant_text(0)?, Options::of(&args, 1, READING)?);
    if options.get("timestampFormat").is_some() {
        bail!(FeatureNotSupported, "inferring timestamps from JSON is not supported");
    }
    let json = if text.trim().is_empty() { Some(Json::Null) } else { grammar(&options)?.parse(text) };
    let json = json.ok_or_else(|| err!(InvalidTextRepresentation, "the text is not valid JSON"))?;
    let inferred = infer(&json, options.flag("primitivesAsString", false)?, options.flag("prefersDecimal", false)?);
    let empty = if matches!(json, Json::Array(_)) { "ARRAY<STRUCT<>>" } else { "STRUCT<>" };
    Ok(crate::functions::string(inferred.as_schema().as_deref().unwrap_or(empty)))
}

fn infer(json: &Json, as_strings: bool, as_decimals: bool) -> Inferred {
    let inner = |json| infer(json, as_strings, as_decimals);
    match json {
        Json::Null => Inferred::Unknown,
        Json::Text(text) if text.is_empty() => Inferred::Unknown,
        Json::Array(items) => Inferred::array(items.iter().map(inner)),
        Json::Object(fields) => Inferred::Object(fields.iter().map(|(key, it)| (key.to_string(), inner(it))).collect()),
        _ if as_strings => Inferred::Atomic(STRING),
        Json::Text(text) => Inferred::decimal(text).filter(|_| as_decimals).unwrap_or(Inferred::Atomic(STRING)),
        Json::Boolean(_) => Inferred::Atomic(Boolean),
        Json::Number(number) if number.parse::<i64>().is_ok() => Inferred::Atomic(Int64),
        Json::Number(number) => {
            Inferred::decimal(number).filter(|_| as_decimals || is_integer(number)).unwrap_or(Inferred::Atomic(Float64))
        }
    }
}
