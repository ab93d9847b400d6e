//! `flipscope compare`: prints the summaries of two recordings side by side.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::bail;
use clap::Args;

use super::recording_reader::RecordingReader;
use super::stdio;
use crate::report::Summary;
use crate::report::compare::{self, ComparedRun};

const EXAMPLES: &str = "\
Examples:
  flipscope run -o three.jsonl -- ./game
  flipscope run -o two.jsonl --images 2 -- ./game
  flipscope compare three.jsonl two.jsonl";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct CompareArgs {
    /// The first recording, whose busiest surface is compared; - is standard input
    a: PathBuf,
    /// The second recording, where the same app is chosen
    b: PathBuf,
}

/// Returns the recording's name and its summary.
fn read_summary(path: &Path) -> anyhow::Result<(String, Summary)> {
    let recording = RecordingReader::open(path)?;
    Ok((recording.name.clone(), recording.summarise(None, |_, _| Ok(()))?))
}

impl CompareArgs {
    pub fn execute(self) -> anyhow::Result<ExitCode> {
        if self.a == Path::new("-") && self.b == self.a {
            bail!("only one recording can come from standard input; name the other's file");
        }
        let (a_name, a) = read_summary(&self.a)?;
        let (b_name, b) = read_summary(&self.b)?;
        let Some([first, second]) = compare::matching_surfaces(&a, &b) else {
            bail!(
                "{} has no frames, so there is nothing to compare",
                if a.surfaces.is_empty() { a_name } else { b_name }
            );
        };
        let runs = [
            ComparedRun { name: a_name, summary: &a, surface: first },
            ComparedRun { name: b_name, summary: &b, surface: second },
        ];
        let text = compare::side_by_side(&runs);
        stdio::print(text)?;
        Ok(ExitCode::SUCCESS)
    }
}
