//! A read from start to end, with its result as text.

use std::io::{self, Write};
use std::ops::Range;
use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch};
use arrow_cast::display::{ArrayFormatter, FormatOptions};
use arrow_schema::{DataType, Field, Fields, TimeUnit};
use bytes::Bytes;
use chrono::{NaiveDate, NaiveDateTime};
use tarn_files::{Calendar, Error, File, Format, Pattern, Reader, Result, Wanted};

pub const STRING: DataType = DataType::Utf8View;
pub const LOCAL: DataType = DataType::Timestamp(TimeUnit::Microsecond, None);

pub fn instant() -> DataType {
    DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into()))
}

pub fn fields(columns: &[(&str, DataType)]) -> Fields {
    columns.iter().map(|(name, data_type)| Field::new(*name, data_type.clone(), true)).collect()
}

/// Any read past `bytes` fails, so a file can claim a size that it does not have.
pub struct Memory {
    pub name: String,
    pub bytes: Bytes,
    pub size: u64,
}

impl File for Memory {
    fn name(&self) -> &str {
        &self.name
    }

    fn size(&self) -> u64 {
        self.size
    }

    fn modified_micros(&self) -> i64 {
        86_400_000_000
    }

    fn read(&self, range: Range<u64>) -> io::Result<Bytes> {
        if range.end > self.bytes.len() as u64 {
            return Err(io::Error::new(io::ErrorKind::PermissionDenied, "out of bounds"));
        }
        Ok(self.bytes.slice(range.start as usize..range.end as usize))
    }
}

pub fn file(name: &str, bytes: impl AsRef<[u8]>) -> Arc<dyn File> {
    let bytes = Bytes::copy_from_slice(bytes.as_ref());
    Arc::new(Memory { name: name.to_owned(), size: bytes.len() as u64, bytes })
}

pub fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes.as_ref()).unwrap();
    encoder.finish().unwrap()
}

/// An hour east of UTC, with `strftime` patterns in Spark's letters.
struct Paris;

impl Calendar for Paris {
    fn pattern(&self, pattern: &str) -> Result<Pattern> {
        let letters = [("dd", "%d"), ("MM", "%m"), ("yyyy", "%Y"), ("HH", "%H"), ("ii", "%M")];
        let pattern = letters.iter().fold(pattern.replace("mm", "ii"), |pattern, (from, to)| pattern.replace(from, to));
        Ok(Box::new(move |text| {
            let midnight = || NaiveDate::parse_from_str(text, &pattern).ok()?.and_hms_opt(0, 0, 0);
            Some((NaiveDateTime::parse_from_str(text, &pattern).ok().or_else(midnight)?, None))
        }))
    }

    fn to_instant(&self, local: NaiveDateTime) -> Option<i64> {
        Some(local.and_utc().timestamp_micros() - 3_600_000_000)
    }
}

#[derive(Clone)]
pub struct Read {
    format: Format,
    files: Vec<Arc<dyn File>>,
    surveyed: usize,
    options: Vec<(String, String)>,
    wanted: Wanted,
    projection: Option<Vec<usize>>,
}

pub fn read(format: Format, file: Arc<dyn File>) -> Read {
    Read { format, files: vec![file], surveyed: 1, options: Vec::new(), wanted: Wanted::default(), projection: None }
}

pub fn csv(bytes: impl AsRef<[u8]>) -> Read {
    read(Format::Csv, file("a.csv", bytes))
}

pub fn json(bytes: impl AsRef<[u8]>) -> Read {
    read(Format::Json, file("a.json", bytes))
}

impl Read {
    pub fn and(mut self, name: &str, bytes: impl AsRef<[u8]>) -> Self {
        self.surveyed += 1;
        self.and_unsurveyed(name, bytes)
    }

    pub fn and_unsurveyed(mut self, name: &str, bytes: impl AsRef<[u8]>) -> Self {
        self.files.push(file(name, bytes));
        self
    }

    pub fn option(mut self, name: &str, value: &str) -> Self {
        self.options.push((name.to_lowercase(), value.to_owned()));
        self
    }

    pub fn schema(mut self, columns: &[(&str, DataType)]) -> Self {
        self.wanted.schema = Some(fields(columns));
        self
    }

    pub fn hints(mut self, columns: &[(&str, DataType)]) -> Self {
        self.wanted.hints = fields(columns);
        self
    }

    pub fn target(mut self, columns: &[(&str, DataType)]) -> Self {
        self.wanted.target = fields(columns);
        self
    }

    pub fn only(self, projection: &[usize]) -> Self {
        Self { projection: Some(projection.to_vec()), ..self }
    }

    pub fn run(self) -> Result<Outcome> {
        let (options, surveyed) = (self.options.into_iter().collect(), &self.files[..self.surveyed]);
        let reader = Arc::new(Reader::survey(self.format, options, self.wanted, surveyed, Arc::new(Paris))?);
        let columns = reader.schema().fields().clone();
        let projection: Arc<[usize]> = self.projection.unwrap_or_else(|| (0..columns.len()).collect()).into();
        let (mut batches, mut bytes_read) = (Vec::new(), 0);
        for file in self.files {
            for block in reader.blocks(file, Arc::clone(&projection))? {
                let block = block?;
                bytes_read += block.bytes_read();
                batches.push(block.decode()?);
            }
        }
        Ok(Outcome { columns, batches, bytes_read, notices: reader.take_last_notices() })
    }

    #[track_caller]
    pub fn ok(self) -> Outcome {
        self.run().unwrap()
    }

    #[track_caller]
    pub fn rows(self) -> Vec<String> {
        self.ok().rows()
    }

    #[track_caller]
    pub fn error(self) -> Error {
        match self.run() {
            Ok(outcome) => panic!("no error, but {} {:?}", outcome.names(), outcome.rows().first()),
            Err(error) => error,
        }
    }
}

pub struct Outcome {
    pub columns: Fields,
    pub batches: Vec<RecordBatch>,
    pub notices: Vec<String>,
    pub bytes_read: u64,
}

impl Outcome {
    pub fn names(&self) -> String {
        self.columns.iter().map(|field| field.name().as_str()).collect::<Vec<_>>().join("|")
    }

    pub fn types(&self) -> Vec<DataType> {
        self.columns.iter().map(|field| field.data_type().clone()).collect()
    }

    pub fn count(&self) -> usize {
        self.batches.iter().map(RecordBatch::num_rows).sum()
    }

    /// Values between bars, with `~` for NULL and instants in UTC.
    pub fn rows(&self) -> Vec<String> {
        let (options, mut rows) = (FormatOptions::new().with_null("~"), Vec::new());
        let without_zone = |array: &ArrayRef| match array.data_type() {
            DataType::Timestamp(..) => arrow_cast::cast(array, &LOCAL).unwrap(),
            _ => Arc::clone(array),
        };
        for batch in &self.batches {
            let arrays: Vec<_> = batch.columns().iter().map(without_zone).collect();
            let columns: Vec<_> =
                arrays.iter().map(|array| ArrayFormatter::try_new(array, &options).unwrap()).collect();
            let row = |row| columns.iter().map(|column| column.value(row).to_string()).collect::<Vec<_>>().join("|");
            rows.extend((0..batch.num_rows()).map(row));
        }
        rows
    }

    pub fn tells(&self, words: &str) -> bool {
        self.notices.iter().any(|notice| notice.contains(words))
    }
}
