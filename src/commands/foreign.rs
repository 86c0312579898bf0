//! Foreign catalogs, and tables of a database that have their own login.

use std::collections::BTreeMap;

use futures::StreamExt;
use tarn_catalog::{
    Change, Connection, ConnectionKind, Id, Kind, Mirror, Mirrored, Namespace, Object, Privilege, Setting, Snapshot,
    Table, TableSource,
};
use tarn_sql::ast::{Confidential, CreateMode, CreateTable, Name, ObjectKind, Properties, Secret};

use super::names::{already_exists, destination, securable};
use super::sharing::mirrors::{ASKED_AT_ONCE, NO_COLUMNS, Offered, new_location};
use super::{Cx, connections, masks};
use crate::error::{Error, Result};
use crate::federation::iceberg::Rest;
use crate::federation::{Options, options};
use crate::plan::Services;
use crate::{bail, err};

/// Spark's options that change how rows are fetched, and not which.
const IDLE_OPTIONS: [&str; 6] = ["driver", "fetchsize", "numpartitions", "partitioncolumn", "lowerbound", "upperbound"];

/// What CREATE FOREIGN CATALOG is to follow.
pub(super) fn mirror(cx: &Cx, connection: &Name, given: &Properties) -> Result<Mirror> {
    let object = securable(&cx.frame, ObjectKind::Connection, connection)?;
    cx.frame.access().require(Privilege::CreateForeignCatalog, &object)?;
    let Some(kind) = object.as_connection().map(|it| it.kind).filter(|kind| kind.is_source()) else {
        bail!(WrongObjectType, "connection {connection} does not lead to tables");
    };
    // Any other could send the connection's password elsewhere.
    let allowed = if kind == ConnectionKind::Iceberg { options::WAREHOUSE } else { options::DATABASE };
    let option = |(name, value): &(String, String)| match options::named(kind, name) == Some(allowed) {
        true => Ok((allowed.to_owned(), value.clone())),
        false => Err(Error::unsupported(format_args!("the option {name} of a foreign catalog"))
            .hint(format!("It takes {allowed}."))),
    };
    Ok(Mirror::Foreign { connection: object.id, options: given.iter().map(option).collect::<Result<_>>()? })
}

/// Asks for the columns of new tables, and with `is_thorough` of all.
pub(super) async fn offered(
    services: &Services,
    catalog: &Snapshot,
    mirror: &Object,
    is_thorough: bool,
) -> Result<Offered> {
    let (options, mut schemas) = (services.options_of_catalog(catalog, mirror)?, Offered::new());
    let mut tables = Vec::new();
    if options.kind == ConnectionKind::Iceberg {
        for (namespace, names) in services.sources.catalog(&options)?.tables().await? {
            schemas.insert(Rest::schema_name(&namespace).to_lowercase(), BTreeMap::new());
            tables.extend(names.into_iter().map(|name| [namespace.clone(), name]));
        }
    } else {
        tables = services.sources.database(&options)?.tables().await?;
    }
    // Of two names that differ only in case, the one in lower case comes last.
    tables.sort();
    let local = |[schema, name]: &[String; 2]| [Rest::schema_name(schema).to_lowercase(), name.to_lowercase()];
    let by_local_name: BTreeMap<_, _> = tables.into_iter().map(|name| (local(&name), name)).collect();
    let mut asked = Vec::new();
    for (local, [schema, name]) in by_local_name {
        let (name, origin) = ([String::new(), schema, name], Some(TableSource::Catalog(options.kind)));
        let known =
            catalog.find(Namespace::Relation, &[&mirror.name, &local[0], &local[1]]).and_then(|it| it.mirrored());
        let columns = known.filter(|known| known.name == name).map(|known| known.schema.clone());
        let is_settled = columns.is_some() && !is_thorough;
        let table =
            Mirrored { name, schema: columns.unwrap_or(NO_COLUMNS.to_owned()), partition_columns: Vec::new(), origin };
        let options = &options;
        asked.push(
            async move { (local, if is_settled { table } else { with_columns(services, options, table).await }) },
        );
    }
    let mut answers = futures::stream::iter(asked).buffer_unordered(ASKED_AT_ONCE);
    while let Some(([schema, name], table)) = answers.next().await {
        schemas.entry(schema).or_default().insert(name, table);
    }
    Ok(schemas)
}

/// A table that the source will not describe is listed all the same, and a query on it says what is wrong.
async fn with_columns(services: &Services, options: &Options, table: Mirrored) -> Mirrored {
    match services.foreign_table(options, &table.name).await.and_then(|found| found.definition()) {
        Ok(found) => Mirrored { schema: found.metadata.schema_string.clone(), ..table },
        Err(_) => table,
    }
}

/// The server is to connect to a host of the user's choosing, as for a connection.
pub(super) async fn create_table(cx: &mut Cx, create: &CreateTable, format: &str) -> Result<()> {
    let (clauses, access) = (&create.clauses, cx.frame.access());
    let (schema, name, existing) = destination(&cx.frame, Namespace::Relation, &create.name)?;
    access.require(Privilege::CreateTable, &schema)?;
    access.require(Privilege::CreateConnection, cx.catalog.object(Id::METASTORE)?)?;
    let is_bare = create.columns.is_empty()
        && create.constraints.is_empty()
        && (create.query.is_none()
            && create.like.is_none()
            && create.temporary.is_none()
            && clauses.location.is_none())
        && (clauses.partitioned_by.is_empty() && clauses.cluster_by.is_empty() && clauses.properties.is_empty());
    let refuse = |what| Error::unsupported(format_args!("CREATE TABLE ... USING {} {what}", format.to_uppercase()));
    match (existing, create.mode) {
        _ if !is_bare => return Err(refuse("with more than OPTIONS, a COMMENT and a ROW FILTER")),
        (Some(_), CreateMode::OrReplace) | (_, CreateMode::Replace) => return Err(refuse("in place of another table")),
        (Some(existing), mode) => return already_exists(cx, mode == CreateMode::IfNotExists, &existing),
        (None, _) => {}
    }
    let (connection, from) = login(cx, format, &clauses.login)?;
    let services = &cx.env().services;
    let database =
        services.sources.database(&services.source_options(&cx.catalog, &connection, &BTreeMap::new())?)?;
    let definition = database.table(from.clone()).await?.definition()?;
    let mirrored = Mirrored {
        name: Default::default(),
        schema: definition.metadata.schema_string.clone(),
        partition_columns: Vec::new(),
        origin: Some(TableSource::Own { connection, from }),
    };
    let table = Table { mirrored: Some(Box::new(mirrored)), ..Table::new(new_location(), false) };
    let object = Object { comment: clauses.comment.clone(), ..cx.new_object(schema.id, &name, Kind::Table(table)) };
    cx.change(Change::Create(Box::new(object.clone())))?;
    masks::set_declared(cx, &object, &definition, create)
}

/// The connection that a table's options describe, and what stands after FROM there.
fn login(cx: &Cx, format: &str, given: &[(String, Confidential)]) -> Result<(Connection, String)> {
    let mut given: BTreeMap<_, _> = given.iter().map(|(name, value)| (name.to_lowercase(), value.clone())).collect();
    given.retain(|name, _| !IDLE_OPTIONS.contains(&name.as_str()));
    let mut text = |name: &str| match given.remove(name) {
        Some(Confidential::Stored(_)) => {
            Err(err!(InvalidParameterValue, "the option {name} cannot come from a secret"))
        }
        Some(Confidential::Text(text)) => Ok(Some(text.0)),
        None => Ok(None),
    };
    let from = match (text("dbtable")?, text("query")?) {
        // Spark has a subquery given an alias, where Tarn adds its own.
        (Some(aliased), None) if aliased.trim_start().starts_with('(') && !aliased.trim_end().ends_with(')') => {
            format!("(SELECT * FROM {aliased}\n)")
        }
        (Some(table), None) => table,
        (None, Some(query)) => format!("({}\n)", query.trim_end().trim_end_matches(';')),
        _ => bail!(InvalidParameterValue, "give one of the options dbtable and query"),
    };
    let (of_url, in_url) = text("url")?.as_deref().map(options::of_jdbc_url).transpose()?.unzip();
    let kind = match (ConnectionKind::named(format), of_url) {
        (Some(named), Some(of_url)) if named != of_url => {
            bail!(InvalidParameterValue, "the url is not one of {format}")
        }
        (named, of_url) => named.or(of_url).ok_or_else(|| err!(InvalidParameterValue, "JDBC needs the option url"))?,
    };
    let in_url = in_url.into_iter().flatten().map(|(name, value)| (name, Confidential::Text(Secret(value))));
    let setting = |(name, value): (String, Confidential)| {
        connections::option(cx, kind, &name, &value).map(|(name, setting)| (name.to_owned(), setting))
    };
    let options: BTreeMap<String, Setting> = in_url.chain(given).map(setting).collect::<Result<_>>()?;
    Ok((Connection { kind, options }, from))
}
