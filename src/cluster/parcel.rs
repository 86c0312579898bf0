//! A task's plan as one opaque step. The library would encode it with codecs that know none of Tarn's functions.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result as EngineResult, internal_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use datafusion_distributed::BroadcastExec;
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};

use super::codec::Codec;
use super::link::for_sending;
use super::{Plan, task};
use crate::error::Result;

pub(super) struct Parcel {
    bytes: Vec<u8>,
    properties: Arc<PlanProperties>,
}

impl Parcel {
    pub fn of(stage: &Plan, codec: &Codec) -> Result<Plan> {
        // A worker puts this step back as each consumer asks for it.
        let has_head = stage.is::<RepartitionExec>() || stage.is::<BroadcastExec>();
        let body = stage.children().into_iter().find(|_| has_head).unwrap_or(stage);
        Ok(Arc::new(Self { bytes: codec.encode(body)?, properties: Arc::clone(body.properties()) }))
    }
}

pub(super) struct ParcelCodec(pub Arc<Codec>);

impl PhysicalExtensionCodec for ParcelCodec {
    fn try_encode(&self, step: Plan, bytes: &mut Vec<u8>, _: &dyn PhysicalProtoConverterExtension) -> EngineResult<()> {
        let Some(parcel) = step.downcast_ref::<Parcel>() else { return internal_err!("{} is no parcel", step.name()) };
        bytes.extend(&parcel.bytes);
        Ok(())
    }

    fn try_decode(
        &self,
        bytes: &[u8],
        _: &[Plan],
        context: &TaskContext,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> EngineResult<Plan> {
        self.0.decode(bytes, context).and_then(task::supervised).map_err(for_sending)
    }
}

impl fmt::Debug for ParcelCodec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ParcelCodec")
    }
}

/// Its bytes may hold a storage credential.
impl fmt::Debug for Parcel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl DisplayAs for Parcel {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for Parcel {
    fn name(&self) -> &str {
        "Parcel"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> EngineResult<TreeNodeRecursion>,
    ) -> EngineResult<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Plan>) -> EngineResult<Plan> {
        Ok(self)
    }

    fn execute(&self, _: usize, _: Arc<TaskContext>) -> EngineResult<SendableRecordBatchStream> {
        internal_err!("a parcel has to be unpacked")
    }
}
