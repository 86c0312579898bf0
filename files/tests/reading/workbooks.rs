//! Excel workbooks, put together from their XML.

use std::io::{Cursor, Write};

use arrow_schema::DataType::{Boolean, Date32, Float64, Int32, Int64};
use tarn_files::{ErrorKind, Format};
use zip::CompressionMethod;
use zip::write::{SimpleFileOptions, ZipWriter};

use crate::harness::{LOCAL, Read, STRING, file, read};

fn excel(bytes: impl AsRef<[u8]>) -> Read {
    read(Format::Excel, file("a.xlsx", bytes))
}

/// Rows are lines, and cells lie between bars. `=5` is a number, `=5@1` has style 1, and `<...` is XML as it stands.
fn sheet(rows: &str) -> String {
    let cell = |(column, text): (u8, &str), row: usize| {
        let at = format!("r=\"{}{row}\"", char::from(column));
        match text.strip_prefix('=').map(|number| number.split_once('@').unwrap_or((number, "0"))) {
            Some((number, style)) => format!("<c {at} s=\"{style}\"><f>1+1</f><v>{number}</v></c>"),
            None if text.is_empty() || text.starts_with('<') => text.to_owned(),
            None => format!("<c {at} t=\"inlineStr\"><is><t>{text}</t></is></c>"),
        }
    };
    let row = |(row, line): (usize, &str)| {
        format!(
            "<row r=\"{row}\">{}</row>",
            (b'A'..).zip(line.split('|')).map(|text| cell(text, row)).collect::<String>()
        )
    };
    format!("<worksheet><sheetData>{}</sheetData></worksheet>", (1..).zip(rows.lines()).map(row).collect::<String>())
}

fn workbook(properties: &str, sheets: &[(&str, &str)]) -> Vec<u8> {
    zipped(parts(properties, sheets), CompressionMethod::Stored)
}

fn parts(properties: &str, sheets: &[(&str, &str)]) -> Vec<(String, String)> {
    let link =
        |id: &str, kind: &str, part: &str| format!(r#"<Relationship Id="{id}" Type="x/{kind}" Target="{part}"/>"#);
    let mut links = link("a", "styles", "styles.xml") + &link("b", "sharedStrings", "/xl/strings.xml");
    let (mut listed, mut parts) = (String::new(), Vec::new());
    for (name, rows) in sheets {
        listed += &format!(r#"<sheet name="{name}" r:id="{name}"/>"#);
        links += &link(name, "worksheet", &format!("{name}.xml"));
        parts.push((format!("xl/{name}.xml"), sheet(rows)));
    }
    let styles = r#"<styleSheet><numFmt numFmtId="164" formatCode="00000"/><numFmt numFmtId="165" formatCode="0.0 &quot;days&quot;"/>
        <cellXfs><xf/><xf numFmtId="14"/><xf numFmtId="22"/><xf numFmtId="164"/><xf numFmtId="165"/><xf numFmtId="20"/></cellXfs></styleSheet>"#;
    let strings =
        "<sst><si><r><t>R&amp;</t></r><r><t>D_x000A_</t></r><rPh><t>guide</t></rPh><r><t>é</t></r></si></sst>";
    parts.extend([
        ("_rels/.rels".into(), format!("<r>{}</r>", link("a", "officeDocument", "xl/book.xml"))),
        ("xl/_rels/book.xml.rels".into(), format!("<r>{links}</r>")),
        ("xl/book.xml".into(), format!("<workbook><workbookPr {properties}/>{listed}</workbook>")),
        ("xl/styles.xml".into(), styles.into()),
        ("xl/strings.xml".into(), strings.into()),
    ]);
    parts
}

fn zipped(parts: Vec<(String, String)>, method: CompressionMethod) -> Vec<u8> {
    let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, xml) in parts {
        zip.start_file(name, SimpleFileOptions::default().compression_method(method)).unwrap();
        zip.write_all(xml.as_bytes()).unwrap();
    }
    zip.finish().unwrap().into_inner()
}

/// A compressed workbook of one sheet, with pieces of its XML replaced.
fn edited(rows: &str, edits: &[(&str, &str)]) -> Read {
    let mut parts = parts("", &[("S", rows)]);
    for (old, new) in edits {
        let (_, xml) = parts.iter_mut().find(|(_, xml)| xml.contains(old)).unwrap();
        *xml = xml.replace(old, new);
    }
    excel(zipped(parts, CompressionMethod::Deflated))
}

pub fn sample() -> Vec<u8> {
    let rows = r#"Staff

|id|name|ok|day|at|zip|n|time
|=1|<c t="s"><v>0</v></c>|<c t="b"><v>1</v></c>|=45322@1|=45322.75@2|=501@3|=1.234@4|=0.5@5

|2| Jo |no|01.02.2024|||2,5
|=3|||||=12345@3|=1.1000000000000001"#;
    workbook("", &[("Staff", &rows.replace("|no|", "|false|"))])
}

#[test]
fn titles_dates_and_numbers_stored_as_text() {
    let outcome = excel(sample()).ok();
    assert_eq!(outcome.names(), "id|name|ok|day|at|zip|n|time");
    assert_eq!(outcome.types(), [Int32, STRING, Boolean, Date32, LOCAL, STRING, Float64, STRING]);
    let first = "1|R&D\né|true|2024-01-31|2024-01-31T18:00:00|00501|1.234|12:00:00";
    assert_eq!(outcome.rows(), [first, "2|Jo|false|2024-02-01|~|~|2.5|~", "3|~|~|~|~|12345|1.1|~"]);
}

#[test]
fn a_long_id_keeps_every_digit() {
    let outcome = excel(workbook("", &[("S", "id\n=1234567890123456789\n=9007199254740993")])).ok();
    assert_eq!(outcome.types(), [Int64]);
    assert_eq!(outcome.rows(), ["1234567890123456789", "9007199254740993"]);
}

#[test]
fn dates_may_count_from_1904() {
    assert_eq!(excel(workbook("date1904=\"1\"", &[("S", "day\n=43860@1")])).rows(), ["2024-01-31"]);
}

#[test]
fn a_sheet_and_a_range_can_be_chosen() {
    let book =
        || excel(workbook("", &[("Blank", ""), ("First", "a\n=1"), ("Q1", "x|y|z\n=1|=2|=3\n=4|=5|=6\n=7|=8|=9")]));
    assert!(book().rows() == ["1"] && book().ok().tells("\"First\""));
    assert_eq!(book().option("dataAddress", "q1").ok().names(), "x|y|z");
    assert_eq!(book().option("dataAddress", "'Q1'!B2:C3").option("headerRows", "0").rows(), ["2|3", "5|6"]);
    assert!(book().option("dataAddress", "Other").error().hint.unwrap().contains("\"Q1\""));
}

#[test]
fn a_bad_value_is_named_by_its_row() {
    let error = excel(sample()).hints(&[("n", Int32)]).error();
    assert_eq!(error.message, "a.xlsx, row 4, column \"n\": \"1.234\" would lose digits as INT");
}

#[test]
fn damage_is_found() {
    let mut bytes = workbook("", &[("S", "a\n=123456")]);
    let digit = bytes.windows(6).position(|window| window == b"123456").unwrap();
    bytes[digit] = b'9';
    assert!(matches!(excel(bytes).error().kind, ErrorKind::Malformed));
    assert!(matches!(excel(workbook("", &[("S", &"<x>".repeat(1000))])).error().kind, ErrorKind::TooLarge));
}

#[test]
fn a_string_that_is_not_in_the_table_is_damage() {
    for index in ["1", "x"] {
        let rows = format!("a\n<c t=\"s\"><v>{index}</v></c>");
        assert!(matches!(excel(workbook("", &[("S", &rows)])).error().kind, ErrorKind::Malformed));
    }
}

#[test]
fn the_stated_dimension_is_ignored() {
    for range in ["A1", "A1:XFD1048576"] {
        let stated = format!("<dimension ref=\"{range}\"/><sheetData>");
        assert_eq!(edited("a|b\n=1|=2", &[("<sheetData>", &stated)]).rows(), ["1|2"]);
    }
}

#[test]
fn a_cell_that_unpacks_to_too_much_is_refused() {
    let error = edited("a\nbomb", &[("bomb", &"x".repeat(65 << 20))]).error();
    assert!(matches!(error.kind, ErrorKind::TooLarge), "{error}");
}

/// A copy for each use would take 100 GB.
#[test]
fn a_long_name_is_not_copied_for_each_use() {
    let (name, uses) = ("x".repeat(2 << 20), 50_000);
    let font =
        format!("<fonts><font><name val=\"{name}\"/></font></fonts><cellXfs>{}", "<xf fontId=\"0\"/>".repeat(uses));
    assert_eq!(edited("a\n=1", &[("<cellXfs>", &font)]).rows(), ["1"]);

    let link = format!("<Relationship Id=\"long\" Type=\"x/worksheet\" Target=\"{name}\"/><Relationship Id=\"S\"");
    let sheets = "<sheet name=\"T\" r:id=\"long\"/>".repeat(uses) + "</workbook>";
    assert_eq!(edited("a\n=1", &[("<Relationship Id=\"S\"", &link), ("</workbook>", &sheets)]).rows(), ["1"]);
}
