//! An Avro schema, and the types that Spark gives its parts.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_schema::{DECIMAL128_MAX_PRECISION, DataType, TimeUnit};
use serde_json::Value;

use crate::batch::json_string;
use crate::columns::{STRING, repeated, timestamp};
use crate::error::shown;
use crate::shape::{Members, Shape, too_many_columns};
use crate::tree::too_deep;
use crate::{Error, ErrorKind, Result, limits};

/// For a schema's text, and for the full names of its types.
const MOST_BYTES: usize = 16 * limits::MIB;

pub enum Schema {
    Null,
    Boolean,
    Int,
    Long,
    Float,
    Double,
    String,
    /// `size` is that of a `fixed`.
    Bytes {
        size: Option<usize>,
    },
    Decimal {
        size: Option<usize>,
        precision: u8,
        scale: u8,
    },
    Date,
    Timestamp {
        per_second: i64,
        is_local: bool,
    },
    /// The symbols as JSON strings.
    Enum(Vec<String>),
    Array(Arc<Schema>),
    Map(Arc<Schema>),
    Record(Vec<Member>),
    /// A union whose branches share a type.
    Either(Vec<Arc<Schema>>),
    /// Any other union: a struct of `member0`, `member1`..., of which one is set.
    OneOf(Vec<Member>),
}

pub struct Member {
    pub name: String,
    /// The name as a JSON string.
    pub key: String,
    pub schema: Arc<Schema>,
}

impl Member {
    fn new(name: &str, schema: Arc<Schema>) -> Self {
        Self { name: name.to_owned(), key: json_string(name), schema }
    }
}

impl Schema {
    /// A record, whose fields are the columns. Any other schema becomes its one field, `value`.
    pub fn parse(json: &[u8]) -> Result<Self> {
        if json.len() > MOST_BYTES {
            return Err(too_large());
        }
        let json: Value = serde_json::from_slice(json).map_err(|error| invalid(&error.to_string()))?;
        let schema = Parser::default().parse(&json, "")?;
        schema.measure(0, 0, &mut 0)?;
        Ok(match &*schema {
            Self::Record(fields) => {
                Self::Record(fields.iter().map(|f| Member::new(&f.name, Arc::clone(&f.schema))).collect())
            }
            _ => Self::Record(vec![Member::new("value", schema)]),
        })
    }

    /// A named type may be used many times, so a short schema can stand for a vast one. Each use keeps a copy of its
    /// path, the names of the fields that lead to it, so a long path counts as several fields.
    fn measure(&self, depth: usize, path_length: usize, count: &mut usize) -> Result<()> {
        *count += 1 + path_length / 256;
        if depth >= limits::DEPTH - 1 {
            return Err(too_deep());
        }
        if *count > 4 * limits::COLUMNS {
            return Err(too_many_columns());
        }
        let mut inner = |name: &str, schema: &Self| schema.measure(depth + 1, path_length + name.len(), count);
        match self {
            Self::Array(item) | Self::Map(item) => inner("", item),
            Self::Record(members) | Self::OneOf(members) => {
                members.iter().try_for_each(|member| inner(&member.name, &member.schema))
            }
            Self::Either(branches) => branches.iter().try_for_each(|branch| inner("", branch)),
            _ => Ok(()),
        }
    }

    pub fn shape(&self) -> Shape {
        Shape::Stated(match self {
            Self::Null => return Shape::Unknown,
            Self::Boolean => DataType::Boolean,
            Self::Int => DataType::Int32,
            Self::Long => DataType::Int64,
            Self::Float => DataType::Float32,
            Self::Double => DataType::Float64,
            Self::String | Self::Enum(_) => STRING,
            Self::Bytes { .. } => DataType::Binary,
            Self::Decimal { precision, scale, .. } => DataType::Decimal128(*precision, *scale as i8),
            Self::Date => DataType::Date32,
            Self::Timestamp { is_local: true, .. } => DataType::Timestamp(TimeUnit::Microsecond, None),
            Self::Timestamp { .. } => timestamp(),
            Self::Array(item) => return Shape::List(Box::new(item.shape())),
            Self::Map(value) => return Shape::Map(Box::new(value.shape())),
            Self::Record(fields) | Self::OneOf(fields) => {
                let mut members = Members::default();
                for field in fields.iter().filter(|field| !field.name.is_empty()) {
                    *members.entry(&field.name) = field.schema.shape();
                }
                return Shape::Struct(members);
            }
            Self::Either(branches) => {
                let mut shape = Shape::Unknown;
                branches.iter().for_each(|branch| shape.merge(branch.shape()));
                return shape;
            }
        })
    }
}

#[derive(Default)]
struct Parser {
    /// By full name. `None` while a record's own fields are being read.
    named: HashMap<String, Option<Arc<Schema>>>,
    /// Each full name repeats its namespace.
    name_bytes: usize,
}

impl Parser {
    /// The recursion is bounded by `serde_json`'s limit on nesting.
    fn parse(&mut self, json: &Value, namespace: &str) -> Result<Arc<Schema>> {
        let name = match (json, &json["type"]) {
            (Value::Array(branches), _) => {
                let branches = branches.iter().map(|branch| self.parse(branch, namespace)).collect::<Result<_>>()?;
                return Ok(Arc::new(union(branches)));
            }
            (Value::String(name), _) | (_, Value::String(name)) => name.as_str(),
            (_, Value::Null) => return Err(invalid("a type is missing")),
            (_, inner) => return self.parse(inner, namespace),
        };
        let timestamp =
            |per_second, logical: &str| Schema::Timestamp { per_second, is_local: logical.starts_with("local-") };
        Ok(Arc::new(match (name, json["logicalType"].as_str().unwrap_or_default()) {
            ("null", _) => Schema::Null,
            ("boolean", _) => Schema::Boolean,
            ("int", "date") => Schema::Date,
            ("int", _) => Schema::Int,
            ("long", logical @ ("timestamp-millis" | "local-timestamp-millis")) => timestamp(1_000, logical),
            ("long", logical @ ("timestamp-micros" | "local-timestamp-micros")) => timestamp(1_000_000, logical),
            ("long", logical @ ("timestamp-nanos" | "local-timestamp-nanos")) => timestamp(1_000_000_000, logical),
            ("long", _) => Schema::Long,
            ("float", _) => Schema::Float,
            ("double", _) => Schema::Double,
            ("string", _) => Schema::String,
            ("bytes", _) => bytes(json, None)?,
            ("array", _) => Schema::Array(self.parse(&json["items"], namespace)?),
            ("map", _) => Schema::Map(self.parse(&json["values"], namespace)?),
            ("record" | "error" | "enum" | "fixed", _) => return self.define(name, json, namespace),
            _ => return self.look_up(name, namespace),
        }))
    }

    fn look_up(&self, name: &str, namespace: &str) -> Result<Arc<Schema>> {
        let found = self.named.get(&full_name(name, namespace)).or_else(|| self.named.get(name));
        found.ok_or_else(|| invalid(&format!("the type {} is not defined", shown(name))))?.clone().ok_or_else(|| {
            Error::new(ErrorKind::Unsupported, format!("the type {} holds itself, which no SQL type can", shown(name)))
        })
    }

    fn define(&mut self, kind: &str, json: &Value, namespace: &str) -> Result<Arc<Schema>> {
        let name =
            full_name(json["name"].as_str().unwrap_or_default(), json["namespace"].as_str().unwrap_or(namespace));
        self.name_bytes += name.len();
        if self.name_bytes > MOST_BYTES {
            return Err(too_large());
        }
        let list = |key: &str| json[key].as_array().ok_or_else(|| invalid(&format!("{} has no {key}", shown(&name))));
        let schema = Arc::new(match kind {
            "fixed" => bytes(json, Some(json["size"].as_u64().ok_or_else(|| invalid("a size is missing"))? as usize))?,
            "enum" => Schema::Enum(list("symbols")?.iter().map(Value::to_string).collect()),
            _ => {
                self.named.insert(name.clone(), None);
                let namespace = name.rsplit_once('.').map_or("", |(namespace, _)| namespace);
                let field = |field: &Value| {
                    let name = field["name"].as_str().filter(|name| !name.is_empty());
                    Ok(Member::new(
                        name.ok_or_else(|| invalid("a field has no name"))?,
                        self.parse(&field["type"], namespace)?,
                    ))
                };
                let fields = list("fields")?.iter().map(field).collect::<Result<Vec<_>>>()?;
                if let Some(name) = repeated(fields.iter().map(|field| field.name.as_str())) {
                    return Err(Error::new(
                        ErrorKind::DuplicateColumn,
                        format!("more than one field is named {}", shown(name)),
                    ));
                }
                Schema::Record(fields)
            }
        });
        // Checked as it grows, since even dropping a long chain of named types would recurse.
        schema.measure(0, 0, &mut 0)?;
        self.named.insert(name, Some(Arc::clone(&schema)));
        Ok(schema)
    }
}

fn full_name(name: &str, namespace: &str) -> String {
    if name.contains('.') || namespace.is_empty() { name.to_owned() } else { format!("{namespace}.{name}") }
}

fn bytes(json: &Value, size: Option<usize>) -> Result<Schema> {
    if json["logicalType"] != "decimal" {
        return Ok(Schema::Bytes { size });
    }
    let (precision, scale) = (json["precision"].as_u64().unwrap_or(0), json["scale"].as_u64().unwrap_or(0));
    if !(1..=DECIMAL128_MAX_PRECISION.into()).contains(&precision) || scale > precision {
        return Err(Error::new(ErrorKind::Unsupported, format!("DECIMAL({precision},{scale}) is not supported")));
    }
    Ok(Schema::Decimal { size, precision: precision as u8, scale: scale as u8 })
}

fn union(branches: Vec<Arc<Schema>>) -> Schema {
    use Schema::{Double, Float, Int, Long, Null};
    let typed: Vec<_> = branches.iter().map(|branch| &**branch).filter(|branch| !matches!(branch, Null)).collect();
    if matches!(typed[..], [] | [_] | [Int | Long, Int | Long] | [Float | Double, Float | Double]) {
        return Schema::Either(branches);
    }
    let mut names = (0..).map(|index| format!("member{index}"));
    let mut name = |branch: &Schema| if matches!(branch, Null) { None } else { names.next() }.unwrap_or_default();
    Schema::OneOf(branches.into_iter().map(|branch| Member::new(&name(&branch), branch)).collect())
}

fn too_large() -> Error {
    Error::too_large("the Avro schema", MOST_BYTES)
}

fn invalid(reason: &str) -> Error {
    Error::malformed(format!("the Avro schema is not valid: {reason}"))
}
