//! Tests the reader on the version 1 fixture, and on compressed, re-encoded, truncated and damaged copies of
//! it.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;

use super::{Ending, Entry, ReadError, Reader};

const FIXTURE: &str = include_str!("../../tests/fixtures/version-1.jsonl");

fn read(bytes: &[u8]) -> Result<(Vec<Entry>, Ending), ReadError> {
    let mut reader = Reader::new(bytes)?;
    Ok((reader.by_ref().collect::<Result<_, _>>()?, reader.ending()))
}

fn error_message(bytes: &[u8]) -> String {
    read(bytes).expect_err("it should be refused").to_string()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = zstd::Encoder::new(Vec::new(), 1).unwrap();
    encoder.include_checksum(true).unwrap();
    for block in bytes.chunks(4_096) {
        encoder.write_all(block).and_then(|()| encoder.flush()).unwrap();
    }
    encoder.finish().unwrap()
}

fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(order).collect()
}

#[test]
fn the_fixture_is_written_back_as_it_was_read() {
    let reader = Reader::new(FIXTURE.as_bytes()).unwrap();
    let mut written = Vec::new();
    Entry::Header(reader.header().clone()).write_line(&mut written).unwrap();
    reader.for_each(|entry| entry.unwrap().write_line(&mut written).unwrap());
    assert_eq!(String::from_utf8(written).unwrap(), FIXTURE);
}

#[test]
fn every_encoding_gives_the_same_entries() {
    let original = read(FIXTURE.as_bytes()).unwrap();
    assert_eq!((original.0.len(), original.1), (FIXTURE.lines().count() - 1, Ending::Complete));
    let plain = FIXTURE.as_bytes();
    let with_bom = format!("\u{feff}{}", FIXTURE.replace('\n', "\r\n"));
    let (front, back) = plain.split_at(plain.len() / 2);
    let forms = [
        ("gzip", gzip(plain)),
        ("gzip in two members", [gzip(front), gzip(back)].concat()),
        ("gzip twice", gzip(&gzip(plain))),
        ("zstd", zstd(plain)),
        (
            "zstd as pzstd writes it",
            [b"\x50\x2a\x4d\x18\x02\0\0\0ab".to_vec(), zstd(front), zstd(back)].concat(),
        ),
        ("a byte-order mark and CRLF", with_bom.clone().into()),
        ("UTF-16 LE", utf16(&with_bom, u16::to_le_bytes)),
        ("UTF-16 BE", utf16(&with_bom, u16::to_be_bytes)),
        ("UTF-16 LE, unmarked", utf16(FIXTURE, u16::to_le_bytes)),
        ("UTF-16 BE, unmarked", utf16(FIXTURE, u16::to_be_bytes)),
        ("UTF-16 in gzip", gzip(&utf16(&with_bom, u16::to_le_bytes))),
        ("blank lines", format!("\n \n{}", FIXTURE.replace('\n', "\n\t\n\n")).into()),
        ("no last newline", FIXTURE.trim_end().into()),
        ("NULs after a crash", [plain, &[0; 4_096]].concat()),
        ("spaces", FIXTURE.replace("\":", "\": ").replace('\n', " \n  ").into()),
        ("unknown fields", FIXTURE.replace("}\n", ",\"new\":{\"a\":[1.5,null]}}\n").into()),
        ("unknown fields first", FIXTURE.replace("{\"type\"", "{\"new\":1,\"type\"").into()),
        ("unknown entries", FIXTURE.replace('\n', "\n{\"type\":\"weather\"}\n").into()),
    ];
    for (form, bytes) in forms {
        assert!(read(&bytes).unwrap_or_else(|error| panic!("{form}: {error}")) == original, "{form}");
    }
}

#[test]
fn a_file_truncated_anywhere_keeps_every_complete_line() {
    let (all, _) = read(FIXTURE.as_bytes()).unwrap();
    let header = FIXTURE.find('\n').unwrap();
    for length in (header..header + 1_500).chain(FIXTURE.len() - 100..FIXTURE.len() - 1) {
        let bytes = &FIXTURE.as_bytes()[..length];
        let complete_lines = FIXTURE.as_bytes()[..=length].iter().filter(|&&byte| byte == b'\n').count();
        let between_lines = FIXTURE.as_bytes()[length - 1..=length].contains(&b'\n');
        let ending =
            if between_lines { Ending::Unfinished } else { Ending::CutOff(complete_lines as u64 + 1) };
        assert_eq!(read(bytes).unwrap(), (all[..complete_lines - 1].to_vec(), ending), "at {length}");
    }
}

#[test]
fn a_truncated_compressed_file_keeps_what_can_be_unpacked() {
    let (header, rest) = FIXTURE.split_once('\n').unwrap();
    let body = &rest[..rest.trim_end().rfind('\n').unwrap() + 1];
    let long = format!("{header}\n{}", body.repeat(300_000 / body.len() + 1));
    let (all, _) = read(long.as_bytes()).unwrap();
    for packed in [gzip(long.as_bytes()), zstd(long.as_bytes())] {
        let (entries, ending) = read(&packed[..packed.len() - 200]).unwrap();
        assert!(entries.len() > all.len() / 2 && all.starts_with(&entries), "{}", entries.len());
        assert_ne!(ending, Ending::Complete);
    }
}

#[test]
fn each_read_error_gives_its_cause_and_its_line() {
    let lines: Vec<_> = FIXTURE.lines().collect();
    let with_third = |line: &str| [lines[0], lines[1], line, lines[3]].join("\n").into_bytes();
    let cases: [(Vec<u8>, &str); 14] = [
        (b" \n".into(), "it is empty"),
        (FIXTURE.replacen("\"version\":1", "\"version\":2", 1).into(), "line 1: the format is version 2"),
        (b"\n\x89PNG\r\n".into(), "line 2: this is binary data"),
        (b"\xfd7zXZ\0\0".into(), "an xz file"),
        (b"Application,ProcessID\n".into(), "a CSV export"),
        (b"{\n  \"surfaces\": []\n}".into(), "JSON spread over many lines"),
        (b"{\"a\":1}\n".into(), "JSON of some other kind"),
        (lines[1..].join("\n").into(), "no header"),
        (lines[0][..80].into(), "half a header"),
        (FIXTURE.replace('\n', "\r").into(), "CR alone"),
        (with_third("{\"type\":\"frame\",\"surf"), "line 3: EOF"),
        (with_third("{\"type\":\"loss\"}"), "line 3: missing field `entries`"),
        ([lines[0].as_bytes(), b"\n{\"app\":\"\xe9\"}\n"].concat(), "line 2 is not UTF-8"),
        (with_third(lines[0]), "line 3: a second recording"),
    ];
    for (bytes, expected) in cases {
        assert!(error_message(&bytes).contains(expected), "{:?} lacks {expected:?}", error_message(&bytes));
    }
}

#[test]
fn an_endless_line_is_refused_without_being_read() {
    use std::io::{Read, repeat};
    assert!(matches!(Reader::new(repeat(b'x')), Err(ReadError::TooLong { line: 1 })));
    let error = Reader::new(FIXTURE.as_bytes().chain(repeat(b'7'))).unwrap().last();
    assert!(
        matches!(error, Some(Err(ReadError::TooLong { line })) if line == FIXTURE.lines().count() as u64 + 1)
    );
}

#[test]
fn damaged_compressed_data_is_an_error() {
    for mut packed in [gzip(FIXTURE.as_bytes()), zstd(FIXTURE.as_bytes())] {
        let middle = packed.len() / 2;
        packed[middle] ^= 0x10;
        assert!(read(&packed).is_err());
    }
}

#[test]
fn mangled_bytes_never_panic() {
    let mut random = fastrand::Rng::with_seed(8);
    let short: String = FIXTURE.split_inclusive('\n').take(6).collect();
    let seeds =
        [gzip(short.as_bytes()), zstd(short.as_bytes()), utf16(&short, u16::to_le_bytes), short.into()];
    let mut outcomes = [0; 2];
    for _ in 0..4_000 {
        let mut bytes = seeds[random.usize(..seeds.len())].clone();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..=bytes.len());
            match random.u8(..4) {
                0 => bytes.insert(at, random.u8(..)),
                1 => bytes.truncate(at),
                2 => drop(bytes.drain(at..bytes.len().min(at + random.usize(..40)))),
                _ => bytes.iter_mut().skip(at).take(1).for_each(|byte| *byte ^= 1 << random.u8(..8)),
            }
        }
        outcomes[usize::from(read(&bytes).is_ok())] += 1;
    }
    assert!(outcomes.iter().all(|&count| count > 100), "{outcomes:?}");
}
