//! Notebooks as Databricks exports them: one file, with a marker line between cells.

use crate::err;
use crate::error::Result;

const CELL_BREAK: &str = "-- COMMAND ----------";
const MAGIC: &str = "-- MAGIC";

/// The text as a plain script, with everything on the line and in the column where it was.
pub fn as_script(name: &str, text: &str) -> Result<String> {
    if text.starts_with("# Databricks notebook source") || text.starts_with("// Databricks notebook source") {
        let language = if text.starts_with('#') { "Python or R" } else { "Scala" };
        return Err(err!(FeatureNotSupported, "{name} is a {language} notebook, and only SQL can be run"));
    }
    let (mut script, mut language) = (String::new(), None);
    for (index, line) in text.split_inclusive('\n').enumerate() {
        let mut blank = 0;
        if line.trim_end() == CELL_BREAK {
            // A cell's last statement needs no semicolon.
            script.push_str(";\n");
            language = None;
            continue;
        } else if let Some(content) = line.strip_prefix(MAGIC) {
            blank = MAGIC.len();
            if let (None, Some(command)) = (language, content.trim_start().strip_prefix('%')) {
                let word = command.split_whitespace().next().unwrap_or_default();
                if !["sql", "md", "md-sandbox"].contains(&word) {
                    let error = err!(
                        FeatureNotSupported,
                        "{name}:{}: this cell is %{word}, and only SQL can be run",
                        index + 1
                    );
                    return Err(error.hint("Nothing was run. Remove the cell, or rewrite it in SQL."));
                }
                (language, blank) = (Some(word), line.len() - command.len() + word.len());
            }
        }
        let blank = if language == Some("sql") { blank } else { 0 };
        script.extend([&" ".repeat(blank), &line[blank..]]);
    }
    Ok(script)
}
