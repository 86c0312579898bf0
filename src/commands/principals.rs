//! Users, groups and personal access tokens. Admins manage them; users may change their own password and tokens.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use serde_json::json;
use tarn_catalog::{CatalogError, Change, Id, Principal, ScramVerifier, Timestamp, Token};
use tarn_sql::ast::{
    Alter, AlterAction, CreateGroup, CreateToken, CreateUser, DropObject, Member, Name, ObjectKind, UserOption,
};

use super::Cx;
use super::names::if_exists;
use crate::error::{Error, Result};
use crate::plan::{Frame, Settings};
use crate::system::rows;
use crate::{bail, err};

pub const TOKEN_COLUMNS: &str = "token STRING, token_id STRING, expires_at TIMESTAMP";

pub(super) fn named(frame: &Frame, kind: ObjectKind, name: &Name) -> Result<Arc<Principal>> {
    let principal =
        frame.env.catalog.principal_named(name.last()).map_err(|error| Error::from(error).at(Some(name.position)))?;
    if principal.as_user().is_some() != (kind == ObjectKind::User) {
        bail!(WrongObjectType, "{name} is not a {}", kind.keyword().to_lowercase());
    }
    Ok(Arc::clone(principal))
}

/// The user that a statement is about: the session's own, or for an admin any.
pub(super) fn subject(frame: &Frame, name: Option<&Name>) -> Result<Id> {
    match name.filter(|name| name.last().to_lowercase() != frame.rights.name) {
        None => Ok(frame.rights.id),
        Some(other) => {
            frame.access().require_admin()?;
            Ok(named(frame, ObjectKind::User, other)?.id)
        }
    }
}

/// Stages a principal, unless its name is taken and the statement said IF NOT EXISTS.
fn create(cx: &mut Cx, name: &Name, if_not_exists: bool, make: fn(Id, &str) -> Principal) -> Result<Option<Id>> {
    cx.frame.access().require_admin()?;
    if if_not_exists && cx.catalog.principal_named(name.last()).is_ok() {
        cx.inform(format!("user or group {name} already exists, skipping"));
        return Ok(None);
    }
    let id = cx.env().services.metastore.new_id();
    cx.change(Change::CreatePrincipal(Box::new(make(id, name.last())))).map(|()| Some(id))
}

pub fn create_user(cx: &mut Cx, statement: &CreateUser) -> Result<()> {
    let created = create(cx, &statement.name, statement.if_not_exists, |id, name| Principal::user(id, name, None))?;
    created.into_iter().try_for_each(|user| set_options(cx, user, &statement.options))
}

pub fn create_group(cx: &mut Cx, statement: &CreateGroup) -> Result<()> {
    let Some(group) = create(cx, &statement.name, statement.if_not_exists, Principal::group)? else { return Ok(()) };
    statement
        .members
        .iter()
        .try_for_each(|member| cx.change(Change::AddMember { group, member: member_id(&cx.frame, member)? }))
}

pub(super) fn member_id(frame: &Frame, member: &Member) -> Result<Id> {
    let found = match member {
        Member::User(name) => named(frame, ObjectKind::User, name),
        Member::Group(name) => named(frame, ObjectKind::Group, name),
    };
    Ok(found?.id)
}

fn set_options(cx: &mut Cx, user: Id, options: &[UserOption]) -> Result<()> {
    for option in options {
        let change = match option {
            UserOption::Password(Some(password)) if password.0.is_empty() => {
                bail!(InvalidParameterValue, "a password cannot be empty")
            }
            UserOption::Password(password) => Change::SetPassword {
                user,
                password: password.as_ref().map(|password| ScramVerifier::new(&password.0)),
            },
            UserOption::Enabled(enabled) => {
                cx.frame.access().require_admin().map(|()| Change::SetDisabled { user, disabled: !enabled })?
            }
            UserOption::Setting { key, value } => {
                // One that cannot be set would lock the user out.
                value.iter().try_for_each(|value| Settings::new("").set(key, value))?;
                Change::SetUserSetting { user, key: key.to_lowercase(), value: value.clone() }
            }
        };
        cx.change(change)?;
    }
    Ok(())
}

pub fn alter(cx: &mut Cx, alter: &Alter) -> Result<()> {
    if let AlterAction::User(options) = &alter.action {
        let user = if_exists(cx, alter.if_exists, subject(&cx.frame, Some(&alter.name)))?;
        return user.into_iter().try_for_each(|user| set_options(cx, user, options));
    }
    cx.frame.access().require_admin()?;
    let Some(principal) = if_exists(cx, alter.if_exists, named(&cx.frame, alter.kind, &alter.name))? else {
        return Ok(());
    };
    let group = principal.id;
    match &alter.action {
        AlterAction::AddMembers(members) => members
            .iter()
            .try_for_each(|member| cx.change(Change::AddMember { group, member: member_id(&cx.frame, member)? })),
        AlterAction::RemoveMembers(members) => members
            .iter()
            .try_for_each(|member| cx.change(Change::RemoveMember { group, member: member_id(&cx.frame, member)? })),
        // Policies test names, so a rename would change who they bind.
        _ => Err(Error::unsupported("renaming or commenting on a user or group")),
    }
}

pub fn drop_principal(cx: &mut Cx, statement: &DropObject) -> Result<()> {
    cx.frame.access().require_admin()?;
    let Some(principal) = if_exists(cx, statement.if_exists, named(&cx.frame, statement.kind, &statement.name))? else {
        return Ok(());
    };
    if principal.id == cx.env().user.id {
        bail!(ObjectInUse, "the current user cannot be dropped");
    }
    cx.change(Change::DropPrincipal { id: principal.id })
}

pub fn create_token(cx: &mut Cx, create: &CreateToken) -> Result<RecordBatch> {
    let user = subject(&cx.frame, create.user.as_ref())?;
    let expires_at = create.expires_in.map(end_of).transpose()?;
    let (token, text) = Token::generate(cx.env().services.metastore.new_id(), user, create.comment.clone(), expires_at);
    let row = json!([text, token.id.to_string(), expires_at.map(|end| end.0)]);
    cx.change(Change::CreateToken(token))?;
    cx.env().trace.returns_a_secret();
    rows::of(TOKEN_COLUMNS, [row])
}

pub fn drop_token(cx: &mut Cx, id: &str, said_if_exists: bool) -> Result<()> {
    let user = &cx.env().user;
    let token =
        id.parse().ok().and_then(|id| cx.catalog.token(Id(id))).filter(|token| user.is_admin || token.user == user.id);
    // The text is not repeated, in case someone gave the token itself in place of its id.
    let found = token.map(|token| token.id).ok_or_else(|| {
        Error::from(CatalogError::UndefinedToken(Id(id.parse().unwrap_or(0)))).hint("SHOW TOKENS lists the ids.")
    });
    if_exists(cx, said_if_exists, found)?.into_iter().try_for_each(|id| cx.change(Change::RevokeToken { id }))
}

/// When a token that is made now expires.
pub(super) fn end_of(lifetime: std::time::Duration) -> Result<Timestamp> {
    let end = i64::try_from(lifetime.as_micros()).ok().and_then(|micros| Timestamp::now().0.checked_add(micros));
    end.filter(|end| chrono::DateTime::from_timestamp_micros(*end).is_some())
        .map(Timestamp)
        .ok_or_else(|| err!(DatetimeFieldOverflow, "the token's lifetime is too long"))
}
