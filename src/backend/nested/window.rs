//! The nested backend's window on the host: its size, scale, decoration and commits.

use wayland_client::protocol::wl_buffer::WlBuffer;
use wayland_client::protocol::wl_compositor::WlCompositor;
use wayland_client::protocol::wl_surface::{self, REQ_DAMAGE_BUFFER_SINCE, WlSurface};
use wayland_client::{Proxy, WEnum};
use wayland_protocols::wp::fractional_scale::v1::client::wp_fractional_scale_manager_v1::WpFractionalScaleManagerV1;
use wayland_protocols::wp::fractional_scale::v1::client::wp_fractional_scale_v1::{
    self as fractional, WpFractionalScaleV1,
};
use wayland_protocols::wp::viewporter::client::wp_viewport::WpViewport;
use wayland_protocols::wp::viewporter::client::wp_viewporter::WpViewporter;
use wayland_protocols::xdg::decoration::zv1::client::zxdg_decoration_manager_v1::ZxdgDecorationManagerV1;
use wayland_protocols::xdg::decoration::zv1::client::zxdg_toplevel_decoration_v1::{
    self as decoration, ZxdgToplevelDecorationV1,
};
use wayland_protocols::xdg::shell::client::xdg_toplevel::{ResizeEdge, XdgToplevel};

use super::host::{Host, HostQueueHandle, HostState, ignore, on};
use super::outputs::HostOutputs;
use crate::backend::BackendEvent;
use crate::render::{LogicalSize, Rect, Region, Scale, Size};
use crate::sys::toplevel::{self, Toplevel, ToplevelHandler, delegate_toplevel};

/// This and the other lengths are in logical pixels.
const DEFAULT_SIZE: (i32, i32) = (1280, 720);
const MIN_SIDE: i32 = 16;
const MAX_SIDE: i32 = 16_384;
/// Where the host draws no decoration, a drag that starts within this many pixels of an edge resizes the
/// window.
const RESIZE_BORDER: f64 = 6.0;
/// More damage rectangles than this are sent as one, to keep a commit small.
const MAX_DAMAGE_RECTS: usize = 16;

#[derive(Clone, Copy, PartialEq)]
pub struct WindowSize {
    logical: LogicalSize,
    pub scale: Scale,
}

impl WindowSize {
    pub fn pixels(self) -> Size {
        self.scale.size_to_pixels(self.logical)
    }
}

/// The window's size, scale, state and outputs, as the host has configured them.
#[derive(Default)]
pub struct WindowState {
    toplevel: Option<XdgToplevel>,
    suggested_size: (i32, i32),
    size: LogicalSize,
    /// The size to use when the host leaves the choice to the client.
    floating_size: LogicalSize,
    /// Also true in full screen.
    is_maximised: bool,
    has_server_decoration: bool,
    /// False if the host's wl_surface is too old to take damage in a scaled buffer's pixels.
    can_scale: bool,
    fractional_scale: Option<Scale>,
    preferred_buffer_scale: Option<Scale>,
    pub outputs: HostOutputs,
}

impl WindowState {
    pub fn size(&self) -> WindowSize {
        WindowSize { logical: self.size, scale: self.scale() }
    }

    /// Takes the most exact scale that the host has given.
    fn scale(&self) -> Scale {
        if !self.can_scale {
            return Scale::ONE;
        }
        self.fractional_scale.or(self.preferred_buffer_scale).unwrap_or_else(|| self.outputs.scale())
    }

    /// Comes as near to this size as the current scale allows, unless the host has chosen a size.
    pub fn prefer_pixels(&mut self, size: Size) {
        let logical = self.scale().size_to_logical(size);
        self.floating_size = (logical.w.max(1), logical.h.max(1)).into();
        self.apply_suggested_size();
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
    viewport: Option<WpViewport>,
    toplevel: Toplevel,
    /// The sizes of the buffer and of the window in the last commit.
    committed: Option<(Size, WindowSize)>,
    /// What has changed since the last commit, in the window's pixels.
    pub damage: Region,
}

impl HostWindow {
    /// Creates the window and waits for its first configure.
    pub fn open(host: &mut Host) -> anyhow::Result<Self> {
        let compositor: WlCompositor = host.require(1..=6, ignore::<WlCompositor>())?;
        let wm_base = host.require(1..=1, ())?;
        HostOutputs::bind(host);

        let surface = compositor.create_surface(&host.handle, on(surface_event));
        let can_scale = surface.version() >= REQ_DAMAGE_BUFFER_SINCE;
        let viewporter = host.bind::<WpViewporter>(1..=1, ignore()).filter(|_| can_scale);
        let viewport = viewporter.map(|viewporter| viewporter.get_viewport(&surface, &host.handle, ignore()));
        if viewport.is_some()
            && let Some(manager) = host.bind::<WpFractionalScaleManagerV1>(1..=1, ignore())
        {
            manager.get_fractional_scale(&surface, &host.handle, on(fractional_scale_event));
        }
        let toplevel = Toplevel::new(&wm_base, &surface, "flipscope", "flipscope", &host.handle);
        let xdg_toplevel = &toplevel.xdg_toplevel;
        xdg_toplevel.set_min_size(MIN_SIDE, MIN_SIDE);
        if let Some(manager) = host.bind::<ZxdgDecorationManagerV1>(1..=1, ignore()) {
            let decoration =
                manager.get_toplevel_decoration(xdg_toplevel, &host.handle, on(decoration_event));
            decoration.set_mode(decoration::Mode::ServerSide);
        }
        surface.commit();
        host.state.window.can_scale = can_scale;
        host.state.window.floating_size = DEFAULT_SIZE.into();
        host.state.window.toplevel = Some(xdg_toplevel.clone());
        host.wait_for_reply(|_| toplevel.is_configured())?;
        Ok(Self { surface, viewport, toplevel, committed: None, damage: Region::default() })
    }

    /// Whether the host can stretch a buffer of any size over the window.
    pub fn can_stretch(&self) -> bool {
        self.viewport.is_some()
    }

    /// Attaches, damages and commits `buffer`, which was made for a window of `size`.
    pub fn commit_buffer(
        &mut self,
        buffer: &WlBuffer,
        buffer_size: Size,
        size: WindowSize,
        state: &WindowState,
    ) {
        let is_resized = self.committed.replace((buffer_size, size)) != Some((buffer_size, size));
        if is_resized && state.can_scale {
            self.fit_buffer(buffer_size, size);
        }
        self.ack_configure(state);
        self.surface.attach(Some(buffer), 0, 0);
        let request = if state.can_scale { WlSurface::damage_buffer } else { WlSurface::damage };
        let add_damage =
            |rect: Rect| request(&self.surface, rect.loc.x, rect.loc.y, rect.size.w, rect.size.h);
        match self.damage.rects() {
            _ if is_resized || buffer_size != size.pixels() => add_damage(Rect::from_size(buffer_size)),
            // Some hosts send presentation feedback only if they repaint a visible part of the window.
            [] => add_damage(Rect::from_size(buffer_size)),
            rects if rects.len() > MAX_DAMAGE_RECTS => {
                rects.iter().copied().reduce(Rect::merge).into_iter().for_each(add_damage)
            }
            rects => rects.iter().copied().for_each(add_damage),
        }
        self.damage.clear();
        self.surface.commit();
    }

    /// Makes the buffer cover the window: by an integer buffer scale where that fits, and else by the viewport.
    /// <https://wayland.app/protocols/fractional-scale-v1>
    fn fit_buffer(&self, buffer_size: Size, WindowSize { logical, scale }: WindowSize) {
        let (buffer_scale, (width, height)) = if buffer_size == logical.to_physical(scale.rounded_up()) {
            (scale.rounded_up(), (-1, -1))
        } else {
            (1, logical.into())
        };
        self.surface.set_buffer_scale(buffer_scale);
        if let Some(viewport) = &self.viewport {
            viewport.set_destination(width, height);
        }
    }

    /// Acknowledges the latest configure if the window has the configured size, and returns whether it did.
    /// <https://wayland.app/protocols/xdg-shell#xdg_surface:request:ack_configure>
    pub fn ack_configure(&self, state: &WindowState) -> bool {
        self.committed.is_some_and(|(_, size)| size.logical == state.size) && self.toplevel.ack_configure()
    }
}

fn surface_event(state: &mut HostState, _: &WlSurface, event: wl_surface::Event, _: &HostQueueHandle) {
    match event {
        wl_surface::Event::Enter { output } => state.window.outputs.enter(&output),
        wl_surface::Event::Leave { output } => state.window.outputs.leave(&output),
        wl_surface::Event::PreferredBufferScale { factor } => {
            state.window.preferred_buffer_scale = Some(Scale::from_integer(factor))
        }
        _ => {}
    }
}

fn fractional_scale_event(
    state: &mut HostState,
    _: &WpFractionalScaleV1,
    event: fractional::Event,
    _: &HostQueueHandle,
) {
    if let fractional::Event::PreferredScale { scale } = event {
        state.window.fractional_scale = Some(Scale::from_120ths(scale));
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
