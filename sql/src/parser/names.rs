//! Names, aliases, strings and counts.

use std::str::FromStr;

use sqlparser::ast::{Ident, ObjectName};
use sqlparser::tokenizer::{Span, Token};

use super::Parser;
use super::keywords::{self, NOT_A_COLUMN, NOT_AN_ALIAS};
use crate::ParseError;
use crate::ast::Name;
use crate::error::Result;
use crate::location::start_of;

/// What tells the KEYS of APPLY CHANGES from an alias with its columns.
const AFTER_KEYS: &[&str] =
    &["APPLY AS", "COLUMNS", "IGNORE NULL", "SEQUENCE BY", "STORED AS", "TRACK HISTORY", "WHERE"];

impl Parser<'_, '_> {
    pub(super) fn is_word(&self, ahead: usize) -> bool {
        matches!(self.peek(ahead), Token::Word(_))
    }

    /// A word as it was written, which may yet turn out to be a string.
    pub(super) fn word(&mut self) -> Result<Ident> {
        let Token::Word(word) = self.peek(0) else { return Err(self.expected("a name")) };
        if word.value.is_empty() && word.quote_style != Some('"') {
            return Err(ParseError::syntax("zero-length quoted identifier", self.position()));
        }
        let (value, quote_style) = (word.value.clone(), word.quote_style);
        Ok(Ident { value, quote_style, span: self.advance() })
    }

    /// A word that can only be a name.
    pub(super) fn ident(&mut self) -> Result<Ident> {
        if self.text(0) == "\"\"" {
            return Err(ParseError::syntax("zero-length quoted identifier", self.position()));
        }
        let word = self.word()?;
        Ok(Ident { quote_style: word.quote_style.map(|_| '`'), ..word })
    }

    /// A table, an alias or a part of a dotted name: in double quotes, it makes names of all the statement's.
    pub(super) fn telling_ident(&mut self) -> Result<Ident> {
        if self.at_guess() {
            self.context.findings.borrow_mut().double_quotes_a_name = true;
        }
        self.ident()
    }

    fn at_guess(&self) -> bool {
        matches!(self.peek(0), Token::Word(word) if word.quote_style == Some('"'))
    }

    fn dotted(&mut self) -> Result<Vec<Ident>> {
        let mut parts = vec![self.telling_ident()?];
        while self.eat(".") {
            parts.push(self.telling_ident()?);
        }
        Ok(parts)
    }

    pub(super) fn object_name(&mut self) -> Result<ObjectName> {
        self.dotted().map(ObjectName::from)
    }

    /// The name of an object.
    pub(crate) fn name(&mut self) -> Result<Name> {
        if self.at("IDENTIFIER (") && self.is_string(2) {
            return Err(self.unsupported("IDENTIFIER(...) as the name of a statement's object"));
        }
        self.spanned(Self::dotted).map(|(parts, span)| name(parts.into_iter().map(|part| part.value), span))
    }

    /// The name of a table, or a path in quotes, as Delta's own statements allow.
    pub(super) fn name_or_path(&mut self) -> Result<Name> {
        if !matches!(self.peek(0), Token::SingleQuotedString(_)) {
            return self.name();
        }
        self.spanned(Self::string).map(|(path, span)| name(["delta".to_owned(), path], span))
    }

    /// A name of one part.
    pub(super) fn simple_name(&mut self) -> Result<Name> {
        self.ident().map(|ident| name([ident.value], ident.span))
    }

    /// A column, or the path of a field.
    pub(super) fn column_name(&mut self) -> Result<Name> {
        if self.is_ahead(1, ".") { self.name() } else { self.simple_name() }
    }

    /// A name of one part that may be written as a string.
    pub(super) fn name_or_string(&mut self) -> Result<Name> {
        if self.is_word(0) {
            return self.simple_name();
        }
        match self.peek(0) {
            Token::SingleQuotedString(value) if !value.is_empty() => Ok(name([value.clone()], self.advance())),
            _ => Err(self.expected("a name")),
        }
    }

    pub(super) fn principal(&mut self) -> Result<Name> {
        let principal = self.name_or_string()?;
        if self.at_any(&["@", ".", "-"]) {
            let hint = "Put a name that holds punctuation in backticks: `ana@example.org`.";
            return Err(self.expected("the end of the name").with_hint(hint));
        }
        Ok(principal)
    }

    /// Moves past a keyword that could also be a name, if a name follows it: `DESCRIBE HISTORY t`, `DESCRIBE history`.
    pub(super) fn eat_before_name(&mut self, phrase: &str) -> bool {
        let after = phrase.split(' ').count();
        (self.is_word(after) || self.is_string(after)) && self.eat(phrase)
    }

    /// `[AS] alias`
    pub(super) fn alias(&mut self) -> Result<Option<Ident>> {
        (self.eat("AS") || self.is_bare_alias(0)).then(|| self.telling_ident()).transpose()
    }

    pub(super) fn is_bare_alias(&self, ahead: usize) -> bool {
        let is_listed = |words: &&[&str]| keywords::contains(words, self.text(ahead));
        let starts_clause = [NOT_A_COLUMN, NOT_AN_ALIAS].iter().any(is_listed)
            || self.is_any_ahead(ahead, &["CLUSTER BY", "DISTRIBUTE BY", "SORT BY", "MATCH_RECOGNIZE ("])
            || (self.is_ahead(ahead, "WINDOW") && self.is_ahead(ahead + 2, "AS"))
            || (self.is_ahead(ahead, "KEYS (") && self.is_any_ahead(self.after(ahead + 1), AFTER_KEYS));
        self.is_word(ahead) && !starts_clause
    }

    /// Whether a token can be a string, where the grammar wants one.
    pub(super) fn is_string(&self, ahead: usize) -> bool {
        matches!(self.peek(ahead), Token::SingleQuotedString(_)) || self.text(ahead).starts_with('"')
    }

    /// One string, with no others joined to it.
    pub(super) fn single_string(&mut self) -> Result<String> {
        let value = match self.peek(0) {
            Token::SingleQuotedString(value) => value.clone(),
            Token::Word(word) if self.is_string(0) => word.value.clone(),
            _ => return Err(self.expected("a string in quotes")),
        };
        self.advance();
        Ok(value)
    }

    /// Adjacent strings are one. PostgreSQL wants a line break between them.
    pub(super) fn string(&mut self) -> Result<String> {
        let mut value = self.single_string()?;
        while let Token::SingleQuotedString(more) = self.peek(0) {
            let gap = Span::new(self.sql.get_current_token().span.end, self.token(0).span.start);
            if self.is_postgres() && !self.text_of(gap).contains('\n') {
                break;
            }
            value.push_str(more);
            self.advance();
        }
        Ok(value)
    }

    /// A number with an optional sign and no suffix.
    pub(super) fn number<T: FromStr>(&mut self, what: &str) -> Result<T> {
        let sign = self.choose(&[("-", "-"), ("+", "")]).unwrap_or_default();
        let number = match self.peek(0) {
            Token::Number(digits, _) => format!("{sign}{digits}").parse().ok(),
            _ => None,
        };
        let number = number.ok_or_else(|| self.expected(what))?;
        self.advance();
        Ok(number)
    }
}

fn name(parts: impl IntoIterator<Item = String>, span: Span) -> Name {
    Name { parts: parts.into_iter().collect(), position: start_of(span), span }
}
