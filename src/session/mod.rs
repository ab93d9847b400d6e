//! The process around the compositor: its socket, its priority, its signals and the command that it runs.

mod child;
mod lingering;
mod priority;
mod screenshot;
mod signals;
mod socket;
mod supervise;

pub use child::Child;
pub use priority::{InheritedSettings, request_real_time};
pub use signals::block_signals;
pub use socket::Socket;
pub use supervise::supervise;
