//! What is read before the grammar of single statements applies: BEGIN ... END blocks, and `IDENTIFIER(...)`.

use sqlparser::ast::{Expr, SelectItem, SetExpr};
use sqlparser::tokenizer::{Token, TokenWithSpan};

use super::query::{empty_select, query_of};
use super::{Parser, parsed, run};
use crate::ast::{Handler, Loop, Statement, Step, Template};
use crate::error::Result;
use crate::lexer::{Nesting, Script, is_any};
use crate::location::{bytes_of, start_of};
use crate::{Dialect, ParseError, Parsed, Syntax, redact_unparsed};

const DEEPEST_NESTING: usize = 100;

/// Databricks' names for errors, and the SQLSTATEs that Tarn gives those. `22018` is its state for a bad cast.
const CONDITIONS: &[(&str, &[&str])] = &[
    ("22018", &["22P02", "22007"]),
    ("ARITHMETIC_OVERFLOW", &["22003"]),
    ("CAST_INVALID_INPUT", &["22P02", "22007"]),
    ("DIVIDE_BY_ZERO", &["22012"]),
    ("SCHEMA_ALREADY_EXISTS", &["42P06"]),
    ("SCHEMA_NOT_FOUND", &["3F000"]),
    ("TABLE_OR_VIEW_ALREADY_EXISTS", &["42P07"]),
    ("TABLE_OR_VIEW_NOT_FOUND", &["42P01"]),
    ("UNRESOLVED_COLUMN", &["42703"]),
    ("USER_RAISED_EXCEPTION", &["P0001"]),
];

/// What a list of steps is the body of.
#[derive(Clone, Copy, PartialEq)]
enum Body {
    Block,
    Loop,
    Branch,
    Handler,
}

/// A block, if the tokens are one. Its text says no more than that, since each step has its own.
pub(super) fn block(script: &Script, tokens: &[TokenWithSpan], syntax: &Syntax) -> Result<Option<Parsed>> {
    let mut nesting = Nesting::default();
    if !tokens.iter().take(4).any(|token| !nesting.ends_with(script.source(token)) && nesting.is_in_block()) {
        return Ok(None);
    }
    let mut reader = Reader { script, tokens, syntax, labels: Vec::new() };
    let block = reader.step()?;
    if reader.tokens.len() > 1 {
        return Err(reader.expected("the end of the statement"));
    }
    Ok(Some(whole(Statement::Block(Box::new(block)), "BEGIN ... END".to_owned(), tokens, syntax)))
}

fn whole(statement: Statement, text: String, tokens: &[TokenWithSpan], syntax: &Syntax) -> Parsed {
    let position = start_of(tokens[0].span);
    Parsed { statement, embedded: Vec::new(), text, position, parameter_count: 0, syntax: syntax.clone(), words: None }
}

/// A template, if the tokens hold `IDENTIFIER(...)`.
pub(super) fn template(script: &Script, tokens: &[TokenWithSpan], syntax: &Syntax) -> Result<Option<Parsed>> {
    let opens = |at: usize| {
        tokens.get(at + 1).is_some_and(|next| next.token == Token::LParen)
            && is_any(script.source(&tokens[at]), &["IDENTIFIER"])
    };
    if syntax.dialect == Dialect::Postgres || !(0..tokens.len()).any(opens) {
        return Ok(None);
    }
    // Each `?` is numbered now, since some of them are about to be taken out.
    let (mut tokens_numbered, mut marks, mut parameter_count) = (tokens.to_vec(), 0, 0);
    for token in &mut tokens_numbered {
        if let Token::Placeholder(name) = &mut token.token {
            if name == "?" {
                marks += 1;
                *name = format!("${marks}");
            }
            parameter_count = parameter_count.max(name[1..].parse::<u16>().map_or(0, usize::from));
        }
    }
    let (tokens, start) = (tokens_numbered.as_slice(), bytes_of(tokens[0].span).start);
    let (mut pieces, mut names, mut piece, mut copied, mut at) = (Vec::new(), Vec::new(), String::new(), start, 0);
    while at + 1 < tokens.len() {
        let bytes = bytes_of(tokens[at].span);
        piece.push_str(&script.text[copied..bytes.start]);
        if opens(at) {
            let length = length_until(script, &tokens[at + 2..], &[")"]);
            let inside = tokens.get(at + 2..=at + 2 + length).filter(|inside| inside[length].token == Token::RParen);
            let inside =
                inside.ok_or_else(|| ParseError::syntax("IDENTIFIER( is not closed", start_of(tokens[at].span)))?;
            names.push(run(script, inside, &mut syntax.clone(), |parser| parser.expr())?.0);
            pieces.push(std::mem::take(&mut piece));
            at += 2 + length;
        } else if let Token::Placeholder(name) = &tokens[at].token {
            piece.push_str(name);
        } else {
            piece.push_str(&script.text[bytes]);
        }
        (copied, at) = (bytes_of(tokens[at].span).end, at + 1);
    }
    pieces.push(piece);
    let text = redact_unparsed(&script.text[start..copied]);
    Ok(Some(Parsed { parameter_count, ..whole(Statement::Template(Template { pieces, names }), text, tokens, syntax) }))
}

/// How many tokens come before the first of `stops` that is outside brackets and CASE, or before a semicolon.
fn length_until(script: &Script, tokens: &[TokenWithSpan], stops: &[&str]) -> usize {
    let (mut depth, mut before) = (0_usize, "");
    let is_stop = |token| {
        let word = script.source(token);
        let word = if std::mem::replace(&mut before, word) == "." && word != ")" { "name" } else { word };
        let stops_here = word == ";" || (depth == 0 && is_any(word, stops));
        depth = depth.saturating_add_signed(
            isize::from(is_any(word, &["(", "CASE"])) - isize::from(is_any(word, &[")", "END"])),
        );
        stops_here
    };
    tokens.iter().position(is_stop).unwrap_or(tokens.len().saturating_sub(1))
}

struct Reader<'a> {
    script: &'a Script,
    /// What is still to be read. The token that ends the statement always stays.
    tokens: &'a [TokenWithSpan],
    syntax: &'a Syntax,
    /// For each step that is open, its label and its kind.
    labels: Vec<(Option<String>, Body)>,
}

impl<'a> Reader<'a> {
    fn word(&self, ahead: usize) -> &'a str {
        self.tokens.get(ahead).map_or("", |token| self.script.source(token))
    }

    fn skip(&mut self, count: usize) {
        self.tokens = &self.tokens[count.min(self.tokens.len() - 1)..];
    }

    fn eat(&mut self, word: &str) -> bool {
        let is_next = self.tokens.len() > 1 && is_any(self.word(0), &[word]);
        self.skip(usize::from(is_next));
        is_next
    }

    fn expect(&mut self, phrase: &str) -> Result<()> {
        if phrase.split(' ').all(|word| self.eat(word)) { Ok(()) } else { Err(self.expected(phrase)) }
    }

    fn expected(&self, what: &str) -> ParseError {
        ParseError::syntax(format!("syntax error in a block: expected {what}"), start_of(self.tokens[0].span))
    }

    /// The tokens up to one of `stops`, with that as their end. It is left to be read.
    fn until(&mut self, stops: &[&str]) -> &'a [TokenWithSpan] {
        let (tokens, length) = (self.tokens, length_until(self.script, self.tokens, stops));
        self.skip(length);
        &tokens[..=length]
    }

    fn expression(&mut self, stops: &[&str]) -> Result<Parsed> {
        let select = |parser: &mut Parser| {
            let mut select = empty_select(parser.token(0).clone().into());
            select.projection = vec![SelectItem::UnnamedExpr(parser.expr()?)];
            Ok(Statement::Query(query_of(Box::new(SetExpr::Select(select)))))
        };
        parsed(self.script, self.until(stops), self.syntax, select)
    }

    fn steps(&mut self, label: &Option<String>, body: Body) -> Result<Vec<Step>> {
        if self.labels.len() >= DEEPEST_NESTING {
            return Err(self.expected("less nesting"));
        }
        self.labels.push((label.clone(), body));
        let mut steps = Vec::new();
        while self.tokens.len() > 1 && !is_any(self.word(0), &["END", "ELSE", "ELSEIF", "WHEN", "UNTIL"]) {
            steps.push(self.step()?);
            self.expect(";")?;
        }
        self.labels.pop();
        Ok(steps)
    }

    fn step(&mut self) -> Result<Step> {
        // After these words, a colon starts a parameter.
        let is_label = self.word(1) == ":" && !is_any(self.word(0), &["CASE", "IF", "SELECT", "VALUES", "WHILE"]);
        let label = is_label.then(|| self.word(0).to_lowercase());
        self.skip(if label.is_some() { 2 } else { 0 });
        let first = self.word(0).to_ascii_uppercase();
        let step = match first.as_str() {
            "BEGIN" => {
                self.skip(1);
                self.eat("ATOMIC");
                let body = self.steps(&label, Body::Block)?;
                self.expect("END")?;
                Step::Block { label: label.clone(), body }
            }
            "LOOP" | "WHILE" | "REPEAT" | "FOR" => self.repetition(&first, &label)?,
            _ if label.is_some() => return Err(self.expected("a block or a loop after the label")),
            "IF" | "CASE" => self.choice(&first)?,
            "DECLARE" if is_any(self.word(2), &["HANDLER"]) && matches!(self.labels.last(), Some((_, Body::Block))) => {
                self.handler()?
            }
            "LEAVE" | "ITERATE" => {
                self.skip(1);
                let (target, leaves) = (self.word(0).to_lowercase(), first == "LEAVE");
                let mut around = self.labels.iter().rev().take_while(|(_, body)| *body != Body::Handler);
                if !around.any(|(label, body)| label.as_ref() == Some(&target) && (leaves || *body == Body::Loop)) {
                    return Err(self.expected(&format!("the label of something around this {first}")));
                }
                self.skip(1);
                if leaves { Step::Leave(target) } else { Step::Iterate(target) }
            }
            _ => Step::Statement(Box::new(self.statement()?)),
        };
        if let Some(label) = &label {
            self.eat(label);
        }
        Ok(step)
    }

    fn statement(&mut self) -> Result<Parsed> {
        // In a block a plain SET assigns variables.
        let assigns = is_any(self.word(0), &["SET"]) && (self.word(1) == "(" || self.word(2) == "=");
        let tokens = self.until(&[]);
        let statement = match template(self.script, tokens, self.syntax)? {
            Some(mut found) => {
                if let (Statement::Template(template), true) = (&mut found.statement, assigns) {
                    template.pieces[0].insert_str("SET".len(), " VARIABLE");
                }
                found
            }
            None if assigns => parsed(self.script, tokens, self.syntax, |parser| {
                parser.expect("SET").and_then(|()| parser.set_variables())
            })?,
            None => parsed(self.script, tokens, self.syntax, |parser| parser.statement())?,
        };
        match statement.statement {
            _ if statement.parameter_count > 0 => {
                Err(ParseError::unsupported("a parameter in a block", statement.position))
            }
            Statement::Transaction(_) | Statement::Copy(_) | Statement::DiscardAll => Err(ParseError::unsupported(
                format!("{} in a block", statement.statement.kind_name()),
                statement.position,
            )),
            _ => Ok(statement),
        }
    }

    fn handler(&mut self) -> Result<Step> {
        self.skip(1);
        let exits = !self.eat("CONTINUE");
        self.expect(if exits { "EXIT HANDLER FOR" } else { "HANDLER FOR" })?;
        let (mut states, mut takes_any) = (Vec::new(), false);
        loop {
            if self.eat("SQLEXCEPTION") {
                takes_any = true;
            } else if self.eat("NOT") {
                // Only a cursor in a block would raise it.
                self.expect("FOUND")?;
            } else {
                states.extend(self.condition()?);
            }
            if !self.eat(",") {
                break;
            }
        }
        self.labels.push((None, Body::Handler));
        let body = self.step()?;
        self.labels.pop();
        Ok(Step::Handler(Box::new(Handler { exits, states, takes_any, body })))
    }

    /// The SQLSTATEs that `SQLSTATE [VALUE] '...'` or the name of an error stands for.
    fn condition(&mut self) -> Result<Vec<String>> {
        let is_state = self.eat("SQLSTATE");
        let _ = is_state && self.eat("VALUE");
        let name = self.word(0).trim_matches('\'').to_ascii_uppercase();
        let is_quoted_state = self.word(0).starts_with('\'') && name.len() == 5;
        let states = match CONDITIONS.iter().find(|(known, _)| *known == name) {
            _ if is_state != is_quoted_state => return Err(self.expected("a condition, such as SQLSTATE '22012'")),
            Some((_, states)) => states.iter().map(|state| (*state).to_owned()).collect(),
            None if is_state => vec![name],
            None => {
                let refusal = ParseError::unsupported(format!("the condition {name}"), start_of(self.tokens[0].span));
                return Err(refusal.with_hint("Name its SQLSTATE, or use SQLEXCEPTION."));
            }
        };
        self.skip(1);
        Ok(states)
    }

    fn repetition(&mut self, keyword: &str, label: &Option<String>) -> Result<Step> {
        self.skip(1);
        let mut kind = match keyword {
            "WHILE" => Loop::While(self.expression(&["DO"])?),
            "FOR" => {
                let row = (is_any(self.word(1), &["AS"])).then(|| self.word(0).to_lowercase());
                self.skip(if row.is_some() { 2 } else { 0 });
                Loop::For { row, query: super::statement(self.script, self.until(&["DO"]), self.syntax)? }
            }
            _ => Loop::Endless,
        };
        if kind != Loop::Endless {
            self.expect("DO")?;
        }
        let body = self.steps(label, Body::Loop)?;
        if keyword == "REPEAT" {
            self.expect("UNTIL")?;
            kind = Loop::Until(self.expression(&["END"])?);
        }
        self.expect(&format!("END {keyword}"))?;
        Ok(Step::Loop { label: label.clone(), kind: Box::new(kind), body })
    }

    /// IF, or CASE with or without a value to compare.
    fn choice(&mut self, keyword: &str) -> Result<Step> {
        self.skip(1);
        let is_case = keyword == "CASE";
        let mut compared =
            (is_case && !is_any(self.word(0), &["WHEN"])).then(|| self.expression(&["WHEN"])).transpose()?;
        let (mut branches, next) = (Vec::new(), if is_case { "WHEN" } else { "ELSEIF" });
        while (branches.is_empty() && !is_case) || self.eat(next) {
            let mut condition = self.expression(&["THEN"])?;
            if let (Some(left), Some(right)) = (compared.as_mut().and_then(selected), selected(&mut condition)) {
                let (left, value) = (Box::new(left.clone()), Box::new(right.clone()));
                *right = Expr::BinaryOp { left, op: sqlparser::ast::BinaryOperator::Eq, right: value };
            }
            self.expect("THEN")?;
            branches.push((condition, self.steps(&None, Body::Branch)?));
        }
        let otherwise = if self.eat("ELSE") { self.steps(&None, Body::Branch)? } else { Vec::new() };
        self.expect(&format!("END {keyword}"))?;
        Ok(Step::If { branches, otherwise })
    }
}

fn selected(parsed: &mut Parsed) -> Option<&mut Expr> {
    let Statement::Query(query) = &mut parsed.statement else { return None };
    let SetExpr::Select(select) = query.body.as_mut() else { return None };
    if let SelectItem::UnnamedExpr(expr) = select.projection.first_mut()? { Some(expr) } else { None }
}
