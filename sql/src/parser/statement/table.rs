//! CREATE TABLE and CLONE.

use sqlparser::ast::{Expr, LimitClause, Query, SetExpr, Spanned, Value};

use crate::ParseError;
use crate::ast::{
    CloneTable, Column, CreateMode, CreateTable, Name, OnCommit, PartitionTransform, PolicyCall, Statement,
    TableClauses,
};
use crate::error::Result;
use crate::location::start_of;
use crate::parser::Parser;
use crate::parser::query::query_of;

/// The word before TABLE.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Keyword {
    None,
    External,
    Temporary,
}

impl Parser<'_, '_> {
    pub(super) fn create_table(&mut self, mode: CreateMode, keyword: Keyword) -> Result<Statement> {
        let mode = self.create_mode(mode)?;
        let name = self.name()?;
        if let Some(shallow) = self.choose(&[("SHALLOW CLONE", true), ("DEEP CLONE", false), ("CLONE", false)]) {
            if keyword == Keyword::Temporary {
                return Err(self.unsupported("a temporary clone"));
            }
            return self.clone_table(name, mode, shallow);
        }
        if self.at("( LIKE") {
            return Err(self.unsupported("(LIKE ...)").with_hint("Write CREATE TABLE t LIKE other."));
        }
        let (mut columns, mut constraints) = (Vec::new(), Vec::new());
        let like = self.clause("LIKE", Self::name)?;
        if like.is_none() && !self.at_subquery() {
            self.optional_list(|parser| {
                if parser.at_table_constraint() {
                    constraints.push(parser.table_constraint()?);
                } else {
                    let name = parser.simple_name()?;
                    columns.push(parser.column(name, &mut constraints)?);
                }
                Ok(())
            })?;
        }
        let clauses = self.table_clauses(&mut columns)?;
        let temporary = (keyword == Keyword::Temporary).then(|| self.on_commit()).transpose()?;
        let has_query = like.is_none() && (self.eat("AS") || self.at("SELECT") || self.at_subquery());
        let mut query = has_query.then(|| self.query()).transpose()?;
        if has_query && !self.eat("WITH DATA") && self.eat("WITH NO DATA") {
            query = query.map(without_rows);
        }
        let external = keyword == Keyword::External;
        let table = CreateTable { name, mode, external, temporary, columns, constraints, clauses, like, query };
        Ok(Statement::CreateTable(Box::new(table)))
    }

    fn on_commit(&mut self) -> Result<OnCommit> {
        self.refuse("", &["ON COMMIT DELETE ROWS"])?;
        let choices = [("ON COMMIT PRESERVE ROWS", OnCommit::Preserve), ("ON COMMIT DROP", OnCommit::Drop)];
        Ok(self.choose(&choices).unwrap_or(OnCommit::Preserve))
    }

    pub(super) fn table_clauses(&mut self, columns: &mut Vec<Column>) -> Result<TableClauses> {
        let mut clauses = TableClauses::default();
        let (mut partitioned_by, mut cluster_by, mut properties, mut options) = (None, None, None, None);
        let position = self.position();
        loop {
            if self.eat("USING") {
                self.once(&mut clauses.format, "USING", |parser| Ok(parser.name()?.parts.join(".").to_lowercase()))?;
            } else if self.eat("LOCATION") {
                self.once(&mut clauses.location, "LOCATION", Self::string)?;
            } else if clauses.is_in_a_database() && clauses.login.is_empty() && self.at("OPTIONS") {
                clauses.login = self.confidential_options()?;
            } else if clauses.format.as_deref() == Some("iceberg") && self.eat("PARTITIONED BY") {
                self.once(&mut partitioned_by, "PARTITIONED BY", |_| Ok(Vec::new()))?;
                clauses.transforms = self.list_in_parens(|parser| parser.partition_transform(columns))?;
            } else if self.eat("PARTITIONED BY") {
                let column = |parser: &mut Self| parser.partition_column(columns);
                self.once(&mut partitioned_by, "PARTITIONED BY", |parser| parser.list_in_parens(column))?;
            } else if self.eat("CLUSTER BY") {
                self.once(&mut cluster_by, "CLUSTER BY", Self::clustering_columns)?;
            } else if self.eat("COMMENT") {
                self.once(&mut clauses.comment, "COMMENT", Self::string)?;
            } else if self.eat("TBLPROPERTIES") {
                self.once(&mut properties, "TBLPROPERTIES", Self::properties)?;
            } else if self.eat("OPTIONS") {
                self.once(&mut options, "OPTIONS", Self::properties)?;
            } else if self.eat_any(&["WITH ROW FILTER", "ROW FILTER"]) {
                self.once(&mut clauses.row_filter, "ROW FILTER", Self::row_filter)?;
            } else {
                break;
            }
        }
        if self.at("WITH (") {
            return Err(self.unsupported("CREATE TABLE ... WITH (...)"));
        }
        if clauses.is_in_a_database() && options.is_some() {
            return Err(ParseError::syntax("a database's OPTIONS come once, after USING", position));
        }
        if partitioned_by.is_some() && cluster_by.is_some() {
            return Err(ParseError::syntax("PARTITIONED BY and CLUSTER BY cannot be used together", position));
        }
        Ok(TableClauses {
            partitioned_by: partitioned_by.unwrap_or_default(),
            cluster_by: cluster_by.unwrap_or_default(),
            properties: properties.unwrap_or_default(),
            options: options.unwrap_or_default(),
            ..clauses
        })
    }

    /// A column of the table, or with a type a new one, which joins `columns`.
    fn partition_column(&mut self, columns: &mut Vec<Column>) -> Result<Name> {
        if self.is_ahead(1, "(") {
            return Err(self
                .unsupported("partitioning by an expression")
                .with_hint("Partition by a generated column."));
        }
        let name = self.simple_name()?;
        if self.is_word(0) {
            columns.push(self.plain_column(name.clone())?);
        }
        Ok(name)
    }

    fn partition_transform(&mut self, columns: &mut Vec<Column>) -> Result<PartitionTransform> {
        if !self.is_ahead(1, "(") {
            return Ok(PartitionTransform { function: None, width: None, column: self.partition_column(columns)? });
        }
        let function = Some(self.simple_name()?);
        self.in_parens(|parser| {
            let has_width = parser.is_ahead(1, ",");
            let width = has_width.then(|| parser.number("a width or a count")).transpose()?;
            parser.eat(",");
            Ok(PartitionTransform { function, width, column: parser.simple_name()? })
        })
    }

    /// What follows CLUSTER BY. NONE gives no columns.
    pub(super) fn clustering_columns(&mut self) -> Result<Vec<Name>> {
        self.refuse("CLUSTER BY", &["AUTO"])?;
        if self.eat("NONE") { Ok(Vec::new()) } else { self.list_in_parens(Self::column_name) }
    }

    /// `f ON (arguments)`
    pub(super) fn row_filter(&mut self) -> Result<PolicyCall> {
        let function = self.name()?;
        self.expect("ON")?;
        Ok(PolicyCall { function, arguments: self.any_in_parens(Self::policy_argument)? })
    }

    fn clone_table(&mut self, name: Name, mode: CreateMode, shallow: bool) -> Result<Statement> {
        let (source, as_of) = (self.name()?, self.table_version()?);
        let (mut location, mut properties) = (None, None);
        loop {
            if self.eat("LOCATION") {
                self.once(&mut location, "LOCATION", Self::string)?;
            } else if self.eat("TBLPROPERTIES") {
                self.once(&mut properties, "TBLPROPERTIES", Self::properties)?;
            } else {
                let properties = properties.unwrap_or_default();
                let clone = CloneTable { name, mode, shallow, source, as_of, location, properties };
                return Ok(Statement::CloneTable(Box::new(clone)));
            }
        }
    }
}

fn without_rows(query: Box<Query>) -> Box<Query> {
    let limit = Some(Expr::value(Value::Number("0".to_owned(), false)));
    let mut outer = query_of(Box::new(SetExpr::Query(query)));
    outer.limit_clause = Some(LimitClause::LimitOffset { limit, offset: None, limit_by: Vec::new() });
    outer
}

/// `SELECT ... INTO t` is CREATE TABLE AS.
pub(super) fn query_or_table(mut query: Box<Query>) -> Statement {
    let into = if let SetExpr::Select(select) = query.body.as_mut() { select.into.take() } else { None };
    let Some(into) = into else { return Statement::Query(query) };
    let parts = into.name.0.iter().filter_map(|part| part.as_ident()).map(|part| part.value.clone()).collect();
    Statement::CreateTable(Box::new(CreateTable {
        name: Name { parts, position: start_of(into.name.span()), span: into.name.span() },
        mode: CreateMode::Create,
        external: false,
        temporary: into.temporary.then_some(OnCommit::Preserve),
        columns: Vec::new(),
        constraints: Vec::new(),
        clauses: TableClauses::default(),
        like: None,
        query: Some(query),
    }))
}
