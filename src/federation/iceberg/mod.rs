//! Iceberg tables. The `iceberg` crate reads and writes their metadata; their rows go through Tarn's own scan and writer.
//!
//! A table's `state` is one metadata file, found in its folder or named by a `rest` catalog. The `contents` of a snapshot
//! are its `manifest`s' files, as an `index` with `deletes`. `append` and `commit` make the next state, and
//! `inspect` lists one.

mod append;
mod commit;
mod contents;
mod deletes;
mod index;
mod inspect;
mod manifest;
mod rest;
mod schema;
mod state;
mod transform;
mod values;

use std::sync::Arc;

use bytes::Bytes;
use futures::TryStreamExt;
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStoreExt};
use quick_cache::sync::Cache;

pub use self::append::Partitioning;
pub use self::commit::Appended;
pub use self::contents::{Contents, Reader};
pub use self::inspect::Inspection;
pub use self::rest::Rest;
pub use self::state::IcebergTable;
use self::state::State;
use super::web::unpacked;
use crate::delta::Lake;
use crate::error::{Error, Result};
use crate::storage::Location;
use crate::{bail, err};

pub const FORMAT: &str = "iceberg";
pub const METADATA_ENDING: &str = ".metadata.json";
pub const METADATA_FOLDER: &str = "metadata";
pub const DATA_FOLDER: &str = "data";
const MOST_KEPT: usize = 128;

/// What has been read of the tables in use. A file never changes, so nothing here goes stale.
pub struct Icebergs {
    states: Cache<(Path, u64, Option<String>, i64), Arc<State>>,
    /// By the table's folder, the manifest list and the schema.
    contents: Cache<(Location, String, String), Arc<Contents>>,
}

impl Default for Icebergs {
    fn default() -> Self {
        Self { states: Cache::new(MOST_KEPT), contents: Cache::new(MOST_KEPT) }
    }
}

/// The folder of a table.
#[derive(Clone)]
pub struct Home {
    pub root: Location,
    /// Then it may have moved with the warehouse, which the paths in its metadata know nothing of.
    pub is_managed: bool,
}

impl Home {
    /// Iceberg's paths look like URLs, but nothing in them is escaped.
    pub fn locate(text: &str) -> Result<Location> {
        let path = text.strip_prefix("file://").or(text.strip_prefix("file:")).unwrap_or(text);
        if !path.starts_with('/') && text.split_once("://").is_none_or(|(scheme, _)| scheme == "file") {
            bail!(DataCorrupted, "the table's metadata has a path that is not absolute");
        }
        Location::resolve(path)
    }

    fn file(&self, text: &str) -> Result<Location> {
        let name = self.root.path().filename().filter(|_| self.is_managed);
        match name.and_then(|name| text.split_once(&format!("/{name}/"))) {
            Some((_, within)) => self.root.resolve_beneath(within),
            None => Self::locate(text),
        }
    }

    /// No link is followed out of the table.
    fn beneath(&self, relative: &str) -> Result<Location> {
        let inside = Some(self.root.resolve_beneath(relative)?).filter(|found| self.root.holds(found));
        inside
            .ok_or_else(|| err!(InsufficientPrivilege, "permission denied: {relative} leads out of the table's folder"))
    }
}

fn spelt(location: &Location) -> String {
    if location.is_remote() { location.to_string() } else { format!("file://{location}") }
}

fn damaged(what: &str, error: impl std::fmt::Display) -> Error {
    // The library's message may quote a value that the reader is not allowed to see.
    tracing::debug!(%error, what, "could not read a file of an Iceberg table");
    err!(DataCorrupted, "{what} of the Iceberg table is damaged, or of a kind that Tarn does not know")
}

async fn read(lake: &Lake, file: &Location) -> Result<Bytes> {
    Ok(lake.store.get(file.path()).await?.bytes().await?)
}

/// The number in `v7.metadata.json` or `00007-id.metadata.json`, and whether it is the first form.
fn number_in(name: &str) -> Option<(u64, bool)> {
    let stem = name.strip_suffix(".gz").unwrap_or(name).strip_suffix(METADATA_ENDING)?;
    let digits = stem.strip_prefix('v').unwrap_or(stem).split(['-', '.']).next()?;
    Some((digits.parse().ok()?, stem.starts_with('v')))
}

impl Icebergs {
    /// At the newest metadata file of a folder. `None` if there is none.
    pub async fn latest(&self, lake: &Lake, home: &Home) -> Result<Option<IcebergTable>> {
        let listed: Vec<_> = lake.store.list(Some(home.beneath(METADATA_FOLDER)?.path())).try_collect().await?;
        let numbered = listed.iter().filter_map(|file| Some((number_in(file.location.filename()?)?, file)));
        let Some(((number, is_plain), file)) = numbered.max_by_key(|((number, _), file)| (*number, file.last_modified))
        else {
            return Ok(None);
        };
        let table = IcebergTable::new(home.clone(), self.state(lake, home, file).await?);
        Ok(Some(IcebergTable { number: is_plain.then_some(number), ..table }))
    }

    /// At one metadata file beneath its folder.
    pub async fn fixed(&self, lake: &Lake, home: &Home, file: &str) -> Result<IcebergTable> {
        let file = lake.store.head(home.beneath(file)?.path()).await?;
        Ok(IcebergTable::new(home.clone(), self.state(lake, home, &file).await?))
    }

    async fn state(&self, lake: &Lake, home: &Home, file: &ObjectMeta) -> Result<Arc<State>> {
        let location = home.beneath(&home.root.steps_to(&file.location).join("/"))?;
        let key = (file.location.clone(), file.size, file.e_tag.clone(), file.last_modified.timestamp_micros());
        let load = async {
            let text = unpacked(read(lake, &location).await?.into()).map_err(|error| damaged("the metadata", error))?;
            let json = serde_json::from_slice(&text).map_err(|error| damaged("the metadata", error))?;
            State::of_json(json, Some(spelt(&location)))
        };
        self.states.get_or_insert_async(&key, load).await
    }
}
