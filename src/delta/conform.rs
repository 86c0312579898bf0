//! Between a column as one file holds it and as the table has it now: mapped names, widened types, missing fields.

use std::fmt;
use std::hash::Hash;
use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, ListArray, MapArray, RecordBatch, StructArray, new_null_array,
};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{DataType, FieldRef, Fields, Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result as EngineResult, ScalarValue};
use datafusion::logical_expr::ColumnarValue;
use datafusion::parquet::arrow::PARQUET_FIELD_ID_META_KEY;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::{Column, Literal};
use datafusion::physical_expr_adapter::{PhysicalExprAdapter, PhysicalExprAdapterFactory};

use super::schema::{Field, Mapping, Type, key};
use crate::error::{Error, Result};
use crate::{err, types};

/// The place of a table's field among the fields of a file.
fn find(stored: &Fields, field: &Field, mapping: Mapping) -> Option<usize> {
    let id_of = |stored: &FieldRef| stored.metadata().get(PARQUET_FIELD_ID_META_KEY)?.parse::<i64>().ok();
    // Ids count only in id mode. Elsewhere they may be strays from an earlier life of the file.
    let id = field.number(key::MAPPING_ID).filter(|_| mapping == Mapping::Id);
    if id.is_some() && stored.iter().any(|stored| id_of(stored).is_some()) {
        return stored.iter().position(|stored| id_of(stored) == id);
    }
    let name = field.physical_name(mapping);
    let exact = stored.iter().position(|stored| stored.name() == name);
    exact.or_else(|| stored.iter().position(|stored| types::same_name(stored.name(), name)))
}

/// Rebuilds `array` as `target`. With `stored`, struct fields are found as a file names them; without, by position.
pub fn conform(array: &ArrayRef, target: &DataType, stored: Option<(&Type, Mapping)>) -> Result<ArrayRef> {
    if array.data_type() == target
        && (!target.is_nested() || stored.is_none_or(|(_, mapping)| mapping == Mapping::None))
    {
        return Ok(Arc::clone(array));
    }
    if array.data_type().is_null() || target.is_null() {
        return Ok(new_null_array(target, array.len()));
    }
    let mismatch = || {
        let (found, wanted) = (types::sql_name(array.data_type()), types::sql_name(target));
        err!(DataCorrupted, "a data file holds {found} where the table has {wanted}")
    };
    let inner = |pick: fn(&Type) -> Option<&Type>| stored.and_then(|(parent, mapping)| Some((pick(parent)?, mapping)));
    Ok(match target {
        DataType::Struct(fields) => {
            let source = array.as_struct_opt().ok_or_else(mismatch)?;
            if types::is_variant(target) && source.column_by_name("typed_value").is_some() {
                return Err(Error::unsupported("reading a shredded VARIANT"));
            }
            let member = |(index, field): (usize, &FieldRef)| {
                let (found, stored) = match stored {
                    Some((Type::Struct { fields }, mapping)) => {
                        let declared = fields.get(index).ok_or_else(mismatch)?;
                        (find(source.fields(), declared, mapping), Some((&declared.data_type, mapping)))
                    }
                    Some(_) => (source.fields().find(field.name()).map(|(found, _)| found), None),
                    None => (Some(index), None),
                };
                match found.and_then(|found| source.columns().get(found)) {
                    Some(member) => conform(member, field.data_type(), stored),
                    None => Ok(new_null_array(field.data_type(), source.len())),
                }
            };
            let members = fields.iter().enumerate().map(member).collect::<Result<_>>()?;
            Arc::new(StructArray::try_new_with_length(fields.clone(), members, source.nulls().cloned(), source.len())?)
        }
        DataType::List(item) => {
            let plain = match array.data_type() {
                DataType::LargeList(item) | DataType::FixedSizeList(item, _) | DataType::ListView(item) => {
                    strict_cast(array, &DataType::List(Arc::clone(item)))?
                }
                _ => Arc::clone(array),
            };
            let source = plain.as_list_opt::<i32>().ok_or_else(mismatch)?;
            let element =
                inner(|parent| if let Type::Array { element_type, .. } = parent { Some(element_type) } else { None });
            let values = conform(source.values(), item.data_type(), element)?;
            Arc::new(ListArray::try_new(Arc::clone(item), source.offsets().clone(), values, source.nulls().cloned())?)
        }
        DataType::Map(entry, sorted) => {
            let source = array.as_map_opt().ok_or_else(mismatch)?;
            let (key, value) = types::map_entry(target).ok_or_else(mismatch)?;
            let key_type = inner(|parent| if let Type::Map { key_type, .. } = parent { Some(key_type) } else { None });
            let value_type =
                inner(|parent| if let Type::Map { value_type, .. } = parent { Some(value_type) } else { None });
            let columns = vec![
                conform(source.keys(), key.data_type(), key_type)?,
                conform(source.values(), value.data_type(), value_type)?,
            ];
            let entries = StructArray::try_new(vec![Arc::clone(key), Arc::clone(value)].into(), columns, None)?;
            Arc::new(MapArray::try_new(
                Arc::clone(entry),
                source.offsets().clone(),
                entries,
                source.nulls().cloned(),
                *sorted,
            )?)
        }
        // A file's timestamps count from the epoch whatever they are labelled, so the label must not shift them.
        DataType::Timestamp(unit, _) if matches!(array.data_type(), DataType::Timestamp(..)) => {
            let unlabelled = strict_cast(array, &DataType::Timestamp(*unit, None))?;
            strict_cast(&strict_cast(&unlabelled, &DataType::Int64)?, target)?
        }
        // Arrow's message would print the value, which the reader may not be allowed to see.
        _ => strict_cast(array, target).map_err(|_| mismatch())?,
    })
}

fn strict_cast(array: &ArrayRef, target: &DataType) -> Result<ArrayRef> {
    Ok(cast_with_options(array, target, &CastOptions { safe: false, ..CastOptions::default() })?)
}

/// Rewrites a scan's expressions for each file that it opens.
#[derive(Debug)]
pub struct FileAdapters {
    /// The table's field behind each field of the scan's file schema, in order.
    pub fields: Arc<[Field]>,
    pub mapping: Mapping,
}

impl PhysicalExprAdapterFactory for FileAdapters {
    fn create(&self, wanted: SchemaRef, stored: SchemaRef) -> EngineResult<Arc<dyn PhysicalExprAdapter>> {
        Ok(Arc::new(FileAdapter { fields: Arc::clone(&self.fields), mapping: self.mapping, wanted, stored }))
    }
}

#[derive(Debug)]
struct FileAdapter {
    fields: Arc<[Field]>,
    mapping: Mapping,
    wanted: SchemaRef,
    stored: SchemaRef,
}

impl FileAdapter {
    fn read(&self, name: &str) -> Result<Arc<dyn PhysicalExpr>> {
        let index = self.wanted.index_of(name)?;
        let Some(field) = self.fields.get(index) else {
            // The row position, which the reader makes.
            return Ok(Arc::new(Column::new_with_schema(name, &self.stored)?));
        };
        let target = self.wanted.field(index).data_type();
        let Some(found) = find(self.stored.fields(), field, self.mapping) else {
            return Ok(Arc::new(Literal::new(ScalarValue::try_new_null(target)?)));
        };
        let stored = self.stored.field(found);
        let column = Arc::new(Column::new(stored.name(), found));
        // Parquet's bounds leave NaN out, though it sorts above every number. Wrapped, a float is never pruned by them.
        if stored.data_type() == target && !target.is_nested() && !target.is_floating() {
            return Ok(column);
        }
        Ok(Arc::new(Conformed {
            column,
            target: target.clone(),
            declared: field.data_type.clone(),
            mapping: self.mapping,
        }))
    }
}

impl PhysicalExprAdapter for FileAdapter {
    fn rewrite(&self, expr: Arc<dyn PhysicalExpr>) -> EngineResult<Arc<dyn PhysicalExpr>> {
        let rewritten = expr.transform_up(|expr| match expr.downcast_ref::<Column>() {
            Some(column) => Ok(Transformed::yes(self.read(column.name())?)),
            None => Ok(Transformed::no(expr)),
        });
        Ok(rewritten?.data)
    }
}

#[derive(Debug, Eq)]
struct Conformed {
    column: Arc<dyn PhysicalExpr>,
    target: DataType,
    declared: Type,
    mapping: Mapping,
}

impl PartialEq for Conformed {
    fn eq(&self, other: &Self) -> bool {
        self.column.eq(&other.column) && self.declared == other.declared
    }
}

impl Hash for Conformed {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.column.hash(state);
    }
}

impl fmt::Display for Conformed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "conform({})", self.column)
    }
}

impl PhysicalExpr for Conformed {
    fn data_type(&self, _: &Schema) -> EngineResult<DataType> {
        Ok(self.target.clone())
    }

    fn nullable(&self, _: &Schema) -> EngineResult<bool> {
        Ok(true)
    }

    fn evaluate(&self, batch: &RecordBatch) -> EngineResult<ColumnarValue> {
        let array = self.column.evaluate(batch)?.into_array(batch.num_rows())?;
        Ok(ColumnarValue::Array(conform(&array, &self.target, Some((&self.declared, self.mapping)))?))
    }

    fn children(&self) -> Vec<&Arc<dyn PhysicalExpr>> {
        vec![&self.column]
    }

    fn with_new_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn PhysicalExpr>>,
    ) -> EngineResult<Arc<dyn PhysicalExpr>> {
        let column = children.pop().unwrap_or_else(|| Arc::clone(&self.column));
        Ok(Arc::new(Self {
            column,
            target: self.target.clone(),
            declared: self.declared.clone(),
            mapping: self.mapping,
        }))
    }

    fn fmt_sql(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.column.fmt_sql(f)
    }
}
