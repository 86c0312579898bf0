//! `tarn admin`, `backup` and `restore`: work on a data folder that needs no session.

use std::path::Path;

use super::arguments::{Admin, CatalogFile, password_from};
use super::failure::Failure;
use crate::err;
use crate::session::{Config, Warehouse, generate_password};

pub async fn run(command: Admin) -> Result<(), Failure> {
    let Admin::ResetPassword { user, data_dir } = command;
    require_warehouse(&data_dir)?;
    let given = password_from("TARN_ADMIN_PASSWORD");
    let password = given.clone().unwrap_or_else(generate_password);
    let warehouse = Warehouse::open(Config { data_dir, ..Config::default() }).await?;
    let reset = warehouse.reset_password(&user, &password).await;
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
