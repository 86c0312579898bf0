//! The server's half of a SCRAM-SHA-256 exchange (RFC 5802). The verifier does the arithmetic.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use tarn_catalog::ScramVerifier;

use crate::err;
use crate::error::{Error, Result};

const PLAIN: &str = "SCRAM-SHA-256";
const BOUND: &str = "SCRAM-SHA-256-PLUS";

/// `binding` is the hash of the certificate, on an encrypted connection.
pub fn mechanisms(binding: Option<&[u8]>) -> Vec<String> {
    binding.map(|_| BOUND).into_iter().chain([PLAIN]).map(str::to_owned).collect()
}

/// An exchange that has had the client's first message and waits for its proof.
pub struct Exchange {
    verifier: ScramVerifier,
    /// The client must repeat this inside the signed part of its last message.
    channel_binding: String,
    nonce: String,
    client_first: String,
    server_first: String,
}

impl Exchange {
    pub fn begin(verifier: ScramVerifier, mechanism: &str, binding: Option<&[u8]>, message: &[u8]) -> Result<Self> {
        // `y` says that the client could bind the channel but saw no offer. If there was one, someone removed it.
        let (headers, bound_to): (&[&str], &[u8]) = match (mechanism, binding) {
            (BOUND, Some(hash)) => (&["p=tls-server-end-point,,"], hash),
            (PLAIN, Some(_)) => (&["n,,"], &[]),
            (PLAIN, None) => (&["n,,", "y,,"], &[]),
            _ => return Err(Error::unsupported(format_args!("SASL mechanism \"{mechanism}\""))),
        };
        let message = str::from_utf8(message).map_err(|_| malformed())?;
        let (header, client_first) =
            headers.iter().find_map(|header| Some((header, message.strip_prefix(header)?))).ok_or_else(malformed)?;
        let mut attributes = client_first.split(',');
        // The name that counts is the start-up packet's; libpq leaves this one empty.
        attribute(&mut attributes, "n=")?;
        let client_nonce = attribute(&mut attributes, "r=")?;

        let nonce = format!("{client_nonce}{}", BASE64_STANDARD.encode(rand::random::<[u8; 18]>()));
        let server_first = format!("r={nonce},s={},i={}", BASE64_STANDARD.encode(&verifier.salt), verifier.iterations);
        let channel_binding = BASE64_STANDARD.encode([header.as_bytes(), bound_to].concat());
        Ok(Self { verifier, channel_binding, nonce, client_first: client_first.to_owned(), server_first })
    }

    pub fn challenge(&self) -> &str {
        &self.server_first
    }

    /// The server's last message if the client has proven the password, and `None` if it has not.
    pub fn finish(&self, message: &[u8]) -> Result<Option<String>> {
        let message = str::from_utf8(message).map_err(|_| malformed())?;
        let (client_final, proof) = message.rsplit_once(",p=").ok_or_else(malformed)?;
        let mut attributes = client_final.split(',');
        if attribute(&mut attributes, "c=")? != self.channel_binding || attribute(&mut attributes, "r=")? != self.nonce
        {
            return Err(malformed());
        }
        let proof = BASE64_STANDARD.decode(proof).map_err(|_| malformed())?;
        let signed = format!("{},{},{client_final}", self.client_first, self.server_first);
        let signature = self.verifier.verify(signed.as_bytes(), &proof);
        Ok(signature.map(|signature| format!("v={}", BASE64_STANDARD.encode(signature))))
    }
}

fn attribute<'a>(attributes: &mut impl Iterator<Item = &'a str>, prefix: &str) -> Result<&'a str> {
    attributes.next().and_then(|attribute| attribute.strip_prefix(prefix)).ok_or_else(malformed)
}

fn malformed() -> Error {
    err!(ProtocolViolation, "malformed SCRAM message")
}
