//! One SELECT, clause by clause.

use sqlparser::ast::helpers::attached_token::AttachedToken;
use sqlparser::ast::{
    Distinct, ExceptSelectItem, Expr, GroupByExpr, Ident, LateralView, NamedWindowDefinition, ObjectName,
    OptimizerHint, OptimizerHintStyle, Select, SelectFlavor, SelectInto, SelectItem, SelectItemQualifiedWildcardKind,
    SetExpr, TableFactor, TableWithJoins, WildcardAdditionalOptions,
};
use sqlparser::tokenizer::Span;

use crate::error::Result;
use crate::parser::Parser;

impl Parser<'_, '_> {
    pub(super) fn select(&mut self) -> Result<Box<SetExpr>> {
        let mut select = empty_select(self.token(0).clone().into());
        let keyword = self.token(0).span;
        self.expect("SELECT")?;
        select.optimizer_hints = hints(self.text_of(Span::new(keyword.end, self.token(0).span.start)));
        select.distinct = self.delegate(|sql| sql.parse_all_or_distinct())?.filter(|kind| *kind != Distinct::All);
        if !(self.is_postgres() && self.at("FROM")) {
            select.projection = self.list(Self::select_item)?;
        }
        if self.eat("INTO") {
            let is_temporary = self.eat_any(&["TEMPORARY", "TEMP", "LOCAL TEMPORARY", "LOCAL TEMP"]);
            self.eat_before_name("TABLE");
            let name = self.object_name()?;
            select.into = Some(SelectInto { temporary: is_temporary, unlogged: false, table: true, name });
        }
        select.from = self.clause("FROM", |parser| parser.list(Self::joined_tables))?.unwrap_or_default();
        while self.eat("LATERAL VIEW") {
            select.lateral_views.push(self.lateral_view()?);
            self.grow(1)?;
        }
        select.selection = self.clause("WHERE", Self::expr)?;
        if let Some(group_by) = self.clause("GROUP BY", Self::group_by)? {
            select.group_by = group_by;
        }
        select.having = self.clause("HAVING", Self::expr)?;
        select.named_window = self.named_windows()?;
        select.window_before_qualify = !select.named_window.is_empty();
        select.qualify = self.clause("QUALIFY", Self::expr)?;
        if select.named_window.is_empty() {
            select.named_window = self.named_windows()?;
        }
        self.layout(&mut select)?;
        Ok(Box::new(SetExpr::Select(select)))
    }

    fn named_windows(&mut self) -> Result<Vec<NamedWindowDefinition>> {
        let window = |parser: &mut Self| parser.delegate(|sql| sql.parse_named_window());
        Ok(self.clause("WINDOW", |parser| parser.list(window))?.unwrap_or_default())
    }

    /// CLUSTER BY, DISTRIBUTE BY and SORT BY.
    fn layout(&mut self, select: &mut Select) -> Result<()> {
        let key = |parser: &mut Self| parser.delegate(|sql| sql.parse_order_by_expr());
        select.cluster_by = self.clause("CLUSTER BY", |parser| parser.list(Self::expr))?.unwrap_or_default();
        select.distribute_by = self.clause("DISTRIBUTE BY", |parser| parser.list(Self::expr))?.unwrap_or_default();
        select.sort_by = self.clause("SORT BY", |parser| parser.list(key))?.unwrap_or_default();
        Ok(())
    }

    pub(in crate::parser) fn select_item(&mut self) -> Result<SelectItem> {
        if self.eat("*") {
            return Ok(SelectItem::Wildcard(self.wildcard_options()?));
        }
        let qualifier = match self.expr()? {
            Expr::QualifiedWildcard(name, _) => SelectItemQualifiedWildcardKind::ObjectName(name),
            expr if self.eat(". *") => SelectItemQualifiedWildcardKind::Expr(expr),
            expr if self.at("AS (") => {
                self.advance();
                return Ok(SelectItem::ExprWithAliases { expr, aliases: self.list_in_parens(Self::telling_ident)? });
            }
            expr => {
                return Ok(match self.alias()? {
                    Some(alias) => SelectItem::ExprWithAlias { expr, alias },
                    None => SelectItem::UnnamedExpr(expr),
                });
            }
        };
        Ok(SelectItem::QualifiedWildcard(qualifier, self.wildcard_options()?))
    }

    /// What follows a `*` that was just read.
    fn wildcard_options(&mut self) -> Result<WildcardAdditionalOptions> {
        let wildcard_token = self.sql.get_current_token().clone().into();
        let mut opt_except = None;
        if self.at("EXCEPT (") && !self.is_query(2) {
            self.advance();
            let mut columns = self.list_in_parens(Self::excepted_column)?.into_iter();
            opt_except = columns
                .next()
                .map(|first_element| ExceptSelectItem { first_element, additional_elements: columns.collect() });
        }
        Ok(WildcardAdditionalOptions { wildcard_token, opt_except, ..Default::default() })
    }

    fn excepted_column(&mut self) -> Result<Ident> {
        let name = self.column_name()?;
        Ok(Ident::with_span(name.span, name.parts.join("\0")))
    }

    /// `[OUTER] generator(...) [table] [[AS] column, ...]`. A table that is not named has an empty name.
    fn lateral_view(&mut self) -> Result<LateralView> {
        let outer = self.eat_before_name("OUTER");
        let lateral_view = self.expr()?;
        let table = if self.at("AS") { None } else { self.alias()? };
        let mut lateral_col_alias = Vec::from_iter(self.alias()?);
        while !lateral_col_alias.is_empty() && self.eat(",") {
            lateral_col_alias.push(self.telling_ident()?);
        }
        let lateral_view_name = ObjectName::from(Vec::from_iter(table));
        Ok(LateralView { lateral_view, lateral_view_name, lateral_col_alias, outer })
    }
}

/// `SELECT * FROM relation`
pub(in crate::parser) fn select_all(relation: TableFactor) -> Box<SetExpr> {
    let mut select = empty_select(AttachedToken::empty());
    select.projection = vec![SelectItem::Wildcard(WildcardAdditionalOptions::default())];
    select.from = vec![TableWithJoins { relation, joins: Vec::new() }];
    Box::new(SetExpr::Select(select))
}

pub(in crate::parser) fn empty_select(select_token: AttachedToken) -> Box<Select> {
    Box::new(Select {
        select_token,
        optimizer_hints: Vec::new(),
        distinct: None,
        select_modifiers: None,
        top: None,
        top_before_distinct: false,
        projection: Vec::new(),
        exclude: None,
        into: None,
        from: Vec::new(),
        lateral_views: Vec::new(),
        prewhere: None,
        selection: None,
        connect_by: Vec::new(),
        group_by: GroupByExpr::Expressions(Vec::new(), Vec::new()),
        cluster_by: Vec::new(),
        distribute_by: Vec::new(),
        sort_by: Vec::new(),
        having: None,
        named_window: Vec::new(),
        qualify: None,
        window_before_qualify: false,
        value_table_mode: None,
        flavor: SelectFlavor::Standard,
    })
}

/// The hints among the comments that follow SELECT.
fn hints(comments: &str) -> Vec<OptimizerHint> {
    let texts = comments.split("/*+").skip(1).filter_map(|rest| Some(rest.split_once("*/")?.0));
    let hint = |text: &str| OptimizerHint {
        prefix: String::new(),
        text: text.to_owned(),
        style: OptimizerHintStyle::MultiLine,
    };
    texts.map(hint).collect()
}
