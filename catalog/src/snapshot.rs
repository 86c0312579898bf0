//! The whole catalog at one moment, and its indexes.
//!
//! Nothing here checks a privilege. A name that a user typed goes through [`Access`](crate::Access).

use std::collections::BTreeMap;
use std::fmt;
use std::iter::successors;
use std::sync::Arc;

use imbl::OrdMap;
use serde::{Deserialize, Serialize};

use crate::name::fold;
use crate::{
    CatalogError, DroppedTable, FullName, Id, Identity, Kind, Namespace, Object, ObjectName, Principal, Result, Saved,
    ScramVerifier, Tags, Token,
};

/// Immutable, and cheap to clone.
#[derive(Clone)]
pub struct Snapshot {
    pub(crate) version: u64,
    objects: OrdMap<Id, Arc<Object>>,
    dropped: OrdMap<Id, Arc<DroppedTable>>,
    principals: OrdMap<Id, Arc<Principal>>,
    tokens: OrdMap<Id, Arc<Token>>,
    saved: OrdMap<Id, Arc<Saved>>,
    object_names: OrdMap<(Id, Namespace, String), Id>,
    principal_names: OrdMap<String, Id>,
    /// Of tables and volumes, and of dropped managed ones, whose files stay until they are purged.
    pub(crate) locations: OrdMap<String, Id>,
}

/// Whatever has an id: the unit that is stored.
#[derive(Serialize, Deserialize)]
pub(crate) enum Entry {
    Object(Arc<Object>),
    Dropped(Arc<DroppedTable>),
    Principal(Arc<Principal>),
    Token(Arc<Token>),
    Saved(Arc<Saved>),
}

impl Entry {
    pub(crate) fn id(&self) -> Id {
        match self {
            Self::Object(object) => object.id,
            Self::Dropped(dropped) => dropped.table.id,
            Self::Principal(principal) => principal.id,
            Self::Token(token) => token.id,
            Self::Saved(saved) => saved.id,
        }
    }

    fn claimed_location(&self) -> Option<&str> {
        match self {
            Self::Object(object) if matches!(object.kind, Kind::Table(_) | Kind::Volume(_)) => object.location(),
            Self::Dropped(dropped) if dropped.table.is_managed() => dropped.table.location(),
            _ => None,
        }
    }
}

impl Snapshot {
    /// What a new metastore holds: the built-in principals and `main.default`, with nothing granted to anyone.
    pub fn bootstrap(admin_password: Option<ScramVerifier>) -> Self {
        let mut admin = Principal::user(Id::ADMIN, "admin", admin_password);
        admin.member_of.insert(Id::ADMINS);
        let creator = Identity { id: admin.id, name: admin.name.clone(), groups: BTreeMap::new(), is_admin: true };
        let metastore = Object::new(Id::METASTORE, Id::METASTORE, "metastore", &creator, Kind::Metastore);
        let objects = [
            Object { parent: None, owner: Id::ADMINS, ..metastore },
            Object::new(Id::MAIN_CATALOG, Id::METASTORE, "main", &creator, Kind::Catalog),
            Object::new(Id::DEFAULT_SCHEMA, Id::MAIN_CATALOG, "default", &creator, Kind::Schema),
        ];
        let principals =
            [admin, Principal::group(Id::ADMINS, "admins"), Principal::group(Id::ACCOUNT_USERS, "account users")];
        let objects = objects.into_iter().map(|object| Entry::Object(object.into()));
        Self::from_entries(0, objects.chain(principals.map(|principal| Entry::Principal(principal.into()))))
    }

    /// Grows with each commit. [`Snapshot::apply`] leaves it as it is.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// Whether the two hold the same objects and principals. Quick where one was made from the other.
    pub fn is_same(&self, other: &Self) -> bool {
        (self.objects.ptr_eq(&other.objects) || self.objects == other.objects)
            && (self.principals.ptr_eq(&other.principals) || self.principals == other.principals)
    }

    pub fn object(&self, id: Id) -> Result<&Arc<Object>> {
        self.objects.get(&id).ok_or(CatalogError::Vanished(id))
    }

    /// Every object, by id.
    pub fn objects(&self) -> impl Iterator<Item = &Arc<Object>> {
        self.objects.values()
    }

    pub fn child(&self, parent: Id, namespace: Namespace, name: &str) -> Option<&Arc<Object>> {
        self.objects.get(self.object_names.get(&(parent, namespace, fold(name)))?)
    }

    /// By name.
    pub fn children(&self, parent: Id, namespace: Namespace) -> impl Iterator<Item = &Arc<Object>> {
        self.object_names
            .range((parent, namespace, String::new())..)
            .take_while(move |(key, _)| (key.0, key.1) == (parent, namespace))
            .filter_map(|(_, id)| self.objects.get(id))
    }

    /// The object with that full name, whoever may see it.
    pub fn find(&self, namespace: Namespace, name: &[impl AsRef<str>]) -> Option<&Arc<Object>> {
        let mut steps = namespace.steps(name).ok()?;
        steps.try_fold(self.objects.get(&Id::METASTORE)?, |parent, (step, part)| self.child(parent.id, step, part))
    }

    /// The object and then its ancestors, without the metastore, from which nothing is inherited.
    pub fn lineage<'a>(&'a self, object: &'a Object) -> impl Iterator<Item = &'a Object> {
        successors(Some(object), |child| {
            let parent = child.parent.filter(|&parent| parent != Id::METASTORE)?;
            self.objects.get(&parent).map(Arc::as_ref)
        })
    }

    /// Empty for the metastore.
    pub fn full_name(&self, object: &Object) -> FullName {
        let named = self.lineage(object).filter(|object| object.parent.is_some());
        let mut parts: Vec<_> = named.map(|object| object.name.clone()).collect();
        parts.reverse();
        FullName(parts)
    }

    pub fn object_name(&self, object: &Object) -> ObjectName {
        ObjectName { object_type: object.object_type(), name: self.full_name(object) }
    }

    /// The object's tags with those that it inherits. The nearest value of a key wins.
    pub fn effective_tags(&self, object: &Object) -> Tags {
        let mut tags = Tags::new();
        for (key, value) in self.lineage(object).flat_map(|object| &object.tags) {
            tags.entry(key.clone()).or_insert_with(|| value.clone());
        }
        tags
    }

    /// The pipeline that refreshes a table, unless it has been dropped.
    pub fn pipeline_of(&self, table: &Object) -> Option<&Arc<Object>> {
        self.object(table.pipeline()?).ok()
    }

    pub fn dropped_table(&self, id: Id) -> Result<&Arc<DroppedTable>> {
        self.dropped.get(&id).ok_or(CatalogError::Vanished(id))
    }

    pub fn dropped_tables(&self) -> impl Iterator<Item = &Arc<DroppedTable>> {
        self.dropped.values()
    }

    /// Every table whose files are still wanted: those in use, and those that could be undropped.
    pub fn tables_with_dropped(&self) -> impl Iterator<Item = &crate::Table> {
        self.objects().chain(self.dropped_tables().map(|dropped| &dropped.table)).filter_map(|object| object.as_table())
    }

    pub fn principal(&self, id: Id) -> Result<&Arc<Principal>> {
        self.principals.get(&id).ok_or(CatalogError::Vanished(id))
    }

    pub fn principal_named(&self, name: &str) -> Result<&Arc<Principal>> {
        let name = fold(name);
        self.principal(*self.principal_names.get(&name).ok_or(CatalogError::UndefinedPrincipal(name))?)
    }

    /// Every user and group, by name.
    pub fn principals(&self) -> impl Iterator<Item = &Arc<Principal>> {
        self.principal_names.values().filter_map(|id| self.principals.get(id))
    }

    /// The identity of a user, or of a group that owns something. It does not say whether a user is disabled.
    pub fn identity(&self, id: Id) -> Result<Identity> {
        let principal = self.principal(id)?;
        let mut groups = BTreeMap::new();
        let mut pending: Vec<Id> = principal.member_of.iter().copied().chain([Id::ACCOUNT_USERS]).collect();
        while let Some(next) = pending.pop() {
            let group = self.principal(next)?;
            if groups.insert(group.id, group.name.clone()).is_none() {
                pending.extend(&group.member_of);
            }
        }
        let is_admin = id == Id::ADMINS || groups.contains_key(&Id::ADMINS);
        Ok(Identity { id, name: principal.name.clone(), groups, is_admin })
    }

    pub fn token(&self, id: Id) -> Option<&Arc<Token>> {
        self.tokens.get(&id)
    }

    /// Expired ones too, until they are revoked.
    pub fn tokens(&self) -> impl Iterator<Item = &Arc<Token>> {
        self.tokens.values()
    }

    pub fn saved(&self, id: Id) -> Result<&Arc<Saved>> {
        self.saved.get(&id).ok_or(CatalogError::Vanished(id))
    }

    /// Everyone's, oldest first.
    pub fn all_saved(&self) -> impl Iterator<Item = &Arc<Saved>> {
        self.saved.values()
    }
}

/// The only code that writes the maps, so that the indexes cannot drift.
impl Snapshot {
    pub(crate) fn from_entries(version: u64, entries: impl IntoIterator<Item = Entry>) -> Self {
        let mut snapshot = Self {
            version,
            objects: OrdMap::new(),
            dropped: OrdMap::new(),
            principals: OrdMap::new(),
            tokens: OrdMap::new(),
            saved: OrdMap::new(),
            object_names: OrdMap::new(),
            principal_names: OrdMap::new(),
            locations: OrdMap::new(),
        };
        entries.into_iter().for_each(|entry| snapshot.insert(entry));
        snapshot
    }

    pub(crate) fn entry(&self, id: Id) -> Option<Entry> {
        (self.objects.get(&id).cloned().map(Entry::Object))
            .or_else(|| self.dropped.get(&id).cloned().map(Entry::Dropped))
            .or_else(|| self.principals.get(&id).cloned().map(Entry::Principal))
            .or_else(|| self.tokens.get(&id).cloned().map(Entry::Token))
            .or_else(|| self.saved.get(&id).cloned().map(Entry::Saved))
    }

    /// The entry's id must be free.
    pub(crate) fn insert(&mut self, entry: Entry) {
        let id = entry.id();
        if let Some(location) = entry.claimed_location() {
            self.locations.insert(location.to_owned(), id);
        }
        match entry {
            Entry::Object(object) => {
                self.object_names.extend(name_key(&object).map(|key| (key, id)));
                self.objects.insert(id, object);
            }
            Entry::Dropped(dropped) => {
                self.dropped.insert(id, dropped);
            }
            Entry::Principal(principal) => {
                self.principal_names.insert(principal.name.clone(), id);
                self.principals.insert(id, principal);
            }
            Entry::Token(token) => {
                self.tokens.insert(id, token);
            }
            Entry::Saved(saved) => {
                self.saved.insert(id, saved);
            }
        }
    }

    pub(crate) fn remove(&mut self, id: Id) {
        let Some(entry) = self.entry(id) else { return };
        if let Some(location) = entry.claimed_location() {
            self.locations.remove(location);
        }
        match entry {
            Entry::Object(object) => {
                if let Some(key) = name_key(&object) {
                    self.object_names.remove(&key);
                }
                self.objects.remove(&id);
            }
            Entry::Dropped(_) => {
                self.dropped.remove(&id);
            }
            Entry::Principal(principal) => {
                self.principal_names.remove(&principal.name);
                self.principals.remove(&id);
            }
            Entry::Token(_) => {
                self.tokens.remove(&id);
            }
            Entry::Saved(_) => {
                self.saved.remove(&id);
            }
        }
    }
}

fn name_key(object: &Object) -> Option<(Id, Namespace, String)> {
    Some((object.parent?, object.kind.namespace()?, object.name.clone()))
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot").field("version", &self.version).finish_non_exhaustive()
    }
}
