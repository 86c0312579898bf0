//! Statements that look after a Delta table.

use std::time::Duration;

use sqlparser::ast::Expr;

use super::{Column, Name};

/// An earlier state of a table, in RESTORE and CLONE.
#[derive(Debug, Clone, PartialEq)]
pub enum AsOf {
    Version(Box<Expr>),
    Timestamp(Box<Expr>),
}

/// `OPTIMIZE t [FULL] [WHERE ...] [ZORDER BY (...)]`
#[derive(Debug, Clone, PartialEq)]
pub struct Optimize {
    pub table: Name,
    pub full: bool,
    pub condition: Option<Expr>,
    pub zorder_by: Vec<Name>,
}

/// `VACUUM t [FULL | LITE] [RETAIN n HOURS | DAYS] [DRY RUN]`
#[derive(Debug, Clone, PartialEq)]
pub struct Vacuum {
    pub table: Name,
    pub lite: bool,
    pub retain: Option<Duration>,
    pub dry_run: bool,
}

/// ``CONVERT TO DELTA parquet.`path` [NO STATISTICS] [PARTITIONED BY (column type, ...)]``
#[derive(Debug, Clone, PartialEq)]
pub struct ConvertToDelta {
    pub table: Name,
    pub collect_statistics: bool,
    pub partitioned_by: Vec<Column>,
}
