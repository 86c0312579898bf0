//! The built-in functions that take arguments by name, as in `mask(s, digitChar => '#')`.

use crate::error::{Error, Result};
use crate::functions::{self, Typed, string};
use crate::types::same_name;
use crate::{bail, err};

const INTERVAL_FIELDS: [&str; 7] = ["years", "months", "weeks", "days", "hours", "mins", "secs"];

/// The name of each parameter, and its default if it has one.
fn parameters(function: &str) -> Vec<(&'static str, Option<Typed>)> {
    match function.strip_suffix("_outer").unwrap_or(function) {
        "explode" | "posexplode" => vec![("collection", None)],
        "inline" | "variant_explode" => vec![("input", None)],
        "make_interval" => INTERVAL_FIELDS.map(|field| (field, Some(Typed::literal(0.into())))).into(),
        "mask" => vec![
            ("str", None),
            ("upperChar", Some(string("X"))),
            ("lowerChar", Some(string("x"))),
            ("digitChar", Some(string("n"))),
            ("otherChar", Some(functions::null())),
        ],
        _ => Vec::new(),
    }
}

/// The arguments that follow the first `given` ones, in the order of the parameters.
pub(super) fn in_order(function: &str, given: usize, mut named: Vec<(String, Typed)>) -> Result<Vec<Typed>> {
    let Some((first, _)) = named.first() else { return Ok(Vec::new()) };
    let parameters = parameters(function);
    if parameters.is_empty() {
        return Err(Error::unsupported(format_args!("the named argument {first} of {function}")));
    }
    let mut taken = vec![false; parameters.len()];
    for (name, _) in &named {
        let at = parameters.iter().position(|(parameter, _)| same_name(parameter, name));
        let at = at.ok_or_else(|| err!(UndefinedFunction, "function {function} has no parameter {name}"))?;
        if at < given || std::mem::replace(&mut taken[at], true) {
            bail!(SyntaxError, "the parameter {name} of {function} is given twice");
        }
    }
    let value = |(parameter, default): (&str, Option<Typed>)| {
        let found = named.iter().position(|(name, _)| same_name(name, parameter)).map(|at| named.swap_remove(at).1);
        found.or(default).ok_or_else(|| err!(UndefinedFunction, "function {function} needs its parameter {parameter}"))
    };
    parameters.into_iter().skip(given).map(value).collect()
}

pub(super) fn positional_after_named() -> Error {
    err!(SyntaxError, "a positional argument cannot follow a named one")
}
