//! A plan as its user may see it, with what each step did. Where a statement reads data that is hidden from its user,
//! the plan stops at each barrier, and of the figures only time and the rows that they could count themselves are shown.

use std::sync::Arc;

use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr_common::physical_expr::fmt_sql;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::scalar_subquery::ScalarSubqueryExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::{DisplayFormatType, ExecutionPlan};
use datafusion_distributed::{DistributedLeafExec, NetworkBoundaryExt, NetworkBroadcastExec, NetworkShuffleExec};
use serde_json::{Value, json};

use super::engine::{BarrierExec, SharedExec};
use crate::delta::scan::{ScanExec, ScanWork};

/// What is stored of one plan.
const MOST_STEPS: usize = 300;
const LONGEST_DETAIL: usize = 400;

type Step = Arc<dyn ExecutionPlan>;

pub struct Outline {
    pub(super) name: String,
    pub(super) details: Vec<String>,
    pub(super) inputs: Vec<Self>,
    pub(super) millis: Option<f64>,
    pub(super) rows: Option<usize>,
    pub(super) scan: Option<ScanWork>,
    /// Over the network, out of a stage that ran on workers.
    pub(super) moved_bytes: Option<usize>,
    spilled_bytes: Option<usize>,
}

impl Outline {
    pub fn of(plan: &Step, is_guarded: bool) -> Self {
        Walk { is_guarded, shared: Vec::new() }.outline(plan, true)
    }

    /// Each step after the one that it feeds.
    pub fn steps(&self) -> Vec<Value> {
        let (mut steps, mut pending) = (Vec::new(), vec![(self, None)]);
        while let Some((step, parent)) = pending.pop().filter(|_| steps.len() < MOST_STEPS) {
            let (id, detail) = (steps.len(), step.details.join("\n"));
            let (read_files, pruned_files) = step.scan.map(|work| (work.files_read, work.files_skipped)).unzip();
            let mut shown = json!({
                "id": id,
                "name": step.name,
                "detail": detail[..detail.floor_char_boundary(LONGEST_DETAIL)],
                "rows": step.rows,
                "elapsed_ms": step.millis,
                "read_files": read_files,
                "pruned_files": pruned_files,
                "spilled_bytes": step.spilled_bytes,
            });
            shown.as_object_mut().into_iter().for_each(|figures| figures.retain(|_, figure| !figure.is_null()));
            shown["parent"] = json!(parent);
            steps.push(shown);
            pending.extend(step.inputs.iter().rev().map(|input| (input, Some(id))));
        }
        steps
    }
}

struct Walk<'a> {
    is_guarded: bool,
    /// The subplans that run once for all their readers, as far as they have been met.
    shared: Vec<&'a SharedExec>,
}

impl<'a> Walk<'a> {
    fn outline(&mut self, step: &'a Step, is_root: bool) -> Outline {
        let mut inputs = step.children();
        // A policy's own subqueries are lifted to the top of the plan, from beneath the barrier.
        if let Some(main) =
            inputs.first().filter(|_| is_plumbing(step) || (self.is_guarded && step.is::<ScalarSubqueryExec>()))
        {
            return self.outline(main, is_root);
        }
        let metrics = step.metrics();
        let step = step.downcast_ref::<DistributedLeafExec>().map_or(step, DistributedLeafExec::original);
        let stage = step.as_network_boundary().map(|boundary| boundary.input_stage());
        let mut name = stage.map_or_else(|| step.name().replace("Exec", ""), |stage| format!("Stage {}", stage.num()));
        if step.downcast_ref::<BarrierExec>().is_some_and(BarrierExec::hides_input) {
            inputs.clear();
        }
        if let Some(shared) = step.downcast_ref::<SharedExec>() {
            let known = self.shared.iter().position(|known| known.shares_with(shared));
            name = format!("{name} #{}", known.unwrap_or(self.shared.len()) + 1);
            inputs = if known.is_some() { Vec::new() } else { vec![shared.copy_that_ran()] };
            self.shared.extend(known.is_none().then_some(shared));
        }
        let open = metrics.as_ref().filter(|_| !self.is_guarded);
        let moved = open.iter().flat_map(|all| all.iter()).filter(|it| it.value().name() == "bytes_transferred");
        // How many rows a partial step gives follows from how they were spread over files.
        let shows_rows = !self.is_guarded || is_root || step.is::<BarrierExec>();
        Outline {
            name,
            details: details(step),
            inputs: inputs.into_iter().map(|input| self.outline(input, false)).collect(),
            millis: metrics.as_ref().map(|metrics| metrics.elapsed_compute().unwrap_or(0) as f64 / 1e6),
            rows: metrics.as_ref().filter(|_| shows_rows).map(|metrics| metrics.output_rows().unwrap_or(0)),
            scan: step.downcast_ref::<ScanExec>().zip(open).map(|(scan, metrics)| scan.work(metrics)),
            moved_bytes: stage.and(open).map(|_| moved.map(|it| it.value().as_usize()).sum()),
            spilled_bytes: open.and_then(|metrics| metrics.spilled_bytes()),
        }
    }
}

/// Whether a step only hands rows on.
fn is_plumbing(step: &Step) -> bool {
    let computes_nothing = |step: &ProjectionExec| step.expr().iter().all(|output| output.expr.is::<Column>());
    matches!(step.name(), "BuildSide" | "CooperativeExec" | "CoalescePartitionsExec")
        || matches!(step.name(), "Dispatch" | "DistributedExec" | "BroadcastExec")
        || step.downcast_ref::<ProjectionExec>().is_some_and(computes_nothing)
}

/// Each as `key=value`.
fn details(step: &Step) -> Vec<String> {
    if let Some(boundary) = step.as_network_boundary() {
        let kind = match () {
            () if step.is::<NetworkShuffleExec>() => "shuffle",
            () if step.is::<NetworkBroadcastExec>() => "broadcast",
            () => "gather",
        };
        return vec![format!("kind={kind}"), format!("tasks={}", boundary.input_stage().task_count())];
    }
    if let Some(projection) = step.downcast_ref::<ProjectionExec>() {
        let computed = projection.expr().iter().filter(|output| !output.expr.is::<Column>());
        return computed.map(|output| format!("{}={}", output.alias, fmt_sql(output.expr.as_ref()))).collect();
    }
    let mut text = std::fmt::from_fn(|f| step.fmt_as(DisplayFormatType::TreeRender, f)).to_string();
    if step.is::<SortExec>() || step.is::<RepartitionExec>() {
        // These two print each column with its place.
        let mut parts = text.split('@');
        let start = parts.next().unwrap_or_default().to_owned();
        text = parts.fold(start, |text, part| text + part.trim_start_matches(|c: char| c.is_ascii_digit()));
    }
    text.lines().filter(|line| !line.is_empty() && *line != step.name()).map(str::to_owned).collect()
}
