//! Avro files from another writer, and some put together byte by byte.

use std::sync::Arc;

use arrow_array::builder::{Int64Builder, MapBuilder, StringBuilder};
use arrow_array::types::Int32Type;
use arrow_array::*;
use arrow_avro::compression::CompressionCodec;
use arrow_avro::writer::WriterBuilder;
use arrow_avro::writer::format::AvroOcfFormat;
use arrow_schema::DataType::{self, Binary, Date32, Decimal128, Float32, Float64, Int8, Int64};
use serde_json::{Value, json};
use tarn_files::{ErrorKind, Format};

use crate::harness::{Read, STRING, file, instant, read};

fn avro(bytes: impl AsRef<[u8]>) -> Read {
    read(Format::Avro, file("a.avro", bytes))
}

fn written(codec: Option<CompressionCodec>) -> Vec<u8> {
    let mut map = MapBuilder::new(None, StringBuilder::new(), Int64Builder::new());
    map.keys().append_value("k");
    map.values().append_value(1);
    (0..2).for_each(|_| map.append(true).unwrap());
    let columns: [(&str, ArrayRef); 9] = [
        ("id", Arc::new(Int64Array::from(vec![1, i64::MAX]))),
        ("name", Arc::new(StringArray::from(vec![Some("é \"q\"\n"), None]))),
        ("ratio", Arc::new(Float32Array::from(vec![0.1, f32::NEG_INFINITY]))),
        ("price", Arc::new(Decimal128Array::from(vec![-5, 12345]).with_precision_and_scale(9, 2).unwrap())),
        ("day", Arc::new(Date32Array::from(vec![19753, -1]))),
        ("at", Arc::new(TimestampMicrosecondArray::from(vec![1, -1]).with_timezone("+00:00"))),
        ("raw", Arc::new(BinaryArray::from(vec![&b"\xff"[..], b""]))),
        ("list", Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>([Some([Some(1), None]), None]))),
        ("map", Arc::new(map.finish())),
    ];
    let batch = RecordBatch::try_from_iter(columns).unwrap();
    let builder = WriterBuilder::new((*batch.schema()).clone()).with_compression(codec);
    let mut writer = builder.build::<_, AvroOcfFormat>(Vec::new()).unwrap();
    (0..2).for_each(|row| writer.write(&batch.slice(row, 1)).unwrap());
    writer.finish().unwrap();
    writer.into_inner()
}

pub fn sample() -> Vec<u8> {
    written(None)
}

fn long(number: i64) -> Vec<u8> {
    let (mut rest, mut bytes) = (((number << 1) ^ (number >> 63)) as u64, Vec::new());
    while rest > 127 {
        bytes.push(rest as u8 | 128);
        rest >>= 7;
    }
    [bytes, vec![rest as u8]].concat()
}

/// One block of records whose one field, `v`, has the type `v`.
fn container(v: &str, codec: &str, records: i64, data: &[u8]) -> Vec<u8> {
    let sized = |bytes: &[u8]| [&long(bytes.len() as i64), bytes].concat();
    let schema = format!(r#"{{"type": "record", "name": "r", "fields": [{{"name": "v", "type": {v}}}]}}"#);
    let header = ["avro.schema", &schema, "avro.codec", codec].map(|text| sized(text.as_bytes())).concat();
    [b"Obj\x01\x04", &header[..], &[0], &[7; 16], &long(records), &sized(data), &[7; 16]].concat()
}

#[test]
fn each_type_under_each_codec() {
    use CompressionCodec::{Bzip2, Deflate, Snappy, ZStandard};
    for codec in [None, Some(Deflate), Some(Snappy), Some(ZStandard), Some(Bzip2)] {
        let outcome = avro(written(codec)).ok();
        assert_eq!(outcome.types()[..7], [Int64, STRING, Float32, Decimal128(9, 2), Date32, instant(), Binary]);
        let first = "1|é \"q\"\n|0.1|-0.05|2024-01-31|1970-01-01T00:00:00.000001|ff|[1, ~]|{k: 1}";
        let second = "9223372036854775807|~|-inf|123.45|1969-12-31|1969-12-31T23:59:59.999999||~|{}";
        assert_eq!(outcome.rows(), [first, second]);
    }
}

#[test]
fn unions_enums_and_files_that_differ() {
    let union = r#"["null", "int", {"type": "enum", "name": "e", "symbols": ["A", "B"]}]"#;
    let rows = avro(container(union, "null", 3, &[0, 2, 10, 4, 2])).rows();
    assert_eq!(rows, ["~", "{member0: 5, member1: ~}", "{member0: ~, member1: B}"]);
    let outcome =
        avro(container("\"int\"", "null", 1, &[2])).and("b", container("\"long\"", "null", 1, &long(1 << 40))).ok();
    assert_eq!((outcome.types(), outcome.count()), (vec![Int64], 2));
}

#[test]
fn a_wanted_type_is_met_without_loss_or_not_at_all() {
    let wanted = |name, data_type: DataType| avro(sample()).schema(&[(name, data_type)]);
    assert_eq!(wanted("PRICE", Float64).rows(), ["-0.05", "123.45"]);
    assert_eq!(wanted("id", STRING).rows(), ["1", "9223372036854775807"]);
    assert!(wanted("id", Int8).error().message.starts_with("a.avro, record 2, column \"id\""));
    assert!(wanted("id", Float64).error().message.contains("lose digits"));
    assert!(matches!(wanted("raw", STRING).error().kind, ErrorKind::BadValue));
}

#[test]
fn what_a_file_claims_is_not_trusted() {
    let endless = container(r#"{"type": "array", "items": "null"}"#, "null", 1, &long(1 << 60));
    let bomb = container("\"int\"", "zstandard", 1, &zstd::encode_all(&vec![0; 65 << 20][..], 1).unwrap());
    for bytes in [endless, bomb] {
        assert!(matches!(avro(bytes).error().kind, ErrorKind::TooLarge));
    }
    assert!(avro(container(r#"["null", "r"]"#, "null", 1, &[0])).error().message.contains("holds itself"));
    assert!(matches!(avro(container("\"int\"", "null", 1, &[2, 2])).error().kind, ErrorKind::Malformed));
}

#[test]
fn a_damaged_block_is_not_taken_for_the_end() {
    let (mut cut, mut unmarked) = (sample(), sample());
    cut.truncate(cut.len() - 20);
    *unmarked.last_mut().unwrap() ^= 1;
    for bytes in [cut, unmarked, container("\"int\"", "snappy", 1, &[2])] {
        assert!(matches!(avro(bytes).error().kind, ErrorKind::Malformed));
    }
}

#[test]
fn a_null_takes_no_room_for_the_bytes_that_it_lacks() {
    let vast = r#"["null", {"type": "fixed", "name": "f", "size": 2000000000}]"#;
    assert_eq!(avro(container(vast, "null", 100, &[0; 100])).rows(), ["~"; 100]);
}

#[test]
fn a_short_schema_may_not_stand_for_a_vast_one() {
    fn record(name: &str, fields: impl IntoIterator<Item = (String, Value)>) -> Value {
        let fields: Vec<_> = fields.into_iter().map(|(name, kind)| json!({"name": name, "type": kind})).collect();
        json!({"type": "record", "name": name, "fields": fields})
    }
    let many =
        |count, kind: &dyn Fn(usize) -> Value| (0..count).map(|n| (format!("f{n}"), kind(n))).collect::<Vec<_>>();
    let twice = |n: usize| {
        record(&format!("t{n}"), many(2, &|_| if n == 0 { "int".into() } else { format!("t{}", n - 1).into() }))
    };
    let long_name = "x".repeat(1 << 20);
    let schemas = [
        record("doubling", many(30, &twice)),
        record("long_paths", [(long_name.clone(), record("wide", many(5000, &|_| "int".into())))]),
        record(&format!("{long_name}.namespace"), many(5000, &|n| record(&format!("t{n}"), []))),
        json!({"type": "int", "doc": long_name.repeat(16)}),
    ];
    for schema in schemas {
        assert!(matches!(avro(container(&schema.to_string(), "null", 0, &[])).error().kind, ErrorKind::TooLarge));
    }
}
