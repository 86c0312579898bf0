//! A state of a refresh: a Delta table in a hidden folder of the table that it serves.
//!
//! So it moves and is dropped with that table, only admins can reach its files, and other engines pass over it.

use std::sync::Arc;

use crate::commands::Cx;
use crate::delta::draft::Draft;
use crate::delta::{Lake, Table, Write};
use crate::error::Result;
use crate::storage::Location;

const FOLDER: &str = "_state";
/// The slot of a view's totals, or of what places late changes. Each step of a stream has one of those that follow.
pub const MAIN: usize = 0;
/// The property that says which life of its table a state belongs to.
const LIFE: &str = "tarn.life";

fn location(table: &Location, slot: usize) -> Result<Location> {
    table.child(&if slot == MAIN { FOLDER.to_owned() } else { format!("{FOLDER}{slot}") })
}

/// Those that have been committed, in any life of the table.
pub async fn state_locations(lake: &Lake, table: &Location) -> Result<Vec<Location>> {
    let mut found = Vec::new();
    for slot in MAIN.. {
        let state = location(table, slot)?;
        match lake.log(&state).latest().await? {
            Some(_) => found.push(state),
            None if slot == MAIN => {}
            None => break,
        }
    }
    Ok(found)
}

fn life_of(table: &Table) -> String {
    table.definition().metadata.created_time.unwrap_or_default().to_string()
}

async fn any(cx: &Cx, table: &Table, slot: usize) -> Result<Option<Table>> {
    cx.env().transaction.open(&location(table.location(), slot)?).await
}

pub async fn open(cx: &Cx, table: &Table, slot: usize) -> Result<Option<Table>> {
    Ok(any(cx, table, slot).await?.filter(|state| state.definition().properties().get(LIFE) == Some(&life_of(table))))
}

/// Takes the rows out of the states of a table that starts afresh.
pub async fn clear(cx: &Cx, table: &Table, operation: &'static str) -> Result<()> {
    for slot in MAIN.. {
        let Some(state) = any(cx, table, slot).await? else { if slot == MAIN { continue } else { break } };
        let mut write = Write::new(&state, operation)?;
        write.remove_all();
        cx.stage(write)?;
    }
    Ok(())
}

/// Stages a state that `define` has given its columns. With `keeps_rows` it starts from the one that there is.
pub async fn define(
    cx: &Cx,
    table: &Table,
    slot: usize,
    keeps_rows: bool,
    operation: &'static str,
    define: impl FnOnce(&mut Draft) -> Result<()>,
) -> Result<Table> {
    let (present, kept) = (any(cx, table, slot).await?, open(cx, table, slot).await?.filter(|_| keeps_rows));
    let mut draft = match &kept {
        Some(state) => Draft::alter(state.definition()),
        None => Draft::create(Vec::new(), present.as_ref().map(|state| Arc::clone(state.definition()))),
    };
    draft.properties.insert(LIFE.to_owned(), life_of(table));
    define(&mut draft)?;
    let (location, definition) = (location(table.location(), slot)?, draft.finish()?);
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
