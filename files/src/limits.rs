//! Bounds on what one file can make the reader hold.

pub const MIB: usize = 1 << 20;

/// The usual size of a block's text.
pub const BLOCK: usize = 2 * MIB;
/// One record, or one Avro block once decompressed.
pub const RECORD: usize = 64 * MIB;
/// A file that is read as one value, a workbook's shared strings, or an Avro block written out as text.
pub const WHOLE: usize = 512 * MIB;
/// Levels of nesting in JSON, Avro and XML.
pub const DEPTH: usize = 64;
/// Columns, counting the fields of structs.
pub const COLUMNS: usize = 16_384;
/// The dotted paths of all columns and fields together. Each repeats the names above it.
pub const PATHS: usize = 16 * MIB;
/// Values in one batch. NULLs take room in a batch and none in a file, so sparse records get smaller blocks.
pub const CELLS: usize = 32 << 20;
/// Bad values in one record.
pub const FAULTS: usize = 1 << 20;

/// Input up to this stored size is surveyed in full, unless it unpacks to more than [`SURVEY_UNPACKED`].
pub const SURVEY_ALL: u64 = 32 << 20;
pub const SURVEY_UNPACKED: usize = 256 * MIB;
/// Of larger input, this much text is sampled, from at most [`SAMPLE_FILES`] files.
pub const SAMPLE: usize = 8 * MIB;
pub const SAMPLE_FILES: usize = 128;
