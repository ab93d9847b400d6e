//! Reads a recording, one entry at a time.

use std::fs::File;
use std::io::{BufRead, BufReader, ErrorKind, Read};
use std::path::Path;

use serde::Deserialize;
use serde_json::Value;

use super::error::{GIVE_RECORDING_HINT, MAX_LINE_BYTES, ReadError};
use super::{Entry, FORMAT, FRAME_PREFIX, Header, VERSION, decode, flat_json};

/// How a recording ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ending {
    /// With an [`End`](super::End) entry.
    Complete,
    /// Between two lines: the session was killed, or is still going.
    Unfinished,
    /// In the middle of the line with this number, counted from 1. That line is left out.
    CutOff(u64),
}

/// Iterates over the entries after the header, and stops after the first error.
///
/// It accepts gzip and zstd, UTF-16, a byte-order mark, CRLF and blank lines. It skips fields and kinds of
/// entry that it does not know.
pub struct Reader<'a> {
    input: BufReader<Box<dyn Read + 'a>>,
    header: Header,
    line: Vec<u8>,
    line_number: u64,
    ending: Ending,
    skipped: Option<(u64, u64)>,
    done: bool,
}

impl<'a> Reader<'a> {
    /// Opens a file and reads its header.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, ReadError> {
        Self::new(File::open(path).map_err(|source| ReadError::Io { line: 1, source })?)
    }

    /// Reads the header. `input` needs no buffering.
    pub fn new(input: impl Read + 'a) -> Result<Self, ReadError> {
        let mut reader = Self {
            input: BufReader::with_capacity(1 << 16, decode::to_utf8(Box::new(input))?),
            header: Header::default(),
            line: Vec::new(),
            line_number: 0,
            ending: Ending::Unfinished,
            skipped: None,
            done: false,
        };
        let has_line = reader.next_line()?;
        if !has_line {
            return Err(ReadError::Empty);
        }
        reader.header = parse_header(reader.content(), reader.line_number)?;
        Ok(reader)
    }

    /// The recording's first line.
    pub fn header(&self) -> &Header {
        &self.header
    }

    /// How the recording ends. It is final only once iteration has finished.
    pub fn ending(&self) -> Ending {
        self.ending
    }

    /// How many entries of unknown kinds have been skipped, and the line of the first. `None` if none were.
    pub fn skipped(&self) -> Option<(u64, u64)> {
        self.skipped
    }

    /// The current line without a byte-order mark, surrounding whitespace, or the NULs that a crash and the
    /// Ctrl-Z that DOS tools can leave at its end.
    fn content(&self) -> &[u8] {
        let line = self.line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&self.line);
        let end = line.iter().rposition(|byte| !matches!(byte, 0 | 0x1a | b'\t'..=b'\r' | b' '));
        line[..end.map_or(0, |end| end + 1)].trim_ascii_start()
    }

    /// Moves to the next line that is not blank. Returns whether there was one.
    fn next_line(&mut self) -> Result<bool, ReadError> {
        loop {
            self.line.clear();
            self.line_number += 1;
            let line = self.line_number;
            match self.input.by_ref().take(MAX_LINE_BYTES as u64 + 1).read_until(b'\n', &mut self.line) {
                // A decompressor reports truncated input as `UnexpectedEof`, which counts as the end of the
                // file.
                Err(source) if source.kind() != ErrorKind::UnexpectedEof => {
                    return Err(ReadError::Io { line, source });
                }
                _ if self.line.is_empty() => return Ok(false),
                _ if self.line.len() > MAX_LINE_BYTES => return Err(ReadError::TooLong { line }),
                _ if self.content().is_empty() => {}
                _ => return Ok(true),
            }
        }
    }

    fn next_entry(&mut self) -> Result<Option<Entry>, ReadError> {
        loop {
            let has_line = self.next_line()?;
            if !has_line {
                return Ok(None);
            }
            let line = self.line_number;
            match parse_entry(self.content()) {
                Ok(Some(Entry::Header(_))) => return Err(ReadError::SecondHeader { line }),
                Ok(Some(entry)) => {
                    let ended = matches!(entry, Entry::End(_));
                    self.ending = if ended { Ending::Complete } else { Ending::Unfinished };
                    return Ok(Some(entry));
                }
                Ok(None) => {
                    let (count, _first_line) = self.skipped.get_or_insert((0, line));
                    *count += 1;
                }
                Err(error) => {
                    let malformed = malformed(&error, self.content(), line);
                    let is_truncated = error.is_eof() || (!error.is_data() && !self.line.ends_with(b"\n"));
                    if !is_truncated {
                        return Err(malformed);
                    }
                    // Only the last line may be cut off.
                    let has_more = self.next_line()?;
                    if has_more {
                        return Err(malformed);
                    }
                    self.ending = Ending::CutOff(line);
                    return Ok(None);
                }
            }
        }
    }
}

impl Iterator for Reader<'_> {
    type Item = Result<Entry, ReadError>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.done {
            return None;
        }
        let next = self.next_entry().transpose();
        self.done = !matches!(next, Some(Ok(_)));
        next
    }
}

/// Parses one line. Returns `None` for an unknown type of entry, which a later release may have added.
fn parse_entry(line: &[u8]) -> serde_json::Result<Option<Entry>> {
    // The commonest entries are parsed directly, because serde buffers every field of a tagged enum, which would take
    // most of the time spent on a file.
    let text = std::str::from_utf8(line).unwrap_or_default();
    if text.starts_with(FRAME_PREFIX) {
        return parse_struct(text).map(Entry::Frame).map(Some);
    } else if text.starts_with(r#"{"type":"calls","#) {
        return parse_struct(text).map(Entry::Calls).map(Some);
    } else if text.starts_with(r#"{"type":"gpu_work","#) {
        return parse_struct(text).map(Entry::GpuWork).map(Some);
    }
    let value: Value = serde_json::from_slice(line)?;
    match Entry::deserialize(&value) {
        Err(_) if value["type"].as_str().is_some_and(is_unknown_type) => Ok(None),
        entry => entry.map(Some),
    }
}

fn parse_struct<'a, T: Deserialize<'a>>(text: &'a str) -> serde_json::Result<T> {
    flat_json::parse(text).map_or_else(|| serde_json::from_str(text), Ok)
}

/// Asks `Entry` itself, so that a new type of entry needs no second list.
fn is_unknown_type(kind: &str) -> bool {
    let tag_alone = serde_json::from_value::<Entry>(serde_json::json!({ "type": kind }));
    tag_alone.is_err_and(|error| error.to_string().starts_with("unknown variant"))
}

/// Parses the first line, or says what kind of file it seems to come from.
fn parse_header(content: &[u8], line: u64) -> Result<Header, ReadError> {
    let not_a_recording = |kind, remedy| Err(ReadError::NotARecording { line, kind, remedy });
    let malformed = |error| malformed(&error, content, line);
    let names_format = content.windows(FORMAT.len()).any(|window| window == FORMAT.as_bytes());
    let value: Value = match (serde_json::from_slice(content), content) {
        (Ok(value), _) => value,
        (Err(error), _) if error.is_eof() && names_format => {
            return not_a_recording("half a header", "record again");
        }
        (Err(_), [b'{', ..]) if names_format && content.contains(&b'\r') => {
            return not_a_recording(
                "text whose lines end in CR alone",
                "convert it with `tr '\\r' '\\n' < FILE > fixed.jsonl`",
            );
        }
        (Err(error), [b'{', ..]) if names_format => return Err(malformed(error)),
        (Err(_), b"{" | b"[") => {
            return not_a_recording(
                "JSON spread over many lines",
                "give the recording itself, with one entry a line",
            );
        }
        (Err(_), [b'<', ..]) => return not_a_recording("HTML or XML", GIVE_RECORDING_HINT),
        (Err(_), _) if content.starts_with(b"Application,") => {
            return not_a_recording("a CSV export", GIVE_RECORDING_HINT);
        }
        (Err(_), _) if std::str::from_utf8(content).is_ok() => {
            return not_a_recording("text of some other kind", GIVE_RECORDING_HINT);
        }
        (Err(_), _) => return not_a_recording("binary data", GIVE_RECORDING_HINT),
    };
    if value["format"] != FORMAT {
        let is_entry = value["type"].as_str().is_some_and(|kind| !is_unknown_type(kind));
        return if is_entry {
            not_a_recording("an entry with no header before it", "put the original's first line in front")
        } else {
            not_a_recording("JSON of some other kind", GIVE_RECORDING_HINT)
        };
    }
    match value["version"].as_u64() {
        Some(version) if version > VERSION.into() => Err(ReadError::Newer { line, version }),
        _ => serde_json::from_value(value).map_err(malformed),
    }
}

/// Converts a parse error. It drops serde's line number, which is always 1, and shortens a message that
/// quotes a long line.
fn malformed(error: &serde_json::Error, content: &[u8], line: u64) -> ReadError {
    if std::str::from_utf8(content).is_err() {
        return ReadError::NotUtf8 { line };
    }
    let text = error.to_string().replace("at line 1 column", "at column");
    ReadError::Malformed { line, reason: text.chars().take(200).collect() }
}
