//! The one place that decides what an identity may do.
//!
//! - Admins hold every privilege, and an owner holds every privilege on the object itself. No DENY binds either.
//! - Anyone else needs a grant on the object or an ancestor, and no denial on any of them.
//! - Using an object also takes the gates above it: USE CATALOG and USE SCHEMA.
//! - Owning an ancestor, or MANAGE, gives management of an object but not its data.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::{
    CatalogError, ColumnKey, Denial, Effect, FullName, Grant, Id, Identity, Kind, Namespace, Object, Privilege, Result,
    Snapshot,
};

/// One identity's view of one snapshot.
#[derive(Debug, Clone, Copy)]
pub struct Access<'a> {
    snapshot: &'a Snapshot,
    identity: &'a Identity,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum SelectableColumns {
    All,
    Only(BTreeSet<ColumnKey>),
    Except(BTreeSet<ColumnKey>),
}

impl SelectableColumns {
    pub fn contains(&self, column: &ColumnKey) -> bool {
        match self {
            Self::All => true,
            Self::Only(columns) => columns.contains(column),
            Self::Except(columns) => !columns.contains(column),
        }
    }
}

/// A grant or denial, with the object that it was made on.
#[derive(Debug, Clone, Copy)]
pub struct AppliedGrant<'a> {
    pub on: &'a Object,
    pub grant: &'a Grant,
}

/// Why an identity has the access that it has. An owner or grantee other than the identity is the group that the right
/// comes through.
#[derive(Debug, Clone)]
pub struct Explanation<'a> {
    pub is_admin: bool,
    /// Of the object and its ancestors, those that the identity owns.
    pub owns: Vec<&'a Object>,
    /// Those that bear on the object or on its gates, nearest first.
    pub grants: Vec<AppliedGrant<'a>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Verdict {
    Held,
    Lacking,
    Denied,
}

impl Snapshot {
    pub fn access<'a>(&'a self, identity: &'a Identity) -> Access<'a> {
        Access { snapshot: self, identity }
    }

    /// Everyone's grants and denials that apply to the object, inherited ones too, nearest first.
    pub fn grants_on<'a>(&'a self, object: &'a Object) -> impl Iterator<Item = AppliedGrant<'a>> {
        self.grants_above(object).filter(|applied| applied.grant.privilege.applies_to(object.object_type()))
    }

    fn grants_above<'a>(&'a self, object: &'a Object) -> impl Iterator<Item = AppliedGrant<'a>> {
        self.lineage(object).flat_map(|on| on.grants.iter().map(move |grant| AppliedGrant { on, grant }))
    }
}

impl<'a> Access<'a> {
    /// Finds an object by its full name. Behind a closed gate, one that exists and one that does not give the same
    /// refusal. Being found grants nothing: follow with a `require`.
    pub fn resolve(&self, namespace: Namespace, name: &[impl AsRef<str>]) -> Result<&'a Arc<Object>> {
        let mut found = self.snapshot.object(Id::METASTORE)?;
        for (depth, (step, part)) in namespace.steps(name)?.enumerate() {
            if !self.can_browse(found) {
                self.pass_or_manage_gate(found)?;
            }
            let undefined = || CatalogError::undefined(step.object_type(), FullName::new(&name[..=depth]));
            found = self.snapshot.child(found.id, step, part).ok_or_else(undefined)?;
        }
        Ok(found)
    }

    /// Requires the privilege and the gates. SELECT means every column; MODIFY also takes SELECT on at least one.
    pub fn require(&self, privilege: Privilege, object: &Object) -> Result<()> {
        match privilege {
            Privilege::Manage => self.require_manage(object),
            Privilege::Browse => self.require_held(privilege, object),
            Privilege::Select => match self.selectable_columns(object)? {
                SelectableColumns::All => Ok(()),
                SelectableColumns::Only(_) => Err(self.refusal(privilege, object, None, Verdict::Lacking)),
                SelectableColumns::Except(_) => Err(self.refusal(privilege, object, None, Verdict::Denied)),
            },
            Privilege::Modify => {
                self.pass_gates(object)?;
                self.require_held(privilege, object)?;
                self.selectable_columns(object).map(drop)
            }
            _ => {
                self.pass_gates(object)?;
                self.require_held(privilege, object)
            }
        }
    }

    /// The columns of a table or view that may be read. Fails if none may, or a gate is closed.
    pub fn selectable_columns(&self, relation: &Object) -> Result<SelectableColumns> {
        self.pass_gates(relation)?;
        if self.is_admin_or_owner(relation) {
            return Ok(SelectableColumns::All);
        }
        let denied = self.columns_with(Effect::Deny, relation);
        let allowed = &self.columns_with(Effect::Allow, relation) - &denied;
        match self.verdict(Privilege::Select, relation) {
            Verdict::Held if denied.is_empty() => Ok(SelectableColumns::All),
            Verdict::Held => Ok(SelectableColumns::Except(denied)),
            Verdict::Lacking if !allowed.is_empty() && !is_private(relation) => Ok(SelectableColumns::Only(allowed)),
            verdict => Err(self.refusal(Privilege::Select, relation, None, verdict)),
        }
    }

    /// Requires SELECT on one column. `name` is for the message.
    pub fn require_column(&self, relation: &Object, column: &ColumnKey, name: &str) -> Result<()> {
        if self.selectable_columns(relation)?.contains(column) {
            return Ok(());
        }
        let is_denied = self.columns_with(Effect::Deny, relation).contains(column);
        let verdict = if is_denied { Verdict::Denied } else { Verdict::Lacking };
        Err(self.refusal(Privilege::Select, relation, Some(name), verdict))
    }

    /// Requires the right to grant on, alter, transfer and drop the object. A policy is managed through its parent.
    pub fn require_manage(&self, object: &Object) -> Result<()> {
        match (&object.kind, object.parent) {
            (Kind::Metastore, _) => self.require_admin(),
            (Kind::Policy(_), Some(parent)) => self.require_manage(self.snapshot.object(parent)?),
            _ => {
                self.reach(object)?;
                if self.manages(object) { Ok(()) } else { self.require_held(Privilege::Manage, object) }
            }
        }
    }

    /// Requires the right to redefine a view or function. MANAGE is not enough, as it would borrow the owner's rights.
    pub fn require_owner(&self, object: &Object) -> Result<()> {
        self.reach(object)?;
        if self.is_admin_or_owner(object) {
            Ok(())
        } else {
            Err(CatalogError::NotOwner(self.snapshot.object_name(object)))
        }
    }

    pub fn require_admin(&self) -> Result<()> {
        if self.identity.is_admin { Ok(()) } else { Err(CatalogError::NotAdmin) }
    }

    /// Requires raw access to the files at a canonical URL, by a privilege on the volume or else the external location
    /// that holds it. A table's files are for admins alone. A listing must still skip [`Snapshot::claims_under`].
    pub fn require_path(&self, privilege: Privilege, url: &str) -> Result<()> {
        if self.identity.is_admin {
            return Ok(());
        }
        let denied = || CatalogError::PathDenied { url: url.to_owned(), privilege };
        if let Some(volume) = self.snapshot.volume_holding(url) {
            return match privilege {
                _ if !self.can_see(volume) => Err(denied()),
                Privilege::ReadFiles => self.require(Privilege::ReadVolume, volume),
                Privilege::WriteFiles => self.require(Privilege::WriteVolume, volume),
                _ => Err(denied()),
            };
        }
        let location = self.snapshot.external_location_holding(url).filter(|location| self.can_see(location));
        self.require(privilege, location.ok_or_else(denied)?)?;
        if self.snapshot.claim_holding(url).is_some() { Err(denied()) } else { Ok(()) }
    }

    /// Requires the right to hand the object to `new_owner`.
    pub fn may_transfer(&self, object: &Object, new_owner: Id) -> Result<()> {
        self.require_manage(object)?;
        let runs_as_owner = matches!(
            object.kind,
            Kind::View(_) | Kind::Function(_) | Kind::Pipeline(_) | Kind::Job(_) | Kind::Share(_)
        ) || object.derivation().is_some();
        if runs_as_owner && !self.identity.is_admin && !self.identity.includes(new_owner) {
            return Err(CatalogError::TransferDenied(self.snapshot.object_name(object)));
        }
        Ok(())
    }

    /// Whether listings show the object.
    pub fn can_see(&self, object: &Object) -> bool {
        match object.kind {
            _ if self.identity.is_admin => true,
            Kind::Metastore => true,
            Kind::Policy(_) => self.require_manage(object).is_ok(),
            _ if self.can_browse(object) => true,
            _ if self.manages(object) => self.reach(object).is_ok(),
            Kind::Catalog | Kind::Schema => self.pass_gates(object).is_ok(),
            _ => self.pass_gates(object).is_ok() && self.holds_anything(object),
        }
    }

    pub fn explain(&self, object: &'a Object) -> Explanation<'a> {
        let gates: Vec<_> = self.snapshot.lineage(object).filter_map(gate).collect();
        let bears =
            |grant: &Grant| grant.privilege.applies_to(object.object_type()) || gates.contains(&grant.privilege);
        let grants = self.snapshot.grants_above(object).filter(|applied| {
            self.identity.includes(applied.grant.principal)
                && (bears(applied.grant) || applied.grant.privilege == Privilege::Browse)
        });
        Explanation {
            is_admin: self.identity.is_admin,
            owns: self.snapshot.lineage(object).filter(|object| self.identity.includes(object.owner)).collect(),
            grants: grants.collect(),
        }
    }

    /// The privilege alone, without the gates.
    fn verdict(&self, privilege: Privilege, object: &Object) -> Verdict {
        if self.is_admin_or_owner(object) {
            return Verdict::Held;
        }
        if is_private(object) {
            return Verdict::Lacking;
        }
        let mut verdict = Verdict::Lacking;
        for AppliedGrant { grant, .. } in self.snapshot.grants_above(object) {
            if grant.column.is_none() && grant.privilege.covers(privilege) && self.identity.includes(grant.principal) {
                match grant.effect {
                    Effect::Allow => verdict = Verdict::Held,
                    Effect::Deny => return Verdict::Denied,
                }
            }
        }
        verdict
    }

    fn holds(&self, privilege: Privilege, object: &Object) -> bool {
        self.verdict(privilege, object) == Verdict::Held
    }

    fn require_held(&self, privilege: Privilege, object: &Object) -> Result<()> {
        match self.verdict(privilege, object) {
            Verdict::Held => Ok(()),
            verdict => Err(self.refusal(privilege, object, None, verdict)),
        }
    }

    fn holds_anything(&self, object: &Object) -> bool {
        let usable =
            |privilege: Privilege| privilege != Privilege::AllPrivileges && privilege.applies_to(object.object_type());
        Privilege::EVERY.iter().any(|&privilege| usable(privilege) && self.holds(privilege, object))
            || (usable(Privilege::Select) && self.selectable_columns(object).is_ok())
    }

    fn columns_with(&self, effect: Effect, relation: &Object) -> BTreeSet<ColumnKey> {
        let own =
            relation.grants.iter().filter(|grant| grant.effect == effect && self.identity.includes(grant.principal));
        own.filter_map(|grant| grant.column.clone()).collect()
    }

    fn is_admin_or_owner(&self, object: &Object) -> bool {
        self.identity.is_admin || self.identity.includes(object.owner)
    }

    fn manages(&self, object: &Object) -> bool {
        self.snapshot.lineage(object).any(|object| self.is_admin_or_owner(object))
            || self.holds(Privilege::Manage, object)
    }

    fn can_browse(&self, object: &Object) -> bool {
        let top = self.snapshot.lineage(object).last();
        top.is_some_and(|top| matches!(top.kind, Kind::Catalog) && self.holds(Privilege::Browse, top))
    }

    /// Passes the gates down to and including the object's own, as using it takes.
    fn pass_gates(&self, object: &Object) -> Result<()> {
        self.outermost_first(object).try_for_each(|container| self.pass_gate(container))
    }

    /// Passes the gates above the object, as managing it takes.
    fn reach(&self, object: &Object) -> Result<()> {
        let mut above = self.outermost_first(object).filter(|container| container.id != object.id);
        above.try_for_each(|container| self.pass_or_manage_gate(container))
    }

    fn pass_gate(&self, container: &Object) -> Result<()> {
        gate(container).map_or(Ok(()), |privilege| self.require_held(privilege, container))
    }

    /// Whoever manages a container could open its gate for themselves, so it hides no name from them.
    fn pass_or_manage_gate(&self, container: &Object) -> Result<()> {
        if self.manages(container) { Ok(()) } else { self.pass_gate(container) }
    }

    /// In this order a refusal names the outermost closed gate, and nothing behind it.
    fn outermost_first<'o>(&'o self, object: &'o Object) -> impl Iterator<Item = &'o Object> {
        self.snapshot.lineage(object).collect::<Vec<_>>().into_iter().rev()
    }

    fn refusal(&self, privilege: Privilege, object: &Object, column: Option<&str>, verdict: Verdict) -> CatalogError {
        CatalogError::PermissionDenied(Box::new(Denial {
            user: self.identity.name.clone(),
            privilege,
            column: column.map(str::to_owned),
            object: self.snapshot.object_name(object),
            explicit: verdict == Verdict::Denied,
        }))
    }
}

fn is_private(object: &Object) -> bool {
    object.derivation().is_some_and(|derivation| derivation.is_private)
}

fn gate(container: &Object) -> Option<Privilege> {
    match container.kind {
        Kind::Catalog => Some(Privilege::UseCatalog),
        Kind::Schema => Some(Privilege::UseSchema),
        _ => None,
    }
}
