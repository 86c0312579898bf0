//! Spark's ANSI casts: which are allowed, and the expression for each. The kernels are in the files beside this one.

mod atomic;
mod catalog;
mod nested;
pub(super) mod text;
pub(super) mod variant;

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, new_null_array};
use datafusion::arrow::compute::{self, CastOptions};
use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::logical_expr::{Cast, Expr};

use super::decimal::Shape;
use super::kernel::Kernel;
use super::{Context, Typed};
use crate::err;
use crate::error::{Error, Result};
use crate::types::{self, Zone, is_variant, map_entry, sql_name};

#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum CastMode {
    /// `CAST` and `::`.
    Explicit,
    /// `TRY_CAST`: a value that cannot be cast becomes NULL.
    Try,
    /// Storing into a column or passing an argument: fewer pairs of types are allowed.
    Assignment,
    /// As `Explicit`, but an error does not print the value, which its reader may have no right to see.
    Silent,
}

pub fn cast(value: Typed, to: &DataType, mode: CastMode, ctx: &Context) -> Result<Typed> {
    let result = convert(value, to, mode, ctx)?;
    // Bare integers and strings adapt to what is beside them. A folded cast must not, so it keeps a mark.
    if mode == CastMode::Explicit && result.is_bare_literal() && (to.is_integer() || to.is_string()) {
        return Ok(Typed::new(Expr::Cast(Cast::new(Box::new(result.expr), to.clone())), to.clone()));
    }
    Ok(result)
}

fn convert(value: Typed, to: &DataType, mode: CastMode, ctx: &Context) -> Result<Typed> {
    let from = &value.data_type;
    if from == to {
        return Ok(value);
    }
    if catalog::has_plain(from, to) {
        return convert(catalog::plain(value, to), to, mode, ctx);
    }
    match value.qualifier {
        Some(fields) if is_interval(from) && Shape::of(to).is_some() && mode != CastMode::Assignment => {
            return convert(fields.count(value, ctx)?, to, mode, ctx);
        }
        Some(fields) if to.is_string() && is_allowed(from, to, mode) => {
            let zone = ctx.time_zone;
            let kernel = Kernel::new("cast_as_string", to.clone(), move |batch| {
                text::print(&batch.arrays[0], zone, Some(fields))
            });
            return Ok(kernel.capturing((zone, fields)).call(vec![value]));
        }
        _ => check(from, to, mode)?,
    }
    if value.as_literal().is_none() && is_native(from, to) {
        return Ok(native_cast(value, to));
    }
    let caster = Caster { mode, zone: ctx.time_zone };
    let name = format!("{}cast_as_{}", if mode == CastMode::Try { "try_" } else { "" }, sql_name(to));
    let target = to.clone();
    let kernel = Kernel::new(name, to.clone(), move |batch| caster.cast(&batch.arrays[0], &target)).capturing(caster);
    if mode == CastMode::Assignment { kernel.call_eagerly(vec![value]) } else { Ok(kernel.call(vec![value])) }
}

/// Casts an array as `CAST` would. The array may also be of a type that only files have, such as an unsigned integer.
pub fn cast_array(array: &ArrayRef, to: &DataType, zone: Zone) -> Result<ArrayRef> {
    Caster { mode: CastMode::Explicit, zone }.cast(array, to)
}

/// A cast that the statement does not spell out.
pub(super) fn implicit(value: Typed, to: &DataType, ctx: &Context) -> Result<Typed> {
    cast(value, to, CastMode::Assignment, ctx)
}

/// Arrow's cast, for where it cannot fail and agrees with Spark.
pub(super) fn native_cast(value: Typed, to: &DataType) -> Typed {
    if value.data_type == *to {
        return value;
    }
    Typed::new(Expr::Cast(Cast::new(Box::new(value.expr), to.clone())), to.clone())
}

fn is_native(from: &DataType, to: &DataType) -> bool {
    from.is_null() || is_lossless(from, to) || (from.is_signed_integer() && to.is_floating())
}

/// Whether every value of one type is exactly a value of the other.
pub(super) fn is_lossless(from: &DataType, to: &DataType) -> bool {
    use DataType::{Float32, Float64, Int8, Int16, Int32};
    match (Shape::of(from), Shape::of(to)) {
        (Some(narrow), Some(wide)) => narrow.union(wide) == wide && (to.is_decimal() || from.is_integer()),
        _ => (from.is_string() && to.is_string()) || matches!((from, to), (Int8 | Int16 | Int32 | Float32, Float64)),
    }
}

pub(super) fn is_datetime(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Date32 | DataType::Timestamp(..))
}

pub(super) fn is_interval(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Interval(_) | DataType::Duration(_))
}

pub(super) fn is_assignable(from: &DataType, to: &DataType) -> bool {
    is_allowed(from, to, CastMode::Assignment)
}

fn is_allowed(from: &DataType, to: &DataType, mode: CastMode) -> bool {
    use DataType::{Boolean, List, Null, Struct, Timestamp};
    let explicit = mode != CastMode::Assignment;
    let allowed = |from, to| is_allowed(from, to, mode);
    if let Some((from, to)) = map_entry(from).zip(map_entry(to)) {
        return allowed(from.0.data_type(), to.0.data_type()) && allowed(from.1.data_type(), to.1.data_type());
    }
    match (from, to) {
        _ if from == to || catalog::has_plain(from, to) => true,
        (Null, _) => true,
        (_, Null) => false,
        _ if is_variant(from) => is_variant(to) || (explicit && variant::fits_variant(to, true)),
        _ if is_variant(to) => explicit && variant::fits_variant(from, false),
        (List(from), List(to)) => allowed(from.data_type(), to.data_type()),
        (Struct(from), Struct(to)) => {
            from.len() == to.len() && from.iter().zip(to).all(|(from, to)| allowed(from.data_type(), to.data_type()))
        }
        _ if to.is_string() => explicit || !from.is_nested(),
        _ if from.is_string() => !to.is_nested(),
        (Boolean | Timestamp(_, Some(_)), number) | (number, Boolean | Timestamp(_, Some(_)))
            if number.is_numeric() =>
        {
            explicit
        }
        _ if is_interval(from) => *to == types::CALENDAR_INTERVAL,
        _ => [DataType::is_numeric, DataType::is_binary, is_datetime].iter().any(|family| family(from) && family(to)),
    }
}

fn check(from: &DataType, to: &DataType, mode: CastMode) -> Result<()> {
    if is_allowed(from, to, mode) {
        return Ok(());
    }
    let (source, target) = (sql_name(from), sql_name(to));
    if mode == CastMode::Assignment {
        let error = err!(DatatypeMismatch, "a value of type {source} cannot be used as {target}");
        let castable = is_allowed(from, to, CastMode::Explicit);
        return Err(if castable { error.hint(format!("Convert it with CAST(... AS {target}).")) } else { error });
    }
    // Spark counts an interval in its last field, which is not known here.
    let counts_interval = (is_interval(from) && to.is_numeric()) || (from.is_numeric() && is_interval(to));
    if counts_interval {
        return Err(Error::unsupported(format!("a cast from {source} to {target}")));
    }
    Err(err!(CannotCoerce, "cannot cast {source} to {target}"))
}

#[derive(Debug, Clone, Copy)]
struct Caster {
    mode: CastMode,
    zone: Zone,
}

impl Caster {
    fn cast(self, array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
        let from = array.data_type();
        if from == to {
            return Ok(Arc::clone(array));
        }
        if let Some(ours) = nearest_sql_type(from) {
            return self.cast(&arrow_cast(array, &ours)?, to);
        }
        if let Some(ours) = nearest_sql_type(to) {
            return arrow_cast(&self.cast(array, &ours)?, to);
        }
        check(from, to, CastMode::Explicit)?;
        match to {
            _ if from.is_null() => Ok(new_null_array(to, array.len())),
            _ if is_native(from, to) || (from.is_string() && to.is_binary()) => arrow_cast(array, to),
            _ if is_variant(from) && !is_variant(to) => {
                let values = (0..array.len()).map(|row| super::variant::at(array, row)).collect::<Result<Vec<_>>>()?;
                variant::from_variants(&values, to, self.mode, self.zone)
            }
            _ if is_variant(to) && !is_variant(from) => variant::to_variants(array),
            _ if to.is_string() => arrow_cast(&text::print(array, self.zone, None)?, to),
            _ if to.is_nested() => self.cast_nested(array, to),
            _ => self.cast_atomic(array, to),
        }
    }
}

fn arrow_cast(array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    Ok(compute::cast_with_options(array, to, &CastOptions { safe: false, ..CastOptions::default() })?)
}

/// The SQL type that stands for an Arrow type that is not one.
fn nearest_sql_type(data_type: &DataType) -> Option<DataType> {
    use DataType::*;
    Some(match data_type {
        UInt8 => Int16,
        UInt16 => Int32,
        UInt32 => Int64,
        UInt64 => Decimal128(20, 0),
        Float16 => Float32,
        Decimal32(precision, scale) | Decimal64(precision, scale) => Decimal128(*precision, *scale),
        LargeUtf8 => Utf8View,
        LargeBinary | BinaryView | FixedSizeBinary(_) => Binary,
        Date64 => Date32,
        Timestamp(unit, zone) if *unit != TimeUnit::Microsecond => Timestamp(TimeUnit::Microsecond, zone.clone()),
        LargeList(item) | FixedSizeList(item, _) => List(Arc::clone(item)),
        Dictionary(_, values) => values.as_ref().clone(),
        _ => return None,
    })
}
