//! The rules for paths. A path is judged after `..` and links are resolved.

use futures::TryStreamExt;
use object_store::{ObjectMeta, ObjectStoreExt};
use regex::Regex;
use tarn_catalog::{CatalogError, Privilege};

use super::frame::Frame;
use crate::error::{Error, Result};
use crate::storage::Location;
use crate::{bail, err};

impl Frame {
    /// A refusal says only what the user typed, since where a link leads is itself a secret.
    pub fn resolve_path(&self, path: &str) -> Result<Location> {
        let resolved = Location::resolve(path);
        if self.rights.is_admin {
            return resolved;
        }
        let has_business_there = |location: &Location| {
            let privileges = [Privilege::ReadFiles, Privilege::WriteFiles, Privilege::CreateExternalTable];
            let table = self.env.catalog.table_holding(location.url());
            table.is_some_and(|table| self.access().can_see(table))
                || privileges.into_iter().any(|privilege| self.check_path(location, privilege).is_ok())
        };
        let is_as_typed = |location: &Location| {
            location.url().trim_end_matches('/').ends_with(path.trim_end_matches('/')) && path.starts_with(['/', 'f'])
        };
        resolved
            .ok()
            .filter(|location| is_as_typed(location) || has_business_there(location))
            .ok_or_else(|| denied(path, Privilege::ReadFiles))
    }

    /// Requires a privilege on the raw files at a location.
    pub fn check_path(&self, location: &Location, privilege: Privilege) -> Result<()> {
        if self.env.services.private_folder.holds(location) {
            bail!(InsufficientPrivilege, "permission denied: no path may reach the metastore's own files");
        }
        // A managed table that is still being created is in no catalog entry yet.
        if !self.rights.is_admin && self.env.services.storage_root.holds(location) {
            return Err(denied(location, privilege));
        }
        Ok(self.access().require_path(privilege, location.url())?)
    }

    /// As [`Self::check_path`], for a folder that is to be treated as one table with all that lies beneath it.
    pub fn check_table_path(&self, location: &Location, privilege: Privilege) -> Result<()> {
        self.check_path(location, privilege)?;
        let services = &self.env.services;
        let holds_a_table = self.env.catalog.table_locations_under(location.url()).next().is_some();
        if location.holds(&services.private_folder)
            || (!self.rights.is_admin && (holds_a_table || location.holds(&services.storage_root)))
        {
            return Err(denied(location, privilege));
        }
        Ok(())
    }

    /// The files that a path, a folder or a glob names, in order, and the folder that they lie beneath.
    ///
    /// A listing passes over hidden files, other tables' folders, and whatever else the user could not read by name.
    pub async fn list_files(&self, pattern: &str) -> Result<(Location, Vec<ObjectMeta>)> {
        let first_wildcard = pattern.find(['*', '?', '{']);
        let (folder, glob) = match first_wildcard.and_then(|at| pattern[..at].rfind('/')) {
            Some(slash) => (&pattern[..=slash], Some(glob_to_regex(&pattern[slash + 1..])?)),
            None => (pattern, None),
        };
        let root = self.resolve_path(folder)?;
        self.check_path(&root, Privilege::ReadFiles)?;
        let store = &self.env.services.lake.store;
        if let Ok(file) = store.head(root.path()).await {
            return Ok((root, vec![file]));
        }
        let tables: Vec<_> =
            self.env.catalog.table_locations_under(root.url()).map(Location::from_stored).collect::<Result<_>>()?;
        let mut files: Vec<ObjectMeta> = store.list(Some(root.path())).try_collect().await?;
        files.retain(|file| {
            let parts: Vec<_> = file
                .location
                .prefix_match(root.path())
                .into_iter()
                .flatten()
                .map(|part| part.as_ref().to_owned())
                .collect();
            let is_hidden = parts.iter().any(|name| name.starts_with(['_', '.']) && !name.contains('='));
            let readable = |real: Location| {
                !tables.iter().any(|table| table.holds(&real)) && self.check_path(&real, Privilege::ReadFiles).is_ok()
            };
            !is_hidden
                && glob.as_ref().is_none_or(|glob| glob.is_match(&parts.join("/")))
                && Location::of_object(&file.location).is_ok_and(readable)
        });
        if files.is_empty() {
            bail!(UndefinedFile, "there are no files at {pattern}");
        }
        files.sort_by(|a, b| a.location.cmp(&b.location));
        Ok((root, files))
    }
}

fn denied(path: impl ToString, privilege: Privilege) -> Error {
    CatalogError::PathDenied { url: path.to_string(), privilege }.into()
}

/// `*`, `?` and `{a,b}` stay within one segment. A pattern that names a folder takes what is beneath it.
fn glob_to_regex(glob: &str) -> Result<Regex> {
    let mut in_braces = false;
    let translate = |character: char| match character {
        '*' => "[^/]*".to_owned(),
        '?' => "[^/]".to_owned(),
        '{' | '}' => {
            in_braces = character == '{';
            if in_braces { "(?:" } else { ")" }.to_owned()
        }
        ',' if in_braces => "|".to_owned(),
        other => regex::escape(&other.to_string()),
    };
    let body: String = glob.trim_end_matches('/').chars().map(translate).collect();
    Regex::new(&format!("^{body}(?:/|$)"))
        .map_err(|_| err!(InvalidParameterValue, "'{glob}' is not a valid file pattern"))
}
