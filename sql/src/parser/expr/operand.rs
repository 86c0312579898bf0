//! The things that operators join: literals, parameters, names, brackets.

use sqlparser::ast::{
    Array, Expr, Ident, LambdaFunction, LambdaFunctionParameter, LambdaSyntax, OneOrManyWithParens, TypedString, Value,
    ValueWithSpan,
};
use sqlparser::tokenizer::Token;

use crate::ParseError;
use crate::error::Result;
use crate::parser::Parser;
use crate::parser::keywords::{self, NOT_A_COLUMN};

/// The protocol counts parameters in 16 bits.
const MAX_PARAMETERS: usize = u16::MAX as usize;

impl Parser<'_, '_> {
    pub(super) fn operand(&mut self) -> Result<Expr> {
        let value = match self.peek(0) {
            Token::Number(digits, _) => Value::Number(digits.clone(), false),
            Token::SingleQuotedString(_) => return self.string_value().map(Expr::Value),
            Token::HexStringLiteral(digits) if digits.bytes().all(|digit| digit.is_ascii_hexdigit()) => {
                Value::HexStringLiteral(digits.clone())
            }
            Token::HexStringLiteral(_) => return Err(self.expected("hexadecimal digits")),
            Token::LParen => return self.parenthesized(),
            Token::Word(_) if self.is_ahead(1, ".") => return self.dotted_operand(),
            Token::Word(_) if self.at("NULL") => Value::Null,
            Token::Word(_) if self.at("TRUE") => Value::Boolean(true),
            Token::Word(_) if self.at("FALSE") => Value::Boolean(false),
            Token::Word(_) => return self.word_operand(),
            _ if self.is_parameter(0) => return self.parameter().map(Expr::Value),
            _ => return Err(self.expected("an expression")),
        };
        Ok(Expr::Value(value.with_span(self.advance())))
    }

    pub(super) fn string_value(&mut self) -> Result<ValueWithSpan> {
        self.spanned(Self::string).map(|(text, span)| Value::SingleQuotedString(text).with_span(span))
    }

    pub(super) fn is_parameter(&self, ahead: usize) -> bool {
        matches!(self.peek(ahead), Token::Placeholder(_))
            || self.is_ahead(ahead, "?")
            || (self.is_ahead(ahead, ":") && self.is_word(ahead + 1) && self.is_joined(ahead + 1))
    }

    pub(super) fn parameter(&mut self) -> Result<ValueWithSpan> {
        if self.at(":") {
            let (name, span) = self.spanned(|parser| parser.expect(":").and_then(|()| parser.ident()))?;
            return Ok(Value::Placeholder(format!(":{}", name.value)).with_span(span));
        }
        let mut findings = self.context.findings.borrow_mut();
        let is_question_mark = self.at("?");
        if findings.parameter_count > 0 && findings.uses_question_marks != is_question_mark {
            return Err(ParseError::syntax("a statement cannot mix ? and $n parameters", self.position()));
        }
        let number = match self.text(0).strip_prefix('$') {
            Some(digits) => digits.parse().unwrap_or(0),
            None => findings.parameter_count + 1,
        };
        if !(1..=MAX_PARAMETERS).contains(&number) {
            return Err(self.expected(&format!("a parameter from $1 to ${MAX_PARAMETERS}")));
        }
        findings.uses_question_marks = is_question_mark;
        findings.parameter_count = findings.parameter_count.max(number);
        Ok(Value::Placeholder(format!("${number}")).with_span(self.advance()))
    }

    /// A subquery, the parameters of a lambda, a row, or an expression in brackets.
    fn parenthesized(&mut self) -> Result<Expr> {
        if self.at_subquery() {
            return self.in_parens(Self::query).map(Expr::Subquery);
        }
        if !self.is_postgres() && self.is_any_ahead(2, &[",", ")"]) && self.is_ahead(self.after(0), "->") {
            let parameters = self.list_in_parens(Self::lambda_parameter)?;
            return self.lambda(OneOrManyWithParens::Many(parameters));
        }
        Ok(match <[Expr; 1]>::try_from(self.list_in_parens(Self::named_expr)?) {
            Ok([field @ Expr::Named { .. }]) => Expr::Tuple(vec![field]),
            Ok([expr]) => Expr::Nested(Box::new(expr)),
            Err(fields) => Expr::Tuple(fields),
        })
    }

    /// `expr [AS name]`, as a field of a row.
    pub(super) fn named_expr(&mut self) -> Result<Expr> {
        let expr = self.expr()?;
        Ok(match self.clause("AS", Self::telling_ident)? {
            Some(name) => Expr::Named { expr: Box::new(expr), name },
            None => expr,
        })
    }

    fn lambda_parameter(&mut self) -> Result<LambdaFunctionParameter> {
        Ok(LambdaFunctionParameter { name: self.ident()?, data_type: None })
    }

    fn lambda(&mut self, params: OneOrManyWithParens<LambdaFunctionParameter>) -> Result<Expr> {
        self.expect("->")?;
        Ok(Expr::Lambda(LambdaFunction { params, body: Box::new(self.expr()?), syntax: LambdaSyntax::Arrow }))
    }

    fn word_operand(&mut self) -> Result<Expr> {
        if self.is_ahead(1, "->") && !self.is_postgres() {
            let parameter = self.lambda_parameter()?;
            return self.lambda(OneOrManyWithParens::One(parameter));
        }
        if self.at("CASE") && !self.ends_at(1) && !self.is_any_ahead(1, &[",", "=", "AS", "FROM"]) {
            self.advance();
            return self.delegate(|sql| sql.parse_case_expr());
        }
        if self.at_interval() {
            return self.interval();
        }
        if self.at("ARRAY [") {
            self.advance();
            return self.array(true);
        }
        // Spark has the functions `and`, `or` and `in`.
        let is_reserved = keywords::contains(NOT_A_COLUMN, self.text(0)) && !self.at_any(&["AND (", "OR (", "IN ("]);
        if is_reserved || self.at_any(&["GROUP BY", "ORDER BY"]) {
            return Err(self.expected("an expression"));
        }
        if self.at_typed_string() {
            let (data_type, value) = (self.data_type()?, self.string_value()?);
            return Ok(Expr::TypedString(TypedString { data_type, value, uses_odbc_syntax: false }));
        }
        if self.is_ahead(1, "(") {
            return self.call();
        }
        if self.at_bare_function() {
            return self.bare_function();
        }
        self.word().map(Expr::Identifier)
    }

    fn at_typed_string(&self) -> bool {
        let is_literal = |ahead| matches!(self.peek(ahead), Token::SingleQuotedString(_));
        if self.at_any(&["DATE", "TIME", "TIMESTAMP", "TIMESTAMP_LTZ", "TIMESTAMP_NTZ", "TIMESTAMPTZ"]) {
            // `date "2024-01-31"` is a literal, and `date "Day"` a column with an alias.
            let is_guess = matches!(self.peek(1), Token::Word(word)
                if word.quote_style == Some('"') && word.value.starts_with(|c: char| c.is_ascii_digit()));
            let after_precision = if self.is_ahead(1, "(") { self.after(1) } else { 1 };
            let has_zone = self.is_any_ahead(after_precision, &["WITH TIME ZONE", "WITHOUT TIME ZONE"]);
            return is_guess || has_zone || is_literal(after_precision);
        }
        let is_bare = matches!(self.peek(0), Token::Word(word) if word.quote_style.is_none());
        (is_bare && is_literal(1)) || (self.at_any(&["DOUBLE PRECISION", "CHARACTER VARYING"]) && is_literal(2))
    }

    /// `a.b.c`, `a.b.f(x)` or `a.b.*`.
    fn dotted_operand(&mut self) -> Result<Expr> {
        let mut parts: Vec<Ident> = vec![self.telling_ident()?];
        while self.eat(".") {
            if self.at("*") {
                return Ok(Expr::QualifiedWildcard(parts.into(), self.sql.next_token().into()));
            }
            parts.push(self.telling_ident()?);
        }
        if self.at("(") {
            return self.delegate(|sql| sql.parse_function(parts.into()));
        }
        Ok(Expr::CompoundIdentifier(parts))
    }

    /// `[a, b]`, whose elements may be bare `[...]` in turn.
    fn array(&mut self, named: bool) -> Result<Expr> {
        self.expect("[")?;
        let element = |parser: &mut Self| {
            if parser.at("[") { parser.nested(|parser| parser.array(false)) } else { parser.expr() }
        };
        let elem = if self.at("]") { Vec::new() } else { self.list(element)? };
        self.expect("]")?;
        Ok(Expr::Array(Array { elem, named }))
    }
}
