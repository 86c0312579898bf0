//! Which files of a table can hold rows that match a predicate, by partition values and statistics.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch, UInt64Array, new_null_array};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::pruning::PruningStatistics;
use datafusion::common::{Column, ScalarValue};
use datafusion::functions_aggregate::min_max::{MaxAccumulator, MinAccumulator};
use datafusion::logical_expr::{Accumulator, Operator};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::{self, BinaryExpr, InListExpr, Literal, NotExpr};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_optimizer::pruning::PruningPredicateBuilder;
use parking_lot::Mutex;

use super::definition::Definition;
use super::file::DataFile;
use super::partition;
use super::statistics::{self, Side};
use crate::error::Result;

/// Conditions that a scan's rows must all meet. `schema` starts with the table's columns, under any names.
#[derive(Debug, Clone)]
pub struct Predicate {
    pub schema: SchemaRef,
    pub conditions: Vec<Arc<dyn PhysicalExpr>>,
}

/// What is known of the files of a table that is partitioned by functions of its columns.
pub trait Layout: std::fmt::Debug + Send + Sync {
    /// Clears the files in which a column has none of the values.
    fn rule_out(&self, column: usize, wanted: &[ScalarValue], kept: &mut [bool]);
    /// `None` unless every file is in a bucket of the column.
    fn buckets(&self, column: usize) -> Option<Buckets>;
}

pub struct Buckets {
    pub count: u32,
    /// The files of NULLs are in one bucket more.
    pub by_file: Vec<u32>,
}

/// A list of files with their bounds as columns, each built when first asked for.
#[derive(Debug)]
pub struct FileIndex {
    definition: Arc<Definition>,
    files: Vec<Arc<DataFile>>,
    bounds: Mutex<HashMap<(usize, Side), Option<ArrayRef>>>,
    rows: OnceLock<u64>,
    layout: Option<Box<dyn Layout>>,
}

impl FileIndex {
    pub fn new(definition: Arc<Definition>, files: Vec<Arc<DataFile>>) -> Self {
        Self { definition, files, bounds: Mutex::default(), rows: OnceLock::new(), layout: None }
    }

    /// With each column's lower and upper bounds given, in place of those of the files' statistics.
    pub fn knowing(
        definition: Arc<Definition>,
        files: Vec<Arc<DataFile>>,
        bounds: Vec<Option<[ArrayRef; 2]>>,
        layout: Box<dyn Layout>,
    ) -> Self {
        let sides = |(column, given): (usize, Option<[ArrayRef; 2]>)| {
            let [lower, upper] = given.map_or([None, None], |given| given.map(Some));
            [((column, Side::Lower), lower), ((column, Side::Upper), upper)]
        };
        let bounds = Mutex::new(bounds.into_iter().enumerate().flat_map(sides).collect());
        Self { bounds, layout: Some(layout), ..Self::new(definition, files) }
    }

    pub fn buckets(&self, column: usize) -> Option<Buckets> {
        self.layout.as_ref()?.buckets(column)
    }

    pub fn definition(&self) -> &Arc<Definition> {
        &self.definition
    }

    pub fn files(&self) -> &[Arc<DataFile>] {
        &self.files
    }

    /// Each file's value of a partition column.
    pub fn partition_values(&self, column: usize) -> Result<ArrayRef> {
        if let Some(Some(values)) = self.bounds.lock().get(&(column, Side::Lower)) {
            return Ok(Arc::clone(values));
        }
        let name = self.definition.physical_name(column);
        let values = partition::parse(
            self.files.iter().map(|file| file.partition_value(name)),
            self.definition.data_type(column),
        )?;
        self.bounds.lock().insert((column, Side::Lower), Some(Arc::clone(&values)));
        Ok(values)
    }

    pub(super) fn bounds(&self, column: usize, side: Side) -> Option<ArrayRef> {
        let definition = Some(&self.definition).filter(|definition| column < definition.columns.len())?;
        if definition.is_partition_column(column) {
            return self.partition_values(column).ok();
        }
        let read =
            || statistics::bounds(&self.files, definition.physical_name(column), definition.data_type(column), side);
        self.bounds.lock().entry((column, side)).or_insert_with(read).clone()
    }

    /// For each file, whether it may hold a match. A condition that cannot be judged keeps every file.
    pub fn may_match(&self, predicate: &Predicate) -> Vec<bool> {
        let mut kept = vec![true; self.files.len()];
        for condition in &predicate.conditions {
            self.narrow(&predicate.schema, condition, &mut kept);
        }
        kept
    }

    fn narrow(&self, schema: &SchemaRef, condition: &Arc<dyn PhysicalExpr>, kept: &mut [bool]) {
        if let Some(layout) = &self.layout {
            // Only a comparison is judged by the count of NULLs too.
            let (flag, wanted) =
                condition.downcast_ref::<NotExpr>().map_or((condition, true), |not| (not.arg(), false));
            if flag.is::<expressions::Column>() {
                let test = BinaryExpr::new(Arc::clone(flag), Operator::Eq, expressions::lit(wanted));
                return self.narrow(schema, &(Arc::new(test) as Arc<dyn PhysicalExpr>), kept);
            }
            match condition.downcast_ref::<BinaryExpr>().map(|it| (it.left(), *it.op(), it.right())) {
                Some((left, Operator::And, right)) => {
                    return [left, right].iter().for_each(|it| self.narrow(schema, it, kept));
                }
                Some((left, Operator::Or, right)) => {
                    let mut otherwise = kept.to_vec();
                    self.narrow(schema, left, kept);
                    self.narrow(schema, right, &mut otherwise);
                    return kept.iter_mut().zip(otherwise).for_each(|(kept, otherwise)| *kept |= otherwise);
                }
                _ => wanted_values(condition)
                    .into_iter()
                    .for_each(|(column, values)| layout.rule_out(column, &values, kept)),
            }
        }
        let by_partition = self.evaluate_on_partitions(schema, condition).ok().flatten();
        let verdicts = by_partition.or_else(|| {
            let builder = PruningPredicateBuilder::new().with_file_schema(Arc::clone(schema));
            builder.try_build(Arc::clone(condition)).ok()?.prune(&Bounds { index: self, schema }).ok()
        });
        kept.iter_mut().zip(verdicts.into_iter().flatten()).for_each(|(kept, verdict)| *kept &= verdict);
    }

    /// The exact answer for each file, if the condition reads partition columns alone.
    pub fn evaluate_on_partitions(
        &self,
        schema: &SchemaRef,
        condition: &Arc<dyn PhysicalExpr>,
    ) -> Result<Option<Vec<bool>>> {
        let used: HashSet<usize> = collect_columns(condition).iter().map(|column| column.index()).collect();
        let volatile = datafusion::physical_expr_common::physical_expr::is_volatile(condition);
        if volatile || !used.iter().all(|column| self.definition.is_partition_column(*column)) {
            return Ok(None);
        }
        let count = self.files.len();
        let values = schema.fields().iter().enumerate().map(|(column, field)| match used.contains(&column) {
            true => self.partition_values(column),
            false => Ok(new_null_array(field.data_type(), count)),
        });
        let partitions = RecordBatch::try_new(Arc::clone(schema), values.collect::<Result<_>>()?)?;
        let verdicts = condition.evaluate(&partitions)?.into_array(count)?;
        Ok(verdicts.as_boolean_opt().map(|verdicts| verdicts.iter().map(|verdict| verdict == Some(true)).collect()))
    }

    /// The rows of all the files. A file without statistics is guessed at from its size.
    pub fn rows(&self) -> u64 {
        const BYTES_PER_ROW: u64 = 50;
        let rows_of = |file: &Arc<DataFile>| file.live_rows().unwrap_or(file.size() / BYTES_PER_ROW);
        *self.rows.get_or_init(|| self.files.iter().map(rows_of).fold(0, u64::saturating_add))
    }

    /// About the least and the greatest value of a column. Deletion vectors and cut-off bounds mean that no answer may
    /// be taken from here.
    pub fn range(&self, column: usize) -> Option<(ScalarValue, ScalarValue)> {
        let data_type = self.definition.data_type(column);
        let extreme = |side, mut accumulator: Box<dyn Accumulator>| {
            accumulator.update_batch(&[self.bounds(column, side)?]).ok()?;
            accumulator.evaluate().ok().filter(|value| !value.is_null())
        };
        let min = extreme(Side::Lower, Box::new(MinAccumulator::try_new(data_type).ok()?))?;
        let max = extreme(Side::Upper, Box::new(MaxAccumulator::try_new(data_type).ok()?))?;
        (min <= max).then_some((min, max))
    }
}

/// The column and the values of `column = value` or `column IN (values)`.
fn wanted_values(condition: &Arc<dyn PhysicalExpr>) -> Option<(usize, Vec<ScalarValue>)> {
    let (column, values) = match condition.downcast_ref::<BinaryExpr>() {
        Some(test) if *test.op() == Operator::Eq => (test.left(), std::slice::from_ref(test.right())),
        _ => condition
            .downcast_ref::<InListExpr>()
            .filter(|test| !test.negated())
            .map(|test| (test.expr(), test.list()))?,
    };
    let values = values.iter().map(|value| Some(value.downcast_ref::<Literal>()?.value().clone()));
    Some((column.downcast_ref::<expressions::Column>()?.index(), values.collect::<Option<_>>()?))
}

struct Bounds<'a> {
    index: &'a FileIndex,
    schema: &'a SchemaRef,
}

impl Bounds<'_> {
    fn column(&self, column: &Column) -> Option<usize> {
        self.schema.index_of(&column.name).ok().filter(|index| *index < self.index.definition.columns.len())
    }

    fn counts(&self, count: impl Fn(&DataFile) -> Option<u64>) -> Option<ArrayRef> {
        Some(Arc::new(self.index.files.iter().map(|file| count(file)).collect::<UInt64Array>()))
    }
}

impl PruningStatistics for Bounds<'_> {
    fn min_values(&self, column: &Column) -> Option<ArrayRef> {
        self.index.bounds(self.column(column)?, Side::Lower)
    }

    fn max_values(&self, column: &Column) -> Option<ArrayRef> {
        self.index.bounds(self.column(column)?, Side::Upper)
    }

    fn num_containers(&self) -> usize {
        self.index.files.len()
    }

    fn null_counts(&self, column: &Column) -> Option<ArrayRef> {
        let (definition, column) = (&self.index.definition, self.column(column)?);
        if definition.is_partition_column(column) || definition.data_type(column).is_nested() {
            return None;
        }
        self.counts(|file| file.statistics().nulls(definition.physical_name(column)))
    }

    fn row_counts(&self) -> Option<ArrayRef> {
        self.counts(|file| file.statistics().rows)
    }

    fn contained(&self, _: &Column, _: &HashSet<ScalarValue>) -> Option<BooleanArray> {
        None
    }
}
