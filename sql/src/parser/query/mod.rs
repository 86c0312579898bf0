//! Queries: WITH, set operations, VALUES, ORDER BY and LIMIT here; one SELECT in `select`; its FROM in `from`.

mod from;
mod group;
mod pivot;
mod select;
mod table;

use sqlparser::ast::helpers::attached_token::AttachedToken;
use sqlparser::ast::{
    Cte, CteAsMaterialized, Expr, LimitClause, Parens, Query, SetExpr, SetOperator, TableAlias, Values, With,
};
use sqlparser::tokenizer::Token;

pub(super) use self::select::{empty_select, select_all};
pub(super) use self::table::named;
use super::Parser;
use crate::error::Result;
use crate::nodes;

/// Each operator with its precedence: INTERSECT binds tighter.
const SET_OPERATORS: &[(&str, SetOperator, u8)] = &[
    ("UNION", SetOperator::Union, 1),
    ("EXCEPT", SetOperator::Except, 1),
    ("MINUS", SetOperator::Except, 1),
    ("INTERSECT", SetOperator::Intersect, 2),
];

const AFTER_A_QUERY: &[&str] = &["UNION", "EXCEPT", "MINUS", "INTERSECT", "ORDER BY", "LIMIT", "OFFSET", "FETCH"];

impl Parser<'_, '_> {
    /// Whether a query starts `ahead` places on. `(SELECT 1) + 1` is none, and `(SELECT 1) LIMIT 1` is one.
    pub(super) fn is_query(&self, mut ahead: usize) -> bool {
        while *self.peek(ahead) == Token::LParen {
            let after = self.after(ahead);
            if !self.ends_at(after) && !self.is_any_ahead(after, AFTER_A_QUERY) {
                return false;
            }
            ahead += 1;
        }
        self.is_word(ahead)
            && (self.is_any_ahead(ahead, &["SELECT", "FROM"])
                || (self.is_any_ahead(ahead, &["WITH", "TABLE"]) && self.is_word(ahead + 1))
                || self.is_values(ahead))
    }

    /// Whether VALUES starts rows `ahead` places on, and is not a name.
    fn is_values(&self, ahead: usize) -> bool {
        self.is_ahead(ahead, "VALUES")
            && !self.ends_at(ahead + 1)
            && !self.is_any_ahead(ahead + 1, &[",", ".", "[", "=", "AS", "IS", "WHERE"])
    }

    pub(super) fn at_subquery(&self) -> bool {
        *self.peek(0) == Token::LParen && self.is_query(1)
    }

    pub(crate) fn query(&mut self) -> Result<Box<Query>> {
        self.nested(|parser| {
            let with = parser.with()?;
            parser.query_after(with)
        })
    }

    pub(super) fn query_after(&mut self, with: Option<With>) -> Result<Box<Query>> {
        let mut query = query_of(self.set_operations(0)?);
        query.with = with;
        query.order_by = self.delegate(|sql| sql.parse_optional_order_by())?;
        query.limit_clause = self.limit()?;
        query.fetch = self.clause("FETCH", |parser| parser.delegate(|sql| sql.parse_fetch()))?;
        Ok(query)
    }

    pub(super) fn with(&mut self) -> Result<Option<With>> {
        let with_token = self.token(0).clone().into();
        self.clause("WITH", |parser| {
            let recursive = !parser.is_ahead(1, "AS") && parser.eat_before_name("RECURSIVE");
            Ok(With { with_token, recursive, cte_tables: parser.list(|parser| parser.cte(recursive))? })
        })
    }

    fn cte(&mut self, may_recurse: bool) -> Result<Cte> {
        let name = self.telling_ident()?;
        let has_columns = self.is_any_ahead(2, &[",", ")"]);
        let columns = if has_columns { self.optional_list(Self::alias_column)? } else { Vec::new() };
        if !may_recurse && self.at("MAX RECURSION LEVEL") {
            return Err(self.expected("AS, since the WITH is not RECURSIVE"));
        }
        let levels = |parser: &mut Self| parser.spanned(|parser| parser.number("a number of levels"));
        let levels = self.clause("MAX RECURSION LEVEL", levels)?;
        self.eat("AS");
        let materialized = self.choose(&[
            ("MATERIALIZED", CteAsMaterialized::Materialized),
            ("NOT MATERIALIZED", CteAsMaterialized::NotMaterialized),
        ]);
        let query = if self.at_embedded_statement() {
            query_of(select_all(self.embedded_statement()?))
        } else {
            self.in_parens(Self::query)?
        };
        self.refuse("", &["SEARCH BREADTH", "SEARCH DEPTH", "CYCLE"])?;
        Ok(Cte {
            alias: TableAlias { explicit: false, name, columns, at: None },
            query,
            from: levels.map(|(levels, span)| nodes::recursion_level_name(levels, span)),
            materialized,
            closing_paren_token: self.sql.get_current_token().clone().into(),
        })
    }

    /// Terms joined by the set operators that bind tighter than `floor`.
    fn set_operations(&mut self, floor: u8) -> Result<Box<SetExpr>> {
        let mut left = self.query_term()?;
        while let Some(&(_, op, precedence)) =
            SET_OPERATORS.iter().find(|(word, _, precedence)| *precedence > floor && self.at(word))
        {
            self.advance();
            let set_quantifier = self.sql.parse_set_quantifier(&Some(op));
            let right = self.nested(|parser| parser.set_operations(precedence))?;
            self.grow(1)?;
            left = Box::new(SetExpr::SetOperation { left, op, set_quantifier, right });
        }
        Ok(left)
    }

    fn query_term(&mut self) -> Result<Box<SetExpr>> {
        if self.at("SELECT") {
            self.select()
        } else if self.at("(") {
            Ok(Box::new(SetExpr::Query(self.in_parens(Self::query)?)))
        } else if self.eat("TABLE") {
            Ok(select_all(table::named(self.object_name()?)))
        } else if self.at("VALUES") {
            let values = self.values()?;
            Ok(match self.table_alias()? {
                Some(alias) => select_all(table::derived(query_of(values), Some(alias))),
                None => values,
            })
        } else if self.at("FROM") {
            Err(self.unsupported("a query that starts with FROM"))
        } else if self.at_any(&["INSERT", "UPDATE", "DELETE", "MERGE"]) {
            Err(self.unsupported("a statement that changes rows, as a subquery,"))
        } else {
            Err(self.expected("a query"))
        }
    }

    fn values(&mut self) -> Result<Box<SetExpr>> {
        self.expect("VALUES")?;
        let rows = self.list(|parser| {
            let opening_token = AttachedToken(parser.token(0).clone());
            let content = match parser.expr()? {
                Expr::Tuple(values) => values,
                Expr::Nested(value) => vec![*value],
                value => vec![value],
            };
            Ok(Parens { opening_token, content, closing_token: parser.sql.get_current_token().clone().into() })
        })?;
        Ok(Box::new(SetExpr::Values(Values { explicit_row: false, value_keyword: false, rows })))
    }

    fn limit(&mut self) -> Result<Option<LimitClause>> {
        let offset = |parser: &mut Self| parser.clause("OFFSET", |parser| parser.delegate(|sql| sql.parse_offset()));
        let early_offset = offset(self)?;
        let limit = self.clause("LIMIT", |parser| parser.delegate(|sql| sql.parse_limit()))?.flatten();
        let offset = if early_offset.is_some() { early_offset } else { offset(self)? };
        Ok((limit.is_some() || offset.is_some()).then(|| LimitClause::LimitOffset {
            limit,
            offset,
            limit_by: Vec::new(),
        }))
    }
}

pub(super) fn query_of(body: Box<SetExpr>) -> Box<Query> {
    Box::new(Query {
        with: None,
        body,
        order_by: None,
        limit_clause: None,
        fetch: None,
        locks: Vec::new(),
        for_clause: None,
        settings: None,
        format_clause: None,
        pipe_operators: Vec::new(),
    })
}
