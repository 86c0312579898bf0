//! Functions of the session and the statement. They become literals, so a policy costs nothing for each row.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;

use crate::error::Result;
use crate::functions::args::Args;
use crate::functions::registry::{Definition, Scalar, define};
use crate::functions::{CastMode, Typed, cast, string};
use crate::types::{self, STRING, sql_name};

pub const FUNCTIONS: &[Definition<Scalar>] = &[
    define("current_catalog", 0..=0, |a| Ok(string(&a.ctx.catalog))),
    define("current_schema", 0..=0, |a| Ok(string(&a.ctx.schema))),
    // What Spark calls a database is a schema.
    define("current_database", 0..=0, |a| Ok(string(&a.ctx.schema))),
    define("current_timezone", 0..=0, |a| Ok(string(&a.ctx.time_zone.to_string()))),
    define("current_timestamp now getdate", 0..=0, |a| now(&a, &types::timestamp())),
    define("localtimestamp", 0..=0, |a| now(&a, &types::TIMESTAMP_NTZ)),
    define("current_date curdate", 0..=0, |a| now(&a, &DataType::Date32)),
    define("version", 0..=0, |_| Ok(string(concat!("PostgreSQL 15.0 (Tarn ", env!("CARGO_PKG_VERSION"), ")")))),
    // Where a row is computed is not a query's business, so all are said to be in one place.
    define("spark_partition_id", 0..=0, |_| Ok(Typed::literal(0.into()))),
    define("typeof", 1..=1, |a| {
        Ok(string(&a.values[0].qualifier.map_or_else(|| sql_name(&a.type_of(0)), |it| it.type_name(&a.type_of(0)))))
    }),
];

pub const IDENTITY_FUNCTIONS: &[Definition<Scalar>] = &[
    define("current_user session_user user", 0..=0, |a| Ok(string(&a.ctx.user))),
    define("is_member is_account_group_member", 1..=1, is_member),
];

pub const NILADIC: &[&str] = &[
    "current_catalog",
    "current_date",
    "current_schema",
    "current_time",
    "current_timestamp",
    "current_user",
    "localtimestamp",
    "session_user",
    "user",
];

pub fn now(args: &Args, data_type: &DataType) -> Result<Typed> {
    let now = ScalarValue::TimestampMicrosecond(Some(args.ctx.now_micros), Some("UTC".into()));
    cast(Typed::literal(now), data_type, CastMode::Explicit, args.ctx)
}

fn is_member(args: Args) -> Result<Typed> {
    let (ctx, args) = (args.ctx, args.taking(&[STRING])?);
    let group = args.rows(STRING, |row| row.text(0).to_lowercase())?;
    match group.as_text() {
        Some(group) => Ok(crate::functions::boolean(ctx.groups.iter().any(|known| known == group))),
        None => crate::functions::in_list(group, ctx.groups.iter().map(|known| string(known)).collect(), ctx),
    }
}
