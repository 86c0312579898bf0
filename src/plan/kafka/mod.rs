//! Kafka in a plan: the offsets that a query or a stream is to read, and records as rows in both directions.
//!
//! [`crate::plan::Binder`] has checked who may reach the brokers.

mod rows;
mod selection;

pub use self::rows::{Sink, scan};
pub use self::selection::Selection;
