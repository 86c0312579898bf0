//! A data folder's private part: its lock, and backing up, restoring and moving the catalog in it.

use std::fs::{DirBuilder, File, TryLockError};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use tarn_catalog::{Metastore, Moved, Records};

use super::{Config, Warehouse};
use crate::err;
use crate::error::{Error, Result};

const PRIVATE_FOLDER: &str = "metastore";
const CATALOG_FILE: &str = "catalog.db";
const RECORDS_FILE: &str = "records.db";
/// It is there once the catalog has gone to PostgreSQL.
const MOVED_FILE: &str = "moved";

/// A catalog on PostgreSQL, in place of the folder's.
pub struct SharedMetastore {
    pub url: String,
    pub lease: Duration,
}

impl Warehouse {
    pub fn exists(data_dir: &Path) -> bool {
        Self::private_folder(data_dir).join(CATALOG_FILE).exists()
    }

    /// Where secrets are kept. Only the folder's owner can read it, and no SQL can.
    pub fn private_folder(data_dir: &Path) -> PathBuf {
        data_dir.join(PRIVATE_FOLDER)
    }

    /// Copies the catalog to a new file. A server may be using the folder.
    pub async fn back_up(data_dir: &Path, to: &Path) -> Result<()> {
        let private = Self::private_folder(data_dir);
        check_not_moved(&private)?;
        Ok(Metastore::back_up(&private.join(CATALOG_FILE), to).await?)
    }

    /// Puts a backup in the place of a folder's catalog. Returns where the one that it replaced is kept.
    pub async fn restore(data_dir: &Path, from: &Path) -> Result<Option<PathBuf>> {
        let (private, _lock) = claim(data_dir)?;
        check_not_moved(&private)?;
        Ok(Metastore::restore(from, &private.join(CATALOG_FILE)).await?)
    }

    /// Copies the catalog and the records to PostgreSQL, and retires those of the folder.
    pub async fn move_metastore(data_dir: &Path, url: &str) -> Result<Moved> {
        // Opening it settles the commits that a crash has left.
        let warehouse = Self::open(Config { data_dir: data_dir.to_owned(), ..Config::default() }).await?;
        warehouse.close().await;
        let private = Self::private_folder(data_dir);
        let moved = Metastore::copy_to_server(&private.join(CATALOG_FILE), &private.join(RECORDS_FILE), url).await?;
        File::create(private.join(MOVED_FILE))?.sync_all()?;
        File::open(&private)?.sync_all()?;
        Ok(moved)
    }
}

/// Also says whether the catalog is new.
pub(super) async fn open_stores(
    private: &Path,
    shared: Option<&SharedMetastore>,
    admin_password: &str,
) -> Result<(Metastore, Records, bool)> {
    let (metastore, is_new) = match shared {
        Some(SharedMetastore { url, lease }) => Metastore::join(url, admin_password, *lease).await?,
        None => {
            check_not_moved(private)?;
            Metastore::open(&private.join(CATALOG_FILE), admin_password).await?
        }
    };
    let records = match metastore.membership() {
        Some(membership) => Records::join(membership).await?,
        None => Records::open(&private.join(RECORDS_FILE)).await?,
    };
    Ok((metastore, records, is_new))
}

fn check_not_moved(private: &Path) -> Result<()> {
    let marker = private.join(MOVED_FILE);
    if marker.exists() {
        let hint = format!("Give --metastore. To go back to the catalog as it was, delete {}.", marker.display());
        return Err(err!(ObjectNotInPrerequisiteState, "this folder's catalog has moved to PostgreSQL").hint(hint));
    }
    Ok(())
}

/// Makes the private folder if need be, and locks it. The lock goes with the process, so a crash leaves nothing to
/// clean up.
pub(super) fn claim(folder: &Path) -> Result<(PathBuf, File)> {
    let private = Warehouse::private_folder(folder);
    std::fs::create_dir_all(folder)
        .and_then(|()| DirBuilder::new().recursive(true).mode(0o700).create(&private))
        .map_err(|error| err!(IoError, "cannot use the data folder {}: {error}", folder.display()))?;
    let file = File::options().create(true).append(true).mode(0o600).open(private.join("lock"))?;
    match file.try_lock() {
        Ok(()) => Ok((private, file)),
        Err(TryLockError::WouldBlock) => {
            let error = err!(ObjectInUse, "the data folder {} is in use by another Tarn process", folder.display());
            Err(error.hint("Connect to that one with psql, stop it, or choose another --data-dir."))
        }
        Err(TryLockError::Error(error)) => Err(Error::from(error)),
    }
}
