//! What is shared while one statement is read. It is also the dialect that sqlparser sees.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use sqlparser::ast::Expr;
use sqlparser::parser::{Parser as SqlParser, ParserError};
use sqlparser::tokenizer::{Span, Token, TokenWithSpan};

use super::Parser;
use crate::error::Result;
use crate::location::byte_of;
use crate::{Dialect, ParseError, Statement};

#[derive(Debug)]
pub(super) struct Context {
    pub text: Rc<str>,
    pub dialect: Dialect,
    /// For each `(`, the index of its `)`; for any other token, its own. It makes looking past a bracket cheap.
    pub closers: Vec<usize>,
    pub findings: RefCell<Findings>,
    /// How many nested constructs are open.
    pub nesting: Cell<usize>,
    /// The height of the tallest tree made so far in the innermost of them.
    pub height: Cell<usize>,
    /// From here on, an error may not quote the text.
    pub may_hold_password: Cell<bool>,
    /// An error on its way out through sqlparser, whose own errors are only strings.
    failure: RefCell<Option<ParseError>>,
}

/// What reading a statement finds besides its tree.
#[derive(Debug, Default)]
pub(super) struct Findings {
    pub embedded: Vec<Statement>,
    pub secrets: Vec<Span>,
    pub parameter_count: usize,
    pub uses_question_marks: bool,
    /// A table, an alias or a part of a dotted name is in double quotes.
    pub double_quotes_a_name: bool,
}

impl Context {
    pub fn new(text: Rc<str>, tokens: &[TokenWithSpan], dialect: Dialect) -> Self {
        let mut closers: Vec<usize> = (0..tokens.len()).collect();
        let mut open = Vec::new();
        for (index, token) in tokens.iter().enumerate() {
            match token.token {
                Token::LParen => open.push(index),
                Token::RParen => closers[open.pop().unwrap_or(index)] = index,
                _ => {}
            }
        }
        Self {
            text,
            dialect,
            closers,
            findings: RefCell::default(),
            nesting: Cell::new(0),
            height: Cell::new(0),
            may_hold_password: Cell::new(false),
            failure: RefCell::default(),
        }
    }
}

impl sqlparser::dialect::Dialect for Context {
    /// Reads a whole expression, operators and all.
    fn parse_prefix(&self, sql: &mut SqlParser) -> Option<std::result::Result<Expr, ParserError>> {
        Some(Parser { sql, context: self }.expr().map_err(|error| {
            self.failure.replace(Some(error));
            // The one error after which sqlparser does not go back and try something else.
            ParserError::RecursionLimitExceeded
        }))
    }

    /// `parse_prefix` leaves no operator behind.
    fn get_next_precedence(&self, _: &SqlParser) -> Option<std::result::Result<u8, ParserError>> {
        Some(Ok(0))
    }

    // Only sqlparser's tokenizer asks these two.
    fn is_identifier_start(&self, _: char) -> bool {
        false
    }

    fn is_identifier_part(&self, _: char) -> bool {
        false
    }

    fn allow_extract_custom(&self) -> bool {
        true
    }

    fn allow_extract_single_quotes(&self) -> bool {
        true
    }

    fn supports_filter_during_aggregation(&self) -> bool {
        true
    }

    fn supports_interval_options(&self) -> bool {
        true
    }

    fn supports_long_type_as_bigint(&self) -> bool {
        true
    }

    fn supports_order_by_all(&self) -> bool {
        true
    }

    fn supports_window_clause_named_window_reference(&self) -> bool {
        true
    }

    fn supports_window_function_null_treatment_arg(&self) -> bool {
        true
    }
}

impl Parser<'_, '_> {
    /// Lets sqlparser read a construct.
    pub(super) fn delegate<T>(
        &mut self,
        rule: impl FnOnce(&mut SqlParser) -> std::result::Result<T, ParserError>,
    ) -> Result<T> {
        let result = rule(self.sql);
        match self.context.failure.take() {
            Some(error) => Err(error),
            None => result.map_err(|error| self.translate(&error.to_string())),
        }
    }

    /// Rewords "Expected: x, found: y at Line: 1, Column: 2", which is all that sqlparser says of an error.
    fn translate(&mut self, message: &str) -> ParseError {
        let column = message.rsplit_once(", Column: ").and_then(|(_, column)| column.parse::<usize>().ok());
        while self.sql.index() > 0 && column.is_some_and(|column| byte_of(self.token(0).span.start) >= column) {
            self.sql.prev_token();
        }
        let expected = message.split_once("Expected: ").and_then(|(_, rest)| rest.split_once(", found: "));
        match expected {
            Some((symbol @ ("(" | ")"), _)) => self.expected(&format!("\"{symbol}\"")),
            Some((what, _)) => self.expected(what),
            None => self.expected("something else"),
        }
    }

    pub(super) fn is_postgres(&self) -> bool {
        self.context.dialect == Dialect::Postgres
    }
}
