//! Values that differ from row to row. A seed gives the sequence that Spark gives its first partition.

use std::sync::atomic::{AtomicI64, Ordering};

use datafusion::arrow::datatypes::DataType::{self, Float64, Int64};
use parking_lot::Mutex;
use rand::seq::SliceRandom;

use super::array::element_type;
use super::hash::murmur3;
use super::text::check_length;
use crate::error::Result;
use crate::functions::args::Args;
use crate::functions::kernel::Kernel;
use crate::functions::lists::Lists;
use crate::functions::registry::{Definition, Scalar, define};
use crate::functions::row::Output;
use crate::functions::{CastMode, Operator, Typed, binary, cast, common_type};
use crate::types::{STRING, array_of};
use crate::{bail, err};

pub const FUNCTIONS: &[Definition<Scalar>] = &[
    define("rand random", 0..=1, |a| draw(&a, 0, Float64, Generator::double)),
    define("randn", 0..=1, |a| draw(&a, 0, Float64, Generator::gaussian)),
    define("randstr", 1..=2, random_text),
    define("uniform", 2..=3, uniform),
    define("uuid", 0..=0, |a| draw(&a, 0, STRING, |_| uuid::Uuid::new_v4().to_string())),
    define("shuffle", 1..=1, shuffle),
    define("monotonically_increasing_id", 0..=0, |a| Ok(counter(a.name))),
];

/// Spark's XORShiftRandom.
struct Generator {
    state: u64,
    /// Normal values come in pairs.
    spare: Option<f64>,
}

impl Generator {
    fn new(seed: i64) -> Self {
        const SCALA_ARRAY_SEED: u32 = 0x3c07_4a61;
        let low = murmur3(&seed.to_be_bytes(), SCALA_ARRAY_SEED);
        Self { state: u64::from(murmur3(&seed.to_be_bytes(), low)) << 32 | u64::from(low), spare: None }
    }

    fn bits(&mut self, count: u32) -> u64 {
        self.state ^= self.state << 21;
        self.state ^= self.state >> 35;
        self.state ^= self.state << 4;
        self.state & ((1 << count) - 1)
    }

    fn double(&mut self) -> f64 {
        (self.bits(26) << 27 | self.bits(27)) as f64 / (1_u64 << 53) as f64
    }

    fn gaussian(&mut self) -> f64 {
        if let Some(spare) = self.spare.take() {
            return spare;
        }
        loop {
            let (x, y) = (2.0 * self.double() - 1.0, 2.0 * self.double() - 1.0);
            let square = x * x + y * y;
            if square < 1.0 && square != 0.0 {
                let factor = (-2.0 * square.ln() / square).sqrt();
                self.spare = Some(y * factor);
                return x * factor;
            }
        }
    }
}

/// A value for each row, from the seed at an index, if the call has one.
fn draw<T: Output>(
    args: &Args,
    index: usize,
    returns: DataType,
    next: impl Fn(&mut Generator) -> T + Send + Sync + 'static,
) -> Result<Typed> {
    let seed = match args.values.get(index) {
        None => None,
        Some(_) if args.is_null(index) => Some(0),
        Some(_) => Some(args.constant_integer(index)?),
    };
    let has_seed = seed.is_some();
    let seeded = seed.map(|seed| Mutex::new(Generator::new(seed)));
    let kernel = Kernel::new(args.name, returns, move |batch| {
        let fill = |generator: &mut Generator| T::collect((0..batch.rows).map(|_| Some(next(generator))).collect());
        match &seeded {
            Some(generator) => fill(&mut generator.lock()),
            None => fill(&mut Generator::new(rand::random())),
        }
    });
    let kernel = kernel.capturing(args.values.iter().map(Typed::as_literal).collect::<Vec<_>>());
    Ok(if has_seed { kernel.stateful() } else { kernel.volatile() }.call(Vec::new()))
}

fn random_text(args: Args) -> Result<Typed> {
    const CHARACTERS: &[u8; 62] = b"0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ";
    let length = usize::try_from(args.constant_integer(0)?);
    let length = length.map_err(|_| err!(InvalidParameterValue, "the length of a string cannot be negative"))?;
    check_length(length.saturating_mul(1 << 10))?;
    draw(&args, 1, STRING, move |generator| {
        let character = |_| char::from(CHARACTERS[(generator.bits(32) as i32 % 62).unsigned_abs() as usize]);
        (0..length).map(character).collect::<String>()
    })
}

fn uniform(args: Args) -> Result<Typed> {
    let ctx = args.ctx;
    let returns = match [args.type_of(0), args.type_of(1)] {
        [DataType::Float32, other] | [other, DataType::Float32] if other != Float64 => Some(DataType::Float32),
        types => common_type(&types).filter(|common| common.is_numeric() || common.is_null()),
    };
    let Some(returns) = returns else { bail!(DatatypeMismatch, "the bounds of uniform must be numbers") };
    let fraction = draw(&args, 2, Float64, Generator::double)?;
    let args = args.coerce(0, &Float64)?.coerce(1, &Float64)?;
    let offset = binary(Operator::Multiply, binary(Operator::Subtract, args.get(1), args.get(0), ctx)?, fraction, ctx)?;
    let returns = if returns.is_null() { Float64 } else { returns };
    cast(binary(Operator::Add, args.get(0), offset, ctx)?, &returns, CastMode::Explicit, ctx)
}

fn shuffle(args: Args) -> Result<Typed> {
    let kernel = Kernel::new(args.name, array_of(element_type(&args, 0)?), |batch| {
        let shuffled = Lists::of(&batch.full(0)?)?.select(|_, range| {
            let mut positions: Vec<_> = range.collect();
            positions.shuffle(&mut rand::rng());
            Ok(Some(positions))
        });
        shuffled?.finish()
    });
    Ok(kernel.volatile().call(args.values))
}

fn counter(name: &str) -> Typed {
    let next = AtomicI64::new(0);
    let kernel = Kernel::new(name, Int64, move |batch| {
        i64::collect((next.fetch_add(batch.rows as i64, Ordering::Relaxed)..).take(batch.rows).map(Some).collect())
    });
    kernel.stateful().call(Vec::new())
}
