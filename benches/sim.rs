//! Measures how many frames a second `flipscope sim` simulates and summarises when it writes no file.

use std::process::{Command, ExitCode};
use std::time::Instant;

const FRAMES: u32 = 2_000_000;
const MIN_FRAMES_PER_SECOND: f64 = 500_000.0;
const LOAD: &str = "--cpu 4ms --cpu-jitter 2ms --gpu 6ms --gpu-jitter 2ms";

fn main() -> ExitCode {
    let mut slowest = f64::INFINITY;
    println!("flipscope sim --frames {FRAMES} {LOAD} --pacer NAME");
    for pacer in ["none", "waitable", "locked", "adaptive", "low-latency", "video", "framegen"] {
        let mut command = Command::new(env!("CARGO_BIN_EXE_flipscope"));
        command.args(["sim", "--pacer", pacer, "--frames", &FRAMES.to_string()]).args(LOAD.split(' '));
        let start = Instant::now();
        let output = command.output().expect("flipscope starts");
        let speed = f64::from(FRAMES) / start.elapsed().as_secs_f64();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        println!("{pacer:>12} {speed:>10.0} frames a second");
        slowest = slowest.min(speed);
    }
    println!(
        "The slowest makes {:.2} times the {MIN_FRAMES_PER_SECOND} required.",
        slowest / MIN_FRAMES_PER_SECOND
    );
    if slowest < MIN_FRAMES_PER_SECOND { ExitCode::FAILURE } else { ExitCode::SUCCESS }
}
