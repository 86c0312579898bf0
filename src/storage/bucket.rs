//! Buckets, and how the objects of all stores share one space of keys.
//!
//! A local file's key is its path. A remote object's is its URL without the second slash: `s3:/sales/2026/a.csv`.

use std::fmt;

use object_store::path::Path;

use crate::err;
use crate::error::{Error, Result};

pub const SHARED_SCHEME: &str = "deltasharing";
const AZURE_SUFFIX: &str = "core.windows.net";

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Cloud {
    S3,
    Azure,
    Google,
    /// The files of a table that a provider shares. Only that table's own store has them.
    Shared,
}

impl Cloud {
    pub const ALL: [Self; 3] = [Self::S3, Self::Azure, Self::Google];
}

/// It has one spelling, since a second would be a way round the grants on the first.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Bucket {
    pub cloud: Cloud,
    /// In Azure, the container.
    pub name: String,
    /// Empty but in Azure.
    pub account: String,
}

impl Bucket {
    pub fn parse(scheme: &str, authority: &str) -> Result<Self> {
        let cloud = match scheme.to_lowercase().as_str() {
            "s3" | "s3a" | "s3n" => Cloud::S3,
            "abfss" | "abfs" | "wasbs" | "wasb" => Cloud::Azure,
            "gs" => Cloud::Google,
            SHARED_SCHEME => Cloud::Shared,
            other => return Err(Error::unsupported(format_args!("storage at {other}://"))),
        };
        let authority = authority.to_lowercase();
        let in_azure = || {
            let (container, host) = authority.split_once('@')?;
            let (account, service) = host.strip_suffix(AZURE_SUFFIX)?.split_once('.')?;
            (matches!(service, "dfs." | "blob.") && is_name(account)).then_some((container, account))
        };
        let parts = if cloud == Cloud::Azure { in_azure() } else { Some((authority.as_str(), "")) };
        // The text is not repeated, since some tools put keys in it.
        let (name, account) = parts.filter(|(name, _)| is_name(name)).ok_or_else(|| {
            err!(InvalidParameterValue, "the {scheme}:// URL does not name a bucket or a container").hint(format!(
                "Write s3://bucket/folder, gs://bucket/folder or abfss://container@account.dfs.{AZURE_SUFFIX}/folder."
            ))
        })?;
        Ok(Self { cloud, name: name.to_owned(), account: account.to_owned() })
    }

    /// The bucket that a key is in, and the key within it. `None` for a local file.
    pub fn holding(key: &Path) -> Option<(Self, &str)> {
        let (scheme, rest) = key.as_ref().split_once(":/").filter(|_| is_remote(key))?;
        let (authority, within) = rest.split_once('/').unwrap_or((rest, ""));
        Some((Self::parse(scheme, authority).ok()?, within))
    }

    pub fn key(&self, within: &str) -> object_store::Result<Path> {
        Ok(Path::parse(format!("{}/{}", self.to_string().replacen("//", "/", 1), within.trim_start_matches('/')))?)
    }
}

pub fn is_remote(key: &Path) -> bool {
    matches!(key.as_ref().split('/').next(), Some("s3:" | "abfss:" | "gs:" | "deltasharing:"))
}

/// A key as a user would type it.
pub fn spelt(key: &Path) -> String {
    if is_remote(key) { key.as_ref().replacen('/', "//", 1) } else { format!("/{key}") }
}

/// Safe to put in a host's name.
pub(super) fn is_name(text: &str) -> bool {
    text.starts_with(|first: char| first.is_ascii_alphanumeric())
        && text.chars().all(|letter| letter.is_ascii_alphanumeric() || "-._".contains(letter))
}

impl fmt::Display for Bucket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { cloud, name, account } = self;
        match cloud {
            Cloud::S3 => write!(f, "s3://{name}"),
            Cloud::Azure => write!(f, "abfss://{name}@{account}.dfs.{AZURE_SUFFIX}"),
            Cloud::Google => write!(f, "gs://{name}"),
            Cloud::Shared => write!(f, "{SHARED_SCHEME}://{name}"),
        }
    }
}
