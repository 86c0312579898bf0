//! The text of views, keys and indexes, and comments: what `pg_get_viewdef`, `obj_description` and their kin return.

use super::image::{Image, oid_of};
use super::names::qualified;
use super::relation::{Kind, Relation};
use super::{Oid, PgCatalog};
use crate::functions::quote_ident;
use crate::system::constraints::Rule;

/// A definition names other objects and may hold constants, so it is for those who manage the view.
pub fn view_text(image: &Image, oid: Oid) -> Option<String> {
    let object = image.relations.get(&oid)?.object.as_ref().filter(|object| image.manages(object))?;
    Some(format!(" {};", object.as_view()?.definition.text))
}

fn column_list(table: &Relation, columns: &[usize]) -> String {
    columns.iter().map(|column| quote_ident(&table.columns[*column].name)).collect::<Vec<_>>().join(", ")
}

pub fn index_text(table: &Relation, table_name: &str) -> Option<String> {
    let key = table.primary_key()?;
    let columns = column_list(table, &key.columns);
    Some(format!("CREATE UNIQUE INDEX {} ON {table_name} USING btree ({columns})", quote_ident(&key.name)))
}

impl PgCatalog {
    /// The whole definition for column 0, and else the name of that column.
    pub(super) fn index_definition(&self, oid: Oid, column: i64, is_pretty: bool) -> Option<String> {
        let relations = &self.image().relations;
        let index = relations.get(&oid)?;
        let Kind::Index { table } = index.kind else { return None };
        if column != 0 {
            return Some(index.numbered(column).map(|column| quote_ident(&column.name)).unwrap_or_default());
        }
        let table = relations.get(&table)?;
        index_text(table, &if is_pretty { self.relation_name(table) } else { qualified(&table.schema, &table.name) })
    }

    pub(super) fn constraint_definition(&self, oid: Oid, is_pretty: bool) -> Option<String> {
        let image = self.image();
        let table = image.relations.get(image.constrained.get(&oid)?)?;
        let constraint = table.constraints.iter().find(|constraint| constraint.oid == oid)?;
        let own = column_list(table, &constraint.columns);
        Some(match &constraint.rule {
            Rule::Check(text) if is_pretty => format!("CHECK ({text})"),
            Rule::Check(text) => format!("CHECK (({text}))"),
            Rule::Primary => format!("PRIMARY KEY ({own})"),
            Rule::Foreign { parent, columns } => {
                let parent = image.relations.get(&oid_of(parent.id))?;
                let theirs = column_list(parent, &parent.referenced(columns));
                format!("FOREIGN KEY ({own}) REFERENCES {}({theirs})", self.relation_name(parent))
            }
        })
    }

    /// `table` is the one of `pg_catalog` that lists the object, if the caller says.
    pub(super) fn comment(&self, oid: Oid, table: Option<&str>) -> Option<String> {
        let image = self.image();
        let is_in = |name| table.is_none_or(|table| table == name);
        let relation = image.relations.get(&oid).and_then(|relation| relation.object.as_ref());
        let object = (relation.filter(|_| is_in("pg_class")))
            .or_else(|| image.schema(oid).filter(|_| is_in("pg_namespace")))
            .or_else(|| image.function(oid).filter(|_| is_in("pg_proc")))
            .or_else(|| image.databases().find(|it| oid_of(it.id) == oid && table == Some("pg_database")));
        object?.comment.clone()
    }

    pub(super) fn column_comment(&self, oid: Oid, number: i64) -> Option<String> {
        match number {
            0 => self.comment(oid, Some("pg_class")),
            _ => self.image().relations.get(&oid)?.numbered(number)?.comment.clone(),
        }
    }
}
