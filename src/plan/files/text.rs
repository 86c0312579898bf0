//! Files of text: decoded as their byte-order mark or an option says, and read on a blocking thread a batch at a time.

use std::io::{self, BufRead, BufReader, Read};
use std::sync::Arc;

use bytes::{Buf, Bytes};
use datafusion::arrow::array::{RecordBatch, StringViewArray};
use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use object_store::{ObjectMeta, ObjectStoreExt};
use tokio::runtime::Handle;

use super::Options;
use crate::err;
use crate::error::Result;
use crate::storage::Store;
use crate::system::{LazyRows, rows};

pub const BATCH_ROWS: usize = 8192;

#[derive(Clone)]
pub struct Files {
    store: Store,
    files: Arc<[ObjectMeta]>,
    encoding: &'static Encoding,
}

impl Files {
    pub fn new(store: &Store, files: Vec<ObjectMeta>, options: &mut Options) -> Result<Self> {
        let encoding = options.take(&["encoding", "charset"]).map_or(Ok(UTF_8), |label| {
            Encoding::for_label(label.as_bytes())
                .ok_or_else(|| err!(InvalidParameterValue, "'{label}' is not a known encoding"))
        })?;
        Ok(Self { store: Arc::clone(store), files: files.into(), encoding })
    }

    /// Each file's name and text. Only for a blocking thread.
    pub fn open(&self) -> impl Iterator<Item = Result<(String, Decoded)>> {
        self.files.iter().map(|file| {
            let chunks = Handle::current().block_on(self.store.get(&file.location))?.into_stream();
            let name = format!("/{}", file.location);
            Ok((
                name.clone(),
                Decoded { name, chunks, decoder: self.encoding.new_decoder(), text: Bytes::new(), has_ended: false },
            ))
        })
    }

    /// Runs `read` on a blocking thread. It hands over batches, and must stop when told that nobody is listening.
    pub fn stream(
        self,
        read: impl FnOnce(&Self, &dyn Fn(RecordBatch) -> bool) -> Result<()> + Send + 'static,
    ) -> BoxStream<'static, Result<RecordBatch>> {
        let (sender, mut receiver) = tokio::sync::mpsc::channel(1);
        let reader = tokio::task::spawn_blocking(move || read(&self, &|batch| sender.blocking_send(batch).is_ok()));
        let end = futures::stream::once(async move { reader.await?.map(|()| None) })
            .try_filter_map(|nothing| async move { Ok(nothing) });
        futures::stream::poll_fn(move |context| receiver.poll_recv(context)).map(Ok).chain(end).boxed()
    }
}

/// A file as UTF-8. A byte that does not fit its encoding is an error, never a replacement character.
pub struct Decoded {
    name: String,
    chunks: BoxStream<'static, object_store::Result<Bytes>>,
    decoder: Decoder,
    text: Bytes,
    has_ended: bool,
}

impl Read for Decoded {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.text.is_empty() && !self.has_ended {
            let chunk = Handle::current().block_on(self.chunks.try_next())?;
            self.has_ended = chunk.is_none();
            let chunk = chunk.unwrap_or_default();
            let mut text = String::with_capacity(self.decoder.max_utf8_buffer_length(chunk.len()).unwrap_or(0));
            let (result, _) = self.decoder.decode_to_string_without_replacement(&chunk, &mut text, self.has_ended);
            if result != DecoderResult::InputEmpty || text.contains('\0') {
                let error =
                    err!(CharacterNotInRepertoire, "{} is not {} text", self.name, self.decoder.encoding().name());
                return Err(io::Error::other(error.hint("Name its encoding, as in encoding => 'windows-1252'.")));
            }
            self.text = text.into();
        }
        let count = buffer.len().min(self.text.len());
        self.text.copy_to_slice(&mut buffer[..count]);
        Ok(count)
    }
}

/// One row for each line.
pub fn lines(files: Files) -> Result<LazyRows> {
    let schema = rows::schema("value STRING")?;
    let columns = Arc::clone(&schema);
    Ok(LazyRows::new(schema, move || {
        let schema = Arc::clone(&columns);
        files.clone().stream(move |files, send| {
            for file in files.open() {
                let mut lines = BufReader::new(file?.1).lines().peekable();
                while lines.peek().is_some() {
                    let values = StringViewArray::from_iter_values(
                        lines.by_ref().take(BATCH_ROWS).collect::<io::Result<Vec<_>>>()?,
                    );
                    if !send(RecordBatch::try_new(Arc::clone(&schema), vec![Arc::new(values)])?) {
                        return Ok(());
                    }
                }
            }
            Ok(())
        })
    }))
}
