//! Arrays and maps as ranges over one array of elements, so that a kernel only has to pick positions.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::*;
use datafusion::arrow::buffer::{NullBuffer, OffsetBuffer};
use datafusion::arrow::compute::{SortOptions, interleave, is_null, nullif, take};
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::utils::normalize_float_zero;

use super::row::{Output, check_offset};
use crate::bail;
use crate::error::Result;
use crate::load::room;
use crate::types::sql_name;

pub struct Lists {
    pub offsets: OffsetBuffer<i32>,
    /// For a map, its entries.
    pub values: ArrayRef,
    pub nulls: Option<NullBuffer>,
}

impl Lists {
    pub fn of(array: &dyn Array) -> Result<Self> {
        let (offsets, values): (_, ArrayRef) = match array.data_type() {
            DataType::List(_) => (array.as_list::<i32>().offsets(), Arc::clone(array.as_list::<i32>().values())),
            DataType::Map(..) => (array.as_map().offsets(), Arc::new(array.as_map().entries().clone())),
            other => bail!(DatatypeMismatch, "{} is not an array", sql_name(other)),
        };
        Ok(Self { offsets: offsets.clone(), values, nulls: array.nulls().cloned() })
    }

    /// Builds a list for each row from `(source, position)` pairs, which `pick` appends. It returns false for NULL.
    pub fn gather(
        sources: &[&dyn Array],
        rows: usize,
        mut pick: impl FnMut(usize, &mut Vec<(usize, usize)>) -> Result<bool>,
    ) -> Result<Self> {
        let (mut picked, mut offsets, mut valid) = (Vec::new(), vec![0], NullBufferBuilder::new(rows));
        for row in 0..rows {
            valid.append(pick(row, &mut picked)?);
            room::check(picked.len() * size_of::<usize>())?;
            offsets.push(check_offset(picked.len())?);
        }
        let values = if sources.is_empty() { new_empty_array(&DataType::Null) } else { interleave(sources, &picked)? };
        Ok(Self { offsets: OffsetBuffer::new(offsets.into()), values, nulls: valid.finish() })
    }

    /// Cuts the values into consecutive lists. A length of `None` is a NULL list.
    pub fn from_lengths(lengths: &[Option<usize>], values: ArrayRef) -> Self {
        let offsets = OffsetBuffer::from_lengths(lengths.iter().map(|length| length.unwrap_or(0)));
        Self { offsets, values, nulls: Some(lengths.iter().map(Option::is_some).collect()) }
    }

    pub fn rows(&self) -> usize {
        self.offsets.len() - 1
    }

    /// The positions of a row's elements, unless it is NULL.
    pub fn range(&self, row: usize) -> Option<Range<usize>> {
        let valid = self.nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
        valid.then(|| self.offsets[row] as usize..self.offsets[row + 1] as usize)
    }

    /// One value for each list that is not NULL.
    pub fn map<T: Output>(&self, f: impl Fn(usize, Range<usize>) -> T) -> Result<ArrayRef> {
        T::collect((0..self.rows()).map(|row| self.range(row).map(|range| f(row, range))).collect())
    }

    /// One element of each list, or NULL.
    pub fn pick(&self, f: impl Fn(usize, Range<usize>) -> Result<Option<usize>>) -> Result<ArrayRef> {
        let position = |row| Ok(self.range(row).map_or(Ok(None), |range| f(row, range))?.map(|at| at as u32));
        let positions: UInt32Array = (0..self.rows()).map(position).collect::<Result<_>>()?;
        if self.values.is_empty() {
            return Ok(new_null_array(self.values.data_type(), self.rows()));
        }
        Ok(take(&self.values, &positions, None)?)
    }

    /// Some elements of each list, in any order, or NULL.
    pub fn select<I: IntoIterator<Item = usize>>(
        &self,
        f: impl Fn(usize, Range<usize>) -> Result<Option<I>>,
    ) -> Result<Self> {
        Self::gather(&[&self.values], self.rows(), |row, picked| {
            let positions = self.range(row).map_or(Ok(None), |range| f(row, range))?;
            Ok(positions.map(|positions| picked.extend(positions.into_iter().map(|at| (0, at)))).is_some())
        })
    }

    /// The same lists, over just the elements that they hold.
    pub fn compacted(self) -> Result<Self> {
        let held: usize = (0..self.rows()).filter_map(|row| self.range(row)).map(|range| range.len()).sum();
        if held == self.values.len() { Ok(self) } else { self.select(|_, range| Ok(Some(range))) }
    }

    /// Lists of one field of the elements, which are structs or a map's entries.
    pub fn field(&self, index: usize) -> Result<Self> {
        let values = struct_field(self.values.as_struct(), index)?;
        Ok(Self { offsets: self.offsets.clone(), values, nulls: self.nulls.clone() })
    }

    pub fn finish(self) -> Result<ArrayRef> {
        let item = Arc::new(Field::new_list_field(self.values.data_type().clone(), true));
        Ok(Arc::new(ListArray::try_new(item, self.offsets, self.values, self.nulls)?))
    }
}

/// A field that is NULL wherever its struct is. Arrow leaves such values unspecified.
pub fn struct_field(structs: &StructArray, index: usize) -> Result<ArrayRef> {
    let field = structs.column(index);
    if structs.null_count() == 0 || field.data_type().is_null() {
        return Ok(Arc::clone(field));
    }
    Ok(nullif(field, &is_null(structs)?)?)
}

/// Compares positions of two arrays of one type in Spark's order: NULL first, NaN last, and the zeros equal.
pub fn comparator(left: &ArrayRef, right: &ArrayRef) -> Result<DynComparator> {
    Ok(make_comparator(&normalize_float_zero(left), &normalize_float_zero(right), SortOptions::default())?)
}
