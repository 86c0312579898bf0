//! OVER clauses, and the window functions of a select list.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Column, ScalarValue};
use datafusion::logical_expr::{
    Expr, LogicalPlan, LogicalPlanBuilder, WindowFrame, WindowFrameBound, WindowFrameUnits, lit,
};
use tarn_sql::sqlparser::ast;

use super::aggregate::{collect, replace};
use super::select::Outputs;
use super::{Binder, Scope};
use crate::error::{Error, Result};
use crate::functions::{self, Over, Typed};
use crate::types::same_name;
use crate::{bail, err};

const IGNORING_THE_FRAME: [&str; 8] =
    ["rank", "dense_rank", "row_number", "percent_rank", "cume_dist", "ntile", "lag", "lead"];

impl Binder {
    pub(super) fn over(&mut self, over: &ast::WindowType, function: &str, scope: &Scope) -> Result<Over> {
        let spec = match over {
            ast::WindowType::WindowSpec(spec) => inherit(spec, &scope.windows)?,
            ast::WindowType::NamedWindow(name) => named(name, &scope.windows)?,
        };
        let mut keys = self.exprs(spec.order_by.iter().map(|key| &key.expr), scope)?;
        let frame = match &spec.window_frame {
            None => WindowFrame::new((!keys.is_empty()).then_some(false)),
            Some(frame) => self.window_frame(frame, keys.first().map(|key| &key.data_type))?,
        };
        let compares_keys = frame.units == WindowFrameUnits::Range && !IGNORING_THE_FRAME.contains(&function);
        if compares_keys && keys.iter().any(|key| key.data_type.is_nested() || key.data_type == DataType::Binary) {
            return Err(
                Error::unsupported("a RANGE frame ordered by a nested or binary value").hint("Use a ROWS frame.")
            );
        }
        if let ([key], [written], true) = (&mut keys[..], &spec.order_by[..], compares_keys && !self.is_postgres()) {
            *key = within_reach(key.clone(), written.options.asc.unwrap_or(true), &frame);
        }
        let order_by =
            keys.into_iter().zip(&spec.order_by).map(|(value, key)| self.sort_key(value, key.options)).collect();
        let partition_by = self.exprs(&spec.partition_by, scope)?.into_iter().map(|key| key.expr).collect();
        let mut over = Over { partition_by, order_by, frame };
        over.frame
            .regularize_order_bys(&mut over.order_by)
            .map_err(|error| err!(WindowingError, "{}", error.message()))?;
        Ok(over)
    }

    fn window_frame(&mut self, frame: &ast::WindowFrame, key: Option<&DataType>) -> Result<WindowFrame> {
        let (units, range_of) = match frame.units {
            ast::WindowFrameUnits::Rows => (WindowFrameUnits::Rows, None),
            ast::WindowFrameUnits::Groups => (WindowFrameUnits::Groups, None),
            ast::WindowFrameUnits::Range => (WindowFrameUnits::Range, Some(key.unwrap_or(&DataType::Null))),
        };
        let mut bound = |bound: &ast::WindowFrameBound| {
            Ok::<_, Error>(match bound {
                ast::WindowFrameBound::CurrentRow => WindowFrameBound::CurrentRow,
                ast::WindowFrameBound::Preceding(offset) => {
                    WindowFrameBound::Preceding(self.frame_offset(offset.as_deref(), range_of)?)
                }
                ast::WindowFrameBound::Following(offset) => {
                    WindowFrameBound::Following(self.frame_offset(offset.as_deref(), range_of)?)
                }
            })
        };
        let (start, end) = (
            bound(&frame.start_bound)?,
            frame.end_bound.as_ref().map_or(Ok(WindowFrameBound::CurrentRow), &mut bound)?,
        );
        let is_backwards = distance(&start)
            .zip(distance(&end))
            .is_some_and(|(start, end)| start > end || start == f64::INFINITY || end == f64::NEG_INFINITY);
        if is_backwards && !self.is_describing() {
            bail!(WindowingError, "a window frame cannot start after it ends");
        }
        Ok(WindowFrame::new_bounds(units, start, end))
    }

    /// A count of rows, or a range as text, which DataFusion reads by the type of the ordering column.
    fn frame_offset(&mut self, offset: Option<&ast::Expr>, range_of: Option<&DataType>) -> Result<ScalarValue> {
        let Some(offset) = offset else { return Ok(ScalarValue::UInt64(None)) };
        let value = Typed::literal(self.constant(offset, range_of.is_none().then_some(&DataType::Int64))?);
        let text = match (value.as_literal(), value.as_integer(), range_of) {
            (_, Some(rows @ 0..), None) => return Ok(rows.cast_unsigned().into()),
            (_, Some(days @ 0..), Some(DataType::Date32)) => format!("{days} days"),
            (Some(ScalarValue::DurationMicrosecond(Some(micros @ 0..))), _, Some(key)) if key.is_temporal() => {
                format!("{micros} microseconds")
            }
            (Some(ScalarValue::IntervalMonthDayNano(Some(span))), _, Some(key))
                if key.is_temporal() && span.months >= 0 && span.days >= 0 && span.nanoseconds >= 0 =>
            {
                format!("{} months {} days {} nanoseconds", span.months, span.days, span.nanoseconds)
            }
            (Some(ScalarValue::IntervalYearMonth(Some(months @ 0..))), _, Some(key)) if key.is_temporal() => {
                format!("{months} months")
            }
            (_, Some(number @ 0..), Some(key)) if key.is_numeric() => number.to_string(),
            (Some(number), None, Some(key))
                if key.is_numeric() && !key.is_integer() && value.data_type.is_numeric() && !number.is_null() =>
            {
                number.cast_to(&DataType::Utf8)?.to_string()
            }
            _ if self.is_describing() => return Ok(ScalarValue::UInt64(None)),
            _ => bail!(
                WindowingError,
                "a window frame's offset must not be negative, and must suit the type of the ORDER BY"
            ),
        };
        Ok(text.into())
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

/// The key of a RANGE frame. It fails for a row whose frame has a bound beyond the key's type.
fn within_reach(key: Typed, ascends: bool, frame: &WindowFrame) -> Typed {
    let (least, most): (i128, i128) = match key.data_type {
        DataType::Int32 => (i32::MIN.into(), i32::MAX.into()),
        DataType::Int64 => (i64::MIN.into(), i64::MAX.into()),
        _ => return key,
    };
    let fits = |bound: &WindowFrameBound| {
        let (offset, is_above) = match bound {
            WindowFrameBound::Preceding(offset) => (offset, !ascends),
            WindowFrameBound::Following(offset) => (offset, ascends),
            WindowFrameBound::CurrentRow => return None,
        };
        let offset: i128 = offset.try_as_str()??.parse().ok()?;
        let edge = i64::try_from(if is_above { most - offset } else { least + offset }).ok()?;
        Some(if is_above { key.expr.clone().lt_eq(lit(edge)) } else { key.expr.clone().gt_eq(lit(edge)) })
    };
    match [&frame.start_bound, &frame.end_bound].into_iter().filter_map(fits).reduce(Expr::and) {
        Some(fits) => {
            let error = err!(NumericValueOutOfRange, "the bound of a RANGE frame is out of range for its ORDER BY");
            functions::ensure(fits.is_not_false(), key, error)
        }
        None => key,
    }
}

/// Where a bound lies from the current row, if that is a plain number.
fn distance(bound: &WindowFrameBound) -> Option<f64> {
    let size =
        |offset: &ScalarValue| if offset.is_null() { Some(f64::INFINITY) } else { offset.to_string().parse().ok() };
    match bound {
        WindowFrameBound::CurrentRow => Some(0.0),
        WindowFrameBound::Preceding(offset) => size(offset).map(|size| -size),
        WindowFrameBound::Following(offset) => size(offset),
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
