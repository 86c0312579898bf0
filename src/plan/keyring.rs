//! The values that the catalog keeps encrypted, signed links, and which credential opens which location.

use std::collections::BTreeMap;
use std::io::{ErrorKind, Write};
use std::path::PathBuf;
use std::sync::{Arc, Weak};

use aws_lc_rs::aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD as BASE64, URL_SAFE_NO_PAD};
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tarn_catalog::{Kind, Metastore, Object, Sealed, Setting, Snapshot};

use crate::delta::actions::to_json;
use crate::error::{Error, Result};
use crate::storage::credential::{Credential, Key, ServerKeys};
use crate::storage::{Cloud, Credentials, Location};
use crate::{bail, err};

const KEY_FILE: &str = "secrets.key";

/// It takes the place of the key in the private folder.
pub struct SecretsKey(Arc<RandomizedNonceKey>);

impl SecretsKey {
    pub fn from_base64(text: &str) -> Result<Self> {
        let key = BASE64.decode(text.trim()).ok().and_then(|bytes| cipher(&bytes).ok());
        key.map(Self).ok_or_else(|| {
            err!(ConfigFileError, "TARN_SECRETS_KEY is not 32 bytes in base64")
                .hint("head -c 32 /dev/urandom | base64 makes such a key.")
        })
    }
}

pub struct Keyring {
    metastore: Metastore,
    private_folder: PathBuf,
    storage_root: Location,
    own: ServerKeys,
    key: Mutex<Option<Arc<RandomizedNonceKey>>>,
    uncommitted: Mutex<Vec<Weak<Snapshot>>>,
}

impl Keyring {
    pub fn new(
        metastore: Metastore,
        private_folder: PathBuf,
        storage_root: Location,
        own: ServerKeys,
        given: Option<SecretsKey>,
    ) -> Self {
        let key = Mutex::new(given.map(|SecretsKey(key)| key));
        Self { metastore, private_folder, storage_root, own, key, uncommitted: Mutex::default() }
    }

    /// Lets a transaction use the locations that it has just made, or that are dropped beneath it, for as long as it holds the result.
    pub fn lend(&self, catalog: Snapshot) -> Arc<Snapshot> {
        let (lent, mut uncommitted) = (Arc::new(catalog), self.uncommitted.lock());
        uncommitted.retain(|earlier| earlier.strong_count() > 0);
        uncommitted.push(Arc::downgrade(&lent));
        lent
    }

    pub fn seal(&self, text: &str) -> Result<Sealed> {
        Ok(Sealed(BASE64.encode(encrypt(&*self.key(true)?, "", text.into())?)))
    }

    fn unseal(&self, sealed: &Sealed) -> Result<String> {
        let bytes = decrypt(&*self.key(false)?, "", BASE64.decode(&sealed.0).unwrap_or_default())?;
        String::from_utf8(bytes).map_err(|_| wrong_key())
    }

    /// Claims as a part of a URL that its holder can neither read nor alter, nor use for another purpose.
    pub fn sign(&self, purpose: &str, claims: &impl Serialize) -> Result<String> {
        Ok(URL_SAFE_NO_PAD.encode(encrypt(&*self.link_key(true)?, purpose, to_json(claims)?.into())?))
    }

    pub fn signed<T: DeserializeOwned>(&self, purpose: &str, text: &str) -> Option<T> {
        serde_json::from_slice(
            &decrypt(&*self.link_key(false).ok()?, purpose, URL_SAFE_NO_PAD.decode(text).ok()?).ok()?,
        )
        .ok()
    }

    /// Links must work on every endpoint, also on one that was given no key.
    fn link_key(&self, may_create: bool) -> Result<Arc<RandomizedNonceKey>> {
        match self.metastore.membership() {
            Some(_) => cipher(&self.metastore.key_for("links")),
            None => self.key(may_create),
        }
    }

    /// The caller has checked READ SECRET, and shows the value to nobody.
    pub fn secret(&self, secret: &Object) -> Result<String> {
        let Kind::Secret(sealed) = &secret.kind else { bail!(WrongObjectType, "{} is not a secret", secret.name) };
        self.unseal(sealed)
    }

    pub(super) fn value(&self, catalog: &Snapshot, setting: &Setting) -> Result<String> {
        match setting {
            Setting::Plain(text) => Ok(text.clone()),
            Setting::Sealed(sealed) => self.unseal(sealed),
            Setting::Secret(id) => self.secret(catalog.object(*id)?),
        }
    }

    pub fn values(&self, catalog: &Snapshot, options: &BTreeMap<String, Setting>) -> Result<BTreeMap<String, String>> {
        options.iter().map(|(name, setting)| Ok((name.clone(), self.value(catalog, setting)?))).collect()
    }

    pub fn credential(&self, catalog: &Snapshot, stored: &tarn_catalog::Credential) -> Result<Credential> {
        let options =
            stored.options.iter().map(|(name, setting)| Ok((Key::named(name)?, self.value(catalog, setting)?)));
        options.collect::<Result<_>>().map(Credential)
    }

    fn bound_to(&self, catalog: &Snapshot, location: &Location) -> Option<Result<Credential>> {
        let Kind::ExternalLocation { credential, .. } = catalog.external_location_holding(location.url())?.kind else {
            return None;
        };
        let Kind::StorageCredential(stored) = &catalog.object(credential?).ok()?.kind else { return None };
        Some(self.credential(catalog, stored))
    }

    fn key(&self, may_create: bool) -> Result<Arc<RandomizedNonceKey>> {
        let mut known = self.key.lock();
        if let Some(key) = known.as_ref() {
            return Ok(Arc::clone(key));
        }
        let bytes = match std::fs::read(self.private_folder.join(KEY_FILE)) {
            Err(error) if error.kind() == ErrorKind::NotFound && self.metastore.membership().is_some() => {
                return Err(err!(
                    ObjectNotInPrerequisiteState,
                    "this endpoint was not given the key for stored secrets"
                )
                .hint("Start it with TARN_SECRETS_KEY."));
            }
            Err(error) if error.kind() == ErrorKind::NotFound && may_create => self.create_key()?,
            Err(error) if error.kind() == ErrorKind::NotFound => return Err(wrong_key()),
            read => read?,
        };
        Ok(Arc::clone(known.insert(cipher(&bytes)?)))
    }

    /// It is on disk before anything is sealed with it.
    fn create_key(&self) -> std::io::Result<Vec<u8>> {
        let (bytes, mut file) = (rand::random::<[u8; 32]>(), tempfile::NamedTempFile::new_in(&self.private_folder)?);
        file.write_all(&bytes)?;
        file.as_file().sync_all()?;
        file.persist_noclobber(self.private_folder.join(KEY_FILE))?;
        std::fs::File::open(&self.private_folder)?.sync_all()?;
        Ok(bytes.to_vec())
    }
}

impl Credentials for Keyring {
    fn for_location(&self, location: &Location, cloud: Cloud) -> Result<Credential> {
        let lent = || {
            let catalogs: Vec<_> = self.uncommitted.lock().iter().rev().filter_map(Weak::upgrade).collect();
            catalogs.iter().find_map(|catalog| self.bound_to(catalog, location))
        };
        if self.storage_root.holds(location) {
            return self.own.for_location(location, cloud);
        }
        self.bound_to(&self.metastore.snapshot(), location).or_else(lent).unwrap_or_else(|| {
            let hint = "Create an EXTERNAL LOCATION that holds the path, WITH (STORAGE CREDENTIAL ...).";
            self.own.for_location(location, cloud).map_err(|error| error.hint(hint))
        })
    }
}

fn cipher(key: &[u8]) -> Result<Arc<RandomizedNonceKey>> {
    RandomizedNonceKey::new(&AES_256_GCM, key).map(Arc::new).map_err(|_| wrong_key())
}

fn encrypt(key: &RandomizedNonceKey, purpose: &str, mut bytes: Vec<u8>) -> Result<Vec<u8>> {
    let nonce = key.seal_in_place_append_tag(Aad::from(purpose), &mut bytes);
    let nonce = nonce.map_err(|_| err!(Internal, "could not encrypt a secret"))?;
    Ok([nonce.as_ref().as_slice(), &bytes].concat())
}

fn decrypt(key: &RandomizedNonceKey, purpose: &str, mut bytes: Vec<u8>) -> Result<Vec<u8>> {
    let (nonce, rest) = bytes.split_first_chunk_mut::<NONCE_LEN>().ok_or_else(wrong_key)?;
    let opened = key.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(purpose), rest);
    opened.map(|plain| plain.to_vec()).map_err(|_| wrong_key())
}

fn wrong_key() -> Error {
    err!(
        ObjectNotInPrerequisiteState,
        "a stored secret cannot be decrypted: the key, in metastore/{KEY_FILE} or TARN_SECRETS_KEY, is missing or another"
    )
    .hint("Put back the key that goes with this catalog and restart, or replace the secret or credential.")
}
