//! The process around the compositor: its socket, its priority, its signals and the command that it runs.

mod borrowed_signals;
mod child;
mod priority;
mod screenshot;
mod signals;
mod socket;
mod supervise;

pub use borrowed_signals::{Signals, supervise};
pub use child::Child;
pub use priority::{Inheritance, request_real_time};
pub use socket::Socket;
