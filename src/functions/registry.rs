//! Every built-in function by name. A family lists its functions in a table, one line for each.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::LazyLock;

use super::aggregate::{self, Aggregation, statistics, summary, window};
use super::args::Args;
use super::qualifier::{self, Qualifier};
use super::scalar::*;
use super::{Call, Context, Typed, conditional};
use crate::error::{Error, Result};
use crate::{bail, err};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Scalar,
    /// May also be used over a window.
    Aggregate,
    /// Needs a window.
    Window,
}

pub(super) type Scalar = fn(Args) -> Result<Typed>;
pub(super) type Aggregate = fn(Aggregation) -> Result<Typed>;

pub(super) const MANY: usize = usize::MAX;

pub(super) struct Definition<B> {
    /// The function's name and its synonyms, between spaces.
    pub names: &'static str,
    pub arity: RangeInclusive<usize>,
    pub bind: B,
}

pub(super) const fn define(names: &'static str, arity: RangeInclusive<usize>, bind: Scalar) -> Definition<Scalar> {
    Definition { names, arity, bind }
}

pub(super) const fn define_aggregate(
    names: &'static str,
    arity: RangeInclusive<usize>,
    bind: Aggregate,
) -> Definition<Aggregate> {
    Definition { names, arity, bind }
}

pub(super) type Index<B> = BTreeMap<&'static str, &'static Definition<B>>;

static SCALARS: LazyLock<Index<Scalar>> = LazyLock::new(|| {
    index(&[
        array::FUNCTIONS,
        bits::FUNCTIONS,
        cipher::FUNCTIONS,
        conditional::FUNCTIONS,
        csv::FUNCTIONS,
        datetime::FUNCTIONS,
        encoding::FUNCTIONS,
        hash::FUNCTIONS,
        json::FUNCTIONS,
        map::FUNCTIONS,
        math::FUNCTIONS,
        nested::FUNCTIONS,
        number_format::FUNCTIONS,
        random::FUNCTIONS,
        regex::FUNCTIONS,
        series::FUNCTIONS,
        session::FUNCTIONS,
        session::IDENTITY_FUNCTIONS,
        text::FUNCTIONS,
        url::FUNCTIONS,
        variant::FUNCTIONS,
        vector::FUNCTIONS,
        xml::FUNCTIONS,
    ])
});
static AGGREGATES: LazyLock<Index<Aggregate>> =
    LazyLock::new(|| index(&[aggregate::FUNCTIONS, statistics::FUNCTIONS, summary::FUNCTIONS]));
static WINDOWS: LazyLock<Index<Aggregate>> = LazyLock::new(|| index(&[window::FUNCTIONS]));

pub(super) fn index<B>(families: &[&'static [Definition<B>]]) -> Index<B> {
    let definitions = families.iter().copied().flatten();
    definitions.flat_map(|definition| definition.names.split(' ').map(move |name| (name, definition))).collect()
}

pub fn kind_of(name: &str) -> Option<Kind> {
    match name.to_ascii_lowercase().as_str() {
        name if SCALARS.contains_key(name) => Some(Kind::Scalar),
        name if AGGREGATES.contains_key(name) => Some(Kind::Aggregate),
        name => WINDOWS.contains_key(name).then_some(Kind::Window),
    }
}

/// Whether a function's result depends on who asks.
pub fn reveals_identity(name: &str) -> bool {
    let mut names = session::IDENTITY_FUNCTIONS.iter().flat_map(|definition| definition.names.split(' '));
    names.any(|known| known.eq_ignore_ascii_case(name))
}

/// Whether a function may be called without parentheses.
pub fn is_niladic(name: &str) -> bool {
    session::NILADIC.iter().any(|known| known.eq_ignore_ascii_case(name))
}

/// In alphabetical order.
pub fn names() -> Vec<&'static str> {
    let mut names: Vec<_> = SCALARS.keys().chain(AGGREGATES.keys()).chain(WINDOWS.keys()).copied().collect();
    names.sort_unstable();
    names
}

/// The other names of a function.
pub(super) fn synonyms(name: &str) -> Vec<&'static str> {
    let names = SCALARS.get(name).map(|it| it.names).or_else(|| AGGREGATES.get(name).map(|it| it.names));
    names.into_iter().flat_map(|names| names.split(' ')).filter(|other| *other != name).collect()
}

pub fn scalar(name: &str, args: Vec<Typed>, ctx: &Context) -> Result<Typed> {
    let name = name.to_ascii_lowercase();
    let definition = SCALARS.get(name.as_str()).ok_or_else(|| misused(&name))?;
    definition.check_arity(&name, args.len())?;
    let given = Qualifier::common(&args);
    Ok(qualifier::of_result(&name, given, (definition.bind)(Args::new(&name, args, ctx))?))
}

/// Binds an aggregate, with or without a window, or a window function. `count(*)` is `count` with no arguments.
///
/// The result may be any expression around one or more of DataFusion's aggregate or window calls.
pub fn aggregate(name: &str, args: Vec<Typed>, call: Call, ctx: &Context) -> Result<Typed> {
    let name = name.to_ascii_lowercase();
    let windowed = || WINDOWS.get(name.as_str()).filter(|_| call.over.is_some());
    let definition = AGGREGATES.get(name.as_str()).or_else(windowed).ok_or_else(|| misused(&name))?;
    definition.check_arity(&name, args.len())?;
    let given = Qualifier::common(&args);
    Ok(qualifier::of_result(&name, given, (definition.bind)(Aggregation::new(Args::new(&name, args, ctx), call)?)?))
}

fn misused(name: &str) -> Error {
    match kind_of(name) {
        Some(Kind::Scalar) => err!(WrongObjectType, "{name} is not an aggregate or window function"),
        Some(Kind::Aggregate) => err!(GroupingError, "the aggregate function {name} is not allowed here"),
        Some(Kind::Window) => err!(WindowingError, "the window function {name} needs an OVER clause"),
        None => err!(UndefinedFunction, "function {name} does not exist"),
    }
}

impl<B> Definition<B> {
    pub fn check_arity(&self, name: &str, given: usize) -> Result<()> {
        let wanted = match (*self.arity.start(), *self.arity.end()) {
            _ if self.arity.contains(&given) => return Ok(()),
            (1, 1) => "1 argument".to_owned(),
            (least, MANY) => format!("{least} or more arguments"),
            (least, most) if least == most => format!("{least} arguments"),
            (least, most) => format!("{least} to {most} arguments"),
        };
        bail!(UndefinedFunction, "function {name} takes {wanted}, not {given}")
    }
}
