//! `flipscope observe`: a Wayland proxy that passes an app's messages on to the host compositor, and records its frames.
//!
//! `stream`, `message`, `objects` and `connection` do the passing on. `watcher` and the modules below it only read
//! the messages, and all that they add is a request for presentation feedback.

mod connection;
mod host;
mod host_globals;
mod interfaces;
mod message;
mod objects;
mod server;
mod stream;
mod watcher;

pub use host::HostInfo;
pub use server::Proxy;
