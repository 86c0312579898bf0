//! Bundles the console with npm, outside the source tree. Where that cannot be done Tarn still builds, and its page
//! says what was missing.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

const SOURCES: [&str; 7] =
    ["package.json", "package-lock.json", "index.html", "vite.config.ts", "tsconfig.json", "src", "public"];
/// Set, it makes a console that cannot be built an error.
const REQUIRED: &str = "TARN_REQUIRE_CONSOLE";

fn main() -> io::Result<()> {
    let out = PathBuf::from(env::var_os("OUT_DIR").ok_or(ErrorKind::NotFound)?);
    let (work, bundle) = (out.join("work"), out.join("work/dist"));
    println!("cargo::rerun-if-env-changed={REQUIRED}");
    for source in present(&SOURCES) {
        println!("cargo::rerun-if-changed={source}");
    }
    if let Err(error) = build(&work) {
        if env::var_os(REQUIRED).is_some() {
            return Err(error);
        }
        let reason = if error.kind() == ErrorKind::NotFound { "npm was not found" } else { "npm could not build it" };
        println!("cargo::warning=Tarn will have no console: {reason} ({error})");
        // So that installing npm is enough for the next build to try again.
        println!("cargo::rerun-if-env-changed=PATH");
        fs::remove_dir_all(&bundle).ok();
        fs::create_dir_all(&bundle)?;
        fs::write(bundle.join("index.html"), apology(reason))?;
    }
    let mut entries = Vec::new();
    for file in files_in(&bundle)? {
        entries.push(format!("({:?}, include_bytes!({file:?}))", file.strip_prefix(&bundle).unwrap_or(&file)));
    }
    fs::write(out.join("files.rs"), format!("&[{}]", entries.join(", ")))
}

fn present<'a>(names: &'a [&'a str]) -> impl Iterator<Item = &'a &'a str> {
    names.iter().filter(|name| Path::new(name).exists())
}

fn build(work: &Path) -> io::Result<()> {
    for source in present(&SOURCES) {
        fs::remove_dir_all(work.join(source)).ok();
        for file in files_in(Path::new(source))? {
            let copy = work.join(&file);
            fs::create_dir_all(copy.parent().unwrap_or(work))?;
            fs::copy(file, copy)?;
        }
    }
    let (lock, installed) = (fs::read("package-lock.json")?, work.join("node_modules/.installed"));
    if fs::read(&installed).ok().as_ref() != Some(&lock) {
        npm(work, &["ci", "--omit=dev", "--ignore-scripts", "--no-audit", "--no-fund"])?;
        fs::write(installed, lock)?;
    }
    npm(work, &["run", "build"])
}

fn npm(folder: &Path, arguments: &[&str]) -> io::Result<()> {
    let status = Command::new("npm").args(arguments).current_dir(folder).stdout(io::stderr()).status()?;
    if status.success() { Ok(()) } else { Err(io::Error::other(format!("`npm {}` failed", arguments.join(" ")))) }
}

/// The file itself, or all beneath a folder.
fn files_in(path: &Path) -> io::Result<Vec<PathBuf>> {
    if !path.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let beneath = fs::read_dir(path)?.map(|entry| files_in(&entry?.path()));
    Ok(beneath.collect::<io::Result<Vec<_>>>()?.concat())
}

fn apology(reason: &str) -> String {
    format!(
        "<!doctype html><html lang=en><meta charset=utf-8><title>Tarn</title><h1>This Tarn has no console</h1>\
         <p>When it was built, {reason}. Install Node.js 20.19 or later with npm, and build Tarn again.\
         <p>SQL clients and the HTTP APIs work without it."
    )
}
