//! A running query's rows, sent as DataRows at the client's pace, in one go or a few at a time.

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Schema;
use pgwire::messages::data::{FieldDescription, MESSAGE_TYPE_BYTE_DATA_ROW, RowDescription};
use pgwire::messages::extendedquery::PortalSuspended;
use pgwire::messages::response::CommandComplete;

use tarn_sql::{Parsed, Statement};

use super::client::Client;
use super::fault::Fault;
use super::transport::without_nul;
use super::values::{Charset, Column, Format, PgType};
use crate::error::Result;
use crate::session::{Rows, Session};
use crate::types::Zone;
use crate::{bail, err};

const MAX_COLUMNS: usize = i16::MAX as usize;

pub fn row_description(schema: &Schema, formats: &[Format]) -> Result<RowDescription> {
    if schema.fields().len() > MAX_COLUMNS {
        bail!(ProgramLimitExceeded, "a result can have at most {MAX_COLUMNS} columns");
    }
    let fields = schema.fields().iter().zip(formats).map(|(field, &format)| {
        let PgType { oid, size, modifier } = PgType::of(field.data_type());
        FieldDescription::new(without_nul(field.name().clone()), 0, 0, oid, size, modifier, format as i16)
    });
    Ok(RowDescription::new(fields.collect()))
}

pub struct Cursor {
    /// `None` once the last batch has been read, so that a finished portal holds nothing of its query.
    rows: Option<Rows>,
    formats: Vec<Format>,
    zone: Zone,
    charset: Charset,
    /// The word of the command tag.
    verb: &'static str,
    /// The batch being sent, and which of its rows are still to go.
    columns: Vec<Column>,
    unsent: std::ops::Range<usize>,
}

impl Cursor {
    pub fn new(rows: Rows, statement: &Parsed, formats: Vec<Format>, session: &Session) -> Self {
        let verb = match statement.statement {
            Statement::Fetch(_) => "FETCH",
            _ => "SELECT",
        };
        let (zone, charset) = (session.time_zone(), session.charset());
        Self { rows: Some(rows), formats, zone, charset, verb, columns: Vec::new(), unsent: 0..0 }
    }

    /// Sends rows up to the limit and then PortalSuspended, or to their end and then the command tag.
    pub async fn send(&mut self, client: &mut Client, limit: Option<u64>) -> Result<(), Fault> {
        let mut sent = 0;
        while limit != Some(sent) {
            if let Some(row) = self.unsent.next() {
                self.write_row(row, client.transport.output())?;
                sent += 1;
                if client.transport.is_full() {
                    client.flush().await?;
                }
            } else if !self.fetch(client).await? {
                client.send(CommandComplete::new(format!("{} {sent}", self.verb)));
                return Ok(());
            }
        }
        client.send(PortalSuspended::new());
        Ok(())
    }

    /// Passes over rows, and says how many there were.
    pub async fn skip(&mut self, client: &mut Client, count: u64) -> Result<u64, Fault> {
        let mut skipped = 0;
        while skipped < count && (!self.unsent.is_empty() || self.fetch(client).await?) {
            skipped += u64::from(self.unsent.next().is_some());
        }
        Ok(skipped)
    }

    /// Moves on to the next batch, if there is one.
    async fn fetch(&mut self, client: &mut Client) -> Result<bool, Fault> {
        self.columns.clear();
        let Some(rows) = &mut self.rows else { return Ok(false) };
        match client.attend(rows.next()).await? {
            Some(batch) => self.load(&batch)?,
            None => self.rows = None,
        }
        Ok(self.rows.is_some())
    }

    fn load(&mut self, batch: &RecordBatch) -> Result<()> {
        for (array, &format) in batch.columns().iter().zip(&self.formats) {
            self.columns.push(Column::new(array, format, self.zone)?.in_charset(
                self.charset,
                array.data_type(),
                format,
            )?);
        }
        self.unsent = 0..batch.num_rows();
        Ok(())
    }

    /// A row that cannot be encoded leaves nothing behind, so the error follows a whole message.
    fn write_row(&self, row: usize, out: &mut Vec<u8>) -> Result<()> {
        let start = out.len();
        out.extend_from_slice(&[MESSAGE_TYPE_BYTE_DATA_ROW, 0, 0, 0, 0]);
        out.extend_from_slice(&(self.columns.len() as u16).to_be_bytes());
        let written = self.columns.iter().try_for_each(|column| column.write_counted(row, out)).and_then(|()| {
            i32::try_from(out.len() - start - 1).map_err(|_| err!(ProgramLimitExceeded, "a row is over 2 GiB"))
        });
        let length = written.inspect_err(|_| out.truncate(start))?;
        out[start + 1..start + 5].copy_from_slice(&length.to_be_bytes());
        Ok(())
    }
}
