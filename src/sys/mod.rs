//! Thin wrappers around the operating system: the clock, timers, polling, fences, processes and the client side of xdg-shell.

mod clock;
#[cfg(feature = "cli")]
pub mod fence;
#[cfg(feature = "cli")]
pub mod poll;
#[cfg(feature = "cli")]
pub mod process;
mod scheduler_stats;
#[cfg(feature = "cli")]
mod timer;
#[cfg(feature = "cli")]
pub mod toplevel;
pub mod x11_socket;

pub use clock::{now, read_clock};
#[cfg(feature = "cli")]
pub use clock::{sleep_until, timespec};
pub use scheduler_stats::SchedulerStats;
#[cfg(feature = "cli")]
pub use timer::TimerFd;

/// What `uname -r` prints.
#[cfg(feature = "cli")]
pub fn kernel_release() -> String {
    rustix::system::uname().release().to_string_lossy().into_owned()
}
