//! Logs the keyboard and pointer events that a client gets.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex};

use wayland_client::protocol::wl_keyboard::{self, WlKeyboard};
use wayland_client::protocol::wl_pointer::WlPointer;
use wayland_client::protocol::wl_seat::WlSeat;
use wayland_client::{Connection, Dispatch, QueueHandle, delegate_noop};
use wayland_protocols::wp::pointer_constraints::zv1::client::zwp_locked_pointer_v1::ZwpLockedPointerV1;
use wayland_protocols::wp::pointer_constraints::zv1::client::zwp_pointer_constraints_v1::{
    Lifetime, ZwpPointerConstraintsV1,
};
use wayland_protocols::wp::relative_pointer::zv1::client::zwp_relative_pointer_manager_v1::ZwpRelativePointerManagerV1;
use wayland_protocols::wp::relative_pointer::zv1::client::zwp_relative_pointer_v1::ZwpRelativePointerV1;

use crate::client::{Client, ClientState, ShmSurface};

/// Each event as `Debug` prints it, and each keymap's text.
type EventLog = Arc<Mutex<Vec<String>>>;

pub struct InputLog {
    events: EventLog,
    pointer: WlPointer,
}

impl InputLog {
    pub fn new(client: &mut Client) -> Self {
        let seat: WlSeat = client.bind(8).unwrap();
        let events = EventLog::default();
        seat.get_keyboard(&client.handle, events.clone());
        let pointer = seat.get_pointer(&client.handle, events.clone());
        let relative_pointers: ZwpRelativePointerManagerV1 = client.bind(1).unwrap();
        relative_pointers.get_relative_pointer(&pointer, &client.handle, events.clone());
        client.roundtrip().unwrap();
        Self { events, pointer }
    }

    pub fn lock_pointer(&self, client: &Client, surface: &ShmSurface) -> ZwpLockedPointerV1 {
        let constraints: ZwpPointerConstraintsV1 = client.bind(1).unwrap();
        constraints.lock_pointer(
            &surface.wl,
            &self.pointer,
            None,
            Lifetime::Oneshot,
            &client.handle,
            self.events.clone(),
        )
    }

    /// Waits for an event that contains `text`, and drops the log up to it.
    pub fn expect_event(&self, client: &mut Client, text: &str) {
        let find = || self.events.lock().unwrap().iter().position(|event| event.contains(text));
        let waited = client.wait_for(text, |_| find().is_some());
        assert!(waited.is_ok(), "no {text} among {:.200?}", self.events.lock().unwrap());
        let found = find().unwrap();
        self.events.lock().unwrap().drain(..=found);
    }
}

impl Dispatch<WlKeyboard, EventLog> for ClientState {
    fn event(
        _: &mut Self,
        _: &WlKeyboard,
        event: wl_keyboard::Event,
        events: &EventLog,
        _: &Connection,
        _: &QueueHandle<Self>,
    ) {
        events.lock().unwrap().push(match event {
            wl_keyboard::Event::Keymap { fd, size, .. } => {
                let mut text = vec![0; size as usize];
                File::from(fd).read_exact_at(&mut text, 0).unwrap();
                String::from_utf8(text).unwrap()
            }
            other => format!("{other:?}"),
        });
    }
}

macro_rules! log_events_of {
    ($($interface:ty),+) => {$(
        impl Dispatch<$interface, EventLog> for ClientState {
            fn event(
                _: &mut Self,
                _: &$interface,
                event: <$interface as wayland_client::Proxy>::Event,
                events: &EventLog,
                _: &Connection,
                _: &QueueHandle<Self>,
            ) {
                events.lock().unwrap().push(format!("{event:?}"));
            }
        }
    )+};
}

log_events_of!(WlPointer, ZwpRelativePointerV1, ZwpLockedPointerV1);
delegate_noop!(ClientState: ignore WlSeat);
delegate_noop!(ClientState: ZwpRelativePointerManagerV1);
delegate_noop!(ClientState: ZwpPointerConstraintsV1);
