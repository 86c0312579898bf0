//! Creating catalogs, schemas, views, functions and locations; altering and dropping anything.

use sqlparser::ast::{DataType, Expr, Query};

use super::{
    AlterColumn, Constraint, CreateMode, Member, Name, NewColumn, ObjectKind, PolicyCall, Properties, ScheduleChange,
    ShareTable, Source, UserOption,
};

/// CREATE CATALOG, CREATE SCHEMA or CREATE SECRET SCOPE.
#[derive(Debug, Clone, PartialEq)]
pub struct CreateNamespace {
    pub name: Name,
    pub if_not_exists: bool,
    pub comment: Option<String>,
    /// `[MANAGED] LOCATION '...'`
    pub location: Option<String>,
    /// `WITH DBPROPERTIES (...)`
    pub properties: Properties,
}

#[derive(Debug, Clone, PartialEq)]
pub struct CreateView {
    pub name: Name,
    pub mode: CreateMode,
    pub temporary: bool,
    /// Empty when there is no list.
    pub columns: Vec<ViewColumn>,
    pub comment: Option<String>,
    pub properties: Properties,
    pub query: Source<Box<Query>>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct ViewColumn {
    pub name: Name,
    pub comment: Option<String>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct CreateFunction {
    pub name: Name,
    pub mode: CreateMode,
    pub temporary: bool,
    /// Those with a default come last.
    pub parameters: Vec<Parameter>,
    pub comment: Option<String>,
    /// `[NOT] DETERMINISTIC`
    pub deterministic: Option<bool>,
    /// `READS SQL DATA` is true, `CONTAINS SQL` false.
    pub reads_data: Option<bool>,
    pub body: FunctionBody,
}

/// A function's parameter, or a column of its result (which has no default).
#[derive(Debug, Clone, PartialEq)]
pub struct Parameter {
    pub name: Name,
    pub data_type: DataType,
    pub default: Option<Source<Expr>>,
    pub comment: Option<String>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum FunctionBody {
    /// `[RETURNS type] RETURN ...`. A bare query is an `Expr::Subquery`, and [`crate::parse_expr`] reads its text so.
    Scalar { returns: Option<DataType>, expr: Box<Source<Expr>> },
    /// `RETURNS TABLE [(columns)] RETURN query`
    Table { columns: Vec<Parameter>, query: Source<Box<Query>> },
}

/// `CREATE EXTERNAL LOCATION [IF NOT EXISTS] name URL '...' [WITH (STORAGE CREDENTIAL c)] [COMMENT '...']`
#[derive(Debug, Clone, PartialEq)]
pub struct CreateExternalLocation {
    pub name: Name,
    pub if_not_exists: bool,
    pub url: String,
    pub credential: Option<Name>,
    pub comment: Option<String>,
}

/// `ALTER kind [IF EXISTS] name action`. The parser lets through only the actions that the kind has.
#[derive(Debug, Clone, PartialEq)]
pub struct Alter {
    pub kind: ObjectKind,
    pub name: Name,
    pub if_exists: bool,
    pub action: AlterAction,
}

#[derive(Debug, Clone, PartialEq)]
pub enum AlterAction {
    /// `RENAME TO`, of any kind but a function or a secret.
    Rename(Name),
    /// `[SET] OWNER TO`, of any kind but a user or a group.
    SetOwner(Name),
    /// From `COMMENT ON`; `None` for `IS NULL`.
    SetComment(Option<String>),

    // Catalogs, schemas, tables and views.
    SetProperties(Properties),
    UnsetProperties {
        keys: Vec<String>,
        if_exists: bool,
    },
    SetTags(Properties),
    UnsetTags(Vec<String>),
    /// `ENABLE | DISABLE PREDICTIVE OPTIMIZATION`; `None` for INHERIT.
    SetUpkeep(Option<bool>),
    /// Of a job, a pipeline, a materialized view or a streaming table.
    Schedule(ScheduleChange),

    // Tables.
    /// `constraints` are those written beside the new columns.
    AddColumns {
        columns: Vec<NewColumn>,
        constraints: Vec<Constraint>,
        if_not_exists: bool,
    },
    DropColumns {
        columns: Vec<Name>,
        if_exists: bool,
    },
    RenameColumn {
        column: Name,
        to: Name,
    },
    /// Of a view too, but then only comments and tags.
    AlterColumns(Vec<AlterColumn>),
    AddConstraint(Constraint),
    DropConstraint {
        constraint: ConstraintRef,
        if_exists: bool,
        cascade: bool,
    },
    /// Empty for `CLUSTER BY NONE`.
    ClusterBy(Vec<Name>),
    SetRowFilter(PolicyCall),
    DropRowFilter,

    /// `ALTER VIEW v AS query`
    SetQuery(Source<Box<Query>>),
    /// `ALTER EXTERNAL LOCATION l SET URL '...' [FORCE]`
    SetUrl {
        url: String,
        force: bool,
    },
    /// `ALTER EXTERNAL LOCATION l SET STORAGE CREDENTIAL c`
    SetCredential(Name),
    /// `ALTER SHARE s ADD TABLE ...`
    AddToShare(ShareTable),
    /// `ALTER SHARE s REMOVE TABLE t`, by the table's own name or by the one that it is shared as.
    RemoveFromShare(Name),
    /// `ALTER USER u ...`
    User(Vec<UserOption>),
    /// `ALTER GROUP g ADD ...`
    AddMembers(Vec<Member>),
    /// `ALTER GROUP g REMOVE | DROP ...`
    RemoveMembers(Vec<Member>),
}

/// The constraint that DROP names.
#[derive(Debug, Clone, PartialEq)]
pub enum ConstraintRef {
    Named(Name),
    PrimaryKey,
    ForeignKey(Vec<Name>),
}

/// `DROP [TEMPORARY] kind [IF EXISTS] name [CASCADE | RESTRICT]`
#[derive(Debug, Clone, PartialEq)]
pub struct DropObject {
    pub kind: ObjectKind,
    pub name: Name,
    pub if_exists: bool,
    /// Also `FORCE`, of an external location.
    pub cascade: bool,
    /// Of a function or a view.
    pub temporary: bool,
    /// `DROP TABLE t PURGE`: it cannot be undropped.
    pub purge: bool,
}

/// `UNDROP TABLE t` or `UNDROP TABLE WITH ID '...'`.
#[derive(Debug, Clone, PartialEq)]
pub enum Undrop {
    Name(Name),
    Id(String),
}
