//! A client that aims its frames, and what the host said of them.

use std::collections::HashMap;

use flipscope::record::Entry;

use crate::client::surface::{Timer, Window};
use crate::client::{Client, Presented};
use crate::support::{Recording, Session};
use crate::timing::{Span, Time};

/// How far before a vblank Mesa aims.
const MARGIN: Span = Span::from_micros(500);

pub struct App {
    pub client: Client,
    pub window: Window,
    timer: Timer,
}

pub struct Shot {
    pub target: Time,
    pub flip: Presented,
}

impl Shot {
    pub fn is_early(&self) -> bool {
        self.flip.time < self.target
    }

    pub fn is_hit(&self) -> bool {
        !self.is_early() && self.flip.time < self.target + self.flip.period()
    }
}

impl App {
    pub fn start(session: &Session) -> Self {
        let mut client = crate::connect(&session.socket());
        let window = client.blank_window("aimer", Some((64, 64))).unwrap();
        client.settle(&window.surface).unwrap();
        let timer = client.timer(&window.surface).unwrap();
        Self { client, window, timer }
    }

    pub fn show(&mut self) -> Presented {
        self.client.show(&self.window.surface).unwrap()
    }

    /// Aims each frame this many refreshes after the flip of the one before.
    pub fn aim(&mut self, gaps: impl IntoIterator<Item = i64>, is_fifo: bool) -> Vec<Shot> {
        let fifo = self.client.fifo(&self.window.surface).unwrap();
        let mut last = self.show();
        let shoot = |gap| {
            let target = last.vblank(gap) - MARGIN;
            self.timer.aim(target);
            if is_fifo {
                fifo.set_barrier();
                fifo.wait_barrier();
            }
            last = self.show();
            Shot { target, flip: last }
        };
        let shots = gaps.into_iter().map(shoot).collect();
        fifo.destroy();
        shots
    }
}

/// The `seq` and flags of each `presented` event in libwayland's log, by its time.
pub fn hosts_flips(log: &str) -> HashMap<Time, (u64, u32)> {
    let parse = |line: &str| {
        let arguments = line.split_once(".presented(")?.1.trim_end_matches(')').split(", ");
        let numbers: Vec<u64> = arguments.map(|number| number.parse().unwrap()).collect();
        let [_, seconds, nanos, _, seq_high, seq_low, flags] = numbers[..] else { panic!("{line}") };
        Some((Time::from_nanos(seconds * 1_000_000_000 + nanos), (seq_high << 32 | seq_low, flags as u32)))
    };
    log.lines().filter_map(parse).collect()
}

pub fn assert_times_are_the_hosts(shots: &[Shot], log: &str) {
    const ZERO_COPY: u32 = 8;
    let told = hosts_flips(log);
    for Shot { flip, .. } in shots {
        let (seq, flags) = told.get(&flip.time).unwrap_or_else(|| panic!("the host never said {flip:?}"));
        assert_eq!((flip.seq, flip.flags.bits()), (*seq, flags & !ZERO_COPY));
    }
}

pub fn clock_changes(recording: &Recording) -> usize {
    recording.entries.iter().filter(|entry| matches!(entry, Entry::Mode(_))).count()
}
