//! Numbering rows for an identity column. The last number used is kept in the table's schema.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::array::Int64Array;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result as EngineResult;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use parking_lot::Mutex;

use super::draft::Draft;
use super::schema::{Identity, key};
use super::staged::Write;
use crate::err;
use crate::error::Result;

#[derive(Debug, Clone)]
pub struct Sequence {
    column: usize,
    identity: Arc<Mutex<Identity>>,
    signature: Signature,
}

impl Sequence {
    pub fn new(column: usize, identity: Identity) -> Self {
        Self { column, identity: Arc::new(Mutex::new(identity)), signature: Signature::nullary(Volatility::Volatile) }
    }

    /// Gives each row the next number.
    pub fn next_value(&self) -> Expr {
        ScalarUDF::new_from_impl(self.clone()).call(Vec::new())
    }

    /// Records the numbers that were used. That changes the table's definition, so two writers can never share one.
    pub fn save(&self, write: &mut Write) -> Result<()> {
        let last = self.identity.lock().last;
        if write.definition().columns[self.column].number(key::IDENTITY_LAST) != last {
            let mut draft = Draft::alter(write.definition());
            draft.columns[self.column].set(key::IDENTITY_LAST, last);
            write.redefine(draft.finish()?);
        }
        Ok(())
    }
}

impl ScalarUDFImpl for Sequence {
    fn name(&self) -> &str {
        "next_identity"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> EngineResult<DataType> {
        Ok(DataType::Int64)
    }

    fn invoke_with_args(&self, arguments: ScalarFunctionArgs) -> EngineResult<ColumnarValue> {
        let mut identity = self.identity.lock();
        let next = |_| {
            let value = identity.last.map_or(Some(identity.start), |last| last.checked_add(identity.step));
            identity.last =
                Some(value.ok_or_else(|| err!(NumericValueOutOfRange, "an identity column has run out of numbers"))?);
            Ok(value)
        };
        Ok(ColumnarValue::Array(Arc::new((0..arguments.number_rows).map(next).collect::<Result<Int64Array>>()?)))
    }
}

impl PartialEq for Sequence {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.identity, &other.identity)
    }
}

impl Eq for Sequence {}

impl Hash for Sequence {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.column.hash(state);
    }
}
