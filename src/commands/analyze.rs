//! ANALYZE, whose counts are kept in the catalog.

use std::collections::BTreeSet;

use tarn_catalog::{Change, ColumnStatistics, Namespace};
use tarn_sql::ast::{Analyze, Analyzed, Name, ObjectKind};

use super::Cx;
use super::masks::whole_column;
use super::names::{find, securable};
use crate::delta::analyze::{Counted, can_count, count_columns};
use crate::error::{Condition, Result};
use crate::plan::{Authorized, Located, Need};
use crate::system::column_keys;
use crate::{bail, types};

pub async fn analyze(cx: &mut Cx, statement: &Analyze) -> Result<()> {
    let (tables, columns) = match &statement.of {
        Analyzed::Table { name, columns } => (vec![cx.frame.table(name, Need::Alter).await?], columns.as_slice()),
        Analyzed::Schema(name) => (tables_in(cx, name.as_ref()).await?, [].as_slice()),
    };
    // All that NOSCAN would find is in the log already.
    for opened in tables.iter().filter(|_| statement.scans) {
        let (table, keys) = (opened.registered()?.id, column_keys(opened.table.definition()));
        let columns = chosen(opened, columns)?;
        let counted = count_columns(&opened.table, &columns, &cx.env().runner).await?;
        let entry = |(column, Counted { rows, nulls, distinct }): (usize, _)| {
            (keys[column].clone(), ColumnStatistics { rows, nulls, distinct })
        };
        cx.change(Change::SetStatistics { table, columns: columns.into_iter().zip(counted).map(entry).collect() })?;
    }
    Ok(())
}

/// Those that the user may analyze.
async fn tables_in(cx: &Cx, schema: Option<&Name>) -> Result<Vec<Authorized>> {
    let schema = match schema {
        Some(name) => securable(&cx.frame, ObjectKind::Schema, name)?,
        None => find(&cx.frame, Namespace::Schema, std::slice::from_ref(&cx.env().settings.schema))?,
    };
    let objects: Vec<_> = cx.catalog.children(schema.id, Namespace::Relation).cloned().collect();
    let mut tables = Vec::new();
    for table in objects
        .into_iter()
        .filter(|object| object.as_table().is_some() && crate::system::plain_definition(object).is_none())
    {
        match cx.frame.open(Located::Object(table), Need::Alter, "").await {
            Err(error) if error.condition == Condition::InsufficientPrivilege => {}
            opened => tables.push(opened?),
        }
    }
    Ok(tables)
}

fn chosen(opened: &Authorized, names: &[Name]) -> Result<Vec<usize>> {
    let definition = opened.table.definition();
    if names.is_empty() {
        return Ok((0..definition.columns.len()).filter(|column| can_count(definition.data_type(*column))).collect());
    }
    let mut columns = BTreeSet::new();
    for name in names {
        let column = whole_column(definition, name)?;
        if !can_count(definition.data_type(column)) {
            let kind = types::sql_name(definition.data_type(column));
            bail!(FeatureNotSupported, "ANALYZE of column {name} is not supported: its type is {kind}");
        }
        columns.insert(column);
    }
    Ok(columns.into_iter().collect())
}
