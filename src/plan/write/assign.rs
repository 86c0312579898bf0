//! Storing a value in a column or in a field of one.

use datafusion::arrow::datatypes::{DataType, FieldRef, Fields};

use crate::delta::conform::conform;
use crate::delta::definition::Definition;
use crate::delta::schema::{Field, Mapping, Type};
use crate::error::{Condition, Error, Result};
use crate::functions::{self, CastMode, Kernel, Operator, Typed};
use crate::plan::bind::Binder;
use crate::types::{self, same_name};
use crate::values::{Format, ParameterType, PgType};
use crate::{bail, err};

/// How the fields of a struct value find their places.
#[derive(Clone, Copy, PartialEq)]
pub enum Fit {
    ByPosition,
    ByName,
    /// By name, and a field that the value lacks is NULL.
    Evolving,
    /// As `Evolving`, and a field that the column lacks is left out.
    Picking,
}

impl Fit {
    pub fn by_name(evolves: bool) -> Self {
        if evolves { Self::Evolving } else { Self::ByName }
    }
}

impl Binder {
    /// Store assignment: a cast that fails rather than lose a value, and the column's limit on length.
    pub fn assigned(&self, value: Typed, column: &Field, fit: Fit) -> Result<Typed> {
        let wanted = column.data_type.to_arrow()?;
        // Drivers that bind on the client write an array as PostgreSQL's literal, `'{a,b}'`, and bytes as `'\x00ff'`.
        let is_literal = |text: &&str| {
            matches!(wanted, DataType::List(_)) || (wanted == DataType::Binary && text.starts_with("\\x"))
        };
        let value = match value.as_text().filter(is_literal) {
            Some(text) => {
                let reader = ParameterType { oid: PgType::of(&wanted).oid, data_type: wanted.clone() };
                Typed::literal(reader.decode(Some(text.as_bytes()), Format::Text, self.context().time_zone)?)
            }
            None => value,
        };
        let value = self.fitted(value, &wanted, fit).map_err(|error| match error.condition {
            Condition::CannotCoerce | Condition::DatatypeMismatch => Error {
                condition: Condition::DatatypeMismatch,
                message: format!("column \"{}\": {}", column.name, error.message),
                ..error
            },
            _ => error,
        })?;
        let Some(limit) = column.max_length() else { return Ok(value) };
        let context = self.context();
        let call = |name, arguments| functions::scalar(name, arguments, context);
        let most = functions::number(&limit.to_string())?;
        // As in the standard, spaces past the limit are dropped and anything else is an error.
        let length = call("char_length", vec![call("rtrim", vec![value.clone()])?])?;
        let fits = functions::binary(Operator::LtEq, length, most.clone(), context)?.expr.is_not_false();
        let stored = match column.is_padded() {
            true => call("rpad", vec![value, most, functions::string(" ")])?,
            false => call("substring", vec![value, functions::number("1")?, most])?,
        };
        let too_long = err!(
            StringDataRightTruncation,
            "value too long for column \"{}\" of type {}",
            column.name,
            column.type_name()?
        );
        Ok(functions::ensure(fits, self.cast(stored, &types::STRING, CastMode::Assignment)?, too_long))
    }

    /// The value as it would be read back from a column of the table.
    pub fn stored_as(&self, value: Typed, table: &Definition, column: usize, fit: Fit) -> Result<Typed> {
        let mut value = self.assigned(value, &table.columns[column], fit)?;
        if table.is_partition_column(column) && table.data_type(column).is_string() {
            value = functions::scalar("nullif", vec![value, functions::string("")], self.context())?;
        }
        self.cast(value, table.data_type(column), CastMode::Assignment)
    }

    fn fitted(&self, mut value: Typed, to: &DataType, fit: Fit) -> Result<Typed> {
        let arranged =
            if fit == Fit::ByPosition { value.data_type.clone() } else { arranged(&value.data_type, to, fit)? };
        if arranged != value.data_type {
            let (names, shape) = (Type::from_arrow(to)?, arranged.clone());
            value = Kernel::new("arrange", arranged, move |batch| {
                conform(&batch.full(0)?, &shape, Some((&names, Mapping::None)))
            })
            .call(vec![value]);
        }
        self.cast(value, to, CastMode::Assignment)
    }

    /// `whole` with the fields at the given paths replaced.
    pub(super) fn with_fields(&self, whole: Typed, changes: Vec<(&[String], Typed)>) -> Result<Typed> {
        if let Some((_, value)) = changes.iter().find(|(path, _)| path.is_empty()) {
            if changes.len() > 1 {
                bail!(SyntaxError, "a column or field is assigned more than once");
            }
            return self.fitted(value.clone(), &whole.data_type, Fit::ByName);
        }
        let DataType::Struct(fields) = &whole.data_type else {
            bail!(DatatypeMismatch, "only the fields of a struct can be assigned")
        };
        if let Some((path, _)) = changes.iter().find(|(path, _)| !has_field(fields, &path[0])) {
            bail!(UndefinedColumn, "the struct has no field \"{}\"", path[0]);
        }
        let mut members = Vec::new();
        for field in fields {
            let own = changes.iter().filter(|(path, _)| same_name(&path[0], field.name()));
            let own: Vec<_> = own.map(|(path, value)| (&path[1..], value.clone())).collect();
            let member = functions::field(whole.clone(), field.name())?;
            members.push((field.name().clone(), if own.is_empty() { member } else { self.with_fields(member, own)? }));
        }
        self.cast(functions::named_struct(members)?, &whole.data_type, CastMode::Assignment)
    }
}

fn has_field(fields: &Fields, name: &str) -> bool {
    fields.iter().any(|field| same_name(field.name(), name))
}

/// The type `from` with the fields of each struct put in the order of their namesakes in `to`. A struct that shares no
/// name with its counterpart, such as `(1, 2)`, stays as it is and goes by position.
fn arranged(from: &DataType, to: &DataType, fit: Fit) -> Result<DataType> {
    let is_picking = fit == Fit::Picking && !types::is_variant(from);
    Ok(match (from, to, types::map_entry(from).zip(types::map_entry(to))) {
        (DataType::Struct(given), DataType::Struct(wanted), _)
            if !types::is_variant(to) && (is_picking || given.iter().any(|field| has_field(wanted, field.name()))) =>
        {
            if let Some(stray) = given.iter().find(|field| !is_picking && !has_field(wanted, field.name())) {
                bail!(DatatypeMismatch, "the struct has no field \"{}\"", stray.name());
            }
            let member = |wanted: &FieldRef| match given.iter().find(|field| same_name(field.name(), wanted.name())) {
                Some(found) => Ok((found.name().clone(), arranged(found.data_type(), wanted.data_type(), fit)?)),
                None if is_picking || fit == Fit::Evolving => Ok((wanted.name().clone(), wanted.data_type().clone())),
                None => Err(err!(DatatypeMismatch, "no value is given for the struct's field \"{}\"", wanted.name())),
            };
            types::struct_of(wanted.iter().map(member).collect::<Result<Vec<_>>>()?)
        }
        (DataType::List(given), DataType::List(wanted), _) => {
            types::array_of(arranged(given.data_type(), wanted.data_type(), fit)?)
        }
        (_, _, Some(((key, given), (_, wanted)))) => {
            types::map_of(key.data_type().clone(), arranged(given.data_type(), wanted.data_type(), fit)?)
        }
        _ => from.clone(),
    })
}
