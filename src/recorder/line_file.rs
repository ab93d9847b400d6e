//! Appends whole lines to a recording, compressed or not, so that it can be read after each write.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Seek, SeekFrom, Write};
use std::path::Path;

use zstd::stream::raw::CParameter;
use zstd::stream::write::Encoder;
use zstd::zstd_safe::Strategy;

/// The header of an empty block that ends a zstd frame. <https://www.rfc-editor.org/rfc/rfc8878#section-3.1.1.2>
const LAST_BLOCK: [u8; 3] = [1, 0, 0];

/// Lines differ mostly in their digits, where a short or distant match costs more than it saves. These settings come
/// within a tenth of level 19 at a fiftieth of its time.
const ZSTD_PARAMETERS: [CParameter; 6] = [
    CParameter::Strategy(Strategy::ZSTD_lazy2),
    CParameter::MinMatch(6),
    CParameter::WindowLog(14),
    CParameter::HashLog(14),
    CParameter::ChainLog(14),
    CParameter::SearchLog(4),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    None,
    Zstd,
}

impl Compression {
    pub fn of(path: &Path) -> Self {
        let is_zstd = path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("zst"));
        if is_zstd { Self::Zstd } else { Self::None }
    }

    /// Reads the lines back.
    pub fn reader<'a>(self, input: impl BufRead + 'a) -> io::Result<Box<dyn BufRead + 'a>> {
        Ok(match self {
            Self::None => Box::new(input),
            Self::Zstd => Box::new(BufReader::new(zstd::Decoder::with_buffer(input)?)),
        })
    }
}

pub struct LineFile {
    file: File,
    compression: Compression,
    can_truncate: bool,
    /// The number of bytes in the writes that succeeded.
    length: u64,
    /// A failed write could not be undone, so nothing may be written after what could be part of a line.
    has_partial_line: bool,
    /// Whether the file ends inside a zstd frame.
    is_in_frame: bool,
    /// What can continue that frame.
    encoder: Option<Encoder<'static, Vec<u8>>>,
}

impl LineFile {
    /// `file` must be empty.
    pub fn new(file: File, compression: Compression, can_truncate: bool) -> Self {
        Self {
            file,
            compression,
            can_truncate,
            length: 0,
            has_partial_line: false,
            is_in_frame: false,
            encoder: None,
        }
    }

    pub fn length(&self) -> u64 {
        self.length
    }

    /// After an error none of `lines` is in the file, if that can be truncated.
    pub fn append(&mut self, lines: &[u8]) -> io::Result<()> {
        if self.compression == Compression::None || lines.is_empty() {
            return self.write(lines);
        }
        // The encoder is put back only after a success, because later blocks would refer to the lines that were lost.
        let mut encoder = match self.encoder.take() {
            Some(encoder) => encoder,
            None => self.end_frame().and_then(|()| new_encoder())?,
        };
        encoder.write_all(lines)?;
        encoder.flush()?;
        self.write(encoder.get_ref())?;
        encoder.get_mut().clear();
        self.encoder = Some(encoder);
        self.is_in_frame = true;
        Ok(())
    }

    /// Makes the file complete, so that what is appended later can be read without what is there now.
    pub fn end_frame(&mut self) -> io::Result<()> {
        self.encoder = None;
        if self.is_in_frame {
            self.write(&LAST_BLOCK)?;
            self.is_in_frame = false;
        }
        Ok(())
    }

    /// Goes on in `file`, which ends in the same bytes as the old one.
    pub fn move_to(&mut self, mut file: File) -> io::Result<()> {
        self.length = file.seek(SeekFrom::End(0))?;
        self.file = file;
        Ok(())
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        if self.has_partial_line {
            return Err(io::ErrorKind::BrokenPipe.into());
        }
        if let Err(error) = self.file.write_all(bytes) {
            self.has_partial_line = !self.can_truncate || self.undo_write().is_err();
            return Err(error);
        }
        self.length += bytes.len() as u64;
        Ok(())
    }

    fn undo_write(&mut self) -> io::Result<()> {
        self.file.set_len(self.length)?;
        self.file.seek(SeekFrom::Start(self.length)).map(drop)
    }
}

fn new_encoder() -> io::Result<Encoder<'static, Vec<u8>>> {
    let mut encoder = Encoder::new(Vec::new(), 0)?;
    ZSTD_PARAMETERS.into_iter().try_for_each(|parameter| encoder.set_parameter(parameter))?;
    Ok(encoder)
}
