//! Floats as integers, for aggregates that compare them. DataFusion's pass over NaN and the infinities in `min` and
//! `max`, and count 0.0 and -0.0 as two values.

use std::sync::Arc;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::DataType::{self, Float64, Int64};
use datafusion::arrow::datatypes::{Float64Type, Int64Type};

use crate::error::Result;
use crate::functions::args::Args;
use crate::functions::cast::native_cast;
use crate::functions::{Context, Typed};

/// An integer that sorts as the float does, with NaN above all.
pub(super) fn rank(args: Args) -> Result<Typed> {
    ranked("rank_of", args, |value| value)
}

/// An integer that is equal where the floats are.
pub(super) fn identity(args: Args) -> Result<Typed> {
    ranked("identity_of", args, |value| value + 0.0)
}

pub(super) fn of_rank(rank: Typed, returns: DataType, ctx: &Context) -> Result<Typed> {
    let double = Args::new("float_of", vec![rank], ctx).arrays(Float64, |batch| {
        let ranks = batch.arrays[0].as_primitive::<Int64Type>();
        Ok(Arc::new(ranks.unary::<_, Float64Type>(|rank| f64::from_bits(mirrored(rank).cast_unsigned()))))
    })?;
    Ok(native_cast(double, &returns))
}

fn ranked(name: &str, args: Args, plain: impl Fn(f64) -> f64 + Send + Sync + 'static) -> Result<Typed> {
    Args::new(name, vec![native_cast(args.get(0), &Float64)], args.ctx).arrays(Int64, move |batch| {
        let bits = |value: f64| if value.is_nan() { f64::NAN.abs() } else { plain(value) }.to_bits().cast_signed();
        Ok(Arc::new(batch.arrays[0].as_primitive::<Float64Type>().unary::<_, Int64Type>(|value| mirrored(bits(value)))))
    })
}

/// The bits of negative floats count downwards.
fn mirrored(bits: i64) -> i64 {
    if bits < 0 { bits ^ i64::MAX } else { bits }
}
