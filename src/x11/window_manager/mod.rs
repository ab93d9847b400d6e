//! Xwayland's window manager. It draws no frames around windows, and tells the compositor where each window is.
//!
//! <https://x.org/releases/current/doc/xorg-docs/icccm/icccm.html>,
//! <https://specifications.freedesktop.org/wm/latest/>

mod events;
mod requests;

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::net::UnixStream;

use rustix::event::{PollFd, PollFlags, poll};
use x11rb::connection::Connection as _;
use x11rb::errors::{ConnectionError, ReplyError};
use x11rb::protocol::composite::{ConnectionExt as _, Redirect};
use x11rb::protocol::xproto::{
    Atom, AtomEnum, ChangeWindowAttributesAux, ConnectionExt as _, EventMask, Family, HostMode, PropMode,
    Window, WindowClass,
};
use x11rb::rust_connection::{DefaultStream, RustConnection};
use x11rb::wrapper::ConnectionExt as _;

use super::exchange::Latest;
use super::{Atoms, Report, Toplevel, WindowList, WindowPlace, Wishes};
use crate::render::{LogicalRect, LogicalSize};

/// The compositor is told of changes at least this often during a flood of events.
const MAX_EVENTS_AT_ONCE: usize = 256;
/// `left_ptr` in the server's built-in cursor font. Its mask is the next glyph.
const ARROW_GLYPH: u16 = 68;

/// A mapped window that is not override-redirect.
#[derive(Default)]
struct ManagedWindow {
    /// Those of `_NET_WM_STATE` that are supported, each of which makes it fill the screen.
    states: BTreeSet<Atom>,
    /// Where it goes when it no longer fills the screen.
    own_rect: LogicalRect,
}

pub struct WindowManager {
    connection: RustConnection,
    atoms: Atoms,
    root: Window,
    /// For a resource that is freed at once.
    spare_id: u32,
    screen: LogicalSize,
    managed: BTreeMap<Window, ManagedWindow>,
    list: WindowList,
    wishes: Wishes,
    /// Whether `list.places` must be read again, and whether the compositor must be given `list`.
    are_places_stale: bool,
    has_news: bool,
    /// The windows whose commits Xwayland holds back until the compositor has been told whose they are.
    held_windows: Vec<Window>,
    /// The toplevels that hold a followed window, each with the surface and the size at which it was last damaged.
    damaged: BTreeMap<Window, (u32, LogicalSize)>,
}

/// A request fails when a client has just destroyed its window, which needs no remedy.
fn ignore_x11_error(result: Result<(), ReplyError>) -> Result<(), ConnectionError> {
    match result {
        Err(ReplyError::ConnectionError(error)) => Err(error),
        _ => Ok(()),
    }
}

impl WindowManager {
    /// Waits until Xwayland has started.
    pub fn connect(socket: UnixStream) -> anyhow::Result<Self> {
        let connection = RustConnection::connect_to_stream(DefaultStream::from_unix_stream(socket)?.0, 0)?;
        let atoms = Atoms::new(&connection)?.reply()?;
        let screen = &connection.setup().roots[0];
        let root = screen.root;
        let screen = (screen.width_in_pixels.into(), screen.height_in_pixels.into()).into();

        let [font, cursor, own] =
            [connection.generate_id()?, connection.generate_id()?, connection.generate_id()?];
        let white = u16::MAX;
        connection.open_font(font, b"cursor")?;
        connection.create_glyph_cursor(
            cursor,
            font,
            font,
            ARROW_GLYPH,
            ARROW_GLYPH + 1,
            0,
            0,
            0,
            white,
            white,
            white,
        )?;
        connection.change_window_attributes(root, &ChangeWindowAttributesAux::new().cursor(cursor))?;
        let events =
            EventMask::SUBSTRUCTURE_REDIRECT | EventMask::SUBSTRUCTURE_NOTIFY | EventMask::STRUCTURE_NOTIFY;
        connection
            .change_window_attributes(root, &ChangeWindowAttributesAux::new().event_mask(events))?
            .check()?;
        // Xwayland makes a surface only for a window that is redirected.
        connection.composite_redirect_subwindows(root, Redirect::MANUAL)?.check()?;

        // https://specifications.freedesktop.org/wm/latest/ar01s03.html
        connection.create_window(
            0,
            own,
            root,
            0,
            0,
            1,
            1,
            0,
            WindowClass::INPUT_ONLY,
            0,
            &Default::default(),
        )?;
        connection.change_property8(
            PropMode::REPLACE,
            own,
            atoms._NET_WM_NAME,
            atoms.UTF8_STRING,
            b"flipscope",
        )?;
        let this = Self {
            spare_id: connection.generate_id()?,
            connection,
            atoms,
            root,
            screen,
            managed: BTreeMap::new(),
            list: WindowList::default(),
            wishes: Wishes::default(),
            are_places_stale: false,
            has_news: false,
            held_windows: Vec::new(),
            damaged: BTreeMap::new(),
        };
        for window in [root, own] {
            this.set_words(window, atoms._NET_SUPPORTING_WM_CHECK, AtomEnum::WINDOW, &[own])?;
        }
        let supported =
            [&[atoms._NET_ACTIVE_WINDOW, atoms._NET_WM_STATE][..], &this.supported_states()].concat();
        this.set_words(root, atoms._NET_SUPPORTED, AtomEnum::ATOM, &supported)?;
        // Xwayland admits only its own user, and by name. In a container that user may have none.
        let user = format!("localuser\0#{}", rustix::process::geteuid().as_raw());
        this.connection.change_hosts(HostMode::INSERT, Family::SERVER_INTERPRETED, user.as_bytes())?;
        // Xwayland accepts other clients once WM_S0 has an owner.
        for selection in [atoms._NET_WM_CM_S0, atoms.WM_S0] {
            this.connection.set_selection_owner(own, selection, x11rb::CURRENT_TIME)?;
        }
        Ok(this)
    }

    /// Returns when the connection has ended.
    pub fn run(mut self, wishes: &Latest<Wishes>, reports: &Latest<Report>) {
        while self.turn(wishes, reports).is_ok() {}
    }

    fn turn(&mut self, wishes: &Latest<Wishes>, reports: &Latest<Report>) -> Result<(), ConnectionError> {
        // Flushing and waiting for replies can read events too, so only a turn that found nothing to do may sleep.
        self.connection.flush()?;
        let mut is_idle = true;
        for _ in 0..MAX_EVENTS_AT_ONCE {
            let Some(event) = self.connection.poll_for_event()? else { break };
            ignore_x11_error(self.handle_event(event))?;
            is_idle = false;
        }
        if let Some(wishes) = wishes.take() {
            ignore_x11_error(self.follow_wishes(wishes))?;
            is_idle = false;
        }
        if std::mem::take(&mut self.are_places_stale) {
            let read = |&window| {
                let place = WindowPlace::read(&self.connection, window, |window| self.select_events(window));
                (window, place.unwrap_or_default())
            };
            self.list.places = self.wishes.followed.iter().map(read).collect();
            self.has_news = true;
        }
        if std::mem::take(&mut self.has_news) {
            reports.put(Report::Windows(self.list.clone()));
            ignore_x11_error(self.damage_toplevels_with_stand_ins())?;
        }
        for window in std::mem::take(&mut self.held_windows) {
            ignore_x11_error(self.allow_commits(window, true))?;
        }
        if is_idle {
            let mut sources =
                [PollFd::new(self.connection.stream(), PollFlags::IN), PollFd::new(wishes, PollFlags::IN)];
            let _ = poll(&mut sources, None);
        }
        Ok(())
    }

    fn supported_states(&self) -> [Atom; 3] {
        let atoms = &self.atoms;
        [
            atoms._NET_WM_STATE_FULLSCREEN,
            atoms._NET_WM_STATE_MAXIMIZED_HORZ,
            atoms._NET_WM_STATE_MAXIMIZED_VERT,
        ]
    }

    /// The window's entry in the list, which the compositor will be given again.
    fn toplevel_mut(&mut self, window: Window) -> Option<&mut Toplevel> {
        let toplevel = self.list.toplevels.iter_mut().find(|toplevel| toplevel.window == window)?;
        self.has_news = true;
        Some(toplevel)
    }
}
