//! Queries.

use std::future::ready;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::TreeNode;
use datafusion::physical_plan::execute_stream;
use datafusion_distributed::DistributedExec;
use futures::{FutureExt, StreamExt, TryStreamExt};
use tarn_sql::sqlparser::ast::{Query, SetExpr};

use super::{Cx, Output, columns_with_effects};
use crate::error::{Condition, Error, Result};
use crate::plan::{Binder, Frame, Relation, engine};
use crate::system::rows;
use crate::{bail, err};

pub async fn run(cx: &mut Cx, query: &Query) -> Result<Output> {
    let mut result = None;
    if let Some(index) = statement_with_effects(&cx.frame, query) {
        // Bound first without its rows, so that a mistake in the query around it changes nothing.
        describe(&cx.frame, query)?;
        let embedded = Arc::clone(&cx.frame.embedded);
        let Output::Rows(rows) = super::run(cx, &embedded[index]).await? else {
            bail!(Internal, "a statement in FROM gave no rows")
        };
        result = Some((index, rows));
    }
    let (binder, relation) = bind(&cx.frame, query, result)?;
    let (schema, is_in_memory) = (relation.schema(), engine::reads_only_memory(&relation.plan));
    if is_in_memory && engine::gives_no_rows(&relation.plan) {
        return Ok(Output::Rows(RecordBatch::new_empty(schema)));
    }
    let (plan, runner) = (binder.finish(relation.plan)?, &cx.env().runner);
    let steps = engine::suited_to(&runner.engine, &plan).create_physical_plan(&plan).await?;
    if steps.exists(|step| Ok(step.is::<DistributedExec>()))? {
        // Until it has a row, the statement can run again if a worker is lost.
        let mut rows = execute_stream(Arc::clone(&steps), runner.context())?.err_into().fuse();
        let first = rows.by_ref().try_filter(|batch| ready(batch.num_rows() > 0)).next().await;
        return match first {
            Some(Err(lost @ Error { condition: Condition::ConnectionFailure, .. })) => Err(lost),
            first => Ok(Output::Stream(futures::stream::iter(first).chain(rows).boxed(), schema, Some(steps))),
        };
    }
    if !is_in_memory {
        return Ok(Output::Plan(steps, schema));
    }
    // Such a query is over in less time than it takes to hand it to another thread. An error still comes among its rows.
    let mut rows = execute_stream(steps, runner.context())?.err_into().fuse();
    let first = rows.next().now_or_never().flatten();
    let second = first.as_ref().filter(|first| first.is_ok()).and_then(|_| rows.next().now_or_never()?);
    Ok(match first {
        Some(Ok(only)) if rows.is_done() => Output::Rows(rows::as_described(&only, &schema)?),
        first => {
            Output::Stream(futures::stream::iter(first.into_iter().chain(second)).chain(rows).boxed(), schema, None)
        }
    })
}

pub fn describe(frame: &Frame, query: &Query) -> Result<SchemaRef> {
    let no_rows = |index: usize| {
        let columns = columns_with_effects(&frame.embedded[index])
            .ok_or_else(|| err!(Internal, "the statement has no columns"))?;
        Ok::<_, Error>((index, RecordBatch::new_empty(rows::schema(columns)?)))
    };
    let (binder, relation) = bind(frame, query, statement_with_effects(frame, query).map(no_rows).transpose()?)?;
    let schema = relation.schema();
    binder.finish(relation.plan).map(|_| schema)
}

fn bind(frame: &Frame, query: &Query, ready: Option<(usize, RecordBatch)>) -> Result<(Binder, Relation)> {
    let mut binder = Binder::new(frame);
    binder.ready.extend(ready);
    let relation = binder.query(query)?;
    let relation = binder.shown(relation)?;
    Ok((binder, relation))
}

/// The index of an embedded statement such as OPTIMIZE, if it is the query's only FROM item.
fn statement_with_effects(frame: &Frame, query: &Query) -> Option<usize> {
    let SetExpr::Select(select) = query.body.as_ref() else { return None };
    let [only] = select.from.as_slice() else { return None };
    let index = tarn_sql::embedded_index(&only.relation).filter(|_| only.joins.is_empty())?;
    columns_with_effects(frame.embedded.get(index)?).map(|_| index)
}
