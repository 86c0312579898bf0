//! Partition values: between the log's text, typed values and folder names.

use datafusion::arrow::array::{Array, ArrayRef, AsArray, StringArray};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::DataType;
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::error::Result;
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

/// The name and value in a `name=value` folder.
pub fn parse_folder(folder: &str) -> Option<(String, Option<String>)> {
    let (name, value) = folder.split_once('=')?;
    let unescape = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    Some((unescape(name), (value != NULL_FOLDER).then(|| unescape(value))))
}

/// A path beneath the table as the log names it. The log holds URLs, so the escapes in folder names are escaped again.
pub fn log_path(relative: &str) -> String {
    utf8_percent_encode(relative, ESCAPED_IN_URL).to_string()
}
