//! `tarn pipeline run` and `tarn pipeline validate`, as the statements that a user would send.

use std::path::Path;
use std::sync::Arc;

use tarn_sql::{Syntax, quote_identifier, quote_string};

use super::arguments::{OutputFormat, Pipeline, PipelineSource};
use super::failure::Failure;
use super::script::Runner;
use super::sql::in_own_warehouse;
use crate::error::Result;
use crate::session::Warehouse;
use crate::{bail, err};

pub async fn run(command: Pipeline) -> Result<(), Failure> {
    let (Pipeline::Run { pipeline, .. } | Pipeline::Validate(pipeline)) = &command;
    let (name, definition) = definition(pipeline)?;
    let (command, name, definition) = (&command, &name, &definition);
    let work = |warehouse: Arc<Warehouse>| async move {
        let mut runner = Runner::open(&warehouse, None).await?;
        runner.run_batch("BEGIN").await?;
        for statement in definition {
            runner.run_batch(statement).await?;
        }
        match command {
            Pipeline::Run { full, .. } => {
                runner.run_batch("COMMIT").await?;
                runner.run_batch(&format!("REFRESH PIPELINE {name}{}", if *full { " FULL" } else { "" })).await?
            }
            Pipeline::Validate(_) => {
                runner.format = Some(OutputFormat::Table);
                runner.run_batch(&format!("VALIDATE PIPELINE {name}")).await?
            }
        };
        Ok(())
    };
    in_own_warehouse(&pipeline.data_dir, |folder| pipeline.engine.config(folder), work).await
}

/// The pipeline's name as SQL, and the statements that define it.
fn definition(pipeline: &PipelineSource) -> Result<(String, Vec<String>)> {
    let (source, syntax) = (&pipeline.source, Syntax::default());
    let parts_of = |name: &str| tarn_sql::parse_name(name, &syntax).map(|name| name.parts);
    let quoted = |parts: &[String]| parts.iter().map(|part| quote_identifier(part)).collect::<Vec<_>>().join(".");
    let is_path = source.contains('/') || source.ends_with(".sql") || Path::new(source).exists();
    if let (false, Ok(parts)) = (is_path, parts_of(source)) {
        if pipeline.name.is_some() || !pipeline.variables.is_empty() {
            bail!(UndefinedFile, "there is no file or folder {source}");
        }
        return Ok((quoted(&parts), Vec::new()));
    }
    let parts = match &pipeline.name {
        Some(name) => parts_of(name).map_err(|_| err!(InvalidName, "'{name}' is not a name"))?,
        None => {
            let path = Path::new(source).canonicalize().unwrap_or_else(|_| source.into());
            vec![path.file_stem().map_or("pipeline".into(), |stem| stem.to_string_lossy()).into_owned()]
        }
    };
    let text = |text: &str| quote_string(text, &syntax);
    let mut create = format!("CREATE OR REPLACE PIPELINE {} FROM {}", quoted(&parts), text(source));
    let parameters: Vec<_> =
        pipeline.variables.iter().map(|(key, value)| format!("{} = {}", text(key), text(value))).collect();
    if !parameters.is_empty() {
        create += &format!(" WITH ({})", parameters.join(", "));
    }
    let schema = parts.split_last().map(|(_, schema)| schema).filter(|schema| !schema.is_empty());
    let schema = schema.map(|schema| format!("CREATE SCHEMA IF NOT EXISTS {}", quoted(schema)));
    Ok((quoted(&parts), schema.into_iter().chain([create]).collect()))
}
