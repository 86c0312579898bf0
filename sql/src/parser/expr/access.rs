//! What binds tightest to an operand: `.field`, `[index]`, `:json.path`, `::type` and COLLATE.

use sqlparser::ast::{AccessExpr, CastKind, Expr, JsonPath, JsonPathElem, Subscript};
use sqlparser::tokenizer::Token;

use super::call::cast;
use crate::error::Result;
use crate::parser::Parser;

impl Parser<'_, '_> {
    pub(super) fn accesses(&mut self, mut expr: Expr) -> Result<Expr> {
        while !matches!(self.peek(0), Token::Comma | Token::RParen) {
            expr = if self.at("[") || (self.at(".") && self.is_word(1)) {
                access(expr, self.step()?)
            } else if let Some(kind) = self.choose(&[("::", CastKind::DoubleColon), ("? ::", CastKind::TryCast)]) {
                cast(kind, expr, self.data_type()?)
            } else if self.at_json_path() {
                Expr::JsonAccess { value: Box::new(expr), path: self.json_path()? }
            } else if self.at("COLLATE") && self.is_word(1) {
                self.advance();
                Expr::Collate { expr: Box::new(expr), collation: self.object_name()? }
            } else {
                break;
            };
            self.grow(1)?;
        }
        Ok(expr)
    }

    fn step(&mut self) -> Result<AccessExpr> {
        if self.eat(".") {
            return Ok(AccessExpr::Dot(Expr::Identifier(self.telling_ident()?)));
        }
        self.expect("[")?;
        let lower_bound = (!self.at(":") || (!self.is_postgres() && self.is_parameter(0))).then(|| self.expr());
        let subscript = match (lower_bound.transpose()?, self.eat(":")) {
            (Some(index), false) => Subscript::Index { index },
            (lower_bound, _) => {
                let upper_bound = (!self.at("]")).then(|| self.expr()).transpose()?;
                Subscript::Slice { lower_bound, upper_bound, stride: None }
            }
        };
        self.expect("]")?;
        Ok(AccessExpr::Subscript(subscript))
    }

    fn at_json_path(&self) -> bool {
        !self.is_postgres() && self.at(":") && (self.is_word(1) || self.is_ahead(1, "["))
    }

    fn json_path(&mut self) -> Result<JsonPath> {
        let mut path = Vec::new();
        loop {
            if self.eat_any(&[": [", "["]) {
                let key = if self.at("*") {
                    self.star()
                } else if self.is_string(0) {
                    Expr::Value(self.string_value()?)
                } else {
                    self.expr()?
                };
                self.expect("]")?;
                path.push(JsonPathElem::Bracket { key });
            } else if self.is_word(1) && self.eat_any(&[":", "."]) {
                let key = self.ident()?;
                path.push(JsonPathElem::Dot { key: key.value, quoted: key.quote_style.is_some() });
            } else {
                return Ok(JsonPath { path });
            }
        }
    }

    pub(super) fn star(&mut self) -> Expr {
        Expr::Wildcard(self.sql.next_token().into())
    }
}

/// Adds a step in the shape that sqlparser gives: one flat chain from the first name on.
fn access(expr: Expr, step: AccessExpr) -> Expr {
    let (root, mut access_chain) = match expr {
        Expr::CompoundFieldAccess { root, access_chain } => (root, access_chain),
        Expr::CompoundIdentifier(mut parts) if !parts.is_empty() => {
            let root = Box::new(Expr::Identifier(parts.remove(0)));
            (root, parts.into_iter().map(|part| AccessExpr::Dot(Expr::Identifier(part))).collect())
        }
        other => (Box::new(other), Vec::new()),
    };
    access_chain.push(step);
    Expr::CompoundFieldAccess { root, access_chain }
}
