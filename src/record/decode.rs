//! Detects and undoes compression and UTF-16, so that the reader gets plain UTF-8.

use std::io::{Cursor, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

use super::ReadError;

type ByteStream<'a> = Box<dyn Read + 'a>;

/// A downloaded file can be compressed twice. The limit stops a file that unpacks to itself from looping for
/// ever.
const MAX_COMPRESSION_LAYERS: usize = 3;
/// How many bytes are read to detect the format. It is enough to reach a tar archive's signature.
const SNIFF_LEN: u64 = 262;

const UNPACK_HINT: &str = "unpack it first; only gzip and zstd are read as they are";
/// Each has the offset of its signature, the signature, its description and what the user can do.
const UNSUPPORTED_FORMATS: [(usize, &[u8], &str, &str); 8] = [
    (0, b"\xfd7zXZ\0", "an xz file", UNPACK_HINT),
    (0, b"BZh", "a bzip2 file", UNPACK_HINT),
    (0, b"PK\x03\x04", "a zip archive", UNPACK_HINT),
    (0, b"7z\xbc\xaf", "a 7z archive", UNPACK_HINT),
    (257, b"ustar", "a tar archive", UNPACK_HINT),
    (0, b"\xff\xfe\0\0", "UTF-32 text", "save it as UTF-8"),
    (0, b"\0\0\xfe\xff", "UTF-32 text", "save it as UTF-8"),
    (0, b"\x7fELF", "a program", "record it with `flipscope run -- FILE`"),
];

/// The input as UTF-8 without a byte-order mark.
pub fn to_utf8<'a>(mut input: ByteStream<'a>) -> Result<ByteStream<'a>, ReadError> {
    for _ in 0..=MAX_COMPRESSION_LAYERS {
        let mut start = Vec::new();
        let sniffed = input.by_ref().take(SNIFF_LEN).read_to_end(&mut start);
        // An error after some bytes is ignored here, because it will occur again once those have been
        // consumed.
        if let Err(source) = sniffed
            && start.is_empty()
        {
            return Err(ReadError::Io { line: 1, source });
        }
        let is_at =
            |at: usize, signature: &[u8]| start.get(at..).is_some_and(|rest| rest.starts_with(signature));
        if let Some((_, _, kind, remedy)) =
            UNSUPPORTED_FORMATS.into_iter().find(|&(at, signature, ..)| is_at(at, signature))
        {
            return Err(ReadError::NotARecording { line: 1, kind, remedy });
        }
        // Puts the sniffed bytes back, after a byte-order mark if the input lacks one.
        let rewound = |bom: &[u8], input: ByteStream<'a>| Cursor::new([bom, &start].concat()).chain(input);
        let utf16 =
            |input| Ok(Box::new(DecodeReaderBytesBuilder::new().strip_bom(true).build(input)) as ByteStream);
        input = match start[..] {
            [0x1f, 0x8b, ..] => Box::new(MultiGzDecoder::new(rewound(b"", input))),
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                let decoder = zstd::Decoder::new(rewound(b"", input));
                Box::new(decoder.map_err(|source| ReadError::Io { line: 1, source })?)
            }
            [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => return utf16(rewound(b"", input)),
            [1..=255, 0, 1..=255, 0, ..] => return utf16(rewound(b"\xff\xfe", input)),
            [0, 1..=255, 0, 1..=255, ..] => return utf16(rewound(b"\xfe\xff", input)),
            _ => return Ok(Box::new(rewound(b"", input))),
        };
    }
    Err(ReadError::NotARecording { line: 1, kind: "compressed over and over", remedy: "unpack it first" })
}
