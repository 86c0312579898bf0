//! GRANT, DENY and REVOKE.

use super::Draft;
use crate::{CatalogError, ColumnKey, Grant, Id, Kind, Object, Privilege, Result};

impl Draft {
    pub(super) fn grant(&mut self, id: Id, grant: Grant) -> Result<()> {
        self.check_grant(self.snapshot.object(id)?, &grant)?;
        self.edit(id, |object| object.grants.extend([grant]))
    }

    pub(super) fn revoke(
        &mut self,
        id: Id,
        principal: Id,
        privilege: Privilege,
        column: Option<ColumnKey>,
    ) -> Result<()> {
        self.check_applies(self.snapshot.object(id)?, privilege, column.as_ref())?;
        let is_revoked = |grant: &Grant| {
            grant.principal == principal
                && privilege.covers(grant.privilege)
                && (column.is_none() || column == grant.column)
        };
        self.edit(id, |object| object.grants.retain(|grant| !is_revoked(grant)))
    }

    pub(super) fn check_grant(&self, object: &Object, grant: &Grant) -> Result<()> {
        self.snapshot.principal(grant.principal)?;
        self.check_applies(object, grant.privilege, grant.column.as_ref())
    }

    fn check_applies(&self, object: &Object, privilege: Privilege, column: Option<&ColumnKey>) -> Result<()> {
        if !privilege.applies_to(object.object_type()) {
            return Err(CatalogError::InapplicablePrivilege { privilege, object: self.snapshot.object_name(object) });
        }
        let has_columns = privilege == Privilege::Select && matches!(object.kind, Kind::Table(_) | Kind::View(_));
        if column.is_some() && !has_columns { Err(CatalogError::InapplicableColumnGrant) } else { Ok(()) }
    }
}
