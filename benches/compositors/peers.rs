//! Each compositor in turn on the guest's display, with pixman, under the same clients.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use comfy_table::Table;
use tempfile::TempDir;

use crate::support::{self, ProbeResults, Process, Usage, wait_for};
use crate::timing::Span;
use crate::{connect, table};

/// sway cannot be told another.
const SOCKET: &str = "wayland-1";
const SCREEN: (i32, i32) = (1024, 768);
const FULL_SCREEN_FRAMES: u32 = 300;
const IDLE: Span = Span::from_millis(10_000);

#[derive(Clone, Copy)]
pub struct Contender {
    pub name: &'static str,
    command: &'static str,
    /// The text of the file `config`.
    config: &'static str,
}

const FLIPSCOPE: &str = "flipscope run --backend kms --renderer pixman --socket wayland-1";
const FLIPSCOPE_TUNED: &str =
    "flipscope run --backend kms --renderer pixman --socket wayland-1 --latch-lead 250us";
const WESTON: &str =
    "weston --backend=drm --renderer=pixman --socket=wayland-1 --idle-time=0 --config=$PWD/config";
const SWAY: &str = "env WLR_RENDERER=pixman sway --config config";

pub const CONTENDERS: [Contender; 8] = [
    Contender { name: "flipscope", command: FLIPSCOPE, config: "" },
    Contender { name: "flipscope-0.25ms", command: FLIPSCOPE_TUNED, config: "" },
    Contender { name: "weston", command: WESTON, config: "" },
    Contender { name: "weston-1ms", command: WESTON, config: "[core]\nrepaint-window=1" },
    Contender { name: "weston-4ms", command: WESTON, config: "[core]\nrepaint-window=4" },
    Contender { name: "sway", command: SWAY, config: "" },
    Contender { name: "sway-1ms", command: SWAY, config: "output * max_render_time 1" },
    Contender { name: "sway-4ms", command: SWAY, config: "output * max_render_time 4" },
];

/// Their windows are shorter than a composition takes on the wall clock, so there they run only if named.
pub const TOO_TIGHT_FOR_THE_WALL: [&str; 3] = ["flipscope-0.25ms", "weston-1ms", "sway-1ms"];

/// The probe's measurement, its value, and the column's title.
const PROBED: [(&str, &str, &str); 5] = [
    ("lead-alone", "lead_ms", "Lead alone, ms"),
    ("lead-busy", "lead_ms", "Lead busy, ms"),
    ("target-accuracy", "hit_percent", "Timed hits, %"),
    ("fifo-accuracy", "hit_percent", "FIFO hits, %"),
    ("feedback-delay", "p50_ms", "Feedback, ms"),
];

/// The compositors take turns, so that a spell of noise on the host meets them all.
pub fn measure(names: &[&str], rounds: usize) -> Table {
    let chosen = CONTENDERS.iter().filter(|contender| names.contains(&contender.name));
    let mut rows: Vec<_> = chosen.map(|contender| (contender, Vec::new(), None)).collect();
    for _ in 0..rounds {
        for (contender, timings, costs) in &mut rows {
            let folder = TempDir::new().unwrap();
            let (mut process, socket) = contender.start(folder.path());
            costs.get_or_insert_with(|| costs_of(&process, &socket));
            let timing = timing_of(&socket);
            // A boot that is stopped still leaves these in its log.
            eprintln!("{}  {}", contender.name, timing.each_ref().map(Figure::text).join("  "));
            timings.push(timing);
            process.terminate();
        }
    }
    let costs = ["CPU a frame, ms", "Memory, MB", "Idle wake-ups"];
    let mut table = table(&[&["Compositor"][..], &PROBED.map(|(.., title)| title), &costs].concat());
    for (contender, timings, costs) in rows {
        let medians =
            (0..PROBED.len()).map(|column| median(timings.iter().map(|timing| &timing[column]).collect()));
        table.add_row(
            [contender.name.to_owned()].into_iter().chain(medians).chain(costs.into_iter().flatten()),
        );
    }
    table
}

/// A missing figure ranks above every other, as does a lead that was never reached.
#[derive(PartialEq, PartialOrd)]
enum Figure {
    Measured(f64),
    Missing(String),
}

impl Figure {
    fn text(&self) -> String {
        match self {
            Self::Measured(value) => format!("{}", (value * 1e3).round() / 1e3),
            Self::Missing(status) => status.replace('_', " "),
        }
    }
}

/// With the range, unless all agree.
fn median(mut figures: Vec<&Figure>) -> String {
    figures.sort_by(|a, b| a.partial_cmp(b).unwrap());
    let [least, middle, most] = [0, figures.len() / 2, figures.len() - 1].map(|rank| figures[rank].text());
    if least == most { middle } else { format!("{middle} ({least} to {most})") }
}

impl Contender {
    fn start(&self, folder: &Path) -> (Process, PathBuf) {
        fs::write(folder.join("config"), format!("{}\n", self.config)).unwrap();
        let log = File::create(folder.join("log")).unwrap();
        let mut command = Command::new("sh");
        support::isolate(&mut command, folder).args(["-c", &format!("exec {}", self.command)]);
        let mut process = Process::spawn(command.stdout(log.try_clone().unwrap()).stderr(log));
        let socket = folder.join(SOCKET);
        wait_for("its socket", || {
            assert!(process.is_running(), "{}", fs::read_to_string(folder.join("log")).unwrap());
            std::os::unix::net::UnixStream::connect(&socket).ok()
        });
        // Its helpers load, and its opening animation ends.
        connect(&socket).window().unwrap();
        wait_for("start-up to end", || {
            let before = Usage::of(process.0.id()).cpu;
            std::thread::sleep(Duration::from_secs(5));
            (Usage::of(process.0.id()).cpu - before < Duration::from_millis(20)).then_some(())
        });
        (process, socket)
    }
}

fn timing_of(socket: &Path) -> [Figure; PROBED.len()] {
    let only = PROBED.map(|(name, ..)| name).join(",");
    let verdict = ProbeResults::of(socket, &["--only", &only, "--timeout", "1h"]);
    PROBED.map(|(name, key, _)| match verdict.result(name)["values"][key].as_f64() {
        Some(value) => Figure::Measured(value),
        None => Figure::Missing(verdict.result(name)["status"].as_str().unwrap().to_owned()),
    })
}

fn costs_of(process: &Process, socket: &Path) -> [String; 3] {
    let usage = || Usage::of(process.0.id());
    let mut client = connect(socket);
    let mut window = client.blank_window("full-screen", None).unwrap();
    // sway names the size only once the window is mapped.
    client.settle(&window.surface).unwrap();
    assert_eq!(client.events.size, SCREEN);
    client.resize(&mut window.surface, SCREEN).unwrap();
    (0..10).for_each(|_| _ = client.settle(&window.surface).unwrap());
    let before = usage();
    (0..FULL_SCREEN_FRAMES).for_each(|_| _ = client.show(&window.surface).unwrap());
    let after = usage();

    client.sleep_until(client.now() + Span::from_millis(2_000)).unwrap();
    let resting = usage();
    client.sleep_until(client.now() + IDLE).unwrap();
    [
        format!("{:.3}", ((after.cpu - before.cpu) / FULL_SCREEN_FRAMES).as_secs_f64() * 1e3),
        format!("{:.1}", after.private_memory as f64 / 1e6),
        (usage().wake_ups - resting.wake_ups).to_string(),
    ]
}
