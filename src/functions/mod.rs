//! Typed expressions with Spark's meaning, or PostgreSQL's (see [`dialect`]): literals, casts, operators and functions.
//!
//! The binder resolves names and hands over [`Typed`] operands. What comes back is a DataFusion expression whose
//! operands are already coerced, so that DataFusion's own rules have nothing to decide. `price * (1 - discount)` goes
//! through [`number`], then [`binary`] twice, which picks Spark's decimal type and a checked kernel for each step.
//!
//! Comparisons, logic, IN, LIKE, CASE and lossless casts stay native, so that pruning understands them. Nothing here
//! reads a catalog or a session: all that a function may know of them is in [`Context`].

mod aggregate;
mod args;
mod arithmetic;
mod calendar;
mod cast;
pub mod codec;
mod coerce;
mod conditional;
mod datum;
mod decimal;
mod dialect;
mod inference;
mod interval;
mod json;
mod kernel;
mod lists;
mod literal;
pub mod manual;
mod operator;
mod options;
mod pattern;
mod postgres;
mod qualifier;
mod recipe;
mod registry;
mod row;
mod scalar;
mod type_name;
mod variant;
mod xml;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::expr::Sort;
use datafusion::logical_expr::{Expr, WindowFrame};

use crate::types::Zone;

pub use aggregate::sum::result_of as sum_result;
pub use args::Args;
pub use cast::{CastMode, cast_array};
pub use coerce::{common_type, keeps_values, require_order};
pub use conditional::ensure;
pub use dialect::{
    aggregate, binary, case, cast, cast_to_named, comparable, extract, in_list, kind_of, like, names,
    postgres_operator, scalar, similar_to, slice, sort_value, subscript, unify,
};
pub use interval::interval;
pub use kernel::{Kernel, typed_array};
pub use literal::{boolean, null, number, string, typed_literal};
pub use operator::{Operator, bitwise_not, negate, not, predicate};
pub use pattern::Pattern;
pub use postgres::array::{candidates, constant_elements};
pub use postgres::cast::numeric_literal;
pub use postgres::interval::literal as postgres_interval;
pub use postgres::text::quote_ident;
pub use qualifier::Qualifier;
pub use registry::{Kind, is_niladic, reveals_identity};
pub use row::{Output, Row, map_rows};
pub use scalar::array::zip_named;
pub use scalar::nested::{field, named_struct};
pub use scalar::regex::rlike;
pub use scalar::{generator, json_path, lambda};
pub use type_name::data_type;

/// An expression and the type that it has.
///
/// A NULL literal and a parameter that has no type yet are of [`DataType::Null`]. Such a parameter is coerced by a
/// plain [`Expr::Cast`], from which the binder learns its type.
#[derive(Debug, Clone)]
pub struct Typed {
    pub expr: Expr,
    pub data_type: DataType,
    /// The fields of the intervals in the value, where they are known.
    pub qualifier: Option<Qualifier>,
}

impl Typed {
    pub fn new(expr: Expr, data_type: DataType) -> Self {
        Self { expr, data_type, qualifier: None }
    }

    pub fn literal(value: ScalarValue) -> Self {
        Self { data_type: value.data_type(), expr: Expr::Literal(value, None), qualifier: None }
    }

    /// The value of a constant.
    pub fn as_literal(&self) -> Option<&ScalarValue> {
        match &self.expr {
            Expr::Cast(cast) => cast.expr.as_literal().filter(|value| value.data_type() == self.data_type),
            other => other.as_literal(),
        }
    }

    /// Whether this is a literal whose type was left to the rules, unlike `CAST(1 AS BIGINT)`.
    fn is_bare_literal(&self) -> bool {
        self.expr.as_literal().is_some()
    }

    /// The text of a string literal.
    pub fn as_text(&self) -> Option<&str> {
        self.as_literal()?.try_as_str()?
    }

    /// The value of an integer literal of any width.
    pub fn as_integer(&self) -> Option<i64> {
        match *self.as_literal()? {
            ScalarValue::Int8(value) => value.map(i64::from),
            ScalarValue::Int16(value) => value.map(i64::from),
            ScalarValue::Int32(value) => value.map(i64::from),
            ScalarValue::Int64(value) => value,
            _ => None,
        }
    }
}

/// What an expression may know of the statement that it is in.
#[derive(Debug, Clone)]
pub struct Context {
    pub dialect: tarn_sql::Dialect,
    pub time_zone: Zone,
    pub now_micros: i64,
    pub user: String,
    /// Every group that the user is in, in lower case.
    pub groups: Vec<String>,
    pub catalog: String,
    pub schema: String,
}

/// The clauses around the arguments of an aggregate or window function.
#[derive(Debug, Clone, Default)]
pub struct Call {
    pub distinct: bool,
    pub filter: Option<Expr>,
    /// From `WITHIN GROUP`, or from an `ORDER BY` among the arguments.
    pub order_by: Vec<Sort>,
    /// The keys of `WITHIN GROUP`, which are the values of functions such as `percentile_cont`.
    pub ordered: Vec<Typed>,
    pub ignore_nulls: bool,
    pub over: Option<Over>,
}

#[derive(Debug, Clone)]
pub struct Over {
    pub partition_by: Vec<Expr>,
    pub order_by: Vec<Sort>,
    pub frame: WindowFrame,
}
