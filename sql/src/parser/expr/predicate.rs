//! What follows an operand and is spelt in words: IS, IN, BETWEEN, LIKE and their kin.

use sqlparser::ast::{Array, BinaryOperator, Expr, ValueWithSpan};

use super::operator::Precedence;
use crate::error::Result;
use crate::parser::Parser;

impl Parser<'_, '_> {
    pub(super) fn predicate(&mut self, left: Expr, precedence: Precedence) -> Result<Expr> {
        if self.eat("AT TIME ZONE") {
            return Ok(Expr::AtTimeZone { timestamp: Box::new(left), time_zone: self.side(precedence)? });
        }
        if self.at_any(&["IS", "ISNULL", "NOTNULL"]) {
            return self.is_test(Box::new(left));
        }
        let negated = self.eat("NOT");
        if self.at_any(&["LIKE", "ILIKE"]) {
            return self.like(left, negated, precedence);
        }
        let expr = Box::new(left);
        if self.eat("IN") {
            if self.at_subquery() {
                return Ok(Expr::InSubquery { expr, subquery: self.in_parens(Self::query)?, negated });
            }
            Ok(Expr::InList { expr, list: self.list_in_parens(Self::expr)?, negated })
        } else if self.eat("BETWEEN") {
            self.refuse("BETWEEN", &["SYMMETRIC"])?;
            let low = self.side(precedence)?;
            self.expect("AND")?;
            Ok(Expr::Between { expr, negated, low, high: self.side(precedence)? })
        } else if let Some(regexp) = self.choose(&[("RLIKE", false), ("REGEXP", true)]) {
            Ok(Expr::RLike { negated, expr, pattern: self.side(precedence)?, regexp })
        } else {
            self.expect("SIMILAR TO")?;
            Ok(Expr::SimilarTo { negated, expr, pattern: self.side(precedence)?, escape_char: self.escape()? })
        }
    }

    fn side(&mut self, precedence: Precedence) -> Result<Box<Expr>> {
        self.expr_above(precedence).map(Box::new)
    }

    fn is_test(&mut self, expr: Box<Expr>) -> Result<Expr> {
        type Test = fn(Box<Expr>) -> Expr;
        const TESTS: &[(&str, Test)] = &[
            ("IS NULL", Expr::IsNull),
            ("IS NOT NULL", Expr::IsNotNull),
            ("ISNULL", Expr::IsNull),
            ("NOTNULL", Expr::IsNotNull),
            ("IS TRUE", Expr::IsTrue),
            ("IS NOT TRUE", Expr::IsNotTrue),
            ("IS FALSE", Expr::IsFalse),
            ("IS NOT FALSE", Expr::IsNotFalse),
            ("IS UNKNOWN", Expr::IsUnknown),
            ("IS NOT UNKNOWN", Expr::IsNotUnknown),
        ];
        if let Some(test) = self.choose(TESTS) {
            return Ok(test(expr));
        }
        self.expect("IS")?;
        let test = if self.eat("NOT") { Expr::IsNotDistinctFrom } else { Expr::IsDistinctFrom };
        if !self.eat("DISTINCT FROM") {
            let others = ["DOCUMENT", "JSON", "NORMALIZED"];
            return Err(self.refuse_or_expect("IS", &others, "NULL, TRUE, FALSE, UNKNOWN or DISTINCT FROM"));
        }
        Ok(test(expr, self.side(Precedence::Is)?))
    }

    fn like(&mut self, left: Expr, negated: bool, precedence: Precedence) -> Result<Expr> {
        let ignores_case = self.at("ILIKE");
        self.advance();
        if self.at_quantifier() {
            let op = match (ignores_case, negated) {
                (false, false) => BinaryOperator::PGLikeMatch,
                (false, true) => BinaryOperator::PGNotLikeMatch,
                (true, false) => BinaryOperator::PGILikeMatch,
                (true, true) => BinaryOperator::PGNotILikeMatch,
            };
            return self.quantified(left, op, Self::patterns);
        }
        let (expr, pattern, escape_char) = (Box::new(left), self.side(precedence)?, self.escape()?);
        Ok(if ignores_case {
            Expr::ILike { negated, any: false, expr, pattern, escape_char }
        } else {
            Expr::Like { negated, any: false, expr, pattern, escape_char }
        })
    }

    /// Spark lists the patterns of LIKE ANY, where PostgreSQL gives an array of them.
    fn patterns(&mut self) -> Result<Expr> {
        if self.is_postgres() || self.at("ARRAY [") {
            return self.expr();
        }
        Ok(Expr::Array(Array { elem: self.list(Self::expr)?, named: true }))
    }

    fn escape(&mut self) -> Result<Option<ValueWithSpan>> {
        self.clause("ESCAPE", Self::string_value)
    }

    pub(super) fn at_quantifier(&self) -> bool {
        self.at_any(&["ANY (", "SOME (", "ALL ("])
    }

    /// `ANY | SOME | ALL (subquery | values)`
    pub(super) fn quantified(
        &mut self,
        left: Expr,
        compare_op: BinaryOperator,
        values: fn(&mut Self) -> Result<Expr>,
    ) -> Result<Expr> {
        let (is_all, is_some) = (self.at("ALL"), self.at("SOME"));
        self.advance();
        let right =
            if self.at_subquery() { Expr::Subquery(self.in_parens(Self::query)?) } else { self.in_parens(values)? };
        let (left, right) = (Box::new(left), Box::new(right));
        Ok(if is_all {
            Expr::AllOp { left, compare_op, right }
        } else {
            Expr::AnyOp { left, compare_op, right, is_some }
        })
    }
}
