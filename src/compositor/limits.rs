//! The limits on what one client may use. Each is far above real use, and a client that exceeds one is disconnected
//! with a protocol error.

use std::ffi::CString;

use wayland_server::backend::ObjectId;
use wayland_server::protocol::__interfaces::WL_DISPLAY_INTERFACE;
use wayland_server::{Client, DisplayHandle};

// <https://wayland.app/protocols/wayland#wl_display:enum:error>
const ERROR_NO_MEMORY: u32 = 2;
pub const ERROR_IMPLEMENTATION: u32 = 3;

#[derive(Clone, Copy)]
pub struct Limit {
    pub max: usize,
    /// What is counted, as the error message names it.
    what: &'static str,
}

pub const QUEUED_COMMITS: Limit = Limit { max: 1_024, what: "commits queued on a surface" };
/// A replaced frame completes only after the flip of the frame before it, and a fast client replaces many in one
/// refresh.
pub const OUTSTANDING_COMMITS: Limit = Limit { max: 16_384, what: "commits outstanding on a surface" };
pub const OUTSTANDING_CLIENT_COMMITS: Limit =
    Limit { max: 32_768, what: "commits outstanding on all its surfaces" };
pub const FEEDBACKS_AND_CALLBACKS: Limit =
    Limit { max: 1_024, what: "feedbacks and frame callbacks on a commit" };
pub const FENCES: Limit = Limit { max: 2_048, what: "commits waiting for fences" };
pub const SURFACES: Limit = Limit { max: 1_024, what: "surfaces" };
pub const SUBSURFACE_DEPTH: Limit = Limit { max: 32, what: "levels of subsurfaces" };
pub const SWAPCHAINS: Limit = Limit { max: 4_096, what: "swapchains" };
pub const REGION_RECTS: Limit = Limit { max: 4_096, what: "rectangles in a region" };
/// No requests are handled while a disconnected client's objects are freed, so this also bounds that time.
pub const OBJECTS: Limit = Limit { max: 16_384, what: "protocol objects" };
/// Forgotten registries are freed after other requests, so only a client that sends nothing else reaches this.
pub const REGISTRIES: Limit = Limit { max: 65_536, what: "registries" };
/// Low, because each new registry is sent every global, and no latch can run between the `get_registry` requests of
/// one batch.
pub const REGISTRIES_AT_ONCE: Limit = Limit { max: 32, what: "registries at once" };
/// Each gets its own copy of every selection.
pub const DATA_DEVICES: Limit = Limit { max: 64, what: "data devices" };
pub const DESCRIPTORS: Limit = Limit { max: 4_096, what: "buffers, pools and timelines" };

/// Connections beyond this many are closed at once.
pub const MAX_CLIENTS: usize = 2_048;
/// A data source's further MIME types are ignored once it has this many, or this many bytes of them.
pub const MAX_MIME_TYPES: usize = 64;
pub const MAX_MIME_TYPE_BYTES: usize = 4_096;

impl Limit {
    pub fn error_message(self) -> String {
        format!("flipscope allows a client at most {} {}", self.max, self.what)
    }

    /// Disconnects the client if `count` exceeds the limit. Returns whether it is within the limit.
    pub fn enforce(self, count: usize, display: &DisplayHandle, client: &Client) -> bool {
        if count > self.max {
            disconnect(display, client, ERROR_NO_MEMORY, self.error_message());
        }
        count <= self.max
    }
}

/// Disconnects the client for the first limit that its count exceeds. Returns whether all are within their limits.
pub fn enforce_all<const N: usize>(
    counts: [(Limit, usize); N],
    display: &DisplayHandle,
    client: &Client,
) -> bool {
    match counts.into_iter().find(|(limit, count)| *count > limit.max) {
        Some((limit, count)) => limit.enforce(count, display, client),
        None => true,
    }
}

/// Posts an error on the client's wl_display, which ends its connection.
/// <https://wayland.app/protocols/wayland#wl_display:event:error>
pub fn disconnect(display: &DisplayHandle, client: &Client, code: u32, message: String) {
    if let Some(object) = display_object(display, client) {
        display.backend_handle().post_error(object, code, CString::new(message).unwrap_or_default());
    }
}

/// The client's wl_display, unless the client is gone.
pub fn display_object(display: &DisplayHandle, client: &Client) -> Option<ObjectId> {
    display.backend_handle().object_for_protocol_id(client.id(), &WL_DISPLAY_INTERFACE, 1).ok()
}
