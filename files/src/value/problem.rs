//! Why a value was not read, and what to tell the user.

use arrow_schema::DataType;

use crate::columns::{Planned, Source, sql_name};
use crate::error::shown;
use crate::{Error, ErrorKind};

pub enum Problem {
    NotOfType,
    OutOfRange,
    LosesDigits,
    LosesTime,
    LosesOffset,
    OtherMark,
    OtherOrder,
    AmbiguousNumber,
    AmbiguousDate,
    /// A field that the columns have no place for.
    Unexpected,
    Repeated,
    /// Not the value's fault, and the end of the read in any mode.
    Failed(Box<Error>),
}

impl Problem {
    pub fn is_ambiguity(&self) -> bool {
        matches!(self, Self::AmbiguousNumber | Self::AmbiguousDate)
    }

    /// `data_type` is that of the value, which may be a field deep inside `column`.
    pub fn explain(self, text: &str, data_type: &DataType, column: Option<&Planned>) -> Error {
        const RESCUE: &str = "keep such values with rescuedDataColumn => '_rescued_data'";
        const MARKS: &str = "Give locale => 'en-US' for a decimal point, or locale => 'de-DE' for a decimal comma.";
        let (value, name) = (shown(text), sql_name(data_type));
        let orders = match data_type {
            DataType::Date32 => {
                "Give dateFormat => 'd/M/yyyy' or dateFormat => 'M/d/yyyy', or locale => 'en-GB' or 'en-US'."
            }
            _ => "Give locale => 'en-GB' or 'en-US', or a pattern such as timestampFormat => 'd/M/yyyy H:mm'.",
        };
        let retype = match column {
            Some(Planned { field, source: Source::Inferred }) => format!(
                "The type was inferred from a sample. Give another, as in schemaHints => '`{}` STRING', or {RESCUE}.",
                field.name()
            ),
            None => format!("Add it with schemaHints => '...', or {RESCUE}."),
            _ => format!("Correct the file or the column's type, or {RESCUE}."),
        };
        let kind = if self.is_ambiguity() { ErrorKind::Ambiguous } else { ErrorKind::BadValue };
        let (message, hint) = match self {
            Self::Failed(error) => return *error,
            Self::NotOfType => (format!("{value} is not a valid {name}"), retype.as_str()),
            Self::OutOfRange => (format!("{value} is out of range for {name}"), retype.as_str()),
            Self::LosesDigits => (format!("{value} would lose digits as {name}"), retype.as_str()),
            Self::LosesTime => (format!("{value} would lose its time of day as {name}"), retype.as_str()),
            Self::LosesOffset => (format!("{value} would lose its offset as {name}"), retype.as_str()),
            Self::Unexpected => (format!("{value} is in a field that the schema lacks"), retype.as_str()),
            Self::Repeated => ("the record has this field twice".to_owned(), "Names ignore case. Rename one of them."),
            Self::OtherMark => (format!("{value} does not use the decimal mark expected in this file"), MARKS),
            Self::OtherOrder => (format!("{value} does not have day and month in the expected order"), orders),
            Self::AmbiguousNumber => {
                (format!("{value} is ambiguous: its mark may be for decimals or thousands"), MARKS)
            }
            Self::AmbiguousDate => (format!("{value} is ambiguous: the day or the month may come first"), orders),
        };
        Error::new(kind, message).hint(hint)
    }
}
