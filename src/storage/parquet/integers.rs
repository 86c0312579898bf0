//! Integers, dates, timestamps and short decimals as the whole numbers that they are stored as, in as few bytes as
//! their range needs.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, PrimitiveArray};
use datafusion::arrow::buffer::{NullBuffer, ScalarBuffer};
use datafusion::arrow::datatypes::*;

use super::selection::{Selection, bits_of};

#[derive(Clone)]
pub struct Integers {
    /// What they unpack to.
    data_type: DataType,
    /// Each value is this plus its offset.
    base: i64,
    offsets: Offsets,
    nulls: Option<NullBuffer>,
    /// The least and the greatest value, once packed.
    bounds: Option<(i64, i64)>,
}

#[derive(Clone)]
enum Offsets {
    U8(ScalarBuffer<u8>),
    U16(ScalarBuffer<u16>),
    I32(ScalarBuffer<i32>),
    I64(ScalarBuffer<i64>),
}

/// Compiles `$body` for each width.
macro_rules! with_offsets {
    ($integers:expr, $offsets:ident => $body:expr) => {
        match &$integers.offsets {
            Offsets::U8($offsets) => $body,
            Offsets::U16($offsets) => $body,
            Offsets::I32($offsets) => $body,
            Offsets::I64($offsets) => $body,
        }
    };
}

trait Offset: ArrowNativeType + Ord + Into<i64> + TryFrom<i128> {
    const RANGE: (Self, Self);

    fn added_to(self, base: i64) -> i64 {
        base.wrapping_add(self.into())
    }
}

macro_rules! offsets {
    ($($type:ty),*) => { $(impl Offset for $type { const RANGE: (Self, Self) = (Self::MIN, Self::MAX); })* };
}
offsets!(u8, u16, i32, i64);

/// Whether a whole number means the same in both types.
pub fn count_alike(a: &DataType, b: &DataType) -> bool {
    match (a, b) {
        (DataType::Timestamp(a, _), DataType::Timestamp(b, _)) => a == b,
        (DataType::Decimal128(_, a), DataType::Decimal128(_, b)) => a == b,
        _ => a == b || (a.is_signed_integer() && b.is_signed_integer()),
    }
}

impl Integers {
    /// `None` unless every value is a whole number of 64 bits at most.
    pub fn of(array: &dyn Array) -> Option<Self> {
        fn values<T: ArrowPrimitiveType>(array: &dyn Array) -> ScalarBuffer<T::Native> {
            array.as_primitive::<T>().values().clone()
        }
        let offsets = match array.data_type() {
            DataType::Int8 => Offsets::I32(values::<Int8Type>(array).iter().map(|v| i32::from(*v)).collect()),
            DataType::Int16 => Offsets::I32(values::<Int16Type>(array).iter().map(|v| i32::from(*v)).collect()),
            DataType::Int32 => Offsets::I32(values::<Int32Type>(array)),
            DataType::Int64 => Offsets::I64(values::<Int64Type>(array)),
            DataType::Date32 => Offsets::I32(values::<Date32Type>(array)),
            DataType::Timestamp(TimeUnit::Microsecond, _) => Offsets::I64(values::<TimestampMicrosecondType>(array)),
            DataType::Decimal32(..) => Offsets::I32(values::<Decimal32Type>(array)),
            DataType::Decimal64(..) => Offsets::I64(values::<Decimal64Type>(array)),
            DataType::Decimal128(..) => {
                let wide = values::<Decimal128Type>(array);
                let fit = wide.iter().fold(true, |fit, value| fit & i64::try_from(*value).is_ok());
                Offsets::I64(fit.then(|| wide.iter().map(|value| *value as i64).collect())?)
            }
            _ => return None,
        };
        let data_type = match array.data_type() {
            DataType::Decimal32(precision, scale) | DataType::Decimal64(precision, scale) => {
                DataType::Decimal128(*precision, *scale)
            }
            other => other.clone(),
        };
        let nulls = array.nulls().filter(|nulls| nulls.null_count() > 0).cloned();
        Some(Self { data_type, base: 0, offsets, nulls, bounds: None })
    }

    /// `rows` BIGINTs that count up from `first`.
    pub fn counting(first: i64, rows: u16) -> Self {
        let offsets = Offsets::U16((0..rows).collect());
        Self { data_type: DataType::Int64, base: first, offsets, nulls: None, bounds: None }
    }

    /// The same values, smaller and with their bounds known.
    pub fn packed(self) -> Self {
        fn narrow<N: ArrowNativeType>(wide: &Integers, base: i64, cut: fn(i64) -> N) -> ScalarBuffer<N> {
            with_offsets!(wide, offsets => offsets.iter().map(|it| cut(it.added_to(wide.base).wrapping_sub(base))).collect())
        }
        let Some((least, greatest)) = self.extremes() else { return self };
        let (base, offsets) = match greatest.abs_diff(least) {
            0..0x100 => (least, Offsets::U8(narrow(&self, least, |offset| offset as u8))),
            0x100..0x1_0000 => (least, Offsets::U16(narrow(&self, least, |offset| offset as u16))),
            0x1_0000..0x8000_0000 => (least, Offsets::I32(narrow(&self, least, |offset| offset as i32))),
            _ => (self.base, self.offsets),
        };
        Self { base, offsets, bounds: Some((least, greatest)), ..self }
    }

    pub fn data_type(&self) -> &DataType {
        &self.data_type
    }

    pub fn size(&self) -> usize {
        with_offsets!(self, offsets => offsets.inner().capacity())
            + self.nulls.as_ref().map_or(0, |nulls| nulls.buffer().capacity())
    }

    pub fn bounds(&self) -> Option<(i64, i64)> {
        self.bounds
    }

    /// The least and the greatest value, if there is one.
    pub fn extremes(&self) -> Option<(i64, i64)> {
        let (mut least, mut greatest) = (i64::MAX, i64::MIN);
        self.for_each(|value| (least, greatest) = (least.min(value), greatest.max(value)));
        (least <= greatest).then_some((least, greatest))
    }

    pub fn get(&self, row: usize) -> Option<i64> {
        let is_present = self.nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
        is_present.then(|| with_offsets!(self, offsets => offsets[row].added_to(self.base)))
    }

    /// Visits each value that is not NULL.
    pub fn for_each(&self, mut visit: impl FnMut(i64)) {
        with_offsets!(self, offsets => match &self.nulls {
            None => offsets.iter().for_each(|offset| visit(offset.added_to(self.base))),
            Some(nulls) => nulls.valid_indices().for_each(|row| visit(offsets[row].added_to(self.base))),
        });
    }

    /// Keeps the rows from `low` to `high`, both included.
    pub fn keep_between(&self, low: i64, high: i64, selection: &mut Selection) {
        fn keep<N: Offset>(offsets: &[N], low: i128, high: i128, selection: &mut Selection) {
            let (least, greatest): (i64, i64) = (N::RANGE.0.into(), N::RANGE.1.into());
            match (N::try_from(low.max(least.into())), N::try_from(high.min(greatest.into()))) {
                (Ok(low), Ok(high)) => selection.keep(bits_of(offsets, |offset| (low <= offset) & (offset <= high))),
                _ => selection.clear(),
            }
        }
        if self.bounds.is_none_or(|(least, greatest)| least < low || high < greatest) {
            let offset = |value: i64| i128::from(value) - i128::from(self.base);
            with_offsets!(self, offsets => keep(offsets, offset(low), offset(high), selection));
        }
        self.keep_present(selection);
    }

    pub fn keep_where(&self, test: impl Fn(i64) -> bool, selection: &mut Selection) {
        with_offsets!(self, offsets => selection.keep_where(offsets, |offset| test(offset.added_to(self.base))));
        self.keep_present(selection);
    }

    fn keep_present(&self, selection: &mut Selection) {
        self.nulls.iter().for_each(|nulls| selection.keep(nulls.inner().clone()));
    }

    pub fn unpack(&self, selection: &Selection) -> ArrayRef {
        match self.data_type {
            DataType::Int8 => self.unpack_as::<Int8Type>(selection, |value| value as i8),
            DataType::Int16 => self.unpack_as::<Int16Type>(selection, |value| value as i16),
            DataType::Int32 => self.unpack_as::<Int32Type>(selection, |value| value as i32),
            DataType::Date32 => self.unpack_as::<Date32Type>(selection, |value| value as i32),
            DataType::Timestamp(..) => self.unpack_as::<TimestampMicrosecondType>(selection, |value| value),
            DataType::Decimal128(..) => self.unpack_as::<Decimal128Type>(selection, i128::from),
            _ => self.unpack_as::<Int64Type>(selection, |value| value),
        }
    }

    fn unpack_as<T: ArrowPrimitiveType>(&self, selection: &Selection, to: impl Fn(i64) -> T::Native) -> ArrayRef {
        let (base, rows) = (self.base, selection.indices().map(|rows| &rows.values()[..]));
        let values: Vec<T::Native> = with_offsets!(self, offsets => match (rows, &offsets[..]) {
            (None, offsets) => offsets.iter().map(|offset| to(offset.added_to(base))).collect(),
            (Some(rows), offsets) => rows.iter().map(|row| to(offsets[*row as usize].added_to(base))).collect(),
        });
        let nulls = self.nulls.as_ref().map(|nulls| match rows {
            None => nulls.clone(),
            Some(rows) => bits_of(rows, |row| nulls.is_valid(row as usize)).into(),
        });
        Arc::new(PrimitiveArray::<T>::new(values.into(), nulls).with_data_type(self.data_type.clone()))
    }
}
