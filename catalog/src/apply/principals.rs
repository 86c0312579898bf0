//! Users, groups, memberships and tokens.

use std::mem::take;
use std::sync::Arc;

use super::Draft;
use crate::snapshot::Entry;
use crate::{CatalogError, Id, Kind, Object, Principal, PrincipalKind, Result, Token, User, name, quote};

/// The login name that announces a token in place of a password.
const RESERVED_NAMES: &[&str] = &["token"];

impl Draft {
    pub(super) fn create_principal(&mut self, mut principal: Principal) -> Result<()> {
        let id = principal.id;
        self.check_id_is_free(id)?;
        principal.name = name::validate(&principal.name, RESERVED_NAMES)?;
        if self.snapshot.principal_named(&principal.name).is_ok() {
            return Err(CatalogError::DuplicatePrincipal(principal.name));
        }
        let groups = take(&mut principal.member_of);
        self.put(Entry::Principal(Arc::new(principal)));
        groups.into_iter().try_for_each(|group| self.add_member(group, id))
    }

    pub(super) fn drop_principal(&mut self, id: Id) -> Result<()> {
        self.check_droppable(id)?;
        let before = self.snapshot.clone();
        for object in before.objects().filter(|object| mentions(object, id)) {
            self.edit(object.id, |object| {
                object.grants.retain(|grant| grant.principal != id);
                if let Kind::Policy(policy) = &mut object.kind {
                    policy.except.retain(|&excepted| excepted != id);
                }
            })?;
        }
        for member in before.principals().filter(|member| member.member_of.contains(&id)) {
            self.edit_principal(member.id, |member| member.member_of.retain(|&group| group != id))?;
        }
        before.tokens().filter(|token| token.user == id).for_each(|token| self.remove(token.id));
        for saved in before.all_saved().filter(|saved| saved.owner == id) {
            match saved.is_shared {
                true => self.save(crate::Saved { owner: Id::ADMINS, ..saved.as_ref().clone() })?,
                false => self.remove(saved.id),
            }
        }
        self.remove(id);
        self.check_an_admin_remains()
    }

    pub(super) fn set_disabled(&mut self, user: Id, disabled: bool) -> Result<()> {
        self.edit_user(user, |user| user.disabled = disabled)?;
        self.check_an_admin_remains()
    }

    pub(super) fn add_member(&mut self, group: Id, member: Id) -> Result<()> {
        self.check_membership_is_editable(group, member)?;
        let container = self.snapshot.identity(group)?;
        if container.includes(member) {
            let member = self.snapshot.principal(member)?.name.clone();
            return Err(CatalogError::MembershipCycle { group: container.name, member });
        }
        self.edit_principal(member, |member| member.member_of.extend([group]))
    }

    pub(super) fn remove_member(&mut self, group: Id, member: Id) -> Result<()> {
        self.check_membership_is_editable(group, member)?;
        self.edit_principal(member, |member| member.member_of.retain(|&other| other != group))?;
        self.check_an_admin_remains()
    }

    pub(super) fn create_token(&mut self, token: Token) -> Result<()> {
        self.check_id_is_free(token.id)?;
        self.user(token.user)?;
        self.put(Entry::Token(Arc::new(token)));
        Ok(())
    }

    pub(super) fn revoke_token(&mut self, id: Id) -> Result<()> {
        self.snapshot.token(id).ok_or(CatalogError::UndefinedToken(id))?;
        self.remove(id);
        Ok(())
    }

    pub(super) fn edit_user(&mut self, id: Id, edit: impl FnOnce(&mut User)) -> Result<()> {
        let mut user = self.user(id)?.clone();
        edit(&mut user);
        self.edit_principal(id, |principal| principal.kind = PrincipalKind::User(user))
    }

    fn edit_principal(&mut self, id: Id, edit: impl FnOnce(&mut Principal)) -> Result<()> {
        let mut principal = Principal::clone(self.snapshot.principal(id)?);
        edit(&mut principal);
        self.put(Entry::Principal(Arc::new(principal)));
        Ok(())
    }

    fn user(&self, id: Id) -> Result<&User> {
        let principal = self.snapshot.principal(id)?;
        principal
            .as_user()
            .ok_or_else(|| CatalogError::WrongPrincipalType { name: principal.name.clone(), expected: "user" })
    }

    fn check_droppable(&self, id: Id) -> Result<()> {
        let name = self.snapshot.principal(id)?.name.clone();
        if [Id::ADMIN, Id::ADMINS, Id::ACCOUNT_USERS].contains(&id) {
            return Err(CatalogError::BuiltIn(name));
        }
        let count = self.snapshot.objects().filter(|object| object.owner == id).count();
        if count > 0 {
            return Err(CatalogError::OwnsObjects { name, count });
        }
        // Dropping a principal in TO would lift the policy from its members, or from a namesake made later.
        match self.snapshot.objects().find(|object| object.as_policy().is_some_and(|policy| policy.to.contains(&id))) {
            Some(policy) => Err(CatalogError::DependentObjects {
                action: "drop",
                target: quote(&name).into(),
                dependent: policy.id,
            }),
            None => Ok(()),
        }
    }

    fn check_membership_is_editable(&self, group: Id, member: Id) -> Result<()> {
        if group == Id::ACCOUNT_USERS || member == Id::ACCOUNT_USERS {
            return Err(CatalogError::BuiltIn(self.snapshot.principal(Id::ACCOUNT_USERS)?.name.clone()));
        }
        let group = self.snapshot.principal(group)?;
        match group.kind {
            PrincipalKind::Group => Ok(()),
            PrincipalKind::User(_) => {
                Err(CatalogError::WrongPrincipalType { name: group.name.clone(), expected: "group" })
            }
        }
    }

    fn check_an_admin_remains(&self) -> Result<()> {
        let mut users = self.snapshot.principals().filter(|principal| principal.is_enabled_user());
        let remains = users.any(|user| self.snapshot.identity(user.id).is_ok_and(|identity| identity.is_admin));
        if remains { Ok(()) } else { Err(CatalogError::LastAdmin) }
    }
}

fn mentions(object: &Object, principal: Id) -> bool {
    object.grants.iter().any(|grant| grant.principal == principal)
        || object.as_policy().is_some_and(|policy| policy.except.contains(&principal))
}
