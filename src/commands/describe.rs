//! DESCRIBE of an object, a column or a query.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use serde_json::{Value, json};
use tarn_catalog::{Binding, Function, Id, Kind, Mirror, Object, PolicyEffect, Returns, Setting, View};
use tarn_sql::ast::{Describe, Name, ObjectKind, Securable};

use super::names::securable;
use super::policies;
use crate::delta::definition::Definition;
use crate::delta::properties::{KEY_PREFIX, SOURCE_PREFIX};
use crate::delta::schema::key;
use crate::error::Result;
use crate::plan::{Authorized, Binder, Frame, Located, Need, Relation};
use crate::storage::Location;
use crate::system::{Described, column_keys, derived_type, rows};
use crate::{bail, err, functions, types};

const COLUMNS: &str = "col_name STRING, data_type STRING, comment STRING";
const INFO: &str = "info_name STRING, info_value STRING";

pub struct ColumnInfo {
    pub name: String,
    data_type: String,
    comment: Option<String>,
}

impl ColumnInfo {
    fn row(&self) -> Value {
        json!([self.name, self.data_type, self.comment])
    }
}

/// Anything that has columns.
pub enum Subject {
    Table(Authorized),
    View(Option<Arc<Object>>, View),
    Other(Relation),
}

impl Subject {
    pub async fn open(frame: &Frame, name: &Name) -> Result<Self> {
        let opened = async {
            Ok::<_, crate::error::Error>(match frame.locate(&name.parts)? {
                Located::Temporary(view) => Self::View(None, view.as_ref().clone()),
                Located::Object(ref object) if let Some(view) = object.as_view() => {
                    frame.require(object, Need::Describe)?;
                    Self::View(Some(Arc::clone(object)), view.clone())
                }
                table @ (Located::Object(_) | Located::Path(_)) => {
                    Self::Table(frame.open(table, Need::Describe, &name.to_string()).await?)
                }
                other => Self::Other(Binder::new(frame).located(other, &name.parts, None)?),
            })
        };
        opened.await.map_err(|error| error.at(Some(name.position)))
    }

    fn columns(&self) -> Result<Vec<ColumnInfo>> {
        let info = |name: &str, data_type, comment: Option<&str>| ColumnInfo {
            name: name.to_owned(),
            data_type,
            comment: comment.map(str::to_owned),
        };
        match self {
            Self::Table(opened) => opened
                .table
                .definition()
                .columns
                .iter()
                .map(|field| Ok(info(&field.name, field.type_name()?, field.text(key::COMMENT))))
                .collect(),
            Self::View(_, view) => Ok(view
                .columns
                .iter()
                .map(|column| info(&column.name, column.data_type.clone(), column.comment.as_deref()))
                .collect()),
            Self::Other(relation) => Ok(relation
                .columns
                .iter()
                .filter(|column| column.is_listed())
                .map(|column| info(&column.name, types::sql_name(&column.value.data_type), None))
                .collect()),
        }
    }

    fn properties(&self) -> BTreeMap<String, String> {
        match self {
            Self::Table(opened) if opened.foreign.is_some() => {
                let known = opened.iceberg().into_iter().flat_map(|table| table.properties());
                known.map(|(name, value)| (name.clone(), value.clone())).collect()
            }
            Self::Table(opened) if let Some(files) = opened.plain_files() => files.options.clone(),
            Self::Table(opened) => shown_properties(opened.table.definition()),
            Self::View(Some(object), _) => object.properties.clone(),
            Self::View(None, _) | Self::Other(_) => BTreeMap::new(),
        }
    }
}

/// As in Databricks, the protocol shows among the properties.
pub fn shown_properties(definition: &Definition) -> BTreeMap<String, String> {
    let protocol = &definition.protocol;
    let versions =
        [("minReaderVersion", protocol.min_reader_version), ("minWriterVersion", protocol.min_writer_version)];
    let features = protocol
        .writer_features
        .iter()
        .flatten()
        .map(|feature| (format!("delta.feature.{feature}"), "supported".to_owned()));
    let own = definition
        .metadata
        .configuration
        .clone()
        .into_iter()
        .filter(|(name, _)| !name.starts_with(KEY_PREFIX) && !name.starts_with(SOURCE_PREFIX));
    own.chain(versions.map(|(name, version)| (format!("delta.{name}"), version.to_string()))).chain(features).collect()
}

pub async fn columns(frame: &Frame, name: &Name) -> Result<Vec<ColumnInfo>> {
    Subject::open(frame, name).await?.columns()
}

pub async fn properties(frame: &Frame, name: &Name) -> Result<BTreeMap<String, String>> {
    Ok(Subject::open(frame, name).await?.properties())
}

pub async fn describe(frame: &Frame, describe: &Describe) -> Result<RecordBatch> {
    match describe {
        Describe::Object { kind: ObjectKind::Table | ObjectKind::View, name, extended } => {
            relation(frame, name, *extended).await
        }
        Describe::Object { kind: ObjectKind::Function, name, extended } => function(frame, name, *extended),
        Describe::Object { kind: ObjectKind::Pipeline, name, .. } => super::pipelines::describe(frame, name),
        Describe::Object { kind: ObjectKind::Job, name, .. } => super::jobs::describe(frame, name),
        Describe::Object { kind: ObjectKind::Connection, name, .. } => super::connections::describe(frame, name),
        Describe::Object { kind: ObjectKind::Volume, name, .. } => volume(frame, name),
        Describe::Object {
            kind: kind @ (ObjectKind::Share | ObjectKind::Recipient | ObjectKind::Provider),
            name,
            ..
        } => super::sharing::show::describe(frame, *kind, name),
        Describe::Object { kind, name, extended } => container(frame, *kind, name, *extended),
        Describe::Query(query) => {
            rows::of(COLUMNS, Subject::Other(Binder::new(frame).query(query)?).columns()?.iter().map(ColumnInfo::row))
        }
        Describe::Column { table, column, extended } => one_column(frame, table, column, *extended).await,
        Describe::Policy { name, on } => policy(frame, name, on),
        Describe::History { table, limit } => super::describe_table::history(frame, table, *limit).await,
        Describe::Detail(table) => super::describe_table::detail(frame, table).await,
    }
}

async fn one_column(frame: &Frame, table: &Name, name: &Name, extended: bool) -> Result<RecordBatch> {
    let subject = Subject::open(frame, table).await?;
    let mut columns = subject.columns()?.into_iter().enumerate();
    let (place, column) = columns
        .find(|(_, column)| types::same_name(&column.name, &name.parts.join(".")))
        .ok_or_else(|| err!(UndefinedColumn, "column {name} does not exist").at(Some(name.position)))?;
    let mut found = vec![
        json!(["col_name", column.name]),
        json!(["data_type", column.data_type]),
        json!(["comment", column.comment]),
    ];
    if let (Subject::Table(opened), true) = (&subject, extended) {
        let reads_all = |object: &&Arc<Object>| !opened.is_guarded() && frame.require(object, Need::Read).is_ok();
        let table = opened.object.as_ref().filter(reads_all).and_then(|object| object.as_table());
        let counted = table.and_then(|table| table.statistics.get(&column_keys(opened.table.definition())[place]));
        found.push(json!(["num_nulls", counted.map(|counted| counted.nulls.to_string())]));
        found.push(json!(["distinct_count", counted.map(|counted| counted.distinct.to_string())]));
    }
    rows::of(INFO, found)
}

async fn relation(frame: &Frame, name: &Name, extended: bool) -> Result<RecordBatch> {
    let subject = Subject::open(frame, name).await?;
    let columns = subject.columns()?;
    let mut found: Vec<_> = columns.iter().map(ColumnInfo::row).collect();
    if let Subject::Table(opened) = &subject {
        let definition = opened.table.definition();
        let clustering =
            definition.clustering_columns().iter().filter_map(|path| definition.column(&path[0]).ok()).collect();
        for (title, keys) in
            [("# Partition Information", &definition.partition_columns), ("# Clustering Information", &clustering)]
        {
            if !keys.is_empty() {
                found.extend([json!([title, "", ""]), json!(["# col_name", "data_type", "comment"])]);
                found.extend(keys.iter().map(|column| columns[*column].row()));
            }
        }
    }
    if extended {
        found.extend([json!(["", "", ""]), json!(["# Detailed Table Information", "", ""])]);
        found.extend(details(frame, &subject).into_iter().filter_map(|(name, value)| Some(json!([name, value?, ""]))));
    }
    rows::of(COLUMNS, found)
}

fn details(frame: &Frame, subject: &Subject) -> Vec<(String, Option<String>)> {
    let catalog = &frame.env.catalog;
    let (object, opened) = match subject {
        Subject::Table(opened) => (opened.object.as_ref(), Some(opened)),
        Subject::View(object, _) => (object.as_ref(), None),
        Subject::Other(_) => return Vec::new(),
    };
    let name = object.map(|object| catalog.full_name(object).parts().to_vec()).unwrap_or_default();
    let is_managed = object.and_then(|object| object.as_table()).is_some_and(|table| table.managed);
    let kind = opened.map_or("VIEW", |_| if is_managed { "MANAGED" } else { "EXTERNAL" });
    let kind = object.and_then(|object| derived_type(object).or(object.mirrored().map(|_| "FOREIGN"))).unwrap_or(kind);
    let manages = object.is_none_or(|object| frame.access().require_manage(object).is_ok());
    let origin = object.and_then(|object| object.origin());
    let mut details = vec![
        ("Catalog", name.first().cloned()),
        ("Database", name.get(1).cloned()),
        ("Table", name.get(2).cloned()),
        ("Type", Some(kind.to_owned())),
        (
            "Comment",
            object.map_or(opened.and_then(|opened| opened.table.definition().metadata.description.clone()), |object| {
                object.comment.clone()
            }),
        ),
        ("Location", opened.filter(|_| origin.is_none()).map(|opened| opened.table.location().to_string())),
        (
            "Provider",
            origin
                .map(|it| it.kind().keyword().to_lowercase())
                .or(opened.map(|opened| opened.plain_files().map_or("delta", |files| &files.format).to_owned())),
        ),
        ("Owner", object.and_then(|object| principal_name(frame, object.owner))),
        ("Pipeline", object.and_then(|object| function_name(frame, object.pipeline()?))),
        ("Schedule", object.and_then(|object| Some(crate::schedule::spelt(&object.schedule.as_ref()?.timing)))),
        ("Shared As", object.filter(|_| origin.is_none()).and_then(|object| Some(object.mirrored()?.name.join(".")))),
        (UPKEEP, object.filter(|_| is_managed).and_then(|object| upkeep(frame, object))),
        ("Table Properties", Some(bracketed(&subject.properties()))),
        (
            "View Text",
            if let Subject::View(_, view) = subject { manages.then(|| view.definition.text.clone()) } else { None },
        ),
    ]
    .into_iter()
    .map(|(name, value)| (name.to_owned(), value))
    .collect::<Vec<_>>();
    let Some(definition) = opened.map(|opened| opened.table.definition()) else { return details };
    let keys = definition
        .metadata
        .configuration
        .iter()
        .filter_map(|(name, text)| Some((name.strip_prefix(KEY_PREFIX)?, text)));
    details.extend(keys.map(|(name, text)| (format!("Constraint {name}"), Some(text.clone()))));
    if let Some((object, table)) = object.and_then(|object| Some((object, object.as_table()?))).filter(|_| manages) {
        let described = Described::new(object, Some(Arc::clone(definition)));
        let call = |binding: &Binding, keyword| {
            function_name(frame, binding.function)
                .map(|name| format!("{name} {keyword} ({})", described.arguments(binding)))
        };
        details.push(("Row Filter".to_owned(), table.row_filter.as_ref().and_then(|filter| call(filter, "ON"))));
        let masks =
            table.columns.iter().filter_map(|(key, column)| Some((described.name_of(key), column.mask.as_ref()?)));
        details.extend(masks.map(|(column, mask)| (format!("Column Mask {column}"), call(mask, "USING COLUMNS"))));
    }
    details
}

fn bracketed(properties: &BTreeMap<String, String>) -> String {
    format!("[{}]", properties.iter().map(|(key, value)| format!("{key}={value}")).collect::<Vec<_>>().join(","))
}

pub(super) fn principal_name(frame: &Frame, id: Id) -> Option<String> {
    frame.env.catalog.principal(id).ok().map(|principal| principal.name.clone())
}

pub(super) fn function_name(frame: &Frame, id: Id) -> Option<String> {
    frame.env.catalog.object(id).ok().map(|function| frame.env.catalog.full_name(function).to_string())
}

pub(super) fn visible(
    frame: &Frame,
    kind: ObjectKind,
    name: &Name,
    privilege: tarn_catalog::Privilege,
) -> Result<Arc<Object>> {
    let object = securable(frame, kind, name)?;
    if !frame.access().can_see(&object) {
        frame.access().require(privilege, &object)?;
    }
    Ok(object)
}

fn container(frame: &Frame, kind: ObjectKind, name: &Name, extended: bool) -> Result<RecordBatch> {
    use tarn_catalog::Privilege::{CreateExternalLocation, ReadFiles, UseCatalog, UseSchema};
    let (privilege, columns, labels): (_, _, &[&str]) = match kind {
        ObjectKind::Catalog => (UseCatalog, INFO, &["Catalog Name"]),
        ObjectKind::Schema => (
            UseSchema,
            "database_description_item STRING, database_description_value STRING",
            &["Catalog Name", "Namespace Name"],
        ),
        ObjectKind::ExternalLocation => (ReadFiles, INFO, &["Name"]),
        ObjectKind::StorageCredential => (CreateExternalLocation, INFO, &["Name"]),
        other => bail!(FeatureNotSupported, "DESCRIBE {} is not supported", other.keyword()),
    };
    let object = visible(frame, kind, name, privilege)?;
    let full = frame.env.catalog.full_name(&object);
    let mut found: Vec<_> = labels.iter().zip(full.parts()).map(|pair| json!(pair)).collect();
    found.extend(object.location().map(|url| json!(["URL", url])));
    if let Some(Mirror::Foreign { connection, options }) = object.mirror.as_deref() {
        found.push(json!(["Connection Name", frame.env.catalog.object(*connection)?.name]));
        found.extend(options.iter().map(|(name, value)| json!([format!("Option {name}"), value])));
    }
    match &object.kind {
        Kind::ExternalLocation { credential: Some(id), .. } => {
            found.push(json!(["Credential", frame.env.catalog.object(*id)?.name]));
        }
        Kind::StorageCredential(credential) => found.extend(credential.options.iter().map(|(name, setting)| {
            json!([name, if let Setting::Plain(value) = setting { value } else { "[REDACTED]" }])
        })),
        _ => {}
    }
    found.extend([
        json!(["Comment", object.comment.as_deref().unwrap_or_default()]),
        json!(["Owner", principal_name(frame, object.owner)]),
    ]);
    if extended {
        found.extend([json!(["Created By", object.created_by]), json!(["Properties", bracketed(&object.properties)])]);
        found.extend(upkeep(frame, &object).map(|setting| json!([UPKEEP, setting])));
    }
    rows::of(columns, found)
}

const UPKEEP: &str = "Predictive Optimization";

/// `None` where nothing at or above the object has set it.
fn upkeep(frame: &Frame, object: &Object) -> Option<String> {
    let (setter, is_on) = frame.env.catalog.lineage(object).find_map(|it| Some((it, it.upkeep?)))?;
    let from = (setter.id != object.id).then(|| format!(" (inherited from {})", frame.env.catalog.object_name(setter)));
    Some(format!("{}{}", if is_on { "ENABLE" } else { "DISABLE" }, from.unwrap_or_default()))
}

fn volume(frame: &Frame, name: &Name) -> Result<RecordBatch> {
    let volume = visible(frame, ObjectKind::Volume, name, tarn_catalog::Privilege::ReadVolume)?;
    let full = frame.env.catalog.full_name(&volume);
    let location = Location::from_stored(volume.location().unwrap_or_default())?.to_string();
    let (owner, kind) = (principal_name(frame, volume.owner), if volume.is_managed() { "MANAGED" } else { "EXTERNAL" });
    rows::of(
        "name STRING, catalog STRING, database STRING, owner STRING, storage_location STRING, volume_type STRING, comment STRING",
        [json!([volume.name, full.parts()[0], full.parts()[1], owner, location, kind, volume.comment])],
    )
}

fn function(frame: &Frame, name: &Name, extended: bool) -> Result<RecordBatch> {
    let spelt = name.parts.join(".").to_lowercase();
    let signature = |name: String, function: &Function| {
        let inputs: Vec<_> = function
            .parameters
            .iter()
            .map(|parameter| format!("{} {}", parameter.name, parameter.data_type.to_uppercase()))
            .collect();
        let (kind, returns) = match &function.returns {
            Returns::Scalar(data_type) => ("SCALAR", data_type.to_uppercase()),
            Returns::Table(columns) => (
                "TABLE",
                columns
                    .iter()
                    .map(|column| format!("{} {}", column.name, column.data_type.to_uppercase()))
                    .collect::<Vec<_>>()
                    .join(", "),
            ),
        };
        vec![
            format!("Function: {name}"),
            format!("Type: {kind}"),
            format!("Input: {}", inputs.join(", ")),
            format!("Returns: {returns}"),
        ]
    };
    let body = |function: &Function| format!("Body: {}", function.definition.text);
    let lines = if let Some(entry) = functions::manual::entry(&spelt) {
        vec![
            format!("Function: {spelt}"),
            format!("Type: BUILT-IN {}", entry.kind().to_uppercase()),
            format!("Usage: {spelt}{} - {}", entry.parameters, entry.description),
        ]
    } else if functions::kind_of(&spelt).is_some() {
        vec![format!("Function: {spelt}"), "Type: BUILT-IN".to_owned()]
    } else if let Some(temporary) = frame.env.temporary.functions.get(&spelt).filter(|_| frame.sees_temporary) {
        signature(spelt, temporary).into_iter().chain(extended.then(|| body(temporary))).collect()
    } else {
        let object = visible(frame, ObjectKind::Function, name, tarn_catalog::Privilege::Execute)?;
        let function = object.as_function().ok_or_else(|| err!(WrongObjectType, "{name} is not a function"))?;
        let mut lines = signature(frame.env.catalog.full_name(&object).to_string(), function);
        if extended {
            lines.extend(object.comment.iter().map(|comment| format!("Comment: {comment}")));
            lines.extend(principal_name(frame, object.owner).map(|owner| format!("Owner: {owner}")));
            lines.extend(frame.access().require_manage(&object).is_ok().then(|| body(function)));
        }
        lines
    };
    rows::of("function_desc STRING", lines.into_iter().map(|line| json!([line])))
}

fn policy(frame: &Frame, name: &Name, on: &Securable) -> Result<RecordBatch> {
    let object = policies::find(frame, name, on)?;
    let policy = object.as_policy().ok_or_else(|| err!(WrongObjectType, "{name} is not a policy"))?;
    let principals = |ids: &[Id]| ids.iter().filter_map(|id| principal_name(frame, *id)).collect::<Vec<_>>().join(", ");
    let matched = policy.match_columns.iter().map(|matched| {
        policies::condition_text(&matched.condition)
            + &matched.alias.as_ref().map(|alias| format!(" AS {alias}")).unwrap_or_default()
    });
    let on_column = if let PolicyEffect::ColumnMask { on_column } = &policy.effect { Some(on_column) } else { None };
    let found = [
        json!(["Name", object.name]),
        json!(["Policy Type", on_column.map_or("ROW_FILTER", |_| "COLUMN_MASK")]),
        json!(["Function", function_name(frame, policy.function)]),
        json!(["To Principals", principals(&policy.to)]),
        json!(["Except Principals", principals(&policy.except)]),
        json!(["When", policy.when.as_ref().map(policies::condition_text)]),
        json!(["Match Columns", matched.collect::<Vec<_>>().join(", ")]),
        json!(["On Column", on_column]),
        json!(["Comment", object.comment]),
    ];
    rows::of(INFO, found)
}
