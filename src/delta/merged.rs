//! All of a transaction's writes to one table, as one log entry.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use serde_json::{Value, json};

use super::actions::{Action, CommitInfo, Entry, FileAction, now_millis};
use super::change_feed;
use super::conflict::Dependencies;
use super::file::FileKey;
use super::optimize::{Goal, optimize};
use super::properties;
use super::runner::Runner;
use super::snapshot::{UNBORN, definition_actions};
use super::staged::{NewFiles, Write};
use super::table::Table;
use super::transaction::Pinned;
use crate::error::Result;

pub const TRANSACTION_ID: &str = "txnId";

const LEAST_GATHERED: usize = 4;

/// Who is committing.
#[derive(Clone)]
pub struct Author {
    pub id: String,
    pub name: String,
    /// The session's `userMetadata`.
    pub note: Option<String>,
}

pub struct Merged {
    pub entry: Entry,
    pub dependencies: Dependencies,
    pub files: Vec<Arc<NewFiles>>,
}

pub async fn merge(pinned: &Pinned, id: &str, author: &Author, runner: &Runner) -> Result<Merged> {
    let Pinned { base, current, writes, .. } = pinned;
    let changes_data = writes.iter().any(|write| write.changes_data);
    let mut actions =
        definition_actions((base.version != UNBORN).then_some(base.definition.as_ref()), &current.definition);
    let redefines = !actions.is_empty();

    // A file that one statement added and another removed never reaches the log.
    let mut touched = HashSet::new();
    for write in writes {
        let added = write.added.iter().map(|file| FileKey::of(&base.location, file)).collect::<Result<Vec<_>>>()?;
        for key in write.removed.iter().map(|file| file.key.clone()).chain(added) {
            match (base.file(&key), current.file(&key)) {
                (Some(file), None) if touched.insert(key) => actions.push(file.removal(changes_data)),
                (None, Some(file)) if touched.insert(file.key.clone()) => actions.push(file.addition(changes_data)),
                _ => {}
            }
        }
    }
    let marks: BTreeMap<_, _> = writes.iter().flat_map(|write| &write.marks).map(|mark| (&mark.app_id, mark)).collect();
    actions.extend(marks.into_values().cloned().map(Action::Txn));
    let mut files: Vec<_> = writes.iter().map(|write| Arc::clone(&write.files)).collect();
    actions.extend(change_files(pinned, runner, &mut files).await?.into_iter().map(Action::Cdc));
    gather_appends(pinned, runner, &mut actions, &mut files).await?;

    let reads: Vec<_> = writes.iter().flat_map(|write| write.reads.iter().cloned()).collect();
    let serializable = base.definition.properties().get(properties::ISOLATION_LEVEL) == Some("Serializable");
    let mut info = commit_info(id, writes.iter().map(Arc::as_ref));
    info.extend(
        [
            ("userId", json!(author.id)),
            ("userName", json!(author.name)),
            ("userMetadata", json!(author.note)),
            ("readVersion", json!((base.version != UNBORN).then_some(base.version))),
            ("isolationLevel", json!(if serializable { "Serializable" } else { "WriteSerializable" })),
            ("isBlindAppend", json!(reads.is_empty() && writes.iter().all(|write| write.removed.is_empty()))),
        ]
        .into_iter()
        .filter(|(_, value)| !value.is_null())
        .map(|(name, value)| (name.to_owned(), value)),
    );
    actions.insert(0, Action::CommitInfo(info));
    Ok(Merged {
        entry: Entry { actions },
        dependencies: Dependencies { reads, minds_appends: redefines || serializable },
        files,
    })
}

/// A batch of small inserts leaves a file for each. They are rewritten as few before the log has named any.
async fn gather_appends(
    pinned: &Pinned,
    runner: &Runner,
    actions: &mut Vec<Action>,
    files: &mut Vec<Arc<NewFiles>>,
) -> Result<()> {
    let Pinned { log, current, writes, .. } = pinned;
    let key = |file: &FileAction| FileKey::of(&log.location, file);
    let appends: Vec<_> =
        writes.iter().filter(|write| write.operation == "WRITE" && write.removed.is_empty()).collect();
    if appends.len() < LEAST_GATHERED {
        return Ok(());
    }
    let added = appends.iter().flat_map(|write| &write.added).map(key).collect::<Result<Vec<_>>>()?;
    let live: Vec<_> = added.iter().filter_map(|key| current.file(key).cloned()).collect();
    let mut rewrite = Write::new(&Table::new(Arc::clone(log), Arc::clone(current)), "WRITE")?;
    optimize(&mut rewrite, &live, &Goal::Compact { least_files: 2 }, None, runner).await?;
    let replaced: HashSet<_> = rewrite.removed.iter().map(|file| &file.key).collect();
    let is_replaced = |file: &FileAction| key(file).is_ok_and(|key| replaced.contains(&key));
    actions.retain(|action| !matches!(action, Action::Add(file) if is_replaced(file)));
    actions.extend(rewrite.added.iter().map(|file| Action::Add(FileAction { data_change: true, ..file.clone() })));
    // Files that no commit claims are deleted.
    let spent: HashSet<_> = appends
        .iter()
        .filter(|write| write.added.iter().all(is_replaced))
        .map(|write| Arc::as_ptr(&write.files))
        .collect();
    files.retain(|kept| !spent.contains(&Arc::as_ptr(kept)));
    files.push(Arc::clone(&rewrite.files));
    Ok(())
}

/// A reader that finds one change file in a commit looks at nothing else in it. So once a statement has written one,
/// or has rewritten rows without changing them, the statements that left their changes implied must spell them out.
async fn change_files(pinned: &Pinned, runner: &Runner, files: &mut Vec<Arc<NewFiles>>) -> Result<Vec<FileAction>> {
    let Pinned { current, writes, .. } = pinned;
    let definition = &current.definition;
    let spelt_out =
        |write: &Arc<Write>| !write.change_files.is_empty() || (!write.changes_data && !write.removed.is_empty());
    let readable = |write: &Arc<Write>| change_feed::reads_as(write.definition(), definition);
    if !definition.records_changes() || !writes.iter().any(spelt_out) || !writes.iter().all(readable) {
        return Ok(Vec::new());
    }
    let mut all = Vec::new();
    for write in writes.iter().filter(|write| write.changes_data) {
        all.extend(write.change_files.iter().cloned());
        if write.change_files.is_empty() {
            let spelling = Write::new(&write.table.redefined(Arc::clone(definition)), write.operation)?;
            all.extend(change_feed::spell_out(&spelling, &write.file_actions(), runner).await?);
            files.push(spelling.files);
        }
    }
    Ok(all)
}

fn commit_info<'a>(id: &str, writes: impl Iterator<Item = &'a Write>) -> CommitInfo {
    let (mut operation, mut parameters, mut metrics) = (None, BTreeMap::new(), BTreeMap::<_, u64>::new());
    for write in writes {
        operation = match operation {
            None => Some(write.operation),
            Some(first) if first == write.operation || first.starts_with("CREATE") => Some(first),
            Some(_) => Some("TRANSACTION"),
        };
        for (name, value) in &write.parameters {
            parameters.entry(*name).or_insert(value);
        }
        for (name, value) in &write.metrics {
            *metrics.entry(*name).or_default() += value;
        }
    }
    let metrics: BTreeMap<_, _> = metrics.into_iter().map(|(name, value)| (name, value.to_string())).collect();
    let mut info = bare_commit_info(id, operation.unwrap_or_default());
    info.insert("operationParameters".to_owned(), json!(parameters));
    info.insert("operationMetrics".to_owned(), json!(metrics));
    info
}

pub fn bare_commit_info(id: &str, operation: &str) -> CommitInfo {
    let fields: [(&str, Value); 5] = [
        ("timestamp", now_millis().into()),
        ("operation", operation.into()),
        ("operationParameters", json!({})),
        ("engineInfo", concat!("Tarn/", env!("CARGO_PKG_VERSION")).into()),
        (TRANSACTION_ID, id.into()),
    ];
    fields.into_iter().map(|(name, value)| (name.to_owned(), value)).collect()
}
