//! Holds the direction of imports that `docs/architecture.md` describes.

use std::fs;

use regex::Regex;

use crate::{files_under, repository};

/// From the top down. A module may use only those in the layers below its own.
const LAYERS: &[&[&str]] = &[
    &["cli"],
    &["wire", "http"],
    &["session", "tls"],
    &["commands", "cluster"],
    &["plan"],
    &["system", "federation"],
    &["functions"],
    &["delta"],
    &["storage", "kafka"],
    &["values", "script", "schedule"],
    &["types"],
    &["load"],
    &["error"],
];

fn depth(module: &str) -> Option<usize> {
    LAYERS.iter().position(|layer| layer.contains(&module))
}

/// The first name of each path from the crate's root, in a file that is `nesting` modules below it.
fn roots_used(source: &str, nesting: usize) -> Vec<String> {
    let code: Vec<_> = source.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
    let code = code.join("\n");
    // Inside an inline module, such as `tests`, `super` reaches one step less far.
    let root = Regex::new(&format!(r"\bcrate::|(?m)^(?:pub(?:\(\w+\))? )?use (?:super::){{{nesting}}}")).unwrap();
    let token = Regex::new(r"\w+|\S").unwrap();
    let mut roots = Vec::new();
    for found in root.find_iter(&code) {
        let (mut braces, mut begins_path) = (0, true);
        for token in token.find_iter(&code[found.end()..]).map(|token| token.as_str()) {
            match token {
                "{" => braces += 1,
                "}" => braces -= 1,
                name if begins_path => roots.push(name.to_owned()),
                _ => {}
            }
            begins_path = braces == 1 && matches!(token, "{" | ",");
            if braces == 0 {
                break;
            }
        }
    }
    roots
}

#[test]
fn modules_use_only_the_layers_below_them() {
    let src = repository().join("src");
    let mut faults = Vec::new();
    for path in files_under(&src, "rs") {
        let relative = path.strip_prefix(&src).unwrap().with_extension("");
        let modules: Vec<_> =
            relative.iter().map(|name| name.to_str().unwrap()).filter(|name| *name != "mod").collect();
        let module = modules[0];
        if matches!(module, "lib" | "main") {
            continue;
        }
        let own_depth = depth(module).unwrap_or_else(|| panic!("give `{module}` a place in LAYERS"));
        for used in roots_used(&fs::read_to_string(&path).unwrap(), modules.len()) {
            if used != module && depth(&used).is_some_and(|depth| depth <= own_depth) {
                faults.push(format!("src/{}.rs uses `{used}`", relative.display()));
            }
        }
    }
    assert!(faults.is_empty(), "these imports go upwards or sideways:\n{}", faults.join("\n"));
}

#[test]
fn every_form_of_import_is_seen() {
    let source = "use crate::{a::{x, y}, b};\nuse super::super::c::z;\n// crate::no\nfn f() { crate::d::g(super::no) }";
    assert_eq!(roots_used(source, 2), ["a", "b", "c", "d"]);
}

#[test]
fn the_parser_and_the_catalog_do_without_the_engine() {
    for folder in ["sql", "catalog"] {
        let manifest = fs::read_to_string(repository().join(folder).join("Cargo.toml")).unwrap();
        let mut settings = manifest.lines().filter(|line| !line.starts_with('#') && !line.starts_with("description"));
        assert_eq!(settings.find(|line| line.contains("datafusion") || line.contains("arrow")), None, "in {folder}");
    }
}
