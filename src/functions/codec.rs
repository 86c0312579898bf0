//! Functions, and expressions that call them, as bytes for a worker. Encoding fails for one that cannot be made there.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::common::{Result as EngineResult, TableReference};
use datafusion::execution::{SessionState, TaskContext};
use datafusion::logical_expr::{AggregateUDF, Expr, Extension, LogicalPlan, ScalarUDF, WindowUDF};
use datafusion_proto::logical_plan::LogicalExtensionCodec;
use datafusion_proto::logical_plan::from_proto::parse_expr;
use datafusion_proto::logical_plan::to_proto::serialize_expr;
use datafusion_proto::protobuf::{ArrowType, LogicalExprNode};
use datafusion_spark::function as spark;
use prost::Message;
use serde::{Deserialize, Serialize};

use super::aggregate::sum;
use super::recipe::{Making, Recipe};
use super::{Context, Kernel, Qualifier, Typed};
use crate::err;
use crate::error::{Error, Result};
use crate::types::Zone;

/// Those of `datafusion-spark` that are called as they are.
const FROM_SPARK: [fn() -> Arc<ScalarUDF>; 7] = [
    spark::hash::crc32,
    spark::hash::sha1,
    spark::hash::xxhash64,
    spark::string::format_string,
    spark::string::luhn_check,
    spark::string::soundex,
    spark::url::url_encode,
];

#[derive(Clone)]
pub struct FunctionCodec {
    pub engine: Arc<SessionState>,
    /// It knows DataFusion's own functions by name.
    pub context: Arc<TaskContext>,
}

#[derive(Message)]
struct Encoded {
    /// A [`Header`] in JSON. It is empty for a function from Spark's library.
    #[prost(string, tag = 1)]
    header: String,
    #[prost(message, repeated, tag = 2)]
    operands: Vec<LogicalExprNode>,
    #[prost(message, repeated, tag = 3)]
    types: Vec<ArrowType>,
    #[prost(uint32, tag = 4)]
    library_place: u32,
}

#[derive(Serialize, Deserialize)]
struct Header<M> {
    making: M,
    place: usize,
    qualifiers: Vec<Option<Qualifier>>,
    ctx: Option<SentContext>,
    /// That of the kernel, to show that the same one was made.
    fingerprint: String,
}

/// A [`Context`], field by field.
type SentContext = (String, String, i64, String, Vec<String>, String, String);

pub fn cannot_travel(what: impl fmt::Display) -> Error {
    err!(Internal, "{what} cannot be sent to a worker")
}

pub fn garbled(error: impl fmt::Display) -> Error {
    err!(Internal, "a plan cannot be read: {error}")
}

impl FunctionCodec {
    pub fn new(engine: &Arc<SessionState>) -> Self {
        Self { engine: Arc::clone(engine), context: engine.task_ctx() }
    }

    pub fn encode_expr(&self, expr: &Expr) -> Result<Vec<u8>> {
        Ok(serialize_expr(expr, self).map_err(cannot_travel)?.encode_to_vec())
    }

    pub fn decode_expr(&self, bytes: &[u8]) -> Result<Expr> {
        parse_expr(&LogicalExprNode::decode(bytes).map_err(garbled)?, &self.context, self).map_err(garbled)
    }

    fn encode_kernel(&self, kernel: &Kernel) -> Result<Encoded> {
        let (recipe, place) = kernel.origin().ok_or_else(|| cannot_travel(format_args!("{kernel:?}")))?;
        let Recipe { making, operands, ctx } = recipe.as_ref();
        let ctx = ctx.clone().map(|Context { dialect, time_zone, now_micros, user, groups, catalog, schema }| {
            (dialect.to_string(), time_zone.to_string(), now_micros, user, groups, catalog, schema)
        });
        let qualifiers = operands.iter().map(|operand| operand.qualifier).collect();
        let header = Header { making, place: *place, qualifiers, ctx, fingerprint: kernel.fingerprint() };
        let exprs = operands.iter().map(|operand| serialize_expr(&operand.expr, self).map_err(cannot_travel));
        let types = operands.iter().map(|operand| ArrowType::try_from(&operand.data_type).map_err(cannot_travel));
        Ok(Encoded {
            header: serde_json::to_string(&header).map_err(cannot_travel)?,
            operands: exprs.collect::<Result<_>>()?,
            types: types.collect::<Result<_>>()?,
            library_place: 0,
        })
    }

    fn decode_kernel(&self, encoded: &Encoded) -> Result<Arc<ScalarUDF>> {
        let Header::<Making> { making, place, qualifiers, ctx, fingerprint } =
            serde_json::from_str(&encoded.header).map_err(garbled)?;
        let operand = |((expr, data_type), qualifier)| {
            let expr = parse_expr(expr, &self.context, self).map_err(garbled)?;
            Ok(Typed { expr, data_type: DataType::try_from(data_type).map_err(garbled)?, qualifier })
        };
        let operands =
            encoded.operands.iter().zip(&encoded.types).zip(qualifiers).map(operand).collect::<Result<_>>()?;
        let ctx = ctx.map(|(dialect, zone, now_micros, user, groups, catalog, schema)| {
            let (dialect, time_zone) = (dialect.parse().map_err(|_| garbled(&dialect))?, Zone::parse(&zone)?);
            Ok::<_, Error>(Context { dialect, time_zone, now_micros, user, groups, catalog, schema })
        });
        let made = Recipe { making, operands, ctx: ctx.transpose()? }.remake(place, &self.engine)?;
        let is_same = made.inner().downcast_ref::<Kernel>().is_some_and(|kernel| kernel.fingerprint() == fingerprint);
        is_same.then_some(made).ok_or_else(|| garbled(format_args!("{fingerprint} came out differently")))
    }
}

/// DataFusion's own functions go by name alone.
fn by_name<F: PartialEq>(known: Option<&Arc<F>>, function: &F, name: &str) -> EngineResult<()> {
    Ok(known.filter(|known| known.as_ref() == function).map(drop).ok_or_else(|| cannot_travel(name))?)
}

impl LogicalExtensionCodec for FunctionCodec {
    fn try_encode_udf(&self, function: &ScalarUDF, bytes: &mut Vec<u8>) -> EngineResult<()> {
        let encoded = match (function.inner().downcast_ref(), FROM_SPARK.iter().position(|it| *it() == *function)) {
            (Some(kernel), _) => self.encode_kernel(kernel)?,
            (None, Some(place)) => Encoded { library_place: place as u32 + 1, ..Encoded::default() },
            (None, None) => {
                return by_name(self.engine.scalar_functions().get(function.name()), function, function.name());
            }
        };
        bytes.extend(encoded.encode_to_vec());
        Ok(())
    }

    fn try_decode_udf(&self, _: &str, bytes: &[u8]) -> EngineResult<Arc<ScalarUDF>> {
        let encoded = Encoded::decode(bytes).map_err(garbled)?;
        match encoded.library_place.checked_sub(1).and_then(|place| FROM_SPARK.get(place as usize)) {
            Some(function) => Ok(function()),
            None => Ok(self.decode_kernel(&encoded)?),
        }
    }

    fn try_encode_udaf(&self, function: &AggregateUDF, bytes: &mut Vec<u8>) -> EngineResult<()> {
        let Some(returns) = sum::result_of(function) else {
            return by_name(self.engine.aggregate_functions().get(function.name()), function, function.name());
        };
        bytes.extend(ArrowType::try_from(returns).map_err(cannot_travel)?.encode_to_vec());
        Ok(())
    }

    fn try_decode_udaf(&self, _: &str, bytes: &[u8]) -> EngineResult<Arc<AggregateUDF>> {
        Ok(sum::function(DataType::try_from(&ArrowType::decode(bytes).map_err(garbled)?).map_err(garbled)?))
    }

    fn try_encode_udwf(&self, function: &WindowUDF, _: &mut Vec<u8>) -> EngineResult<()> {
        by_name(self.engine.window_functions().get(function.name()), function, function.name())
    }

    fn try_encode(&self, _: &Extension, _: &mut Vec<u8>) -> EngineResult<()> {
        Err(cannot_travel("a subquery").into())
    }

    fn try_decode(&self, _: &[u8], _: &[LogicalPlan], _: &TaskContext) -> EngineResult<Extension> {
        Err(garbled("it has a subquery").into())
    }

    fn try_encode_table_provider(
        &self,
        table: &TableReference,
        _: Arc<dyn TableProvider>,
        _: &mut Vec<u8>,
    ) -> EngineResult<()> {
        Err(cannot_travel(table).into())
    }

    fn try_decode_table_provider(
        &self,
        _: &[u8],
        table: &TableReference,
        _: SchemaRef,
        _: &TaskContext,
    ) -> EngineResult<Arc<dyn TableProvider>> {
        Err(garbled(table).into())
    }
}

impl fmt::Debug for FunctionCodec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("FunctionCodec")
    }
}
