//! Numbers, dates, booleans and NULL as people write them.

use arrow_array::cast::AsArray;
use arrow_array::types::{Date32Type, Float64Type};
use arrow_schema::DataType::{self, Boolean, Date32, Decimal128, Float32, Float64, Int8, Int32, Int64};
use chrono::NaiveDate;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tarn_files::ErrorKind;

use crate::harness::{LOCAL, Read, STRING, csv, instant};

/// Values between bars, as the column `v` of a file with semicolons.
fn column(values: &str) -> Read {
    csv(values.split('|').fold("v;k\n".to_owned(), |text, value| text + value + ";k\n")).only(&[0])
}

#[track_caller]
fn infers(values: &str, data_type: DataType, expected: &str) {
    let outcome = column(values).ok();
    assert_eq!((outcome.types().remove(0), outcome.rows().join("|")), (data_type, expected.to_owned()));
}

#[test]
fn numbers() {
    infers("1|-2|+3", Int32, "1|-2|3");
    infers("1|3000000000", Int64, "1|3000000000");
    infers("1|.5|1e3|-0.0|0.30000000000000004", Float64, "1.0|0.5|1000.0|-0.0|0.30000000000000004");
    infers("1.234,5|1.234|7", Float64, "1234.5|1234.0|7.0");
    infers("1,234.5|1,234|12,34,567", Float64, "1234.5|1234.0|1234567.0");
    infers("1,234,567|1,234", Int32, "1234567|1234");
    infers("1\u{a0}234,5|1 000|2'000", Float64, "1234.5|1000.0|2000.0");
    infers("(5)|6-|−7", Int32, "-5|-6|-7");
    infers("1.5|NaN|-inf", Float64, "1.5|NaN|-inf");
    infers("0,125|1,250", Float64, "0.125|1.25");
}

#[test]
fn codes_and_long_numbers_keep_every_digit() {
    for text in ["007|10", "+4917012345|1", "192.168.100.200", "1.2.3", "1e999", "1,5|1.5", "1.|2.", &"9".repeat(39)] {
        infers(text, STRING, text);
    }
    infers("9007199254740993", Int64, "9007199254740993");
    infers("12345678901234567890123|1", Decimal128(23, 0), "12345678901234567890123|1");
    infers("9007199254740993|0.5", Decimal128(17, 1), "9007199254740993.0|0.5");
    infers("0.12345678901234567890", Decimal128(21, 20), "0.12345678901234567890");
    assert_eq!(column("12.50|3").option("prefersDecimal", "true").ok().types()[0], Decimal128(4, 2));
}

#[test]
fn dates_and_times() {
    let january = "2024-01-31|2024/1/31|31 Jan 2024|31-JAN-24|January 31st, 2024|Wed, 31 Jan 2024|31.01.2024";
    infers(january, Date32, &["2024-01-31"; 7].join("|"));
    infers("03/04/2024|31/01/2024", Date32, "2024-04-03|2024-01-31");
    infers("3/4/24|1/31/99", Date32, "2024-03-04|1999-01-31");
    infers("03.04.2024", Date32, "2024-04-03");
    infers("2024-01-31|2024-01-31T01:02:03.5", LOCAL, "2024-01-31T00:00:00|2024-01-31T01:02:03.500");
    infers("1/31/2024 12:05 AM|1/31/2024 1:05:09 pm", LOCAL, "2024-01-31T00:05:00|2024-01-31T13:05:09");
    let same = "2024-01-31T12:00:00Z|2024-01-31 17:30:00+05:30|2024-01-31 07:00 -0500|2024-01-31 13:00:00";
    infers(same, instant(), &["2024-01-31T12:00:00"; 4].join("|"));
    for text in ["2024-02-30", "2023-02-29", "2024-00-01", "2024-01-00", "31/01/2024|01/31/2024", "1.2.24", "12:30"] {
        infers(text, STRING, text);
    }
    assert!(column("2024-01-31 00:00:00.123456789").ok().tells("microseconds"));
}

#[test]
fn booleans() {
    infers("TRUE|false", Boolean, "true|false");
    infers("Yes|no", Boolean, "true|false");
    infers("NO|NO", STRING, "NO|NO");
    infers("F|N", STRING, "F|N");
    assert_eq!(column("1|off|Y").hints(&[("v", Boolean)]).rows(), ["true", "false", "true"]);
}

#[test]
fn words_for_null_spare_real_text() {
    infers("1|NA|n/a|null|-|\\N|#N/A", Int32, "1|~|~|~|~|~|~");
    infers("DE|NA|None|Null|-|\"NULL\"|NULL|\\N", STRING, "DE|NA|None|Null|-|NULL|~|~");
    infers("NA|NA", STRING, "NA|NA");
    infers("1|#DIV/0!", STRING, "1|#DIV/0!");
    assert_eq!(column("-999|5").option("nullValue", "-999").rows(), ["~", "5"]);
    assert_eq!(column("x|\"\"||NULL").option("nullValue", "x").rows(), ["~", "", "~", "NULL"]);
    assert_eq!(column("\"\"|a").option("emptyValue", "?").rows(), ["?", "a"]);
    assert_eq!(column("big|none").option("positiveInf", "big").option("nanValue", "none").rows(), ["inf", "NaN"]);
}

#[test]
fn an_ambiguous_value_is_refused_only_if_it_is_read() {
    for (values, option) in [("03/04/2024", "dateFormat => "), ("1,234", "locale => "), ("1.234", "locale => ")] {
        let error = column(values).option("mode", "PERMISSIVE").error();
        assert!(matches!(error.kind, ErrorKind::Ambiguous));
        assert!(error.message.starts_with(&format!("a.csv, line 2, column \"v\": \"{values}\" is ambiguous")));
        assert!(error.hint.unwrap().contains(option));
        let others = column(values).only(&[1]).ok();
        assert!(others.rows() == ["k"] && others.tells("ambiguous"));
    }
}

#[test]
fn options_and_other_columns_settle_an_ambiguous_value() {
    assert_eq!(column("1,234").option("locale", "en-US").rows(), ["1234"]);
    assert_eq!(column("1,234|1.234").option("locale", "de_DE").rows(), ["1.234", "1234.0"]);
    assert_eq!(column("03/04/2024").option("locale", "en-GB").rows(), ["2024-04-03"]);
    assert_eq!(column("03/04/2024").option("dateFormat", "MM/dd/yyyy").rows(), ["2024-03-04"]);
    assert_eq!(column("03|04").option("dateFormat", "MM/dd/yyyy").rows(), ["03", "04"]);
    assert_eq!(
        column("2024_31_01 10h05").option("timestampFormat", "yyyy_dd_MM HHhmm").rows(),
        ["2024-01-31T09:05:00"]
    );
    assert_eq!(csv("a;b;c;d\n1.234;0,5;03/04/2024;31/01/2024\n").rows(), ["1234|0.5|2024-04-03|2024-01-31"]);
    assert_eq!(csv("a,b\n1.234,\"1,2\"\n").rows(), ["1.234|1.2"]);
    assert!(column("01/31/2024").option("locale", "fr").error().message.contains("expected order"));
}

#[test]
fn a_declared_type_takes_the_same_spellings() {
    let read = |values, data_type| column(values).schema(&[("v", data_type)]).rows().join("|");
    assert_eq!(read("1,5|1.234|NA", Float64), "1.5|1234.0|~");
    assert_eq!(read("1.234,50|2|1e2", Decimal128(6, 2)), "1234.50|2.00|100.00");
    assert_eq!(read("007|12.0|1.2E3", Int32), "7|12|1200");
    assert_eq!(read("20240131|2024-01-31 00:00:00", Date32), "2024-01-31|2024-01-31");
    assert_eq!(read("-9223372036854775808", Int64), "-9223372036854775808");
}

#[test]
fn nothing_is_cut_off_or_overflowed() {
    let cases = [
        ("128", Int8, "is out of range for TINYINT"),
        ("9223372036854775808", Int64, "is out of range for BIGINT"),
        ("1.5", Int32, "would lose digits as INT"),
        ("1.25", Decimal128(5, 1), "would lose digits as DECIMAL(5,1)"),
        ("1000", Decimal128(5, 2), "is out of range for DECIMAL(5,2)"),
        ("1e39", Float32, "is out of range for FLOAT"),
        ("1e999", Float64, "is out of range for DOUBLE"),
        ("2024-01-31 10:00", Date32, "would lose its time of day as DATE"),
        ("2024-01-31 10:00+02", LOCAL, "would lose its offset as TIMESTAMP_NTZ"),
    ];
    for (value, data_type, cause) in cases {
        let error = column(value).schema(&[("v", data_type)]).error();
        assert_eq!(error.message, format!("a.csv, line 2, column \"v\": \"{value}\" {cause}"));
    }
}

#[test]
fn the_quick_way_agrees_with_the_standard_library_and_the_calendar() {
    let mut random = StdRng::seed_from_u64(1);
    let mut number = || {
        let digits: String = (0..random.random_range(1..19)).map(|_| random.random_range('0'..='9')).collect();
        let (whole, fraction) = digits.split_at(random.random_range(1..=digits.len()));
        let sign = if random.random() { "-" } else { "" };
        format!("{sign}{whole}.{fraction}").trim_end_matches('.').to_owned()
    };
    let first = NaiveDate::from_ymd_opt(0, 1, 1).unwrap();
    let rows: Vec<_> = first.iter_days().step_by(97).take(37_000).map(|day| (number(), day)).collect();
    let text: String = rows.iter().map(|(number, day)| format!("{number},{day}\n")).collect();
    let batch = csv(text).schema(&[("n", Float64), ("d", Date32)]).ok().batches.remove(0);
    let (numbers, days) = (batch.column(0).as_primitive::<Float64Type>(), batch.column(1).as_primitive::<Date32Type>());
    for (row, (number, day)) in rows.iter().enumerate() {
        assert_eq!((numbers.value(row), days.value(row)), (number.parse().unwrap(), day.to_epoch_days()));
    }
}
