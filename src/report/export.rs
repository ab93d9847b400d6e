//! What the forms that go frame by frame have in common.

use std::io;

use super::Summary;
use crate::analysis::Judgement;
use crate::record::{Frame, Input, Surface};

/// Is given a recording piece by piece, and then its summary.
pub trait Export {
    fn surface(&mut self, _surface: &Surface) -> io::Result<()> {
        Ok(())
    }

    fn input(&mut self, _input: &Input) -> io::Result<()> {
        Ok(())
    }

    fn frame(&mut self, _frame: &Frame, _judgement: &Judgement) -> io::Result<()> {
        Ok(())
    }

    fn finish(self: Box<Self>, summary: &Summary) -> anyhow::Result<()>;
}

/// The summary alone.
pub struct Plain<W> {
    pub output: W,
    pub json: bool,
}

impl<W: io::Write> Export for Plain<W> {
    fn finish(mut self: Box<Self>, summary: &Summary) -> anyhow::Result<()> {
        let text = if self.json { summary.to_json() + "\n" } else { summary.to_string() };
        Ok(self.output.write_all(text.as_bytes())?)
    }
}
