//! A session's settings: which exist, what each may hold, and the typed values that planning reads.

use std::str::FromStr;

use tarn_sql::{Dialect, DoubleQuotes, Syntax};

use crate::delta::properties::parse_size;
use crate::error::{Error, Result};
use crate::types::Zone;
use crate::values::Charset;
use crate::{bail, err};

/// The keys that code reads by name, in lower case.
pub mod setting {
    pub const APPLICATION_NAME: &str = "application_name";
    pub const AUTO_COMPACT: &str = "spark.databricks.delta.autocompact.enabled";
    pub const AUTO_COMPACT_FILES: &str = "spark.databricks.delta.autocompact.minnumfiles";
    pub const AUTO_MERGE: &str = "spark.databricks.delta.schema.automerge.enabled";
    pub const CACHE: &str = "spark.databricks.io.cache.enabled";
    pub const COMMIT_NOTE: &str = "spark.databricks.delta.commitinfo.usermetadata";
    pub const DISTRIBUTION: &str = "tarn.distribution";
    pub const PUSHDOWN: &str = "tarn.pushdown.enabled";
    pub const IDLE_TIMEOUT: &str = "idle_in_transaction_session_timeout";
    pub const OPTIMIZE_FILE_SIZE: &str = "spark.databricks.delta.optimize.maxfilesize";
    pub const OPTIMIZE_BELOW: &str = "spark.databricks.delta.optimize.minfilesize";
    pub const OPTIMIZER: &str = "tarn.optimizer.enabled";
    pub const OVERWRITE_MODE: &str = "spark.sql.sources.partitionoverwritemode";
    pub const READ_ONLY: &str = "default_transaction_read_only";
    pub const RETENTION_CHECK: &str = "spark.databricks.delta.retentiondurationcheck.enabled";
    pub const TRANSACTION_READ_ONLY: &str = "transaction_read_only";
    pub const STATEMENT_TIMEOUT: &str = "statement_timeout";
    pub const SUBSTITUTE: &str = "spark.sql.variable.substitute";
    /// Followed by a table property without its `delta.`, it gives new tables that property.
    pub const TABLE_DEFAULTS: &str = "spark.databricks.delta.properties.defaults.";
}

const TIME_ZONE: &str = "timezone";
const CLIENT_ENCODING: &str = "client_encoding";
const SEARCH_PATH: &str = "search_path";
const DIALECT: &str = "dialect";
const DOUBLE_QUOTES: &str = "double_quotes";
const STANDARD_STRINGS: &str = "standard_conforming_strings";
const BACKSLASH_QUOTE: &str = "backslash_quote";

#[derive(Clone, Copy)]
enum Holds {
    /// Shown as `on` or `off`.
    Switch,
    /// Shown as `true` or `false`.
    Flag,
    Count,
    Size,
    Millis,
    Zone,
    Charset,
    Text,
    OneOf(&'static [&'static str]),
    /// Can be set only to what it is, in any of these spellings.
    Fixed(&'static [&'static str]),
    ReadOnly,
}

/// Name, default and kind.
const KNOWN: &[(&str, &str, Holds)] = &[
    (setting::APPLICATION_NAME, "", Holds::Text),
    (BACKSLASH_QUOTE, "off", Holds::Switch),
    ("bytea_output", "hex", Holds::Fixed(&[])),
    (CLIENT_ENCODING, "UTF8", Holds::Charset),
    ("client_min_messages", "notice", Holds::OneOf(&["debug", "log", "notice", "warning", "error"])),
    ("DateStyle", "ISO, MDY", Holds::Fixed(&["iso", "iso,mdy"])),
    ("default_table_access_method", "delta", Holds::Fixed(&[])),
    ("default_tablespace", "", Holds::Fixed(&[])),
    ("default_transaction_isolation", "repeatable read", Holds::Fixed(&["read committed", "read uncommitted"])),
    (setting::READ_ONLY, "off", Holds::Switch),
    (DIALECT, "databricks", Holds::OneOf(&["databricks", "postgres"])),
    (DOUBLE_QUOTES, "guess", Holds::OneOf(&["guess", "strings", "identifiers"])),
    ("extra_float_digits", "1", Holds::OneOf(&["1", "2", "3"])),
    (setting::IDLE_TIMEOUT, "1800000", Holds::Millis),
    ("in_hot_standby", "off", Holds::ReadOnly),
    (SEARCH_PATH, "", Holds::Text),
    ("integer_datetimes", "on", Holds::ReadOnly),
    ("IntervalStyle", "postgres", Holds::Fixed(&[])),
    ("jit", "off", Holds::Fixed(&["false"])),
    ("lc_collate", "C", Holds::ReadOnly),
    ("lc_ctype", "C.UTF-8", Holds::ReadOnly),
    ("max_identifier_length", "255", Holds::ReadOnly),
    ("max_index_keys", "32", Holds::ReadOnly),
    ("server_encoding", "UTF8", Holds::ReadOnly),
    ("server_version", "15.0", Holds::ReadOnly),
    ("server_version_num", "150000", Holds::ReadOnly),
    (STANDARD_STRINGS, "off", Holds::Switch),
    (setting::STATEMENT_TIMEOUT, "0", Holds::Millis),
    ("TimeZone", "UTC", Holds::Zone),
    ("transaction_isolation", "repeatable read", Holds::Fixed(&["read committed", "read uncommitted"])),
    (setting::TRANSACTION_READ_ONLY, "off", Holds::Switch),
    ("ansi_mode", "true", Holds::Fixed(&["on"])),
    ("spark.sql.ansi.enabled", "true", Holds::Fixed(&["on"])),
    ("spark.sql.caseSensitive", "false", Holds::Fixed(&["off"])),
    ("spark.sql.sources.partitionOverwriteMode", "static", Holds::OneOf(&["static", "dynamic"])),
    (setting::SUBSTITUTE, "true", Holds::Flag),
    ("spark.databricks.delta.autoCompact.enabled", "", Holds::OneOf(&["true", "false", "auto", "legacy"])),
    ("spark.databricks.delta.autoCompact.minNumFiles", "50", Holds::Count),
    ("spark.databricks.delta.commitInfo.userMetadata", "", Holds::Text),
    ("spark.databricks.delta.optimize.maxFileSize", "", Holds::Size),
    ("spark.databricks.delta.optimize.minFileSize", "", Holds::Size),
    // Every write is an optimized write, so there is nothing to switch.
    ("spark.databricks.delta.optimizeWrite.enabled", "true", Holds::Flag),
    ("spark.databricks.delta.retentionDurationCheck.enabled", "true", Holds::Flag),
    ("spark.databricks.delta.schema.autoMerge.enabled", "false", Holds::Flag),
    (setting::CACHE, "true", Holds::Flag),
    (setting::DISTRIBUTION, "auto", Holds::OneOf(&["auto", "always", "never"])),
    (setting::OPTIMIZER, "true", Holds::Flag),
    (setting::PUSHDOWN, "true", Holds::Flag),
];

/// The starts of keys, in lower case.
const TUNING: &[&str] = &[
    "spark.app.",
    "spark.databricks.adaptive.",
    "spark.databricks.delta.merge.",
    "spark.databricks.delta.optimize",
    "spark.databricks.delta.autocompact.",
    "spark.databricks.delta.vacuum.parallel",
    "spark.databricks.delta.formatcheck.",
    "spark.databricks.delta.preview.",
    "spark.databricks.io.",
    "spark.databricks.optimizer.",
    "spark.databricks.photon.",
    "spark.default.parallelism",
    "spark.driver.",
    "spark.dynamicallocation.",
    "spark.executor.",
    "spark.memory.",
    "spark.scheduler.",
    "spark.serializer",
    "spark.shuffle.",
    "spark.speculation",
    "spark.sql.adaptive.",
    "spark.sql.autobroadcastjointhreshold",
    "spark.sql.broadcasttimeout",
    "spark.sql.cbo.",
    "spark.sql.codegen.",
    "spark.sql.execution.",
    "spark.sql.files.max",
    "spark.sql.files.min",
    "spark.sql.files.opencost",
    "spark.sql.inmemorycolumnarstorage.",
    "spark.sql.join.",
    "spark.sql.optimizer.",
    "spark.sql.parquet.compression.",
    "spark.sql.parquet.enablevectorizedreader",
    "spark.sql.parquet.filterpushdown",
    "spark.sql.scripting.enabled",
    "spark.sql.shuffle.",
    "spark.sql.sources.bucketing.",
    "spark.sql.statistics.",
    "spark.task.",
];

#[derive(Clone)]
pub struct Settings {
    pub catalog: String,
    pub schema: String,
    /// By lower-case key. What is not here has its default.
    values: imbl::OrdMap<String, String>,
}

impl Settings {
    pub fn new(catalog: &str) -> Self {
        Self { catalog: catalog.to_lowercase(), schema: "default".to_owned(), values: imbl::OrdMap::new() }
    }

    /// Any key that Tarn does not know is a variable for `${key}`, unless it is one of Spark's.
    pub fn set(&mut self, key: &str, value: &str) -> Result<()> {
        let key = canonical(key);
        let value = match known(&key) {
            Some((name, default, holds)) => check(name, default, holds, value)?,
            None if key.starts_with("spark.")
                && !key.starts_with(setting::TABLE_DEFAULTS)
                && !Self::is_tuning(&key) =>
            {
                return Err(Error::unsupported(format_args!("the setting {key}")));
            }
            None => value.to_owned(),
        };
        if key == DIALECT {
            // Drivers escape by this value, so it must be true of the dialect.
            let standard = if value == Dialect::Postgres.to_string() { "on" } else { "off" };
            self.values.insert(STANDARD_STRINGS.to_owned(), standard.to_owned());
        }
        self.values.insert(key, value);
        Ok(())
    }

    /// Gives a key the value that it has in `start`; every key, for `None`.
    pub fn reset(&mut self, key: Option<&str>, start: &Self) {
        match key.map(canonical) {
            None => self.values = start.values.clone(),
            Some(key) => drop(match start.values.get(&key) {
                Some(value) => self.values.insert(key, value.clone()),
                None => self.values.remove(&key),
            }),
        }
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        let key = canonical(key);
        let default =
            || if key == SEARCH_PATH { Some(self.schema.as_str()) } else { known(&key).map(|(_, default, _)| default) };
        self.values.get(&key).map(String::as_str).or_else(default)
    }

    /// Whether a key is one that tunes Spark without changing a result, and so does nothing here.
    pub fn is_tuning(key: &str) -> bool {
        let key = canonical(key);
        known(&key).is_none() && TUNING.iter().any(|start| key.starts_with(start))
    }

    /// USE, which takes the place of a search path.
    pub fn enter(&mut self, catalog: String, schema: String) {
        (self.catalog, self.schema) = (catalog, schema);
        self.values.remove(SEARCH_PATH);
    }

    pub fn search_path(&self) -> impl Iterator<Item = String> {
        let names = self.values.get(SEARCH_PATH).into_iter().flat_map(|path| path.split(','));
        names.map(|name| name.trim().trim_matches(['"', '`']).to_lowercase())
    }

    pub fn charset(&self) -> Charset {
        self.values.get(CLIENT_ENCODING).and_then(|name| Charset::named(name).ok()).unwrap_or_default()
    }

    /// The value of a key that was set, for `${key}`.
    pub fn variable(&self, key: &str) -> Option<&str> {
        self.values.get(&canonical(key)).map(String::as_str).filter(|_| self.is_on(setting::SUBSTITUTE))
    }

    /// A key as it is shown.
    pub fn spelling(key: &str) -> &str {
        known(&canonical(key)).map_or(key, |(name, ..)| name)
    }

    /// The keys that were set, with their values.
    pub fn changed(&self) -> impl Iterator<Item = (&str, &str)> {
        self.values.iter().map(|(key, value)| (Self::spelling(key), value.as_str()))
    }

    pub fn all(&self) -> impl Iterator<Item = (&str, &str)> {
        let built_in = KNOWN.iter().map(|(name, ..)| (*name, self.get(name).unwrap_or_default()));
        built_in.chain(self.changed().filter(|(key, _)| known(key).is_none()))
    }

    pub fn is_on(&self, key: &str) -> bool {
        self.get(key).and_then(parse_switch) == Some(true)
    }

    pub fn parsed<T: FromStr>(&self, key: &str) -> Option<T> {
        self.get(key)?.parse().ok()
    }

    pub fn time_zone(&self) -> Zone {
        self.get(TIME_ZONE).and_then(|name| Zone::parse(name).ok()).unwrap_or(Zone::UTC)
    }

    pub fn syntax(&self) -> Syntax {
        Syntax {
            dialect: self.parsed(DIALECT).unwrap_or_default(),
            standard_conforming_strings: self.is_on(STANDARD_STRINGS),
            backslash_quote: self.is_on(BACKSLASH_QUOTE),
            double_quotes: self.parsed::<DoubleQuotes>(DOUBLE_QUOTES).unwrap_or_default(),
        }
    }
}

fn canonical(key: &str) -> String {
    let key = key.to_lowercase();
    if key == "spark.sql.session.timezone" { TIME_ZONE.to_owned() } else { key }
}

fn known(key: &str) -> Option<(&'static str, &'static str, Holds)> {
    KNOWN.iter().copied().find(|(name, ..)| name.eq_ignore_ascii_case(key))
}

/// The value as it is stored and shown.
fn check(name: &str, default: &str, holds: Holds, value: &str) -> Result<String> {
    let lower = value.trim().to_lowercase();
    let spelt = |yes: &str, no: &str| parse_switch(&lower).map(|on| if on { yes } else { no }.to_owned());
    let (checked, expected) = match holds {
        Holds::Text => return Ok(value.to_owned()),
        Holds::Zone => return Ok(Zone::parse(if lower == "local" { default } else { value })?.to_string()),
        Holds::Charset => return Ok(Charset::named(value)?.name().to_owned()),
        Holds::ReadOnly => bail!(CantChangeRuntimeParam, "parameter \"{name}\" cannot be changed"),
        Holds::Fixed(spellings) => {
            let lower = lower.trim_matches('\'');
            if !default.eq_ignore_ascii_case(lower) && !spellings.contains(&lower) {
                return Err(
                    Error::unsupported(format_args!("{name} = {value}")).hint(format!("It is always {default}."))
                );
            }
            return Ok(default.to_owned());
        }
        Holds::Switch if name == BACKSLASH_QUOTE && lower == "safe_encoding" => return Ok("on".to_owned()),
        Holds::Switch => (spelt("on", "off"), "on or off".to_owned()),
        Holds::Flag => (spelt("true", "false"), "true or false".to_owned()),
        Holds::Count => (lower.parse::<u32>().ok().map(|count| count.to_string()), "a whole number".to_owned()),
        Holds::Size => (parse_size(&lower).map(|bytes| bytes.to_string()), "a size such as 128mb".to_owned()),
        Holds::Millis => (parse_millis(&lower).map(|millis| millis.to_string()), "a time such as 30s".to_owned()),
        Holds::OneOf(choices) => (choices.contains(&lower.as_str()).then(|| lower.clone()), choices.join(", ")),
    };
    checked.ok_or_else(|| {
        err!(InvalidParameterValue, "invalid value for parameter \"{name}\": \"{value}\"")
            .hint(format!("It takes {expected}."))
    })
}

fn parse_switch(text: &str) -> Option<bool> {
    match text {
        "on" | "true" | "yes" | "1" => Some(true),
        "off" | "false" | "no" | "0" => Some(false),
        _ => None,
    }
}

fn parse_millis(text: &str) -> Option<u64> {
    let (count, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let units = [("", 1), ("ms", 1), ("s", 1000), ("min", 60_000), ("h", 3_600_000), ("d", 86_400_000)];
    let (_, millis) = units.into_iter().find(|(name, _)| *name == unit.trim())?;
    Some(u64::from(count.parse::<u32>().ok()?) * millis)
}
