//! Row filters and column masks as they are stored: set on one table, or by tag through a policy.

use serde::{Deserialize, Serialize};

use crate::{ColumnKey, Id, Tags};

/// A row filter or a column mask: a function, and what to call it with.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Binding {
    pub function: Id,
    /// A mask takes its own column first, which is not listed here.
    pub args: Vec<Argument>,
}

impl Binding {
    pub fn columns(&self) -> impl Iterator<Item = &ColumnKey> {
        self.args.iter().filter_map(|argument| match argument {
            Argument::Column(key) => Some(key),
            Argument::Constant(_) => None,
        })
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Argument {
    Column(ColumnKey),
    /// SQL text.
    Constant(String),
}

/// `CREATE POLICY`: a filter or mask for every table at or under its parent whose tags match.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Policy {
    pub effect: PolicyEffect,
    pub function: Id,
    pub to: Vec<Id>,
    pub except: Vec<Id>,
    /// Tested against the table's tags, inherited ones too.
    pub when: Option<TagCondition>,
    pub match_columns: Vec<ColumnMatch>,
    pub using: Vec<PolicyArgument>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum PolicyEffect {
    RowFilter,
    /// Masks every column that the alias matches.
    ColumnMask {
        on_column: String,
    },
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ColumnMatch {
    /// Tested against a column's own tags.
    pub condition: TagCondition,
    pub alias: Option<String>,
}

impl ColumnMatch {
    pub(crate) fn is_called(&self, alias: &str) -> bool {
        self.alias.as_ref().is_some_and(|own| own.to_lowercase() == alias.to_lowercase())
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum PolicyArgument {
    /// The one column that the alias matches.
    Alias(String),
    /// SQL text.
    Constant(String),
}

/// Keys and values are compared exactly.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum TagCondition {
    HasTag(String),
    HasTagValue(String, String),
    Not(Box<TagCondition>),
    And(Vec<TagCondition>),
    Or(Vec<TagCondition>),
}

impl TagCondition {
    pub(crate) fn holds(&self, tags: &Tags) -> bool {
        match self {
            Self::HasTag(key) => tags.contains_key(key),
            Self::HasTagValue(key, value) => tags.get(key) == Some(value),
            Self::Not(inner) => !inner.holds(tags),
            Self::And(all) => all.iter().all(|inner| inner.holds(tags)),
            Self::Or(any) => any.iter().any(|inner| inner.holds(tags)),
        }
    }

    pub(crate) fn is_deeper_than(&self, levels: usize) -> bool {
        let Some(below) = levels.checked_sub(1) else { return true };
        match self {
            Self::HasTag(_) | Self::HasTagValue(..) => false,
            Self::Not(inner) => inner.is_deeper_than(below),
            Self::And(inners) | Self::Or(inners) => inners.iter().any(|inner| inner.is_deeper_than(below)),
        }
    }
}
