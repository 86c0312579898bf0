//! Pipelines, and the datasets and flows that they declare.

use sqlparser::ast::{Expr, FunctionArg, Query, TableFactor};

use super::{Column, Constraint, CreateMode, Merge, Name, ObjectKind, Properties, Schedule, Source, TableClauses};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DatasetKind {
    StreamingTable,
    /// Also spelt LIVE TABLE.
    MaterializedView,
    /// A LIVE VIEW, which only its own pipeline can read.
    View,
}

impl DatasetKind {
    pub fn keyword(self) -> &'static str {
        match self {
            Self::StreamingTable => "STREAMING TABLE",
            Self::MaterializedView => "MATERIALIZED VIEW",
            Self::View => "LIVE VIEW",
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct CreateDataset {
    pub kind: DatasetKind,
    pub name: Name,
    pub mode: CreateMode,
    /// `CREATE OR REFRESH`
    pub or_refresh: bool,
    /// PRIVATE or TEMPORARY.
    pub is_private: bool,
    /// All that follows the name. [`crate::parse_dataset`] reads its text.
    pub body: Source<DatasetBody>,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct DatasetBody {
    /// One that is listed without a type has `DataType::Unspecified`.
    pub columns: Vec<Column>,
    pub constraints: Vec<Constraint>,
    pub expectations: Vec<Expectation>,
    pub clauses: TableClauses,
    /// The arguments of `TO KAFKA (...)`.
    pub sink: Option<Vec<FunctionArg>>,
    pub schedule: Option<Schedule>,
    /// `None` for a streaming table that only other statements feed.
    pub input: Option<FlowInput>,
}

/// `CONSTRAINT name EXPECT (condition) [ON VIOLATION DROP ROW | FAIL UPDATE]`
#[derive(Debug, Clone, PartialEq)]
pub struct Expectation {
    pub name: String,
    pub condition: Source<Expr>,
    pub on_violation: OnViolation,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum OnViolation {
    Keep,
    DropRow,
    FailUpdate,
}

#[derive(Debug, Clone, PartialEq)]
pub enum FlowInput {
    Query(Box<Query>),
    Changes(Box<ApplyChanges>),
    Merge(Box<Merge>),
}

/// CREATE FLOW, or an APPLY CHANGES that stands alone.
#[derive(Debug, Clone, PartialEq)]
pub struct CreateFlow {
    pub name: Option<Name>,
    pub comment: Option<String>,
    pub target: Name,
    /// It runs in one update only, until the next full refresh.
    pub once: bool,
    pub input: FlowInput,
}

/// What follows the target of APPLY CHANGES or AUTO CDC.
#[derive(Debug, Clone, PartialEq)]
pub struct ApplyChanges {
    pub source: TableFactor,
    pub keys: Vec<Name>,
    /// WHERE
    pub filter: Option<Expr>,
    /// The columns of IGNORE NULL UPDATES.
    pub ignore_nulls: Option<ColumnChoice>,
    pub delete_when: Option<Expr>,
    pub truncate_when: Option<Expr>,
    pub sequence: Expr,
    pub columns: ColumnChoice,
    /// For SCD type 2, the columns whose changes start a new version.
    pub history: Option<ColumnChoice>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum ColumnChoice {
    Only(Vec<Name>),
    /// `* [EXCEPT (...)]`
    Except(Vec<Name>),
}

/// `CREATE [OR REPLACE] PIPELINE name FROM 'path' [WITH (...)] [COMMENT '...'] [SCHEDULE ...]`
#[derive(Debug, Clone, PartialEq)]
pub struct CreatePipeline {
    pub name: Name,
    pub mode: CreateMode,
    pub source: String,
    pub parameters: Properties,
    pub schedule: Option<Schedule>,
    pub comment: Option<String>,
}

/// `REFRESH PIPELINE | STREAMING TABLE | MATERIALIZED VIEW | TABLE name [FULL]`
#[derive(Debug, Clone, PartialEq)]
pub struct Refresh {
    pub kind: ObjectKind,
    pub name: Name,
    pub full: bool,
}
