//! Text to tokens. sqlparser's tokenizer cannot follow `standard_conforming_strings`, so the lexing is done here.
//!
//! Lexing is the same in both dialects but for escapes, and leaves the meaning of `"x"` open. A statement can then
//! settle its own dialect and double quotes without moving any token's bounds.

mod blocks;
mod escape;
mod scanner;
mod variables;

use std::ops::Range;
use std::rc::Rc;

use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Span, Token, TokenWithSpan, Word};

pub(crate) use self::blocks::{Nesting, is_any};
use self::scanner::{Kind, Scanner};
use self::variables::Expanded;
pub use self::variables::quote_variables;
use crate::error::Result;
use crate::location::{bytes_of, location};
use crate::{Dialect, DoubleQuotes, ParseError, Syntax};

/// With its variables substituted.
const MOST_BYTES: usize = 16 << 20;
/// Each costs several hundred bytes by the time it has been planned.
const MOST_TOKENS: usize = 1_500_000;

/// A whole text, lexed.
pub(crate) struct Script {
    /// With variables substituted. Spans refer to it.
    pub text: Rc<str>,
    /// Ends with `Token::EOF`.
    tokens: Vec<TokenWithSpan>,
}

impl Script {
    pub fn lex(text: &str, syntax: &Syntax, variables: &dyn Fn(&str) -> Option<String>) -> Result<Self> {
        check_length(text)?;
        let expanded = Expanded::new(text, syntax, variables)?;
        let text = &*expanded.text;
        let mut positions = expanded.positions();
        let mut scanner = Scanner::new(text, syntax);
        let mut tokens = Vec::new();
        loop {
            let lexeme = scanner.next_lexeme().map_err(|flaw| flaw.located(|byte| positions.at(byte)))?;
            let (token, bytes) = match lexeme {
                Some((kind, bytes)) => (token(kind, &text[bytes.clone()]), bytes),
                None => (Token::EOF, text.len()..text.len()),
            };
            let [start, end] = [bytes.start, bytes.end].map(|byte| location(positions.at(byte), byte));
            tokens.push(TokenWithSpan::new(token, Span::new(start, end)));
            if bytes.is_empty() {
                break;
            }
            if tokens.len() > MOST_TOKENS {
                return Err(ParseError::too_long(MOST_TOKENS, "tokens"));
            }
        }
        expanded.check_quoted_values(&tokens)?;
        Ok(Self { text: text.into(), tokens })
    }

    pub fn tokens(&self) -> &[TokenWithSpan] {
        &self.tokens
    }

    /// The tokens of each statement, with the semicolon or the end of the text as the last.
    pub fn statements(&self) -> impl Iterator<Item = &[TokenWithSpan]> {
        let mut nesting = Nesting::default();
        let ends = move |token: &TokenWithSpan| {
            let ends = nesting.ends_with(self.source(token));
            if ends {
                nesting = Nesting::default();
            }
            ends
        };
        self.tokens.split_inclusive(ends).filter(|tokens| tokens.len() > 1)
    }

    pub fn source(&self, token: &TokenWithSpan) -> &str {
        self.text.get(bytes_of(token.span)).unwrap_or_default()
    }
}

fn check_length(text: &str) -> Result<()> {
    if text.len() > MOST_BYTES { Err(ParseError::too_long(MOST_BYTES, "bytes")) } else { Ok(()) }
}

/// A statement's tokens as the parser takes them: double quotes settled, and `Token::EOF` in place of the last.
pub(crate) fn settle(tokens: &[TokenWithSpan], syntax: &Syntax) -> Vec<TokenWithSpan> {
    let settled = tokens.iter().enumerate().map(|(index, current)| {
        let token = match (&current.token, tokens.get(index + 1)) {
            (_, None) => Token::EOF,
            (Token::DoubleQuotedString(raw), _) => double_quoted(raw, syntax),
            (Token::Word(word), Some(next)) if misleads_sqlparser(word.keyword, &next.token) => {
                Token::Word(Word { keyword: Keyword::NoKeyword, ..word.clone() })
            }
            (other, _) => other.clone(),
        };
        TokenWithSpan::new(token, current.span)
    });
    settled.collect()
}

/// Around a call, sqlparser takes these words for clauses where they are names: `f(NOT value)`, `f(x) filter`.
fn misleads_sqlparser(keyword: Keyword, next: &Token) -> bool {
    matches!(keyword, Keyword::VALUE | Keyword::RETURNING) || (keyword == Keyword::FILTER && *next != Token::LParen)
}

fn double_quoted(raw: &str, syntax: &Syntax) -> Token {
    // A name may hold anything, so a bad escape cannot be an error here.
    let decoded = || escape::decode(raw, escape::Rules::of(syntax)).unwrap_or_else(|| raw.to_owned());
    match (syntax.dialect, syntax.double_quotes) {
        (Dialect::Postgres, _) | (_, DoubleQuotes::Identifiers) => Token::make_word(raw, Some('`')),
        (_, DoubleQuotes::Strings) => Token::SingleQuotedString(decoded()),
        (_, DoubleQuotes::Guess) => Token::make_word(&decoded(), Some('"')),
    }
}

fn token(kind: Kind, source: &str) -> Token {
    match kind {
        Kind::Word => Token::make_word(source, None),
        Kind::Number => Token::Number(source.to_ascii_uppercase(), false),
        Kind::String(value) => Token::SingleQuotedString(value),
        Kind::Hex(digits) => Token::HexStringLiteral(digits),
        Kind::Backticked(name) => Token::make_word(&name, Some('`')),
        Kind::DoubleQuoted(raw) => Token::DoubleQuotedString(raw),
        Kind::Parameter => Token::Placeholder(source.to_owned()),
        // The parser knows symbols by their text. These are the ones that sqlparser looks for too.
        Kind::Symbol | Kind::Variable => match source {
            "(" => Token::LParen,
            ")" => Token::RParen,
            "," => Token::Comma,
            "." => Token::Period,
            ";" => Token::SemiColon,
            "*" => Token::Mul,
            "-" => Token::Minus,
            "=>" => Token::RArrow,
            _ => Token::CustomBinaryOperator(source.to_owned()),
        },
    }
}

pub(crate) fn next_statement(script: &str, syntax: &Syntax) -> Option<Range<usize>> {
    let mut scanner = Scanner::new(script, syntax);
    let mut nesting = Nesting::default();
    let mut statement: Option<Range<usize>> = None;
    loop {
        let start = statement.as_ref().map(|bytes| bytes.start);
        match scanner.next_lexeme() {
            Ok(Some((_, bytes))) if nesting.ends_with(&script[bytes.clone()]) => {
                if let Some(start) = start {
                    return Some(start..bytes.end);
                }
                nesting = Nesting::default();
            }
            Ok(Some((_, bytes))) => statement = Some(start.unwrap_or(bytes.start)..bytes.end),
            Ok(None) => return statement,
            Err(_) => return Some(start.unwrap_or(scanner.lexeme_start())..script.len()),
        }
    }
}
