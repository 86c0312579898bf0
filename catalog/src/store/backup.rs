//! A copy of the metastore's file, taken while it is in use, and putting one back.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{ConnectOptions, Connection};

use super::rows::Rows;
use super::{Metastore, database};
use crate::{Result, Timestamp};

impl Metastore {
    /// The copy is of one moment, and only its owner can read it. `to` must not exist.
    pub async fn back_up(path: &Path, to: &Path) -> Result<()> {
        if to.exists() {
            return Err(io::Error::new(io::ErrorKind::AlreadyExists, format!("{} already exists", to.display())).into());
        }
        let partial = Partial::beside(to)?;
        partial.fill_from(path).await?;
        partial.finish_as(to)
    }

    /// Nothing may have `path` open. The metastore that was there is kept, under the name that this returns.
    pub async fn restore(from: &Path, path: &Path) -> Result<Option<PathBuf>> {
        let partial = Partial::beside(path)?;
        partial.fill_from(from).await?;
        let rows = Rows::of_file(&partial.0).await?;
        if rows.load().await?.is_none() {
            return Err(io::Error::other(format!("{} is not a backup of a catalog", from.display())).into());
        }
        // The audit log knows users by id, so none that the replaced catalog handed out may be used again.
        rows.start_afresh(next_id(path).await.unwrap_or(0)).await?;
        rows.0.close().await;
        let kept = path.exists().then(|| suffixed(path, &format!(".replaced-{}", Timestamp::now().0)));
        if let Some(kept) = &kept {
            // Linked, since a crash that left no file here would make the next start create an empty warehouse.
            fs::hard_link(path, kept)?;
        }
        for side_file in ["-wal", "-shm"].into_iter().filter(|suffix| suffixed(path, suffix).exists()) {
            match &kept {
                Some(kept) => fs::rename(suffixed(path, side_file), suffixed(kept, side_file))?,
                None => fs::remove_file(suffixed(path, side_file))?,
            }
        }
        partial.finish_as(path).map(|()| kept)
    }
}

async fn next_id(path: &Path) -> Result<u32> {
    let mut connection = SqliteConnectOptions::new().filename(path).connect().await?;
    let found = sqlx::query_scalar("SELECT next_id FROM metastore").fetch_one(&mut connection).await;
    connection.close().await?;
    Ok(found?)
}

fn suffixed(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// A file that is deleted unless it is finished.
struct Partial(PathBuf);

impl Partial {
    fn beside(path: &Path) -> Result<Self> {
        Ok(Self(std::path::absolute(suffixed(path, &format!(".partial-{}", Timestamp::now().0)))?))
    }

    async fn fill_from(&self, database: &Path) -> Result<()> {
        database::create_private(&self.0).await?;
        let mut connection = SqliteConnectOptions::new().filename(database).read_only(true).connect().await?;
        let name = self.0.as_os_str().as_encoded_bytes();
        sqlx::query("VACUUM INTO CAST($1 AS TEXT)").bind(name).execute(&mut connection).await?;
        Ok(connection.close().await?)
    }

    fn finish_as(self, path: &Path) -> Result<()> {
        File::open(&self.0)?.sync_all()?;
        fs::rename(&self.0, path)?;
        Ok(self.0.parent().into_iter().try_for_each(|folder| File::open(folder)?.sync_all())?)
    }
}

impl Drop for Partial {
    fn drop(&mut self) {
        ["", "-wal", "-shm"].into_iter().for_each(|suffix| drop(fs::remove_file(suffixed(&self.0, suffix))));
    }
}
