//! Foreign tables in a plan.
//!
//! `open` leads from a table's entry to its source. A table of a database is a `scan`; `pushdown` gives it as many of the
//! steps above it as `terms` can put into the source's SQL. An Iceberg table is Tarn's own scan of its files.

mod open;
mod pushdown;
mod scan;
mod terms;

pub use self::open::{Foreign, is_iceberg, no_iceberg_table};
pub use self::pushdown::{NoPushdown, push_down};
pub use self::scan::{FetchPlanner, expected_rows, scan_of};
