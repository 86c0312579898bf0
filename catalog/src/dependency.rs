//! What views, functions and policies depend on.
//!
//! A filter, mask or policy holds its function by id. The function's text names the rest, so the rest is found by
//! name. While a policy reaches an object it can be neither dropped nor renamed, so those names cannot come to mean
//! anything else.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::{CatalogError, Id, Kind, Namespace, Object, Reference, Result, Snapshot};

impl Snapshot {
    /// How a definition records that it reads this table, view or function.
    pub fn reference(&self, object: &Object) -> Reference {
        match object.kind {
            Kind::Function(_) => Reference::Function(self.full_name(object)),
            _ => Reference::Relation(self.full_name(object)),
        }
    }

    /// What the names in a view or function mean today.
    pub fn dependencies<'a>(&'a self, object: &'a Object) -> impl Iterator<Item = &'a Arc<Object>> {
        let references = match &object.kind {
            Kind::View(view) => Some(&view.depends_on),
            Kind::Function(function) => Some(&function.depends_on),
            _ => None,
        };
        references.into_iter().flatten().filter_map(|reference| match reference {
            Reference::Relation(name) => self.find(Namespace::Relation, name.parts()),
            Reference::Function(name) => self.find(Namespace::Function, name.parts()),
        })
    }

    /// The object and everything under it.
    pub(crate) fn subtree(&self, id: Id) -> BTreeSet<Id> {
        let below = Namespace::NESTED.into_iter().flat_map(|namespace| self.children(id, namespace));
        below.flat_map(|child| self.subtree(child.id)).chain([id]).collect()
    }

    /// Adds the views that read any of `ids`, directly or through other views.
    pub(crate) fn with_dependent_views(&self, mut ids: BTreeSet<Id>) -> BTreeSet<Id> {
        loop {
            let views = self.objects().filter(|object| object.as_view().is_some() && !ids.contains(&object.id));
            let readers = views.filter(|view| self.dependencies(view).any(|read| ids.contains(&read.id)));
            let found: Vec<Id> = readers.map(|view| view.id).collect();
            if found.is_empty() {
                return ids;
            }
            ids.extend(found);
        }
    }

    /// Refuses to `action` the `target` if one of `guards` has a filter, mask or policy that reaches into `affected`.
    pub(crate) fn check_no_policy_needs<'a>(
        &self,
        affected: &BTreeSet<Id>,
        guards: impl Iterator<Item = &'a Arc<Object>>,
        action: &'static str,
        target: &Object,
    ) -> Result<()> {
        let mut cleared = BTreeSet::new();
        for guard in guards {
            let mut pending = policy_functions(guard);
            while let Some(id) = pending.pop() {
                if affected.contains(&id) {
                    let target = self.object_name(target).to_string();
                    return Err(CatalogError::DependentObjects { action, target, dependent: guard.id });
                }
                if cleared.insert(id)
                    && let Ok(object) = self.object(id)
                {
                    pending.extend(self.dependencies(object).map(|read| read.id));
                }
            }
        }
        Ok(())
    }
}

/// The functions that a table's own filter and masks call, or the one that a policy calls.
pub(crate) fn policy_functions(object: &Object) -> Vec<Id> {
    match &object.kind {
        Kind::Table(table) => table.bindings().map(|binding| binding.function).collect(),
        Kind::Policy(policy) => vec![policy.function],
        _ => Vec::new(),
    }
}
