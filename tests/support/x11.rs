//! A small X11 client.

use x11rb::connection::Connection;
use x11rb::protocol::Event;
use x11rb::protocol::xproto::{
    AtomEnum, ClientMessageEvent, ConnectionExt, CreateWindowAux, EventMask, PropMode, Window, WindowClass,
};
use x11rb::rust_connection::RustConnection;
use x11rb::wrapper::ConnectionExt as _;

use super::wait_for;

/// x, y, width and height.
pub type Rect = (i16, i16, u16, u16);

pub struct X11Client {
    pub connection: RustConnection,
    pub root: Window,
}

impl X11Client {
    /// `None` means DISPLAY.
    pub fn connect(display: Option<&str>) -> Self {
        let (connection, screen) = RustConnection::connect(display).unwrap();
        Self { root: connection.setup().roots[screen].root, connection }
    }

    pub fn atom(&self, name: &str) -> u32 {
        self.connection.intern_atom(false, name.as_bytes()).unwrap().reply().unwrap().atom
    }

    /// An unmapped window.
    pub fn create(&self, parent: Window, (x, y, width, height): Rect, options: CreateWindowAux) -> Window {
        let window = self.connection.generate_id().unwrap();
        let events = options.event_mask.unwrap_or_default() | EventMask::STRUCTURE_NOTIFY;
        let (class, options) = (WindowClass::INPUT_OUTPUT, options.event_mask(events));
        let request =
            self.connection.create_window(0, window, parent, x, y, width, height, 0, class, 0, &options);
        request.unwrap().check().unwrap();
        window
    }

    /// Creates a window and waits until it is mapped.
    pub fn show(&self, parent: Window, rect: Rect, options: CreateWindowAux) -> Window {
        let window = self.create(parent, rect, options);
        self.map(window);
        window
    }

    pub fn map(&self, window: Window) {
        self.connection.map_window(window).unwrap();
        self.wait_for_event(
            "the window to be mapped",
            |event| matches!(event, Event::MapNotify(it) if it.window == window),
        );
    }

    /// Drops the events before the one that passes `test`.
    pub fn wait_for_event(&self, what: &str, mut test: impl FnMut(&Event) -> bool) {
        self.connection.flush().unwrap();
        wait_for(what, || std::iter::from_fn(|| self.connection.poll_for_event().unwrap()).find(&mut test));
    }

    pub fn set_text(&self, window: Window, property: AtomEnum, text: &[u8]) {
        let request =
            self.connection.change_property8(PropMode::REPLACE, window, property, AtomEnum::STRING, text);
        request.unwrap().check().unwrap();
    }

    /// <https://specifications.freedesktop.org/wm/latest/ar01s05.html>
    pub fn ask_for_fullscreen(&self, window: Window, is_wanted: bool) {
        let data = [is_wanted.into(), self.atom("_NET_WM_STATE_FULLSCREEN"), 0, 1, 0];
        let message = ClientMessageEvent::new(32, window, self.atom("_NET_WM_STATE"), data);
        self.connection
            .send_event(false, self.root, EventMask::SUBSTRUCTURE_REDIRECT, message)
            .unwrap()
            .check()
            .unwrap();
    }

    pub fn rect(&self, window: Window) -> Rect {
        let geometry = self.connection.get_geometry(window).unwrap().reply().unwrap();
        (geometry.x, geometry.y, geometry.width, geometry.height)
    }

    pub fn wait_for_focus(&self, window: Window) {
        wait_for("the focus", || {
            (self.connection.get_input_focus().unwrap().reply().unwrap().focus == window).then_some(())
        });
    }
}
