//! `+ - * / % DIV`: the type of each result, and checked loops to compute it.

mod decimal;
mod temporal;

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, PrimitiveArray};
use datafusion::arrow::buffer::{BooleanBuffer, NullBuffer};
use datafusion::arrow::compute::kernels::numeric;
use datafusion::arrow::datatypes::*;

use super::args::Args;
use super::cast::{is_datetime, is_interval};
use super::coerce::beside;
use super::kernel::{Batch, Kernel};
use super::row::overflow;
use super::{Operator, Qualifier, Typed, cast_array, common_type};
use crate::error::{Error, Result};
use crate::types::{Zone, sql_name};
use crate::{bail, err};

pub(super) use decimal::average;

/// Applies an arithmetic operator to two arguments.
pub(super) fn apply(operator: Operator, mut args: Args) -> Result<Typed> {
    args.name = kernel_name(operator, args.lenient);
    let (left, right) = (args.type_of(0), args.type_of(1));
    if [&left, &right].into_iter().any(|side| is_datetime(side) || is_interval(side)) {
        let fields = Qualifier::common(&args.values);
        let result = temporal::apply(operator, args)?;
        let is_day = |side: &DataType| *side == DataType::Date32 || side.is_string() || side.is_null();
        let fields = match operator {
            Operator::Add | Operator::Subtract if fields.is_some() => fields,
            Operator::Add | Operator::Subtract if is_interval(&left) || is_interval(&right) => None,
            Operator::Subtract if is_day(&left) && is_day(&right) => Some(Qualifier::DAY),
            _ => Qualifier::full(&result.data_type),
        };
        return Ok(result.qualified(fields));
    }
    let common = match common_type(&[left.clone(), right.clone()]) {
        Some(common) if common.is_numeric() => common,
        Some(common) if common.is_null() || common.is_string() => DataType::Float64,
        _ => return Err(operator.mismatch(&left, &right)),
    };
    if common.is_decimal() {
        let operands = args.values.into_iter().zip([&right, &left]);
        args.values = operands.map(|(value, other)| beside(value, other, args.ctx)).collect::<Result<_>>()?;
        return decimal::apply(operator, args, &common);
    }
    let operands = match operator {
        Operator::Divide => DataType::Float64,
        Operator::IntegerDivide if common.is_integer() => DataType::Int64,
        Operator::IntegerDivide => return Err(operator.mismatch(&left, &right)),
        _ => common,
    };
    let body = match operands {
        DataType::Int8 => integers::<Int8Type>,
        DataType::Int16 => integers::<Int16Type>,
        DataType::Int32 => integers::<Int32Type>,
        DataType::Int64 => integers::<Int64Type>,
        DataType::Float32 => floats::<Float32Type>,
        _ => floats::<Float64Type>,
    };
    let checked = Checked { operator, lenient: args.lenient, returns: operands.clone() };
    args.taking(std::slice::from_ref(&operands))?.arrays(operands, move |batch| body(&checked, batch))
}

fn kernel_name(operator: Operator, lenient: bool) -> &'static str {
    let name = match operator {
        Operator::Add => "try_add",
        Operator::Subtract => "try_subtract",
        Operator::Multiply => "try_multiply",
        Operator::Divide => "try_divide",
        Operator::Remainder => "try_mod",
        _ => "try_div",
    };
    if lenient { name } else { name.trim_start_matches("try_") }
}

pub(super) fn division_by_zero() -> Error {
    err!(DivisionByZero, "division by zero").hint("Use try_divide to get NULL instead.")
}

fn integers<T: ArrowPrimitiveType<Native: Into<i64> + TryFrom<i64>>>(
    checked: &Checked,
    batch: &Batch,
) -> Result<ArrayRef> {
    // Narrower types are computed in 64 bits, where the check is a plain comparison.
    fn widened<N: Into<i64> + TryFrom<i64>>(f: impl Fn(i64, i64) -> Option<i64>) -> impl Fn(N, N) -> Option<N> {
        move |a, b| f(a.into(), b.into())?.try_into().ok()
    }
    match checked.operator {
        Operator::Add => checked.zip::<T>(batch, widened(i64::checked_add)),
        Operator::Subtract => checked.zip::<T>(batch, widened(i64::checked_sub)),
        Operator::Multiply => checked.zip::<T>(batch, widened(i64::checked_mul)),
        Operator::Remainder => checked.zip::<T>(batch, widened(|a, b| (b != 0).then(|| a.wrapping_rem(b)))),
        _ => checked.zip::<T>(batch, widened(i64::checked_div)),
    }
}

fn floats<T: ArrowPrimitiveType>(checked: &Checked, batch: &Batch) -> Result<ArrayRef> {
    match checked.operator {
        Operator::Add => checked.zip::<T>(batch, |a, b| Some(a.add_wrapping(b))),
        Operator::Subtract => checked.zip::<T>(batch, |a, b| Some(a.sub_wrapping(b))),
        Operator::Multiply => checked.zip::<T>(batch, |a, b| Some(a.mul_wrapping(b))),
        Operator::Remainder => checked.zip::<T>(batch, |a, b| (!b.is_zero()).then(|| a.mod_wrapping(b))),
        _ => checked.zip::<T>(batch, |a, b| (!b.is_zero()).then(|| a.div_wrapping(b))),
    }
}

/// An operation that may have no result for some rows.
struct Checked {
    operator: Operator,
    lenient: bool,
    returns: DataType,
}

impl Checked {
    /// Runs over every slot, NULL or not, and only notes whether any failed. That keeps the loop free of exits. A
    /// batch with a failure is gone over again to see whether it was in a real row.
    fn zip<T: ArrowPrimitiveType>(
        &self,
        batch: &Batch,
        f: impl Fn(T::Native, T::Native) -> Option<T::Native>,
    ) -> Result<ArrayRef> {
        let (left, right) = (batch.arrays[0].as_primitive::<T>(), batch.arrays[1].as_primitive::<T>());
        let mut failed = false;
        let mut apply = |a, b| {
            let result = f(a, b);
            failed |= result.is_none();
            result.unwrap_or_default()
        };
        let values: Vec<T::Native> = match (&left.values()[..], &right.values()[..]) {
            (many, &[one]) => many.iter().map(|&a| apply(a, one)).collect(),
            (&[one], many) => many.iter().map(|&b| apply(one, b)).collect(),
            (left, right) => left.iter().zip(right).map(|(&a, &b)| apply(a, b)).collect(),
        };
        let nulls_of = |side: &PrimitiveArray<T>| match side.len() == batch.rows {
            true => side.nulls().cloned(),
            false => side.is_null(0).then(|| NullBuffer::new_null(batch.rows)),
        };
        let mut nulls = NullBuffer::union(nulls_of(left).as_ref(), nulls_of(right).as_ref());
        if failed {
            let at = |side: &PrimitiveArray<T>, row: usize| side.value(row.min(side.len() - 1));
            let present = |row| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
            let computed = BooleanBuffer::collect_bool(batch.rows, |row| f(at(left, row), at(right, row)).is_some());
            if let Some(row) = (0..batch.rows).find(|&row| !self.lenient && present(row) && !computed.value(row)) {
                let divides = matches!(self.operator, Operator::Divide | Operator::IntegerDivide | Operator::Remainder);
                return Err(if divides && at(right, row).is_zero() {
                    division_by_zero()
                } else {
                    overflow(&self.returns)
                });
            }
            nulls = NullBuffer::union(nulls.as_ref(), Some(&NullBuffer::new(computed)));
        }
        Ok(Arc::new(PrimitiveArray::<T>::try_new(values.into(), nulls)?))
    }
}

pub(super) fn negate(value: Typed) -> Result<Typed> {
    let returns = match &value.data_type {
        text if text.is_string() => DataType::Float64,
        signed if signed.is_numeric() || is_interval(signed) => signed.clone(),
        other => bail!(DatatypeMismatch, "the operator - does not apply to {}", sql_name(other)),
    };
    let kernel = Kernel::new("negative", returns.clone(), move |batch| {
        numeric::neg(&cast_array(&batch.arrays[0], &returns, Zone::UTC)?).map_err(|_| overflow(&returns))
    });
    let fields = value.qualifier;
    Ok(kernel.call(vec![value]).qualified(fields))
}
