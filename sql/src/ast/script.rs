//! Variables, statements made at run time, and BEGIN ... END blocks.

use sqlparser::ast::{DataType, Expr, Query};

use super::Name;
use crate::Parsed;

/// `DECLARE [OR REPLACE] [VARIABLE] a, b [type] [DEFAULT value]`
#[derive(Debug, Clone, PartialEq)]
pub struct DeclareVariable {
    pub names: Vec<Name>,
    pub or_replace: bool,
    pub data_type: Option<DataType>,
    pub default: Option<Expr>,
}

/// What follows `SET VARIABLE`.
#[derive(Debug, Clone, PartialEq)]
pub enum SetVariables {
    /// `a = 1, b = DEFAULT`
    Each(Vec<(Name, Expr)>),
    /// `(a, b) = (query)`
    Row(Vec<Name>, Box<Query>),
}

/// `EXECUTE IMMEDIATE text [INTO variables] [USING value [AS name], ...]`
#[derive(Debug, Clone, PartialEq)]
pub struct ExecuteImmediate {
    pub text: Expr,
    pub into: Vec<Name>,
    pub using: Vec<(Option<String>, Expr)>,
}

/// A statement with `IDENTIFIER(...)` in it. It is parsed once the names are known.
#[derive(Debug, Clone, PartialEq)]
pub struct Template {
    /// The text around the names: one piece more than there are of those.
    pub pieces: Vec<String>,
    pub names: Vec<Expr>,
}

/// One step of a block. A condition is held as the query that selects it. Labels are in lower case.
#[derive(Debug, Clone, PartialEq)]
pub enum Step {
    Statement(Box<Parsed>),
    Block {
        label: Option<String>,
        body: Vec<Step>,
    },
    If {
        branches: Vec<(Parsed, Vec<Step>)>,
        otherwise: Vec<Step>,
    },
    Loop {
        label: Option<String>,
        kind: Box<Loop>,
        body: Vec<Step>,
    },
    Leave(String),
    Iterate(String),
    /// In force from here to the end of its block.
    Handler(Box<Handler>),
}

/// `DECLARE {EXIT | CONTINUE} HANDLER FOR condition, ... step`
#[derive(Debug, Clone, PartialEq)]
pub struct Handler {
    /// Whether its block ends after it has run.
    pub exits: bool,
    /// The SQLSTATEs that its conditions stand for.
    pub states: Vec<String>,
    /// Whether SQLEXCEPTION is among them.
    pub takes_any: bool,
    pub body: Step,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Loop {
    Endless,
    While(Parsed),
    /// `REPEAT ... UNTIL`
    Until(Parsed),
    /// `FOR [row AS] query DO`
    For {
        row: Option<String>,
        query: Parsed,
    },
}
