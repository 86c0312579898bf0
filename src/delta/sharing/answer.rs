//! Reading a provider's lines, in either format, as the actions of a Delta log.
//!
//! Each file gets a name beneath the table's location, made from its id. So no line can name a file of this machine,
//! and the cache knows a file again under a new URL.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use object_store::path::Path;
use serde::de::DeserializeOwned;
use serde_json::Value;
use url::Url;

use super::offer::digest;
use crate::delta::actions::{Action, Entry, FileAction, Metadata, Protocol, Version};
use crate::delta::definition::Definition;
use crate::delta::properties::CHANGE_FEED;
use crate::error::{Error, Result};
use crate::storage::Location;
use crate::{bail, err};

pub(super) struct Answer {
    location: Location,
    pub version: Version,
    protocol: Option<Protocol>,
    metadata: Option<Metadata>,
    /// By version, with the commit's time. A snapshot's files may stand under any.
    pub commits: BTreeMap<Version, (i64, Entry)>,
    pub urls: HashMap<Path, Url>,
    /// Whether it has said that it is whole.
    pub has_ended: bool,
}

impl Answer {
    pub fn new(location: Location, version: Version) -> Self {
        Self {
            location,
            version,
            protocol: None,
            metadata: None,
            commits: BTreeMap::new(),
            urls: HashMap::new(),
            has_ended: false,
        }
    }

    pub fn read_line(&mut self, line: &[u8]) -> Result<()> {
        let line: BTreeMap<String, Value> = serde_json::from_slice(line).map_err(malformed)?;
        for (kind, body) in line {
            match kind.as_str() {
                "protocol" => self.protocol = Some(protocol(&body)?),
                "metaData" => self.metadata = Some(parsed(body.get("deltaMetadata").unwrap_or(&body))?),
                "file" | "add" | "remove" | "cdf" => self.read_file(&kind, &body)?,
                "endStreamAction"
                    if body["errorMessage"].is_string()
                        || body["nextPageToken"].as_str().is_some_and(|it| !it.is_empty()) =>
                {
                    bail!(IoError, "the provider did not finish its answer")
                }
                "endStreamAction" => self.has_ended = true,
                other => return Err(Error::unsupported(format_args!("a provider's line of the kind {other:?}"))),
            }
        }
        Ok(())
    }

    fn read_file(&mut self, kind: &str, body: &Value) -> Result<()> {
        let id = body["id"].as_str().ok_or_else(|| malformed("a file has no id"))?;
        let mut action = match body.get("deltaSingleAction") {
            Some(action) => parsed(action)?,
            None => {
                let path = body["url"].as_str().unwrap_or_default().to_owned();
                let file = FileAction { path, data_change: true, ..parsed(body)? };
                match kind {
                    "remove" => Action::Remove(file),
                    "cdf" => Action::Cdc(file),
                    _ => Action::Add(file),
                }
            }
        };
        let (Action::Add(file) | Action::Remove(file) | Action::Cdc(file)) = &mut action else {
            return Err(malformed("a file's action is not about a file"));
        };
        file.path = self.name(id, &file.path)?;
        match &mut file.deletion_vector {
            Some(vector) if vector.storage_type == "p" => {
                let id = body["deletionVectorFileId"].as_str().unwrap_or(&vector.path_or_inline_dv);
                let name = self.name(&format!("vector {id}"), &vector.path_or_inline_dv)?;
                vector.path_or_inline_dv = self.location.join(&name)?.into();
            }
            Some(vector) if vector.storage_type != "i" => return Err(malformed("a deletion vector has no URL")),
            _ => {}
        }
        let (version, time) = (body["version"].as_i64().unwrap_or(0), body["timestamp"].as_i64().unwrap_or(0));
        self.commits.entry(version).or_insert((time, Entry::default())).1.actions.push(action);
        Ok(())
    }

    fn name(&mut self, id: &str, url: &str) -> Result<String> {
        let url = Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let name = digest(id);
        self.urls.insert(
            self.location.path().clone().join(name.as_str()),
            url.ok_or_else(|| malformed("a file has no HTTP URL"))?,
        );
        Ok(name)
    }

    pub fn definition(&self) -> Result<Arc<Definition>> {
        let (Some(mut metadata), Some(protocol)) = (self.metadata.clone(), self.protocol.clone()) else {
            return Err(malformed("it lacks the protocol or the metadata"));
        };
        if let Some(value) = metadata.configuration.remove("enableChangeDataFeed") {
            metadata.configuration.insert(CHANGE_FEED.to_owned(), value);
        }
        Ok(Definition::new(metadata, protocol, None)?.into_foreign())
    }
}

fn protocol(body: &Value) -> Result<Protocol> {
    match body.get("deltaProtocol") {
        Some(protocol) => parsed(protocol),
        None if body["minReaderVersion"] == 1 => Ok(Protocol::lowest()),
        None => Err(Error::unsupported(format_args!("Delta Sharing's reader version {}", body["minReaderVersion"]))),
    }
}

fn parsed<T: DeserializeOwned>(value: &Value) -> Result<T> {
    T::deserialize(value).map_err(malformed)
}

pub(super) fn malformed(reason: impl std::fmt::Display) -> Error {
    err!(IoError, "the provider's answer is not Delta Sharing's: {reason}")
}
