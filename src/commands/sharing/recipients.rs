//! Recipients and their tokens. A token is shown once, inside the profile that a client takes.

use std::time::Duration;

use chrono::{DateTime, SecondsFormat};
use datafusion::arrow::array::RecordBatch;
use serde_json::{Value, json};
use tarn_catalog::{Change, Id, Kind, Namespace, Object, Privilege, Recipient, Token};
use tarn_sql::ast::{CreateRecipient, ObjectKind, RotateToken};

use super::ENDPOINT;
use crate::commands::Cx;
use crate::commands::names::{already_exists, securable};
use crate::commands::principals::end_of;
use crate::error::Result;
use crate::system::rows;

pub const COLUMNS: &str = "profile STRING, expires_at TIMESTAMP";
const DEFAULT_LIFETIME: Duration = Duration::from_hours(90 * 24);

pub fn create(cx: &mut Cx, create: &CreateRecipient) -> Result<RecordBatch> {
    cx.frame.access().require(Privilege::CreateRecipient, cx.catalog.object(Id::METASTORE)?)?;
    if let Some(existing) = cx.catalog.child(Id::METASTORE, Namespace::Recipient, create.name.last()) {
        return already_exists(cx, create.if_not_exists, existing).and_then(|()| rows::of(COLUMNS, []));
    }
    let object = cx.new_object(Id::METASTORE, create.name.last(), Kind::Recipient(Recipient { tokens: Vec::new() }));
    let (token, row) = issue(cx, object.id, create.expires_in)?;
    let kind = Kind::Recipient(Recipient { tokens: vec![token] });
    cx.change(Change::Create(Box::new(Object { comment: create.comment.clone(), kind, ..object })))?;
    rows::of(COLUMNS, [row])
}

pub fn rotate(cx: &mut Cx, rotate: &RotateToken) -> Result<RecordBatch> {
    let recipient = securable(&cx.frame, ObjectKind::Recipient, &rotate.recipient)?;
    cx.frame.access().require_manage(&recipient)?;
    let others_end = end_of(rotate.old_lasts.unwrap_or_default())?;
    let (token, row) = issue(cx, recipient.id, rotate.expires_in)?;
    cx.change(Change::RotateToken { token, others_end })?;
    rows::of(COLUMNS, [row])
}

fn issue(cx: &Cx, recipient: Id, lifetime: Option<Duration>) -> Result<(Token, Value)> {
    let end = end_of(lifetime.unwrap_or(DEFAULT_LIFETIME))?;
    let (token, text) = Token::generate(recipient, recipient, None, Some(end));
    let profile = json!({
        "shareCredentialsVersion": 1,
        "endpoint": format!("{}{ENDPOINT}", cx.env().services.public_url),
        "bearerToken": text,
        "expirationTime": DateTime::from_timestamp_micros(end.0).map(|end| end.to_rfc3339_opts(SecondsFormat::Millis, true)),
    });
    cx.env().trace.returns_a_secret();
    Ok((token, json!([profile.to_string(), end.0])))
}
