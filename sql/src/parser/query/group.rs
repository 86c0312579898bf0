//! GROUP BY, with its grouping sets.

use sqlparser::ast::{Expr, GroupByExpr, GroupByWithModifier};

use crate::error::Result;
use crate::parser::Parser;

impl Parser<'_, '_> {
    pub(super) fn group_by(&mut self) -> Result<GroupByExpr> {
        if self.eat("ALL") {
            return Ok(GroupByExpr::All(Vec::new()));
        }
        let keys = self.list(|parser| match parser.grouping_sets()? {
            Some(sets) => Ok(sets),
            None if parser.eat("( )") => Ok(Expr::Tuple(Vec::new())),
            None => parser.expr(),
        })?;
        let modifier = match self.at("GROUPING SETS") {
            true => self.grouping_sets()?.map(GroupByWithModifier::GroupingSets),
            false => {
                self.choose(&[("WITH ROLLUP", GroupByWithModifier::Rollup), ("WITH CUBE", GroupByWithModifier::Cube)])
            }
        };
        Ok(GroupByExpr::Expressions(keys, Vec::from_iter(modifier)))
    }

    /// GROUPING SETS, ROLLUP or CUBE, if one is next. Only the first may hold more of them.
    fn grouping_sets(&mut self) -> Result<Option<Expr>> {
        if self.eat("GROUPING SETS") {
            let set = |parser: &mut Self| match parser.grouping_sets()? {
                Some(inner) => Ok(vec![inner]),
                None => parser.grouping_set(),
            };
            return self.nested(|parser| parser.list_in_parens(set)).map(|sets| Some(Expr::GroupingSets(sets)));
        }
        if !self.at_any(&["ROLLUP (", "CUBE ("]) {
            return Ok(None);
        }
        let kind = if self.at("CUBE") { Expr::Cube } else { Expr::Rollup };
        self.advance();
        self.list_in_parens(Self::grouping_set).map(|sets| Some(kind(sets)))
    }

    /// Keys in parentheses, or one key, such as `(a + b) * 2`.
    fn grouping_set(&mut self) -> Result<Vec<Expr>> {
        let is_list = self.at("(") && !self.at_subquery() && self.is_any_ahead(self.after(0), &[",", ")"]);
        if is_list { self.any_in_parens(Self::expr) } else { Ok(vec![self.expr()?]) }
    }
}
