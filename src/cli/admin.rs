//! `tarn admin`: repairs to a data folder that no server is using.

use super::arguments::{Admin, password_from};
use super::failure::Failure;
use crate::err;
use crate::session::{Config, Warehouse, generate_password};

pub async fn run(command: Admin) -> Result<(), Failure> {
    let Admin::ResetPassword { user, data_dir } = command;
    if !Warehouse::exists(&data_dir) {
        return Err(err!(UndefinedFile, "there is no warehouse in {}", data_dir.display())
            .hint("Give its folder with --data-dir.")
            .into());
    }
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
