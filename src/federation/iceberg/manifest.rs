//! Reading one manifest, and its entries as the rest of this module wants them.

use std::sync::Arc;

use iceberg::spec::{
    DataFile, DataFileFormat, Literal, Manifest, ManifestEntryRef, ManifestFile, PartitionSpecRef, PrimitiveLiteral,
    TableMetadata,
};
use serde_json::Value;

use super::{Home, damaged};
use crate::delta::actions::{FileAction, now_millis};
use crate::error::{Error, Result};
use crate::storage::Location;

const AVRO_MAGIC: &[u8] = b"Obj\x01";
const KEYS_WITH_NAMES: [&[u8]; 2] = [b"partition-spec", b"avro.schema"];

/// A live file of a snapshot.
pub(super) struct Entry {
    stored: ManifestEntryRef,
    pub location: Location,
    pub spec: PartitionSpecRef,
    pub sequence: i64,
    written_millis: i64,
}

impl Entry {
    /// Of a file that its transaction has yet to commit.
    pub fn uncommitted(home: &Home, stored: ManifestEntryRef, spec: &PartitionSpecRef) -> Result<Self> {
        let location = home.file(stored.file_path())?;
        Ok(Self { stored, location, spec: Arc::clone(spec), sequence: i64::MAX, written_millis: now_millis() })
    }

    pub fn file(&self) -> &DataFile {
        &self.stored.data_file
    }

    /// Its value of a field of its spec. `None` for NULL.
    pub fn partition(&self, place: usize) -> Option<&PrimitiveLiteral> {
        match self.file().partition().fields().get(place)? {
            Some(Literal::Primitive(value)) => Some(value),
            _ => None,
        }
    }

    pub fn action(&self) -> Result<FileAction> {
        match self.file().file_format() {
            DataFileFormat::Parquet if self.file().key_metadata().is_none() => Ok(FileAction {
                path: self.location.url().to_owned(),
                size: Some(self.file().file_size_in_bytes()),
                modification_time: Some(self.written_millis),
                ..FileAction::default()
            }),
            DataFileFormat::Parquet => Err(Error::unsupported("an encrypted Iceberg table")),
            other => Err(Error::unsupported(format_args!(
                "an Iceberg table with {} files",
                other.to_string().to_uppercase()
            ))),
        }
    }
}

pub(super) fn entries(
    home: &Home,
    metadata: &TableMetadata,
    listed: &ManifestFile,
    bytes: &[u8],
) -> Result<Vec<Entry>> {
    let bad = |error: &dyn std::fmt::Display| damaged("a manifest", error);
    if i64::try_from(bytes.len()).is_ok_and(|length| length < listed.manifest_length) {
        return Err(bad(&"it is cut short"));
    }
    let renamed = with_avro_names(bytes).ok_or_else(|| bad(&"its header cannot be read"))?;
    let (entries, _) = Manifest::parse_avro(&renamed).map_err(|error| bad(&error))?.into_parts();
    let spec = metadata.partition_spec_by_id(listed.partition_spec_id).ok_or_else(|| bad(&"its spec is unknown"))?;
    let entry = |stored: ManifestEntryRef| {
        if stored.data_file.partition().fields().len() != spec.fields().len() {
            return Err(bad(&"it is of another spec"));
        }
        let added_by = metadata.snapshot_by_id(stored.snapshot_id.unwrap_or(listed.added_snapshot_id));
        Ok(Entry {
            location: home.file(stored.file_path())?,
            spec: Arc::clone(spec),
            sequence: stored.sequence_number.unwrap_or(listed.sequence_number),
            written_millis: added_by.map_or(0, |snapshot| snapshot.timestamp_ms()),
            stored,
        })
    };
    entries.into_iter().filter(|stored| stored.is_alive()).map(entry).collect()
}

/// A name as Avro can hold it. Other writers do the same, but may leave letters that are not ASCII.
pub(super) fn avro_name(name: &str) -> String {
    let spell = |(place, letter): (usize, char)| match letter {
        _ if letter.is_ascii_digit() && place == 0 => format!("_{letter}"),
        _ if letter.is_ascii_alphanumeric() || letter == '_' => letter.to_string(),
        _ => format!("_x{:X}", u32::from(letter)),
    };
    name.chars().enumerate().map(spell).collect()
}

/// Gives every field in a spec, or in an Avro schema, its [`avro_name`].
pub(super) fn rename_fields(json: &mut Value) {
    match json {
        Value::Array(items) => items.iter_mut().for_each(rename_fields),
        Value::Object(members) => {
            if let (true, Some(Value::String(name))) = (members.contains_key("field-id"), members.get_mut("name")) {
                *name = avro_name(name);
            }
            members.values_mut().for_each(rename_fields);
        }
        _ => {}
    }
}

/// The library looks for partition values under the names in the header's spec, and takes one that it misses for NULL.
fn with_avro_names(manifest: &[u8]) -> Option<Vec<u8>> {
    let (mut rest, mut header) = (manifest.strip_prefix(AVRO_MAGIC)?, AVRO_MAGIC.to_vec());
    loop {
        let count = read_long(&mut rest)?;
        if count < 0 {
            read_long(&mut rest)?;
        }
        write_count(count.unsigned_abs(), &mut header);
        if count == 0 {
            return Some([&header, rest].concat());
        }
        for _ in 0..count.unsigned_abs() {
            let (key, mut value) = (read_bytes(&mut rest)?, read_bytes(&mut rest)?.to_vec());
            if KEYS_WITH_NAMES.contains(&key) {
                let mut json = serde_json::from_slice(&value).ok()?;
                rename_fields(&mut json);
                value = serde_json::to_vec(&json).ok()?;
            }
            for bytes in [key, &value] {
                write_count(bytes.len() as u64, &mut header);
                header.extend(bytes);
            }
        }
    }
}

fn read_long(rest: &mut &[u8]) -> Option<i64> {
    let zigzag = prost::encoding::decode_varint(rest).ok()?;
    Some((zigzag >> 1).cast_signed() ^ -(zigzag & 1).cast_signed())
}

fn read_bytes<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = read_long(rest)?.try_into().ok()?;
    rest.split_off(..length)
}

fn write_count(count: u64, out: &mut Vec<u8>) {
    prost::encoding::encode_varint(count << 1, out);
}
