//! EXPLAIN's text. Where a statement reads data that is hidden from its user, the plan stops at each barrier, and of
//! the figures only rows and time are shown.

use std::sync::Arc;

use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr_common::physical_expr::fmt_sql;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::scalar_subquery::ScalarSubqueryExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::{DisplayFormatType, ExecutionPlan, execute_stream};
use futures::TryStreamExt;
use tarn_sql::ast::ExplainMode;

use super::engine::barrier::as_barrier;
use super::engine::{BarrierExec, SharedExec};
use super::env::Env;
use crate::delta::scan::ScanExec;
use crate::error::Result;

/// A tree of steps. ANALYZE runs the plan, so it must have no effects.
pub async fn explain(plan: &LogicalPlan, mode: ExplainMode, env: &Env) -> Result<Vec<String>> {
    let engine = &env.runner.engine;
    let mut lines = Vec::new();
    if mode == ExplainMode::Extended {
        lines.push("== Logical Plan ==".to_owned());
        logical(&engine.optimize(plan)?, 0, &mut lines);
    }
    lines.push("== Physical Plan ==".to_owned());
    let steps = engine.create_physical_plan(plan).await?;
    if mode == ExplainMode::Analyze {
        execute_stream(Arc::clone(&steps), env.runner.context())?.try_for_each(|_| async { Ok(()) }).await?;
    }
    let guarded = env.trace.is_guarded();
    let mut printer = Printer { mode, guarded, lines, shared: Vec::new() };
    printer.print(&steps, "", "");
    let mut lines = printer.lines;
    if !guarded {
        let (read, skipped, _) = env.trace.reads.totals();
        lines.push(format!("Files: {read} read, {skipped} skipped"));
    }
    Ok(lines)
}

fn logical(plan: &LogicalPlan, depth: usize, lines: &mut Vec<String>) {
    lines.push(format!("{}{}", "  ".repeat(depth), plan.display()));
    if as_barrier(plan).is_none() {
        plan.inputs().into_iter().for_each(|input| logical(input, depth + 1, lines));
    }
}

type Step = Arc<dyn ExecutionPlan>;

struct Printer<'a> {
    mode: ExplainMode,
    guarded: bool,
    lines: Vec<String>,
    /// The subplans that run once for all their readers, as far as they have been shown.
    shared: Vec<&'a SharedExec>,
}

impl<'a> Printer<'a> {
    /// `branch` starts the step's own line, and `margin` those beneath it.
    fn print(&mut self, step: &'a Step, branch: &str, margin: &str) {
        let mut inputs = step.children();
        // A policy's own subqueries are lifted to the top of the plan, from beneath the barrier.
        if let Some(main) =
            inputs.first().filter(|_| is_plumbing(step) || (self.guarded && step.is::<ScalarSubqueryExec>()))
        {
            return self.print(main, branch, margin);
        }
        let (mut name, mut details) = (step.name().replace("Exec", ""), details(step));
        if step.downcast_ref::<BarrierExec>().is_some_and(BarrierExec::hides_input) {
            inputs.clear();
        }
        if let Some(shared) = step.downcast_ref::<SharedExec>() {
            let known = self.shared.iter().position(|known| known.shares_with(shared));
            name = format!("{name} #{}", known.unwrap_or(self.shared.len()) + 1);
            inputs = if known.is_some() { Vec::new() } else { vec![shared.copy_that_ran()] };
            self.shared.extend(known.is_none().then_some(shared));
        }
        if self.mode == ExplainMode::Analyze {
            details.extend(step.downcast_ref::<ScanExec>().filter(|_| !self.guarded).map(ScanExec::work_done));
            name.push_str(&self.figures(step, branch.is_empty()));
        }
        if self.mode == ExplainMode::Formatted || details.is_empty() {
            let stem = if inputs.is_empty() { "  " } else { "| " };
            self.lines.push(format!("{branch}{name}"));
            self.lines.extend(details.iter().map(|detail| format!("{margin}{stem}  {detail}")));
        } else {
            self.lines.push(format!("{branch}{name}: {}", details.join("; ")));
        }
        for (place, input) in inputs.iter().enumerate() {
            let (fork, stem) = if place + 1 == inputs.len() { ("+- ", "   ") } else { (":- ", ":  ") };
            self.print(input, &format!("{margin}{fork}"), &format!("{margin}{stem}"));
        }
    }

    fn figures(&self, step: &Step, is_root: bool) -> String {
        let Some(metrics) = step.metrics() else { return String::new() };
        let millis = metrics.elapsed_compute().unwrap_or(0) as f64 / 1e6;
        // How many rows a partial step gives follows from how they were spread over files.
        let is_shown = !self.guarded || is_root || step.is::<BarrierExec>();
        let rows = if is_shown { format!("rows={}, ", metrics.output_rows().unwrap_or(0)) } else { String::new() };
        format!(" [{rows}time={millis:.2}ms]")
    }
}

/// Whether a step only hands rows on.
fn is_plumbing(step: &Step) -> bool {
    let computes_nothing = |step: &ProjectionExec| step.expr().iter().all(|output| output.expr.is::<Column>());
    matches!(step.name(), "BuildSide" | "CooperativeExec" | "CoalescePartitionsExec")
        || step.downcast_ref::<ProjectionExec>().is_some_and(computes_nothing)
}

/// Each as `key=value`.
fn details(step: &Step) -> Vec<String> {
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
