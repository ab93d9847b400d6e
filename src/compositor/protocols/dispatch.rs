//! Wraps every request handler, so that a client that floods the compositor or makes a handler panic harms only itself.

use std::panic::{AssertUnwindSafe, catch_unwind};

use wayland_server::backend::ClientId;
use wayland_server::{Client, DisplayHandle};

use crate::compositor::clients::ClientState;
use crate::compositor::{Compositor, limits};

/// Runs one request's handler. If that panics, as Smithay does on malformed requests such as resizing a pool to zero,
/// the client is disconnected.
pub fn run_handler(
    state: &mut Compositor,
    display: &DisplayHandle,
    client: &Client,
    handler: impl FnOnce(&mut Compositor),
) {
    state.before_request(ClientState::of(client));
    let result = catch_unwind(AssertUnwindSafe(|| handler(state)));
    if result.is_err() {
        state.flood.note_handler_panic();
        let message = "flipscope could not handle this request".to_owned();
        limits::disconnect(display, client, limits::ERROR_IMPLEMENTATION, message);
    }
    ClientState::of(client).leaked_objects().free_registries(display, client);
    ClientState::check_object_limits(display, client);
}

/// flipscope's own handler for one interface. `route!(own: ...)` implements `Dispatch` with it.
pub trait RequestHandler<I: wayland_server::Resource, Data> {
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

/// Implements `Dispatch` for each `Interface: UserData`, through `run_handler`. `route!(Handler => ...)` delegates to
/// one of Smithay's handlers, and `route!(own: ...)` to the compositor's `RequestHandler`.
macro_rules! route {
    (own: $($interface:ty: $data:ty),+ $(,)?) => {
        $(route!(@impl $interface, $data, |state, client, resource, request, data, _display, init|
            $crate::compositor::protocols::dispatch::RequestHandler::<$interface, $data>::request(state, client, resource, request, data, init),
            |state, client, resource, data|
            $crate::compositor::protocols::dispatch::RequestHandler::<$interface, $data>::destroyed(state, resource, data, client));)+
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
                $crate::compositor::protocols::dispatch::run_handler(state, display, client, |state| {
                    let handler = $request;
                    handler(state, client, resource, request, data, display, init)
                });
            }

            fn destroyed(state: &mut Self, client: wayland_server::backend::ClientId, resource: &$interface, data: &$data) {
                let handler = $destroyed;
                let is_disconnected = state.display.backend_handle().get_client_data(client.clone()).is_err();
                // After a panic in a request, Smithay's locks on that client's objects may be poisoned.
                let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| handler(state, client, resource, data)));
                if is_disconnected {
                    state.after_freeing_object();
                }
            }
        }
    };
}

/// Implements `GlobalDispatch` through `run_handler`. `global!(Interface: Data => Handler)` delegates to one of
/// Smithay's handlers, `global!(Interface => function)` calls a function with each new object, and
/// `global!(Interface)` only creates the object.
macro_rules! global {
    ($interface:ty: $data:ty => $handler:ty) => {
        global!(@impl $interface, $data, <$handler as wayland_server::GlobalDispatch<$interface, $data, Self>>::bind);
    };
    ($interface:ty => $on_bind:expr) => {
        global!(@impl $interface, (), |state, _, _, resource, _, init: &mut wayland_server::DataInit<'_, Self>| {
            let on_bind: fn(&mut Self, $interface) = $on_bind;
            on_bind(state, init.init(resource, ()))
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
                $crate::compositor::protocols::dispatch::run_handler(state, display, client, |state| {
                    let bind = $bind;
                    bind(state, display, client, resource, data, init)
                });
            }
        }
    };
}

pub(in crate::compositor) use {global, route};
