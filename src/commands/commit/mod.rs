//! Committing a transaction's tables and catalog changes as one.
//!
//! One log entry, or catalog changes alone, are atomic as they are. For anything more, the whole of it is first recorded
//! in the catalog as an intent. The intent is cleared in the same catalog commit that applies the changes, so one that
//! is found at start-up belongs to a commit that a crash cut short. `shared` does the same among several endpoints.

mod iceberg;
mod shared;

use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tarn_catalog::{Change, Id, Metastore, Snapshot, Writer};
use tokio_util::sync::CancellationToken;

pub use self::shared::settle_claims;
use crate::delta::actions::to_json;
use crate::delta::commit::{Author, Commit, Intent};
use crate::delta::{Runner, Transaction};
use crate::err;
use crate::error::{Condition, Error, Result, without_panic};
use crate::federation::iceberg::Appended;
use crate::load::metrics::METRICS;
use crate::plan::Services;
use crate::storage::Move;

const UNDO_PAUSE: Duration = Duration::from_millis(100);

#[derive(Serialize, Deserialize)]
struct Recorded {
    tables: Intent,
    changes: Vec<Change>,
}

impl Recorded {
    /// `None` for a commit that is atomic as it is.
    fn of(commit: &Commit, changes: &[Change]) -> Option<Self> {
        let has_parts = commit.table_count() + usize::from(!changes.is_empty()) > 1;
        has_parts.then(|| Self { tables: commit.intent(), changes: changes.to_vec() })
    }
}

fn read_intent<T: DeserializeOwned>(payload: &str) -> Result<T> {
    serde_json::from_str(payload).map_err(|error| err!(DataCorrupted, "an unfinished commit cannot be read: {error}"))
}

pub struct Committing<'a> {
    pub services: &'a Services,
    pub author: &'a Author,
    pub runner: &'a Runner,
    /// Whether the statement holds a [`crate::delta::Turn`].
    pub has_turn: bool,
    pub cancelled: &'a CancellationToken,
}

impl Committing<'_> {
    /// It can be cancelled while it waits and validates. Once it starts to publish, it runs to its end.
    pub async fn commit(&self, transaction: &Transaction, changes: Vec<Change>) -> Result<()> {
        let metastore = self.services.metastore.clone();
        if let Some(appended) = Appended::of(transaction) {
            metastore.refresh().await?;
            check_not_dropped(&metastore.snapshot(), transaction)?;
            return self.commit_iceberg(&appended, &changes).await.inspect(|()| {
                METRICS.commits.inc();
            });
        }
        let prepare = async {
            let (commit, claim) = Commit::prepare(transaction, self.author, self.runner, self.has_turn).await?;
            metastore.refresh().await?;
            check_not_dropped(&metastore.snapshot(), transaction)?;
            let writer = if changes.is_empty() { None } else { Some(metastore.lock().await?) };
            writer.iter().try_for_each(|writer| writer.check(&changes).map(drop)).map_err(overtaken)?;
            Ok::<_, Error>((commit, claim, writer))
        };
        let outcome = match self.cancelled.run_until_cancelled(prepare).await.ok_or_else(Error::cancelled)? {
            Ok((commit, None, writer)) => tokio::spawn(publish(metastore, commit, writer, changes)).await?,
            Ok((commit, Some(claim), writer)) => {
                tokio::spawn(shared::publish(metastore, commit, claim, writer, changes)).await?
            }
            Err(error) => Err(error),
        };
        METRICS.commits.inc_by(outcome.is_ok().into());
        METRICS
            .conflicts
            .inc_by(matches!(&outcome, Err(error) if error.condition == Condition::SerializationFailure).into());
        outcome
    }
}

/// Rows that went into a table that someone has dropped meanwhile would be acknowledged, and in no table.
fn check_not_dropped(catalog: &Snapshot, transaction: &Transaction) -> Result<()> {
    let mut recent = catalog.dropped_tables().filter(|dropped| dropped.dropped_at.0 / 1000 >= transaction.began_millis);
    let written = Appended::of(transaction).map_or_else(|| transaction.written_tables(), |it| vec![it.table.home.root]);
    let is_lost = |url: &str| written.iter().any(|table| table.url() == url) && catalog.table_holding(url).is_none();
    match recent.find(|dropped| dropped.table.location().is_some_and(is_lost)) {
        Some(dropped) => {
            Err(err!(SerializationFailure, "could not commit: table {} was dropped meanwhile", dropped.name))
        }
        None => Ok(()),
    }
}

/// For changes that were valid when they were staged, and no longer are.
pub fn overtaken(error: tarn_catalog::CatalogError) -> Error {
    err!(SerializationFailure, "a concurrent change to the catalog came first: {error}")
        .hint("Run the transaction again.")
}

async fn publish(metastore: Metastore, mut commit: Commit, writer: Option<Writer>, changes: Vec<Change>) -> Result<()> {
    let intent = match Recorded::of(&commit, &changes) {
        Some(recorded) => Some(metastore.record_intent(to_json(&recorded)?).await?),
        None => None,
    };
    let published = async {
        commit.publish().await?;
        match (&writer, intent) {
            (Some(writer), _) => drop(writer.commit(&changes, intent).await?),
            // The commit stands whatever happens now. A leftover intent only makes the next start look and find so.
            (None, Some(intent)) => metastore
                .clear_intent(intent)
                .await
                .unwrap_or_else(|error| tracing::warn!(%error, "could not clear an intent")),
            (None, None) => {}
        }
        Ok::<_, Error>(())
    };
    let outcome = without_panic(published).await;
    drop(writer);
    let Err(failure) = outcome else {
        commit.finish().await;
        return Ok(());
    };
    if undo(&metastore, &mut commit, intent).await.is_ok() {
        commit.abandon();
        return Err(failure);
    }
    // The commit keeps its tables locked and itself hidden until storage works again.
    tokio::spawn(async move {
        while undo(&metastore, &mut commit, intent).await.is_err() {
            tokio::time::sleep(UNDO_PAUSE).await;
        }
        commit.abandon();
    });
    let error = err!(StatementCompletionUnknown, "the commit failed, and could not be undone yet: {failure}");
    Err(error.hint("It is undone as soon as storage works. If Tarn stops before that, its next start finishes or undoes all of it."))
}

async fn undo(metastore: &Metastore, commit: &mut Commit, intent: Option<Id>) -> Result<()> {
    commit.undo().await?;
    if let Some(intent) = intent {
        metastore.clear_intent(intent).await?;
    }
    Ok(())
}

/// Finishes or undoes the commits that a crash interrupted. It runs before any session starts.
pub(super) async fn recover(services: &Arc<Services>, moved: &Move) -> Result<()> {
    for intent in services.metastore.intents().await? {
        let Recorded { tables, changes } = read_intent(&intent.payload)?;
        let writer = services.metastore.lock().await?;
        let stands = finish_or_undo(services, tables.after(moved)?, &changes).await?;
        writer.commit(if stands { &changes } else { &[] }, Some(intent.id)).await?;
    }
    Ok(())
}

/// True if the tables' part of the commit stands. The caller has the turn to write the catalog's.
async fn finish_or_undo(services: &Services, tables: Intent, changes: &[Change]) -> Result<bool> {
    // Its tables may lie in a location that the same transaction made.
    let lent = services.metastore.snapshot().apply_all(changes).map(|catalog| services.keyring.lend(catalog));
    let stands = Commit::recover(&services.lake, tables, lent.is_ok()).await?;
    tracing::info!(stands, "settled a commit that was interrupted");
    Ok(stands)
}
