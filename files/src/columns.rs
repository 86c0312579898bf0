//! The reader's columns: what the files hold, overruled by what the caller wants.

use std::collections::HashSet;
use std::sync::Arc;

use arrow_schema::{DataType, Field, FieldRef, Fields, TimeUnit};

use crate::error::shown;
use crate::options::Mode;
use crate::reader::Setup;
use crate::{Error, ErrorKind, Format, Result};

pub const STRING: DataType = DataType::Utf8View;

pub fn timestamp() -> DataType {
    DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into()))
}

/// The form that a type takes inside a struct, array or map.
pub fn nested(data_type: DataType) -> DataType {
    if data_type == STRING { DataType::Utf8 } else { data_type }
}

pub fn same_name(a: &str, b: &str) -> bool {
    a.eq_ignore_ascii_case(b) || (!a.is_ascii() && a.to_lowercase() == b.to_lowercase())
}

pub fn find<'a>(fields: &'a Fields, name: &str) -> Option<&'a FieldRef> {
    fields.iter().find(|field| same_name(field.name(), name))
}

/// The first name that an earlier one repeats.
pub fn repeated<'a>(mut names: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let mut seen = HashSet::new();
    names.find(|name| !seen.insert(name.to_lowercase()))
}

pub struct Planned {
    pub field: FieldRef,
    pub source: Source,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    Inferred,
    /// From the schema or a hint, which leave out what they do not name.
    Declared,
    Target,
    /// The whole record as JSON.
    Record,
    Rescued,
    Corrupt,
}

impl Planned {
    pub fn new(name: &str, data_type: DataType, source: Source) -> Self {
        Self { field: Arc::new(Field::new(name, data_type, true)), source }
    }

    /// Whether it takes its values from a column of the files.
    pub fn is_read(&self) -> bool {
        matches!(self.source, Source::Inferred | Source::Declared | Source::Target)
    }
}

impl Setup {
    /// The column of this name, if the caller has chosen its type.
    pub fn typed(&self, name: &str) -> Option<Planned> {
        let hinted = find(&self.wanted.hints, name).map(|hint| (name, hint, Source::Declared));
        let targeted = || find(&self.wanted.target, name).map(|field| (field.name().as_str(), field, Source::Target));
        hinted.or_else(targeted).map(|(name, field, source)| Planned::new(name, field.data_type().clone(), source))
    }

    /// The columns that hold what did not fit the others.
    pub fn fault_columns(&self) -> Vec<Planned> {
        const CORRUPT: &str = "_corrupt_record";
        let schema = self.wanted.schema.as_ref().filter(|_| self.options.mode == Some(Mode::Permissive));
        let corrupt = self.options.corrupt_column.as_deref().or_else(|| find(schema?, CORRUPT).map(|_| CORRUPT));
        let names = [(corrupt, Source::Corrupt), (self.options.rescued_column.as_deref(), Source::Rescued)];
        names.into_iter().filter_map(|(name, source)| Some(Planned::new(name?, STRING, source))).collect()
    }
}

/// `found` is what the survey saw, if there was no schema to go by.
pub fn plan(setup: &Setup, found: Vec<(String, DataType)>) -> Result<Vec<Planned>> {
    let declared = |field: &FieldRef| {
        let data_type = find(&setup.wanted.hints, field.name()).unwrap_or(field).data_type();
        Planned::new(field.name(), data_type.clone(), Source::Declared)
    };
    let inferred =
        |(name, data_type): (String, _)| setup.typed(&name).unwrap_or(Planned::new(&name, data_type, Source::Inferred));
    let mut columns: Vec<_> = match (&setup.options.variant_column, &setup.wanted.schema) {
        (Some(name), _) => vec![Planned::new(name, STRING, Source::Record)],
        (None, Some(schema)) => schema.iter().map(declared).collect(),
        (None, None) => found.into_iter().map(inferred).collect(),
    };
    let place = |columns: &[Planned], name| columns.iter().position(|column| same_name(column.field.name(), name));
    for hint in &setup.wanted.hints {
        if place(&columns, hint.name()).is_some() {
            continue;
        }
        let (root, path) = hint.name().split_once('.').unwrap_or_default();
        let Some(column) = place(&columns, root).filter(|_| !path.is_empty()).map(|at| &mut columns[at]) else {
            columns.push(declared(hint));
            continue;
        };
        let path: Vec<_> = path.split('.').collect();
        let data_type = retyped(column.field.data_type(), &path, hint.data_type()).ok_or_else(|| {
            Error::new(ErrorKind::InvalidOption, format!("the hint for {} names no field", shown(hint.name())))
        })?;
        *column = Planned::new(column.field.name(), data_type, column.source);
    }
    for column in &columns {
        check_type(setup.format, column)?;
    }
    for extra in setup.fault_columns() {
        let is_its_place = |column: &&mut Planned| {
            column.source == Source::Declared
                && same_name(column.field.name(), extra.field.name())
                && column.field.data_type() == &STRING
        };
        match columns.iter_mut().find(is_its_place) {
            Some(column) => column.source = extra.source,
            None => columns.push(extra),
        }
    }
    match repeated(columns.iter().map(|column| column.field.name().as_str())) {
        Some(name) => {
            Err(Error::new(ErrorKind::DuplicateColumn, format!("more than one column is named {}", shown(name))))
        }
        None => Ok(columns),
    }
}

/// `whole` with another type for the field at `path`, which is added if it is new. An array's items are its `element`.
fn retyped(whole: &DataType, path: &[&str], wanted: &DataType) -> Option<DataType> {
    let [name, rest @ ..] = path else { return Some(nested(wanted.clone())) };
    let changed =
        |field: &Field| Some(Arc::new(field.clone().with_data_type(retyped(field.data_type(), rest, wanted)?)));
    match whole {
        DataType::List(item) if same_name(name, "element") => changed(item).map(DataType::List),
        DataType::Struct(fields) => {
            let mut fields = fields.to_vec();
            match fields.iter_mut().find(|field| same_name(field.name(), name)) {
                Some(field) => *field = changed(field)?,
                None => fields.push(changed(&Field::new(*name, DataType::Struct(Fields::empty()), true))?),
            }
            Some(DataType::Struct(fields.into()))
        }
        _ => None,
    }
}

fn check_type(format: Format, column: &Planned) -> Result<()> {
    fn is_readable(data_type: &DataType, may_nest: bool) -> bool {
        use DataType::*;
        match data_type {
            Boolean | Int8 | Int16 | Int32 | Int64 | Float32 | Float64 | Decimal128(..) | Date32 => true,
            Utf8 | Utf8View | Binary | Timestamp(TimeUnit::Microsecond, _) => true,
            List(item) | Map(item, _) => may_nest && is_readable(item.data_type(), true),
            Struct(fields) => may_nest && fields.iter().all(|field| is_readable(field.data_type(), true)),
            _ => false,
        }
    }
    let (name, data_type) = (shown(column.field.name()), column.field.data_type());
    if is_readable(data_type, matches!(format, Format::Json | Format::Avro)) {
        return Ok(());
    }
    let message = format!("column {name}: {} files cannot hold the type {}", format.name(), sql_name(data_type));
    Err(Error::new(ErrorKind::Unsupported, message).hint("Read it as a string, and convert that."))
}

/// How many arrays a type is made of.
pub fn width(data_type: &DataType) -> usize {
    match data_type {
        DataType::List(item) | DataType::Map(item, _) => 1 + width(item.data_type()),
        DataType::Struct(fields) => 1 + fields.iter().map(|field| width(field.data_type())).sum::<usize>(),
        _ => 1,
    }
}

pub fn sql_name(data_type: &DataType) -> String {
    let name = match data_type {
        DataType::Int8 => "TINYINT",
        DataType::Int16 => "SMALLINT",
        DataType::Int32 => "INT",
        DataType::Int64 => "BIGINT",
        DataType::Float32 => "FLOAT",
        DataType::Float64 => "DOUBLE",
        DataType::Utf8 | DataType::Utf8View => "STRING",
        DataType::Date32 => "DATE",
        DataType::Timestamp(_, Some(_)) => "TIMESTAMP",
        DataType::Timestamp(_, None) => "TIMESTAMP_NTZ",
        DataType::List(_) => "ARRAY",
        DataType::Struct(_) => "STRUCT",
        DataType::Map(..) => "MAP",
        DataType::Decimal128(precision, scale) => return format!("DECIMAL({precision},{scale})"),
        other => return other.to_string().to_uppercase(),
    };
    name.to_owned()
}
