//! However a table is saved, it gives the same rows.

use arrow_schema::DataType::{Date32, Float64, Int32};
use tarn_files::{ErrorKind, Format};

use crate::harness::{STRING, csv, file, read};

const CLEAN: &str = "id,name,joined,score\n1,Zoë,2024-01-31,1.5\n2,\"Lee, J\",2024-02-01,\n";
const ROWS: [&str; 2] = ["1|Zoë|2024-01-31|1.5", "2|Lee, J|2024-02-01|~"];

fn separated(separator: &str) -> String {
    CLEAN.replace(',', separator).replace(&format!("Lee{separator}"), "Lee,")
}

#[test]
fn a_clean_file_has_no_notice() {
    let outcome = csv(CLEAN).ok();
    assert_eq!(outcome.rows(), ROWS);
    assert_eq!(outcome.types(), [Int32, STRING, Date32, Float64]);
    assert_eq!(outcome.notices, [""; 0]);
    assert_eq!(read(Format::Tsv, file("a.tsv", separated("\t"))).ok().notices, [""; 0]);
}

#[test]
fn every_usual_form_gives_the_same_rows() {
    let forms = [
        separated(";"),
        separated("\t"),
        separated("|"),
        separated("||"),
        separated(" , "),
        separated(";").replace("1.5", "1,5").replace('"', ""),
        format!("sep=^\r\n{}", separated("^")),
        format!("\u{feff}{CLEAN}"),
        CLEAN.replace('\n', "\r\n"),
        CLEAN.replace('\n', "\r"),
        CLEAN.replace('\n', "\n\n  \n,,,\n"),
        CLEAN.replace('\n', ",,\n"),
        CLEAN.replace("Zoë", "\u{a0}Zoë ").replace("1.5", " 1.5\u{a0}").replace("name", " name "),
        CLEAN.trim_end().to_owned(),
        format!("Members\n{CLEAN}"),
        format!("Member export\n\n{CLEAN}"),
        format!("Members, as of May, 2024\n\n{}", separated(";")),
        format!("Member export;;;\n;;;\n{};;;\n", separated(";")),
        format!("# Exported: 2024-05-01\n# Source: here, there\n{CLEAN}"),
        format!("Details,,,Values\n{CLEAN}"),
        CLEAN.lines().map(|line| format!(",{line}\n")).collect(),
    ];
    for form in forms {
        let outcome = csv(&form).run().unwrap_or_else(|error| panic!("{form:?}: {error}"));
        assert_eq!(
            (outcome.names(), outcome.rows()),
            ("id|name|joined|score".into(), ROWS.map(String::from).into()),
            "{form:?}"
        );
    }
}

#[test]
fn guesses_are_told() {
    let outcome = csv("Report\n\na;b\n1;2,5\n").ok();
    assert!(outcome.tells("separator ';'") && outcome.tells("title") && outcome.tells("decimal comma"));
    assert!(csv("1,2\n3,4\n").ok().tells("header => 'false'"));
    assert!(csv("a,b\nx,1\nTotal,1\n").ok().tells("total"));
    assert!(csv("n\n1\n2\nabout 3\n").ok().tells("\"about 3\": column \"n\" is read as strings"));
}

#[test]
fn data_is_not_taken_for_a_title() {
    let frame = csv(",city\nann,Paris\nbo,Rome\n").ok();
    assert_eq!((frame.names(), frame.count()), ("_c0|city".into(), 2));
    assert_eq!(csv("a,b\n\nx,y\nz,w\n").rows(), ["x|y", "z|w"]);
    assert_eq!(csv("#,name\nx,y\n").ok().names(), "#|name");
    assert_eq!(csv("a,b\nx,y,z\np,q,r\n").error().message, "a.csv, line 2: 3 value(s), where the header has 2");
    assert!(matches!(csv("name\nLee, J\nKim, S\n").error().kind, ErrorKind::Malformed));
}

#[test]
fn one_column_is_not_split() {
    assert_eq!(csv("price\n1,5\n2,25\n").rows(), ["1.5", "2.25"]);
    assert_eq!(csv("tags\na;b\nc;d\n").rows(), ["a;b", "c;d"]);
    assert_eq!(csv("n\n1\n\"\"\n\n2\n").rows(), ["1", "~", "2"]);
}

#[test]
fn quotes_hold_separators_line_breaks_and_quotes() {
    let text = "a,b\n\"x,\r\ny\",\"say \"\"hi\"\"\"\n5\" nail,\" pad \"\n\"big\" one,\"C:\\dir\\\"\n";
    assert_eq!(csv(text).rows(), ["x,\r\ny|say \"hi\"", "5\" nail| pad ", "\"big\" one|C:\\dir\\"]);
    assert_eq!(csv("a,b\n\"say \\\"hi\\\", \\\\\",1\n").rows(), ["say \"hi\", \\|1"]);
}

#[test]
fn options_settle_the_dialect() {
    assert_eq!(csv("a::b\n1::x:y\n").option("sep", "::").rows(), ["1|x:y"]);
    assert_eq!(csv("a§b\n1§©\n").option("sep", "§").rows(), ["1|©"]);
    assert_eq!(csv("a b\n1 \"x y\"\n").option("sep", " ").rows(), ["1|x y"]);
    assert_eq!(csv("a\tb,c\n1\t2,x\n").option("delimiter", "\\t").ok().names(), "a|b,c");
    assert_eq!(csv("a,b\n'x,y',\"\n").option("quote", "'").rows(), ["x,y|\""]);
    assert_eq!(csv("a,b\n\"x,y\"\n").option("quote", "").rows(), ["\"x|y\""]);
    assert_eq!(csv("a\n\"x^\"y\"\n").option("escape", "^").rows(), ["x\"y"]);
    assert_eq!(csv("%,\"\na\n1\n%2\n3\n").option("comment", "%").rows(), ["1", "3"]);
    assert_eq!(csv("a,b~1,x\ny~2,z~").option("lineSep", "~").rows(), ["1|x\ny", "2|z"]);
    assert_eq!(csv("x,y\n\na,b\n1,2\n").option("skipRows", "2").rows(), ["1|2"]);
    assert_eq!(csv("a,b\n x ,1\n").option("ignoreLeadingWhiteSpace", "false").rows(), [" x|1"]);
}

#[test]
fn without_a_header_or_inference_columns_are_numbered_strings() {
    let outcome = csv("a,b\n01,NULL\n").option("header", "false").option("inferColumnTypes", "false").ok();
    assert_eq!((outcome.names(), outcome.types()), ("_c0|_c1".into(), vec![STRING, STRING]));
    assert_eq!(outcome.rows(), ["a|b", "01|NULL"]);
}

#[test]
fn a_repeated_name_is_refused() {
    assert!(matches!(csv("a,A\n1,2\n").error().kind, ErrorKind::DuplicateColumn));
}
