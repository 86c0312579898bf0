//! `tarn sql`: runs statements in this process.

use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::arguments::{Input, Sql};
use super::failure::{Failure, tell};
use super::script::{ADMIN, Runner};
use super::signals;
use crate::err;
use crate::error::Result;
use crate::script::Script;
use crate::session::{Config, Warehouse};

pub const UNCOMMITTED: &str = "warning: the last transaction was not committed, and is rolled back";
const STANDARD_INPUT: &str = "-";

/// Reads every script before any runs, so that a mistyped file name changes nothing.
pub fn read_scripts(arguments: &Sql) -> Result<Vec<Script>> {
    if arguments.inputs.is_empty() {
        return Ok(vec![read_file(Path::new(STANDARD_INPUT))?]);
    }
    let mut commands = 0;
    let read = |input: &Input| match input {
        Input::File(path) => read_file(path),
        Input::Command(text) => {
            commands += 1;
            Ok(Script::new(format!("<command {commands}>"), text))
        }
    };
    arguments.inputs.iter().map(read).collect()
}

fn read_file(path: &Path) -> Result<Script> {
    let (name, bytes) = if path == Path::new(STANDARD_INPUT) {
        let mut bytes = Vec::new();
        ("<stdin>".to_owned(), io::stdin().read_to_end(&mut bytes).map(|_| bytes))
    } else {
        (path.display().to_string(), std::fs::read(path))
    };
    let bytes = bytes.map_err(|error| err!(IoError, "could not read {name}: {error}"))?;
    Script::of_file(name, &bytes)
}

pub async fn run(arguments: Sql, scripts: Vec<Script>) -> Result<(), Failure> {
    let (arguments, scripts) = (&arguments, &scripts);
    let work = |warehouse| async move { run_scripts(&warehouse, arguments, scripts).await };
    let config = |folder| arguments.cluster.added_to(arguments.engine.config(folder));
    in_own_warehouse(&arguments.data_dir, config, work).await
}

/// Opens a data folder, or a temporary one, until `work` is done or a signal comes.
pub async fn in_own_warehouse<Work: Future<Output = Result<(), Failure>>>(
    data_dir: &Option<PathBuf>,
    config: impl FnOnce(PathBuf) -> Config,
    work: impl FnOnce(Arc<Warehouse>) -> Work,
) -> Result<(), Failure> {
    let mut signals = signals::Signals::catch()?;
    let (data_dir, throw_away) = match data_dir {
        Some(folder) => (folder.clone(), None),
        None => {
            let folder = tempfile::Builder::new().prefix("tarn-").tempdir()?;
            (folder.path().to_owned(), Some(folder))
        }
    };
    let config = config(data_dir);
    let lasts = throw_away.is_none() || config.metastore.is_some();
    let warehouse = Warehouse::open(config).await?;
    if let Some(password) = warehouse.generated_password().filter(|_| lasts) {
        tell(format_args!("Created a warehouse. The password of {ADMIN}, shown only this once, is {password}"));
    }
    let outcome = tokio::select! {
        outcome = work(Arc::clone(&warehouse)) => outcome,
        _ = signals.next() => Err(Failure::Interrupted),
    };
    warehouse.close().await;
    outcome
}

async fn run_scripts(warehouse: &Arc<Warehouse>, arguments: &Sql, scripts: &[Script]) -> Result<(), Failure> {
    let mut runner = Runner::open(warehouse, Some(arguments.format)).await?;
    for (key, value) in &arguments.variables {
        runner.set(key, value)?;
    }
    for script in scripts {
        runner.run(script).await?;
    }
    if runner.in_transaction() {
        tell(UNCOMMITTED);
    }
    Ok(())
}
