//! The table of a dataset: creating it, fitting it to its flows' columns, and starting it afresh.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType as ArrowType;
use tarn_catalog::{Change, Derivation, Id, Kind, Namespace, Object, Origin, Privilege};
use tarn_sql::ast::{CreateMode, CreateTable, DatasetKind, Name};
use tarn_sql::sqlparser::ast::DataType;
use tarn_sql::sqlparser::tokenizer::Span;
use uuid::Uuid;

use super::run::{Bound, Input};
use super::{Dataset, Job, state};
use crate::commands::create_table::{Site, complete};
use crate::commands::names::destination;
use crate::commands::{Cx, columns, masks};
use crate::delta::definition::Definition;
use crate::delta::draft::Draft;
use crate::delta::properties::{self, COLUMN_MAPPING, MAX_COLUMN_ID, RESET_ALLOWED, SOURCE_PREFIX};
use crate::delta::schema::{Field, Type, key, position_of};
use crate::delta::{Table, Write};
use crate::error::{Error, Result};
use crate::functions::{common_type, keeps_values};
use crate::plan::write::cdc::{END_AT, START_AT};
use crate::plan::{Located, Need};
use crate::types::{same_name, sql_name};
use crate::{bail, err};

pub struct Target {
    schema: Id,
    existing: Option<(Arc<Object>, Table)>,
    resets: bool,
}

pub struct Settled {
    table: Table,
    /// What the table's history calls this refresh.
    pub operation: &'static str,
    /// Whether it has just been created or emptied.
    pub is_fresh: bool,
}

impl Settled {
    /// The table with all that has been staged so far.
    pub async fn table(&self, cx: &Cx) -> Result<Table> {
        Ok(cx.env().transaction.open(self.table.location()).await?.unwrap_or_else(|| self.table.clone()))
    }
}

pub fn privilege_for(kind: DatasetKind) -> Privilege {
    if kind == DatasetKind::StreamingTable { Privilege::CreateTable } else { Privilege::CreateMaterializedView }
}

/// A pipeline's own statement has the last word. A table that stands alone goes by the property that it has.
pub fn allows_reset(dataset: &Dataset, table: &Definition) -> bool {
    let mut declared = dataset.body.clauses.properties.iter().filter(|_| matches!(dataset.origin, Origin::Pipeline(_)));
    let declared = declared.find(|(name, _)| name == RESET_ALLOWED).map(|(_, value)| value.as_str());
    let value = declared.or(table.properties().get(RESET_ALLOWED));
    dataset.kind != DatasetKind::StreamingTable || !value.is_some_and(|value| value.eq_ignore_ascii_case("false"))
}

impl Target {
    pub async fn find(cx: &Cx, job: &Job) -> Result<Self> {
        let dataset = &job.dataset;
        let name = &dataset.name;
        let (schema, _, existing) = destination(&cx.frame, Namespace::Relation, &name_of(dataset))?;
        let Some(object) = existing else {
            if job.is_continuous && !job.redeclares {
                bail!(UndefinedTable, "{name} has been dropped");
            }
            cx.frame.access().require(privilege_for(dataset.kind), &schema)?;
            return Ok(Self { schema: schema.id, existing: None, resets: false });
        };
        cx.frame.access().require_owner(&object)?;
        let is_streaming = dataset.kind == DatasetKind::StreamingTable;
        let Some(derivation) = object.derivation().filter(|derivation| derivation.is_streaming == is_streaming) else {
            let error = err!(DuplicateTable, "{name} already exists, as a {}", object.object_type());
            return Err(error.hint("Drop it, or choose another name."));
        };
        let pipeline = cx.catalog.pipeline_of(&object);
        match (pipeline, &derivation.origin, &dataset.origin) {
            (Some(pipeline), theirs, ours) if theirs != ours => {
                bail!(DuplicateTable, "{name} belongs to {}", cx.catalog.object_name(pipeline))
            }
            (None, Origin::Statement(_), Origin::Pipeline(_)) => {
                bail!(DuplicateTable, "{name} already exists, and is refreshed on its own")
            }
            _ => {}
        }
        let table = cx.frame.open(Located::Object(Arc::clone(&object)), Need::Manage, &object.name).await?.table;
        let is_allowed = allows_reset(dataset, table.definition());
        if job.full && !is_allowed && !job.siblings.is_pipeline {
            return Err(err!(
                ObjectNotInPrerequisiteState,
                "{name} cannot start afresh: its property {RESET_ALLOWED} is false"
            )
            .hint("Set that to true, if its sources still have all its rows."));
        }
        let resets = is_allowed && (job.full || derivation.awaits_reset);
        Ok(Self { schema: schema.id, existing: Some((object, table)), resets })
    }

    /// The table, unless it is to start afresh.
    pub fn earlier(&self) -> Option<&Table> {
        self.existing.as_ref().filter(|_| !self.resets).map(|(_, table)| table)
    }

    pub async fn settle(self, cx: &mut Cx, job: &Job, flows: &[Bound<'_>]) -> Result<Settled> {
        let (dataset, statement) = (&job.dataset, as_table(&job.dataset)?);
        let is_streaming = dataset.kind == DatasetKind::StreamingTable;
        let present = self.existing.as_ref().map(|(_, table)| table.clone());
        let before = present.as_ref().map(|table| Arc::clone(table.definition()));
        let mut draft = Draft::create(fields(cx, dataset, flows)?, before.clone());
        draft.awaits_columns = flows.is_empty();
        if let Some(before) = before.filter(|_| !job.redeclares) {
            let is_own =
                |name: &String| name.starts_with(SOURCE_PREFIX) || name.starts_with(properties::CONSTRAINT_PREFIX);
            let set = before.metadata.configuration.iter().filter(|(name, _)| !is_own(name));
            draft.properties.extend(set.map(|(name, value)| (name.clone(), value.clone())));
            draft.description.clone_from(&before.metadata.description);
        }
        // Without vectors, a few changes all over a large table rewrite the whole of it.
        if flows.iter().any(|bound| !matches!(bound.input, Input::Rows(_))) {
            draft.properties.entry(properties::DELETION_VECTORS.to_owned()).or_insert_with(|| true.to_string());
        }
        draft.properties.extend(flows.iter().flat_map(|bound| bound.flow.found.properties.clone()));
        let declared = complete(cx, draft, &statement).await?;

        let operation = match (&present, is_streaming) {
            (None, true) => "CREATE STREAMING TABLE",
            (None, false) => "CREATE MATERIALIZED VIEW",
            (Some(_), true) => "STREAMING UPDATE",
            (Some(_), false) => "REFRESH",
        };
        let object = self.register(cx, job)?;
        let kept = match self.earlier() {
            Some(table) => match fitted(job, table.definition(), &declared) {
                Err(_) if !is_streaming => None,
                definition => Some(table.redefined(definition?)),
            },
            None => None,
        };
        let write = match &kept {
            Some(table) => Write::new(table, operation)?,
            None => Site::of(Arc::clone(&object), present)?.start(cx, declared, operation)?,
        };
        let table = write.table.clone();
        cx.stage(write)?;
        if kept.is_none() {
            state::clear(cx, &table, operation).await?;
        }
        if job.redeclares {
            masks::set_declared(cx, &object, table.definition(), &statement)?;
        }
        Ok(Settled { table, operation, is_fresh: kept.is_none() })
    }

    fn register(&self, cx: &mut Cx, job: &Job) -> Result<Arc<Object>> {
        let Dataset { kind, is_private, origin, name, body, .. } = job.dataset.as_ref();
        let is_streaming = *kind == DatasetKind::StreamingTable;
        let derivation =
            Derivation { is_streaming, origin: origin.clone(), is_private: *is_private, awaits_reset: false };
        let comment = body.clauses.comment.clone();
        if let Some((object, _)) = &self.existing {
            if object.derivation() != Some(&derivation) {
                cx.change(Change::SetDerivation { table: object.id, derivation: Box::new(derivation) })?;
            }
            if job.redeclares && comment.is_some() && object.comment != comment {
                cx.change(Change::SetComment { id: object.id, comment })?;
            }
            return Ok(Arc::clone(object));
        }
        let location = cx.env().services.storage_root.child(&Uuid::new_v4().to_string())?;
        let table = tarn_catalog::Table {
            derivation: Some(Box::new(derivation)),
            ..tarn_catalog::Table::new(location.url(), true)
        };
        let own_name = name.parts().last().map_or("", String::as_str);
        let mut object =
            Object { comment, created_at: job.log.began, ..cx.new_object(self.schema, own_name, Kind::Table(table)) };
        if !job.siblings.is_pipeline {
            object.id = job.log.subject;
        }
        cx.change(Change::Create(Box::new(object.clone())))?;
        Ok(Arc::new(object))
    }
}

fn name_of(dataset: &Dataset) -> Name {
    Name { parts: dataset.name.parts().to_vec(), position: 1, span: Span::empty() }
}

pub fn check_interval<'a>(settings: impl IntoIterator<Item = (&'a String, &'a String)>) -> Result<()> {
    let mut intervals = settings.into_iter().filter(|(name, _)| *name == properties::TRIGGER_INTERVAL);
    match intervals.find(|(_, value)| tarn_sql::parse_duration(value).is_err()) {
        Some((name, _)) => bail!(InvalidParameterValue, "{name} must be a length of time, such as '5 seconds'"),
        None => Ok(()),
    }
}

fn as_table(dataset: &Dataset) -> Result<CreateTable> {
    let body = &dataset.body;
    let has_path = body.clauses.options.iter().any(|(name, _)| name.eq_ignore_ascii_case("path"));
    if body.clauses.location.is_some()
        || has_path
        || body.clauses.format.as_ref().is_some_and(|format| format != "delta")
    {
        return Err(Error::unsupported(format_args!("a LOCATION or another format for a {}", dataset.kind.keyword())));
    }
    check_interval(body.clauses.properties.iter().map(|(name, value)| (name, value)))?;
    Ok(CreateTable {
        name: name_of(dataset),
        mode: CreateMode::OrReplace,
        external: false,
        temporary: None,
        columns: body.columns.clone(),
        constraints: body.constraints.clone(),
        clauses: body.clauses.clone(),
        like: None,
        query: None,
    })
}

/// The declared columns, or else those that any flow gives.
fn fields(cx: &Cx, dataset: &Dataset, flows: &[Bound]) -> Result<Vec<Field>> {
    let (mut given, mut span) = (Draft::create(Vec::new(), None), Vec::new());
    for bound in flows {
        let columns = bound.columns();
        for (index, column) in columns.iter().enumerate() {
            if columns[..index].iter().any(|earlier| same_name(&earlier.name, &column.name)) {
                return Err(err!(DuplicateColumn, "the query has more than one column named \"{}\"", column.name)
                    .hint("Give one of them an alias."));
            }
            if !column.value.data_type.is_null() {
                widen(&mut given, &column.name, &column.value.data_type)?;
            }
        }
        if let Input::Changes(events) = &bound.input
            && events.keeps_history()
        {
            span = vec![
                Field::new(START_AT, &events.sequence.data_type)?,
                Field::new(END_AT, &events.sequence.data_type)?,
            ];
        }
    }
    let mut fields = Vec::new();
    for column in &dataset.body.columns {
        fields.push(match position_of(&given.columns, column.name.last()) {
            Some(place) if column.data_type == DataType::Unspecified => columns::as_declared(
                &cx.frame,
                Field { name: column.name.last().to_owned(), ..given.columns[place].clone() },
                column,
            )?,
            None if column.data_type == DataType::Unspecified => {
                return Err(
                    err!(InvalidTableDefinition, "column {} needs a type", column.name).at(Some(column.name.position))
                );
            }
            _ => columns::field(&cx.frame, column)?,
        });
    }
    for column in flows.iter().flat_map(Bound::columns) {
        if position_of(&fields, &column.name).is_some() {
            continue;
        }
        if !dataset.body.columns.is_empty() {
            return Err(err!(UndefinedColumn, "the source gives a column \"{}\", which is not declared", column.name)
                .hint("Declare it, or leave it out with COLUMNS."));
        }
        let known = position_of(&given.columns, &column.name).map(|place| Ok(given.columns[place].clone()));
        fields.push(known.unwrap_or_else(|| Field::new(&column.name, &column.value.data_type))?);
    }
    span.retain(|own| position_of(&fields, &own.name).is_none());
    Ok([fields, span].concat())
}

/// Makes a column hold what one more flow gives it.
fn widen(given: &mut Draft, name: &str, data_type: &ArrowType) -> Result<()> {
    given.evolve(&[], name, data_type)?;
    let field = given.field(&[name.to_owned()])?;
    let known = field.data_type.to_arrow()?;
    if known.is_nested() && keeps_values(&known, data_type) {
        return Ok(());
    }
    let both = [known, data_type.clone()];
    let text = both.iter().find(|it| it.is_string() && !both.iter().any(ArrowType::is_nested)).cloned();
    let common = text.or_else(|| common_type(&both)).ok_or_else(|| {
        let [first, second] = both.each_ref().map(sql_name);
        err!(DatatypeMismatch, "the flows give column \"{name}\" the types {first} and {second}")
    })?;
    field.data_type = Type::from_arrow(&common)?;
    Ok(())
}

/// The table's definition, brought as close to the declared one as it can be with its rows left in place.
fn fitted(job: &Job, table: &Arc<Definition>, declared: &Definition) -> Result<Arc<Definition>> {
    let (dataset, is_streaming) = (&job.dataset, job.dataset.kind == DatasetKind::StreamingTable);
    let differs = |what: &str| {
        err!(ObjectNotInPrerequisiteState, "{} was made with {what}", dataset.name)
            .hint("Start over with REFRESH ... FULL.")
    };
    let rule =
        |field: &Field| (field.nullable, field.text(key::GENERATED).map(str::to_owned), field.identity().is_some());
    let names = |definition: &Definition| definition.columns.iter().map(|it| it.name.clone()).collect::<Vec<_>>();
    if table.metadata.partition_columns != declared.metadata.partition_columns {
        return Err(differs("other partition columns"));
    }
    if !table.properties().constraints().eq(declared.properties().constraints()) {
        return Err(differs("other CHECK constraints"));
    }
    if !is_streaming && names(table) != names(declared) {
        return Err(differs("other columns"));
    }
    let mut draft = Draft::alter(table);
    for (index, field) in declared.columns.iter().enumerate() {
        draft.evolve(&[], &field.name, declared.data_type(index))?;
        let kept = draft.field(std::slice::from_ref(&field.name))?;
        let is_typed = dataset.body.columns.get(index).is_some_and(|column| column.data_type != DataType::Unspecified);
        let was =
            table.column(&field.name).ok().filter(|_| !is_streaming).map(|column| table.data_type(column).clone());
        let (stored, wanted) = (was.map_or_else(|| kept.data_type.to_arrow(), Ok)?, declared.data_type(index));
        let fits = if is_typed || !is_streaming { stored == *wanted } else { keeps_values(&stored, wanted) };
        if rule(kept) != rule(field) || !fits {
            return Err(differs(&format!("another definition of column \"{}\"", field.name)));
        }
        for key in [key::COMMENT, key::DEFAULT, key::DECLARED_TYPE].into_iter().filter(|_| job.redeclares) {
            kept.set(key, field.text(key).or(kept.text(key)).map(str::to_owned));
        }
    }
    let mut set = declared.metadata.configuration.clone();
    set.remove(MAX_COLUMN_ID);
    if job.redeclares {
        draft.properties.retain(|name, _| {
            [COLUMN_MAPPING, MAX_COLUMN_ID].contains(&name.as_str()) || name.starts_with(SOURCE_PREFIX)
        });
        draft.clustering_columns = declared.clustering_columns();
        draft.description = declared.metadata.description.clone().or(draft.description);
    } else {
        set.retain(|name, _| name.starts_with(SOURCE_PREFIX));
    }
    draft.properties.extend(set);
    draft.finish()
}
