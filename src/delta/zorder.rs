//! Ordering rows so that files are narrow in several columns at once.
//!
//! Each value is replaced by its rank among a sample, so that every column spreads evenly over the same range whatever
//! its type or skew. The ranks' bits are interleaved along a Hilbert curve, which unlike the Z curve has no jumps: a
//! file cut from it anywhere covers one compact region.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, UInt64Array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::DataType;
use datafusion::arrow::row::{OwnedRow, RowConverter, SortField};
use datafusion::common::Result as EngineResult;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::functions::core::expr_ext::FieldAccessor;
use datafusion::logical_expr::{
    ColumnarValue, Expr, LogicalPlan, LogicalPlanBuilder, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Volatility, ident,
};
use futures::TryStreamExt;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::runner::Runner;
use super::scan::Scan;
use crate::error::Result;

const SAMPLE_ROWS: f64 = 16_384.0;
const MOST_BITS: usize = 14;

/// The scan's rows in the order of the columns at `paths`. `rows` is how many there are.
pub async fn sorted(
    scan: Scan,
    paths: &[Vec<String>],
    rows: u64,
    runner: &Runner,
) -> Result<SendableRecordBatchStream> {
    let plan = scan.into_plan("files", str::to_owned)?;
    let column =
        |path: &Vec<String>| path[1..].iter().fold(ident(&path[0]), |parent, name| parent.field(name.as_str()));
    let columns: Vec<Expr> = paths.iter().map(column).collect();
    let key = match columns.as_slice() {
        [only] => only.clone(),
        _ => ScalarUDF::new_from_impl(Curve::from_sample(&plan, &columns, rows, runner).await?).call(columns),
    };
    // As a column of its own, the key is computed once and not again at each merge.
    let all: Vec<_> = plan.schema().columns().into_iter().map(Expr::Column).collect();
    let keyed = LogicalPlanBuilder::new(plan).project(all.iter().cloned().chain([key.alias(KEY)]))?;
    runner.stream(&keyed.sort([ident(KEY).sort(true, true)])?.project(all)?.build()?).await
}

const KEY: &str = "__tarn_order";

/// A row's distance along the curve.
#[derive(Debug)]
struct Curve {
    /// For each column, its sampled values in order.
    samples: Vec<(RowConverter, Vec<OwnedRow>)>,
    signature: Signature,
}

impl Curve {
    async fn from_sample(plan: &LogicalPlan, columns: &[Expr], rows: u64, runner: &Runner) -> Result<Self> {
        let named = columns.iter().enumerate().map(|(index, column)| column.clone().alias(index.to_string()));
        let mut batches = runner.stream(&LogicalPlanBuilder::new(plan.clone()).project(named)?.build()?).await?;
        let mut samples = Vec::new();
        for field in batches.schema().fields() {
            samples.push((RowConverter::new(vec![SortField::new(field.data_type().clone())])?, Vec::new()));
        }
        let (share, mut random) = ((SAMPLE_ROWS / rows.max(1) as f64).min(1.0), StdRng::seed_from_u64(0));
        while let Some(batch) = batches.try_next().await? {
            let picked =
                UInt64Array::from_iter_values((0..batch.num_rows() as u64).filter(|_| random.random_bool(share)));
            for ((converter, sample), column) in samples.iter_mut().zip(batch.columns()) {
                sample
                    .extend(converter.convert_columns(&[take(column, &picked, None)?])?.iter().map(|row| row.owned()));
            }
        }
        samples.iter_mut().for_each(|(_, sample)| sample.sort_unstable());
        Ok(Self { samples, signature: Signature::variadic_any(Volatility::Immutable) })
    }

    fn distances(&self, columns: &[ArrayRef], rows: usize) -> Result<UInt64Array> {
        let bits = (64 / columns.len()).min(MOST_BITS);
        let mut ranks = Vec::new();
        for ((converter, sample), column) in self.samples.iter().zip(columns) {
            let rank =
                |value| ((sample.partition_point(|sampled| sampled.row() < value) << bits) / (sample.len() + 1)) as u32;
            ranks.push(converter.convert_columns(std::slice::from_ref(column))?.iter().map(rank).collect::<Vec<_>>());
        }
        let mut point = vec![0; columns.len()];
        Ok(UInt64Array::from_iter_values((0..rows).map(|row| {
            point.iter_mut().zip(&ranks).for_each(|(coordinate, ranks)| *coordinate = ranks[row]);
            hilbert_distance(&mut point, bits)
        })))
    }
}

/// J. Skilling's method ("Programming the Hilbert curve", 2004): reflect and swap the coordinates, then interleave.
fn hilbert_distance(point: &mut [u32], bits: usize) -> u64 {
    for level in (1..bits).rev() {
        let below = (1 << level) - 1;
        for axis in 0..point.len() {
            let is_high = point[axis] >> level & 1 == 1;
            let swapped = if is_high { 0 } else { (point[0] ^ point[axis]) & below };
            point[0] ^= if is_high { below } else { swapped };
            point[axis] ^= swapped;
        }
    }
    // Each bit of the distance is the parity of all the interleaved bits before it, which undoes a Gray code.
    let interleaved =
        (0..bits).rev().flat_map(|level| point.iter().map(move |coordinate| u64::from(coordinate >> level & 1)));
    interleaved.fold(0, |distance, bit| distance << 1 | (distance & 1 ^ bit))
}

impl ScalarUDFImpl for Curve {
    fn name(&self) -> &str {
        "curve_distance"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> EngineResult<DataType> {
        Ok(DataType::UInt64)
    }

    fn invoke_with_args(&self, arguments: ScalarFunctionArgs) -> EngineResult<ColumnarValue> {
        let rows = arguments.number_rows;
        let columns =
            arguments.args.into_iter().map(|value| value.into_array(rows)).collect::<EngineResult<Vec<_>>>()?;
        Ok(ColumnarValue::Array(Arc::new(self.distances(&columns, rows)?)))
    }
}

impl PartialEq for Curve {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl Eq for Curve {}

impl Hash for Curve {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.samples.len().hash(state);
    }
}

#[cfg(test)]
mod tests {
    use super::hilbert_distance;

    #[test]
    fn the_curve_visits_every_cell_by_single_steps() {
        for axes in [2_u32, 3] {
            let cell = |number: u32| (0..axes).map(|axis| number >> (3 * axis) & 7).collect::<Vec<_>>();
            let mut cells: Vec<_> = (0..8_u32.pow(axes)).map(cell).collect();
            cells.sort_by_key(|cell| hilbert_distance(&mut cell.clone(), 3));
            for pair in cells.windows(2) {
                assert_eq!(pair[0].iter().zip(&pair[1]).map(|(a, b)| a.abs_diff(*b)).sum::<u32>(), 1, "{pair:?}");
            }
        }
    }
}
