//! The demo's Wayland window.

use std::io::ErrorKind;

use anyhow::{Context, Result, anyhow};
use ash::vk;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use wayland_client::backend::{ReadEventsGuard, WaylandError};
use wayland_client::globals::{GlobalListContents, registry_queue_init};
use wayland_client::protocol::{wl_compositor::WlCompositor, wl_registry::WlRegistry, wl_surface::WlSurface};
use wayland_client::{ConnectError, Connection, Dispatch, EventQueue, Proxy, QueueHandle, delegate_noop};

use crate::sys::toplevel::{self, Toplevel, ToplevelHandler, delegate_toplevel};

/// Small, so that a software driver spends little of a refresh on it.
const SIZE: vk::Extent2D = vk::Extent2D { width: 480, height: 270 };
const LOST: &str = "the compositor closed the connection";

pub struct Window {
    connection: Connection,
    queue: EventQueue<State>,
    state: State,
    surface: WlSurface,
    pub size: vk::Extent2D,
}

#[derive(Default)]
struct State {
    closed: bool,
    suggested: Option<vk::Extent2D>,
}

impl Window {
    pub fn open(fullscreen: bool) -> Result<Self> {
        let connection = Connection::connect_to_env().map_err(|error| {
            if matches!(error, ConnectError::NoWaylandLib) {
                return anyhow!("libwayland-client is missing; install libwayland-client0");
            }
            let socket = std::env::var("WAYLAND_DISPLAY").unwrap_or_else(|_| "wayland-0".to_owned());
            anyhow!("no Wayland compositor answers at {socket}; start one, or leave out --client")
        })?;
        let (globals, mut queue) = registry_queue_init::<State>(&connection).context(LOST)?;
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

        let mut state = State::default();
        while !toplevel.is_configured() {
            queue.blocking_dispatch(&mut state).context(LOST)?;
        }
        let size = state.suggested.filter(|_| fullscreen).unwrap_or(SIZE);
        Ok(Self { connection, queue, state, surface, size })
    }

    pub fn surface_info(&self) -> vk::WaylandSurfaceCreateInfoKHR<'_> {
        vk::WaylandSurfaceCreateInfoKHR::default()
            .display(self.connection.backend().display_ptr().cast())
            .surface(self.surface.id().as_ptr().cast())
    }

    /// Handles the events that have come, without blocking.
    pub fn stays_open(&mut self) -> Result<bool> {
        let is_fatal = |error: &WaylandError| match error {
            WaylandError::Io(error) => error.kind() != ErrorKind::WouldBlock,
            WaylandError::Protocol(_) => true,
        };
        // A read with nothing to read would wait for any other thread that is polling the connection.
        let read = self.queue.prepare_read().filter(is_readable).and_then(|guard| guard.read().err());
        if let Some(error) = read.into_iter().chain(self.queue.flush().err()).find(is_fatal) {
            return Err(error).context(LOST);
        }
        self.queue.dispatch_pending(&mut self.state).context(LOST)?;
        Ok(!self.state.closed)
    }
}

fn is_readable(guard: &ReadEventsGuard) -> bool {
    let socket = guard.connection_fd();
    poll(&mut [PollFd::new(&socket, PollFlags::IN)], Some(&Timespec::default())) == Ok(1)
}

delegate_noop!(State: WlCompositor);
delegate_noop!(State: ignore WlSurface);

impl Dispatch<WlRegistry, GlobalListContents> for State {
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

impl ToplevelHandler for State {
    fn toplevel_configure(&mut self, (width, height): (i32, i32), _: bool) {
        if width > 0 && height > 0 {
            self.suggested = Some(vk::Extent2D { width: width as u32, height: height as u32 });
        }
    }

    fn close(&mut self) {
        self.closed = true;
    }
}

delegate_toplevel!(State);
