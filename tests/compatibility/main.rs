//! Checks that the recordings, command lines and scripts that worked with commit 26d7012 still work.
//!
//! All that is expected here is in `tests/fixtures/26d7012`, and came from that commit's build. Additions pass, and
//! a removal or a rename fails. Of those files only `*.verdicts.json` may be edited, when the analysis is corrected.
//!
//! With that build on the `PATH` as `flipscope`, these commands made the files:
//!
//! ```sh
//! cd tests/fixtures/26d7012
//! flipscope sim --present-mode immediate --cpu 7ms --gpu 2ms --frames 12 -o torn.jsonl
//! flipscope sim --present-mode mailbox --vrr 48-144 --cpu 3ms --gpu 2ms --frames 16 -o vrr.jsonl
//! flipscope run --backend headless --mode 320x240@20 --synthetic-input 5 -o live.jsonl \
//!     --inject late-wake=60ms@10%,missed-flip@10%,rate=25@1s -- flipscope demo --client --interval 1 --frames 40 &
//! # A brief limit on the file's size puts a `loss` entry in it.
//! until grep -qs '"index":24' live.jsonl; do sleep 0.02; done
//! prlimit --pid $! --fsize=$(stat -c %s live.jsonl): ; sleep 0.3; prlimit --pid $! --fsize=unlimited: ; wait $!
//! ../../compatibility/describe_release.py "$(command -v flipscope)" 26d7012
//! ```
//!
//! `tests/fixtures/version-1.jsonl` is that build's output for this command, with two `input` entries added:
//!
//! ```sh
//! flipscope sim --mode 1280x720@100 --cpu 2ms --gpu 3ms --frames 48 --images 2 --pacer locked --interval 1 \
//!     --seed 2 --inject slow-cpu=8ms@4%,slow-gpu=8ms@3%,missed-flip@3%,rate=50@470ms -o version-1.jsonl
//! ```

#[path = "../support/mod.rs"]
pub mod support;

mod command_line;
mod environment;
mod outputs;
mod recordings;

use std::fs;
use std::path::Path;
use std::process::{Command, Output};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/26d7012");

fn fixture(name: &str) -> String {
    let text =
        fs::read_to_string(Path::new(FIXTURES).join(name)).unwrap_or_else(|error| panic!("{name}: {error}"));
    assert!(!text.trim().is_empty(), "{name} is empty");
    text
}

/// A command that runs in the folder of the fixtures, for subcommands that write no file.
fn flipscope() -> Command {
    support::flipscope(Path::new(FIXTURES))
}

/// Runs a command that must succeed.
fn succeed(command: &mut Command) -> Output {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", text(&output.stderr));
    output
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}
