//! PREPARE and EXECUTE. Only the text's tree is kept: each run binds afresh, under the grants and policies of that time.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use tarn_sql::Parsed;
use tarn_sql::ast::{Name, Prepare};
use tarn_sql::sqlparser::ast::Expr;

use super::execute::{Request, Run};
use super::{Parameter, Session};
use crate::error::Result;
use crate::plan::{Binder, Parameters};
use crate::{bail, err, functions};

pub(super) struct Prepared {
    pub request: Request,
    pub types: Vec<DataType>,
}

impl Session {
    pub(super) async fn prepare(&mut self, parsed: &Parsed, prepare: &Prepare) -> Result<()> {
        let name = prepare.name.last().to_lowercase();
        if self.prepared.contains_key(&name) {
            bail!(DuplicatePreparedStatement, "prepared statement \"{name}\" already exists");
        }
        super::check_room_to_prepare(self.prepared.len())?;
        let mut declared: Vec<_> = prepare
            .parameter_types
            .iter()
            .map(|declared| functions::data_type(declared).map(Some))
            .collect::<Result<_>>()?;
        declared.resize(prepare.parameter_count.max(declared.len()), None);
        let request = Request::of(parsed, &prepare.statement);
        let types = self.describe_request(&request, declared).await?.parameters;
        self.prepared.insert(name, Arc::new(Prepared { request, types }));
        Ok(())
    }

    /// What a PREPARE has prepared, as a statement of its own, with the types of its parameters.
    pub fn prepared_by(&self, parsed: &Parsed, prepare: &Prepare) -> Result<(Arc<Parsed>, Vec<Option<DataType>>)> {
        let types: Vec<_> = self.prepared_statement(&prepare.name)?.types.iter().cloned().map(Some).collect();
        let statement = prepare.statement.as_ref().clone();
        Ok((Arc::new(Parsed { statement, parameter_count: types.len(), ..parsed.clone() }), types))
    }

    pub(super) fn prepared_statement(&self, name: &Name) -> Result<Arc<Prepared>> {
        let found = self.prepared.get(&name.last().to_lowercase()).cloned();
        found.ok_or_else(|| err!(InvalidSqlStatementName, "prepared statement \"{}\" does not exist", name.last()))
    }

    /// The statement that an EXECUTE names, and the values of its arguments.
    pub(super) async fn bind_prepared(
        &self,
        parsed: &Parsed,
        name: &Name,
        arguments: &[Expr],
        parameters: &[Parameter],
        run: &Run,
    ) -> Result<(Request, Vec<Parameter>)> {
        let prepared = self.prepared_statement(name)?;
        if arguments.len() != prepared.types.len() {
            bail!(
                SyntaxError,
                "prepared statement {name} takes {} parameter(s), not {}",
                prepared.types.len(),
                arguments.len()
            );
        }
        let frame = self.frame(
            &Request::of(parsed, &parsed.statement),
            self.tables_so_far(),
            Parameters::Bound(parameters.to_vec()),
            run,
        )?;
        let (arguments, request) = (arguments.to_vec(), prepared.request.clone());
        let values = async move {
            let mut binder = Binder::new(&frame);
            arguments
                .iter()
                .zip(&prepared.types)
                .map(|(argument, wanted)| binder.constant(argument, Some(wanted)))
                .collect()
        };
        Ok((request, self.on_query_runtime(run, values).await?))
    }
}
