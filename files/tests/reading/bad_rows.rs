//! A bad value or malformed row is named by its line, and passes only where an option says so.

use arrow_schema::DataType::Int32;

use crate::harness::{Read, STRING, csv, json};

fn mixed() -> Read {
    csv("id,name\n1,a\nx,b\n3\n4,d,extra\n5,e\n").schema(&[("id", Int32), ("name", STRING)])
}

#[test]
fn the_line_counts_titles_blank_lines_and_quoted_breaks() {
    for end in ["\n", "\r\n", "\r"] {
        let text = "Title\n\nname,id\n\"a\nb\",1\n\n\"c\nd\",four\n".replace('\n', end);
        let error = csv(text).hints(&[("id", Int32)]).error();
        assert_eq!(error.message, "a.csv, line 8, column \"id\": \"four\" is not a valid INT");
        assert!(error.hint.unwrap().contains("rescuedDataColumn => "));
    }
}

#[test]
fn the_first_fault_in_the_file_is_the_one_reported() {
    let error = csv("a,b\n1,x\ny,2\n").hints(&[("a", Int32), ("b", Int32)]).error();
    assert!(error.message.starts_with("a.csv, line 2, column \"b\""));
}

#[test]
fn an_open_quote_does_not_swallow_rows() {
    let text = "a,b\n1,\"open\n2,plain\n3,\"closed\"\n";
    assert_eq!(csv(text).error().message, "a.csv, line 2: a quote is never closed");
    assert_eq!(csv(text).option("mode", "DROPMALFORMED").rows(), ["2|plain", "3|closed"]);
}

#[test]
fn dropped_rows_are_counted_and_do_not_depend_on_the_projection() {
    let outcome = mixed().option("mode", "dropMalformed").ok();
    assert_eq!(outcome.rows(), ["1|a", "5|e"]);
    assert!(outcome.tells("3 malformed row(s) dropped; the first is a.csv, line 3"));
    assert_eq!(mixed().option("mode", "DROPMALFORMED").only(&[]).ok().count(), 2);
}

#[test]
fn permissive_keeps_what_it_can() {
    let outcome = mixed().option("mode", "PERMISSIVE").option("columnNameOfCorruptRecord", "bad").ok();
    assert_eq!(outcome.rows(), ["1|a|~", "~|b|x,b", "3|~|3", "4|d|4,d,extra", "5|e|~"]);
    assert!(outcome.tells("3 malformed row(s) kept"));
    let declared = csv("1\nx\n").schema(&[("n", Int32), ("_corrupt_record", STRING)]).option("mode", "PERMISSIVE");
    assert_eq!(declared.rows(), ["1|~", "~|x"]);
}

#[test]
fn the_rescued_column_loses_nothing() {
    let rescued = mixed().option("rescuedDataColumn", "r").only(&[2]).rows();
    assert_eq!(rescued[..2], ["~", r#"{"id":"x","_file_path":"a.csv"}"#]);
    assert_eq!(rescued[3], r#"{"_corrupt_record":"4,d,extra","_file_path":"a.csv"}"#);
    let other = csv("id,more\n1,\"m\"\"\"\n").schema(&[("id", Int32)]).option("rescuedDataColumn", "r");
    assert_eq!(other.rows(), [r#"1|{"more":"m\"","_file_path":"a.csv"}"#]);
}

#[test]
fn a_broken_json_line_costs_only_itself() {
    let text = "{\"a\":1}\n{\"a\":\n{\"a\":3}\nnonsense\n{\"a\":\"open}\n{\"a\":6}\n";
    assert!(json(text).error().message.starts_with("a.json, line 2: invalid JSON"));
    let rows = json(text).option("columnNameOfCorruptRecord", "bad").rows();
    assert_eq!(rows, ["1|~", "~|{\"a\":", "3|~", "~|nonsense", "~|{\"a\":\"open}", "6|~"]);
}
