//! What `tarn-files` needs from its host: bytes, a calendar, and a home for its errors.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use chrono::{DateTime, NaiveDateTime};
use datafusion::arrow::datatypes::DataType;
use object_store::{GetOptions, ObjectMeta};
use tarn_files::{Calendar, ErrorKind, File, Format};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::unknown_format;
use crate::err;
use crate::error::{Condition, Error, Result};
use crate::functions::Pattern;
use crate::plan::env::Env;
use crate::plan::listing::Naming;
use crate::storage::Store;
use crate::types::{self, Zone};

/// Without a format, this many files are asked for theirs.
const FILES_ASKED: usize = 16;

pub struct StoredFile {
    name: String,
    object: ObjectMeta,
    store: Store,
    runtime: Handle,
    cancelled: CancellationToken,
}

impl StoredFile {
    pub fn open(env: &Env, object: &ObjectMeta, naming: &Naming) -> Arc<dyn File> {
        Arc::new(Self {
            name: naming.shown(&object.location),
            object: object.clone(),
            store: Arc::clone(&env.services.lake.store),
            runtime: Handle::current(),
            cancelled: env.cancelled.clone(),
        })
    }

    async fn fetch(&self, range: Range<u64>) -> Result<Bytes> {
        let found = self.store.get_opts(&self.object.location, GetOptions::new().with_range(Some(range))).await?;
        // Remote listings and reads give times at different precisions.
        let (now, listed) = (&found.meta, &self.object);
        if now.size != listed.size || (now.last_modified - listed.last_modified).num_seconds() != 0 {
            return Err(err!(ObjectInUse, "{} changed while it was being read", self.name)
                .hint("Write a file under a name that starts with a dot, and rename it when it is whole."));
        }
        Ok(found.bytes().await?)
    }
}

impl File for StoredFile {
    fn name(&self) -> &str {
        &self.name
    }

    fn size(&self) -> u64 {
        self.object.size
    }

    fn modified_micros(&self) -> i64 {
        self.object.last_modified.timestamp_micros()
    }

    fn read(&self, range: Range<u64>) -> io::Result<Bytes> {
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        let fetched = self.runtime.block_on(self.cancelled.run_until_cancelled(self.fetch(range)));
        fetched.unwrap_or_else(|| Err(Error::cancelled())).map_err(io::Error::other)
    }
}

/// The format that the files' names or contents show. `None` for Parquet.
pub async fn common_format(files: Vec<Arc<dyn File>>) -> Result<Option<Format>> {
    let format_of = |file: &dyn File| {
        if file.name().ends_with(".parquet") || (file.size() > 4 && file.read(0..4)? == b"PAR1".as_slice()) {
            return Ok(None);
        }
        Format::of(file)?
            .map(Some)
            .ok_or_else(|| unknown_format(format!("{}, whose format is not plain to see", file.name())))
    };
    let common = move || {
        let filled: Vec<_> = files.iter().filter(|file| file.size() > 0).collect();
        let Some(first) = filled.first().copied().or(files.first()) else {
            return Err(unknown_format("a folder without files, unless its format is given".to_owned()));
        };
        let format = format_of(first.as_ref())?;
        let extension = |file: &Arc<dyn File>| std::path::Path::new(file.name()).extension().map(ToOwned::to_owned);
        for other in filled.iter().filter(|other| extension(other) != extension(first)).take(FILES_ASKED) {
            if format_of(other.as_ref())? != format {
                return Err(err!(BadCopyFileFormat, "{} and {} are of different formats", first.name(), other.name())
                    .hint("Pick some with a glob, such as *.csv, or name the format of all."));
            }
        }
        Ok(format)
    };
    tokio::task::spawn_blocking(common).await?
}

/// The type itself if the readers can make it, and otherwise text.
pub fn readable(data_type: &DataType) -> DataType {
    fn is_readable(data_type: &DataType) -> bool {
        use DataType::*;
        match data_type {
            Struct(fields) => !types::is_variant(data_type) && fields.iter().all(|it| is_readable(it.data_type())),
            List(inner) | Map(inner, _) => is_readable(inner.data_type()),
            Boolean | Utf8 | Utf8View | Binary | Date32 | Timestamp(..) => true,
            other => other.is_numeric(),
        }
    }
    if is_readable(data_type) { data_type.clone() } else { types::STRING }
}

pub struct SparkCalendar(pub Zone);

impl Calendar for SparkCalendar {
    fn pattern(&self, pattern: &str) -> tarn_files::Result<tarn_files::Pattern> {
        let pattern = Pattern::for_reading(pattern);
        let pattern = pattern.map_err(|error| tarn_files::Error::new(ErrorKind::InvalidOption, error.message))?;
        Ok(Box::new(move |text| {
            let (local, zone) = pattern.parse(text).ok()?;
            let offset = zone.map(|zone| zone.offset_seconds_at(zone.to_utc(local)));
            Some((DateTime::from_timestamp_micros(local)?.naive_utc(), offset))
        }))
    }

    fn to_instant(&self, local: NaiveDateTime) -> Option<i64> {
        Some(self.0.to_utc(local.and_utc().timestamp_micros()))
    }
}

impl From<tarn_files::Error> for Error {
    fn from(error: tarn_files::Error) -> Self {
        let condition = match error.kind {
            ErrorKind::Io(cause) => return cause.into(),
            ErrorKind::InvalidOption => Condition::InvalidParameterValue,
            ErrorKind::Unsupported => Condition::FeatureNotSupported,
            ErrorKind::Encoding => Condition::CharacterNotInRepertoire,
            ErrorKind::Malformed | ErrorKind::Ambiguous => Condition::BadCopyFileFormat,
            ErrorKind::BadValue => Condition::InvalidTextRepresentation,
            ErrorKind::DuplicateColumn => Condition::DuplicateColumn,
            ErrorKind::TooLarge => Condition::ProgramLimitExceeded,
        };
        Self { hint: error.hint, ..Self::new(condition, error.message) }
    }
}
