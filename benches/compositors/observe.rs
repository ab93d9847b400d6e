//! Measures what `flipscope observe` costs an app, by running the same clients without and with it.

use std::path::Path;

use comfy_table::Table;
use tempfile::TempDir;

use crate::comparison::COMPOSITORS;
use crate::support::mesa::Mesa;
use crate::support::{self, Session, now};
use crate::timing::Span;
use crate::{connect, table};

pub const HOSTS: [&str; 2] = ["weston", "sway"];
const COMMITS: usize = 300;
/// The search for the shortest lead ends at this resolution, and a lead must be met this often in a row.
const LEAD_RESOLUTION: Span = Span::from_micros(2);
const LEAD_TRIES: usize = 5;
/// The end of each wait is a busy loop of this length, since a sleep wakes late.
const SPIN_TIME: Span = Span::from_micros(150);
/// The side of vkcube's window, and how many frames are timed. The smaller window has the cheaper frames.
const CUBES: [(&str, u32); 2] = [("64", 1_000), ("500", 100)];
/// The time of a run of this many frames is subtracted, so that the app's start and exit do not count.
const CUBE_START_FRAMES: u32 = 10;

pub fn measure(names: &[&str]) -> Table {
    let mut table = table(&["Host", "Measure", "Without", "With", "Difference"]);
    for compositor in COMPOSITORS.iter().filter(|compositor| names.contains(&compositor.name)) {
        let folder = TempDir::new().unwrap();
        let (mut process, host) = compositor.start(folder.path());
        let session = Session::observe(&host, &[]);
        let sockets = [host.clone(), session.socket()];
        let mut add_row = |title: &str, [without, with]: [f64; 2], difference: String| {
            let row = [compositor.name, title, &format!("{without:.1}"), &format!("{with:.1}"), &difference];
            // Printed at once, so that the log has it even if the guest is stopped.
            eprintln!("{}", row.join("  "));
            table.add_row(row);
        };
        let measures = [
            ("Commit and round trip, µs", commit_round_trip as fn(&Path) -> Span),
            ("Shortest commit to flip, µs", shortest_lead),
        ];
        for (title, measure) in measures {
            let micros = sockets.each_ref().map(|socket| measure(socket).as_secs_f64() * 1e6);
            add_row(title, micros, format!("{:+.1}", micros[1] - micros[0]));
        }
        drop(session);
        for (side, frames) in CUBES {
            let rates = [false, true].map(|is_observed| cube_rate(&host, side, frames, is_observed));
            let title = format!("vkcube in MAILBOX at {side}x{side}, fps");
            add_row(&title, rates, format!("{:+.1}%", (rates[1] / rates[0] - 1.0) * 100.0));
        }
        process.terminate();
    }
    table
}

/// The median time from a frame's commit until the host has answered the `sync` behind it. That is the proxy's cost in
/// both directions.
fn commit_round_trip(socket: &Path) -> Span {
    let mut client = connect(socket);
    let (window, flip) = client.window().unwrap();
    let measure = |_| {
        // Well clear of the host's own work at the vblank and before it.
        client.sleep_until(flip.vblank_after(client.now() + flip.period()) + flip.period() / 8).unwrap();
        let start = now();
        window.surface.draw();
        window.surface.wl.commit();
        client.roundtrip().unwrap();
        now() - start
    };
    let mut times: Vec<_> = (0..COMMITS).map(measure).collect();
    times.sort_unstable();
    times[COMMITS / 2]
}

fn shortest_lead(socket: &Path) -> Span {
    let mut client = connect(socket);
    let (window, mut flip) = client.window().unwrap();
    let (mut too_short, mut enough) = (Span::ZERO, flip.period());
    while enough - too_short > LEAD_RESOLUTION {
        let lead = (too_short + enough) / 2;
        let is_enough = (0..LEAD_TRIES).all(|_| {
            let vblank = flip.vblank_after(client.now() + lead + SPIN_TIME * 2);
            client.sleep_until(vblank - lead - SPIN_TIME).unwrap();
            while client.now() < vblank - lead {}
            flip = client.present_and_wait(&window.surface).unwrap();
            flip.refreshes_since(vblank) <= 0
        });
        *if is_enough { &mut enough } else { &mut too_short } = lead;
    }
    enough
}

fn cube_rate(host: &Path, side: &str, timed_frames: u32, is_observed: bool) -> f64 {
    let folder = TempDir::new().unwrap();
    let time = |frames: u32| {
        let mut command =
            Mesa::Host.command(if is_observed { support::flipscope_path() } else { "env".into() });
        command.args(if is_observed { &["observe", "--force", "-o", "cube.jsonl", "--"][..] } else { &[] });
        command.args([
            "vkcube",
            "--present_mode",
            "1",
            "--width",
            side,
            "--height",
            side,
            "--c",
            &frames.to_string(),
        ]);
        support::isolate(&mut command, folder.path()).env("WAYLAND_DISPLAY", host);
        let start = now();
        let output = command.output().unwrap();
        assert!(output.status.success(), "{output:?}");
        now() - start
    };
    // The first run fills the shader cache.
    time(1);
    let [short, long] = [CUBE_START_FRAMES, CUBE_START_FRAMES + timed_frames].map(time);
    f64::from(timed_frames) / (long - short).as_secs_f64()
}
