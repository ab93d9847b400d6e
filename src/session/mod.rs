//! The process around the compositor or the proxy: its socket, its priority, its signals and the command that it runs.

mod child;
mod lingering;
mod priority;
mod screenshot;
mod service;
mod signals;
mod socket;
mod supervise;

pub use child::Child;
pub use priority::{InheritedSettings, request_real_time};
pub use screenshot::save_screenshot;
pub use service::Service;
pub use signals::{SignalSource, block_signals};
pub use socket::Socket;
pub use supervise::supervise;
