//! Measures what headless flipscope costs as clients and the refresh rate grow, and how much of that is recording.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use comfy_table::Table;
use rustix::time::{ClockId, clock_gettime};

use crate::client::Client;
use crate::client::surface::ShmWindow;
use crate::support::{Session, Usage, flipscope_path};
use crate::{connect, median_and_range, table};

const REFRESH_RATES: [u32; 2] = [240, 500];
const CLIENT_COUNTS: [usize; 3] = [1, 10, 100];
const WINDOW_SIZE: (i32, i32) = (64, 64);
const WARM_UP_DURATION: Duration = Duration::from_secs(1);
const RUN_DURATION: Duration = Duration::from_secs(4);
const TURNS: usize = 7;

pub fn measure() -> Table {
    let mut table = table(&[
        "Hz",
        "Clients",
        "Frames a second, each",
        "CPU, % of a core",
        "CPU a frame, µs",
        "Against one client",
        "Recorder, % of a core",
        "Recorder, µs a frame",
    ]);
    for rate in REFRESH_RATES {
        let mut one_client_cpu_per_frame = None;
        for count in CLIENT_COUNTS {
            let Cost { seconds, rounds, cpu, recorder_cpu } = cost(&flipscope_path(), rate, count);
            let frames = rounds * count as f64;
            let cpu_per_frame = cpu / frames;
            let baseline = *one_client_cpu_per_frame.get_or_insert(cpu_per_frame);
            table.add_row([
                rate.to_string(),
                count.to_string(),
                format!("{:.0}", rounds / seconds),
                format!("{:.1}", 100.0 * cpu / seconds),
                format!("{:.1}", 1e6 * cpu_per_frame),
                format!("{:.2}", cpu_per_frame / baseline),
                format!("{:.2}", 100.0 * recorder_cpu / seconds),
                format!("{:.1}", 1e6 * recorder_cpu / frames),
            ]);
        }
    }
    table
}

/// Compares the CPU time for a frame of one client at 240 Hz with that of a bare loop, and of another build if there is
/// one. They take turns, because the machine's speed drifts.
pub fn compare_one_client(baseline: Option<&Path>) -> Table {
    let rate = REFRESH_RATES[0];
    let cost_of = |build: &Path| {
        let Cost { cpu, rounds, .. } = cost(build, rate, 1);
        cpu / rounds
    };
    let turns = [(); TURNS]
        .map(|()| [Some(cost_of(&flipscope_path())), Some(bare_loop(rate)), baseline.map(cost_of)]);
    let mut table = table(&["Program", "CPU a frame, µs", "flipscope against it"]);
    for (index, name) in ["flipscope", "a bare loop", "$BASELINE"].into_iter().enumerate() {
        let Some(costs) = turns.iter().map(|turn| turn[index]).collect::<Option<Vec<_>>>() else { continue };
        let ratios = turns.iter().zip(&costs).map(|(turn, cost)| turn[0].unwrap() / cost);
        table.add_row([
            name.to_owned(),
            median_and_range(&costs, |&cost| format!("{:.0}", cost * 1e6)),
            median_and_range(ratios, |ratio| format!("{ratio:.2}")),
        ]);
    }
    table
}

/// The CPU seconds a frame of the least that any compositor does: it wakes at the vblank, sends feedback, wakes for the
/// commit and releases a buffer. It parses and draws nothing.
fn bare_loop(rate: u32) -> f64 {
    const FEEDBACK: u8 = 1;
    const RELEASE: u8 = 2;
    let (mut server, mut client) = UnixStream::pair().unwrap();
    let mut message = [0];
    std::thread::spawn(move || {
        while client.read_exact(&mut message).is_ok() {
            if message == [FEEDBACK] {
                client.write_all(&message).unwrap();
            }
        }
    });
    let cpu_time = || Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap();
    let frames = RUN_DURATION.as_secs() as u32 * rate;
    let before = cpu_time();
    for _ in 0..frames {
        std::thread::sleep(Duration::from_secs(1) / rate);
        server.write_all(&[FEEDBACK]).unwrap();
        server.read_exact(&mut message).unwrap();
        server.write_all(&[RELEASE]).unwrap();
    }
    ((cpu_time() - before) / frames).as_secs_f64()
}

/// Times are in seconds.
struct Cost {
    seconds: f64,
    /// How many frames each client presented.
    rounds: f64,
    cpu: f64,
    recorder_cpu: f64,
}

fn cost(flipscope: &Path, rate: u32, client_count: usize) -> Cost {
    let session =
        Session::start_with(Command::new(flipscope), "headless", &["--mode", &format!("1920x1080@{rate}")]);
    let mut clients: Vec<_> = (0..client_count).map(|_| connect_with_window(&session)).collect();
    animate(&mut clients, WARM_UP_DURATION);
    let before = Usage::of(session.pid());
    let start = Instant::now();
    let rounds = animate(&mut clients, RUN_DURATION) as f64;
    let after = Usage::of(session.pid());
    let cpu = (after.cpu - before.cpu).as_secs_f64();
    // Headless with pixman, every thread but the main one is the recorder's.
    let recorder_cpu = cpu - (after.main_cpu - before.main_cpu).as_secs_f64();
    Cost { seconds: start.elapsed().as_secs_f64(), rounds, cpu, recorder_cpu }
}

fn connect_with_window(session: &Session) -> (Client, ShmWindow) {
    let mut client = connect(&session.socket());
    let window = client.unmapped_window("scale", Some(WINDOW_SIZE)).unwrap();
    (client, window)
}

/// Each client draws as soon as its last frame is presented. Returns how many frames each presented.
fn animate(clients: &mut [(Client, ShmWindow)], duration: Duration) -> usize {
    let present = |(client, window): &(Client, ShmWindow)| {
        let feedback = client.present(&window.surface).unwrap();
        client.flush().unwrap();
        feedback
    };
    let mut feedbacks: Vec<_> = clients.iter().map(present).collect();
    let start = Instant::now();
    let mut rounds = 0;
    let mut is_running = true;
    while is_running {
        is_running = start.elapsed() < duration;
        for (client, feedback) in clients.iter_mut().zip(&mut feedbacks) {
            client.0.wait_presented(feedback).unwrap();
            if is_running {
                *feedback = present(client);
            }
        }
        rounds += 1;
    }
    rounds
}
