//! Transactions, settings and prepared statements.

use sqlparser::ast::DataType;

use super::{Name, Statement};

#[derive(Debug, Clone, PartialEq)]
pub enum Transaction {
    /// BEGIN or START TRANSACTION.
    Begin(TransactionModes),
    /// COMMIT or END.
    Commit,
    /// ROLLBACK or ABORT.
    Rollback,
    Savepoint(Name),
    Release(Name),
    RollbackTo(Name),
    /// `SET TRANSACTION ...`
    SetModes(TransactionModes),
    /// `SET SESSION CHARACTERISTICS AS TRANSACTION ...`
    SetDefaultModes(TransactionModes),
}

/// `None` where the statement does not say.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct TransactionModes {
    pub isolation: Option<Isolation>,
    pub read_only: Option<bool>,
    pub deferrable: Option<bool>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Isolation {
    ReadUncommitted,
    ReadCommitted,
    RepeatableRead,
    Serializable,
}

/// `SET [SESSION | LOCAL] key = | TO value`
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Set {
    /// As spelt, dots and all. `SET TIME ZONE` gives `timezone`, `SET NAMES` `client_encoding`, and `SET SCHEMA`
    /// `search_path`.
    pub key: String,
    /// A quoted value's content, a list's items joined by `, `, or else the text as written. `None` for DEFAULT.
    pub value: Option<String>,
    pub local: bool,
}

/// `PREPARE name [(types)] AS statement`
#[derive(Debug, Clone, PartialEq)]
pub struct Prepare {
    pub name: Name,
    pub parameter_types: Vec<DataType>,
    /// The highest `$n` in `statement`. These are not counted in [`crate::Parsed::parameter_count`].
    pub parameter_count: usize,
    pub statement: Box<Statement>,
}

/// `DECLARE name CURSOR [WITH HOLD] FOR query`
#[derive(Debug, Clone, PartialEq)]
pub struct DeclareCursor {
    pub name: Name,
    pub hold: bool,
    /// Always a query.
    pub query: Box<Statement>,
}

/// FETCH, or MOVE, which returns no rows.
#[derive(Debug, Clone, PartialEq)]
pub struct Fetch {
    pub name: Name,
    pub distance: Distance,
    pub is_move: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Distance {
    /// That many rows.
    Forward(u64),
    /// The one row that far on.
    Relative(u64),
    /// The one row of that number.
    Absolute(u64),
}
