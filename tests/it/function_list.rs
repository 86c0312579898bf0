//! The list of functions in the docs is the registry's.

use std::fs;

use tarn::functions::manual;

use crate::repository;

#[test]
fn each_function_has_an_entry() {
    assert_eq!(manual::strays(), [""; 0], "src/functions/manual.txt does not match the registry");
}

#[test]
fn the_page_is_current() {
    let path = repository().join("docs/functions.md");
    if std::env::var_os("TARN_UPDATE_DOCS").is_some() {
        fs::write(&path, manual::page()).unwrap();
    }
    assert!(fs::read_to_string(path).unwrap() == manual::page(), "run this test with TARN_UPDATE_DOCS=1");
}
