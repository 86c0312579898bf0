//! The binder: sqlparser's tree in, a DataFusion `LogicalPlan` out.
//!
//! Every column in a plan has an id that is unique in the statement (`price`, then `price#2`). Users' names, which
//! ignore case, may repeat and may be qualified, live beside the plan in [`Column`]s. So DataFusion never resolves a
//! name, and [`crate::functions`] has settled every type before it sees an expression.

mod aggregate;
mod call;
mod cte;
mod expectation;
mod expr;
mod files;
mod foreign;
mod from;
mod generate;
mod governed;
mod grouping;
mod join;
mod kafka;
mod lambda;
mod lateral;
mod loader;
mod membership;
mod named;
mod naming;
mod operator;
mod outer;
mod pg_catalog;
mod query;
mod reshape;
mod routine;
mod scope;
mod secret;
mod select;
mod sibling;
mod stored;
mod stream;
mod table_function;
mod time_window;
mod values;
mod view;
mod watermark;
mod window;

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::logical_expr::{Expr, Filter, LogicalPlan, LogicalPlanBuilder, Projection};
use tarn_catalog::{Id, Reference};
use tarn_sql::sqlparser::ast;
use tarn_sql::sqlparser::tokenizer::Span;

pub use self::governed::Target;
pub use self::routine::{Signature, stored_type};
pub use self::scope::{Column, Scope};
pub use self::secret::needed as needs_a_secret;
pub use self::sibling::{named_as_declared, without_live};
pub use self::stored::{Checked, table_scope};
use super::engine::interrupt::block_on;
use super::engine::subquery;
use super::env::Parameters;
use super::flow::Flow;
use super::frame::Frame;
use crate::bail;
use crate::error::Result;
use crate::functions::{self, CastMode, Context, Typed};

/// Views and CTEs are expanded at each use, so a short text can stand for a huge plan.
const MOST_RELATIONS: usize = 5000;

/// A plan, and what its columns are called.
#[derive(Clone)]
pub struct Relation {
    pub plan: LogicalPlan,
    pub columns: Vec<Column>,
}

pub struct Binder {
    pub frame: Frame,
    /// The rows of an embedded statement that has already been run, by its index.
    pub ready: HashMap<usize, RecordBatch>,
    /// Set for the query of a streaming table or a materialized view.
    pub flow: Option<Flow>,
    text: Text,
    seen: Seen,
    /// How often each id has been handed out.
    ids: HashMap<String, usize>,
    /// The type of each column that an expression has read, by id, for when it becomes an outer reference.
    read_types: HashMap<String, DataType>,
    /// The ids of CHAR(n) columns.
    padded: HashSet<String>,
    relations: usize,
    /// The size of the expressions so far.
    terms: usize,
    /// The views and functions that are being expanded.
    expanding: Vec<Id>,
    replaced_temporary: Option<String>,
    pg_catalog: Option<Arc<crate::system::pg_catalog::PgCatalog>>,
}

/// The state of binding one text: the statement, or one stored definition inside it.
#[derive(Default)]
struct Text {
    ctes: Vec<cte::Cte>,
    /// Relations that are bound already, each until the query takes it by its name.
    given: Vec<(&'static str, Relation)>,
    /// The scopes of the queries around this one, innermost last.
    outer: Vec<Scope>,
    /// What would make the text mean the same anywhere: qualified names, and settled double quotes.
    edits: Vec<(Span, String)>,
    references: BTreeSet<Reference>,
    from: from::Wanted,
    uses_temporary: bool,
    /// It reads the clock or a setting.
    asks_the_session: bool,
}

/// What has been bound so far that decides whether a view needs a barrier.
#[derive(Default, Clone, Copy)]
struct Seen {
    identity: bool,
    /// A table that the caller could not read in full.
    privileged_data: bool,
}

impl Binder {
    pub fn new(frame: &Frame) -> Self {
        Self {
            frame: frame.clone(),
            ready: HashMap::new(),
            flow: None,
            text: Text::default(),
            seen: Seen::default(),
            ids: HashMap::new(),
            read_types: HashMap::new(),
            padded: HashSet::new(),
            relations: 0,
            terms: 0,
            expanding: Vec::new(),
            replaced_temporary: None,
            pg_catalog: None,
        }
    }

    pub fn context(&self) -> &Context {
        &self.frame.context
    }

    /// Readies a bound plan for the engine.
    pub fn finish(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        if matches!(self.frame.env.parameters, Parameters::Described(_)) {
            plan.apply_with_subqueries(|node| {
                node.apply_expressions(|expr| {
                    self.learn_parameter_types(expr);
                    Ok(TreeNodeRecursion::Continue)
                })
            })?;
            return Ok(plan);
        }
        subquery::settle(plan, &self.frame.env)
    }

    /// Whether a plan would show how a function reads tables that its caller may not.
    pub fn exposes_privileged_data(&self) -> bool {
        self.seen.privileged_data
    }

    /// A parameter takes the first type that something casts it to.
    fn learn_parameter_types(&self, expr: &Expr) {
        let Parameters::Described(types) = &self.frame.env.parameters else { return };
        for_each_node(expr, |node| {
            if let Expr::Cast(cast) = node
                && let Expr::Placeholder(placeholder) = cast.expr.as_ref()
                && let Some(index) = parameter_index(&placeholder.id)
                && let Some(slot) = types.lock().get_mut(index)
            {
                slot.get_or_insert_with(|| cast.field.data_type().clone());
            }
        });
    }

    /// A parameter that is a whole select item takes the type that its column is wanted in.
    pub(super) fn expect_types<'a>(&self, relation: &Relation, types: impl IntoIterator<Item = &'a DataType>) {
        let LogicalPlan::Projection(projection) = &relation.plan else { return };
        for (item, data_type) in projection.expr.iter().zip(types).filter(|_| self.is_describing()) {
            self.learn_parameter_types(&datafusion::logical_expr::cast(item.clone().unalias(), data_type.clone()));
        }
    }

    /// The value of an expression that reads no column, such as a LIMIT or a version. NULL for a parameter that is
    /// only being described.
    pub fn constant(&mut self, expr: &ast::Expr, wanted: Option<&DataType>) -> Result<ScalarValue> {
        let outer = std::mem::take(&mut self.text.outer);
        let parameters = outer.first().filter(|scope| scope.holds_parameters).cloned().unwrap_or_default();
        let value = self.expr(expr, &parameters);
        self.text.outer = outer;
        let value = match wanted {
            Some(wanted) => self.cast(value?, wanted, CastMode::Assignment)?,
            None => value?,
        };
        self.evaluate(value).map_err(|error| error.at(expr::position(expr)))
    }

    pub fn evaluate(&self, value: Typed) -> Result<ScalarValue> {
        if let Expr::Literal(literal, _) = value.expr {
            return Ok(literal);
        }
        if any_node(&value.expr, |node| matches!(node, Expr::Placeholder(_))) {
            self.learn_parameter_types(&value.expr);
            return Ok(ScalarValue::try_new_null(&value.data_type)?);
        }
        if any_node(&value.expr, |node| {
            is_aggregate(node)
                || matches!(node, Expr::Column(_) | Expr::OuterReferenceColumn(..) | Expr::WindowFunction(_))
        }) {
            bail!(InvalidColumnReference, "a constant is needed here");
        }
        let runner = &self.frame.env.runner;
        let array = if any_node(&value.expr, is_subquery) {
            let plan = project(LogicalPlanBuilder::empty(true).build()?, vec![value.expr.alias("value")])?;
            let plan = subquery::settle(plan, &self.frame.env)?;
            Arc::clone(block_on(runner.collect(&plan))?.column(0))
        } else {
            let one_row = RecordBatch::try_new_with_options(
                Arc::new(Schema::empty()),
                Vec::new(),
                &RecordBatchOptions::new().with_row_count(Some(1)),
            )?;
            runner.engine.create_physical_expr(value.expr, &DFSchema::empty())?.evaluate(&one_row)?.into_array(1)?
        };
        Ok(ScalarValue::try_from_array(&array, 0)?)
    }

    pub fn is_describing(&self) -> bool {
        matches!(self.frame.env.parameters, Parameters::Described(_))
    }

    pub fn cast(&self, value: Typed, to: &DataType, mode: CastMode) -> Result<Typed> {
        functions::cast(value, to, mode, self.context())
    }

    /// A column id that nothing else in the statement has.
    pub(super) fn fresh_id(&mut self, hint: &str) -> String {
        let stem: String = hint.chars().filter(|character| *character != '#').take(64).collect();
        let uses = self.ids.entry(stem.clone()).or_default();
        *uses += 1;
        if *uses == 1 && !stem.is_empty() { stem } else { format!("{stem}#{uses}") }
    }

    /// Computes named values from the rows of `input`. A column that is only passed on keeps its id.
    pub fn project(&mut self, input: LogicalPlan, values: Vec<(String, Typed)>) -> Result<Relation> {
        let mut passed = HashSet::new();
        let (mut names, mut exprs) = (Vec::new(), Vec::new());
        let qualifiers: Vec<_> = values.iter().map(|(_, value)| value.qualifier).collect();
        for (name, value) in values {
            exprs.push(match &value.expr {
                Expr::Column(column) if passed.insert(column.clone()) => value.expr,
                _ => value.expr.alias(self.fresh_id(&name)),
            });
            names.push(name);
        }
        Ok(Relation::of(project(input, exprs)?, names).with_interval_fields(qualifiers))
    }

    /// Adds computed columns to `input`, and returns references to them.
    pub(super) fn extend(
        &mut self,
        input: LogicalPlan,
        values: Vec<(String, Typed)>,
    ) -> Result<(LogicalPlan, Vec<Typed>)> {
        let kept = values_of(&input).into_iter().map(|value| (String::new(), value));
        let width = input.schema().fields().len();
        let extended = self.project(input, kept.chain(values).collect())?;
        Ok((extended.plan, extended.columns.into_iter().skip(width).map(|column| column.value).collect()))
    }

    /// Rows that are already in memory.
    pub fn rows(&mut self, batch: &RecordBatch) -> Result<Relation> {
        let names: Vec<_> = batch.schema_ref().fields().iter().map(|field| field.name().clone()).collect();
        let fields = batch
            .schema_ref()
            .fields()
            .iter()
            .map(|field| field.as_ref().clone().with_name(self.fresh_id(field.name())));
        let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        let batch = RecordBatch::try_new(Arc::clone(&schema), batch.columns().to_vec())?;
        let source = provider_as_source(Arc::new(MemTable::try_new(schema, vec![vec![batch]])?));
        Ok(Relation::of(LogicalPlanBuilder::scan("rows", source, None)?.build()?, names))
    }

    fn count_relation(&mut self) -> Result<()> {
        super::engine::interrupt::check()?;
        self.relations += 1;
        if self.relations > MOST_RELATIONS {
            bail!(
                StatementTooComplex,
                "the statement expands to more than {MOST_RELATIONS} relations and function calls"
            );
        }
        Ok(())
    }
}

impl Relation {
    /// Gives the first columns of a plan these names.
    pub(super) fn of(plan: LogicalPlan, names: impl IntoIterator<Item = String>) -> Self {
        Self {
            columns: names.into_iter().zip(values_of(&plan)).map(|(name, value)| Column::new(name, value)).collect(),
            plan,
        }
    }

    /// A plan's schema does not keep these.
    fn with_interval_fields(mut self, qualifiers: Vec<Option<functions::Qualifier>>) -> Self {
        self.columns.iter_mut().zip(qualifiers).for_each(|(column, fields)| column.value.qualifier = fields);
        self
    }

    /// The columns as a client sees them.
    pub fn schema(&self) -> SchemaRef {
        let field = |column: &Column| Field::new(&column.name, column.value.data_type.clone(), true);
        Arc::new(Schema::new(self.columns.iter().map(field).collect::<Vec<_>>()))
    }

    pub fn scope(&self) -> Scope {
        Scope::new(self.columns.clone())
    }

    pub fn filter(self, condition: Expr) -> Result<Self> {
        Ok(Self { plan: filter(self.plan, condition)?, ..self })
    }

    pub fn qualified(mut self, qualifier: &[String]) -> Self {
        let qualifier: Arc<[String]> = qualifier.into();
        self.columns.iter_mut().for_each(|column| column.qualifier = Arc::clone(&qualifier));
        self
    }
}

/// A reference to each column of a plan.
pub(super) fn values_of(plan: &LogicalPlan) -> Vec<Typed> {
    plan.schema().iter().map(|column| Typed::new(Expr::Column(column.into()), column.1.data_type().clone())).collect()
}

pub(super) fn project(input: LogicalPlan, exprs: Vec<Expr>) -> Result<LogicalPlan> {
    Ok(LogicalPlan::Projection(Projection::try_new(exprs, Arc::new(input))?))
}

pub(super) fn filter(input: LogicalPlan, condition: Expr) -> Result<LogicalPlan> {
    Ok(LogicalPlan::Filter(Filter::try_new(condition, Arc::new(input))?))
}

/// Does not look inside subqueries.
pub(super) fn any_node(expr: &Expr, mut test: impl FnMut(&Expr) -> bool) -> bool {
    expr.exists(|node| Ok(test(node))).unwrap_or(false)
}

pub(super) fn for_each_node(expr: &Expr, mut visit: impl FnMut(&Expr)) {
    any_node(expr, |node| {
        visit(node);
        false
    });
}

fn is_aggregate(expr: &Expr) -> bool {
    matches!(expr, Expr::AggregateFunction(_))
}

pub(super) fn is_subquery(expr: &Expr) -> bool {
    matches!(expr, Expr::ScalarSubquery(_) | Expr::Exists(_) | Expr::InSubquery(_))
}

fn parameter_index(placeholder: &str) -> Option<usize> {
    placeholder.strip_prefix('$')?.parse::<usize>().ok()?.checked_sub(1)
}
