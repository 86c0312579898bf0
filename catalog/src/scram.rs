//! The server's half of SCRAM-SHA-256 (RFC 5802, RFC 7677). What is stored cannot be used to log in.

use std::borrow::Cow;
use std::fmt;

use hmac::{Hmac, KeyInit, Mac};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

/// PostgreSQL's default.
const ITERATIONS: u32 = 4096;
const SALT_BYTES: usize = 16;

pub(crate) type Key = [u8; 32];

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct ScramVerifier {
    pub iterations: u32,
    pub salt: Vec<u8>,
    stored_key: Key,
    server_key: Key,
}

impl ScramVerifier {
    pub fn new(password: &str) -> Self {
        Self::with_salt(password, &rand::random::<[u8; SALT_BYTES]>(), ITERATIONS)
    }

    fn with_salt(password: &str, salt: &[u8], iterations: u32) -> Self {
        // PostgreSQL and its drivers use the password as it is when SASLprep rejects it or leaves nothing of it.
        let prepared = stringprep::saslprep(password).ok().filter(|prepared| !prepared.is_empty());
        let password = prepared.unwrap_or(Cow::Borrowed(password));
        let salted = pbkdf2::pbkdf2_hmac_array::<Sha256, 32>(password.as_bytes(), salt, iterations);
        Self {
            iterations,
            salt: salt.to_vec(),
            stored_key: Sha256::digest(hmac(&salted, b"Client Key")).into(),
            server_key: hmac(&salted, b"Server Key"),
        }
    }

    /// A verifier that no password meets. Its salt is stable for a name, as a real user's is.
    pub(crate) fn mock(secret: &Key, name: &str) -> Self {
        let salt = hmac(secret, name.as_bytes())[..SALT_BYTES].to_vec();
        Self { iterations: ITERATIONS, salt, stored_key: Key::default(), server_key: Key::default() }
    }

    /// Checks the client's proof in constant time, and returns the server's signature if it holds.
    pub fn verify(&self, auth_message: &[u8], client_proof: &[u8]) -> Option<Vec<u8>> {
        let mut client_key = Key::try_from(client_proof).ok()?;
        for (byte, signature) in client_key.iter_mut().zip(hmac(&self.stored_key, auth_message)) {
            *byte ^= signature;
        }
        let holds = bool::from(Sha256::digest(client_key).as_slice().ct_eq(&self.stored_key));
        holds.then(|| hmac(&self.server_key, auth_message).to_vec())
    }

    /// Checks a cleartext password, for front ends that cannot run the exchange.
    pub fn accepts(&self, password: &str) -> bool {
        Self::with_salt(password, &self.salt, self.iterations).stored_key.ct_eq(&self.stored_key).into()
    }
}

impl fmt::Debug for ScramVerifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ScramVerifier").finish_non_exhaustive()
    }
}

pub(crate) fn hmac(key: &Key, message: &[u8]) -> Key {
    // HMAC pads its key with zeros to the block size. Doing so here allows the constructor that cannot fail.
    let mut block = [0; 64];
    block[..key.len()].copy_from_slice(key);
    Hmac::<Sha256>::new(&block.into()).chain_update(message).finalize().into_bytes().into()
}

#[cfg(test)]
mod tests {
    use base64::prelude::*;

    use super::*;

    #[test]
    fn the_exchange_of_rfc_7677_verifies() {
        let decode = |text| BASE64_STANDARD.decode(text).unwrap();
        let verifier = ScramVerifier::with_salt("pencil", &decode("W22ZaJ0SNY7soEsUEjb6gQ=="), 4096);
        let nonce = "rOprNGfwEbeRWgbNEkqO%hvYDpWUa2RaTCAfuxFIlj)hNlF$k0";
        let message =
            format!("n=user,r=rOprNGfwEbeRWgbNEkqO,r={nonce},s=W22ZaJ0SNY7soEsUEjb6gQ==,i=4096,c=biws,r={nonce}");
        let proof = decode("dHzbZapWIk4jUhN+Ute9ytag9zjfMHgsqmmiz7AndVQ=");
        let signature = decode("6rriTRBi23WpRR/wtup+mMhUZUn/dB5nLTJRsjl95G4=");

        assert_eq!(verifier.verify(message.as_bytes(), &proof), Some(signature));
        assert_eq!(verifier.verify(b"another exchange", &proof), None);
        assert_eq!(verifier.verify(message.as_bytes(), &proof[1..]), None);
    }
}
