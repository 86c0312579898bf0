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
const PG_CATALOG_TABLES: &str = "\
    aggregate am attrdef attribute auth_members authid available_extensions cast class collation constraint \
    conversion cursors database db_role_setting default_acl depend description enum event_trigger extension \
    foreign_data_wrapper foreign_server foreign_table group index indexes inherits language largeobject_metadata \
    locks matviews namespace opclass operator opfamily partitioned_table policies policy prepared_statements \
    prepared_xacts proc publication publication_namespace publication_rel publication_tables range replication_slots \
    rewrite roles rules seclabel sequence sequences settings shadow shdescription shseclabel stat_activity \
    stat_all_tables stat_user_indexes stat_user_tables statistic_ext stats subscription tables tablespace \
    timezone_names trigger ts_config ts_dict ts_parser type user user_mapping user_mappings views";

pub(super) fn contains(words: &[&str], word: &str) -> bool {
    words.iter().any(|candidate| candidate.eq_ignore_ascii_case(word))
}

/// Whether a name needs quotes to be safe wherever it is written.
pub(crate) fn is_keyword(word: &str) -> bool {
    keywords().any(|keyword| keyword.eq_ignore_ascii_case(word))
}

/// The words that need quotes to be names, in upper case.
pub fn keywords() -> impl Iterator<Item = &'static str> {
    [NOT_A_COLUMN, NOT_AN_ALIAS, BARE_FUNCTIONS, MEANINGFUL].into_iter().flatten().copied()
}

pub(super) fn is_pg_catalog_table(name: &str) -> bool {
    name.split_at_checked(3).is_some_and(|(pg, rest)| {
        pg.eq_ignore_ascii_case("pg_") && PG_CATALOG_TABLES.split(' ').any(|table| table.eq_ignore_ascii_case(rest))
    })
}
