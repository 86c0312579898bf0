//! JSON in each of its layouts, inferred or declared.

use std::sync::Arc;

use arrow_schema::DataType::{self, Binary, Boolean, Date32, Decimal128, Float64, Int32, Int64, Struct, Utf8};
use arrow_schema::Field;
use tarn_files::ErrorKind;

use crate::harness::{STRING, fields, instant, json};

fn map(key: DataType, value: DataType) -> DataType {
    let entry = Struct(vec![Field::new("key", key, false), Field::new("value", value, true)].into());
    DataType::Map(Arc::new(Field::new("entries", entry, false)), false)
}

#[test]
fn every_layout_gives_the_same_rows() {
    let (a, b) = (r#"{"id": 1, "geo": {"lat": 1.5}}"#, r#"{"tags": ["x\n\u00e9"], "ID": 2}"#);
    let pretty = format!("{a}\n{b}").replace(", ", ",\n  ").replace('{', "{\n  ").replace('}', "\n}");
    let layouts =
        [format!("{a}\r\n\r\n{b}\r\n"), format!("{a}{b}"), format!("[{a},\n {b}]"), format!("[{a}]\n[{b},]"), pretty];
    for text in layouts {
        let outcome = json(&text).ok();
        assert_eq!(outcome.types(), [Struct(fields(&[("lat", Float64)])), Int64, DataType::new_list(Utf8, true)]);
        assert_eq!(outcome.rows(), ["{lat: 1.5}|1|~", "~|2|[x\né]"], "{text}");
    }
}

#[test]
fn inference_keeps_every_value() {
    let text = r#"{"a": 12345678901234567890, "b": 1, "c": "007", "d": {}, "e": true, "f": "", "g": 1.234}
                  {"a": 1, "b": {"x": [1, " y "]}, "c": 1.50, "d": null, "e": null, "f": "NULL", "g": NaN}"#;
    let outcome = json(text).ok();
    assert_eq!(outcome.types(), [Decimal128(20, 0), STRING, STRING, STRING, Boolean, STRING, Float64]);
    assert_eq!(outcome.rows(), ["12345678901234567890|1|007|{}|true||1.234", r#"1|{"x":[1," y "]}|1.50|~|~|NULL|NaN"#]);
}

#[test]
fn options_change_what_is_inferred() {
    let types = |name, value| json(r#"{"a": [1.50], "t": "2024-01-31T10:00:00Z"}"#).option(name, value).ok().types();
    assert_eq!(types("primitivesAsString", "true"), [DataType::new_list(Utf8, true), STRING]);
    assert_eq!(types("prefersDecimal", "true"), [DataType::new_list(Decimal128(3, 2), true), STRING]);
    assert_eq!(types("inferTimestamp", "true")[1], instant());
    assert_eq!(types("inferColumnTypes", "false"), [STRING, STRING]);
}

#[test]
fn declared_types() {
    let text = r#"{"n": "12", "d": "03/04/2024", "m": {"1": "2,5", "2": null}, "b": "aGk=", "e": "31/01/2024"}"#;
    let schema = [("n", Int32), ("d", Date32), ("m", map(Int32, Utf8)), ("b", Binary)];
    assert_eq!(json(text).schema(&schema).rows(), ["12|2024-04-03|{1: 2,5, 2: ~}|6869"]);
    let bad_key = json(r#"{"m": {"x": 1}}"#).schema(&[("m", map(Int32, Int32))]).error();
    assert!(bad_key.message.ends_with("\"x\" is not a valid INT"));
}

#[test]
fn a_bad_value_is_named_by_its_own_line_or_rescued() {
    let read = json("[{\n\"s\": {\"n\":\n\"x\", \"k\": 1},\n\"new\": [1, 2]}]")
        .schema(&[("s", Struct(fields(&[("n", Int32)])))]);
    assert_eq!(read.clone().error().message, "a.json, line 3, column \"s.n\": \"x\" is not a valid INT");
    let rescued = r#"{n: ~}|{"s":{"n":"x","k":1},"new":[1,2],"_file_path":"a.json"}"#;
    assert_eq!(read.option("rescuedDataColumn", "r").rows(), [rescued]);
    assert!(json(r#"{"a": 1, "A": 2}"#).error().message.contains("twice"));
}

#[test]
fn a_single_column_takes_whole_records() {
    let outcome = json("{\"a\": [1, 2]}\n7\n").option("singleVariantColumn", "v").ok();
    assert_eq!((outcome.names(), outcome.rows()), ("v".into(), vec![r#"{"a":[1,2]}"#.into(), "7".into()]));
    assert!(json("[1, 2]").error().message.contains("must be a JSON object"));
}

#[test]
fn an_array_that_is_cut_short_is_refused_in_any_mode() {
    for text in [r#"[{"a": 1},"#, r#"[{"a": 1}, {"a"#] {
        assert!(matches!(json(text).option("mode", "PERMISSIVE").error().kind, ErrorKind::Malformed));
    }
}

#[test]
fn a_long_name_is_not_copied_for_each_of_its_fields() {
    let members: Vec<_> = (0..5000).map(|index| format!("\"f{index}\": 1")).collect();
    let text = format!("{{\"{}\": {{{}}}}}", "k".repeat(1 << 20), members.join(", "));
    assert!(json(&text).error().message.contains("names are too long"));
}
