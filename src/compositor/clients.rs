//! Connections, and what each one is using.

use std::fs;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use smithay::wayland::compositor::CompositorClientState;
use tracing::warn;
use wayland_server::backend::ClientData;
use wayland_server::{Client, DisplayHandle};

use super::{Compositor, limits};

/// The fewest requests between two counts of a client's objects.
const AUDIT_INTERVAL: usize = 256;

#[derive(Default)]
pub struct Count(AtomicUsize);

impl Count {
    /// Returns the new count.
    pub fn raise(&self) -> usize {
        self.0.fetch_add(1, Relaxed) + 1
    }

    pub fn lower(&self) {
        self.0.fetch_sub(1, Relaxed);
    }

    pub fn clear(&self) {
        self.0.store(0, Relaxed);
    }
}

#[derive(Default)]
pub struct Usage {
    pub surfaces: Count,
    pub commits: Count,
    pub fences: Count,
    pub swapchains: Count,
    pub registries: Count,
    /// How many it made in the last batch in which it made any, and which that was.
    pub registries_at_once: Count,
    pub registry_batch: AtomicUsize,
    until_audit: AtomicUsize,
}

#[derive(Default)]
pub struct ClientState {
    pub compositor: CompositorClientState,
    pub pid: Option<u32>,
    pub process: String,
    pub usage: Arc<Usage>,
    _census: Arc<()>,
}

impl ClientData for ClientState {}

impl ClientState {
    pub fn of(client: &Client) -> &Self {
        client.get_data().expect("every client is inserted with its state")
    }

    /// Counts the client's objects, seldom enough that each request pays for only a few of them.
    pub fn audit(display: &DisplayHandle, client: &Client) {
        let until_audit = &Self::of(client).usage.until_audit;
        if let Some(left) = until_audit.load(Relaxed).checked_sub(1) {
            return until_audit.store(left, Relaxed);
        }
        let (mut objects, mut descriptors) = (0, 0);
        let _ = display.backend_handle().with_all_objects_for(client.id(), |object| {
            let holders = [
                "wl_buffer",
                "wl_shm_pool",
                "zwp_linux_buffer_params_v1",
                "wp_linux_drm_syncobj_timeline_v1",
            ];
            objects += 1;
            descriptors += usize::from(holders.contains(&object.interface().name));
        });
        let _ = limits::OBJECTS.admits(objects, display, client)
            && limits::DESCRIPTORS.admits(descriptors, display, client);
        until_audit.store(AUDIT_INTERVAL.max(objects / 4), Relaxed);
    }
}

impl Compositor {
    pub(super) fn accept(&mut self, stream: UnixStream) {
        let connected = Arc::strong_count(&self.client_count) - 1;
        if connected >= limits::CLIENTS {
            return warn!("refused a client: {connected} are connected");
        }
        let pid =
            rustix::net::sockopt::socket_peercred(&stream).ok().map(|peer| peer.pid.as_raw_pid() as u32);
        let process = pid.and_then(|pid| fs::read_to_string(format!("/proc/{pid}/comm")).ok());
        let process = process.map_or_else(|| "unknown".to_owned(), |name| name.trim_end().to_owned());
        if let Err(error) = self.display.insert_client(
            stream,
            Arc::new(ClientState { pid, process, _census: self.client_count.clone(), ..Default::default() }),
        ) {
            warn!("refused a client: {error}");
        }
    }
}
