//! CACHE, UNCACHE and CLEAR CACHE. Reading fills the cache, so to cache something is to read it.

use datafusion::logical_expr::LogicalPlan;
use tarn_sql::ast::{Cache, Name};

use super::names::if_exists;
use super::{Cx, views};
use crate::delta::Scan;
use crate::error::Result;
use crate::plan::Binder;
use crate::plan::engine::subquery::for_each_plan;

pub async fn run(cx: &mut Cx, statement: &Cache) -> Result<()> {
    let mut binder = Binder::new(&cx.frame);
    let rows = match statement {
        Cache::Query(query) => binder.query(query)?.plan,
        Cache::Table { view: Some(view), .. } => {
            views::create(cx, view)?;
            binder.query(&view.query.ast)?.plan
        }
        Cache::Table { name, view: None, .. } => rows_of(&mut binder, name)?,
        Cache::Evict { name, if_exists: said } => {
            if_exists(cx, *said, rows_of(&mut binder, name))?.iter().for_each(evict);
            return Ok(());
        }
        Cache::Clear => {
            cx.frame.access().require_admin()?;
            cx.env().services.lake.clear_cache();
            return Ok(());
        }
    };
    if matches!(statement, Cache::Table { is_lazy: true, .. }) {
        return Ok(());
    }
    cx.env().runner.drain(&binder.finish(rows)?).await
}

/// The columns of a table or view that the user may read.
fn rows_of(binder: &mut Binder, name: &Name) -> Result<LogicalPlan> {
    let relation = binder.frame.locate(&name.parts).and_then(|located| binder.located(located, &name.parts, None));
    let relation = relation.map_err(|error| error.at(Some(name.position)))?;
    let readable = relation.columns.into_iter().filter(|column| column.denied.is_none());
    Ok(binder.project(relation.plan, readable.map(|column| (column.name, column.value)).collect())?.plan)
}

fn evict(plan: &LogicalPlan) {
    for_each_plan(plan, |node| {
        if let LogicalPlan::TableScan(step) = node {
            Scan::behind(step).into_iter().for_each(Scan::evict);
        }
    });
}
