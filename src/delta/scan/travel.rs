//! A scan on a worker: its share of the files, and the description from which the worker makes it again.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, UInt64Array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::DataType;
use datafusion::catalog::Session;
use datafusion::common::ScalarValue;
use datafusion::common::utils::SingleRowListArrayBuilder;
use datafusion::logical_expr::{Expr, lit};
use datafusion::physical_plan::ExecutionPlan;
use roaring::RoaringTreemap;
use serde::{Deserialize, Serialize};

use super::exec::{Counts, Task};
use super::{Extra, JoinFilter, JoinKeys, Rows, Scan, ScanExec};
use crate::delta::Lake;
use crate::delta::actions::{FileAction, Metadata, Protocol};
use crate::delta::definition::Definition;
use crate::delta::file::DataFile;
use crate::delta::log::TableLog;
use crate::err;
use crate::error::Result;
use crate::storage::parquet::Caching;
use crate::storage::{Location, Store};

/// Some of a file's row groups: those whose number, modulo `of`, is among the parts.
#[derive(Clone, Serialize, Deserialize)]
pub struct Share {
    pub parts: Vec<usize>,
    pub of: usize,
}

impl Share {
    pub(super) fn has(&self, group: usize) -> bool {
        self.parts.contains(&(group % self.of.max(1)))
    }
}

/// All but the expressions, which are the filters and then a list of values for each constant column.
#[derive(Serialize, Deserialize)]
pub struct Description {
    pub location: Location,
    metadata: Metadata,
    protocol: Protocol,
    files: Vec<(FileAction, SentRows, Option<Share>)>,
    extras: Vec<SentExtra>,
    names: Vec<String>,
    label: String,
    /// Each with its column, the id of its keys, and whether it is optional.
    join_filters: Vec<(usize, usize, bool)>,
    filters: usize,
    outputs: Vec<usize>,
    partitions: usize,
    fills_cache: bool,
    uses_cache: bool,
    is_glance: bool,
}

/// With each set of positions in Z85.
#[derive(Serialize, Deserialize)]
enum SentRows {
    Live,
    Only(String),
    Within(u64, u64, String),
}

#[derive(Serialize, Deserialize)]
enum SentExtra {
    Constant,
    StoredChangeType,
    Position,
}

impl SentRows {
    fn of(rows: &Rows) -> Result<Self> {
        let text = |positions: &RoaringTreemap| {
            let mut bytes = Vec::new();
            positions.serialize_into(&mut bytes).map(|()| z85::encode(bytes))
        };
        Ok(match rows {
            Rows::Live => Self::Live,
            Rows::Only(positions) => Self::Only(text(positions)?),
            Rows::Within { span, except } => Self::Within(span.start, span.end, text(except)?),
        })
    }

    fn read(self) -> Result<Rows> {
        let positions = |text: String| {
            let bytes = z85::decode(text).map_err(|error| err!(Internal, "a scan's rows cannot be read: {error}"))?;
            Result::<_>::Ok(Arc::new(RoaringTreemap::deserialize_from(bytes.as_slice())?))
        };
        Ok(match self {
            Self::Live => Rows::Live,
            Self::Only(text) => Rows::Only(positions(text)?),
            Self::Within(start, end, text) => Rows::Within { span: start..end, except: positions(text)? },
        })
    }
}

impl ScanExec {
    pub fn scan(&self) -> &Scan {
        &self.task.scan
    }

    /// Those that the log could not rule out, each with its place in the table.
    pub fn files(&self) -> impl Iterator<Item = (usize, &Arc<DataFile>)> {
        self.task.files.iter().map(|place| (*place, &self.task.scan.index.files()[*place]))
    }

    /// The same scan of these files only.
    pub fn narrowed(&self, shares: BTreeMap<usize, Share>) -> Arc<dyn ExecutionPlan> {
        let (whole, files) = (self.task.as_ref(), shares.keys().copied().collect());
        Self::of(Arc::new(Task {
            scan: Scan { shares: Arc::new(shares), ..whole.scan.clone() },
            files,
            filters: whole.filters.clone(),
            conditions: whole.conditions.clone(),
            outputs: whole.outputs.clone(),
            schema: Arc::clone(&whole.schema),
            rows: None,
            counts: Counts::default(),
            ..*whole
        }))
    }

    pub fn describe(&self) -> Result<(Description, Vec<Expr>)> {
        let (task, scan) = (self.task.as_ref(), self.scan());
        let (mut exprs, definition) = (task.filters.clone(), scan.index.definition());
        let places = UInt64Array::from_iter_values(task.files.iter().map(|place| *place as u64));
        let extra = |extra: &Extra| {
            Ok(match extra {
                Extra::Constant(by_file) => {
                    exprs.push(lit(SingleRowListArrayBuilder::new(take(by_file, &places, None)?).build_list_scalar()));
                    SentExtra::Constant
                }
                Extra::StoredChangeType => SentExtra::StoredChangeType,
                Extra::Position => SentExtra::Position,
            })
        };
        let file = |(place, file): (usize, &Arc<DataFile>)| {
            let rows = SentRows::of(scan.rows.get(place).unwrap_or(&Rows::Live))?;
            Ok((file.action.clone(), rows, scan.shares.get(&place).cloned()))
        };
        let description = Description {
            location: scan.log.location.clone(),
            metadata: definition.metadata.clone(),
            protocol: definition.protocol.clone(),
            files: self.files().map(file).collect::<Result<_>>()?,
            extras: scan.extras.iter().map(extra).collect::<Result<_>>()?,
            names: scan.schema.fields().iter().map(|field| field.name().clone()).collect(),
            label: scan.label.clone(),
            join_filters: scan.join_filters.iter().map(|it| (it.column, it.keys.id(), it.is_optional)).collect(),
            filters: task.filters.len(),
            outputs: task.outputs.clone(),
            partitions: task.partitions,
            fills_cache: scan.fills_cache,
            uses_cache: task.caching != Caching::Off,
            is_glance: task.is_glance,
        };
        Ok((description, exprs))
    }
}

impl Description {
    /// `keys` gives the same value for the same id.
    pub fn make(
        self,
        mut exprs: Vec<Expr>,
        (lake, store): (&Lake, Store),
        session: &dyn Session,
        mut keys: impl FnMut(usize) -> JoinKeys,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (mut files, mut shares) = (Vec::new(), BTreeMap::new());
        for (action, rows, share) in self.files {
            shares.extend(share.map(|share| (files.len(), share)));
            files.push((DataFile::new(&self.location, action)?, rows.read()?));
        }
        let (all, log) = ((0..files.len()).collect(), Arc::new(TableLog::over(self.location, lake, store)));
        let scan = Scan::of_files(&log, &Definition::new(self.metadata, self.protocol, None)?, files);
        let mut scan = Scan { fills_cache: self.fills_cache, shares: Arc::new(shares), ..scan };
        let mut constants = exprs.split_off(self.filters.min(exprs.len())).into_iter();
        for extra in self.extras {
            scan = match extra {
                SentExtra::Constant => scan.with_constant(values_of(constants.next())?),
                SentExtra::StoredChangeType => scan.with_stored_change_type(),
                SentExtra::Position => scan.with(Extra::Position, DataType::Int64),
            };
        }
        for (column, id, is_optional) in self.join_filters {
            scan = scan.filtered_by(JoinFilter { column, keys: keys(id), is_optional });
        }
        let mut names = self.names.into_iter();
        let scan = scan.named(&self.label, |_| names.next().unwrap_or_default());
        let mut task =
            Task { partitions: self.partitions, ..scan.task(session, self.outputs, all, &exprs, self.is_glance)? };
        if !self.uses_cache {
            task.caching = Caching::Off;
        }
        Ok(ScanExec::of(Arc::new(task)))
    }
}

fn values_of(list: Option<Expr>) -> Result<ArrayRef> {
    match list {
        Some(Expr::Literal(ScalarValue::List(list), _)) if list.len() == 1 => Ok(list.value(0)),
        _ => Err(err!(Internal, "a scan lacks the values of a constant column")),
    }
}
