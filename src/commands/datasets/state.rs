//! The state of a refresh: a Delta table in a hidden folder of the table that it serves.
//!
//! So it moves and is dropped with that table, only admins can reach its files, and other engines pass over it.

use std::sync::Arc;

use crate::commands::Cx;
use crate::delta::draft::Draft;
use crate::delta::{Table, Write};
use crate::error::Result;
use crate::storage::Location;

const FOLDER: &str = "_state";
/// The property that says which life of its table a state belongs to.
const LIFE: &str = "tarn.life";

pub fn state_location(table: &Location) -> Result<Location> {
    table.child(FOLDER)
}

fn life_of(table: &Table) -> String {
    table.definition().metadata.created_time.unwrap_or_default().to_string()
}

async fn any(cx: &Cx, table: &Table) -> Result<Option<Table>> {
    cx.env().transaction.open(&state_location(table.location())?).await
}

pub async fn open(cx: &Cx, table: &Table) -> Result<Option<Table>> {
    Ok(any(cx, table).await?.filter(|state| state.definition().properties().get(LIFE) == Some(&life_of(table))))
}

/// Takes the rows out of the state of a table that starts afresh.
pub async fn clear(cx: &Cx, table: &Table, operation: &'static str) -> Result<()> {
    let Some(state) = any(cx, table).await? else { return Ok(()) };
    let mut write = Write::new(&state, operation)?;
    write.remove_all();
    cx.stage(write)
}

/// Stages a state that `define` has given its columns. With `keeps_rows` it starts from the one that there is.
pub async fn define(
    cx: &Cx,
    table: &Table,
    keeps_rows: bool,
    operation: &'static str,
    define: impl FnOnce(&mut Draft) -> Result<()>,
) -> Result<Table> {
    let (present, kept) = (any(cx, table).await?, open(cx, table).await?.filter(|_| keeps_rows));
    let mut draft = match &kept {
        Some(state) => Draft::alter(state.definition()),
        None => Draft::create(Vec::new(), present.as_ref().map(|state| Arc::clone(state.definition()))),
    };
    draft.properties.insert(LIFE.to_owned(), life_of(table));
    define(&mut draft)?;
    let (location, definition) = (state_location(table.location())?, draft.finish()?);
    let state = match &present {
        Some(state) => state.redefined(definition),
        None => Table::unborn(cx.env().services.lake.log(&location), definition),
    };
    let mut write = Write::new(&state, operation)?;
    if kept.is_none() {
        write.remove_all();
    }
    cx.stage(write)?;
    Ok(cx.env().transaction.open(&location).await?.unwrap_or(state))
}
