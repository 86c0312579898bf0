//! Casts to and from VARIANT. Each row has a type of its own, so the rows of each type are cast together.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, MapArray, StructArray, new_null_array};
use datafusion::arrow::compute::interleave;
use datafusion::arrow::datatypes::DataType;
use parquet_variant::{Variant, VariantObject};

use super::{CastMode, Caster, is_allowed, is_interval};
use crate::bail;
use crate::error::Result;
use crate::functions::datum::{Datum, build};
use crate::functions::lists::Lists;
use crate::functions::row::Column;
use crate::functions::variant::{self, Tree, Value};
use crate::types::{self, STRING, Zone, is_variant, map_entry, sql_name};

/// Whether a variant can hold the values of a type. Only `to_variant_object` makes objects, which lose the order of
/// their fields.
pub fn fits_variant(data_type: &DataType, as_objects: bool) -> bool {
    let fits = |part| fits_variant(part, as_objects);
    match (data_type, map_entry(data_type)) {
        _ if is_variant(data_type) => true,
        (_, Some((key, value))) => as_objects && key.data_type().is_string() && fits(value.data_type()),
        (DataType::Struct(fields), _) => as_objects && fields.iter().all(|field| fits(field.data_type())),
        (DataType::List(item), _) => fits(item.data_type()),
        _ => !is_interval(data_type),
    }
}

pub fn to_variants(array: &ArrayRef) -> Result<ArrayRef> {
    let column = Column::new(array);
    let encode = |row| if column.is_null(row) { Ok(Datum::Null) } else { Tree::of_row(array, row)?.encode() };
    build((0..array.len()).map(encode).collect::<Result<_>>()?, &types::variant())
}

pub fn from_variants(values: &[Option<Value>], to: &DataType, mode: CastMode, zone: Zone) -> Result<ArrayRef> {
    let caster = Caster { mode, zone };
    match (to, map_entry(to)) {
        _ if is_variant(to) => {
            let encode = |value: &Option<Value>| value.clone().map_or(Ok(Datum::Null), |it| Tree::of(it).encode());
            build(values.iter().map(encode).collect::<Result<_>>()?, to)
        }
        (DataType::List(item), _) => {
            let lists = caster
                .each(values, to, |value| if let Variant::List(list) = value { Some(list.clone()) } else { None })?;
            let lengths: Vec<_> = lists.iter().map(|list| list.as_ref().map(|list| list.len())).collect();
            let items: Vec<_> = lists.iter().flatten().flat_map(|list| list.iter().map(Some)).collect();
            Lists::from_lengths(&lengths, from_variants(&items, item.data_type(), mode, zone)?).finish()
        }
        (DataType::Map(entry, _), Some((key, value))) => {
            let objects = caster.each(values, to, object)?;
            let lengths: Vec<_> = objects.iter().map(|object| object.as_ref().map(|object| object.len())).collect();
            let fields = objects.iter().flatten().flat_map(|object| object.iter());
            let (keys, items): (Vec<_>, Vec<_>) = fields.map(|(key, item)| (Datum::text(key), Some(item))).unzip();
            let columns = vec![build(keys, key.data_type())?, from_variants(&items, value.data_type(), mode, zone)?];
            let entries = StructArray::try_new(vec![Arc::clone(key), Arc::clone(value)].into(), columns, None)?;
            let Lists { offsets, values, nulls } = Lists::from_lengths(&lengths, Arc::new(entries));
            Ok(Arc::new(MapArray::try_new(Arc::clone(entry), offsets, values.as_struct().clone(), nulls, false)?))
        }
        (DataType::Struct(fields), _) => {
            let objects = caster.each(values, to, object)?;
            let columns = fields.iter().map(|field| {
                let parts: Vec<_> = objects.iter().map(|object| object.as_ref()?.get(field.name())).collect();
                from_variants(&parts, field.data_type(), mode, zone)
            });
            let (columns, nulls) = (columns.collect::<Result<_>>()?, objects.iter().map(Option::is_some).collect());
            Ok(Arc::new(StructArray::try_new_with_length(fields.clone(), columns, Some(nulls), values.len())?))
        }
        _ => caster.cast_atoms(values, to),
    }
}

fn object<'a>(value: &Value<'a>) -> Option<VariantObject<'a, 'a>> {
    if let Variant::Object(object) = value { Some(object.clone()) } else { None }
}

impl Caster {
    /// Reads each value that is not a null of either kind. One that cannot be read is an error, or NULL in a try.
    fn each<'a, T>(
        self,
        values: &[Option<Value<'a>>],
        to: &DataType,
        read: impl Fn(&Value<'a>) -> Option<T>,
    ) -> Result<Vec<Option<T>>> {
        let one = |value: &Option<Value<'a>>| match value {
            None | Some(Variant::Null) => Ok(None),
            Some(value) => match read(value) {
                None if self.mode != CastMode::Try => {
                    bail!(InvalidParameterValue, "the variant cannot be cast to {}", sql_name(to))
                }
                read => Ok(read),
            },
        };
        values.iter().map(one).collect()
    }

    fn cast_atoms(self, values: &[Option<Value>], to: &DataType) -> Result<ArrayRef> {
        let atoms = self.each(values, to, |value| match variant::atom(value) {
            None => to.is_string().then(|| (STRING, Datum::Text(variant::to_json(value, self.zone)))),
            atom => atom.filter(|(from, _)| is_allowed(from, to, CastMode::Explicit)),
        })?;
        let mut kinds = vec![(DataType::Null, Vec::new())];
        let mut places = Vec::with_capacity(atoms.len());
        for (from, datum) in atoms.into_iter().map(|atom| atom.unwrap_or((DataType::Null, Datum::Null))) {
            let kind = kinds.iter().position(|(known, _)| *known == from).unwrap_or_else(|| {
                kinds.push((from, Vec::new()));
                kinds.len() - 1
            });
            places.push((kind, kinds[kind].1.len()));
            kinds[kind].1.push(datum);
        }
        if places.is_empty() {
            return Ok(new_null_array(to, 0));
        }
        let arrays = kinds.into_iter().map(|(from, data)| self.cast(&build(data, &from)?, to));
        let arrays = arrays.collect::<Result<Vec<_>>>()?;
        Ok(interleave(&arrays.iter().map(AsRef::as_ref).collect::<Vec<&dyn Array>>(), &places)?)
    }
}
