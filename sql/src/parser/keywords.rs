//! The few words that cannot be names everywhere. As in Spark, any other keyword can.

/// Words that cannot start an expression, unless as the name of a function or before a dot.
pub(super) const NOT_A_COLUMN: &[&str] =
    &["AND", "AS", "ELSE", "FROM", "HAVING", "IN", "JOIN", "ON", "OR", "SELECT", "THEN", "UNION", "WHEN", "WHERE"];

/// Words that go on with the statement, and so need AS to be an alias.
pub(super) const NOT_AN_ALIAS: &[&str] = &[
    "ANTI",
    "CROSS",
    "EXCEPT",
    "FETCH",
    "FOR",
    "FULL",
    "GROUP",
    "INNER",
    "INTERSECT",
    "INTO",
    "LATERAL",
    "LEFT",
    "LIMIT",
    "MINUS",
    "NATURAL",
    "NOT",
    "OFFSET",
    "ORDER",
    "OUTER",
    "PIVOT",
    "QUALIFY",
    "RETURNING",
    "RIGHT",
    "SEMI",
    "SET",
    "TABLESAMPLE",
    "UNPIVOT",
    "USING",
    "WITH",
];

/// Functions that are called without parentheses.
pub(super) const BARE_FUNCTIONS: &[&str] = &[
    "CURRENT_CATALOG",
    "CURRENT_DATE",
    "CURRENT_ROLE",
    "CURRENT_SCHEMA",
    "CURRENT_TIME",
    "CURRENT_TIMESTAMP",
    "CURRENT_USER",
    "LOCALTIME",
    "LOCALTIMESTAMP",
    "SESSION_USER",
];

/// Other words that mean something where a name could stand.
const MEANINGFUL: &[&str] = &[
    "ALL",
    "CASE",
    "CHECK",
    "CONSTRAINT",
    "CUBE",
    "DISTINCT",
    "FALSE",
    "INTERVAL",
    "LIKE",
    "NULL",
    "ROLLUP",
    "TABLE",
    "TRUE",
    "USER",
    "VALUES",
];

/// The tables and views of `pg_catalog` that tools name without their schema, less the `pg_`.
const PG_CATALOG_TABLES: &[&str] = &[
    "aggregate",
    "am",
    "attrdef",
    "attribute",
    "auth_members",
    "authid",
    "available_extensions",
    "cast",
    "class",
    "collation",
    "constraint",
    "cursors",
    "database",
    "depend",
    "description",
    "enum",
    "extension",
    "foreign_server",
    "foreign_table",
    "group",
    "index",
    "indexes",
    "inherits",
    "language",
    "locks",
    "matviews",
    "namespace",
    "opclass",
    "operator",
    "partitioned_table",
    "policies",
    "policy",
    "prepared_statements",
    "proc",
    "range",
    "rewrite",
    "roles",
    "sequence",
    "sequences",
    "settings",
    "shadow",
    "shdescription",
    "stat_activity",
    "stat_all_tables",
    "stat_user_tables",
    "stats",
    "tables",
    "tablespace",
    "timezone_names",
    "trigger",
    "type",
    "user",
    "views",
];

pub(super) fn contains(words: &[&str], word: &str) -> bool {
    words.iter().any(|candidate| candidate.eq_ignore_ascii_case(word))
}

/// Whether a name needs quotes to be safe wherever it is written.
pub(crate) fn is_keyword(word: &str) -> bool {
    [NOT_A_COLUMN, NOT_AN_ALIAS, BARE_FUNCTIONS, MEANINGFUL].iter().any(|words| contains(words, word))
}

pub(super) fn is_pg_catalog_table(name: &str) -> bool {
    name.split_at_checked(3)
        .is_some_and(|(pg, rest)| pg.eq_ignore_ascii_case("pg_") && contains(PG_CATALOG_TABLES, rest))
}
