//! A database of any kind, and a table in it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use futures::stream::BoxStream;
use tarn_catalog::ConnectionKind;

use super::mysql::Mysql;
use super::options::Options;
use super::postgres::Postgres;
use super::select::{Dialect, Grade};
use super::snowflake::Snowflake;
use crate::delta::actions::to_json;
use crate::delta::definition::Definition;
use crate::delta::schema::{Field, Type};
use crate::error::{Condition, Error, Result};
use crate::{bail, err};

pub(super) const CONNECT_TIME: Duration = Duration::from_secs(5);
const DESCRIBE_TIME: Duration = Duration::from_secs(15);

pub(super) type Batches = BoxStream<'static, Result<RecordBatch>>;

#[async_trait]
pub(super) trait Driver: Send + Sync {
    /// Each with its schema.
    async fn tables(&self) -> Result<Vec<[String; 2]>>;
    /// The columns of what can stand after FROM, and the source's guess at how many rows it has.
    async fn describe(&self, from: &str) -> Result<(Vec<Column>, Option<f64>)>;
    /// Dropping the stream stops the query.
    fn rows(self: Arc<Self>, sql: String, schema: SchemaRef) -> Batches;
}

pub struct Column {
    pub(super) name: String,
    pub data_type: DataType,
    /// What goes before and after its name to read it as that type.
    pub(super) reading: (&'static str, &'static str),
    pub(super) grade: Grade,
}

impl Column {
    /// Its name in Tarn.
    pub fn label(&self) -> String {
        self.name.to_lowercase()
    }

    pub(super) fn as_it_is(name: &str, data_type: DataType, grade: Grade) -> Self {
        Self { name: name.to_owned(), data_type, reading: ("", ""), grade }
    }
}

pub struct Database {
    pub dialect: Dialect,
    /// For messages.
    label: String,
    /// What stands before a schema's name.
    prefix: String,
    driver: Arc<dyn Driver>,
}

pub struct ForeignTable {
    pub database: Arc<Database>,
    /// In the source's SQL.
    pub(super) from: String,
    pub columns: Vec<Column>,
    pub(super) rows: Option<f64>,
}

impl Database {
    pub(super) fn new(options: &Options) -> Result<Self> {
        let (dialect, label, prefix, driver): (_, _, _, Arc<dyn Driver>) = match options.kind {
            ConnectionKind::Postgresql => {
                let driver = Postgres::new(options)?;
                (Dialect::Postgres, driver.label.clone(), String::new(), Arc::new(driver))
            }
            ConnectionKind::Mysql => {
                let driver = Mysql::new(options)?;
                (Dialect::Mysql, driver.label.clone(), String::new(), Arc::new(driver))
            }
            ConnectionKind::Snowflake => {
                let driver = Snowflake::new(options)?;
                (Dialect::Snowflake, driver.label.clone(), driver.prefix(), Arc::new(driver))
            }
            other => bail!(WrongObjectType, "a {} connection is not one to a database", other.keyword()),
        };
        Ok(Self { dialect, label, prefix, driver })
    }

    pub async fn tables(&self) -> Result<Vec<[String; 2]>> {
        in_time(&self.label, self.driver.tables()).await
    }

    /// A table's name in the source's SQL.
    pub fn spelt(&self, schema: &str, table: &str) -> String {
        format!("{}{}.{}", self.prefix, self.dialect.quoted(schema), self.dialect.quoted(table))
    }

    pub async fn table(self: &Arc<Self>, from: String) -> Result<ForeignTable> {
        let (mut columns, rows) = in_time(&self.label, self.driver.describe(&from)).await?;
        // Of names that differ only in case, the one in lower case is the greatest.
        let mut taken = BTreeMap::new();
        for column in &columns {
            let name = taken.entry(column.label()).or_insert_with(|| column.name.clone());
            *name = name.clone().max(column.name.clone());
        }
        columns.retain(|column| {
            taken.get(&column.label()) == Some(&column.name) && taken.remove(&column.label()).is_some()
        });
        Ok(ForeignTable { database: Arc::clone(self), from, columns, rows })
    }

    pub fn rows(&self, sql: String, schema: SchemaRef) -> Batches {
        Arc::clone(&self.driver).rows(sql, schema)
    }
}

pub(super) async fn in_time<T>(source: &str, work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::time::timeout(DESCRIBE_TIME, work).await.map_err(|_| silent(source))?
}

impl ForeignTable {
    pub fn definition(&self) -> Result<Arc<Definition>> {
        let fields =
            self.columns.iter().map(|column| Field::new(&column.label(), &column.data_type)).collect::<Result<_>>()?;
        Ok(Definition::of_plain_files(to_json(&Type::Struct { fields })?, Vec::new())?.into_foreign())
    }
}

pub(super) fn silent(source: &str) -> Error {
    err!(SqlclientUnableToEstablishSqlconnection, "{source} does not answer")
}

pub(super) fn unreachable(source: &str, error: &dyn std::error::Error) -> Error {
    let cause = std::iter::successors(Some(error), |error| (*error).source()).last().unwrap_or(error);
    err!(SqlclientUnableToEstablishSqlconnection, "cannot reach {source}: {cause}")
}

/// A refusal by the source. It keeps its SQLSTATE where a client would not take that to be about its own session.
pub(super) fn refused(source: &str, sqlstate: &str, message: &str) -> Error {
    let condition = match sqlstate {
        "42S02" => Condition::UndefinedTable,
        "42S22" => Condition::UndefinedColumn,
        _ if ["08", "28", "3D", "53", "57P"].iter().any(|class| sqlstate.starts_with(class)) => {
            Condition::SqlclientUnableToEstablishSqlconnection
        }
        _ if ["22", "42"].iter().any(|class| sqlstate.starts_with(class)) => {
            Condition::of_sqlstate(sqlstate).unwrap_or(Condition::FdwError)
        }
        _ => Condition::FdwError,
    };
    Error::new(condition, format!("{source} says: {message}"))
}
