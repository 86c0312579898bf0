//! Databases and schemas, and the short lists of what the server has.

use chrono::{Offset, TimeZone, Utc};
use chrono_tz::{OffsetComponents, TZ_VARIANTS, Tz};
use datafusion::arrow::array::RecordBatch;
use serde_json::{Value, json};

use super::image::{Image, oid_of};
use super::layout::PG_DATABASE;
use super::{ADMINS_OID, Oid, PG_CATALOG_OID, PgCatalog, roles};
use crate::error::Result;
use crate::system::rows;

pub const DELTA: Oid = 2;
pub const BTREE: Oid = 403;
pub const UTF8: i64 = 6;
const DEFAULT_TABLESPACE: Oid = 1663;

pub fn databases(image: &Image) -> Vec<Value> {
    let rows = image.databases().map(|it| {
        json!({
            "oid": it.id, "datname": it.name, "datdba": it.owner, "encoding": UTF8, "datlocprovider": "c",
            "datallowconn": true, "datconnlimit": -1, "dattablespace": DEFAULT_TABLESPACE, "datcollate": "C",
            "datctype": "C.UTF-8", "datacl": roles::acl(image, it, None),
        })
    });
    rows.collect()
}

pub fn database_descriptions(image: &Image) -> Vec<Value> {
    let commented = image.databases().filter(|it| it.comment.is_some());
    commented.map(|it| json!({"objoid": it.id, "classoid": PG_DATABASE, "description": it.comment})).collect()
}

pub fn namespaces(image: &Image) -> Vec<Value> {
    let row = |(oid, name)| {
        let stored = image.schema(oid);
        json!({
            "oid": oid, "nspname": name, "nspowner": stored.map_or(ADMINS_OID, |schema| oid_of(schema.owner)),
            "nspacl": stored.and_then(|schema| roles::acl(image, schema, None)),
        })
    };
    image.namespaces().map(row).collect()
}

pub fn access_methods(_: &Image) -> Vec<Value> {
    vec![
        json!({"oid": DELTA, "amname": "delta", "amtype": "t"}),
        json!({"oid": BTREE, "amname": "btree", "amtype": "i"}),
    ]
}

pub fn tablespaces(_: &Image) -> Vec<Value> {
    vec![json!({"oid": DEFAULT_TABLESPACE, "spcname": "pg_default", "spcowner": ADMINS_OID})]
}

/// All three order strings by their bytes.
pub fn collations(_: &Image) -> Vec<Value> {
    let row = |(oid, name, provider): (Oid, &str, &str)| {
        let locale = (provider == "c").then_some(name);
        json!({
            "oid": oid, "collname": name, "collnamespace": PG_CATALOG_OID, "collowner": ADMINS_OID,
            "collprovider": provider, "collisdeterministic": true, "collencoding": -1, "collcollate": locale,
            "collctype": locale,
        })
    };
    [(100, "default", "d"), (950, "C", "c"), (951, "POSIX", "c")].map(row).into()
}

pub fn time_zones(_: &PgCatalog) -> Vec<Value> {
    let now = Utc::now().naive_utc();
    let row = |zone: &Tz| {
        let offset = zone.offset_from_utc_datetime(&now);
        json!({
            "name": zone.name(), "abbrev": offset.to_string(), "is_dst": !offset.dst_offset().is_zero(),
            "utc_offset": i64::from(offset.fix().local_minus_utc()) * 1_000_000,
        })
    };
    TZ_VARIANTS.iter().map(row).collect()
}

/// The words that Tarn wants quoted when they are names.
pub fn keywords() -> Result<RecordBatch> {
    let words: std::collections::BTreeSet<_> = tarn_sql::keywords().map(str::to_lowercase).collect();
    rows::of(
        "word STRING, catcode STRING, barelabel BOOLEAN, catdesc STRING, baredesc STRING",
        words.into_iter().map(|word| json!([word, "R", false, "reserved", "requires AS"])),
    )
}
