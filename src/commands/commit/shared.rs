//! A commit among endpoints that share a catalog. Its claim holds the intent, and locks and hides its tables until it is
//! released. Whatever cannot be ended on the spot is left to [`settle_claims`], on this endpoint or on another.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tarn_catalog::{CatalogError, Change, Claim, Membership, Metastore, Writer};

use super::{Recorded, finish_or_undo, read_intent};
use crate::delta::actions::to_json;
use crate::delta::commit::{Commit, Intent};
use crate::err;
use crate::error::{Condition, Error, Result, without_panic};
use crate::plan::Services;

const RETRY: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
enum Announced {
    /// One log entry, which is there or is not.
    Single(Intent),
    Several(Recorded),
}

pub(super) async fn publish(
    metastore: Metastore,
    mut commit: Commit,
    claim: Claim,
    writer: Option<Writer>,
    changes: Vec<Change>,
) -> Result<()> {
    let intent =
        Recorded::of(&commit, &changes).map_or_else(|| Announced::Single(commit.outline()), Announced::Several);
    let may_be_finished = matches!(intent, Announced::Several(_));
    match claim.announce(commit.claimed(), to_json(&intent)?).await {
        Ok(()) => {}
        Err(error @ CatalogError::Unreachable(_)) if may_be_finished => return Err(in_doubt(error.into())),
        Err(error) => {
            commit.abandon();
            return Err(error.into());
        }
    }
    if let Err(failure) = without_panic(commit.publish()).await {
        // An endpoint that has taken the claim over may be finishing the commit.
        if claim.confirm().await.is_err() || commit.undo().await.is_err() || claim.release().await.is_err() {
            return Err(in_doubt(failure));
        }
        commit.abandon();
        return Err(failure);
    }
    release(&claim, writer, &changes).await.map_err(in_doubt)?;
    // Only for the work that follows the commit in this statement. The next one looks for itself.
    metastore.refresh().await.ok();
    commit.finish().await;
    Ok(())
}

async fn release(claim: &Claim, writer: Option<Writer>, changes: &[Change]) -> Result<()> {
    let released = match writer.filter(|_| !changes.is_empty()) {
        Some(writer) => writer.commit_releasing(changes, claim).await,
        None => claim.release().await,
    };
    Ok(released?)
}

fn in_doubt(cause: Error) -> Error {
    err!(StatementCompletionUnknown, "the commit was interrupted, and may or may not stand: {cause}")
        .hint("An endpoint finishes or undoes all of it, as soon as the catalog and storage can be reached.")
}

/// Returns when the catalog is closed.
pub async fn settle_claims(services: Arc<Services>, membership: Membership) {
    loop {
        let settled = match membership.unsettled().await {
            Ok((claim, intent)) => without_panic(settle(&services, claim, intent)).await,
            Err(error) => Err(error.into()),
        };
        match settled {
            Ok(()) => continue,
            Err(error) if error.condition == Condition::AdminShutdown => return,
            Err(error) if error.condition == Condition::CannotConnectNow => {}
            Err(error) => tracing::warn!(%error, "could not settle an interrupted commit, and will try again"),
        }
        tokio::time::sleep(RETRY).await;
    }
}

async fn settle(services: &Arc<Services>, claim: Claim, intent: Option<String>) -> Result<()> {
    let Recorded { tables, changes } = match intent.as_deref().map(read_intent).transpose()? {
        Some(Announced::Several(recorded)) => recorded,
        Some(Announced::Single(outline)) => {
            Commit::fence_off(&services.lake, outline).await?;
            return Ok(claim.release().await?);
        }
        None => return Ok(claim.release().await?),
    };
    let writer = services.metastore.lock().await?;
    claim.confirm().await?;
    let stands = finish_or_undo(services, tables, &changes).await?;
    release(&claim, Some(writer), if stands { &changes } else { &[] }).await
}
