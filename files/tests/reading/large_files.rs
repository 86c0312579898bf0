//! Files of many blocks: no boundary changes a value, and sizes are bounded.

use arrow_schema::DataType::{Int32, Int64};
use tarn_files::{ErrorKind, Format};

use crate::harness::{Read, STRING, csv, file, gzip, json, read};

const ROWS: usize = 30_000;

/// Of many lengths, and mostly the characters that a careless cut would split.
fn text(row: usize) -> String {
    format!("é{}😀", "表\r\n\",}\n{\\".repeat(row % 23))
}

#[track_caller]
fn assert_whole(read: Read) {
    let outcome = read.schema(&[("n", Int32), ("t", STRING)]).ok();
    assert!(outcome.batches.len() > 1);
    assert!(outcome.rows().into_iter().eq((0..ROWS).map(|row| format!("{row}|{}", text(row)))));
}

fn table(escape: impl Fn(String) -> String) -> String {
    (0..ROWS).fold("n,t\r\n".to_owned(), |all, row| all + &format!("{row},\"{}\"\r\n", escape(text(row))))
}

#[test]
fn csv_is_cut_between_records() {
    let doubled = table(|text| text.replace('"', "\"\""));
    assert_whole(csv(&doubled));
    assert_whole(csv(gzip(doubled.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>())));
    assert_whole(csv(table(|text| text.replace('\\', "\\\\").replace('"', "\\\""))));
    assert_eq!(csv(&doubled).schema(&[("n", Int32)]).ok().bytes_read, doubled.len() as u64);

    let line = doubled.matches('\n').count() + 1;
    let error = csv(doubled + "x,y\r\n").schema(&[("n", Int32)]).error();
    assert!(error.message.starts_with(&format!("a.csv, line {line}, column \"n\"")), "{error}");
}

#[test]
fn json_is_cut_between_records() {
    let records: Vec<_> = (0..ROWS).map(|row| serde_json::json!({"n": row, "t": text(row)}).to_string()).collect();
    for all in [records.join("\n"), records.concat(), format!("[{}]", records.join(",\n"))] {
        assert_whole(json(all));
    }
}

#[test]
fn lines_are_cut_between_line_ends() {
    let outcome = read(Format::Text, file("a", "é\r\n".repeat(600_000) + "\r\n")).only(&[]).ok();
    assert!(outcome.batches.len() > 1 && outcome.count() == 600_001);
}

#[test]
fn large_input_is_sampled_and_a_late_misfit_is_reported() {
    let rows = format!("1,{}\n", "x".repeat(4000)).repeat(8500);
    let read = csv(format!("n,t\n{rows}3000000000,x\n1.5,x\n")).only(&[0]);
    assert_eq!(read.clone().error().message, "a.csv, line 8503, column \"n\": \"1.5\" would lose digits as BIGINT");
    assert_eq!(read.option("mode", "PERMISSIVE").ok().types()[0], Int64);
}

#[test]
fn what_is_too_large_is_refused() {
    let keys: Vec<_> = (0..20_000).map(|key| format!("\"k{key}\":1")).collect();
    let reads = [
        csv(format!("a\n1\n\"{}", "x".repeat(65 << 20))).schema(&[("a", STRING)]),
        csv(keys.join(",").replace('"', "")),
        json(format!("{{{}}}", keys.join(","))),
        json(format!("{{\"a\":{}", "[".repeat(100_000))),
    ];
    for read in reads {
        let error = read.error();
        assert!(matches!(error.kind, ErrorKind::TooLarge) && error.message.contains("too large"), "{error}");
    }
}
