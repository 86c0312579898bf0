//! Requests to a source that speaks JSON over HTTP.

use std::io::Read;

use reqwest::{RequestBuilder, StatusCode};
use serde_json::Value;

use super::database::unreachable;
use crate::bail;
use crate::error::Result;

pub(super) use crate::delta::sharing::client;

const LONGEST_ANSWER: usize = 512 << 20;
const GZIP: [u8; 2] = [0x1f, 0x8b];

/// The status and the body, unpacked.
pub(super) async fn fetch(source: &str, request: RequestBuilder) -> Result<(StatusCode, Vec<u8>)> {
    // A URL may hold a signature.
    let failed = |error: reqwest::Error| unreachable(source, &error.without_url());
    let (mut response, mut body) = (request.send().await.map_err(failed)?, Vec::new());
    while let Some(part) = response.chunk().await.map_err(failed)? {
        body.extend(part);
        if body.len() > LONGEST_ANSWER {
            bail!(ProgramLimitExceeded, "an answer of {source} is too long");
        }
    }
    Ok((response.status(), unpacked(body)?))
}

pub(super) async fn fetch_json(source: &str, request: RequestBuilder) -> Result<(StatusCode, Value)> {
    let (status, body) = fetch(source, request).await?;
    match serde_json::from_slice(&body) {
        Ok(answer) => Ok((status, answer)),
        Err(_) if !status.is_success() => Ok((status, Value::Null)),
        Err(_) => bail!(FdwError, "the answer of {source} is not JSON"),
    }
}

pub(super) fn unpacked(bytes: Vec<u8>) -> Result<Vec<u8>> {
    if !bytes.starts_with(&GZIP) {
        return Ok(bytes);
    }
    let mut plain = Vec::new();
    flate2::read::MultiGzDecoder::new(bytes.as_slice()).take(LONGEST_ANSWER as u64 + 1).read_to_end(&mut plain)?;
    if plain.len() > LONGEST_ANSWER {
        bail!(ProgramLimitExceeded, "a compressed file or answer is too long");
    }
    Ok(plain)
}
