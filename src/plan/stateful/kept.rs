//! Rows on their way into a state, and back into a plan under the columns that they had.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Column, DFSchemaRef, ScalarValue};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, cast, lit, when};

use super::{Needed, Walk};
use crate::delta::Scan;
use crate::error::Result;
use crate::functions::Typed;
use crate::plan::bind::{Binder, Relation, project, values_of};

/// The first column of a state, in microseconds.
pub const EXPIRES: &str = "expires";
pub(super) const NEVER: i64 = i64::MAX;

/// Holds a flow's states, which are known by their numbers.
pub trait Keeper {
    /// What the next state had before this batch. It is made if need be, with the columns of `rows`.
    fn open(&mut self, rows: &Relation) -> Result<Scan>;
    /// Reads `rows` to their end, and adds them to a state. Returns what it has gained.
    fn add(&mut self, binder: &mut Binder, state: usize, rows: Relation) -> Result<Scan>;
    /// As `add`, in the place of all that it has.
    fn replace(&mut self, binder: &mut Binder, state: usize, rows: Relation) -> Result<Scan>;
    /// Reads `rows` to their end, so that they can be read again in this batch. They lie in a state's folder meanwhile.
    fn set_aside(&mut self, binder: &mut Binder, state: usize, rows: Relation) -> Result<Scan>;
    /// Lets go of the rows that have expired. Scans that it has given out still read them.
    fn expire(&mut self, binder: &mut Binder, state: usize, watermark: i64) -> Result<()>;
}

/// Which columns of a plan are stored.
pub(super) struct Layout {
    schema: DFSchemaRef,
    stored: Vec<Column>,
}

/// Rows that have been read back.
pub(super) struct Kept {
    pub plan: LogicalPlan,
    pub expires: Expr,
    /// True for those of this batch, and otherwise false.
    pub is_new: Expr,
}

pub(super) struct State {
    pub number: usize,
    /// Some of them may have expired.
    pub all: Kept,
    pub added: Scan,
}

/// A time that is NULL, or too late to be counted, never comes.
pub(super) fn expiry(micros: Expr, later_by: i64) -> Result<Expr> {
    let is_in_range =
        micros.clone().between(lit(i64::MIN.saturating_sub(later_by.min(0))), lit(NEVER - later_by.max(0)));
    Ok(when(is_in_range, micros + lit(later_by)).otherwise(lit(NEVER))?)
}

impl Layout {
    pub fn new(plan: &LogicalPlan, needed: &Needed) -> Self {
        let columns = plan.schema().columns().into_iter().zip(plan.schema().fields());
        let stored = columns.filter(|(column, field)| needed.contains(column) && !field.data_type().is_null());
        Self { schema: plan.schema().clone(), stored: stored.map(|(column, _)| column).collect() }
    }

    pub fn columns(&self) -> impl Iterator<Item = Expr> {
        self.stored.iter().cloned().map(Expr::Column)
    }

    /// `plan` has at least the stored columns. Intervals, which Delta lacks, are stored as numbers.
    pub fn stored(&self, binder: &mut Binder, plan: LogicalPlan, expires: Expr) -> Result<Relation> {
        let mut values = vec![(EXPIRES.to_owned(), Typed::new(expires, DataType::Int64))];
        for (place, column) in self.stored.iter().enumerate() {
            let value = Expr::Column(column.clone());
            let value = match value.get_type(&self.schema)? {
                DataType::Duration(_) | DataType::Time64(_) => cast(value, DataType::Int64),
                _ => value,
            };
            values.push((format!("c{place}"), Typed::new(value, DataType::Null)));
        }
        binder.project(plan, values)
    }

    /// Each part says whether it is of this batch. The columns that were not stored are NULL.
    pub fn read(&self, binder: &mut Binder, parts: Vec<(Scan, bool)>) -> Result<Kept> {
        let mut all: Option<LogicalPlanBuilder> = None;
        for (scan, is_new) in parts {
            let rows = binder.ungoverned(scan)?;
            let (rows, _) = binder.extend(rows.plan, vec![("is_new".to_owned(), crate::functions::boolean(is_new))])?;
            all = Some(match all {
                Some(earlier) => earlier.union(rows)?,
                None => rows.into(),
            });
        }
        let all = all.unwrap_or_else(|| LogicalPlanBuilder::empty(false)).build()?;
        let found = values_of(&all);
        let mut values = Vec::new();
        for (relation, field) in self.schema.iter() {
            let place = self.stored.iter().position(|column| *column == Column::from((relation, field)));
            let value = match place.map(|place| &found[place + 1]) {
                Some(value) if value.data_type == *field.data_type() => value.expr.clone(),
                Some(value) => cast(value.expr.clone(), field.data_type().clone()),
                None => lit(ScalarValue::try_new_null(field.data_type())?),
            };
            values.push(value.alias_qualified(relation.cloned(), field.name()));
        }
        let [expires, is_new] = [0, found.len() - 1].map(|place| found[place].expr.clone());
        values.extend([expires.clone(), is_new.clone()]);
        Ok(Kept { plan: project(all, values)?, expires, is_new })
    }

    /// Takes off all but the plan's own columns.
    pub fn only_own(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        project(plan, self.schema.columns().into_iter().map(Expr::Column).collect())
    }
}

impl Walk<'_> {
    /// The number of the next state, and what it has.
    pub(super) fn next_state(&mut self, kind: &str, rows: &Relation) -> Result<(usize, Scan)> {
        let types = rows.columns.iter().map(|column| crate::types::sql_name(&column.value.data_type));
        self.shapes.push(format!("{kind} {}", types.collect::<Vec<_>>().join(", ")));
        Ok((self.shapes.len() - 1, self.keeper.open(rows)?))
    }

    /// Adds the rows to the next state.
    pub(super) fn keep(&mut self, kind: &str, layout: &Layout, rows: LogicalPlan, expires: Expr) -> Result<State> {
        let rows = layout.stored(self.binder, rows, expires)?;
        let (number, earlier) = self.next_state(kind, &rows)?;
        let added = self.keeper.add(self.binder, number, rows)?;
        Ok(State { number, all: layout.read(self.binder, vec![(earlier, false), (added.clone(), true)])?, added })
    }
}
