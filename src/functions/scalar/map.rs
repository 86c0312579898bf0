//! Map functions. A map's keys are distinct and never NULL, and its entries keep their order.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, MapArray, StructArray};
use datafusion::arrow::datatypes::DataType;

use super::array::{concatenated, element_type, first_occurrences};
use super::nested::unnested;
use super::regex::{compile, split};
use super::text::texts;
use crate::bail;
use crate::error::Result;
use crate::functions::args::{Args, Compiled};
use crate::functions::coerce::require_order;
use crate::functions::datum::Datum;
use crate::functions::kernel::Batch;
use crate::functions::lists::{Lists, comparator};
use crate::functions::registry::{Definition, MANY, Scalar, define};
use crate::functions::row::conform;
use crate::functions::{Typed, common_type, scalar, string};
use crate::types::{STRING, array_of, map_entry, map_of, struct_of};

pub const FUNCTIONS: &[Definition<Scalar>] = &[
    define("map", 0..=MANY, map),
    define("map_from_arrays", 2..=2, from_arrays),
    define("map_from_entries", 1..=1, from_entries),
    define("map_concat", 1..=MANY, concat),
    define("str_to_map", 1..=3, from_text),
    define("map_keys", 1..=1, |a| side(a, 0)),
    define("map_values", 1..=1, |a| side(a, 1)),
    define("map_entries", 1..=1, entries),
    define("map_contains_key", 2..=2, |a| {
        if entry_types(&a)?[0].is_string() != a.type_of(1).is_string() && !a.type_of(1).is_null() {
            return Err(a.mismatch(1, "of the map's key type"));
        }
        scalar("array_contains", vec![scalar("map_keys", vec![a.get(0)], a.ctx)?, a.get(1)], a.ctx)
    }),
];

/// The key and value types of the first argument.
fn entry_types(args: &Args) -> Result<[DataType; 2]> {
    let (key, value) = map_entry(&args.values[0].data_type).ok_or_else(|| args.mismatch(0, "a map"))?;
    Ok([key.data_type().clone(), value.data_type().clone()])
}

fn map(args: Args) -> Result<Typed> {
    if args.values.len() % 2 == 1 {
        bail!(UndefinedFunction, "function map takes keys and values in pairs");
    }
    let every_other = |first| scalar("array", args.values.iter().skip(first).step_by(2).cloned().collect(), args.ctx);
    from_arrays(Args::new("map_from_arrays", vec![every_other(0)?, every_other(1)?], args.ctx))
}

fn from_arrays(args: Args) -> Result<Typed> {
    let (key, value) = (element_type(&args, 0)?, element_type(&args, 1)?);
    require_order(&key)?;
    let returns = map_of(key, value);
    args.arrays(returns.clone(), move |batch| {
        let (keys, values) = (Lists::of(&batch.full(0)?)?, Lists::of(&batch.full(1)?)?);
        let beside = |lists: &Lists, other: &Lists| {
            lists.select(|row, range| match other.range(row) {
                Some(others) if others.len() != range.len() => {
                    bail!(DataException, "a map needs as many values as keys")
                }
                others => Ok(others.map(|_| range)),
            })
        };
        build(beside(&keys, &values)?, beside(&values, &keys)?.values, &returns)
    })
}

fn from_entries(args: Args) -> Result<Typed> {
    let returns = match element_type(&args, 0)? {
        DataType::Struct(fields) if fields.len() == 2 => {
            require_order(fields[0].data_type())?;
            map_of(fields[0].data_type().clone(), fields[1].data_type().clone())
        }
        _ => return Err(args.mismatch(0, "an array of structs of two fields")),
    };
    args.arrays(returns.clone(), move |batch| {
        let entries = Lists::of(&batch.arrays[0])?;
        let whole =
            entries.select(|_, range| Ok(range.clone().all(|at| entries.values.is_valid(at)).then_some(range)))?;
        build(whole.field(0)?, whole.field(1)?.values, &returns)
    })
}

/// Both delimiters are regular expressions.
fn from_text(args: Args) -> Result<Typed> {
    let (ctx, args) = (args.ctx, texts(args.or(1, string(",")).or(2, string(":")))?);
    let (between, within) = (Compiled::new(&args.values[1], compile)?, Compiled::new(&args.values[2], compile)?);
    let entry = struct_of(["key", "value"].map(|name| (name.to_owned(), STRING)));
    let entries = args.data(array_of(entry), move |row| {
        let pairs = between.with(row.text(1), |regex| Ok(split(regex, row.text(0), -1)))?;
        within.with(row.text(2), |regex| {
            let entry = |pair: &String| Datum::Parts(split(regex, pair, 2).into_iter().map(Datum::Text).collect());
            Ok(Datum::Parts(pairs.iter().map(entry).collect()))
        })
    })?;
    scalar("map_from_entries", vec![entries], ctx)
}

fn concat(args: Args) -> Result<Typed> {
    let args = args.unified()?;
    let [key, value] = entry_types(&args)?;
    let returns = map_of(key, value);
    args.arrays(returns.clone(), move |batch| {
        let entries = concatenated(batch)?;
        build(entries.field(0)?, entries.field(1)?.values, &returns)
    })
}

/// Makes maps from lists of keys, and the value for each key.
fn build(keys: Lists, values: ArrayRef, data_type: &DataType) -> Result<ArrayRef> {
    let (DataType::Map(entry, _), Some((key, value))) = (data_type, map_entry(data_type)) else {
        bail!(Internal, "a map type is not a map");
    };
    if keys.values.logical_null_count() > 0 {
        bail!(NullValueNotAllowed, "a map key cannot be NULL");
    }
    let compare = comparator(&keys.values, &keys.values)?;
    let mut ranges = (0..keys.rows()).filter_map(|row| keys.range(row));
    if ranges.any(|range| range.len() != first_occurrences(range, &compare).len()) {
        bail!(DataException, "a map cannot have the same key twice");
    }
    let columns = vec![conform(keys.values, key.data_type())?, conform(values, value.data_type())?];
    let entries = StructArray::try_new(vec![Arc::clone(key), Arc::clone(value)].into(), columns, None)?;
    Ok(Arc::new(MapArray::try_new(Arc::clone(entry), keys.offsets, entries, keys.nulls, false)?))
}

fn side(args: Args, index: usize) -> Result<Typed> {
    let returns = array_of(entry_types(&args)?[index].clone());
    args.arrays(returns, move |batch| Lists::of(&batch.arrays[0])?.field(index)?.finish())
}

fn entries(args: Args) -> Result<Typed> {
    let returns = array_of(struct_of(["key", "value"].map(String::from).into_iter().zip(entry_types(&args)?)));
    args.arrays(returns, |batch| Lists::of(&batch.arrays[0])?.finish())
}

/// The value for a key, or NULL.
pub fn value(args: Args) -> Result<Typed> {
    let [key, value] = entry_types(&args)?;
    let Some(common) = common_type(&[key, args.type_of(1)]) else {
        return Err(args.mismatch(1, "of the map's key type"));
    };
    args.taking(&[map_of(common.clone(), value.clone()), common])?.arrays(unnested(&value), look_up)
}

pub fn look_up(batch: &Batch) -> Result<ArrayRef> {
    let entries = Lists::of(&batch.full(0)?)?;
    let keys = entries.values.as_struct().column(0);
    let compare = comparator(keys, &conform(batch.full(1)?, keys.data_type())?)?;
    entries.field(1)?.pick(|row, mut range| Ok(range.find(|at| compare(*at, row).is_eq())))
}
