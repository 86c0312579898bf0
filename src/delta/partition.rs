//! Partition values: between the log's text, typed values and folder names.

use datafusion::arrow::array::{Array, ArrayRef, AsArray, StringArray};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::DataType;
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use object_store::ObjectMeta;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::error::Result;
use crate::storage::Location;
use crate::{err, types};

const NULL_FOLDER: &str = "__HIVE_DEFAULT_PARTITION__";
/// File systems allow 255 bytes. The log holds the true value, so a folder's name may be cut short.
const LONGEST_FOLDER: usize = 200;

const ESCAPED_IN_FOLDER: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
const ESCAPED_IN_URL: &AsciiSet = &ESCAPED_IN_FOLDER.remove(b'/').remove(b'=');

/// Reads the log's values of one column. The protocol makes an empty string NULL, for every type.
pub fn parse<'a>(values: impl Iterator<Item = Option<&'a str>>, data_type: &DataType) -> Result<ArrayRef> {
    let text: StringArray = values.map(|value| value.filter(|text| !text.is_empty())).collect();
    cast_with_options(&text, data_type, &CastOptions { safe: false, ..CastOptions::default() }).map_err(|_| {
        err!(DataCorrupted, "a partition value in the table's Delta log is not a {}", types::sql_name(data_type))
    })
}

/// The log's text for one value.
pub fn format(array: &dyn Array, row: usize) -> Result<Option<String>> {
    if array.is_null(row) {
        return Ok(None);
    }
    let text = match array.data_type() {
        DataType::Binary => String::from_utf8(array.as_binary::<i32>().value(row).to_vec())
            .map_err(|_| err!(CharacterNotInRepertoire, "a binary partition value must be valid UTF-8"))?,
        data_type => {
            let options = FormatOptions::new()
                .with_display_error(false)
                .with_timestamp_format(Some("%Y-%m-%d %H:%M:%S%.6f"))
                .with_timestamp_tz_format(Some("%Y-%m-%dT%H:%M:%S%.6fZ"));
            let text = ArrayFormatter::try_new(array, &options)?.value(row).try_to_string()?;
            if data_type.is_floating() { text.replace("inf", "Infinity") } else { text }
        }
    };
    Ok(Some(text).filter(|text| !text.is_empty()))
}

/// `name=value`, as Hive lays partitions out.
pub fn folder(name: &str, value: Option<&str>) -> String {
    let escape = |text| utf8_percent_encode(text, ESCAPED_IN_FOLDER);
    let mut folder = format!("{}={}", escape(name), escape(value.unwrap_or(NULL_FOLDER)));
    folder.truncate(LONGEST_FOLDER);
    folder
}

/// The columns that the `name=value` folders above some files give, each with a value for each file.
pub struct Folders(pub Vec<(String, Vec<Option<String>>)>);

impl Folders {
    pub fn of(root: &Location, files: &[ObjectMeta]) -> Self {
        let mut columns: Vec<(String, Vec<_>)> = Vec::new();
        for (index, file) in files.iter().enumerate() {
            let mut folders = root.steps_to(&file.location);
            folders.pop();
            for (name, value) in folders.iter().filter_map(|folder| parse_folder(folder)) {
                let place = columns.iter().position(|(known, _)| types::same_name(known, &name)).unwrap_or_else(|| {
                    columns.push((name, vec![None; files.len()]));
                    columns.len() - 1
                });
                columns[place].1[index] = value;
            }
        }
        Self(columns)
    }
}

/// The narrowest type that gives every value back as it is spelt, so that `007` stays a string.
pub fn infer(values: &[Option<String>]) -> DataType {
    let fits = |data_type: &DataType| {
        parse(values.iter().map(Option::as_deref), data_type).is_ok_and(|parsed| {
            values.iter().enumerate().all(|(row, value)| format(&parsed, row).is_ok_and(|text| text == *value))
        })
    };
    [DataType::Int32, DataType::Int64, DataType::Date32].into_iter().find(fits).unwrap_or(types::STRING)
}

/// The name and value in a `name=value` folder.
fn parse_folder(folder: &str) -> Option<(String, Option<String>)> {
    let (name, value) = folder.split_once('=')?;
    let unescape = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    (!name.is_empty()).then(|| (unescape(name), (value != NULL_FOLDER).then(|| unescape(value))))
}

/// A path beneath the table as the log names it. The log holds URLs, so the escapes in folder names are escaped again.
pub fn log_path(relative: &str) -> String {
    utf8_percent_encode(relative, ESCAPED_IN_URL).to_string()
}
