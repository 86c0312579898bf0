//! Expressions: names, literals and operators. Each becomes a call into [`crate::functions`], which knows the types.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::expr::{Exists, Placeholder};
use tarn_sql::sqlparser::ast::{self, BinaryOperator as Op, Ident, Spanned, Value};
use tarn_sql::{position_of, quote_identifier, quote_string};

use super::{Binder, Scope, any_node, is_aggregate, parameter_index};
use crate::error::{Error, Result};
use crate::functions::{self, Operator, Typed};
use crate::plan::engine::subquery;
use crate::plan::engine::{growth, interrupt};
use crate::plan::env::Parameters;
use crate::{bail, err};

pub(super) fn position(node: &impl Spanned) -> Option<usize> {
    position_of(node.span().start)
}

pub(super) fn truth(expr: Expr) -> Typed {
    Typed::new(expr, DataType::Boolean)
}

pub(super) fn negated_if(negated: bool, value: Typed) -> Result<Typed> {
    if negated { functions::not(value) } else { Ok(value) }
}

impl Binder {
    pub fn expr(&mut self, expr: &ast::Expr, scope: &Scope) -> Result<Typed> {
        let terms_before = self.terms;
        let value = self.unplaced_expr(expr, scope).and_then(|value| {
            interrupt::check()?;
            growth::check_type(&value.data_type)?;
            // Its parts have been counted, and so have its subqueries, which are no part of it.
            self.terms = self.terms.max(terms_before + growth::check_expr(&value.expr)?);
            growth::check_total(self.terms).map(|()| value)
        });
        // Finding a position walks the tree, so it is done once, for the innermost expression that failed.
        value.map_err(|error| if error.position.is_some() { error } else { error.at(position(expr)) })
    }

    /// An expression of a clause that takes neither aggregates nor window functions.
    pub fn row_expr(&mut self, expr: &ast::Expr, scope: &Scope, clause: &str) -> Result<Typed> {
        let value = self.expr(expr, scope)?;
        if any_node(&value.expr, |node| matches!(node, Expr::WindowFunction(_))) {
            return Err(err!(WindowingError, "window functions are not allowed in {clause}").at(position(expr)));
        }
        if any_node(&value.expr, is_aggregate) {
            return Err(err!(GroupingError, "aggregate functions are not allowed in {clause}").at(position(expr)));
        }
        if any_node(&value.expr, super::generate::is_generated) {
            return Err(err!(FeatureNotSupported, "functions that generate rows are not allowed in {clause}")
                .at(position(expr)));
        }
        Ok(value)
    }

    pub fn condition(&mut self, expr: &ast::Expr, scope: &Scope, clause: &str) -> Result<Expr> {
        functions::predicate(self.row_expr(expr, scope, clause)?).map_err(|error| error.at(position(expr)))
    }

    pub(super) fn exprs<'a>(
        &mut self,
        exprs: impl IntoIterator<Item = &'a ast::Expr>,
        scope: &Scope,
    ) -> Result<Vec<Typed>> {
        exprs.into_iter().map(|expr| self.expr(expr, scope)).collect()
    }

    fn unplaced_expr(&mut self, expr: &ast::Expr, scope: &Scope) -> Result<Typed> {
        use ast::Expr as Sql;
        match expr {
            Sql::Nested(inner) => self.expr(inner, scope),
            Sql::Identifier(name) => self.identifier(name, scope),
            Sql::CompoundIdentifier(names) => {
                self.column(&names.iter().map(|name| name.value.clone()).collect::<Vec<_>>(), scope)
            }
            Sql::CompoundFieldAccess { root, access_chain } => self.access_chain(root, access_chain, scope),
            Sql::Value(value) => self.literal(&value.value),
            Sql::TypedString(typed) => self.typed_string(typed),
            Sql::Interval(interval) => self.interval(interval),
            Sql::UnaryOp { op, expr } => self.unary(op, expr, scope),
            Sql::BinaryOp { left, op, right } => self.binary(left, op, right, scope),
            Sql::IsDistinctFrom(left, right) => functions::not(self.binary(left, &Op::Spaceship, right, scope)?),
            Sql::IsNotDistinctFrom(left, right) => self.binary(left, &Op::Spaceship, right, scope),
            Sql::IsNull(inner) | Sql::IsUnknown(inner) => Ok(truth(self.expr(inner, scope)?.expr.is_null())),
            Sql::IsNotNull(inner) | Sql::IsNotUnknown(inner) => Ok(truth(self.expr(inner, scope)?.expr.is_not_null())),
            Sql::IsTrue(inner) => self.test(inner, scope, Expr::is_true),
            Sql::IsNotTrue(inner) => self.test(inner, scope, Expr::is_not_true),
            Sql::IsFalse(inner) => self.test(inner, scope, Expr::is_false),
            Sql::IsNotFalse(inner) => self.test(inner, scope, Expr::is_not_false),
            Sql::Between { expr, negated, low, high } => {
                let (above, below) =
                    (self.binary(expr, &Op::GtEq, low, scope)?, self.binary(expr, &Op::LtEq, high, scope)?);
                negated_if(*negated, functions::binary(Operator::And, above, below, self.context())?)
            }
            Sql::InList { expr, list, negated } => {
                list.iter().try_for_each(|item| self.check_guess(expr, item, scope))?;
                let operands = self.exprs(std::iter::once(expr.as_ref()).chain(list), scope)?;
                let mut operands = self.without_padding(operands)?;
                negated_if(*negated, functions::in_list(operands.remove(0), operands, self.context())?)
            }
            Sql::Like { expr: value, pattern, .. } | Sql::ILike { expr: value, pattern, .. } => {
                self.check_guess(value, pattern, scope)?;
                self.worded_operator(expr, scope)
            }
            Sql::RLike { .. } | Sql::SimilarTo { .. } | Sql::AtTimeZone { .. } => self.worded_operator(expr, scope),
            Sql::Cast { kind, expr, data_type, array: false, format: None } => {
                let value = self.expr(expr, scope)?;
                self.reg_cast(&value, data_type).unwrap_or_else(|| self.written_cast(value, kind, data_type))
            }
            Sql::Case { operand, conditions, else_result, .. } => {
                self.case(operand.as_deref(), conditions, else_result.as_deref(), scope)
            }
            Sql::Subquery(query) => {
                let relation = self.subquery(query, scope)?;
                let [column] = relation.columns.as_slice() else {
                    bail!(SyntaxError, "a scalar subquery must return one column")
                };
                Ok(Typed::new(
                    Expr::ScalarSubquery(subquery::of(relation.plan.clone())),
                    column.value.data_type.clone(),
                ))
            }
            Sql::Exists { subquery, negated } => {
                Ok(truth(Expr::Exists(Exists::new(subquery::of(self.subquery(subquery, scope)?.plan), *negated))))
            }
            Sql::InSubquery { expr, subquery, negated } => self.in_subquery(expr, subquery, *negated, scope),
            Sql::AnyOp { left, compare_op, right, .. } => self.quantified(left, compare_op, right, false, scope),
            Sql::AllOp { left, compare_op, right } => self.quantified(left, compare_op, right, true, scope),
            _ => self.call_like(expr, scope),
        }
    }

    fn identifier(&mut self, name: &Ident, scope: &Scope) -> Result<Typed> {
        let parts = std::slice::from_ref(&name.value);
        let found = self.find_column(parts, scope)?;
        if name.quote_style == Some('"') {
            let settled = if found.is_some() {
                quote_identifier(&name.value)
            } else {
                quote_string(&name.value, &self.frame.syntax)
            };
            self.text.edits.push((name.span, settled));
            return Ok(found.unwrap_or_else(|| functions::string(&name.value)));
        }
        match found {
            Some(value) => Ok(value),
            None if name.quote_style.is_none() && functions::is_niladic(&name.value.to_lowercase()) => {
                self.built_in(&name.value.to_lowercase(), Vec::new())
            }
            None if name.value.eq_ignore_ascii_case("grouping__id") && !self.is_postgres() => {
                functions::aggregate("grouping_id", Vec::new(), functions::Call::default(), self.context())
            }
            None if self.is_postgres() && scope.columns.iter().any(|column| column.is_in(parts)) => {
                functions::named_struct(self.star(parts, scope)?)
            }
            None => Err(self.no_such_column(parts, scope)),
        }
    }

    pub(super) fn column(&mut self, parts: &[String], scope: &Scope) -> Result<Typed> {
        self.find_column(parts, scope)?.ok_or_else(|| self.no_such_column(parts, scope))
    }

    /// For `"x"`, whether it is taken as a column.
    pub(super) fn guess<'a>(&mut self, expr: &'a ast::Expr, scope: &Scope) -> Result<Option<(&'a Ident, bool)>> {
        match expr {
            ast::Expr::Identifier(name) if name.quote_style == Some('"') => {
                Ok(Some((name, self.find_column(std::slice::from_ref(&name.value), scope)?.is_some())))
            }
            _ => Ok(None),
        }
    }

    /// `"ntoe" <> 'kept'` is true for every row, and nobody means that.
    fn check_guess(&mut self, left: &ast::Expr, right: &ast::Expr, scope: &Scope) -> Result<()> {
        for (one, other) in [(left, right), (right, left)] {
            match self.guess(one, scope)? {
                Some((name, true)) => {
                    self.inform(format!("\"{0}\" is taken as the column {0}; for a string, write '{0}'", name.value))
                }
                Some((name, false)) if self.is_literal(other, scope)? => {
                    let error = self.no_such_column(std::slice::from_ref(&name.value), scope);
                    return Err(error.at(position_of(name.span.start)));
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn is_literal(&mut self, expr: &ast::Expr, scope: &Scope) -> Result<bool> {
        Ok(match expr {
            ast::Expr::Value(_) | ast::Expr::TypedString(_) => true,
            ast::Expr::UnaryOp { expr, .. } => self.is_literal(expr, scope)?,
            _ => matches!(self.guess(expr, scope)?, Some((_, false))),
        })
    }

    /// Says nothing of the inside of a stored definition.
    pub(super) fn inform(&self, text: String) {
        if self.frame.depth == 0 {
            self.frame.env.trace.inform(text);
        }
    }

    fn access_chain(&mut self, root: &ast::Expr, chain: &[ast::AccessExpr], scope: &Scope) -> Result<Typed> {
        let dotted = |step: &ast::AccessExpr| match step {
            ast::AccessExpr::Dot(ast::Expr::Identifier(name)) => Some(name.value.clone()),
            _ => None,
        };
        // In `t.tags[0]` the leading names may start with a qualifier.
        let (mut value, rest) = match root {
            ast::Expr::Identifier(first) => {
                let parts: Vec<_> =
                    std::iter::once(first.value.clone()).chain(chain.iter().map_while(dotted)).collect();
                (self.column(&parts, scope)?, &chain[parts.len() - 1..])
            }
            _ => (self.expr(root, scope)?, chain),
        };
        for step in rest {
            value = match (step, dotted(step)) {
                (_, Some(name)) => functions::field(value, &name)?,
                (ast::AccessExpr::Subscript(subscript), _) => self.subscript(value, subscript, scope)?,
                _ => return Err(Error::unsupported(format_args!("the accessor {step}"))),
            };
        }
        Ok(value)
    }

    fn literal(&mut self, value: &Value) -> Result<Typed> {
        match value {
            Value::Null => Ok(functions::null()),
            Value::Boolean(value) => Ok(functions::boolean(*value)),
            Value::Number(digits, _) => self.number(digits),
            Value::HexStringLiteral(digits) => {
                let bytes = self.built_in("unhex", vec![functions::string(digits)])?;
                let bytes = Some(self.evaluate(bytes)?).filter(|bytes| !bytes.is_null());
                bytes.map(Typed::literal).ok_or_else(|| err!(SyntaxError, "X'{digits}' is not hexadecimal"))
            }
            Value::Placeholder(name) => self.parameter(name),
            Value::SingleQuotedString(text) => Ok(functions::string(text)),
            other => Err(Error::unsupported(format_args!("the literal {other}"))),
        }
    }

    /// `:name` takes its value from EXECUTE IMMEDIATE's USING, or else as a string from `SET name = ...`.
    fn parameter(&mut self, name: &str) -> Result<Typed> {
        let missing = || err!(UndefinedParameter, "there is no parameter {name}");
        if let Some(key) = name.strip_prefix(':').filter(|_| self.frame.sees_temporary) {
            self.text.uses_temporary = true;
            let given = self.variable(&name.to_lowercase());
            return given.or_else(|| self.frame.env.settings.variable(key).map(functions::string)).ok_or_else(missing);
        }
        let index = parameter_index(name).filter(|_| self.frame.depth == 0).ok_or_else(missing)?;
        match &self.frame.env.parameters {
            Parameters::Bound(values) => values.get(index).cloned().map(Typed::literal).ok_or_else(missing),
            Parameters::Described(types) => Ok(match types.lock().get(index).ok_or_else(missing)? {
                Some(known) => Typed::literal(ScalarValue::try_new_null(known)?),
                None => {
                    Typed::new(Expr::Placeholder(Placeholder::new_with_field(name.to_owned(), None)), DataType::Null)
                }
            }),
        }
    }

    fn binary(&mut self, left: &ast::Expr, op: &Op, right: &ast::Expr, scope: &Scope) -> Result<Typed> {
        let mut operands = self.exprs([left, right], scope)?;
        if matches!(op, Op::Eq | Op::NotEq | Op::Lt | Op::LtEq | Op::Gt | Op::GtEq | Op::Spaceship) {
            self.check_guess(left, right, scope)?;
            operands = self.without_padding(operands)?;
        }
        let (right, left) = (operands.remove(1), operands.remove(0));
        self.operate(op, left, right)
    }

    /// Beside bytes, `'\x00ff'` is how drivers write them.
    fn with_byte_literals(&self, operands: Vec<Typed>) -> Result<Vec<Typed>> {
        let has_bytes = operands
            .iter()
            .any(|operand| operand.data_type.equals_datatype(&datafusion::arrow::datatypes::DataType::Binary));
        let read = |operand: Typed| match has_bytes && operand.as_text().is_some_and(|text| text.starts_with("\\x")) {
            true => self.written_cast(operand, &ast::CastKind::Cast, &ast::DataType::Bytea),
            false => Ok(operand),
        };
        operands.into_iter().map(read).collect()
    }

    /// A CHAR(n) column is padded with spaces, which do not count when it is compared.
    fn without_padding(&mut self, operands: Vec<Typed>) -> Result<Vec<Typed>> {
        let operands = self.with_byte_literals(operands)?;
        if !operands
            .iter()
            .any(|operand| operand.expr.try_as_col().is_some_and(|column| self.padded.contains(&column.name)))
        {
            return Ok(operands);
        }
        operands
            .into_iter()
            .map(
                |operand| {
                    if operand.data_type.is_string() { self.built_in("rtrim", vec![operand]) } else { Ok(operand) }
                },
            )
            .collect()
    }

    fn test(&mut self, operand: &ast::Expr, scope: &Scope, test: fn(Expr) -> Expr) -> Result<Typed> {
        Ok(truth(test(functions::predicate(self.expr(operand, scope)?)?)))
    }

    fn case(
        &mut self,
        operand: Option<&ast::Expr>,
        whens: &[ast::CaseWhen],
        otherwise: Option<&ast::Expr>,
        scope: &Scope,
    ) -> Result<Typed> {
        let mut branches = Vec::new();
        for when in whens {
            let condition = match operand {
                Some(operand) => self.binary(operand, &Op::Eq, &when.condition, scope)?,
                None => self.expr(&when.condition, scope)?,
            };
            branches.push((condition, self.expr(&when.result, scope)?));
        }
        let otherwise = otherwise.map(|otherwise| self.expr(otherwise, scope)).transpose()?;
        functions::case(branches, otherwise, self.context())
    }
}
