//! Pipelines, and their datasets in both the old spellings and the new.

use sqlparser::ast::DataType;
use sqlparser::tokenizer::Token;

use crate::ParseError;
use crate::ast::{
    CreateDataset, CreateMode, CreatePipeline, DatasetBody, DatasetKind, Expectation, FlowInput, ObjectKind,
    OnViolation, Refresh, Statement, TableClauses,
};
use crate::error::Result;
use crate::parser::Parser;

const DATASET_KINDS: &[(&str, DatasetKind)] = &[
    ("STREAMING TABLE", DatasetKind::StreamingTable),
    ("STREAMING LIVE TABLE", DatasetKind::StreamingTable),
    ("INCREMENTAL LIVE TABLE", DatasetKind::StreamingTable),
    ("SINK", DatasetKind::StreamingTable),
    ("MATERIALIZED VIEW", DatasetKind::MaterializedView),
    ("LIVE TABLE", DatasetKind::MaterializedView),
    ("LIVE VIEW", DatasetKind::View),
    ("STREAMING LIVE VIEW", DatasetKind::View),
    ("INCREMENTAL LIVE VIEW", DatasetKind::View),
    ("STREAMING VIEW", DatasetKind::View),
];

const REFRESHED_KINDS: &[(&str, ObjectKind)] = &[
    ("PIPELINE", ObjectKind::Pipeline),
    ("STREAMING TABLE", ObjectKind::StreamingTable),
    ("MATERIALIZED VIEW", ObjectKind::MaterializedView),
    ("SINK", ObjectKind::StreamingTable),
    ("TABLE", ObjectKind::Table),
];

impl Parser<'_, '_> {
    /// After `CREATE [OR REPLACE]`.
    pub(super) fn at_dataset(&self) -> bool {
        let ahead = usize::from(self.at_any(&["TEMPORARY", "TEMP", "PRIVATE"]));
        // A temporary view is an ordinary one, unless it has expectations.
        let expects = || (ahead..).take_while(|at| !self.is_ahead(*at, "AS") && *self.peek(*at) != Token::EOF);
        self.at("OR REFRESH")
            || DATASET_KINDS.iter().any(|(phrase, _)| self.is_ahead(ahead, phrase))
            || (ahead == 1 && self.is_ahead(1, "VIEW") && expects().any(|at| self.is_ahead(at, "EXPECT (")))
    }

    pub(super) fn create_dataset(&mut self, mode: CreateMode) -> Result<Statement> {
        let or_refresh = mode == CreateMode::Create && self.eat("OR REFRESH");
        let is_private = self.eat_any(&["TEMPORARY", "TEMP", "PRIVATE"]);
        let is_sink = self.at("SINK");
        let kind = self.choose(DATASET_KINDS).or_else(|| (is_private && self.eat("VIEW")).then_some(DatasetKind::View));
        let kind = kind.ok_or_else(|| self.expected("STREAMING TABLE or MATERIALIZED VIEW"))?;
        let (mode, name) = (self.create_mode(mode)?, self.name()?);
        if or_refresh && mode == CreateMode::IfNotExists {
            return Err(ParseError::syntax("OR REFRESH and IF NOT EXISTS cannot be used together", name.position));
        }
        let body = self.source(Self::dataset_body)?;
        if is_sink && body.ast.sink.is_none() {
            return Err(ParseError::syntax("a sink needs TO KAFKA (...) after its name", name.position));
        }
        if kind != DatasetKind::StreamingTable && body.ast.sink.is_some() {
            return Err(ParseError::syntax("only a sink or a streaming table can write to Kafka", name.position));
        }
        match (kind, &body.ast.input) {
            (DatasetKind::StreamingTable, _) | (_, Some(FlowInput::Query(_))) => {}
            (_, None) => return Err(self.expected("AS")),
            (_, Some(_)) => return Err(ParseError::syntax("only a streaming table takes changes", name.position)),
        }
        Ok(Statement::CreateDataset(Box::new(CreateDataset { kind, name, mode, or_refresh, is_private, body })))
    }

    pub(crate) fn dataset_body(&mut self) -> Result<DatasetBody> {
        let mut body = DatasetBody::default();
        if !self.at_subquery() {
            self.optional_list(|parser| parser.dataset_items(&mut body))?;
        }
        body.sink = self.clause("TO KAFKA", Self::arguments)?;
        body.clauses = self.table_clauses(&mut body.columns)?;
        body.schedule = self.at_schedule().then(|| self.schedule()).transpose()?;
        if body.clauses == TableClauses::default() {
            body.clauses = self.table_clauses(&mut body.columns)?;
        }
        self.refuse("", &["REFRESH POLICY"])?;
        if self.eat("FLOW") {
            body.input = Some(self.own_flow()?);
        } else if self.eat("AS") || self.at("SELECT") || self.at_subquery() {
            body.input = Some(FlowInput::Query(self.query()?));
            self.refuse("", &["WITH NO DATA"])?;
            self.eat("WITH DATA");
        }
        Ok(body)
    }

    /// A column or a constraint. As in Databricks, expectations may follow it with no comma.
    fn dataset_items(&mut self, body: &mut DatasetBody) -> Result<()> {
        if self.at_table_constraint() && !self.at_expectation() {
            body.constraints.push(self.table_constraint()?);
        } else if !self.at_expectation() {
            let name = self.simple_name()?;
            let has_type = self.is_word(0) && !self.at_any(&["COMMENT", "MASK", "NOT NULL", "CONSTRAINT"]);
            let data_type = if has_type { self.data_type()? } else { DataType::Unspecified };
            body.columns.push(self.column_of_type(name, data_type, &mut body.constraints)?);
        }
        while self.at_expectation() {
            let (position, expectation) = (self.position(), self.expectation()?);
            if body.expectations.iter().any(|earlier| earlier.name.eq_ignore_ascii_case(&expectation.name)) {
                let message = format!("the expectation {} is given more than once", expectation.name);
                return Err(ParseError::syntax(message, position));
            }
            body.expectations.push(expectation);
        }
        Ok(())
    }

    pub(super) fn at_expectation(&self) -> bool {
        self.at("CONSTRAINT") && self.is_ahead(2, "EXPECT (")
    }

    fn expectation(&mut self) -> Result<Expectation> {
        self.expect("CONSTRAINT")?;
        let name = self.name_or_string()?.last().to_owned();
        self.expect("EXPECT")?;
        let condition = self.in_parens(|parser| parser.source(Self::expr))?;
        let on_violation = self.clause("ON VIOLATION", |parser| {
            let actions = [("DROP ROW", OnViolation::DropRow), ("FAIL UPDATE", OnViolation::FailUpdate)];
            parser.choose(&actions).ok_or_else(|| parser.expected("DROP ROW or FAIL UPDATE"))
        })?;
        Ok(Expectation { name, condition, on_violation: on_violation.unwrap_or(OnViolation::Keep) })
    }

    pub(super) fn create_pipeline(&mut self, mode: CreateMode) -> Result<Statement> {
        let (mode, name) = (self.create_mode(mode)?, self.name()?);
        self.expect("FROM")?;
        let source = self.string()?;
        let (mut parameters, mut comment, mut schedule) = (None, None, None);
        loop {
            if self.eat("WITH") {
                self.once(&mut parameters, "WITH", Self::properties)?;
            } else if self.eat("COMMENT") {
                self.once(&mut comment, "COMMENT", Self::string)?;
            } else if self.at_schedule() {
                self.once(&mut schedule, "SCHEDULE", Self::schedule)?;
            } else {
                let parameters = parameters.unwrap_or_default();
                return Ok(Statement::CreatePipeline(CreatePipeline {
                    name,
                    mode,
                    source,
                    parameters,
                    schedule,
                    comment,
                }));
            }
        }
    }

    pub(super) fn refresh(&mut self) -> Result<Statement> {
        if self.eat("FOREIGN CATALOG") {
            return self.simple_name().map(Statement::RefreshMirror);
        }
        let kind = self.choose(REFRESHED_KINDS).ok_or_else(|| {
            self.refuse_or_expect("REFRESH", &["FOREIGN", "FUNCTION"], "PIPELINE, STREAMING TABLE or MATERIALIZED VIEW")
        })?;
        // PostgreSQL's word for a refresh that blocks no reader, as none does here.
        if self.is_word(1) && !self.is_ahead(1, "FULL") {
            self.eat("CONCURRENTLY");
        }
        let (name, full) = (self.name()?, self.eat("FULL"));
        self.refuse("REFRESH ...", &["ASYNC", "WITH NO DATA"])?;
        self.eat_any(&["SYNC", "WITH DATA"]);
        Ok(Statement::Refresh(Refresh { kind, name, full }))
    }

    pub(super) fn validate_pipeline(&mut self) -> Result<Statement> {
        self.expect("PIPELINE")?;
        self.name().map(Statement::ValidatePipeline)
    }
}
