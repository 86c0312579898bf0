//! OPTIMIZE and VACUUM for the tables that need them, as statements of their owners.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tarn_catalog::{Id, Object};
use tokio_util::sync::CancellationToken;

use super::{Warehouse, cancelled_by};
use crate::commands::jobs::quoted;
use crate::commands::vacuum::has_garbage;
use crate::delta::optimize::crowded_size;
use crate::delta::snapshot::Snapshot;
use crate::error::Result;
use crate::plan::setting;
use crate::storage::Location;

const APPLICATION: &str = "upkeep";
/// Looking for garbage lists all of a table's files.
const LONGEST_VACUUM_INTERVAL: Duration = Duration::from_hours(24);
/// One row in so many under deletion vectors calls for a rewrite.
const DELETED_SHARE: u64 = 10;

pub(super) async fn look_after_tables(warehouse: Arc<Warehouse>, interval: Duration, draining: CancellationToken) {
    let mut looked: HashMap<Id, Instant> = HashMap::new();
    while draining.run_until_cancelled(tokio::time::sleep(interval)).await.is_some() {
        let lease = match warehouse.services.metastore.membership() {
            Some(membership) => match membership.try_lease(APPLICATION).await {
                Ok(None) | Err(_) => continue,
                Ok(lease) => lease,
            },
            None => None,
        };
        let goes_on = || !draining.is_cancelled() && lease.as_ref().is_none_or(|lease| !lease.stop().is_cancelled());
        let catalog = warehouse.services.metastore.snapshot();
        looked.retain(|id, _| catalog.object(*id).is_ok());
        let is_wanted = |table: &&Arc<Object>| {
            table.as_table().is_some_and(|it| it.managed && it.plain_files.is_none())
                && catalog.lineage(table).find_map(|it| it.upkeep) == Some(true)
        };
        let tables: Vec<_> = catalog.objects().filter(is_wanted).cloned().collect();
        for table in tables.into_iter().take_while(|_| goes_on()) {
            if let Err(error) = Box::pin(look_after(&warehouse, &table, &mut looked, &draining)).await {
                tracing::warn!(%error, table = %catalog.full_name(&table), "upkeep failed, and will be tried again");
            }
        }
    }
}

async fn look_after(
    warehouse: &Arc<Warehouse>,
    table: &Arc<Object>,
    looked: &mut HashMap<Id, Instant>,
    stop: &CancellationToken,
) -> Result<()> {
    let snapshot = latest(warehouse, table).await?;
    let deleted: u64 = snapshot.files().iter().filter_map(|file| Some(file.vector()?.cardinality)).sum();
    let live: u64 = snapshot.files().iter().filter_map(|file| file.live_rows()).sum();
    let retention = Duration::from_millis(snapshot.definition.properties().file_retention_millis()?.unsigned_abs());
    drop(snapshot);
    if deleted > 0 && deleted * DELETED_SHARE >= live + deleted {
        run(warehouse, table, "OPTIMIZE", None, stop).await?;
    } else {
        compact(warehouse, table, stop).await?;
    }
    if looked.get(&table.id).is_some_and(|last| last.elapsed() < retention.min(LONGEST_VACUUM_INTERVAL)) {
        return Ok(());
    }
    let (session, location) = (warehouse.session_beside(table, APPLICATION)?, location_of(table)?);
    let frame = session.bare_frame()?;
    if session.on_query_runtime(&session.quiet_run(), async move { has_garbage(&frame.env, &location).await }).await? {
        run(warehouse, table, "VACUUM", None, stop).await?;
    }
    looked.insert(table.id, Instant::now());
    Ok(())
}

/// Merges a table's small files, if it has many of a size. So each row is rewritten a few times at most.
pub(super) async fn compact(warehouse: &Arc<Warehouse>, table: &Object, stop: &CancellationToken) -> Result<()> {
    let snapshot = latest(warehouse, table).await?;
    let Some(size) = crowded_size(&snapshot.definition, snapshot.files())? else { return Ok(()) };
    drop(snapshot);
    Box::pin(run(warehouse, table, "OPTIMIZE", Some(size), stop)).await
}

fn location_of(table: &Object) -> Result<Location> {
    Location::from_stored(table.location().unwrap_or_default())
}

async fn latest(warehouse: &Warehouse, table: &Object) -> Result<Arc<Snapshot>> {
    let log = warehouse.services.lake.log(&location_of(table)?);
    warehouse.runtime().spawn(async move { log.existing().await }).await?
}

async fn run(
    warehouse: &Arc<Warehouse>,
    table: &Object,
    verb: &str,
    below: Option<u64>,
    stop: &CancellationToken,
) -> Result<()> {
    let catalog = warehouse.services.metastore.snapshot();
    let table = catalog.object(table.id)?;
    let mut session = warehouse.session_beside(table, APPLICATION)?;
    below.into_iter().try_for_each(|size| session.set(setting::OPTIMIZE_BELOW, &size.to_string()))?;
    let text = format!("{verb} {}", quoted(&catalog.full_name(table)));
    cancelled_by(stop.cancelled(), session.canceller(), session.run_own(&text)).await
}
