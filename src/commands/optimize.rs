//! OPTIMIZE, REORG and auto-compaction. They commit on their own, unless the transaction has written the table.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::DFSchema;
use serde_json::{Value, json};
use tarn_sql::ast::{Name, Optimize};
use tarn_sql::sqlparser::ast::Expr;

use super::Cx;
use super::commit::Committing;
use crate::delta::definition::Definition;
use crate::delta::draft::Draft;
use crate::delta::file::DataFile;
use crate::delta::optimize::{self, Goal};
use crate::delta::{Transaction, Write, properties};
use crate::error::Result;
use crate::plan::{Authorized, Binder, Need, Settings, setting, table_scope};
use crate::storage::Location;
use crate::system::rows;
use crate::{bail, err};

pub const COLUMNS: &str = "path STRING, metrics STRUCT<numFilesAdded: BIGINT, numFilesRemoved: BIGINT,
    filesAdded: STRUCT<min: BIGINT, max: BIGINT, avg: DOUBLE, totalFiles: BIGINT, totalSize: BIGINT>,
    filesRemoved: STRUCT<min: BIGINT, max: BIGINT, avg: DOUBLE, totalFiles: BIGINT, totalSize: BIGINT>,
    partitionsOptimized: BIGINT, totalConsideredFiles: BIGINT, totalFilesSkipped: BIGINT>";

const MOST_ZORDER_COLUMNS: usize = 16;

pub async fn optimize(cx: &mut Cx, statement: &Optimize) -> Result<RecordBatch> {
    let opened = open_latest(cx, &statement.table).await?;
    let definition = opened.table.definition();
    let is_clustered = !definition.clustering_columns().is_empty();
    let goal = match (statement.zorder_by.as_slice(), is_clustered) {
        ([], true) => Goal::Cluster { full: statement.full || size_limit(cx).is_some() },
        (_, true) => bail!(InvalidParameterValue, "a table with CLUSTER BY cannot be optimized with ZORDER BY"),
        _ if statement.full => bail!(InvalidParameterValue, "OPTIMIZE FULL is for tables with CLUSTER BY"),
        ([], false) => Goal::Compact { least_files: 1 },
        (names, false) if names.len() > MOST_ZORDER_COLUMNS => {
            bail!(ProgramLimitExceeded, "ZORDER BY takes at most {MOST_ZORDER_COLUMNS} columns")
        }
        (names, false) => {
            // The order of the files would give away the order of a masked column.
            if hides_columns(cx, &opened, names)? {
                opened.require_full_control("ordering by a hidden column of")?;
            }
            Goal::ZOrder(
                names
                    .iter()
                    .map(|name| zorder_path(&opened, name).map_err(|error| error.at(Some(name.position))))
                    .collect::<Result<_>>()?,
            )
        }
    };
    rewrite(cx, &opened, "OPTIMIZE", statement.condition.as_ref(), goal).await
}

pub async fn purge(cx: &mut Cx, table: &Name, condition: Option<&Expr>) -> Result<RecordBatch> {
    let opened = open_latest(cx, table).await?;
    rewrite(cx, &opened, "REORG", condition, Goal::Purge).await
}

/// Only smaller files are merged.
fn size_limit(cx: &Cx) -> Option<u64> {
    cx.env().settings.parsed(setting::OPTIMIZE_BELOW)
}

fn hides_columns(cx: &Cx, opened: &Authorized, names: &[Name]) -> Result<bool> {
    if !opened.is_guarded() {
        return Ok(false);
    }
    let hidden = Binder::new(&cx.frame).target(opened)?.hidden;
    Ok(names.iter().any(|name| opened.table.definition().column(&name.parts[0]).is_ok_and(|column| hidden[column])))
}

/// Upkeep is about the table as it is now, not as the transaction first saw it.
pub(super) async fn open_latest(cx: &Cx, name: &Name) -> Result<Authorized> {
    let location = cx.frame.table(name, Need::Modify).await?.table.location().clone();
    cx.env().trace.release();
    if !cx.env().transaction.written_tables().contains(&location) {
        cx.env().transaction.catch_up(&location).await?;
    }
    cx.frame.table(name, Need::Modify).await
}

/// The column's path, as the table spells it.
fn zorder_path(opened: &Authorized, name: &Name) -> Result<Vec<String>> {
    let definition = opened.table.definition();
    let mut draft = Draft::alter(definition);
    if draft.field(&name.parts)?.data_type.to_arrow()?.is_nested() {
        bail!(InvalidParameterValue, "ZORDER BY cannot use {name}: its type is nested");
    }
    if definition.is_partition_column(definition.column(&name.parts[0])?) {
        bail!(InvalidParameterValue, "ZORDER BY cannot use {name}: it is a partition column");
    }
    (1..=name.parts.len()).map(|depth| Ok(draft.field(&name.parts[..depth])?.name.clone())).collect()
}

/// The files of the partitions that meet a condition.
pub(super) fn files_where(cx: &Cx, opened: &Authorized, condition: Option<&Expr>) -> Result<Vec<Arc<DataFile>>> {
    let index = opened.table.snapshot.index();
    let Some(condition) = condition else { return Ok(index.files().to_vec()) };
    // The condition meets every partition value, hidden ones too.
    opened.require_full_control("choosing partitions of")?;
    let definition = opened.table.definition();
    let condition = Binder::new(&cx.frame).condition(condition, &table_scope(definition), "WHERE")?;
    let not_on_partitions = || err!(InvalidParameterValue, "this condition may use only the table's partition columns");
    let schema = DFSchema::try_from(Arc::clone(&definition.schema))?;
    let condition = cx.env().runner.engine.create_physical_expr(condition, &schema).map_err(|_| not_on_partitions())?;
    let verdicts = index.evaluate_on_partitions(&definition.schema, &condition)?.ok_or_else(not_on_partitions)?;
    Ok(index.files().iter().zip(verdicts).filter(|(_, matches)| *matches).map(|(file, _)| Arc::clone(file)).collect())
}

async fn rewrite(
    cx: &Cx,
    opened: &Authorized,
    operation: &'static str,
    condition: Option<&Expr>,
    goal: Goal,
) -> Result<RecordBatch> {
    let env = cx.env();
    let mut candidates = files_where(cx, opened, condition)?;
    if let (Some(size), Goal::Compact { .. } | Goal::Cluster { .. }) = (size_limit(cx), &goal) {
        candidates.retain(|file| file.size() < size);
    }
    let mut write = Write::new(&opened.table, operation)?;
    let partitions = optimize::optimize(
        &mut write,
        &candidates,
        &goal,
        env.settings.parsed(setting::OPTIMIZE_FILE_SIZE),
        &env.runner,
    )
    .await?;
    let dotted = |paths: &[Vec<String>]| json!(paths.iter().map(|path| path.join(".")).collect::<Vec<_>>()).to_string();
    write.parameters.extend([
        ("predicate", json!(condition.iter().map(ToString::to_string).collect::<Vec<_>>()).to_string()),
        ("zOrderBy", dotted(if let Goal::ZOrder(paths) = &goal { paths } else { &[] })),
        ("clusterBy", dotted(&opened.table.definition().clustering_columns())),
    ]);
    let metrics = json!({
        "numFilesAdded": write.added.len(),
        "numFilesRemoved": write.removed.len(),
        "filesAdded": sizes(write.added.iter().filter_map(|file| file.size).collect()),
        "filesRemoved": sizes(write.removed.iter().map(|file| file.size()).collect()),
        "partitionsOptimized": partitions,
        "totalConsideredFiles": candidates.len(),
        "totalFilesSkipped": candidates.len() - write.removed.len(),
    });
    let location = opened.table.location();
    if env.transaction.written_tables().contains(location) {
        env.transaction.stage(write)?;
    } else {
        let committing = Committing {
            services: &env.services,
            author: &cx.author,
            runner: &env.runner,
            has_turn: cx.has_turn,
            cancelled: &env.cancelled,
        };
        env.trace.contended.lock().insert(location.clone());
        commit_alone(&committing, write, &env.transaction).await?;
        env.transaction.catch_up(location).await?;
    }
    rows::of(COLUMNS, [json!([location.to_string(), (!opened.is_guarded()).then_some(metrics)])])
}

async fn commit_alone(committing: &Committing<'_>, write: Write, reader: &Transaction) -> Result<()> {
    let own = reader.sibling();
    own.stage(write)?;
    committing.commit(&own, Vec::new()).await
}

fn sizes(sizes: Vec<u64>) -> Value {
    let total: u64 = sizes.iter().sum();
    let average = total as f64 / sizes.len().max(1) as f64;
    json!({"min": sizes.iter().min(), "max": sizes.iter().max(), "avg": average, "totalFiles": sizes.len(), "totalSize": total})
}

/// After a commit, merges small files where the session or the table asks for it.
pub async fn auto_compact(committing: &Committing<'_>, location: &Location, settings: &Settings) -> Result<()> {
    let asked = settings.get(setting::AUTO_COMPACT).filter(|value| !value.is_empty()).map(|value| value != "false");
    let lake = &committing.services.lake;
    let is_wanted = |table: &Definition| asked.unwrap_or_else(|| table.properties().is_on(properties::AUTO_COMPACT));
    if lake.log(location).known_definition().is_some_and(|known| !is_wanted(&known)) {
        return Ok(());
    }
    let reader = Transaction::begin(lake);
    let Some(table) = reader.open(location).await?.filter(|table| is_wanted(table.definition())) else { return Ok(()) };
    let goal = Goal::Compact { least_files: settings.parsed(setting::AUTO_COMPACT_FILES).unwrap_or(usize::MAX) };
    let mut write = Write::new(&table, "OPTIMIZE")?;
    write.parameters.insert("auto", true.to_string());
    optimize::optimize(&mut write, table.snapshot.files(), &goal, None, committing.runner).await?;
    commit_alone(committing, write, &reader).await
}
