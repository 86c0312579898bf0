//! Reading arrays a value at a time, and collecting values into arrays, for the kernels that think in rows.
//!
//! Whatever is stored as an integer (dates, timestamps and intervals too) is read and written as `i64`, so that a
//! kernel is written once for all widths.

use std::cell::Cell;
use std::sync::Arc;

use datafusion::arrow::array::*;
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute;
use datafusion::arrow::datatypes::*;

use super::cast::cast_array;
use super::kernel::Batch;
use crate::err;
use crate::error::{Error, Result};
use crate::load::room;
use crate::types::{Zone, sql_name};

enum Values<'a> {
    Int8(&'a [i8]),
    Int16(&'a [i16]),
    Int32(&'a [i32]),
    Int64(&'a [i64]),
    Float(&'a [f32]),
    Double(&'a [f64]),
    Decimal(&'a [i128]),
    Boolean(&'a BooleanArray),
    Text(&'a StringArray),
    TextView(&'a StringViewArray),
    LargeText(&'a LargeStringArray),
    Bytes(&'a BinaryArray),
    Calendar(&'a [IntervalMonthDayNano]),
    Other,
}

/// An array, downcast once. The binder has checked types, so an accessor of another type just gives a default.
pub struct Column<'a> {
    values: Values<'a>,
    nulls: Option<NullBuffer>,
    /// All ones, or zero for a single value that stands for every row.
    mask: usize,
}

impl<'a> Column<'a> {
    pub fn new(array: &'a dyn Array) -> Self {
        fn slice<T: ArrowPrimitiveType>(array: &dyn Array) -> &[T::Native] {
            array.as_primitive::<T>().values()
        }
        let values = match array.data_type() {
            DataType::Int8 => Values::Int8(slice::<Int8Type>(array)),
            DataType::Int16 => Values::Int16(slice::<Int16Type>(array)),
            DataType::Int32 => Values::Int32(slice::<Int32Type>(array)),
            DataType::Date32 => Values::Int32(slice::<Date32Type>(array)),
            DataType::Interval(IntervalUnit::YearMonth) => Values::Int32(slice::<IntervalYearMonthType>(array)),
            DataType::Int64 => Values::Int64(slice::<Int64Type>(array)),
            DataType::Timestamp(TimeUnit::Microsecond, _) => Values::Int64(slice::<TimestampMicrosecondType>(array)),
            DataType::Time64(TimeUnit::Microsecond) => Values::Int64(slice::<Time64MicrosecondType>(array)),
            DataType::Duration(TimeUnit::Microsecond) => Values::Int64(slice::<DurationMicrosecondType>(array)),
            DataType::Interval(IntervalUnit::MonthDayNano) => {
                Values::Calendar(slice::<IntervalMonthDayNanoType>(array))
            }
            DataType::Float32 => Values::Float(slice::<Float32Type>(array)),
            DataType::Float64 => Values::Double(slice::<Float64Type>(array)),
            DataType::Decimal128(..) => Values::Decimal(slice::<Decimal128Type>(array)),
            DataType::Boolean => Values::Boolean(array.as_boolean()),
            DataType::Utf8 => Values::Text(array.as_string()),
            DataType::Utf8View => Values::TextView(array.as_string_view()),
            DataType::LargeUtf8 => Values::LargeText(array.as_string()),
            DataType::Binary => Values::Bytes(array.as_binary()),
            _ => Values::Other,
        };
        Self { values, nulls: array.logical_nulls(), mask: if array.len() == 1 { 0 } else { usize::MAX } }
    }

    pub fn is_null(&self, row: usize) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row & self.mask))
    }

    pub fn int(&self, row: usize) -> i64 {
        let row = row & self.mask;
        match self.values {
            Values::Int8(values) => values[row].into(),
            Values::Int16(values) => values[row].into(),
            Values::Int32(values) => values[row].into(),
            Values::Int64(values) => values[row],
            Values::Boolean(values) => values.value(row).into(),
            _ => 0,
        }
    }

    pub fn double(&self, row: usize) -> f64 {
        match self.values {
            Values::Float(values) => values[row & self.mask].into(),
            Values::Double(values) => values[row & self.mask],
            _ => self.int(row) as f64,
        }
    }

    /// The digits of a decimal or an integer.
    pub fn unscaled(&self, row: usize) -> i128 {
        match self.values {
            Values::Decimal(values) => values[row & self.mask],
            _ => self.int(row).into(),
        }
    }

    pub fn text(&self, row: usize) -> &'a str {
        match self.values {
            Values::Text(values) => values.value(row & self.mask),
            Values::LargeText(values) => values.value(row & self.mask),
            Values::TextView(values) => values.value(row & self.mask),
            _ => "",
        }
    }

    pub fn bytes(&self, row: usize) -> &'a [u8] {
        match self.values {
            Values::Bytes(values) => values.value(row & self.mask),
            _ => self.text(row).as_bytes(),
        }
    }

    pub fn calendar(&self, row: usize) -> IntervalMonthDayNano {
        match self.values {
            Values::Calendar(values) => values[row & self.mask],
            _ => IntervalMonthDayNano::ZERO,
        }
    }
}

/// One row of a function's arguments.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    columns: &'a [Column<'a>],
    index: usize,
}

impl<'a> Row<'a> {
    pub fn width(self) -> usize {
        self.columns.len()
    }

    pub fn is_null(self, argument: usize) -> bool {
        self.columns[argument].is_null(self.index)
    }

    pub fn int(self, argument: usize) -> i64 {
        self.columns[argument].int(self.index)
    }

    pub fn double(self, argument: usize) -> f64 {
        self.columns[argument].double(self.index)
    }

    pub fn unscaled(self, argument: usize) -> i128 {
        self.columns[argument].unscaled(self.index)
    }

    pub fn text(self, argument: usize) -> &'a str {
        self.columns[argument].text(self.index)
    }

    pub fn bytes(self, argument: usize) -> &'a [u8] {
        self.columns[argument].bytes(self.index)
    }

    pub fn calendar(self, argument: usize) -> IntervalMonthDayNano {
        self.columns[argument].calendar(self.index)
    }
}

impl Batch {
    pub fn columns(&self) -> Vec<Column<'_>> {
        self.arrays.iter().map(|array| Column::new(array)).collect()
    }
}

/// Calls `f` on each row. A row with a NULL among its first `strict` columns gives NULL without a call.
pub fn map_rows<'a, T: Output>(
    columns: &'a [Column<'a>],
    rows: usize,
    strict: usize,
    f: impl Fn(Row<'a>) -> Result<T>,
) -> Result<ArrayRef> {
    T::collect(each_row(columns, rows, strict, within_room(f, T::size))?)
}

/// `f`, which fails once its results have come to more than a batch may hold.
pub fn within_room<'a, T>(
    f: impl Fn(Row<'a>) -> Result<T>,
    size: impl Fn(&T) -> usize,
) -> impl Fn(Row<'a>) -> Result<T> {
    let total = Cell::new(0_usize);
    move |row| {
        let value = f(row)?;
        if let bytes @ 1.. = size(&value) {
            total.set(total.get().saturating_add(bytes));
            room::check(total.get())?;
        }
        Ok(value)
    }
}

pub fn each_row<'a, T>(
    columns: &'a [Column<'a>],
    rows: usize,
    strict: usize,
    f: impl Fn(Row<'a>) -> Result<T>,
) -> Result<Vec<Option<T>>> {
    let nullable: Vec<_> = columns.iter().take(strict).filter(|column| column.nulls.is_some()).collect();
    let mut values = Vec::with_capacity(rows);
    for index in 0..rows {
        let is_null = nullable.iter().any(|column| column.is_null(index));
        values.push(if is_null { None } else { Some(f(Row { columns, index })?) });
    }
    Ok(values)
}

/// A Rust value that a kernel may give for a row.
pub trait Output: Sized {
    fn collect(values: Vec<Option<Self>>) -> Result<ArrayRef>;

    /// The bytes that it has on the heap.
    fn size(&self) -> usize {
        0
    }
}

macro_rules! outputs {
    ($($value:ty => $array:ty,)*) => {$(
        impl Output for $value {
            fn collect(values: Vec<Option<Self>>) -> Result<ArrayRef> {
                Ok(Arc::new(<$array>::from_iter(values)))
            }
        }
    )*};
}

outputs! {
    bool => BooleanArray,
    i64 => Int64Array,
    i128 => Decimal128Array,
    f64 => Float64Array,
    &str => StringViewArray,
    IntervalMonthDayNano => IntervalMonthDayNanoArray,
}

impl Output for String {
    fn size(&self) -> usize {
        self.len()
    }

    fn collect(values: Vec<Option<Self>>) -> Result<ArrayRef> {
        Ok(Arc::new(StringViewArray::from_iter(values)))
    }
}

impl<T: Output> Output for Option<T> {
    fn size(&self) -> usize {
        self.as_ref().map_or(0, T::size)
    }

    fn collect(values: Vec<Option<Self>>) -> Result<ArrayRef> {
        T::collect(values.into_iter().map(Option::flatten).collect())
    }
}

impl Output for Vec<u8> {
    fn size(&self) -> usize {
        self.len()
    }

    fn collect(values: Vec<Option<Self>>) -> Result<ArrayRef> {
        check_offset(values.iter().flatten().map(Vec::len).sum())?;
        Ok(Arc::new(BinaryArray::from_iter(values)))
    }
}

impl Output for Vec<String> {
    fn size(&self) -> usize {
        self.iter().map(|item| size_of::<String>() + item.len()).sum()
    }

    fn collect(values: Vec<Option<Self>>) -> Result<ArrayRef> {
        check_offset(values.iter().flatten().flatten().map(String::len).sum())?;
        let mut lists = ListBuilder::new(StringBuilder::new());
        lists.extend(values.into_iter().map(|list| list.map(|items| items.into_iter().map(Some))));
        Ok(Arc::new(lists.finish()))
    }
}

/// Arrow's builders panic when a 32-bit offset overflows.
pub fn check_offset(length: usize) -> Result<i32> {
    i32::try_from(length).map_err(|_| err!(ProgramLimitExceeded, "the values of one batch of rows are too large"))
}

pub fn overflow(data_type: &DataType) -> Error {
    match data_type {
        DataType::Date32 | DataType::Timestamp(..) => {
            err!(DatetimeFieldOverflow, "{} out of range", sql_name(data_type))
        }
        _ => {
            err!(NumericValueOutOfRange, "arithmetic overflow: the result is out of range for {}", sql_name(data_type))
        }
    }
}

/// Gives what a kernel collected the type that the kernel declared.
pub fn conform(array: ArrayRef, to: &DataType) -> Result<ArrayRef> {
    fn narrow<T: ArrowPrimitiveType<Native: TryFrom<i64>>>(array: &dyn Array, to: &DataType) -> Result<ArrayRef> {
        let wide = array.as_primitive::<Int64Type>();
        let narrow = wide.try_unary::<_, T, _>(T::Native::try_from).map_err(|_| overflow(to))?;
        Ok(Arc::new(narrow.with_data_type(to.clone())))
    }
    match (array.data_type(), to) {
        (from, _) if from == to => Ok(array),
        (DataType::Int64, DataType::Int8) => narrow::<Int8Type>(&array, to),
        (DataType::Int64, DataType::Int16) => narrow::<Int16Type>(&array, to),
        (DataType::Int64, DataType::Int32) => narrow::<Int32Type>(&array, to),
        (DataType::Int64, DataType::Date32) => narrow::<Date32Type>(&array, to),
        (DataType::Int64, DataType::Interval(IntervalUnit::YearMonth)) => narrow::<IntervalYearMonthType>(&array, to),
        (DataType::Int64, DataType::Timestamp(TimeUnit::Microsecond, _)) => {
            narrow::<TimestampMicrosecondType>(&array, to)
        }
        (DataType::Int64, DataType::Time64(TimeUnit::Microsecond)) => narrow::<Time64MicrosecondType>(&array, to),
        (DataType::Int64, DataType::Duration(TimeUnit::Microsecond)) => narrow::<DurationMicrosecondType>(&array, to),
        (DataType::Decimal128(..), DataType::Decimal128(..)) => {
            Ok(Arc::new(array.as_primitive::<Decimal128Type>().clone().with_data_type(to.clone())))
        }
        (DataType::Float64, DataType::Float32) => Ok(compute::cast(&array, to)?),
        _ => cast_array(&array, to, Zone::UTC),
    }
}
