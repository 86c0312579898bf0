//! The client's half of SASL: PLAIN, and SCRAM (RFC 5802).

use std::num::NonZeroU32;

use aws_lc_rs::{digest, hmac, pbkdf2};
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use kafka_protocol::messages::{SaslAuthenticateRequest, SaslHandshakeRequest};
use kafka_protocol::protocol::StrBytes;
use rand::distr::{Alphanumeric, SampleString};

use super::link::{Attempt, Fault, Link};
use crate::err;
use crate::error::{Error, Result};

/// Kafka's own bounds. A broker that asks for fewer makes guessing cheap, and one that asks for more stalls a thread.
const ITERATIONS: std::ops::RangeInclusive<u32> = 4096..=16_384;

#[derive(Clone, Copy)]
pub(super) struct Mechanism {
    name: &'static str,
    scram: Option<(hmac::Algorithm, pbkdf2::Algorithm)>,
}

pub(super) struct Login {
    pub mechanism: Mechanism,
    pub user: String,
    pub password: String,
}

impl Mechanism {
    pub fn named(given: &str) -> Result<Self> {
        let known = [
            ("PLAIN", None),
            ("SCRAM-SHA-256", Some((hmac::HMAC_SHA256, pbkdf2::PBKDF2_HMAC_SHA256))),
            ("SCRAM-SHA-512", Some((hmac::HMAC_SHA512, pbkdf2::PBKDF2_HMAC_SHA512))),
        ];
        let found = known.into_iter().find(|(name, _)| name.eq_ignore_ascii_case(given));
        found.map(|(name, scram)| Self { name, scram }).ok_or_else(|| {
            Error::unsupported(format_args!("the SASL mechanism {given}"))
                .hint("Use PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512.")
        })
    }
}

impl Login {
    pub async fn perform(&self, link: &mut Link) -> Attempt<()> {
        let name = self.mechanism.name;
        let handshake = SaslHandshakeRequest::default().with_mechanism(StrBytes::from_static_str(name));
        if link.ask(&handshake, 1..=1).await?.error_code != 0 {
            return Err(refused(link, &format!("it does not take {name}")));
        }
        match self.mechanism.scram {
            None => exchange(link, format!("\0{}\0{}", self.user, self.password)).await.map(drop),
            Some(algorithms) => self.scram(link, algorithms).await,
        }
    }

    async fn scram(&self, link: &mut Link, (mac, derivation): (hmac::Algorithm, pbkdf2::Algorithm)) -> Attempt<()> {
        let own_nonce = Alphanumeric.sample_string(&mut rand::rng(), 32);
        let first = format!("n={},r={own_nonce}", self.user.replace('=', "=3D").replace(',', "=2C"));
        let challenge = exchange(link, format!("n,,{first}")).await?;
        let nonce = attribute(&challenge, "r=").filter(|nonce| nonce.starts_with(&own_nonce));
        let salt = attribute(&challenge, "s=").and_then(|salt| BASE64.decode(salt).ok());
        let iterations = attribute(&challenge, "i=").and_then(|count| count.parse::<NonZeroU32>().ok());
        let iterations = iterations.filter(|count| ITERATIONS.contains(&count.get()));
        let (Some(nonce), Some(salt), Some(iterations)) = (nonce, salt, iterations) else {
            return Err(refused(link, "its challenge is not valid"));
        };

        let sign = |key: &[u8], text: &str| hmac::sign(&hmac::Key::new(mac, key), text.as_bytes()).as_ref().to_vec();
        let mut salted = vec![0; mac.digest_algorithm().output_len()];
        pbkdf2::derive(derivation, iterations, &salt, self.password.as_bytes(), &mut salted);
        let (client_key, last) = (sign(&salted, "Client Key"), format!("c=biws,r={nonce}"));
        let transcript = format!("{first},{challenge},{last}");
        let signature = sign(digest::digest(mac.digest_algorithm(), &client_key).as_ref(), &transcript);
        let proof: Vec<_> = client_key.iter().zip(signature).map(|(key, signature)| key ^ signature).collect();
        let verdict = exchange(link, format!("{last},p={}", BASE64.encode(proof))).await?;
        let expected = BASE64.encode(sign(&sign(&salted, "Server Key"), &transcript));
        if attribute(&verdict, "v=") == Some(&expected) {
            Ok(())
        } else {
            Err(refused(link, "it does not know the password"))
        }
    }
}

fn attribute<'a>(message: &'a str, prefix: &str) -> Option<&'a str> {
    message.split(',').find_map(|part| part.strip_prefix(prefix))
}

/// The broker's own words are left out, since they might quote the password.
async fn exchange(link: &mut Link, message: String) -> Attempt<String> {
    let answer = link.ask(&SaslAuthenticateRequest::default().with_auth_bytes(message.into()), 0..=1).await?;
    if answer.error_code != 0 {
        return Err(refused(link, "the user or the password is wrong"));
    }
    Ok(String::from_utf8_lossy(&answer.auth_bytes).into_owned())
}

fn refused(link: &Link, why: &str) -> Fault {
    Fault::Lasting(err!(InsufficientPrivilege, "could not log in to the Kafka broker {}: {why}", link.address))
}
