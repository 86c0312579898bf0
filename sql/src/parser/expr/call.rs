//! Calls, and the constructs that look like calls but have keywords among their arguments.

use sqlparser::ast::{CastKind, DataType, Expr, Function, FunctionArguments, Ident, ObjectName, TrimWhereField};
use sqlparser::tokenizer::Token;

use super::operator::Precedence;
use crate::error::Result;
use crate::parser::Parser;
use crate::parser::keywords::{self, BARE_FUNCTIONS};

const TRIM_SIDES: &[(&str, TrimWhereField)] =
    &[("BOTH", TrimWhereField::Both), ("LEADING", TrimWhereField::Leading), ("TRAILING", TrimWhereField::Trailing)];

impl Parser<'_, '_> {
    /// A word and its `(...)`.
    pub(super) fn call(&mut self) -> Result<Expr> {
        let word = self.text(0).to_ascii_uppercase();
        if matches!(word.as_str(), "SUBSTRING" | "SUBSTR") && self.has_keyword_argument(1, &["FROM", "FOR"]) {
            return self.delegate(|sql| sql.parse_substring());
        }
        let name = self.ident()?;
        match word.as_str() {
            "CAST" => self.in_parens(|parser| parser.cast_arguments(CastKind::Cast)),
            "TRY_CAST" => self.in_parens(|parser| parser.cast_arguments(CastKind::TryCast)),
            "STRUCT" => Ok(Expr::Struct { values: self.any_in_parens(Self::struct_value)?, fields: Vec::new() }),
            "ROW" if self.is_postgres() => self.any_in_parens(Self::expr).map(Expr::Tuple),
            "EXISTS" if self.at_subquery() => {
                Ok(Expr::Exists { subquery: self.in_parens(Self::query)?, negated: false })
            }
            "ARRAY" if self.at_subquery() && (self.is_postgres() || !self.is_ahead(1, "(")) => {
                Ok(function(name, FunctionArguments::Subquery(self.in_parens(Self::query)?)))
            }
            "EXTRACT" if self.is_ahead(2, "FROM") => self.delegate(|sql| sql.parse_extract_expr()),
            "OVERLAY" if self.has_keyword_argument(0, &["PLACING"]) => self.delegate(|sql| sql.parse_overlay_expr()),
            "POSITION" if self.has_keyword_argument(0, &["IN"]) => self.in_parens(Self::position_arguments),
            "TRIM" if self.has_keyword_argument(0, &["FROM", "BOTH", "LEADING", "TRAILING"]) => {
                self.in_parens(Self::trim_arguments)
            }
            "TRANSFORM" if self.is_ahead(self.after(0), "USING") => Err(self.unsupported("TRANSFORM ... USING")),
            _ => self.delegate(|sql| sql.parse_function(ObjectName::from(vec![name]))),
        }
    }

    /// Whether one of `keywords` comes before the first comma in the brackets that open `ahead` places on.
    fn has_keyword_argument(&self, ahead: usize, keywords: &[&str]) -> bool {
        let mut ahead = ahead + 1;
        while !matches!(self.peek(ahead), Token::Comma | Token::RParen | Token::EOF) {
            if self.is_any_ahead(ahead, keywords) && !self.is_ahead(ahead - 1, ".") {
                return true;
            }
            ahead = self.after(ahead);
        }
        false
    }

    fn cast_arguments(&mut self, kind: CastKind) -> Result<Expr> {
        let expr = self.expr()?;
        self.expect("AS")?;
        Ok(cast(kind, expr, self.data_type()?))
    }

    fn struct_value(&mut self) -> Result<Expr> {
        if self.at("*") {
            return Ok(self.star());
        }
        let expr = self.expr()?;
        Ok(match self.alias()? {
            Some(name) => Expr::Named { expr: Box::new(expr), name },
            None => expr,
        })
    }

    fn position_arguments(&mut self) -> Result<Expr> {
        let expr = Box::new(self.expr_above(Precedence::Membership)?);
        self.expect("IN")?;
        Ok(Expr::Position { expr, r#in: Box::new(self.expr()?) })
    }

    /// `[side] [characters] FROM text`, or `side text`.
    fn trim_arguments(&mut self) -> Result<Expr> {
        let trim_where = self.choose(TRIM_SIDES);
        let first = (!self.at("FROM")).then(|| self.expr().map(Box::new)).transpose()?;
        let (trim_what, expr) = match (first, self.eat("FROM")) {
            (Some(text), false) => (None, text),
            (characters, _) => (characters, Box::new(self.expr()?)),
        };
        Ok(Expr::Trim { trim_where, trim_what, expr, trim_characters: None })
    }

    pub(super) fn at_bare_function(&self) -> bool {
        keywords::contains(BARE_FUNCTIONS, self.text(0)) || (self.is_postgres() && self.at("USER"))
    }

    pub(super) fn bare_function(&mut self) -> Result<Expr> {
        Ok(function(self.ident()?, FunctionArguments::None))
    }
}

pub(super) fn cast(kind: CastKind, expr: Expr, data_type: DataType) -> Expr {
    Expr::Cast { kind, expr: Box::new(expr), data_type, array: false, format: None }
}

fn function(name: Ident, args: FunctionArguments) -> Expr {
    Expr::Function(Function {
        name: ObjectName::from(vec![name]),
        uses_odbc_syntax: false,
        parameters: FunctionArguments::None,
        args,
        filter: None,
        null_treatment: None,
        over: None,
        within_group: Vec::new(),
    })
}
