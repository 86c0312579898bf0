//! EXPLAIN, DESCRIBE and SHOW.

use super::OBJECT_KINDS;
use crate::ast::{Describe, ExplainMode, FunctionScope, Name, ObjectKind, Show, Statement};
use crate::error::Result;
use crate::parser::{Parser, refusal};

const EXPLAIN_MODES: &[(&str, ExplainMode)] = &[
    ("ANALYZE VERBOSE", ExplainMode::Analyze),
    ("ANALYZE", ExplainMode::Analyze),
    ("( ANALYZE )", ExplainMode::Analyze),
    ("FORMATTED", ExplainMode::Formatted),
    ("EXTENDED", ExplainMode::Extended),
    ("VERBOSE", ExplainMode::Extended),
    ("( VERBOSE )", ExplainMode::Extended),
    ("COST", ExplainMode::Extended),
];

const FUNCTION_SCOPES: &[(&str, FunctionScope)] = &[
    ("FUNCTIONS", FunctionScope::All),
    ("ALL FUNCTIONS", FunctionScope::All),
    ("USER FUNCTIONS", FunctionScope::User),
    ("SYSTEM FUNCTIONS", FunctionScope::System),
];

const LISTED_KINDS: &[(&str, ObjectKind)] = &[
    ("JOBS", ObjectKind::Job),
    ("PIPELINES", ObjectKind::Pipeline),
    ("MATERIALIZED VIEWS", ObjectKind::MaterializedView),
    ("STREAMING TABLES", ObjectKind::StreamingTable),
];

const UNSUPPORTED_LISTS: &[&str] =
    &["CREATE", "CREDENTIALS", "LOCATIONS", "PROCEDURES", "ROLES", "SERVICE CREDENTIALS", "TABLE EXTENDED"];

impl Parser<'_, '_> {
    pub(super) fn explain(&mut self) -> Result<Statement> {
        if self.eat("ACCESS") {
            return Ok(Statement::ExplainAccess { on: self.securable()?, user: self.for_user()? });
        }
        self.refuse("EXPLAIN", &["CODEGEN"])?;
        let mode = self.choose(EXPLAIN_MODES).unwrap_or(ExplainMode::Plain);
        if self.at("(") && self.is_word(1) && !self.at_subquery() {
            return Err(self.unsupported("EXPLAIN with a list of options"));
        }
        Ok(Statement::Explain { mode, statement: Box::new(self.statement()?) })
    }

    pub(super) fn describe(&mut self) -> Result<Describe> {
        if self.eat_before_name("HISTORY") {
            return Ok(Describe::History { table: self.name_or_path()?, limit: self.row_limit()? });
        }
        if self.eat_before_name("DETAIL") {
            return self.name_or_path().map(Describe::Detail);
        }
        if self.eat_before_name("POLICY") {
            return Ok(Describe::Policy { name: self.simple_name()?, on: self.policy_scope()? });
        }
        let is_query = (self.is_ahead(1, "(") && self.eat("QUERY")) || self.eat_before_name("QUERY");
        if is_query || (self.is_query(0) && !self.at("TABLE")) {
            return self.query().map(Describe::Query);
        }
        if self.is_word(1) {
            self.refuse("DESCRIBE", refusal::OBJECT_KINDS)?;
            self.refuse("DESCRIBE", &["USER", "GROUP"])?;
        }
        let kind = match OBJECT_KINDS.iter().find(|(phrase, _)| self.eat_before_name(phrase)) {
            Some((_, kind)) if !kind.is_relation() => *kind,
            _ => ObjectKind::Table,
        };
        let extended = self.eat_before_name("EXTENDED") || self.eat_before_name("FORMATTED");
        let name = self.name_of(kind)?;
        self.refuse("DESCRIBE ...", &["PARTITION (", "AS JSON"])?;
        if kind == ObjectKind::Table && self.is_word(0) {
            return Ok(Describe::Column { table: name, column: self.column_name()?, extended });
        }
        Ok(Describe::Object { kind, name, extended })
    }

    pub(super) fn row_limit(&mut self) -> Result<Option<u64>> {
        self.clause("LIMIT", |parser| parser.number("a number of rows"))
    }

    pub(super) fn show(&mut self) -> Result<Show> {
        if self.is_ahead(1, ".") {
            return self.show_setting();
        }
        Ok(if self.eat("CATALOGS") {
            Show::Catalogs { like: self.pattern()? }
        } else if self.eat_any(&["SCHEMAS", "DATABASES", "NAMESPACES"]) {
            Show::Schemas { within: self.within()?, like: self.pattern()? }
        } else if self.eat("TABLES DROPPED") {
            Show::DroppedTables { within: self.within()?, limit: self.row_limit()? }
        } else if self.eat("TABLES") {
            Show::Tables { within: self.within()?, like: self.pattern()? }
        } else if self.eat("VIEWS") {
            Show::Views { within: self.within()?, like: self.pattern()? }
        } else if let Some(kind) = self.choose(LISTED_KINDS) {
            Show::OfKind { kind, within: self.within()?, like: self.pattern()? }
        } else if let Some(show) = self.choose(&[("CONNECTIONS", Show::Connections), ("SCHEDULES", Show::Schedules)]) {
            show
        } else if let Some(scope) = self.choose(FUNCTION_SCOPES) {
            self.show_functions(scope)?
        } else if self.eat("COLUMNS") {
            let mut table = self.within()?.ok_or_else(|| self.expected("IN or FROM"))?;
            table.parts.splice(..0, self.within()?.into_iter().flat_map(|schema| schema.parts));
            Show::Columns(table)
        } else if self.eat("TBLPROPERTIES") {
            let table = self.name()?;
            Show::Properties { table, key: self.at("(").then(|| self.in_parens(Self::key)).transpose()? }
        } else if self.eat("PARTITIONS") {
            Show::Partitions { table: self.name()?, partition: self.partition()? }
        } else if self.eat_any(&["CREATE TABLE", "CREATE VIEW", "CREATE MATERIALIZED VIEW", "CREATE STREAMING TABLE"]) {
            let table = self.name()?;
            self.refuse("SHOW CREATE TABLE ...", &["AS SERDE"])?;
            Show::CreateTable(table)
        } else if self.eat_any(&["CURRENT SCHEMA", "CURRENT DATABASE", "CURRENT NAMESPACE"]) {
            Show::CurrentSchema
        } else if let Some(show) = self.show_sharing()? {
            Show::Sharing(show)
        } else {
            return self.show_access();
        })
    }

    fn show_access(&mut self) -> Result<Show> {
        Ok(if self.eat_any(&["GRANTS", "GRANT"]) {
            let names_principal = self.eat("TO");
            let principal = (names_principal || !self.at("ON") && !self.ends_at(0)).then(|| self.principal());
            let principal = principal.transpose()?;
            Show::Grants { principal, on: (!names_principal).then(|| self.securable()).transpose()? }
        } else if self.eat("USERS") {
            Show::Users { like: self.pattern()? }
        } else if self.eat("GROUPS") {
            Show::Groups { with: self.clause("WITH", Self::member)?, like: self.pattern()? }
        } else if self.eat("TOKENS") {
            Show::Tokens { user: self.for_user()? }
        } else if let Some(effective) = self.choose(&[("POLICIES", false), ("EFFECTIVE POLICIES", true)]) {
            Show::Policies { on: self.policy_scope()?, effective }
        } else if self.eat("EXTERNAL LOCATIONS") {
            Show::ExternalLocations
        } else if self.eat("VOLUMES") {
            Show::Volumes { within: self.within()?, like: self.pattern()? }
        } else if self.eat("STORAGE CREDENTIALS") {
            Show::StorageCredentials
        } else if self.eat("SECRETS") {
            Show::Secrets { within: self.within()? }
        } else {
            self.refuse("SHOW", UNSUPPORTED_LISTS)?;
            return self.show_setting();
        })
    }

    fn show_setting(&mut self) -> Result<Show> {
        Ok(Show::Setting(if self.eat("ALL") { None } else { Some(self.setting_key()?) }))
    }

    /// The pattern may be a bare name, and a qualified one gives the schema too.
    fn show_functions(&mut self, scope: FunctionScope) -> Result<Show> {
        let mut within = self.within()?;
        self.eat_before_name("LIKE");
        if self.is_string(0) || !self.is_word(0) {
            return Ok(Show::Functions { scope, within, like: self.pattern()? });
        }
        let mut name = if within.is_some() { self.simple_name()? } else { self.name()? };
        let like = name.parts.pop();
        if !name.parts.is_empty() {
            within = Some(name);
        }
        Ok(Show::Functions { scope, within, like })
    }

    fn within(&mut self) -> Result<Option<Name>> {
        self.eat_any(&["FROM", "IN"]).then(|| self.name()).transpose()
    }

    pub(super) fn pattern(&mut self) -> Result<Option<String>> {
        (self.eat("LIKE") || self.is_string(0)).then(|| self.string()).transpose()
    }
}
