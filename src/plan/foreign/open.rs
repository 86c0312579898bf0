//! From a foreign table's entry in the catalog to its source. The caller has checked the right to the table.

use std::collections::BTreeMap;
use std::sync::Arc;

use tarn_catalog::{Change, Connection, ConnectionKind, Mirror, Object, Snapshot, TableSource};

use crate::delta::definition::Definition;
use crate::delta::{Lake, Table};
use crate::error::{Error, Result};
use crate::federation::iceberg::{FORMAT, Home, IcebergTable};
use crate::federation::{ForeignTable, Options};
use crate::plan::{Frame, Services};
use crate::storage::Location;
use crate::{bail, err, system};

#[derive(Clone)]
pub enum Foreign {
    Database(Arc<ForeignTable>),
    Iceberg(Box<IcebergTable>),
}

impl Foreign {
    pub fn definition(&self) -> Result<Arc<Definition>> {
        match self {
            Self::Database(table) => table.definition(),
            Self::Iceberg(table) => Ok(Arc::clone(&table.definition)),
        }
    }

    /// Its columns, for all that treats every kind of table alike.
    pub(in crate::plan) fn stand_in(&self, lake: &Lake, location: &Location) -> Result<Table> {
        let kind = if matches!(self, Self::Iceberg(_)) { "an Iceberg table" } else { "a foreign table" };
        Ok(Table { stands_for: Some(kind), ..Table::unborn(lake.log(location), self.definition()?) })
    }
}

/// Whether it is an Iceberg table, of a catalog or by its folder.
pub fn is_iceberg(object: &Object) -> bool {
    object.format().is_some_and(|format| format.eq_ignore_ascii_case(FORMAT))
}

pub fn no_iceberg_table(home: &Home) -> Error {
    err!(UndefinedFile, "there is no Iceberg table at {}", home.root)
}

impl Services {
    pub fn source_options(
        &self,
        catalog: &Snapshot,
        connection: &Connection,
        more: &BTreeMap<String, String>,
    ) -> Result<Options> {
        let mut values = self.keyring.values(catalog, &connection.options)?;
        values.extend(more.clone());
        Ok(Options { kind: connection.kind, values })
    }

    pub fn options_of_catalog(&self, catalog: &Snapshot, mirror: &Object) -> Result<Options> {
        if let Some(Mirror::Foreign { connection, options }) = mirror.mirror.as_deref()
            && let Some(connection) = catalog.object(*connection)?.as_connection()
        {
            return self.source_options(catalog, connection, options);
        }
        bail!(WrongObjectType, "{} is not a foreign catalog", mirror.name)
    }

    /// A table of a foreign catalog, by the names that it has at the source.
    pub async fn foreign_table(&self, options: &Options, [_, schema, name]: &[String; 3]) -> Result<Foreign> {
        if options.kind == ConnectionKind::Iceberg {
            return Ok(Foreign::Iceberg(self.sources.catalog(options)?.table(schema, name).await?.into()));
        }
        let database = self.sources.database(options)?;
        Ok(Foreign::Database(database.table(database.spelt(schema, name)).await?.into()))
    }

    /// So that listings show the columns that a query has found.
    async fn note_columns(&self, table: &Object, found: &Definition) -> Result<()> {
        let (catalog, schema) = (self.metastore.snapshot(), &found.metadata.schema_string);
        let listed = catalog.object(table.id).ok().and_then(|table| system::listed_columns(table));
        if listed.is_some_and(|(listed, _)| listed != schema) {
            let change = Change::SetListedColumns { table: table.id, schema: schema.clone() };
            self.metastore.lock().await?.commit(&[change], None).await?;
        }
        Ok(())
    }
}

impl Frame {
    /// `None` for a table of any other kind. A transaction sees one state of an Iceberg table, and a policy the latest.
    pub(in crate::plan) async fn open_foreign(&self, object: &Object, location: &Location) -> Result<Option<Foreign>> {
        if object.origin().is_none() && !is_iceberg(object) {
            return Ok(None);
        }
        let (env, transaction) = (&self.env, &self.env.transaction);
        let pinned = transaction.pinned::<IcebergTable>(location);
        if let Some(pinned) = pinned.filter(|table| !self.in_policy || table.is_unborn()) {
            return Ok(Some(Foreign::Iceberg(pinned.into())));
        }
        let opened = async {
            let foreign = self.ask_source(object, location).await?;
            if let Err(error) = env.services.note_columns(object, foreign.definition()?.as_ref()).await {
                tracing::debug!(%error, "could not note a foreign table's columns");
            }
            Result::<_>::Ok(foreign)
        };
        let foreign = env.cancelled.run_until_cancelled(opened).await.ok_or_else(Error::cancelled)??;
        if let (Foreign::Iceberg(table), false) = (&foreign, self.in_policy) {
            transaction.pin(location, table.as_ref().clone());
        }
        Ok(Some(foreign))
    }

    async fn ask_source(&self, object: &Object, location: &Location) -> Result<Foreign> {
        let (services, catalog) = (&self.env.services, &self.env.catalog);
        if let Some(TableSource::Own { connection, from }) = object.origin() {
            let database =
                services.sources.database(&services.source_options(catalog, connection, &BTreeMap::new())?)?;
            return Ok(Foreign::Database(database.table(from.clone()).await?.into()));
        }
        if let Some((mirror, mirrored)) = catalog.mirror_holding(object).zip(object.mirrored()) {
            return services.foreign_table(&services.options_of_catalog(catalog, mirror)?, &mirrored.name).await;
        }
        let (icebergs, home) =
            (&services.sources.icebergs, Home { root: location.clone(), is_managed: object.is_managed() });
        Ok(Foreign::Iceberg(Box::new(
            match object.as_table().and_then(|table| table.plain_files.as_ref()?.glob.as_ref()) {
                Some(file) => icebergs.fixed(&services.lake, &home, file).await?,
                None => icebergs.latest(&services.lake, &home).await?.ok_or_else(|| no_iceberg_table(&home))?,
            },
        )))
    }
}
