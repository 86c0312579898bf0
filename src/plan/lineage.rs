//! Which tables a statement read, and which of their columns went into each column that it wrote.

use std::collections::{BTreeSet, HashMap, HashSet};

use datafusion::logical_expr::{Expr, LogicalPlan};

use super::bind::{Column, for_each_node};
use super::engine::subquery::{for_each_plan, inside};

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    /// A table or view, by its full name.
    Table(String),
    Path(String),
}

#[derive(Clone, Default)]
pub struct Lineage {
    /// What the statement itself named. What a view or policy reads with its owner's rights is not the user's to know.
    pub sources: BTreeSet<Source>,
    pub target: Option<Source>,
    /// Source, source column and target column.
    pub columns: BTreeSet<(Source, String, String)>,
    /// The source column behind each column id.
    origins: HashMap<String, (Source, String)>,
}

impl Lineage {
    pub(super) fn note_table(&mut self, full_name: String, columns: &[Column]) {
        self.note(Source::Table(full_name), columns);
    }

    pub(super) fn note_path(&mut self, path: &str, columns: &[Column]) {
        self.note(Source::Path(path.to_owned()), columns);
    }

    fn note(&mut self, source: Source, columns: &[Column]) {
        for column in columns {
            if let Expr::Column(id) = &column.value.expr {
                self.origins.insert(id.name.clone(), (source.clone(), column.name.clone()));
            }
        }
        self.sources.insert(source);
    }

    /// Traces each written value back through `plan`.
    pub fn note_written<'a>(&mut self, plan: &LogicalPlan, values: impl Iterator<Item = (&'a str, &'a Expr)>) {
        let mut made_from = derivations(plan);
        for (target, value) in values {
            for_each_node(value, |node| {
                made_from.extend(inside(node).into_iter().flat_map(|subquery| derivations(&subquery.subquery)))
            });
            let (mut pending, mut seen) = (ids_in(value), HashSet::new());
            while let Some(id) = pending.pop() {
                if let Some((source, column)) = self.origins.get(&id) {
                    self.columns.insert((source.clone(), column.clone(), target.to_owned()));
                } else if seen.insert(id.clone()) {
                    pending.extend(made_from.get(&id).into_iter().flatten().cloned());
                }
            }
        }
    }
}

/// For each computed column id, the ids that it is computed from.
fn derivations(plan: &LogicalPlan) -> HashMap<String, Vec<String>> {
    let mut made_from: HashMap<String, Vec<String>> = HashMap::new();
    for_each_plan(plan, |node| {
        for expr in node.expressions() {
            if let Expr::Alias(alias) = &expr {
                made_from.entry(alias.name.clone()).or_default().extend(ids_in(&alias.expr));
            }
        }
        if let LogicalPlan::Union(union) = node {
            for (index, field) in union.schema.fields().iter().enumerate() {
                let others = union.inputs.iter().skip(1).map(|input| input.schema().field(index).name().clone());
                made_from.entry(field.name().clone()).or_default().extend(others);
            }
        }
    });
    made_from
}

fn ids_in(expr: &Expr) -> Vec<String> {
    let mut ids = Vec::new();
    for_each_node(expr, |node| match node {
        Expr::Column(column) | Expr::OuterReferenceColumn(_, column) => ids.push(column.name.clone()),
        other => ids.extend(
            inside(other)
                .and_then(|subquery| subquery.subquery.schema().fields().first())
                .map(|field| field.name().clone()),
        ),
    });
    ids
}
