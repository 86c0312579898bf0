//! The definition of a table, and changes to its columns.

use sqlparser::ast::{DataType, Expr, Query};

use super::{AsOf, CreateMode, Name, Properties, Source};

/// `CREATE [OR REPLACE] [EXTERNAL] TABLE` or `REPLACE TABLE`.
#[derive(Debug, Clone, PartialEq)]
pub struct CreateTable {
    pub name: Name,
    pub mode: CreateMode,
    pub external: bool,
    /// `Some` for a temporary table.
    pub temporary: Option<OnCommit>,
    /// Ends with the columns that a Spark-style `PARTITIONED BY (ds STRING)` defines.
    pub columns: Vec<Column>,
    /// The table's constraints and those written beside a column.
    pub constraints: Vec<Constraint>,
    pub clauses: TableClauses,
    /// `LIKE t`, which excludes `columns` and `query`.
    pub like: Option<Name>,
    /// `AS query`
    pub query: Option<Box<Query>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum OnCommit {
    Preserve,
    Drop,
}

/// What may follow a table's columns, in any order.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct TableClauses {
    /// `USING format`, in lower case.
    pub format: Option<String>,
    pub location: Option<String>,
    pub partitioned_by: Vec<Name>,
    /// In place of that after `USING ICEBERG`.
    pub transforms: Vec<PartitionTransform>,
    pub cluster_by: Vec<Name>,
    pub comment: Option<String>,
    pub properties: Properties,
    pub options: Properties,
    /// In place of those after the name of a database.
    pub login: Vec<(String, super::Confidential)>,
    pub row_filter: Option<PolicyCall>,
}

impl TableClauses {
    pub fn is_in_a_database(&self) -> bool {
        matches!(self.format.as_deref(), Some("jdbc" | "postgresql" | "mysql" | "snowflake"))
    }
}

/// `column`, `function(column)` or `function(width, column)`
#[derive(Debug, Clone, PartialEq)]
pub struct PartitionTransform {
    pub function: Option<Name>,
    pub width: Option<u32>,
    pub column: Name,
}

/// `CREATE TABLE t [DEEP | SHALLOW] CLONE source [VERSION AS OF ...] [TBLPROPERTIES (...)] [LOCATION '...']`
#[derive(Debug, Clone, PartialEq)]
pub struct CloneTable {
    pub name: Name,
    pub mode: CreateMode,
    pub shallow: bool,
    pub source: Name,
    pub as_of: Option<AsOf>,
    pub location: Option<String>,
    pub properties: Properties,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Column {
    /// One part, except in ADD COLUMN, where it may be the path of a new struct field.
    pub name: Name,
    pub data_type: DataType,
    pub not_null: bool,
    pub comment: Option<String>,
    pub value: Option<ColumnValue>,
    pub mask: Option<PolicyCall>,
}

/// Where a column's value comes from when a write gives none.
#[derive(Debug, Clone, PartialEq)]
pub enum ColumnValue {
    Default(Source<Expr>),
    /// `GENERATED ALWAYS AS (...)`
    Generated(Source<Expr>),
    /// `GENERATED ALWAYS | BY DEFAULT AS IDENTITY [(START WITH 1 INCREMENT BY 1)]`. `step` is never 0.
    Identity {
        always: bool,
        start: i64,
        step: i64,
    },
}

/// `ROW FILTER f ON (arguments)` or `MASK f [USING COLUMNS (arguments)]`.
#[derive(Debug, Clone, PartialEq)]
pub struct PolicyCall {
    pub function: Name,
    pub arguments: Vec<PolicyArgument>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum PolicyArgument {
    /// A column, or in CREATE POLICY an alias from MATCH COLUMNS.
    Column(Name),
    /// Any other expression. The binder checks that it is constant.
    Constant(Box<Source<Expr>>),
}

#[derive(Debug, Clone, PartialEq)]
pub struct Constraint {
    pub name: Option<String>,
    pub kind: ConstraintKind,
    /// Upper-case options of a key: `NOT ENFORCED`, `RELY`, `MATCH FULL`...
    pub options: Vec<String>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum ConstraintKind {
    Check(Box<Source<Expr>>),
    PrimaryKey(Vec<Name>),
    /// `parent_columns` is empty when the parent's primary key is meant.
    ForeignKey {
        columns: Vec<Name>,
        parent: Name,
        parent_columns: Vec<Name>,
    },
}

/// One column of `ADD COLUMNS`.
#[derive(Debug, Clone, PartialEq)]
pub struct NewColumn {
    pub column: Column,
    /// `None` is last.
    pub place: Option<ColumnPlace>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum ColumnPlace {
    First,
    After(Name),
}

/// One change of `ALTER | CHANGE COLUMN`.
#[derive(Debug, Clone, PartialEq)]
pub struct AlterColumn {
    pub column: Name,
    pub change: ColumnChange,
}

#[derive(Debug, Clone, PartialEq)]
pub enum ColumnChange {
    SetType(DataType),
    SetNotNull,
    DropNotNull,
    SetDefault(Box<Source<Expr>>),
    DropDefault,
    /// `None` for `COMMENT ON COLUMN ... IS NULL`.
    SetComment(Option<String>),
    Move(ColumnPlace),
    SyncIdentity,
    SetMask(PolicyCall),
    DropMask,
    SetTags(Properties),
    UnsetTags(Vec<String>),
}
