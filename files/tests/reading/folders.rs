//! Several files, each in its own form.

use arrow_schema::DataType::{Date32, Float64, Int32};
use tarn_files::ErrorKind;

use crate::harness::{csv, gzip, json};

#[test]
fn columns_are_matched_by_name_and_each_file_has_its_own_habits() {
    let outcome = csv("n,day\n1.234,01/31/2024\n2,03/04/2024\n")
        .and("empty.csv", "")
        .and("b.csv", "DAY;N;more\n31/01/2024;1.234;1\n03/04/2024;0,5;2\n")
        .ok();
    assert_eq!((outcome.names(), outcome.types()), ("n|day|more".into(), vec![Float64, Date32, Int32]));
    assert_eq!(outcome.rows(), ["1.234|2024-01-31|~", "2.0|2024-03-04|~", "1234.0|2024-01-31|1", "0.5|2024-04-03|2"]);
}

#[test]
fn a_file_that_was_not_surveyed_loses_nothing_in_silence() {
    let first = || csv("n\n1.5\n");
    assert_eq!(first().and_unsurveyed("b.csv", "N;\n1.234;\n0,5;\n").rows(), ["1.5", "1234.0", "0.5"]);
    let error = first().and_unsurveyed("b.csv", "n\nmany\n").error();
    assert!(error.message.starts_with("b.csv, line 2, column \"n\"") && error.hint.unwrap().contains("schemaHints"));
    assert!(first().and_unsurveyed("b.csv", "n\n12345678901234567891\n").error().message.contains("lose digits"));
    assert!(first().and_unsurveyed("b.csv", "n\n007\n").error().message.contains("lose digits"));
    assert!(first().and_unsurveyed("b.csv", "n,new\n1,x\n").only(&[]).error().message.contains("column \"new\""));
    assert!(json(r#"{"a":1}"#).and_unsurveyed("b.json", r#"{"a":1,"b":2}"#).error().message.contains("column \"b\""));
}

#[test]
fn a_thousand_files_give_few_notices() {
    let first = csv("a;b\n1;2,5\n").option("mode", "DROPMALFORMED");
    let outcome = (0..1000).fold(first, |read, index| read.and(&format!("{index}.csv"), "a;b\n1;2,5\nx\n")).ok();
    assert_eq!(outcome.count(), 1001);
    assert!(outcome.notices.len() < 15 && outcome.tells("in other files, 990 malformed row(s) dropped"));
}

#[test]
fn corrupt_files_are_skipped_only_on_request() {
    let read = csv("a\n1\n").and("b.csv.gz", &gzip("a\n2\n")[..12]);
    assert!(matches!(read.clone().error().kind, ErrorKind::Malformed));
    let outcome = read.option("ignoreCorruptFiles", "true").ok();
    assert!(outcome.rows() == ["1"] && outcome.tells("b.csv.gz"));
}

#[test]
fn empty_files_have_no_columns() {
    assert!(csv("\n").error().message.contains("empty"));
    assert_eq!(csv("").schema(&[("a", Int32)]).ok().count(), 0);
    assert_eq!(csv("a,b\n").ok().names(), "a|b");
}
