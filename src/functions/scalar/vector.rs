//! Arrays of floats as vectors. One that has a NULL in it counts as NULL.

use datafusion::arrow::array::Array;
use datafusion::arrow::datatypes::DataType::Float32;

use crate::bail;
use crate::error::Result;
use crate::functions::Typed;
use crate::functions::args::Args;
use crate::functions::datum::{Datum, build};
use crate::functions::lists::Lists;
use crate::functions::registry::{Definition, Scalar, define};
use crate::functions::row::Column;
use crate::types::array_of;

pub const FUNCTIONS: &[Definition<Scalar>] = &[
    define("vector_inner_product", 2..=2, |a| of_pair(a, |a, b| Some(dot(a, b)))),
    define("vector_cosine_similarity", 2..=2, |a| {
        of_pair(a, |a, b| Some((dot(a, a) * dot(b, b)).sqrt()).filter(|it| *it != 0.0).map(|it| dot(a, b) / it))
    }),
    define("vector_l2_distance", 2..=2, |a| {
        of_pair(a, |a, b| Some(a.iter().zip(b).fold(0.0, |sum, (a, b)| sum + (a - b) * (a - b)).sqrt()))
    }),
    define("vector_norm", 1..=2, |a| with_norm(a, false)),
    define("vector_normalize", 1..=2, |a| with_norm(a, true)),
];

pub fn vectors(array: &dyn Array) -> Result<Vec<Option<Vec<f64>>>> {
    let lists = Lists::of(array)?;
    let values = Column::new(&lists.values);
    let vector = |row| lists.range(row)?.map(|at| (!values.is_null(at)).then(|| values.double(at))).collect();
    Ok((0..lists.rows()).map(vector).collect())
}

pub fn check_dimensions(a: &[f64], b: &[f64]) -> Result<()> {
    if a.len() != b.len() {
        bail!(DataException, "vectors of {} and {} elements cannot be combined", a.len(), b.len());
    }
    Ok(())
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).fold(0.0, |sum, (a, b)| sum + a * b)
}

fn of_pair(args: Args, f: fn(&[f64], &[f64]) -> Option<f64>) -> Result<Typed> {
    args.taking(&[array_of(Float32)])?.arrays(Float32, move |batch| {
        let (left, right) = (vectors(&batch.arrays[0])?, vectors(&batch.arrays[1])?);
        let one = |row: usize| match (&left[row % left.len()], &right[row % right.len()]) {
            (Some(a), Some(b)) => check_dimensions(a, b).map(|()| f(a, b).map_or(Datum::Null, Datum::Double)),
            _ => Ok(Datum::Null),
        };
        build((0..batch.rows).map(one).collect::<Result<_>>()?, &Float32)
    })
}

fn with_norm(args: Args, divides: bool) -> Result<Typed> {
    let returns = if divides { array_of(Float32) } else { Float32 };
    let args = args.or(1, Typed::literal(2_f32.into())).taking(&[array_of(Float32), Float32])?;
    args.arrays(returns.clone(), move |batch| {
        let degrees = Column::new(&batch.arrays[1]);
        let one = |(row, vector): (usize, Option<Vec<f64>>)| {
            let Some(vector) = vector.filter(|_| !degrees.is_null(row)) else { return Ok(Datum::Null) };
            let norm = match degrees.double(row) {
                1.0 => vector.iter().fold(0.0, |sum, x| sum + x.abs()),
                2.0 => dot(&vector, &vector).sqrt(),
                f64::INFINITY => vector.iter().fold(0.0, |most, x| x.abs().max(most)),
                _ => bail!(InvalidParameterValue, "the degree of a norm must be 1, 2 or infinity"),
            };
            Ok(match divides {
                false => Datum::Double(norm),
                true if norm == 0.0 && !vector.is_empty() => Datum::Null,
                true => Datum::Parts(vector.iter().map(|x| Datum::Double(x / norm)).collect()),
            })
        };
        build(vectors(&batch.full(0)?)?.into_iter().enumerate().map(one).collect::<Result<_>>()?, &returns)
    })
}
