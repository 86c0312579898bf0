//! Bounds the depth of a tree while it is built, since dropping or cloning one recurses with no guard.

use std::ops::ControlFlow;

use sqlparser::ast::{Expr, Value, visit_expressions};

use super::Parser;
use crate::ParseError;
use crate::error::Result;

/// The most levels that a tree may have, counting each link of `a + b + ...`, of a UNION and of a join.
pub const MAX_HEIGHT: usize = 1000;

/// The most constructs that may be open at once: brackets, calls, subqueries, types.
const MAX_NESTING: usize = 200;

impl Parser<'_, '_> {
    /// Reads a construct that may contain itself. Every cycle in the grammar passes through here.
    pub(super) fn nested<T>(&mut self, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let (context, position) = (self.context, self.position());
        let nesting = context.nesting.get();
        if nesting == MAX_NESTING {
            return Err(ParseError::too_complex(position));
        }
        context.nesting.set(nesting + 1);
        let tallest_sibling = context.height.replace(0);
        let tree = with_stack(|| rule(self)).unwrap_or_else(|| Err(ParseError::too_complex(position)))?;
        self.grow(1)?;
        context.height.set(context.height.get().max(tallest_sibling));
        context.nesting.set(nesting);
        Ok(tree)
    }

    /// Counts levels that a loop puts on top of what it has read.
    pub(super) fn grow(&self, levels: usize) -> Result<()> {
        let height = self.context.height.get() + levels;
        self.context.height.set(height);
        if height > MAX_HEIGHT { Err(ParseError::too_complex(self.position())) } else { Ok(()) }
    }
}

/// Runs `work` on a fresh stack segment if this one is nearly full. sqlparser does that for each node that it visits,
/// so visiting a single node borrows its guard.
fn with_stack<T>(work: impl FnOnce() -> T) -> Option<T> {
    let (mut work, mut result) = (Some(work), None);
    let mut visit = |_: &Expr| {
        result = work.take().map(|work| work());
        ControlFlow::Break(())
    };
    // Through `dyn`, so that the visitor is compiled once and not for each caller.
    let _ = visit_expressions(&Expr::value(Value::Null), &mut visit as &mut dyn FnMut(&Expr) -> ControlFlow<()>);
    result
}
