//! The nested backend's window on the host: its size, decoration and commits.

use std::collections::HashMap;

use wayland_client::backend::ObjectId;
use wayland_client::protocol::wl_buffer::WlBuffer;
use wayland_client::protocol::wl_compositor::WlCompositor;
use wayland_client::protocol::wl_output::{self, WlOutput};
use wayland_client::protocol::wl_surface::{self, WlSurface};
use wayland_client::{Proxy, WEnum};
use wayland_protocols::xdg::decoration::zv1::client::zxdg_decoration_manager_v1::ZxdgDecorationManagerV1;
use wayland_protocols::xdg::decoration::zv1::client::zxdg_toplevel_decoration_v1::{
    self as decoration, ZxdgToplevelDecorationV1,
};
use wayland_protocols::xdg::shell::client::xdg_toplevel::{ResizeEdge, XdgToplevel};

use super::host::{Host, HostQueueHandle, HostState, ignore, on};
use crate::backend::BackendEvent;
use crate::render::{Rect, Region, Size};
use crate::sys::toplevel::{self, Toplevel, ToplevelHandler, delegate_toplevel};
use crate::timing::Period;

const MIN_SIDE: i32 = 16;
const MAX_SIDE: i32 = 16_384;
/// Where the host draws no decoration, a drag that starts within this many pixels of an edge resizes the
/// window.
const RESIZE_BORDER: f64 = 6.0;
/// More damage rectangles than this are sent as one, to keep a commit small.
const MAX_DAMAGE_RECTS: usize = 16;

/// The window's size, state and output, as the host has configured them.
#[derive(Default)]
pub struct WindowState {
    toplevel: Option<XdgToplevel>,
    suggested_size: (i32, i32),
    pub size: Size,
    /// The size to use when the host leaves the choice to the client.
    floating_size: Size,
    /// Also true in full screen.
    is_maximised: bool,
    has_server_decoration: bool,
    output_periods: HashMap<ObjectId, Period>,
    current_output: Option<ObjectId>,
}

impl WindowState {
    /// The refresh period of the output that shows the window, or else of the fastest output.
    pub fn output_period(&self) -> Option<Period> {
        let current_output = self.current_output.as_ref().and_then(|output| self.output_periods.get(output));
        current_output.or_else(|| self.output_periods.values().min()).copied()
    }

    /// The edges that a drag from this position would resize, if any.
    /// <https://wayland.app/protocols/xdg-shell#xdg_toplevel:request:resize>
    pub fn resize_edge_at(&self, (x, y): (f64, f64)) -> Option<(&XdgToplevel, ResizeEdge)> {
        let edges = [
            (y < RESIZE_BORDER, ResizeEdge::Top),
            (y >= f64::from(self.size.h) - RESIZE_BORDER, ResizeEdge::Bottom),
            (x < RESIZE_BORDER, ResizeEdge::Left),
            (x >= f64::from(self.size.w) - RESIZE_BORDER, ResizeEdge::Right),
        ];
        let bits = edges.into_iter().filter(|(near, _)| *near).map(|(_, edge)| u32::from(edge)).sum::<u32>();
        let can_resize = bits > 0 && !self.has_server_decoration && !self.is_maximised;
        let edge = ResizeEdge::try_from(bits).ok().filter(|_| can_resize);
        self.toplevel.as_ref().zip(edge)
    }

    fn apply_suggested_size(&mut self) {
        let side = |suggested_size: i32, fallback| {
            if suggested_size > 0 { suggested_size.clamp(MIN_SIDE, MAX_SIDE) } else { fallback }
        };
        self.size = (
            side(self.suggested_size.0, self.floating_size.w),
            side(self.suggested_size.1, self.floating_size.h),
        )
            .into();
        if !self.is_maximised {
            self.floating_size = self.size;
        }
    }
}

impl ToplevelHandler for HostState {
    /// A configure is acknowledged only with a buffer of the size that it asks for.
    const DEFERS_ACK: bool = true;

    fn toplevel_configure(&mut self, size: (i32, i32), is_maximised_or_fullscreen: bool) {
        self.window.suggested_size = size;
        self.window.is_maximised = is_maximised_or_fullscreen;
    }

    fn surface_configure(&mut self) {
        self.window.apply_suggested_size();
    }

    fn close(&mut self) {
        self.events.push(BackendEvent::Closed);
    }
}

delegate_toplevel!(HostState);

pub struct HostWindow {
    pub surface: WlSurface,
    toplevel: Toplevel,
    /// The size of the buffer that was last committed.
    buffer_size: Option<Size>,
}

impl HostWindow {
    /// Creates the window and waits for its first configure.
    pub fn open(host: &mut Host, size: Size) -> anyhow::Result<Self> {
        let compositor: WlCompositor = host.require(1, ignore::<WlCompositor>())?;
        let wm_base = host.require(1, ())?;
        host.bind_each(1..=2, || on(output_event)).for_each(drop);

        let surface = compositor.create_surface(&host.handle, on(surface_event));
        let toplevel = Toplevel::new(&wm_base, &surface, "flipscope", "flipscope", &host.handle);
        let xdg_toplevel = &toplevel.xdg_toplevel;
        xdg_toplevel.set_min_size(MIN_SIDE, MIN_SIDE);
        if let Some(manager) = host.bind::<ZxdgDecorationManagerV1>(1..=1, ignore()) {
            let decoration =
                manager.get_toplevel_decoration(xdg_toplevel, &host.handle, on(decoration_event));
            decoration.set_mode(decoration::Mode::ServerSide);
        }
        surface.commit();
        host.state.window.floating_size = size;
        host.state.window.toplevel = Some(xdg_toplevel.clone());
        host.wait_for_reply(|_| toplevel.is_configured())?;
        Ok(Self { surface, toplevel, buffer_size: None })
    }

    /// Attaches, damages and commits `buffer`.
    pub fn commit_buffer(
        &mut self,
        buffer: &WlBuffer,
        size: Size,
        damage: &Region,
        window_state: &WindowState,
    ) {
        let is_resized = self.buffer_size != Some(size);
        self.buffer_size = Some(size);
        self.ack_configure(window_state);
        self.surface.attach(Some(buffer), 0, 0);
        let add_damage = |rect: Rect| self.surface.damage(rect.loc.x, rect.loc.y, rect.size.w, rect.size.h);
        match damage.rects() {
            rects if is_resized || rects.is_empty() => {
                // Some hosts send presentation feedback only if they repaint a visible part of the window.
                add_damage(Rect::from_size(size));
            }
            rects if rects.len() > MAX_DAMAGE_RECTS => {
                rects.iter().copied().reduce(Rect::merge).into_iter().for_each(add_damage)
            }
            rects => rects.iter().copied().for_each(add_damage),
        }
        self.surface.commit();
    }

    /// Acknowledges the latest configure if the buffer has the configured size, and returns whether it did.
    /// <https://wayland.app/protocols/xdg-shell#xdg_surface:request:ack_configure>
    pub fn ack_configure(&self, window_state: &WindowState) -> bool {
        if self.buffer_size != Some(window_state.size) {
            return false;
        }
        self.toplevel.ack_configure()
    }
}

fn output_event(state: &mut HostState, output: &WlOutput, event: wl_output::Event, _: &HostQueueHandle) {
    if let wl_output::Event::Mode { flags: WEnum::Value(flags), refresh: millihertz @ 1_000.., .. } = event
        && flags.contains(wl_output::Mode::Current)
    {
        state.window.output_periods.insert(output.id(), Period::from_hz(f64::from(millihertz) / 1e3));
    }
}

fn surface_event(state: &mut HostState, _: &WlSurface, event: wl_surface::Event, _: &HostQueueHandle) {
    if let wl_surface::Event::Enter { output } = event {
        state.window.current_output = Some(output.id());
    }
}

fn decoration_event(
    state: &mut HostState,
    _: &ZxdgToplevelDecorationV1,
    event: decoration::Event,
    _: &HostQueueHandle,
) {
    if let decoration::Event::Configure { mode } = event {
        state.window.has_server_decoration = mode == WEnum::Value(decoration::Mode::ServerSide);
    }
}
