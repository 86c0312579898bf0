//! Bringing a table of rows up to date: the rows that it gains are inserted, and one copy is deleted for each that it
//! loses.

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::cast;

use crate::delta::row_changes::RowAction;
use crate::delta::{Scan, Table};
use crate::error::Result;
use crate::functions::Typed;
use crate::plan::bind::{Binder, Relation};
use crate::plan::write::{self, Fit, Planned};

/// The columns of `added` and `removed` have the names of the table's, and can be compared.
pub fn row_changes(binder: &mut Binder, table: &Table, added: Relation, removed: Relation) -> Result<Planned> {
    let definition = table.definition();
    let given: Vec<_> = added.columns.iter().map(|column| definition.column(&column.name)).collect::<Result<_>>()?;
    let names: Vec<_> = given.iter().map(|column| format!("c{column}")).collect();
    let mut as_stored = |rows: Relation| {
        let mut values = Vec::new();
        for ((name, place), column) in names.iter().zip(&given).zip(rows.columns) {
            values.push((name.clone(), binder.stored_as(column.value, definition, *place, Fit::ByName)?));
        }
        binder.project(rows.plan, values)
    };
    let (added, removed) = (as_stored(added)?, as_stored(removed)?);
    let mut stored = binder.ungoverned(Scan::of_table(table).with_row_ids())?;
    let width = definition.columns.len();
    let labels = (0..width).map(|column| format!("c{column}")).chain(["file".to_owned(), "place".to_owned()]);
    stored.columns.iter_mut().zip(labels).for_each(|(column, label)| column.name = label);

    let list = names.join(", ");
    let of_net = names.iter().map(|name| format!("net.{name}")).collect::<Vec<_>>().join(", ");
    let same = names.iter().map(|name| format!("net.{name} <=> stored.{name}")).collect::<Vec<_>>().join(" AND ");
    let (insert, delete) = (RowAction::Insert as i8, RowAction::Delete as i8);
    let text = format!(
        "SELECT file, place, if(gain > 0, {insert}Y, {delete}Y), {list} FROM (
           SELECT {of_net}, gain, file, place
           FROM (SELECT {list}, sum(n) AS gain
                 FROM (SELECT *, 1 AS n FROM added UNION ALL SELECT *, -1 FROM removed)
                 GROUP BY {list} HAVING sum(n) <> 0) net
           LEFT JOIN stored ON {same} AND gain < 0
           QUALIFY gain > 0 OR place IS NOT NULL AND row_number() OVER (PARTITION BY {of_net} ORDER BY place) <= -gain)
         LATERAL VIEW explode(array_repeat(0, int(greatest(gain, 1)))) copies"
    );
    let rows = binder.own_query(&text, vec![("added", added), ("removed", removed), ("stored", stored)])?;
    let mut values = vec![None; width];
    for (place, column) in given.iter().zip(&rows.columns[3..]) {
        values[*place] = Some(column.value.clone());
    }
    let leading = [DataType::UInt32, DataType::Int64, DataType::Int8].into_iter().zip(&rows.columns);
    let leading = leading.map(|(to, column)| Typed::new(cast(column.value.expr.clone(), to.clone()), to)).collect();
    write::decided(binder, table.clone(), rows.plan, leading, values, Vec::new())
}
