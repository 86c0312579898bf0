//! Many runs of one `INSERT ... VALUES` as a single statement.

use std::ops::ControlFlow;
use std::sync::Arc;

use tarn_sql::ast::InsertMode;
use tarn_sql::sqlparser::ast::{self, Expr, SetExpr, Value};
use tarn_sql::{Parsed, Statement};

use super::execute::Run;
use super::{Parameter, Session};
use crate::error::{Condition, Result};

impl Session {
    /// How many rows a statement inserts, if its runs cannot depend on each other.
    pub fn rows_of_batchable(parsed: &Parsed) -> Option<usize> {
        let Statement::Insert(insert) = &parsed.statement else { return None };
        let source = &insert.source;
        let SetExpr::Values(values) = source.body.as_ref() else { return None };
        let is_plain = insert.mode == InsertMode::Append
            && insert.with.is_none()
            && insert.partition.is_empty()
            && source.with.is_none()
            && source.order_by.is_none()
            && source.limit_clause.is_none()
            && source.fetch.is_none();
        // A subquery or a function could read the rows of an earlier run.
        let reads = ast::visit_expressions(values, |expr| match expr {
            Expr::Value(_) | Expr::Cast { .. } | Expr::Nested(_) | Expr::TypedString(_) | Expr::UnaryOp { .. } => {
                ControlFlow::Continue(())
            }
            _ => ControlFlow::Break(()),
        });
        (is_plain && reads.is_continue()).then_some(values.rows.len())
    }

    /// False if it failed. Nothing has changed then, and the transaction goes on.
    pub async fn execute_batch(&mut self, parsed: &Parsed, runs: &[Vec<Parameter>]) -> Result<bool> {
        let mut all = parsed.clone();
        if let Statement::Insert(insert) = &mut all.statement
            && let SetExpr::Values(values) = insert.source.body.as_mut()
        {
            let one_run = std::mem::take(&mut values.rows);
            for run in 0..runs.len() {
                let mut rows = one_run.clone();
                let _ = ast::visit_expressions_mut(&mut rows, |expr| {
                    renumber(expr, run * runs[0].len());
                    ControlFlow::<()>::Continue(())
                });
                values.rows.extend(rows);
            }
        }
        self.make_assignments()?;
        let recording = self.recording(parsed.text.clone(), Some(parsed.statement.kind_name()));
        let run = Run { trace: Arc::clone(&recording.trace), ..self.quiet_run() };

        match self.dispatch(&Arc::new(all), &runs.concat(), false, &run).await {
            Ok(_) => recording.finish(Ok(())),
            Err(error) if error.condition == Condition::QueryCanceled => {
                recording.finish(Err(&error));
                return Err(error);
            }
            Err(_) => {
                recording.discard();
                return Ok(false);
            }
        }
        Ok(true)
    }
}

fn renumber(expr: &mut Expr, earlier: usize) {
    if let Expr::Value(value) = expr
        && let Value::Placeholder(name) = &mut value.value
        && let Some(number) = name.strip_prefix('$').and_then(|number| number.parse::<usize>().ok())
    {
        *name = format!("${}", number + earlier);
    }
}
