//! The fields that an interval's type spans, such as HOUR TO MINUTE.
//!
//! Arrow's types do not keep them, so they travel beside the type in [`Typed`]. They decide how an interval prints and
//! what it counts when it is cast to a number. Where they are not known, it prints in full and the cast is refused.

use datafusion::arrow::datatypes::{DataType, i256};
use tarn_sql::sqlparser::ast;

use super::args::Args;
use super::calendar::{SECOND, fraction_text};
use super::cast::is_interval;
use super::decimal::{Shape, divide_half_up, wide_power_of_ten};
use super::interval::{FIELDS, Span, Unit};
use super::recipe::{Making, note};
use super::row::overflow;
use super::{CastMode, Context, Typed, cast};
use crate::error::Result;
use crate::types::{DAY_TIME_INTERVAL, YEAR_MONTH_INTERVAL, map_entry, sql_name};
use crate::{bail, err};

const NAMES: [&str; 6] = ["YEAR", "MONTH", "DAY", "HOUR", "MINUTE", "SECOND"];

/// Positions in [`FIELDS`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Qualifier {
    first: usize,
    last: usize,
}

impl Qualifier {
    pub(super) const DAY: Self = Self { first: 2, last: 2 };

    /// A unit that is not a field counts as the nearest that is: a week as DAY, a millisecond as SECOND.
    pub(super) fn of_unit(unit: Unit) -> Self {
        let divides = |field: &(Unit, char, i64)| match (unit, field.0) {
            (Unit::Months(size), Unit::Months(field)) | (Unit::Micros(size), Unit::Micros(field)) => size >= field,
            _ => false,
        };
        let position = FIELDS.iter().position(divides).unwrap_or(FIELDS.len() - 1);
        Self { first: position, last: position }
    }

    /// The fields of a type that is written with some.
    pub fn of(name: &ast::DataType) -> Option<Self> {
        let ast::DataType::Interval { fields: Some(fields), .. } = name else { return None };
        fields.to_string().split(' ').filter_map(Unit::parse).map(Self::of_unit).reduce(Self::union)
    }

    pub(super) fn full(data_type: &DataType) -> Option<Self> {
        [Self { first: 0, last: 1 }, Self { first: 2, last: 5 }].into_iter().find(|it| it.data_type() == *data_type)
    }

    pub(super) fn union(self, other: Self) -> Self {
        Self { first: self.first.min(other.first), last: self.last.max(other.last) }
    }

    /// The fields that span all the intervals among some values, if those of each are known.
    pub fn common<'a>(values: impl IntoIterator<Item = &'a Typed>) -> Option<Self> {
        let mut known = values
            .into_iter()
            .filter(|value| holds_intervals(&value.data_type) && !value.as_literal().is_some_and(|it| it.is_null()))
            .map(|value| value.qualifier);
        let first = known.next()??;
        known.try_fold(first, |all, next| next.filter(|it| it.data_type() == all.data_type()).map(|it| it.union(all)))
    }

    pub(super) fn data_type(self) -> DataType {
        if self.last < 2 { YEAR_MONTH_INTERVAL } else { DAY_TIME_INTERVAL }
    }

    fn size(field: usize) -> i64 {
        let (Unit::Months(size) | Unit::Micros(size)) = FIELDS[field].0;
        size
    }

    fn name(self) -> String {
        let (first, last) = (NAMES[self.first], NAMES[self.last]);
        if first == last { first.to_owned() } else { format!("{first} TO {last}") }
    }

    pub(super) fn type_name(self, data_type: &DataType) -> String {
        sql_name(data_type).replace(&sql_name(&self.data_type()), &format!("interval {}", self.name().to_lowercase()))
    }

    pub(super) fn text(self, value: i64) -> String {
        let (mut text, mut rest) = (if value < 0 { "-" } else { "" }.to_owned(), value.unsigned_abs());
        for (field, (unit, separator, _)) in FIELDS.iter().enumerate().take(self.last + 1).skip(self.first) {
            let (size, width) = (Self::size(field).unsigned_abs(), if field > 2 { 2 } else { 1 });
            text.extend((field > self.first).then_some(separator));
            text += &format!("{:0width$}", rest / size);
            rest %= size;
            if *unit == Unit::Micros(SECOND) {
                text += &fraction_text(rest as i64);
            }
        }
        format!("INTERVAL '{text}' {}", self.name())
    }

    /// A cast to the interval type of these fields. A number counts the last, and what is finer than that is dropped.
    pub fn cast(self, value: Typed, mode: CastMode, ctx: &Context) -> Result<Typed> {
        let _call = note(Making::IntervalCast(self, mode), [&value], Some(ctx));
        let (to, size, name) = (self.data_type(), Self::size(self.last), format!("cast_as_interval {}", self.name()));
        let step = if size == SECOND { 1 } else { size };
        let fit = move |value: Option<i128>| {
            let fits = |value: &i64| self.last >= 2 || i32::try_from(*value).is_ok();
            let value = value.and_then(|value| i64::try_from(value).ok()).filter(fits);
            value.map(|value| value - value % step).ok_or_else(|| overflow(&self.data_type()))
        };
        let from = value.data_type.clone();
        let value = if from.is_null() { cast(value, &to, mode, ctx)? } else { value };
        let args = Args::new(&name, vec![value], ctx);
        let args = if mode == CastMode::Try { args.lenient() } else { args };
        let result = match Shape::of(&from) {
            Some(shape) => args.try_rows(to, move |row| {
                let amount = i256::from_i128(row.unscaled(0)).wrapping_mul(i256::from_i128(size.into()));
                fit(divide_half_up(amount, wide_power_of_ten(shape.scale)))
            }),
            None if from.is_string() => args.try_rows(to, move |row| {
                let span = Span::of_fields(row.text(0), NAMES[self.first], NAMES[self.last]);
                match span.or_else(|| Span::parse(row.text(0))) {
                    Some(Span { months: Some(value), micros: None, .. }) if self.last < 2 => fit(Some(value.into())),
                    Some(Span { months: None, micros: Some(value), .. }) if self.last >= 2 => fit(Some(value.into())),
                    _ => Err(err!(InvalidDatetimeFormat, "the text is not a valid INTERVAL {}", self.name())),
                }
            }),
            None if from == to || from.is_null() => args.try_rows(to, move |row| fit(Some(row.unscaled(0)))),
            None => bail!(CannotCoerce, "cannot cast {} to {}", sql_name(&from), self.type_name(&to)),
        };
        Ok(result?.qualified(Some(self)))
    }

    /// How many of the last field an interval holds.
    pub(super) fn count(self, value: Typed, ctx: &Context) -> Result<Typed> {
        let args = Args::new(NAMES[self.last], vec![value], ctx);
        match Self::size(self.last) {
            SECOND => args.rows(DataType::Decimal128(19, 6), |row| row.unscaled(0)),
            size => args.rows(DataType::Int64, move |row| row.int(0) / size),
        }
    }
}

impl Typed {
    /// Gives the intervals in this value these fields, if it holds any.
    pub fn qualified(self, qualifier: Option<Qualifier>) -> Self {
        Self { qualifier: qualifier.filter(|_| holds_intervals(&self.data_type)), ..self }
    }
}

fn holds_intervals(data_type: &DataType) -> bool {
    match (data_type, map_entry(data_type)) {
        (_, Some((key, value))) => holds_intervals(key.data_type()) || holds_intervals(value.data_type()),
        (DataType::List(item), _) => holds_intervals(item.data_type()),
        (DataType::Struct(fields), _) => fields.iter().any(|field| holds_intervals(field.data_type())),
        _ => is_interval(data_type),
    }
}

/// The functions whose result has the fields of their arguments.
const KEEPING: &str = "abs any_value approx_percentile array array_agg array_max array_min coalesce collect_list \
    collect_set element_at first first_value greatest ifnull lag last last_value lead least map max min mode negative \
    nth_value nullif nvl percentile_approx positive sort_array sum try_sum";
/// Those whose result has every field.
const FILLING: &str = "avg make_dt_interval make_ym_interval mean median percentile percentile_cont try_avg";

/// Gives a function's result its fields, from those that its arguments have in common.
pub(super) fn of_result(function: &str, given: Option<Qualifier>, result: Typed) -> Typed {
    let is_among = |names: &str| names.split(' ').any(|name| name == function);
    let qualifier = match result.qualifier {
        _ if !holds_intervals(&result.data_type) => None,
        _ if is_among(FILLING) => Qualifier::full(&result.data_type),
        own if is_among(KEEPING) => given.or(own),
        own => own,
    };
    Typed { qualifier, ..result }
}
