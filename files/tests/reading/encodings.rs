//! Encodings and compression are found from the bytes.

use encoding_rs::{GBK, SHIFT_JIS, WINDOWS_1251, WINDOWS_1252};
use tarn_files::{ErrorKind, Format};

use crate::harness::{csv, file, gzip, json, read};

fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

#[test]
fn utf16_with_or_without_a_mark() {
    for (mark, order) in
        ["", "\u{feff}"].into_iter().flat_map(|mark| [(mark, u16::to_le_bytes as fn(_) -> _), (mark, u16::to_be_bytes)])
    {
        assert_eq!(csv(utf16(&format!("{mark}名前,n\n山田😀,1\n"), order)).rows(), ["山田😀|1"]);
        assert_eq!(json(utf16(&format!("{mark}{{\"a\":\"é\"}}"), order)).rows(), ["é"]);
        assert_eq!(read(Format::Text, file("a", utf16(&format!("{mark}one\r\ntwo"), order))).rows(), ["one", "two"]);
    }
}

#[test]
fn code_pages() {
    let texts = [
        (WINDOWS_1252, "Zoë Müller-François €5"),
        (WINDOWS_1251, "Привет из Москвы"),
        (SHIFT_JIS, "東京タワーの表です"),
        (GBK, "北京市朝阳区的商店"),
    ];
    for (encoding, text) in texts {
        let outcome = csv(encoding.encode(&format!("a,b\n{text},1\n")).0).ok();
        assert_eq!(outcome.rows(), [format!("{text}|1")]);
        assert!(outcome.tells(encoding.name()));
    }
    assert_eq!(csv(b"a\n\xe8\n").option("charset", "cp1250").rows(), ["č"]);
}

#[test]
fn a_code_page_that_shows_late() {
    let text = [format!("a\n{}", "plain and simple text\n".repeat(150_000)).as_bytes(), b"caf\xe9 cr\xe8me\n"].concat();
    assert_eq!(csv(text).rows().last().unwrap(), "café crème");
}

#[test]
fn a_byte_that_does_not_fit_is_an_error_with_its_line() {
    let error = csv(["a\néé\nüü\n".as_bytes(), b"\xff\n"].concat()).error();
    assert!(matches!(error.kind, ErrorKind::Encoding));
    assert_eq!(error.message, "a.csv, line 4: the bytes are not UTF-8 text");
    assert!(matches!(csv(b"a\n\xe9\n").option("encoding", "UTF-8").error().kind, ErrorKind::Encoding));
    assert!(csv(b"name\nsome text\0\n").error().message.starts_with("a.csv, line 2: a NUL"));
}

#[test]
fn gzip_members_and_zstd_frames() {
    let zstd = |text: &str| zstd::encode_all(text.as_bytes(), 1).unwrap();
    for packed in [[gzip("a\n1\n"), gzip("2\n")].concat(), [zstd("a\n1\n"), zstd("2\n")].concat()] {
        assert_eq!(csv(&packed).rows(), ["1", "2"]);
        assert!(matches!(csv(&packed[..packed.len() - 3]).error().kind, ErrorKind::Malformed));
    }
}
