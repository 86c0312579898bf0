//! What each function is for, as `DESCRIBE FUNCTION` and `docs/functions.md` tell it.
//!
//! `manual.txt` has a heading for each family and a line for each function. Synonyms and kinds are the registry's.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::sync::LazyLock;

use super::registry::{self, Kind};
use super::{generator, lambda};

const GENERATORS: &str = "Generators";

pub struct Entry {
    family: &'static str,
    pub name: &'static str,
    /// What follows the name in a call.
    pub parameters: &'static str,
    pub description: &'static str,
    pub synonyms: Vec<&'static str>,
}

static ENTRIES: LazyLock<Vec<Entry>> = LazyLock::new(|| {
    let entry = |family, line: &'static str| {
        let (signature, description) = line.split_once(": ")?;
        let (name, parameters) = signature.split_at(signature.find('(')?);
        Some(Entry { family, name, parameters, description, synonyms: registry::synonyms(name) })
    };
    let families = include_str!("manual.txt").split("# ").filter_map(|section| section.split_once('\n'));
    families.flat_map(|(family, lines)| lines.lines().filter_map(move |line| entry(family, line))).collect()
});

impl Entry {
    pub fn kind(&self) -> &'static str {
        match registry::kind_of(self.name) {
            Some(Kind::Aggregate) => "aggregate",
            Some(Kind::Window) => "window",
            None if self.family == GENERATORS => "generator",
            Some(Kind::Scalar) | None => "scalar",
        }
    }

    fn names(&self) -> impl Iterator<Item = &'static str> {
        std::iter::once(self.name).chain(self.synonyms.iter().copied())
    }
}

pub fn entry(name: &str) -> Option<&'static Entry> {
    ENTRIES.iter().find(|entry| entry.names().any(|known| known.eq_ignore_ascii_case(name)))
}

/// The name of every built-in function, with an entry or not.
pub fn names() -> BTreeSet<&'static str> {
    ENTRIES.iter().flat_map(Entry::names).chain(super::names()).collect()
}

/// The text of `docs/functions.md`.
pub fn page() -> String {
    let mut page = "# Functions\n\n\
        <!-- Made from src/functions/manual.txt by: TARN_UPDATE_DOCS=1 cargo test --test it function_list -->\n\n\
        These are the built-in functions of Databricks SQL that Tarn has. `SHOW FUNCTIONS` lists them, and\n\
        `DESCRIBE FUNCTION name` explains one. [sql.md](sql.md) says where they differ from Databricks'.\n"
        .to_owned();
    for family in ENTRIES.chunk_by(|a, b| a.family == b.family) {
        let _ = write!(page, "\n## {}\n\n| Function | Result |\n|---|---|\n", family[0].family);
        for Entry { name, parameters, description, synonyms, .. } in family {
            let also = if synonyms.is_empty() { String::new() } else { format!(" Also `{}`.", synonyms.join("`, `")) };
            let (parameters, description) = (parameters.replace('|', "\\|"), description.replace('$', "\\$"));
            let _ = writeln!(page, "| `{name}{parameters}` | {description}{also} |");
        }
    }
    let others: Vec<_> = super::names().into_iter().filter(|name| entry(name).is_none()).collect();
    page + &format!("\n## From PostgreSQL\n\nThese work in both dialects: `{}`.\n", others.join("`, `"))
}

/// The functions of Spark's that lack an entry, and the entries that are for no function.
pub fn strays() -> Vec<&'static str> {
    let exists = |name: &str| {
        // The binder reads a secret itself.
        name == "secret"
            || registry::kind_of(name).is_some()
            || lambda::NAMES.contains(&name)
            || generator::names().any(|it| it == name)
    };
    let missing = registry::names().into_iter().filter(|name| entry(name).is_none());
    missing.chain(ENTRIES.iter().map(|entry| entry.name).filter(|name| !exists(name))).collect()
}
