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
use wayland_protocols::xdg::shell::client::xdg_surface::{self, XdgSurface};
use wayland_protocols::xdg::shell::client::xdg_toplevel::{self, ResizeEdge, State, XdgToplevel};
use wayland_protocols::xdg::shell::client::xdg_wm_base::{self, XdgWmBase};

use super::host::{Handle, Heard, Host, ignore, on};
use crate::backend::Event;
use crate::render::{Rect, Region, Size};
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
    unacknowledged: Option<u32>,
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

    fn configure(&mut self, serial: u32) {
        let side = |wish: i32, own| if wish > 0 { wish.clamp(SMALLEST_SIDE, LARGEST_SIDE) } else { own };
        self.size =
            (side(self.suggested.0, self.free_size.w), side(self.suggested.1, self.free_size.h)).into();
        if !self.is_maximised {
            self.free_size = self.size;
        }
        self.unacknowledged = Some(serial);
    }
}

pub struct Window {
    pub surface: WlSurface,
    xdg: XdgSurface,
    /// Of the buffer that the host has.
    shown_size: Option<Size>,
}

impl Window {
    /// Returns once the host has configured it.
    pub fn open(host: &mut Host, size: Size) -> anyhow::Result<Self> {
        let compositor: WlCompositor = host.require(1, ignore())?;
        let pong = on(|_, shell: &XdgWmBase, event, _| {
            if let xdg_wm_base::Event::Ping { serial } = event {
                shell.pong(serial);
            }
        });
        let shell = host.require(1, pong)?;
        host.bind_each(1..=2, || on(output_event)).for_each(drop);

        let surface = compositor.create_surface(&host.handle, on(surface_event));
        let xdg = shell.get_xdg_surface(&surface, &host.handle, on(xdg_event));
        let toplevel = xdg.get_toplevel(&host.handle, on(toplevel_event));
        toplevel.set_app_id("flipscope".to_owned());
        toplevel.set_title("flipscope".to_owned());
        toplevel.set_min_size(SMALLEST_SIDE, SMALLEST_SIDE);
        if let Some(manager) = host.bind::<ZxdgDecorationManagerV1>(1..=1, ignore()) {
            let frame = manager.get_toplevel_decoration(&toplevel, &host.handle, on(decoration_event));
            frame.set_mode(decoration::Mode::ServerSide);
        }
        surface.commit();
        (host.heard.wishes.free_size, host.heard.wishes.toplevel) = (size, Some(toplevel));
        host.insist(|heard| heard.wishes.unacknowledged.is_some())?;
        Ok(Self { surface, xdg, shown_size: None })
    }

    /// Commits a new picture.
    pub fn show(&mut self, buffer: &WlBuffer, size: Size, damage: &Region, wishes: &mut Wishes) {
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
    pub fn acknowledge(&self, wishes: &mut Wishes) -> bool {
        let serial = wishes.unacknowledged.take_if(|_| self.shown_size == Some(wishes.size));
        serial.map(|serial| self.xdg.ack_configure(serial)).is_some()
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

fn xdg_event(heard: &mut Heard, _: &XdgSurface, event: xdg_surface::Event, _: &Handle) {
    if let xdg_surface::Event::Configure { serial } = event {
        heard.wishes.configure(serial);
    }
}

fn toplevel_event(heard: &mut Heard, _: &XdgToplevel, event: xdg_toplevel::Event, _: &Handle) {
    match event {
        xdg_toplevel::Event::Configure { width, height, states } => {
            let mut states =
                states.as_chunks().0.iter().map(|&state| State::try_from(u32::from_ne_bytes(state)));
            heard.wishes.is_maximised =
                states.any(|state| matches!(state, Ok(State::Maximized | State::Fullscreen)));
            heard.wishes.suggested = (width, height);
        }
        xdg_toplevel::Event::Close => heard.events.push(Event::Closed),
        _ => {}
    }
}

fn decoration_event(heard: &mut Heard, _: &ZxdgToplevelDecorationV1, event: decoration::Event, _: &Handle) {
    if let decoration::Event::Configure { mode } = event {
        heard.wishes.has_frame = mode == WEnum::Value(decoration::Mode::ServerSide);
    }
}
