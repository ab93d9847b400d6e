//! Thin wrappers around the operating system: the clock, timers, processes and the client side of xdg-shell.

mod clock;
#[cfg(feature = "cli")]
pub mod process;
#[cfg(feature = "cli")]
mod timer;
#[cfg(feature = "cli")]
pub mod toplevel;

pub use clock::{now, read_clock};
#[cfg(feature = "cli")]
pub use clock::{sleep_until, timespec};
#[cfg(feature = "cli")]
pub use timer::TimerFd;
