//! No option is ignored, and a format is found by name or content.

use tarn_files::{ErrorKind, Format};

use crate::harness::{csv, file, gzip, json};
use crate::{avro, workbooks};

#[test]
fn an_unknown_option_is_refused_with_the_nearest() {
    let error = csv("a\n").option("delimeter", ";").error();
    assert_eq!(error.message, "the option delimeter is not supported for csv files");
    assert_eq!(error.hint.unwrap(), "Did you mean delimiter?");
    assert!(matches!(json("{}").option("header", "true").error().kind, ErrorKind::Unsupported));
}

#[test]
fn a_bad_value_is_refused_by_name() {
    let options = [
        ("header", "maybe"),
        ("mode", "lax"),
        ("quote", "ab"),
        ("sep", ""),
        ("sep", "\""),
        ("locale", "xx"),
        ("encoding", "x"),
    ];
    for (name, value) in options {
        let error = csv("a\n").option(name, value).error();
        assert!(matches!(error.kind, ErrorKind::InvalidOption) && error.message.contains(name), "{error}");
    }
}

#[test]
fn a_format_is_found_by_extension_then_by_content() {
    let of = |name, bytes: &[u8]| Format::of(&*file(name, bytes)).unwrap();
    assert_eq!(of("/x/A.NDJSON.gz", b""), Some(Format::Json));
    assert_eq!(of("a.txt", b"a,b\n1,2\n"), Some(Format::Text));
    assert_eq!(of("/v1.2/part", &gzip(" [\n{\"a\": 1}]")), Some(Format::Json));
    assert_eq!(of("a.dat", b"a;b\n1;2\n"), Some(Format::Csv));
    assert_eq!(of("a.log", b"[info] started\n[info] done\n"), Some(Format::Text));
    assert_eq!(of("a", &avro::sample()), Some(Format::Avro));
    assert_eq!(of("a", &workbooks::sample()), Some(Format::Excel));
    assert_eq!(of("a", b"PAR1\x15\0\x15"), None);
    assert_eq!(Format::named("binaryFile"), Some(Format::Binary));
}
