//! Tells which X server a connection leads to.

use std::os::fd::AsFd;

use rustix::net::{SocketAddrUnix, getpeername};

/// The display number in the name that the server gave its socket. DISPLAY may be set to another in a container.
/// `None` for a server that is reached over the network.
pub fn display_number(connection: impl AsFd) -> Option<u32> {
    let address = SocketAddrUnix::try_from(getpeername(connection).ok()??).ok()?;
    let name = address.abstract_name().or(address.path_bytes())?;
    str::from_utf8(name.strip_prefix(b"/tmp/.X11-unix/X")?).ok()?.parse().ok()
}
