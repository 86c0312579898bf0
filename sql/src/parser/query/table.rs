//! One item of a FROM clause: a table with its version, a function, a subquery, rows or a statement.

use sqlparser::ast::{
    Expr, FunctionArg, FunctionArgExpr, FunctionArgOperator, Ident, ObjectName, Query, TableAlias, TableAliasColumnDef,
    TableFactor, TableFunctionArgs, TableSample, TableSampleKind, TableSampleMethod, TableSampleModifier,
    TableSampleQuantity, TableSampleSeed, TableSampleSeedModifier, TableSampleUnit, TableVersion, Value,
};

use super::from::as_factor;
use super::query_of;
use crate::ParseError;
use crate::ast::{AsOf, Statement};
use crate::error::Result;
use crate::location::start_of;
use crate::nodes::{embedded_name, stream_hints, watermarked};
use crate::parser::Parser;
use crate::parser::keywords::{self, NOT_A_COLUMN};

/// The first words of the statements that return rows.
const STATEMENTS_WITH_ROWS: &[&str] = &[
    "CONVERT", "CREATE", "DESC", "DESCRIBE", "EXPLAIN", "LIST", "OPTIMIZE", "REORG", "REPLACE", "RESTORE", "SHOW",
    "VACUUM", "VALIDATE",
];

/// The options of Kafka that must come from a secret. One that is written out is refused, but only after it is logged.
const SECRET_OPTIONS: &[&str] = &["sasl.password", "sasl.jaas.config", "ssl.keystore.key", "connectionstring"];

impl Parser<'_, '_> {
    pub(in crate::parser) fn table_factor(&mut self) -> Result<TableFactor> {
        let is_lateral = (self.is_word(1) || self.is_ahead(1, "(")) && self.eat("LATERAL");
        let mut factor = if self.at_embedded_statement() {
            self.embedded_statement()?
        } else if self.at_subquery() {
            let subquery = self.in_parens(Self::query)?;
            TableFactor::Derived { lateral: is_lateral, subquery, alias: None, sample: None }
        } else if self.at("(") {
            let tables = self.nested(|parser| parser.in_parens(Self::joined_tables))?;
            return Ok(as_factor(tables, self.table_alias()?));
        } else if self.is_values(0) {
            let subquery = query_of(self.nested(Self::values)?);
            TableFactor::Derived { lateral: is_lateral, subquery, alias: None, sample: None }
        } else if is_lateral {
            let (name, args) = (self.object_name()?, self.arguments()?);
            let with_ordinality = self.eat("WITH ORDINALITY");
            return Ok(TableFactor::Function {
                lateral: true,
                name,
                args,
                with_ordinality,
                alias: self.table_alias()?,
            });
        } else if self.at_stream() {
            self.stream()?
        } else {
            self.table_or_function()?
        };
        if self.at("WITH (") {
            return Err(self.unsupported("WITH (options) on a table"));
        }
        if let TableFactor::Table { alias, sample, .. } | TableFactor::Derived { alias, sample, .. } = &mut factor {
            // Spark puts the sample before the alias, and PostgreSQL after it.
            *sample = self.clause("TABLESAMPLE", Self::sample)?;
            *alias = if self.at_watermark() { None } else { self.table_alias()? };
            if sample.is_none() {
                *sample = self.clause("TABLESAMPLE", Self::sample)?;
            }
        }
        if self.at_watermark() { self.watermark(factor) } else { Ok(factor) }
    }

    /// Without its DELAY OF, the word is an alias.
    fn at_watermark(&self) -> bool {
        let is_inside =
            |ahead: &usize| !self.ends_at(*ahead) && !self.is_any_ahead(*ahead, &[",", "JOIN", "ON", "SELECT"]);
        let mut terms = std::iter::successors(Some(1), |ahead| Some(self.after(*ahead))).take_while(is_inside);
        self.at("WATERMARK") && terms.any(|ahead| self.is_ahead(ahead, "DELAY OF"))
    }

    /// `WATERMARK time [AS name] DELAY OF INTERVAL ... [alias]`
    fn watermark(&mut self, table: TableFactor) -> Result<TableFactor> {
        self.expect("WATERMARK")?;
        let (time, name) = (self.expr()?, self.clause("AS", Self::ident)?);
        self.expect("DELAY OF")?;
        Ok(watermarked(table, time, name, self.period()?, self.table_alias()?))
    }

    fn table_or_function(&mut self) -> Result<TableFactor> {
        self.refuse("", &["ROWS FROM"])?;
        if self.is_postgres() {
            // No table inherits from another, so every table is read as ONLY.
            self.eat_before_name("ONLY");
        }
        if !self.is_word(0) || (keywords::contains(NOT_A_COLUMN, self.text(0)) && !self.is_ahead(1, ".")) {
            return Err(self.expected("a table"));
        }
        let is_event_log = self.at("event_log ( TABLE");
        let mut factor = named(self.object_name()?);
        if let TableFactor::Table { args, with_ordinality, version, .. } = &mut factor {
            if is_event_log {
                *args = Some(TableFunctionArgs { args: vec![self.in_parens(Self::table_argument)?], settings: None });
            } else if self.at("(") {
                *args = Some(TableFunctionArgs { args: self.arguments()?, settings: None });
                *with_ordinality = self.eat("WITH ORDINALITY");
            }
            *version = self.table_version()?.map(|as_of| match as_of {
                AsOf::Version(version) => TableVersion::VersionAsOf(*version),
                AsOf::Timestamp(time) => TableVersion::TimestampAsOf(*time),
            });
        }
        Ok(factor)
    }

    fn at_stream(&self) -> bool {
        let names_a_table = self.is_any_ahead(2, &[".", "("]) || (!self.is_postgres() && self.is_bare_alias(1));
        self.at("STREAM (") || (self.at("STREAM") && self.is_word(1) && self.is_bare_alias(1) && names_a_table)
    }

    /// `STREAM source` or `STREAM(source)`, and then perhaps `WITH (option [[=] value], ...)`.
    fn stream(&mut self) -> Result<TableFactor> {
        self.expect("STREAM")?;
        let mut factor =
            if self.at("(") { self.in_parens(Self::table_or_function)? } else { self.table_or_function()? };
        let options = self.clause("WITH", |parser| {
            parser.list_in_parens(|parser| {
                let key = parser.key()?;
                let has_value = parser.eat("=") || !parser.at_any(&[",", ")"]);
                Ok((key, if has_value { parser.value()? } else { true.to_string() }))
            })
        })?;
        if let TableFactor::Table { with_hints, .. } = &mut factor {
            *with_hints = stream_hints(options.unwrap_or_default());
        }
        Ok(factor)
    }

    /// `TABLE(name)`, as `table => 'name'`.
    fn table_argument(&mut self) -> Result<FunctionArg> {
        self.expect("TABLE")?;
        let table = if self.at("(") { self.in_parens(Self::name)? } else { self.name()? };
        let name = Expr::Value(Value::SingleQuotedString(table.to_string()).with_span(table.span));
        let (arg, operator) = (FunctionArgExpr::Expr(name), FunctionArgOperator::RightArrow);
        Ok(FunctionArg::Named { name: Ident::new("table"), arg, operator })
    }

    pub(in crate::parser) fn arguments(&mut self) -> Result<Vec<FunctionArg>> {
        self.any_in_parens(|parser| {
            if parser.at("TABLE") && (parser.is_word(1) || parser.is_ahead(1, "(")) {
                return Err(parser.unsupported("a TABLE argument"));
            }
            let name = parser.text(0).trim_matches('`').to_lowercase();
            let is_secret = parser.is_ahead(1, "=>") && SECRET_OPTIONS.iter().any(|option| name.ends_with(option));
            parser.secret_if(is_secret, |parser| parser.delegate(|sql| sql.parse_function_args()))
        })
    }

    /// `[FOR] VERSION | TIMESTAMP AS OF ...`, `@v1` or `@yyyyMMddHHmmssSSS`.
    pub(in crate::parser) fn table_version(&mut self) -> Result<Option<AsOf>> {
        if self.eat("@") {
            return self.version_suffix().map(Some);
        }
        if self.eat_any(&["VERSION AS OF", "FOR VERSION AS OF", "SYSTEM_VERSION AS OF", "FOR SYSTEM_VERSION AS OF"]) {
            return Ok(Some(AsOf::Version(Box::new(self.expr()?))));
        }
        if self.eat_any(&["TIMESTAMP AS OF", "FOR TIMESTAMP AS OF", "SYSTEM_TIME AS OF", "FOR SYSTEM_TIME AS OF"]) {
            return Ok(Some(AsOf::Timestamp(Box::new(self.constant()?))));
        }
        Ok(None)
    }

    fn version_suffix(&mut self) -> Result<AsOf> {
        let is_digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
        let text = self.text(0);
        if let Some(version) = text.strip_prefix(['v', 'V']).filter(|version| is_digits(version)) {
            let version = Value::Number(version.to_owned(), false);
            return Ok(AsOf::Version(Box::new(Expr::Value(version.with_span(self.advance())))));
        }
        if text.len() != "yyyyMMddHHmmssSSS".len() || !is_digits(text) {
            return Err(self.expected("a version (v1) or a time (yyyyMMddHHmmssSSS)"));
        }
        let date = format!("{}-{}-{}", &text[..4], &text[4..6], &text[6..8]);
        let time = format!("{date} {}:{}:{}.{}", &text[8..10], &text[10..12], &text[12..14], &text[14..]);
        Ok(AsOf::Timestamp(Box::new(Expr::Value(Value::SingleQuotedString(time).with_span(self.advance())))))
    }

    /// `[BERNOULLI | SYSTEM] (n [PERCENT | ROWS]) [REPEATABLE (seed)]`
    fn sample(&mut self) -> Result<TableSampleKind> {
        let name = self.choose(&[("BERNOULLI", TableSampleMethod::Bernoulli), ("SYSTEM", TableSampleMethod::System)]);
        self.expect("(")?;
        self.refuse("TABLESAMPLE by", &["BUCKET"])?;
        let value = self.expr()?;
        let unit = self.choose(&[("PERCENT", TableSampleUnit::Percent), ("ROWS", TableSampleUnit::Rows)]);
        self.expect(")")?;
        let seed = self.clause("REPEATABLE", |parser| {
            let value = parser.in_parens(|parser| parser.delegate(|sql| sql.parse_number_value()))?;
            Ok(TableSampleSeed { modifier: TableSampleSeedModifier::Repeatable, value })
        })?;
        Ok(TableSampleKind::AfterTableAlias(Box::new(TableSample {
            modifier: TableSampleModifier::TableSample,
            name,
            quantity: Some(TableSampleQuantity { parenthesized: true, value, unit }),
            seed,
            bucket: None,
            offset: None,
        })))
    }

    pub(super) fn table_alias(&mut self) -> Result<Option<TableAlias>> {
        let explicit = self.at("AS");
        let Some(name) = self.alias()? else { return Ok(None) };
        Ok(Some(TableAlias { explicit, name, columns: self.optional_list(Self::alias_column)?, at: None }))
    }

    pub(super) fn alias_column(&mut self) -> Result<TableAliasColumnDef> {
        let name = self.telling_ident()?;
        if self.is_word(0) {
            return Err(self.unsupported("a type in the columns of an alias"));
        }
        Ok(TableAliasColumnDef { name, data_type: None })
    }

    pub(super) fn at_embedded_statement(&self) -> bool {
        self.at("(") && self.is_any_ahead(1, STATEMENTS_WITH_ROWS) && !self.is_any_ahead(2, &[".", ")", "JOIN"])
    }

    /// A statement in brackets. It is set aside, and a name that no user can write stands in for it.
    pub(super) fn embedded_statement(&mut self) -> Result<TableFactor> {
        let (statement, span) = self.in_parens(|parser| parser.spanned(Self::statement))?;
        if !returns_rows(&statement) {
            let message = format!("{} returns no rows, so it cannot be a subquery", statement.kind_name());
            return Err(ParseError::syntax(message, start_of(span)));
        }
        let embedded = &mut self.context.findings.borrow_mut().embedded;
        embedded.push(statement);
        Ok(named(embedded_name(embedded.len() - 1, span)))
    }
}

fn returns_rows(statement: &Statement) -> bool {
    use Statement::*;
    matches!(statement, Describe(_) | Show(_) | Explain { .. } | ExplainAccess { .. } | CreateToken(_))
        || matches!(statement, Optimize(_) | Vacuum(_) | Restore { .. } | Reorg { .. })
        || matches!(statement, CloneTable(_) | ConvertToDelta(_) | ValidatePipeline(_))
}

pub(in crate::parser) fn named(name: ObjectName) -> TableFactor {
    TableFactor::Table {
        name,
        alias: None,
        args: None,
        with_hints: Vec::new(),
        version: None,
        with_ordinality: false,
        partitions: Vec::new(),
        json_path: None,
        sample: None,
        index_hints: Vec::new(),
    }
}

pub(super) fn derived(subquery: Box<Query>, alias: Option<TableAlias>) -> TableFactor {
    TableFactor::Derived { lateral: false, subquery, alias, sample: None }
}
