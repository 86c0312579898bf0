//! The fallback for subqueries that no join can express: run the subquery once for each distinct set of outer values.
//!
//! It is a scalar function of those values, so it can stand wherever an expression can.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use datafusion::arrow::array::{ArrayRef, RecordBatch, new_empty_array};
use datafusion::arrow::compute::{cast, concat};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::utils::SingleRowListArrayBuilder;
use datafusion::common::{Column, DFSchema, Result as EngineResult, ScalarValue};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl,
    Signature, Subquery, Volatility,
};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use tokio_util::sync::CancellationToken;

use super::probe::{Loaded, Probe};
use super::subquery::outer_column;
use crate::delta::Runner;
use crate::delta::block_on;
use crate::err;
use crate::error::{Error, Result};
use crate::functions::typed_array;
use crate::plan::env::Env;
use crate::types::{array_of, nested};

pub(super) enum Question {
    Exists,
    Value,
    /// The array of all the values, in their order.
    Rows,
    /// Whether this is IN the result.
    Contains(Expr),
}

pub(super) fn too_many_rows() -> Error {
    err!(CardinalityViolation, "more than one row returned by a subquery used as an expression")
}

/// `inputs` are the columns at hand; any other outer reference belongs to a query further out, and stays one.
pub(super) fn call(question: Question, subquery: &Subquery, inputs: &DFSchema, env: &Env) -> EngineResult<Expr> {
    // DataFusion takes calls of one name with the same arguments for the same call.
    static NUMBERS: AtomicU64 = AtomicU64::new(0);
    let (kind, sought) = match question {
        Question::Exists => (Kind::Exists, None),
        Question::Value => (Kind::Value, None),
        Question::Rows => (Kind::Rows, None),
        Question::Contains(value) => (Kind::Contains, Some(value)),
    };
    let mut plan = LogicalPlanBuilder::new(subquery.subquery.as_ref().clone());
    if kind.most_rows().is_some() {
        plan = plan.limit(0, kind.most_rows())?;
    }
    let references = &subquery.outer_ref_columns;
    let argument = |reference: &Expr| {
        let at_hand = outer_column(reference).filter(|column| inputs.has_column(column));
        at_hand.cloned().map_or_else(|| reference.clone(), Expr::Column)
    };
    let arguments: Vec<_> = references.iter().map(argument).chain(sought).collect();
    let pool = &env.runner.engine.runtime_env().memory_pool;
    let function = Apply {
        name: format!("subquery#{}", NUMBERS.fetch_add(1, Ordering::Relaxed)),
        kind,
        plan: plan.build()?,
        probe: Probe::of(subquery),
        loaded: OnceCell::new(),
        references: references.iter().filter_map(outer_column).cloned().collect(),
        takes: arguments.iter().map(|argument| argument.get_type(inputs)).collect::<EngineResult<_>>()?,
        runner: Runner { engine: super::suited_to(&env.runner.engine, &subquery.subquery), ..env.runner.clone() },
        cancelled: env.cancelled.clone(),
        answers: Mutex::default(),
        memory: MemoryConsumer::new("subquery results").register(pool),
        signature: match arguments.len() {
            0 => Signature::nullary(Volatility::Stable),
            _ => Signature::variadic_any(Volatility::Stable),
        },
    };
    Ok(ScalarUDF::new_from_impl(function).call(arguments))
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Exists,
    Value,
    Rows,
    Contains,
}

impl Kind {
    /// How many rows settle the question.
    fn most_rows(self) -> Option<usize> {
        match self {
            Self::Exists => Some(1),
            Self::Value => Some(2),
            Self::Rows | Self::Contains => None,
        }
    }
}

type Answer = Arc<HashSet<ScalarValue>>;

struct Apply {
    name: String,
    kind: Kind,
    plan: LogicalPlan,
    probe: Option<Probe>,
    loaded: OnceCell<Loaded>,
    references: Vec<Column>,
    takes: Vec<DataType>,
    runner: Runner,
    cancelled: CancellationToken,
    /// The distinct values of the result's first column, by outer values.
    answers: Mutex<HashMap<Vec<ScalarValue>, Answer>>,
    memory: MemoryReservation,
    signature: Signature,
}

impl Apply {
    fn answer(&self, key: Vec<ScalarValue>) -> Result<Answer> {
        if let Some(answer) = self.answers.lock().get(&key) {
            return Ok(Arc::clone(answer));
        }
        let run = self.cancelled.run_until_cancelled(self.run(&key));
        let answer = Arc::new(block_on(run).ok_or_else(Error::cancelled)??);
        self.memory.try_grow(ScalarValue::size_of_vec(&key))?;
        self.answers.lock().insert(key, Arc::clone(&answer));
        Ok(answer)
    }

    async fn rows(&self, key: &[ScalarValue]) -> Result<BoxStream<'static, EngineResult<RecordBatch>>> {
        if let Some(probe) = &self.probe {
            let loaded = self.loaded.get_or_try_init(|| probe.load(&self.runner, &self.memory)).await?;
            let found = loaded.values(key, self.kind.most_rows().unwrap_or(usize::MAX))?;
            return Ok(futures::stream::iter(found).map(Ok).boxed());
        }
        let value_of = |node: &Expr| {
            Some(key[self.references.iter().position(|column| Some(column) == outer_column(node))?].clone())
        };
        let plan = self.plan.clone().transform_up_with_subqueries(|node| {
            node.map_expressions(|expr| {
                expr.transform_up(|node| {
                    Ok(value_of(&node)
                        .map_or(Transformed::no(node), |value| Transformed::yes(Expr::Literal(value, None))))
                })
            })
        });
        Ok(self.runner.stream(&plan?.data).await?.boxed())
    }

    async fn run(&self, key: &[ScalarValue]) -> Result<HashSet<ScalarValue>> {
        let (mut batches, mut values, mut rows) = (self.rows(key).await?, HashSet::new(), 0);
        if self.kind == Kind::Rows {
            let element = nested(self.plan.schema().field(0).data_type().clone());
            let mut parts = vec![new_empty_array(&element)];
            while let Some(batch) = batches.try_next().await? {
                parts.push(cast(batch.column(0), &element)?);
                self.memory.try_grow(parts[parts.len() - 1].to_data().get_slice_memory_size()?)?;
            }
            let all = concat(&parts.iter().map(Arc::as_ref).collect::<Vec<_>>())?;
            return Ok(HashSet::from([SingleRowListArrayBuilder::new(all).build_list_scalar()]));
        }
        while let Some(batch) = batches.try_next().await? {
            rows += batch.num_rows();
            for row in 0..batch.num_rows() {
                let value = ScalarValue::try_from_array(batch.column(0), row)?.compacted();
                let size = value.size();
                if values.insert(value) {
                    self.memory.try_grow(size)?;
                }
            }
        }
        if self.kind == Kind::Value && rows > 1 { Err(too_many_rows()) } else { Ok(values) }
    }

    fn result(&self, columns: &[ArrayRef], row: usize) -> Result<ScalarValue> {
        let key = columns[..self.references.len()]
            .iter()
            .map(|column| ScalarValue::try_from_array(column, row).map(ScalarValue::compacted));
        let answer = self.answer(key.collect::<EngineResult<_>>()?)?;
        let null = || ScalarValue::try_new_null(self.plan.schema().field(0).data_type());
        Ok(match self.kind {
            Kind::Exists => ScalarValue::from(!answer.is_empty()),
            Kind::Value | Kind::Rows => answer.iter().next().cloned().map_or_else(null, Ok)?,
            Kind::Contains => {
                let probe = ScalarValue::try_from_array(&columns[self.references.len()], row)?;
                ScalarValue::Boolean(match answer.contains(&probe) {
                    _ if answer.is_empty() => Some(false),
                    _ if probe.is_null() => None,
                    true => Some(true),
                    false => (!answer.contains(&null()?)).then_some(false),
                })
            }
        })
    }
}

impl ScalarUDFImpl for Apply {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> EngineResult<DataType> {
        let value = self.plan.schema().field(0).data_type().clone();
        Ok(match self.kind {
            Kind::Value => value,
            Kind::Rows => array_of(value),
            Kind::Exists | Kind::Contains => DataType::Boolean,
        })
    }

    fn invoke_with_args(&self, arguments: ScalarFunctionArgs) -> EngineResult<ColumnarValue> {
        let rows = arguments.number_rows;
        if rows == 0 {
            return Ok(ColumnarValue::Array(new_empty_array(arguments.return_type())));
        }
        let columns =
            arguments.args.into_iter().zip(&self.takes).map(|(value, data_type)| typed_array(value, data_type, rows));
        let columns = columns.collect::<EngineResult<Vec<_>>>()?;
        let results = (0..rows).map(|row| self.result(&columns, row)).collect::<Result<Vec<_>>>()?;
        Ok(ColumnarValue::Array(ScalarValue::iter_to_array(results)?))
    }
}

impl fmt::Debug for Apply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl PartialEq for Apply {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for Apply {}

impl Hash for Apply {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}
