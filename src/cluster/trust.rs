//! How the processes of a cluster know each other.
//!
//! The secret is the private key of a certificate authority. Each process signs a certificate for itself with it, and takes
//! only peers whose certificates were signed so too. The secret is never sent, and there are no files to hand round.

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, PKCS_ED25519};
use sha2::{Digest, Sha256};
use tonic::transport::{Certificate, ClientTlsConfig, Identity, ServerTlsConfig};

use crate::error::Result;
use crate::{bail, err};

/// The authority's public key lets anyone test guesses at the secret.
const SHORTEST_SECRET: usize = 32;
/// What every certificate is for, whatever its machine is called.
const NAME: &str = "member.tarn.invalid";
/// An Ed25519 key in PKCS #8, up to its 32 bytes.
const KEY_HEADER: [u8; 16] = [0x30, 0x2e, 2, 1, 0, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 4, 0x22, 4, 0x20];

pub struct Secret(pub [u8; 32]);

pub(super) struct Trust {
    authority: Certificate,
    identity: Identity,
}

impl Secret {
    /// The purpose of the catalog's key that stands in for a secret.
    pub const PURPOSE: &str = "workers";

    pub fn of_text(text: &str) -> Result<Self> {
        if text.trim().len() < SHORTEST_SECRET {
            bail!(ConfigFileError, "TARN_CLUSTER_SECRET needs at least {SHORTEST_SECRET} characters");
        }
        Ok(Self(Sha256::new().chain_update("tarn cluster\0").chain_update(text.trim()).finalize().into()))
    }

    pub fn missing() -> crate::error::Error {
        err!(ConfigFileError, "endpoints and workers need TARN_CLUSTER_SECRET, or --metastore, to know each other")
            .hint("head -c 32 /dev/urandom | base64 makes a secret.")
    }

    pub(super) fn trust(&self) -> Result<Trust> {
        self.certify().map_err(|error| err!(Internal, "could not make a certificate: {error}"))
    }

    fn certify(&self) -> Result<Trust, rcgen::Error> {
        let key = KeyPair::from_pkcs8_der_and_sign_algo(&[&KEY_HEADER[..], &self.0].concat().into(), &PKCS_ED25519)?;
        let mut authority = CertificateParams::default();
        authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        authority.distinguished_name.push(DnType::CommonName, "Tarn cluster");
        let (root, own_key) = (authority.self_signed(&key)?, KeyPair::generate()?);
        let own = CertificateParams::new([NAME.to_owned()])?.signed_by(&own_key, &Issuer::new(authority, key))?;
        Ok(Trust {
            authority: Certificate::from_pem(root.pem()),
            identity: Identity::from_pem(own.pem(), own_key.serialize_pem()),
        })
    }
}

impl Trust {
    pub fn as_client(&self) -> ClientTlsConfig {
        ClientTlsConfig::new().ca_certificate(self.authority.clone()).identity(self.identity.clone()).domain_name(NAME)
    }

    pub fn as_server(&self) -> ServerTlsConfig {
        ServerTlsConfig::new().client_ca_root(self.authority.clone()).identity(self.identity.clone())
    }
}
