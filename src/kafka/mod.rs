//! A client of Kafka that reads ranges of offsets and appends records. Options and ranges come in, and records go out.
//!
//! It joins no consumer group: the caller keeps the offsets. It knows no users, so the caller has checked that the broker
//! may be reached.

mod batch;
mod client;
mod config;
mod link;
mod read;
mod sasl;
mod send;

use bytes::Bytes;

pub use self::client::{Brokers, Clients, Position};
pub use self::config::{Options, is_confidential, may_be_secret, option_named};
pub use self::read::Span;
pub use self::send::Sender;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Partition {
    pub topic: String,
    pub index: i32,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Record {
    pub offset: i64,
    /// In milliseconds.
    pub timestamp: i64,
    /// Whether the time is the broker's, and not the producer's.
    pub has_append_time: bool,
    pub key: Option<Bytes>,
    pub value: Option<Bytes>,
    pub headers: Vec<(String, Option<Bytes>)>,
}

impl std::fmt::Display for Partition {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "partition {} of topic {}", self.index, self.topic)
    }
}
