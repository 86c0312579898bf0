//! Tarn from the outside: each test starts the real binary. They are one crate because each crate costs a long link.

#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod command_line;
mod concurrency;
mod crashes;
mod function_list;
mod histories;
mod layers;
#[path = "../../catalog/tests/catalog/postgres.rs"]
mod postgres;
mod protocol;
mod raw_client;
mod scripts;
mod server;
mod storage_faults;
mod values;

use std::path::{Path, PathBuf};

fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// How much of a random test to run: a little by default, and more for a soak.
fn count_from(variable: &str, default: u64) -> u64 {
    std::env::var(variable).map_or(default, |count| count.parse().unwrap())
}

/// Every file with this extension in a folder or below it, in order.
fn files_under(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in folder.read_dir().unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            files.extend(files_under(&path, extension));
        } else if path.extension().is_some_and(|found| found == extension) {
            files.push(path);
        }
    }
    files.sort();
    files
}
