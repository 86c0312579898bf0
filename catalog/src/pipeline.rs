//! Pipelines, and the tables that are refreshed from a query.

use serde::{Deserialize, Serialize};

use crate::{Definition, Id, Properties};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Pipeline {
    /// A file or a folder of SQL, which is read at each update.
    pub source: String,
    pub parameters: Properties,
    pub time_zone: String,
}

/// What makes a table a streaming table or a materialized view.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Derivation {
    pub is_streaming: bool,
    pub origin: Origin,
    /// Grants do not reach it: it is for its owner alone.
    pub is_private: bool,
    /// A full refresh of its pipeline has begun, and has not come to it yet.
    pub awaits_reset: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Origin {
    /// It may have been dropped since.
    Pipeline(Id),
    /// The text is all of its CREATE statement that follows the name.
    Statement(Definition),
}
