//! Maps a client's object ids to the host's and back.
//!
//! A compositor accepts only ids that follow on from those in use. The proxy has objects of its own on the host, so the
//! client's ids cannot be kept. <https://wayland.freedesktop.org/docs/book/Protocol.html#creating-objects>

use std::collections::HashMap;

use wayland_backend::protocol::{ArgumentType, Interface};
use wayland_client::Proxy;
use wayland_client::protocol::wl_display::WlDisplay;

use super::message::{self, Message};

pub const DISPLAY_ID: u32 = 1;
/// The ids of objects that the host creates start here, and are the same on both sides.
const FIRST_HOST_MADE_ID: u32 = 0xff00_0000;

#[derive(Clone, Copy)]
pub struct Object {
    pub interface: &'static Interface,
    /// `None` for an object of the proxy's own.
    pub client_id: Option<u32>,
    /// `None` for an object that the proxy serves itself.
    pub host_id: Option<u32>,
}

pub struct Objects {
    /// An object leaves this map with its destructor. It stays in the other until the host has deleted its id, as events
    /// may still be on their way.
    by_client_id: HashMap<u32, Object>,
    by_host_id: HashMap<u32, Object>,
    free_host_ids: Vec<u32>,
    highest_host_id: u32,
}

impl Objects {
    pub fn new() -> Self {
        let id = Some(DISPLAY_ID);
        let display = HashMap::from([(
            DISPLAY_ID,
            Object { interface: WlDisplay::interface(), client_id: id, host_id: id },
        )]);
        Self {
            by_client_id: display.clone(),
            by_host_id: display,
            free_host_ids: Vec::new(),
            highest_host_id: DISPLAY_ID,
        }
    }

    pub fn of_client(&self, id: u32) -> Option<Object> {
        self.by_client_id.get(&id).copied()
    }

    pub fn of_host(&self, id: u32) -> Option<Object> {
        self.by_host_id.get(&id).copied()
    }

    fn insert(&mut self, object: Object) {
        self.by_client_id.extend(object.client_id.map(|id| (id, object)));
        self.by_host_id.extend(object.host_id.map(|id| (id, object)));
    }

    /// Returns the host's id for the new object.
    pub fn create_on_host(&mut self, interface: &'static Interface, client_id: Option<u32>) -> u32 {
        let host_id = self.free_host_ids.pop().unwrap_or_else(|| {
            self.highest_host_id += 1;
            self.highest_host_id
        });
        self.insert(Object { interface, client_id, host_id: Some(host_id) });
        host_id
    }

    pub fn create_in_proxy(&mut self, interface: &'static Interface, client_id: u32) {
        self.insert(Object { interface, client_id: Some(client_id), host_id: None });
    }

    pub fn is_free(&self, client_id: u32) -> bool {
        (1..FIRST_HOST_MADE_ID).contains(&client_id) && !self.by_client_id.contains_key(&client_id)
    }

    pub fn destroy(&mut self, client_id: u32) {
        self.by_client_id.remove(&client_id);
    }

    /// Handles `wl_display.delete_id`, and returns the id that the client may now use again.
    pub fn delete(&mut self, host_id: u32) -> Option<u32> {
        let object = self.by_host_id.remove(&host_id)?;
        self.free_host_ids.extend((host_id < FIRST_HOST_MADE_ID).then_some(host_id));
        let client_id = object.client_id?;
        if self.of_client(client_id).is_some_and(|current| current.host_id == object.host_id) {
            self.destroy(client_id);
        }
        Some(client_id)
    }

    /// The host's id for a client's object. An invalid id stays invalid, so that the host raises its own error.
    pub fn host_id(&self, client_id: u32) -> u32 {
        match self.of_client(client_id).and_then(|object| object.host_id) {
            Some(host_id) => host_id,
            None => self.invalid_host_id(client_id),
        }
    }

    /// An id that the host knows no object by and will not accept for a new one. It is `client_id` if that will do.
    fn invalid_host_id(&self, client_id: u32) -> u32 {
        let beyond_next = self.highest_host_id + 2;
        if client_id == 0 || (client_id >= beyond_next && !self.by_host_id.contains_key(&client_id)) {
            client_id
        } else {
            beyond_next
        }
    }

    /// Rewrites a request in the host's ids. `child` is the interface of the object that it creates.
    pub fn translate_request(&mut self, request: &mut Message, child: Option<&'static Interface>) {
        let sender = request.sender();
        message::set_sender(request.bytes, self.host_id(sender));
        for (position, kind) in request.arguments() {
            let host_id = match (kind, child) {
                (ArgumentType::Object(_), _) => self.host_id(request.word(position)),
                (ArgumentType::NewId, Some(interface)) if self.is_free(request.word(position)) => {
                    self.create_on_host(interface, Some(request.word(position)))
                }
                (ArgumentType::NewId, _) => self.invalid_host_id(request.word(position)),
                _ => continue,
            };
            request.set_word(position, host_id);
        }
        if request.description.is_destructor {
            self.destroy(sender);
        }
    }

    /// The first of the proxy's own objects that an event refers to. Such an event is not for the client.
    pub fn own_object_in(&self, event: &Message) -> Option<u32> {
        event.objects().find(|&id| self.of_host(id).is_some_and(|object| object.client_id.is_none()))
    }

    /// Rewrites an event of the object `client_id` in the client's ids.
    pub fn translate_event(&mut self, event: &mut Message, client_id: u32) {
        message::set_sender(event.bytes, client_id);
        for (position, kind) in event.arguments() {
            match (kind, event.description.child_interface) {
                (ArgumentType::Object(_), _) => {
                    let object = self.of_host(event.word(position));
                    event.set_word(position, object.and_then(|object| object.client_id).unwrap_or(0));
                }
                (ArgumentType::NewId, Some(interface)) => {
                    let id = Some(event.word(position));
                    self.insert(Object { interface, client_id: id, host_id: id });
                }
                _ => {}
            }
        }
    }
}
