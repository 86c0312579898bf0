//! Long statements parse, deep ones are refused, and none can exhaust the stack.

use tarn_sql::{MAX_HEIGHT, ParseErrorKind, Syntax, parse};

use crate::{error, parsed, printed};

fn repeated(count: usize, separator: &str, item: impl Fn(usize) -> String) -> String {
    (0..count).map(item).collect::<Vec<_>>().join(separator)
}

/// Ways to nest: the text before, each opening, the core, and each closing.
const NESTINGS: &[[&str; 4]] = &[
    ["SELECT ", "(", "1", ")"],
    ["SELECT ", "f(", "1", ")"],
    ["SELECT ", "NOT ", "a", ""],
    ["SELECT ", "CASE WHEN a THEN ", "1", " END"],
    ["SELECT ", "(SELECT ", "1", ")"],
    ["SELECT ARRAY", "[", "1", "]"],
    ["SELECT a::", "ARRAY<", "INT", ">"],
    ["SELECT * FROM ", "(SELECT * FROM ", "t", ")"],
    ["SELECT * FROM ", "(t JOIN ", "t", ")"],
    ["SELECT * FROM ", "(EXPLAIN SELECT * FROM ", "t", ")"],
    ["", "WITH a AS (", "SELECT 1", ") SELECT 1"],
    ["", "(", "SELECT 1", ")"],
    ["", "EXPLAIN ", "SELECT 1", ""],
];

#[test]
fn long_lists_and_chains_keep_their_order() {
    for text in [
        format!("SELECT {}", repeated(20_000, " OR ", |n| format!("a = {n} AND b"))),
        format!("SELECT a IN ({})", repeated(10_000, ", ", |n| n.to_string())),
        format!("VALUES {}", repeated(50_000, ", ", |n| format!("({n}, 'a')"))),
    ] {
        assert!(printed(&parsed(&text)) == text);
    }
}

#[test]
fn nesting_is_bounded() {
    for [before, open, core, close] in NESTINGS {
        let nested = |depth| format!("{before}{}{core}{}", open.repeat(depth), close.repeat(depth));
        parsed(&nested(60));
        assert_eq!(error(&nested(5_000)).kind, ParseErrorKind::TooComplex, "{open}");
    }
}

#[test]
fn chains_are_bounded() {
    for link in [" + 1", "::int", " IS NULL", " UNION SELECT 1", "[]", " BETWEEN 1 AND 2"] {
        let chain = |length| format!("SELECT a::int{}", link.repeat(length));
        parsed(&chain(MAX_HEIGHT - 10));
        assert_eq!(error(&chain(10 * MAX_HEIGHT)).kind, ParseErrorKind::TooComplex, "{link}");
    }
    let chains_in_brackets = format!("SELECT {}1{}", "(".repeat(50), format!("{})", " + 1".repeat(100)).repeat(50));
    assert_eq!(error(&chains_in_brackets).kind, ParseErrorKind::TooComplex);
}

#[test]
fn a_statement_cut_anywhere_fails_cleanly() {
    let text = r#"WITH w AS (SELECT E'\u00e9é', $t$é$t$, "é".b[1]:c::MAP<INT, INT>, INTERVAL -1 DAY, trim(BOTH FROM f(x => ?))
        FROM t@v1 /* é */) MERGE INTO `é` USING (SHOW TABLES) s ON 1.e3 WHEN MATCHED THEN UPDATE SET a = '\é${é}'"#;
    parsed(text);
    for (cut, _) in text.char_indices() {
        for part in [&text[..cut], &text[cut..]] {
            if let Err(error) = parse(part, &Syntax::default()) {
                assert!((1..=part.chars().count() + 1).contains(&error.position.unwrap()), "{part}");
            }
        }
    }
}
