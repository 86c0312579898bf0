//! `tarn admin`, `backup` and `restore`: work on a data folder that needs no session.

use std::path::{Path, PathBuf};

use super::arguments::{Admin, CatalogFile, DEFAULT_LEASE, password_from};
use super::failure::Failure;
use crate::err;
use crate::session::{Config, SharedMetastore, Warehouse, generate_password};

pub async fn run(command: Admin) -> Result<(), Failure> {
    match command {
        Admin::ResetPassword { user, data_dir, metastore } => reset_password(&user, data_dir, metastore).await,
        Admin::MoveMetastore { to, data_dir } => move_metastore(&data_dir, &to).await,
    }
}

async fn move_metastore(data_dir: &Path, url: &str) -> Result<(), Failure> {
    require_warehouse(data_dir)?;
    let moved = Warehouse::move_metastore(data_dir, url).await?;
    println!("Moved {} entries and {} records. Tables stay where they are.", moved.entries, moved.records);
    println!("Start each endpoint with --metastore and --storage-root. For stored secrets, give it TARN_SECRETS_KEY:");
    println!("the file secrets.key of {}, in base64, if there is one.", Warehouse::private_folder(data_dir).display());
    Ok(())
}

async fn reset_password(user: &str, data_dir: PathBuf, metastore: Option<String>) -> Result<(), Failure> {
    // With a shared catalog, the folder is likely to be a running endpoint's.
    let scratch = metastore.as_ref().map(|_| tempfile::tempdir()).transpose()?;
    let data_dir = match &scratch {
        Some(scratch) => scratch.path().to_owned(),
        None => require_warehouse(&data_dir).map(|()| data_dir)?,
    };
    let given = password_from("TARN_ADMIN_PASSWORD");
    let password = given.clone().unwrap_or_else(generate_password);
    let metastore = metastore.map(|url| SharedMetastore { url, lease: DEFAULT_LEASE });
    let warehouse = Warehouse::open(Config { data_dir, metastore, ..Config::default() }).await?;
    let reset = warehouse.reset_password(user, &password).await;
    warehouse.close().await;
    reset?;
    match given {
        Some(_) => println!("The password of {user} is now that in TARN_ADMIN_PASSWORD."),
        None => println!("The password of {user}, shown only this once, is now {password}"),
    }
    Ok(())
}

pub async fn back_up(CatalogFile { file, data_dir }: CatalogFile) -> Result<(), Failure> {
    require_warehouse(&data_dir)?;
    let backed_up = Warehouse::back_up(&data_dir, &file).await;
    backed_up.map_err(|error| err!(IoError, "could not back up to {}: {error}", file.display()))?;
    println!("The catalog is in {}. Tables' files are not: copy those as any others.", file.display());
    Ok(())
}

pub async fn restore(CatalogFile { file, data_dir }: CatalogFile) -> Result<(), Failure> {
    if !file.is_file() {
        return Err(err!(UndefinedFile, "there is no file {}", file.display()).into());
    }
    let replaced = Warehouse::restore(&data_dir, &file).await.map_err(|mut error| {
        error.message = format!("could not restore {}: {error}", file.display());
        error
    })?;
    println!("The catalog of {} is now that in {}.", data_dir.display(), file.display());
    replaced.iter().for_each(|kept| println!("The one that it replaced is kept as {}.", kept.display()));
    Ok(())
}

fn require_warehouse(data_dir: &Path) -> Result<(), Failure> {
    if Warehouse::exists(data_dir) {
        return Ok(());
    }
    Err(err!(UndefinedFile, "there is no warehouse in {}", data_dir.display())
        .hint("Give its folder with --data-dir.")
        .into())
}
