//! Aggregate functions. Most are DataFusion's, or an expression over them; the sum that can overflow is Tarn's own.

mod float;
mod percentile;
pub mod statistics;
pub mod sum;
pub mod summary;
pub mod window;

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Decimal256Array};
use datafusion::arrow::datatypes::DataType::{self, Boolean, Float64, Int32, Int64};
use datafusion::arrow::datatypes::{Decimal256Type, i256};
use datafusion::functions_aggregate::array_agg::array_agg_udaf;
use datafusion::functions_aggregate::bit_and_or_xor::{bit_and_udaf, bit_or_udaf, bit_xor_udaf};
use datafusion::functions_aggregate::bool_and_or::{bool_and_udaf, bool_or_udaf};
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_aggregate::first_last::{first_value_udaf, last_value_udaf};
use datafusion::functions_aggregate::grouping::grouping_udaf;
use datafusion::functions_aggregate::min_max::{max_udaf, min_udaf};
use datafusion::functions_aggregate::{average, correlation, covariance, stddev, variance};
use datafusion::functions_window::nth_value::{first_value_udwf, last_value_udwf};
use datafusion::logical_expr::expr::{AggregateFunction, NullTreatment};
use datafusion::logical_expr::{AggregateUDF, Expr, WindowUDF};

use super::args::Args;
use super::cast::{implicit, native_cast};
use super::coerce::require_order;
use super::conditional::coalesce;
use super::datum::{Datum, build};
use super::decimal::{MAX_PRECISION, Shape};
use super::lists::Lists;
use super::literal::int;
use super::registry::{Aggregate, Definition, MANY, define_aggregate as define};
use super::row::{Column, Output};
use super::scalar::{array, math};
use super::{Call, CastMode, Operator, Typed, arithmetic, cast, named_struct, predicate, scalar, string};
use crate::bail;
use crate::error::{Error, Result};
use crate::types::{STRING, array_of};

pub const FUNCTIONS: &[Definition<Aggregate>] = &[
    define("count", 0..=MANY, count),
    define("count_if", 1..=1, |a| count(a.clone().only(predicate(a.args.get(0))?))),
    // Exact, which is within any error that the caller allows.
    define("approx_count_distinct", 1..=2, |a| count(a.first_argument().distinct())),
    define("sum", 1..=1, total),
    define("try_sum", 1..=1, |a| total(a.map_args(|args| Ok(args.lenient()))?)),
    define("try_avg", 1..=1, |a| mean(a.map_args(|args| Ok(args.lenient()))?)),
    define("avg mean", 1..=1, mean),
    define("min", 1..=1, |a| extreme(a, min_udaf())),
    define("max", 1..=1, |a| extreme(a, max_udaf())),
    define("min_by", 2..=3, |a| extreme_by(a, true)),
    define("max_by", 2..=3, |a| extreme_by(a, false)),
    define("bool_and every", 1..=1, |a| logical(a, bool_and_udaf(), min_udaf())),
    define("bool_or any some", 1..=1, |a| logical(a, bool_or_udaf(), max_udaf())),
    define("bit_and", 1..=1, |a| bitwise(a, bit_and_udaf())),
    define("bit_or", 1..=1, |a| bitwise(a, bit_or_udaf())),
    define("bit_xor", 1..=1, |a| bitwise(a, bit_xor_udaf())),
    define("first first_value any_value", 1..=2, |a| pick(a, first_value_udaf(), first_value_udwf())),
    define("last last_value", 1..=2, |a| pick(a, last_value_udaf(), last_value_udwf())),
    define("collect_list array_agg", 1..=1, collect),
    define("collect_set", 1..=1, |a| match a.call.over {
        Some(_) => scalar("array_distinct", vec![collect(a.clone())?], a.args.ctx),
        // Any order would do, but the engine's differs from run to run.
        None => scalar("sort_array", vec![collect(a.clone().distinct())?], a.args.ctx),
    }),
    define("string_agg listagg", 1..=2, string_agg),
    define("stddev stddev_samp std", 1..=1, |a| statistic(a, stddev::stddev_udaf())),
    define("stddev_pop", 1..=1, |a| statistic(a, stddev::stddev_pop_udaf())),
    define("variance var_samp", 1..=1, |a| statistic(a, variance::var_samp_udaf())),
    define("var_pop", 1..=1, |a| statistic(a, variance::var_pop_udaf())),
    define("covar_samp", 2..=2, |a| statistic(a, covariance::covar_samp_udaf())),
    define("covar_pop", 2..=2, |a| statistic(a, covariance::covar_pop_udaf())),
    define("corr", 2..=2, |a| statistic(a, correlation::corr_udaf())),
    define("median", 1..=1, percentile::median),
    define("percentile", 2..=3, percentile::interpolated),
    define("percentile_cont", 1..=1, percentile::continuous),
    define("percentile_disc", 1..=1, percentile::discrete),
    define("percentile_approx approx_percentile", 2..=3, percentile::approximate),
    define("grouping", 1..=1, |a| grouping(a, &DataType::Int8)),
    define("grouping_id", 0..=MANY, |a| grouping(a, &Int64)),
];

/// The functions whose result depends on the order of the rows, and those that can skip NULLs on request.
const ORDERED: [&str; 10] = [
    "any_value",
    "array_agg",
    "collect_list",
    "collect_set",
    "first",
    "first_value",
    "last",
    "last_value",
    "listagg",
    "string_agg",
];
/// Those that take their values from `WITHIN GROUP`.
const ORDERED_SETS: [&str; 3] = ["mode", "percentile_cont", "percentile_disc"];
const SKIPPING: [&str; 8] = ["any_value", "first", "first_value", "lag", "last", "last_value", "lead", "nth_value"];

/// A call to an aggregate or window function that is being bound.
#[derive(Clone)]
pub struct Aggregation<'a> {
    args: Args<'a>,
    call: Call,
}

impl<'a> Aggregation<'a> {
    pub fn new(args: Args<'a>, call: Call) -> Result<Self> {
        let refuse = |clause| Err(Error::unsupported(format!("{clause} in a call to {}", args.name)));
        let takes_order = ORDERED_SETS.contains(&args.name) || (call.over.is_none() && ORDERED.contains(&args.name));
        if !call.order_by.is_empty() && !takes_order {
            return refuse("ORDER BY");
        }
        if call.ignore_nulls && !SKIPPING.contains(&args.name) {
            return refuse("IGNORE NULLS");
        }
        Ok(Self { args, call })
    }

    fn map_args(self, f: impl FnOnce(Args<'a>) -> Result<Args<'a>>) -> Result<Self> {
        Ok(Self { args: f(self.args)?, ..self })
    }

    fn first_argument(mut self) -> Self {
        self.args.values.truncate(1);
        self
    }

    /// Makes the key of `WITHIN GROUP` the first argument, and says whether it ascends.
    fn within_group(mut self) -> Result<(Self, bool)> {
        let (name, takes) = (self.args.name, usize::from(self.args.name != "mode"));
        let (Ok([key]), Ok([value])) = (
            <[_; 1]>::try_from(std::mem::take(&mut self.call.order_by)),
            <[_; 1]>::try_from(std::mem::take(&mut self.call.ordered)),
        ) else {
            bail!(SyntaxError, "{name} needs WITHIN GROUP (ORDER BY ...) with one key");
        };
        if self.call.distinct || self.args.values.len() != takes {
            bail!(SyntaxError, "{name} takes its values from WITHIN GROUP, and takes no DISTINCT");
        }
        self.args.values.insert(0, value);
        Ok((self, key.asc))
    }

    fn distinct(mut self) -> Self {
        self.call.distinct = true;
        self
    }

    /// Narrows the rows that are aggregated.
    fn only(mut self, condition: Expr) -> Self {
        self.call.filter = self.call.filter.into_iter().chain([condition]).reduce(Expr::and);
        self
    }

    fn null_treatment(&self) -> Option<NullTreatment> {
        self.call.ignore_nulls.then_some(NullTreatment::IgnoreNulls)
    }

    /// The call itself. `returns` is the type that DataFusion gives it.
    pub(super) fn apply(self, function: Arc<AggregateUDF>, returns: DataType) -> Result<Typed> {
        if self.call.over.is_some() {
            return self.apply_over(function.into(), returns);
        }
        let nulls = self.null_treatment();
        let Call { distinct, filter, order_by, .. } = self.call;
        let arguments = self.args.values.into_iter().map(|value| value.expr).collect();
        let call = AggregateFunction::new_udf(function, arguments, distinct, filter.map(Box::new), order_by, nulls);
        Ok(Typed::new(Expr::AggregateFunction(call), returns))
    }

    /// Takes a constant argument that says whether to skip NULLs.
    fn skipping_by(mut self, index: usize) -> Result<Self> {
        if let Some(flag) = self.args.values.get(index) {
            let Some(datafusion::common::ScalarValue::Boolean(Some(skip))) = flag.as_literal() else {
                return Err(self.args.not_constant(index, "boolean"));
            };
            self.call.ignore_nulls |= skip;
            self.args.values.truncate(index);
        }
        Ok(self)
    }

    /// DataFusion's accumulators have no form for a column of nothing but NULL.
    fn typed(self) -> Result<Self> {
        if self.args.type_of(0).is_null() { self.map_args(|args| args.coerce(0, &STRING)) } else { Ok(self) }
    }
}

fn count(mut it: Aggregation) -> Result<Typed> {
    match it.args.values.len() {
        // The form that DataFusion answers from statistics.
        0 => it.args.values.push(Typed::literal(1_i64.into())),
        1 => it = it.typed()?,
        _ => {
            let values = std::mem::take(&mut it.args.values);
            it = values.iter().fold(it, |it, value| it.only(value.expr.clone().is_not_null()));
            it.args
                .values
                .push(named_struct(values.into_iter().enumerate().map(|(at, v)| (at.to_string(), v)).collect())?);
        }
    }
    if it.call.distinct {
        require_order(&it.args.type_of(0))?;
        if it.args.type_of(0).is_floating() {
            it.args.values[0] = float::identity(it.args.clone())?;
        }
    }
    it.apply(count_udaf(), Int64)
}

/// Spark adds timestamps up as seconds.
fn summable(mut args: Args) -> Result<Args> {
    if args.type_of(0) == crate::types::timestamp() {
        args.values[0] = cast(args.get(0), &Float64, CastMode::Explicit, args.ctx)?;
    }
    math::signed(args)
}

fn total(it: Aggregation) -> Result<Typed> {
    let it = it.map_args(summable)?;
    let (operand, returns) = match it.args.type_of(0) {
        float if float.is_floating() => {
            return it
                .map_args(|args| args.taking(&[Float64]))?
                .apply(datafusion::functions_aggregate::sum::sum_udaf(), Float64);
        }
        integer if integer.is_integer() => (Int64, Int64),
        decimal @ DataType::Decimal128(precision, scale) => {
            (decimal, Shape::new(i32::from(precision) + 10, scale.into()).data_type())
        }
        interval => (interval.clone(), interval),
    };
    if it.args.lenient {
        return total_or_null(it, returns);
    }
    it.map_args(|args| args.taking(&[operand]))?.apply(sum::function(returns.clone()), returns)
}

/// Adds in 256 bits, which cannot overflow, and then sees whether the total fits.
fn total_or_null(mut it: Aggregation, returns: DataType) -> Result<Typed> {
    const WIDE: DataType = DataType::Decimal256(76, 0);
    let (name, ctx) = (it.args.name, it.args.ctx);
    it.args.values[0] = Args::new("widen", vec![it.args.get(0)], ctx).arrays(WIDE, |batch| {
        let values = Column::new(&batch.arrays[0]);
        let wide = (0..batch.rows).map(|row| (!values.is_null(row)).then(|| i256::from_i128(values.unscaled(row))));
        Ok(Arc::new(Decimal256Array::from_iter(wide).with_data_type(WIDE)))
    })?;
    let wide = it.apply(datafusion::functions_aggregate::sum::sum_udaf(), WIDE)?;
    Args::new(name, vec![wide], ctx).arrays(returns.clone(), move |batch| {
        let totals = batch.arrays[0].as_primitive::<Decimal256Type>().iter().map(|total| total?.to_i128());
        match Shape::of(&returns).filter(|_| returns.is_decimal()) {
            Some(shape) => i128::collect(totals.map(|total| shape.fit(total?)).collect()),
            None => {
                let fits = |total: &i64| returns.primitive_width() == Some(8) || i32::try_from(*total).is_ok();
                i64::collect(totals.map(|total| total?.try_into().ok().filter(fits)).collect())
            }
        }
    })
}

/// An exact average is a sum over a count, and so shares its work with a sum of the same values.
fn mean(it: Aggregation) -> Result<Typed> {
    let it = it.map_args(summable)?;
    let operand = it.args.type_of(0);
    if operand.is_numeric() && !operand.is_decimal() {
        return it.map_args(|args| args.taking(&[Float64]))?.apply(average::avg_udaf(), Float64);
    }
    let mut args = it.args.clone();
    (args.name, args.values) = ("average", vec![total(it.clone())?, count(it)?]);
    match Shape::of(&operand).zip(Shape::of(&args.type_of(0))) {
        Some((operand, total)) => {
            let result = Shape::new((operand.precision + 4).min(MAX_PRECISION), (operand.scale + 4).min(MAX_PRECISION));
            arithmetic::average(args, total, result)
        }
        None => arithmetic::apply(Operator::Divide, args),
    }
}

fn extreme(mut it: Aggregation, function: Arc<AggregateUDF>) -> Result<Typed> {
    it = it.typed()?;
    it.call.distinct = false;
    let returns = it.args.type_of(0);
    require_order(&returns)?;
    if !returns.is_floating() {
        return it.apply(function, returns);
    }
    let ctx = it.args.ctx;
    it.args.values[0] = float::rank(it.args.clone())?;
    float::of_rank(it.apply(function, Int64)?, returns, ctx)
}

fn extreme_by(it: Aggregation, least: bool) -> Result<Typed> {
    let (ctx, key) = (it.args.ctx, it.args.get(1));
    require_order(&key.data_type)?;
    if it.args.values.len() > 2 {
        return summary::top_by(it, least);
    }
    if it.call.over.is_some() {
        let best = summary::top_by(it.map_args(|args| Ok(args.or(2, int(1))))?, least)?;
        return super::subscript(best, int(0), ctx);
    }
    let mut it = it.first_argument().typed()?.only(key.expr.clone().is_not_null());
    (it.call.order_by, it.call.distinct) = (vec![key.expr.sort(least, false)], false);
    let returns = it.args.type_of(0);
    it.apply(first_value_udaf(), returns)
}

/// Only `min` and `max` can follow a sliding window.
fn logical(it: Aggregation, grouped: Arc<AggregateUDF>, windowed: Arc<AggregateUDF>) -> Result<Typed> {
    let function = if it.call.over.is_some() { windowed } else { grouped };
    it.map_args(|args| args.taking(&[Boolean]))?.apply(function, Boolean)
}

fn bitwise(it: Aggregation, function: Arc<AggregateUDF>) -> Result<Typed> {
    match it.args.type_of(0) {
        integer if integer.is_integer() => it.apply(function, integer),
        _ => Err(it.args.mismatch(0, "an integer")),
    }
}

fn pick(it: Aggregation, grouped: Arc<AggregateUDF>, windowed: Arc<WindowUDF>) -> Result<Typed> {
    let mut it = it.skipping_by(1)?.typed()?;
    it.call.distinct = false;
    let returns = it.args.type_of(0);
    if it.call.over.is_some() { it.apply_window(windowed, returns) } else { it.apply(grouped, returns) }
}

/// The values that are not NULL, as an array. With none, it may be NULL or empty.
fn gather(it: Aggregation) -> Result<Typed> {
    let it = it.first_argument().typed()?;
    let (ctx, value) = (it.args.ctx, it.args.get(0));
    if it.call.distinct {
        require_order(&value.data_type)?;
    }
    let gathered =
        it.only(value.expr.is_not_null()).apply(array_agg_udaf(), DataType::new_list(value.data_type.clone(), true))?;
    implicit(gathered, &array_of(value.data_type), ctx)
}

/// Structs of the first two arguments, from the rows where the second is not NULL.
fn gather_pairs(it: Aggregation) -> Result<Typed> {
    let second = it.args.get(1);
    let mut it = it.typed()?.only(second.expr.clone().is_not_null());
    it.args.values = vec![named_struct(vec![("0".to_owned(), it.args.get(0)), ("1".to_owned(), second)])?];
    gather(it)
}

/// Computes a result from the positions of each group's values that are not NULL.
fn summarize(
    it: Aggregation,
    returns: DataType,
    f: impl Fn(&ArrayRef, Range<usize>) -> Result<Datum> + Send + Sync + 'static,
) -> Result<Typed> {
    let mut args = it.args.clone();
    args.values[0] = gather(it)?;
    args.arrays(returns.clone(), move |batch| {
        let lists = Lists::of(&batch.full(0)?)?;
        let results = (0..batch.rows).map(|row| f(&lists.values, lists.range(row).unwrap_or_default()));
        build(results.collect::<Result<_>>()?, &returns)
    })
}

fn collect(it: Aggregation) -> Result<Typed> {
    let ctx = it.args.ctx;
    coalesce(vec![gather(it)?, scalar("array", Vec::new(), ctx)?], ctx)
}

fn string_agg(it: Aggregation) -> Result<Typed> {
    let it = it.map_args(|args| args.or(1, string("")).coerce(1, &STRING))?;
    if it.args.values[1].as_literal().is_none() {
        return Err(it.args.not_constant(1, "string"));
    }
    let (ctx, separator) = (it.args.ctx, string(it.args.values[1].as_text().unwrap_or_default()));
    array::join_or_null(gather(it)?, separator, ctx)
}

fn statistic(it: Aggregation, function: Arc<AggregateUDF>) -> Result<Typed> {
    if it.call.distinct {
        bail!(FeatureNotSupported, "DISTINCT in a call to {} is not supported", it.args.name);
    }
    it.map_args(|args| args.taking(&[Float64]))?.apply(function, Float64)
}

fn grouping(it: Aggregation, returns: &DataType) -> Result<Typed> {
    if it.call.over.is_some() || it.call.distinct || it.call.filter.is_some() {
        bail!(GroupingError, "{} takes no DISTINCT, FILTER or OVER", it.args.name);
    }
    Ok(native_cast(it.apply(grouping_udaf(), Int32)?, returns))
}
