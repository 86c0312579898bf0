//! The error that every layer returns, and the one map from what went wrong to its SQLSTATE.
//!
//! An [`Error`] crosses DataFusion and Arrow inside their `External` variants and comes out whole, so no caller ever
//! matches on message text.

use std::panic::AssertUnwindSafe;

use datafusion::arrow::error::ArrowError;
use datafusion::error::DataFusionError;
use datafusion::parquet::errors::ParquetError;
use futures::FutureExt;
use serde::{Deserialize, Serialize};
use tarn_catalog::{CatalogError, ObjectType};
use tarn_sql::{ParseError, ParseErrorKind};

pub type Result<T, E = Error> = std::result::Result<T, E>;

macro_rules! conditions {
    ($($name:ident = $sqlstate:literal,)*) => {
        /// What went wrong, under PostgreSQL's name for it.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
        pub enum Condition { $($name,)* }

        impl Condition {
            pub fn sqlstate(self) -> &'static str {
                match self { $(Self::$name => $sqlstate,)* }
            }

            pub fn of_sqlstate(sqlstate: &str) -> Option<Self> {
                match sqlstate { $($sqlstate => Some(Self::$name),)* _ => None }
            }
        }
    };
}

conditions! {
    SqlclientUnableToEstablishSqlconnection = "08001",
    ConnectionFailure = "08006",
    ProtocolViolation = "08P01",
    FeatureNotSupported = "0A000",
    InvalidGrantOperation = "0LP01",
    CardinalityViolation = "21000",
    DataException = "22000",
    StringDataRightTruncation = "22001",
    NumericValueOutOfRange = "22003",
    NullValueNotAllowed = "22004",
    InvalidDatetimeFormat = "22007",
    DatetimeFieldOverflow = "22008",
    SubstringError = "22011",
    DivisionByZero = "22012",
    InvalidRegularExpression = "2201B",
    InvalidArgumentForLogarithm = "2201E",
    InvalidArgumentForPowerFunction = "2201F",
    CharacterNotInRepertoire = "22021",
    InvalidParameterValue = "22023",
    InvalidEscapeSequence = "22025",
    ArraySubscriptError = "2202E",
    InvalidTextRepresentation = "22P02",
    InvalidBinaryRepresentation = "22P03",
    BadCopyFileFormat = "22P04",
    NonstandardUseOfEscapeCharacter = "22P06",
    UntranslatableCharacter = "22P05",
    NotNullViolation = "23502",
    CheckViolation = "23514",
    ActiveSqlTransaction = "25001",
    ReadOnlySqlTransaction = "25006",
    NoActiveSqlTransaction = "25P01",
    InFailedSqlTransaction = "25P02",
    IdleInTransactionSessionTimeout = "25P03",
    InvalidSqlStatementName = "26000",
    InvalidAuthorizationSpecification = "28000",
    InvalidPassword = "28P01",
    DependentObjectsStillExist = "2BP01",
    InvalidCursorName = "34000",
    InvalidSavepointSpecification = "3B001",
    InvalidCatalogName = "3D000",
    InvalidSchemaName = "3F000",
    SerializationFailure = "40001",
    StatementCompletionUnknown = "40003",
    InsufficientPrivilege = "42501",
    SyntaxError = "42601",
    InvalidName = "42602",
    DuplicateColumn = "42701",
    AmbiguousColumn = "42702",
    UndefinedColumn = "42703",
    UndefinedObject = "42704",
    DuplicateObject = "42710",
    DuplicateAlias = "42712",
    DuplicateFunction = "42723",
    GroupingError = "42803",
    DatatypeMismatch = "42804",
    WrongObjectType = "42809",
    CannotCoerce = "42846",
    UndefinedFunction = "42883",
    GeneratedAlways = "428C9",
    ReservedName = "42939",
    UndefinedTable = "42P01",
    UndefinedParameter = "42P02",
    DuplicateCursor = "42P03",
    DuplicateDatabase = "42P04",
    DuplicatePreparedStatement = "42P05",
    DuplicateSchema = "42P06",
    DuplicateTable = "42P07",
    InvalidColumnReference = "42P10",
    InvalidFunctionDefinition = "42P13",
    InvalidTableDefinition = "42P16",
    InvalidObjectDefinition = "42P17",
    WindowingError = "42P20",
    InsufficientResources = "53000",
    DiskFull = "53100",
    OutOfMemory = "53200",
    TooManyConnections = "53300",
    ProgramLimitExceeded = "54000",
    StatementTooComplex = "54001",
    ObjectNotInPrerequisiteState = "55000",
    ObjectInUse = "55006",
    CantChangeRuntimeParam = "55P02",
    QueryCanceled = "57014",
    AdminShutdown = "57P01",
    CannotConnectNow = "57P03",
    IoError = "58030",
    UndefinedFile = "58P01",
    ConfigFileError = "F0000",
    FdwError = "HV000",
    RaiseException = "P0001",
    Internal = "XX000",
    DataCorrupted = "XX001",
}

#[derive(Debug, Clone, thiserror::Error, Serialize, Deserialize)]
#[error("{message}")]
pub struct Error {
    pub condition: Condition,
    pub message: String,
    /// The next step, when there is one.
    pub hint: Option<String>,
    /// One-based, in characters of the text that the client sent.
    pub position: Option<usize>,
}

impl Error {
    pub fn new(condition: Condition, message: impl Into<String>) -> Self {
        Self { condition, message: message.into(), hint: None, position: None }
    }

    /// Refuses something by name.
    pub fn unsupported(what: impl std::fmt::Display) -> Self {
        Self::new(Condition::FeatureNotSupported, format!("{what} is not supported"))
    }

    pub fn cancelled() -> Self {
        Self::new(Condition::QueryCanceled, "canceling statement due to user request")
    }

    pub fn hint(mut self, hint: impl Into<String>) -> Self {
        self.hint = Some(hint.into());
        self
    }

    /// Sets the position, unless a more exact one is already known.
    pub fn at(mut self, position: Option<usize>) -> Self {
        self.position = self.position.or(position);
        self
    }

    /// Classifies a library's error by the innermost cause that says what went wrong.
    fn from_causes(outer: &(dyn std::error::Error + 'static), otherwise: Condition) -> Self {
        let mut found = Self::new(otherwise, outer.to_string());
        for cause in std::iter::successors(Some(outer), |error| cause_of(*error)) {
            if let Some(ours) = cause.downcast_ref::<Self>() {
                return ours.clone();
            }
            let classified = None
                .or_else(|| cause.downcast_ref().and_then(classify_engine))
                .or_else(|| cause.downcast_ref().and_then(classify_arrow))
                .or_else(|| cause.downcast_ref().map(classify_parquet))
                .or_else(|| cause.downcast_ref().map(classify_store))
                .or_else(|| cause.downcast_ref().and_then(classify_io));
            found = classified.unwrap_or(found);
        }
        found
    }
}

/// Turns a panic into an error, for work whose failure must be followed by something.
pub async fn without_panic<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let outcome = AssertUnwindSafe(work).catch_unwind().await;
    outcome.unwrap_or_else(|_| Err(Error::new(Condition::Internal, "a task panicked")))
}

/// `err!(UndefinedTable, "table {name} does not exist")` makes an [`Error`].
#[macro_export]
macro_rules! err {
    ($condition:ident, $($message:tt)+) => {
        $crate::error::Error::new($crate::error::Condition::$condition, format!($($message)+))
    };
}

/// Returns the [`err!`] of the same arguments.
#[macro_export]
macro_rules! bail {
    ($($arguments:tt)+) => {
        return Err($crate::err!($($arguments)+).into())
    };
}

/// An I/O error's `source` passes over the error that it wraps.
fn cause_of<'a>(error: &'a (dyn std::error::Error + 'static)) -> Option<&'a (dyn std::error::Error + 'static)> {
    match error.downcast_ref::<std::io::Error>().and_then(std::io::Error::get_ref) {
        Some(wrapped) => Some(wrapped),
        None => error.source(),
    }
}

fn classify_engine(error: &DataFusionError) -> Option<Error> {
    let condition = match error {
        DataFusionError::NotImplemented(_) | DataFusionError::Plan(_) => Condition::FeatureNotSupported,
        DataFusionError::Execution(_) => Condition::DataException,
        DataFusionError::ResourcesExhausted(text) => {
            let hint = "Read less at once, or ask an admin to raise --memory-limit or --spill-limit.";
            return Some(Error::new(Condition::OutOfMemory, text).hint(hint));
        }
        _ => return None,
    };
    Some(Error::new(condition, error.message()))
}

fn classify_arrow(error: &ArrowError) -> Option<Error> {
    Some(match error {
        ArrowError::DivideByZero => err!(DivisionByZero, "division by zero"),
        ArrowError::ArithmeticOverflow(text) => Error::new(Condition::NumericValueOutOfRange, text),
        ArrowError::CastError(text) | ArrowError::ParseError(text) => {
            Error::new(Condition::InvalidTextRepresentation, text)
        }
        ArrowError::ComputeError(text)
        | ArrowError::InvalidArgumentError(text)
        | ArrowError::CsvError(text)
        | ArrowError::JsonError(text) => Error::new(Condition::DataException, text),
        ArrowError::NotYetImplemented(text) => Error::new(Condition::FeatureNotSupported, text),
        ArrowError::MemoryError(text) => Error::new(Condition::OutOfMemory, text),
        // Arrow itself writes only spill files, and this is how DataFusion refuses one more byte of them.
        ArrowError::IoError(_, error) if error.kind() == std::io::ErrorKind::Other => {
            err!(DiskFull, "the space for spill files is used up").hint("--spill-limit sets how much there is.")
        }
        ArrowError::ParquetError(text) => Error::new(Condition::DataCorrupted, text),
        _ => return None,
    })
}

fn classify_parquet(error: &ParquetError) -> Error {
    match error {
        ParquetError::NYI(what) => Error::unsupported(what),
        _ => err!(DataCorrupted, "{error}"),
    }
}

fn classify_store(error: &object_store::Error) -> Error {
    match error {
        object_store::Error::NotFound { path, .. } => err!(UndefinedFile, "file {path} does not exist"),
        object_store::Error::PermissionDenied { .. } | object_store::Error::Unauthenticated { .. } => {
            err!(IoError, "the object store refused access").hint("Check the storage credential of this location.")
        }
        _ => err!(IoError, "{error}"),
    }
}

fn classify_io(error: &std::io::Error) -> Option<Error> {
    use std::io::ErrorKind::{QuotaExceeded, StorageFull};
    matches!(error.kind(), StorageFull | QuotaExceeded).then(|| err!(DiskFull, "could not write: {error}"))
}

macro_rules! from_library {
    ($($library:ty => $otherwise:ident,)*) => {$(
        impl From<$library> for Error {
            fn from(error: $library) -> Self {
                Self::from_causes(&error, Condition::$otherwise)
            }
        }
    )*};
}

from_library! {
    DataFusionError => Internal,
    ArrowError => Internal,
    ParquetError => DataCorrupted,
    object_store::Error => IoError,
    std::io::Error => IoError,
    tokio::task::JoinError => Internal,
}

impl From<Error> for DataFusionError {
    fn from(error: Error) -> Self {
        Self::External(Box::new(error))
    }
}

impl From<Error> for object_store::Error {
    fn from(error: Error) -> Self {
        Self::Generic { store: "Tarn", source: Box::new(error) }
    }
}

impl From<Error> for ArrowError {
    fn from(error: Error) -> Self {
        Self::ExternalError(Box::new(error))
    }
}

impl From<ParseError> for Error {
    fn from(error: ParseError) -> Self {
        let condition = match error.kind {
            ParseErrorKind::Syntax => Condition::SyntaxError,
            ParseErrorKind::Unsupported => Condition::FeatureNotSupported,
            ParseErrorKind::TooComplex => Condition::StatementTooComplex,
            ParseErrorKind::TooLong => Condition::ProgramLimitExceeded,
            ParseErrorKind::InvalidEscape => Condition::InvalidEscapeSequence,
            ParseErrorKind::BackslashQuote => Condition::NonstandardUseOfEscapeCharacter,
        };
        Self { condition, message: error.message, hint: error.hint, position: error.position }
    }
}

impl From<CatalogError> for Error {
    fn from(error: CatalogError) -> Self {
        use CatalogError as Catalog;
        let condition = match &error {
            Catalog::Undefined(object) => match object.object_type {
                ObjectType::Catalog => Condition::InvalidCatalogName,
                ObjectType::Schema => Condition::InvalidSchemaName,
                ObjectType::Table | ObjectType::View => Condition::UndefinedTable,
                ObjectType::Function => Condition::UndefinedFunction,
                _ => Condition::UndefinedObject,
            },
            Catalog::Duplicate(object) => match object.object_type {
                ObjectType::Catalog => Condition::DuplicateDatabase,
                ObjectType::Schema => Condition::DuplicateSchema,
                ObjectType::Table | ObjectType::View | ObjectType::MaterializedView | ObjectType::StreamingTable => {
                    Condition::DuplicateTable
                }
                ObjectType::Function => Condition::DuplicateFunction,
                _ => Condition::DuplicateObject,
            },
            Catalog::UndefinedPrincipal(_) | Catalog::UndefinedToken(_) => Condition::UndefinedObject,
            Catalog::DuplicatePrincipal(_) => Condition::DuplicateObject,
            Catalog::Vanished(_) => Condition::SerializationFailure,
            Catalog::DuplicateId(_) => Condition::Internal,
            Catalog::IdsExhausted => Condition::ProgramLimitExceeded,
            Catalog::InvalidName { .. } => Condition::InvalidName,
            Catalog::ReservedName(_) | Catalog::BuiltIn(_) => Condition::ReservedName,
            Catalog::WrongObjectType { .. } | Catalog::WrongPrincipalType { .. } => Condition::WrongObjectType,
            Catalog::LocationOverlap { .. } | Catalog::InvalidPolicy(_) => Condition::InvalidObjectDefinition,
            Catalog::NotEmpty(_)
            | Catalog::DependentObjects { .. }
            | Catalog::KeyInUse { .. }
            | Catalog::OwnsObjects { .. } => Condition::DependentObjectsStillExist,
            Catalog::LastAdmin | Catalog::NewerSchema { .. } => Condition::ObjectNotInPrerequisiteState,
            Catalog::MembershipCycle { .. }
            | Catalog::InapplicablePrivilege { .. }
            | Catalog::InapplicableColumnGrant => Condition::InvalidGrantOperation,
            Catalog::UnknownPrivilege(_) => Condition::SyntaxError,
            Catalog::PermissionDenied(_)
            | Catalog::NotOwner(_)
            | Catalog::NotAdmin
            | Catalog::TransferDenied(_)
            | Catalog::PathDenied { .. }
            | Catalog::OwnerDenied(_)
            | Catalog::ConflictingRowFilters(_)
            | Catalog::ConflictingMasks(_)
            | Catalog::UnusablePolicy { .. } => Condition::InsufficientPrivilege,
            Catalog::Corrupt(_) => Condition::DataCorrupted,
            Catalog::Database(_) | Catalog::Io(_) => Condition::IoError,
            Catalog::InvalidUrl(_) => Condition::ConfigFileError,
            Catalog::Unreachable(_) | Catalog::LeaseLost => Condition::CannotConnectNow,
            Catalog::InDoubt(_) => Condition::StatementCompletionUnknown,
            Catalog::Occupied => Condition::DuplicateDatabase,
            Catalog::Closed => Condition::AdminShutdown,
        };
        Self { condition, message: error.to_string(), hint: error.hint(), position: None }
    }
}
