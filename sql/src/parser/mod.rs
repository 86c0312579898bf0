//! Tokens to trees, by recursive descent with no backtracking.
//!
//! [`Parser`] moves a sqlparser parser over the tokens, and hands it the constructs that it reads as Spark does:
//! calls, windows, CASE, ORDER BY, scalar types. sqlparser hands each expression in those back, through the dialect in
//! `context`. So operators, subqueries and nested types are read in one place, with the right precedence and a bound
//! on their depth.

mod context;
mod cursor;
mod data_type;
mod depth;
mod expr;
mod keywords;
mod names;
mod query;
mod refusal;
mod script;
mod statement;

use std::collections::BTreeSet;
use std::sync::Arc;

use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Token, TokenWithSpan, Word};

use self::context::{Context, Findings};
pub use self::depth::MAX_HEIGHT;
pub(crate) use self::keywords::is_keyword;
pub use self::keywords::keywords;
use crate::error::Result;
use crate::lexer::{self, Script};
use crate::location::{self, byte_of, bytes_of};
use crate::redact::HIDDEN;
use crate::{Dialect, DoubleQuotes, Fragment, Parsed, Statement, Syntax};

pub(crate) struct Parser<'p, 'd> {
    sql: &'p mut sqlparser::parser::Parser<'d>,
    context: &'p Context,
}

/// Parses one statement's tokens, the last of which ends it.
pub(crate) fn statement(script: &Script, tokens: &[TokenWithSpan], syntax: &Syntax) -> Result<Parsed> {
    match script::block(script, tokens, syntax)
        .transpose()
        .or_else(|| script::template(script, tokens, syntax).transpose())
    {
        Some(found) => found,
        None => parsed(script, tokens, syntax, |parser| parser.statement()),
    }
}

fn parsed(
    script: &Script,
    tokens: &[TokenWithSpan],
    syntax: &Syntax,
    rule: impl Fn(&mut Parser) -> Result<Statement>,
) -> Result<Parsed> {
    let mut syntax = syntax.clone();
    let reads_pg_catalog = reads_pg_catalog(script, tokens);
    if reads_pg_catalog || browses_as_postgres(tokens) {
        syntax.dialect = Dialect::Postgres;
    }
    let ((statement, span), findings) = run(script, tokens, &mut syntax, |parser| parser.spanned(&rule))?;
    let source = script.text.get(bytes_of(span)).unwrap_or_default();
    let secrets = findings.secrets.iter().map(|secret| (bytes_of(*secret), HIDDEN));
    Ok(Parsed {
        statement,
        embedded: findings.embedded,
        text: location::splice(source, byte_of(span.start), secrets),
        position: location::start_of(span),
        parameter_count: findings.parameter_count,
        syntax,
        words: reads_pg_catalog.then(|| words(tokens)).flatten().map(Arc::new),
    })
}

/// `None` if the statement can reach columns without naming them, other than by a bare `*`.
fn words(tokens: &[TokenWithSpan]) -> Option<BTreeSet<String>> {
    let mut words = BTreeSet::new();
    // Only these two put an operand straight after a bracket.
    let is_keyword =
        |token: &Token| matches!(token, Token::Word(Word { keyword: Keyword::OPERATOR | Keyword::DISTINCT, .. }));
    let aliases_follow_brackets = !tokens.iter().any(|token| is_keyword(&token.token));
    for run in tokens.windows(3) {
        match (&run[0].token, &run[1].token, &run[2].token) {
            (_, Token::Period, Token::Mul) => return None,
            (_, _, Token::Period) => {}
            (Token::RParen, Token::Word(Word { keyword: Keyword::NoKeyword, .. }), _) if aliases_follow_brackets => {}
            (Token::Word(before), Token::Word(Word { keyword: Keyword::NoKeyword, .. }), _)
                if before.keyword == Keyword::AS || keywords::is_pg_catalog_table(&before.value) => {}
            (_, Token::Word(Word { value: word, .. }) | Token::DoubleQuotedString(word), _) => {
                words.insert(word.to_lowercase());
            }
            _ => {}
        }
    }
    (!["natural", "pivot", "unpivot", "identifier"].into_iter().any(|word| words.contains(word))).then_some(words)
}

/// Parses a whole text by one rule of the grammar.
pub(crate) fn fragment<T>(text: &str, syntax: &Syntax, rule: impl Fn(&mut Parser) -> Result<T>) -> Result<Fragment<T>> {
    let script = Script::lex(text, syntax, &|_| None)?;
    let (ast, findings) = run(&script, script.tokens(), &mut syntax.clone(), rule)?;
    Ok(Fragment { ast, embedded: findings.embedded })
}

/// Applies `rule` to all of `tokens`; twice if the first reading shows that their double quotes are names.
fn run<T>(
    script: &Script,
    tokens: &[TokenWithSpan],
    syntax: &mut Syntax,
    rule: impl Fn(&mut Parser) -> Result<T>,
) -> Result<(T, Findings)> {
    loop {
        let context = Context::new(script.text.clone(), tokens, syntax.dialect);
        let mut sql = sqlparser::parser::Parser::new(&context)
            .with_recursion_limit(usize::MAX)
            .with_tokens_with_locations(lexer::settle(tokens, syntax));
        let mut parser = Parser { sql: &mut sql, context: &context };
        let result = rule(&mut parser).and_then(|tree| match parser.peek(0) {
            Token::EOF => Ok(tree),
            _ => Err(parser.expected("the end of the statement")),
        });
        let findings = context.findings.take();
        if findings.double_quotes_a_name && syntax.double_quotes == DoubleQuotes::Guess {
            syntax.double_quotes = DoubleQuotes::Identifiers;
            continue;
        }
        return Ok((result?, findings));
    }
}

/// Tools that browse the catalog write PostgreSQL, whatever the session's dialect.
fn reads_pg_catalog(script: &Script, tokens: &[TokenWithSpan]) -> bool {
    tokens.windows(3).any(|window| {
        let name = match &window[1].token {
            Token::Word(word) => &word.value,
            Token::DoubleQuotedString(name) => name,
            _ => return false,
        };
        let follows = |word| script.source(&window[0]).eq_ignore_ascii_case(word);
        if name.eq_ignore_ascii_case("pg_catalog") {
            window[2].token == Token::Period
        } else {
            ["FROM", "JOIN", ",", "("].into_iter().any(follows) && keywords::is_pg_catalog_table(name)
        }
    })
}

/// Whether a statement reads `information_schema` with a name or a value that means something only in PostgreSQL.
fn browses_as_postgres(tokens: &[TokenWithSpan]) -> bool {
    let has = |words: &[&str]| {
        tokens.iter().any(|token| match &token.token {
            Token::Word(word) => keywords::contains(words, &word.value),
            Token::DoubleQuotedString(text) | Token::SingleQuotedString(text) => keywords::contains(words, text),
            _ => false,
        })
    };
    has(&["information_schema"])
        && has(&["pg_catalog", "BASE TABLE", "udt_name", "udt_schema", "regclass", "quote_ident", "%unsigned%"])
}
