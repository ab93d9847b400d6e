//! Frees the objects that a client has forgotten and cannot destroy, so that it never reaches a limit through them.
//!
//! For each query of a Vulkan surface, Mesa creates a `wl_registry` and, with a software driver, binds `wl_shm`. It
//! then drops both, which tells the compositor nothing, as neither has a destructor. An app that queries on every
//! frame leaks millions a day. <https://wayland.app/protocols/wayland#wl_display:request:get_registry>
//!
//! A forgotten object cannot be told from an idle one. So a client's first ones, which its toolkit keeps, and its
//! latest ones stay, and so does every `wl_shm` that has been used.

use std::collections::{HashSet, VecDeque};
use std::ffi::{CStr, c_int, c_void};

use wayland_server::backend::ObjectId;
use wayland_server::protocol::wl_shm::{self, WlShm};
use wayland_server::{Client, DisplayHandle, Resource};
use wayland_sys::ffi_dispatch;
use wayland_sys::server::{wayland_server_handle, wl_client, wl_resource};

use super::clients::ClientState;
use super::{Compositor, limits};

/// How many of the first and of the latest objects of each kind are kept.
const KEPT_FIRST: usize = 128;
const KEPT_LATEST: usize = 2_048;
/// libwayland does not announce a new registry, so they are searched for once there are this many.
const REGISTRIES_PER_SEARCH: usize = 64;
/// libwayland's `WL_ITERATOR_CONTINUE`.
const CONTINUE_ITERATION: c_int = 1;

/// One client's objects that may have been forgotten, oldest first.
#[derive(Default)]
pub struct LeakedObjects {
    unused_shms: VecDeque<ObjectId>,
    registry_ids: VecDeque<u32>,
    /// The same ids as `registry_ids`.
    known_registry_ids: HashSet<u32>,
}

/// Takes the oldest object that is not to be kept.
fn take_excess<T>(objects: &mut VecDeque<T>) -> Option<T> {
    if objects.len() > KEPT_FIRST + KEPT_LATEST { objects.remove(KEPT_FIRST) } else { None }
}

impl LeakedObjects {
    /// Later versions of `wl_shm` have a destructor, so a client that binds one has no need of this.
    pub fn shm_bound(&mut self, display: &DisplayHandle, shm: &WlShm) {
        if shm.version() < wl_shm::REQ_RELEASE_SINCE {
            self.unused_shms.push_back(shm.id());
        }
        if let Some(forgotten) = take_excess(&mut self.unused_shms) {
            let _ = display.backend_handle().destroy_object::<Compositor>(&forgotten);
        }
    }

    pub fn shm_used(&mut self, shm: &WlShm) {
        let used = shm.id();
        self.unused_shms.retain(|unused| *unused != used);
    }

    /// Call after each of the client's requests.
    pub fn free_registries(&mut self, display: &DisplayHandle, client: &Client) {
        let count = &ClientState::of(client).usage.registries;
        if count.get() < self.registry_ids.len() + REGISTRIES_PER_SEARCH {
            return;
        }
        let Some(object) = limits::display_object(display, client) else { return };
        // SAFETY: the object was just looked up, so it is live.
        let client =
            unsafe { ffi_dispatch!(wayland_server_handle(), wl_resource_get_client, object.as_ptr()) };
        // SAFETY: the client is live.
        let ids = unsafe { registry_ids(client) };
        self.registry_ids.extend(ids.into_iter().filter(|&id| self.known_registry_ids.insert(id)));
        while let Some(id) = take_excess(&mut self.registry_ids) {
            self.known_registry_ids.remove(&id);
            // SAFETY: only this destroys a live client's registry, so the id still names one. It is libwayland's own
            // object, and libwayland allows an object to be destroyed during any request, its own included.
            unsafe {
                let registry = ffi_dispatch!(wayland_server_handle(), wl_client_get_object, client, id);
                ffi_dispatch!(wayland_server_handle(), wl_resource_destroy, registry);
            }
        }
        count.set(self.registry_ids.len());
    }
}

/// # Safety
/// `client` is a live client.
unsafe fn registry_ids(client: *mut wl_client) -> Vec<u32> {
    unsafe extern "C" fn collect(resource: *mut wl_resource, ids: *mut c_void) -> c_int {
        // SAFETY: libwayland passes a live resource, whose class is a string, and the pointer that it was given.
        unsafe {
            let class = ffi_dispatch!(wayland_server_handle(), wl_resource_get_class, resource);
            if CStr::from_ptr(class) == c"wl_registry" {
                let id = ffi_dispatch!(wayland_server_handle(), wl_resource_get_id, resource);
                (*ids.cast::<Vec<u32>>()).push(id);
            }
        }
        CONTINUE_ITERATION
    }
    let mut ids = Vec::new();
    // SAFETY: the client is live, and `ids` outlives the call.
    unsafe {
        ffi_dispatch!(
            wayland_server_handle(),
            wl_client_for_each_resource,
            client,
            collect,
            (&raw mut ids).cast()
        )
    };
    ids
}
