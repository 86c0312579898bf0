//! Saved queries and dashboards.

use std::sync::Arc;

use axum::Json;
use bytesize::ByteSize;
use serde::Deserialize;
use serde_json::{Value, json};
use tarn_catalog::{Change, Id, Saved, SavedKind, Timestamp};

use super::SERVICE;
use crate::error::Result;
use crate::http::Call;
use crate::http::reply::{Body, Path, Reply, nothing};
use crate::plan::Frame;
use crate::session::Act;
use crate::{bail, err};

const LARGEST_BODY: usize = 256 << 10;
/// For each owner. The catalog is kept in memory.
const MOST_ITEMS: usize = 2000;
const ROOM: usize = 16 << 20;

#[derive(Deserialize)]
pub struct Draft {
    kind: SavedKind,
    name: String,
    #[serde(default)]
    shared: bool,
    body: Value,
}

fn shown(frame: &Frame, saved: &Saved) -> Value {
    json!({
        "id": saved.id.to_string(),
        "kind": saved.kind,
        "name": saved.name,
        "owner": frame.env.catalog.principal(saved.owner).ok().map(|owner| &owner.name),
        "shared": saved.is_shared,
        "updated_at": saved.updated_at.0 / 1000,
        "can_edit": saved.is_changed_by(&frame.rights),
        "body": serde_json::from_str::<Value>(&saved.body).unwrap_or_default(),
    })
}

fn changeable<'a>(frame: &'a Frame, id: &str) -> Result<&'a Arc<Saved>> {
    let found = id.parse().ok().and_then(|id| frame.env.catalog.saved(Id(id)).ok());
    match found.filter(|saved| saved.is_seen_by(&frame.rights)) {
        Some(saved) if saved.is_changed_by(&frame.rights) => Ok(saved),
        Some(_) => bail!(InsufficientPrivilege, "permission denied: only its owner can change it"),
        None => bail!(UndefinedObject, "there is no saved query or dashboard {id}"),
    }
}

async fn save(call: &Call, id: Option<String>, draft: Draft) -> Reply {
    let act = Act { service: SERVICE, action: "save", parameters: json!({"id": id, "name": draft.name}) };
    let decide = |frame: &Frame| {
        let earlier = id.as_ref().map(|id| changeable(frame, id)).transpose()?;
        let (id, owner) =
            earlier.map_or_else(|| (frame.env.services.metastore.new_id(), frame.rights.id), |it| (it.id, it.owner));
        let body = draft.body.to_string();
        let others: Vec<_> = frame
            .env
            .catalog
            .all_saved()
            .filter(|it| it.owner == owner && it.id != id)
            .map(|it| it.body.len())
            .collect();
        if body.len() > LARGEST_BODY || others.len() >= MOST_ITEMS || others.iter().sum::<usize>() + body.len() > ROOM {
            let (each, all) = (ByteSize(LARGEST_BODY as u64), ByteSize(ROOM as u64));
            return Err(err!(
                ProgramLimitExceeded,
                "a user can save {MOST_ITEMS} items, of {each} each and {all} in all"
            ));
        }
        let saved = Saved {
            id,
            kind: draft.kind,
            name: draft.name,
            owner,
            is_shared: draft.shared,
            updated_at: Timestamp::now(),
            body,
        };
        let shown = shown(frame, &saved);
        Ok((Change::Save(Box::new(saved)), shown))
    };
    Ok(Json(call.server.warehouse.amend(&call.caller, act, decide).await?))
}

pub async fn list(call: Call) -> Reply {
    let frame = call.frame()?;
    let seen = frame.env.catalog.all_saved().filter(|saved| saved.is_seen_by(&frame.rights));
    Ok(Json(json!({"items": seen.map(|saved| shown(&frame, saved)).collect::<Vec<_>>()})))
}

pub async fn create(call: Call, Body(draft): Body<Draft>) -> Reply {
    save(&call, None, draft).await
}

pub async fn replace(call: Call, Path(id): Path<String>, Body(draft): Body<Draft>) -> Reply {
    save(&call, Some(id), draft).await
}

pub async fn delete(call: Call, Path(id): Path<String>) -> Reply {
    let act = Act { service: SERVICE, action: "deleteSaved", parameters: json!({"id": id}) };
    let decide = |frame: &Frame| Ok((Change::Unsave { id: changeable(frame, &id)?.id }, nothing()));
    Ok(call.server.warehouse.amend(&call.caller, act, decide).await?)
}
