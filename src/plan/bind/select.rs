//! One SELECT, in the order in which SQL evaluates it.

use datafusion::arrow::datatypes::DataType;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::expr::Sort;
use datafusion::logical_expr::{Expr, ExprFunctionExt, LogicalPlan, LogicalPlanBuilder, WindowFrame, lit};
use tarn_sql::sqlparser::ast::{self, SelectItem};

use super::aggregate::replace;
use super::call::name_parts;
use super::expr::position;
use super::from::Wanted;
use super::generate::{self, Call};
use super::outer::Passed;
use super::{Binder, Column, Relation, Scope, any_node, filter};
use crate::error::{Error, Result};
use crate::functions::{self, Typed};
use crate::plan::stateful::Step;
use crate::types::{is_variant, same_name};
use crate::{bail, err};

/// The expressions that are evaluated after grouping. Each step replaces the parts that it computes by its columns.
#[derive(Default)]
pub(super) struct Outputs {
    pub items: Vec<(String, Typed)>,
    pub having: Option<Expr>,
    pub qualify: Option<Expr>,
    pub order: Vec<Sort>,
    /// The aggregates that subqueries read, and the column that each knows it by.
    pub passed: Vec<(datafusion::common::Column, Expr)>,
}

impl Outputs {
    pub fn exprs(&mut self) -> impl Iterator<Item = &mut Expr> {
        let items = self.items.iter_mut().map(|(_, value)| &mut value.expr);
        let (order, passed) = (self.order.iter_mut().map(|key| &mut key.expr), self.passed.iter_mut());
        items.chain(&mut self.having).chain(&mut self.qualify).chain(order).chain(passed.map(|(_, value)| value))
    }
}

impl Binder {
    pub(super) fn select(&mut self, select: &ast::Select, order: Option<&ast::OrderBy>) -> Result<Relation> {
        if let Some(clause) = unsupported_clause(select) {
            return Err(Error::unsupported(clause).at(position(select)));
        }
        let outer = std::mem::replace(&mut self.text.from, Wanted::by(select));
        let input = self.tables(&select.from);
        self.text.from = outer;
        let mut input = input?;
        for view in &select.lateral_views {
            input = self.lateral_view(input, view)?;
        }
        if let Some(condition) = &select.selection {
            let condition = self.condition(condition, &input.scope(), "WHERE")?;
            input = input.filter(condition)?;
        }
        let (input, time_window) = self.time_window(input, &select.group_by)?;
        let (windows, passed) = (select.named_window.clone().into(), Passed::default());
        let mut scope = Scope { windows, time_window, passed: Some(passed.clone()), ..input.scope() };
        let mut outputs = Outputs::default();
        for item in &select.projection {
            let values = self.select_item(item, &scope).map_err(|error| error.at(position(item)))?;
            if matches!(item, SelectItem::ExprWithAlias { .. }) {
                scope.aliases.extend(values.iter().map(|(name, value)| lateral_alias(name, value)));
            }
            if let (SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. }, [(_, value)]) =
                (item, &values[..])
                && any_node(&value.expr, super::is_subquery)
            {
                scope.written.push((expr.clone(), value.expr.clone()));
            }
            outputs.items.extend(values);
        }
        scope.aliases.iter_mut().for_each(|alias| alias.denied = None);
        let mut grouping = self.grouping(&select.group_by, &scope, &outputs.items)?;
        if let Some(having) = &select.having {
            // A grouping column comes first, then an alias, and only then a column that is not grouped.
            let is_key = |column: &Column| grouping.keys.contains(&column.value.expr);
            let names_a_key = |alias: &Column| {
                scope.columns.iter().any(|column| same_name(&column.name, &alias.name) && is_key(column))
            };
            let aliases = scope.aliases.iter().filter(|alias| !names_a_key(alias)).cloned().collect();
            outputs.having = Some(functions::predicate(
                self.expr(having, &Scope { aliases, aliases_first: true, ..scope.clone() })?,
            )?);
        }
        outputs.qualify =
            select.qualify.as_ref().map(|condition| functions::predicate(self.expr(condition, &scope)?)).transpose()?;
        if outputs
            .having
            .as_ref()
            .is_some_and(|having| any_node(having, |node| matches!(node, Expr::WindowFunction(_))))
        {
            bail!(WindowingError, "window functions are not allowed in HAVING");
        }
        // Tarn spreads rows as it sees fit, so all that is left of these clauses is an order.
        self.listed(&select.distribute_by, &scope, &outputs.items, "DISTRIBUTE BY")?;
        let clustered = select.cluster_by.iter().map(|key| ast::OrderByExpr {
            expr: key.clone(),
            options: Default::default(),
            with_fill: None,
        });
        let local = ast::OrderByKind::Expressions(clustered.chain(select.sort_by.iter().cloned()).collect());
        outputs.order = self.order_keys(order.map_or(&local, |order| &order.kind), &scope, &outputs.items)?;
        if let Some(ast::Distinct::On(keys)) = &select.distinct {
            self.distinct_on(keys, &scope, &mut outputs)?;
        }
        passed.claim(&mut outputs, &grouping)?;

        let mut plan = input.plan;
        if let Some(window) = scope.time_window.as_ref().filter(|window| window.is_session) {
            plan = self.merge_sessions(plan, &window.column, &mut grouping, &mut outputs)?;
        }
        plan = self.aggregate(plan, grouping, &mut outputs, &scope).map_err(|error| error.at(position(select)))?;
        if let Some(having) = outputs.having.take() {
            plan = filter(plan, having)?;
        }
        plan = self.windows(plan, &mut outputs)?;
        if let Some(qualify) = outputs.qualify.take() {
            plan = filter(plan, qualify)?;
            if select.qualify.is_none() {
                plan = self.step(plan, Step::FirstOfEach);
            }
        }
        plan = self.generate(plan, &mut outputs)?;
        self.output(plan, outputs, select.distinct == Some(ast::Distinct::Distinct))
    }

    /// Keeps the first row for each value of the keys.
    fn distinct_on(&mut self, keys: &[ast::Expr], scope: &Scope, outputs: &mut Outputs) -> Result<()> {
        let keys: Vec<_> =
            self.listed(keys, scope, &outputs.items, "DISTINCT ON")?.into_iter().map(|key| key.expr).collect();
        let leading = outputs.order.iter().take_while(|key| keys.contains(&key.expr)).count();
        if leading < outputs.order.len()
            && !keys.iter().all(|key| outputs.order[..leading].iter().any(|sort| sort.expr == *key))
        {
            bail!(InvalidColumnReference, "SELECT DISTINCT ON expressions must match initial ORDER BY expressions");
        }
        let is_late = |node: &Expr| generate::is_generated(node) || matches!(node, Expr::WindowFunction(_));
        if outputs.qualify.is_some()
            || keys.iter().chain(outputs.order.iter().map(|key| &key.expr)).any(|key| any_node(key, is_late))
        {
            return Err(Error::unsupported("DISTINCT ON with QUALIFY, or by a window function or generator"));
        }
        let number = row_number().partition_by(keys).order_by(outputs.order[leading..].to_vec());
        let number = number.window_frame(WindowFrame::new(None)).build()?;
        outputs.qualify = Some(number.eq(lit(1_u64)));
        Ok(())
    }

    /// ORDER BY over a finished relation, such as a UNION.
    pub(super) fn order(&mut self, relation: Relation, order: &ast::OrderBy) -> Result<Relation> {
        let scope = relation.scope();
        let items = self.star(&[], &scope)?;
        let mut outputs = Outputs { order: self.order_keys(&order.kind, &scope, &items)?, items, ..Outputs::default() };
        if outputs.exprs().any(|expr| any_node(expr, super::is_aggregate)) {
            bail!(GroupingError, "aggregate functions are not allowed in this ORDER BY");
        }
        let plan = self.windows(relation.plan, &mut outputs)?;
        self.output(plan, outputs, false)
    }

    fn output(&mut self, input: LogicalPlan, outputs: Outputs, distinct: bool) -> Result<Relation> {
        let Outputs { mut items, mut order, .. } = outputs;
        let width = items.len();
        if !distinct {
            for key in &order {
                if !items.iter().any(|(_, item)| item.expr == key.expr) {
                    items.push(("order".to_owned(), Typed::new(key.expr.clone(), DataType::Null)));
                }
            }
        }
        let computed: Vec<_> = items.iter().map(|(_, item)| item.expr.clone()).collect();
        let Relation { mut plan, mut columns } = self.project(input, items)?;
        if distinct {
            plan = LogicalPlanBuilder::new(plan).distinct()?.build()?;
        }
        order.retain(|key| key.expr.as_literal().is_none());
        if !order.is_empty() {
            let results: Vec<_> =
                computed.into_iter().zip(columns.iter().map(|column| column.value.expr.clone())).collect();
            for key in &mut order {
                replace(&mut key.expr, &results)?;
                if key.expr.column_refs().iter().any(|column| !plan.schema().has_column(column)) {
                    bail!(
                        InvalidColumnReference,
                        "with SELECT DISTINCT, ORDER BY can use only what is in the select list"
                    );
                }
            }
            plan = LogicalPlanBuilder::new(plan).sort(order)?.build()?;
        }
        if columns.len() > width {
            columns.truncate(width);
            plan = super::project(plan, columns.iter().map(|column| column.value.expr.clone()).collect())?;
        }
        Ok(Relation { plan, columns })
    }

    fn select_item(&mut self, item: &SelectItem, scope: &Scope) -> Result<Vec<(String, Typed)>> {
        let (written, aliases) = match item {
            SelectItem::UnnamedExpr(expr) => (Some(expr), &[][..]),
            SelectItem::ExprWithAlias { expr, alias } => (Some(expr), std::slice::from_ref(alias)),
            SelectItem::ExprWithAliases { expr, aliases } => (Some(expr), aliases.as_slice()),
            _ => (None, &[][..]),
        };
        // In PostgreSQL several generated columns stay together as a record.
        if let Some(call) = written
            .and_then(Call::in_expr)
            .filter(|call| !self.is_postgres() && self.generates(call) && !call.is_time_window())
        {
            let (mut names, value) = self.generated(&call, scope)?;
            let mut items =
                if names.len() == 1 { vec![(names.remove(0), value)] } else { read_all(&members(&value)?)? };
            generate::rename(items.iter_mut().map(|(name, _)| name), aliases)?;
            return Ok(items);
        }
        let (values, options) = match item {
            SelectItem::UnnamedExpr(expr) if let Some(call) = Call::in_expr(expr).filter(Call::is_time_window) => {
                return Ok(vec![(call.name, self.expr(expr, scope)?)]);
            }
            SelectItem::ExprWithAlias { expr, alias } => {
                return Ok(vec![(alias.value.clone(), self.expr(expr, scope)?)]);
            }
            SelectItem::UnnamedExpr(expr) => {
                if let Some((name, false)) = self.guess(expr, scope)? {
                    self.inform(format!("\"{}\" is taken as a string, since there is no such column", name.value));
                }
                return Ok(vec![(self.column_name(expr, scope), self.expr(expr, scope)?)]);
            }
            SelectItem::ExprWithAliases { .. } => {
                bail!(SyntaxError, "only a generator takes a list of aliases")
            }
            SelectItem::Wildcard(options) => (self.star_columns(&[], scope)?, options),
            SelectItem::QualifiedWildcard(ast::SelectItemQualifiedWildcardKind::ObjectName(name), options) => {
                (self.star_columns(&name_parts(name)?, scope)?, options)
            }
            SelectItem::QualifiedWildcard(ast::SelectItemQualifiedWildcardKind::Expr(value), options) => {
                (members(&self.expr(value, scope)?)?, options)
            }
        };
        if options.opt_ilike.is_some()
            || options.opt_exclude.is_some()
            || options.opt_replace.is_some()
            || options.opt_rename.is_some()
            || options.opt_alias.is_some()
        {
            return Err(Error::unsupported(item));
        }
        let mut columns = values;
        for name in options
            .opt_except
            .iter()
            .flat_map(|except| std::iter::once(&except.first_element).chain(&except.additional_elements))
        {
            // The parser joins the parts of a dotted name with NUL, which no name holds.
            let path: Vec<_> = name.value.split('\0').map(str::to_owned).collect();
            if !self.except(&mut columns, &path)? && !scope.lacks_rescued_data(&path) {
                return Err(self.no_such_column(&path, scope));
            }
        }
        if columns.is_empty() {
            bail!(SyntaxError, "* stands for no column here");
        }
        read_all(&columns)
    }

    /// Takes a column, or a field at any depth, out of a list. False if there is none.
    fn except(&self, columns: &mut Vec<Column>, path: &[String]) -> Result<bool> {
        let is_named =
            |column: &Column, at: usize| same_name(&column.name, &path[at]) && (at == 0 || column.is_in(&path[..at]));
        let Some(at) = (0..path.len()).rev().find(|at| columns.iter().any(|column| is_named(column, *at))) else {
            return Ok(false);
        };
        if at + 1 == path.len() {
            columns.retain(|column| !is_named(column, at));
            return Ok(true);
        }
        for column in columns.iter_mut().filter(|column| is_named(column, at)) {
            let whole = column.read()?;
            let mut fields = members(&whole)?;
            if !self.except(&mut fields, &path[at + 1..])? {
                return Ok(false);
            }
            let rest = functions::named_struct(read_all(&fields)?)?;
            column.value =
                functions::case(vec![(super::expr::truth(whole.expr.is_not_null()), rest)], None, self.context())?;
        }
        Ok(true)
    }

    pub(super) fn star(&mut self, qualifier: &[String], scope: &Scope) -> Result<Vec<(String, Typed)>> {
        read_all(&self.star_columns(qualifier, scope)?)
    }

    /// The columns of a relation, or else the fields of a struct.
    fn star_columns(&mut self, qualifier: &[String], scope: &Scope) -> Result<Vec<Column>> {
        let columns: Vec<_> =
            scope.columns.iter().filter(|column| column.is_in(qualifier) && !column.is_hidden).cloned().collect();
        if qualifier.is_empty() || !columns.is_empty() {
            return Ok(columns);
        }
        if scope.find(qualifier)?.is_none() {
            let outer = self.outer_columns(qualifier)?;
            if !outer.is_empty() {
                return Ok(outer);
            }
        }
        let value = self.find_column(qualifier, scope)?;
        members(&value.ok_or_else(|| {
            err!(UndefinedTable, "there is no table or struct \"{}\" in this query", qualifier.join("."))
        })?)
    }

    fn order_keys(&mut self, order: &ast::OrderByKind, scope: &Scope, items: &[(String, Typed)]) -> Result<Vec<Sort>> {
        Ok(match order {
            ast::OrderByKind::All(options) => {
                items.iter().map(|(_, item)| self.sort_key(item.clone(), *options)).collect()
            }
            ast::OrderByKind::Expressions(keys) => {
                let values = self.listed(keys.iter().map(|key| &key.expr), scope, items, "ORDER BY")?;
                if values.iter().any(|value| is_variant(&value.data_type)) {
                    return Err(
                        err!(DatatypeMismatch, "variants have no order").hint("Cast the value to a type that has one.")
                    );
                }
                values.into_iter().zip(keys).map(|(value, key)| self.sort_key(value, key.options)).collect()
            }
        })
    }

    /// Expressions that may be select items, by name or by number.
    fn listed<'a>(
        &mut self,
        exprs: impl IntoIterator<Item = &'a ast::Expr>,
        scope: &Scope,
        items: &[(String, Typed)],
        clause: &str,
    ) -> Result<Vec<Typed>> {
        let aliases = items.iter().map(|(name, value)| Column::new(name.clone(), value.clone())).collect();
        let scope = Scope { aliases, aliases_first: true, ..scope.clone() };
        exprs
            .into_iter()
            .map(|expr| ordinal(expr, items, clause)?.map_or_else(|| self.expr(expr, &scope), Ok))
            .collect()
    }
}

/// The select item that a whole number stands for.
pub(super) fn ordinal(expr: &ast::Expr, items: &[(String, Typed)], clause: &str) -> Result<Option<Typed>> {
    let ast::Expr::Value(ast::ValueWithSpan { value: ast::Value::Number(digits, false), .. }) = expr else {
        return Ok(None);
    };
    let Ok(number) = digits.parse::<usize>() else { return Ok(None) };
    match number.checked_sub(1).and_then(|index| items.get(index)) {
        Some((_, item)) => Ok(Some(item.clone())),
        None => {
            Err(err!(InvalidColumnReference, "{clause} position {number} is not in the select list").at(position(expr)))
        }
    }
}

/// An alias stands for its expression, so a random one would get a new value at each use.
fn lateral_alias(name: &str, value: &Typed) -> Column {
    let refusal = || {
        Error::unsupported(format_args!("using the random value {name} in its own select list"))
            .hint("Compute it in a subquery.")
    };
    Column { denied: value.expr.is_volatile().then(|| refusal().into()), ..Column::new(name.to_owned(), value.clone()) }
}

fn read_all(columns: &[Column]) -> Result<Vec<(String, Typed)>> {
    columns.iter().map(|column| Ok((column.name.clone(), column.read()?))).collect()
}

fn members(value: &Typed) -> Result<Vec<Column>> {
    let DataType::Struct(fields) = &value.data_type else {
        bail!(DatatypeMismatch, "only a struct can be expanded with .*")
    };
    fields
        .iter()
        .map(|field| Ok(Column::new(field.name().clone(), functions::field(value.clone(), field.name())?)))
        .collect()
}

fn unsupported_clause(select: &ast::Select) -> Option<&'static str> {
    let clauses = [
        ("SELECT INTO", select.into.is_some()),
        ("TOP", select.top.is_some()),
        ("EXCLUDE", select.exclude.is_some()),
        ("PREWHERE", select.prewhere.is_some()),
        ("CONNECT BY", !select.connect_by.is_empty()),
        ("SELECT AS", select.value_table_mode.is_some()),
        ("an empty select list", select.projection.is_empty()),
    ];
    clauses.into_iter().find_map(|(name, present)| present.then_some(name))
}
