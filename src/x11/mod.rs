//! What `run` and `observe` need of X11: Xwayland with its window manager, and reading a window's properties.
//!
//! Any X client can stall its server with a grab, so nothing here that waits for a reply runs on the frame thread.
//! <https://www.x.org/releases/current/doc/xproto/x11protocol.html#requests:GrabServer>

mod description;
mod display_socket;
mod exchange;
mod window_manager;
mod window_place;
mod xwayland;

pub use description::{Atoms, WindowDescription};
pub use display_socket::DisplaySocket;
pub use exchange::{Latest, Report, Toplevel, WindowList, Wishes};
pub use window_place::WindowPlace;
pub use xwayland::{INSTALL_XWAYLAND, Xwayland};
