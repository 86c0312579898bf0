//! Views and functions: the objects whose body is stored as text.

use crate::ParseError;
use crate::ast::{CreateFunction, CreateMode, CreateView, FunctionBody, Parameter, Statement, ViewColumn};
use crate::error::Result;
use crate::parser::Parser;

impl Parser<'_, '_> {
    pub(super) fn create_view(&mut self, mode: CreateMode, temporary: bool) -> Result<Statement> {
        let mode = self.create_mode(mode)?;
        let name = self.name()?;
        if temporary && self.is_ahead(if self.at("(") { self.after(0) } else { 0 }, "USING") {
            let (columns, properties, query) = (Vec::new(), Vec::new(), self.query_on_files()?);
            let view = CreateView { name, mode, temporary, columns, comment: None, properties, query };
            return Ok(Statement::CreateView(Box::new(view)));
        }
        let columns = self.optional_list(|parser| {
            Ok(ViewColumn { name: parser.simple_name()?, comment: parser.clause("COMMENT", Self::string)? })
        })?;
        let (mut comment, mut properties) = (None, None);
        loop {
            if self.eat("COMMENT") {
                self.once(&mut comment, "COMMENT", Self::string)?;
            } else if self.eat("TBLPROPERTIES") {
                self.once(&mut properties, "TBLPROPERTIES", Self::properties)?;
            } else {
                break;
            }
        }
        self.refuse("CREATE VIEW ...", &["USING", "WITH (", "PARTITIONED ON"])?;
        self.expect("AS")?;
        let (properties, query) = (properties.unwrap_or_default(), self.source(Self::query)?);
        Ok(Statement::CreateView(Box::new(CreateView { name, mode, temporary, columns, comment, properties, query })))
    }

    pub(super) fn create_function(&mut self, mode: CreateMode, temporary: bool) -> Result<Statement> {
        let mode = self.create_mode(mode)?;
        let name = self.name()?;
        self.refuse_foreign_body()?;
        let parameters = self.parameters()?;
        self.refuse("", &["RETURNS SETOF"])?;
        let columns = self.clause("RETURNS TABLE", |parser| parser.optional_list(Self::result_column))?;
        let returns = if columns.is_none() { self.clause("RETURNS", Self::data_type)? } else { None };

        let (mut comment, mut deterministic, mut reads_data) = (None, None, None);
        loop {
            if self.eat("COMMENT") {
                self.once(&mut comment, "COMMENT", Self::string)?;
            } else if let Some(choice) = self.choose(&[("DETERMINISTIC", true), ("NOT DETERMINISTIC", false)]) {
                self.once(&mut deterministic, "DETERMINISTIC", |_| Ok(choice))?;
            } else if let Some(choice) = self.choose(&[("READS SQL DATA", true), ("CONTAINS SQL", false)]) {
                self.once(&mut reads_data, "the access to data", |_| Ok(choice))?;
            } else if !self.eat_any(&["LANGUAGE SQL", "SQL SECURITY DEFINER", "CALLED ON NULL INPUT"]) {
                // Those three say what is true of every function.
                break;
            }
        }
        self.refuse_foreign_body()?;
        let others = ["IMMUTABLE", "STABLE", "VOLATILE", "STRICT", "RETURNS NULL", "SQL SECURITY INVOKER", "SECURITY"];
        self.refuse("CREATE FUNCTION ...", &others)?;
        self.expect("RETURN")?;
        let body = match columns {
            Some(columns) => FunctionBody::Table { columns, query: self.source(Self::query)? },
            None => FunctionBody::Scalar { returns, expr: Box::new(self.source(Self::expr_or_query)?) },
        };
        let function = CreateFunction { name, mode, temporary, parameters, comment, deterministic, reads_data, body };
        Ok(Statement::CreateFunction(Box::new(function)))
    }

    fn refuse_foreign_body(&self) -> Result<()> {
        self.refuse("CREATE FUNCTION ...", &["LANGUAGE PYTHON", "LANGUAGE", "AS"])
            .map_err(|refusal| refusal.with_hint("Write the body in SQL, after RETURN."))
    }

    fn parameters(&mut self) -> Result<Vec<Parameter>> {
        let mut needs_default = false;
        self.any_in_parens(|parser| {
            let (name, data_type) = (parser.simple_name()?, parser.data_type()?);
            let default = parser.clause("DEFAULT", |parser| parser.source(Self::expr))?;
            if needs_default && default.is_none() {
                let message = format!("the parameter {name} needs a default, as one before it has");
                return Err(ParseError::syntax(message, name.position));
            }
            needs_default = default.is_some();
            Ok(Parameter { name, data_type, default, comment: parser.clause("COMMENT", Self::string)? })
        })
    }

    fn result_column(&mut self) -> Result<Parameter> {
        let (name, data_type) = (self.simple_name()?, self.data_type()?);
        Ok(Parameter { name, data_type, default: None, comment: self.clause("COMMENT", Self::string)? })
    }
}
