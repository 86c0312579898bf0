//! The arguments of a call on their way to becoming an expression: coerced, given defaults, and put to a kernel.

use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::type_coercion::functions::fields_with_udf;
use datafusion::logical_expr::{ReturnFieldArgs, ScalarUDF};
use parking_lot::Mutex;

use super::cast::{implicit, native_cast};
use super::datum::{self, Datum};
use super::kernel::{Batch, Kernel};
use super::row::{Output, Row, each_row, map_rows, within_room};
use super::{Context, Qualifier, Typed, unify};
use crate::err;
use crate::error::{Error, Result};
use crate::types::sql_name;

#[derive(Clone)]
pub struct Args<'a> {
    pub name: &'a str,
    /// As many as the function's entry in the registry allows.
    pub values: Vec<Typed>,
    pub ctx: &'a Context,
    /// Whether a row that fails gives NULL, as in the `try_` functions.
    pub lenient: bool,
    /// How many of the leading arguments make the result NULL by being NULL.
    strict: usize,
}

impl<'a> Args<'a> {
    pub fn new(name: &'a str, values: Vec<Typed>, ctx: &'a Context) -> Self {
        Self { name, values, ctx, lenient: false, strict: usize::MAX }
    }

    pub fn lenient(self) -> Self {
        Self { lenient: true, ..self }
    }

    /// Lets the kernel see the NULLs of this argument and later ones.
    pub fn nulls_from(self, strict: usize) -> Self {
        Self { strict, ..self }
    }

    pub fn type_of(&self, index: usize) -> DataType {
        self.values[index].data_type.clone()
    }

    pub fn get(&self, index: usize) -> Typed {
        self.values[index].clone()
    }

    /// Whether an argument is the constant NULL.
    pub fn is_null(&self, index: usize) -> bool {
        self.values[index].as_literal().is_some_and(ScalarValue::is_null)
    }

    /// Supplies the argument at `index` if the call stops just short of it.
    pub fn or(mut self, index: usize, default: Typed) -> Self {
        if self.values.len() == index {
            self.values.push(default);
        }
        self
    }

    pub fn swapped(mut self, a: usize, b: usize) -> Self {
        self.values.swap(a, b);
        self
    }

    pub fn coerce(mut self, index: usize, to: &DataType) -> Result<Self> {
        if !super::cast::is_assignable(&self.values[index].data_type, to) {
            return Err(self.mismatch(index, &sql_name(to)));
        }
        let value = std::mem::replace(&mut self.values[index], super::null());
        self.values[index] = implicit(value, to, self.ctx)?;
        Ok(self)
    }

    /// Coerces each argument to its parameter's type. The last type serves for any further arguments.
    pub fn taking(self, types: &[DataType]) -> Result<Self> {
        let types = types.iter().chain(types.last().into_iter().cycle());
        (0..self.values.len()).zip(types).try_fold(self, |args, (index, to)| args.coerce(index, to))
    }

    pub fn unified(self) -> Result<Self> {
        Ok(Self { values: unify(self.values, self.ctx)?, ..self })
    }

    pub fn mismatch(&self, index: usize, wanted: &str) -> Error {
        let found = sql_name(&self.values[index].data_type);
        err!(DatatypeMismatch, "argument {} of {} must be {wanted}, not {found}", index + 1, self.name)
    }

    pub fn constant_integer(&self, index: usize) -> Result<i64> {
        self.values[index].as_integer().ok_or_else(|| self.not_constant(index, "integer"))
    }

    pub fn constant_text(&self, index: usize) -> Result<&str> {
        self.values[index].as_text().ok_or_else(|| self.not_constant(index, "string"))
    }

    pub fn not_constant(&self, index: usize, kind: &str) -> Error {
        err!(DatatypeMismatch, "argument {} of {} must be a constant {kind}", index + 1, self.name)
    }

    /// Computes the result from whole arrays.
    pub fn arrays(
        self,
        returns: DataType,
        body: impl Fn(&Batch) -> Result<ArrayRef> + Send + Sync + 'static,
    ) -> Result<Typed> {
        let captured = (self.ctx.time_zone, self.lenient, Qualifier::common(&self.values));
        Ok(Kernel::new(self.name, returns, body).capturing(captured).call(self.values))
    }

    /// Computes the result row by row.
    pub fn try_rows<T: Output>(
        self,
        returns: DataType,
        f: impl Fn(Row) -> Result<T> + Send + Sync + 'static,
    ) -> Result<Typed> {
        let (lenient, strict) = (self.lenient, self.strict);
        self.arrays(returns, move |batch| {
            map_rows(&batch.columns(), batch.rows, strict, |row| forgiving(lenient, f(row)))
        })
    }

    /// As [`Args::try_rows`], for a result of any type.
    pub fn data(self, returns: DataType, f: impl Fn(Row) -> Result<Datum> + Send + Sync + 'static) -> Result<Typed> {
        let (lenient, strict) = (self.lenient, self.strict);
        self.arrays(returns.clone(), move |batch| {
            let data = each_row(
                &batch.columns(),
                batch.rows,
                strict,
                within_room(|row| forgiving(lenient, f(row)), |datum| datum.as_ref().map_or(0, Datum::size)),
            )?;
            datum::build(data.into_iter().map(|datum| datum.flatten().unwrap_or_default()).collect(), &returns)
        })
    }

    pub fn rows<T: Output>(self, returns: DataType, f: impl Fn(Row) -> T + Send + Sync + 'static) -> Result<Typed> {
        let strict = self.strict;
        self.arrays(returns, move |batch| map_rows(&batch.columns(), batch.rows, strict, |row| Ok(f(row))))
    }

    /// Computes a string that is part of an argument, without allocating for each row.
    pub fn slices(self, f: for<'r> fn(Row<'r>) -> &'r str) -> Result<Typed> {
        self.arrays(crate::types::STRING, move |batch| {
            map_rows(&batch.columns(), batch.rows, usize::MAX, |row| Ok(f(row)))
        })
    }

    /// Hands the call to a library function that agrees with Spark in all but, perhaps, the Arrow types.
    pub fn library(self, function: Arc<ScalarUDF>, returns: DataType) -> Result<Typed> {
        let given: Vec<_> = self.values.iter().map(|v| Arc::new(Field::new("", v.data_type.clone(), true))).collect();
        let refuse = |_| err!(DatatypeMismatch, "{} does not take arguments of these types", self.name);
        let wanted = fields_with_udf(&given, function.as_ref()).map_err(refuse)?;
        let literals: Vec<Option<&ScalarValue>> = self.values.iter().map(Typed::as_literal).collect();
        let fields = ReturnFieldArgs { arg_fields: &wanted, scalar_arguments: &literals };
        let result = function.return_field_from_args(fields).map_err(refuse)?;
        let arguments = self.values.into_iter().zip(&wanted).map(|(v, field)| native_cast(v, field.data_type()).expr);
        Ok(native_cast(Typed::new(function.call(arguments.collect()), result.data_type().clone()), &returns))
    }
}

/// In a `try_` function, a fault in the data gives NULL.
pub fn forgiving<T>(lenient: bool, result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if lenient && error.condition.sqlstate().starts_with("22") => Ok(None),
        result => result.map(Some),
    }
}

/// A pattern argument in compiled form. A literal is compiled, and so checked, when the call is bound; a column is
/// compiled again whenever its text changes.
pub struct Compiled<T> {
    literal: Option<T>,
    latest: Mutex<Option<(String, Arc<T>)>>,
    compile: fn(&str) -> Result<T>,
}

impl<T> Compiled<T> {
    pub fn new(pattern: &Typed, compile: fn(&str) -> Result<T>) -> Result<Self> {
        Ok(Self { literal: pattern.as_text().map(compile).transpose()?, latest: Mutex::new(None), compile })
    }

    pub fn with<R>(&self, text: &str, f: impl FnOnce(&T) -> Result<R>) -> Result<R> {
        if let Some(compiled) = &self.literal {
            return f(compiled);
        }
        let known = self.latest.lock().as_ref().filter(|(known, _)| known == text).map(|(_, it)| Arc::clone(it));
        if let Some(compiled) = known {
            return f(&compiled);
        }
        let compiled = Arc::new((self.compile)(text)?);
        *self.latest.lock() = Some((text.to_owned(), Arc::clone(&compiled)));
        f(&compiled)
    }
}
