//! The rules for paths. A path is judged after `..` and links are resolved.

use std::sync::Arc;

use tarn_catalog::{CatalogError, Namespace, Privilege};

use super::frame::Frame;
use crate::error::{Error, Result};
use crate::storage::Location;
use crate::{bail, err};

pub const VOLUMES: &str = "/Volumes/";
/// Starts the path of a file that the user has dropped on the console.
pub const UPLOADS: &str = "upload:/";

impl Frame {
    pub fn resolve_path(&self, path: &str) -> Result<Location> {
        self.follow(path).inspect(|location| self.hold_credentials(location))
    }

    /// A refusal says only what the user typed, since where a link leads is itself a secret.
    fn follow(&self, path: &str) -> Result<Location> {
        if let Some(named) = path.strip_prefix("dbfs:").unwrap_or(path).strip_prefix(VOLUMES) {
            return self.resolve_in_volume(path, named);
        }
        if let Some(within) = path.strip_prefix(UPLOADS) {
            let own = self.uploads()?;
            let inside = own.resolve_beneath(within).ok().filter(|location| own.holds(location));
            return inside.ok_or_else(|| denied(path, Privilege::ReadFiles));
        }
        let resolved = Location::resolve(path);
        if self.rights.is_admin {
            return resolved;
        }
        let has_business_there = |location: &Location| {
            let privileges = [
                Privilege::ReadFiles,
                Privilege::WriteFiles,
                Privilege::CreateExternalTable,
                Privilege::CreateExternalVolume,
            ];
            let table = self.env.catalog.table_holding(location.url());
            table.is_some_and(|table| self.access().can_see(table))
                || privileges.into_iter().any(|privilege| self.check_path(location, privilege).is_ok())
        };
        let is_as_typed = |location: &Location| {
            location.url().trim_end_matches('/').ends_with(path.trim_end_matches('/')) && path.starts_with(['/', 'f'])
        };
        resolved
            .ok()
            .filter(|location| location.is_remote() || is_as_typed(location) || has_business_there(location))
            .ok_or_else(|| denied(path, Privilege::ReadFiles))
    }

    fn resolve_in_volume(&self, path: &str, named: &str) -> Result<Location> {
        let mut parts: Vec<_> = named.splitn(4, '/').collect();
        let within = if parts.len() == 4 { parts.remove(3) } else { "" };
        if parts.len() < 3 || parts.contains(&"") {
            return Err(err!(InvalidParameterValue, "'{path}' does not name a volume")
                .hint("Write /Volumes/catalog/schema/volume/path."));
        }
        let volume = self.access().resolve(Namespace::Volume, &parts)?;
        if self.access().require(Privilege::WriteVolume, volume).is_err() {
            self.access().require(Privilege::ReadVolume, volume)?;
        }
        self.note_use(volume);
        let root = Location::from_stored(volume.location().unwrap_or_default())?;
        let inside = root.resolve_beneath(within).ok().filter(|location| root.holds(location));
        inside.ok_or_else(|| err!(InsufficientPrivilege, "permission denied: '{path}' leads out of its volume"))
    }

    /// The folder of the user's own uploads.
    pub fn uploads(&self) -> Result<Location> {
        self.env.services.temporary_folder.child("uploads")?.child(&self.rights.id.to_string())
    }

    /// Requires a privilege on the raw files at a location.
    pub fn check_path(&self, location: &Location, privilege: Privilege) -> Result<()> {
        let is_temporary = self.env.services.temporary_folder.holds(location);
        if is_temporary && privilege == Privilege::ReadFiles && self.uploads()?.holds(location) {
            return Ok(());
        }
        if self.env.services.private_folder.holds(location) {
            bail!(InsufficientPrivilege, "permission denied: no path may reach the metastore's own files");
        }
        // A managed table that is still being created is in no catalog entry yet.
        let is_managed = self.env.services.storage_root.holds(location);
        if !self.rights.is_admin && is_managed && self.env.catalog.volume_holding(location.url()).is_none() {
            return Err(denied(location, privilege));
        }
        self.access().require_path(privilege, location.url())?;
        self.check_keys(location)
    }

    /// A bucket that no external location holds is reached with the server's own keys. A table or a volume that has
    /// outlived its location gets those only if an admin made it.
    pub(super) fn check_keys(&self, location: &Location) -> Result<()> {
        let (catalog, url) = (&self.env.catalog, location.url());
        if !self.needs_a_location(location) || catalog.external_location_holding(url).is_some() {
            return Ok(());
        }
        let claim = catalog.table_holding(url).or_else(|| catalog.volume_holding(url));
        let maker = claim.and_then(|claim| catalog.principal_named(&claim.created_by).ok());
        if maker.is_some_and(|maker| catalog.identity(maker.id).is_ok_and(|maker| maker.is_admin)) {
            return Ok(());
        }
        Err(err!(InsufficientPrivilege, "permission denied: no external location holds these files")
            .hint("Ask an admin to create one."))
    }

    /// Dropping a location must not hand the server's keys to a statement or a transaction that is still using it.
    pub(super) fn hold_credentials(&self, location: &Location) {
        if self.needs_a_location(location) {
            let lent = self.env.services.keyring.lend(self.env.catalog.clone());
            self.env.trace.keep(Arc::clone(&lent));
            self.env.transaction.keep(lent);
        }
    }

    fn needs_a_location(&self, location: &Location) -> bool {
        location.is_remote() && !self.rights.is_admin && !self.env.services.storage_root.holds(location)
    }

    /// As [`Self::check_path`], for a folder that is to be treated as one table with all that lies beneath it.
    pub fn check_table_path(&self, location: &Location, privilege: Privilege) -> Result<()> {
        self.check_path(location, privilege)?;
        let services = &self.env.services;
        let holds_a_table = self.env.catalog.claims_under(location.url()).next().is_some();
        if location.holds(&services.private_folder)
            || (!self.rights.is_admin && (holds_a_table || location.holds(&services.storage_root)))
        {
            return Err(denied(location, privilege));
        }
        Ok(())
    }
}

fn denied(path: impl ToString, privilege: Privilege) -> Error {
    CatalogError::PathDenied { url: path.to_string(), privilege }.into()
}
