//! From a column as SQL declares it to a field of a Delta schema.

use datafusion::arrow::datatypes::DataType;
use tarn_sql::ast::{Column, ColumnValue, Source};
use tarn_sql::sqlparser::ast::{self, ArrayElemTypeDef, CharacterLength};

use crate::delta::definition::Definition;
use crate::delta::schema::{Field, Type, key};
use crate::error::{Error, Result};
use crate::functions::{self, CastMode};
use crate::plan::write::Fit;
use crate::plan::{Binder, Frame};
use crate::{bail, err};

/// A generated column still needs [`generate`], once all the table's columns are known.
pub fn field(frame: &Frame, column: &Column) -> Result<Field> {
    let field = typed_field(column.name.last(), &column.data_type);
    as_declared(frame, field.map_err(|error| error.at(Some(column.name.position)))?, column)
}

/// A field with all that a declaration says beside its type.
pub fn as_declared(frame: &Frame, mut field: Field, column: &Column) -> Result<Field> {
    let placed = |error: Error| error.at(Some(column.name.position));
    field.nullable = !column.not_null;
    field.set(key::COMMENT, column.comment.clone());
    match &column.value {
        Some(ColumnValue::Default(default)) => set_default(frame, &mut field, default)?,
        Some(ColumnValue::Identity { always, start, step }) => {
            if field.data_type.to_arrow()? != DataType::Int64 {
                return Err(placed(err!(InvalidTableDefinition, "identity column {} must be a BIGINT", column.name)));
            }
            field.set(key::IDENTITY_START, Some(*start));
            field.set(key::IDENTITY_STEP, Some(*step));
            field.set(key::IDENTITY_EXPLICIT, Some(!always));
        }
        Some(ColumnValue::Generated(_)) | None => {}
    }
    Ok(field)
}

pub fn typed_field(name: &str, declared: &ast::DataType) -> Result<Field> {
    let mut field = Field::new(name, &functions::data_type(declared)?)?;
    field.set(key::DECLARED_TYPE, limited_text(declared));
    annotate(&mut field.data_type, declared)?;
    Ok(field)
}

/// `varchar(n)` or `char(n)`, which Delta stores as a string with a note.
fn limited_text(declared: &ast::DataType) -> Option<String> {
    use ast::DataType::{Char, CharVarying, Character, CharacterVarying, Varchar};
    match declared {
        Varchar(Some(CharacterLength::IntegerLength { length, .. }))
        | CharVarying(Some(CharacterLength::IntegerLength { length, .. }))
        | CharacterVarying(Some(CharacterLength::IntegerLength { length, .. })) => Some(format!("varchar({length})")),
        Char(Some(CharacterLength::IntegerLength { length, .. }))
        | Character(Some(CharacterLength::IntegerLength { length, .. })) => Some(format!("char({length})")),
        _ => None,
    }
}

/// Carries over what Arrow's types do not: NOT NULL and comments on struct fields.
fn annotate(stored: &mut Type, declared: &ast::DataType) -> Result<()> {
    let inner = |stored: &mut Type, declared: &ast::DataType| match limited_text(declared) {
        Some(text) => Err(Error::unsupported(format_args!("{text} inside a struct, array or map")).hint("Use STRING.")),
        None => annotate(stored, declared),
    };
    match (stored, declared) {
        (Type::Struct { fields }, ast::DataType::Struct(members, _)) => {
            fields.iter_mut().zip(members).try_for_each(|(field, member)| {
                field.nullable = !tarn_sql::field_is_not_null(member);
                field.set(key::COMMENT, tarn_sql::field_comment(member));
                inner(&mut field.data_type, &member.field_type)
            })
        }
        (
            Type::Array { element_type, .. },
            ast::DataType::Array(ArrayElemTypeDef::AngleBracket(element) | ArrayElemTypeDef::SquareBracket(element, _)),
        ) => inner(element_type, element),
        (Type::Map { key_type, value_type, .. }, ast::DataType::Map(key, value)) => {
            inner(key_type, key).and(inner(value_type, value))
        }
        _ => Ok(()),
    }
}

pub fn set_default(frame: &Frame, field: &mut Field, default: &Source<ast::Expr>) -> Result<()> {
    if field.identity().is_some() || field.text(key::GENERATED).is_some() {
        bail!(InvalidTableDefinition, "column \"{}\" is generated, so it cannot have a DEFAULT", field.name);
    }
    let checked = Binder::new(frame).check_table_expr(default, None, "a DEFAULT")?;
    let binder = Binder::new(frame);
    binder.evaluate(binder.assigned(checked.bound, field, Fit::ByPosition)?)?;
    field.set(key::DEFAULT, Some(checked.text));
    Ok(())
}

/// The text of a generation expression, checked against the table that `declared` makes.
pub fn generate(
    frame: &Frame,
    definition: &Definition,
    declared: &[Column],
    column: usize,
    source: &Source<ast::Expr>,
) -> Result<String> {
    let checked = Binder::new(frame).check_table_expr(source, Some(definition), "a generation expression")?;
    let binder = Binder::new(frame);
    binder.cast(checked.bound, definition.data_type(column), CastMode::Assignment)?;
    if checked.asks_the_session {
        bail!(InvalidTableDefinition, "a generation expression must give the same result every time");
    }
    let is_made =
        |used: &usize| matches!(declared[*used].value, Some(ColumnValue::Generated(_) | ColumnValue::Identity { .. }));
    if binder.columns_used(&checked.text, definition)?.iter().any(is_made) {
        bail!(
            InvalidTableDefinition,
            "generated column {} cannot use a generated or identity column",
            declared[column].name
        );
    }
    Ok(checked.text)
}
