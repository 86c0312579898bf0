//! Creating, redefining, renaming, dropping and undropping objects.

use std::sync::Arc;

use super::Draft;
use crate::dependency::policy_functions;
use crate::snapshot::Entry;
use crate::{CatalogError, DroppedTable, Id, Kind, Namespace, Object, Result, Table, Timestamp, Volume, name};

impl Draft {
    pub(super) fn create(&mut self, object: Object) -> Result<()> {
        self.check_id_is_free(object.id)?;
        self.snapshot.principal(object.owner)?;
        object.grants.iter().try_for_each(|grant| self.check_grant(&object, grant))?;
        self.check_policies(&object)?;
        self.add(object)
    }

    pub(super) fn redefine(&mut self, id: Id, kind: Kind) -> Result<()> {
        let mut object = self.copy(id)?;
        let expected = match kind {
            Kind::View(_) => "a view",
            Kind::Function(_) => "a function",
            Kind::Pipeline(_) => "a pipeline",
            Kind::Policy(_) => "a policy",
            Kind::ExternalLocation { .. } => "an external location",
            Kind::StorageCredential(_) => "a storage credential",
            Kind::Secret(_) => "a secret",
            Kind::Provider(_) => "a provider",
            Kind::Job(_) => "a job",
            Kind::Connection(_) => "a connection",
            Kind::Share(_)
            | Kind::Recipient(_)
            | Kind::Metastore
            | Kind::Catalog
            | Kind::Schema
            | Kind::Table(_)
            | Kind::Volume(_)
            | Kind::SecretScope => {
                return Err(self.wrong_type(&object, "defined in a way that can be replaced"));
            }
        };
        if kind.object_type() != object.object_type() {
            return Err(self.wrong_type(&object, expected));
        }
        object.kind = kind;
        self.check_policies(&object)?;
        self.remove(id);
        self.add(object)?;

        let mut callers = self.snapshot.objects().filter(|caller| policy_functions(caller).contains(&id));
        if let Some(caller) = callers.find(|caller| self.check_policies(caller).is_err()) {
            let target = self.snapshot.object_name(self.snapshot.object(id)?).to_string();
            let action = "change the signature of";
            return Err(CatalogError::DependentObjects { action, target, dependent: caller.id });
        }
        Ok(())
    }

    pub(super) fn rename(&mut self, id: Id, parent: Id, name: String) -> Result<()> {
        let object = self.copy_unless_metastore(id)?;
        self.snapshot.check_no_policy_needs(&self.snapshot.subtree(id), self.snapshot.objects(), "rename", &object)?;
        let renamed = self.placed(Object { parent: Some(parent), name, ..object })?;
        self.put(Entry::Object(Arc::new(renamed)));
        Ok(())
    }

    pub(super) fn set_owner(&mut self, id: Id, owner: Id) -> Result<()> {
        self.snapshot.principal(owner)?;
        let object = self.copy_unless_metastore(id)?;
        self.put(Entry::Object(Arc::new(Object { owner, ..object })));
        Ok(())
    }

    pub(super) fn drop_object(&mut self, id: Id, cascade: bool, at: Timestamp) -> Result<()> {
        let object = self.copy_unless_metastore(id)?;
        let before = self.snapshot.clone();
        let mut doomed = before.subtree(id);
        if cascade {
            doomed = before.with_dependent_views(doomed);
        } else if doomed.len() > 1 + before.children(id, Namespace::Policy).count() {
            return Err(CatalogError::NotEmpty(before.object_name(&object)));
        }
        let survivors = || before.objects().filter(|other| !doomed.contains(&other.id));
        before.check_no_policy_needs(&doomed, survivors(), "drop", &object)?;
        if let Some(user) = survivors().find(|other| other.keys_used().iter().any(|key| doomed.contains(key))) {
            return Err(CatalogError::KeyInUse { key: before.object_name(&object), by: user.object_type() });
        }

        for id in doomed {
            let object = before.object(id)?;
            self.remove(id);
            if (object.as_table().is_some() && object.mirrored().is_none()) || object.is_managed() {
                let policies = before.children(id, Namespace::Policy).cloned().collect();
                let name = before.full_name(object);
                self.put(Entry::Dropped(Arc::new(DroppedTable {
                    table: object.clone(),
                    policies,
                    name,
                    dropped_at: at,
                })));
            }
        }
        Ok(())
    }

    /// Filters and masks come back even if their functions are gone. The table then refuses reads until they are
    /// replaced or dropped, which is safer than coming back without them.
    pub(super) fn undrop(&mut self, id: Id) -> Result<()> {
        let dropped = self.snapshot.dropped_table(id)?.clone();
        self.remove(id);
        for object in [&dropped.table].into_iter().chain(&dropped.policies) {
            let mut object = Object::clone(object);
            object.grants.retain(|grant| self.snapshot.principal(grant.principal).is_ok());
            if self.snapshot.principal(object.owner).is_err() {
                object.owner = Id::ADMINS;
            }
            self.add(object)?;
        }
        Ok(())
    }

    pub(super) fn purge(&mut self, id: Id) -> Result<()> {
        self.snapshot.dropped_table(id)?;
        self.remove(id);
        Ok(())
    }

    /// Puts an object that is not in the tree into it.
    fn add(&mut self, object: Object) -> Result<()> {
        let mut object = self.placed(object)?;
        object.keys_used().into_iter().try_for_each(|key| self.snapshot.object(key).map(drop))?;
        if let Kind::Table(Table { location: url, .. })
        | Kind::Volume(Volume { location: url, .. })
        | Kind::ExternalLocation { url, .. } = &mut object.kind
        {
            url.truncate(url.trim_end_matches('/').len());
        }
        self.snapshot.check_location_is_free(&object)?;
        self.put(Entry::Object(Arc::new(object)));
        Ok(())
    }

    /// The object with its name as it is stored, provided that its parent can take it under that name.
    fn placed(&self, mut object: Object) -> Result<Object> {
        let (Some(parent), Some(namespace)) = (object.parent, object.kind.namespace()) else {
            return Err(CatalogError::BuiltIn("metastore".into()));
        };
        let parent = self.snapshot.object(parent)?;
        let (fits, expected) = match namespace {
            Namespace::Catalog
            | Namespace::ExternalLocation
            | Namespace::StorageCredential
            | Namespace::Share
            | Namespace::Recipient
            | Namespace::Provider
            | Namespace::Connection
            | Namespace::SecretScope => (parent.kind == Kind::Metastore, "the metastore"),
            Namespace::Schema => (parent.kind == Kind::Catalog, "a catalog"),
            Namespace::Secret => (parent.kind == Kind::SecretScope, "a secret scope"),
            Namespace::Relation | Namespace::Function | Namespace::Volume | Namespace::Pipeline | Namespace::Job => {
                (parent.kind == Kind::Schema, "a schema")
            }
            Namespace::Policy => {
                (matches!(parent.kind, Kind::Catalog | Kind::Schema | Kind::Table(_)), "a catalog, schema or table")
            }
        };
        if !fits {
            return Err(self.wrong_type(parent, expected));
        }
        let reserved: &[&str] = match namespace {
            Namespace::Catalog => &["system"],
            Namespace::Schema => &["information_schema", "pg_catalog"],
            _ => &[],
        };
        object.name = name::validate(&object.name, reserved)?;
        // A name with a slash is read as a path.
        if object.name.contains('/') {
            return Err(CatalogError::InvalidName { name: format!("{:?}", object.name), reason: "it holds a slash" });
        }
        match self.snapshot.child(parent.id, namespace, &object.name) {
            Some(taken) => Err(CatalogError::Duplicate(self.snapshot.object_name(taken))),
            None => Ok(object),
        }
    }

    fn copy_unless_metastore(&self, id: Id) -> Result<Object> {
        if id == Id::METASTORE { Err(CatalogError::BuiltIn("metastore".into())) } else { self.copy(id) }
    }
}
