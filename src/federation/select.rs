//! A query in a source's own SQL. A [`Term`] is made only where the source computes what Tarn would.

use std::fmt::{self, Write};
use std::sync::Arc;

use chrono::{DateTime, Datelike};
use datafusion::arrow::datatypes::DataType;
use datafusion::arrow::util::display::array_value_to_string;
use datafusion::common::ScalarValue;

use super::database::{Database, ForeignTable};

const UNKNOWN_ROWS: f64 = 100_000.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    Postgres,
    Mysql,
    Snowflake,
}

/// How far a source compares a value as Tarn does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Grade {
    Exact,
    /// As Tarn does with a constant that is neither zero nor NaN.
    Float,
    /// As Tarn does once it is told to go by bytes. One that is not short may be cut off when it is sorted or grouped.
    Text {
        equals_as_it_is: bool,
        is_short: bool,
    },
    /// It can only be read, counted and tested for NULL.
    Opaque,
}

#[derive(Debug, Clone)]
pub struct Term {
    pub sql: String,
    pub grade: Grade,
}

impl Dialect {
    pub fn quoted(self, name: &str) -> String {
        let mark = if self == Self::Mysql { "`" } else { "\"" };
        format!("{mark}{}{mark}", name.replace(mark, &mark.repeat(2)))
    }

    /// `None` for a value that the source may lack or read otherwise.
    pub fn literal(self, value: &ScalarValue) -> Option<String> {
        if let Some(text) = value.try_as_str() {
            return self.string(text?);
        }
        let moment = |micros| DateTime::from_timestamp_micros(micros).filter(|it| (1..=9999).contains(&it.year()));
        let float = |value: f64| {
            value.is_normal().then(|| match self {
                Self::Mysql => format!("{value:e}"),
                _ => format!("CAST('{value:e}' AS double precision)"),
            })
        };
        match value {
            _ if value.is_null() => None,
            ScalarValue::Boolean(truth) => Some(if (*truth)? { "TRUE" } else { "FALSE" }.to_owned()),
            ScalarValue::Float32(value) => float((*value)?.into()),
            ScalarValue::Float64(value) => float((*value)?),
            ScalarValue::Date32(days) => {
                Some(moment(i64::from((*days)?).checked_mul(86_400_000_000)?)?.format("DATE '%Y-%m-%d'").to_string())
            }
            ScalarValue::TimestampMicrosecond(micros, zone) => {
                let text = moment((*micros)?)?.format("%Y-%m-%d %H:%M:%S%.6f");
                Some(match (self, zone) {
                    (Self::Postgres, Some(_)) => format!("TIMESTAMPTZ '{text}+00'"),
                    (Self::Snowflake, Some(_)) => format!("CAST('{text}+00:00' AS TIMESTAMP_TZ)"),
                    (Self::Snowflake, None) => format!("CAST('{text}' AS TIMESTAMP_NTZ)"),
                    _ => format!("TIMESTAMP '{text}'"),
                })
            }
            number if is_exact_number(&number.data_type()) => array_value_to_string(&number.to_array().ok()?, 0).ok(),
            _ => None,
        }
    }

    /// It means the same under any of the source's settings.
    fn string(self, text: &str) -> Option<String> {
        let doubled = || text.replace('\\', "\\\\").replace('\'', "''");
        match self {
            Self::Mysql if text.chars().all(|letter| letter.is_ascii_alphanumeric() || " %-./:@_".contains(letter)) => {
                Some(format!("'{text}'"))
            }
            Self::Mysql => Some(text.bytes().fold("X'".to_owned(), |sql, byte| sql + &format!("{byte:02X}")) + "'"),
            _ if text.contains('\0') => None,
            // Its escapes could be tried only against an emulator, which reads them in its own way.
            Self::Snowflake if text.contains('\\') => None,
            Self::Postgres if text.contains('\\') => Some(format!("E'{}'", doubled())),
            Self::Postgres | Self::Snowflake => Some(format!("'{}'", doubled())),
        }
    }

    /// The term in the form in which it is compared, whatever its collation.
    pub fn bytewise(self, term: &Term) -> String {
        match (term.grade, self) {
            (Grade::Text { .. }, Self::Postgres) => format!("({} COLLATE \"C\")", term.sql),
            (Grade::Text { .. }, Self::Mysql) => format!("CAST(CONVERT({} USING utf8mb4) AS BINARY)", term.sql),
            _ => term.sql.clone(),
        }
    }

    /// The same, if it can be sorted and grouped by.
    pub fn key(self, term: &Term) -> Option<Term> {
        let is_whole = matches!(term.grade, Grade::Exact | Grade::Text { is_short: true, .. });
        is_whole.then(|| Term { sql: self.bytewise(term), grade: term.grade })
    }

    pub fn ordering(self, key: &Term, ascends: bool, nulls_first: bool) -> String {
        let (sql, direction) = (&key.sql, if ascends { "ASC" } else { "DESC" });
        match self {
            Self::Mysql if ascends == nulls_first => format!("{sql} {direction}"),
            Self::Mysql => format!("{sql} IS NULL {direction}, {sql} {direction}"),
            _ => format!("{sql} {direction} NULLS {}", if nulls_first { "FIRST" } else { "LAST" }),
        }
    }

    /// Each source adds in a type that cannot overflow. A total that `returns` cannot hold then fails, as in Tarn.
    pub fn sum(self, operand: &str, returns: &DataType) -> String {
        match (self, returns) {
            (Self::Postgres, DataType::Int64) => format!("CAST(sum({operand}) AS bigint)"),
            (Self::Postgres, _) => format!("CAST(sum({operand}) AS numeric)"),
            (Self::Snowflake, DataType::Decimal128(_, scale)) => format!("CAST(sum({operand}) AS NUMBER(38, {scale}))"),
            _ => format!("sum({operand})"),
        }
    }
}

pub fn is_exact_number(data_type: &DataType) -> bool {
    data_type.is_signed_integer() || matches!(data_type, DataType::Decimal128(..))
}

#[derive(Clone)]
pub struct Select {
    pub database: Arc<Database>,
    pub outputs: Vec<Term>,
    from: String,
    is_join: bool,
    pub conditions: Vec<String>,
    /// `Some` once it aggregates.
    pub groups: Option<Vec<String>>,
    pub order: Vec<String>,
    pub limit: Option<usize>,
    /// A guess.
    pub rows: f64,
}

impl Select {
    /// `number` tells the table from the others of one query.
    pub fn of(table: &ForeignTable, columns: impl Iterator<Item = usize>, number: usize) -> Self {
        let output = |place: usize| {
            let column = &table.columns[place];
            let ((before, after), name) = (column.reading, table.database.dialect.quoted(&column.name));
            Term { sql: format!("{before}t{number}.{name}{after}"), grade: column.grade }
        };
        let (from, rows) = (format!("{} t{number}", table.from), table.rows.unwrap_or(UNKNOWN_ROWS));
        Self::plain(Arc::clone(&table.database), columns.map(output).collect(), from, rows)
    }

    fn plain(database: Arc<Database>, outputs: Vec<Term>, from: String, rows: f64) -> Self {
        let (is_join, conditions, groups, order, limit) = Default::default();
        Self { database, outputs, from, is_join, conditions, groups, order, limit, rows }
    }

    /// Whether a condition, a join or a grouping can be added as it stands.
    pub fn is_open(&self) -> bool {
        self.groups.is_none() && self.limit.is_none()
    }

    pub fn is_one_table(&self) -> bool {
        self.is_open() && !self.is_join
    }

    /// The same rows, as a subquery.
    pub fn nested(self, number: usize) -> Self {
        let output = |(place, term): (usize, &Term)| Term { sql: format!("t{number}.c{place}"), grade: term.grade };
        let (outputs, from) =
            (self.outputs.iter().enumerate().map(output).collect(), format!("({}) t{number}", self.text(true)));
        Self::plain(self.database, outputs, from, self.rows)
    }

    /// A side that the join may fill with NULLs must have no conditions.
    pub fn joined(mut self, kind: &str, right: Self, on: &[String]) -> Self {
        self.from = format!("{} {kind} {} ON {}", self.from, right.from, on.join(" AND "));
        self.outputs.extend(right.outputs);
        self.conditions.extend(right.conditions);
        Self { is_join: true, rows: self.rows.max(right.rows), ..self }
    }

    fn text(&self, names_outputs: bool) -> String {
        let output = |(place, term): (usize, &Term)| {
            if names_outputs { format!("{} AS c{place}", term.sql) } else { term.sql.clone() }
        };
        let outputs: Vec<_> = self.outputs.iter().enumerate().map(output).collect();
        // Without an aggregate among its outputs, a query with no keys would not give one row.
        let nothing = if self.groups.is_some() { "count(*) AS c0" } else { "1 AS c0" };
        let mut sql = format!(
            "SELECT {} FROM {}",
            if outputs.is_empty() { nothing.to_owned() } else { outputs.join(", ") },
            self.from
        );
        let groups = self.groups.as_deref().unwrap_or_default();
        for (clause, parts, between) in
            [("WHERE", &self.conditions[..], " AND "), ("GROUP BY", groups, ", "), ("ORDER BY", &self.order, ", ")]
        {
            if !parts.is_empty() {
                write!(sql, " {clause} {}", parts.join(between)).ok();
            }
        }
        self.limit.into_iter().fold(sql, |sql, limit| format!("{sql} LIMIT {}", limit.min(i64::MAX as usize)))
    }
}

impl fmt::Display for Select {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Snowflake's results are tables, whose columns need names of their own.
        f.write_str(&self.text(self.database.dialect == Dialect::Snowflake))
    }
}
