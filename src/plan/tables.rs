//! The one road from a name to a table. An [`Authorized`] can be had nowhere else.

use std::sync::Arc;

use futures::future::BoxFuture;
use tarn_catalog::{
    CatalogError, Derivation, Effect, Kind, Namespace, Object, PlainFiles, Privilege, SelectableColumns, View,
};
use tarn_sql::ast::Name;

use super::env::Parameters;
use super::files;
use super::foreign::Foreign;
use super::frame::Frame;
use crate::delta::definition::Definition;
use crate::delta::draft::Draft;
use crate::delta::log::no_table;
use crate::delta::{Table, Transaction};
use crate::error::{Condition, Error, Result};
use crate::federation::iceberg::IcebergTable;
use crate::storage::Location;
use crate::system::{self, column_keys, pg_catalog};
use crate::{bail, err};

/// What a relation's name turns out to mean. No privilege has been checked yet.
pub enum Located {
    Temporary(Arc<View>),
    /// A table or a view. The path of a registered table is that table.
    Object(Arc<Object>),
    /// A Delta table that is not in the catalog.
    Path(Location),
    /// ``parquet.`path` `` and the like.
    Files {
        format: String,
        path: String,
    },
    /// A table of `system`, `pg_catalog` or an `information_schema`, by its full name.
    System(Vec<String>),
}

/// What a statement will do with a table.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    /// See its columns and properties.
    Describe,
    Read,
    Modify,
    /// Change its columns or properties: MODIFY is enough, unless something in it is hidden from the user.
    Alter,
    Manage,
}

/// A table that the frame's user may use as they asked. Its rows are still to be filtered and masked.
#[derive(Clone)]
pub struct Authorized {
    pub table: Table,
    /// `None` for a table that is known only by its path.
    pub object: Option<Arc<Object>>,
    /// Where the rows of a foreign table are. Its `table` has only the columns.
    pub foreign: Option<Foreign>,
    /// Its definition at the latest version, which is what policies are written against.
    pub(super) today: Arc<Definition>,
    is_guarded: bool,
    /// Known only for a table that hides something.
    pub(super) is_latest: bool,
}

impl Frame {
    pub fn locate(&self, parts: &[String]) -> Result<Located> {
        match parts {
            [name] if self.sees_temporary => {
                if let Some(view) = self.env.temporary.views.get(&name.to_lowercase()) {
                    return Ok(Located::Temporary(Arc::clone(view)));
                }
            }
            // No object's name has a slash, so this cannot hide a schema that is called `delta`.
            [format, path] if path.contains('/') && format.eq_ignore_ascii_case("delta") => {
                return self.locate_path(path);
            }
            [format, path] if path.contains('/') && files::is_format(&format.to_lowercase()) => {
                return Ok(Located::Files { format: format.to_lowercase(), path: path.clone() });
            }
            _ => {}
        }
        let mut full = self.search(Namespace::Relation, parts)?;
        if parts.len() == 1 && pg_catalog::is_table(&full[2]) {
            full[1] = pg_catalog::SCHEMA.to_owned();
        }
        if full[0] == system::CATALOG || [system::INFORMATION_SCHEMA, pg_catalog::SCHEMA].contains(&full[1].as_str()) {
            return Ok(Located::System(full));
        }
        self.find(Namespace::Relation, &full).map(Located::Object).map_err(|error| match parts {
            [format, _] if error.condition == Condition::InvalidSchemaName && format.eq_ignore_ascii_case("delta") => {
                error.hint("A path needs a slash, as in delta.`./folder`.")
            }
            _ => error,
        })
    }

    pub fn locate_path(&self, path: &str) -> Result<Located> {
        let location = self.resolve_path(path)?;
        Ok(
            match self
                .env
                .catalog
                .table_holding(location.url())
                .filter(|table| table.location() == Some(location.url()))
            {
                Some(table) => Located::Object(Arc::clone(table)),
                None => Located::Path(location),
            },
        )
    }

    /// A Delta table.
    pub async fn table(&self, name: &Name, need: Need) -> Result<Authorized> {
        self.table_or(name, need, |_| false).await
    }

    /// A Delta table or an Iceberg table.
    pub async fn table_for_insert(&self, name: &Name) -> Result<Authorized> {
        self.table_or(name, Need::Modify, |opened| opened.iceberg().is_some()).await
    }

    async fn table_or(&self, name: &Name, need: Need, also: fn(&Authorized) -> bool) -> Result<Authorized> {
        let opened = async {
            let opened = self.open(self.locate(&name.parts)?, need, &name.to_string()).await?;
            if also(&opened) { Ok(opened) } else { opened.table.require_log(&self.doing).map(|()| opened) }
        };
        opened.await.map_err(|error: Error| error.at(Some(name.position)))
    }

    pub fn open<'a>(&'a self, located: Located, need: Need, spelt: &'a str) -> BoxFuture<'a, Result<Authorized>> {
        Box::pin(self.authorize(located, need, spelt))
    }

    async fn authorize(&self, located: Located, need: Need, spelt: &str) -> Result<Authorized> {
        let (object, location) = match located {
            Located::Object(object) => {
                self.require(&object, need)?;
                let Kind::Table(table) = &object.kind else { bail!(WrongObjectType, "{spelt} is a view, not a table") };
                let location = Location::from_stored(&table.location)?;
                if table.mirrored.is_none() {
                    self.check_keys(&location)?;
                    self.hold_credentials(&location);
                }
                (Some(object), location)
            }
            Located::Path(location) => {
                self.check_table_path(&location, Privilege::ReadFiles)?;
                if !matches!(need, Need::Describe | Need::Read) {
                    self.check_table_path(&location, Privilege::WriteFiles)?;
                }
                (None, location)
            }
            Located::System(_) if need != Need::Read => {
                bail!(InsufficientPrivilege, "permission denied: nobody can change {spelt}")
            }
            Located::Temporary(_) | Located::Files { .. } | Located::System(_) => {
                bail!(WrongObjectType, "{spelt} is not a Delta table")
            }
        };
        let transaction = &self.env.transaction;
        let is_written = transaction.written_tables().contains(&location);
        let is_opened_now = !transaction.has_opened(&location);
        // A policy reads its mapping tables as they are now, however old the transaction is.
        let plain = object.as_deref().and_then(system::plain_definition).transpose()?;
        let foreign = match &object {
            Some(object) => self.open_foreign(object, &location).await?,
            None => None,
        };
        let table = match self.in_policy && !is_written {
            _ if let Some(foreign) = &foreign => Some(foreign.stand_in(&transaction.lake, &location)?),
            _ if let Some(object) = object.as_deref().filter(|object| object.mirrored().is_some()) => {
                let remote = self.env.services.remote_table(&self.env.catalog, object)?;
                Some(match need {
                    Need::Read if self.in_policy => remote.read(None).await?,
                    Need::Read => transaction.open_shared(&remote).await?,
                    _ => remote.describe().await?,
                })
            }
            _ if let Some(definition) = plain => Some(Table {
                stands_for: Some("a table of plain files"),
                ..Table::unborn(transaction.lake.log(&location), definition)
            }),
            true => Transaction::begin(&transaction.lake).open(&location).await?,
            false => transaction.open(&location).await?,
        };
        let table = table.ok_or_else(|| no_table(&location))?;
        self.env.trace.keep(Arc::clone(&table.snapshot));
        let mut opened = Authorized {
            today: Arc::clone(table.definition()),
            table,
            object,
            foreign,
            is_guarded: false,
            is_latest: true,
        };
        if let Some(object) = &opened.object {
            self.note_use(object);
            self.env.trace.keep(self.env.temporary.tables.clone());
            if self.hides_something(object, &opened.today) {
                // An old transaction must not judge today's policies by the columns of its own snapshot.
                if !is_written && opened.table.has_log() {
                    let latest = match is_opened_now || matches!(self.env.parameters, Parameters::Described(_)) {
                        true => opened.table.log.last_seen().await?,
                        false => opened.table.log.existing().await?,
                    };
                    (opened.today, opened.is_latest) =
                        (Arc::clone(&latest.definition), latest.version == opened.table.snapshot.version);
                }
                opened.is_guarded = self.access().require_manage(object).is_err();
            }
        }
        if need == Need::Alter {
            opened.require_full_control("changing the definition of")?;
        }
        if opened.is_guarded {
            self.env.trace.guard();
        }
        if need != Need::Describe {
            self.check_files(&opened, opened.table.snapshot.outside_objects()?)?;
        }
        Ok(opened)
    }

    /// Checks a need against a table or a view.
    pub fn require(&self, object: &Object, need: Need) -> Result<()> {
        let access = self.access();
        Ok(match need {
            Need::Describe if access.can_see(object) => Ok(()),
            Need::Describe | Need::Read => access.selectable_columns(object).map(drop),
            Need::Modify => access.require(Privilege::Modify, object),
            Need::Alter => access.require(Privilege::Modify, object).or_else(|_| access.require_manage(object)),
            Need::Manage => access.require_manage(object),
        }?)
    }

    /// Records, for the audit log, an object that the statement itself names.
    pub fn note_use(&self, object: &Object) {
        if self.sees_temporary {
            self.env.trace.objects.lock().insert(self.env.catalog.full_name(object).to_string());
        }
    }

    fn hides_something(&self, object: &Object, definition: &Definition) -> bool {
        self.env.catalog.is_protected(object, &column_keys(definition))
            || (definition.is_foreign
                && object.grants.iter().any(|grant| grant.effect == Effect::Deny && grant.column.is_some()))
            || object.as_table().is_some_and(|table| !table.dropped_guarded_columns.is_empty())
            || self.access().selectable_columns(object).is_ok_and(|columns| !matches!(columns, SelectableColumns::All))
    }

    /// A log can name any file. One outside the table's folder is read only if the user could read it by its path,
    /// or if it belongs to the table that Tarn cloned this one from.
    pub fn check_files(&self, opened: &Authorized, outside: &[Location]) -> Result<()> {
        let source = opened.object.as_ref().and_then(|object| object.as_table()?.clone_source.as_deref());
        let source = source.map(Location::from_stored).transpose()?;
        outside.iter().filter(|file| file.is_remote()).take(1).for_each(|file| self.hold_credentials(file));
        for file in outside.iter().filter(|file| !source.as_ref().is_some_and(|source| source.holds(file))) {
            self.check_path(file, Privilege::ReadFiles).map_err(|_| {
                err!(
                    InsufficientPrivilege,
                    "permission denied: the table's log names files outside its folder that you may not read"
                )
            })?;
        }
        Ok(())
    }

    /// A table whose files may be handed to a recipient. They go whole, so nothing in them may be hidden from anyone.
    pub async fn open_to_share(&self, object: &Arc<Object>) -> Result<Authorized> {
        self.access().require(Privilege::Select, object)?;
        if object.as_table().is_none() || system::plain_definition(object).is_some() {
            return Err(Error::unsupported("sharing anything but a Delta table of this warehouse"));
        }
        let opened = self.open(Located::Object(Arc::clone(object)), Need::Read, &object.name).await?;
        self.check_shareable(object, &opened.today)?;
        Ok(opened)
    }

    /// For a version with the given columns.
    pub fn check_shareable(&self, object: &Object, definition: &Definition) -> Result<()> {
        if self.hides_something(object, definition) {
            let error =
                err!(InsufficientPrivilege, "permission denied: a table with a row filter or a mask cannot be shared");
            return Err(
                error.hint("Its files would be handed out whole. Share a table that is made from what may be seen.")
            );
        }
        Ok(())
    }

    /// An earlier version of a table that is already authorized.
    pub fn travelled(&self, opened: &Authorized, table: Table) -> Result<Authorized> {
        self.check_files(opened, table.snapshot.outside_objects()?)?;
        self.env.trace.keep(Arc::clone(&table.snapshot));
        Ok(Authorized { table, is_latest: false, ..opened.clone() })
    }
}

impl Authorized {
    /// Whether the table hides rows or values from somebody, and the user does not manage it. Such a user is not shown
    /// its file names, sizes or counts.
    pub fn is_guarded(&self) -> bool {
        self.is_guarded
    }

    /// For statements that act on rows without passing through the filter and masks.
    pub fn require_full_control(&self, doing: &str) -> Result<()> {
        match self.object.as_ref().filter(|_| self.is_guarded) {
            Some(object) => {
                let error = err!(
                    InsufficientPrivilege,
                    "permission denied: {doing} table {} needs ownership or MANAGE",
                    object.name
                );
                Err(error.hint("The table has a row filter, a column mask or column privileges."))
            }
            None => Ok(()),
        }
    }

    pub fn derivation(&self) -> Option<&Derivation> {
        self.object.as_ref()?.derivation()
    }

    /// For what would put a streaming table or a materialized view out of step with its sources.
    pub fn require_plain(&self, done: &str) -> Result<()> {
        match self.object.as_ref().filter(|object| object.derivation().is_some()) {
            Some(object) => {
                Err(err!(WrongObjectType, "{} is a {}, so it cannot be {done}", object.name, object.object_type())
                    .hint("Change its sources or its definition, and refresh it."))
            }
            None => Ok(()),
        }
    }

    /// Gives the table the definition that schema evolution has drafted, if that differs.
    pub(super) fn evolve(&mut self, draft: Draft) -> Result<()> {
        if draft.columns != self.table.definition().columns {
            self.require_full_control("changing the columns of")?;
            self.table = self.table.redefined(draft.finish()?);
            self.today = Arc::clone(self.table.definition());
        }
        Ok(())
    }

    pub fn iceberg(&self) -> Option<&IcebergTable> {
        if let Some(Foreign::Iceberg(table)) = &self.foreign { Some(table) } else { None }
    }

    pub fn plain_files(&self) -> Option<&PlainFiles> {
        self.object.as_ref()?.as_table()?.plain_files.as_deref()
    }

    /// Its catalog entry, for what only a registered table can have.
    pub fn registered(&self) -> Result<&Arc<Object>> {
        self.object.as_ref().ok_or_else(|| {
            Error::unsupported("this, on a table that is known only by its path,")
                .hint("Register it with CREATE TABLE ... LOCATION.")
        })
    }

    /// Its full name, or its path.
    pub fn display_name(&self, frame: &Frame) -> String {
        match &self.object {
            Some(object) => frame.env.catalog.full_name(object).to_string(),
            None => self.table.location().to_string(),
        }
    }

    pub(super) fn unusable_policy(&self, frame: &Frame, reason: &'static str) -> Result<Error> {
        Ok(CatalogError::UnusablePolicy { table: frame.env.catalog.object_name(self.registered()?), reason }.into())
    }
}
