//! Where the binder meets `pg_catalog`: its tables, its functions and the `reg*` casts.
//!
//! They answer for the caller and the caller's session, also inside a view.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::{cast, lit};
use tarn_sql::sqlparser::ast::{self, ArrayElemTypeDef};

use super::{Binder, Relation};
use crate::error::{Error, Result};
use crate::functions::{CastMode, Typed, quote_ident};
use crate::plan::frame::searched_schemas;
use crate::plan::{Settings, engine};
use crate::system::Viewer;
use crate::system::pg_catalog::{self, Configuration, PgCatalog, Reg, Setting, Surroundings};
use crate::types::{self, STRING};

impl Binder {
    pub(super) fn viewer(&self) -> Viewer {
        let env = &self.frame.env;
        Viewer {
            catalog: env.catalog.clone(),
            user: Arc::clone(&env.user),
            dialect: self.context().dialect,
            lake: Arc::clone(&env.services.lake),
            written: Arc::new(env.transaction.written_definitions()),
            temporary_schema: env.temporary.schemas.get(&env.user.id).copied(),
            records: env.services.records.clone(),
        }
    }

    fn pg_catalog_of(&self, catalog: &str) -> Arc<PgCatalog> {
        let env = &self.frame.env;
        let path: Vec<_> = searched_schemas(env).collect();
        let surroundings = Surroundings {
            catalog: catalog.to_owned(),
            path: if path.is_empty() { vec![env.settings.schema.clone()] } else { path },
            settings: Box::new(env.settings.clone()),
            backend: Arc::clone(&env.backend),
            sessions: Arc::clone(&env.services.sessions),
            images: Arc::clone(&env.services.images),
            cancelled: env.cancelled.clone(),
        };
        PgCatalog::new(self.viewer(), surroundings)
    }

    fn pg_catalog(&mut self) -> Arc<PgCatalog> {
        self.seen.identity = true;
        self.text.asks_the_session = true;
        self.note_unsteady("it reads pg_catalog");
        let known = self.pg_catalog.take().unwrap_or_else(|| self.pg_catalog_of(&self.frame.env.settings.catalog));
        Arc::clone(self.pg_catalog.insert(known))
    }

    pub(super) fn pg_catalog_table(
        &mut self,
        catalog: &str,
        name: &str,
        is_wanted: impl Fn(&str) -> bool,
    ) -> Result<Relation> {
        let mut pg = self.pg_catalog();
        if catalog != self.frame.env.settings.catalog {
            self.viewer().catalog_named(catalog)?;
            pg = self.pg_catalog_of(catalog);
        }
        let rows = pg.table(name)?;
        let is_kept = |column: &usize| *column == 0 || is_wanted(rows.schema_ref().field(*column).name());
        let rows = rows.project(&(0..rows.num_columns()).filter(is_kept).collect::<Vec<_>>())?;
        if rows.num_rows() > 0 {
            return self.rows(&rows);
        }
        // The optimizer drops whatever is joined to a relation that it knows to be empty.
        self.rows(&rows)?.filter(lit(false))
    }

    pub(super) fn pg_catalog_table_function(&mut self, name: &str) -> Option<Result<Relation>> {
        let name = name.strip_prefix("pg_catalog.").unwrap_or(name);
        let rows = name.starts_with("pg_").then(|| self.pg_catalog().table_function(name))??;
        Some(rows.and_then(|rows| self.rows(&rows)))
    }

    pub(super) fn pg_catalog_call(&mut self, name: &str, arguments: Vec<Typed>) -> Result<Typed> {
        if pg_catalog::has_effects(name) && self.frame.depth > 0 {
            return Err(Error::unsupported(format_args!("{name} in a view, function or policy")));
        }
        if name.ends_with("_backend") && pg_catalog::has_effects(name) && self.frame.env.backend.is_confined() {
            crate::bail!(ReadOnlySqlTransaction, "cannot execute {name} in a read-only session");
        }
        self.pg_catalog().call(name, arguments, self.context())
    }

    /// `None` unless the type is `regclass` or one of its kin, or an array of one, or a parameter is cast to `oid[]`.
    pub(super) fn reg_cast(&mut self, value: &Typed, to: &ast::DataType) -> Option<Result<Typed>> {
        let reg = |name: &ast::DataType| match name {
            ast::DataType::Regclass => Some(Reg::Class),
            ast::DataType::Custom(name, _) => Reg::named(&name.0.last()?.as_ident()?.value.to_lowercase()),
            _ => None,
        };
        let is_oid = |name: &ast::DataType| name.to_string().eq_ignore_ascii_case("oid");
        Some(match to {
            ast::DataType::Array(ArrayElemTypeDef::SquareBracket(element, _)) if is_oid(element) => {
                let given = match value.data_type.is_null() {
                    true => relabelled(value.clone(), types::oid_array()),
                    false => Some(value.clone()).filter(|value| value.data_type == types::oid_array())?,
                };
                Ok(relabelled(given, types::array_of(DataType::Int64)))
            }
            ast::DataType::Array(ArrayElemTypeDef::SquareBracket(element, _)) => {
                let reg = reg(element)?;
                self.pg_catalog().cast_array(reg, value.clone(), self.context())
            }
            _ => {
                let reg = reg(to)?;
                self.pg_catalog().cast(reg, value.clone(), self.context())
            }
        })
    }

    /// A result as it leaves the statement. A `reg*` value is its name, and an array of `pg_catalog`'s BIGINTs is an
    /// `oid[]`: asyncpg can read no other until it has the answer to its query about types.
    pub fn shown(&mut self, relation: Relation) -> Result<Relation> {
        let is_about_catalog = self.pg_catalog.is_some() && engine::reads_only_memory(&relation.plan);
        let is_oids = |value: &Typed| is_about_catalog && value.data_type == types::array_of(DataType::Int64);
        if !relation.columns.iter().any(|column| types::is_reg(&column.value.data_type) || is_oids(&column.value)) {
            return Ok(relation);
        }
        let values = relation.columns.into_iter().map(|column| match column.value {
            value if is_oids(&value) => Ok((column.name, relabelled(value, types::oid_array()))),
            value if types::is_reg(&value.data_type) => {
                Ok((column.name, self.cast(value, &STRING, CastMode::Explicit)?))
            }
            value => Ok((column.name, value)),
        });
        let values = values.collect::<Result<_>>()?;
        self.project(relation.plan, values)
    }
}

fn relabelled(value: Typed, to: DataType) -> Typed {
    Typed::new(cast(value.expr, to.clone()), to)
}

impl Configuration for Settings {
    fn get(&self, key: &str) -> Option<String> {
        let value = self.get(key)?;
        // Tools compare the path's parts with what `quote_ident` gives.
        let quoted = |name: &str| quote_ident(&name.trim().trim_matches(['"', '`']).to_lowercase());
        Some(match key.eq_ignore_ascii_case("search_path") && !value.is_empty() {
            true => value.split(',').map(quoted).collect::<Vec<_>>().join(", "),
            false => value.to_owned(),
        })
    }

    fn all(&self) -> Vec<Setting> {
        let defaults = Self::new(&self.catalog);
        let setting = |(name, value): (&str, &str)| Setting {
            name: name.to_owned(),
            value: value.to_owned(),
            default: defaults.get(name).map(str::to_owned),
        };
        self.all().map(setting).collect()
    }

    fn check(&self, key: &str, value: &str) -> Result<String> {
        let mut changed = self.clone();
        changed.set(key, value)?;
        Ok(changed.get(key).unwrap_or_default().to_owned())
    }
}
