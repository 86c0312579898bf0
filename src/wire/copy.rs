//! The messages of COPY, in both directions.

use std::sync::Arc;

use pgwire::messages::copy::{CopyDone, CopyInResponse, CopyOutResponse};
use pgwire::messages::response::CommandComplete;
use tarn_sql::Parsed;
use tarn_sql::ast::{Copy, CopyDirection};

use super::client::Client;
use super::connection::Connection;
use super::fault::Fault;
use super::frontend::tag;
use crate::error::Result;
use crate::session::{Outcome, Parameter, Rows, Upload};
use crate::values::Column;
use crate::values::copy::Options;
use crate::{bail, err};

impl Connection {
    pub(super) async fn copy(
        &mut self,
        copy: &Copy,
        statement: &Arc<Parsed>,
        parameters: &[Parameter],
        ends_batch: bool,
    ) -> Result<(), Fault> {
        let upload = matches!(copy.direction, CopyDirection::FromClient { .. }).then(|| self.session.upload());
        let work = self.session.execute(statement, parameters, ends_batch);
        let outcome = self.client.attend_with(work, async |client| receive_rows(client, upload).await).await?;
        let tag = match outcome {
            Outcome::Rows(rows) => format!("COPY {}", self.send_rows(copy, rows).await?),
            Outcome::Done(tag) | Outcome::Deallocated { tag, .. } => tag,
        };
        self.client.send(CommandComplete::new(tag));
        Ok(())
    }

    async fn send_rows(&mut self, copy: &Copy, mut rows: Rows) -> Result<usize, Fault> {
        let (schema, zone) = (rows.schema(), self.session.time_zone());
        let options = Options::new(&copy.options, &schema, self.session.charset())?;
        let formats = formats(options.format as i16, schema.fields().len())?;
        self.client.send(CopyOutResponse::new(options.format as i8, formats.len() as i16, formats));
        let (mut data, mut count) = (Vec::new(), 0);
        options.write_header(&schema, &mut data);
        // As PostgreSQL does, the binary header goes with the first row. Some clients count on it.
        if options.trailer().is_empty() {
            send_data(&mut self.client, &options, &mut data)?;
        }
        while let Some(batch) = self.client.attend(rows.next()).await? {
            let columns = batch.columns().iter().map(|array| Column::new(array, options.format, zone));
            let columns = columns.collect::<Result<Vec<_>>>()?;
            for row in 0..batch.num_rows() {
                options.write_row(&columns, row, &mut data)?;
                send_data(&mut self.client, &options, &mut data)?;
                self.client.flush_if_full().await?;
            }
            count += batch.num_rows();
        }
        data.extend_from_slice(options.trailer());
        send_data(&mut self.client, &options, &mut data)?;
        self.client.send(CopyDone::new());
        Ok(count)
    }
}

fn formats(format: i16, columns: usize) -> Result<Vec<i16>> {
    if i16::try_from(columns).is_err() {
        bail!(ProgramLimitExceeded, "COPY takes at most {} columns", i16::MAX);
    }
    Ok(vec![format; columns])
}

/// Sends what has gathered as one CopyData, and empties it.
fn send_data(client: &mut Client, options: &Options, data: &mut Vec<u8>) -> Result<()> {
    if !data.is_empty() {
        let bytes = options.charset.encode(data)?;
        let length = i32::try_from(bytes.len() + 4).map_err(|_| err!(ProgramLimitExceeded, "a row is over 2 GiB"))?;
        client.transport.output().extend([tag::COPY_DATA].iter().chain(&length.to_be_bytes()).chain(bytes.iter()));
        data.clear();
    }
    Ok(())
}

/// Asks for the rows once the statement is ready for them, and passes them on.
async fn receive_rows(client: &mut Client, upload: Option<Upload>) -> Result<(), Fault> {
    let Some(Upload { ready, chunks }) = upload else { return Ok(()) };
    let Ok((format, columns)) = ready.await else { return Ok(()) };
    let formats = formats(format as i16, columns)?;
    client.send(CopyInResponse::new(format as i8, formats.len() as i16, formats));
    client.flush().await?;
    loop {
        // Room comes first, so that no message is read and then lost.
        let Ok(room) = chunks.reserve().await else { return Ok(()) };
        let frame = client.receive().await?;
        let last = match frame.tag {
            tag::COPY_DATA => {
                room.send(Ok(Some(frame.body)));
                continue;
            }
            tag::FLUSH | tag::SYNC => continue,
            tag::COPY_DONE => Ok(None),
            tag::COPY_FAIL => {
                let reason = String::from_utf8_lossy(frame.body.strip_suffix(&[0]).unwrap_or_default());
                Err(err!(QueryCanceled, "COPY from stdin failed: {reason}"))
            }
            other => {
                return Err(Fault::Fatal(err!(
                    ProtocolViolation,
                    "unexpected message type {other} during COPY from stdin"
                )));
            }
        };
        room.send(last);
        return Ok(());
    }
}
