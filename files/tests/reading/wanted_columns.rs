//! A schema, hints and a target table.

use arrow_schema::DataType::{self, Date32, Float64, Int32, Int64};
use tarn_files::ErrorKind;

use crate::harness::{STRING, csv, fields, json};

const TABLE: [(&str, DataType); 3] = [("id", Int64), ("name", STRING), ("joined", Date32)];

#[test]
fn a_schema_goes_by_name_where_there_is_a_header() {
    let outcome = csv("NAME,other,Id\n007,x,1\n").schema(&TABLE).ok();
    assert_eq!(outcome.rows(), ["1|007|~"]);
    assert!(outcome.tells("no column \"joined\""));
}

#[test]
fn a_schema_goes_by_position_where_there_is_none() {
    assert_eq!(csv("1,a,2024-01-31\n").schema(&TABLE).rows(), ["1|a|2024-01-31"]);
    assert_eq!(csv("x,y,z\n1,a,\n").schema(&TABLE).rows(), ["1|a|~"]);
    let short = csv("1,a\n").schema(&TABLE).option("header", "false").error();
    assert_eq!(short.message, "a.csv, line 1: 2 value(s), where the schema has 3");
}

#[test]
fn hints_win_and_add_columns() {
    let outcome = csv("a,b\n1,2\n").hints(&[("A", STRING), ("c", Float64)]).ok();
    assert_eq!((outcome.names(), outcome.types()), ("a|b|c".into(), vec![STRING, Int32, Float64]));
    assert_eq!(outcome.rows(), ["1|2|~"]);
}

#[test]
fn a_target_types_its_own_columns_and_leaves_the_rest_to_inference() {
    let outcome = csv("Export\n\nName,ID,team\n12,3,4\n").target(&TABLE).ok();
    assert_eq!((outcome.names(), outcome.types()), ("name|id|team".into(), vec![STRING, Int64, Int32]));
    let headless = csv("1,name\n2,b\n").target(&TABLE).ok();
    assert_eq!((headless.names(), headless.count()), ("id|name".into(), 2));
    assert_eq!(csv("1,a,2024-01-31,x,\n").target(&TABLE).ok().names(), "id|name|joined|_c3");
}

#[test]
fn a_field_that_the_target_lacks_is_not_dropped() {
    let geo = [("geo", DataType::Struct(fields(&[("lat", Float64)])))];
    let text = r#"{"geo": {"LAT": 1, "alt": 2}}"#;
    assert!(json(text).target(&geo).error().message.starts_with("a.json, line 1, column \"geo.alt\""));
    assert_eq!(json(text).schema(&geo).rows(), ["{lat: 1.0}"]);
}

#[test]
fn a_table_cannot_hold_a_nested_type() {
    let error = csv("a\n1\n").hints(&[("a", DataType::new_list(Int32, true))]).error();
    assert!(matches!(error.kind, ErrorKind::Unsupported));
}
