//! Writing to standard output and standard error, for every subcommand.
//!
//! A reader that closes the pipe early, as `head` does, is not an error: the subcommand runs to its end, so
//! that its gates still decide the exit status.

use std::io::{self, ErrorKind, Write};

use anyhow::Context;

/// Writes to standard output, and reports any error other than a closed pipe.
pub fn print(text: impl AsRef<[u8]>) -> anyhow::Result<()> {
    let mut stdout = IgnoreBrokenPipe::new(io::stdout().lock());
    stdout.write_all(text.as_ref()).and_then(|()| stdout.flush()).context("cannot write to standard output")
}

/// Writes to standard error. Unlike `eprint!`, it does not panic if the terminal or the reader has gone.
pub fn print_to_stderr(text: &str) {
    let _ = io::stderr().write_all(text.as_bytes());
    super::steam::log(text);
}

/// A writer that discards its output once the reader has closed the pipe.
pub struct IgnoreBrokenPipe<W> {
    /// None once the pipe is closed.
    inner: Option<W>,
}

impl<W: Write> IgnoreBrokenPipe<W> {
    pub fn new(inner: W) -> Self {
        Self { inner: Some(inner) }
    }

    fn run<T>(&mut self, if_closed: T, operation: impl FnOnce(&mut W) -> io::Result<T>) -> io::Result<T> {
        let Some(inner) = &mut self.inner else { return Ok(if_closed) };
        match operation(inner) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => {
                self.inner = None;
                Ok(if_closed)
            }
            result => result,
        }
    }
}

impl<W: Write> Write for IgnoreBrokenPipe<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.run(bytes.len(), |inner| inner.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.run((), Write::flush)
    }
}

#[cfg(test)]
mod tests {
    use std::fs::File;

    use super::*;

    #[test]
    fn a_closed_pipe_is_not_an_error() {
        let (reader, writer) = io::pipe().unwrap();
        drop(reader);
        let mut writer = IgnoreBrokenPipe::new(writer);
        assert_eq!(writer.write(b"first").unwrap(), 5);
        assert_eq!(writer.write(b"second").unwrap(), 6);
        writer.flush().unwrap();
    }

    #[test]
    fn a_full_disk_is_an_error() {
        let mut writer = IgnoreBrokenPipe::new(File::options().write(true).open("/dev/full").unwrap());
        assert_eq!(writer.write(b"text").unwrap_err().kind(), ErrorKind::StorageFull);
    }
}
