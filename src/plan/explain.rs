//! EXPLAIN's text.

use std::sync::Arc;

use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::execute_stream;
use futures::TryStreamExt;
use tarn_sql::ast::ExplainMode;

use super::engine::barrier::as_barrier;
use super::env::Env;
use super::profile::Outline;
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
    print(Outline::of(&steps, guarded), mode, "", "", &mut lines);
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

/// `branch` starts the step's own line, and `margin` those beneath it.
fn print(step: Outline, mode: ExplainMode, branch: &str, margin: &str, lines: &mut Vec<String>) {
    let Outline { mut name, mut details, inputs, .. } = step;
    if mode == ExplainMode::Analyze {
        details.extend(step.scan.map(|work| work.to_string()));
        details.extend(step.moved_bytes.map(|bytes| format!("bytes_moved={bytes}")));
        let rows = step.rows.map(|rows| format!("rows={rows}, ")).unwrap_or_default();
        name.extend(step.millis.map(|millis| format!(" [{rows}time={millis:.2}ms]")));
    }
    if mode == ExplainMode::Formatted || details.is_empty() {
        let stem = if inputs.is_empty() { "  " } else { "| " };
        lines.push(format!("{branch}{name}"));
        lines.extend(details.iter().map(|detail| format!("{margin}{stem}  {detail}")));
    } else {
        lines.push(format!("{branch}{name}: {}", details.join("; ")));
    }
    let count = inputs.len();
    for (place, input) in inputs.into_iter().enumerate() {
        let (fork, stem) = if place + 1 == count { ("+- ", "   ") } else { (":- ", ":  ") };
        print(input, mode, &format!("{margin}{fork}"), &format!("{margin}{stem}"), lines);
    }
}
