//! A client that gives its frames commit timestamps, and checks of their feedback against the host's.

use std::collections::HashMap;

use flipscope::record::Entry;

use crate::client::surface::{CommitTimer, ShmWindow};
use crate::client::{Client, Presented};
use crate::support::{Recording, Session};
use crate::timing::{Span, Time};

pub const APP_ID: &str = "timed-client";
/// Mesa sets its timestamps this long before a vblank.
const TARGET_MARGIN: Span = Span::from_micros(500);

pub struct TimedClient {
    pub client: Client,
    pub window: ShmWindow,
    timer: CommitTimer,
}

pub struct TimedFrame {
    pub target: Time,
    pub flip: Presented,
}

impl TimedFrame {
    pub fn is_early(&self) -> bool {
        self.flip.time < self.target
    }

    /// Whether it was presented at the first vblank that its target allows.
    pub fn is_hit(&self) -> bool {
        !self.is_early() && self.flip.time < self.target + self.flip.period()
    }
}

impl TimedClient {
    pub fn start(session: &Session) -> Self {
        let mut client = crate::connect(&session.socket());
        let window = client.unmapped_window(APP_ID, Some((64, 64))).unwrap();
        client.present_settling_frames(&window.surface).unwrap();
        let timer = client.timer(&window.surface).unwrap();
        Self { client, window, timer }
    }

    pub fn present_untimed(&mut self) -> Presented {
        self.client.present_and_wait(&self.window.surface).unwrap()
    }

    /// Presents one untimed frame, and then one for each gap, with a target that many refreshes after the last flip.
    pub fn present_timed(&mut self, gaps: impl IntoIterator<Item = i64>, is_fifo: bool) -> Vec<TimedFrame> {
        let fifo = self.client.fifo(&self.window.surface).unwrap();
        let mut last_flip = self.present_untimed();
        let present = |gap| {
            let target = last_flip.vblank(gap) - TARGET_MARGIN;
            self.timer.set_timestamp(target);
            if is_fifo {
                fifo.set_barrier();
                fifo.wait_barrier();
            }
            last_flip = self.present_untimed();
            TimedFrame { target, flip: last_flip }
        };
        let timed_frames = gaps.into_iter().map(present).collect();
        fifo.destroy();
        timed_frames
    }
}

/// The `seq` and flags of each `presented` event in libwayland's log, by its time.
pub fn parse_host_flips(log: &str) -> HashMap<Time, (u64, u32)> {
    let parse = |line: &str| {
        let arguments = line.split_once(".presented(")?.1.strip_suffix(')')?.split(", ");
        let numbers: Vec<u64> = arguments.map(|number| number.parse().unwrap()).collect();
        let [_, seconds, nanos, _, seq_high, seq_low, flags] = numbers[..] else { panic!("{line}") };
        Some((Time::from_nanos(seconds * 1_000_000_000 + nanos), (seq_high << 32 | seq_low, flags as u32)))
    };
    log.lines().filter_map(parse).collect()
}

pub fn assert_times_are_the_hosts(timed_frames: &[TimedFrame], log: &str) {
    const ZERO_COPY: u32 = 8;
    let host_flips = parse_host_flips(log);
    for TimedFrame { flip, .. } in timed_frames {
        let (seq, flags) =
            host_flips.get(&flip.time).unwrap_or_else(|| panic!("the host never reported {flip:?}"));
        assert_eq!((flip.seq, flip.flags.bits()), (*seq, flags & !ZERO_COPY));
    }
}

pub fn count_mode_changes(recording: &Recording) -> usize {
    recording.entries.iter().filter(|entry| matches!(entry, Entry::Mode(_))).count()
}
