//! COPY FROM STDIN: the client's bytes are decoded as they arrive, and go through the one writer as one append.

use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, Schema};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tarn_sql::ast::Name;

use super::{Cx, Output};
use crate::delta::Write;
use crate::delta::schema::key;
use crate::err;
use crate::error::{Error, Result};
use crate::plan::{Binder, Input, write};
use crate::system::LazyRows;
use crate::values::copy::{Options, Reader};

pub async fn from_client(cx: &mut Cx, table: &Name, listed: &[Name], options: &[(String, String)]) -> Result<Output> {
    let opened = cx.open_to_write(table).await?;
    let definition = opened.table.definition();
    let columns: Vec<_> = match listed {
        [] => (0..definition.columns.len())
            .filter(|column| definition.columns[*column].text(key::GENERATED).is_none())
            .collect(),
        _ => listed
            .iter()
            .map(|name| definition.column(name.last()).map_err(|error| error.at(Some(name.position))))
            .collect::<Result<_>>()?,
    };
    let fields = columns
        .iter()
        .map(|column| Field::new(&definition.columns[*column].name, definition.data_type(*column).clone(), true));
    let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
    let options = Options::new(options, &schema, cx.env().settings.charset())?;
    let no_client = || Error::unsupported("COPY FROM STDIN without a client").hint("Use psql's \\copy, or read_files.");
    let Input { ready, chunks } = cx.input.take().ok_or_else(no_client)?;

    let format = options.format;
    let reader = Reader::new(options, Arc::clone(&schema), cx.frame.context.time_zone);
    let batches = stream::try_unfold(Some((reader, chunks)), async |state| {
        let Some((mut reader, mut chunks)) = state else { return Ok(None) };
        // Only the client's own word ends the rows, so a lost connection commits none.
        let chunk = chunks.recv().await.ok_or_else(Error::cancelled)??;
        let batches = stream::iter(reader.read(chunk.as_deref())?).map(Ok);
        Ok::<_, Error>(Some((batches, chunk.map(|_| (reader, chunks)))))
    });
    let unread = Mutex::new(Some(batches.try_flatten().boxed()));
    let rows = LazyRows::new(schema, move || {
        unread
            .lock()
            .take()
            .unwrap_or_else(|| stream::iter([Err(err!(Internal, "the rows of a COPY were read twice"))]).boxed())
    });
    let planned = write::load(&mut Binder::new(&cx.frame), &opened, &columns, rows)?;
    let mut write = Write::new(&planned.table, "WRITE")?;
    ready.send((format, columns.len())).map_err(|_| Error::cancelled())?;
    let count = cx.append(&mut write, &planned).await?;
    write.parameters.insert("mode", "Append".to_owned());
    cx.stage(write)?;
    Ok(Output::Done(format!("COPY {count}")))
}
