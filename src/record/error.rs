//! The errors from reading a recording.

use std::io;

use super::VERSION;

/// Far longer than any entry, even a header with the longest command line that Linux accepts.
pub(super) const MAX_LINE_BYTES: usize = 4 << 20;
pub(super) const GIVE_RECORDING_HINT: &str = "give the .jsonl file that `flipscope run` wrote";

/// Why a recording cannot be read. Lines count from 1.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ReadError {
    /// The input has nothing but blank lines.
    #[error("it is empty; {GIVE_RECORDING_HINT}")]
    Empty,
    /// The input is some other kind of file.
    #[error("line {line}: this is {kind}, not a flipscope recording; {remedy}")]
    NotARecording {
        /// The line at which a header was expected.
        line: u64,
        /// What the input seems to be, such as "a zip archive".
        kind: &'static str,
        /// What the user can do about it.
        remedy: &'static str,
    },
    /// The recording's format is newer than [`VERSION`].
    #[error(
        "line {line}: the format is version {version}, and this flipscope reads up to {VERSION}; update flipscope"
    )]
    Newer {
        /// The line of the header.
        line: u64,
        /// The version that the header states.
        version: u64,
    },
    /// A line is longer than 4 MiB.
    #[error("line {line} is longer than {} MiB, which no entry is; {GIVE_RECORDING_HINT}", MAX_LINE_BYTES >> 20)]
    TooLong {
        /// The line that is too long.
        line: u64,
    },
    /// There is a second header, as when two recordings have been concatenated.
    #[error("line {line}: a second recording begins here; split the file at this line")]
    SecondHeader {
        /// The line of the second header.
        line: u64,
    },
    /// A line is not valid UTF-8.
    #[error("line {line} is not UTF-8; save the file as UTF-8 or UTF-16")]
    NotUtf8 {
        /// The line with the invalid bytes.
        line: u64,
    },
    /// A line is not valid JSON, or a field is missing or has the wrong type.
    #[error("line {line}: {reason}; fix the line, or go back to the file as it was recorded")]
    Malformed {
        /// The line that could not be parsed.
        line: u64,
        /// The parser's message, cut to 200 characters.
        reason: String,
    },
    /// The input could not be opened, read or decompressed.
    #[error("cannot read line {line}")]
    Io {
        /// The line that was being read, which is 1 if the file could not be opened.
        line: u64,
        /// The underlying error.
        source: io::Error,
    },
}
