//! Measures what headless flipscope costs as clients and the refresh rate grow, and how much of that is recording.

use std::time::{Duration, Instant};

use comfy_table::Table;

use crate::client::Client;
use crate::client::surface::ShmWindow;
use crate::support::{Session, Usage};
use crate::{connect, table};

const REFRESH_RATES: [u32; 2] = [240, 500];
const CLIENT_COUNTS: [usize; 3] = [1, 10, 100];
const WINDOW_SIZE: (i32, i32) = (64, 64);
const WARM_UP_DURATION: Duration = Duration::from_secs(1);
const RUN_DURATION: Duration = Duration::from_secs(4);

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
            let session = Session::headless(&["--mode", &format!("1920x1080@{rate}")]);
            let mut clients: Vec<_> = (0..count).map(|_| connect_with_window(&session)).collect();
            animate(&mut clients, WARM_UP_DURATION);
            let before = Usage::of(session.pid());
            let start = Instant::now();
            let rounds = animate(&mut clients, RUN_DURATION) as f64;
            let after = Usage::of(session.pid());
            let seconds = start.elapsed().as_secs_f64();
            let cpu = (after.cpu - before.cpu).as_secs_f64();
            // Headless with pixman, every thread but the main one is the recorder's.
            let recorder_cpu = cpu - (after.main_cpu - before.main_cpu).as_secs_f64();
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
