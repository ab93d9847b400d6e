//! `flipscope compare`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, bail};
use clap::Args;

use super::reading::Recording;
use super::report::Tolerant;
use crate::report::Summary;
use crate::report::compare::{self, Run};

const EXAMPLES: &str = "\
Examples:
  flipscope run -o three.jsonl -- vkcube --c 600
  flipscope run -o two.jsonl --images 2 -- vkcube --c 600
  flipscope compare three.jsonl two.jsonl";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct CompareArgs {
    /// The first recording, whose busiest surface is compared; - is standard input
    a: PathBuf,
    /// The second recording, in which the same app is looked for
    b: PathBuf,
}

fn read(path: &Path) -> anyhow::Result<(String, Summary)> {
    let recording = Recording::open(path)?;
    Ok((recording.name.clone(), recording.summarise(None, |_, _| Ok(()))?))
}

impl CompareArgs {
    pub fn execute(self) -> anyhow::Result<ExitCode> {
        if self.a == Path::new("-") && self.b == self.a {
            bail!("only one recording can come from standard input; name the other's file");
        }
        let ((a_name, a), (b_name, b)) = (read(&self.a)?, read(&self.b)?);
        let Some([first, second]) = compare::counterparts(&a, &b) else {
            bail!(
                "{} has no frames, so there is nothing to compare",
                if a.surfaces.is_empty() { a_name } else { b_name }
            );
        };
        let runs = [
            Run { name: a_name, summary: &a, surface: first },
            Run { name: b_name, summary: &b, surface: second },
        ];
        let text = compare::side_by_side(&runs);
        Tolerant(Some(io::stdout())).write_all(text.as_bytes()).context("cannot write to standard output")?;
        Ok(ExitCode::SUCCESS)
    }
}
