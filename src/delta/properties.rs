//! The `delta.*` table properties: which exist, what each may hold, and their values with defaults.

use std::collections::BTreeMap;

use super::schema::Mapping;
use crate::error::Result;
use crate::{bail, err};

pub const APPEND_ONLY: &str = "delta.appendOnly";
pub const AUTO_COMPACT: &str = "delta.autoOptimize.autoCompact";
pub const OPTIMIZE_WRITE: &str = "delta.autoOptimize.optimizeWrite";
pub const CHANGE_FEED: &str = "delta.enableChangeDataFeed";
pub const CHECKPOINT_INTERVAL: &str = "delta.checkpointInterval";
pub const CHECKPOINT_POLICY: &str = "delta.checkpointPolicy";
pub const COLUMN_MAPPING: &str = "delta.columnMapping.mode";
pub const MAX_COLUMN_ID: &str = "delta.columnMapping.maxColumnId";
pub const DELETION_VECTORS: &str = "delta.enableDeletionVectors";
pub const FILE_RETENTION: &str = "delta.deletedFileRetentionDuration";
pub const IN_COMMIT_TIMESTAMPS: &str = "delta.enableInCommitTimestamps";
pub const IN_COMMIT_TIMESTAMPS_VERSION: &str = "delta.inCommitTimestampEnablementVersion";
pub const IN_COMMIT_TIMESTAMPS_TIME: &str = "delta.inCommitTimestampEnablementTimestamp";
pub const INDEXED_COLUMNS: &str = "delta.dataSkippingNumIndexedCols";
pub const ISOLATION_LEVEL: &str = "delta.isolationLevel";
pub const STATS_COLUMNS: &str = "delta.dataSkippingStatsColumns";
pub const LOG_CLEANUP: &str = "delta.enableExpiredLogCleanup";
pub const LOG_RETENTION: &str = "delta.logRetentionDuration";
pub const MIN_READER: &str = "delta.minReaderVersion";
pub const MIN_WRITER: &str = "delta.minWriterVersion";
pub const TARGET_FILE_SIZE: &str = "delta.targetFileSize";
pub const TYPE_WIDENING: &str = "delta.enableTypeWidening";
pub const CONSTRAINT_PREFIX: &str = "delta.constraints.";
/// A key is kept as its SQL, such as `PRIMARY KEY (id)`.
pub const KEY_PREFIX: &str = "tarn.constraints.";
/// The columns that a streaming table has inferred for each folder that it loads.
pub const SOURCE_PREFIX: &str = "tarn.source.";
pub const RESET_ALLOWED: &str = "pipelines.reset.allowed";
pub const TRIGGER_INTERVAL: &str = "pipelines.trigger.interval";
pub const FEATURE_PREFIX: &str = "delta.feature.";

pub const HOUR_MILLIS: i64 = 3_600_000;
const DAY_MILLIS: i64 = 24 * HOUR_MILLIS;

#[derive(Clone, Copy)]
enum Holds {
    Flag,
    AtLeast(i64),
    Duration,
    Size,
    OneOf(&'static [&'static str]),
    Text,
    /// Belongs to a feature that Tarn cannot write, so it may only be off.
    Unsupported,
}

const KNOWN: &[(&str, Holds)] = &[
    (APPEND_ONLY, Holds::Flag),
    (AUTO_COMPACT, Holds::OneOf(&["true", "false", "auto", "legacy"])),
    (OPTIMIZE_WRITE, Holds::Flag),
    (CHANGE_FEED, Holds::Flag),
    (CHECKPOINT_INTERVAL, Holds::AtLeast(1)),
    (CHECKPOINT_POLICY, Holds::OneOf(&["classic", "v2"])),
    (COLUMN_MAPPING, Holds::OneOf(&["none", "name", "id"])),
    (DELETION_VECTORS, Holds::Flag),
    (FILE_RETENTION, Holds::Duration),
    (IN_COMMIT_TIMESTAMPS, Holds::Flag),
    (INDEXED_COLUMNS, Holds::AtLeast(-1)),
    (ISOLATION_LEVEL, Holds::OneOf(&["WriteSerializable", "Serializable"])),
    (STATS_COLUMNS, Holds::Text),
    (LOG_CLEANUP, Holds::Flag),
    (LOG_RETENTION, Holds::Duration),
    (MIN_READER, Holds::OneOf(&["1", "2", "3"])),
    (MIN_WRITER, Holds::OneOf(&["1", "2", "3", "4", "5", "6", "7"])),
    (TARGET_FILE_SIZE, Holds::Size),
    (TYPE_WIDENING, Holds::Flag),
    ("delta.checkpoint.writeStatsAsJson", Holds::Flag),
    ("delta.checkpoint.writeStatsAsStruct", Holds::Flag),
    ("delta.checkpointRetentionDuration", Holds::Duration),
    ("delta.setTransactionRetentionDuration", Holds::Duration),
    // Hints about layout, kept for the engines that act on them.
    ("delta.randomizeFilePrefixes", Holds::Flag),
    ("delta.randomPrefixLength", Holds::AtLeast(1)),
    ("delta.tuneFileSizesForRewrites", Holds::Flag),
    ("delta.parquet.compression.codec", Holds::Text),
    ("delta.compatibility.symlinkFormatManifest.enabled", Holds::Unsupported),
    ("delta.enableRowTracking", Holds::Unsupported),
    ("delta.enableIcebergCompatV1", Holds::Unsupported),
    ("delta.enableIcebergCompatV2", Holds::Unsupported),
    ("delta.enableVariantShredding", Holds::Unsupported),
    ("delta.universalFormat.enabledFormats", Holds::Unsupported),
];

/// Checks a property that a user sets, and gives its key and value as they are stored.
pub fn normalize(key: &str, value: &str) -> Result<(String, String)> {
    let lower = key.to_lowercase();
    if !lower.starts_with("delta.") {
        return Ok((key.to_owned(), value.to_owned()));
    }
    if lower.starts_with(CONSTRAINT_PREFIX) {
        return Err(err!(InvalidParameterValue, "{key} cannot be set as a property")
            .hint("Use ALTER TABLE ... ADD CONSTRAINT."));
    }
    let (key, holds) = known(key)?;
    let value = value.trim();
    let one_of = |choices: &[&str]| {
        let found = choices.iter().find(|choice| choice.eq_ignore_ascii_case(value));
        (found.map(|choice| (*choice).to_owned()), format!("one of {}", choices.join(", ")))
    };
    let kept_if = |valid: bool, expected: String| (valid.then(|| value.to_owned()), expected);
    let (stored, expected) = match holds {
        Holds::Flag => one_of(&["true", "false"]),
        Holds::OneOf(choices) => one_of(choices),
        Holds::AtLeast(least) => {
            kept_if(value.parse().is_ok_and(|n: i64| n >= least), format!("a whole number from {least} up"))
        }
        Holds::Duration => {
            (parse_duration(value).map(|_| with_interval_keyword(value)), "a duration such as 'interval 7 days'".into())
        }
        Holds::Size => (parse_size(value).map(|bytes| bytes.to_string()), "a size such as '128mb'".into()),
        Holds::Text => kept_if(true, String::new()),
        Holds::Unsupported if value.is_empty() || value.eq_ignore_ascii_case("false") => kept_if(true, String::new()),
        Holds::Unsupported => bail!(FeatureNotSupported, "the table property {key} is not supported"),
    };
    let stored = stored.ok_or_else(|| err!(InvalidParameterValue, "{key} must be {expected}, not '{value}'"))?;
    Ok((key.to_owned(), stored))
}

/// The stored spelling of a `delta.*` key.
pub fn known_key(key: &str) -> Result<&'static str> {
    known(key).map(|(key, _)| key)
}

fn known(key: &str) -> Result<(&'static str, Holds)> {
    KNOWN.iter().copied().find(|(known, _)| known.eq_ignore_ascii_case(key)).ok_or_else(|| {
        let error = err!(InvalidParameterValue, "unknown Delta table property {key}");
        let distances =
            KNOWN.iter().map(|(known, _)| (strsim::levenshtein(&known.to_lowercase(), &key.to_lowercase()), known));
        match distances.min().filter(|(distance, _)| *distance <= 6) {
            Some((_, nearest)) => error.hint(format!("Did you mean {nearest}?")),
            None => error,
        }
    })
}

/// Spark reads a duration with or without the word. Other engines need it.
fn with_interval_keyword(value: &str) -> String {
    let lower = value.to_lowercase();
    if lower.starts_with("interval") { lower } else { format!("interval {lower}") }
}

/// `interval 1 week 2 days`, in milliseconds. Months and years have no fixed length, and Delta refuses them.
fn parse_duration(text: &str) -> Option<i64> {
    let lower = text.to_lowercase();
    let words: Vec<_> = lower.split_whitespace().skip_while(|word| *word == "interval").collect();
    if words.is_empty() {
        return None;
    }
    words.chunks(2).try_fold(0_i64, |total, pair| {
        let [count, unit] = pair else { return None };
        let millis = match unit.trim_end_matches('s') {
            "millisecond" => 1,
            "second" => 1000,
            "minute" => 60_000,
            "hour" => HOUR_MILLIS,
            "day" => DAY_MILLIS,
            "week" => 7 * DAY_MILLIS,
            _ => return None,
        };
        total.checked_add(i64::from(count.parse::<u32>().ok()?).checked_mul(millis)?)
    })
}

/// `104857600`, `100mb` or `100m`. As in Spark, the units are powers of two.
pub fn parse_size(text: &str) -> Option<u64> {
    let lower = text.to_lowercase();
    let (count, unit) = lower.split_at(lower.find(|c: char| !c.is_ascii_digit()).unwrap_or(lower.len()));
    let power = ["", "k", "m", "g", "t"].iter().position(|known| *known == unit.trim().trim_end_matches(['b', 'i']))?;
    count.parse::<u64>().ok()?.checked_mul(1 << (10 * power)).filter(|bytes| *bytes > 0)
}

/// A table's properties, read with their defaults.
#[derive(Clone, Copy)]
pub struct Properties<'a>(pub &'a BTreeMap<String, String>);

impl<'a> Properties<'a> {
    pub fn get(self, key: &str) -> Option<&'a str> {
        self.0.get(key).map(String::as_str)
    }

    pub fn is_on(self, key: &str) -> bool {
        self.get(key).is_some_and(|value| !value.eq_ignore_ascii_case("false"))
    }

    pub fn number(self, key: &str) -> Option<i64> {
        self.get(key)?.parse().ok()
    }

    pub fn mapping(self) -> Mapping {
        match self.get(COLUMN_MAPPING).map(str::to_lowercase).as_deref() {
            Some("name") => Mapping::Name,
            Some("id") => Mapping::Id,
            _ => Mapping::None,
        }
    }

    /// Each CHECK constraint's name and condition.
    pub fn constraints(self) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.0.iter().filter_map(|(key, condition)| Some((key.strip_prefix(CONSTRAINT_PREFIX)?, condition.as_str())))
    }

    /// The paths of the columns that get statistics, if the table lists them.
    pub fn statistics_columns(self) -> Option<Vec<Vec<String>>> {
        let path = |name: &str| name.split('.').map(|part| part.trim().trim_matches('`').to_owned()).collect();
        Some(self.get(STATS_COLUMNS)?.split(',').filter(|name| !name.trim().is_empty()).map(path).collect())
    }

    pub fn checkpoint_interval(self) -> i64 {
        self.number(CHECKPOINT_INTERVAL).filter(|interval| *interval > 0).unwrap_or(100)
    }

    pub fn target_file_size(self) -> Option<u64> {
        parse_size(self.get(TARGET_FILE_SIZE)?)
    }

    pub fn file_retention_millis(self) -> Result<i64> {
        self.duration(FILE_RETENTION, 7 * DAY_MILLIS)
    }

    pub fn log_retention_millis(self) -> Result<i64> {
        self.duration(LOG_RETENTION, 30 * DAY_MILLIS)
    }

    /// A retention that cannot be read is an error, never the default: the default could be shorter.
    fn duration(self, key: &str, default: i64) -> Result<i64> {
        self.get(key).map_or(Ok(default), |text| {
            parse_duration(text)
                .ok_or_else(|| err!(InvalidParameterValue, "the table's {key} is not a duration: '{text}'"))
        })
    }
}
