//! Reads whose window it is: its class, its title and its process.

use x11rb::errors::ReplyError;
use x11rb::protocol::res::{ClientIdMask, ClientIdSpec, ConnectionExt as _};
use x11rb::protocol::xproto::{Atom, AtomEnum, ConnectionExt as _, Window};
use x11rb::rust_connection::RustConnection;

use crate::record::truncate_name;
use crate::sys::process;

/// More of a property than this many 32-bit words is not read.
const MAX_PROPERTY_WORDS: u32 = 256;

x11rb::atom_manager! {
    pub Atoms: AtomsCookie {
        UTF8_STRING,
        WL_SURFACE_ID,
        WM_PROTOCOLS,
        WM_S0,
        WM_STATE,
        WM_TAKE_FOCUS,
        _NET_ACTIVE_WINDOW,
        _NET_SUPPORTED,
        _NET_SUPPORTING_WM_CHECK,
        _NET_WM_CM_S0,
        _NET_WM_NAME,
        _NET_WM_STATE,
        _NET_WM_STATE_FULLSCREEN,
        _NET_WM_STATE_MAXIMIZED_HORZ,
        _NET_WM_STATE_MAXIMIZED_VERT,
        _XWAYLAND_ALLOW_COMMITS,
        _XWAYLAND_RANDR_EMU_MONITOR_RECTS,
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct WindowDescription {
    /// X11's counterpart of an app id.
    pub class: Option<String>,
    pub title: Option<String>,
    pub pid: Option<u32>,
    pub process_name: String,
}

impl WindowDescription {
    /// The process id is the server's own record of the connection. `_NET_WM_PID` is only a claim, and is wrong for a
    /// client in a PID namespace. <https://www.x.org/releases/current/doc/resourceproto/resproto.txt>
    pub fn read(connection: &RustConnection, atoms: &Atoms, window: Window) -> Result<Self, ReplyError> {
        let owner = ClientIdSpec { client: window, mask: ClientIdMask::LOCAL_CLIENT_PID };
        let ids = connection.res_query_client_ids(&[owner])?.reply()?.ids;
        let pid = ids.first().and_then(|id| id.value.first().copied());
        let mut description = Self { pid, process_name: process::name(pid), ..Self::default() };
        description.read_names(connection, atoms, window)?;
        Ok(description)
    }

    pub fn read_names(
        &mut self,
        connection: &RustConnection,
        atoms: &Atoms,
        window: Window,
    ) -> Result<(), ReplyError> {
        // WM_CLASS holds two strings, and the class is the second.
        let strings =
            [(AtomEnum::WM_CLASS.into(), 1), (atoms._NET_WM_NAME, 0), (AtomEnum::WM_NAME.into(), 0)];
        let [class, title, old_title] = strings.map(|(name, index)| text(connection, window, name, index));
        (self.class, self.title) = (class?, title?.or(old_title?));
        Ok(())
    }

    /// Whether [`Self::read_names`] reads that property.
    pub fn depends_on(atoms: &Atoms, property: Atom) -> bool {
        [AtomEnum::WM_CLASS.into(), atoms._NET_WM_NAME, AtomEnum::WM_NAME.into()].contains(&property)
    }
}

/// One of a property's strings, unless it is empty. The type STRING is Latin-1, but many clients put UTF-8 in it.
fn text(
    connection: &RustConnection,
    window: Window,
    property: Atom,
    index: usize,
) -> Result<Option<String>, ReplyError> {
    let reply =
        connection.get_property(false, window, property, AtomEnum::ANY, 0, MAX_PROPERTY_WORDS)?.reply()?;
    let bytes = reply.value.split(|&byte| byte == 0).nth(index).filter(|bytes| !bytes.is_empty());
    Ok(bytes.map(|bytes| {
        let is_latin1 = reply.type_ == Atom::from(AtomEnum::STRING) && str::from_utf8(bytes).is_err();
        let text = match is_latin1 {
            true => bytes.iter().copied().map(char::from).collect(),
            false => String::from_utf8_lossy(bytes),
        };
        truncate_name(&text).to_owned()
    }))
}

/// A property that is a list of atoms or numbers. It is empty if the window has none.
pub fn words(connection: &RustConnection, window: Window, property: Atom) -> Result<Vec<u32>, ReplyError> {
    let reply =
        connection.get_property(false, window, property, AtomEnum::ANY, 0, MAX_PROPERTY_WORDS)?.reply()?;
    Ok(reply.value32().into_iter().flatten().collect())
}
