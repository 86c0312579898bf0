//! Decimal arithmetic with Spark's result types, rounding half up.

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::{DataType, Decimal128Type, i256};

use super::{Checked, division_by_zero};
use crate::error::Result;
use crate::functions::args::Args;
use crate::functions::decimal::{MAX_PRECISION, Shape, divide_half_up, power_of_ten, wide_power_of_ten};
use crate::functions::kernel::Batch;
use crate::functions::row::overflow;
use crate::functions::{Operator, Typed};

/// `common` is the type that an untyped operand takes.
pub fn apply(operator: Operator, args: Args, common: &DataType) -> Result<Typed> {
    let shape = |index: usize| Shape::of(&args.values[index].data_type).or(Shape::of(common));
    let Some((mut left, mut right)) = shape(0).zip(shape(1)) else {
        return Err(operator.mismatch(&args.type_of(0), &args.type_of(1)));
    };
    let both = left.union(right);
    let exact = match operator {
        Operator::Add | Operator::Subtract => Shape::new(both.precision + 1, both.scale),
        Operator::Multiply => Shape::new(left.precision + right.precision + 1, left.scale + right.scale),
        Operator::Divide => {
            let scale = (left.scale + right.precision + 1).max(6);
            Shape::new(left.whole_digits() + right.scale + scale, scale)
        }
        _ => Shape::new(left.whole_digits().min(right.whole_digits()) + both.scale, both.scale),
    };
    if matches!(operator, Operator::Add | Operator::Subtract) && exact.precision <= MAX_PRECISION {
        // A literal is brought to the result's scale here, and not for each row.
        for (value, shape) in args.values.iter().zip([&mut left, &mut right]) {
            *shape = if value.as_literal().is_some() { both } else { *shape };
        }
    }
    let args = args.taking(&[left.data_type(), right.data_type()])?;
    let operation = Operation { left, right, exact, result: exact.adjusted() };
    if operator == Operator::IntegerDivide {
        return args.try_rows(DataType::Int64, move |row| {
            let (dividend, divisor) = operation.aligned(row.unscaled(0), row.unscaled(1));
            let quotient = dividend.checked_div(divisor).ok_or_else(division_by_zero)?.to_i128();
            quotient.and_then(|quotient| i64::try_from(quotient).ok()).ok_or_else(|| overflow(&DataType::Int64))
        });
    }
    operation.bind(operator, args)
}

/// Divides a sum by a count, giving the shape that Spark gives an average.
pub fn average(args: Args, sum: Shape, result: Shape) -> Result<Typed> {
    let count = Shape::new(20, 0);
    let args = args.taking(&[sum.data_type(), count.data_type()])?;
    Operation { left: sum, right: count, exact: result, result }.bind(Operator::Divide, args)
}

#[derive(Clone, Copy)]
struct Operation {
    left: Shape,
    right: Shape,
    /// The shape that would hold any result, were there no limit on precision.
    exact: Shape,
    result: Shape,
}

impl Operation {
    fn bind(self, operator: Operator, args: Args) -> Result<Typed> {
        let checked = Checked { operator, lenient: args.lenient, returns: self.result.data_type() };
        args.arrays(self.result.data_type(), move |batch| match operator {
            Operator::Add => self.add::<1>(&checked, batch),
            Operator::Subtract => self.add::<-1>(&checked, batch),
            Operator::Multiply => self.multiply(&checked, batch),
            Operator::Divide => self.divide(&checked, batch),
            _ => checked.zip::<Decimal128Type>(batch, |a, b| {
                let (a, b) = self.aligned(a, b);
                self.round(a.checked_rem(b)?)
            }),
        })
    }

    fn add<const SIGN: i128>(self, checked: &Checked, batch: &Batch) -> Result<ArrayRef> {
        let factor = |side: Shape| power_of_ten(self.exact.scale - side.scale).unwrap_or(1);
        let sum = |a: i128, b: i128| a.wrapping_add(b.wrapping_mul(SIGN));
        match (factor(self.left), factor(self.right)) {
            (1, 1) if self.exact == self.result => checked.zip::<Decimal128Type>(batch, |a, b| Some(sum(a, b))),
            (left, right) if self.exact == self.result => {
                checked.zip::<Decimal128Type>(batch, |a, b| Some(sum(a.wrapping_mul(left), b.wrapping_mul(right))))
            }
            (1, 1) if self.exact.scale == self.result.scale => {
                checked.zip::<Decimal128Type>(batch, |a, b| self.result.fit(a.checked_add(b.wrapping_mul(SIGN))?))
            }
            _ => checked.zip::<Decimal128Type>(batch, |a, b| {
                let (a, b) = self.aligned(a, b.wrapping_mul(SIGN));
                self.round(a.checked_add(b)?)
            }),
        }
    }

    fn multiply(self, checked: &Checked, batch: &Batch) -> Result<ArrayRef> {
        if self.exact == self.result {
            return checked.zip::<Decimal128Type>(batch, |a, b| Some(a.wrapping_mul(b)));
        }
        if self.exact.scale != self.result.scale {
            return checked.zip::<Decimal128Type>(batch, |a, b| self.multiply_wide(a, b));
        }
        // The product of two 64-bit values has fewer than 39 digits.
        checked.zip::<Decimal128Type>(batch, |a, b| match (i64::try_from(a), i64::try_from(b)) {
            (Ok(a), Ok(b)) => Some(i128::from(a) * i128::from(b)),
            _ => self.multiply_wide(a, b),
        })
    }

    #[inline(never)]
    fn multiply_wide(self, a: i128, b: i128) -> Option<i128> {
        self.round(i256::from_i128(a).wrapping_mul(i256::from_i128(b)))
    }

    fn divide(self, checked: &Checked, batch: &Batch) -> Result<ArrayRef> {
        let factor = wide_power_of_ten(self.result.scale - self.left.scale + self.right.scale);
        checked.zip::<Decimal128Type>(batch, |a, b| {
            self.result.fit(divide_half_up(i256::from_i128(a).checked_mul(factor)?, i256::from_i128(b))?)
        })
    }

    /// Both operands at the greater of their scales.
    fn aligned(self, a: i128, b: i128) -> (i256, i256) {
        let scale = self.left.scale.max(self.right.scale);
        let align = |value, side: Shape| i256::from_i128(value).wrapping_mul(wide_power_of_ten(scale - side.scale));
        (align(a, self.left), align(b, self.right))
    }

    /// From the exact scale to the result's.
    fn round(self, exact: i256) -> Option<i128> {
        self.result.fit(divide_half_up(exact, wide_power_of_ten(self.exact.scale - self.result.scale))?)
    }
}
