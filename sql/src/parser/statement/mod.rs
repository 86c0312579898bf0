//! Statements, with a file for each family. Each rule starts after the words that chose it.

mod access;
mod alter;
mod column;
mod copy;
mod create;
mod credential;
mod declare;
mod dml;
mod drop;
mod flow;
mod ingest;
mod inspect;
mod job;
mod pipeline;
mod principal;
mod properties;
mod routine;
mod session;
mod sharing;
mod table;
mod tuning;
mod upkeep;

use super::{Parser, refusal};
use crate::ParseError;
use crate::ast::{Cache, CreateMode, GrantVerb, Name, ObjectKind, Statement};
use crate::error::Result;

const OBJECT_KINDS: &[(&str, ObjectKind)] = &[
    ("CATALOG", ObjectKind::Catalog),
    ("SCHEMA", ObjectKind::Schema),
    ("DATABASE", ObjectKind::Schema),
    ("NAMESPACE", ObjectKind::Schema),
    ("TABLE", ObjectKind::Table),
    ("VIEW", ObjectKind::View),
    ("MATERIALIZED VIEW", ObjectKind::MaterializedView),
    ("STREAMING TABLE", ObjectKind::StreamingTable),
    ("SINK", ObjectKind::StreamingTable),
    ("PIPELINE", ObjectKind::Pipeline),
    ("JOB", ObjectKind::Job),
    ("CONNECTION", ObjectKind::Connection),
    ("FUNCTION", ObjectKind::Function),
    ("EXTERNAL LOCATION", ObjectKind::ExternalLocation),
    ("VOLUME", ObjectKind::Volume),
    ("STORAGE CREDENTIAL", ObjectKind::StorageCredential),
    ("SECRET SCOPE", ObjectKind::SecretScope),
    ("SECRET", ObjectKind::Secret),
    ("SHARE", ObjectKind::Share),
    ("RECIPIENT", ObjectKind::Recipient),
    ("PROVIDER", ObjectKind::Provider),
    ("USER", ObjectKind::User),
    ("GROUP", ObjectKind::Group),
];

impl Parser<'_, '_> {
    pub(super) fn statement(&mut self) -> Result<Statement> {
        self.nested(|parser| {
            if parser.at_any(&["SELECT", "WITH", "VALUES", "TABLE", "FROM", "(", "INSERT", "UPDATE", "DELETE", "MERGE"])
            {
                return parser.query_or_change();
            }
            if parser.eat_any(&["APPLY CHANGES", "AUTO CDC"]) {
                return Ok(Statement::CreateFlow(Box::new(parser.changes_into()?)));
            }
            let Some(rule) = Self::rule_after(&parser.text(0).to_ascii_uppercase()) else {
                return Err(parser.refuse_or_expect("", refusal::STATEMENTS, "a statement"));
            };
            parser.advance();
            rule(parser)
        })
    }

    fn rule_after(first_word: &str) -> Option<fn(&mut Self) -> Result<Statement>> {
        Some(match first_word {
            "ALTER" => Self::alter,
            "ANALYZE" => Self::analyze,
            "BEGIN" => Self::begin,
            "CACHE" => Self::cache,
            "CANCEL" => Self::cancel_job,
            "CLEAR" => |parser| parser.expect("CACHE").map(|()| Statement::Cache(Cache::Clear)),
            "CLOSE" => Self::close,
            "DECLARE" => Self::declare,
            "FETCH" => |parser| parser.fetch(false),
            "MOVE" => |parser| parser.fetch(true),
            "UNLISTEN" => Self::unlisten,
            "COMMENT" => Self::comment_on,
            "COMMIT" | "END" => Self::commit,
            "CONVERT" => Self::convert_to_delta,
            "COPY" => Self::copy,
            "CREATE" => Self::create,
            "DEALLOCATE" => Self::deallocate,
            "DENY" => |parser| parser.grant(GrantVerb::Deny),
            "DESC" | "DESCRIBE" => |parser| parser.describe().map(Statement::Describe),
            "DISCARD" => Self::discard,
            "DROP" => Self::drop_object,
            "EXECUTE" => Self::execute,
            "EXPLAIN" => Self::explain,
            "GRANT" => |parser| parser.grant(GrantVerb::Grant),
            "LIST" => Self::list_files,
            "OPTIMIZE" => Self::optimize,
            "PREPARE" => Self::prepare,
            "REFRESH" => Self::refresh,
            "RELEASE" => Self::release,
            "REORG" => Self::reorg,
            "REPAIR" => Self::repair_job,
            "REPLACE" => |parser| {
                parser.expect("TABLE").and_then(|()| parser.create_table(CreateMode::Replace, table::Keyword::None))
            },
            "RESET" => Self::reset,
            "RESTORE" => Self::restore,
            "REVOKE" => Self::revoke,
            "ROLLBACK" | "ABORT" => Self::rollback,
            "RUN" => Self::run_job,
            "SAVEPOINT" => Self::savepoint,
            "SET" => Self::set,
            "SHOW" => |parser| parser.show().map(Statement::Show),
            "START" => Self::start_transaction,
            "TRUNCATE" => Self::truncate,
            "UNCACHE" => Self::uncache,
            "UNDROP" => Self::undrop,
            "UNSET" => Self::unset_tag,
            "USE" => Self::use_namespace,
            "VACUUM" => Self::vacuum,
            "VALIDATE" => Self::validate_pipeline,
            _ => return None,
        })
    }

    /// The kind of object after `verb`.
    fn object_kind(&mut self, verb: &str) -> Result<ObjectKind> {
        self.refuse(verb, refusal::OBJECT_KINDS)?;
        self.choose(OBJECT_KINDS).ok_or_else(|| self.expected("a kind of object, such as TABLE, VIEW or SCHEMA"))
    }

    fn name_of(&mut self, kind: ObjectKind) -> Result<Name> {
        match kind {
            ObjectKind::User | ObjectKind::Group => self.principal(),
            ObjectKind::Catalog
            | ObjectKind::ExternalLocation
            | ObjectKind::StorageCredential
            | ObjectKind::Share
            | ObjectKind::Recipient
            | ObjectKind::Provider
            | ObjectKind::Connection
            | ObjectKind::SecretScope => self.simple_name(),
            _ => self.name(),
        }
    }

    /// Fills in a clause that may come in any order, but only once.
    fn once<T>(&mut self, slot: &mut Option<T>, what: &str, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<()> {
        if slot.is_some() {
            return Err(ParseError::syntax(format!("{what} is given more than once"), self.position()));
        }
        *slot = Some(rule(self)?);
        Ok(())
    }
}
