//! `flipscope observe`: a Wayland proxy that passes an app's messages on to the host compositor, and records its frames.
//!
//! `stream`, `message`, `objects` and `connection` do the passing on. `watcher` and the modules below it only read
//! the messages, and all that they add is a request for presentation feedback. `x11` records the Vulkan apps that use X11.

mod connection;
mod host;
mod host_globals;
mod interfaces;
mod message;
mod objects;
mod server;
mod stream;
mod watcher;
mod x11;

pub use host::Desktop;
pub use server::Proxy;
pub use x11::X11Observer;
