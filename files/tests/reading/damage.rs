//! A file that is cut short or changed at random gives rows or an error, and never a panic.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use tarn_files::Format;

use crate::harness::{file, gzip, read};
use crate::{avro, workbooks};

const TABLE: &str = "Title\n\nid;name;day;n\r\n1;\"é\"\"\n😀\";31/01/2024 1:05 PM;1.234,5\n-2;\\N;3 Feb 24;(1e3)\n";
const RECORDS: &str = r#"{"a": [1, {"b": "é\u00e9"}], "c": {"d": -1.5e3}}
[{"c": null, "e": true}, {"a": []}]"#;

fn damaged(sample: &[u8], random: &mut StdRng) -> Vec<u8> {
    let mut bytes = sample.to_vec();
    for _ in 0..random.random_range(1..4) {
        let at = random.random_range(0..bytes.len());
        match random.random_range(0..5) {
            0 => bytes.truncate(at + 1),
            1 => bytes[at] = random.random(),
            2 => bytes[at] = *sample.choose(random).unwrap(),
            3 => bytes.insert(at, *b"\"\\\n\r,;{}[]:.-e09 ".choose(random).unwrap()),
            _ => bytes = [&bytes[..=at], &bytes[random.random_range(0..bytes.len())..]].concat(),
        }
    }
    bytes
}

#[test]
fn no_damage_causes_a_panic() {
    let samples = [
        (Format::Csv, TABLE.into()),
        (Format::Csv, TABLE.encode_utf16().flat_map(u16::to_le_bytes).collect()),
        (Format::Csv, gzip(TABLE)),
        (Format::Json, RECORDS.into()),
        (Format::Avro, avro::sample()),
        (Format::Excel, workbooks::sample()),
    ];
    let options = [("mode", "FAILFAST"), ("mode", "PERMISSIVE"), ("mode", "DROPMALFORMED"), ("rescuedDataColumn", "r")];
    let mut random = StdRng::seed_from_u64(1);
    for (format, sample) in samples {
        let mut refused = 0;
        for (name, value) in options.into_iter().cycle().take(600) {
            let bytes = damaged(&sample, &mut random);
            let alone = read(format, file("b", &bytes));
            for read in [alone, read(format, file("a", &sample)).and_unsurveyed("b", &bytes)] {
                refused += usize::from(read.option(name, value).run().is_err());
            }
        }
        assert!((1..1200).contains(&refused), "{format:?}: {refused}");
    }
}
