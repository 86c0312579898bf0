//! Ranks and offsets, and putting any call over a window.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType::{self, Boolean, Float64, Int32, UInt64};
use datafusion::functions_window::{cume_dist, lead_lag, nth_value, ntile, rank, row_number};
use datafusion::logical_expr::expr::{WindowFunction, WindowFunctionParams};
use datafusion::logical_expr::{Expr, WindowFunctionDefinition, WindowUDF};

use super::Aggregation;
use crate::bail;
use crate::error::Result;
use crate::functions::cast::native_cast;
use crate::functions::literal::int;
use crate::functions::operator::condition;
use crate::functions::registry::{Aggregate, Definition, MANY, define_aggregate as define};
use crate::functions::{Over, Typed, boolean, case, null};

pub const FUNCTIONS: &[Definition<Aggregate>] = &[
    define("row_number", 0..=0, |a| ordinal(a, row_number::row_number_udwf())),
    define("rank", 0..=MANY, |a| ordinal(a.without_arguments(), rank::rank_udwf())),
    define("dense_rank", 0..=MANY, |a| ordinal(a.without_arguments(), rank::dense_rank_udwf())),
    define("ntile", 1..=1, |a| ordinal(counted(a, 0)?, ntile::ntile_udwf())),
    define("percent_rank", 0..=MANY, |a| a.without_arguments().apply_window(rank::percent_rank_udwf(), Float64)),
    define("cume_dist", 0..=0, |a| a.apply_window(cume_dist::cume_dist_udwf(), Float64)),
    define("lag", 1..=3, |a| offset(a, lead_lag::lag_udwf())),
    define("lead", 1..=3, |a| offset(a, lead_lag::lead_udwf())),
    define("nth_value", 2..=2, |a| {
        let a = counted(a, 1)?.typed()?;
        let returns = a.args.type_of(0);
        a.apply_window(nth_value::nth_value_udwf(), returns)
    }),
];

impl Aggregation<'_> {
    /// Spark takes arguments to a rank, and ranks by the window's order all the same.
    fn without_arguments(mut self) -> Self {
        self.args.values.clear();
        self
    }

    pub(super) fn apply_window(self, function: Arc<WindowUDF>, returns: DataType) -> Result<Typed> {
        if self.call.filter.is_some() {
            bail!(FeatureNotSupported, "FILTER on the window function {} is not supported", self.args.name);
        }
        self.apply_over(function.into(), returns)
    }

    pub(super) fn apply_over(self, fun: WindowFunctionDefinition, returns: DataType) -> Result<Typed> {
        let (name, null_treatment) = (self.args.name, self.null_treatment());
        let Some(Over { partition_by, order_by, frame }) = self.call.over else {
            bail!(WindowingError, "the window function {name} needs an OVER clause");
        };
        if self.call.distinct && fun.name() != "count" {
            bail!(FeatureNotSupported, "DISTINCT in a call to {name} over a window is not supported");
        }
        let params = WindowFunctionParams {
            args: self.args.values.into_iter().map(|value| value.expr).collect(),
            partition_by,
            order_by,
            window_frame: frame,
            filter: self.call.filter.map(Box::new),
            null_treatment,
            distinct: self.call.distinct,
        };
        Ok(Typed::new(Expr::from(WindowFunction { fun, params }), returns))
    }
}

fn ordinal(it: Aggregation, function: Arc<WindowUDF>) -> Result<Typed> {
    Ok(native_cast(it.apply_window(function, UInt64)?, &Int32))
}

/// Checks an argument that counts from 1.
fn counted(mut it: Aggregation, index: usize) -> Result<Aggregation> {
    let count = it.args.constant_integer(index)?;
    if count < 1 {
        bail!(InvalidParameterValue, "argument {} of {} must be 1 or more", index + 1, it.args.name);
    }
    it.args.values[index] = Typed::literal(count.into());
    Ok(it)
}

fn offset(it: Aggregation, function: Arc<WindowUDF>) -> Result<Typed> {
    let mut it = it.map_args(|args| args.or(1, int(1)).or(2, null()).coerce(1, &Int32))?;
    let (ctx, distance) = (it.args.ctx, Typed::literal(it.args.constant_integer(1)?.into()));
    let values = crate::functions::unify(vec![it.args.get(0), it.args.get(2)], ctx)?;
    let (value, default) = (values[0].clone(), values[1].clone());
    let returns = value.data_type.clone();
    if default.as_literal().is_some() {
        it.args.values = vec![value, distance, default];
        return it.apply_window(function, returns);
    }
    if it.call.ignore_nulls {
        return Err(it.args.not_constant(2, "value"));
    }
    // DataFusion takes only a constant default, so a second call finds the rows that have no such neighbour.
    let mut neighbour = it.clone();
    neighbour.args.values = vec![boolean(true), distance.clone()];
    it.args.values = vec![value, distance];
    let missing = condition(neighbour.apply_window(Arc::clone(&function), Boolean)?.expr.is_null());
    case(vec![(missing, default)], Some(it.apply_window(function, returns)?), ctx)
}
