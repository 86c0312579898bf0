//! Creating a table, and staging rows for it.
//!
//! The rows are staged as a write to a Delta table that is never born, in the table's `data` folder. So savepoints, and
//! the deletion of files that no commit claims, work as for any other table.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use iceberg::spec::{FormatVersion, NestedField, PartitionSpec, Schema, SortOrder, TableMetadataBuilder, Transform};

use super::manifest::avro_name;
use super::state::State;
use super::{DATA_FOLDER, Home, IcebergTable, schema, spelt, transform};
use crate::delta::schema::{Field, key};
use crate::delta::{Lake, Table, Write};
use crate::error::{Error, Result};
use crate::{err, types};

const FORMAT_PROPERTY: &str = "format-version";

/// One entry of PARTITIONED BY.
#[derive(PartialEq)]
pub struct Partitioning {
    /// In lower case. `None` for the column itself.
    pub function: Option<String>,
    pub width: Option<u32>,
    pub column: String,
}

impl Partitioning {
    fn transform(&self) -> Result<Transform> {
        let function = self.function.as_deref().map(|name| name.strip_suffix('s').unwrap_or(name));
        Ok(match (function, self.width.filter(|width| i32::try_from(*width).is_ok())) {
            (Some("bucket"), Some(count @ 1..)) => Transform::Bucket(count),
            (Some("truncate"), Some(width @ 1..)) => Transform::Truncate(width),
            (None, None) => Transform::Identity,
            (Some("year"), None) => Transform::Year,
            (Some("month"), None) => Transform::Month,
            (Some("day"), None) => Transform::Day,
            (Some("hour"), None) => Transform::Hour,
            _ => {
                return Err(err!(
                    InvalidTableDefinition,
                    "the partitioning by {} is not one of Iceberg's",
                    self.column
                )
                .hint("Use a column, year, month, day, hour, bucket(n, c) or truncate(n, c), with n from 1."));
            }
        })
    }
}

fn unfit(error: iceberg::Error) -> Error {
    err!(InvalidTableDefinition, "Iceberg cannot hold this table: {}", error.message())
}

impl IcebergTable {
    /// A table that the commit of its first write creates.
    pub fn unborn(
        home: Home,
        columns: &[Field],
        by: &[Partitioning],
        mut properties: HashMap<String, String>,
    ) -> Result<Self> {
        if properties.remove(FORMAT_PROPERTY).is_some_and(|format| format != "2") {
            return Err(Error::unsupported("writing any of Iceberg's formats but 2"));
        }
        let stored = Schema::builder().with_fields(schema::stored_fields(columns, &mut 0)?).build().map_err(unfit)?;
        let mut spec = PartitionSpec::builder(stored.clone());
        for entry in by {
            let column = columns.iter().find(|column| types::same_name(&column.name, &entry.column));
            let column =
                &column.ok_or_else(|| err!(UndefinedColumn, "column \"{}\" does not exist", entry.column))?.name;
            let name = entry.function.iter().fold(column.clone(), |name, function| format!("{name}_{function}"));
            spec = spec.add_partition_field(column, name, entry.transform()?).map_err(unfit)?;
        }
        let (spec, order) = (spec.build().map_err(unfit)?, SortOrder::unsorted_order());
        let builder = TableMetadataBuilder::new(stored, spec, order, spelt(&home.root), FormatVersion::V2, properties);
        let state =
            State::new(builder.and_then(TableMetadataBuilder::build).map_err(unfit)?.metadata, None, HashSet::new())?;
        Ok(Self { number: Some(0), ..Self::new(home, state) })
    }

    /// How new rows are partitioned.
    pub fn partitioning(&self) -> Vec<Partitioning> {
        let entry = |field: &iceberg::spec::PartitionField| {
            let (function, width) = match field.transform {
                Transform::Void => return None,
                Transform::Identity => (None, None),
                Transform::Bucket(count) => (Some("bucket".to_owned()), Some(count)),
                Transform::Truncate(width) => (Some("truncate".to_owned()), Some(width)),
                other => (Some(other.to_string()), None),
            };
            Some(Partitioning { function, width, column: self.schema.name_by_field_id(field.source_id)?.to_owned() })
        };
        self.spec().fields().iter().filter_map(entry).collect()
    }

    pub(super) fn spec(&self) -> &PartitionSpec {
        self.state.metadata.default_partition_spec()
    }

    /// An empty write. Its rows are to come from [`Self::partitioned`].
    pub fn start(&self, lake: &Lake) -> Result<Write> {
        let is_plain = |field: &Arc<NestedField>| {
            let stored = field.field_type.as_primitive_type();
            field.write_default.is_none()
                && stored
                    .is_none_or(|it| schema::is_as_stored(it) && !matches!(it, iceberg::spec::PrimitiveType::Fixed(_)))
        };
        let refusal = match self.number {
            None => "an Iceberg table whose metadata files another catalog names",
            _ if self.state.metadata.format_version() != FormatVersion::V2 => "an Iceberg table of any format but 2",
            _ if !self.schema.field_id_to_fields().values().all(is_plain) => {
                "an Iceberg table with a default, or a uuid, time, fixed or nanosecond column,"
            }
            _ => "",
        };
        if !refusal.is_empty() {
            return Err(Error::unsupported(format_args!("INSERT into {refusal}")));
        }
        let mut columns = self.definition.columns.clone();
        for field in self.spec().fields() {
            let mut partition = Field::new(&field.name, &types::STRING)?;
            partition.set(key::PHYSICAL_NAME, Some(avro_name(&field.name)));
            columns.push(partition);
        }
        let definition = schema::of_columns(columns, self.spec().fields().len())?;
        let mut write = Write::new(&Table::unborn(lake.log(&self.home.beneath(DATA_FOLDER)?), definition), "INSERT")?;
        write.destination = Some(Arc::new(self.clone()));
        Ok(write)
    }

    /// Rows of the table's columns, in order of their partitions and followed by those.
    pub fn partitioned(&self, rows: LogicalPlan) -> Result<LogicalPlan> {
        let mut exprs: Vec<_> = rows.schema().columns().into_iter().map(Expr::Column).collect();
        let mut order = Vec::new();
        for field in self.spec().fields() {
            let source = self.schema.as_struct().fields().iter().position(|column| column.id == field.source_id);
            let source = source
                .ok_or_else(|| Error::unsupported("INSERT into a table that is partitioned by a nested field"))?;
            let name = format!("partition {}", field.field_id);
            order.push(Expr::Column(datafusion::common::Column::new_unqualified(&name)).sort(true, true));
            exprs.push(transform::partition_of(field.transform, exprs[source].clone()).alias(name));
        }
        Ok(if order.is_empty() { rows } else { LogicalPlanBuilder::from(rows).project(exprs)?.sort(order)?.build()? })
    }
}
