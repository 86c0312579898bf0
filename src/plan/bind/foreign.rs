//! The rows of a foreign table, before any policy, and the tables that describe an Iceberg table.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{JoinType, NullEquality, ScalarValue};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use tarn_catalog::Privilege;
use tarn_sql::ast::AsOf;
use tarn_sql::sqlparser::ast::ObjectName;

use super::{Binder, Relation, block_on, project};
use crate::error::{Error, Result};
use crate::federation::iceberg::{Appended, Contents, IcebergTable, Inspection, Reader};
use crate::plan::engine::barrier;
use crate::plan::foreign::{Foreign, is_iceberg, scan_of};
use crate::plan::frame::Frame;
use crate::plan::tables::{Authorized, Located, Need};
use crate::storage::Location;
use crate::system::rows;
use crate::{bail, err, types};

impl Binder {
    pub(super) fn foreign_rows(&mut self, opened: &Authorized, foreign: &Foreign, label: &str) -> Result<Relation> {
        self.note_unsteady("it reads a foreign table");
        match foreign {
            Foreign::Database(table) => self.source(|rename| scan_of(table, label, rename)),
            Foreign::Iceberg(table) => {
                let (contents, reads) = (self.contents(opened, table)?, self.frame.env.trace.reads.clone());
                self.source(|rename| {
                    let rows = contents.scan.clone().recorded_in(&reads).into_plan(label, &mut *rename)?;
                    without_deleted(rows, &contents, table.definition.columns.len(), rename)
                })
            }
        }
    }

    /// A catalog may name any folder, so its owner must be able to read what it names.
    fn contents(&self, opened: &Authorized, table: &IcebergTable) -> Result<Arc<Contents>> {
        let (env, mut frame) = (&self.frame.env, self.frame.clone());
        if let Some(catalog) = env.catalog.mirror_holding(opened.registered()?) {
            frame = Frame { rights: Arc::new(env.catalog.identity(catalog.owner)?), ..frame };
            frame.check_table_path(&table.home.root, Privilege::ReadFiles).map_err(|_| {
                err!(
                    InsufficientPrivilege,
                    "permission denied: the owner of catalog {} may not read the table's files",
                    catalog.name
                )
            })?;
            frame.hold_credentials(&table.home.root);
        }
        let check = |outside: &[Location]| frame.check_files(opened, outside);
        let reader = Reader {
            icebergs: &env.services.sources.icebergs,
            lake: &env.services.lake,
            runner: &env.runner,
            check: &check,
        };
        let own =
            Appended::of(&env.transaction).filter(|own| opened.is_latest && own.table.home.root == table.home.root);
        block_on(async {
            env.cancelled.run_until_cancelled(reader.contents(table, own)).await.ok_or_else(Error::cancelled)?
        })
    }

    pub(super) fn iceberg_as_of(
        &mut self,
        opened: &Authorized,
        table: &IcebergTable,
        as_of: &AsOf,
    ) -> Result<Authorized> {
        let (value, wanted) = match as_of {
            AsOf::Version(version) => (version, None),
            AsOf::Timestamp(time) => (time, Some(types::timestamp())),
        };
        let earlier = match self.constant(value, wanted.as_ref())? {
            unknown if unknown.is_null() && self.is_describing() => return Ok(opened.clone()),
            unknown if unknown.is_null() => bail!(NullValueNotAllowed, "a version or timestamp cannot be NULL"),
            ScalarValue::TimestampMicrosecond(Some(micros), _) if wanted.is_some() => {
                table.at_time(micros.div_euclid(1000))?
            }
            version => table.at_version(&version.cast_to(&DataType::Utf8)?.to_string())?,
        };
        let foreign = Foreign::Iceberg(earlier.into());
        let table = foreign.stand_in(&self.frame.env.services.lake, opened.table.location())?;
        let mut travelled = self.frame.travelled(opened, table)?;
        travelled.foreign = Some(foreign);
        Ok(travelled)
    }

    /// `None` unless the name is that of an Iceberg table and then `files`, `snapshots` or `history`.
    pub(super) fn inspection(
        &mut self,
        name: &ObjectName,
        parts: &[String],
        as_of: Option<&AsOf>,
    ) -> Result<Option<Relation>> {
        let Some((last, table)) = parts.split_last().filter(|(_, table)| !table.is_empty()) else { return Ok(None) };
        let Some(inspection) = Inspection::named(last) else { return Ok(None) };
        let object = match self.frame.locate(table) {
            Ok(Located::Object(object)) if is_iceberg(&object) => object,
            _ => return Ok(None),
        };
        self.note_reference(name, &object);
        self.text.edits.last_mut().into_iter().for_each(|(_, full)| *full += &format!(".{last}"));
        self.note_unsteady("it reads a table's metadata");
        self.seen.privileged_data |= self.frame.rights.id != self.frame.env.user.id;
        let opened = block_on(self.frame.open(Located::Object(object), Need::Read, &table.join(".")))?;
        opened.require_full_control("reading the metadata of")?;
        let opened = self.as_of(opened, as_of)?;
        let Some(table) = opened.iceberg() else { return Ok(None) };
        let found = match inspection {
            Inspection::Files => self.contents(&opened, table)?.files(),
            Inspection::Snapshots => table.snapshots(),
            Inspection::History => table.history(),
        };
        Ok(Some(self.rows(&rows::of(inspection.columns(), found)?)?.qualified(parts)))
    }
}

/// The first `width` columns of the rows that no equality delete matches. The barrier keeps a query's own conditions
/// from failing on the others.
fn without_deleted(
    mut rows: LogicalPlan,
    contents: &Contents,
    width: usize,
    rename: &mut dyn FnMut(&str) -> String,
) -> Result<LogicalPlan> {
    if contents.equalities.is_empty() {
        return Ok(rows);
    }
    let own = rows.schema().columns();
    let mark =
        |columns: &[datafusion::common::Column], back: usize| Expr::Column(columns[columns.len() - back].clone());
    for equality in &contents.equalities {
        let deletes = equality.scan.clone().into_plan("deletes", &mut *rename)?;
        let theirs = deletes.schema().columns();
        let reaches =
            mark(&own, 2).lt(mark(&theirs, 2)).and(mark(&theirs, 1).is_null().or(mark(&own, 1).eq(mark(&theirs, 1))));
        let keys = (
            equality.keys.iter().map(|key| own[*key].clone()).collect::<Vec<_>>(),
            theirs[..equality.keys.len()].to_vec(),
        );
        let joined = LogicalPlanBuilder::from(rows).join_detailed(
            deletes,
            JoinType::LeftAnti,
            keys,
            Some(reaches),
            NullEquality::NullEqualsNull,
        );
        rows = joined?.build()?;
    }
    Ok(barrier::over(project(rows, own.into_iter().take(width).map(Expr::Column).collect())?))
}
