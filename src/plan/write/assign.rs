//! Storing a value in a column or in a field of one.

use datafusion::arrow::datatypes::{DataType, FieldRef, Fields};

use crate::delta::schema::{Field, key};
use crate::error::{Condition, Error, Result};
use crate::functions::{self, CastMode, Operator, Typed};
use crate::plan::bind::Binder;
use crate::types::{self, same_name};
use crate::{bail, err};

/// How the fields of a struct value find their places.
#[derive(Clone, Copy, PartialEq)]
pub enum Fit {
    ByPosition,
    ByName,
}

impl Binder {
    /// Store assignment: a cast that fails rather than lose a value, and the column's limit on length.
    pub(super) fn assigned(&self, value: Typed, column: &Field, fit: Fit) -> Result<Typed> {
        let value = self.fitted(value, &column.data_type.to_arrow()?, fit).map_err(|error| match error.condition {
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
        let stored = match column.text(key::DECLARED_TYPE).is_some_and(|declared| declared.starts_with("char")) {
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

    fn fitted(&self, value: Typed, to: &DataType, fit: Fit) -> Result<Typed> {
        if fit == Fit::ByPosition || !needs_reordering(&value.data_type, to) {
            return self.cast(value, to, CastMode::Assignment);
        }
        let (DataType::Struct(given), DataType::Struct(wanted)) = (&value.data_type, to) else {
            return Err(Error::unsupported("matching struct fields by name inside an array or map")
                .hint("Give the fields in the table's order."));
        };
        let member = |wanted: &FieldRef| {
            let found = if has_field(given, wanted.name()) {
                functions::field(value.clone(), wanted.name())?
            } else {
                functions::null()
            };
            Ok((wanted.name().clone(), self.fitted(found, wanted.data_type(), fit)?))
        };
        let rebuilt = functions::named_struct(wanted.iter().map(member).collect::<Result<_>>()?)?;
        let is_present = Typed::new(value.expr.is_not_null(), DataType::Boolean);
        functions::case(vec![(is_present, self.cast(rebuilt, to, CastMode::Assignment)?)], None, self.context())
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

/// Whether some struct in `from` names only fields of its counterpart in `to`, but not all of them in their order.
fn needs_reordering(from: &DataType, to: &DataType) -> bool {
    match (from, to, types::map_entry(from).zip(types::map_entry(to))) {
        (DataType::Struct(given), DataType::Struct(wanted), _) => {
            let in_place = |(a, b): (&FieldRef, &FieldRef)| {
                same_name(a.name(), b.name()) && !needs_reordering(a.data_type(), b.data_type())
            };
            given.iter().all(|field| has_field(wanted, field.name()))
                && (given.len() != wanted.len() || !given.iter().zip(wanted).all(in_place))
        }
        (DataType::List(given), DataType::List(wanted), _) => needs_reordering(given.data_type(), wanted.data_type()),
        (_, _, Some(((_, given), (_, wanted)))) => needs_reordering(given.data_type(), wanted.data_type()),
        _ => false,
    }
}
