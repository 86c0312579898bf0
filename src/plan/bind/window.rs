//! OVER clauses, and the window functions of a select list.

use datafusion::common::{Column, ScalarValue};
use datafusion::logical_expr::{
    Expr, LogicalPlan, LogicalPlanBuilder, WindowFrame, WindowFrameBound, WindowFrameUnits,
};
use tarn_sql::sqlparser::ast;

use super::aggregate::{collect, replace};
use super::select::Outputs;
use super::{Binder, Scope};
use crate::error::Result;
use crate::functions::Over;
use crate::types::same_name;
use crate::{bail, err};
use datafusion::arrow::datatypes::DataType;

impl Binder {
    pub(super) fn over(&mut self, over: &ast::WindowType, scope: &Scope) -> Result<Over> {
        let spec = match over {
            ast::WindowType::WindowSpec(spec) => inherit(spec, &scope.windows)?,
            ast::WindowType::NamedWindow(name) => named(name, &scope.windows)?,
        };
        let order_by = self.sort_keys(&spec.order_by, scope)?;
        let frame = match &spec.window_frame {
            None => WindowFrame::new((!order_by.is_empty()).then_some(false)),
            Some(frame) => {
                let units = match frame.units {
                    ast::WindowFrameUnits::Rows => WindowFrameUnits::Rows,
                    ast::WindowFrameUnits::Range => WindowFrameUnits::Range,
                    ast::WindowFrameUnits::Groups => WindowFrameUnits::Groups,
                };
                let (start, end) =
                    (&frame.start_bound, frame.end_bound.as_ref().unwrap_or(&ast::WindowFrameBound::CurrentRow));
                if matches!(start, ast::WindowFrameBound::Following(None))
                    || matches!(end, ast::WindowFrameBound::Preceding(None))
                {
                    bail!(WindowingError, "a window frame cannot start after its last row, or end before its first");
                }
                WindowFrame::new_bounds(units, self.frame_bound(start, units)?, self.frame_bound(end, units)?)
            }
        };
        let mut over = Over {
            partition_by: self.exprs(&spec.partition_by, scope)?.into_iter().map(|key| key.expr).collect(),
            order_by,
            frame,
        };
        over.frame
            .regularize_order_bys(&mut over.order_by)
            .map_err(|error| err!(WindowingError, "{}", error.message()))?;
        Ok(over)
    }

    fn frame_bound(&mut self, bound: &ast::WindowFrameBound, units: WindowFrameUnits) -> Result<WindowFrameBound> {
        let mut offset = |offset: &Option<Box<ast::Expr>>| {
            let Some(offset) = offset else { return Ok(ScalarValue::UInt64(None)) };
            let value = self.constant(offset, (units != WindowFrameUnits::Range).then_some(&DataType::Int64))?;
            match (value, units) {
                // DataFusion reads a range's offset from text, as the type of the ordering column.
                (ScalarValue::DurationMicrosecond(Some(micros)), _) if micros >= 0 => {
                    Ok(format!("{micros} microseconds").into())
                }
                (ScalarValue::IntervalYearMonth(Some(months)), _) if months >= 0 => {
                    Ok(format!("{months} months").into())
                }
                (ScalarValue::Int64(Some(rows)), WindowFrameUnits::Rows | WindowFrameUnits::Groups) if rows >= 0 => {
                    Ok(rows.cast_unsigned().into())
                }
                (number, WindowFrameUnits::Range) if number.data_type().is_numeric() && !number.is_null() => {
                    number.cast_to(&DataType::Utf8).map_err(Into::into)
                }
                _ if self.is_describing() => Ok(ScalarValue::UInt64(None)),
                _ => Err(err!(
                    WindowingError,
                    "a window frame's offset must be a number or an interval, and not negative"
                )),
            }
        };
        Ok(match bound {
            ast::WindowFrameBound::CurrentRow => WindowFrameBound::CurrentRow,
            ast::WindowFrameBound::Preceding(distance) => WindowFrameBound::Preceding(offset(distance)?),
            ast::WindowFrameBound::Following(distance) => WindowFrameBound::Following(offset(distance)?),
        })
    }

    /// Computes the outputs' window functions over `input`, with one node for those that share an ordering.
    pub(super) fn windows(&mut self, mut input: LogicalPlan, outputs: &mut Outputs) -> Result<LogicalPlan> {
        let ordering = |call: &Expr| match call {
            Expr::WindowFunction(call) => Some((call.params.partition_by.clone(), call.params.order_by.clone())),
            _ => None,
        };
        let mut calls = collect(outputs, |node| matches!(node, Expr::WindowFunction(_)));
        while let Some(shared) = calls.first().map(ordering) {
            let group: Vec<_> = calls
                .extract_if(.., |call| ordering(call) == shared)
                .map(|call| (call, self.fresh_id("window")))
                .collect();
            input = LogicalPlanBuilder::new(input)
                .window(group.iter().map(|(call, id)| call.clone().alias(id)))?
                .build()?;
            let results: Vec<_> =
                group.into_iter().map(|(call, id)| (call, Expr::Column(Column::new_unqualified(id)))).collect();
            outputs.exprs().try_for_each(|expr| replace(expr, &results))?;
        }
        Ok(input)
    }
}

/// A window may refer only to those defined before it, which rules out cycles.
fn named(name: &ast::Ident, windows: &[ast::NamedWindowDefinition]) -> Result<ast::WindowSpec> {
    let index = windows.iter().position(|window| same_name(&window.0.value, &name.value));
    let index = index.ok_or_else(|| err!(UndefinedObject, "window \"{}\" does not exist", name.value))?;
    match &windows[index].1 {
        ast::NamedWindowExpr::NamedWindow(other) => named(other, &windows[..index]),
        ast::NamedWindowExpr::WindowSpec(spec) => inherit(spec, &windows[..index]),
    }
}

fn inherit(spec: &ast::WindowSpec, windows: &[ast::NamedWindowDefinition]) -> Result<ast::WindowSpec> {
    let Some(name) = &spec.window_name else { return Ok(spec.clone()) };
    let mut base = named(name, windows)?;
    if !spec.partition_by.is_empty() || (!spec.order_by.is_empty() && !base.order_by.is_empty()) {
        bail!(WindowingError, "cannot override the PARTITION BY or ORDER BY of window \"{}\"", name.value);
    }
    base.order_by.extend(spec.order_by.iter().cloned());
    Ok(ast::WindowSpec { window_frame: spec.window_frame.clone().or(base.window_frame), ..base })
}
