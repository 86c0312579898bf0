//! Calls with a lambda among their arguments, and JSON paths.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column as Name, DFSchema, ScalarValue};
use datafusion::logical_expr::{Expr, ExprSchemable};
use datafusion::physical_plan::PhysicalExpr;
use tarn_sql::sqlparser::ast;

use super::call::argument;
use super::{Binder, Column, Scope};
use crate::bail;
use crate::error::{Error, Result};
use crate::functions::{self, Context, Typed, json_path, lambda};
use crate::plan::engine::subquery;
use crate::types::same_name;

struct Call<'a> {
    binder: &'a mut Binder,
    scope: &'a Scope,
    lambdas: Vec<&'a ast::LambdaFunction>,
    variables: Vec<Name>,
}

pub(super) fn has_lambda(arguments: &[ast::FunctionArg]) -> bool {
    arguments.iter().any(|given| matches!(argument(given), Ok((_, ast::Expr::Lambda(_)))))
}

impl Binder {
    pub(super) fn higher_order(&mut self, name: &str, given: &[ast::FunctionArg], scope: &Scope) -> Result<Typed> {
        if name != "array_sort" && !lambda::NAMES.contains(&name) {
            bail!(UndefinedFunction, "function {name} does not take a lambda");
        }
        let (mut values, mut lambdas) = (Vec::new(), Vec::new());
        for given in given {
            match argument(given)? {
                (None, ast::Expr::Lambda(lambda)) => lambdas.push(lambda),
                (None, value) if lambdas.is_empty() => values.push(self.expr(value, scope)?),
                _ => bail!(UndefinedFunction, "function {name} takes its values first, by position"),
            }
        }
        lambda::bind(name, values, &mut Call { binder: self, scope, lambdas, variables: Vec::new() })
    }

    /// `doc:a.b[0]`. A name after a dot ignores case, and one in brackets does not.
    pub(super) fn json_access(&mut self, document: &ast::Expr, path: &ast::JsonPath, scope: &Scope) -> Result<Typed> {
        let mut steps = Vec::new();
        for step in &path.path {
            steps.push(match step {
                ast::JsonPathElem::Dot { key, .. } => json_path::Step::Key { name: key.clone(), ignores_case: true },
                ast::JsonPathElem::Bracket { key: ast::Expr::Wildcard(_) } => json_path::Step::Each,
                ast::JsonPathElem::Bracket { key } | ast::JsonPathElem::ColonBracket { key } => {
                    let key = Typed::literal(self.constant(key, None)?);
                    match (key.as_text(), key.as_integer().and_then(|index| usize::try_from(index).ok())) {
                        (Some(name), _) => json_path::Step::Key { name: name.to_owned(), ignores_case: false },
                        (_, Some(index)) => json_path::Step::Index(index),
                        _ => bail!(SyntaxError, "a step of a JSON path is a name, an index from 0, or *"),
                    }
                }
            });
        }
        let document = self.expr(document, scope)?;
        json_path::extract(document, steps, self.context())
    }
}

impl lambda::Lambdas for Call<'_> {
    fn context(&self) -> &Context {
        self.binder.context()
    }

    fn arities(&self) -> Vec<usize> {
        self.lambdas.iter().map(|lambda| lambda.params.len()).collect()
    }

    fn variable(&mut self, data_type: DataType) -> Typed {
        let name = Name::new_unqualified(self.binder.fresh_id("element"));
        self.binder.read_types.insert(name.name.clone(), data_type.clone());
        self.variables.push(name.clone());
        Typed::new(Expr::Column(name), data_type)
    }

    fn body(&mut self, index: usize, values: Vec<Typed>) -> Result<Typed> {
        let lambda = self.lambdas[index];
        let mut parameters: Vec<Column> = Vec::new();
        for (parameter, value) in lambda.params.iter().zip(values) {
            let name = &parameter.name.value;
            if parameters.iter().any(|earlier| same_name(&earlier.name, name)) {
                bail!(DuplicateColumn, "the lambda names its parameter {name} twice");
            }
            parameters.push(Column::new(name.clone(), value));
        }
        let hides = |column: &Column| parameters.iter().any(|parameter| same_name(&parameter.name, &column.name));
        let beside =
            |column: &Column| Column { only_qualified: column.only_qualified || hides(column), ..column.clone() };
        let scope = Scope {
            columns: self.scope.columns.iter().map(beside).chain(parameters.iter().cloned()).collect(),
            aliases: self.scope.aliases.iter().map(beside).collect(),
            ..self.scope.clone()
        };
        let body = self.binder.expr(&lambda.body, &scope)?;
        let needs_rows = |node: &Expr| {
            let is_apart =
                super::is_subquery(node) || matches!(node, Expr::AggregateFunction(_) | Expr::WindowFunction(_));
            is_apart && subquery::columns_read(node).iter().any(|column| self.variables.contains(column))
        };
        if super::any_node(&body.expr, needs_rows) {
            return Err(Error::unsupported("a lambda's parameter in a subquery, aggregate or window function"));
        }
        functions::generator::placeholder_rows(&body.expr)
            .map_or(Ok(()), |_| Err(Error::unsupported("a generator in a lambda")))?;
        Ok(body)
    }

    fn type_of(&self, captured: &Expr) -> Result<DataType> {
        let typed = captured.clone().transform_up(|node| {
            let known = node.try_as_col().and_then(|column| self.binder.read_types.get(&column.name));
            Ok(match known {
                Some(data_type) => Transformed::yes(Expr::Literal(ScalarValue::try_new_null(data_type)?, None)),
                None => Transformed::no(node),
            })
        });
        Ok(typed?.data.get_type(&DFSchema::empty())?)
    }

    fn compile(&self, expr: Expr, schema: &DFSchema) -> Result<Arc<dyn PhysicalExpr>> {
        Ok(self.binder.frame.env.runner.engine.create_physical_expr(expr, schema)?)
    }
}
