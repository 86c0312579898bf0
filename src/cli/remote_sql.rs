//! `tarn sql --url`: runs scripts in one session on a server, and prints what it would print for its own.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use datafusion::arrow::ipc::reader::StreamReader;
use futures::TryStreamExt;
use reqwest::Method;
use serde::Deserialize;
use serde_json::json;
use tokio::io::AsyncBufReadExt;
use url::Url;
use uuid::Uuid;

use super::arguments::Sql;
use super::failure::{Failure, tell};
use super::output::{Printer, print_tag};
use super::remote::{Refusal, Remote, broken};
use super::signals::Signals;
use super::sql::UNCOMMITTED;
use crate::error::Result;
use crate::script::Script;
use crate::types::Zone;
use crate::{bail, err};

#[derive(Deserialize)]
#[serde(tag = "event", rename_all = "lowercase")]
enum Event {
    Columns {
        arrow: String,
        time_zone: String,
    },
    Rows {
        arrow: String,
    },
    Notice {
        level: String,
        message: String,
    },
    Done {
        tag: Option<String>,
    },
    Error {
        #[serde(flatten)]
        refusal: Refusal,
        position: Option<usize>,
        statement_position: usize,
    },
    End {
        in_transaction: bool,
    },
    #[serde(other)]
    Other,
}

pub async fn run(url: Url, arguments: Sql, scripts: Vec<Script>) -> Result<(), Failure> {
    let (remote, session, mut signals) = (Remote::new(url)?, Uuid::new_v4().to_string(), Signals::catch()?);
    let work = async {
        let mut in_transaction = false;
        for script in &scripts {
            in_transaction = run_script(&remote, &session, &arguments, script).await?;
        }
        if in_transaction {
            tell(UNCOMMITTED);
        }
        Ok(())
    };
    let outcome = tokio::select! {
        outcome = work => outcome,
        _ = signals.next() => Err(Failure::Interrupted),
    };
    // If this fails, the session ends by itself.
    tokio::select! {
        _ = remote.send(remote.request(Method::DELETE, &format!("console/sessions/{session}"))) => {}
        _ = signals.next() => {}
    }
    outcome
}

/// Returns whether it leaves a transaction open.
async fn run_script(remote: &Remote, session: &str, arguments: &Sql, script: &Script) -> Result<bool, Failure> {
    let request = json!({
        "sql": script.text,
        "session": session,
        "settings": arguments.variables.iter().map(|(key, value)| (key.clone(), json!(value))).collect::<serde_json::Map<_, _>>(),
        "application": "tarn sql",
        "row_limit": usize::MAX,
        "arrow": true,
    });
    let response = remote.send(remote.request(Method::POST, "console/query").json(&request)).await?;
    let chunks = response.bytes_stream().map_err(|error| std::io::Error::other(broken(error)));
    let (mut lines, mut printer) = (tokio_util::io::StreamReader::new(chunks).lines(), None);
    while let Some(line) = lines.next_line().await? {
        match serde_json::from_str(&line)
            .map_err(|error| err!(ProtocolViolation, "the server's answer cannot be read: {error}"))?
        {
            Event::Columns { arrow, time_zone } => {
                printer = Some(Printer::new(arguments.format, batches(&arrow)?.schema(), Zone::parse(&time_zone)?));
            }
            Event::Rows { arrow } => {
                for batch in batches(&arrow)? {
                    let batch = batch.map_err(crate::error::Error::from)?;
                    printer.as_mut().map(|printer| printer.print(&batch)).transpose()?;
                }
            }
            Event::Notice { level, message } if level != "progress" => tell(format_args!("{level}: {message}")),
            Event::Done { tag: Some(tag) } => print_tag(arguments.format, &tag)?,
            Event::Done { tag: None } => printer.take().map_or(Ok(()), Printer::finish)?,
            Event::Error { refusal, position, statement_position } => {
                return Err(Failure::InScript {
                    place: script.place(0, position.or(Some(statement_position))),
                    error: refusal.into(),
                });
            }
            Event::End { in_transaction } => return Ok(in_transaction),
            Event::Notice { .. } | Event::Other => {}
        }
    }
    bail!(IoError, "the server's answer was cut short, so the last statement may or may not have run")
}

fn batches(arrow: &str) -> Result<StreamReader<std::io::Cursor<Vec<u8>>>> {
    let bytes =
        BASE64.decode(arrow).map_err(|error| err!(ProtocolViolation, "the server's rows cannot be read: {error}"))?;
    Ok(StreamReader::try_new(std::io::Cursor::new(bytes), None)?)
}
