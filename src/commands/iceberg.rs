//! CREATE TABLE ... USING ICEBERG, and INSERT into such a table.

use std::sync::Arc;

use futures::TryStreamExt;
use tarn_catalog::{Change, Kind, Namespace, Object, PlainFiles, Privilege, Table};
use tarn_sql::ast::{CreateMode, CreateTable, Insert, InsertMode, PartitionTransform, TableClauses};
use uuid::Uuid;

use super::names::{already_exists, destination};
use super::{Cx, Output, columns, masks};
use crate::delta::draft::Draft;
use crate::delta::schema::Field;
use crate::delta::writer;
use crate::error::{Error, Result};
use crate::federation::iceberg::{
    DATA_FOLDER, FORMAT, Home, IcebergTable, METADATA_ENDING, METADATA_FOLDER, Partitioning,
};
use crate::plan::foreign::no_iceberg_table;
use crate::plan::lineage::Source;
use crate::plan::write::{self, Planned};
use crate::plan::{Authorized, Binder, Relation};
use crate::{bail, err};

pub async fn create(cx: &mut Cx, create: &CreateTable) -> Result<Output> {
    let refuse = |what| Error::unsupported(format_args!("CREATE TABLE ... USING ICEBERG {what}"));
    unsupported_clause(create).map_or(Ok(()), |clause| Err(refuse(clause)))?;
    let (schema, name, existing) = destination(&cx.frame, Namespace::Relation, &create.name)?;
    cx.frame.access().require(Privilege::CreateTable, &schema)?;
    let mut tag = "CREATE TABLE".to_owned();
    match (existing, create.mode) {
        (Some(_), CreateMode::OrReplace) | (_, CreateMode::Replace) => return Err(refuse("in place of another table")),
        (Some(existing), mode) => {
            return already_exists(cx, mode == CreateMode::IfNotExists, &existing).map(|()| Output::Done(tag));
        }
        (None, _) => {}
    }
    let (home, file) = place(cx, &create.clauses)?;
    let (id, services) = (cx.env().services.metastore.new_id(), Arc::clone(&cx.env().services));
    let (user, comment) = (Arc::clone(&cx.env().user), create.clauses.comment.clone());
    let entry = |columns: String| {
        let files = PlainFiles {
            format: FORMAT.to_owned(),
            glob: file.clone(),
            options: [].into(),
            schema: columns,
            partition_columns: Vec::new(),
        };
        let table = Table { plain_files: Some(Box::new(files)), ..Table::new(home.root.url(), home.is_managed) };
        Object { comment: comment.clone(), ..Object::new(id, schema.id, &name, &user, Kind::Table(table)) }
    };
    // Nothing is read in a folder that another table holds.
    cx.catalog.apply(&Change::Create(Box::new(entry(String::new()))))?;

    let present = match &file {
        Some(file) => Some(services.sources.icebergs.fixed(&services.lake, &home, file).await?),
        None => services.sources.icebergs.latest(&services.lake, &home).await?,
    };
    let mut binder = Binder::new(&cx.frame);
    let source = create.query.as_ref().map(|query| binder.query(query)).transpose()?;
    let table = match present {
        Some(present) => check_matches(cx, create, &present).map(|()| present)?,
        None => check_vacant(cx, &home).await.and_then(|()| define(cx, create, &home, source.as_ref()))?,
    };
    let object = entry(table.definition.metadata.schema_string.clone());
    cx.change(Change::Create(Box::new(object.clone())))?;
    if table.is_unborn() {
        cx.env().trace.lineage.lock().target = Some(Source::Table(cx.catalog.full_name(&object).to_string()));
        let blank = crate::delta::Table::unborn(services.lake.log(&home.root), Arc::clone(&table.definition));
        match source {
            Some(source) => {
                tag = format!("SELECT {}", append(cx, &table, write::fill(&mut binder, blank, source)?).await?)
            }
            None => cx.stage(table.start(&services.lake)?)?,
        }
    }
    masks::set_declared(cx, &object, &table.definition, create)?;
    cx.env().transaction.pin(&home.root, table);
    Ok(Output::Done(tag))
}

fn unsupported_clause(create: &CreateTable) -> Option<&'static str> {
    let clauses = &create.clauses;
    [
        (create.like.is_some(), "LIKE"),
        (create.temporary.is_some(), "as a temporary table"),
        (create.columns.iter().any(|column| column.value.is_some()), "with defaults or generated columns"),
        (!create.constraints.is_empty(), "with constraints"),
        (!clauses.cluster_by.is_empty(), "CLUSTER BY"),
        (!clauses.options.is_empty(), "OPTIONS"),
    ]
    .into_iter()
    .find_map(|(is_there, clause)| is_there.then_some(clause))
}

/// The table's folder, and the metadata file in it if the LOCATION is that of one.
fn place(cx: &Cx, clauses: &TableClauses) -> Result<(Home, Option<String>)> {
    let Some(path) = &clauses.location else {
        let root = cx.env().services.storage_root.child(&Uuid::new_v4().to_string())?;
        return Ok((Home { root, is_managed: true }, None));
    };
    let (folder, file) =
        match path.rsplit_once('/').filter(|(_, file)| file.trim_end_matches(".gz").ends_with(METADATA_ENDING)) {
            Some((folder, file)) if let Some(root) = folder.strip_suffix(&format!("/{METADATA_FOLDER}")) => {
                (root, Some(format!("{METADATA_FOLDER}/{file}")))
            }
            Some(_) => bail!(InvalidParameterValue, "{path} is not in a table's folder {METADATA_FOLDER}"),
            None => (path.as_str(), None),
        };
    let root = cx.frame.resolve_path(folder)?;
    cx.frame.check_table_path(&root, Privilege::CreateExternalTable)?;
    Ok((Home { root, is_managed: false }, file))
}

/// What a commit that failed has left may stay.
async fn check_vacant(cx: &Cx, home: &Home) -> Result<()> {
    let mut files = cx.env().services.lake.store.list(Some(home.root.path()));
    while let Some(file) = files.try_next().await? {
        if !home
            .root
            .steps_to(&file.location)
            .first()
            .is_some_and(|it| [DATA_FOLDER, METADATA_FOLDER].contains(&it.as_str()))
        {
            bail!(InvalidObjectDefinition, "{} is not empty, and is not an Iceberg table", home.root);
        }
    }
    Ok(())
}

fn partitioning(clauses: &TableClauses) -> Vec<Partitioning> {
    let plain = clauses.partitioned_by.iter().map(|column| PartitionTransform {
        function: None,
        width: None,
        column: column.clone(),
    });
    let entry = |it: PartitionTransform| Partitioning {
        function: it.function.map(|name| name.last().to_lowercase()),
        width: it.width,
        column: it.column.last().to_owned(),
    };
    plain.chain(clauses.transforms.iter().cloned()).map(entry).collect()
}

fn define(cx: &Cx, create: &CreateTable, home: &Home, source: Option<&Relation>) -> Result<IcebergTable> {
    let fields: Vec<_> = match source {
        None if create.columns.is_empty() => {
            return Err(no_iceberg_table(home).hint("Give a new table columns, or AS SELECT."));
        }
        Some(source) if create.columns.is_empty() => source
            .columns
            .iter()
            .map(|column| Field::new(&column.name, &column.value.data_type))
            .collect::<Result<_>>()?,
        Some(source) if source.columns.len() != create.columns.len() => {
            bail!(
                SyntaxError,
                "the table has {} column(s), and its query {}",
                create.columns.len(),
                source.columns.len()
            )
        }
        _ => create.columns.iter().map(|column| columns::field(&cx.frame, column)).collect::<Result<_>>()?,
    };
    // Only for its checks of the names.
    Draft::create(fields.clone(), None).finish()?;
    IcebergTable::unborn(
        home.clone(),
        &fields,
        &partitioning(&create.clauses),
        create.clauses.properties.iter().cloned().collect(),
    )
}

/// Registering a table leaves it as it is, so whatever the statement says of it must be true already.
fn check_matches(cx: &Cx, create: &CreateTable, present: &IcebergTable) -> Result<()> {
    if create.query.is_some() {
        return Err(err!(DuplicateTable, "there is already an Iceberg table at {}", present.home.root)
            .hint("Leave out AS to register it."));
    }
    let shape = |field: &Field| Ok((field.name.to_lowercase(), field.data_type.to_arrow()?));
    let given: Vec<_> =
        create.columns.iter().map(|column| shape(&columns::field(&cx.frame, column)?)).collect::<Result<_>>()?;
    let by = partitioning(&create.clauses);
    let agrees = (given.is_empty()
        || given == present.definition.columns.iter().map(shape).collect::<Result<Vec<_>>>()?)
        && (by.is_empty() || by == present.partitioning())
        && create
            .clauses
            .properties
            .iter()
            .all(|(name, value)| present.properties().any(|known| known == (name, value)));
    if !agrees {
        let error = err!(
            InvalidTableDefinition,
            "the definition given here differs from that of the Iceberg table at that location"
        );
        return Err(error.hint("Give only the LOCATION to register the table as it is."));
    }
    Ok(())
}

pub async fn insert(cx: &Cx, opened: &Authorized, table: &IcebergTable, insert: &Insert) -> Result<Output> {
    if insert.mode != InsertMode::Append {
        opened.table.require_log("INSERT OVERWRITE or REPLACE WHERE")?;
    }
    let rows = write::insert(&mut Binder::new(&cx.frame), opened, insert)?.rows;
    if !Arc::ptr_eq(rows.table.definition(), &table.definition) {
        opened.table.require_log("schema evolution")?;
    }
    Ok(Output::Done(format!("INSERT 0 {}", append(cx, table, rows).await?)))
}

async fn append(cx: &Cx, table: &IcebergTable, rows: Planned) -> Result<u64> {
    let mut write = table.start(&cx.env().services.lake)?;
    let count = writer::append(&mut write, &table.partitioned(rows.plan)?, &cx.env().runner).await?;
    cx.stage(write).map(|()| count)
}
