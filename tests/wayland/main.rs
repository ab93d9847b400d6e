//! The compositor and the probe, tested from outside with real Wayland clients.

#[path = "../../src/probe/client/mod.rs"]
pub mod client;
#[path = "../support/mod.rs"]
pub mod support;

mod probe;
mod rig;
mod wrong;

use flipscope::timing;

/// The time on `CLOCK_MONOTONIC`.
fn now() -> timing::Time {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::Monotonic);
    timing::Time::from_nanos(time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64)
}
