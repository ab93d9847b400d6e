//! Measures each compositor in turn on the guest's display, with pixman, under the same clients.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use comfy_table::Table;
use tempfile::TempDir;

use crate::support::{self, ProbeResults, Process, Usage, wait_for};
use crate::timing::Span;
use crate::{connect, median_and_range, spinning_client, table};

/// sway has no option for its socket's name, and takes this one.
const SOCKET: &str = "wayland-1";
const SCREEN_SIZE: (i32, i32) = (1024, 768);
const FULL_SCREEN_FRAMES: u32 = 300;
/// How many frames the spinning client shows before it measures. KWin takes thousands to forget one slow frame.
const WARM_UP_FRAMES: [usize; 2] = [0, 4_000];
/// Long enough for spare threads to end, which takes their wake-ups out of the count.
const TIME_TO_BECOME_IDLE: Span = Span::from_millis(40_000);
const IDLE_DURATION: Span = Span::from_millis(10_000);

#[derive(Clone, Copy)]
pub struct Compositor {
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
const FLOATING: &str = "for_window [title=vkcube] floating enable";
const SWAY: &str = "env WLR_RENDERER=pixman sway --config config";

pub const COMPOSITORS: [Compositor; 10] = [
    Compositor { name: "flipscope", command: FLIPSCOPE, config: "" },
    Compositor { name: "flipscope-0.25ms", command: FLIPSCOPE_TUNED, config: "" },
    Compositor { name: "weston", command: WESTON, config: "" },
    Compositor { name: "weston-1ms", command: WESTON, config: "[core]\nrepaint-window=1" },
    Compositor { name: "weston-4ms", command: WESTON, config: "[core]\nrepaint-window=4" },
    Compositor { name: "sway", command: SWAY, config: FLOATING },
    Compositor { name: "sway-1ms", command: SWAY, config: "output * max_render_time 1" },
    Compositor { name: "sway-4ms", command: SWAY, config: "output * max_render_time 4" },
    // QPainter draws on the CPU, as pixman does. Mutter has only OpenGL, which here is llvmpipe.
    Compositor { name: "kwin", command: "env KWIN_COMPOSE=Q desktop kwin", config: "" },
    Compositor { name: "mutter", command: "desktop mutter", config: "" },
];

/// On the wall clock these run only if named. The first three latch later than a composition allows for there, and the
/// desktops would take too long.
pub const COUNTED_CLOCK_ONLY: [&str; 5] = ["flipscope-0.25ms", "weston-1ms", "sway-1ms", "kwin", "mutter"];

/// The name of a measurement of the probe's, the key of its value, and the column's title.
const PROBE_COLUMNS: [(&str, &str, &str); 5] = [
    ("lead-alone", "lead_ms", "Lead alone, ms"),
    ("lead-busy", "lead_ms", "Lead busy, ms"),
    ("target-accuracy", "hit_percent", "Timed hits, %"),
    ("fifo-accuracy", "hit_percent", "FIFO hits, %"),
    ("feedback-delay", "p50_ms", "Feedback, ms"),
];

/// The compositors take turns, so that a noisy period on the host affects them all.
pub fn measure(names: &[&str], rounds: usize) -> Table {
    // Several rounds are for the wall clock, where the long warm-up would take most of the time.
    let warm_ups = if rounds == 1 { &WARM_UP_FRAMES } else { &WARM_UP_FRAMES[..1] };
    let chosen = COMPOSITORS.iter().filter(|compositor| names.contains(&compositor.name));
    let mut rows: Vec<_> = chosen.map(|compositor| (compositor, Vec::new(), None)).collect();
    for _ in 0..rounds {
        for (compositor, timings, costs) in &mut rows {
            let folder = TempDir::new().unwrap();
            let (mut process, socket) = compositor.start(folder.path());
            if costs.is_none() {
                *costs = Some(measure_costs(&process, &socket));
            }
            let timing = measure_timing(&socket, warm_ups);
            // Printed at once, so that the log has them even if the guest is stopped.
            eprintln!("{}  {}", compositor.name, Vec::from_iter(timing.iter().map(Figure::text)).join("  "));
            timings.push(timing);
            process.terminate();
        }
    }
    let cost_titles = ["CPU a frame, ms", "Memory, MB", "Idle wake-ups"];
    let timing_titles = [
        &PROBE_COLUMNS.map(|(.., title)| title)[..],
        &["Lead spinning, ms", "The same settled, ms"][..warm_ups.len()],
    ]
    .concat();
    let mut table = table(&[&["Compositor"][..], &timing_titles, &cost_titles].concat());
    for (compositor, timings, costs) in rows {
        let medians = (0..timing_titles.len()).map(|column| {
            median_and_range(timings.iter().map(|timing| &timing[column]), |figure| figure.text())
        });
        table.add_row(
            [compositor.name.to_owned()].into_iter().chain(medians).chain(costs.into_iter().flatten()),
        );
    }
    table
}

/// `Missing` holds the probe's status, and sorts above every value, which is right for a lead that was never reached.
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

impl Compositor {
    pub fn start(&self, folder: &Path) -> (Process, PathBuf) {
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
        // A window is presented only once the compositor's own clients have loaded and its start-up
        // animation has ended.
        connect(&socket).window().unwrap();
        wait_for("start-up to end", || {
            let before = Usage::of(process.0.id()).cpu;
            std::thread::sleep(Duration::from_secs(5));
            (Usage::of(process.0.id()).cpu - before < Duration::from_millis(20)).then_some(())
        });
        (process, socket)
    }
}

fn measure_timing(socket: &Path, warm_ups: &[usize]) -> Vec<Figure> {
    let spinning_lead = |&warm_up: &usize| match spinning_client::shortest_lead(connect(socket), warm_up) {
        Some(lead) => Figure::Measured(lead.as_millis_f64()),
        None => Figure::Missing("inconclusive".to_owned()),
    };
    let spinning: Vec<_> = warm_ups.iter().map(spinning_lead).collect();
    let only = PROBE_COLUMNS.map(|(name, ..)| name).join(",");
    let probe = ProbeResults::of(socket, &["--only", &only, "--timeout", "1h"]);
    let probed = PROBE_COLUMNS.map(|(name, key, _)| match probe.result(name)["values"][key].as_f64() {
        Some(value) => Figure::Measured(value),
        None => Figure::Missing(probe.result(name)["status"].as_str().unwrap().to_owned()),
    });
    probed.into_iter().chain(spinning).collect()
}

fn measure_costs(process: &Process, socket: &Path) -> [String; 3] {
    let usage = || Usage::of(process.0.id());
    let mut client = connect(socket);
    let mut window = client.unmapped_window("full-screen", None).unwrap();
    // sway configures the size only once the window is mapped.
    client.present_settling_frames(&window.surface).unwrap();
    assert_eq!(client.state.suggested_size, SCREEN_SIZE);
    client.resize(&mut window.surface, SCREEN_SIZE).unwrap();
    (0..10).for_each(|_| _ = client.present_settling_frames(&window.surface).unwrap());
    let before = usage();
    (0..FULL_SCREEN_FRAMES).for_each(|_| _ = client.present_and_wait(&window.surface).unwrap());
    let after = usage();

    client.sleep_until(client.now() + TIME_TO_BECOME_IDLE).unwrap();
    let before_idle = usage();
    client.sleep_until(client.now() + IDLE_DURATION).unwrap();
    [
        format!("{:.3}", ((after.cpu - before.cpu) / FULL_SCREEN_FRAMES).as_secs_f64() * 1e3),
        format!("{:.1}", after.private_memory as f64 / 1e6),
        usage()
            .wake_ups
            .checked_sub(before_idle.wake_ups)
            .map_or("a thread ended".to_owned(), |count| count.to_string()),
    ]
}
