//! Delta Sharing's open protocol, for recipients.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::{ConnectInfo, FromRequestParts, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, Method, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use chrono::DateTime;
use serde::Deserialize;
use serde_json::{Value, json};
use tarn_catalog::{Object, SharedTable};

use super::auth::{bearer_token, header_text};
use super::download::download;
use super::paging::Paging;
use super::reply::{Body, Path, Query, Refusal, Reply, answer, with_hint};
use super::{Routes, Server};
use crate::commands::sharing::ENDPOINT;
use crate::delta::change_feed::Bound;
use crate::delta::sharing::offer::{Capabilities, Format};
use crate::delta::sharing::{CAPABILITIES_HEADER, VERSION_HEADER};
use crate::error::{Error, Result};
use crate::session::{Guest, Wanted};
use crate::{bail, err};

const ID_SCHEME_HEADER: &str = "fileidhash";

pub fn routes() -> Routes {
    Routes::new()
        .route("/shares", get(shares))
        .route("/shares/{share}", get(share))
        .route("/shares/{share}/schemas", get(schemas))
        .route("/shares/{share}/all-tables", get(tables))
        .route("/shares/{share}/schemas/{schema}/tables", get(tables))
        .route("/shares/{share}/schemas/{schema}/tables/{table}", axum::routing::head(version))
        .route("/shares/{share}/schemas/{schema}/tables/{table}/version", get(version))
        .route("/shares/{share}/schemas/{schema}/tables/{table}/metadata", get(metadata))
        .route("/shares/{share}/schemas/{schema}/tables/{table}/query", post(query))
        .route("/shares/{share}/schemas/{schema}/tables/{table}/changes", get(changes))
        .route("/files/{link}", get(file))
        .layer(axum::middleware::map_response(reshaped))
}

/// Puts an error in this protocol's shape.
async fn reshaped(mut response: Response) -> Response {
    if let Some(refusal) = response.extensions_mut().remove::<Refusal>() {
        *response.body_mut() =
            json!({"errorCode": refusal.code(), "message": with_hint(&refusal.0)}).to_string().into();
        response.headers_mut().remove(header::CONTENT_LENGTH);
    }
    response
}

/// A recipient's request.
struct Visit {
    guest: Guest,
    capabilities: String,
    /// How the client wants files' ids to be made. One way serves for both.
    id_scheme: Option<String>,
    url: String,
}

impl FromRequestParts<Arc<Server>> for Visit {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, server: &Arc<Server>) -> Reply<Self> {
        let peer = parts.extensions.get::<ConnectInfo<SocketAddr>>().map(|peer| peer.0);
        let token =
            bearer_token(&parts.headers).ok_or_else(|| err!(InvalidPassword, "the request has no bearer token"))?;
        Ok(Self {
            guest: server.warehouse.welcome(token, peer).await?,
            capabilities: header_text(&parts.headers, CAPABILITIES_HEADER).unwrap_or_default().to_owned(),
            id_scheme: header_text(&parts.headers, ID_SCHEME_HEADER).map(str::to_lowercase),
            url: server.url(&parts.headers),
        })
    }
}

impl Visit {
    fn list(&self, action: &'static str, share: Option<&str>, paging: &Paging, items: Result<Vec<Value>>) -> Reply {
        let items = self.guest.audited(action, json!({"share": share}), items)?;
        let (page, next) = paging.cut(items, |item| format!("{} {}", item["schema"], item["name"]))?;
        Ok(answer(json!({"items": page, "nextPageToken": next})))
    }

    async fn answer(self, name: [String; 3], wanted: Wanted) -> Reply<Response> {
        if self.id_scheme.as_deref().is_some_and(|scheme| !matches!(scheme, "parquet" | "delta")) {
            bail!(InvalidParameterValue, "{ID_SCHEME_HEADER} is parquet or delta");
        }
        let echo = self.id_scheme.map(|scheme| [(ID_SCHEME_HEADER, scheme)]);
        let served = self.guest.ask(&name, wanted, Capabilities::parse(&self.capabilities)).await?;
        let format = if served.offer.format == Format::Delta { "delta" } else { "parquet" };
        let headers = [
            (header::CONTENT_TYPE.as_str(), "application/x-ndjson; charset=utf-8".to_owned()),
            (VERSION_HEADER, served.offer.version.to_string()),
            (CAPABILITIES_HEADER, format!("responseformat={format}")),
        ];
        // Delta's kernel fetches a URL as it stands only if it looks signed. `sp=r` is Azure's "permission: read".
        let lines = served.into_lines(move |signed| format!("{}{ENDPOINT}/files/{signed}?sp=r", self.url));
        let lines = futures::stream::iter(lines.map(|line| line.map(|line| format!("{line}\n"))));
        Ok((headers, echo, axum::body::Body::from_stream(lines)).into_response())
    }
}

fn share_info(share: &Object) -> Value {
    json!({"name": share.name, "id": share.id.to_string(), "comment": share.comment})
}

async fn shares(visit: Visit, Query(paging): Query<Paging>) -> Reply {
    visit.list(
        "deltaSharingListShares",
        None,
        &paging,
        Ok(visit.guest.shares().map(|share| share_info(share)).collect()),
    )
}

async fn share(visit: Visit, Path(name): Path<String>) -> Reply {
    let share = visit.guest.audited("deltaSharingGetShare", json!({"share": name}), visit.guest.share(&name))?;
    Ok(answer(json!({"share": share_info(share)})))
}

async fn schemas(visit: Visit, Path(name): Path<String>, Query(paging): Query<Paging>) -> Reply {
    let items = visit.guest.share(&name).map(|share| {
        let mut schemas: Vec<_> =
            visit.guest.tables(share).iter().map(|(it, _)| json!({"name": it.schema, "share": share.name})).collect();
        schemas.dedup();
        schemas
    });
    visit.list("deltaSharingListSchemas", Some(&name), &paging, items)
}

#[derive(Deserialize)]
struct Within {
    share: String,
    schema: Option<String>,
}

async fn tables(visit: Visit, Path(Within { share, schema }): Path<Within>, Query(paging): Query<Paging>) -> Reply {
    let items = visit.guest.share(&share).and_then(|share| {
        let is_within = |it: &SharedTable| schema.as_ref().is_none_or(|schema| it.schema == schema.to_lowercase());
        let info = |(it, table): (&SharedTable, &Arc<Object>)| {
            json!({"name": it.name, "schema": it.schema, "share": share.name, "shareId": share.id.to_string(), "id": table.id.to_string()})
        };
        let found: Vec<_> = visit.guest.tables(share).into_iter().filter(|(it, _)| is_within(it)).map(info).collect();
        match &schema {
            Some(schema) if found.is_empty() => bail!(UndefinedObject, "schema {schema} does not exist"),
            _ => Ok(found),
        }
    });
    visit.list("deltaSharingListTables", Some(&share), &paging, items)
}

/// Which versions a request is for. Its hints may go unheeded, and do: the client filters and limits in any case.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct When {
    version: Option<i64>,
    timestamp: Option<String>,
    starting_version: Option<i64>,
    starting_timestamp: Option<String>,
    ending_version: Option<i64>,
    ending_timestamp: Option<String>,
}

fn millis(text: &str) -> Result<i64> {
    let time = DateTime::parse_from_rfc3339(text)
        .map_err(|_| err!(InvalidParameterValue, "'{text}' is not a time like 2026-01-31T12:00:00Z"))?;
    Ok(time.timestamp_millis())
}

fn bound(version: Option<i64>, time: &Option<String>) -> Result<Option<Bound>> {
    match (version, time) {
        (Some(_), Some(_)) => bail!(InvalidParameterValue, "give a version or a timestamp, not both"),
        (None, Some(time)) => millis(time).map(|millis| Some(Bound::Millis(millis))),
        (version, None) => Ok(version.map(Bound::Version)),
    }
}

impl When {
    fn range(&self, as_feed: bool) -> Result<Option<Wanted>> {
        let (start, end) = (
            bound(self.starting_version, &self.starting_timestamp)?,
            bound(self.ending_version, &self.ending_timestamp)?,
        );
        Ok(start.map(|start| Wanted::Changes { start, end, as_feed }))
    }
}

async fn version(visit: Visit, Path(name): Path<[String; 3]>, Query(when): Query<When>) -> Reply<Response> {
    visit.answer(name, Wanted::Version(when.starting_timestamp.as_deref().map(millis).transpose()?)).await
}

async fn metadata(visit: Visit, Path(name): Path<[String; 3]>, Query(when): Query<When>) -> Reply<Response> {
    visit.answer(name, Wanted::Metadata(bound(when.version, &when.timestamp)?)).await
}

async fn query(visit: Visit, Path(name): Path<[String; 3]>, Body(when): Body<When>) -> Reply<Response> {
    let wanted = match (bound(when.version, &when.timestamp)?, when.range(false)?) {
        (Some(_), Some(_)) => bail!(InvalidParameterValue, "give a version or a range of versions, not both"),
        (at, range) => range.unwrap_or(Wanted::Files(at)),
    };
    visit.answer(name, wanted).await
}

async fn changes(visit: Visit, Path(name): Path<[String; 3]>, Query(when): Query<When>) -> Reply<Response> {
    let wanted =
        when.range(true)?.ok_or_else(|| err!(InvalidParameterValue, "give startingVersion or startingTimestamp"))?;
    visit.answer(name, wanted).await
}

async fn file(
    State(server): State<Arc<Server>>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    Path(link): Path<String>,
    method: Method,
    headers: HeaderMap,
) -> Reply<Response> {
    let (store, key) = server.warehouse.shared_file(&link, Some(peer)).await?;
    let hidden = |error: Error| Error::new(error.condition, "the file cannot be read; it may have been vacuumed");
    Ok(download(&store, &key, &method, &headers).await.map_err(hidden)?)
}
