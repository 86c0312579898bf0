//! Pages of a listing. A page's token is the key of its last item, so nothing is skipped or repeated when the listing
//! changes between two pages.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::Deserialize;

use crate::error::Result;
use crate::{bail, err};

const LARGEST_PAGE: usize = 1000;

#[derive(Deserialize)]
pub struct Paging {
    #[serde(alias = "maxResults", alias = "page_size")]
    max_results: Option<i64>,
    #[serde(alias = "pageToken")]
    page_token: Option<String>,
}

impl Paging {
    /// With what a request's body says, where its URL says nothing.
    pub fn or(self, body: &serde_json::Value) -> Result<Self> {
        let other = Self::deserialize(body).map_err(|error| err!(InvalidParameterValue, "{error}"))?;
        Ok(Self {
            max_results: self.max_results.or(other.max_results),
            page_token: self.page_token.or(other.page_token),
        })
    }

    pub fn size(&self, usual: usize) -> Result<usize> {
        match self.max_results {
            None | Some(0) => Ok(usual),
            Some(..0) => bail!(InvalidParameterValue, "the size of a page cannot be negative"),
            Some(size) => Ok(usize::try_from(size).unwrap_or(usize::MAX).min(LARGEST_PAGE)),
        }
    }

    fn last_key(&self) -> Result<Option<String>> {
        let read = |token: &String| String::from_utf8(URL_SAFE_NO_PAD.decode(token).ok()?).ok();
        self.page_token
            .iter()
            .find(|token| !token.is_empty())
            .map(|token| read(token).ok_or_else(bad_token))
            .transpose()
    }

    /// For records, which are paged from the newest back.
    pub fn before(&self) -> Result<i64> {
        self.last_key()?.map_or(Ok(i64::MAX), |key| key.parse().map_err(|_| bad_token()))
    }

    /// The page in the order of its keys, and the token of the next.
    pub fn cut<T>(
        &self,
        items: impl IntoIterator<Item = T>,
        key: impl Fn(&T) -> String,
    ) -> Result<(Vec<T>, Option<String>)> {
        let (size, last) = (self.size(LARGEST_PAGE)?, self.last_key()?);
        let mut items: Vec<_> =
            items.into_iter().filter(|item| last.as_ref().is_none_or(|last| key(item) > *last)).collect();
        items.sort_by_cached_key(&key);
        let next = (items.len() > size).then(|| token(key(&items[size - 1])));
        items.truncate(size);
        Ok((items, next))
    }
}

pub fn token(key: impl ToString) -> String {
    URL_SAFE_NO_PAD.encode(key.to_string())
}

fn bad_token() -> crate::error::Error {
    err!(InvalidParameterValue, "the page token is not one that this listing gave")
}
