//! Errors: a syntax error where the text is not SQL, and a refusal by name where it is SQL that Tarn lacks.

use super::Parser;
use crate::ParseError;
use crate::error::Result;
use crate::redact::HIDDEN;

/// How much of a token an error quotes.
const QUOTED_CHARS: usize = 60;

/// The first words of statements.
pub(super) const STATEMENTS: &[&str] = &[
    "ADD",
    "CALL",
    "CHECKPOINT",
    "CLUSTER",
    "DO",
    "FSCK",
    "GENERATE",
    "GET",
    "IMPORT",
    "LISTEN",
    "LOAD",
    "LOCK",
    "MSCK",
    "NOTIFY",
    "OPEN",
    "PUT",
    "REASSIGN",
    "REINDEX",
    "REMOVE",
    "RESIGNAL",
    "SECURITY LABEL",
    "SIGNAL",
    "SYNC",
];

/// Kinds of object, as CREATE, ALTER, DROP and GRANT name them.
pub(super) const OBJECT_KINDS: &[&str] = &[
    "ACCESS METHOD",
    "AGGREGATE",
    "ALL FUNCTIONS",
    "ALL SEQUENCES",
    "ALL TABLES",
    "ANONYMOUS FUNCTION",
    "ANY FILE",
    "BLOOMFILTER INDEX",
    "CAST",
    "CLEAN ROOM",
    "COLLATION",
    "CONVERSION",
    "CREDENTIAL",
    "DEFAULT PRIVILEGES",
    "DOMAIN",
    "EVENT TRIGGER",
    "EXTENSION",
    "FLOW",
    "FOREIGN DATA WRAPPER",
    "FOREIGN TABLE",
    "INDEX",
    "LANGUAGE",
    "LIVE TABLE",
    "LIVE VIEW",
    "OPERATOR",
    "OWNED",
    "PROCEDURE",
    "PUBLICATION",
    "RECURSIVE VIEW",
    "ROLE",
    "ROUTINE",
    "RULE",
    "SEQUENCE",
    "SERVER",
    "SERVICE CREDENTIAL",
    "STATISTICS",
    "STREAMING LIVE TABLE",
    "STREAMING LIVE VIEW",
    "SUBSCRIPTION",
    "SYSTEM",
    "TABLESPACE",
    "TEXT SEARCH",
    "TRIGGER",
    "TYPE",
    "UNIQUE INDEX",
    "UNLOGGED TABLE",
    "USER MAPPING",
    "VARIABLE",
];

/// Clauses. They are looked for only where reading has already failed, so they reserve no word.
const CLAUSES: &[&str] = &[
    "AND CHAIN",
    "CLUSTERED BY",
    "COLLATE",
    "CONTINUE IDENTITY",
    "DEFAULT COLLATION",
    "DISABLE PREDICTIVE OPTIMIZATION",
    "ENABLE PREDICTIVE OPTIMIZATION",
    "EXCLUDE",
    "EXPECT",
    "FOR KEY SHARE",
    "FOR NO KEY UPDATE",
    "FOR SHARE",
    "FOR UPDATE",
    "GRANTED BY",
    "INHERIT PREDICTIVE OPTIMIZATION",
    "INHERITS",
    "MATCH_RECOGNIZE",
    "NOT VALID",
    "ON CONFLICT",
    "ON DELETE",
    "ON UPDATE",
    "OVERRIDING",
    "PARTITION BY",
    "RESTART IDENTITY",
    "RETURNING",
    "ROW FORMAT",
    "SKEWED BY",
    "STORED AS",
    "STORED BY",
    "TABLESPACE",
    "UNIQUE",
    "WITH CHECK OPTION",
    "WITH GRANT OPTION",
    "WITH METRICS",
    "WITH SCHEMA",
    "|>",
];

impl Parser<'_, '_> {
    /// The error for a token that is not `what` the grammar needs.
    pub(super) fn expected(&self, what: &str) -> ParseError {
        if let Err(refusal) = self.refuse("", CLAUSES) {
            return refusal;
        }
        let text = self.text(0);
        let is_hidden = self.context.may_hold_password.get();
        let place = match text {
            "" => "at end of input".to_owned(),
            _ if is_hidden => format!("at or near \"{HIDDEN}\""),
            _ => format!("at or near \"{}\"", text.chars().take(QUOTED_CHARS).collect::<String>()),
        };
        let error = ParseError::syntax(format!("syntax error {place}: expected {what}"), self.position());
        match text.strip_prefix("${").and_then(|rest| rest.strip_suffix('}')) {
            Some(key) if !is_hidden => error.with_hint(format!("Give the variable a value first: SET {key} = ...")),
            _ => error,
        }
    }

    pub(super) fn unsupported(&self, what: &str) -> ParseError {
        ParseError::unsupported(what, self.position())
    }

    /// Fails if one of `phrases` is next, naming it after the words of `context`.
    pub(super) fn refuse(&self, context: &str, phrases: &[&str]) -> Result<()> {
        match phrases.iter().find(|phrase| self.at(phrase)) {
            Some(phrase) => Err(self.unsupported(format!("{context} {phrase}").trim_start())),
            None => Ok(()),
        }
    }

    /// The error where none of the supported choices is next: a refusal if one of `phrases` is.
    pub(super) fn refuse_or_expect(&self, context: &str, phrases: &[&str], what: &str) -> ParseError {
        self.refuse(context, phrases).err().unwrap_or_else(|| self.expected(what))
    }
}
