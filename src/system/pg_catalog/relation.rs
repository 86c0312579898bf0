//! Tables, views and indexes as PostgreSQL thinks of them.
//!
//! A primary key is shown with an index, since that is where tools look for it.

use std::collections::{BTreeMap, HashSet};
use std::sync::{Arc, LazyLock};

use sha2::{Digest, Sha256};
use tarn_catalog::{Access, ColumnKey, Object, Snapshot};

use super::image::oid_of;
use super::types::ColumnType;
use super::{ADMINS_OID, INFORMATION_SCHEMA_OID, Oid, PG_CATALOG_OID, SCHEMA, layout};
use crate::delta::definition::Definition;
use crate::delta::schema::key;
use crate::system::constraints::{self, Rule};
use crate::system::{INFORMATION_SCHEMA, column_keys, information_schema};
use crate::types::same_name;

/// Added to a table's OID, it gives that of its index; added to a view's, that of its rule.
pub const COMPANION: Oid = 1 << 30;
/// OIDs that are made from a name lie in this many below 2^31, which some drivers cannot pass.
const HASHED: Oid = 1 << 29;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Table,
    View,
    Index { table: Oid },
}

pub struct Relation {
    pub oid: Oid,
    pub name: String,
    pub namespace: Oid,
    pub schema: String,
    pub owner: Oid,
    pub kind: Kind,
    /// `None` for an index, and for what is built in.
    pub object: Option<Arc<Object>>,
    pub columns: Vec<Attribute>,
    pub constraints: Vec<Constraint>,
}

#[derive(Clone)]
pub struct Attribute {
    pub name: String,
    pub key: ColumnKey,
    pub column_type: ColumnType,
    pub not_null: bool,
    /// Its default, or what it is generated from.
    pub expression: Option<String>,
    pub is_generated: bool,
    /// `a` for ALWAYS, `d` for BY DEFAULT, or empty.
    pub identity: &'static str,
    pub comment: Option<String>,
}

pub struct Constraint {
    pub oid: Oid,
    pub name: String,
    /// Indexes of the table's columns.
    pub columns: Vec<usize>,
    pub rule: Rule,
}

/// The built-in relations and the stored ones, with their indexes.
pub fn all<'a>(
    stored: impl Iterator<Item = (&'a Arc<Object>, Option<&'a Definition>)>,
    catalog: &Snapshot,
    access: Access,
) -> BTreeMap<Oid, Arc<Relation>> {
    static BUILT_IN: LazyLock<Vec<Arc<Relation>>> = LazyLock::new(built_in);
    let (mut relations, mut taken) = (BUILT_IN.clone(), HashSet::new());
    for (object, definition) in stored {
        let mut relation = Relation::stored(object, definition, catalog);
        for found in definition.map_or_else(Vec::new, |table| constraints::of(object, table, catalog, access)) {
            let mut oid = hashed_oid(relation.oid, &found.name);
            while !taken.insert(oid) {
                oid -= 1;
            }
            relation.constraints.push(Constraint { oid, name: found.name, columns: found.columns, rule: found.rule });
        }
        relations.extend(relation.index().map(Arc::new));
        relations.push(Arc::new(relation));
    }
    relations.into_iter().map(|relation| (relation.oid, relation)).collect()
}

/// For a part of a table that has a name but no id.
pub fn hashed_oid(table: Oid, name: &str) -> Oid {
    let digest = Sha256::new().chain_update(table.to_be_bytes()).chain_update(name).finalize();
    Oid::from(i32::MAX) - digest[..4].iter().fold(0, |sum, byte| (sum << 8) | Oid::from(*byte)) % HASHED
}

fn built_in() -> Vec<Arc<Relation>> {
    let relation = |oid, name: &str, (namespace, schema): (Oid, &str), kind, columns| {
        let (name, schema, constraints) = (name.to_owned(), schema.to_owned(), Vec::new());
        Arc::new(Relation { oid, name, namespace, schema, owner: ADMINS_OID, kind, object: None, columns, constraints })
    };
    let own = layout::all().iter().map(|layout| {
        let columns = layout.columns.iter().map(|(name, of)| Attribute::new(name, ColumnType::named(of))).collect();
        let kind = if layout.is_view { Kind::View } else { Kind::Table };
        relation(layout.oid, layout.name, (PG_CATALOG_OID, SCHEMA), kind, columns)
    });
    let standard = information_schema::names().into_iter().zip(INFORMATION_SCHEMA_OID + 1..).map(|(name, oid)| {
        let fields = information_schema::columns_of(name).map(|schema| schema.fields().clone()).unwrap_or_default();
        let columns = fields.iter().map(|it| Attribute::new(it.name(), ColumnType::of(it.data_type()))).collect();
        relation(oid, name, (INFORMATION_SCHEMA_OID, INFORMATION_SCHEMA), Kind::View, columns)
    });
    own.chain(standard).collect()
}

impl Attribute {
    fn new(name: &str, column_type: ColumnType) -> Self {
        Self {
            name: name.to_owned(),
            key: ColumnKey(name.to_lowercase()),
            column_type,
            not_null: false,
            expression: None,
            is_generated: false,
            identity: "",
            comment: None,
        }
    }

    fn of_table(definition: &Definition) -> Vec<Self> {
        let attribute = |(index, key): (usize, ColumnKey)| {
            let field = &definition.columns[index];
            Self {
                name: field.name.clone(),
                key,
                column_type: ColumnType::of_field(field, definition.data_type(index)),
                not_null: !field.nullable,
                expression: field.text(key::GENERATED).or(field.text(key::DEFAULT)).map(str::to_owned),
                is_generated: field.text(key::GENERATED).is_some(),
                identity: field.identity().map_or("", |identity| if identity.allows_explicit { "d" } else { "a" }),
                comment: field.text(key::COMMENT).map(str::to_owned),
            }
        };
        column_keys(definition).into_iter().enumerate().map(attribute).collect()
    }
}

impl Relation {
    /// A table whose log cannot be read has no columns, so that it does not stop a tool from browsing the others.
    fn stored(object: &Arc<Object>, definition: Option<&Definition>, catalog: &Snapshot) -> Self {
        let of_view = object.as_view().into_iter().flat_map(|view| &view.columns).map(|column| Attribute {
            comment: column.comment.clone(),
            ..Attribute::new(&column.name, ColumnType::of_stored(&column.data_type))
        });
        let schema = object.parent.and_then(|parent| catalog.object(parent).ok());
        Self {
            oid: oid_of(object.id),
            name: object.name.clone(),
            namespace: schema.map_or(0, |schema| oid_of(schema.id)),
            schema: schema.map(|schema| schema.name.clone()).unwrap_or_default(),
            owner: oid_of(object.owner),
            kind: if object.as_view().is_some() { Kind::View } else { Kind::Table },
            object: Some(Arc::clone(object)),
            columns: definition.map_or_else(|| of_view.collect(), Attribute::of_table),
            constraints: Vec::new(),
        }
    }

    fn index(&self) -> Option<Self> {
        let key = self.primary_key()?;
        let columns = key.columns.iter().map(|column| &self.columns[*column]);
        Some(Self {
            oid: self.oid + COMPANION,
            name: key.name.clone(),
            schema: self.schema.clone(),
            kind: Kind::Index { table: self.oid },
            object: None,
            columns: columns.map(|column| Attribute::new(&column.name, column.column_type)).collect(),
            constraints: Vec::new(),
            ..*self
        })
    }

    pub fn primary_key(&self) -> Option<&Constraint> {
        self.constraints.iter().find(|constraint| matches!(constraint.rule, Rule::Primary))
    }

    pub fn position_of(&self, column: &str) -> Option<usize> {
        self.columns.iter().position(|known| same_name(&known.name, column))
    }

    /// The column that PostgreSQL gives this number.
    pub fn numbered(&self, number: i64) -> Option<&Attribute> {
        self.columns.get(usize::try_from(number).ok()?.checked_sub(1)?)
    }

    /// The columns of this table that a foreign key refers to, given the names that it lists.
    pub fn referenced(&self, names: &[String]) -> Vec<usize> {
        match self.primary_key() {
            Some(key) if names.is_empty() => key.columns.clone(),
            _ => names.iter().filter_map(|name| self.position_of(name)).collect(),
        }
    }
}
