//! The types that only `pg_catalog` has.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Fields};

const REG_MARK: &str = "tarn.reg";
const VECTOR_ITEM: &str = "vector";

/// `regclass` and its kin: an OID with its name. It is compared as the one, and shown as the other.
pub fn reg_fields() -> Fields {
    let mark = HashMap::from([(REG_MARK.to_owned(), String::new())]);
    vec![Field::new("oid", DataType::Int64, true).with_metadata(mark), Field::new("name", DataType::Utf8, true)].into()
}

pub fn reg() -> DataType {
    DataType::Struct(reg_fields())
}

pub fn is_reg(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Struct(fields) if fields.iter().any(|field| field.metadata().contains_key(REG_MARK)))
}

/// `int2vector` or `oidvector`: an array that counts from zero, and is shown as its numbers between spaces.
pub fn vector_of(element: DataType) -> DataType {
    DataType::List(Arc::new(Field::new(VECTOR_ITEM, element, true)))
}

pub fn is_vector(data_type: &DataType) -> bool {
    matches!(data_type, DataType::List(item) if item.name() == VECTOR_ITEM)
}

/// `oid[]`, as a parameter or a result. Inside a query an OID is a BIGINT.
pub fn oid_array() -> DataType {
    DataType::new_list(DataType::UInt32, true)
}
