//! The sum of integers, decimals or intervals. DataFusion's wraps round on overflow; this one fails.

use std::collections::HashSet;
use std::marker::PhantomData;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, PrimitiveArray};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::*;
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::{AggregateOrderSensitivity, format_state_name};
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, EmitTo, GroupsAccumulator, ReversedUDAF, Signature, Volatility,
};
use datafusion::physical_expr::NullState;

use crate::functions::decimal::Shape;
use crate::functions::row::overflow;

/// The argument must be stored as the result is, and a decimal must have the result's scale.
pub fn function(returns: DataType) -> Arc<AggregateUDF> {
    Arc::new(AggregateUDF::new_from_impl(Sum { returns, signature: Signature::any(1, Volatility::Immutable) }))
}

/// `None` for any other function.
pub fn result_of(function: &AggregateUDF) -> Option<&DataType> {
    function.inner().downcast_ref::<Sum>().map(|sum| &sum.returns)
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Sum {
    returns: DataType,
    signature: Signature,
}

/// Makes an accumulator for the Arrow type of the result.
macro_rules! for_type {
    ($accumulator:ident, $returns:expr) => {
        match $returns {
            DataType::Decimal128(..) => Box::new($accumulator::<Decimal128Type>::new($returns)),
            DataType::Duration(_) => Box::new($accumulator::<DurationMicrosecondType>::new($returns)),
            DataType::Interval(_) => Box::new($accumulator::<IntervalYearMonthType>::new($returns)),
            _ => Box::new($accumulator::<Int64Type>::new($returns)),
        }
    };
}

impl AggregateUDFImpl for Sum {
    fn name(&self) -> &str {
        "sum"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.returns.clone())
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let state =
            if args.is_distinct { DataType::new_list(self.returns.clone(), true) } else { self.returns.clone() };
        Ok(vec![Arc::new(Field::new(format_state_name(args.name, "sum"), state, true))])
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(if args.is_distinct { for_type!(DistinctTotal, &self.returns) } else { for_type!(Total, &self.returns) })
    }

    fn groups_accumulator_supported(&self, args: AccumulatorArgs) -> bool {
        !args.is_distinct
    }

    fn create_groups_accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(for_type!(Totals, &self.returns))
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }

    fn reverse_expr(&self) -> ReversedUDAF {
        ReversedUDAF::Identical
    }
}

trait Summable: ArrowPrimitiveType<Native: Into<i128> + TryFrom<i128>> + std::fmt::Debug + Send + Sync {}

impl<T: ArrowPrimitiveType<Native: Into<i128> + TryFrom<i128>> + std::fmt::Debug + Send + Sync> Summable for T {}

/// Whether a total that fits its storage also fits its type.
fn fits(returns: &DataType, total: i128) -> bool {
    Shape::of(returns).is_none_or(|shape| shape.fit(total).is_some())
}

fn scalar<T: Summable>(total: Option<i128>, returns: &DataType) -> Result<ScalarValue> {
    let narrow =
        |total| T::Native::try_from(total).ok().filter(|_| fits(returns, total)).ok_or_else(|| overflow(returns));
    ScalarValue::new_primitive::<T>(total.map(narrow).transpose()?, returns)
}

/// The sum of one group, or of a sliding window.
#[derive(Debug)]
struct Total<T> {
    returns: DataType,
    total: i128,
    values: usize,
    storage: PhantomData<T>,
}

impl<T: Summable> Total<T> {
    fn new(returns: &DataType) -> Self {
        Self { returns: returns.clone(), total: 0, values: 0, storage: PhantomData }
    }

    fn fold(&mut self, values: &ArrayRef, step: impl Fn(i128, i128) -> Option<i128>) -> Result<usize> {
        let values = values.as_primitive::<T>();
        let total = match values.null_count() {
            0 => values.values().iter().try_fold(self.total, |total, value| step(total, (*value).into())),
            _ => values.iter().flatten().try_fold(self.total, |total, value| step(total, value.into())),
        };
        self.total = total.ok_or_else(|| overflow(&self.returns))?;
        Ok(values.len() - values.null_count())
    }
}

impl<T: Summable> Accumulator for Total<T> {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.values += self.fold(&values[0], i128::checked_add)?;
        Ok(())
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.values -= self.fold(&values[0], i128::checked_sub)?;
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.update_batch(states)
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        scalar::<T>((self.values > 0).then_some(self.total), &self.returns)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![self.evaluate()?])
    }

    fn size(&self) -> usize {
        size_of_val(self)
    }
}

#[derive(Debug)]
struct DistinctTotal<T> {
    returns: DataType,
    seen: HashSet<i128>,
    storage: PhantomData<T>,
}

impl<T: Summable> DistinctTotal<T> {
    fn new(returns: &DataType) -> Self {
        Self { returns: returns.clone(), seen: HashSet::new(), storage: PhantomData }
    }
}

impl<T: Summable> Accumulator for DistinctTotal<T> {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.seen.extend(values[0].as_primitive::<T>().iter().flatten().map(Into::<i128>::into));
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        states[0].as_list::<i32>().iter().flatten().try_for_each(|values| self.update_batch(&[values]))
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let total = self.seen.iter().try_fold(0_i128, |total, value| total.checked_add(*value));
        let total = total.ok_or_else(|| overflow(&self.returns))?;
        scalar::<T>((!self.seen.is_empty()).then_some(total), &self.returns)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        let values: Vec<_> =
            self.seen.iter().map(|value| scalar::<T>(Some(*value), &self.returns)).collect::<Result<_>>()?;
        Ok(vec![ScalarValue::List(ScalarValue::new_list_nullable(&values, &self.returns))])
    }

    fn size(&self) -> usize {
        size_of_val(self) + self.seen.capacity() * size_of::<i128>()
    }
}

/// The sums of many groups.
struct Totals<T: Summable> {
    returns: DataType,
    totals: Vec<T::Native>,
    seen: NullState,
}

impl<T: Summable> Totals<T> {
    fn new(returns: &DataType) -> Self {
        Self { returns: returns.clone(), totals: Vec::new(), seen: NullState::new() }
    }

    fn emit(&mut self, emit_to: EmitTo) -> PrimitiveArray<T> {
        let totals = emit_to.take_needed(&mut self.totals);
        PrimitiveArray::new(totals.into(), self.seen.build(emit_to)).with_data_type(self.returns.clone())
    }
}

impl<T: Summable> GroupsAccumulator for Totals<T> {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        group_count: usize,
    ) -> Result<()> {
        self.totals.resize(group_count, T::Native::default());
        let (totals, mut overflowed) = (self.totals.as_mut_slice(), false);
        self.seen.accumulate(groups, values[0].as_primitive::<T>(), filter, group_count, |group, value| {
            let total = &mut totals[group];
            match Into::<i128>::into(*total).checked_add(value.into()).and_then(|sum| sum.try_into().ok()) {
                Some(sum) => *total = sum,
                None => overflowed = true,
            }
        });
        if overflowed { Err(overflow(&self.returns).into()) } else { Ok(()) }
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], group_count: usize) -> Result<()> {
        self.update_batch(states, groups, None, group_count)
    }

    fn evaluate(&mut self, emit_to: EmitTo) -> Result<ArrayRef> {
        let totals = self.emit(emit_to);
        match Shape::of(&self.returns) {
            Some(shape) if totals.values().iter().any(|total| shape.fit((*total).into()).is_none()) => {
                Err(overflow(&self.returns).into())
            }
            _ => Ok(Arc::new(totals)),
        }
    }

    fn state(&mut self, emit_to: EmitTo) -> Result<Vec<ArrayRef>> {
        Ok(vec![Arc::new(self.emit(emit_to))])
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        let values = values[0].as_primitive::<T>();
        let kept = filter.and_then(|filter| NullBuffer::union(Some(&filter.values().clone().into()), filter.nulls()));
        let state = PrimitiveArray::<T>::new(values.values().clone(), NullBuffer::union(values.nulls(), kept.as_ref()));
        Ok(vec![Arc::new(state.with_data_type(self.returns.clone()))])
    }

    fn size(&self) -> usize {
        self.totals.capacity() * size_of::<T::Native>() + self.seen.size()
    }
}
