//! CREATE TABLE and REPLACE TABLE in all their forms, and where a new table goes.

use std::sync::Arc;

use futures::TryStreamExt;
use serde_json::json;
use tarn_catalog::{Change, Id, Kind, Namespace, Object, Privilege};
use tarn_sql::ast::{ColumnValue, CreateMode, CreateTable, Name, OnCommit};
use uuid::Uuid;

use super::names::{already_exists, destination};
use super::{Cx, Output, columns, constraints, foreign, iceberg, masks, plain_table};
use crate::delta::definition::Definition;
use crate::delta::draft::Draft;
use crate::delta::log::no_table;
use crate::delta::schema::{Field, key};
use crate::delta::{Table, Write};
use crate::error::{Error, Result};
use crate::plan::lineage::Source;
use crate::plan::{Binder, Located, Need, Relation, setting, write};
use crate::storage::Location;
use crate::{bail, err};

/// Where a statement is to put a table, with the privileges for that checked.
pub(super) struct Site {
    pub location: Location,
    /// The Delta table that is there now.
    pub present: Option<Table>,
    /// Its catalog entry, staged if it is new. `None` for a table that is made by its path alone.
    pub object: Option<Arc<Object>>,
    /// Whether the statement said that what is there may be replaced.
    replaces: bool,
}

impl Site {
    /// `None` if the name is taken and the statement said IF NOT EXISTS.
    pub async fn choose(cx: &mut Cx, name: &Name, mode: CreateMode, location: Option<&str>) -> Result<Option<Self>> {
        let replaces = matches!(mode, CreateMode::OrReplace | CreateMode::Replace);
        let asked = location.map(|path| cx.frame.resolve_path(path)).transpose()?;
        let is_path = matches!(name.parts.as_slice(), [_, path] if path.contains('/'));
        let (location, object) = match is_path.then(|| cx.frame.locate(&name.parts)).transpose()? {
            Some(Located::Path(location)) => {
                cx.frame.check_table_path(&location, Privilege::ReadFiles)?;
                cx.frame.check_table_path(&location, Privilege::WriteFiles)?;
                if cx.catalog.table_holding(location.url()).is_some()
                    || cx.catalog.claims_under(location.url()).next().is_some()
                {
                    bail!(InvalidObjectDefinition, "location {location} overlaps that of another table");
                }
                (location, None)
            }
            Some(Located::Object(existing)) => return Self::taken(cx, existing, mode, asked).await,
            Some(_) => {
                return Err(Error::unsupported(format_args!("creating a table of the format {}", name.parts[0])));
            }
            None => match destination(&cx.frame, Namespace::Relation, name)? {
                (_, _, Some(existing)) => return Self::taken(cx, existing, mode, asked).await,
                (schema, own_name, None) => {
                    cx.frame.access().require(Privilege::CreateTable, &schema)?;
                    if mode == CreateMode::Replace {
                        bail!(UndefinedTable, "table {name} does not exist, so it cannot be replaced");
                    }
                    let (location, object) = register(cx, schema.id, &own_name, asked)?;
                    (location, Some(object))
                }
            },
        };
        let present = cx.env().transaction.open(&location).await?;
        if present.is_some() && object.is_none() && mode == CreateMode::IfNotExists {
            return Ok(None);
        }
        // VACUUM would take whatever else is in the folder for orphans.
        if present.is_none() && cx.env().services.lake.store.list(Some(location.path())).try_next().await?.is_some() {
            let error = err!(InvalidObjectDefinition, "{location} is not empty, and is not a Delta table");
            return Err(error.hint("Choose an empty folder, or use CONVERT TO DELTA for Parquet files."));
        }
        Ok(Some(Self { location, present, object, replaces }))
    }

    /// For a caller that has checked the right to create or replace the managed table `object`.
    pub fn of(object: Arc<Object>, present: Option<Table>) -> Result<Self> {
        let location = Location::from_stored(object.location().unwrap_or_default())?;
        Ok(Self { location, present, object: Some(object), replaces: true })
    }

    async fn temporary(cx: &mut Cx, name: &Name, mode: CreateMode, on_commit: OnCommit) -> Result<Option<Self>> {
        let (schema, name) = cx.temporary_place(name)?;
        if let Some(existing) = cx.catalog.child(schema, Namespace::Relation, &name).cloned() {
            return Self::taken(cx, existing, mode, None).await;
        }
        let (location, object) = cx.new_temporary_table(schema, &name, on_commit)?;
        Ok(Some(Self { location, present: None, object: Some(object), replaces: false }))
    }

    async fn taken(cx: &Cx, existing: Arc<Object>, mode: CreateMode, asked: Option<Location>) -> Result<Option<Self>> {
        if matches!(mode, CreateMode::Create | CreateMode::IfNotExists) {
            if !cx.frame.access().can_see(&existing) {
                cx.frame
                    .access()
                    .require(Privilege::CreateTable, cx.catalog.object(existing.parent.unwrap_or(Id::METASTORE))?)?;
            }
            return already_exists(cx, mode == CreateMode::IfNotExists, &existing).map(|()| None);
        }
        let opened = cx.frame.open(Located::Object(Arc::clone(&existing)), Need::Manage, &existing.name).await?;
        opened.require_plain("replaced by a table")?;
        let table = opened.table;
        if asked.is_some_and(|asked| asked != *table.location()) {
            return Err(err!(
                InvalidObjectDefinition,
                "REPLACE cannot move table {} to another location",
                existing.name
            )
            .hint("Drop it first."));
        }
        Ok(Some(Self {
            location: table.location().clone(),
            present: Some(table),
            object: Some(existing),
            replaces: true,
        }))
    }

    /// The definition that a new one will follow in the same log.
    pub fn replaced(&self) -> Result<Option<Arc<Definition>>> {
        match &self.present {
            Some(_) if !self.replaces => {
                let error = err!(DuplicateTable, "there is already a Delta table at {}", self.location);
                Err(error
                    .hint("Use CREATE OR REPLACE to overwrite it, or CREATE TABLE name LOCATION '...' to register it."))
            }
            present => Ok(present.as_ref().map(|table| Arc::clone(table.definition()))),
        }
    }

    /// The write that gives the site its new definition and no files, with masks and grants following the columns.
    pub fn start(&self, cx: &mut Cx, definition: Arc<Definition>, operation: &'static str) -> Result<Write> {
        let target = self.object.as_ref().map(|object| Source::Table(cx.catalog.full_name(object).to_string()));
        cx.env().trace.lineage.lock().target = target.or_else(|| Some(Source::Path(self.location.to_string())));
        let Some(present) = &self.present else {
            return Write::new(&Table::unborn(cx.env().services.lake.log(&self.location), definition), operation);
        };
        if let Some(object) = &self.object {
            masks::follow_columns(cx, object.id, present.definition(), &definition, true)?;
        }
        let mut write = Write::new(&present.redefined(definition), operation)?;
        write.remove_all();
        Ok(write)
    }
}

fn register(cx: &mut Cx, schema: Id, name: &str, asked: Option<Location>) -> Result<(Location, Arc<Object>)> {
    let managed = asked.is_none();
    let location = match asked {
        Some(location) => cx.frame.check_table_path(&location, Privilege::CreateExternalTable).map(|()| location)?,
        None => cx.env().services.storage_root.child(&Uuid::new_v4().to_string())?,
    };
    let object = cx.new_object(schema, name, Kind::Table(tarn_catalog::Table::new(location.url(), managed)));
    cx.change(Change::Create(Box::new(object.clone())))?;
    Ok((location, Arc::new(object)))
}

pub async fn create(cx: &mut Cx, create: &CreateTable) -> Result<Output> {
    let clauses = &create.clauses;
    if let Some(format) = clauses.format.as_ref().filter(|format| *format != "delta") {
        match format.as_str() {
            crate::federation::iceberg::FORMAT => return iceberg::create(cx, create).await,
            _ if clauses.is_in_a_database() => foreign::create_table(cx, create, format).await?,
            _ => plain_table::create(cx, create, format).await?,
        }
        return Ok(Output::Done("CREATE TABLE".to_owned()));
    }
    let path_option =
        clauses.options.iter().find(|(name, _)| name.eq_ignore_ascii_case("path")).map(|(_, path)| path.as_str());
    let location = clauses.location.as_deref().or(path_option);
    if create.external && location.is_none() {
        bail!(InvalidTableDefinition, "an EXTERNAL table needs a LOCATION");
    }
    let done = |count: Option<u64>| {
        Output::Done(count.map_or_else(|| "CREATE TABLE".to_owned(), |count| format!("SELECT {count}")))
    };
    let site = match create.temporary {
        Some(_) if location.is_some() => bail!(InvalidTableDefinition, "a temporary table cannot have a LOCATION"),
        Some(on_commit) => Site::temporary(cx, &create.name, create.mode, on_commit).await?,
        None => Site::choose(cx, &create.name, create.mode, location).await?,
    };
    let Some(site) = site else { return Ok(done(None)) };
    let mut binder = Binder::new(&cx.frame);
    let source = create.query.as_ref().map(|query| binder.query(query)).transpose()?;
    let says_nothing = create.columns.is_empty() && source.is_none() && create.like.is_none();

    let mut count = None;
    let definition = match &site.present {
        Some(present) if site.object.is_some() && source.is_none() && (says_nothing || !site.replaces) => {
            check_matches(cx, create, present.definition(), says_nothing).await?;
            Arc::clone(present.definition())
        }
        None if says_nothing && location.is_some() => {
            return Err(no_table(&site.location).hint("Give the new table columns, or AS SELECT."));
        }
        _ => {
            let definition = define(cx, create, source.as_ref(), site.replaced()?).await?;
            let mut write = site.start(cx, Arc::clone(&definition), operation(create))?;
            write.parameters.extend([
                ("partitionBy", json!(definition.metadata.partition_columns).to_string()),
                ("properties", json!(definition.metadata.configuration).to_string()),
            ]);
            if let Some(source) = source {
                let rows = write::fill(&mut binder, write.table.clone(), source)?;
                count = Some(cx.append(&mut write, &rows).await?);
            }
            cx.stage(write)?;
            definition
        }
    };
    let Some(object) = &site.object else {
        if create.columns.iter().any(|column| column.mask.is_some()) || clauses.row_filter.is_some() {
            return Err(Error::unsupported("a row filter or mask on a table that is known only by its path"));
        }
        return Ok(done(count));
    };
    cx.change(Change::SetComment {
        id: object.id,
        comment: clauses.comment.clone().or(definition.metadata.description.clone()),
    })?;
    masks::set_declared(cx, object, &definition, create)?;
    Ok(done(count))
}

fn operation(create: &CreateTable) -> &'static str {
    match (create.mode, create.query.is_some()) {
        (CreateMode::Create | CreateMode::IfNotExists, false) => "CREATE TABLE",
        (CreateMode::Create | CreateMode::IfNotExists, true) => "CREATE TABLE AS SELECT",
        (CreateMode::OrReplace, false) => "CREATE OR REPLACE TABLE",
        (CreateMode::OrReplace, true) => "CREATE OR REPLACE TABLE AS SELECT",
        (CreateMode::Replace, false) => "REPLACE TABLE",
        (CreateMode::Replace, true) => "REPLACE TABLE AS SELECT",
    }
}

async fn define(
    cx: &Cx,
    create: &CreateTable,
    source: Option<&Relation>,
    replaces: Option<Arc<Definition>>,
) -> Result<Arc<Definition>> {
    let mut draft = match (&create.like, source) {
        (Some(other), _) => {
            let mut draft = Draft::like(cx.frame.table(other, Need::Read).await?.table.definition(), replaces);
            draft.start_afresh();
            draft
        }
        (None, Some(source)) if create.columns.is_empty() => Draft::create(
            source
                .columns
                .iter()
                .map(|column| Field::new(&column.name, &column.value.data_type))
                .collect::<Result<_>>()?,
            replaces,
        ),
        (None, Some(source)) if source.columns.len() != create.columns.len() => {
            bail!(
                SyntaxError,
                "the table has {} column(s), and its query {}",
                create.columns.len(),
                source.columns.len()
            )
        }
        (None, _) => Draft::create(
            create.columns.iter().map(|column| columns::field(&cx.frame, column)).collect::<Result<_>>()?,
            replaces,
        ),
    };
    draft.awaits_columns |= source.is_none() && create.like.is_none();
    complete(cx, draft, create).await
}

/// Adds the layout, properties and constraints to a draft that has its columns.
pub(super) async fn complete(cx: &Cx, mut draft: Draft, create: &CreateTable) -> Result<Arc<Definition>> {
    let clauses = &create.clauses;
    if !clauses.partitioned_by.is_empty() || !clauses.cluster_by.is_empty() {
        draft.partition_columns = clauses.partitioned_by.iter().map(|name| name.parts.join(".")).collect();
        draft.clustering_columns = clauses.cluster_by.iter().map(|name| name.parts.clone()).collect();
    }
    draft.description = clauses.comment.clone().or(draft.description);
    let defaults = cx
        .env()
        .settings
        .changed()
        .filter_map(|(key, value)| Some((format!("delta.{}", key.strip_prefix(setting::TABLE_DEFAULTS)?), value)));
    let given =
        clauses.options.iter().filter(|(name, _)| !name.eq_ignore_ascii_case("path")).chain(&clauses.properties);
    for (name, value) in defaults.chain(given.map(|(name, value)| (name.clone(), value.as_str()))) {
        draft.set_property(&name, value)?;
    }

    let plain = draft.clone().finish()?;
    for (index, column) in create.columns.iter().enumerate() {
        if let Some(ColumnValue::Generated(source)) = &column.value {
            draft.columns[index]
                .set(key::GENERATED, Some(columns::generate(&cx.frame, &plain, &create.columns, index, source)?));
        }
    }
    for constraint in &create.constraints {
        constraints::add(cx, &mut draft, &plain, &create.name.last().to_lowercase(), constraint).await?;
    }
    draft.finish()
}

/// Registering a table leaves it as it is, so whatever the statement says of it must be true already.
async fn check_matches(cx: &Cx, create: &CreateTable, present: &Definition, says_nothing: bool) -> Result<()> {
    let clauses = &create.clauses;
    let differs = |what: &str| {
        let error =
            err!(InvalidTableDefinition, "the {what} given here differ from those of the Delta table at that location");
        error.hint("Leave them out to register the table as it is.")
    };
    let shape = |definition: &Definition| -> Vec<_> {
        definition
            .schema
            .fields()
            .iter()
            .map(|field| (field.name().to_lowercase(), field.data_type().clone()))
            .collect()
    };
    if !says_nothing && shape(define(cx, create, None, None).await?.as_ref()) != shape(present) {
        return Err(differs("columns"));
    }
    let partitioning = clauses.partitioned_by.iter().map(|name| name.last().to_lowercase());
    if !clauses.partitioned_by.is_empty()
        && !partitioning.eq(present.metadata.partition_columns.iter().map(|name| name.to_lowercase()))
    {
        return Err(differs("partition columns"));
    }
    let mut draft = Draft::like(present, None);
    clauses.properties.iter().try_for_each(|(name, value)| draft.set_property(name, value))?;
    if draft.properties != present.metadata.configuration
        || !create.constraints.is_empty()
        || !clauses.cluster_by.is_empty()
    {
        return Err(differs("properties, constraints or clustering columns"));
    }
    Ok(())
}
