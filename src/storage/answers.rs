//! What a store's answers mean: which failures are worth another try, and what a user is told of the rest.
//!
//! `object_store` would quote the URL and the body, and either can hold a key. So a failure leaves here as one of Tarn's
//! own errors, with nothing of the answer but its status and its code.

use async_trait::async_trait;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
    SpawnedReqwestConnector,
};
use object_store::{ClientOptions, HeaderMap};
use tokio::runtime::Handle;

use super::bucket::{Bucket, is_name};
use crate::err;
use crate::error::{Condition, Error};

const LONGEST_CODE: usize = 64;
const CREATE_CONDITIONS: [&str; 2] = ["if-none-match", "x-goog-if-generation-match"];

#[derive(Debug)]
pub struct Connector {
    bucket: Bucket,
    inner: SpawnedReqwestConnector,
}

impl Connector {
    /// Requests run on `network`, where busy queries cannot make them time out.
    pub fn new(bucket: Bucket, network: Handle) -> Self {
        Self { bucket, inner: SpawnedReqwestConnector::new(network) }
    }
}

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(Client { bucket: self.bucket.clone(), inner: self.inner.connect(options)? }))
    }
}

#[derive(Debug)]
struct Client {
    bucket: Bucket,
    inner: HttpClient,
}

enum Failure {
    /// Every request may be repeated. One that creates an object may then find its own write in the way.
    Passing(Error),
    Final(Error),
}

#[async_trait]
impl HttpService for Client {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let creates =
            request.method() == "PUT" && CREATE_CONDITIONS.iter().any(|name| request.headers().contains_key(*name));
        // The library retries the first kind whatever the method, and never the second.
        self.exchange(request).await.map_err(|failure| match failure {
            Failure::Passing(error) => {
                let condition = if creates { Condition::StatementCompletionUnknown } else { error.condition };
                HttpError::new(HttpErrorKind::Request, Error { condition, ..error })
            }
            Failure::Final(error) => HttpError::new(HttpErrorKind::Unknown, error),
        })
    }
}

impl Client {
    async fn exchange(&self, request: HttpRequest) -> Result<HttpResponse, Failure> {
        let is_about_one_object = request.method() != "POST";
        let response = self.inner.execute(request).await.map_err(|error| self.unreachable(&error))?;
        // The library resumes an object that breaks off, but not a listing.
        if response.status().is_success() && response.headers().contains_key("etag") {
            return Ok(response);
        }
        let (head, body) = response.into_parts();
        let body = body.bytes().await.map_err(|error| self.unreachable(&error))?;
        if head.status.is_success() {
            return Ok(HttpResponse::from_parts(head, body.into()));
        }
        let (bucket, code) = (&self.bucket, code_of(&head.headers, &String::from_utf8_lossy(&body)));
        let said = code.as_ref().map_or_else(|| head.status.to_string(), |code| format!("{}, {code}", head.status));
        let region = header(&head.headers, "x-amz-bucket-region").filter(|region| is_name(region));
        Err(match (head.status.as_u16(), code.as_deref(), region) {
            (404, Some("NoSuchBucket" | "ContainerNotFound"), _) => {
                Failure::Final(err!(UndefinedFile, "{bucket} does not exist"))
            }
            (304 | 404 | 412, ..) | (409, None | Some("BlobAlreadyExists"), _) if is_about_one_object => {
                return Ok(HttpResponse::from_parts(head, bytes::Bytes::new().into()));
            }
            (408 | 429 | 500 | 502.., ..)
            | (_, Some("RequestTimeout" | "ConditionalRequestConflict" | "OperationAborted"), _) => {
                Failure::Passing(err!(IoError, "the store of {bucket} is busy or failing ({said})"))
            }
            (301, _, Some(region)) | (400, None | Some("AuthorizationHeaderMalformed"), Some(region)) => {
                Failure::Final(
                    err!(IoError, "{bucket} is in the region {region}")
                        .hint("Give that as the storage credential's region, or as AWS_REGION."),
                )
            }
            (401 | 403, ..) | (400, Some("ExpiredToken" | "InvalidToken"), _) => Failure::Final(
                err!(IoError, "access to {bucket} was refused ({said})")
                    .hint("Check the storage credential of this location, or the keys in the server's environment."),
            ),
            _ => Failure::Final(err!(IoError, "the store of {bucket} refused a request ({said})")),
        })
    }

    fn unreachable(&self, error: &HttpError) -> Failure {
        let causes = std::iter::successors(Some(error as &dyn std::error::Error), |cause| (*cause).source());
        let cause = causes.last().map(ToString::to_string).unwrap_or_default();
        Failure::Passing(err!(IoError, "could not reach {}: {cause}", self.bucket))
    }
}

fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

/// The one word for what went wrong: in Azure's header, in a store's XML, or in a token service's JSON.
fn code_of(headers: &HeaderMap, body: &str) -> Option<String> {
    let in_xml = || Some(body.split_once("<Code>")?.1.split_once("</Code>")?.0);
    let in_json = || Some(serde_json::from_str::<serde_json::Value>(body).ok()?.get("error")?.as_str()?.to_owned());
    let code = header(headers, "x-ms-error-code").or_else(in_xml).map(str::to_owned).or_else(in_json)?;
    (is_name(&code) && code.len() <= LONGEST_CODE).then_some(code)
}
