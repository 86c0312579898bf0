//! Where workers say that they can be reached.

use std::time::Duration;

use super::{NOW, key_for};
use crate::Result;
use crate::store::database::{Database, sql};
use crate::store::rows::Rows;

#[derive(Clone)]
pub struct Registry(pub(super) Database);

impl Registry {
    /// For a worker, which is no endpoint and creates no catalog.
    pub async fn connect(url: &str) -> Result<Self> {
        Ok(Self(Rows::within(Database::of_server(url).await?).await?.0))
    }

    /// As [`Metastore::key_for`](crate::Metastore::key_for). `None` until an endpoint has created the catalog.
    pub async fn key_for(&self, purpose: &str) -> Result<Option<[u8; 32]>> {
        let secret: Option<(String,)> = self.0.rows(sql!("SELECT secret FROM metastore")).await?.pop();
        secret.map(|(secret,)| Ok(key_for(&serde_json::from_str(&secret)?, purpose))).transpose()
    }

    pub async fn offer(&self, address: &str, lasting: Duration) -> Result<()> {
        let offer = format!(
            "INSERT INTO workers VALUES ($1, {NOW} + $2) ON CONFLICT (address) DO UPDATE SET expires_at = excluded.expires_at"
        );
        self.0.execute(sql!(offer, address, lasting.as_micros() as i64)).await.map(drop)
    }

    pub async fn withdraw(&self, address: &str) -> Result<()> {
        let delete = format!("DELETE FROM workers WHERE address = $1 OR expires_at < {NOW}");
        self.0.execute(sql!(delete, address)).await.map(drop)
    }

    pub async fn addresses(&self) -> Result<Vec<String>> {
        let offered = sql!(format!("SELECT address FROM workers WHERE expires_at >= {NOW}"));
        Ok(self.0.rows(offered).await?.into_iter().map(|(address,)| address).collect())
    }
}
