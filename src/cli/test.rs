//! `tarn test`: plays sqllogictest files, each on a warehouse of its own.

use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use quick_xml::escape::escape;
use sqllogictest::{AsyncDB, DBOutput, DefaultColumnType, Normalizer, QueryExpect, Record, SortMode};

use super::arguments::Test;
use super::failure::Failure;
use super::script::open_session;
use super::signals;
use crate::error::{Error, Result};
use crate::script;
use crate::session::{Config, Outcome, Session, Warehouse};
use crate::values::{Column, Format};
use crate::{bail, err};

struct Verdict {
    path: PathBuf,
    took: Duration,
    fault: Option<String>,
}

pub async fn run(arguments: Test) -> Result<(), Failure> {
    let mut signals = signals::Signals::catch()?;
    let mut paths = Vec::new();
    for path in &arguments.paths {
        let found = paths.len();
        find_files(path, &mut paths).map_err(|error| err!(IoError, "could not read {}: {error}", path.display()))?;
        if paths.len() == found {
            bail!(UndefinedFile, "there are no .slt files in {}", path.display());
        }
    }
    let verdicts = tokio::select! {
        verdicts = play_all(&arguments, paths) => verdicts?,
        _ = signals.next() => return Err(Failure::Interrupted),
    };
    if let Some(path) = &arguments.junit {
        std::fs::write(path, junit(&verdicts))
            .map_err(|error| err!(IoError, "could not write {}: {error}", path.display()))?;
    }
    let failed = failures(&verdicts);
    writeln!(io::stdout(), "{} passed, {failed} failed", verdicts.len() - failed)?;
    if failed > 0 { Err(Failure::Told) } else { Ok(()) }
}

fn failures(verdicts: &[Verdict]) -> usize {
    verdicts.iter().filter(|verdict| verdict.fault.is_some()).count()
}

fn find_files(path: &Path, found: &mut Vec<PathBuf>) -> io::Result<()> {
    if !path.metadata()?.is_dir() {
        found.push(path.to_owned());
        return Ok(());
    }
    let mut entries = path.read_dir()?.collect::<io::Result<Vec<_>>>()?;
    entries.sort_by_key(std::fs::DirEntry::file_name);
    for entry in entries {
        if entry.file_type()?.is_dir() || entry.path().extension().is_some_and(|extension| extension == "slt") {
            find_files(&entry.path(), found)?;
        }
    }
    Ok(())
}

async fn play_all(arguments: &Test, paths: Vec<PathBuf>) -> Result<Vec<Verdict>, Failure> {
    let mut verdicts = Vec::new();
    for path in paths {
        let (started, folder) = (Instant::now(), tempfile::Builder::new().prefix("tarn-").tempdir()?);
        let warehouse =
            Warehouse::open(Config { storage_root: None, ..arguments.engine.config(folder.path().to_owned()) }).await?;
        let fault = play(&warehouse, arguments, &path).await.err();
        warehouse.close().await;
        match &fault {
            None => writeln!(io::stdout(), "ok    {}", path.display())?,
            Some(fault) => writeln!(io::stdout(), "FAIL  {}\n{fault}", path.display())?,
        }
        verdicts.push(Verdict { path, took: started.elapsed(), fault });
    }
    Ok(verdicts)
}

/// Stops at the file's first fault.
async fn play(warehouse: &Arc<Warehouse>, arguments: &Test, path: &Path) -> Result<(), String> {
    let name = path.display().to_string();
    let bytes = std::fs::read(path).map_err(|error| error.to_string())?;
    let text = script::decode(&name, &bytes).map_err(|error| error.message)?;
    // The parser takes a separator or a blank line for text if an editor has left spaces after it.
    let lines = text.lines().map(|line| if ["", "----"].contains(&line.trim_end()) { line.trim_end() } else { line });
    let text = lines.collect::<Vec<_>>().join("\n");
    let records = sqllogictest::parse_with_name(&text, name).map_err(|error| error.to_string())?;
    let mut runner = sqllogictest::Runner::new(|| async {
        let mut session = open_session(warehouse).await?;
        arguments.variables.iter().try_for_each(|(key, value)| session.set(key, value))?;
        Ok(Connection(session))
    });
    for record in records {
        let is_unordered = match &record {
            Record::Halt { .. } => break,
            Record::Include { loc, .. } => return Err(format!("{loc}: include is not supported")),
            Record::Query { expected: QueryExpect::Results { sort_mode, .. }, .. } => {
                *sort_mode == Some(SortMode::RowSort)
            }
            _ => false,
        };
        runner.with_validator(if is_unordered { same_rows_in_any_order } else { sqllogictest::default_validator });
        let in_colour = io::stdout().is_terminal() && arguments.junit.is_none();
        runner.run_async(record).await.map_err(|error| error.display(in_colour).to_string())?;
    }
    Ok(())
}

/// With `rowsort`, a file may list its rows in any order too.
pub fn same_rows_in_any_order(normalize: Normalizer, actual: &[Vec<String>], expected: &[String]) -> bool {
    let mut actual: Vec<_> = actual.iter().map(|row| normalize(&row.join(" "))).collect();
    let mut expected: Vec<_> = expected.iter().map(normalize).collect();
    actual.sort();
    expected.sort();
    actual == expected
}

struct Connection(Session);

impl Connection {
    /// Of several statements, the last gives the outcome.
    async fn run_all(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>> {
        let (statements, mut output) = (self.0.parse(sql)?, DBOutput::StatementComplete(0));
        for (index, statement) in statements.iter().enumerate() {
            let mut rows = match self.0.execute(statement, &[], index + 1 == statements.len()).await? {
                Outcome::Rows(rows) => rows,
                Outcome::Done(tag) | Outcome::Deallocated { tag, .. } => {
                    output = DBOutput::StatementComplete(
                        tag.rsplit(' ').next().and_then(|count| count.parse().ok()).unwrap_or(0),
                    );
                    continue;
                }
            };
            let mut cells = Vec::new();
            while let Some(batch) = rows.next().await? {
                let columns = batch.columns().iter().map(|array| Column::new(array, Format::Text, self.0.time_zone()));
                let columns = columns.collect::<Result<Vec<_>>>()?;
                for row in 0..batch.num_rows() {
                    cells.push(columns.iter().map(|column| cell(column, row)).collect::<Result<_>>()?);
                }
            }
            output = DBOutput::Rows { types: Vec::new(), rows: cells };
        }
        Ok(output)
    }
}

fn cell(column: &Column, row: usize) -> Result<String> {
    let mut text = Vec::new();
    column.write_or(row, "NULL", &mut text)?;
    Ok(if text.is_empty() { "(empty)".to_owned() } else { String::from_utf8_lossy(&text).into_owned() })
}

#[async_trait::async_trait]
impl AsyncDB for Connection {
    type Error = Error;
    type ColumnType = DefaultColumnType;

    async fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>> {
        let output = self.run_all(sql).await.inspect_err(|_| self.0.fail());
        let synced = self.0.sync().await;
        output.and_then(|output| synced.map(|()| output))
    }

    async fn shutdown(&mut self) {}

    async fn sleep(duration: Duration) {
        tokio::time::sleep(duration).await;
    }

    fn error_sql_state(error: &Error) -> Option<String> {
        Some(error.condition.sqlstate().to_owned())
    }
}

fn junit(verdicts: &[Verdict]) -> String {
    // XML has no way to write most control characters.
    let text =
        |text: &str| {
            escape(text.replace(
                |c: char| (c.is_control() && !"\n\t".contains(c)) || "\u{fffe}\u{ffff}".contains(c),
                "\u{fffd}",
            ))
            .into_owned()
        };
    let case = |Verdict { path, took, fault }: &Verdict| {
        let failure = fault.iter().map(|fault| {
            format!("<failure message=\"{}\">{}</failure>", text(fault.lines().next().unwrap_or_default()), text(fault))
        });
        let (name, seconds) = (text(&path.display().to_string()), took.as_secs_f64());
        format!(
            "  <testcase classname=\"tarn\" name=\"{name}\" time=\"{seconds:.3}\">{}</testcase>\n",
            failure.collect::<String>()
        )
    };
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites><testsuite name=\"tarn test\" tests=\"{}\" failures=\"{}\">\n{}</testsuite></testsuites>\n",
        verdicts.len(),
        failures(verdicts),
        verdicts.iter().map(case).collect::<String>()
    )
}
