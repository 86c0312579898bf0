//! Regression, moments and histograms.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType::{self, Float64};
use datafusion::functions_aggregate::regr;
use datafusion::logical_expr::AggregateUDF;

use super::{Aggregation, count, mean, statistic, summarize};
use crate::bail;
use crate::error::Result;
use crate::functions::Typed;
use crate::functions::args::Args;
use crate::functions::cast::is_datetime;
use crate::functions::datum::Datum;
use crate::functions::decimal::{self, Rounding};
use crate::functions::registry::{Aggregate, Definition, define_aggregate as define};
use crate::functions::row::Column;
use crate::functions::scalar::math::signed;
use crate::types::{array_of, struct_of};

pub const FUNCTIONS: &[Definition<Aggregate>] = &[
    define("regr_count", 2..=2, |a| count(a.map_args(|args| args.taking(&[Float64]))?)),
    define("regr_avgy", 2..=2, mean_where_paired),
    define("regr_avgx", 2..=2, |a| mean_where_paired(a.map_args(|args| Ok(args.swapped(0, 1)))?)),
    define("regr_sxx", 2..=2, |a| statistic(a, regr::regr_sxx_udaf())),
    define("regr_syy", 2..=2, |a| statistic(a, regr::regr_syy_udaf())),
    define("regr_sxy", 2..=2, |a| statistic(a, regr::regr_sxy_udaf())),
    define("regr_slope", 2..=2, |a| statistic(a, regr::regr_slope_udaf())),
    define("regr_intercept", 2..=2, |a| statistic(a, regr::regr_intercept_udaf())),
    define("regr_r2", 2..=2, determination),
    define("skewness", 1..=1, |a| of_moments(a, |n, [m2, m3, _]| n.sqrt() * m3 / (m2 * m2 * m2).sqrt())),
    define("kurtosis", 1..=1, |a| of_moments(a, |n, [m2, _, m4]| n * m4 / (m2 * m2) - 3.0)),
    define("histogram_numeric", 2..=2, histogram),
];

fn mean_where_paired(it: Aggregation) -> Result<Typed> {
    let other = it.args.get(1);
    mean(it.first_argument().only(other.expr.is_not_null()))
}

fn determination(it: Aggregation) -> Result<Typed> {
    let sums: [Arc<AggregateUDF>; 3] = [regr::regr_sxx_udaf(), regr::regr_syy_udaf(), regr::regr_sxy_udaf()];
    let sums = sums.into_iter().map(|sum| statistic(it.clone(), sum)).collect::<Result<_>>()?;
    Args::new(it.args.name, sums, it.args.ctx).rows(Float64, |row| match [0, 1, 2].map(|at| row.double(at)) {
        [0.0, _, _] => None,
        [_, 0.0, _] => Some(1.0),
        [xx, yy, xy] => Some(xy * xy / (xx * yy)),
    })
}

/// `f` takes the count and the sums of the second, third and fourth powers of the deviations.
fn of_moments(it: Aggregation, f: fn(f64, [f64; 3]) -> f64) -> Result<Typed> {
    summarize(it.map_args(|args| args.taking(&[Float64]))?, Float64, move |values, range| {
        let values = Column::new(values);
        let (mut n, mut mean, mut m2, mut m3, mut m4) = (0.0, 0.0, 0.0, 0.0, 0.0);
        for value in range.map(|at| values.double(at)) {
            n += 1.0;
            let (delta, share) = (value - mean, (value - mean) / n);
            let (delta2, share2) = (delta * delta, share * share);
            mean += share;
            m2 += delta * (delta - share);
            m3 = m3 - 3.0 * share * m2 + delta * (delta2 - share2);
            m4 = m4 - 4.0 * share * m3 - 6.0 * share2 * m2 + delta * (delta * delta2 - share * share2);
        }
        Ok(if m2 == 0.0 { Datum::Null } else { Datum::Double(f(n, [m2, m3, m4])) })
    })
}

fn histogram(it: Aggregation) -> Result<Typed> {
    let it = if is_datetime(&it.args.type_of(0)) { it } else { it.map_args(signed)? };
    let (element, Ok(most @ 2..)) = (it.args.type_of(0), usize::try_from(it.args.constant_integer(1)?)) else {
        bail!(InvalidParameterValue, "a histogram needs 2 or more bins");
    };
    let returns = array_of(struct_of([("x".to_owned(), element.clone()), ("y".to_owned(), Float64)]));
    summarize(it, returns, move |values, range| {
        let (values, mut histogram) = (Column::new(values), Histogram::new(most));
        let scale = if let DataType::Decimal128(_, scale) = element { Some(i32::from(scale)) } else { None };
        range.for_each(|at| {
            histogram.add(scale.map_or(values.double(at), |it| decimal::to_double(values.unscaled(at), it)))
        });
        let center = |x: f64| match scale {
            Some(to) => decimal::from_double(x)
                .and_then(|(digits, from)| decimal::rescale(digits, from, to, Rounding::HalfUp))
                .map_or(Datum::Null, Datum::Decimal),
            None if element.is_floating() => Datum::Double(x),
            None => Datum::Int(x as i64),
        };
        let bins: Vec<_> =
            histogram.bins.iter().map(|(x, y)| Datum::Parts(vec![center(*x), Datum::Double(*y)])).collect();
        Ok(if bins.is_empty() { Datum::Null } else { Datum::Parts(bins) })
    })
}

/// Ben-Haim and Tom-Tov's streaming histogram: with one bin too many, the two that are closest are merged.
struct Histogram {
    most: usize,
    /// The center and the height of each.
    bins: Vec<(f64, f64)>,
    /// Spark breaks ties with Java's generator, from a fixed seed.
    random: u64,
}

impl Histogram {
    const MULTIPLIER: u64 = 0x5_DEEC_E66D;

    fn new(most: usize) -> Self {
        Self { most, bins: Vec::new(), random: 31183 ^ Self::MULTIPLIER }
    }

    fn draw(&mut self) -> f64 {
        let [high, low] = [26, 27].map(|bits| {
            self.random = self.random.wrapping_mul(Self::MULTIPLIER).wrapping_add(11) & ((1 << 48) - 1);
            self.random >> (48 - bits)
        });
        (high << 27 | low) as f64 / (1_u64 << 53) as f64
    }

    fn add(&mut self, value: f64) {
        match self.bins.binary_search_by(|(center, _)| center.total_cmp(&value)) {
            Ok(at) => self.bins[at].1 += 1.0,
            Err(at) => self.bins.insert(at, (value, 1.0)),
        }
        if self.bins.len() <= self.most {
            return;
        }
        let (mut closest, mut least, mut ties) = (0, f64::INFINITY, 1.0);
        for at in 0..self.most {
            let gap = self.bins[at + 1].0 - self.bins[at].0;
            if gap < least {
                (closest, least, ties) = (at, gap, 1.0);
            } else if gap == least {
                ties += 1.0;
                closest = if self.draw() <= 1.0 / ties { at } else { closest };
            }
        }
        let ((x, y), (next_x, next_y)) = (self.bins[closest], self.bins.remove(closest + 1));
        self.bins[closest] = (x * (y / (y + next_y)) + next_x / (y + next_y) * next_y, y + next_y);
    }
}
