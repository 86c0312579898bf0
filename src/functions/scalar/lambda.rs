//! Functions that take a lambda.
//!
//! A lambda's body is compiled apart and evaluated on the elements of all the rows at once. What it reads from its
//! row becomes further arguments of the call, so the optimizer sees an ordinary function.

use std::sync::Arc;

use datafusion::arrow::array::*;
use datafusion::arrow::compute::{interleave, take};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column as Name, DFSchema};
use datafusion::logical_expr::Expr;
use datafusion::physical_plan::PhysicalExpr;

use super::generator::{element_type, zipped};
use super::nested::unnested;
use crate::error::Result;
use crate::functions::kernel::{Batch, Kernel};
use crate::functions::lists::Lists;
use crate::functions::recipe::{Making, note, of_type};
use crate::functions::row::{Column, conform};
use crate::functions::{CastMode, Context, Typed, case, cast, field, predicate, scalar};
use crate::types::{array_of, map_entry, sql_name};
use crate::{bail, err};

pub const NAMES: &[&str] = &[
    "aggregate",
    "exists",
    "filter",
    "forall",
    "map_filter",
    "map_zip_with",
    "reduce",
    "transform",
    "transform_keys",
    "transform_values",
    "zip_with",
];

/// The binder's side of a call: it has the lambdas' text, and knows the columns.
pub trait Lambdas {
    fn context(&self) -> &Context;
    /// How many parameters each lambda has.
    fn arities(&self) -> Vec<usize>;
    /// A column that nothing else refers to.
    fn variable(&mut self, data_type: DataType) -> Typed;
    /// The body of a lambda, with these values for its parameters.
    fn body(&mut self, lambda: usize, parameters: Vec<Typed>) -> Result<Typed>;
    /// The type of something that a body reads from its row.
    fn type_of(&self, captured: &Expr) -> Result<DataType>;
    fn compile(&self, expr: Expr, schema: &DFSchema) -> Result<Arc<dyn PhysicalExpr>>;
}

pub fn bind(name: &str, values: Vec<Typed>, lambdas: &mut dyn Lambdas) -> Result<Typed> {
    let ctx = &Context { dialect: tarn_sql::Dialect::Databricks, ..lambdas.context().clone() };
    let call = |name: &str, arguments: &[&Typed]| scalar(name, arguments.iter().copied().cloned().collect(), ctx);
    let takes_maps = name.starts_with("map_") || name.starts_with("transform_");
    let containers = if name.ends_with("zip_with") { 2 } else { 1 };
    for value in values.iter().take(containers) {
        let (fits, wanted) = match takes_maps {
            true => (map_entry(&value.data_type).is_some(), "a map"),
            false => (matches!(value.data_type, DataType::List(_)), "an array"),
        };
        if !fits {
            bail!(DatatypeMismatch, "function {name} takes {wanted}, not {}", sql_name(&value.data_type));
        }
    }
    let pair = |element: Typed, _| Ok(vec![field(element.clone(), "key")?, field(element, "value")?]);
    let arities = lambdas.arities();
    let indexed = |element, index| Ok([element, index].into_iter().take(arities[0]).collect());
    match (name, &values[..], &arities[..]) {
        ("transform", [list], [1 | 2]) => each(lambdas, list, false, indexed),
        ("filter", [list], [1 | 2]) => Ok(keep(list, each(lambdas, list, true, indexed)?)),
        ("exists" | "forall", [list], [1]) => Ok(quantify(name == "exists", each(lambdas, list, true, indexed)?)),
        ("zip_with", [left, right], [2]) => {
            let pairs = zipped(vec![("key".to_owned(), left.clone()), ("value".to_owned(), right.clone())]);
            let both = left.expr.clone().is_not_null().and(right.expr.clone().is_not_null());
            case(vec![(Typed::new(both, DataType::Boolean), each(lambdas, &pairs, false, pair)?)], None, ctx)
        }
        ("transform_keys", [map], [2]) => {
            let keys = each(lambdas, &call("map_entries", &[map])?, false, pair)?;
            call("map_from_arrays", &[&keys, &call("map_values", &[map])?])
        }
        ("transform_values", [map], [2]) => {
            let values = each(lambdas, &call("map_entries", &[map])?, false, pair)?;
            call("map_from_arrays", &[&call("map_keys", &[map])?, &values])
        }
        ("map_filter", [map], [2]) => {
            let entries = call("map_entries", &[map])?;
            call("map_from_entries", &[&keep(&entries, each(lambdas, &entries, true, pair)?)])
        }
        ("map_zip_with", [left, right], [3]) => {
            let [ours, theirs] =
                [left, right].map(|map| map_entry(&map.data_type).map(|(key, _)| key.data_type().is_string()));
            if ours != theirs {
                bail!(DatatypeMismatch, "map_zip_with takes maps with keys of the same kind");
            }
            let keys = call("array_union", &[&call("map_keys", &[left])?, &call("map_keys", &[right])?])?;
            let values = each(lambdas, &keys, false, |key, _| {
                Ok(vec![key.clone(), call("try_element_at", &[left, &key])?, call("try_element_at", &[right, &key])?])
            })?;
            call("map_from_arrays", &[&keys, &values])
        }
        ("aggregate" | "reduce", [list, start], [2] | [2, 1]) => {
            let total = fold(lambdas, list, start)?;
            if arities.len() == 1 {
                return Ok(total);
            }
            let has_list = Typed::new(list.expr.clone().is_not_null(), DataType::Boolean);
            case(vec![(has_list, lambdas.body(1, vec![total])?)], None, ctx)
        }
        ("array_sort", [list], [2]) => sort(lambdas, list),
        _ => Err(err!(UndefinedFunction, "function {name} does not take these arguments and lambdas")),
    }
}

/// A compiled body. Its input is its variables, then what it captures.
struct Body {
    expr: Arc<dyn PhysicalExpr>,
    input: SchemaRef,
    returns: DataType,
}

/// What a call does with its body.
#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
pub enum Kind {
    Transform,
    Aggregate,
    Sort,
}

impl Kind {
    /// Makes a call whose arguments are `leading`, then what the body captures.
    fn bind(self, lambdas: &dyn Lambdas, variables: [Typed; 2], body: Typed, leading: &[&Typed]) -> Result<Typed> {
        let mut inputs = variables.to_vec();
        let expr = body.expr.transform_down(|node| {
            use Expr::*;
            if !matches!(node, Column(_) | OuterReferenceColumn(..) | AggregateFunction(_) | WindowFunction(_))
                && !matches!(node, ScalarSubquery(_) | Exists(_) | InSubquery(_) | Placeholder(_))
            {
                return Ok(Transformed::no(node));
            }
            if !inputs.iter().any(|input| input.expr == node) {
                inputs.push(Typed::new(node.clone(), lambdas.type_of(&node)?));
            }
            let index = inputs.iter().take_while(|input| input.expr != node).count();
            Ok(Transformed::new(Column(Name::new_unqualified(format!("_{index}"))), true, TreeNodeRecursion::Jump))
        });
        let (body, captured) = (Typed::new(expr?.data, body.data_type), inputs.split_off(2));
        let variables = inputs.iter().map(|variable| of_type(&variable.data_type));
        let operands = [body].into_iter().chain(variables).chain(leading.iter().copied().cloned()).chain(captured);
        self.call(&operands.collect::<Vec<_>>(), |body, schema| lambdas.compile(body, schema))
    }

    /// The operands are the body, its two variables, and the call's arguments.
    pub fn call(
        self,
        operands: &[Typed],
        compile: impl FnOnce(Expr, &DFSchema) -> Result<Arc<dyn PhysicalExpr>>,
    ) -> Result<Typed> {
        let _call = note(Making::Lambda(self), operands, None);
        let [body, first, second, arguments @ ..] = operands else { bail!(Internal, "a lambda lacks its variables") };
        let Some(list) = arguments.first() else { bail!(Internal, "a lambda lacks its array") };
        let (name, returns, leading, run): (_, _, _, fn(&Body, &Batch) -> _) = match self {
            Self::Transform => ("transform", array_of(body.data_type.clone()), 1, transformed),
            Self::Aggregate => ("aggregate", first.data_type.clone(), 2, folded),
            Self::Sort => ("array_sort", list.data_type.clone(), 1, sorted),
        };
        let inputs = [first, second].into_iter().chain(arguments.iter().skip(leading));
        let fields = inputs.enumerate().map(|(at, input)| Field::new(format!("_{at}"), input.data_type.clone(), true));
        let input = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        let expr = compile(body.expr.clone(), &DFSchema::try_from(Arc::clone(&input))?)?;
        let compiled = Body { expr, input, returns: body.data_type.clone() };
        let kernel = Kernel::new(format!("{name}[{}]", body.expr), returns, move |batch| run(&compiled, batch));
        let kernel = kernel.capturing(&body.expr);
        Ok(if body.expr.is_volatile() { kernel.volatile() } else { kernel }.call(arguments.to_vec()))
    }
}

impl Body {
    /// `rows` says which row of the batch each pair of variables belongs to.
    fn evaluate(&self, variables: [ArrayRef; 2], batch: &Batch, rows: &UInt32Array) -> Result<ArrayRef> {
        if rows.is_empty() {
            return Ok(new_empty_array(&self.returns));
        }
        let mut columns = variables.to_vec();
        for captured in &batch.arrays[batch.arrays.len() + 2 - self.input.fields().len()..] {
            let only_row = (captured.len() != batch.rows).then(|| UInt32Array::from_value(0, rows.len()));
            columns.push(take(captured, only_row.as_ref().unwrap_or(rows), None)?);
        }
        let columns =
            columns.into_iter().zip(self.input.fields()).map(|(array, field)| conform(array, field.data_type()));
        let input = RecordBatch::try_new(Arc::clone(&self.input), columns.collect::<Result<_>>()?)?;
        conform(self.expr.evaluate(&input)?.into_array(rows.len())?, &self.returns)
    }
}

/// The array of the first lambda's results. `parameters` makes its parameters from an element and its index.
fn each(
    lambdas: &mut dyn Lambdas,
    list: &Typed,
    is_condition: bool,
    parameters: impl FnOnce(Typed, Typed) -> Result<Vec<Typed>>,
) -> Result<Typed> {
    let variables = [lambdas.variable(unnested(&element_type(list))), lambdas.variable(DataType::Int32)];
    let body = lambdas.body(0, parameters(variables[0].clone(), variables[1].clone())?)?;
    let body = if is_condition { Typed::new(predicate(body)?, DataType::Boolean) } else { body };
    Kind::Transform.bind(lambdas, variables, body, &[list])
}

fn transformed(body: &Body, batch: &Batch) -> Result<ArrayRef> {
    let lists = Lists::of(&batch.full(0)?)?.compacted()?;
    let lengths = || (0..batch.rows).map(|row| (row as u32, lists.range(row).map_or(0, |range| range.len())));
    let rows = UInt32Array::from_iter_values(lengths().flat_map(|(row, length)| std::iter::repeat_n(row, length)));
    let indexes = Int32Array::from_iter_values(lengths().flat_map(|(_, length)| 0..length as i32));
    let values = body.evaluate([Arc::clone(&lists.values), Arc::new(indexes)], batch, &rows)?;
    Lists { values, ..lists }.finish()
}

pub fn keep(list: &Typed, conditions: Typed) -> Typed {
    let _call = note(Making::Keep, [list, &conditions], None);
    let kernel = Kernel::new("filter", list.data_type.clone(), |batch| {
        let (lists, conditions) = (Lists::of(&batch.full(0)?)?, Lists::of(&batch.full(1)?)?);
        let holds = conditions.values.as_boolean();
        let kept = lists.select(|row, range| {
            let tested = range.zip(conditions.range(row).unwrap_or_default());
            Ok(Some(tested.filter(|(_, at)| holds.is_valid(*at) && holds.value(*at)).map(|(at, _)| at)))
        });
        kept?.finish()
    });
    kernel.call(vec![list.clone(), conditions])
}

/// The `decisive` value if some condition has it, else NULL if one is NULL.
pub fn quantify(decisive: bool, conditions: Typed) -> Typed {
    let _call = note(Making::Quantify(decisive), [&conditions], None);
    let kernel = Kernel::new(if decisive { "exists" } else { "forall" }, DataType::Boolean, move |batch| {
        let lists = Lists::of(&batch.full(0)?)?;
        let holds = lists.values.as_boolean();
        let answer = |row| {
            let mut range = lists.range(row)?;
            if range.clone().any(|at| holds.is_valid(at) && holds.value(at) == decisive) {
                return Some(decisive);
            }
            range.all(|at| holds.is_valid(at)).then_some(!decisive)
        };
        Ok(Arc::new((0..batch.rows).map(answer).collect::<BooleanArray>()))
    });
    kernel.call(vec![conditions])
}

fn fold(lambdas: &mut dyn Lambdas, list: &Typed, start: &Typed) -> Result<Typed> {
    let total = start.data_type.clone();
    let variables = [lambdas.variable(total.clone()), lambdas.variable(unnested(&element_type(list)))];
    let body = lambdas.body(0, variables.to_vec())?;
    if crate::functions::common_type(&[total.clone(), body.data_type.clone()]).as_ref() != Some(&total) {
        let (from, to) = (sql_name(&total), sql_name(&body.data_type));
        return Err(err!(DatatypeMismatch, "the start is {from}, but the lambda gives {to}").hint("Cast the start."));
    }
    let body = cast(body, &total, CastMode::Explicit, lambdas.context())?;
    Kind::Aggregate.bind(lambdas, variables, body, &[list, start])
}

/// Step n takes the nth element of every row that has one.
fn folded(body: &Body, batch: &Batch) -> Result<ArrayRef> {
    let lists = Lists::of(&batch.full(0)?)?;
    let mut rows: Vec<_> = (0..batch.rows).filter(|row| lists.range(*row).is_some()).collect();
    // Each row's total so far is at a position of one of these.
    let mut steps = vec![new_null_array(&body.returns, 1), conform(batch.full(1)?, &body.returns)?];
    let mut latest: Vec<_> = (0..batch.rows).map(|row| lists.range(row).map_or((0, 0), |_| (1, row))).collect();
    for step in 0.. {
        let element = |row: usize| lists.range(row)?.nth(step);
        rows.retain(|row| element(*row).is_some());
        if rows.is_empty() {
            break;
        }
        let totals = take(&steps[step + 1], &indices(rows.iter().map(|row| latest[*row].1)), None)?;
        let elements = take(&lists.values, &indices(rows.iter().filter_map(|row| element(*row))), None)?;
        steps.push(body.evaluate([totals, elements], batch, &indices(rows.iter().copied()))?);
        rows.iter().enumerate().for_each(|(at, row)| latest[*row] = (step + 2, at));
    }
    Ok(interleave(&steps.iter().map(Arc::as_ref).collect::<Vec<_>>(), &latest)?)
}

fn indices(positions: impl Iterator<Item = usize>) -> UInt32Array {
    UInt32Array::from_iter_values(positions.map(|at| at as u32))
}

fn sort(lambdas: &mut dyn Lambdas, list: &Typed) -> Result<Typed> {
    let variables = [(); 2].map(|()| lambdas.variable(unnested(&element_type(list))));
    let body = lambdas.body(0, variables.to_vec())?;
    if !body.data_type.is_integer() {
        bail!(DatatypeMismatch, "the comparator of array_sort must give an INT, not {}", sql_name(&body.data_type));
    }
    Kind::Sort.bind(lambdas, variables, body, &[list])
}

/// A stable insertion sort, which ends even if the comparator is not an order.
fn sorted(body: &Body, batch: &Batch) -> Result<ArrayRef> {
    let lists = Lists::of(&batch.full(0)?)?;
    let sorted = lists.select(|row, range| {
        let mut order = Vec::with_capacity(range.len());
        for next in range {
            let (mut low, mut high) = (0, order.len());
            while low < high {
                let middle = low.midpoint(high);
                let pair = [next, order[middle]].map(|at| lists.values.slice(at, 1));
                let sign = body.evaluate(pair, batch, &indices(std::iter::once(row)))?;
                match Column::new(&sign) {
                    sign if sign.is_null(0) => bail!(NullValueNotAllowed, "the comparator of array_sort gave NULL"),
                    sign if sign.unscaled(0) < 0 => high = middle,
                    _ => low = middle + 1,
                }
            }
            order.insert(low, next);
        }
        Ok(Some(order))
    });
    sorted?.finish()
}
