//! EXPLAIN, which takes the privileges of the statement that it explains.

use datafusion::arrow::array::RecordBatch;
use datafusion::logical_expr::LogicalPlan;
use serde_json::json;
use tarn_sql::Statement;
use tarn_sql::ast::ExplainMode;

use crate::bail;
use crate::error::{Error, Result};
use crate::plan::{self, Binder, Frame, Need, write};
use crate::system::rows;

pub const COLUMNS: &str = "plan STRING";

pub async fn explain(frame: &Frame, mode: ExplainMode, statement: &Statement) -> Result<RecordBatch> {
    if mode == ExplainMode::Analyze && !matches!(statement, Statement::Query(_)) {
        return Err(Error::unsupported(format_args!("EXPLAIN ANALYZE of {}", statement.kind_name())));
    }
    let (plan, binder) = bind(frame, statement).await?;
    if binder.exposes_privileged_data() {
        bail!(
            InsufficientPrivilege,
            "permission denied: the plan would show how a function reads tables that you may not read"
        );
    }
    let lines =
        if binder.is_describing() { Vec::new() } else { plan::explain::explain(&plan, mode, &frame.env).await? };
    rows::of(COLUMNS, lines.into_iter().map(|line| json!([line])))
}

/// The plan that a query or a DML statement would run.
pub async fn bind(frame: &Frame, statement: &Statement) -> Result<(LogicalPlan, Binder)> {
    let mut binder = Binder::new(frame);
    let open = |name| frame.table(name, Need::Modify);
    let plan = match statement {
        Statement::Query(query) => binder.query(query).and_then(|relation| binder.finish(relation.plan))?,
        Statement::Insert(insert) => {
            write::insert(&mut binder, &frame.table_for_insert(&insert.table).await?, insert)?.rows.plan
        }
        Statement::Update(update) => write::update(&mut binder, &open(&update.target.name).await?, update)?.plan,
        Statement::Delete(delete) => write::delete(&mut binder, &open(&delete.target.name).await?, delete)?.plan,
        Statement::Merge(merge) => write::merge(&mut binder, &open(&merge.target.name).await?, merge)?.changes.plan,
        other => return Err(Error::unsupported(format_args!("EXPLAIN of {}", other.kind_name()))),
    };
    Ok((plan, binder))
}
