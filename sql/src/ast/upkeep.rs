//! Statements that look after a Delta table.

use std::time::Duration;

use sqlparser::ast::{Expr, Query};

use super::{Column, CreateView, Name};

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

/// `ANALYZE [TABLE] t ...` and `ANALYZE TABLES [IN schema] ...`
#[derive(Debug, Clone, PartialEq)]
pub struct Analyze {
    pub of: Analyzed,
    /// False for NOSCAN.
    pub scans: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Analyzed {
    /// With no columns, all of them.
    Table { name: Name, columns: Vec<Name> },
    /// `None` for the current one.
    Schema(Option<Name>),
}

#[derive(Debug, Clone, PartialEq)]
pub enum Cache {
    /// `CACHE [LAZY] TABLE t [[AS] query]`. With a query, `t` is a new temporary view.
    Table { name: Name, view: Option<Box<CreateView>>, is_lazy: bool },
    /// `CACHE SELECT ...`
    Query(Box<Query>),
    /// `UNCACHE TABLE [IF EXISTS] t`
    Evict { name: Name, if_exists: bool },
    /// `CLEAR CACHE`
    Clear,
}
