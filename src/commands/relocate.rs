//! A data folder that was moved or copied. The catalog holds whole locations, so it notes where its folder was, and at
//! the next start moves all that lay beneath. A table whose files did not come along is still used in the old folder.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use tarn_catalog::{Change, Id, Snapshot, Table};
use tokio_util::sync::CancellationToken;

use super::commit::{self, Committing};
use crate::delta::commit::Author;
use crate::delta::{Runner, Transaction, clone};
use crate::error::Result;
use crate::plan::Services;
use crate::storage::{Location, Move};

/// A property of the metastore.
const HOME: &str = "home";

/// Readies the catalog for sessions. Each step can be taken again, if a crash comes before the last.
pub async fn settle_in(services: &Arc<Services>, home: &Location) -> Result<()> {
    let known = services.metastore.snapshot().object(Id::METASTORE)?.properties.get(HOME).cloned();
    let moved = Move { from: known.as_deref().map_or(Ok(home.clone()), Location::from_stored)?, to: home.clone() };
    commit::recover(services, &moved).await?;
    let mut changes =
        vec![Change::SetProperty { id: Id::METASTORE, key: HOME.to_owned(), value: Some(home.url().to_owned()) }];
    if moved.from != moved.to {
        tracing::info!(from = %moved.from, to = %moved.to, "the data folder has moved");
        let except = left_behind(&services.metastore.snapshot(), &moved)?;
        if !except.is_empty() {
            tracing::warn!(tables = except.len(), "some tables are only in the old folder, and are used there");
        }
        repoint_clones(services, &moved, &except).await?;
        changes.push(Change::Relocate { from: moved.from.url().to_owned(), to: home.url().to_owned(), except });
    } else if known.is_some() {
        return Ok(());
    }
    services.metastore.lock().await?.commit(&changes, None).await?;
    Ok(())
}

/// The tables that did not come along, as when only a backup of the catalog was restored here.
fn left_behind(catalog: &Snapshot, moved: &Move) -> Result<BTreeSet<String>> {
    let exists = |location: &Location| Path::new(&location.to_string()).exists();
    let mut left = BTreeSet::new();
    let volumes = catalog.objects().filter_map(|object| Some(&object.as_volume()?.location));
    for location in catalog.tables_with_dropped().map(|table| &table.location).chain(volumes) {
        let old = Location::from_stored(location)?;
        if moved.of(&old)?.is_some_and(|new| !exists(&new) && exists(&old)) {
            left.insert(location.clone());
        }
    }
    Ok(left)
}

/// A shallow clone's log has the whole paths of its source's files.
async fn repoint_clones(services: &Arc<Services>, moved: &Move, except: &BTreeSet<String>) -> Result<()> {
    let catalog = services.metastore.snapshot();
    let runner =
        Runner { engine: Arc::clone(&services.engine), progress: Arc::new(|_, _, _| {}), ticket: Arc::default() };
    let author = Author { id: Id::ADMINS.to_string(), name: "admins".to_owned(), note: None };
    let committing = Committing {
        services,
        author: &author,
        runner: &runner,
        has_turn: false,
        cancelled: &CancellationToken::new(),
    };
    let follows = |table: &&Table| {
        table.clone_source.as_ref().is_some_and(|source| !except.contains(source)) && !except.contains(&table.location)
    };
    for table in catalog.tables_with_dropped().filter(follows) {
        // One outside the folder may still be in use by the original of a copy.
        let Some(location) = moved.of(&Location::from_stored(&table.location)?)? else { continue };
        let transaction = Transaction::begin(&services.lake);
        if let Some(write) =
            transaction.open(&location).await?.map(|table| clone::repointed(&table, moved)).transpose()?.flatten()
        {
            transaction.stage(write)?;
            committing.commit(&transaction, Vec::new()).await?;
        }
    }
    Ok(())
}
