//! What headless flipscope costs as clients and the refresh rate grow, and how much of that is recording.

use std::time::{Duration, Instant};

use comfy_table::Table;

use crate::client::Client;
use crate::client::surface::Window;
use crate::support::{Session, Usage};
use crate::{connect, table};

const RATES: [u32; 2] = [240, 500];
const CLIENTS: [usize; 3] = [1, 10, 100];
const WINDOW: (i32, i32) = (64, 64);
const WARM_UP: Duration = Duration::from_secs(1);
const RUN: Duration = Duration::from_secs(4);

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
    for rate in RATES {
        let mut alone = None;
        for count in CLIENTS {
            let session = Session::headless(&["--mode", &format!("1920x1080@{rate}")]);
            let mut clients: Vec<_> = (0..count).map(|_| client(&session)).collect();
            animate(&mut clients, WARM_UP);
            let (before, start) = (Usage::of(session.pid()), Instant::now());
            let rounds = animate(&mut clients, RUN) as f64;
            let (after, seconds) = (Usage::of(session.pid()), start.elapsed().as_secs_f64());
            let cpu = (after.cpu - before.cpu).as_secs_f64();
            // Headless with pixman, every thread but the main one is the recorder's.
            let recorder = cpu - (after.main_cpu - before.main_cpu).as_secs_f64();
            let frames = rounds * count as f64;
            table.add_row([
                rate.to_string(),
                count.to_string(),
                format!("{:.0}", rounds / seconds),
                format!("{:.1}", 100.0 * cpu / seconds),
                format!("{:.1}", 1e6 * cpu / frames),
                format!("{:.2}", cpu / frames / *alone.get_or_insert(cpu / frames)),
                format!("{:.2}", 100.0 * recorder / seconds),
                format!("{:.1}", 1e6 * recorder / frames),
            ]);
        }
    }
    table
}

fn client(session: &Session) -> (Client, Window) {
    let mut client = connect(&session.socket());
    let window = client.blank_window("scale", Some(WINDOW)).unwrap();
    (client, window)
}

/// Each client draws as soon as its last frame is shown. Gives how many frames each showed.
fn animate(clients: &mut [(Client, Window)], duration: Duration) -> usize {
    let present = |(client, window): &(Client, Window)| {
        let feedback = client.present(&window.surface).unwrap();
        client.flush().unwrap();
        feedback
    };
    let mut feedbacks: Vec<_> = clients.iter().map(present).collect();
    let (start, mut rounds) = (Instant::now(), 0);
    let mut goes_on = true;
    while goes_on {
        goes_on = start.elapsed() < duration;
        for (client, feedback) in clients.iter_mut().zip(&mut feedbacks) {
            client.0.flip(feedback).unwrap();
            if goes_on {
                *feedback = present(client);
            }
        }
        rounds += 1;
    }
    rounds
}
