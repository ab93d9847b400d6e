//! Decides how long a session goes on after its command has exited, as a launcher does once it has started a game.

use crate::timing::{Span, Time};

/// How long the command's descendants may be idle without a window. Longer, and they are taken for daemons.
const MAX_IDLE: Span = Span::from_millis(5_000);
/// How long they may be without a window at all, as a game is while it loads.
const MAX_WITHOUT_WINDOW: Span = Span::from_millis(20_000);
/// They are busy if they use a CPU for more than the time divided by this.
const BUSY_DIVISOR: i64 = 10;
pub const CHECK_INTERVAL: Span = Span::from_millis(250);

/// What the command's descendants are doing.
#[derive(Clone, Copy, Debug)]
pub enum Descendants {
    Gone,
    WithWindow,
    WithoutWindow { cpu_time: Span, is_reading_disk: bool },
}

pub struct Lingering {
    last_window: Time,
    last_busy: Time,
    /// When the descendants' CPU time was last read, and what it was.
    last_sample: Option<(Time, Span)>,
}

impl Lingering {
    pub fn new(now: Time) -> Self {
        Self { last_window: now, last_busy: now, last_sample: None }
    }

    /// Whether the session should go on.
    pub fn update(&mut self, descendants: Descendants, now: Time) -> bool {
        match descendants {
            Descendants::Gone => return false,
            Descendants::WithWindow => *self = Self::new(now),
            Descendants::WithoutWindow { cpu_time, is_reading_disk } => {
                let previous = self.last_sample.replace((now, cpu_time));
                let is_computing =
                    previous.is_some_and(|(time, used)| (cpu_time - used) * BUSY_DIVISOR > now - time);
                if is_computing || is_reading_disk {
                    self.last_busy = now;
                }
            }
        }
        now - self.last_busy < MAX_IDLE && now - self.last_window < MAX_WITHOUT_WINDOW
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds until the session ends, if `descendants` says what they do after each number of seconds.
    fn seconds_until_end(descendants: impl Fn(i64) -> Descendants) -> i64 {
        let mut lingering = Lingering::new(Time::ZERO);
        let at = |seconds: i64| Time::ZERO + Span::from_millis(seconds * 1_000);
        (0..1_000).find(|&seconds| !lingering.update(descendants(seconds), at(seconds))).unwrap()
    }

    fn having_used(millis: i64) -> Descendants {
        Descendants::WithoutWindow { cpu_time: Span::from_millis(millis), is_reading_disk: false }
    }

    #[test]
    fn a_daemon_holds_the_session_only_briefly() {
        assert_eq!(seconds_until_end(|_| Descendants::Gone), 0);
        assert_eq!(seconds_until_end(|seconds| having_used(seconds * 20)), 5);
        assert_eq!(seconds_until_end(|seconds| having_used(seconds * 1_000)), 20);
    }

    #[test]
    fn a_game_may_load_first_and_replace_its_window() {
        let game = |seconds| match seconds {
            0..8 => having_used(seconds * 500),
            8..15 => Descendants::WithoutWindow { cpu_time: Span::ZERO, is_reading_disk: true },
            100..103 => having_used(0),
            ..500 => Descendants::WithWindow,
            _ => Descendants::Gone,
        };
        assert_eq!(seconds_until_end(game), 500);
    }
}
