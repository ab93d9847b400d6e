//! flipscope beside Weston and sway on KMS, and flipscope alone at scale. docs/benchmarks.md has the method.
//!
//! The arguments pick parts and compositors: `make bench ARGS='counted flipscope sway-1ms'`.

#[path = "../../src/probe/client/mod.rs"]
pub mod client;
#[path = "../../tests/support/mod.rs"]
pub mod support;
#[path = "../../src/sys/toplevel.rs"]
pub mod toplevel;

mod peers;
mod scale;

use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use comfy_table::{Table, presets};
use flipscope::timing;

use client::Client;
use support::vm::{Vm, own_name};
use support::{guest, rig};

const PARTS: [&str; 3] = ["counted", "wall", "scale"];
const WALL_ROUNDS: usize = 5;
/// On the wall clock the search for each lead takes minutes.
const LONGEST_BOOT: Duration = Duration::from_secs(3_600);

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    let names = peers::CONTENDERS.map(|contender| contender.name);
    if let Some(unknown) =
        arguments.iter().find(|it| !PARTS.contains(&it.as_str()) && !names.contains(&it.as_str()))
    {
        eprintln!("{unknown:?} is no part ({}) and no compositor ({})", PARTS.join(", "), names.join(", "));
        return ExitCode::from(2);
    }
    // Naming none of a kind means all of that kind.
    let chosen = |all: &[&'static str]| {
        let named: Vec<_> =
            all.iter().copied().filter(|name| arguments.iter().any(|it| it == name)).collect();
        if named.is_empty() { all.to_vec() } else { named }
    };
    if guest::is_inside() {
        let rounds = if chosen(&PARTS) == ["wall"] { WALL_ROUNDS } else { 1 };
        println!("{}", peers::measure(&chosen(&names), rounds));
        return ExitCode::SUCCESS;
    }
    let mut passed = true;
    for part in chosen(&PARTS) {
        if part == "scale" {
            println!("\nHeadless, on this machine's own clock\n\n{}", scale::measure());
        } else if rig::tree().is_some() {
            println!("\nKMS in the guest, on the {part} clock\n");
            let vm = if part == "wall" { Vm::wall() } else { Vm::counted() };
            let is_left_out = |name: &str| {
                part == "wall"
                    && peers::TOO_TIGHT_FOR_THE_WALL.contains(&name)
                    && !arguments.iter().any(|it| it == name)
            };
            let contenders: Vec<_> = chosen(&names).into_iter().filter(|name| !is_left_out(name)).collect();
            let script = format!("cd /tmp && {} {part} {}", own_name(), contenders.join(" "));
            let (finished, log) = vm.limit(LONGEST_BOOT).boot(&format!("bench-{part}"), &script);
            print!("{log}");
            passed &= finished;
        }
    }
    ExitCode::from(u8::from(!passed))
}

fn connect(socket: &Path) -> Client {
    // Hangs are left to the limit on the boot.
    Client::connect(socket, timing::Span::from_millis(3_600_000)).unwrap()
}

fn table(header: &[&str]) -> Table {
    let mut table = Table::new();
    table.load_preset(presets::ASCII_MARKDOWN).set_header(header);
    table
}
