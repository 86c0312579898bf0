//! From a mirror in the catalog to its provider's server.

use std::sync::Arc;

use tarn_catalog::{Object, Snapshot};

use super::env::Services;
use crate::bail;
use crate::delta::sharing::{Provider, Remote};
use crate::error::Result;
use crate::storage::Location;

impl Services {
    pub fn provider(&self, catalog: &Snapshot, stored: &tarn_catalog::Provider) -> Result<Provider> {
        Provider::new(&stored.endpoint, self.keyring.value(catalog, &stored.token)?)
    }

    /// It checks no privilege, and so is not for reading rows: `tables` does that.
    pub(crate) fn remote_table(&self, catalog: &Snapshot, object: &Object) -> Result<Arc<Remote>> {
        let provider = catalog.mirror_holding(object).and_then(|mirror| catalog.provider_of(mirror));
        let (Some((provider, _)), Some(mirrored), Some(location)) = (provider, object.mirrored(), object.location())
        else {
            bail!(WrongObjectType, "{} is not a shared table", object.name);
        };
        Ok(Arc::new(Remote {
            lake: Arc::clone(&self.lake),
            provider: self.provider(catalog, provider)?,
            name: mirrored.name.clone(),
            location: Location::from_stored(location)?,
        }))
    }
}
