//! `pg_type`, from `types.txt`; which of its types a column is shown as; and how PostgreSQL spells each.

use std::sync::LazyLock;

use datafusion::arrow::datatypes::DataType;
use serde_json::{Value, json};
use tarn_sql::sqlparser::ast;

use super::{ADMINS_OID, Oid, PG_CATALOG_OID};
use crate::delta::schema::Field;
use crate::functions;
use crate::values::PgType;

pub const NO_MODIFIER: i64 = -1;
/// PostgreSQL adds the size of a value's header to a length or a precision.
const HEADER: i64 = 4;

type Procedure = (Oid, &'static str);

const ARRAY_PROCEDURES: [Procedure; 4] =
    [(750, "array_in"), (751, "array_out"), (2400, "array_recv"), (2401, "array_send")];
const ARRAY_SUBSCRIPT: Procedure = (6179, "array_subscript_handler");

/// Where SQL's name for a type is not the one in `pg_type`. A modifier goes between the two parts.
const SPELLINGS: [(&str, &str, &str); 15] = [
    ("any", "\"any\"", ""),
    ("bool", "boolean", ""),
    ("bpchar", "character", ""),
    ("char", "\"char\"", ""),
    ("float4", "real", ""),
    ("float8", "double precision", ""),
    ("int2", "smallint", ""),
    ("int4", "integer", ""),
    ("int8", "bigint", ""),
    ("time", "time", " without time zone"),
    ("timestamp", "timestamp", " without time zone"),
    ("timestamptz", "timestamp", " with time zone"),
    ("timetz", "time", " with time zone"),
    ("varbit", "bit varying", ""),
    ("varchar", "character varying", ""),
];

#[derive(Clone)]
pub struct Type {
    pub oid: Oid,
    pub name: String,
    pub length: i64,
    pub alignment: &'static str,
    pub storage: &'static str,
    pub collation: Oid,
    array: Oid,
    kind: &'static str,
    category: &'static str,
    is_preferred: bool,
    element: Oid,
    /// Input, output, receive and send.
    procedures: [Procedure; 4],
}

fn all() -> &'static [Type] {
    static TYPES: LazyLock<Vec<Type>> = LazyLock::new(|| {
        let scalars: Vec<_> = include_str!("types.txt").lines().filter_map(Type::parse).collect();
        let arrays = scalars.iter().filter(|scalar| scalar.array != 0).map(Type::array_type);
        scalars.iter().cloned().chain(arrays).collect()
    });
    &TYPES
}

pub fn by_oid(oid: Oid) -> Option<&'static Type> {
    all().iter().find(|known| known.oid == oid)
}

fn by_name(name: &str) -> Option<&'static Type> {
    all().iter().find(|known| known.name == name)
}

/// Reads a type as a cast would spell it.
pub fn parse(text: &str) -> Option<&'static Type> {
    let text = text.trim().to_lowercase();
    let text = text.strip_prefix("pg_catalog.").unwrap_or(&text);
    if let Some(element) = text.strip_suffix("[]") {
        return by_oid(parse(element)?.array);
    }
    let spelt = |known: &&Type| known.spelling(NO_MODIFIER) == text;
    all().iter().find(spelt).or_else(|| by_name(text.trim_matches('"')).filter(|_| text != "char")).or_else(|| {
        let parsed = tarn_sql::parse_data_type(text, &tarn_sql::Syntax::spark()).ok()?;
        match parsed {
            ast::DataType::Varchar(_) | ast::DataType::CharacterVarying(_) => by_name("varchar"),
            ast::DataType::Char(_) | ast::DataType::Character(_) => by_name("bpchar"),
            ast::DataType::Float(ast::ExactNumberInfo::None) => by_name("float8"),
            other => by_oid(ColumnType::of(&functions::data_type(&other).ok()?).oid),
        }
    })
}

impl Type {
    fn parse(line: &'static str) -> Option<Self> {
        let mut words = line.split(' ');
        let mut word = || words.next();
        let procedure =
            |word: &'static str| word.split_once(':').and_then(|(name, oid)| Some((oid.parse().ok()?, name)));
        Some(Self {
            oid: word()?.parse().ok()?,
            name: word()?.to_owned(),
            array: word()?.parse().ok()?,
            length: word()?.parse().ok()?,
            kind: word()?,
            category: word()?,
            is_preferred: word()? == "t",
            alignment: word()?,
            storage: word()?,
            collation: word()?.parse().ok()?,
            element: word()?.parse().ok()?,
            procedures: [procedure(word()?)?, procedure(word()?)?, procedure(word()?)?, procedure(word()?)?],
        })
    }

    fn array_type(&self) -> Self {
        let is_record = self.name == "record";
        Self {
            oid: self.array,
            name: format!("_{}", self.name),
            length: -1,
            alignment: if self.alignment == "d" { "d" } else { "i" },
            storage: "x",
            collation: self.collation,
            array: 0,
            kind: if is_record { "p" } else { "b" },
            category: if is_record { "P" } else { "A" },
            is_preferred: false,
            element: self.oid,
            procedures: ARRAY_PROCEDURES,
        }
    }

    pub fn is_array(&self) -> bool {
        self.name.starts_with('_')
    }

    pub fn is_by_value(&self) -> bool {
        matches!(self.length, 1 | 2 | 4 | 8) && self.name != "macaddr8"
    }

    /// As `format_type` gives it.
    pub fn spelling(&self, modifier: i64) -> String {
        if let Some(element) = by_oid(self.element).filter(|_| self.is_array()) {
            return format!("{}[]", element.spelling(modifier));
        }
        let known = SPELLINGS.iter().find(|(name, ..)| *name == self.name);
        let (head, tail) = known.map_or((self.name.as_str(), ""), |(_, head, tail)| (head, tail));
        match (ColumnType { oid: self.oid, modifier }.digits(), self.name.as_str()) {
            (Some((precision, scale)), _) => format!("{head}({precision},{scale})"),
            (_, "bpchar" | "varchar") if modifier > HEADER => format!("{head}({})", modifier - HEADER),
            (_, "time" | "timetz" | "timestamp" | "timestamptz" | "bit" | "varbit") if modifier >= 0 => {
                format!("{head}({modifier}){tail}")
            }
            _ => format!("{head}{tail}"),
        }
    }
}

#[derive(Clone, Copy)]
pub struct ColumnType {
    pub oid: Oid,
    pub modifier: i64,
}

impl ColumnType {
    pub fn named(name: &str) -> Self {
        Self { oid: by_name(name).map_or(0, |found| found.oid), modifier: NO_MODIFIER }
    }

    /// The type that such values travel as.
    pub fn of(data_type: &DataType) -> Self {
        let PgType { oid, modifier, .. } = PgType::of(data_type);
        Self { oid: oid.into(), modifier: modifier.into() }
    }

    pub fn of_field(field: &Field, data_type: &DataType) -> Self {
        let Some(length) = field.max_length() else { return Self::of(data_type) };
        Self {
            modifier: i64::from(length) + HEADER,
            ..Self::named(if field.is_padded() { "bpchar" } else { "varchar" })
        }
    }

    /// Of a view's column or a function's parameter, whose type the catalog keeps as text.
    pub fn of_stored(text: &str) -> Self {
        let parsed = tarn_sql::parse_data_type(text, &tarn_sql::Syntax::spark()).ok();
        parsed.and_then(|name| functions::data_type(&name).ok()).map_or(Self::named("text"), |found| Self::of(&found))
    }

    /// A decimal's precision and scale.
    pub fn digits(self) -> Option<(i64, i64)> {
        let packed =
            (self.modifier >= HEADER && self.oid == Self::named("numeric").oid).then(|| self.modifier - HEADER)?;
        Some((packed >> 16, packed & 0xffff))
    }

    pub fn spelling(self) -> String {
        by_oid(self.oid).map_or_else(|| "???".to_owned(), |found| found.spelling(self.modifier))
    }

    pub fn without_modifier(self) -> Self {
        Self { modifier: NO_MODIFIER, ..self }
    }
}

/// The functions that `pg_type` names, each once.
pub fn procedures() -> impl Iterator<Item = Procedure> {
    let named = all().iter().flat_map(|known| known.procedures).chain([ARRAY_SUBSCRIPT]).filter(|(oid, _)| *oid != 0);
    named.collect::<std::collections::BTreeSet<_>>().into_iter()
}

pub fn rows() -> Vec<Value> {
    let row = |it: &Type| {
        let [input, output, receive, send] = it.procedures;
        json!({
            "oid": it.oid, "typname": it.name, "typnamespace": PG_CATALOG_OID, "typowner": ADMINS_OID,
            "typlen": it.length, "typbyval": it.is_by_value(), "typtype": it.kind, "typcategory": it.category,
            "typispreferred": it.is_preferred, "typisdefined": true, "typdelim": ",", "typelem": it.element,
            "typarray": it.array, "typsubscript": if it.category == "A" { ARRAY_SUBSCRIPT } else { (0, "-") },
            "typinput": input, "typoutput": output, "typreceive": receive, "typsend": send,
            "typalign": it.alignment, "typstorage": it.storage, "typtypmod": NO_MODIFIER, "typcollation": it.collation,
        })
    };
    all().iter().map(row).collect()
}
