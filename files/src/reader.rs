//! The reader of a set of files, and its pass over one of them.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, PoisonError};

use arrow_array::RecordBatch;
use arrow_schema::{Fields, Schema, SchemaRef};

use crate::columns::{self, Planned, Source};
use crate::input::Progress;
use crate::notices::{Loss, Notices};
use crate::options::{self, Mode, Options};
use crate::survey::{self, Survey};
use crate::value::{Habit, Habits, Spelling};
use crate::{Calendar, Error, ErrorKind, File, Format, Result, Wanted, avro, limits, plain, table, tree};

/// All that is known before any file is read.
pub(crate) struct Setup {
    pub format: Format,
    pub options: Options,
    pub spelling: Spelling,
    pub wanted: Wanted,
    pub notices: Notices,
}

impl Setup {
    /// Whether `error` ends only its file.
    pub fn skips(&self, error: &Error) -> bool {
        self.options.ignores_corrupt_files && matches!(error.kind, ErrorKind::Malformed | ErrorKind::Encoding)
    }
}

pub struct Reader {
    pub(crate) setup: Arc<Setup>,
    pub(crate) columns: Vec<Planned>,
    schema: SchemaRef,
    habits: HashMap<String, Arc<Habits>>,
}

impl Reader {
    /// Checks the options, and samples `files` for their columns unless `wanted` has a schema.
    pub fn survey(
        format: Format,
        options: BTreeMap<String, String>,
        wanted: Wanted,
        files: &[Arc<dyn File>],
        calendar: Arc<dyn Calendar>,
    ) -> Result<Self> {
        let (options, spelling) = options::parse(format, options, calendar)?;
        let setup = Arc::new(Setup { format, options, spelling, wanted, notices: Notices::default() });
        let (columns, habits) = if matches!(format, Format::Text | Format::Binary) {
            (plain::columns(&setup)?, HashMap::new())
        } else {
            let is_settled = setup.wanted.schema.is_some() || setup.options.variant_column.is_some();
            let Survey { columns, habits } =
                if is_settled { Survey::default() } else { survey::survey(&setup, files)? };
            (columns::plan(&setup, columns)?, habits)
        };
        let fields: Fields = columns.iter().map(|column| Arc::clone(&column.field)).collect();
        Ok(Self { setup, columns, schema: Arc::new(Schema::new(fields)), habits })
    }

    pub fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    /// The notices not yet taken. A file's count of malformed rows comes once all its blocks are decoded.
    pub fn take_notices(&self) -> Vec<String> {
        self.setup.notices.take()
    }

    /// For the end of a read: as [`Reader::take_notices`], with the sums for files too many to tell one by one.
    pub fn take_last_notices(&self) -> Vec<String> {
        self.setup.notices.take_last()
    }

    /// How many rows one batch may hold.
    pub(crate) fn most_rows(&self) -> usize {
        let width: usize = self.columns.iter().map(|column| columns::width(column.field.data_type())).sum();
        limits::CELLS.div_ceil(width.max(1))
    }

    /// Cuts a file into blocks of whole records. It need not be one that was surveyed.
    pub fn blocks(
        self: &Arc<Self>,
        file: Arc<dyn File>,
        projection: Arc<[usize]>,
    ) -> Result<Box<dyn Iterator<Item = Result<Block>> + Send>> {
        let schema =
            self.schema.project(&projection).map_err(|e| Error::new(ErrorKind::InvalidOption, e.to_string()))?;
        let habits = Mutex::new(self.habits.get(file.name()).cloned());
        let (reader, schema, lost) = (Arc::clone(self), Arc::new(schema), Mutex::default());
        let (visit, progress) =
            (Arc::new(Visit { reader, file, projection, schema, habits, lost }), Progress::default());
        let cutter = match self.setup.format {
            Format::Csv | Format::Tsv | Format::Excel => table::cutter(visit, progress.clone()),
            Format::Json => tree::cutter(visit, progress.clone()),
            Format::Avro => avro::cutter(visit, progress.clone()),
            Format::Text => plain::text_cutter(visit, progress.clone()),
            Format::Binary => Ok(plain::binary_cutter(visit, progress.clone())),
        };
        let mut blocks = Blocks { setup: Arc::clone(&self.setup), cutter: None, progress, position: 0 };
        match cutter {
            Ok(cutter) => blocks.cutter = Some(cutter),
            Err(error) => blocks.forgive(error)?,
        }
        Ok(Box::new(blocks))
    }
}

pub(crate) type Decode = Box<dyn FnOnce() -> Result<RecordBatch> + Send>;
/// Gives the work of decoding each block in turn.
pub(crate) type Cutter = Box<dyn FnMut() -> Result<Option<Decode>> + Send>;

struct Blocks {
    setup: Arc<Setup>,
    cutter: Option<Cutter>,
    progress: Progress,
    position: u64,
}

impl Blocks {
    fn forgive(&self, error: Error) -> Result<()> {
        if !self.setup.skips(&error) {
            return Err(error);
        }
        self.setup.notices.loss(Loss::Skipped, 1, &error.message);
        Ok(())
    }
}

impl Iterator for Blocks {
    type Item = Result<Block>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut cutter = self.cutter.take()?;
        let decode = match cutter() {
            Ok(decode) => decode?,
            Err(error) => return self.forgive(error).err().map(Err),
        };
        self.cutter = Some(cutter);
        let bytes_read = self.progress.position().saturating_sub(self.position);
        self.position += bytes_read;
        Some(Ok(Block { bytes_read, decode }))
    }
}

pub struct Block {
    bytes_read: u64,
    decode: Decode,
}

impl Block {
    /// The stored bytes that were read since the block before.
    pub fn bytes_read(&self) -> u64 {
        self.bytes_read
    }

    /// The projected columns, in that order.
    pub fn decode(self) -> Result<RecordBatch> {
        (self.decode)()
    }
}

/// One pass over one file, shared by its blocks.
pub(crate) struct Visit {
    pub reader: Arc<Reader>,
    pub file: Arc<dyn File>,
    pub projection: Arc<[usize]>,
    pub schema: SchemaRef,
    habits: Mutex<Option<Arc<Habits>>>,
    lost: Mutex<Option<Lost>>,
}

/// Malformed rows that the mode has let pass.
pub(crate) struct Lost {
    pub count: u64,
    /// The first one's line and message.
    pub first: (u64, String),
}

impl Visit {
    /// The columns to decode. Where a bad value changes another column or drops its row, that is all of them.
    pub fn decoded(&self) -> Vec<usize> {
        let columns = &self.reader.columns;
        let needs_all = self.reader.setup.options.mode == Some(Mode::DropMalformed)
            || self.projection.iter().any(|index| matches!(columns[*index].source, Source::Rescued | Source::Corrupt));
        let is_decoded = |index: &usize| columns[*index].is_read() && (needs_all || self.projection.contains(index));
        (0..columns.len()).filter(is_decoded).collect()
    }

    /// Whether a column that the schema lacks is worth a look: else the caller has chosen to leave it out.
    pub fn minds_other_columns(&self) -> bool {
        let setup = &self.reader.setup;
        setup.wanted.schema.is_none() || setup.options.rescued_column.is_some()
    }

    /// A file is only searched for its habits when one of its values has two readings.
    pub fn habit(&self, column: &str) -> Result<Habit> {
        let mut known = self.habits.lock().unwrap_or_else(PoisonError::into_inner);
        let habits = match known.take() {
            Some(habits) => habits,
            None => Arc::new(survey::habits(&self.reader.setup, &self.file)?),
        };
        Ok(known.insert(habits).of(column))
    }

    pub fn add_lost(&self, more: Lost) {
        let mut lost = self.lost.lock().unwrap_or_else(PoisonError::into_inner);
        *lost = Some(match lost.take() {
            Some(lost) => Lost { count: lost.count + more.count, first: lost.first.min(more.first) },
            None => more,
        });
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        if let Some(Lost { count, first }) = self.lost.get_mut().unwrap_or_else(PoisonError::into_inner) {
            let setup = &self.reader.setup;
            let loss = if setup.options.mode == Some(Mode::DropMalformed) { Loss::Dropped } else { Loss::Nulled };
            setup.notices.loss(loss, *count, &first.1);
        }
    }
}
