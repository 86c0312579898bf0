//! One condition of a scan: how it narrows the rows of a chunk, and what bounds let it skip.

use std::collections::HashSet;
use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, RecordBatch, RecordBatchOptions, new_null_array,
};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::pruning::PruningStatistics;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Column, DFSchema, ScalarValue};
use datafusion::logical_expr::{Expr, Operator};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_optimizer::pruning::{PruningPredicate, PruningPredicateBuilder};

use super::keys::{IntegerSet, Keys};
use crate::error::Result;
use crate::storage::parquet::{Bounds, Chunk, Integers, Selection, count_alike};

pub(super) struct Condition {
    /// The scan's columns that it reads, and their schema.
    pub columns: Vec<usize>,
    schema: SchemaRef,
    /// A condition of the query has an expression, and keys too if they say the same. That of a join has only keys.
    expr: Option<Arc<dyn PhysicalExpr>>,
    keys: Option<Arc<Keys>>,
    /// It may meet only the rows that the conditions before it have passed.
    pub can_fail: bool,
    /// It only saves work further up, so it may be given up at any point.
    pub is_optional: bool,
    pruning: OnceLock<Option<PruningPredicate>>,
}

/// A condition's verdict on each value of the dictionary that it last met, and on NULL.
#[derive(Default)]
pub(super) struct Verdicts(Option<(ArrayRef, Option<Judged>)>);

type Judged = (Vec<bool>, bool);

/// Tarn's casts and checked arithmetic are functions too.
pub fn can_fail(expr: &Expr) -> bool {
    expr.exists(|node| Ok(matches!(node, Expr::ScalarFunction(_) | Expr::HigherOrderFunction(_)))).unwrap_or(true)
}

impl Condition {
    pub fn of_query(filter: &Expr, scan: &SchemaRef, session: &dyn Session) -> Result<Self> {
        let columns = filter.column_refs().into_iter().map(|column| scan.index_of(&column.name));
        let mut columns = columns.collect::<Result<Vec<_>, _>>()?;
        columns.sort_unstable();
        let schema = Arc::new(scan.project(&columns)?);
        Ok(Self {
            expr: Some(session.create_physical_expr(filter.clone(), &DFSchema::try_from(Arc::clone(&schema))?)?),
            keys: integer_set(filter, &schema).map(|set| Arc::new(Keys::Integers(set))),
            can_fail: can_fail(filter),
            is_optional: false,
            pruning: OnceLock::new(),
            columns,
            schema,
        })
    }

    pub fn of_join(column: usize, keys: Arc<Keys>, is_optional: bool, scan: &SchemaRef) -> Result<Self> {
        let (columns, schema) = (vec![column], Arc::new(scan.project(&[column])?));
        Ok(Self {
            columns,
            schema,
            expr: None,
            keys: Some(keys),
            can_fail: false,
            is_optional,
            pruning: OnceLock::new(),
        })
    }

    /// Narrows the selection without unpacking the chunk of the condition's one column, if that can be done.
    pub fn keep_packed(&self, chunk: &Chunk, known: &mut Verdicts, selection: &mut Selection) -> bool {
        let wanted = self.schema.field(0).data_type();
        let (keys, values) = match (chunk, self.keys.as_deref()) {
            (Chunk::Integers(values), Some(Keys::Integers(set))) if count_alike(values.data_type(), wanted) => {
                set.keep(values, selection);
                return true;
            }
            (Chunk::Dictionary { keys, values }, _) => (Some(keys), values),
            (Chunk::Constant(value), _) => (None, value),
            _ => return false,
        };
        if known.0.as_ref().is_none_or(|(judged, _)| !Arc::ptr_eq(judged, values)) {
            if values.data_type() != wanted || values.len() > selection.count() {
                return false;
            }
            known.0 = Some((Arc::clone(values), self.judge(values)));
        }
        let Some((_, Some((passes, null_passes)))) = &known.0 else { return false };
        let passes = |key: u16| passes.get(usize::from(key)).copied().unwrap_or(false);
        match keys.map(|keys| (keys.values(), keys.nulls())) {
            None if passes(0) => {}
            None => selection.clear(),
            Some((keys, None)) => selection.keep_where(keys, passes),
            Some((keys, Some(present))) => {
                let verdict = |row| if present.is_valid(row) { passes(keys[row]) } else { *null_passes };
                selection.keep(BooleanBuffer::collect_bool(keys.len(), verdict));
            }
        }
        true
    }

    /// `None` on an error, which may be about a value that no wanted row has.
    fn judge(&self, values: &ArrayRef) -> Option<Judged> {
        let on_null = self.test(vec![new_null_array(values.data_type(), 1)], 1).ok()?.value(0);
        Some((self.test(vec![Arc::clone(values)], values.len()).ok()?.iter().collect(), on_null))
    }

    /// For each row, whether the condition is true.
    pub fn test(&self, columns: Vec<ArrayRef>, rows: usize) -> Result<BooleanBuffer> {
        let Some(expr) = &self.expr else {
            let verdicts = self.keys.as_ref().and_then(|keys| keys.test(&columns[0]));
            return Ok(verdicts.unwrap_or_else(|| BooleanBuffer::new_set(rows)));
        };
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let batch = RecordBatch::try_new_with_options(Arc::clone(&self.schema), columns, &options)?;
        let verdicts = expr.evaluate(&batch)?.into_array(rows)?;
        Ok(match verdicts.as_boolean_opt().map(|verdicts| (verdicts.values(), verdicts.nulls())) {
            Some((values, Some(present))) => values & present.inner(),
            Some((values, None)) => values.clone(),
            None => BooleanBuffer::new_unset(rows),
        })
    }

    /// For each run of rows, whether it may hold a match, by the bounds of the condition's one column.
    pub fn may_match(&self, bounds: &Bounds) -> Option<Vec<bool>> {
        let (stored, wanted) = (bounds.lower.data_type(), self.schema.field(0).data_type());
        if let Some(keys) = self.keys.as_ref().filter(|_| count_alike(stored, wanted)) {
            return keys.may_lie_within(&bounds.lower, &bounds.upper);
        }
        let expr = self.expr.as_ref().filter(|_| stored == wanted && !self.can_fail)?;
        let build = || {
            let builder = PruningPredicateBuilder::new().with_file_schema(Arc::clone(&self.schema));
            builder.try_build(Arc::clone(expr)).ok().filter(|pruning| !pruning.always_true())
        };
        self.pruning.get_or_init(build).as_ref()?.prune(&OneColumn(bounds)).ok()
    }
}

/// The values for which a comparison or an IN list holds, if they are whole numbers as stored.
fn integer_set(filter: &Expr, schema: &SchemaRef) -> Option<IntegerSet> {
    let wanted: &DataType = schema.fields().first()?.data_type();
    let literal = |expr: &Expr| expr.as_literal().filter(|value| value.data_type() == *wanted).cloned();
    match filter {
        Expr::BinaryExpr(comparison) if comparison.left.try_as_col().is_some() => {
            let value = Integers::of(&literal(&comparison.right)?.to_array().ok()?)?.get(0)?;
            let (low, high) = match comparison.op {
                Operator::Eq => (value, value),
                Operator::Lt => (i64::MIN, value.checked_sub(1)?),
                Operator::LtEq => (i64::MIN, value),
                Operator::Gt => (value.checked_add(1)?, i64::MAX),
                Operator::GtEq => (value, i64::MAX),
                _ => return None,
            };
            Some(IntegerSet::between(low, high))
        }
        Expr::InList(test) if !test.negated && test.expr.try_as_col().is_some() => {
            let values: Vec<_> = test.list.iter().map(literal).collect::<Option<_>>()?;
            IntegerSet::exactly(&ScalarValue::iter_to_array(values).ok()?)
        }
        _ => None,
    }
}

struct OneColumn<'a>(&'a Bounds);

impl PruningStatistics for OneColumn<'_> {
    fn min_values(&self, _: &Column) -> Option<ArrayRef> {
        Some(Arc::clone(&self.0.lower))
    }

    fn max_values(&self, _: &Column) -> Option<ArrayRef> {
        Some(Arc::clone(&self.0.upper))
    }

    fn num_containers(&self) -> usize {
        self.0.rows.len()
    }

    fn null_counts(&self, _: &Column) -> Option<ArrayRef> {
        Some(Arc::new(self.0.nulls.clone()))
    }

    fn row_counts(&self) -> Option<ArrayRef> {
        Some(Arc::new(self.0.rows.clone()))
    }

    fn contained(&self, _: &Column, _: &HashSet<ScalarValue>) -> Option<BooleanArray> {
        None
    }
}
