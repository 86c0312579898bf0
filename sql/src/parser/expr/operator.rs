//! The infix operators, and how tightly each binds in each dialect.

use sqlparser::ast::BinaryOperator as Op;
use sqlparser::tokenizer::Token;

use crate::parser::Parser;

/// Loosest first. Some levels exist in only one dialect.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Precedence {
    Lowest,
    Or,
    And,
    Not,
    /// In Spark also IN, BETWEEN and LIKE.
    Is,
    Comparison,
    /// PostgreSQL's IN, BETWEEN and LIKE.
    Membership,
    /// PostgreSQL's "any other operator", and Spark's `|`.
    Other,
    BitXor,
    BitAnd,
    Shift,
    Sum,
    Product,
    Power,
    TimeZone,
    Unary,
}

pub(super) struct Infix {
    pub precedence: Precedence,
    /// `None` for what has a grammar of its own: IS, IN, BETWEEN, LIKE, AT TIME ZONE.
    pub operator: Option<Op>,
    /// How many tokens spell the operator.
    pub tokens: usize,
}

const PREDICATES: &[&str] = &["IN", "BETWEEN", "LIKE", "ILIKE", "RLIKE", "REGEXP", "SIMILAR TO"];

impl Parser<'_, '_> {
    pub(super) fn peek_infix(&self) -> Option<Infix> {
        match self.peek(0) {
            Token::Comma | Token::RParen | Token::EOF => None,
            Token::Word(_) => self.peek_word_operator(),
            _ => {
                let (symbol, tokens) = self.peek_symbol();
                let (operator, precedence) = symbol_operator(symbol, self.is_postgres())?;
                Some(Infix { precedence, operator: Some(operator), tokens })
            }
        }
    }

    /// Joins the symbols that the lexer leaves apart because their first character can end an operand.
    fn peek_symbol(&self) -> (&str, usize) {
        let joined = |ahead| if self.is_joined(ahead) { self.text(ahead) } else { "" };
        match (self.text(0), joined(1), joined(2)) {
            (">", ">", ">") => (">>>", 3),
            (">", ">", _) => (">>", 2),
            ("?", "|", _) => ("?|", 2),
            ("?", "&", _) => ("?&", 2),
            (symbol, ..) => (symbol, 1),
        }
    }

    fn peek_word_operator(&self) -> Option<Infix> {
        let (precedence, operator) = if self.at("AND") {
            (Precedence::And, Some(Op::And))
        } else if self.at("OR") {
            (Precedence::Or, Some(Op::Or))
        } else if self.at("DIV") && !self.is_postgres() {
            (Precedence::Product, Some(Op::MyIntegerDivide))
        } else if self.at("IS") || (self.is_postgres() && self.at_any(&["ISNULL", "NOTNULL"])) {
            (Precedence::Is, None)
        } else if self.is_any_ahead(usize::from(self.at("NOT")), PREDICATES) {
            (if self.is_postgres() { Precedence::Membership } else { Precedence::Is }, None)
        } else if self.at("AT TIME ZONE") {
            (Precedence::TimeZone, None)
        } else if self.at("OPERATOR (") {
            let symbol = if self.is_ahead(2, "PG_CATALOG .") { 4 } else { 2 };
            let (operator, _) = symbol_operator(self.text(symbol), true).filter(|_| self.is_ahead(symbol + 1, ")"))?;
            return Some(Infix { precedence: Precedence::Other, operator: Some(operator), tokens: symbol + 2 });
        } else {
            return None;
        };
        Some(Infix { precedence, operator, tokens: 1 })
    }
}

fn symbol_operator(symbol: &str, is_postgres: bool) -> Option<(Op, Precedence)> {
    use Precedence::*;
    let in_spark = |precedence| if is_postgres { Other } else { precedence };
    Some(match symbol {
        "=" | "==" => (Op::Eq, Comparison),
        "<>" | "!=" => (Op::NotEq, Comparison),
        "<" => (Op::Lt, Comparison),
        "<=" => (Op::LtEq, Comparison),
        ">" => (Op::Gt, Comparison),
        ">=" => (Op::GtEq, Comparison),
        "<=>" => (Op::Spaceship, Comparison),
        "+" => (Op::Plus, Sum),
        "-" => (Op::Minus, Sum),
        "*" => (Op::Multiply, Product),
        "/" => (Op::Divide, Product),
        "%" => (Op::Modulo, Product),
        "||" => (Op::StringConcat, in_spark(Sum)),
        "|" => (Op::BitwiseOr, Other),
        "&" => (Op::BitwiseAnd, in_spark(BitAnd)),
        "^" if is_postgres => (Op::PGExp, Power),
        "^" => (Op::BitwiseXor, BitXor),
        "<<" => (Op::PGBitwiseShiftLeft, in_spark(Shift)),
        ">>" => (Op::PGBitwiseShiftRight, in_spark(Shift)),
        ">>>" => (Op::Custom(symbol.to_owned()), in_spark(Shift)),
        "#" => (Op::PGBitwiseXor, Other),
        "~" => (Op::PGRegexMatch, Other),
        "~*" => (Op::PGRegexIMatch, Other),
        "!~" => (Op::PGRegexNotMatch, Other),
        "!~*" => (Op::PGRegexNotIMatch, Other),
        "~~" => (Op::PGLikeMatch, Other),
        "~~*" => (Op::PGILikeMatch, Other),
        "!~~" => (Op::PGNotLikeMatch, Other),
        "!~~*" => (Op::PGNotILikeMatch, Other),
        "^@" => (Op::PGStartsWith, Other),
        "&&" => (Op::PGOverlap, Other),
        "@>" => (Op::AtArrow, Other),
        "<@" => (Op::ArrowAt, Other),
        "->" => (Op::Arrow, Other),
        "->>" => (Op::LongArrow, Other),
        "#>" => (Op::HashArrow, Other),
        "#>>" => (Op::HashLongArrow, Other),
        "#-" => (Op::HashMinus, Other),
        "?" if is_postgres => (Op::Question, Other),
        "?|" if is_postgres => (Op::QuestionPipe, Other),
        "?&" if is_postgres => (Op::QuestionAnd, Other),
        _ => return None,
    })
}

/// Whether ANY or ALL may follow the operator.
pub(super) fn is_comparison(op: &Op) -> bool {
    matches!(op, Op::Eq | Op::NotEq | Op::Lt | Op::LtEq | Op::Gt | Op::GtEq)
        || matches!(op, Op::PGRegexMatch | Op::PGRegexIMatch | Op::PGRegexNotMatch | Op::PGRegexNotIMatch)
        || matches!(op, Op::PGLikeMatch | Op::PGILikeMatch | Op::PGNotLikeMatch | Op::PGNotILikeMatch)
}
