//! Where a temporary table goes, and which changes to the catalog stay within the session.

use std::sync::Arc;

use tarn_catalog::{Change, Id, Kind, Namespace, Object, Privilege};
use tarn_sql::ast::{Name, OnCommit};
use uuid::Uuid;

use super::Cx;
use crate::bail;
use crate::error::{Error, Result};
use crate::plan::TemporaryTable;
use crate::storage::Location;

impl Cx {
    /// Whether a change is to the session's temporary tables. One that would tie anything lasting to them is refused.
    pub(super) fn is_temporary(&self, change: &Change) -> Result<bool> {
        let temporary = &self.staged.temporary;
        if temporary.schemas.is_empty() {
            return Ok(false);
        }
        let is_table = |id: &Id| temporary.tables.iter().any(|table| table.id == *id);
        let is_schema = |id: &Id| temporary.schemas.values().any(|schema| schema == id);
        let stays = match change {
            Change::Create(object) => is_schema(&object.id) || is_table(&object.id),
            Change::Rename { id, parent, .. } => is_table(id) && is_schema(parent),
            Change::Drop { id, .. } | Change::SetComment { id, .. } => is_table(id),
            Change::ForgetColumns { table, .. } | Change::RekeyColumns { table, .. } => is_table(table),
            _ => false,
        };
        if !stays {
            self.catalog.apply(change)?;
            let newest = self.env().services.metastore.snapshot();
            let lasting =
                self.staged.changes.iter().chain([change]).try_fold(newest, |catalog, change| catalog.apply(change));
            lasting.map_err(|_| Error::unsupported("this, on a temporary table or its schema,"))?;
        }
        Ok(stays)
    }

    /// The schema of a temporary table, which is made on first use, and its name there.
    pub(super) fn temporary_place(&mut self, name: &Name) -> Result<(Id, String)> {
        let own = match name.parts.as_slice() {
            [own] => own,
            [schema, own] if schema.eq_ignore_ascii_case("pg_temp") => own,
            _ => bail!(InvalidTableDefinition, "a temporary table's name cannot be qualified"),
        };
        let user = self.env().user.id;
        let known = self.staged.temporary.schemas.get(&user).and_then(|id| self.catalog.object(*id).ok());
        let schema = match known.cloned() {
            Some(schema) => schema,
            None => {
                let catalog = super::names::find(
                    &self.frame,
                    Namespace::Catalog,
                    std::slice::from_ref(&self.frame.context.catalog),
                )?;
                self.frame.access().require(Privilege::UseCatalog, &catalog)?;
                let names =
                    std::iter::once("pg_temp".to_owned()).chain((2..).map(|number| format!("pg_temp_{number}")));
                let free =
                    names.into_iter().find(|name| self.catalog.child(catalog.id, Namespace::Schema, name).is_none());
                let schema = self.new_object(catalog.id, &free.unwrap_or_default(), Kind::Schema);
                self.staged.temporary.schemas.insert(user, schema.id);
                self.change(Change::Create(Box::new(schema.clone())))?;
                Arc::new(schema)
            }
        };
        Ok((schema.id, own.to_lowercase()))
    }

    pub(super) fn new_temporary_table(
        &mut self,
        schema: Id,
        name: &str,
        on_commit: OnCommit,
    ) -> Result<(Location, Arc<Object>)> {
        let services = &self.env().services;
        let location = services.temporary_folder.child(&Uuid::new_v4().to_string())?;
        let object = self.new_object(schema, name, Kind::Table(tarn_catalog::Table::new(location.url(), true)));
        let (lake, ends_at_commit) = (Arc::clone(&services.lake), on_commit == OnCommit::Drop);
        self.staged.temporary.tables.push_back(Arc::new(TemporaryTable {
            id: object.id,
            location: location.clone(),
            lake,
            ends_at_commit,
        }));
        self.change(Change::Create(Box::new(object.clone())))?;
        Ok((location, Arc::new(object)))
    }
}
