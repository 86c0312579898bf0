//! How far a database's certificate is trusted, by PostgreSQL's `sslmode`.

use std::sync::Arc;

use rustls_platform_verifier::BuilderVerifierExt;
use tokio_rustls::rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use tokio_rustls::rustls::crypto::{
    WebPkiSupportedAlgorithms, aws_lc_rs, verify_tls12_signature, verify_tls13_signature,
};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use tokio_rustls::rustls::{self, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};

use super::options::{Options, SSL_MODE, SSL_ROOTS};
use crate::error::Result;
use crate::{bail, err};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mode {
    Disable,
    Prefer,
    Require,
    Verify,
}

impl Mode {
    pub fn of(options: &Options) -> Result<Self> {
        let mode = match options.get(SSL_MODE).map(str::to_lowercase).as_deref() {
            Some("disable") => Self::Disable,
            None if options.get(SSL_ROOTS).is_some() => Self::Verify,
            None | Some("prefer") => Self::Prefer,
            Some("require") => Self::Require,
            Some("verify-full") => Self::Verify,
            Some(_) => bail!(InvalidParameterValue, "the option sslmode is disable, prefer, require or verify-full"),
        };
        roots(options).map(|_| mode)
    }
}

fn roots(options: &Options) -> Result<Option<RootCertStore>> {
    let Some(text) = options.get(SSL_ROOTS) else { return Ok(None) };
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(CertificateDer::pem_slice_iter(text.as_bytes()).flatten());
    if roots.is_empty() {
        bail!(InvalidParameterValue, "the option sslrootcert holds no certificate in PEM");
    }
    Ok(Some(roots))
}

pub(super) fn config(options: &Options) -> Result<ClientConfig> {
    let (provider, unusable) =
        (aws_lc_rs::default_provider(), |error| err!(InvalidParameterValue, "cannot set up TLS: {error}"));
    let anyone = Anyone(provider.signature_verification_algorithms);
    let builder = ClientConfig::builder_with_provider(Arc::new(provider))
        .with_safe_default_protocol_versions()
        .map_err(unusable)?;
    let builder = match (Mode::of(options)?, roots(options)?) {
        (Mode::Verify, Some(roots)) => builder.with_root_certificates(roots),
        (Mode::Verify, None) => builder.with_platform_verifier().map_err(unusable)?,
        _ => builder.dangerous().with_custom_certificate_verifier(Arc::new(anyone)),
    };
    Ok(builder.with_no_client_auth())
}

/// Takes any certificate whose key the server has.
#[derive(Debug)]
struct Anyone(WebPkiSupportedAlgorithms);

impl ServerCertVerifier for Anyone {
    fn verify_server_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}
