//! The demo's Wayland connection and window.

use std::io::ErrorKind;

use anyhow::{Context, Result, anyhow};
use ash::vk;
use wayland_client::backend::WaylandError;
use wayland_client::globals::{GlobalListContents, registry_queue_init};
use wayland_client::protocol::{wl_compositor::WlCompositor, wl_registry::WlRegistry, wl_surface::WlSurface};
use wayland_client::{ConnectError, Connection, Dispatch, EventQueue, Proxy, QueueHandle, delegate_noop};

use crate::sys::poll::is_readable;
use crate::sys::toplevel::{self, Toplevel, ToplevelHandler, delegate_toplevel};

/// The window is small, so that a software driver needs only a small part of a refresh to draw it.
const SIZE: vk::Extent2D = vk::Extent2D { width: 480, height: 270 };
const CONNECTION_LOST: &str = "the compositor closed the connection";

pub struct DemoWindow {
    connection: Connection,
    queue: EventQueue<WindowState>,
    state: WindowState,
    surface: WlSurface,
    pub size: vk::Extent2D,
}

#[derive(Default)]
struct WindowState {
    is_closed: bool,
    suggested_size: Option<vk::Extent2D>,
}

impl DemoWindow {
    pub fn open(fullscreen: bool) -> Result<Self> {
        let connection = Connection::connect_to_env().map_err(|error| {
            if matches!(error, ConnectError::NoWaylandLib) {
                return anyhow!("libwayland-client is missing; install libwayland-client0");
            }
            let socket = std::env::var("WAYLAND_DISPLAY").unwrap_or_else(|_| "wayland-0".to_owned());
            anyhow!("no Wayland compositor answers at {socket}; start one, or leave out --client")
        })?;
        let (globals, mut queue) =
            registry_queue_init::<WindowState>(&connection).context(CONNECTION_LOST)?;
        let handle = queue.handle();
        let compositor: WlCompositor = globals.bind(&handle, 1..=4, ()).context("no wl_compositor")?;
        let wm_base = globals.bind(&handle, 1..=1, ()).context("no xdg_wm_base")?;

        let surface = compositor.create_surface(&handle, ());
        let toplevel = Toplevel::new(&wm_base, &surface, "flipscope-demo", "flipscope demo", &handle);
        if fullscreen {
            toplevel.xdg_toplevel.set_fullscreen(None);
        } else {
            toplevel.set_fixed_size((SIZE.width as i32, SIZE.height as i32));
        }
        surface.commit();

        let mut state = WindowState::default();
        while !toplevel.is_configured() {
            queue.blocking_dispatch(&mut state).context(CONNECTION_LOST)?;
        }
        let size = state.suggested_size.filter(|_| fullscreen).unwrap_or(SIZE);
        Ok(Self { connection, queue, state, surface, size })
    }

    pub fn surface_info(&self) -> vk::WaylandSurfaceCreateInfoKHR<'_> {
        vk::WaylandSurfaceCreateInfoKHR::default()
            .display(self.connection.backend().display_ptr().cast())
            .surface(self.surface.id().as_ptr().cast())
    }

    /// Handles the events that have arrived, without blocking.
    pub fn dispatch(&mut self) -> Result<()> {
        let is_fatal = |error: &WaylandError| match error {
            WaylandError::Io(error) => error.kind() != ErrorKind::WouldBlock,
            WaylandError::Protocol(_) => true,
        };
        // The socket is polled first, because a read with no data would wait for any other thread that is
        // polling the connection.
        let guard = self.queue.prepare_read();
        let read_error =
            guard.filter(|guard| is_readable(guard.connection_fd())).and_then(|guard| guard.read().err());
        let flush_error = self.queue.flush().err();
        if let Some(error) = read_error.into_iter().chain(flush_error).find(is_fatal) {
            return Err(error).context(CONNECTION_LOST);
        }
        self.queue.dispatch_pending(&mut self.state).context(CONNECTION_LOST)?;
        Ok(())
    }

    pub fn is_closed(&self) -> bool {
        self.state.is_closed
    }
}

delegate_noop!(WindowState: WlCompositor);
delegate_noop!(WindowState: ignore WlSurface);

impl Dispatch<WlRegistry, GlobalListContents> for WindowState {
    fn event(
        _: &mut Self,
        _: &WlRegistry,
        _: <WlRegistry as Proxy>::Event,
        _: &GlobalListContents,
        _: &Connection,
        _: &QueueHandle<Self>,
    ) {
    }
}

impl ToplevelHandler for WindowState {
    fn toplevel_configure(&mut self, (width, height): (i32, i32), _: bool) {
        if width > 0 && height > 0 {
            self.suggested_size = Some(vk::Extent2D { width: width as u32, height: height as u32 });
        }
    }

    fn close(&mut self) {
        self.is_closed = true;
    }
}

delegate_toplevel!(WindowState);
