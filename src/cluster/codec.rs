//! A plan as bytes: DataFusion's steps in its own protocol, and Tarn's scan, barrier and build side within that.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::{Result as EngineResult, ScalarValue};
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{AggregateUDF, ScalarUDF, WindowUDF};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::lit;
use datafusion::physical_expr::scalar_subquery::ScalarSubqueryExpr;
use datafusion_distributed::DistributedCodec;
use datafusion_proto::bytes::{
    physical_plan_from_bytes_with_proto_converter, physical_plan_to_bytes_with_proto_converter,
};
use datafusion_proto::logical_plan::LogicalExtensionCodec;
use datafusion_proto::physical_plan::to_proto::serialize_physical_expr_with_converter;
use datafusion_proto::physical_plan::{
    PhysicalExtensionCodec, PhysicalPlanDecodeContext, PhysicalPlanNodeExt, PhysicalProtoConverterExtension,
};
use datafusion_proto::protobuf::{PhysicalExprNode, PhysicalPlanNode};
use parking_lot::Mutex;
use prost::Message;
use serde::{Deserialize, Serialize};

use super::Plan;
use crate::delta::Lake;
use crate::delta::actions::to_json;
use crate::delta::scan::{Description, JoinKeys, ScanExec};
use crate::error::Result;
use crate::functions::codec::{FunctionCodec, cannot_travel, garbled};
use crate::plan::engine::{BarrierExec, BuildSideExec};
use crate::storage::credential::{Credential, Key};
use crate::storage::{Location, Router};

#[derive(Clone)]
pub(super) struct Codec {
    pub functions: FunctionCodec,
    pub lake: Arc<Lake>,
    pub router: Router,
    /// What lies beneath it is on this machine alone.
    pub own_folder: Option<Location>,
}

#[derive(Message)]
struct Encoded {
    /// A [`Step`] in JSON.
    #[prost(string, tag = 1)]
    step: String,
    #[prost(bytes = "vec", repeated, tag = 2)]
    parts: Vec<Vec<u8>>,
}

#[derive(Serialize, Deserialize)]
enum Step {
    /// With the options of its storage credential. Its parts are its expressions.
    Scan(Box<Description>, BTreeMap<String, String>),
    Barrier {
        hides_input: bool,
        partitions: usize,
    },
    /// With the id of each set of keys. Its parts are their expressions.
    BuildSide(Vec<usize>),
    /// One of `datafusion-distributed`, whose one part is all of it.
    Library,
}

impl Codec {
    pub fn encode(&self, plan: &Plan) -> Result<Vec<u8>> {
        self.encode_as(plan, false)
    }

    fn encode_as(&self, plan: &Plan, is_trial: bool) -> Result<Vec<u8>> {
        let (pass, converter) = (Pass::new(self, is_trial), Converter { is_trial });
        Ok(physical_plan_to_bytes_with_proto_converter(Arc::clone(plan), &pass, &converter)?.into())
    }

    pub fn decode(&self, bytes: &[u8], context: &TaskContext) -> Result<Plan> {
        let pass = Pass::new(self, false);
        let plan =
            physical_plan_from_bytes_with_proto_converter(bytes, context, &pass, &Converter { is_trial: false })?;
        // Keys that another stage has would never come.
        let published = pass.published.lock();
        pass.keys.lock().iter().filter(|(id, _)| !published.contains(id)).for_each(|(_, keys)| keys.publish(None));
        Ok(plan)
    }

    /// Fails unless a worker could make the plan again.
    pub fn rehearse(&self, plan: &Plan) -> Result<()> {
        let copy = self.decode(&self.encode_as(plan, true)?, &self.functions.context)?;
        let types = |plan: &Plan| plan.schema().fields().iter().map(|it| it.data_type().clone()).collect::<Vec<_>>();
        (types(&copy) == types(plan)).then_some(()).ok_or_else(|| cannot_travel("a step whose types would change"))
    }

    /// The one that opens all the scan's files, if a worker can reach them.
    fn credential_for(&self, scan: &ScanExec) -> Result<Credential> {
        let location = scan.scan().location_within(&self.lake).ok_or_else(|| cannot_travel("a shared table"))?;
        if self.own_folder.as_ref().is_some_and(|own| own.holds(location)) {
            return Err(cannot_travel("a temporary table"));
        }
        let credential = self.router.credential_for(location.path())?;
        for (_, file) in scan.files().filter(|(_, file)| !file.key.path.prefix_matches(location.path())) {
            if self.router.credential_for(&file.key.path)? != credential {
                return Err(cannot_travel("a table that needs two credentials"));
            }
        }
        Ok(credential)
    }
}

/// The encoding or decoding of one plan. The library's trait wants no lifetime, so it has its own handles.
struct Pass {
    codec: Codec,
    /// Scans then leave out their files.
    is_trial: bool,
    keys: Mutex<HashMap<usize, JoinKeys>>,
    published: Mutex<HashSet<usize>>,
}

impl Pass {
    fn new(codec: &Codec, is_trial: bool) -> Self {
        Self { codec: codec.clone(), is_trial, keys: Mutex::default(), published: Mutex::default() }
    }

    fn keys(&self, id: usize) -> JoinKeys {
        self.keys.lock().entry(id).or_default().clone()
    }

    fn encode_scan(&self, scan: &ScanExec) -> Result<(Step, Vec<Vec<u8>>)> {
        let options = self.codec.credential_for(scan)?.0.into_iter().map(|(key, value)| (key.0.to_owned(), value));
        let without_files = self.is_trial.then(|| scan.narrowed(BTreeMap::new()));
        let (description, exprs) =
            without_files.as_ref().and_then(|it| it.downcast_ref()).unwrap_or(scan).describe()?;
        let parts = exprs.iter().map(|expr| self.codec.functions.encode_expr(expr)).collect::<Result<_>>()?;
        Ok((Step::Scan(Box::new(description), options.collect()), parts))
    }

    fn decode_scan(&self, scan: Description, options: BTreeMap<String, String>, parts: &[Vec<u8>]) -> Result<Plan> {
        let Codec { functions, lake, router, .. } = &self.codec;
        let options = options.into_iter().map(|(name, value)| Ok((Key::named(&name)?, value)));
        let store = Arc::new(router.using(Credential(options.collect::<Result<_>>()?)));
        let exprs = parts.iter().map(|part| functions.decode_expr(part)).collect::<Result<_>>()?;
        scan.make(exprs, (lake, store), functions.engine.as_ref(), |id| self.keys(id))
    }
}

impl PhysicalExtensionCodec for Pass {
    fn try_encode(
        &self,
        step: Plan,
        bytes: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> EngineResult<()> {
        let (step, parts) = if let Some(scan) = step.downcast_ref() {
            self.encode_scan(scan)?
        } else if let Some(barrier) = step.downcast_ref::<BarrierExec>() {
            let partitions = step.properties().partitioning.partition_count();
            (Step::Barrier { hides_input: barrier.hides_input(), partitions }, Vec::new())
        } else if let Some(side) = step.downcast_ref::<BuildSideExec>() {
            let exprs =
                side.keys().iter().map(|(key, _)| Ok(converter.physical_expr_to_proto(key, self)?.encode_to_vec()));
            (
                Step::BuildSide(side.keys().iter().map(|(_, keys)| keys.id()).collect()),
                exprs.collect::<EngineResult<_>>()?,
            )
        } else {
            let mut part = Vec::new();
            DistributedCodec.try_encode(step, &mut part, converter)?;
            (Step::Library, vec![part])
        };
        bytes.extend(Encoded { step: to_json(&step)?, parts }.encode_to_vec());
        Ok(())
    }

    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Plan],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> EngineResult<Plan> {
        let Encoded { step, parts } = Encoded::decode(bytes).map_err(garbled)?;
        match serde_json::from_str(&step).map_err(garbled)? {
            Step::Scan(scan, options) => Ok(self.decode_scan(*scan, options, &parts)?),
            Step::Barrier { hides_input, partitions } => {
                BarrierExec::over(inputs.first(), (!hides_input).then(Arc::default), partitions)
            }
            Step::BuildSide(ids) => {
                let input = inputs.first().ok_or_else(|| garbled("a build side has no input"))?;
                let decoding = PhysicalPlanDecodeContext::new(context, self);
                let key = |(part, id): (&Vec<u8>, &usize)| {
                    let expr = PhysicalExprNode::decode(part.as_slice()).map_err(garbled)?;
                    Ok((converter.proto_to_physical_expr(&expr, &input.schema(), &decoding)?, self.keys(*id)))
                };
                self.published.lock().extend(&ids);
                Ok(BuildSideExec::over(
                    Arc::clone(input),
                    parts.iter().zip(&ids).map(key).collect::<EngineResult<_>>()?,
                ))
            }
            Step::Library => DistributedCodec.try_decode(&parts.concat(), inputs, context, converter),
        }
    }

    fn try_encode_udf(&self, function: &ScalarUDF, bytes: &mut Vec<u8>) -> EngineResult<()> {
        self.codec.functions.try_encode_udf(function, bytes)
    }

    fn try_decode_udf(&self, name: &str, bytes: &[u8]) -> EngineResult<Arc<ScalarUDF>> {
        self.codec.functions.try_decode_udf(name, bytes)
    }

    fn try_encode_udaf(&self, function: &AggregateUDF, bytes: &mut Vec<u8>) -> EngineResult<()> {
        self.codec.functions.try_encode_udaf(function, bytes)
    }

    fn try_decode_udaf(&self, name: &str, bytes: &[u8]) -> EngineResult<Arc<AggregateUDF>> {
        self.codec.functions.try_decode_udaf(name, bytes)
    }

    fn try_encode_udwf(&self, function: &WindowUDF, bytes: &mut Vec<u8>) -> EngineResult<()> {
        self.codec.functions.try_encode_udwf(function, bytes)
    }
}

impl fmt::Debug for Pass {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Pass")
    }
}

/// Sends a scalar subquery as its value. The endpoint has computed that before any plan that uses it starts.
struct Converter {
    is_trial: bool,
}

impl PhysicalProtoConverterExtension for Converter {
    fn physical_expr_to_proto(
        &self,
        expr: &Arc<dyn PhysicalExpr>,
        codec: &dyn PhysicalExtensionCodec,
    ) -> EngineResult<PhysicalExprNode> {
        if !expr.is::<ScalarSubqueryExpr>() {
            return serialize_physical_expr_with_converter(expr, codec, self);
        }
        let nothing = RecordBatch::new_empty(Arc::new(Schema::empty()));
        let value = match self.is_trial {
            true => ScalarValue::try_from(expr.data_type(nothing.schema_ref())?)?,
            false => ScalarValue::try_from_array(&expr.evaluate(&nothing)?.into_array(1)?, 0)?,
        };
        serialize_physical_expr_with_converter(&lit(value), codec, self)
    }

    fn execution_plan_to_proto(
        &self,
        plan: &Plan,
        codec: &dyn PhysicalExtensionCodec,
    ) -> EngineResult<PhysicalPlanNode> {
        PhysicalPlanNode::try_from_physical_plan_with_converter(Arc::clone(plan), codec, self)
    }

    fn proto_to_physical_expr(
        &self,
        expr: &PhysicalExprNode,
        input: &Schema,
        context: &PhysicalPlanDecodeContext<'_>,
    ) -> EngineResult<Arc<dyn PhysicalExpr>> {
        self.default_proto_to_physical_expr(expr, input, context)
    }

    fn proto_to_execution_plan(
        &self,
        plan: &PhysicalPlanNode,
        context: &PhysicalPlanDecodeContext<'_>,
    ) -> EngineResult<Plan> {
        self.default_proto_to_execution_plan(plan, context)
    }
}
