//! Plans for statements that write: the rows to add, or the rows to change with their new values.
//!
//! Every path goes through `new_rows`, so casts, defaults, generated values and constraints are the same for all.

mod assign;
pub mod cdc;
mod change;
mod insert;
mod merge;
mod new_rows;

use datafusion::logical_expr::LogicalPlan;

pub use self::assign::Fit;
pub use self::change::{decided, delete, delete_where, update};
pub use self::insert::{Inserted, fill, insert, load, load_by_name, load_rows, partition_condition};
pub use self::merge::{Merged, merge, merge_from};
use crate::delta::Table;
use crate::delta::identity::Sequence;

pub struct Planned {
    /// The table under the definition that the rows need: schema evolution may have added to it.
    pub table: Table,
    pub plan: LogicalPlan,
    /// To be saved once the plan has run.
    pub sequences: Vec<Sequence>,
}
