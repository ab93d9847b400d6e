//! Checks the simulator's frame generation against the live demo, which runs headless on the wall clock.
//!
//! The game's thread needs one core and a software GPU another, so the machine must otherwise be idle.

#[path = "../tests/support/mod.rs"]
pub mod support;

use std::process::ExitCode;

use serde_json::Value;
use tempfile::TempDir;

const COMMON: &str = "--pacer framegen --duration 8s";
const SETUPS: [&str; 5] = [
    "--cpu 30ms --generate 1 --vrr 10-240",
    "--cpu 40ms --gpu 10ms --generate 3 --generate-gpu 2ms --ui-gpu 1ms --vrr 10-240",
    "--cpu 12ms --generate 3 --generate-gpu 1ms --ui-gpu 1ms --mode 120",
    "--gpu 60ms --generate 2 --generate-gpu 10ms --ui-gpu 2ms --vrr 5-240",
    "--gpu 60ms --generate 1 --generate-gpu 60ms --ui-gpu 2ms --vrr 5-240",
];
/// Each key of the summary, and the share by which it may differ. The simulator leaves out the demo's own drawing.
const TOLERANCES: [(&str, f64); 3] = [("/fps", 0.1), ("/application_fps", 0.1), ("/latency_ms/p50", 0.2)];
/// The median spacing error of the demo, as a share of its frame time.
const MAX_SPACING_ERROR: f64 = 0.1;

fn main() -> ExitCode {
    let folder = TempDir::new().unwrap();
    let run = |arguments: String| {
        let output = support::flipscope(folder.path()).args(arguments.split(' ')).output().unwrap();
        assert!(output.status.success(), "{arguments}: {}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    };
    let summary = |arguments: String| {
        serde_json::from_slice::<Value>(&run(arguments + " --format json")).unwrap()["surfaces"][0].take()
    };
    let figure = |summary: &Value, key: &str| summary.pointer(key).and_then(Value::as_f64).expect(key);
    let mut all_agree = true;
    for setup in SETUPS {
        run(format!("demo --backend headless -o live --force {COMMON} {setup}"));
        let [live, simulated] = ["report live".to_owned(), format!("sim {COMMON} {setup}")].map(summary);
        println!("{setup}");
        for (key, tolerance) in TOLERANCES {
            let [live, simulated] = [&live, &simulated].map(|summary| figure(summary, key));
            println!(
                "{key:>20} {live:6.1} live, {simulated:6.1} simulated, a ratio of {:.2}",
                live / simulated
            );
            all_agree &= (live / simulated - 1.0).abs() <= tolerance;
        }
        let spacing_error = figure(&live, "/generated_spacing_error_ms/p50");
        println!("{:>20} {spacing_error:6.2} ms live", "spacing error");
        all_agree &= spacing_error <= figure(&live, "/frame_time_ms/p50") * MAX_SPACING_ERROR;
    }
    if all_agree { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
