//! Moving and resizing a window with the pointer.

use smithay::reexports::wayland_protocols::xdg::shell::server::xdg_toplevel::{ResizeEdge, State};
use smithay::utils::Serial;
use smithay::wayland::shell::xdg::ToplevelSurface;

use super::Position;
use crate::compositor::Compositor;
use crate::compositor::windows::reconfigure;
use crate::render::{Point, Rect};

const SMALLEST_SIDE: i32 = 32;

pub struct Drag {
    toplevel: ToplevelSurface,
    /// The edges that follow the pointer. With none, the whole window does.
    edges: Option<ResizeEdge>,
    from: Position,
    window: Rect,
}

impl Drag {
    fn window_at(&self, pointer: Position) -> Rect {
        let by: Point = (pointer - self.from).to_physical(1.0).to_i32_round();
        let Some(edges) = self.edges else { return Rect::new(self.window.loc + by, self.window.size) };
        let has = |edge: ResizeEdge| u32::from(edges) & u32::from(edge) != 0;
        let side = |start: i32, length: i32, by: i32, near, far| match (has(near), has(far)) {
            (true, _) => ((start + by).min(start + length - SMALLEST_SIDE), (length - by).max(SMALLEST_SIDE)),
            (_, true) => (start, (length + by).max(SMALLEST_SIDE)),
            _ => (start, length),
        };
        let (x, width) =
            side(self.window.loc.x, self.window.size.w, by.x, ResizeEdge::Left, ResizeEdge::Right);
        let (y, height) =
            side(self.window.loc.y, self.window.size.h, by.y, ResizeEdge::Top, ResizeEdge::Bottom);
        Rect::new((x, y).into(), (width, height).into())
    }
}

impl Compositor {
    /// `serial` must be that of a button that is still down.
    pub(in crate::compositor) fn begin_drag(
        &mut self,
        toplevel: &ToplevelSurface,
        serial: Serial,
        edges: Option<ResizeEdge>,
    ) {
        let window = self
            .windows
            .stack
            .iter()
            .find(|window| window.toplevel == *toplevel && self.input.pointer.has_grab(serial));
        self.input.drag = window.and_then(|window| {
            let shape = Some(&self.surfaces[window.surface].shape).filter(|shape| !shape.is_spread)?;
            let window = Rect::new(window.place?.1, shape.window().size);
            Some(Drag { toplevel: toplevel.clone(), edges, from: self.input.position, window })
        });
    }

    pub(super) fn continue_drag(&mut self) {
        let Some(drag) = &self.input.drag else { return };
        let Some(window) = self.windows.stack.iter_mut().find(|window| window.toplevel == drag.toplevel)
        else {
            return;
        };
        let rect = drag.window_at(self.input.position);
        window.place = window.place.map(|(slot, _)| (slot, rect.loc));
        if drag.edges.is_some() {
            drag.toplevel.with_pending_state(|state| {
                state.states.set(State::Resizing);
                state.size = Some(rect.size.to_logical(1));
            });
            reconfigure(&drag.toplevel);
        }
    }

    pub(super) fn end_drag(&mut self) {
        if let Some(Drag { toplevel, edges: Some(_), .. }) =
            self.input.drag.take().filter(|drag| drag.toplevel.alive())
        {
            toplevel.with_pending_state(|state| state.states.unset(State::Resizing));
            reconfigure(&toplevel);
        }
    }
}
