//! What one client may ask for. Each limit is far above real use; past one, that client gets a protocol error.

use std::ffi::CString;

use wayland_server::protocol::__interfaces::WL_DISPLAY_INTERFACE;
use wayland_server::{Client, DisplayHandle};

/// wl_display's error codes.
const NO_MEMORY: u32 = 2;
pub const IMPLEMENTATION: u32 = 3;

#[derive(Clone, Copy)]
pub struct Limit {
    pub most: usize,
    what: &'static str,
}

pub const QUEUED_COMMITS: Limit = Limit { most: 1_024, what: "commits queued on a surface" };
/// Replaced frames wait for the flip of the frame before them, and a fast client replaces many in one refresh.
pub const UNANSWERED_COMMITS: Limit = Limit { most: 16_384, what: "commits unanswered on a surface" };
pub const CLIENT_COMMITS: Limit = Limit { most: 32_768, what: "commits unanswered on all its surfaces" };
pub const REPLIES: Limit = Limit { most: 1_024, what: "feedbacks and frame callbacks on a commit" };
pub const FENCES: Limit = Limit { most: 2_048, what: "commits waiting for fences" };
pub const SURFACES: Limit = Limit { most: 1_024, what: "surfaces" };
pub const SUBSURFACE_DEPTH: Limit = Limit { most: 32, what: "levels of subsurfaces" };
pub const SWAPCHAINS: Limit = Limit { most: 4_096, what: "swapchains" };
pub const REGION_RECTS: Limit = Limit { most: 4_096, what: "rectangles in a region" };
/// Nobody is heard while a client's objects are freed, so this also bounds that time.
pub const OBJECTS: Limit = Limit { most: 16_384, what: "protocol objects" };
/// A registry cannot be destroyed, and Mesa makes one for each query of a surface.
pub const REGISTRIES: Limit = Limit { most: 65_536, what: "registries" };
/// No latch can come between them, and each is sent every global.
pub const REGISTRIES_AT_ONCE: Limit = Limit { most: 32, what: "registries at once" };
pub const DESCRIPTORS: Limit = Limit { most: 4_096, what: "buffers, pools and timelines" };

/// Connections past this many are closed at once.
pub const CLIENTS: usize = 2_048;
/// App ids and titles are cut to this many characters in the recording.
pub const NAME_LENGTH: usize = 200;

impl Limit {
    pub fn complaint(self) -> String {
        format!("flipscope allows a client at most {} {}", self.most, self.what)
    }

    /// Whether `count` is within the limit. If not, the client is disconnected.
    pub fn admits(self, count: usize, display: &DisplayHandle, client: &Client) -> bool {
        if count > self.most {
            disconnect(display, client, NO_MEMORY, self.complaint());
        }
        count <= self.most
    }
}

/// Posts an error on the client's wl_display.
pub fn disconnect(display: &DisplayHandle, client: &Client, code: u32, message: String) {
    let handle = display.backend_handle();
    if let Ok(object) = handle.object_for_protocol_id(client.id(), &WL_DISPLAY_INTERFACE, 1) {
        handle.post_error(object, code, CString::new(message).unwrap_or_default());
    }
}
