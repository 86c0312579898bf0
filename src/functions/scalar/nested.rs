//! Structs, and reaching into structs, arrays and maps.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, StructArray};
use datafusion::arrow::datatypes::{DataType, Fields};
use datafusion::logical_expr::Expr;

use super::map;
use crate::error::{Error, Result};
use crate::functions::args::Args;
use crate::functions::kernel::Kernel;
use crate::functions::lists::{Lists, struct_field};
use crate::functions::recipe::{Making, note, note_named};
use crate::functions::registry::{Definition, MANY, Scalar, define};
use crate::functions::row::{Column, conform};
use crate::functions::{Context, Typed};
use crate::types::{self, STRING, is_variant, map_entry, same_name, sql_name};
use crate::{bail, err};

pub const FUNCTIONS: &[Definition<Scalar>] = &[
    define("named_struct", 0..=MANY, |a| {
        if a.values.len() % 2 == 1 {
            bail!(UndefinedFunction, "function named_struct takes names and values in pairs");
        }
        let pairs = (0..a.values.len()).step_by(2).map(|at| Ok((a.constant_text(at)?.to_owned(), a.get(at + 1))));
        named_struct(pairs.collect::<Result<_>>()?)
    }),
    define("struct", 0..=MANY, |a| named_struct(a.values.into_iter().enumerate().map(default_name).collect())),
    define("element_at", 2..=2, |a| element(a, Base::One)),
    define("try_element_at", 2..=2, |a| element(a.lenient(), Base::One)),
    define("get", 2..=2, |a| element(a.lenient(), Base::Zero)),
];

/// The type of a part once it is taken out of a nested value.
pub fn unnested(data_type: &DataType) -> DataType {
    if data_type.is_string() { STRING } else { data_type.clone() }
}

fn default_name((index, value): (usize, Typed)) -> (String, Typed) {
    match &value.expr {
        Expr::Column(column) => (column.name.clone(), value),
        _ => (format!("col{}", index + 1), value),
    }
}

pub fn named_struct(fields: Vec<(String, Typed)>) -> Result<Typed> {
    let _call = note_named(Making::Struct, &fields, None);
    let returns = types::struct_of(fields.iter().map(|(name, value)| (name.clone(), value.data_type.clone())));
    let DataType::Struct(layout) = returns.clone() else { bail!(Internal, "a struct type is not a struct") };
    let kernel = Kernel::new(sql_name(&returns), returns, move |batch| {
        let columns = layout.iter().enumerate().map(|(at, field)| conform(batch.full(at)?, field.data_type()));
        Ok(Arc::new(StructArray::try_new_with_length(
            layout.clone(),
            columns.collect::<Result<_>>()?,
            None,
            batch.rows,
        )?))
    });
    Ok(kernel.call(fields.into_iter().map(|(_, value)| value).collect()))
}

/// `value.name`: a struct's field, that field of each struct in an array, or a map's value.
pub fn field(value: Typed, name: &str) -> Result<Typed> {
    let _call = note(Making::Field(name.to_owned()), [&value], None);
    let label = format!("field_{name}");
    let kernel = match &value.data_type {
        variant if is_variant(variant) => return Err(Error::unsupported("a field of a variant")),
        DataType::Struct(fields) => {
            let index = find_field(fields, name)?;
            let returns = unnested(fields[index].data_type());
            Kernel::new(label, returns, move |batch| struct_field(batch.arrays[0].as_struct(), index))
        }
        DataType::List(item)
            if let DataType::Struct(fields) = item.data_type()
                && !is_variant(item.data_type()) =>
        {
            let index = find_field(fields, name)?;
            let returns = types::array_of(fields[index].data_type().clone());
            Kernel::new(label, returns, move |batch| Lists::of(&batch.arrays[0])?.field(index)?.finish())
        }
        other
            if let Some((key, item)) = map_entry(other)
                && key.data_type().is_string() =>
        {
            let kernel = Kernel::new("element_at", unnested(item.data_type()), map::look_up);
            return Ok(kernel.call(vec![value, crate::functions::string(name)]));
        }
        other => bail!(DatatypeMismatch, "a value of type {} has no field {name}", sql_name(other)),
    };
    Ok(kernel.call(vec![value]))
}

fn find_field(fields: &Fields, name: &str) -> Result<usize> {
    let mut matches = (0..fields.len()).filter(|index| same_name(fields[*index].name(), name));
    match (matches.next(), matches.next()) {
        (Some(index), None) => Ok(index),
        (Some(_), Some(_)) => bail!(AmbiguousColumn, "the struct has more than one field named {name}"),
        (None, _) => {
            let names: Vec<_> = fields.iter().map(|field| field.name().as_str()).collect();
            Err(err!(UndefinedColumn, "the struct has no field {name}").hint(format!("It has: {}.", names.join(", "))))
        }
    }
}

/// `value[index]`: an array's element counted from 0, a map's value, or a struct's field.
pub fn subscript(value: Typed, index: Typed, ctx: &Context) -> Result<Typed> {
    let by_name = matches!(&value.data_type, DataType::Struct(_))
        || matches!(&value.data_type, DataType::List(item) if matches!(item.data_type(), DataType::Struct(_)));
    match index.as_text() {
        Some(name) if by_name => field(value, name),
        _ => element(Args::new("subscript", vec![value, index], ctx), Base::Zero),
    }
}

#[derive(Clone, Copy)]
enum Base {
    Zero,
    /// Negative positions count from the end.
    One,
}

fn element(args: Args, base: Base) -> Result<Typed> {
    let container = args.type_of(0);
    if map_entry(&container).is_some() {
        return map::value(args);
    }
    let DataType::List(item) = container else { return Err(args.mismatch(0, "an array or a map")) };
    if args.type_of(1).is_numeric() && !args.type_of(1).is_integer() {
        return Err(args.mismatch(1, "an integer"));
    }
    let lenient = args.lenient;
    args.coerce(1, &DataType::Int64)?.arrays(unnested(item.data_type()), move |batch| {
        let indexes = Column::new(&batch.arrays[1]);
        Lists::of(&batch.full(0)?)?.pick(|row, mut range| {
            let (index, length) = (indexes.int(row), range.len());
            let position = match (base, index) {
                _ if indexes.is_null(row) => return Ok(None),
                (Base::Zero, _) => usize::try_from(index).ok().and_then(|index| range.nth(index)),
                (Base::One, 0) => bail!(ArraySubscriptError, "element_at counts from 1, not 0"),
                (Base::One, 1..) => range.nth(index as usize - 1),
                (Base::One, _) => range.nth_back(index.unsigned_abs() as usize - 1),
            };
            if position.is_none() && !lenient {
                let error =
                    err!(ArraySubscriptError, "index {index} is out of range for an array of {length} elements");
                return Err(error.hint("Use get or try_element_at to get NULL instead."));
            }
            Ok(position)
        })
    })
}
