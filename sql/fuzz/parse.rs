//! Any text is parsed or refused, and never panics. The first byte chooses the session's settings.

#![no_main]

use tarn_sql::{Dialect, DoubleQuotes, Syntax};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&settings, text)) = input.split_first() else { return };
    let text = String::from_utf8_lossy(text);
    let syntax = Syntax {
        dialect: if settings & 1 == 0 { Dialect::Databricks } else { Dialect::Postgres },
        standard_conforming_strings: settings & 2 != 0,
        backslash_quote: settings & 4 != 0,
        double_quotes: [DoubleQuotes::Guess, DoubleQuotes::Strings, DoubleQuotes::Identifiers]
            [usize::from(settings >> 3) % 3],
    };
    let variable = |key: &str| (key.len() % 2 == 1).then(|| format!("{key}'é"));
    if let Err(error) = tarn_sql::parse_with_variables(&text, &syntax, &variable) {
        assert!(error.position.is_some_and(|position| position > 0));
        tarn_sql::redact_unparsed(&text);
    }
    assert!(tarn_sql::next_statement(&text, &syntax).is_none_or(|range| text.get(range).is_some()));
    tarn_sql::parse_schema(&text, &syntax).ok();
});
