//! Every request passes through here, so that a client that floods or trips a handler costs only itself.

use std::panic::{AssertUnwindSafe, catch_unwind};

use wayland_server::backend::ClientId;
use wayland_server::{Client, DisplayHandle};

use crate::compositor::clients::ClientState;
use crate::compositor::{Compositor, limits};

/// Smithay panics on some malformed requests, such as resizing a pool to nothing.
pub fn guard(
    state: &mut Compositor,
    display: &DisplayHandle,
    client: &Client,
    handle: impl FnOnce(&mut Compositor),
) {
    state.before_request(ClientState::of(client));
    if catch_unwind(AssertUnwindSafe(|| handle(state))).is_err() {
        state.flood.spoil_batch();
        limits::disconnect(
            display,
            client,
            limits::IMPLEMENTATION,
            "flipscope could not handle this request".to_owned(),
        );
    }
    ClientState::audit(display, client);
}

/// Handles one interface's requests.
pub trait Requests<I: wayland_server::Resource, Data> {
    fn request(
        &mut self,
        client: &Client,
        resource: &I,
        request: I::Request,
        data: &Data,
        init: &mut Init<'_>,
    );

    fn destroyed(&mut self, _resource: &I, _data: &Data, _client: ClientId) {}
}

pub type Init<'a> = wayland_server::DataInit<'a, Compositor>;

/// Sends interfaces' requests through the guard: to one of Smithay's handlers, or to our own `Requests`.
macro_rules! route {
    (own: $($interface:ty: $data:ty),+ $(,)?) => {
        $(route!(@impl $interface, $data, |state, client, resource, request, data, _display, init|
            $crate::compositor::protocols::guard::Requests::<$interface, $data>::request(state, client, resource, request, data, init),
            |state, client, resource, data|
            $crate::compositor::protocols::guard::Requests::<$interface, $data>::destroyed(state, resource, data, client));)+
    };
    ($handler:ty => $($interface:ty: $data:ty),+ $(,)?) => {
        $(route!(@impl $interface, $data,
            <$handler as wayland_server::Dispatch<$interface, $data, Self>>::request,
            <$handler as wayland_server::Dispatch<$interface, $data, Self>>::destroyed);)+
    };
    (@impl $interface:ty, $data:ty, $request:expr, $destroyed:expr) => {
        impl wayland_server::Dispatch<$interface, $data> for $crate::compositor::Compositor {
            fn request(
                state: &mut Self,
                client: &wayland_server::Client,
                resource: &$interface,
                request: <$interface as wayland_server::Resource>::Request,
                data: &$data,
                display: &wayland_server::DisplayHandle,
                init: &mut wayland_server::DataInit<'_, Self>,
            ) {
                $crate::compositor::protocols::guard::guard(state, display, client, |state| {
                    let handle = $request;
                    handle(state, client, resource, request, data, display, init)
                });
            }

            fn destroyed(state: &mut Self, client: wayland_server::backend::ClientId, resource: &$interface, data: &$data) {
                let handle = $destroyed;
                let is_leaving = state.display.backend_handle().get_client_data(client.clone()).is_err();
                // After a panic in a request, Smithay's locks on that client's objects may be poisoned.
                let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| handle(state, client, resource, data)));
                if is_leaving {
                    state.after_freeing();
                }
            }
        }
    };
}

/// Sends a global's binds through the guard: to one of Smithay's handlers, to a method, or to nothing.
macro_rules! global {
    ($interface:ty: $data:ty => $handler:ty) => {
        global!(@impl $interface, $data, <$handler as wayland_server::GlobalDispatch<$interface, $data, Self>>::bind);
    };
    ($interface:ty => $bound:expr) => {
        global!(@impl $interface, (), |state, _, _, resource, _, init: &mut wayland_server::DataInit<'_, Self>| {
            let bound: fn(&mut Self, $interface) = $bound;
            bound(state, init.init(resource, ()))
        });
    };
    ($interface:ty) => {
        global!($interface => |_, _| {});
    };
    (@impl $interface:ty, $data:ty, $bind:expr) => {
        impl wayland_server::GlobalDispatch<$interface, $data> for $crate::compositor::Compositor {
            fn bind(
                state: &mut Self,
                display: &wayland_server::DisplayHandle,
                client: &wayland_server::Client,
                resource: wayland_server::New<$interface>,
                data: &$data,
                init: &mut wayland_server::DataInit<'_, Self>,
            ) {
                $crate::compositor::protocols::guard::guard(state, display, client, |state| {
                    let bind = $bind;
                    bind(state, display, client, resource, data, init)
                });
            }
        }
    };
}

pub(super) use {global, route};
