//! A pipeline's files, read into datasets with their flows.

use std::collections::BTreeMap;
use std::sync::Arc;

use object_store::{ObjectMeta, ObjectStoreExt};
use tarn_catalog::{Definition, FullName, Namespace, Object, Origin, Pipeline};
use tarn_sql::ast::{Column, CreateFlow, CreateMode, CreateView, DatasetBody, DatasetKind, FlowInput, Name, Set};
use tarn_sql::sqlparser::ast::DataType;
use tarn_sql::{Parsed, Statement};

use crate::commands::datasets::{Dataset, DeclaredFlow, Place, Written};
use crate::error::{Error, Result};
use crate::plan::{Frame, Glob, Listing, Settings, without_live};
use crate::script::Script;
use crate::{bail, err};

const LARGEST_FILE: u64 = 16 << 20;

/// The path as it will still be found after a restart from another folder.
pub async fn lasting_path(frame: &Frame, path: &str) -> Result<String> {
    let listing = list(frame, path).await?;
    let root = listing.naming.shown(listing.root.path());
    Ok(match Glob::split(path) {
        (_, Some(glob)) if listing.root.path() != &listing.files[0].location => format!("{root}/{glob}"),
        _ => root,
    })
}

async fn list(frame: &Frame, path: &str) -> Result<Listing> {
    let mut listing = frame.list_files(path).await?;
    let root = listing.root.path().clone();
    let is_sql = |name: &str| name.to_lowercase().ends_with(".sql");
    listing.files.retain(|file| file.location == root || file.location.filename().is_some_and(is_sql));
    if listing.files.is_empty() {
        bail!(UndefinedFile, "there is no .sql file at {path}");
    }
    Ok(listing)
}

async fn script(frame: &Frame, listing: &Listing, file: &ObjectMeta) -> Result<Script> {
    let name = listing.naming.shown(&file.location);
    if file.size > LARGEST_FILE {
        bail!(ProgramLimitExceeded, "{name} is larger than {} MiB", LARGEST_FILE >> 20);
    }
    Script::of_file(name, &frame.env.services.lake.store.get(&file.location).await?.bytes().await?)
}

/// The file of a job's task.
pub async fn only_script(frame: &Frame, path: &str) -> Result<Script> {
    let listing = list(frame, path).await?;
    let [file] = listing.files.as_slice() else { bail!(InvalidObjectDefinition, "{path} is more than one file") };
    script(frame, &listing, file).await
}

/// What each file starts with.
pub fn settings(schema: &FullName, pipeline: &Pipeline) -> Result<Settings> {
    let [catalog, schema, ..] = schema.parts() else { bail!(Internal, "a pipeline is outside a schema") };
    let mut settings = Settings::new(catalog);
    settings.enter(catalog.clone(), schema.clone());
    settings.set("timezone", &pipeline.time_zone)?;
    settings.set("backslash_quote", "on")?;
    pipeline.parameters.iter().try_for_each(|(key, value)| settings.set(key, value))?;
    Ok(settings)
}

struct Reader<'a> {
    /// The owner's.
    frame: &'a Frame,
    origin: Origin,
    datasets: BTreeMap<FullName, Dataset>,
    /// With the names of their targets, which may be declared later.
    flows: Vec<(FullName, usize, DeclaredFlow)>,
}

/// `frame` acts as the pipeline's owner.
pub async fn read(frame: &Frame, object: &Object) -> Result<Vec<Dataset>> {
    let Some(pipeline) = object.as_pipeline() else { bail!(WrongObjectType, "{} is not a pipeline", object.name) };
    let listing = list(frame, &pipeline.source).await?;
    let mut reader =
        Reader { frame, origin: Origin::Pipeline(object.id), datasets: BTreeMap::new(), flows: Vec::new() };
    for file in &listing.files {
        let settings = settings(&frame.env.catalog.full_name(object), pipeline)?;
        reader.read_file(&Arc::new(script(frame, &listing, file).await?), settings)?;
    }
    for (target, position, flow) in std::mem::take(&mut reader.flows) {
        let place = flow.written.place.clone();
        reader.attach(&target, flow).map_err(|error| place.locate(error.at(Some(position))))?;
    }
    if let Some(unfed) = reader.datasets.values().find(|dataset| dataset.flows.is_empty()) {
        let error = err!(InvalidTableDefinition, "nothing feeds streaming table {}", unfed.name);
        return Err(unfed.written.place.locate(error.hint("Give it a query, a flow or APPLY CHANGES.")));
    }
    if reader.datasets.is_empty() {
        bail!(InvalidObjectDefinition, "{} declares no table", pipeline.source);
    }
    Ok(reader.datasets.into_values().collect())
}

impl Reader<'_> {
    fn read_file(&mut self, script: &Arc<Script>, mut settings: Settings) -> Result<()> {
        // As in Databricks, a variable that was set to a string stands for that string, quotes and all.
        let (mut done, mut strings) = (0, BTreeMap::new());
        // A SET can change how the rest is lexed.
        while let Some(extent) = tarn_sql::next_statement(&script.text[done..], &settings.syntax()) {
            let (place, text) =
                (Place::File(Arc::clone(script), done + extent.start), &script.text[done..][extent.clone()]);
            done += extent.end;
            let variable = |key: &str| settings.variable(key).map(str::to_owned);
            let is_string = |key: &str| strings.get(&key.to_lowercase()) == Some(&true);
            let text = tarn_sql::quote_variables(text, &settings.syntax(), &is_string);
            let statements = tarn_sql::parse_with_variables(&text, &settings.syntax(), &variable);
            for parsed in statements.map_err(|error| place.locate(error.into()))? {
                if let Statement::Set(set) = &parsed.statement {
                    strings.insert(set.key.to_lowercase(), parsed.text.ends_with(['\'', '"']));
                }
                self.take(parsed, &place, &mut settings).map_err(|error| place.locate(error))?;
            }
        }
        Ok(())
    }

    fn take(&mut self, parsed: Parsed, place: &Place, settings: &mut Settings) -> Result<()> {
        let context = Definition {
            text: parsed.text,
            dialect: parsed.syntax.dialect.to_string(),
            standard_conforming_strings: parsed.syntax.standard_conforming_strings,
            double_quotes: parsed.syntax.double_quotes.to_string(),
            catalog: settings.catalog.clone(),
            schema: settings.schema.clone(),
            time_zone: settings.time_zone().to_string(),
        };
        let written = Written { context, embedded: parsed.embedded.into(), place: place.clone() };
        let frame = self.frame.within(&written.context, &written.embedded)?;
        let full = |name: &Name| {
            Ok::<_, Error>(FullName::new(&frame.qualify(Namespace::Relation, without_live(&name.parts))?))
        };
        match parsed.statement {
            Statement::CreateDataset(create) if create.mode != CreateMode::IfNotExists => {
                let dataset =
                    Dataset::new(full(&create.name)?, create.kind, self.origin.clone(), create.body.ast, written);
                self.declare(Dataset { is_private: create.is_private, ..dataset }, &create.name)
            }
            Statement::CreateView(create) if create.temporary => {
                let name = create.name.clone();
                self.declare(
                    Dataset::new(full(&name)?, DatasetKind::View, self.origin.clone(), body_of(*create), written),
                    &name,
                )
            }
            Statement::CreateFlow(flow) => {
                let CreateFlow { name, target, once, input, .. } = *flow;
                let is_the_tables = |name: &Name| full(name).ok() == full(&target).ok();
                let name = name.filter(|name| !is_the_tables(name)).map(|name| name.parts.join(".").to_lowercase());
                let flow = DeclaredFlow { name: name.unwrap_or_default(), once, input, written };
                self.flows.push((full(&target)?, target.position, flow));
                Ok(())
            }
            Statement::Set(Set { key, value: Some(value), .. }) => settings.set(&key, &value),
            Statement::UseCatalog(name) => {
                settings.enter(frame.find(Namespace::Catalog, &name.parts)?.name.clone(), "default".to_owned());
                Ok(())
            }
            Statement::UseSchema(name) => {
                let schema = frame.env.catalog.full_name(frame.find(Namespace::Schema, &name.parts)?.as_ref());
                settings.enter(schema.parts()[0].clone(), schema.parts()[1].clone());
                Ok(())
            }
            other => Err(Error::unsupported(format_args!("this {} in a pipeline", other.kind_name()))
                .hint("Its files declare streaming tables, materialized views, temporary views and flows.")),
        }
    }

    fn declare(&mut self, dataset: Dataset, spelt: &Name) -> Result<()> {
        let body = &dataset.body;
        if body.schedule.is_some() {
            let error = Error::unsupported("a schedule on a table of a pipeline").hint("Give it to the pipeline.");
            return Err(error.at(Some(spelt.position)));
        }
        let only_comments = tarn_sql::ast::TableClauses {
            comment: body.clauses.comment.clone(),
            properties: body.clauses.properties.clone(),
            ..Default::default()
        };
        let is_plain =
            |column: &Column| column.data_type == DataType::Unspecified && column.mask.is_none() && !column.not_null;
        if dataset.kind == DatasetKind::View
            && (body.clauses != only_comments || !body.constraints.is_empty() || !body.columns.iter().all(is_plain))
        {
            return Err(Error::unsupported("a type, constraint, policy or layout on a pipeline's view")
                .at(Some(spelt.position)));
        }
        match self.datasets.insert(dataset.name.clone(), dataset) {
            Some(earlier) => {
                Err(err!(DuplicateTable, "{} is declared more than once", earlier.name).at(Some(spelt.position)))
            }
            None => Ok(()),
        }
    }

    fn attach(&mut self, target: &FullName, flow: DeclaredFlow) -> Result<()> {
        let Some(table) = self.datasets.get_mut(target).filter(|it| it.kind == DatasetKind::StreamingTable) else {
            return Err(err!(UndefinedTable, "the pipeline declares no streaming table {target}")
                .hint("Add CREATE OR REFRESH STREAMING TABLE for it."));
        };
        let applies_changes = |flow: &DeclaredFlow| matches!(flow.input, FlowInput::Changes(_));
        if table.flows.iter().any(|other| other.name == flow.name) {
            return Err(err!(DuplicateObject, "{target} already has a flow named {}", table.flow_name(&flow))
                .hint("Give each its own name with CREATE FLOW name AS ..."));
        }
        if table.flows.iter().any(|other| applies_changes(other) != applies_changes(&flow)) {
            bail!(InvalidTableDefinition, "{target} cannot both be appended to and have changes applied");
        }
        table.flows.push(flow);
        Ok(())
    }
}

fn body_of(view: CreateView) -> DatasetBody {
    let column = |listed: tarn_sql::ast::ViewColumn| Column {
        name: listed.name,
        data_type: DataType::Unspecified,
        not_null: false,
        comment: listed.comment,
        value: None,
        mask: None,
    };
    let mut body = DatasetBody { columns: view.columns.into_iter().map(column).collect(), ..DatasetBody::default() };
    (body.input, body.clauses.comment) = (Some(FlowInput::Query(view.query.ast)), view.comment);
    body
}
