//! SHOW and DESCRIBE of shares, recipients and providers.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use serde_json::json;
use tarn_catalog::{Id, Kind, Namespace, Object, Privilege, Timestamp};
use tarn_sql::ast::{Name, ObjectKind, ShowSharing};

use crate::bail;
use crate::commands::describe::{principal_name, visible};
use crate::commands::names::securable;
use crate::commands::show::matcher;
use crate::error::Result;
use crate::plan::Frame;
use crate::system::rows;

pub async fn show(frame: &Frame, show: &ShowSharing) -> Result<RecordBatch> {
    let (catalog, access) = (&frame.env.catalog, frame.access());
    let visible_in = |namespace| catalog.children(Id::METASTORE, namespace).filter(|found| access.can_see(found));
    match show {
        ShowSharing::Objects { kind, like } => {
            let namespace = match kind {
                ObjectKind::Share => Namespace::Share,
                ObjectKind::Recipient => Namespace::Recipient,
                _ => Namespace::Provider,
            };
            let matches = matcher(like)?;
            let found = visible_in(namespace).filter(|found| matches(&found.name));
            let row = |it: &Arc<Object>| json!([it.name, it.created_at.0, it.created_by, it.comment]);
            let columns = format!(
                "{} STRING, created_at TIMESTAMP, created_by STRING, comment STRING",
                kind.keyword().to_lowercase()
            );
            rows::of(&columns, found.map(row))
        }
        ShowSharing::Offered { provider, like } => {
            let (object, matches) = (managed(frame, ObjectKind::Provider, provider)?, matcher(like)?);
            let Kind::Provider(stored) = &object.kind else { bail!(WrongObjectType, "{provider} is not a provider") };
            let shares = frame.env.services.provider(catalog, stored)?.shares().await?;
            rows::of("share STRING", shares.into_iter().filter(|share| matches(share)).map(|share| json!([share])))
        }
        ShowSharing::Contents(name) => {
            let share = managed(frame, ObjectKind::Share, name)?;
            let found = catalog.shared_tables(&share).into_iter().map(|(entry, table)| {
                let (name, own) = (format!("{}.{}", entry.schema, entry.name), catalog.full_name(table).to_string());
                let history = if entry.with_history { "ENABLED" } else { "DISABLED" };
                json!([name, "TABLE", own, entry.added_at.0, entry.added_by, entry.comment, history])
            });
            let columns = "name STRING, type STRING, shared_object STRING, added_at TIMESTAMP, added_by STRING,
                comment STRING, history_sharing STRING";
            rows::of(columns, found)
        }
        ShowSharing::GrantsTo(name) => {
            let recipient = managed(frame, ObjectKind::Recipient, name)?;
            let is_granted =
                |share: &&Arc<Object>| share.as_share().is_some_and(|it| it.recipients.contains(&recipient.id));
            let shares = catalog.children(Id::METASTORE, Namespace::Share).filter(is_granted);
            rows::of("share STRING, privilege STRING", shares.map(|share| json!([share.name, "SELECT"])))
        }
    }
}

/// SHOW GRANTS ON SHARE, which lists recipients.
pub fn grants(frame: &Frame, name: &Name) -> Result<RecordBatch> {
    let share = managed(frame, ObjectKind::Share, name)?;
    let recipients = share.as_share().into_iter().flat_map(|share| &share.recipients);
    let found = recipients.filter_map(|id| frame.env.catalog.object(*id).ok());
    rows::of("recipient STRING, privilege STRING", found.map(|recipient| json!([recipient.name, "SELECT"])))
}

pub fn describe(frame: &Frame, kind: ObjectKind, name: &Name) -> Result<RecordBatch> {
    let object = visible(frame, kind, name, Privilege::Manage)?;
    let common = "name STRING, owner STRING, created_at TIMESTAMP, created_by STRING, comment STRING";
    let mut row = vec![
        json!(object.name),
        json!(principal_name(frame, object.owner)),
        json!(object.created_at.0),
        json!(object.created_by),
        json!(object.comment),
    ];
    let own = match &object.kind {
        Kind::Recipient(recipient) => {
            let mut ends = recipient.tokens.iter().rev().map(|token| token.expires_at.map(|end| end.0));
            let (newest, rotated) =
                (ends.next().flatten(), ends.flatten().filter(|end| *end > Timestamp::now().0).max());
            row.extend([json!(newest), json!(rotated)]);
            ", active_token_expiration_time TIMESTAMP, rotated_token_expiration_time TIMESTAMP"
        }
        Kind::Provider(provider) => {
            row.push(json!(provider.endpoint));
            ", endpoint STRING"
        }
        _ => "",
    };
    rows::of(&format!("{common}{own}"), [row.into()])
}

fn managed(frame: &Frame, kind: ObjectKind, name: &Name) -> Result<Arc<Object>> {
    let object = securable(frame, kind, name)?;
    frame.access().require_manage(&object)?;
    Ok(object)
}
