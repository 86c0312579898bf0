//! APPLY CHANGES: from change events in any order to the table that they would give in order.
//!
//! `events` binds the statement. Each key's new events are then sorted together with its rows in the table and with the
//! events that a *state* table remembers. `fold` decides what changes in both, and they are committed as one.
//!
//! For SCD type 1 the state has only the sequence numbers that still decide something. For type 2 it has every event,
//! since a late one can split a version in two.

mod events;
mod fold;
mod groups;

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Field as ArrowField, Schema, SchemaRef};
use datafusion::common::{JoinType, ScalarValue};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, Operator, binary_expr, lit};
use futures::StreamExt;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

pub use self::events::{END_AT, Events, START_AT};
use self::fold::{Fold, Kind, Origin};
use super::{Planned, decided};
use crate::delta::definition::Definition;
use crate::delta::draft::Draft;
use crate::delta::{Runner, Scan, Table, block_on};
use crate::error::Result;
use crate::plan::bind::{Binder, Relation, project};
use crate::system::LazyRows;
use crate::types;

/// The first columns of the state, and of events that are set aside. Each other is `c` and a place in the target.
const KIND: &str = "kind";
const SEQUENCE: &str = "sequence";
const SKIPS: &str = "skips";

const BATCHES_AHEAD: usize = 2;

/// Columns of the target, by their places. Those stay the same until it is refreshed in full.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Layout {
    pub keys: BTreeSet<usize>,
    /// Those that events give values to, keys included.
    pub carried: BTreeSet<usize>,
    /// For SCD type 2, those in which a change starts a new version.
    pub tracked: Option<BTreeSet<usize>>,
}

impl Layout {
    /// Gives a draft of the state, or of events that are set aside, a column for each of the target's `columns`.
    fn add_columns(
        draft: &mut Draft,
        target: &Definition,
        sequence: &DataType,
        columns: &BTreeSet<usize>,
    ) -> Result<()> {
        for (name, data_type) in [(KIND, &DataType::Int8), (SEQUENCE, sequence), (SKIPS, &types::STRING)] {
            draft.evolve(&[], name, data_type)?;
        }
        columns.iter().try_for_each(|column| draft.evolve(&[], &format!("c{column}"), target.data_type(*column)))
    }

    pub fn define_state(&self, draft: &mut Draft, target: &Definition, sequence: &DataType) -> Result<()> {
        Self::add_columns(draft, target, sequence, if self.tracked.is_some() { &self.carried } else { &self.keys })
    }

    /// A table in which events can be set aside, to be read more than once.
    pub fn define_scratch(&self, target: &Definition, state: &Definition) -> Result<Arc<Definition>> {
        let mut draft = Draft::create(Vec::new(), None);
        Self::add_columns(&mut draft, target, state.data_type(state.column(SEQUENCE)?), &self.carried)?;
        draft.finish()
    }
}

/// What has happened to the keys that are to be folded.
pub enum News {
    /// Events for a table and a state that are empty, in the columns of [`Layout::define_scratch`].
    First(Relation),
    /// Events that have been set aside.
    Later(Scan),
    /// The target's rows as they were before somebody changed them. The state is to follow the target.
    Edited(Scan),
}

pub struct Folding<'a> {
    pub target: &'a Table,
    pub state: &'a Table,
    pub layout: &'a Layout,
    /// The columns in which a NULL leaves the value as it was.
    pub ignores_nulls: BTreeSet<usize>,
}

/// Three plans that must run together, since the first feeds the other two.
pub struct Folded {
    pub feed: Feeder,
    pub target: Planned,
    pub state: LogicalPlan,
}

pub struct Feeder {
    sorted: LogicalPlan,
    fold: Fold,
    target: mpsc::Sender<RecordBatch>,
    state: mpsc::Sender<RecordBatch>,
}

impl Folding<'_> {
    pub fn plan(&self, binder: &mut Binder, news: News) -> Result<Folded> {
        let (target, state) = (self.target.definition(), self.state.definition());
        let (mut parts, mut cuts, mut keys) = (Vec::new(), Vec::new(), None);
        let mut has_null_keys = true;
        match news {
            News::First(events) => parts.push(self.tagged(binder, events, Origin::New)?),
            News::Edited(rows) => keys = Some((rows, true)),
            News::Later(scan) => {
                let events = binder.ungoverned(scan.clone())?;
                parts.push(self.tagged(binder, events, Origin::New)?);
                let (truncation, nulls) = self.survey(binder, scan.clone())?;
                // A truncation reaches every key.
                (keys, has_null_keys) = (truncation.is_null().then_some((scan, false)), nulls);
                cuts.push(truncation);
            }
        }
        let is_empty = |table: &Table| table.snapshot.files().is_empty();
        if self.layout.tracked.is_none() && !is_empty(self.state) {
            cuts.push(self.last_truncation(binder)?);
        }
        for (table, origin) in [(self.state, Origin::Stored), (self.target, Origin::Row)] {
            if is_empty(table) {
                continue;
            }
            let mut rows = self.numbered(binder, Scan::of_table(table).with_row_ids(), origin == Origin::Row)?;
            if let Some((scan, is_of_target)) = &keys {
                let keys = self.numbered(binder, scan.clone(), *is_of_target)?;
                rows = self.having_keys(rows, keys, has_null_keys)?;
            }
            parts.push(self.tagged(binder, rows, origin)?);
        }
        let mut parts = parts.into_iter();
        let first = parts.next().map_or_else(|| self.nothing(binder), Ok)?;
        let all = parts.try_fold(LogicalPlanBuilder::new(first), LogicalPlanBuilder::union)?;
        let columns = all.schema().columns();
        let keys =
            self.layout.keys.iter().map(|key| Expr::Column(columns[fold::VALUES + key].clone()).sort(true, true));
        let sorted = binder.finish(all.sort(keys)?.build()?)?;

        let (to_target, changes) = channel(binder, target)?;
        let (to_state, state_changes) = channel(binder, state)?;
        let mut values: Vec<_> = changes.columns.into_iter().map(|column| column.value).collect();
        let kept = values.split_off(3);
        let is_given =
            |column: usize| self.layout.carried.contains(&column) || self.span().is_some_and(|it| it.contains(&column));
        let given = kept.iter().enumerate().map(|(column, value)| is_given(column).then(|| value.clone())).collect();
        cuts.retain(|cut| !cut.is_null());
        let in_state = state.columns[3..].iter().filter_map(|column| column.name.strip_prefix('c')?.parse().ok());
        let fold = Fold {
            layout: self.layout.clone(),
            ignores_nulls: self.ignores_nulls.clone(),
            span: self.span(),
            in_state: in_state.collect(),
            cuts: cuts.iter().map(ScalarValue::to_array).collect::<Result<_, _>>()?,
            target: changes_of(target),
            state: changes_of(state),
        };
        Ok(Folded {
            feed: Feeder { sorted, fold, target: to_target, state: to_state },
            target: decided(binder, self.target.clone(), changes.plan, values, given, kept)?,
            state: state_changes.plan,
        })
    }

    /// The places of `__START_AT` and `__END_AT`.
    fn span(&self) -> Option<[usize; 2]> {
        let place = |name| self.target.definition().column(name).ok();
        self.layout.tracked.as_ref().and_then(|_| Some([place(START_AT)?, place(END_AT)?]))
    }

    /// Rows whose columns have the state's names, even if they are the target's.
    fn numbered(&self, binder: &mut Binder, scan: Scan, is_of_target: bool) -> Result<Relation> {
        let mut rows = binder.ungoverned(scan)?;
        let width = if is_of_target { self.target.definition().columns.len() } else { 0 };
        (0..width).for_each(|column| rows.columns[column].name = format!("c{column}"));
        Ok(rows)
    }

    /// Rows in the columns that the fold takes. Stored ones end with their file and position.
    fn tagged(&self, binder: &mut Binder, rows: Relation, origin: Origin) -> Result<LogicalPlan> {
        let (target, state) = (self.target.definition(), self.state.definition());
        let null = |data_type: &DataType| ScalarValue::try_new_null(data_type).map(lit);
        let named = |name: &str, data_type: &DataType| match value_of(&rows, name) {
            Some(value) if origin != Origin::Row || name.starts_with('c') => Ok(value),
            _ => null(data_type),
        };
        let sequence = state.data_type(state.column(SEQUENCE)?);
        let mut values = vec![lit(origin as i8), named(KIND, &DataType::Int8)?, named(SEQUENCE, sequence)?];
        values.push(named(SKIPS, &types::STRING)?);
        match &rows.columns[..] {
            [.., file, position] if origin != Origin::New => {
                values.extend([file, position].map(|it| it.value.expr.clone()))
            }
            _ => values.extend([null(&DataType::UInt32)?, null(&DataType::Int64)?]),
        }
        for column in 0..target.columns.len() {
            values.push(named(&format!("c{column}"), target.data_type(column))?);
        }
        project(rows.plan, values.into_iter().map(|value| value.alias(binder.fresh_id("event"))).collect())
    }

    fn nothing(&self, binder: &mut Binder) -> Result<LogicalPlan> {
        let no_rows = Relation { plan: LogicalPlanBuilder::empty(false).build()?, columns: Vec::new() };
        self.tagged(binder, no_rows, Origin::New)
    }

    /// Where no key is NULL, plain equality lets the scan skip rows.
    fn having_keys(&self, rows: Relation, keys: Relation, has_nulls: bool) -> Result<Relation> {
        let operator = if has_nulls { Operator::IsNotDistinctFrom } else { Operator::Eq };
        let same = self.layout.keys.iter().map(|key| format!("c{key}"));
        let same =
            same.filter_map(|name| Some(binary_expr(value_of(&rows, &name)?, operator, value_of(&keys, &name)?)));
        let condition = same.reduce(Expr::and);
        rows.join(keys, JoinType::LeftSemi, condition)
    }

    /// The sequence of the last truncation among new events, and whether another has a NULL key.
    fn survey(&self, binder: &mut Binder, events: Scan) -> Result<(ScalarValue, bool)> {
        let nulls: Vec<_> = self.layout.keys.iter().map(|key| format!("c{key} IS NULL")).collect();
        let text = format!(
            "SELECT max({SEQUENCE}) FILTER (WHERE {KIND} = {0}), bool_or({KIND} <> {0} AND ({1})) FROM events",
            Kind::Truncate as i8,
            nulls.join(" OR ")
        );
        let row = one_row(binder, &text, events)?;
        Ok((
            ScalarValue::try_from_array(row.column(0), 0)?,
            ScalarValue::try_from_array(row.column(1), 0)? == true.into(),
        ))
    }

    fn last_truncation(&self, binder: &mut Binder) -> Result<ScalarValue> {
        let text = format!("SELECT max({SEQUENCE}) FROM events WHERE {KIND} = {}Y", Kind::Truncate as i8);
        Ok(ScalarValue::try_from_array(one_row(binder, &text, Scan::of_table(self.state))?.column(0), 0)?)
    }
}

impl Feeder {
    pub async fn run(self, runner: &Runner) -> Result<()> {
        let keys = self.fold.layout.keys.iter().map(|key| fold::VALUES + key).collect();
        let mut groups = groups::Groups::new(runner.stream(&self.sorted).await?, keys, runner);
        while let Some((rows, ranges)) = groups.next().await? {
            let (target, state) = self.fold.changes(&rows, ranges)?;
            // A plan that has stopped listening has failed, or was never wanted.
            self.target.send(target).await.ok();
            self.state.send(state).await.ok();
        }
        Ok(())
    }
}

fn value_of(rows: &Relation, name: &str) -> Option<Expr> {
    rows.columns.iter().find(|column| column.name == name).map(|column| column.value.expr.clone())
}

fn one_row(binder: &mut Binder, text: &str, events: Scan) -> Result<RecordBatch> {
    let events = binder.ungoverned(events)?;
    let plan = binder.own_query(text, vec![("events", events)])?.plan;
    block_on(binder.frame.env.runner.collect(&binder.finish(plan)?))
}

/// A file, a position and an action, and then the table's columns.
fn changes_of(table: &Definition) -> SchemaRef {
    let leading = [DataType::UInt32, DataType::Int64, DataType::Int8].into_iter();
    let types = leading.chain((0..table.columns.len()).map(|column| table.data_type(column).clone()));
    Arc::new(Schema::new(types.map(|data_type| ArrowField::new("change", data_type, true)).collect::<Vec<_>>()))
}

fn channel(binder: &mut Binder, table: &Definition) -> Result<(mpsc::Sender<RecordBatch>, Relation)> {
    let (sender, receiver) = mpsc::channel(BATCHES_AHEAD);
    let receiver = Mutex::new(Some(receiver));
    let rows = LazyRows::new(changes_of(table), move || {
        let next = |receiver: Option<mpsc::Receiver<RecordBatch>>| async move {
            let mut receiver = receiver?;
            Some((Ok(receiver.recv().await?), Some(receiver)))
        };
        futures::stream::unfold(receiver.lock().take(), next).boxed()
    });
    Ok((sender, binder.source(|rename| rows.into_plan("changes", rename))?))
}
