//! `has_table_privilege` and its kin, answered by the same rules that statements meet.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use tarn_catalog::{Access, Id, Identity, Object, Privilege};

use super::image::oid_of;
use super::relation::Attribute;
use super::{Oid, PgCatalog, Reg};
use crate::error::Result;
use crate::functions::{Args, Row, Typed};
use crate::types::STRING;
use crate::{bail, err};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Subject {
    Table,
    AnyColumn,
    Column,
    Schema,
    Database,
    Function,
    Role,
}

/// One of PostgreSQL's privileges in Tarn's terms.
#[derive(Clone, Copy, PartialEq)]
enum Right {
    Granted(Privilege),
    /// Such as TRIGGER: Tarn has nothing that it would allow.
    Nobody,
    Everybody,
}

impl Subject {
    fn right(self, word: &str) -> Result<Right> {
        use Subject::*;
        Ok(match (self, word) {
            (Table | AnyColumn | Column, "select" | "references") => Right::Granted(Privilege::Select),
            (Table | AnyColumn | Column, "insert" | "update") | (Table, "delete" | "truncate") => {
                Right::Granted(Privilege::Modify)
            }
            (Table, "trigger" | "rule") => Right::Nobody,
            (Schema, "usage") => Right::Granted(Privilege::UseSchema),
            (Schema, "create") => Right::Granted(Privilege::CreateTable),
            (Database, "connect") => Right::Granted(Privilege::UseCatalog),
            (Database, "create") => Right::Granted(Privilege::CreateSchema),
            (Database, "temp" | "temporary") | (Role, "member" | "usage") => Right::Everybody,
            (Function, "execute") => Right::Granted(Privilege::Execute),
            _ => bail!(InvalidParameterValue, "unrecognized privilege type: \"{word}\""),
        })
    }
}

/// Binds `([user,] object, [column,] privileges)`, where all but the last are names or numbers.
pub fn bind(pg: Arc<PgCatalog>, mut args: Args, subject: Subject) -> Result<Typed> {
    let last = args.values.len() - 1;
    let first = last - if subject == Subject::Column { 2 } else { 1 };
    let mut is_name = Vec::new();
    for index in 0..=last {
        let given = args.type_of(index);
        is_name.push(given.is_string() || given.is_null() || index == last);
        args = args.coerce(index, if is_name[index] { &STRING } else { &DataType::Int64 })?;
    }
    args.try_rows(DataType::Boolean, move |row| {
        let given = |index: usize| Given { row, index, is_name: is_name[index] };
        let other = if first == 0 { None } else { pg.other_user(given(0))? };
        let question = Question { pg: &pg, user: other.as_ref().unwrap_or(&pg.viewer.user), subject };
        question.answer(given(first), given(first + 1), row.text(last))
    })
}

/// An argument that is a name or a number.
#[derive(Clone, Copy)]
struct Given<'a> {
    row: Row<'a>,
    index: usize,
    is_name: bool,
}

impl Given<'_> {
    fn number_or(self, find: impl FnOnce(&str) -> Result<Oid>) -> Result<Oid> {
        if self.is_name { find(self.row.text(self.index)) } else { Ok(self.row.int(self.index)) }
    }
}

impl PgCatalog {
    fn role(&self, given: Given) -> Result<Oid> {
        given.number_or(|name| {
            let public = (name == "public").then_some(oid_of(Id::ACCOUNT_USERS));
            let found = self.find_role(&name.to_lowercase()).or(public);
            found.ok_or_else(|| err!(UndefinedObject, "role \"{name}\" does not exist"))
        })
    }

    /// `None` for the user themselves. Only an admin may ask about anyone else but their own groups.
    fn other_user(&self, given: Given) -> Result<Option<Identity>> {
        let (user, id) = (&self.viewer.user, Id(self.role(given)?.try_into().unwrap_or_default()));
        if !user.is_admin && !user.includes(id) {
            bail!(InsufficientPrivilege, "permission denied: only an admin may ask about another user's privileges");
        }
        let undefined = |_| err!(UndefinedObject, "role with OID {id} does not exist");
        (id != user.id).then(|| self.viewer.catalog.identity(id).map_err(undefined)).transpose()
    }

    pub(super) fn database(&self, name: &str) -> Result<Oid> {
        let found = self.image().databases().find(|database| database.name == name.to_lowercase());
        found.map(|it| oid_of(it.id)).ok_or_else(|| err!(InvalidCatalogName, "database \"{name}\" does not exist"))
    }
}

struct Question<'a> {
    pg: &'a PgCatalog,
    user: &'a Identity,
    subject: Subject,
}

impl Question<'_> {
    /// Whether any of the listed privileges is held. NULL for an OID that the asker knows nothing of.
    fn answer(&self, object: Given, column: Given, privileges: &str) -> Result<Option<bool>> {
        let (pg, image) = (self.pg, self.pg.image());
        let mut attribute = None;
        // The inner `None` is for what is built in.
        let found: Option<Option<&Arc<Object>>> = match self.subject {
            Subject::Table | Subject::AnyColumn | Subject::Column => {
                let relation = image.relations.get(&object.number_or(|name| pg.require(Reg::Class, name))?);
                if let Some(relation) = relation.filter(|_| self.subject == Subject::Column) {
                    let number = column.number_or(|name| {
                        let missing = || err!(UndefinedColumn, "column \"{name}\" of {} does not exist", relation.name);
                        relation.position_of(name).map(|index| index as i64 + 1).ok_or_else(missing)
                    })?;
                    let Some(numbered) = relation.numbered(number) else { return Ok(None) };
                    attribute = Some(numbered);
                }
                relation.map(|relation| relation.object.as_ref())
            }
            Subject::Schema => {
                let oid = object.number_or(|name| {
                    let found = pg.find_schema(&name.to_lowercase());
                    found.ok_or_else(|| err!(InvalidSchemaName, "schema \"{name}\" does not exist"))
                })?;
                image.namespaces().any(|(known, _)| known == oid).then(|| image.schema(oid))
            }
            Subject::Database => {
                let oid = object.number_or(|name| pg.database(name))?;
                image.databases().find(|database| oid_of(database.id) == oid).map(Some)
            }
            Subject::Function => {
                let oid = object.number_or(|name| pg.require(Reg::Procedure, name))?;
                pg.is_function_visible(oid).map(|_| image.function(oid))
            }
            Subject::Role => {
                let role = Id(pg.role(object)?.try_into().unwrap_or_default());
                return self
                    .any(privileges, |_, to_grant| self.user.is_admin || (!to_grant && self.user.includes(role)));
            }
        };
        let Some(found) = found else { return Ok(None) };
        let access = image.catalog.access(self.user);
        self.any(privileges, |right, to_grant| match (right, found) {
            (Right::Nobody, _) => false,
            (Right::Everybody, _) => !to_grant,
            (Right::Granted(privilege), None) => {
                !to_grant && matches!(privilege, Privilege::Select | Privilege::UseSchema | Privilege::Execute)
            }
            (Right::Granted(_), Some(object)) if to_grant => access.require_manage(object).is_ok(),
            (Right::Granted(privilege), Some(object)) => self.holds(access, privilege, object, attribute),
        })
    }

    fn holds(&self, access: Access, privilege: Privilege, object: &Object, column: Option<&Attribute>) -> bool {
        if privilege == Privilege::Select && self.subject != Subject::Table {
            let selectable = access.selectable_columns(object);
            return selectable.is_ok_and(|columns| column.is_none_or(|column| columns.contains(&column.key)));
        }
        privilege.applies_to(object.object_type()) && access.require(privilege, object).is_ok()
    }

    fn any(&self, privileges: &str, holds: impl Fn(Right, bool) -> bool) -> Result<Option<bool>> {
        let mut held = false;
        for privilege in privileges.to_lowercase().split(',').map(str::trim) {
            let bare = privilege.strip_suffix(" with grant option").or(privilege.strip_suffix(" with admin option"));
            held |= holds(self.subject.right(bare.unwrap_or(privilege))?, bare.is_some());
        }
        Ok(Some(held))
    }
}
