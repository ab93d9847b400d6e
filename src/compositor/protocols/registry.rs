//! Limits on wl_registry, which libwayland handles out of the guard's sight.
//!
//! It does ask, for each new registry, whether the client may see each global. So one that nobody sees counts them.

use std::sync::atomic::Ordering::Relaxed;

use wayland_server::backend::WeakHandle;
use wayland_server::protocol::wl_callback::WlCallback;
use wayland_server::{Client, DataInit, DisplayHandle, GlobalDispatch, New};

use crate::compositor::clients::ClientState;
use crate::compositor::flood::BatchNumber;
use crate::compositor::{Compositor, limits};

pub struct Counter {
    display: WeakHandle,
    batch: BatchNumber,
}

pub fn count_registries(display: &DisplayHandle, batch: BatchNumber) {
    let counter = Counter { display: display.backend_handle().downgrade(), batch };
    display.create_global::<Compositor, WlCallback, _>(1, counter);
}

impl GlobalDispatch<WlCallback, Counter> for Compositor {
    fn can_view(client: Client, counter: &Counter) -> bool {
        let Some(display) = counter.display.upgrade().map(DisplayHandle::from) else { return false };
        let (usage, batch) = (&ClientState::of(&client).usage, counter.batch.get());
        if usage.registry_batch.swap(batch, Relaxed) != batch {
            usage.registries_at_once.clear();
        }
        let _ = limits::REGISTRIES.admits(usage.registries.raise(), &display, &client)
            && limits::REGISTRIES_AT_ONCE.admits(usage.registries_at_once.raise(), &display, &client);
        false
    }

    fn bind(
        _: &mut Self,
        _: &DisplayHandle,
        _: &Client,
        _: New<WlCallback>,
        _: &Counter,
        _: &mut DataInit<Self>,
    ) {
        unreachable!("libwayland refuses to bind a global that the client cannot see")
    }
}
