//! Changes to shares and recipients.

use super::Draft;
use crate::{
    CatalogError, FullName, Id, Kind, ObjectName, ObjectType, Result, Share, SharedTable, Timestamp, Token, name,
};

impl Draft {
    pub(super) fn set_shared_table(&mut self, share: Id, table: Id, entry: Option<SharedTable>) -> Result<()> {
        let Some(mut entry) = entry else { return self.edit_share(share, |share| drop(share.tables.remove(&table))) };
        (entry.schema, entry.name) = (name::validate(&entry.schema, &[])?, name::validate(&entry.name, &[])?);
        let has_the_name = |other: &SharedTable| (&other.schema, &other.name) == (&entry.schema, &entry.name);
        let holder = self.snapshot.object(share)?;
        let mut present = self.snapshot.shared_tables(holder).into_iter();
        if let Some((taken, _)) = present.find(|(other, object)| object.id == table || has_the_name(other)) {
            let name = FullName::new(&[&holder.name, &taken.schema, &taken.name]);
            return Err(CatalogError::Duplicate(ObjectName { object_type: ObjectType::Table, name }));
        }
        self.snapshot.object(table)?;
        self.edit_share(share, |share| {
            // A dropped table that had the name must not come back under it.
            share.tables.retain(|_, other| !has_the_name(other));
            share.tables.insert(table, entry.clone());
        })
    }

    pub(super) fn set_share_access(&mut self, share: Id, recipient: Id, is_granted: bool) -> Result<()> {
        self.snapshot.object(recipient)?;
        self.edit_share(share, |share| {
            if is_granted {
                share.recipients.insert(recipient)
            } else {
                share.recipients.remove(&recipient)
            };
        })
    }

    pub(super) fn rotate_token(&mut self, token: Token, others_end: Timestamp) -> Result<()> {
        self.edit(token.id, |object| {
            let Kind::Recipient(recipient) = &mut object.kind else { return };
            for old in &mut recipient.tokens {
                old.expires_at = Some(old.expires_at.map_or(others_end, |end| end.min(others_end)));
            }
            recipient.tokens.retain(|old| old.is_live(token.created_at));
            recipient.tokens.push(token);
        })
    }

    fn edit_share(&mut self, id: Id, edit: impl FnOnce(&mut Share)) -> Result<()> {
        self.edit(id, |object| {
            if let Kind::Share(share) = &mut object.kind {
                edit(share);
            }
        })
    }
}
