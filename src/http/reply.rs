//! Errors as Databricks' APIs give them, requests' parts that fail in that shape, and the headers of every answer.

use axum::Json;
use axum::body::{Bytes, HttpBody};
use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::err;
use crate::error::{Condition, Error};
use crate::session::status_code;

pub type Reply<T = Json<Value>> = Result<T, Refusal>;

#[derive(Clone)]
pub struct Refusal(pub Error);

impl<E: Into<Error>> From<E> for Refusal {
    fn from(error: E) -> Self {
        Self(error.into())
    }
}

impl Refusal {
    pub fn status(&self) -> StatusCode {
        StatusCode::from_u16(status_code(&self.0)).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
    }

    pub fn code(&self) -> &'static str {
        match (self.status().as_u16(), self.0.condition) {
            (_, Condition::UndefinedFile) => "NOT_FOUND",
            (_, Condition::SerializationFailure) => "ABORTED",
            (_, Condition::ObjectNotInPrerequisiteState | Condition::DependentObjectsStillExist) => "INVALID_STATE",
            (400, _) => "INVALID_PARAMETER_VALUE",
            (401, _) => "UNAUTHENTICATED",
            (403, _) => "PERMISSION_DENIED",
            (404, _) => "RESOURCE_DOES_NOT_EXIST",
            (409, _) => "ALREADY_EXISTS",
            (429, _) => "RESOURCE_EXHAUSTED",
            (503, _) => "TEMPORARILY_UNAVAILABLE",
            _ => "INTERNAL_ERROR",
        }
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let Self(error) = &self;
        let body = json!({"error_code": self.code(), "message": error.message, "sql_state": error.condition.sqlstate(), "hint": error.hint});
        let challenge = (self.status() == StatusCode::UNAUTHORIZED).then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        (self.status(), challenge, axum::Extension(self), answer(body)).into_response()
    }
}

/// Leaves out the members that are null, as Databricks does.
pub fn answer(mut body: Value) -> Json<Value> {
    fn prune(value: &mut Value) {
        match value {
            Value::Object(members) => {
                members.retain(|_, member| !member.is_null());
                members.values_mut().for_each(prune);
            }
            Value::Array(items) => items.iter_mut().for_each(prune),
            _ => {}
        }
    }
    prune(&mut body);
    Json(body)
}

pub fn nothing() -> Json<Value> {
    Json(json!({}))
}

pub fn with_hint(error: &Error) -> String {
    error.hint.iter().fold(error.message.clone(), |message, hint| format!("{message}. {hint}"))
}

pub async fn no_such_route() -> Refusal {
    err!(UndefinedObject, "there is no such API").into()
}

/// Nothing but the console's own page is to be run, framed or kept by a browser.
pub async fn with_guards(request: Request, next: Next) -> Response {
    let has_body = !request.body().is_end_stream();
    let mut response = next.run(request).await;
    // A refusal may leave the body unread, and the connection is then dropped. The client must not use it again.
    if has_body && response.status().is_client_error() {
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    for (name, value) in [
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CONTENT_SECURITY_POLICY, "default-src 'none'; frame-ancestors 'none'; sandbox"),
        (header::REFERRER_POLICY, "same-origin"),
        (header::CACHE_CONTROL, "no-store"),
    ] {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}

/// A request's JSON. An empty body is an empty object.
pub struct Body<T>(pub T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for Body<T> {
    type Rejection = Refusal;

    async fn from_request(request: Request, state: &S) -> Reply<Self> {
        let bytes = Bytes::from_request(request, state).await.map_err(|refusal| match refusal.status() {
            StatusCode::PAYLOAD_TOO_LARGE => err!(ProgramLimitExceeded, "the request's body is too large"),
            _ => err!(ProtocolViolation, "the request's body was cut short"),
        })?;
        let parsed = serde_json::from_slice(if bytes.is_empty() { b"{}" } else { &bytes });
        Ok(Self(parsed.map_err(|error| err!(InvalidParameterValue, "the request's body cannot be read: {error}"))?))
    }
}

macro_rules! part_of_the_url {
    ($name:ident) => {
        pub struct $name<T>(pub T);

        impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for $name<T> {
            type Rejection = Refusal;

            async fn from_request_parts(parts: &mut Parts, state: &S) -> Reply<Self> {
                let read = axum::extract::$name::from_request_parts(parts, state).await;
                Ok(Self(read.map_err(|refusal| err!(InvalidParameterValue, "{}", refusal.body_text()))?.0))
            }
        }
    };
}

part_of_the_url!(Path);
part_of_the_url!(Query);
