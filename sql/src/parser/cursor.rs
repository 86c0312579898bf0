//! Looking at tokens and moving past them.
//!
//! A *phrase* is keywords and symbols with spaces between, such as `"IF NOT EXISTS"` or `"( SELECT"`. It is compared
//! with the tokens' source text, so a quoted name or a string never matches one.

use sqlparser::tokenizer::{Span, Token, TokenWithSpan};

use super::Parser;
use crate::ast::Source;
use crate::error::Result;
use crate::location::{byte_of, bytes_of, start_of};

impl<'p> Parser<'p, '_> {
    /// The token `ahead` places on, or the one that ends the statement.
    pub(super) fn token(&self, ahead: usize) -> &TokenWithSpan {
        self.sql.token_at((self.sql.index() + ahead).min(self.context.closers.len().saturating_sub(1)))
    }

    pub(super) fn peek(&self, ahead: usize) -> &Token {
        &self.token(ahead).token
    }

    pub(super) fn text(&self, ahead: usize) -> &'p str {
        self.text_of(self.token(ahead).span)
    }

    pub(super) fn text_of(&self, span: Span) -> &'p str {
        self.context.text.get(bytes_of(span)).unwrap_or_default()
    }

    pub(super) fn position(&self) -> usize {
        start_of(self.token(0).span)
    }

    /// Moves past a token, and returns its span.
    pub(super) fn advance(&mut self) -> Span {
        let span = self.token(0).span;
        self.sql.advance_token();
        span
    }

    /// Whether no blank or comment comes before the token `ahead` places on.
    pub(super) fn is_joined(&self, ahead: usize) -> bool {
        self.sql.token_at((self.sql.index() + ahead).saturating_sub(1)).span.end == self.token(ahead).span.start
    }

    /// How far ahead the token after this one is, or the token after its `)` if it is a `(`.
    pub(super) fn after(&self, ahead: usize) -> usize {
        let index = self.sql.index();
        self.context.closers.get(index + ahead).map_or(ahead, |closer| closer - index) + 1
    }

    pub(super) fn is_ahead(&self, ahead: usize, phrase: &str) -> bool {
        let first = |text: &str| text.bytes().next().map(|byte| byte.to_ascii_lowercase());
        if first(self.text(ahead)) != first(phrase) {
            return false;
        }
        let mut words = phrase.as_bytes().split(|byte| *byte == b' ').zip(ahead..);
        words.all(|(word, ahead)| self.text(ahead).as_bytes().eq_ignore_ascii_case(word))
    }

    pub(super) fn is_any_ahead(&self, ahead: usize, phrases: &[&str]) -> bool {
        phrases.iter().any(|phrase| self.is_ahead(ahead, phrase))
    }

    pub(super) fn at(&self, phrase: &str) -> bool {
        self.is_ahead(0, phrase)
    }

    pub(super) fn at_any(&self, phrases: &[&str]) -> bool {
        self.is_any_ahead(0, phrases)
    }

    /// Whether the statement ends `ahead` places on. One that stands as a subquery ends at its `)`.
    pub(super) fn ends_at(&self, ahead: usize) -> bool {
        matches!(self.peek(ahead), Token::EOF | Token::RParen)
    }

    pub(super) fn eat(&mut self, phrase: &str) -> bool {
        let found = self.at(phrase);
        if found {
            phrase.split(' ').for_each(|_| self.sql.advance_token());
        }
        found
    }

    pub(super) fn eat_any(&mut self, phrases: &[&str]) -> bool {
        phrases.iter().any(|phrase| self.eat(phrase))
    }

    /// Moves past the first of the phrases that is next, and returns its meaning.
    pub(super) fn choose<T: Clone>(&mut self, choices: &[(&str, T)]) -> Option<T> {
        choices.iter().find(|(phrase, _)| self.eat(phrase)).map(|(_, meaning)| meaning.clone())
    }

    pub(super) fn expect(&mut self, phrase: &str) -> Result<()> {
        for word in phrase.split(' ') {
            if !self.eat(word) {
                let is_keyword = word.starts_with(char::is_alphabetic);
                return Err(self.expected(&if is_keyword { word.to_owned() } else { format!("\"{word}\"") }));
            }
        }
        Ok(())
    }

    /// A clause that starts with `phrase`, if it is there.
    pub(super) fn clause<T>(&mut self, phrase: &str, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<Option<T>> {
        self.eat(phrase).then(|| rule(self)).transpose()
    }

    /// One or more items with commas between.
    pub(super) fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.eat(",") {
            items.push(item(self)?);
        }
        Ok(items)
    }

    pub(super) fn in_parens<T>(&mut self, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.expect("(")?;
        let inside = rule(self)?;
        self.expect(")")?;
        Ok(inside)
    }

    pub(super) fn list_in_parens<T>(&mut self, item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        self.in_parens(|parser| parser.list(item))
    }

    /// As [`Self::list_in_parens`], or `()`.
    pub(super) fn any_in_parens<T>(&mut self, item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        if self.eat("( )") { Ok(Vec::new()) } else { self.list_in_parens(item) }
    }

    /// As [`Self::list_in_parens`], or nothing.
    pub(super) fn optional_list<T>(&mut self, item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        if self.at("(") { self.list_in_parens(item) } else { Ok(Vec::new()) }
    }

    /// A list whose parentheses may be left out.
    pub(super) fn loose_list<T>(&mut self, item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        if self.at("(") { self.list_in_parens(item) } else { self.list(item) }
    }

    pub(super) fn spanned<T>(&mut self, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<(T, Span)> {
        let start = self.token(0).span.start;
        let tree = rule(self)?;
        Ok((tree, Span::new(start, self.sql.get_current_token().span.end)))
    }

    /// A tree together with its text.
    pub(super) fn source<T>(&mut self, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<Source<T>> {
        let (ast, span) = self.spanned(rule)?;
        Ok(Source { ast, text: self.text_of(span).to_owned(), offset: byte_of(span.start) })
    }

    /// Reads something that is left out of the statement's logged text if `is_secret`.
    pub(super) fn secret_if<T>(&mut self, is_secret: bool, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if is_secret {
            self.context.may_hold_password.set(true);
        }
        let (value, span) = self.spanned(rule)?;
        self.context.findings.borrow_mut().secrets.extend(is_secret.then_some(span));
        Ok(value)
    }
}
