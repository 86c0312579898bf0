//! Functions of VARIANT values.

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::DataType::{Boolean, Int32};
use parquet_variant::Variant;

use super::text::texts;
use crate::error::Result;
use crate::functions::args::{Args, Compiled, forgiving};
use crate::functions::cast::variant::{fits_variant, from_variants, to_variants};
use crate::functions::datum::{Datum, build};
use crate::functions::json::Grammar;
use crate::functions::json::path::{self, Step};
use crate::functions::kernel::Batch;
use crate::functions::registry::{Definition, MANY, Scalar, define};
use crate::functions::row::{Column, Output};
use crate::functions::variant::{self, Edit, Tree, Value};
use crate::functions::{CastMode, Typed, boolean, cast, options};
use crate::types::{self, STRING, is_variant};
use crate::{bail, err};

pub const FUNCTIONS: &[Definition<Scalar>] = &[
    define("parse_json", 1..=1, parse),
    define("try_parse_json", 1..=1, |a| parse(a.lenient())),
    define("to_variant_object", 1..=1, |a| match a.type_of(0) {
        nested if nested.is_nested() && !is_variant(&nested) && fits_variant(&nested, true) => {
            a.arrays(types::variant(), |batch| to_variants(&batch.arrays[0]))
        }
        _ => Err(a.mismatch(0, "a struct, an array, or a map with string keys")),
    }),
    define("variant_get", 2..=3, |a| get(a, CastMode::Explicit)),
    define("try_variant_get", 2..=3, |a| get(a, CastMode::Try)),
    define("is_variant_null", 1..=1, |a| {
        of_variant(a)?.arrays(Boolean, |batch| each(batch, |value| Some(matches!(value, Some(Variant::Null)))))
    }),
    define("is_valid_variant", 1..=1, |a| {
        of_variant(a)?.arrays(Boolean, |batch| {
            let is_valid = |row| variant::at(&batch.arrays[0], row).transpose().map(|value| value.is_ok());
            Output::collect((0..batch.rows).map(is_valid).collect::<Vec<_>>())
        })
    }),
    define("schema_of_variant", 1..=1, |a| {
        of_variant(a)?.arrays(STRING, |batch| each(batch, |value| Some(variant::infer(&value?).as_variant_schema())))
    }),
    define("variant_strip_nulls", 1..=2, |a| {
        rewrite(of_variant(a)?.or(1, boolean(true)).coerce(1, &Boolean)?, 2, |mut tree, _, columns, row| {
            tree.strip_nulls(columns[1].int(row) != 0);
            tree.encode()
        })
    }),
    define("variant_delete", 2..=MANY, delete),
    define("variant_set", 3..=4, set),
    define("try_variant_set", 3..=4, |a| set(a.lenient())),
    define("variant_insert", 3..=3, |a| put(a, |value, _| Edit::Insert(value))),
    define("try_variant_insert", 3..=3, |a| put(a.lenient(), |value, _| Edit::Insert(value))),
    define("variant_array_append", 3..=3, |a| put(a, |value, _| Edit::Append(value))),
    define("try_variant_array_append", 3..=3, |a| put(a.lenient(), |value, _| Edit::Append(value))),
];

/// Bounds the depth of what an edit can make.
const MAX_STEPS: usize = 200;

pub fn of_variant(args: Args) -> Result<Args> {
    args.coerce(0, &types::variant())
}

fn each<T: Output>(batch: &Batch, f: impl Fn(Option<Value>) -> Option<T>) -> Result<ArrayRef> {
    T::collect((0..batch.rows).map(|row| variant::at(&batch.arrays[0], row).map(&f)).collect::<Result<_>>()?)
}

/// The elements of an array or the fields of an object, as structs of a position, a key and a value.
pub fn children(args: Args) -> Result<Typed> {
    let fields = [("pos", Int32), ("key", STRING), ("value", types::variant())];
    let returns = types::array_of(types::struct_of(fields.map(|(name, data_type)| (name.to_owned(), data_type))));
    of_variant(args)?.arrays(returns.clone(), move |batch| {
        let one = |row| {
            let children: Vec<_> = match variant::at(&batch.arrays[0], row)? {
                Some(Variant::List(list)) => list.iter().map(|value| (Datum::Null, value)).collect(),
                Some(Variant::Object(object)) => object.iter().map(|(key, value)| (Datum::text(key), value)).collect(),
                _ => Vec::new(),
            };
            let child = |(at, (key, value))| Ok(Datum::Parts(vec![Datum::Int(at), key, Tree::of(value).encode()?]));
            (0..).zip(children).map(child).collect::<Result<_>>().map(Datum::Parts)
        };
        build((0..batch.rows).map(one).collect::<Result<_>>()?, &returns)
    })
}

fn parse(args: Args) -> Result<Typed> {
    texts(args)?.data(types::variant(), |row| match Grammar::default().parse(row.text(0)) {
        Some(json) => Tree::of_json(&json)?.encode(),
        None => bail!(InvalidTextRepresentation, "malformed JSON"),
    })
}

fn steps(text: &str) -> Result<Vec<Step>> {
    let steps =
        path::parse(text, &['\'', '"']).filter(|steps| !steps.contains(&Step::Each) && steps.len() <= MAX_STEPS);
    steps.ok_or_else(|| {
        err!(SyntaxError, "'{text}' is not a path into a variant").hint("Write it as in $.items[0]['unit price'].")
    })
}

fn get(args: Args, mode: CastMode) -> Result<Typed> {
    let to = if args.values.len() > 2 { options::schema(&args, 2)? } else { types::variant() };
    let args = of_variant(args)?.coerce(1, &STRING)?;
    let (path, zone) = (Compiled::new(&args.values[1], steps)?, args.ctx.time_zone);
    args.arrays(to.clone(), move |batch| {
        let paths = Column::new(&batch.arrays[1]);
        let find = |row| match variant::at(&batch.arrays[0], row)? {
            Some(value) if !paths.is_null(row) => path.with(paths.text(row), |path| Ok(variant::find(value, path))),
            _ => Ok(None),
        };
        from_variants(&(0..batch.rows).map(find).collect::<Result<Vec<_>>>()?, &to, mode, zone)
    })
}

/// Makes a new variant from the first argument, in each row where none of the first `strict` arguments is NULL.
fn rewrite(
    args: Args,
    strict: usize,
    f: impl for<'a> Fn(Tree<'a>, &'a Batch, &[Column], usize) -> Result<Datum> + Send + Sync + 'static,
) -> Result<Typed> {
    let lenient = args.lenient;
    args.arrays(types::variant(), move |batch| {
        let columns = batch.columns();
        let one = |row| match variant::at(&batch.arrays[0], row)? {
            Some(value) if !columns.iter().take(strict).any(|column| column.is_null(row)) => {
                Ok(forgiving(lenient, f(Tree::of(value), batch, &columns, row))?.unwrap_or_default())
            }
            _ => Ok(Datum::Null),
        };
        build((0..batch.rows).map(one).collect::<Result<_>>()?, &types::variant())
    })
}

/// The path to a part of a variant, which is never the whole.
fn part_steps(text: &str) -> Result<Vec<Step>> {
    if text == "$" {
        bail!(SyntaxError, "the path must lead to a part of the variant");
    }
    steps(text)
}

fn delete(args: Args) -> Result<Typed> {
    rewrite(args.taking(&[types::variant(), STRING])?, 1, |mut tree, _, columns, row| {
        for paths in columns[1..].iter().filter(|paths| !paths.is_null(row)) {
            tree.edit(&part_steps(paths.text(row))?, Edit::Delete)?;
        }
        tree.encode()
    })
}

fn set(args: Args) -> Result<Typed> {
    put(args, |value, creates| if creates { Edit::Set(value) } else { Edit::Replace(value) })
}

fn put(args: Args, edit: for<'a> fn(Tree<'a>, bool) -> Edit<'a>) -> Result<Typed> {
    let mut args = of_variant(args)?.coerce(1, &STRING)?.or(3, boolean(true)).coerce(3, &Boolean)?;
    args.values[2] = cast(args.get(2), &types::variant(), CastMode::Explicit, args.ctx)?;
    rewrite(args, 4, move |mut tree, batch, columns, row| {
        let (path, edit) = (columns[1].text(row), edit(Tree::of_row(&batch.arrays[2], row)?, columns[3].int(row) != 0));
        tree.edit(&if matches!(edit, Edit::Append(_)) { steps(path)? } else { part_steps(path)? }, edit)?;
        tree.encode()
    })
}
