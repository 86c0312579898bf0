//! Text and binary files.

use std::io;
use std::sync::Arc;

use tarn_files::{ErrorKind, Format};

use crate::harness::{Memory, file, read};

#[test]
fn text_keeps_each_line_as_it_is() {
    let text = || read(Format::Text, file("a", " a \r\n\nNULL\rb;c"));
    assert_eq!(text().rows(), [" a ", "", "NULL", "b;c"]);
    assert_eq!(text().option("lineSep", ";").rows(), [" a \r\n\nNULL\rb", "c"]);
    assert_eq!(text().option("wholeText", "true").rows(), [" a \r\n\nNULL\rb;c"]);
}

#[test]
fn a_binary_file_is_one_row() {
    let outcome = read(Format::Binary, file("/a.gz", b"\x1f\x8b")).ok();
    assert_eq!(outcome.names(), "path|modificationTime|length|content");
    assert_eq!(outcome.rows(), ["/a.gz|1970-01-02T00:00:00|2|1f8b"]);
}

#[test]
fn content_is_read_only_if_projected_and_a_failed_read_keeps_its_error() {
    let unreadable = |format| read(format, Arc::new(Memory { name: "a".into(), bytes: bytes::Bytes::new(), size: 9 }));
    assert_eq!(unreadable(Format::Binary).only(&[2, 0]).rows(), ["9|a"]);
    for format in [Format::Binary, Format::Csv, Format::Json, Format::Avro, Format::Excel] {
        let error = unreadable(format).option("ignoreCorruptFiles", "true").error();
        assert!(matches!(error.kind, ErrorKind::Io(error) if error.kind() == io::ErrorKind::PermissionDenied));
    }
}
