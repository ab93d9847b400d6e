//! Reads clocks, and sleeps on `CLOCK_MONOTONIC`. The pure modules never use this: they are given the time.

use rustix::time::{ClockId, clock_gettime};
#[cfg(feature = "cli")]
use rustix::{thread::clock_nanosleep_absolute, time::Timespec};

use crate::timing::Time;

const NANOS_PER_SEC: u64 = 1_000_000_000;

/// The time on `CLOCK_MONOTONIC`.
pub fn now() -> Time {
    read_clock(ClockId::Monotonic)
}

/// The time on `clock`, counted from that clock's own zero.
pub fn read_clock(clock: ClockId) -> Time {
    let time = clock_gettime(clock);
    Time::from_nanos(time.tv_sec as u64 * NANOS_PER_SEC + time.tv_nsec as u64)
}

/// Blocks the thread until `time`, even if a signal interrupts the sleep.
#[cfg(feature = "cli")]
pub fn sleep_until(time: Time) {
    let _ = rustix::io::retry_on_intr(|| clock_nanosleep_absolute(ClockId::Monotonic, &timespec(time)));
}

#[cfg(feature = "cli")]
pub fn timespec(time: Time) -> Timespec {
    let nanos = time.as_nanos();
    Timespec { tv_sec: (nanos / NANOS_PER_SEC) as _, tv_nsec: (nanos % NANOS_PER_SEC) as _ }
}
