//! Which function each of PostgreSQL's operators is, for the types that it is given.

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::DataType::{Binary, Boolean, Int32, List, Null, Struct, Utf8};

use super::cast::explicit;
use super::coerce::{for_comparison, is_open, is_unknown, read_as, resolve};
use super::{arithmetic, array, interval, json, regex};
use crate::error::{Error, Result};
use crate::functions::args::Args;
use crate::functions::cast::is_interval;
use crate::functions::lists::struct_field;
use crate::functions::{self as spark, Context, Kernel, Operator, Typed};
use crate::types::{JSON, STRING, is_reg, is_variant};

pub fn binary(operator: Operator, left: Typed, right: Typed, ctx: &Context) -> Result<Typed> {
    use Operator::*;
    let either = |test: fn(&Typed) -> bool| test(&left) || test(&right);
    let mut operands = match operator {
        Subtract if left.data_type == JSON => return json::without(Args::new("-", vec![left, right], ctx)),
        Add | Subtract | Multiply | Divide
            if either(|side| side.data_type.is_temporal() || is_interval(&side.data_type)) =>
        {
            return interval::arithmetic(operator, left, right, ctx);
        }
        Add | Subtract | Multiply | Divide | Remainder => {
            let mut operands = resolve(vec![left, right], ctx)?;
            return arithmetic::apply(operator, operands.remove(0), operands.remove(0), ctx);
        }
        Concat => return concatenate(Args::new("||", vec![left, right], ctx)),
        Lt | LtEq | Gt | GtEq if either(|side| side.data_type == JSON) => {
            let refusal = Error::unsupported(format_args!("the operator {operator} on JSON"));
            return Err(refusal.hint("Take the value out with ->> and cast it."));
        }
        Eq | NotEq | Lt | LtEq | Gt | GtEq if width(&left).is_some() && width(&left) == width(&right) => {
            return compare_rows(operator, &left, &right, ctx);
        }
        Eq | NotEq | Lt | LtEq | Gt | GtEq | NullSafeEq => for_comparison(vec![left, right], ctx)?,
        And | Or => vec![read_as(left, &Boolean, ctx)?, read_as(right, &Boolean, ctx)?],
        ShiftLeft | ShiftRight => vec![read_as(left, &Int32, ctx)?, right],
        IntegerDivide | BitAnd | BitOr | BitXor => resolve(vec![left, right], ctx)?,
    };
    spark::binary(operator, operands.remove(0), operands.remove(0), ctx)
}

/// How many fields a row has, if the value is one.
fn width(value: &Typed) -> Option<usize> {
    match &value.data_type {
        special if is_variant(special) || is_reg(special) => None,
        Struct(fields) => Some(fields.len()).filter(|width| *width > 0),
        _ => None,
    }
}

fn field_at(row: &Typed, at: usize) -> Typed {
    let data_type = if let Struct(fields) = &row.data_type { fields[at].data_type().clone() } else { Null };
    let returns = if data_type == Utf8 { STRING } else { data_type };
    let kernel =
        Kernel::new(format!("field_{at}"), returns, move |batch| struct_field(batch.arrays[0].as_struct(), at));
    kernel.call(vec![row.clone()])
}

/// Field by field, so that a NULL makes the answer unknown unless an earlier field has settled it.
fn compare_rows(operator: Operator, left: &Typed, right: &Typed, ctx: &Context) -> Result<Typed> {
    use Operator::{And, Eq, Gt, GtEq, NotEq, Or};
    let fields = |operator, at| binary(operator, field_at(left, at), field_at(right, at), ctx);
    let last = width(left).unwrap_or(1) - 1;
    (0..last).rev().try_fold(fields(operator, last)?, |rest, at| match operator {
        Eq => spark::binary(And, fields(Eq, at)?, rest, ctx),
        NotEq => spark::binary(Or, fields(NotEq, at)?, rest, ctx),
        _ => {
            let settles = fields(if matches!(operator, Gt | GtEq) { Gt } else { Operator::Lt }, at)?;
            spark::case(vec![(fields(Eq, at)?, rest)], Some(settles), ctx)
        }
    })
}

fn concatenate(args: Args) -> Result<Typed> {
    let all_are = |wanted| {
        args.values.iter().any(|value| value.data_type == wanted)
            && args.values.iter().all(|value| value.data_type == wanted || is_open(value))
    };
    let is_array = |index: usize| matches!(args.values[index].data_type, List(_));
    // Beside an array, a literal is another array.
    let is_element = |index: usize| {
        let value = &args.values[index];
        let spells_array = is_unknown(value) && value.as_text().is_none_or(|text| text.trim_start().starts_with('{'));
        !(is_array(index) || value.data_type.is_null() || spells_array)
    };
    let name = match (is_array(0), is_array(1)) {
        (true, _) if is_element(1) => "array_append",
        (_, true) if is_element(0) => "array_prepend",
        (true, _) | (_, true) => "array_cat",
        _ if all_are(JSON) => "jsonb_concat",
        _ if all_are(Binary) => return spark::scalar("concat", resolve(args.values, args.ctx)?, args.ctx),
        _ => {
            let texts = args.values.into_iter().map(|value| explicit(value, &STRING, args.ctx));
            return spark::scalar("concat", texts.collect::<Result<_>>()?, args.ctx);
        }
    };
    super::scalar(name, args.values, args.ctx)
}

/// The operators that Spark lacks.
pub fn symbolic(symbol: &str, left: Typed, right: Typed, ctx: &Context) -> Result<Typed> {
    let on_arrays = matches!(left.data_type, List(_)) || matches!(right.data_type, List(_));
    let args = Args::new(symbol, vec![left, right], ctx);
    let function = match symbol {
        "~" | "~*" => return regex::matches(args, symbol.ends_with('*')),
        "!~" | "!~*" => return spark::not(regex::matches(args, symbol.ends_with('*'))?),
        "&&" => return array::overlaps(args),
        "@>" if on_arrays => return array::contains(args),
        "<@" if on_arrays => return array::contains(args.swapped(0, 1)),
        "@>" => return json::contains(args),
        "<@" => return json::contains(args.swapped(0, 1)),
        "->" | "->>" => return json::member(args, symbol == "->>"),
        "#>" | "#>>" => return json::at_path(args, symbol == "#>>"),
        "?" => "jsonb_exists",
        "?|" => "jsonb_exists_any",
        "?&" => "jsonb_exists_all",
        "#-" => "jsonb_delete_path",
        "^" => "power",
        "^@" => return spark::scalar("starts_with", args.values, ctx),
        _ => return Err(Error::unsupported(format_args!("the operator {symbol}"))),
    };
    super::scalar(function, args.values, ctx)
}
