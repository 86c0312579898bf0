//! Joins, planned after DataFusion's own rules have run.
//!
//! `order` decides which relations meet first and which side of each join is built into a hash table, by the row counts
//! from `estimate`. `filters` then links each build side to the scans beneath the other side, and `build_side` hands
//! them its keys when the query runs. Tables that are bucketed alike are joined in `buckets`.

mod buckets;
mod build_side;
mod estimate;
mod filters;
mod order;
mod selectivity;
mod semi;

pub(super) use self::buckets::{BucketsPlanner, by_bucket};
pub use self::build_side::BuildSideExec;
pub(super) use self::build_side::choose_modes;
pub(super) use self::estimate::{Sight, estimate};
pub(super) use self::filters::link;
pub(super) use self::order::arrange;
