//! Casts from the types that only `pg_catalog` has.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, StringViewArray};
use datafusion::arrow::compute;
use datafusion::arrow::datatypes::DataType;

use crate::functions::{Kernel, Typed};
use crate::types::{STRING, is_reg, is_vector};

/// Whether [`plain`] has a value to offer.
pub fn has_plain(from: &DataType, to: &DataType) -> bool {
    (is_reg(from) && to.is_numeric()) || ((is_reg(from) || is_vector(from)) && to.is_string())
}

/// The ordinary value that stands for this one on its way to the type `to`.
pub fn plain(value: Typed, to: &DataType) -> Typed {
    let kernel = match (is_reg(&value.data_type), to.is_string()) {
        (true, false) => {
            Kernel::new("reg_oid", DataType::Int64, |batch| Ok(Arc::clone(batch.arrays[0].as_struct().column(0))))
        }
        (true, true) => Kernel::new("reg_name", STRING, |batch| Ok(Arc::clone(batch.arrays[0].as_struct().column(1)))),
        (false, _) => Kernel::new("vector_text", STRING, |batch| {
            let spaced = |numbers: ArrayRef| {
                let texts = compute::cast(&numbers, &DataType::Utf8)?;
                Ok(texts.as_string::<i32>().iter().flatten().collect::<Vec<_>>().join(" "))
            };
            let vectors = batch.arrays[0].as_list::<i32>().iter().map(|vector| vector.map(spaced).transpose());
            Ok(Arc::new(vectors.collect::<crate::error::Result<StringViewArray>>()?))
        }),
    };
    kernel.call(vec![value])
}
