//! MySQL and MariaDB. Rows come as text.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use mysql_async::consts::{ColumnFlags, ColumnType};
use mysql_async::prelude::Queryable;
use mysql_async::{Conn, DriverError, OptsBuilder, Row, SslOpts, Value};

use super::columns::{Columns, changed};
use super::database::{Batches, CONNECT_TIME, Column, Driver, refused, silent, unreachable};
use super::options::{DATABASE, Options, PASSWORD, SSL_ROOTS, USER};
use super::running::{Idle, OnAbort, produced};
use super::select::Grade;
use super::tls::Mode;
use crate::error::{Error, Result};
use crate::types;

const DEFAULT_PORT: u16 = 3306;
/// The source must also wait for a client that reads slowly.
const SETTINGS: [&str; 2] = [
    "SET NAMES utf8mb4, time_zone = '+00:00', sql_mode = '', sql_auto_is_null = 0, sql_select_limit = 18446744073709551615,
        net_write_timeout = 86400",
    "SET SESSION TRANSACTION READ ONLY",
];
const TABLES: &str = "SELECT table_schema, table_name FROM information_schema.tables
    WHERE table_schema NOT IN ('information_schema', 'performance_schema', 'mysql', 'sys')";
const GUESS_TIME: Duration = Duration::from_millis(300);
const BINARY_CHARSET: u16 = 63;
/// It sorts and groups by only so many bytes of a value, unless it is told otherwise.
const SORTED_BYTES: u32 = 1020;

pub(super) struct Mysql {
    pub label: String,
    options: OptsBuilder,
    /// What to try if the server has no TLS.
    fallback: Option<OptsBuilder>,
    database: Option<String>,
    idle: Idle<Conn>,
}

impl Mysql {
    pub fn new(options: &Options) -> Result<Self> {
        let (host, port, mode) = (options.host()?, options.port()?.unwrap_or(DEFAULT_PORT), Mode::of(options)?);
        // Left to itself, the driver would go on to the socket that the server names.
        let plain = OptsBuilder::default().ip_or_hostname(host).tcp_port(port).prefer_socket(false).stmt_cache_size(0);
        let plain =
            plain.user(Some(options.required(USER)?)).pass(options.get(PASSWORD)).db_name(options.get(DATABASE));
        let roots = options.get(SSL_ROOTS).map(|text| text.as_bytes().to_vec().into());
        let tls = SslOpts::default()
            .with_danger_accept_invalid_certs(mode != Mode::Verify)
            .with_disable_built_in_roots(roots.is_some())
            .with_root_certs(Vec::from_iter(roots));
        Ok(Self {
            label: format!("MySQL at {host}:{port}"),
            options: plain.clone().ssl_opts((mode != Mode::Disable).then_some(tls)),
            fallback: (mode == Mode::Prefer).then_some(plain),
            database: options.get(DATABASE).map(str::to_owned),
            idle: Idle::default(),
        })
    }

    fn failed(&self, error: mysql_async::Error) -> Error {
        match error {
            mysql_async::Error::Server(refusal) => {
                let sqlstate = match refusal.code {
                    1044 | 1049 | 1053 | 1927 => "08001",
                    1064 => "42601",
                    1142 | 1143 => "42501",
                    _ => &refusal.state,
                };
                refused(&self.label, sqlstate, &refusal.message)
            }
            other => unreachable(&self.label, &other),
        }
    }

    async fn connect(&self) -> Result<Conn> {
        let connecting = async {
            while let Some(mut connection) = self.idle.take() {
                if connection.ping().await.is_ok() {
                    return Ok(connection);
                }
            }
            let mut connection = open(self.options.clone(), self.fallback.clone()).await?;
            for setting in SETTINGS {
                connection.query_drop(setting).await?;
            }
            Ok(connection)
        };
        tokio::time::timeout(CONNECT_TIME, connecting)
            .await
            .map_err(|_| silent(&self.label))?
            .map_err(|it| self.failed(it))
    }

    /// With what ends the connection at the source, should its work not get to its end.
    async fn guarded(&self) -> Result<(Conn, OnAbort)> {
        let (connection, options, fallback) = (self.connect().await?, self.options.clone(), self.fallback.clone());
        let kill = format!("KILL {}", connection.id());
        let killing = async move {
            if let Ok(mut other) = open(options, fallback).await {
                other.query_drop(kill).await.ok();
                other.disconnect().await.ok();
            }
        };
        Ok((connection, OnAbort::new(killing)))
    }

    fn finish(&self, connection: Conn, kill: OnAbort) {
        kill.disarm();
        self.idle.put(connection);
    }

    async fn read(&self, sql: String, mut columns: Columns) -> Result<()> {
        let (mut connection, kill) = self.guarded().await?;
        let mut rows = connection.query_iter(sql).await.map_err(|error| self.failed(error))?;
        while let Some(row) = rows.next().await.map_err(|error| self.failed(error))? {
            let mut size = 0;
            for (place, builder) in columns.builders.iter_mut().enumerate() {
                match row.as_ref(place) {
                    Some(Value::NULL) => builder.push_null(),
                    Some(Value::Bytes(bytes)) => size += builder.push_printed(bytes).map(|()| bytes.len())?,
                    _ => return Err(changed()),
                }
            }
            if columns.end_row(size) {
                columns.send().await?;
            }
        }
        drop(rows);
        self.finish(connection, kill);
        columns.send().await
    }
}

async fn open(options: OptsBuilder, fallback: Option<OptsBuilder>) -> mysql_async::Result<Conn> {
    match (Conn::new(options).await, fallback) {
        (Err(mysql_async::Error::Driver(DriverError::NoClientSslFlagFromServer)), Some(plain)) => {
            Conn::new(plain).await
        }
        (opened, _) => opened,
    }
}

#[async_trait]
impl Driver for Mysql {
    async fn tables(&self) -> Result<Vec<[String; 2]>> {
        let (mut connection, kill) = self.guarded().await?;
        let rows: Vec<Row> = connection.query(TABLES).await.map_err(|error| self.failed(error))?;
        self.finish(connection, kill);
        let names = rows.iter().filter_map(|row| Some([row.get_opt(0)?.ok()?, row.get_opt(1)?.ok()?]));
        Ok(names.filter(|[schema, _]| self.database.as_ref().is_none_or(|only| only == schema)).collect())
    }

    async fn describe(&self, from: &str) -> Result<(Vec<Column>, Option<f64>)> {
        let (mut connection, kill) = self.guarded().await?;
        // Preparing also refuses a text of several statements.
        let statement = connection.prep(format!("SELECT * FROM {from} t")).await.map_err(|error| self.failed(error))?;
        let columns = statement.columns().iter().map(column).collect();
        connection.close(statement).await.map_err(|error| self.failed(error))?;
        // EXPLAIN may run part of a view, and then the guess is not worth the wait.
        let explain = connection.query_first::<Row, _>(format!("EXPLAIN SELECT 1 FROM {from} t"));
        let Ok(Ok(plan)) = tokio::time::timeout(GUESS_TIME, explain).await else { return Ok((columns, None)) };
        self.finish(connection, kill);
        Ok((columns, plan.and_then(|plan| plan.get_opt("rows")?.ok())))
    }

    fn rows(self: Arc<Self>, sql: String, schema: SchemaRef) -> Batches {
        produced(|out| async move { self.read(sql, Columns::new(schema, out)).await })
    }
}

fn column(given: &mysql_async::Column) -> Column {
    use ColumnType::*;
    let (name, is_unsigned) = (given.name_str(), given.flags().contains(ColumnFlags::UNSIGNED_FLAG));
    let exact = |signed, unsigned| Column::as_it_is(&name, if is_unsigned { unsigned } else { signed }, Grade::Exact);
    let read_as = |reading, data_type, grade| Column { reading, ..Column::as_it_is(&name, data_type, grade) };
    let digits = given.column_length().saturating_sub(u32::from(given.decimals() > 0) + u32::from(!is_unsigned));
    let text = Grade::Text { equals_as_it_is: false, is_short: given.column_length() <= SORTED_BYTES };
    match given.column_type() {
        MYSQL_TYPE_TINY if given.column_length() == 1 => read_as(("(", " <> 0)"), DataType::Boolean, Grade::Exact),
        MYSQL_TYPE_TINY => exact(DataType::Int8, DataType::Int16),
        MYSQL_TYPE_SHORT => exact(DataType::Int16, DataType::Int32),
        MYSQL_TYPE_INT24 => exact(DataType::Int32, DataType::Int32),
        MYSQL_TYPE_LONG => exact(DataType::Int32, DataType::Int64),
        MYSQL_TYPE_LONGLONG => exact(DataType::Int64, DataType::Decimal128(20, 0)),
        MYSQL_TYPE_DECIMAL | MYSQL_TYPE_NEWDECIMAL if (1..=38).contains(&digits) => {
            Column::as_it_is(&name, DataType::Decimal128(digits as u8, given.decimals() as i8), Grade::Exact)
        }
        // As they are, a FLOAT is printed with six digits, and a DOUBLE(m, d) is compared to d decimals.
        MYSQL_TYPE_FLOAT => read_as(("(", " * 1e0)"), DataType::Float32, Grade::Float),
        MYSQL_TYPE_DOUBLE => read_as(("(", " * 1e0)"), DataType::Float64, Grade::Float),
        MYSQL_TYPE_DATE | MYSQL_TYPE_NEWDATE => Column::as_it_is(&name, DataType::Date32, Grade::Exact),
        MYSQL_TYPE_DATETIME | MYSQL_TYPE_DATETIME2 => Column::as_it_is(&name, types::TIMESTAMP_NTZ, Grade::Exact),
        MYSQL_TYPE_TIMESTAMP | MYSQL_TYPE_TIMESTAMP2 => Column::as_it_is(&name, types::timestamp(), Grade::Exact),
        MYSQL_TYPE_GEOMETRY => read_as(("ST_AsText(", ")"), types::STRING, Grade::Opaque),
        MYSQL_TYPE_BIT => Column::as_it_is(&name, DataType::Binary, Grade::Opaque),
        MYSQL_TYPE_STRING
        | MYSQL_TYPE_VAR_STRING
        | MYSQL_TYPE_VARCHAR
        | MYSQL_TYPE_TINY_BLOB
        | MYSQL_TYPE_BLOB
        | MYSQL_TYPE_MEDIUM_BLOB
        | MYSQL_TYPE_LONG_BLOB => match given.character_set() {
            BINARY_CHARSET => Column::as_it_is(&name, DataType::Binary, Grade::Opaque),
            _ => Column::as_it_is(&name, types::STRING, text),
        },
        _ => Column::as_it_is(&name, types::STRING, Grade::Opaque),
    }
}
