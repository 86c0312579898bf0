//! From names to OIDs and back: the `reg*` types, and which names need no schema.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, ListArray, StringArray, StructArray};
use datafusion::arrow::datatypes::{DataType, Field, Int64Type};
use tarn_catalog::{Namespace, Object};
use tarn_sql::{DoubleQuotes, Syntax};

use super::image::oid_of;
use super::relation::Relation;
use super::{INFORMATION_SCHEMA_OID, Oid, PgCatalog, SCHEMA, layout, routines, types};
use crate::error::{Error, Result};
use crate::functions::{self, Args, CastMode, Context, Kernel, Typed, quote_ident};
use crate::system::INFORMATION_SCHEMA;
use crate::types::{STRING, array_of, reg, reg_fields};
use crate::{bail, err};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reg {
    Class,
    Namespace,
    Proc,
    Procedure,
    Role,
    Type,
}

impl Reg {
    pub fn named(type_name: &str) -> Option<Self> {
        Some(match type_name {
            "regclass" => Self::Class,
            "regnamespace" => Self::Namespace,
            "regproc" => Self::Proc,
            "regprocedure" => Self::Procedure,
            "regrole" => Self::Role,
            "regtype" => Self::Type,
            _ => return None,
        })
    }

    fn missing(self, name: &str) -> Error {
        match self {
            Self::Class => err!(UndefinedTable, "relation \"{name}\" does not exist"),
            Self::Namespace => err!(InvalidSchemaName, "schema \"{name}\" does not exist"),
            Self::Proc | Self::Procedure => err!(UndefinedFunction, "function \"{name}\" does not exist"),
            Self::Role => err!(UndefinedObject, "role \"{name}\" does not exist"),
            Self::Type => err!(UndefinedObject, "type \"{name}\" does not exist"),
        }
    }
}

pub fn qualified(schema: &str, name: &str) -> String {
    format!("{}.{}", quote_ident(schema), quote_ident(name))
}

fn parts_of(text: &str) -> Option<Vec<String>> {
    let name =
        tarn_sql::parse_name(text, &Syntax { double_quotes: DoubleQuotes::Identifiers, ..Syntax::spark() }).ok()?;
    Some(name.parts.iter().map(|part| part.to_lowercase()).collect())
}

impl PgCatalog {
    /// The schemas of the search path that exist.
    pub(super) fn path(&self, with_implicit: bool) -> Vec<String> {
        let path = if with_implicit { &self.searched } else { &self.session.path };
        path.iter().filter(|schema| self.find_schema(schema).is_some()).cloned().collect()
    }

    /// Tries each schema that a name may be in.
    fn search<T>(&self, parts: &[String], find: impl Fn(&str, &str) -> Option<T>) -> Option<T> {
        match parts {
            [name] => self.searched.iter().find_map(|schema| find(schema, name)),
            [schema, name] => find(schema, name),
            [catalog, schema, name] if *catalog == self.session.catalog => find(schema, name),
            _ => None,
        }
    }

    fn stored(&self, namespace: Namespace, schema: &str, name: &str) -> Option<Oid> {
        let found = self.viewer.catalog.find(namespace, &[&self.session.catalog, schema, name])?;
        self.viewer.catalog.access(&self.viewer.user).can_see(found).then(|| oid_of(found.id))
    }

    fn find_relation(&self, parts: &[String]) -> Option<Oid> {
        let named = |name: &str, schema: &str, oids: std::ops::RangeFrom<Oid>| {
            let mut relations = self.image().relations.range(oids).map(|(_, relation)| relation);
            relations.find(|it| it.name == name && it.schema == schema).map(|relation| relation.oid)
        };
        self.search(parts, |schema, name| match schema {
            SCHEMA => layout::of(name).map(|layout| layout.oid),
            INFORMATION_SCHEMA => named(name, schema, INFORMATION_SCHEMA_OID..),
            _ => self
                .stored(Namespace::Relation, schema, name)
                .or_else(|| named(name, schema, super::relation::COMPANION..)),
        })
    }

    fn find_function(&self, parts: &[String]) -> Option<Oid> {
        self.search(parts, |schema, name| match schema {
            SCHEMA => types::procedures().find(|(_, known)| *known == name).map(|(oid, _)| oid),
            _ => self.stored(Namespace::Function, schema, name),
        })
    }

    /// `None` for what the user may not know of, as for what does not exist.
    pub(super) fn find(&self, reg: Reg, text: &str) -> Option<Oid> {
        let single = || parts_of(text).filter(|parts| parts.len() == 1)?.pop();
        match reg {
            Reg::Class => self.find_relation(&parts_of(text)?),
            Reg::Proc => self.find_function(&parts_of(text)?),
            Reg::Procedure => self.find_function(&parts_of(text.split_once('(')?.0)?),
            Reg::Namespace => self.find_schema(&single()?),
            Reg::Role => self.find_role(&single()?),
            Reg::Type => types::parse(text).map(|found| found.oid),
        }
    }

    pub(super) fn find_schema(&self, name: &str) -> Option<Oid> {
        self.image().namespaces().find(|(_, known)| *known == name).map(|(oid, _)| oid)
    }

    pub(super) fn find_role(&self, name: &str) -> Option<Oid> {
        self.image().roles().iter().find(|(_, known)| *known == name).map(|(oid, _)| *oid)
    }

    /// Digits are an OID already.
    pub(super) fn require(&self, reg: Reg, text: &str) -> Result<Oid> {
        let digits = text.parse::<u32>().ok().map(Oid::from).or((text == "-").then_some(0));
        digits.or_else(|| self.find(reg, text)).ok_or_else(|| reg.missing(text))
    }

    pub(super) fn is_relation_visible(&self, relation: &Relation) -> bool {
        let hides = |schema: &String| match schema.as_str() {
            SCHEMA => relation.name.starts_with("pg_") && super::is_table(&relation.name),
            _ => self.stored(Namespace::Relation, schema, &relation.name).is_some(),
        };
        let place = self.searched.iter().position(|schema| *schema == relation.schema);
        place.is_some_and(|place| !self.searched[..place].iter().any(hides))
    }

    pub(super) fn is_function_visible(&self, oid: Oid) -> Option<bool> {
        match self.image().function(oid) {
            Some(function) => Some(self.find_function(std::slice::from_ref(&function.name)) == Some(oid)),
            None => types::procedures().any(|(known, _)| known == oid).then_some(true),
        }
    }

    pub(super) fn relation_name(&self, relation: &Relation) -> String {
        if self.is_relation_visible(relation) {
            quote_ident(&relation.name)
        } else {
            qualified(&relation.schema, &relation.name)
        }
    }

    fn function_name(&self, function: &Object) -> Option<String> {
        if self.is_function_visible(oid_of(function.id))? {
            return Some(quote_ident(&function.name));
        }
        Some(qualified(&self.image().schema(oid_of(function.parent?))?.name, &function.name))
    }

    fn name_of(&self, reg: Reg, oid: Oid) -> String {
        let name = match reg {
            _ if oid == 0 => Some("-".to_owned()),
            Reg::Class => self.image().relations.get(&oid).map(|relation| self.relation_name(relation)),
            Reg::Namespace => {
                self.image().namespaces().find(|(known, _)| *known == oid).map(|(_, name)| quote_ident(name))
            }
            Reg::Role => self.image().roles().get(&oid).map(|name| quote_ident(name)),
            Reg::Type => types::by_oid(oid).map(|found| found.spelling(types::NO_MODIFIER)),
            Reg::Proc | Reg::Procedure => match self.image().function(oid) {
                Some(object) if reg == Reg::Proc => self.function_name(object),
                Some(object) => (self.function_name(object).zip(object.as_function()))
                    .map(|(name, function)| format!("{name}({})", routines::argument_types(function))),
                None => types::procedures().find(|(known, _)| *known == oid).map(|(_, name)| name.to_owned()),
            },
        };
        name.unwrap_or_else(|| oid.to_string())
    }

    /// The OID that a name, a number or a `reg*` value stands for.
    pub(super) fn oid(self: &Arc<Self>, reg: Reg, value: Typed, ctx: &Context) -> Result<Typed> {
        if let Some(text) = value.as_text() {
            return Ok(Typed::literal(self.require(reg, text)?.into()));
        }
        let (pg, name) = (Arc::clone(self), format!("{reg:?}_oid"));
        match &value.data_type {
            text if text.is_string() || text.is_null() => Args::new(&name, vec![value], ctx)
                .taking(&[STRING])?
                .try_rows(DataType::Int64, move |row| pg.require(reg, row.text(0))),
            _ => functions::cast(value, &DataType::Int64, CastMode::Assignment, ctx),
        }
    }

    /// `value::regclass` and its kin.
    pub fn cast(self: &Arc<Self>, to: Reg, value: Typed, ctx: &Context) -> Result<Typed> {
        let pg = Arc::clone(self);
        let named = Kernel::new(format!("{to:?}_named"), reg(), move |batch| {
            let oids = batch.arrays[0].as_primitive::<Int64Type>();
            let names: StringArray = oids.iter().map(|oid| Some(pg.name_of(to, oid?))).collect();
            let members = vec![Arc::clone(&batch.arrays[0]), Arc::new(names)];
            Ok(Arc::new(StructArray::try_new(reg_fields(), members, batch.arrays[0].logical_nulls())?))
        });
        Ok(named.call(vec![self.oid(to, value, ctx)?]))
    }

    /// `oids::regtype[]` and its kin, as an array of the names.
    pub fn cast_array(self: &Arc<Self>, to: Reg, value: Typed, ctx: &Context) -> Result<Typed> {
        if !matches!(&value.data_type, DataType::List(item) if item.data_type().is_integer()) {
            bail!(CannotCoerce, "only an array of OIDs can be cast to an array of names");
        }
        let pg = Arc::clone(self);
        let named = Kernel::new(format!("{to:?}_names"), array_of(STRING), move |batch| {
            let (_, offsets, oids, nulls) = batch.arrays[0].as_list::<i32>().clone().into_parts();
            let names = oids.as_primitive::<Int64Type>().iter().map(|oid| Some(pg.name_of(to, oid?)));
            let item = Arc::new(Field::new_list_field(DataType::Utf8, true));
            Ok(Arc::new(ListArray::try_new(item, offsets, Arc::new(names.collect::<StringArray>()), nulls)?))
        });
        Ok(named.call(vec![functions::cast(value, &array_of(DataType::Int64), CastMode::Explicit, ctx)?]))
    }
}
