//! Benchmarks flipscope against Weston, sway, KWin and Mutter on KMS, alone with many clients, and as a proxy in front of them.
//! docs/figures.md has the method.
//!
//! The arguments pick parts and compositors: `make bench ARGS='counted flipscope sway-1ms'`.

#[path = "../../src/probe/client/mod.rs"]
pub mod client;
#[path = "../../tests/support/mod.rs"]
pub mod support;
#[path = "../../src/sys/toplevel.rs"]
pub mod toplevel;

mod comparison;
mod observe;
mod scale;
mod spinning_client;

use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use comfy_table::{Table, presets};
use flipscope::timing;

use client::Client;
use support::guest;
use support::vm::{Vm, own_name};

const PARTS: [&str; 4] = ["counted", "wall", "scale", "observe"];
const DESKTOP_SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/rig/desktop");
const WALL_ROUNDS: usize = 5;
/// On the wall clock the search for each lead takes minutes.
const BOOT_TIMEOUT: Duration = Duration::from_secs(3_600);

/// The median, followed by the range unless all values read the same.
fn median_and_range<T: PartialOrd>(
    values: impl IntoIterator<Item = T>,
    text: impl Fn(&T) -> String,
) -> String {
    let mut values = Vec::from_iter(values);
    values.sort_by(|a, b| a.partial_cmp(b).unwrap());
    let [min, median, max] = [0, values.len() / 2, values.len() - 1].map(|rank| text(&values[rank]));
    if min == max { median } else { format!("{median} ({min} to {max})") }
}

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    let names = comparison::COMPOSITORS.map(|compositor| compositor.name);
    if let Some(unknown) = arguments
        .iter()
        .find(|argument| !PARTS.contains(&argument.as_str()) && !names.contains(&argument.as_str()))
    {
        eprintln!(
            "{unknown:?} is neither a part ({}) nor a compositor ({})",
            PARTS.join(", "),
            names.join(", ")
        );
        return ExitCode::from(2);
    }
    let is_named = |name: &str| arguments.iter().any(|argument| argument == name);
    // If no part is named, all parts run, and likewise for the compositors.
    let chosen = |all: &[&'static str]| {
        let named: Vec<_> = all.iter().copied().filter(|name| is_named(name)).collect();
        if named.is_empty() { all.to_vec() } else { named }
    };
    if guest::is_inside() && is_named("observe") {
        println!("{}", observe::measure(&chosen(&names)));
        return ExitCode::SUCCESS;
    }
    if guest::is_inside() {
        let rounds = if chosen(&PARTS) == ["wall"] { WALL_ROUNDS } else { 1 };
        println!("{}", comparison::measure(&chosen(&names), rounds));
        return ExitCode::SUCCESS;
    }
    let mut passed = true;
    for part in chosen(&PARTS) {
        if part == "scale" {
            println!("\nHeadless, on this machine's own clock\n\n{}", scale::measure());
            let baseline = std::env::var_os("BASELINE").map(|path| std::path::absolute(path).unwrap());
            println!("\nOne client at 240 Hz\n\n{}", scale::compare_one_client(baseline.as_deref()));
        } else {
            let title = if part == "observe" {
                "counted clock, without and with `observe`"
            } else {
                &format!("{part} clock")
            };
            println!("\nKMS in the guest, on the {title}\n");
            let vm = if part == "wall" { Vm::wall() } else { Vm::counted() };
            let is_left_out = |name: &str| match part {
                _ if is_named(name) => false,
                "wall" => comparison::COUNTED_CLOCK_ONLY.contains(&name),
                "observe" => !observe::HOSTS.contains(&name),
                _ => false,
            };
            let compositors: Vec<_> = chosen(&names).into_iter().filter(|name| !is_left_out(name)).collect();
            let script = format!("cd /tmp && {} {part} {}", own_name(), compositors.join(" "));
            let (has_succeeded, log) =
                vm.program(DESKTOP_SCRIPT).limit(BOOT_TIMEOUT).boot(&format!("bench-{part}"), &script);
            print!("{log}");
            passed &= has_succeeded;
        }
    }
    ExitCode::from(u8::from(!passed))
}

fn connect(socket: &Path) -> Client {
    // In the guest, `BOOT_TIMEOUT` ends a hang.
    Client::connect(socket, timing::Span::from_millis(3_600_000)).unwrap()
}

fn table(header: &[&str]) -> Table {
    let mut table = Table::new();
    table.load_preset(presets::ASCII_MARKDOWN).set_header(header);
    table
}
