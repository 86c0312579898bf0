//! CHECK constraints, which every write enforces, and keys, which are only recorded.

use std::sync::Arc;

use datafusion::logical_expr::{Expr, LogicalPlanBuilder};
use tarn_sql::ast::{Constraint, ConstraintKind, ConstraintRef, Name};
use tarn_sql::quote_identifier;

use super::Cx;
use crate::delta::definition::Definition;
use crate::delta::draft::Draft;
use crate::delta::properties::{CONSTRAINT_PREFIX, KEY_PREFIX};
use crate::delta::schema::key;
use crate::delta::{Scan, Table};
use crate::error::Result;
use crate::functions;
use crate::plan::{Binder, Frame, Need, table_scope};
use crate::{bail, err};

const PRIMARY: &str = "PRIMARY KEY";
const FOREIGN: &str = "FOREIGN KEY";

/// Adds a constraint to `draft`, whose columns are those of `definition`. Returns a condition that rows must meet.
pub async fn add(
    cx: &Cx,
    draft: &mut Draft,
    definition: &Definition,
    table_name: &str,
    constraint: &Constraint,
) -> Result<Option<String>> {
    let list = |names: &[Name]| {
        let spelt =
            names.iter().map(|name| Ok(quote_identifier(&definition.columns[definition.column(name.last())?].name)));
        spelt.collect::<Result<Vec<_>>>().map(|names| names.join(", "))
    };
    let (prefix, suffix, text, condition) = match &constraint.kind {
        ConstraintKind::Check(source) => {
            let checked = Binder::new(&cx.frame).check_table_expr(source, Some(definition), "a CHECK constraint")?;
            functions::predicate(checked.bound)?;
            (CONSTRAINT_PREFIX, "check", checked.text.clone(), Some(checked.text))
        }
        ConstraintKind::PrimaryKey(columns) => {
            if keys(draft).any(|(_, text)| text.starts_with(PRIMARY)) {
                bail!(InvalidTableDefinition, "a table can have only one primary key");
            }
            let text = format!("{PRIMARY} ({})", list(columns)?);
            columns.iter().try_for_each(|name| draft.field(&name.parts).map(|field| field.nullable = false))?;
            let present: Vec<_> = columns.iter().map(|name| format!("{name} IS NOT NULL")).collect();
            (KEY_PREFIX, "pk", text, Some(present.join(" AND ")))
        }
        ConstraintKind::ForeignKey { columns, parent, parent_columns } => (
            KEY_PREFIX,
            "fk",
            format!(
                "{FOREIGN} ({}) REFERENCES {}",
                list(columns)?,
                reference(cx, table_name, parent, parent_columns).await?
            ),
            None,
        ),
    };
    let is_taken = |name: &String| {
        [CONSTRAINT_PREFIX, KEY_PREFIX].iter().any(|prefix| draft.properties.contains_key(&format!("{prefix}{name}")))
    };
    let name = match constraint.name.as_ref().map(|name| name.to_lowercase()) {
        Some(name) if is_taken(&name) => bail!(DuplicateObject, "constraint {name} already exists"),
        Some(name) => name,
        None => {
            let numbered = (0..).map(|number| {
                if number == 0 { format!("{table_name}_{suffix}") } else { format!("{table_name}_{suffix}{number}") }
            });
            numbered.take(draft.properties.len() + 1).find(|name| !is_taken(name)).unwrap_or_default()
        }
    };
    if prefix == KEY_PREFIX {
        cx.inform(format!("the key {name} is recorded, but not enforced"));
    }
    let options = constraint.options.iter().filter(|_| prefix == KEY_PREFIX).map(String::as_str);
    draft
        .properties
        .insert(format!("{prefix}{name}"), std::iter::once(text.as_str()).chain(options).collect::<Vec<_>>().join(" "));
    Ok(condition)
}

/// `parent (columns)`, checked unless the table refers to itself.
async fn reference(cx: &Cx, table_name: &str, parent: &Name, columns: &[Name]) -> Result<String> {
    let mut name = parent.to_string();
    if !crate::types::same_name(parent.last(), table_name) {
        let opened = cx.frame.table(parent, Need::Read).await?;
        columns.iter().try_for_each(|column| opened.table.definition().column(column.last()).map(drop))?;
        name = opened.display_name(&cx.frame);
    }
    let columns: Vec<_> = columns.iter().map(ToString::to_string).collect();
    Ok(if columns.is_empty() { name } else { format!("{name} ({})", columns.join(", ")) })
}

fn keys(draft: &Draft) -> impl Iterator<Item = (&String, &String)> {
    draft.properties.iter().filter(|(name, _)| name.starts_with(KEY_PREFIX))
}

/// The `(a, b)` of a stored key.
fn own_columns(key: &str) -> &str {
    let mut in_quotes = false;
    let end = key.find(|character| {
        in_quotes ^= character == '`';
        character == ')' && !in_quotes
    });
    key.find('(').zip(end).and_then(|(start, end)| key.get(start..=end)).unwrap_or_default()
}

pub fn remove(draft: &mut Draft, constraint: &ConstraintRef) -> Result<()> {
    let stored = match constraint {
        ConstraintRef::Named(name) => {
            let candidates =
                [CONSTRAINT_PREFIX, KEY_PREFIX].map(|prefix| format!("{prefix}{}", name.last().to_lowercase()));
            candidates.into_iter().find(|key| draft.properties.contains_key(key))
        }
        ConstraintRef::PrimaryKey => {
            keys(draft).find(|(_, text)| text.starts_with(PRIMARY)).map(|(name, _)| name.clone())
        }
        ConstraintRef::ForeignKey(columns) => {
            let list = format!("({})", columns.iter().map(ToString::to_string).collect::<Vec<_>>().join(", "));
            keys(draft)
                .find(|(_, text)| text.starts_with(FOREIGN) && own_columns(text).eq_ignore_ascii_case(&list))
                .map(|(name, _)| name.clone())
        }
    };
    stored
        .and_then(|key| draft.properties.remove(&key))
        .map(drop)
        .ok_or_else(|| err!(UndefinedObject, "the table has no such constraint"))
}

/// Refuses to drop, rename or retype a column that a constraint or a generated column names.
pub fn check_unused(frame: &Frame, definition: &Arc<Definition>, path: &[String], action: &str) -> Result<()> {
    let checks =
        definition.properties().constraints().map(|(name, text)| (format!("constraint {name}"), text.to_owned()));
    let keys = definition.metadata.configuration.iter().filter_map(|(name, text)| {
        Some((format!("constraint {}", name.strip_prefix(KEY_PREFIX)?), format!("struct{}", own_columns(text))))
    });
    let generated = definition.columns.iter().filter_map(|column| {
        Some((format!("generated column {}", column.name), column.text(key::GENERATED)?.to_owned()))
    });
    let column = definition.column(&path[0])?;
    for (user, text) in checks.chain(keys).chain(generated) {
        let names_the_field = path[1..].iter().all(|field| text.to_lowercase().contains(&field.to_lowercase()));
        if names_the_field && Binder::new(frame).columns_used(&text, definition)?.contains(&column) {
            return Err(err!(DependentObjectsStillExist, "cannot {action} column {}: {user} uses it", path.join("."))
                .hint("Drop that first."));
        }
    }
    Ok(())
}

/// Whether every stored row meets a condition, whoever may see it. Only the verdict leaves this function.
pub async fn holds_for_all_rows(cx: &Cx, table: &Table, condition: &str) -> Result<bool> {
    let holds: Expr =
        functions::predicate(Binder::new(&cx.frame).table_expr(condition, &table_scope(table.definition()))?)?;
    let rows = Scan::of_table(table).into_plan("rows", str::to_owned)?;
    let offenders = LogicalPlanBuilder::new(rows).filter(holds.is_not_true())?.limit(0, Some(1))?.build()?;
    Ok(cx.env().runner.collect(&offenders).await?.num_rows() == 0)
}

/// Tools such as pandas index the tables that they make.
pub async fn skip_index(cx: &Cx, table: &Name, columns: &[Name]) -> Result<()> {
    let opened = cx.frame.table(table, Need::Alter).await?;
    columns.iter().try_for_each(|column| opened.table.definition().column(column.last()).map(drop))?;
    cx.inform("no index was made: Delta tables skip files by their statistics, which CLUSTER BY improves".to_owned());
    Ok(())
}
