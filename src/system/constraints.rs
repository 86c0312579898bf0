//! A table's keys and CHECK constraints, read back from its properties, and their rows in `information_schema`.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::ops::ControlFlow;
use std::sync::Arc;

use serde_json::{Value, json};
use tarn_catalog::{Access, Namespace, Object, Snapshot};
use tarn_sql::Statement;
use tarn_sql::ast::{AlterAction, ConstraintKind, Name};
use tarn_sql::sqlparser::ast::{Expr, visit_expressions};

use super::columns::Described;
use super::objects::{Listing, yes_or_no};
use crate::delta::definition::Definition;
use crate::delta::properties::KEY_PREFIX;

pub struct Constraint {
    pub name: String,
    /// Indexes of the table's columns.
    pub columns: Vec<usize>,
    pub rule: Rule,
}

pub enum Rule {
    Check(String),
    Primary,
    /// No `columns` means those of the parent's primary key.
    Foreign {
        parent: Arc<Object>,
        columns: Vec<String>,
    },
}

/// Leaves out a foreign key whose parent is gone, or is not known to the user.
pub fn of(table: &Object, definition: &Definition, catalog: &Snapshot, access: Access) -> Vec<Constraint> {
    let positions =
        |names: &[Name]| names.iter().map(|name| definition.column(name.last()).ok()).collect::<Option<_>>();
    let key = |(name, text): (&String, &String)| {
        let name = name.strip_prefix(KEY_PREFIX)?.to_owned();
        let (columns, rule) = match parse_key(text)? {
            ConstraintKind::PrimaryKey(columns) => (columns, Rule::Primary),
            ConstraintKind::ForeignKey { columns, parent, parent_columns } => {
                // Only a table that refers to itself is not stored with its full name.
                let parent = match parent.parts.len() {
                    3 => catalog.find(Namespace::Relation, &parent.parts)?,
                    _ => catalog.object(table.id).ok()?,
                };
                let parent = access.can_see(parent).then(|| Arc::clone(parent))?;
                let names = parent_columns.iter().map(|name| name.last().to_owned()).collect();
                (columns, Rule::Foreign { parent, columns: names })
            }
            ConstraintKind::Check(_) => return None,
        };
        Some(Constraint { name, columns: positions(&columns)?, rule })
    };
    let checks = definition.properties().constraints().map(|(name, text)| Constraint {
        name: name.to_owned(),
        columns: columns_named_in(text, definition),
        rule: Rule::Check(text.to_owned()),
    });
    definition.metadata.configuration.iter().filter_map(key).chain(checks).collect()
}

fn columns_named_in(condition: &str, definition: &Definition) -> Vec<usize> {
    let mut columns = BTreeSet::new();
    if let Ok(parsed) = tarn_sql::parse_expr(condition, &tarn_sql::Syntax::spark()) {
        let ControlFlow::<Infallible>::Continue(()) = visit_expressions(&parsed.ast, |expr| {
            let names = match expr {
                Expr::Identifier(name) => std::slice::from_ref(name),
                Expr::CompoundIdentifier(names) => names,
                _ => &[],
            };
            columns.extend(names.first().and_then(|name| definition.column(&name.value).ok()));
            ControlFlow::Continue(())
        });
    }
    columns.into_iter().collect()
}

fn parse_key(text: &str) -> Option<ConstraintKind> {
    let parsed = tarn_sql::parse(&format!("ALTER TABLE t ADD {text}"), &tarn_sql::Syntax::spark()).ok()?.pop()?;
    let Statement::Alter(alter) = parsed.statement else { return None };
    if let AlterAction::AddConstraint(constraint) = alter.action { Some(constraint.kind) } else { None }
}

/// A table's full name and constraints, with the names of its columns.
pub struct Constrained {
    name: Vec<String>,
    columns: Vec<String>,
    constraints: Vec<Constraint>,
}

impl Constrained {
    pub fn new(listing: &Listing, described: &Described) -> Self {
        let (catalog, table) = (&listing.viewer.catalog, described.object());
        let definition = described.definition();
        Self {
            name: catalog.full_name(table).parts().to_vec(),
            columns: definition.iter().flat_map(|table| &table.columns).map(|column| column.name.clone()).collect(),
            constraints: definition
                .map_or_else(Vec::new, |definition| of(table, definition, catalog, listing.access())),
        }
    }

    pub fn parents(&self) -> impl Iterator<Item = &Arc<Object>> {
        self.constraints.iter().filter_map(|constraint| match &constraint.rule {
            Rule::Foreign { parent, .. } => Some(parent),
            _ => None,
        })
    }

    fn primary_key(&self) -> Option<&Constraint> {
        self.constraints.iter().find(|constraint| matches!(constraint.rule, Rule::Primary))
    }

    fn names_of(&self, constraint: &Constraint) -> Vec<String> {
        constraint.columns.iter().map(|column| self.columns[*column].clone()).collect()
    }

    /// The constraint's full name, and then `rest`.
    fn row(&self, constraint: &Constraint, rest: Value) -> Value {
        let name = [&self.name[0], &self.name[1], &constraint.name].map(|part| json!(part));
        name.into_iter().chain(rest.as_array().into_iter().flatten().cloned()).collect()
    }
}

/// A table, and the tables that its foreign keys refer to, in the order of those keys.
pub struct Family {
    pub table: Constrained,
    pub parents: Vec<Constrained>,
}

impl Family {
    fn constraints(&self) -> impl Iterator<Item = (&Constraint, Option<&Constrained>)> {
        let mut parents = self.parents.iter();
        self.table.constraints.iter().map(move |constraint| {
            (constraint, if matches!(constraint.rule, Rule::Foreign { .. }) { parents.next() } else { None })
        })
    }
}

/// The columns of `parent` that a foreign key refers to, or another constraint's own.
fn referenced(constraint: &Constraint, parent: &Constrained) -> Vec<String> {
    match &constraint.rule {
        Rule::Foreign { columns, .. } if !columns.is_empty() => columns.clone(),
        Rule::Check(_) => parent.names_of(constraint),
        _ => parent.primary_key().map(|key| parent.names_of(key)).unwrap_or_default(),
    }
}

pub fn table_constraints(Family { table, .. }: &Family) -> Vec<Value> {
    let row = |constraint: &Constraint| {
        let kind = match constraint.rule {
            Rule::Check(_) => "CHECK",
            Rule::Primary => "PRIMARY KEY",
            Rule::Foreign { .. } => "FOREIGN KEY",
        };
        let (name, enforced) = (&table.name, yes_or_no(matches!(constraint.rule, Rule::Check(_))));
        table.row(constraint, json!([name[0], name[1], name[2], kind, "NO", "NO", enforced]))
    };
    table.constraints.iter().map(row).collect()
}

pub fn check_constraints(Family { table, .. }: &Family) -> Vec<Value> {
    let row = |constraint: &Constraint| match &constraint.rule {
        Rule::Check(text) => Some(table.row(constraint, json!([text]))),
        _ => None,
    };
    table.constraints.iter().filter_map(row).collect()
}

pub fn key_column_usage(family: &Family) -> Vec<Value> {
    let (table, name, mut rows) = (&family.table, &family.table.name, Vec::new());
    for (constraint, parent) in family.constraints().filter(|(it, _)| !matches!(it.rule, Rule::Check(_))) {
        for (column, position) in table.names_of(constraint).into_iter().zip(1..) {
            let in_parent = parent.and_then(|parent| {
                let target = referenced(constraint, parent).into_iter().nth(position - 1)?;
                let key = parent.names_of(parent.primary_key()?);
                Some(key.iter().position(|column| crate::types::same_name(column, &target))? + 1)
            });
            rows.push(table.row(constraint, json!([name[0], name[1], name[2], column, position, in_parent])));
        }
    }
    rows
}

pub fn referential_constraints(family: &Family) -> Vec<Value> {
    let row = |(constraint, parent): (&Constraint, Option<&Constrained>)| {
        let (name, key) = (&parent?.name, parent?.primary_key().map(|key| &key.name));
        Some(family.table.row(constraint, json!([name[0], name[1], key, "NONE", "NO ACTION", "NO ACTION"])))
    };
    family.constraints().filter_map(row).collect()
}

pub fn constraint_column_usage(family: &Family) -> Vec<Value> {
    let (own, mut rows) = (&family.table.name, Vec::new());
    for (constraint, parent) in family.constraints() {
        let used = parent.unwrap_or(&family.table);
        let row = |column| json!([used.name[0], used.name[1], used.name[2], column, own[0], own[1], constraint.name]);
        rows.extend(referenced(constraint, used).into_iter().map(row));
    }
    rows
}
