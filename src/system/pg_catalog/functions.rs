//! The functions that ask about the catalog or the session, by name. An OID that the user knows nothing of gives NULL.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::datatypes::DataType::{self, Boolean, Float64, Int64};
use datafusion::common::ScalarValue;

use super::image::oid_of;
use super::privileges::{self, Subject};
use super::server::UTF8;
use super::types::{self, ColumnType, NO_MODIFIER};
use super::{Oid, PgCatalog, Reg, activity, definitions, routines};
use crate::delta::block_on;
use crate::error::{Error, Result};
use crate::functions::{self, Args, Context, Kernel, Output, Row, Typed, boolean, map_rows, string};
use crate::system::sessions::Assignment;
use crate::types::{STRING, array_of};
use crate::{bail, err};

type Pg = Arc<PgCatalog>;
type Bind = fn(Pg, Args) -> Result<Typed>;
/// A function's name and its synonyms between spaces, how many arguments it takes, and what it does.
type Function = (&'static str, RangeInclusive<usize>, Bind);

const QUESTIONS: &[Function] = &[
    ("col_description", 2..=2, |pg, a| {
        a.taking(&[Int64])?.rows(STRING, move |r| pg.column_comment(r.int(0), r.int(1)))
    }),
    ("current_schemas", 1..=1, |pg, a| a.taking(&[Boolean])?.rows(array_of(STRING), move |r| pg.path(r.int(0) != 0))),
    ("current_setting", 1..=2, current_setting),
    ("format_type", 2..=2, format_type),
    ("has_any_column_privilege", 2..=3, |pg, a| privileges::bind(pg, a, Subject::AnyColumn)),
    ("has_column_privilege", 3..=4, |pg, a| privileges::bind(pg, a, Subject::Column)),
    ("has_database_privilege", 2..=3, |pg, a| privileges::bind(pg, a, Subject::Database)),
    ("has_function_privilege", 2..=3, |pg, a| privileges::bind(pg, a, Subject::Function)),
    ("has_schema_privilege", 2..=3, |pg, a| privileges::bind(pg, a, Subject::Schema)),
    ("has_table_privilege", 2..=3, |pg, a| privileges::bind(pg, a, Subject::Table)),
    ("obj_description shobj_description", 1..=2, |pg, a| {
        a.taking(&[Int64, STRING])?.rows(STRING, move |r| pg.comment(r.int(0), (r.width() > 1).then(|| r.text(1))))
    }),
    ("pg_backend_pid", 0..=0, |pg, _| Ok(Typed::literal(pg.session.backend.key.process_id.into()))),
    ("pg_char_to_encoding", 1..=1, |_, a| {
        a.taking(&[STRING])?.rows(DataType::Int32, |r| if r.text(0).eq_ignore_ascii_case("utf8") { UTF8 } else { -1 })
    }),
    ("pg_client_encoding getdatabaseencoding", 0..=0, |_, _| Ok(string("UTF8"))),
    ("pg_collation_is_visible", 1..=1, |pg, a| {
        of_oid(pg, a, Boolean, |_, oid| matches!(oid, 100 | 950 | 951).then_some(true))
    }),
    ("pg_database_size", 1..=1, database_size),
    ("pg_encoding_to_char", 1..=1, |pg, a| of_oid(pg, a, STRING, |_, number| if number == UTF8 { "UTF8" } else { "" })),
    ("pg_function_is_visible", 1..=1, |pg, a| of_oid(pg, a, Boolean, PgCatalog::is_function_visible)),
    ("pg_get_constraintdef", 1..=2, |pg, a| {
        let a = a.or(1, boolean(false)).taking(&[Int64, Boolean])?;
        a.rows(STRING, move |r| pg.constraint_definition(r.int(0), r.int(1) != 0))
    }),
    ("pg_get_expr", 2..=3, |_, a| Ok(a.taking(&[STRING, Int64, Boolean])?.get(0))),
    ("pg_get_function_arguments", 1..=1, |pg, a| {
        of_oid(pg, a, STRING, |pg, oid| routines::arguments(pg.image(), oid, true))
    }),
    ("pg_get_function_identity_arguments", 1..=1, |pg, a| {
        of_oid(pg, a, STRING, |pg, oid| routines::arguments(pg.image(), oid, false))
    }),
    ("pg_get_function_result", 1..=1, |pg, a| of_oid(pg, a, STRING, |pg, oid| routines::result(pg.image(), oid))),
    ("pg_get_function_sqlbody", 1..=1, |pg, a| of_oid(pg, a, STRING, |pg, oid| routines::body(pg.image(), oid))),
    ("pg_get_functiondef", 1..=1, |pg, a| of_oid(pg, a, STRING, |pg, oid| routines::definition(pg.image(), oid))),
    ("pg_get_indexdef", 1..=3, |pg, a| {
        let a = a.or(1, Typed::literal(0.into())).or(2, boolean(false)).taking(&[Int64, Int64, Boolean])?;
        a.rows(STRING, move |r| pg.index_definition(r.int(0), r.int(1), r.int(2) != 0))
    }),
    // Tarn has no partitions that are tables, no sequences, no triggers, and no rules but those of views.
    (
        "pg_get_partkeydef pg_get_partition_constraintdef pg_get_serial_sequence pg_get_triggerdef pg_get_ruledef \
         pg_get_statisticsobjdef pg_get_statisticsobjdef_columns",
        1..=2,
        |_, _| Ok(Typed::literal(ScalarValue::Utf8View(None))),
    ),
    ("pg_get_userbyid", 1..=1, |pg, a| {
        of_oid(pg, a, STRING, |pg, oid| pg.image().roles().get(&oid).cloned().unwrap_or(format!("unknown (OID={oid})")))
    }),
    ("pg_get_viewdef", 1..=2, |pg, a| of_relation(pg, a, STRING, |pg, oid| definitions::view_text(pg.image(), oid))),
    ("pg_has_role", 2..=3, |pg, a| privileges::bind(pg, a, Subject::Role)),
    ("pg_indexes_size", 1..=1, |pg, a| {
        of_relation(pg, a, Int64, |pg, oid| pg.image().relations.get(&oid).map(|_| 0_i64))
    }),
    ("pg_is_in_recovery", 0..=0, |_, _| Ok(boolean(false))),
    ("pg_is_other_temp_schema", 1..=1, |pg, a| of_oid(pg, a, Boolean, |_, _| false)),
    ("pg_my_temp_schema", 0..=0, |pg, _| Ok(Typed::literal(pg.viewer.temporary_schema.map_or(0, oid_of).into()))),
    ("pg_relation_is_publishable", 1..=1, |pg, a| {
        of_relation(pg, a, Boolean, |pg, oid| pg.image().relations.get(&oid).map(|_| false))
    }),
    ("pg_relation_size pg_table_size pg_total_relation_size", 1..=1, |pg, a| {
        of_relation(pg, a, Int64, PgCatalog::relation_size)
    }),
    ("pg_size_pretty", 1..=1, |pg, a| of_oid(pg, a, STRING, |_, bytes| activity::pretty_size(bytes))),
    // Tarn counts no scans by table.
    ("pg_stat_get_numscans", 1..=1, |_, _| Ok(Typed::literal(ScalarValue::Int64(None)))),
    ("pg_table_is_visible", 1..=1, |pg, a| {
        of_oid(pg, a, Boolean, |pg, oid| pg.image().relations.get(&oid).map(|it| pg.is_relation_visible(it)))
    }),
    ("pg_tablespace_location", 1..=1, |pg, a| of_oid(pg, a, STRING, |_, _| "")),
    ("pg_type_is_visible", 1..=1, |pg, a| of_oid(pg, a, Boolean, |_, oid| types::by_oid(oid).map(|_| true))),
    ("pg_typeof", 1..=1, |pg, a| pg.cast(Reg::Type, Typed::literal(ColumnType::of(&a.type_of(0)).oid.into()), a.ctx)),
    ("to_regclass to_regnamespace to_regproc to_regprocedure to_regrole to_regtype", 1..=1, to_reg),
];

/// These act with the caller's rights, so no stored definition may call them.
const EFFECTS: &[Function] = &[
    // No function takes an advisory lock, so there is none to release.
    ("pg_advisory_unlock_all", 0..=0, |_, _| Ok(string(""))),
    ("pg_cancel_backend", 1..=1, |pg, a| {
        effect(a.taking(&[Int64])?, Boolean, move |r| Ok(pg.signal(r.int(0), |backend| backend.canceller.cancel())))
    }),
    ("pg_sleep", 1..=1, sleep),
    ("pg_terminate_backend", 1..=1, |pg, a| {
        effect(a.taking(&[Int64])?, Boolean, move |r| Ok(pg.signal(r.int(0), |backend| backend.terminated.cancel())))
    }),
    ("set_config", 3..=3, set_config),
];

fn find(functions: &'static [Function], name: &str) -> Option<&'static Function> {
    functions.iter().find(|(names, ..)| names.contains(name) && names.split(' ').any(|known| known == name))
}

pub fn is_function(name: &str) -> bool {
    find(QUESTIONS, name).is_some() || has_effects(name)
}

pub fn has_effects(name: &str) -> bool {
    find(EFFECTS, name).is_some()
}

impl PgCatalog {
    pub fn call(self: Arc<Self>, name: &str, arguments: Vec<Typed>, ctx: &Context) -> Result<Typed> {
        match find(QUESTIONS, name).or_else(|| find(EFFECTS, name)) {
            Some((_, arity, bind)) if arity.contains(&arguments.len()) => bind(self, Args::new(name, arguments, ctx)),
            _ => bail!(UndefinedFunction, "function {name} does not take {} argument(s)", arguments.len()),
        }
    }
}

fn of_oid<T: Output + 'static>(pg: Pg, args: Args, returns: DataType, f: fn(&PgCatalog, Oid) -> T) -> Result<Typed> {
    args.coerce(0, &Int64)?.rows(returns, move |row| f(&pg, row.int(0)))
}

/// The first argument is a `regclass`, so it may be a name.
fn of_relation<T: Output + 'static>(
    pg: Pg,
    mut args: Args,
    returns: DataType,
    f: fn(&PgCatalog, Oid) -> T,
) -> Result<Typed> {
    args.values[0] = pg.oid(Reg::Class, args.get(0), args.ctx)?;
    of_oid(pg, args, returns, f)
}

/// Runs for each row that reaches it, and never while the statement is only planned.
fn effect<T: Output>(
    args: Args,
    returns: DataType,
    f: impl Fn(Row) -> Result<T> + Send + Sync + 'static,
) -> Result<Typed> {
    let kernel = Kernel::new(args.name, returns, move |batch| map_rows(&batch.columns(), batch.rows, usize::MAX, &f));
    Ok(kernel.volatile().call(args.values))
}

fn format_type(_: Pg, args: Args) -> Result<Typed> {
    args.taking(&[Int64])?.nulls_from(1).rows(STRING, |row| {
        let modifier = if row.is_null(1) { NO_MODIFIER } else { row.int(1) };
        if row.int(0) == 0 { "-".to_owned() } else { ColumnType { oid: row.int(0), modifier }.spelling() }
    })
}

fn to_reg(pg: Pg, args: Args) -> Result<Typed> {
    let reg = args.name.strip_prefix("to_").and_then(Reg::named).ok_or_else(|| Error::unsupported(args.name))?;
    let (ctx, finder) = (args.ctx, Arc::clone(&pg));
    pg.cast(reg, args.taking(&[STRING])?.rows(Int64, move |row| finder.find(reg, row.text(0)))?, ctx)
}

fn database_size(pg: Pg, args: Args) -> Result<Typed> {
    let is_name = args.type_of(0).is_string();
    args.taking(&[if is_name { STRING } else { Int64 }])?.try_rows(Int64, move |row| {
        let oid = if is_name { pg.database(row.text(0))? } else { row.int(0) };
        Ok(pg.image().databases().find(|it| oid_of(it.id) == oid).map(|it| pg.database_size(&it.name)))
    })
}

fn current_setting(pg: Pg, args: Args) -> Result<Typed> {
    args.or(1, functions::boolean(false)).taking(&[STRING, Boolean])?.try_rows(STRING, move |row| {
        match pg.session.settings.get(row.text(0)) {
            None if row.int(1) == 0 => {
                bail!(UndefinedObject, "unrecognized configuration parameter \"{}\"", row.text(0))
            }
            value => Ok(value),
        }
    })
}

/// The setting changes when the statement ends.
fn set_config(pg: Pg, args: Args) -> Result<Typed> {
    effect(args.taking(&[STRING, STRING, Boolean])?, STRING, move |row| {
        let (key, value) = (row.text(0).to_owned(), row.text(1).to_owned());
        let shown = pg.session.settings.check(&key, &value)?;
        let mut assignments = pg.session.backend.assignments.lock();
        let is_local = row.int(2) != 0;
        assignments.retain(|earlier| earlier.key != key || earlier.is_local != is_local);
        assignments.push(Assignment { key, value, is_local });
        Ok(shown)
    })
}

fn sleep(pg: Pg, args: Args) -> Result<Typed> {
    effect(args.taking(&[Float64])?, STRING, move |row| {
        let time = Duration::try_from_secs_f64(row.double(0).max(0.0));
        let time = time.map_err(|_| err!(InvalidParameterValue, "pg_sleep cannot wait that long"))?;
        block_on(pg.session.cancelled.run_until_cancelled(tokio::time::sleep(time))).ok_or_else(Error::cancelled)?;
        Ok("")
    })
}
