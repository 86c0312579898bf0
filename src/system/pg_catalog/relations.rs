//! The rows about tables and views: `pg_class`, `pg_attribute`, `pg_constraint`, `pg_depend` and their kin.

use std::collections::HashSet;

use serde_json::{Value, json};

use super::image::{Image, oid_of};
use super::layout::{PG_CLASS, PG_CONSTRAINT, PG_NAMESPACE, PG_PROC, PG_REWRITE};
use super::relation::{COMPANION, Constraint, Kind, Relation, hashed_oid};
use super::server::{BTREE, DELTA};
use super::{Oid, definitions, roles, types};
use crate::system::constraints::Rule;

fn parent_of(constraint: &Constraint) -> Option<Oid> {
    if let Rule::Foreign { parent, .. } = &constraint.rule { Some(oid_of(parent.id)) } else { None }
}

fn all_constraints(image: &Image) -> impl Iterator<Item = (&Relation, &Constraint)> {
    image.stored().flat_map(|(table, _)| table.constraints.iter().map(move |constraint| (table, constraint)))
}

fn numbers(columns: &[usize]) -> Vec<usize> {
    columns.iter().map(|column| column + 1).collect()
}

pub fn classes(image: &Image) -> Vec<Value> {
    // PostgreSQL keeps foreign keys by triggers, so psql looks for them only on tables that have some.
    let linked: HashSet<_> =
        all_constraints(image).filter_map(|(table, key)| Some([table.oid, parent_of(key)?])).flatten().collect();
    let row = |it: &Relation| {
        let (kind, method, replica) = match it.kind {
            Kind::Table => ("r", DELTA, "d"),
            Kind::View => ("v", 0, "n"),
            Kind::Index { .. } => ("i", BTREE, "n"),
        };
        let persistence = if image.temporary_schema == Some(it.namespace) { "t" } else { "p" };
        let checks = it.constraints.iter().filter(|constraint| matches!(constraint.rule, Rule::Check(_))).count();
        json!({
            "oid": it.oid, "relname": it.name, "relnamespace": it.namespace, "relowner": it.owner, "relam": method,
            "reltuples": -1, "relhasindex": it.primary_key().is_some(), "relpersistence": persistence, "relkind": kind,
            "relnatts": it.columns.len(), "relchecks": checks, "relhasrules": it.kind == Kind::View,
            "relhastriggers": linked.contains(&it.oid), "relispopulated": true, "relreplident": replica,
            "relacl": it.object.as_ref().and_then(|object| roles::acl(image, object, None)),
        })
    };
    image.relations.values().map(|relation| row(relation)).collect()
}

pub fn attributes(image: &Image) -> Vec<Value> {
    let mut rows = Vec::new();
    for relation in image.relations.values() {
        for (it, number) in relation.columns.iter().zip(1..) {
            let Some(of) = types::by_oid(it.column_type.oid) else { continue };
            rows.push(json!({
                "attrelid": relation.oid, "attname": it.name, "atttypid": of.oid, "attstattarget": -1,
                "attlen": of.length, "attnum": number, "attndims": i32::from(of.is_array()), "attcacheoff": -1,
                "atttypmod": it.column_type.modifier, "attbyval": of.is_by_value(), "attalign": of.alignment,
                "attstorage": of.storage, "attnotnull": it.not_null, "atthasdef": it.expression.is_some(),
                "attidentity": it.identity, "attgenerated": if it.is_generated { "s" } else { "" },
                "attislocal": true, "attcollation": of.collation,
                "attacl": relation.object.as_ref().and_then(|object| roles::acl(image, object, Some(&it.key))),
            }));
        }
    }
    rows
}

/// An expression is kept as its text, which `pg_get_expr` hands back.
pub fn defaults(image: &Image) -> Vec<Value> {
    let mut rows = Vec::new();
    for (table, _) in image.stored() {
        for (column, number) in table.columns.iter().zip(1..).filter(|(column, _)| column.expression.is_some()) {
            let oid = hashed_oid(table.oid, &column.key.0);
            rows.push(json!({"oid": oid, "adrelid": table.oid, "adnum": number, "adbin": column.expression}));
        }
    }
    rows
}

pub fn constraints(image: &Image) -> Vec<Value> {
    let row = |(table, it): (&Relation, &Constraint)| {
        let mut row = json!({
            "oid": it.oid, "conname": it.name, "connamespace": table.namespace, "convalidated": true,
            "conrelid": table.oid, "confupdtype": " ", "confdeltype": " ", "confmatchtype": " ", "conislocal": true,
            "connoinherit": !matches!(it.rule, Rule::Check(_)), "conkey": numbers(&it.columns),
        });
        let particular = match &it.rule {
            Rule::Check(text) => json!({"contype": "c", "conbin": text}),
            Rule::Primary => json!({"contype": "p", "conindid": table.oid + COMPANION}),
            Rule::Foreign { parent, columns } => {
                let parent = image.relations.get(&oid_of(parent.id))?;
                json!({
                    "contype": "f", "conindid": parent.primary_key().map_or(0, |_| parent.oid + COMPANION),
                    "confrelid": parent.oid, "confupdtype": "a", "confdeltype": "a", "confmatchtype": "s",
                    "confkey": numbers(&parent.referenced(columns)),
                })
            }
        };
        row.as_object_mut()?.extend(particular.as_object()?.clone());
        Some(row)
    };
    all_constraints(image).filter_map(row).collect()
}

pub fn indexes(image: &Image) -> Vec<Value> {
    let row = |(table, _): (&Relation, _)| {
        let columns = &table.primary_key()?.columns;
        let collation = |column: &usize| types::by_oid(table.columns[*column].column_type.oid).map(|of| of.collation);
        let zeros = vec![0; columns.len()];
        Some(json!({
            "indexrelid": table.oid + COMPANION, "indrelid": table.oid, "indnatts": columns.len(),
            "indnkeyatts": columns.len(), "indisunique": true, "indisprimary": true, "indimmediate": true,
            "indisvalid": true, "indisready": true, "indislive": true, "indkey": numbers(columns),
            "indcollation": columns.iter().map(collation).collect::<Vec<_>>(), "indclass": zeros, "indoption": zeros,
        }))
    };
    image.stored().filter_map(row).collect()
}

pub fn rules(image: &Image) -> Vec<Value> {
    let row = |(view, _): (&Relation, _)| {
        json!({
            "oid": view.oid + COMPANION, "rulename": "_RETURN", "ev_class": view.oid, "ev_type": "1",
            "ev_enabled": "O", "is_instead": true, "ev_qual": "<>",
            "ev_action": definitions::view_text(image, view.oid),
        })
    };
    image.stored().filter(|(relation, _)| relation.kind == Kind::View).map(row).collect()
}

/// What a view reads is part of its definition, so only those who manage it are told.
pub fn dependencies(image: &Image) -> Vec<Value> {
    let mut rows = Vec::new();
    let mut add = |(class, oid): (Oid, Oid), (on_class, on, column): (Oid, Oid, usize), kind: &str| {
        rows.push(json!({
            "classid": class, "objid": oid, "refclassid": on_class, "refobjid": on, "refobjsubid": column,
            "deptype": kind,
        }));
    };
    for (relation, object) in image.stored() {
        add((PG_CLASS, relation.oid), (PG_NAMESPACE, relation.namespace, 0), "n");
        if relation.kind == Kind::View {
            let rule = (PG_REWRITE, relation.oid + COMPANION);
            add(rule, (PG_CLASS, relation.oid, 0), "i");
            for read in image.catalog.dependencies(object).map(|read| oid_of(read.id)).filter(|_| image.manages(object))
            {
                if image.relations.contains_key(&read) {
                    add(rule, (PG_CLASS, read, 0), "n");
                } else if image.function(read).is_some() {
                    add(rule, (PG_PROC, read, 0), "n");
                }
            }
        }
    }
    for (table, it) in all_constraints(image) {
        let constraint = (PG_CONSTRAINT, it.oid);
        numbers(&it.columns).into_iter().for_each(|column| add(constraint, (PG_CLASS, table.oid, column), "a"));
        if matches!(it.rule, Rule::Primary) {
            add((PG_CLASS, table.oid + COMPANION), (PG_CONSTRAINT, it.oid, 0), "i");
        }
        if let Some(index) =
            parent_of(it).map(|parent| parent + COMPANION).filter(|it| image.relations.contains_key(it))
        {
            add(constraint, (PG_CLASS, index, 0), "n");
        }
    }
    rows
}

pub fn descriptions(image: &Image) -> Vec<Value> {
    let row = |class: Oid, oid: Oid, column: usize, comment: &Option<String>| {
        Some(json!({"objoid": oid, "classoid": class, "objsubid": column, "description": comment.as_ref()?}))
    };
    let mut rows = Vec::new();
    for (class, objects) in [(PG_NAMESPACE, &image.schemas), (PG_PROC, &image.functions)] {
        rows.extend(objects.iter().filter_map(|object| row(class, oid_of(object.id), 0, &object.comment)));
    }
    for (relation, object) in image.stored() {
        let comments = std::iter::once(&object.comment).chain(relation.columns.iter().map(|column| &column.comment));
        rows.extend(comments.enumerate().filter_map(|(column, comment)| row(PG_CLASS, relation.oid, column, comment)));
    }
    rows
}

fn of_kind(image: &Image, kind: Kind) -> impl Iterator<Item = &Relation> {
    image.relations.values().map(AsRef::as_ref).filter(move |relation: &&Relation| relation.kind == kind)
}

pub fn table_list(image: &Image) -> Vec<Value> {
    let row = |it: &Relation| {
        json!({
            "schemaname": it.schema, "tablename": it.name, "tableowner": roles::any_name(image, it.owner),
            "hasindexes": it.primary_key().is_some(), "hasrules": false, "hastriggers": false, "rowsecurity": false,
        })
    };
    of_kind(image, Kind::Table).map(row).collect()
}

pub fn view_list(image: &Image) -> Vec<Value> {
    let row = |it: &Relation| {
        json!({
            "schemaname": it.schema, "viewname": it.name, "viewowner": roles::any_name(image, it.owner),
            "definition": definitions::view_text(image, it.oid),
        })
    };
    of_kind(image, Kind::View).map(row).collect()
}

pub fn index_list(image: &Image) -> Vec<Value> {
    let row = |(table, _): (&Relation, _)| {
        Some(json!({
            "schemaname": table.schema, "tablename": table.name, "indexname": table.primary_key()?.name,
            "indexdef": definitions::index_text(table, &super::names::qualified(&table.schema, &table.name)),
        }))
    };
    image.stored().filter_map(row).collect()
}
