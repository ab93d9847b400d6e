//! The window on the host.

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

use super::host::{Handle, Heard, Host, ignore, on};
use crate::backend::Event;
use crate::render::{Rect, Region, Size};
use crate::sys::toplevel::{self, Toplevel, ToplevelHandler, delegate_toplevel};
use crate::timing::Period;

const SMALLEST_SIDE: i32 = 16;
const LARGEST_SIDE: i32 = 16_384;
/// Where the host draws no frame, a drag that starts this close to an edge resizes the window.
const GRIP: f64 = 6.0;
/// More damage rectangles than this are sent as one, to keep a commit small.
const MOST_RECTS: usize = 16;

/// What the host wants of the window.
#[derive(Default)]
pub struct Wishes {
    toplevel: Option<XdgToplevel>,
    suggested: (i32, i32),
    pub size: Size,
    /// The size to go back to when the host leaves the choice to us.
    free_size: Size,
    is_maximised: bool,
    has_frame: bool,
    periods: HashMap<ObjectId, Period>,
    entered: Option<ObjectId>,
}

impl Wishes {
    /// The period of the mode of the monitor that shows the window, or else of the fastest.
    pub fn period(&self) -> Option<Period> {
        let entered = self.entered.as_ref().and_then(|output| self.periods.get(output));
        entered.or_else(|| self.periods.values().min()).copied()
    }

    /// The edges that a drag from here would move.
    pub fn grip_at(&self, (x, y): (f64, f64)) -> Option<(&XdgToplevel, ResizeEdge)> {
        let edges = [
            (y < GRIP, ResizeEdge::Top),
            (y >= f64::from(self.size.h) - GRIP, ResizeEdge::Bottom),
            (x < GRIP, ResizeEdge::Left),
            (x >= f64::from(self.size.w) - GRIP, ResizeEdge::Right),
        ];
        let bits = edges.into_iter().filter(|(near, _)| *near).map(|(_, edge)| u32::from(edge)).sum::<u32>();
        let edge =
            ResizeEdge::try_from(bits).ok().filter(|_| bits > 0 && !self.has_frame && !self.is_maximised);
        self.toplevel.as_ref().zip(edge)
    }

    fn apply_suggested_size(&mut self) {
        let side = |suggested: i32, own| {
            if suggested > 0 { suggested.clamp(SMALLEST_SIDE, LARGEST_SIDE) } else { own }
        };
        self.size =
            (side(self.suggested.0, self.free_size.w), side(self.suggested.1, self.free_size.h)).into();
        if !self.is_maximised {
            self.free_size = self.size;
        }
    }
}

impl ToplevelHandler for Heard {
    /// A configure is acknowledged only with a buffer of the size that it asks for.
    const DEFERS_ACK: bool = true;

    fn toplevel_configure(&mut self, size: (i32, i32), is_maximised_or_fullscreen: bool) {
        self.wishes.suggested = size;
        self.wishes.is_maximised = is_maximised_or_fullscreen;
    }

    fn surface_configure(&mut self) {
        self.wishes.apply_suggested_size();
    }

    fn close(&mut self) {
        self.events.push(Event::Closed);
    }
}

delegate_toplevel!(Heard);

pub struct Window {
    pub surface: WlSurface,
    toplevel: Toplevel,
    /// Of the buffer that the host has.
    shown_size: Option<Size>,
}

impl Window {
    /// Returns once the host has configured it.
    pub fn open(host: &mut Host, size: Size) -> anyhow::Result<Self> {
        let compositor: WlCompositor = host.require(1, ignore::<WlCompositor>())?;
        let wm_base = host.require(1, ())?;
        host.bind_each(1..=2, || on(output_event)).for_each(drop);

        let surface = compositor.create_surface(&host.handle, on(surface_event));
        let toplevel = Toplevel::new(&wm_base, &surface, "flipscope", "flipscope", &host.handle);
        let xdg_toplevel = &toplevel.xdg_toplevel;
        xdg_toplevel.set_min_size(SMALLEST_SIDE, SMALLEST_SIDE);
        if let Some(manager) = host.bind::<ZxdgDecorationManagerV1>(1..=1, ignore()) {
            let decoration =
                manager.get_toplevel_decoration(xdg_toplevel, &host.handle, on(decoration_event));
            decoration.set_mode(decoration::Mode::ServerSide);
        }
        surface.commit();
        host.heard.wishes.free_size = size;
        host.heard.wishes.toplevel = Some(xdg_toplevel.clone());
        host.insist(|_| toplevel.is_configured())?;
        Ok(Self { surface, toplevel, shown_size: None })
    }

    /// Commits a new picture.
    pub fn show(&mut self, buffer: &WlBuffer, size: Size, damage: &Region, wishes: &Wishes) {
        let is_resized = self.shown_size.replace(size) != Some(size);
        self.acknowledge(wishes);
        self.surface.attach(Some(buffer), 0, 0);
        let mark = |rect: Rect| self.surface.damage(rect.loc.x, rect.loc.y, rect.size.w, rect.size.h);
        match damage.rects() {
            rects if is_resized || rects.is_empty() => {
                // Some hosts answer a feedback only if they repaint a visible part of the window.
                mark(Rect::from_size(size));
            }
            rects if rects.len() > MOST_RECTS => {
                rects.iter().copied().reduce(Rect::merge).into_iter().for_each(mark)
            }
            rects => rects.iter().copied().for_each(mark),
        }
        self.surface.commit();
    }

    /// Acknowledges the last configure if the window has the size that it asked for, and says whether it did.
    pub fn acknowledge(&self, wishes: &Wishes) -> bool {
        if self.shown_size != Some(wishes.size) {
            return false;
        }
        self.toplevel.ack_configure()
    }
}

fn output_event(heard: &mut Heard, output: &WlOutput, event: wl_output::Event, _: &Handle) {
    if let wl_output::Event::Mode { flags: WEnum::Value(flags), refresh: millihertz @ 1_000.., .. } = event
        && flags.contains(wl_output::Mode::Current)
    {
        heard.wishes.periods.insert(output.id(), Period::from_hz(f64::from(millihertz) / 1e3));
    }
}

fn surface_event(heard: &mut Heard, _: &WlSurface, event: wl_surface::Event, _: &Handle) {
    if let wl_surface::Event::Enter { output } = event {
        heard.wishes.entered = Some(output.id());
    }
}

fn decoration_event(heard: &mut Heard, _: &ZxdgToplevelDecorationV1, event: decoration::Event, _: &Handle) {
    if let decoration::Event::Configure { mode } = event {
        heard.wishes.has_frame = mode == WEnum::Value(decoration::Mode::ServerSide);
    }
}
