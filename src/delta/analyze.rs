//! Counts what the log does not: how many distinct values each column has.

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::{DataType, UInt64Type};
use datafusion::functions_aggregate::expr_fn::{approx_distinct, count};
use datafusion::logical_expr::{Expr, LogicalPlanBuilder, cast, ident, lit};

use super::{Runner, Scan, Table};
use crate::error::Result;
use crate::types::STRING;

pub struct Counted {
    pub rows: u64,
    pub nulls: u64,
    /// An estimate, by HyperLogLog.
    pub distinct: u64,
}

pub fn can_count(data_type: &DataType) -> bool {
    !data_type.is_nested() && !data_type.is_null()
}

pub async fn count_columns(table: &Table, columns: &[usize], runner: &Runner) -> Result<Vec<Counted>> {
    let definition = table.definition();
    let mut places = 0..;
    let scan = Scan::of_table(table).into_plan("table", |_| places.next().unwrap_or(0).to_string())?;
    let mut calls = vec![count(lit(1_i64))];
    for &column in columns {
        let value = ident(column.to_string());
        let hashed =
            if definition.data_type(column).is_floating() { cast(value.clone(), STRING) } else { value.clone() };
        calls.extend([count(value), approx_distinct(hashed)]);
    }
    let named = calls.into_iter().enumerate().map(|(place, call)| call.alias(format!("count {place}")));
    let found = runner.collect(&LogicalPlanBuilder::new(scan).aggregate(Vec::<Expr>::new(), named)?.build()?).await?;
    let number = |place: usize| -> Result<u64> {
        Ok(datafusion::arrow::compute::cast(found.column(place), &DataType::UInt64)?
            .as_primitive::<UInt64Type>()
            .value(0))
    };
    let counted = |index: usize| {
        let (rows, present) = (number(0)?, number(2 * index + 1)?);
        Ok(Counted { rows, nulls: rows - present, distinct: number(2 * index + 2)?.min(present) })
    };
    (0..columns.len()).map(counted).collect()
}
