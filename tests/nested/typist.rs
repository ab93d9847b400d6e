//! A client's view of the keyboard and the pointer.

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

use crate::client::{Client, Events, Surface};

/// Each event as `Debug` prints it, and each keymap's text.
type Heard = Arc<Mutex<Vec<String>>>;

pub struct Typist {
    heard: Heard,
    pointer: WlPointer,
}

impl Typist {
    pub fn listen(client: &mut Client) -> Self {
        let (seat, heard) = (client.bind::<WlSeat>(8).unwrap(), Heard::default());
        seat.get_keyboard(&client.handle, heard.clone());
        let pointer = seat.get_pointer(&client.handle, heard.clone());
        let relative: ZwpRelativePointerManagerV1 = client.bind(1).unwrap();
        relative.get_relative_pointer(&pointer, &client.handle, heard.clone());
        client.roundtrip().unwrap();
        Self { heard, pointer }
    }

    pub fn lock(&self, client: &Client, surface: &Surface) -> ZwpLockedPointerV1 {
        let constraints: ZwpPointerConstraintsV1 = client.bind(1).unwrap();
        constraints.lock_pointer(
            &surface.wl,
            &self.pointer,
            None,
            Lifetime::Oneshot,
            &client.handle,
            self.heard.clone(),
        )
    }

    /// Waits for an event that holds `text`, and forgets all up to it.
    pub fn expect(&self, client: &mut Client, text: &str) {
        let find = || self.heard.lock().unwrap().iter().position(|event| event.contains(text));
        let waited = client.wait_for(text, |_| find().is_some());
        assert!(waited.is_ok(), "no {text} among {:.200?}", self.heard.lock().unwrap());
        let found = find().unwrap();
        self.heard.lock().unwrap().drain(..=found);
    }
}

impl Dispatch<WlKeyboard, Heard> for Events {
    fn event(
        _: &mut Self,
        _: &WlKeyboard,
        event: wl_keyboard::Event,
        heard: &Heard,
        _: &Connection,
        _: &QueueHandle<Self>,
    ) {
        heard.lock().unwrap().push(match event {
            wl_keyboard::Event::Keymap { fd, size, .. } => {
                let mut text = vec![0; size as usize];
                File::from(fd).read_exact_at(&mut text, 0).unwrap();
                String::from_utf8(text).unwrap()
            }
            other => format!("{other:?}"),
        });
    }
}

macro_rules! overhear {
    ($($interface:ty),+) => {$(
        impl Dispatch<$interface, Heard> for Events {
            fn event(
                _: &mut Self,
                _: &$interface,
                event: <$interface as wayland_client::Proxy>::Event,
                heard: &Heard,
                _: &Connection,
                _: &QueueHandle<Self>,
            ) {
                heard.lock().unwrap().push(format!("{event:?}"));
            }
        }
    )+};
}

overhear!(WlPointer, ZwpRelativePointerV1, ZwpLockedPointerV1);
delegate_noop!(Events: ignore WlSeat);
delegate_noop!(Events: ZwpRelativePointerManagerV1);
delegate_noop!(Events: ZwpPointerConstraintsV1);
