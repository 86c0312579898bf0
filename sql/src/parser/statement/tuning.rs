//! ANALYZE, CACHE and UNCACHE.

use crate::ast::{Analyze, Analyzed, Cache, CreateMode, CreateView, Statement};
use crate::error::Result;
use crate::parser::Parser;

impl Parser<'_, '_> {
    /// Also in PostgreSQL's forms, `ANALYZE` and `ANALYZE t (a, b)`.
    pub(super) fn analyze(&mut self) -> Result<Statement> {
        self.eat_before_name("VERBOSE");
        let mut of = if self.ends_at(0) || self.eat("TABLES") {
            Analyzed::Schema(self.eat_any(&["FROM", "IN"]).then(|| self.name()).transpose()?)
        } else {
            self.eat_before_name("TABLE");
            Analyzed::Table { name: self.name_or_path()?, columns: self.optional_list(Self::simple_name)? }
        };
        self.refuse("ANALYZE ...", &["PARTITION", "COMPUTE DELTA STATISTICS", "COMPUTE STORAGE METRICS"])?;
        let mut scans = true;
        if self.eat("COMPUTE STATISTICS") {
            match &mut of {
                Analyzed::Table { columns, .. } if self.eat("FOR COLUMNS") => {
                    *columns = self.list(Self::simple_name)?
                }
                _ => scans = self.eat("FOR ALL COLUMNS") || !self.eat("NOSCAN"),
            }
        }
        Ok(Statement::Analyze(Analyze { of, scans }))
    }

    pub(super) fn cache(&mut self) -> Result<Statement> {
        if self.at("SELECT") {
            return Ok(Statement::Cache(Cache::Query(self.query()?)));
        }
        let is_lazy = self.eat("LAZY");
        self.expect("TABLE")?;
        let name = self.name_or_path()?;
        // The only option is Spark's storage level, and Tarn's cache is in memory.
        self.clause("OPTIONS", Self::properties)?;
        let query = (self.eat("AS") || !self.ends_at(0)).then(|| self.source(Self::query)).transpose()?;
        let view = query.map(|query| CreateView {
            name: name.clone(),
            mode: CreateMode::Create,
            temporary: true,
            columns: Vec::new(),
            comment: None,
            properties: Vec::new(),
            query,
        });
        Ok(Statement::Cache(Cache::Table { name, view: view.map(Box::new), is_lazy }))
    }

    pub(super) fn uncache(&mut self) -> Result<Statement> {
        self.expect("TABLE")?;
        let if_exists = self.eat("IF EXISTS");
        Ok(Statement::Cache(Cache::Evict { name: self.name_or_path()?, if_exists }))
    }
}
