//! Functions of XML text. In a struct, `_name` is an attribute and `_VALUE` is an element's own text.

use std::collections::BTreeMap;

use datafusion::arrow::array::{Array, AsArray};
use datafusion::arrow::datatypes::DataType::{self, Boolean, Float32, Float64, Int16, Int32, Int64};

use super::csv::infer;
use super::json::only_text;
use super::text::texts;
use crate::error::Result;
use crate::functions::args::{Args, Compiled};
use crate::functions::cast::text::printed;
use crate::functions::datum::Datum;
use crate::functions::inference::Inferred;
use crate::functions::options::{self, Formats, Options};
use crate::functions::registry::{Definition, Scalar, define};
use crate::functions::row::{Column, Output};
use crate::functions::xml::xpath::{Value, XPath};
use crate::functions::xml::{Document, Kind};
use crate::functions::{Typed, string};
use crate::types::{STRING, array_of, is_variant, sql_name};
use crate::{bail, err};

pub const FUNCTIONS: &[Definition<Scalar>] = &[
    define("xpath", 2..=2, |a| {
        search(a, array_of(STRING), |value, document| {
            let nodes = value.nodes()?.into_iter().map(|id| &document.nodes[id]);
            let has_value = |kind| matches!(kind, Kind::Attribute | Kind::Text);
            Ok(Datum::Parts(
                nodes.map(|it| if has_value(it.kind) { Datum::text(&it.value) } else { Datum::Null }).collect(),
            ))
        })
    }),
    define("xpath_string", 2..=2, |a| search(a, STRING, |it, xml| Ok(Datum::Text(it.text(xml))))),
    define("xpath_boolean", 2..=2, |a| search(a, Boolean, |it, _| Ok(Datum::Boolean(it.boolean())))),
    define("xpath_short", 2..=2, |a| search(a, Int16, |it, xml| Ok(Datum::Int((it.number(xml) as i32 as i16).into())))),
    define("xpath_int", 2..=2, |a| search(a, Int32, |it, xml| Ok(Datum::Int((it.number(xml) as i32).into())))),
    define("xpath_long", 2..=2, |a| search(a, Int64, |it, xml| Ok(Datum::Int(it.number(xml) as i64)))),
    define("xpath_float", 2..=2, |a| search(a, Float32, |it, xml| Ok(Datum::Double(it.number(xml))))),
    define("xpath_double xpath_number", 2..=2, |a| search(a, Float64, |it, xml| Ok(Datum::Double(it.number(xml))))),
    define("from_xml", 2..=3, from_xml),
    define("to_xml", 1..=2, to_xml),
    define("schema_of_xml", 1..=2, schema_of_xml),
];

const OPTIONS: &str = "attributePrefix valueTag excludeAttribute rowTag";
/// The number of a document's outermost element.
const RECORD: usize = 1;

fn parse(text: &str) -> Result<Document<'_>> {
    Document::parse(text).ok_or_else(|| err!(InvalidTextRepresentation, "the text is not valid XML"))
}

fn search(args: Args, returns: DataType, f: fn(Value, &Document) -> Result<Datum>) -> Result<Typed> {
    let args = texts(args)?;
    let path = Compiled::new(&args.values[1], |text| (!text.is_empty()).then(|| XPath::compile(text)).transpose())?;
    args.data(returns, move |row| {
        path.with(row.text(1), |path| match path {
            Some(path) if !row.text(0).is_empty() => {
                let document = parse(row.text(0))?;
                f(path.evaluate(&document)?, &document)
            }
            _ => Ok(Datum::Null),
        })
    })
}

/// How elements correspond to structs.
struct Mapping {
    prefix: String,
    own_text: String,
    has_attributes: bool,
    formats: Formats,
}

/// What a field of a struct is read from.
enum Part<'a> {
    Text(&'a str),
    Element(usize),
}

impl Mapping {
    fn new(options: &Options, args: &Args) -> Result<Self> {
        Ok(Self {
            prefix: options.get("attributePrefix").unwrap_or("_").to_owned(),
            own_text: options.get("valueTag").unwrap_or("_VALUE").to_owned(),
            has_attributes: !options.flag("excludeAttribute", false)?,
            formats: options.formats(args)?,
        })
    }

    fn parts<'a>(&self, document: &'a Document, element: usize) -> Vec<(String, Part<'a>)> {
        let part = |id: usize| {
            let node = &document.nodes[id];
            match (node.kind, node.value.trim()) {
                (Kind::Element, _) => Some((node.name.clone(), Part::Element(id))),
                (Kind::Attribute, text) if self.has_attributes => {
                    Some((self.prefix.clone() + &node.name, Part::Text(text)))
                }
                (Kind::Text, text) if !text.is_empty() => Some((self.own_text.clone(), Part::Text(text))),
                _ => None,
            }
        };
        document.parts(element).filter_map(part).collect()
    }

    fn read(&self, document: &Document, part: &Part, to: &DataType, is_whole: &mut bool) -> Datum {
        let read = match (part, to) {
            (Part::Text(""), _) if !to.is_string() => Some(Datum::Null),
            (Part::Text(text), _) => self.formats.read(text, to),
            (Part::Element(id), DataType::Struct(fields)) => {
                let parts = self.parts(document, *id);
                let values = fields.iter().map(|field| {
                    let named = parts.iter().filter(|(name, _)| name == field.name());
                    let (each, is_list) = match field.data_type() {
                        DataType::List(item) => (item.data_type(), true),
                        single => (single, false),
                    };
                    let mut values: Vec<_> = named.map(|(_, part)| self.read(document, part, each, is_whole)).collect();
                    if is_list && !values.is_empty() { Datum::Parts(values) } else { values.pop().unwrap_or_default() }
                });
                Some(Datum::Parts(values.collect()))
            }
            (Part::Element(id), _) if document.parts(*id).any(|part| document.nodes[part].kind == Kind::Element) => {
                to.is_string().then(|| Datum::text(document.nodes[*id].inner.trim()))
            }
            (Part::Element(id), _) => return self.read(document, &Part::Text(document.text(*id).trim()), to, is_whole),
        };
        *is_whole &= read.is_some();
        read.unwrap_or_default()
    }

    fn infer(&self, document: &Document, part: &Part) -> Inferred {
        let id = match part {
            Part::Text("") => return Inferred::Unknown,
            Part::Text(text) => return infer(text, &self.formats),
            Part::Element(id) => *id,
        };
        let mut found: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (name, part) in self.parts(document, id) {
            found.entry(name).or_default().push(self.infer(document, &part));
        }
        let field = |(name, mut types): (String, Vec<_>)| {
            (name, if types.len() == 1 { types.remove(0) } else { Inferred::array(types.into_iter()) })
        };
        let mut fields: BTreeMap<_, _> = found.into_iter().map(field).collect();
        if id != RECORD && fields.keys().all(|name| *name == self.own_text) {
            return fields.remove(&self.own_text).unwrap_or_default();
        }
        Inferred::Object(fields)
    }

    /// Appends an element for a value, or one for each element of an array.
    fn write(&self, name: &str, array: &dyn Array, row: usize, indent: &str, out: &mut Vec<String>) -> Result<()> {
        let text = |array: &dyn Array| -> Result<String> {
            Ok(printed(&self.formats.printer(array)?, row).replace('&', "&amp;").replace('<', "&lt;"))
        };
        match array.data_type() {
            _ if Column::new(array).is_null(row) => {}
            DataType::List(_) => {
                let items = array.as_list::<i32>().value(row);
                (0..items.len()).try_for_each(|at| self.write(name, &items, at, indent, out))?;
            }
            DataType::Struct(fields) => {
                let (mut tag, mut own, mut lines) = (name.to_owned(), String::new(), Vec::new());
                for (field, values) in fields.iter().zip(array.as_struct().columns()) {
                    match field.name().strip_prefix(&self.prefix) {
                        _ if Column::new(values).is_null(row) => {}
                        _ if *field.name() == self.own_text => own = text(values)?,
                        Some(attribute) => tag += &format!(" {attribute}=\"{}\"", text(values)?.replace('"', "&quot;")),
                        None => self.write(field.name(), values, row, &format!("{indent}    "), &mut lines)?,
                    }
                }
                out.push(match (lines.is_empty(), own.is_empty()) {
                    (true, true) => format!("{indent}<{tag}/>"),
                    (true, false) => format!("{indent}<{tag}>{own}</{name}>"),
                    (false, _) => format!("{indent}<{tag}>{own}\n{}\n{indent}</{name}>", lines.join("\n")),
                });
            }
            _ => out.push(format!("{indent}<{name}>{}</{name}>", text(array)?)),
        }
        Ok(())
    }
}

fn check_record(data_type: &DataType) -> Result<()> {
    fn fits(data_type: &DataType) -> bool {
        match data_type {
            DataType::Struct(fields) => !is_variant(data_type) && fields.iter().all(|field| fits(field.data_type())),
            DataType::List(item) => !matches!(item.data_type(), DataType::List(_)) && fits(item.data_type()),
            other => !other.is_nested() && *other != DataType::Binary,
        }
    }
    match data_type {
        DataType::Struct(_) if fits(data_type) => Ok(()),
        DataType::Struct(_) => bail!(FeatureNotSupported, "XML of {} is not supported", sql_name(data_type)),
        _ => bail!(DatatypeMismatch, "a record of XML is a struct, not {}", sql_name(data_type)),
    }
}

fn from_xml(args: Args) -> Result<Typed> {
    let (schema, options) = (options::schema(&args, 1)?, Options::of(&args, 2, OPTIONS)?);
    check_record(&schema)?;
    let (mapping, on_fault) = (Mapping::new(&options, &args)?, options.on_fault(&schema)?);
    only_text(args)?.data(schema.clone(), move |row| {
        let document = Document::parse(row.text(0));
        let mut is_whole = document.is_some();
        let read = document.map(|document| mapping.read(&document, &Part::Element(RECORD), &schema, &mut is_whole));
        on_fault.settle(read.unwrap_or_default(), is_whole, row.text(0))
    })
}

fn to_xml(args: Args) -> Result<Typed> {
    check_record(&args.type_of(0))?;
    let options = Options::of(&args, 1, OPTIONS)?;
    let (mapping, tag) = (Mapping::new(&options, &args)?, options.get("rowTag").unwrap_or("ROW").to_owned());
    args.arrays(STRING, move |batch| {
        let structs = batch.full(0)?;
        let record = |row| {
            let mut records = Vec::new();
            mapping.write(&tag, &structs, row, "", &mut records).map(|()| records.pop())
        };
        String::collect((0..batch.rows).map(record).collect::<Result<_>>()?)
    })
}

fn schema_of_xml(args: Args) -> Result<Typed> {
    let mapping = Mapping::new(&Options::of(&args, 1, OPTIONS)?, &args)?;
    let inferred = mapping.infer(&parse(args.constant_text(0)?)?, &Part::Element(RECORD));
    Ok(string(inferred.as_schema().as_deref().unwrap_or("STRUCT<>")))
}
