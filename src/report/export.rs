//! The interface that every output format of `flipscope report` implements.

use std::io;

use super::Summary;
use crate::analysis::FrameAnalysis;
use crate::record::{Entry, Frame, Input, Surface};

/// An output format. It receives a recording's entries in order, and then the summary.
pub trait Export {
    fn surface(&mut self, _surface: &Surface) -> io::Result<()> {
        Ok(())
    }

    fn input(&mut self, _input: &Input) -> io::Result<()> {
        Ok(())
    }

    /// Takes an entry of calls, a sample, a stack or GPU work.
    fn evidence(&mut self, _entry: &Entry) -> io::Result<()> {
        Ok(())
    }

    fn frame(&mut self, _frame: &Frame, _judgement: &FrameAnalysis) -> io::Result<()> {
        Ok(())
    }

    fn finish(self: Box<Self>, summary: &Summary) -> anyhow::Result<()>;
}

/// Writes only the summary, as text or JSON.
pub struct SummaryExport<W> {
    pub output: W,
    pub json: bool,
}

impl<W: io::Write> Export for SummaryExport<W> {
    fn finish(mut self: Box<Self>, summary: &Summary) -> anyhow::Result<()> {
        let text = if self.json { summary.to_json() + "\n" } else { summary.to_string() };
        Ok(self.output.write_all(text.as_bytes())?)
    }
}
