//! The server's certificate, for the wire and for HTTP alike: given by the operator, or made once and kept.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;

use sha2::{Digest, Sha256, Sha384, Sha512};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ServerConfig, crypto};
use x509_certificate::{DigestAlgorithm, X509Certificate};

use crate::err;
use crate::error::Result;

#[derive(Clone)]
pub struct Tls {
    pub acceptor: TlsAcceptor,
    /// The certificate's hash, to which SCRAM ties a login (RFC 5929). Some kinds of certificate define none.
    pub channel_binding: Option<Arc<[u8]>>,
}

impl Tls {
    /// Reads a chain of certificates and its key, both in PEM.
    pub fn load(certificate: &Path, key: &Path) -> Result<Self> {
        let chain = CertificateDer::pem_file_iter(certificate).and_then(Iterator::collect::<Result<Vec<_>, _>>);
        let chain = chain.map_err(|error| {
            err!(ConfigFileError, "could not read the certificate {}: {error}", certificate.display())
        })?;
        // The parser's own message could quote a line of the key.
        let private = PrivateKeyDer::from_pem_file(key).map_err(|_| {
            err!(ConfigFileError, "could not read an unencrypted private key in PEM from {}", key.display())
        })?;
        let channel_binding = chain.first().and_then(|leaf| end_point_hash(leaf));
        let config = ServerConfig::builder_with_provider(Arc::new(crypto::aws_lc_rs::default_provider()))
            .with_safe_default_protocol_versions()
            .and_then(|config| config.with_no_client_auth().with_single_cert(chain, private))
            .map_err(|error| {
                err!(ConfigFileError, "the certificate {} and its key cannot be used: {error}", certificate.display())
            })?;
        Ok(Self { acceptor: Arc::new(config).into(), channel_binding })
    }

    /// A self-signed certificate, kept in `folder` so that clients can pin it.
    pub fn generated(folder: &Path) -> Result<Self> {
        let (certificate, key) = (folder.join("server.crt"), folder.join("server.key"));
        if !certificate.exists() {
            let made = rcgen::generate_simple_self_signed(["localhost", "127.0.0.1", "::1"].map(str::to_owned));
            let made = made.map_err(|error| err!(Internal, "could not make a certificate: {error}"))?;
            // The certificate comes last, so that it never exists without its key.
            write_privately(&key, &made.signing_key.serialize_pem())?;
            write_privately(&certificate, &made.cert.pem())?;
        }
        Self::load(&certificate, &key)
    }
}

fn write_privately(path: &Path, text: &str) -> Result<()> {
    let unfinished = path.with_extension("new");
    let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&unfinished)?;
    file.write_all(text.as_bytes())?;
    file.sync_all()?;
    Ok(std::fs::rename(unfinished, path)?)
}

fn end_point_hash(der: &[u8]) -> Option<Arc<[u8]>> {
    /// 1.2.840.10045.4.3.4, which the library does not know.
    const ECDSA_WITH_SHA512: &[u8] = &[42, 134, 72, 206, 61, 4, 3, 4];
    let certificate = X509Certificate::from_der(der).ok()?;
    let digest = match certificate.signature_algorithm_oid().as_ref() {
        ECDSA_WITH_SHA512 => DigestAlgorithm::Sha512,
        _ => certificate.signature_algorithm()?.digest_algorithm()?,
    };
    Some(match digest {
        DigestAlgorithm::Sha1 | DigestAlgorithm::Sha256 => Sha256::digest(der).as_slice().into(),
        DigestAlgorithm::Sha384 => Sha384::digest(der).as_slice().into(),
        DigestAlgorithm::Sha512 => Sha512::digest(der).as_slice().into(),
    })
}
