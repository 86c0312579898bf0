//! A transaction that has written an Iceberg table. Its one metadata file is the commit.

use object_store::ObjectStoreExt;
use tarn_catalog::Change;

use super::{Committing, overtaken};
use crate::error::{Error, Result};
use crate::federation::iceberg::Appended;

impl Committing<'_> {
    /// A crash after a new table's first file leaves a folder that no entry names, and nothing else.
    pub(super) async fn commit_iceberg(&self, appended: &Appended, changes: &[Change]) -> Result<()> {
        let (metastore, lake) = (&self.services.metastore, &self.services.lake);
        if !changes.is_empty() && !appended.table.is_unborn() {
            return Err(Error::unsupported(
                "an INSERT into an Iceberg table and a change to the catalog in one transaction",
            )
            .hint("They could not be committed as one. Send the statements one by one."));
        }
        let file = appended.commit(&self.services.sources.icebergs, lake).await?;
        if changes.is_empty() {
            return Ok(());
        }
        let writer = metastore.lock().await?;
        if let Err(error) = writer.check(changes) {
            if let Some(file) = file {
                lake.store.delete(file.path()).await?;
            }
            return Err(overtaken(error));
        }
        Ok(writer.commit(changes, None).await.map(drop)?)
    }
}
