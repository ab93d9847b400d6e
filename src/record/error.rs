//! What can be wrong with a recording.

use std::io;

use super::VERSION;

/// No entry comes near this, not even a header with the longest command line that Linux takes.
pub(super) const LONGEST_LINE: usize = 4 << 20;
pub(super) const RECORD_ONE: &str = "give the .jsonl file that `flipscope run` wrote";

/// Why a recording cannot be read. Lines count from 1.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ReadError {
    #[error("it is empty; {RECORD_ONE}")]
    Empty,
    #[error("line {line}: this is {kind}, not a flipscope recording; {remedy}")]
    NotARecording { line: u64, kind: &'static str, remedy: &'static str },
    #[error(
        "line {line}: the format is version {version}, and this flipscope reads up to {VERSION}; update flipscope"
    )]
    Newer { line: u64, version: u64 },
    #[error("line {line} is longer than {} MiB, which no entry is; {RECORD_ONE}", LONGEST_LINE >> 20)]
    TooLong { line: u64 },
    #[error("line {line}: a second recording begins here; split the file at this line")]
    SecondHeader { line: u64 },
    #[error("line {line} is not UTF-8; save the file as UTF-8 or UTF-16")]
    NotUtf8 { line: u64 },
    #[error("line {line}: {reason}; mend the line, or go back to the file as it was recorded")]
    Malformed { line: u64, reason: String },
    #[error("cannot read line {line}")]
    Io { line: u64, source: io::Error },
}
