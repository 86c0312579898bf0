//! Table features: which Tarn can read and write, and the lowest protocol that carries a set of them.

use std::collections::BTreeSet;

use super::actions::Protocol;
use crate::error::{Error, Result};

pub const APPEND_ONLY: &str = "appendOnly";
pub const INVARIANTS: &str = "invariants";
pub const CHECK_CONSTRAINTS: &str = "checkConstraints";
pub const CHANGE_FEED: &str = "changeDataFeed";
pub const GENERATED_COLUMNS: &str = "generatedColumns";
pub const COLUMN_MAPPING: &str = "columnMapping";
pub const IDENTITY_COLUMNS: &str = "identityColumns";
pub const COLUMN_DEFAULTS: &str = "allowColumnDefaults";
pub const CLUSTERING: &str = "clustering";
pub const DELETION_VECTORS: &str = "deletionVectors";
pub const DOMAIN_METADATA: &str = "domainMetadata";
pub const IN_COMMIT_TIMESTAMP: &str = "inCommitTimestamp";
pub const TIMESTAMP_NTZ: &str = "timestampNtz";
pub const TYPE_WIDENING: &str = "typeWidening";
pub const V2_CHECKPOINT: &str = "v2Checkpoint";
pub const VARIANT: &str = "variantType";

/// Features that predate feature lists, with the writer version that implies each.
const LEGACY: [(&str, u32); 7] = [
    (APPEND_ONLY, 2),
    (INVARIANTS, 2),
    (CHECK_CONSTRAINTS, 3),
    (CHANGE_FEED, 4),
    (GENERATED_COLUMNS, 4),
    (COLUMN_MAPPING, 5),
    (IDENTITY_COLUMNS, 6),
];

/// Features that a reader must know. Tarn reads and writes each; a shredded file is refused when it is met.
const READER: [&str; 11] = [
    COLUMN_MAPPING,
    DELETION_VECTORS,
    TIMESTAMP_NTZ,
    TYPE_WIDENING,
    "typeWidening-preview",
    V2_CHECKPOINT,
    "vacuumProtocolCheck",
    VARIANT,
    "variantType-preview",
    "variantShredding",
    "variantShredding-preview",
];

const WRITER_ONLY: [&str; 4] = [COLUMN_DEFAULTS, CLUSTERING, DOMAIN_METADATA, IN_COMMIT_TIMESTAMP];

const READER_LISTS: u32 = 3;
const WRITER_LISTS: u32 = 7;

/// The protocol's spelling of a feature that Tarn can write.
pub fn writable_feature(name: &str) -> Result<&'static str> {
    let mut known = LEGACY.into_iter().map(|(feature, _)| feature).chain(READER).chain(WRITER_ONLY);
    known
        .find(|feature| feature.eq_ignore_ascii_case(name))
        .ok_or_else(|| Error::unsupported(format_args!("writing to a table with the Delta feature {name}")))
}

impl Protocol {
    pub fn lowest() -> Self {
        Self { min_reader_version: 1, min_writer_version: 2, reader_features: None, writer_features: None }
    }

    /// Every feature that the table supports, listed or implied by its version.
    pub fn features(&self) -> BTreeSet<&str> {
        if self.min_writer_version >= WRITER_LISTS {
            return self.writer_features.iter().chain(&self.reader_features).flatten().map(String::as_str).collect();
        }
        let is_implied = |(feature, since): &&(&str, u32)| {
            *since <= self.min_writer_version && (*feature != COLUMN_MAPPING || self.min_reader_version >= 2)
        };
        LEGACY.iter().filter(is_implied).map(|(feature, _)| *feature).collect()
    }

    pub fn supports(&self, feature: &str) -> bool {
        self.features().iter().any(|known| known.strip_suffix("-preview").unwrap_or(known) == feature)
    }

    pub fn check_readable(&self) -> Result<()> {
        if self.min_reader_version > READER_LISTS {
            return Err(Error::unsupported(format_args!("Delta reader version {}", self.min_reader_version)));
        }
        match self.reader_features.iter().flatten().find(|feature| !READER.contains(&feature.as_str())) {
            Some(feature) => Err(Error::unsupported(format_args!("reading a table with the Delta feature {feature}"))),
            None => Ok(()),
        }
    }

    pub fn check_writable(&self) -> Result<()> {
        if self.min_writer_version > WRITER_LISTS {
            return Err(Error::unsupported(format_args!("Delta writer version {}", self.min_writer_version)));
        }
        self.features().into_iter().try_for_each(|feature| writable_feature(feature).map(drop))
    }

    /// The lowest protocol that keeps all that this one supports, adds `needed`, and has at least the given versions.
    pub fn raised(&self, needed: &BTreeSet<&str>, reader: u32, writer: u32) -> Self {
        let mut reader = reader.max(self.min_reader_version);
        let mut writer = writer.max(self.min_writer_version);
        let missing = || needed.iter().copied().filter(|feature| !self.supports(feature));
        for feature in missing() {
            let legacy = LEGACY.iter().find(|(known, _)| *known == feature);
            writer = writer.max(legacy.map_or(WRITER_LISTS, |(_, since)| *since));
            if READER.contains(&feature) {
                reader = reader.max(if legacy.is_some() { 2 } else { READER_LISTS });
            }
        }
        if needed.contains(COLUMN_MAPPING) {
            reader = reader.max(2);
        }
        if reader == READER_LISTS {
            writer = WRITER_LISTS;
        }
        let features: BTreeSet<&str> = self.features().into_iter().chain(missing()).collect();
        let list = |only_reader: bool| {
            features
                .iter()
                .filter(|feature| !only_reader || READER.contains(feature))
                .map(|f| (*f).to_owned())
                .collect()
        };
        if writer == WRITER_LISTS && features.contains(COLUMN_MAPPING) {
            reader = reader.max(2);
        }
        if (reader, writer) == (self.min_reader_version, self.min_writer_version) && missing().next().is_none() {
            return self.clone();
        }
        Self {
            min_reader_version: reader,
            min_writer_version: writer,
            reader_features: (reader == READER_LISTS).then(|| list(true)),
            writer_features: (writer == WRITER_LISTS).then(|| list(false)),
        }
    }
}
