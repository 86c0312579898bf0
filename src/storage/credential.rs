//! What opens a bucket: the options of a storage credential, or the same from the server's environment.

use std::collections::BTreeMap;

use super::bucket::{Cloud, is_name};
use super::{Credentials, Location};
use crate::error::Result;
use crate::{bail, err};

/// An option's name, which has only one spelling past this module.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key(pub &'static str);

pub const ACCESS_KEY_ID: Key = Key("access_key_id");
pub const SECRET_ACCESS_KEY: Key = Key("secret_access_key");
pub const SESSION_TOKEN: Key = Key("session_token");
pub const REGION: Key = Key("region");
pub const ACCOUNT_KEY: Key = Key("account_key");
pub const SAS_TOKEN: Key = Key("sas_token");
pub const TENANT_ID: Key = Key("tenant_id");
pub const CLIENT_ID: Key = Key("client_id");
pub const CLIENT_SECRET: Key = Key("client_secret");
pub const AUTHORITY_HOST: Key = Key("authority_host");
pub const SERVICE_ACCOUNT_KEY: Key = Key("service_account_key");
pub const ENDPOINT: Key = Key("endpoint");
pub const IDENTITY: Key = Key("identity");

pub const MACHINE: &str = "machine";
pub const ANONYMOUS: &str = "anonymous";

/// The variables that give each option, which are also other names for it.
const VARIABLES: &[(Cloud, Key, &[&str])] = &[
    (Cloud::S3, ACCESS_KEY_ID, &["AWS_ACCESS_KEY_ID", "AWS_ACCESS_KEY"]),
    (Cloud::S3, SECRET_ACCESS_KEY, &["AWS_SECRET_ACCESS_KEY", "AWS_SECRET_KEY"]),
    (Cloud::S3, SESSION_TOKEN, &["AWS_SESSION_TOKEN"]),
    (Cloud::S3, REGION, &["AWS_REGION", "AWS_DEFAULT_REGION"]),
    (Cloud::S3, ENDPOINT, &["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"]),
    (Cloud::Azure, ACCOUNT_KEY, &["AZURE_STORAGE_ACCOUNT_KEY", "AZURE_STORAGE_ACCESS_KEY", "AZURE_STORAGE_KEY"]),
    (Cloud::Azure, SAS_TOKEN, &["AZURE_STORAGE_SAS_TOKEN", "AZURE_SAS_TOKEN"]),
    (Cloud::Azure, TENANT_ID, &["AZURE_TENANT_ID"]),
    (Cloud::Azure, CLIENT_ID, &["AZURE_CLIENT_ID"]),
    (Cloud::Azure, CLIENT_SECRET, &["AZURE_CLIENT_SECRET"]),
    (Cloud::Azure, AUTHORITY_HOST, &["AZURE_AUTHORITY_HOST"]),
    (Cloud::Azure, ENDPOINT, &["AZURE_STORAGE_ENDPOINT", "AZURE_ENDPOINT"]),
    (Cloud::Google, SERVICE_ACCOUNT_KEY, &["GOOGLE_SERVICE_ACCOUNT_KEY"]),
    (Cloud::Google, ENDPOINT, &["GOOGLE_BASE_URL"]),
];

/// Each is enough to sign in. With less, `object_store` would ask the machine's metadata service.
const WHOLE_SETS: &[(Cloud, &[Key])] = &[
    (Cloud::S3, &[ACCESS_KEY_ID, SECRET_ACCESS_KEY]),
    (Cloud::Azure, &[ACCOUNT_KEY]),
    (Cloud::Azure, &[SAS_TOKEN]),
    (Cloud::Azure, &[TENANT_ID, CLIENT_ID, CLIENT_SECRET]),
    (Cloud::Google, &[SERVICE_ACCOUNT_KEY]),
];

impl Key {
    pub fn named(name: &str) -> Result<Self> {
        let is_it = |spelling: &&str| spelling.eq_ignore_ascii_case(name);
        let found = VARIABLES.iter().find(|(_, key, others)| is_it(&key.0) || others.iter().any(is_it));
        found.map(|(_, key, _)| *key).or(is_it(&IDENTITY.0).then_some(IDENTITY)).ok_or_else(|| {
            err!(InvalidParameterValue, "a storage credential has no option {name}").hint(ways_to_sign_in())
        })
    }

    /// Whether its value may be shown.
    pub fn is_public(self) -> bool {
        [REGION, TENANT_ID, CLIENT_ID, AUTHORITY_HOST, ENDPOINT, IDENTITY].contains(&self)
    }
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Credential(pub BTreeMap<Key, String>);

impl Credential {
    pub fn get(&self, key: Key) -> Option<&str> {
        self.0.get(&key).map(String::as_str)
    }

    pub fn opens(&self, cloud: Cloud) -> bool {
        let is_whole = |keys: &[Key]| keys.iter().all(|key| self.0.contains_key(key));
        self.0.contains_key(&IDENTITY) || WHOLE_SETS.iter().any(|(of, keys)| *of == cloud && is_whole(keys))
    }

    pub fn check(&self) -> Result<()> {
        if !Cloud::ALL.into_iter().any(|cloud| self.opens(cloud)) {
            return Err(err!(InvalidParameterValue, "the options are not enough to sign in").hint(ways_to_sign_in()));
        }
        for (key, value) in &self.0 {
            let is_sound = match *key {
                IDENTITY => [MACHINE, ANONYMOUS].contains(&value.as_str()),
                REGION | TENANT_ID => is_name(value) && (*key == TENANT_ID || !value.contains('.')),
                ENDPOINT | AUTHORITY_HOST => url::Url::parse(value)
                    .is_ok_and(|url| url.scheme().starts_with("http") && url.query().or(url.password()).is_none()),
                SERVICE_ACCOUNT_KEY => !value.is_empty(),
                // These go into headers.
                _ => !value.is_empty() && !value.contains(|letter: char| letter.is_control() || !letter.is_ascii()),
            };
            if !is_sound {
                bail!(InvalidParameterValue, "the value of the option {} is not valid", key.0);
            }
        }
        Ok(())
    }

    /// Whether it acts as the server, or makes the server call a host of its maker's choice.
    pub fn borrows_the_server(&self) -> bool {
        self.get(IDENTITY) == Some(MACHINE) || self.get(ENDPOINT).or(self.get(AUTHORITY_HOST)).is_some()
    }
}

/// The server's own credential for each cloud that it has one for.
#[derive(Clone)]
pub struct ServerKeys(Vec<(Cloud, Credential)>);

impl ServerKeys {
    pub fn of_environment(may_use_machine: bool) -> Self {
        let value = |name: &&str| std::env::var(name).ok().filter(|value| !value.is_empty());
        let own = |cloud| {
            let known = VARIABLES.iter().filter(|(of, ..)| *of == cloud);
            let mut own =
                Credential(known.filter_map(|(_, key, names)| Some((*key, names.iter().find_map(value)?))).collect());
            if may_use_machine && !own.opens(cloud) {
                own.0.insert(IDENTITY, MACHINE.to_owned());
            }
            own.opens(cloud).then_some((cloud, own))
        };
        Self(Cloud::ALL.into_iter().filter_map(own).collect())
    }
}

impl Credentials for ServerKeys {
    fn for_location(&self, _: &Location, cloud: Cloud) -> Result<Credential> {
        self.0.iter().find(|(of, _)| *of == cloud).map(|(_, own)| own.clone()).ok_or_else(|| {
            err!(InsufficientPrivilege, "no storage credential covers this path")
                .hint("Put its keys in the server's environment, or give --machine-identity.")
        })
    }
}

impl Credentials for Credential {
    fn for_location(&self, _: &Location, cloud: Cloud) -> Result<Credential> {
        self.opens(cloud)
            .then(|| self.clone())
            .ok_or_else(|| err!(InsufficientPrivilege, "no storage credential covers this path"))
    }
}

fn ways_to_sign_in() -> String {
    let sets = WHOLE_SETS.iter().map(|(_, keys)| keys.iter().map(|key| key.0).collect::<Vec<_>>().join(" + "));
    format!("Give {}, or identity '{MACHINE}' or '{ANONYMOUS}'.", sets.collect::<Vec<_>>().join(", or "))
}
