//! For one key at a time: which rows its events add up to, and what must change in the target and the state for that.
//!
//! No value is looked at, except to compare it. The outcome is lists of row numbers, from which whole columns are taken.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, DynComparator, Int8Array, RecordBatch, StringViewArray, UInt32Array, make_comparator,
};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute::{SortOptions, concat, take};
use datafusion::arrow::datatypes::{Int8Type, SchemaRef};

use super::Layout;
use crate::delta::row_changes::RowAction;
use crate::error::Result;
use crate::system::rows::as_described;

/// The columns of the input. From `VALUES` on they are the target's.
const ORIGIN: usize = 0;
const KIND: usize = 1;
const SEQUENCE: usize = 2;
const SKIPS: usize = 3;
const FILE: usize = 4;
const POSITION: usize = 5;
pub const VALUES: usize = 6;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Origin {
    /// An event in the state.
    Stored,
    New,
    /// A row of the target, or an event that is read off one.
    Row,
}

/// The state stores these numbers.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Upsert = 0,
    Delete = 1,
    Truncate = 2,
}

pub struct Fold {
    pub layout: Layout,
    pub ignores_nulls: BTreeSet<usize>,
    /// For SCD type 2, the places of `__START_AT` and `__END_AT`.
    pub span: Option<[usize; 2]>,
    /// The target's columns that the state has, in its order.
    pub in_state: Vec<usize>,
    /// Single values: the sequences of truncations.
    pub cuts: Vec<ArrayRef>,
    pub target: SchemaRef,
    pub state: SchemaRef,
}

#[derive(Clone, Copy, PartialEq)]
struct Event {
    row: usize,
    /// Its place in [`Batch::moments`].
    moment: usize,
    kind: Kind,
    origin: Origin,
}

/// A row that the target should have: for each column, the row to take its value from, or `None` for NULL. For the two
/// columns of the span it is a moment.
type Picks = Vec<Option<usize>>;

/// Whole keys, and the changes that have been decided for them so far.
struct Batch<'a> {
    fold: &'a Fold,
    rows: &'a RecordBatch,
    /// Each row's sequence; then each row's start and end, for SCD type 2; then the cuts.
    moments: ArrayRef,
    order: DynComparator,
    compare: Vec<DynComparator>,
    nulls: Vec<Option<NullBuffer>>,
    cut: Option<usize>,
    target: Vec<(RowAction, Option<usize>, Picks)>,
    state: Vec<(RowAction, Event)>,
}

impl Fold {
    /// The changes to the target and to the state.
    pub fn changes(&self, rows: &RecordBatch, keys: Vec<Range<usize>>) -> Result<(RecordBatch, RecordBatch)> {
        let spans = self.span.iter().flatten().map(|column| rows.column(VALUES + column));
        let moments: Vec<_> =
            [rows.column(SEQUENCE)].into_iter().chain(spans).chain(&self.cuts).map(AsRef::as_ref).collect();
        let moments = concat(&moments)?;
        let comparator = |values: &ArrayRef| make_comparator(values, values, SortOptions::default());
        let (order, values) = (comparator(&moments)?, &rows.columns()[VALUES..]);
        let mut batch = Batch {
            fold: self,
            rows,
            cut: (moments.len() - self.cuts.len()..moments.len()).max_by(|a, b| order(*a, *b)),
            moments,
            order,
            compare: values.iter().map(comparator).collect::<Result<_, _>>()?,
            nulls: values.iter().map(Array::logical_nulls).collect(),
            target: Vec::new(),
            state: Vec::new(),
        };
        keys.into_iter().for_each(|key| batch.fold_key(key));
        Ok((batch.target_changes()?, batch.state_changes()?))
    }
}

impl Batch<'_> {
    fn fold_key(&mut self, key: Range<usize>) {
        let [origins, kinds] = [ORIGIN, KIND].map(|column| self.rows.column(column).as_primitive::<Int8Type>());
        let (mut events, mut rows) = (Vec::new(), Vec::new());
        for row in key {
            let origin = [Origin::Stored, Origin::New].into_iter().find(|it| *it as i8 == origins.value(row));
            let kind = [Kind::Delete, Kind::Truncate].into_iter().find(|it| *it as i8 == kinds.value(row));
            match (origin, kind.unwrap_or(Kind::Upsert)) {
                (None, _) => rows.push(row),
                (Some(Origin::Stored), Kind::Truncate) => {}
                (Some(origin), kind @ Kind::Truncate) => {
                    self.state.push((RowAction::Insert, Event { row, moment: row, kind, origin }));
                }
                (Some(origin), kind) => events.push(Event { row, moment: row, kind, origin }),
            }
        }
        let stored: Vec<_> = events.iter().copied().filter(|event| event.origin == Origin::Stored).collect();
        let kept = match self.fold.span {
            Some(span) => self.keep_history(events, rows, span),
            None => self.keep_latest(events, &rows),
        };
        let still_stored: BTreeSet<_> = kept.iter().filter(|it| it.origin == Origin::Stored).map(|it| it.row).collect();
        let forgotten = stored.into_iter().filter(|event| !still_stored.contains(&event.row));
        self.state.extend(forgotten.map(|event| (RowAction::Delete, event)));
        let learnt = kept.into_iter().filter(|event| event.origin != Origin::Stored);
        self.state.extend(learnt.map(|event| (RowAction::Insert, event)));
    }

    /// Of events at one moment a delete wins, and otherwise the one that was seen first.
    fn in_order(&self, mut events: Vec<Event>) -> Vec<Event> {
        events.sort_by(|a, b| (self.order)(a.moment, b.moment).then(b.kind.cmp(&a.kind)).then(a.origin.cmp(&b.origin)));
        events.dedup_by(|later, earlier| (self.order)(later.moment, earlier.moment).is_eq());
        events
    }

    /// SCD type 1. Returns the events that still decide something.
    fn keep_latest(&mut self, events: Vec<Event>, rows: &[usize]) -> Vec<Event> {
        let had_events = !events.is_empty();
        let mut events = self.in_order(events);
        events.retain(|event| self.cut.is_none_or(|cut| (self.order)(event.moment, cut).is_ge()));
        let live = events.split_off(events.iter().rposition(|event| event.kind == Kind::Delete).map_or(0, |at| at + 1));
        let (mut kept, present) = (Vec::from_iter(events.pop()), rows.first().copied());
        let Some(last) = live.last() else {
            let gone = rows.iter().filter(|_| had_events || self.cut.is_some());
            self.target.extend(gone.map(|row| (RowAction::Delete, Some(*row), Vec::new())));
            return kept;
        };
        if self.fold.ignores_nulls.is_empty() {
            kept.clear();
        }
        kept.push(*last);
        let mut picks = vec![present; self.compare.len()];
        for &column in &self.fold.layout.carried {
            let giver = live.iter().rfind(|event| !self.skips(event, column));
            // The state has no values. Those of a stored event are in the target's row, unless that was erased.
            picks[column] = giver.and_then(|event| if event.origin == Origin::New { Some(event.row) } else { present });
            if let Some(giver) = giver.filter(|event| !kept.contains(event)) {
                kept.push(*giver);
            }
        }
        match present {
            None if last.origin == Origin::New => self.target.push((RowAction::Insert, None, picks)),
            Some(row) if !self.has(row, &picks) => self.target.push((RowAction::Update, Some(row), picks)),
            _ => {}
        }
        self.target.extend(rows.iter().skip(1).map(|row| (RowAction::Delete, Some(*row), Vec::new())));
        kept
    }

    /// SCD type 2. Returns all the events.
    fn keep_history(&mut self, events: Vec<Event>, mut rows: Vec<usize>, [start, end]: [usize; 2]) -> Vec<Event> {
        let count = self.rows.num_rows();
        let order = &self.order;
        rows.sort_by(|a, b| order(count + a, count + b));
        let (stored, new): (Vec<_>, Vec<_>) = events.into_iter().partition(|event| event.origin == Origin::Stored);
        let mut earlier = self.in_order(stored);
        let expected = self.versions(&earlier, [start, end]);
        if expected.len() != rows.len() || !rows.iter().zip(&expected).all(|(row, picks)| self.has(*row, picks)) {
            // Somebody has changed the target, perhaps to erase values, which the state must then lose too.
            let event = |row, moment, kind| Event { row, moment, kind, origin: Origin::Row };
            let starts = rows.iter().map(|row| event(*row, count + row, Kind::Upsert));
            let ends = rows.iter().enumerate().filter(|(at, row)| {
                let goes_on = rows.get(at + 1).is_some_and(|next| order(2 * count + *row, count + next).is_eq());
                self.moments.is_valid(2 * count + *row) && !goes_on
            });
            earlier = starts.chain(ends.map(|(_, row)| event(*row, 2 * count + row, Kind::Delete))).collect();
            earlier.retain(|event| self.moments.is_valid(event.moment));
        }
        if new.is_empty() {
            return earlier;
        }
        let events = self.in_order([earlier, new].concat());
        let mut rows = rows.into_iter().peekable();
        for mut picks in self.versions(&events, [start, end]) {
            let relative = |row: &usize| (self.order)(count + row, picks[start].unwrap_or_default());
            while let Some(row) = rows.next_if(|row| relative(row).is_lt()) {
                self.target.push((RowAction::Delete, Some(row), Vec::new()));
            }
            match rows.next_if(|row| relative(row).is_eq()) {
                None => self.target.push((RowAction::Insert, None, picks)),
                Some(row) if self.has(row, &picks) => {}
                Some(row) => {
                    let is_own =
                        |column: &usize| !self.fold.layout.carried.contains(column) && ![start, end].contains(column);
                    (0..picks.len()).filter(is_own).for_each(|column| picks[column] = Some(row));
                    self.target.push((RowAction::Update, Some(row), picks));
                }
            }
        }
        self.target.extend(rows.map(|row| (RowAction::Delete, Some(row), Vec::new())));
        events
    }

    fn versions(&self, events: &[Event], [start, end]: [usize; 2]) -> Vec<Picks> {
        let (mut versions, mut open) = (Vec::new(), None::<Picks>);
        for event in events {
            let mut next = (event.kind == Kind::Upsert).then(|| open.clone().unwrap_or(vec![None; self.compare.len()]));
            if let Some(picks) = &mut next {
                let given = self.fold.layout.carried.iter().filter(|column| !self.skips(event, **column));
                given.for_each(|column| picks[*column] = Some(event.row));
            }
            let mut tracked = self.fold.layout.tracked.iter().flatten();
            let goes_on =
                open.as_ref().zip(next.as_ref()).is_some_and(|(a, b)| tracked.all(|it| self.same(*it, a[*it], b[*it])));
            if !goes_on {
                open.iter_mut().for_each(|picks| picks[end] = Some(event.moment));
                next.iter_mut().for_each(|picks| picks[start] = Some(event.moment));
                versions.extend(open);
            }
            open = next;
        }
        versions.extend(open);
        versions
    }

    /// Whether an event leaves a column as it was.
    fn skips(&self, event: &Event, column: usize) -> bool {
        let marks = self.rows.column(SKIPS).as_string_view();
        match event.origin {
            Origin::New => self.fold.ignores_nulls.contains(&column) && self.is_null(column, Some(event.row)),
            // It gave no value to a column that came after it.
            Origin::Stored => marks.is_valid(event.row) && marks.value(event.row).as_bytes().get(column) != Some(&b'0'),
            Origin::Row => false,
        }
    }

    fn is_null(&self, column: usize, row: Option<usize>) -> bool {
        row.is_none_or(|row| self.nulls[column].as_ref().is_some_and(|nulls| nulls.is_null(row)))
    }

    fn same(&self, column: usize, a: Option<usize>, b: Option<usize>) -> bool {
        match (a, b) {
            (Some(a), Some(b)) => self.compare[column](a, b).is_eq(),
            _ => self.is_null(column, a) && self.is_null(column, b),
        }
    }

    /// Whether a row of the target is as it should be.
    fn has(&self, row: usize, picks: &Picks) -> bool {
        let count = self.rows.num_rows();
        let mut span = self.fold.span.iter().flatten().zip([count + row, 2 * count + row]);
        self.fold.layout.carried.iter().all(|column| self.same(*column, Some(row), picks[*column]))
            && span.all(|(column, own)| {
                picks[*column].map_or(self.moments.is_null(own), |it| (self.order)(own, it).is_eq())
            })
    }

    fn target_changes(&self) -> Result<RecordBatch> {
        let mut columns = self.leading(self.target.iter().map(|(action, row, _)| (*action, *row)))?;
        for (column, values) in self.rows.columns()[VALUES..].iter().enumerate() {
            let source = if self.fold.span.is_some_and(|span| span.contains(&column)) { &self.moments } else { values };
            columns.push(taken(source, self.target.iter().map(|(.., picks)| picks.get(column).copied().flatten()))?);
        }
        in_schema(columns, &self.fold.target)
    }

    fn state_changes(&self) -> Result<RecordBatch> {
        let events = || self.state.iter().map(|(_, event)| event);
        let marks = |event: &Event| -> String {
            (0..self.compare.len()).map(|column| if self.skips(event, column) { '1' } else { '0' }).collect()
        };
        let has_marks = |event: &&Event| event.origin == Origin::New && !self.fold.ignores_nulls.is_empty();
        let mut columns = self.leading(self.state.iter().map(|(action, event)| (*action, Some(event.row))))?;
        columns.push(Arc::new(Int8Array::from_iter_values(events().map(|event| event.kind as i8))));
        columns.push(taken(&self.moments, events().map(|event| Some(event.moment)))?);
        columns.push(Arc::new(
            events().map(|event| Some(event).filter(has_marks).map(marks)).collect::<StringViewArray>(),
        ));
        for column in &self.fold.in_state {
            let is_kept = |event: &Event| event.kind == Kind::Upsert || self.fold.layout.keys.contains(column);
            columns.push(taken(self.rows.column(VALUES + column), events().map(|it| is_kept(it).then_some(it.row)))?);
        }
        in_schema(columns, &self.fold.state)
    }

    fn leading(&self, changes: impl Iterator<Item = (RowAction, Option<usize>)> + Clone) -> Result<Vec<ArrayRef>> {
        let of_rows = |column| taken(self.rows.column(column), changes.clone().map(|(_, row)| row));
        let actions = Int8Array::from_iter_values(changes.clone().map(|(action, _)| action as i8));
        Ok(vec![of_rows(FILE)?, of_rows(POSITION)?, Arc::new(actions)])
    }
}

fn taken(values: &ArrayRef, rows: impl Iterator<Item = Option<usize>>) -> Result<ArrayRef> {
    Ok(take(values, &rows.map(|row| row.map(|row| row as u32)).collect::<UInt32Array>(), None)?)
}

fn in_schema(columns: Vec<ArrayRef>, schema: &SchemaRef) -> Result<RecordBatch> {
    as_described(&RecordBatch::try_from_iter(columns.into_iter().map(|column| ("change", column)))?, schema)
}
