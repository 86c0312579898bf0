//! Statements that change rows.

use sqlparser::ast::{Expr, Query, TableFactor, With};

use super::Name;

/// `[WITH ...] INSERT INTO | OVERWRITE [TABLE] t [PARTITION (...)] [(columns) | BY NAME] [REPLACE WHERE ...] query`
#[derive(Debug, Clone, PartialEq)]
pub struct Insert {
    /// A WITH before the statement. `source` may have another.
    pub with: Option<With>,
    pub table: Name,
    pub mode: InsertMode,
    pub partition: Vec<PartitionValue>,
    /// Empty when there is no list.
    pub columns: Vec<Name>,
    pub by_name: bool,
    /// A value may be the keyword DEFAULT: see [`crate::is_default`].
    pub source: Box<Query>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum InsertMode {
    Append,
    Overwrite,
    ReplaceWhere(Box<Expr>),
}

/// One entry of `PARTITION (a = 1, b)`.
#[derive(Debug, Clone, PartialEq)]
pub struct PartitionValue {
    pub column: Name,
    pub value: Option<Expr>,
}

/// The table that UPDATE, DELETE or MERGE changes.
#[derive(Debug, Clone, PartialEq)]
pub struct Target {
    pub name: Name,
    pub alias: Option<String>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Assignment {
    /// A column or a struct field, which the table's name or alias may qualify.
    pub column: Name,
    /// May be the keyword DEFAULT: see [`crate::is_default`].
    pub value: Expr,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Update {
    pub with: Option<With>,
    pub target: Target,
    pub assignments: Vec<Assignment>,
    pub condition: Option<Expr>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Delete {
    pub with: Option<With>,
    pub target: Target,
    pub condition: Option<Expr>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Merge {
    pub with: Option<With>,
    /// Written as `UPDATE ... FROM`.
    pub is_update: bool,
    pub schema_evolution: bool,
    pub target: Target,
    pub source: TableFactor,
    pub on: Expr,
    /// At least one, as written. Only the last of each kind can lack a condition.
    pub clauses: Vec<MergeClause>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct MergeClause {
    pub kind: MergeKind,
    pub condition: Option<Expr>,
    /// Always one that `kind` allows.
    pub action: MergeAction,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MergeKind {
    Matched,
    /// `NOT MATCHED [BY TARGET]`
    NotMatched,
    NotMatchedBySource,
}

#[derive(Debug, Clone, PartialEq)]
pub enum MergeAction {
    Delete,
    Update(Vec<Assignment>),
    /// `UPDATE SET * [EXCEPT (...)]`
    UpdateAll {
        except: Vec<Name>,
    },
    /// `INSERT [(columns)] VALUES (...)`. `columns` is empty, or as long as `values`.
    Insert {
        columns: Vec<Name>,
        values: Vec<Expr>,
    },
    /// `INSERT * [EXCEPT (...)]`
    InsertAll {
        except: Vec<Name>,
    },
}

/// PostgreSQL's COPY, to or from the client.
#[derive(Debug, Clone, PartialEq)]
pub struct Copy {
    pub direction: CopyDirection,
    /// By lower-case name. One without a value has `true`, and a list of columns is given once for each.
    pub options: Vec<(String, String)>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum CopyDirection {
    FromClient { table: Name, columns: Vec<Name> },
    ToClient(Box<Query>),
}
