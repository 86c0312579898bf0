//! Operators, casts and typed literals: which of [`crate::functions`] each piece of syntax stands for.

use tarn_sql::sqlparser::ast::{self, BinaryOperator as Op, UnaryOperator, Value};

use super::expr::negated_if;
use super::{Binder, Scope};
use crate::error::{Error, Result};
use crate::functions::{self, CastMode, Operator, Typed};
use crate::{err, types};

impl Binder {
    pub(super) fn number(&self, digits: &str) -> Result<Typed> {
        if self.is_postgres() { functions::numeric_literal(digits, self.context()) } else { functions::number(digits) }
    }

    pub(super) fn typed_string(&mut self, typed: &ast::TypedString) -> Result<Typed> {
        let text = typed.value.value.clone().into_string();
        let text = text.ok_or_else(|| err!(SyntaxError, "a typed literal needs a string"))?;
        if typed.data_type.to_string().eq_ignore_ascii_case("x") {
            return self.built_in("to_binary", vec![functions::string(&text)]);
        }
        match functions::data_type(&typed.data_type)? {
            of_spark if !self.is_postgres() && of_spark != types::JSON && of_spark != types::TIME => {
                functions::typed_literal(&of_spark, &text, self.context())
            }
            _ => self.written_cast(functions::string(&text), &ast::CastKind::Cast, &typed.data_type),
        }
    }

    pub(super) fn written_cast(&self, value: Typed, kind: &ast::CastKind, to: &ast::DataType) -> Result<Typed> {
        let tries = matches!(kind, ast::CastKind::TryCast | ast::CastKind::SafeCast);
        let mut context = self.context().clone();
        // Drivers write bytes as `'\x00ff'::bytea`, whatever the dialect.
        if *to == ast::DataType::Bytea {
            context.dialect = tarn_sql::Dialect::Postgres;
        }
        functions::cast_to_named(value, to, if tries { CastMode::Try } else { CastMode::Explicit }, &context)
    }

    pub(super) fn subscript(&mut self, value: Typed, subscript: &ast::Subscript, scope: &Scope) -> Result<Typed> {
        match subscript {
            ast::Subscript::Index { index } => {
                let index = self.expr(index, scope)?;
                functions::subscript(value, index, self.context())
            }
            ast::Subscript::Slice { lower_bound, upper_bound, stride: None } => {
                let (first, last) = (self.exprs(lower_bound, scope)?.pop(), self.exprs(upper_bound, scope)?.pop());
                functions::slice(value, first, last, self.context())
            }
            slice => Err(Error::unsupported(format_args!("the slice [{slice}]"))),
        }
    }

    /// LIKE and the other operators that are spelt in words.
    pub(super) fn worded_operator(&mut self, expr: &ast::Expr, scope: &Scope) -> Result<Typed> {
        use ast::Expr as Sql;
        match expr {
            Sql::Like { negated, any: false, expr: value, pattern, escape_char }
            | Sql::ILike { negated, any: false, expr: value, pattern, escape_char } => {
                let escape = escape_char.as_ref().map(|escape| escape_character(&escape.value)).transpose()?;
                let (value, pattern) = (self.expr(value, scope)?, self.expr(pattern, scope)?);
                let ignores_case = matches!(expr, Sql::ILike { .. });
                negated_if(*negated, functions::like(value, pattern, escape, ignores_case, self.context())?)
            }
            Sql::RLike { negated, expr, pattern, .. } => {
                let (value, pattern) = (self.expr(expr, scope)?, self.expr(pattern, scope)?);
                negated_if(*negated, functions::rlike(value, pattern, self.context())?)
            }
            Sql::SimilarTo { negated, expr, pattern, escape_char } => {
                let escape = escape_char.as_ref().map(|escape| escape_character(&escape.value)).transpose()?;
                let (value, pattern) = (self.expr(expr, scope)?, self.expr(pattern, scope)?);
                negated_if(*negated, functions::similar_to(value, pattern, escape, self.context())?)
            }
            Sql::AtTimeZone { timestamp, time_zone } => {
                let operands = self.exprs([time_zone.as_ref(), timestamp], scope)?;
                self.built_in("timezone", operands)
            }
            other => Err(Error::unsupported(format_args!("the expression {other}"))),
        }
    }

    pub(super) fn interval(&mut self, interval: &ast::Interval) -> Result<Typed> {
        let ast::Expr::Value(ast::ValueWithSpan { value: Value::SingleQuotedString(text), .. }) =
            interval.value.as_ref()
        else {
            return Err(Error::unsupported(format_args!("an interval of {}", interval.value))
                .hint("Multiply an interval literal instead."));
        };
        let unit = |field: &Option<ast::DateTimeField>| field.as_ref().map(ToString::to_string);
        let (first, last) = (unit(&interval.leading_field), unit(&interval.last_field));
        if self.is_postgres() {
            return functions::postgres_interval(text, first.as_deref(), last.as_deref(), self.context());
        }
        functions::interval(text, first.as_deref(), last.as_deref())
    }

    pub(super) fn unary(&mut self, op: &UnaryOperator, operand: &ast::Expr, scope: &Scope) -> Result<Typed> {
        // The sign belongs to the literal: 2147483648 is a BIGINT, but -2147483648 is an INT.
        if let (UnaryOperator::Minus, ast::Expr::Value(ast::ValueWithSpan { value: Value::Number(digits, _), .. })) =
            (op, operand)
        {
            return self.number(&format!("-{digits}"));
        }
        let value = self.expr(operand, scope)?;
        match op {
            UnaryOperator::Plus => self.built_in("positive", vec![value]),
            UnaryOperator::Minus => functions::negate(value),
            UnaryOperator::PGAbs => self.built_in("abs", vec![value]),
            UnaryOperator::Not => functions::not(value),
            UnaryOperator::BitwiseNot => functions::bitwise_not(value),
            other => Err(Error::unsupported(format_args!("the operator {other}"))),
        }
    }

    pub(super) fn operate(&mut self, op: &Op, left: Typed, right: Typed) -> Result<Typed> {
        let operator = match op {
            Op::Plus => Operator::Add,
            Op::Minus => Operator::Subtract,
            Op::Multiply => Operator::Multiply,
            Op::Divide => Operator::Divide,
            Op::Modulo => Operator::Remainder,
            Op::MyIntegerDivide => Operator::IntegerDivide,
            Op::Eq => Operator::Eq,
            Op::NotEq => Operator::NotEq,
            Op::Lt => Operator::Lt,
            Op::LtEq => Operator::LtEq,
            Op::Gt => Operator::Gt,
            Op::GtEq => Operator::GtEq,
            Op::Spaceship => Operator::NullSafeEq,
            Op::And => Operator::And,
            Op::Or => Operator::Or,
            Op::StringConcat => Operator::Concat,
            Op::BitwiseAnd => Operator::BitAnd,
            Op::BitwiseOr => Operator::BitOr,
            Op::BitwiseXor | Op::PGBitwiseXor => Operator::BitXor,
            Op::PGBitwiseShiftLeft => Operator::ShiftLeft,
            Op::PGBitwiseShiftRight => Operator::ShiftRight,
            Op::Custom(symbol) if symbol == ">>>" => return self.built_in("shiftrightunsigned", vec![left, right]),
            Op::PGLikeMatch | Op::PGNotLikeMatch | Op::PGILikeMatch | Op::PGNotILikeMatch => {
                let matches = functions::like(
                    left,
                    right,
                    None,
                    matches!(op, Op::PGILikeMatch | Op::PGNotILikeMatch),
                    self.context(),
                )?;
                return negated_if(matches!(op, Op::PGNotLikeMatch | Op::PGNotILikeMatch), matches);
            }
            other => return functions::postgres_operator(&other.to_string(), left, right, self.context()),
        };
        functions::binary(operator, left, right, self.context())
    }
}

fn escape_character(value: &Value) -> Result<char> {
    let text = value.clone().into_string().unwrap_or_default();
    let mut characters = text.chars();
    characters
        .next()
        .filter(|_| characters.next().is_none())
        .ok_or_else(|| err!(InvalidEscapeSequence, "ESCAPE takes exactly one character"))
}
