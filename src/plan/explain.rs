//! EXPLAIN's text. Where a statement reads data that is hidden from its user, the plan stops at each barrier, and of
//! the figures only rows and time are shown.

use std::sync::Arc;

use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::scalar_subquery::ScalarSubqueryExec;
use datafusion::physical_plan::{ExecutionPlan, displayable, execute_stream};
use futures::TryStreamExt;
use tarn_sql::ast::ExplainMode;

use super::engine::BarrierExec;
use super::engine::barrier::as_barrier;
use super::env::Env;
use crate::error::Result;

/// One line for each step. ANALYZE runs the plan, so it must have no effects.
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
        execute_stream(Arc::clone(&steps), engine.task_ctx())?.try_for_each(|_| async { Ok(()) }).await?;
    }
    let guarded = env.trace.is_guarded();
    physical(&steps, 0, guarded, mode == ExplainMode::Analyze, &mut lines);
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

fn physical(step: &Arc<dyn ExecutionPlan>, depth: usize, guarded: bool, analyzed: bool, lines: &mut Vec<String>) {
    // A policy's own subqueries are lifted to the top of the plan, from beneath the barrier.
    if guarded && step.is::<ScalarSubqueryExec>() {
        return step.children().into_iter().take(1).for_each(|main| physical(main, depth, guarded, analyzed, lines));
    }
    let mut line = format!("{}{}", "  ".repeat(depth), displayable(step.as_ref()).one_line().to_string().trim_end());
    if let Some(metrics) = step.metrics().filter(|_| analyzed) {
        let millis = metrics.elapsed_compute().unwrap_or(0) as f64 / 1e6;
        // How many rows a partial step gives follows from how they were spread over files.
        let is_shown = !guarded || depth == 0 || step.is::<BarrierExec>();
        let rows = if is_shown { format!("rows={}, ", metrics.output_rows().unwrap_or(0)) } else { String::new() };
        line.push_str(&format!(" [{rows}time={millis:.2}ms]"));
    }
    lines.push(line);
    if !step.downcast_ref::<BarrierExec>().is_some_and(BarrierExec::hides_input) {
        step.children().into_iter().for_each(|input| physical(input, depth + 1, guarded, analyzed, lines));
    }
}
