//! `window(...)` and `session_window(...)` as keys of GROUP BY.

use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, LogicalPlan, WindowFrame, WindowFrameBound, WindowFrameUnits};
use tarn_sql::sqlparser::ast;

use super::aggregate::replace;
use super::call::argument;
use super::expr::truth;
use super::generate::Call;
use super::grouping::Grouping;
use super::select::Outputs;
use super::{Binder, Column, Relation};
use crate::error::{Error, Result};
use crate::functions::{self, Over, Typed};
use crate::plan::engine::subquery::columns_read;
use crate::plan::stateful::Step;

#[derive(Clone)]
pub struct TimeWindow {
    /// The call as it binds.
    pub call: Expr,
    /// The column that it has become.
    pub column: Typed,
    pub is_session: bool,
}

impl Binder {
    /// Adds a column with the function's name to the rows, before anything else refers to it.
    pub(super) fn time_window(
        &mut self,
        mut input: Relation,
        group_by: &ast::GroupByExpr,
    ) -> Result<(Relation, Option<TimeWindow>)> {
        let ast::GroupByExpr::Expressions(keys, _) = group_by else { return Ok((input, None)) };
        let Some(call) = keys.iter().filter_map(Call::in_expr).find(Call::is_time_window) else {
            return Ok((input, None));
        };
        let scope = input.scope();
        let (rows, (_, placeholder)) = (self.generator(&call, &scope)?, self.generated(&call, &scope)?);
        let windows = self.unnest(input.plan, rows)?;
        let column = windows.columns[0].value.clone();
        input.columns.retain(|column| column.name != call.name);
        input.columns.push(Column::new(call.name.clone(), column.clone()));
        let window = TimeWindow { call: placeholder.expr, column, is_session: call.name == "session_window" };
        let mut plan = windows.plan;
        if let Some((time, others)) = call.arguments.split_first().filter(|_| self.flow.is_some()) {
            let (time, is_session) = (self.expr(argument(time)?.1, &scope)?.expr, window.is_session);
            let lengths = others.iter().map(|length| length.to_string().to_lowercase()).collect::<Vec<_>>().join(", ");
            plan = self.step(plan, Step::Window { time, window: window.column.expr.clone(), is_session, lengths });
        }
        Ok((Relation { plan, columns: input.columns }, Some(window)))
    }

    /// Each row comes with a session of its own. Those that touch, and agree in the other keys, become one.
    pub(super) fn merge_sessions(
        &mut self,
        input: LogicalPlan,
        own: &Typed,
        grouping: &mut Grouping,
        outputs: &mut Outputs,
    ) -> Result<LogicalPlan> {
        if grouping.names_sets {
            return Err(Error::unsupported("session_window with ROLLUP, CUBE or GROUPING SETS"));
        }
        let reads_session = |key: &&Expr| columns_read(key).iter().any(|read| own.expr.try_as_col() == Some(read));
        let keys: Vec<_> = grouping.keys.iter().filter(|key| !reads_session(key)).cloned().collect();
        let (start, end) = (functions::field(own.clone(), "start")?, functions::field(own.clone(), "end")?);
        let by_start =
            |frame| Over { partition_by: keys.clone(), order_by: vec![start.expr.clone().sort(true, true)], frame };

        let back = |rows: Option<u64>| WindowFrameBound::Preceding(ScalarValue::UInt64(rows));
        let earlier_rows = WindowFrame::new_bounds(WindowFrameUnits::Rows, back(None), back(Some(1)));
        let (plan, reach) = self.latest(input, end.clone(), by_start(earlier_rows))?;
        let opens = truth(start.expr.clone().gt(reach.expr).is_not_false());
        let opening = functions::case(vec![(opens, start.clone())], None, self.context())?;
        let (plan, first) = self.latest(plan, opening, by_start(WindowFrame::new(Some(false))))?;
        let partition_by = keys.iter().chain([&first.expr]).cloned().collect();
        let (plan, last) =
            self.latest(plan, end, Over { partition_by, order_by: Vec::new(), frame: WindowFrame::new(None) })?;

        let session = functions::named_struct(vec![("start".to_owned(), first), ("end".to_owned(), last)])?;
        let (plan, session) = self.extend(plan, vec![("session_window".to_owned(), session)])?;
        let merged = [(own.expr.clone(), session[0].expr.clone())];
        grouping.exprs().chain(outputs.exprs()).try_for_each(|expr| replace(expr, &merged))?;
        Ok(self.step(plan, Step::Sessions(session[0].expr.clone())))
    }

    /// Adds a column with the greatest `time` in a window.
    fn latest(&mut self, input: LogicalPlan, time: Typed, over: Over) -> Result<(LogicalPlan, Typed)> {
        let call = functions::Call { over: Some(over), ..Default::default() };
        let value = functions::aggregate("max", vec![time], call, self.context())?;
        let mut outputs = Outputs { items: vec![(String::new(), value)], ..Outputs::default() };
        Ok((self.windows(input, &mut outputs)?, outputs.items.remove(0).1))
    }
}
