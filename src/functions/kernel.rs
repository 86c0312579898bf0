//! The one DataFusion scalar function that Tarn defines: a closure over arrays, with its result type already chosen.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, UInt32Array, new_empty_array, new_null_array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

use super::Typed;
use super::recipe::{self, Making, Origin};
use super::row::conform;
use crate::error::Result;
use crate::load::room;

/// The arguments of one invocation. An array holds `rows` values, or a single one that stands for every row.
pub struct Batch {
    pub arrays: Vec<ArrayRef>,
    pub rows: usize,
}

impl Batch {
    /// An argument with a value for each row.
    pub fn full(&self, argument: usize) -> Result<ArrayRef> {
        let array = &self.arrays[argument];
        if array.len() == self.rows {
            return Ok(Arc::clone(array));
        }
        Ok(take(array, &UInt32Array::from_value(0, self.rows), None)?)
    }
}

type Body = dyn Fn(&Batch) -> Result<ArrayRef> + Send + Sync;

/// DataFusion shares the work of calls that compare equal, and closures cannot be compared. So whatever a body
/// captures must follow from the arguments, the name, the result type or [`Kernel::capturing`].
pub struct Kernel {
    name: String,
    captured: String,
    takes: Vec<DataType>,
    returns: DataType,
    signature: Signature,
    body: Box<Body>,
    origin: Option<Origin>,
    is_stateful: bool,
}

impl Kernel {
    pub fn new(
        name: impl Into<String>,
        returns: DataType,
        body: impl Fn(&Batch) -> Result<ArrayRef> + Send + Sync + 'static,
    ) -> Self {
        let signature = Signature::user_defined(Volatility::Immutable);
        let (captured, takes, origin, is_stateful) = Default::default();
        Self { name: name.into(), captured, takes, returns, signature, body: Box::new(body), origin, is_stateful }
    }

    pub fn capturing(self, captured: impl fmt::Debug) -> Self {
        Self { captured: format!("{captured:?}"), ..self }
    }

    /// Runs once for each row, whatever the arguments.
    pub fn volatile(mut self) -> Self {
        self.signature.volatility = Volatility::Volatile;
        self
    }

    /// Volatile, and each result depends on the calls before it. So there can be no copies of it on workers.
    pub fn stateful(self) -> Self {
        Self { is_stateful: true, ..self.volatile() }
    }

    pub(super) fn origin(&self) -> Option<&Origin> {
        self.origin.as_ref().filter(|_| !self.is_stateful)
    }

    /// All that tells it from another. A lambda's label prints its body, which need not print alike after a journey.
    pub(super) fn fingerprint(&self) -> String {
        let is_lambda = self.origin().is_some_and(|(recipe, _)| matches!(recipe.making, Making::Lambda(_)));
        let (name, captured) = if is_lambda { ("", "") } else { (self.name.as_str(), self.captured.as_str()) };
        format!("{name}{:?} -> {} {captured}", self.takes, self.returns)
    }

    /// Calls the kernel, at once if all its arguments are literals. A failure is left for the query to meet, since the
    /// call may be in a branch that no row takes.
    pub fn call(mut self, arguments: Vec<Typed>) -> Typed {
        if let Some(Ok(value)) = self.fold(&arguments) {
            return Typed::literal(value);
        }
        if arguments.is_empty() {
            self.signature = Signature::nullary(self.signature.volatility);
        }
        let data_type = self.returns.clone();
        self.takes = arguments.iter().map(|argument| argument.data_type.clone()).collect();
        let arguments = arguments.into_iter().map(|argument| argument.expr).collect();
        let function = recipe::serve(|origin| ScalarUDF::new_from_impl(Self { origin, ..self }));
        Typed::new(Expr::ScalarFunction(ScalarFunction::new_udf(function, arguments)), data_type)
    }

    /// As [`Kernel::call`], but a failure on literals is reported now.
    pub fn call_eagerly(self, arguments: Vec<Typed>) -> Result<Typed> {
        match self.fold(&arguments) {
            Some(value) => value.map(Typed::literal),
            None => Ok(self.call(arguments)),
        }
    }

    fn fold(&self, arguments: &[Typed]) -> Option<Result<ScalarValue>> {
        let literals: Vec<_> = arguments.iter().map(Typed::as_literal).collect::<Option<_>>()?;
        self.is_immutable().then(|| {
            let arrays = literals.into_iter().map(ScalarValue::to_array).collect::<Result<_, _>>()?;
            Ok(ScalarValue::try_from_array(&self.run(arrays, 1)?, 0)?)
        })
    }

    fn is_immutable(&self) -> bool {
        self.signature.volatility == Volatility::Immutable
    }

    fn run(&self, arrays: Vec<ArrayRef>, rows: usize) -> Result<ArrayRef> {
        let batch = Batch { arrays, rows };
        let result = (self.body)(&batch)?;
        if self.returns.is_nested() {
            // A result that is little larger than an argument may well share its memory.
            let given = batch.arrays.iter().map(|array| array.get_buffer_memory_size()).max().unwrap_or(0);
            room::check(result.get_buffer_memory_size().saturating_sub(given))?;
        }
        conform(result, &self.returns)
    }

    fn identity(&self) -> (&str, &str, &DataType) {
        (&self.name, &self.captured, &self.returns)
    }
}

impl ScalarUDFImpl for Kernel {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, types: &[DataType]) -> datafusion::common::Result<Vec<DataType>> {
        Ok(types.to_vec())
    }

    fn return_type(&self, _: &[DataType]) -> datafusion::common::Result<DataType> {
        Ok(self.returns.clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> datafusion::common::Result<ColumnarValue> {
        // With no rows there is nothing to fail on, not even a constant.
        if call.number_rows == 0 {
            return Ok(ColumnarValue::Array(new_empty_array(&self.returns)));
        }
        let constant = self.is_immutable() && call.args.iter().all(|value| matches!(value, ColumnarValue::Scalar(_)));
        let arrays = call.args.into_iter().zip(&self.takes).map(|(value, data_type)| typed_array(value, data_type, 1));
        let arrays = arrays.collect::<Result<_, _>>()?;
        if constant {
            return ScalarValue::try_from_array(&self.run(arrays, 1)?, 0).map(ColumnarValue::Scalar);
        }
        Ok(ColumnarValue::Array(self.run(arrays, call.number_rows)?))
    }
}

/// To learn whether a condition rejects NULL, the optimizer evaluates it on a column of no type.
pub fn typed_array(value: ColumnarValue, data_type: &DataType, rows: usize) -> datafusion::common::Result<ArrayRef> {
    let array = value.into_array(rows)?;
    Ok(if array.data_type().is_null() { new_null_array(data_type, array.len()) } else { array })
}

impl PartialEq for Kernel {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for Kernel {}

impl Hash for Kernel {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.identity().hash(state);
    }
}

impl fmt::Debug for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.identity().fmt(f)
    }
}
