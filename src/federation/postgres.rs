//! PostgreSQL. Rows come by COPY, in its binary format.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use futures::TryStreamExt;
use tokio_postgres::config::SslMode;
use tokio_postgres::types::{Kind, Type};
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::columns::{Builder, Columns, changed, no_such_time, out_of_range};
use super::database::{Batches, CONNECT_TIME, Column, Driver, refused, silent, unreachable};
use super::options::{DATABASE, Options, PASSWORD, USER};
use super::running::{Idle, OnAbort, produced};
use super::select::Grade;
use super::tls::{self, Mode};
use crate::error::{Error, Result};
use crate::types;

const DEFAULT_PORT: u16 = 5432;
/// They fix how values are printed as text.
const SETTINGS: &str = "SET default_transaction_read_only = on; SET TimeZone = 'UTC'; SET DateStyle = 'ISO';
    SET IntervalStyle = 'postgres'; SET extra_float_digits = 3";
const FACTS: &str = "SELECT current_setting('server_encoding') = 'UTF8',
    NOT EXISTS (SELECT FROM pg_catalog.pg_collation c WHERE to_jsonb(c) ->> 'collisdeterministic' = 'false')";
const TABLES: &str = "SELECT nspname::text, relname::text FROM pg_catalog.pg_class c
    JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace
    WHERE relkind IN ('r', 'p', 'v', 'm', 'f') AND nspname !~ '^pg_' AND nspname <> 'information_schema'
    AND has_schema_privilege(n.oid, 'USAGE') AND has_any_column_privilege(c.oid, 'SELECT')";
/// Its signature, flags and the length of an extension that is always empty.
const COPY_HEADER: usize = 19;
/// From 1970 to 2000, where PostgreSQL counts from.
const EPOCH_DAYS: i128 = 10_957;
const DAY_MICROS: i128 = 86_400_000_000;

pub(super) struct Postgres {
    pub label: String,
    config: Config,
    tls: MakeRustlsConnect,
    idle: Idle<Client>,
}

impl Postgres {
    pub fn new(options: &Options) -> Result<Self> {
        let (host, port, mut config) = (options.host()?, options.port()?.unwrap_or(DEFAULT_PORT), Config::new());
        config.host(host).port(port).user(options.required(USER)?).application_name("tarn");
        options.get(PASSWORD).inspect(|password| _ = config.password(password));
        options.get(DATABASE).inspect(|database| _ = config.dbname(*database));
        config.keepalives_idle(CONNECT_TIME * 6).keepalives_interval(CONNECT_TIME).ssl_mode(match Mode::of(options)? {
            Mode::Disable => SslMode::Disable,
            Mode::Prefer => SslMode::Prefer,
            Mode::Require | Mode::Verify => SslMode::Require,
        });
        let tls = MakeRustlsConnect::new(tls::config(options)?);
        Ok(Self { label: format!("PostgreSQL at {host}:{port}"), config, tls, idle: Idle::default() })
    }

    fn failed(&self, error: tokio_postgres::Error) -> Error {
        match error.as_db_error() {
            Some(refusal) => refused(&self.label, refusal.code().code(), refusal.message()),
            None => unreachable(&self.label, &error),
        }
    }

    async fn connect(&self) -> Result<Client> {
        let connecting = async {
            // The settings also show that a kept connection is alive, and undo what a query may have set.
            while let Some(client) = self.idle.take() {
                if client.batch_execute(SETTINGS).await.is_ok() {
                    return Ok(client);
                }
            }
            let (client, connection) = self.config.connect(self.tls.clone()).await?;
            tokio::spawn(connection);
            client.batch_execute(SETTINGS).await.map(|()| client)
        };
        tokio::time::timeout(CONNECT_TIME, connecting)
            .await
            .map_err(|_| silent(&self.label))?
            .map_err(|it| self.failed(it))
    }

    /// If `work` does not get to its end, whatever it has started at the source is cancelled.
    async fn with_client<T>(&self, work: impl AsyncFnOnce(&Client) -> Result<T>) -> Result<T> {
        let client = self.connect().await?;
        let (token, tls) = (client.cancel_token(), self.tls.clone());
        let cancel = OnAbort::new(async move { drop(token.cancel_query(tls).await) });
        let done = work(&client).await?;
        cancel.disarm();
        self.idle.put(client);
        Ok(done)
    }

    async fn columns(&self, client: &Client, from: &str) -> Result<(Vec<Column>, Option<f64>), tokio_postgres::Error> {
        let (all, explain) = (format!("SELECT * FROM {from} t"), format!("EXPLAIN SELECT 1 FROM {from} t"));
        let (statement, facts) = tokio::try_join!(client.prepare(&all), client.query_typed(FACTS, &[]))?;
        let fact = |place: usize| facts.first().is_some_and(|row| row.try_get(place).unwrap_or(false));
        // In another encoding text has another order, and a literal may fail to convert.
        let text = if fact(0) { Grade::Text { equals_as_it_is: fact(1), is_short: true } } else { Grade::Opaque };
        let plan = client.query_typed(&explain, &[]).await.unwrap_or_default();
        let top: Option<&str> = plan.first().and_then(|row| row.try_get(0).ok());
        let rows = top.and_then(|top| top.rsplit_once(" rows=")?.1.split(' ').next()?.parse().ok());
        Ok((
            statement.columns().iter().map(|it| column(it.name(), it.type_(), it.type_modifier(), text)).collect(),
            rows,
        ))
    }

    async fn copy(&self, client: &Client, sql: &str, mut columns: Columns) -> Result<()> {
        let copy = format!("COPY ({sql}) TO STDOUT (FORMAT binary)");
        let mut rows = std::pin::pin!(client.copy_out(&copy).await.map_err(|error| self.failed(error))?);
        let mut skipped = COPY_HEADER;
        // Each message is one row.
        while let Some(message) = rows.try_next().await.map_err(|error| self.failed(error))? {
            let row = message.get(std::mem::take(&mut skipped)..).and_then(<[u8]>::split_first_chunk::<2>);
            let Some((count, mut values)) = row else { return Err(changed()) };
            if i16::from_be_bytes(*count) < 0 {
                continue;
            }
            for builder in &mut columns.builders {
                let (length, rest) = values.split_first_chunk().ok_or_else(changed)?;
                let length = usize::try_from(i32::from_be_bytes(*length)).ok();
                let value;
                (value, values) = rest.split_at_checked(length.unwrap_or(0)).ok_or_else(changed)?;
                if length.is_some() { push(builder, value)? } else { builder.push_null() }
            }
            if columns.end_row(message.len()) {
                columns.send().await?;
            }
        }
        columns.send().await
    }
}

#[async_trait]
impl Driver for Postgres {
    async fn tables(&self) -> Result<Vec<[String; 2]>> {
        let rows = self.with_client(async |client| client.query_typed(TABLES, &[]).await.map_err(|it| self.failed(it)));
        Ok(rows.await?.iter().filter_map(|row| Some([row.try_get(0).ok()?, row.try_get(1).ok()?])).collect())
    }

    async fn describe(&self, from: &str) -> Result<(Vec<Column>, Option<f64>)> {
        self.with_client(async |client| self.columns(client, from).await.map_err(|error| self.failed(error))).await
    }

    fn rows(self: Arc<Self>, sql: String, schema: SchemaRef) -> Batches {
        produced(|out| async move {
            self.with_client(async |client| self.copy(client, &sql, Columns::new(schema, out)).await).await
        })
    }
}

fn column(name: &str, of: &Type, modifier: i32, text: Grade) -> Column {
    let (data_type, grade) = match *of {
        Type::BOOL => (DataType::Boolean, Grade::Exact),
        Type::INT2 => (DataType::Int16, Grade::Exact),
        Type::INT4 => (DataType::Int32, Grade::Exact),
        Type::INT8 => (DataType::Int64, Grade::Exact),
        Type::FLOAT4 => (DataType::Float32, Grade::Float),
        Type::FLOAT8 => (DataType::Float64, Grade::Float),
        Type::NUMERIC if let Some(decimal) = decimal(modifier) => (decimal, Grade::Exact),
        Type::DATE => (DataType::Date32, Grade::Exact),
        Type::TIMESTAMP => (types::TIMESTAMP_NTZ, Grade::Exact),
        Type::TIMESTAMPTZ => (types::timestamp(), Grade::Exact),
        Type::BYTEA => (DataType::Binary, Grade::Opaque),
        Type::TEXT | Type::VARCHAR => (types::STRING, text),
        // Its comparisons ignore the spaces that it is padded with.
        Type::BPCHAR => (types::STRING, Grade::Opaque),
        // Its cast to text adds a netmask.
        Type::INET => {
            return Column { reading: ("textin(inet_out(", "))"), ..Column::as_it_is(name, types::STRING, text) };
        }
        _ if let Kind::Domain(base) = of.kind() => return column(name, base, modifier, text),
        _ => return Column { reading: ("CAST(", " AS text)"), ..Column::as_it_is(name, types::STRING, text) },
    };
    Column::as_it_is(name, data_type, grade)
}

/// A scale may be negative, or above the precision.
fn decimal(modifier: i32) -> Option<DataType> {
    let packed = modifier.checked_sub(4).filter(|packed| *packed >= 0)?;
    let (precision, scale) = (packed >> 16, ((packed & 0x7ff) ^ 1024) - 1024);
    let digits = (precision - scale).max(0) + scale.max(0);
    (digits <= 38).then_some(DataType::Decimal128(digits as u8, scale.max(0) as i8))
}

#[inline]
fn push(builder: &mut Builder, bytes: &[u8]) -> Result<()> {
    let whole = || match *bytes {
        [a] => Ok(i64::from(a)),
        [a, b] => Ok(i16::from_be_bytes([a, b]).into()),
        [a, b, c, d] => Ok(i32::from_be_bytes([a, b, c, d]).into()),
        _ => bytes.try_into().map(i64::from_be_bytes).map_err(|_| changed()),
    };
    let finite = |value: i64, most: i64| {
        (value != most && value != -most - 1).then_some(i128::from(value)).ok_or_else(no_such_time)
    };
    match builder {
        Builder::Text(_) | Builder::Binary(_) => builder.push_bytes(bytes),
        Builder::Float32(_) => builder.push_float(f32::from_be_bytes(bytes.try_into().map_err(|_| changed())?).into()),
        Builder::Float64(_) => builder.push_float(f64::from_be_bytes(bytes.try_into().map_err(|_| changed())?)),
        Builder::Decimal(..) => builder.push_whole(units(bytes, builder.scale()).ok_or_else(out_of_range)?),
        Builder::Date(_) => builder.push_whole(finite(whole()?, i32::MAX.into())? + EPOCH_DAYS),
        Builder::Timestamp(_) => builder.push_whole(finite(whole()?, i64::MAX)? + EPOCH_DAYS * DAY_MICROS),
        _ => builder.push_whole(whole()?.into()),
    }
}

/// A numeric is a count, the weight of its first digit, a sign and a scale, and then its digits in base 10,000.
fn units(bytes: &[u8], scale: u32) -> Option<i128> {
    let ([_, weight, sign, _], digits) =
        bytes.as_chunks::<2>().0.split_first_chunk().map(|(head, rest)| (*head, rest))?;
    let (mut power, mut units) = (i32::from(i16::from_be_bytes(weight)) * 4 + scale as i32, 0_i128);
    for digit in digits.iter().map(|digit| u16::from_be_bytes(*digit)) {
        let worth = match u32::try_from(power) {
            Ok(power) => 10_i128.checked_pow(power)?.checked_mul(digit.into())?,
            Err(_) => {
                let dropped = 10_u16.checked_pow(power.unsigned_abs()).filter(|dropped| digit % dropped == 0)?;
                (digit / dropped).into()
            }
        };
        (units, power) = (units.checked_add(worth)?, power - 4);
    }
    match u16::from_be_bytes(sign) {
        0 => Some(units),
        0x4000 => Some(-units),
        _ => None,
    }
}
