//! Expressions, by precedence climbing: here the operators, in `operand` what they join.

mod access;
mod call;
mod interval;
mod operand;
mod operator;
mod predicate;

use sqlparser::ast::{BinaryOperator, Expr, UnaryOperator};

use self::operator::Precedence;
use super::Parser;
use crate::error::Result;

/// Up to this many terms of AND or OR keep the shape that they were written in, which shows in column names.
const LONGEST_UNBALANCED_CHAIN: usize = 16;

impl Parser<'_, '_> {
    pub(crate) fn expr(&mut self) -> Result<Expr> {
        self.expr_above(Precedence::Lowest)
    }

    /// The body of a scalar function, where a query needs no parentheses.
    pub(crate) fn expr_or_query(&mut self) -> Result<Expr> {
        if self.is_query(0) { self.query().map(Expr::Subquery) } else { self.expr() }
    }

    /// An expression where no column is in scope, so that `"x"` is a string.
    pub(super) fn constant(&mut self) -> Result<Expr> {
        if self.is_string(0) && self.is_word(0) { self.string_value().map(Expr::Value) } else { self.expr() }
    }

    /// An expression of operators that bind tighter than `floor`.
    fn expr_above(&mut self, floor: Precedence) -> Result<Expr> {
        self.nested(|parser| {
            let mut left = parser.unary()?;
            while let Some(infix) = parser.peek_infix().filter(|infix| infix.precedence > floor) {
                let (precedence, tokens) = (infix.precedence, infix.tokens);
                left = match infix.operator {
                    Some(op @ (BinaryOperator::And | BinaryOperator::Or)) => parser.chain(left, &op, precedence)?,
                    Some(op) => {
                        (0..tokens).for_each(|_| parser.sql.advance_token());
                        parser.right_side(left, op, precedence)?
                    }
                    None => parser.predicate(left, precedence)?,
                };
                parser.grow(1)?;
            }
            Ok(left)
        })
    }

    fn unary(&mut self) -> Result<Expr> {
        let (op, floor) = match self.text(0) {
            "-" => (UnaryOperator::Minus, Precedence::Unary),
            "+" => (UnaryOperator::Plus, Precedence::Unary),
            "~" if self.is_postgres() => (UnaryOperator::BitwiseNot, Precedence::Other),
            "~" => (UnaryOperator::BitwiseNot, Precedence::Unary),
            "@" if self.is_postgres() => (UnaryOperator::PGAbs, Precedence::Other),
            "!" if !self.is_postgres() => (UnaryOperator::Not, Precedence::Not),
            word if word.eq_ignore_ascii_case("NOT") => (UnaryOperator::Not, Precedence::Not),
            _ => return self.operand().and_then(|operand| self.accesses(operand)),
        };
        self.advance();
        Ok(match (op, self.expr_above(floor)?) {
            (UnaryOperator::Not, Expr::Exists { subquery, negated }) => Expr::Exists { subquery, negated: !negated },
            (op, expr) => Expr::UnaryOp { op, expr: Box::new(expr) },
        })
    }

    fn right_side(&mut self, left: Expr, op: BinaryOperator, precedence: Precedence) -> Result<Expr> {
        if operator::is_comparison(&op) && self.at_quantifier() {
            return self.quantified(left, op, Self::expr);
        }
        Ok(binary(left, op, self.expr_above(precedence)?))
    }

    /// All the terms of one AND or OR. Tools write thousands, which as a leaning tree would be too deep.
    fn chain(&mut self, first: Expr, op: &BinaryOperator, precedence: Precedence) -> Result<Expr> {
        let keyword = if *op == BinaryOperator::And { "AND" } else { "OR" };
        let mut rest = Vec::new();
        while self.eat(keyword) {
            rest.push(self.expr_above(precedence)?);
        }
        if rest.len() < LONGEST_UNBALANCED_CHAIN {
            self.grow(rest.len().saturating_sub(1))?;
            return Ok(rest.into_iter().fold(first, |left, right| binary(left, op.clone(), right)));
        }
        self.grow(rest.len().ilog2() as usize)?;
        let count = rest.len();
        Ok(balanced(first, &mut rest.into_iter(), count, op))
    }
}

/// Joins `first` and the next `count` terms of `rest`.
fn balanced(first: Expr, rest: &mut impl Iterator<Item = Expr>, count: usize, op: &BinaryOperator) -> Expr {
    if count == 0 {
        return first;
    }
    let left = balanced(first, rest, count / 2, op);
    match rest.next() {
        Some(middle) => binary(left, op.clone(), balanced(middle, rest, count - count / 2 - 1, op)),
        None => left,
    }
}

fn binary(left: Expr, op: BinaryOperator, right: Expr) -> Expr {
    Expr::BinaryOp { left: Box::new(left), op, right: Box::new(right) }
}
