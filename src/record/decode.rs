//! Undoes what happens to a file as it is passed around: compression, and another text encoding.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

use super::ReadError;

type Bytes<'a> = Box<dyn Read + 'a>;

/// A download can come back compressed twice; a file that unpacks to itself must not hold us for ever.
const MOST_LAYERS: usize = 3;
/// Enough to reach the mark of a tar archive.
const SNIFF: u64 = 262;

const UNPACK: &str = "unpack it first; only gzip and zstd are read as they are";
const OTHER_KINDS: [(usize, &[u8], &str, &str); 8] = [
    (0, b"\xfd7zXZ\0", "an xz file", UNPACK),
    (0, b"BZh", "a bzip2 file", UNPACK),
    (0, b"PK\x03\x04", "a zip archive", UNPACK),
    (0, b"7z\xbc\xaf", "a 7z archive", UNPACK),
    (257, b"ustar", "a tar archive", UNPACK),
    (0, b"\xff\xfe\0\0", "UTF-32 text", "save it as UTF-8"),
    (0, b"\0\0\xfe\xff", "UTF-32 text", "save it as UTF-8"),
    (0, b"\x7fELF", "a program", "record it with `flipscope run -- PROGRAM`"),
];

/// The input as UTF-8 without a byte-order mark.
pub fn text<'a>(mut input: Bytes<'a>) -> Result<Bytes<'a>, ReadError> {
    for _ in 0..=MOST_LAYERS {
        let mut start = Vec::new();
        // Whatever goes wrong after some bytes will go wrong again, once those have been used.
        if let Err(source) = input.by_ref().take(SNIFF).read_to_end(&mut start)
            && start.is_empty()
        {
            return Err(ReadError::Io { line: 1, source });
        }
        let is_at = |at: usize, mark: &[u8]| start.get(at..).is_some_and(|rest| rest.starts_with(mark));
        if let Some((_, _, kind, remedy)) = OTHER_KINDS.into_iter().find(|&(at, mark, ..)| is_at(at, mark)) {
            return Err(ReadError::NotARecording { line: 1, kind, remedy });
        }
        let whole = |mark: &[u8], input: Bytes<'a>| Cursor::new([mark, &start].concat()).chain(input);
        let utf16 =
            |input| Ok(Box::new(DecodeReaderBytesBuilder::new().strip_bom(true).build(input)) as Bytes);
        input = match start[..] {
            [0x1f, 0x8b, ..] => Box::new(MultiGzDecoder::new(whole(b"", input))),
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                Box::new(Zstd { source: BufReader::new(whole(b"", input)), frame: None, cut: false })
            }
            [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => return utf16(whole(b"", input)),
            [1..=255, 0, 1..=255, 0, ..] => return utf16(whole(b"\xff\xfe", input)),
            [0, 1..=255, 0, 1..=255, ..] => return utf16(whole(b"\xfe\xff", input)),
            _ => return Ok(Box::new(whole(b"", input))),
        };
    }
    Err(ReadError::NotARecording { line: 1, kind: "compressed over and over", remedy: "unpack it first" })
}

/// Reads every frame of a zstd stream, where the crate's own reader stops after the first.
struct Zstd<R> {
    source: BufReader<R>,
    frame: Option<Box<FrameDecoder>>,
    /// The stream ended inside a frame.
    cut: bool,
}

/// The header of an empty, uncompressed block that is the last of its frame, and room for a checksum.
const LAST_BLOCK: [u8; 7] = [1, 0, 0, 0, 0, 0, 0];

impl<R: Read> Read for Zstd<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let damaged =
            |error| io::Error::new(io::ErrorKind::InvalidData, format!("damaged zstd data ({error})"));
        loop {
            match &mut self.frame {
                Some(frame) if frame.can_collect() > 0 => return frame.read(buffer),
                _ if self.cut => return Err(io::ErrorKind::UnexpectedEof.into()),
                Some(frame) if !frame.is_finished() => {
                    let one_block = || BlockDecodingStrategy::UptoBlocks(1);
                    if let Err(error) = frame.decode_blocks(&mut self.source, one_block()) {
                        if !self.source.fill_buf()?.is_empty() {
                            return Err(damaged(error));
                        }
                        // The decoder holds back a window of good data until its frame ends, so end it.
                        let _ = frame.decode_blocks(&LAST_BLOCK[..], one_block());
                        self.cut = true;
                    }
                }
                Some(frame) => {
                    let stated = frame.get_checksum_from_data();
                    if stated.is_some() && stated != frame.get_calculated_checksum() {
                        return Err(io::Error::new(io::ErrorKind::InvalidData, "the zstd checksum is wrong"));
                    }
                    self.frame = None;
                }
                None if self.source.fill_buf()?.is_empty() => return Ok(0),
                None => {
                    let mut frame = Box::new(FrameDecoder::new());
                    match frame.reset(&mut self.source) {
                        Ok(()) => self.frame = Some(frame),
                        Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
                            length,
                            ..
                        })) => _ = io::copy(&mut self.source.by_ref().take(length.into()), &mut io::sink())?,
                        Err(error) => return Err(damaged(error)),
                    }
                }
            }
        }
    }
}
