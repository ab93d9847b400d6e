//! Limits how many wl_registry objects a client creates.
//!
//! libwayland handles `get_registry` itself, so no handler of ours sees it. But for each new registry it asks whether
//! the client may see each global, so a global that no client may see can count them.
//! <https://wayland.app/protocols/wayland#wl_display:request:get_registry>

use std::sync::atomic::Ordering::Relaxed;

use wayland_server::backend::WeakHandle;
use wayland_server::protocol::wl_callback::WlCallback;
use wayland_server::{Client, DataInit, DisplayHandle, GlobalDispatch, New};

use crate::compositor::clients::ClientState;
use crate::compositor::request_flood::BatchNumber;
use crate::compositor::{Compositor, limits};

pub struct RegistryCounter {
    display: WeakHandle,
    batch: BatchNumber,
}

/// Creates the hidden global. It is never advertised, so any interface will do.
pub fn count_registries(display: &DisplayHandle, batch: BatchNumber) {
    let counter = RegistryCounter { display: display.backend_handle().downgrade(), batch };
    display.create_global::<Compositor, WlCallback, _>(1, counter);
}

impl GlobalDispatch<WlCallback, RegistryCounter> for Compositor {
    fn can_view(client: Client, counter: &RegistryCounter) -> bool {
        let Some(display) = counter.display.upgrade().map(DisplayHandle::from) else { return false };
        let usage = &ClientState::of(&client).usage;
        let batch = counter.batch.get();
        let previous_batch = usage.registry_batch.swap(batch, Relaxed);
        if previous_batch != batch {
            usage.registries_at_once.set(0);
        }
        let counts = [
            (limits::REGISTRIES, usage.registries.increment()),
            (limits::REGISTRIES_AT_ONCE, usage.registries_at_once.increment()),
        ];
        limits::enforce_all(counts, &display, &client);
        false
    }

    fn bind(
        _: &mut Self,
        _: &DisplayHandle,
        _: &Client,
        _: New<WlCallback>,
        _: &RegistryCounter,
        _: &mut DataInit<Self>,
    ) {
        unreachable!("libwayland refuses to bind a global that the client cannot see")
    }
}
