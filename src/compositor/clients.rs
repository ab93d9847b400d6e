//! Accepts clients, and counts what each one uses so that it can be held to the limits.

use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use smithay::wayland::compositor::CompositorClientState;
use tracing::warn;
use wayland_server::backend::ClientData;
use wayland_server::{Client, DisplayHandle};

use super::leaked_objects::LeakedObjects;
use super::{Compositor, limits};
use crate::sys::process;

/// A client's objects are counted at most once in this many of its requests.
const MIN_OBJECT_CHECK_INTERVAL: usize = 256;

/// The interfaces whose objects can keep a file descriptor open.
const INTERFACES_WITH_DESCRIPTORS: [&str; 4] =
    ["wl_buffer", "wl_shm_pool", "zwp_linux_buffer_params_v1", "wp_linux_drm_syncobj_timeline_v1"];

/// Atomic only because wayland-server requires a client's data to be `Sync`.
#[derive(Default)]
pub struct Counter(AtomicUsize);

impl Counter {
    /// Returns the new count.
    pub fn increment(&self) -> usize {
        self.0.fetch_add(1, Relaxed) + 1
    }

    pub fn decrement(&self) {
        self.0.fetch_sub(1, Relaxed);
    }

    pub fn get(&self) -> usize {
        self.0.load(Relaxed)
    }

    pub fn set(&self, count: usize) {
        self.0.store(count, Relaxed);
    }
}

/// How much of each limited resource one client is using.
#[derive(Default)]
pub struct ClientUsage {
    pub surfaces: Counter,
    /// Commits that have not completed.
    pub commits: Counter,
    /// Commits that are waiting for a fence.
    pub fences: Counter,
    pub swapchains: Counter,
    pub data_devices: Counter,
    /// The selections that it has set without the keyboard focus, since it last set one with it.
    pub unfocused_selections: Counter,
    pub registries: Counter,
    /// How many registries it created in the batch of requests numbered `registry_batch`, the last in which it
    /// created any.
    pub registries_at_once: Counter,
    pub registry_batch: AtomicUsize,
    requests_until_object_check: AtomicUsize,
}

#[derive(Default)]
pub struct ClientState {
    pub compositor: CompositorClientState,
    pub pid: Option<u32>,
    pub process_name: String,
    pub is_xwayland: bool,
    pub usage: Arc<ClientUsage>,
    leaked_objects: Mutex<LeakedObjects>,
    /// A clone of `Compositor::client_count`.
    _client_count: Arc<()>,
}

impl ClientData for ClientState {}

impl ClientState {
    pub fn of(client: &Client) -> &Self {
        client.get_data().expect("every client is inserted with its state")
    }

    pub fn leaked_objects(&self) -> MutexGuard<'_, LeakedObjects> {
        self.leaked_objects.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Called after every request. Counting takes time in proportion to the objects, so the more there are, the less
    /// often they are counted.
    pub fn check_object_limits(display: &DisplayHandle, client: &Client) {
        let countdown = &Self::of(client).usage.requests_until_object_check;
        if let Some(remaining) = countdown.load(Relaxed).checked_sub(1) {
            countdown.store(remaining, Relaxed);
            return;
        }
        let mut objects = 0;
        let mut descriptors = 0;
        let _ = display.backend_handle().with_all_objects_for(client.id(), |object| {
            objects += 1;
            descriptors += usize::from(INTERFACES_WITH_DESCRIPTORS.contains(&object.interface().name));
        });
        limits::enforce_all(
            [(limits::OBJECTS, objects), (limits::DESCRIPTORS, descriptors)],
            display,
            client,
        );
        countdown.store(MIN_OBJECT_CHECK_INTERVAL.max(objects / 4), Relaxed);
    }
}

impl Compositor {
    pub(super) fn accept(&mut self, stream: UnixStream) {
        let connected = Arc::strong_count(&self.client_count) - 1;
        if connected >= limits::MAX_CLIENTS {
            return warn!("refused a client: {connected} are connected");
        }
        let (pid, process_name) = process::peer_of(&stream);
        let state =
            ClientState { pid, process_name, _client_count: self.client_count.clone(), ..Default::default() };
        let inserted = self.display.insert_client(stream, Arc::new(state));
        if let Err(error) = inserted {
            warn!("refused a client: {error}");
        }
    }

    /// Its surfaces belong to the processes of its own clients, so it has none itself.
    pub(super) fn accept_xwayland(&mut self, stream: UnixStream) -> std::io::Result<Client> {
        self.display.insert_client(stream, Arc::new(ClientState { is_xwayland: true, ..Default::default() }))
    }
}
