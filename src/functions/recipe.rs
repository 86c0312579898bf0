//! How another process gets a kernel, which is a closure and cannot be sent.
//!
//! Each function that may make kernels first [`note`]s how it was called, with stand-ins for the operands that are not
//! constant. A kernel keeps that recipe, and its own place among the kernels that the call made. [`Recipe::remake`] calls
//! the function in the same way, and catches the kernel at that place.

use std::cell::RefCell;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{ScalarUDF, WindowFrame, ident};
use serde::{Deserialize, Serialize};

use super::postgres::cast::Refinement;
use super::scalar::{generator, json_path, lambda};
use super::{Call, CastMode, Context, Operator, Over, Qualifier, Typed, dialect};
use crate::err;
use crate::error::{Error, Result};

/// The function that was called, with all its arguments that are not operands.
#[derive(Serialize, Deserialize)]
pub(super) enum Making {
    /// For these two, the last operand has the type to cast to.
    Cast(CastMode),
    RefinedCast(Refinement, CastMode),
    IntervalCast(Qualifier, CastMode),
    Binary(Operator),
    Symbolic(String),
    SimilarTo(Option<char>),
    Like(Option<char>, bool),
    Rlike,
    InList,
    Candidates,
    Comparable,
    SortValue,
    Unify,
    Case,
    Subscript,
    /// Whether it has a first bound.
    Slice(bool),
    Extract(String),
    Scalar(String),
    Aggregate(String, Clauses),
    Negate,
    BitwiseNot,
    Ensure(Error),
    Field(String),
    Struct(Vec<String>),
    ZipNamed(Vec<String>),
    Zipped(Vec<String>),
    Positions(i64),
    Generator(String),
    JsonPath(Vec<json_path::Step>),
    Keep,
    Quantify(bool),
    /// Its first operand is the body, whole.
    Lambda(lambda::Kind),
}

/// What a kernel can depend on in a [`Call`].
#[derive(Serialize, Deserialize)]
pub(super) struct Clauses {
    distinct: bool,
    has_filter: bool,
    /// Whether each key ascends, and whether NULL comes first.
    order: Vec<(bool, bool)>,
    /// How many of the last operands are the keys of WITHIN GROUP.
    ordered: usize,
    ignore_nulls: bool,
    has_window: bool,
}

pub(super) struct Recipe {
    pub making: Making,
    pub operands: Vec<Typed>,
    pub ctx: Option<Context>,
}

/// A recipe, and the place of one kernel among those that it makes.
pub(super) type Origin = (Arc<Recipe>, usize);

#[derive(Default)]
struct Kitchen {
    /// The calls under way, each with the number of kernels that it has made.
    calls: Vec<Origin>,
    /// For a remake, the place that is wanted in the outermost call.
    wanted: Option<usize>,
    caught: Option<Arc<ScalarUDF>>,
}

thread_local! {
    static KITCHEN: RefCell<Kitchen> = RefCell::default();
}

/// Ends the call when it is dropped.
#[must_use]
pub(super) struct Noted(std::marker::PhantomData<*const ()>);

impl Drop for Noted {
    fn drop(&mut self) {
        KITCHEN.with_borrow_mut(|kitchen| kitchen.calls.pop());
    }
}

pub(super) fn note<'a>(making: Making, operands: impl IntoIterator<Item = &'a Typed>, ctx: Option<&Context>) -> Noted {
    let stand_in = |(place, operand): (usize, &Typed)| match operand.as_literal() {
        Some(_) => operand.clone(),
        None if place == 0 && matches!(making, Making::Lambda(_)) => operand.clone(),
        None => Typed { qualifier: operand.qualifier, ..of_type(&operand.data_type) },
    };
    let operands = operands.into_iter().enumerate().map(stand_in).collect();
    let recipe = Arc::new(Recipe { making, operands, ctx: ctx.cloned() });
    KITCHEN.with_borrow_mut(|kitchen| kitchen.calls.push((recipe, 0)));
    Noted(std::marker::PhantomData)
}

pub(super) fn note_named(making: fn(Vec<String>) -> Making, named: &[(String, Typed)], ctx: Option<&Context>) -> Noted {
    note(making(named.iter().map(|(name, _)| name.clone()).collect()), named.iter().map(|(_, value)| value), ctx)
}

/// An operand that has nothing but its type.
pub(super) fn of_type(data_type: &DataType) -> Typed {
    Typed::new(ident(""), data_type.clone())
}

/// Makes the function of a kernel, which is told where it comes from.
pub(super) fn serve(function: impl FnOnce(Option<Origin>) -> ScalarUDF) -> Arc<ScalarUDF> {
    KITCHEN.with_borrow_mut(|kitchen| {
        let origin = kitchen.calls.last().cloned();
        let is_wanted = kitchen.calls.len() == 1 && kitchen.wanted == origin.as_ref().map(|(_, place)| *place);
        kitchen.calls.last_mut().into_iter().for_each(|(_, made)| *made += 1);
        let function = Arc::new(function(origin));
        if is_wanted {
            kitchen.caught = Some(Arc::clone(&function));
        }
        function
    })
}

impl Clauses {
    pub fn of(call: &Call) -> Self {
        Self {
            distinct: call.distinct,
            has_filter: call.filter.is_some(),
            order: call.order_by.iter().map(|key| (key.asc, key.nulls_first)).collect(),
            ordered: call.ordered.len(),
            ignore_nulls: call.ignore_nulls,
            has_window: call.over.is_some(),
        }
    }

    fn call(&self, operands: &mut Vec<Typed>) -> Call {
        let window = || Over { partition_by: Vec::new(), order_by: Vec::new(), frame: WindowFrame::new(None) };
        Call {
            distinct: self.distinct,
            filter: self.has_filter.then(|| ident("")),
            order_by: self.order.iter().map(|(ascends, nulls_first)| ident("").sort(*ascends, *nulls_first)).collect(),
            ordered: operands.split_off(operands.len().saturating_sub(self.ordered)),
            ignore_nulls: self.ignore_nulls,
            over: self.has_window.then(window),
        }
    }
}

fn incomplete() -> Error {
    err!(Internal, "a function's recipe is incomplete")
}

impl Recipe {
    pub fn remake(self, place: usize, engine: &SessionState) -> Result<Arc<ScalarUDF>> {
        let outer = KITCHEN.replace(Kitchen { wanted: Some(place), ..Kitchen::default() });
        let followed = self.follow(engine);
        KITCHEN.replace(outer).caught.ok_or_else(|| followed.err().unwrap_or_else(incomplete))
    }

    fn follow(self, engine: &SessionState) -> Result<()> {
        let Self { making, operands: mut all, ctx } = self;
        let ctx = || ctx.as_ref().ok_or_else(incomplete);
        let [first, second, last] = [all.first(), all.get(1), all.last()].map(|it| it.cloned().ok_or_else(incomplete));
        let named = |names: Vec<String>, all: Vec<Typed>| names.into_iter().zip(all).collect::<Vec<_>>();
        match making {
            Making::Cast(mode) => drop(dialect::cast(first?, &last?.data_type, mode, ctx()?)?),
            Making::RefinedCast(refinement, mode) => drop(refinement.cast(first?, &last?.data_type, mode, ctx()?)?),
            Making::IntervalCast(fields, mode) => drop(fields.cast(first?, mode, ctx()?)?),
            Making::Binary(operator) => drop(dialect::binary(operator, first?, second?, ctx()?)?),
            Making::Symbolic(symbol) => drop(dialect::postgres_operator(&symbol, first?, second?, ctx()?)?),
            Making::SimilarTo(escape) => drop(dialect::similar_to(first?, second?, escape, ctx()?)?),
            Making::Like(escape, ignores_case) => drop(dialect::like(first?, second?, escape, ignores_case, ctx()?)?),
            Making::Rlike => drop(super::rlike(first?, second?, ctx()?)?),
            Making::InList => drop(dialect::in_list(first?, all.split_off(1), ctx()?)?),
            Making::Candidates => drop(super::candidates(&first?, second?, ctx()?)?),
            Making::Comparable => drop(dialect::comparable(first?, second?, ctx()?)?),
            Making::SortValue => drop(dialect::sort_value(first?, ctx()?)),
            Making::Unify => drop(dialect::unify(all, ctx()?)?),
            Making::Case => {
                let (whens, otherwise) = all.as_chunks();
                let whens = whens.iter().cloned().map(|[condition, result]| (condition, result));
                drop(dialect::case(whens.collect(), otherwise.first().cloned(), ctx()?)?);
            }
            Making::Subscript => drop(dialect::subscript(first?, second?, ctx()?)?),
            Making::Slice(has_first) => {
                let (from, until) = (second.ok().filter(|_| has_first), all.get(1 + usize::from(has_first)).cloned());
                drop(dialect::slice(first?, from, until, ctx()?)?);
            }
            Making::Extract(field) => drop(dialect::extract(&field, first?, ctx()?)?),
            Making::Scalar(name) => drop(dialect::scalar(&name, all, ctx()?)?),
            Making::Aggregate(name, clauses) => {
                let call = clauses.call(&mut all);
                drop(dialect::aggregate(&name, all, call, ctx()?)?);
            }
            Making::Negate => drop(super::negate(first?)?),
            Making::BitwiseNot => drop(super::bitwise_not(first?)?),
            Making::Ensure(error) => drop(super::ensure(ident(""), first?, error)),
            Making::Field(name) => drop(super::field(first?, &name)?),
            Making::Struct(names) => drop(super::named_struct(named(names, all))?),
            Making::ZipNamed(names) => drop(super::zip_named(named(names, all), ctx()?)?),
            Making::Zipped(names) => drop(generator::zipped(named(names, all))),
            Making::Positions(from) => {
                all.pop();
                drop(generator::positions(&named(vec![String::new(); all.len()], all), from, last?.data_type));
            }
            Making::Generator(name) => drop(generator::bind(&name, all, ctx()?)?),
            Making::JsonPath(path) => drop(json_path::extract(first?, path, ctx()?)?),
            Making::Keep => drop(lambda::keep(&first?, second?)),
            Making::Quantify(decisive) => drop(lambda::quantify(decisive, first?)),
            Making::Lambda(kind) => {
                drop(kind.call(&all, |body, schema| Ok(engine.create_physical_expr(body, schema)?))?);
            }
        }
        Ok(())
    }
}
