//! Applies a [`Change`] to a snapshot, or says which rule of integrity it breaks. Privileges are not checked here.

mod columns;
mod grants;
mod lifecycle;
mod policies;
mod principals;
mod relocate;
mod sharing;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::snapshot::Entry;
use crate::{CatalogError, Change, Id, Object, Result, Saved, Snapshot, name};

impl Snapshot {
    pub fn apply(&self, change: &Change) -> Result<Self> {
        self.apply_all(std::slice::from_ref(change))
    }

    /// Applies the changes in order, all or none.
    pub fn apply_all(&self, changes: &[Change]) -> Result<Self> {
        Ok(Draft::of(self, changes)?.snapshot)
    }
}

/// A snapshot being changed. After an error it is half done, and is thrown away.
pub(crate) struct Draft {
    pub(crate) snapshot: Snapshot,
    /// The entries that the store must write or delete.
    pub(crate) touched: BTreeSet<Id>,
}

impl Draft {
    pub(crate) fn of(base: &Snapshot, changes: &[Change]) -> Result<Self> {
        let mut draft = Self { snapshot: base.clone(), touched: BTreeSet::new() };
        changes.iter().try_for_each(|change| draft.apply(change.clone()))?;
        Ok(draft)
    }

    fn apply(&mut self, change: Change) -> Result<()> {
        match change {
            Change::Create(object) => self.create(*object),
            Change::Redefine { id, kind } => self.redefine(id, *kind),
            Change::Drop { id, cascade, at } => self.drop_object(id, cascade, at),
            Change::Undrop { id } => self.undrop(id),
            Change::Purge { id } => self.purge(id),
            Change::Rename { id, parent, name } => self.rename(id, parent, name),
            Change::SetOwner { id, owner } => self.set_owner(id, owner),
            Change::SetComment { id, comment } => self.edit(id, |object| object.comment = comment),
            Change::SetProperty { id, key, value } => self.edit(id, |object| set(&mut object.properties, key, value)),
            Change::SetTag { id, key, value } => self.edit(id, |object| set(&mut object.tags, key, value)),
            Change::SetSchedule { id, schedule } => self.edit(id, |object| object.schedule = schedule),
            Change::SetUpkeep { id, upkeep } => self.edit(id, |object| object.upkeep = upkeep),

            Change::Relocate { from, to, except } => self.relocate(&from, &to, &except),
            Change::SetCloneSource { table, location } => self.edit_table(table, |table| table.clone_source = location),
            Change::SetDerivation { table, derivation } => {
                self.edit_table(table, |table| table.derivation = Some(derivation))
            }
            Change::SetRowFilter { table, filter } => self.set_row_filter(table, filter),
            Change::SetMask { table, column, mask } => self.set_mask(table, column, mask),
            Change::SetColumnTag { table, column, key, value } => {
                self.edit_column(table, column, |column| set(&mut column.tags, key, value))
            }
            Change::SetStatistics { table, columns } => {
                self.edit_table(table, |table| table.statistics.extend(columns))
            }
            Change::ForgetColumns { table, columns } => self.forget_columns(table, &columns),
            Change::RekeyColumns { table, keys } => self.rekey_columns(table, &keys),

            Change::Grant { id, grant } => self.grant(id, grant),
            Change::Revoke { id, principal, privilege, column } => self.revoke(id, principal, privilege, column),

            Change::CreatePrincipal(principal) => self.create_principal(*principal),
            Change::DropPrincipal { id } => self.drop_principal(id),
            Change::SetPassword { user, password } => self.edit_user(user, |user| user.password = password),
            Change::SetDisabled { user, disabled } => self.set_disabled(user, disabled),
            Change::SetUserSetting { user, key, value } => {
                self.edit_user(user, |user| set(&mut user.settings, key, value))
            }
            Change::AddMember { group, member } => self.add_member(group, member),
            Change::RemoveMember { group, member } => self.remove_member(group, member),
            Change::CreateToken(token) => self.create_token(token),
            Change::RevokeToken { id } => self.revoke_token(id),

            Change::SetSharedTable { share, table, entry } => self.set_shared_table(share, table, entry),
            Change::SetShareAccess { share, recipient, is_granted } => {
                self.set_share_access(share, recipient, is_granted)
            }
            Change::RotateToken { token, others_end } => self.rotate_token(token, others_end),
            Change::SetListedColumns { table, schema } => self.edit_table(table, |table| {
                table.plain_files.iter_mut().for_each(|files| files.schema.clone_from(&schema));
                table.mirrored.iter_mut().for_each(|mirrored| mirrored.schema.clone_from(&schema));
            }),
            Change::SetMirrored { table, mirrored } => self.edit_table(table, |table| table.mirrored = Some(mirrored)),

            Change::Save(saved) => self.save(*saved),
            Change::Unsave { id } => self.snapshot.saved(id).cloned().map(|_| self.remove(id)),
        }
    }

    fn save(&mut self, saved: Saved) -> Result<()> {
        self.snapshot.principal(saved.owner)?;
        if self.snapshot.saved(saved.id).is_err() {
            self.check_id_is_free(saved.id)?;
        }
        name::validate(&saved.name, &[])?;
        self.put(Entry::Saved(Arc::new(saved)));
        Ok(())
    }

    fn put(&mut self, entry: Entry) {
        self.remove(entry.id());
        self.snapshot.insert(entry);
    }

    fn remove(&mut self, id: Id) {
        self.snapshot.remove(id);
        self.touched.insert(id);
    }

    fn copy(&self, id: Id) -> Result<Object> {
        Ok(Object::clone(self.snapshot.object(id)?))
    }

    fn edit(&mut self, id: Id, edit: impl FnOnce(&mut Object)) -> Result<()> {
        let mut object = self.copy(id)?;
        edit(&mut object);
        self.put(Entry::Object(Arc::new(object)));
        Ok(())
    }

    fn check_id_is_free(&self, id: Id) -> Result<()> {
        if id == Id::EXHAUSTED {
            return Err(CatalogError::IdsExhausted);
        }
        if self.snapshot.entry(id).is_some() { Err(CatalogError::DuplicateId(id)) } else { Ok(()) }
    }

    fn wrong_type(&self, object: &Object, expected: &'static str) -> CatalogError {
        CatalogError::WrongObjectType { object: self.snapshot.object_name(object), expected }
    }
}

fn set(map: &mut BTreeMap<String, String>, key: String, value: Option<String>) {
    match value {
        Some(value) => map.insert(key, value),
        None => map.remove(&key),
    };
}
