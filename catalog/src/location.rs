//! From a URL to the table, volume or external location that governs it.
//!
//! URLs must come in canonical, with `..` and links resolved. They are compared by whole segments, so `/inbox` does
//! not hold `/inbox2`.

use std::iter::successors;
use std::sync::Arc;

use crate::{CatalogError, Id, Kind, Namespace, Object, ObjectType, Result, Snapshot};

impl Snapshot {
    /// The table whose location is `url` or holds it.
    pub fn table_holding(&self, url: &str) -> Option<&Arc<Object>> {
        self.object(self.claim_holding(url)?).ok().filter(|object| object.as_table().is_some())
    }

    pub fn volume_holding(&self, url: &str) -> Option<&Arc<Object>> {
        self.object(self.claim_holding(url)?).ok().filter(|object| object.as_volume().is_some())
    }

    /// The locations of tables and volumes strictly under `url`, which a listing of it must skip. Dropped managed ones
    /// count until they are purged.
    pub fn claims_under(&self, url: &str) -> impl Iterator<Item = &str> {
        let prefix = format!("{}/", url.trim_end_matches('/'));
        let from_prefix = self.locations.range(prefix.clone()..).map(|(location, _)| location.as_str());
        from_prefix.take_while(move |location| location.starts_with(&prefix))
    }

    /// The external location that is `url` or holds it. They never overlap, so there is at most one.
    pub fn external_location_holding(&self, url: &str) -> Option<&Arc<Object>> {
        self.children(Id::METASTORE, Namespace::ExternalLocation)
            .find(|external| external.location().is_some_and(|location| holds(location, url)))
    }

    /// The table or volume, or the dropped managed one, whose files `url` is among.
    pub(crate) fn claim_holding(&self, url: &str) -> Option<Id> {
        successors(Some(url), |url| Some(url.rsplit_once('/')?.0)).find_map(|url| self.locations.get(url).copied())
    }

    /// Two objects over the same files would let the grants on one go round the other. `object` must not be in the
    /// snapshot yet.
    pub(crate) fn check_location_is_free(&self, object: &Object) -> Result<()> {
        let Some(url) = object.location() else { return Ok(()) };
        let overlap = |other| Err(CatalogError::LocationOverlap { url: url.to_owned(), other });
        let is_table = matches!(object.kind, Kind::Table(_) | Kind::Volume(_));
        let inner = self.claims_under(url).next().filter(|_| is_table);
        if let Some(claimed) = self.claim_holding(url).map(|_| url).or(inner) {
            return overlap(self.volume_holding(claimed).map_or(ObjectType::Table, |_| ObjectType::Volume));
        }
        // A table or a volume may lie in an external location, or be the whole of one.
        let collides = |other: &str| match is_table {
            true => holds(url, other) && url != other,
            false => holds(url, other) || holds(other, url),
        };
        if self.children(Id::METASTORE, Namespace::ExternalLocation).filter_map(|other| other.location()).any(collides)
        {
            return overlap(ObjectType::ExternalLocation);
        }
        Ok(())
    }
}

pub(crate) fn holds(folder: &str, url: &str) -> bool {
    url.strip_prefix(folder).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}
