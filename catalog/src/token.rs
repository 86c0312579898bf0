//! The tokens of users and recipients. Only a hash is kept, and a plain one is enough, since a token is 256 random bits.

use std::fmt;
use std::sync::Arc;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::{Id, Principal, Snapshot, Timestamp};

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Token {
    pub id: Id,
    pub user: Id,
    pub comment: Option<String>,
    pub created_at: Timestamp,
    pub expires_at: Option<Timestamp>,
    hash: [u8; 32],
}

impl Token {
    /// Tells a token from a JWT, and lets secret scanners find one.
    pub const PREFIX: &str = "tarn_";

    /// The token to store, and the text to show its user once.
    pub fn generate(id: Id, user: Id, comment: Option<String>, expires_at: Option<Timestamp>) -> (Self, String) {
        let text = format!("{}{id}_{}", Self::PREFIX, BASE64_URL_SAFE_NO_PAD.encode(rand::random::<[u8; 32]>()));
        let hash = Sha256::digest(&text).into();
        (Self { id, user, comment, created_at: Timestamp::now(), expires_at, hash }, text)
    }

    pub fn is_live(&self, now: Timestamp) -> bool {
        self.expires_at.is_none_or(|end| now < end)
    }

    pub(crate) fn id_in(text: &str) -> Option<Id> {
        text.strip_prefix(Self::PREFIX)?.split_once('_')?.0.parse().ok().map(Id)
    }

    pub(crate) fn accepts(&self, text: &str, now: Timestamp) -> bool {
        bool::from(Sha256::digest(text).as_slice().ct_eq(&self.hash)) && self.is_live(now)
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Token").field("id", &self.id).field("user", &self.user).finish_non_exhaustive()
    }
}

impl Snapshot {
    /// The user that a token logs in, unless it is unknown, revoked or expired, or the user is disabled.
    pub fn authenticate_token(&self, text: &str, now: Timestamp) -> Option<&Arc<Principal>> {
        let token = self.token(Token::id_in(text)?).filter(|token| token.accepts(text, now))?;
        self.principal(token.user).ok().filter(|user| user.is_enabled_user())
    }
}
