//! Moves or resizes a window with the pointer, at its client's request.

use smithay::reexports::wayland_protocols::xdg::shell::server::xdg_toplevel::{ResizeEdge, State};
use smithay::utils::Serial;
use smithay::wayland::shell::xdg::ToplevelSurface;

use super::Position;
use crate::compositor::Compositor;
use crate::compositor::windows::reconfigure;
use crate::render::{LogicalPoint, LogicalRect};

const MIN_WINDOW_SIDE: i32 = 32;

/// An interactive move or resize that is under way.
pub struct MoveResize {
    toplevel: ToplevelSurface,
    /// The edges that follow the pointer, or `None` for a move.
    edges: Option<ResizeEdge>,
    start_pointer: Position,
    start_geometry: LogicalRect,
}

impl MoveResize {
    /// The window's geometry with the pointer at `pointer`.
    fn geometry_at(&self, pointer: Position) -> LogicalRect {
        let delta: LogicalPoint = (pointer - self.start_pointer).to_i32_round();
        let LogicalRect { loc, size } = self.start_geometry;
        let Some(edges) = self.edges else { return LogicalRect::new(loc + delta, size) };
        let is_dragged = |edge: ResizeEdge| u32::from(edges) & u32::from(edge) != 0;
        let resize_axis = |start: i32, length: i32, delta: i32, start_edge, end_edge| {
            if is_dragged(start_edge) {
                ((start + delta).min(start + length - MIN_WINDOW_SIDE), (length - delta).max(MIN_WINDOW_SIDE))
            } else if is_dragged(end_edge) {
                (start, (length + delta).max(MIN_WINDOW_SIDE))
            } else {
                (start, length)
            }
        };
        let (x, width) = resize_axis(loc.x, size.w, delta.x, ResizeEdge::Left, ResizeEdge::Right);
        let (y, height) = resize_axis(loc.y, size.h, delta.y, ResizeEdge::Top, ResizeEdge::Bottom);
        LogicalRect::new((x, y).into(), (width, height).into())
    }
}

impl Compositor {
    /// The request is ignored unless `serial` is that of a button that is still down, and for a full-screen or
    /// maximized window. <https://wayland.app/protocols/xdg-shell#xdg_toplevel:request:move>
    pub(in crate::compositor) fn begin_move_resize(
        &mut self,
        toplevel: &ToplevelSurface,
        serial: Serial,
        edges: Option<ResizeEdge>,
    ) {
        let window = self
            .windows
            .stack
            .iter()
            .find(|window| window.xdg() == Some(toplevel) && self.input.pointer.has_grab(serial));
        self.input.move_resize = window.and_then(|window| {
            let layout = &self.surfaces[window.surface].layout;
            if layout.is_fullscreen_or_maximized {
                return None;
            }
            let start_geometry = LogicalRect::new(window.placement?.position, layout.window_geometry().size);
            Some(MoveResize {
                toplevel: toplevel.clone(),
                edges,
                start_pointer: self.input.position,
                start_geometry,
            })
        });
    }

    pub(super) fn continue_move_resize(&mut self) {
        let Some(move_resize) = &self.input.move_resize else { return };
        let Some(window) =
            self.windows.stack.iter_mut().find(|window| window.xdg() == Some(&move_resize.toplevel))
        else {
            return;
        };
        let rect = move_resize.geometry_at(self.input.position);
        if let Some(placement) = &mut window.placement {
            placement.position = rect.loc;
        }
        if move_resize.edges.is_some() {
            // <https://wayland.app/protocols/xdg-shell#xdg_toplevel:request:resize>
            move_resize.toplevel.with_pending_state(|state| {
                state.states.set(State::Resizing);
                state.size = Some(rect.size);
            });
            reconfigure(&move_resize.toplevel);
        }
    }

    pub(super) fn end_move_resize(&mut self) {
        let Some(MoveResize { toplevel, edges, .. }) = self.input.move_resize.take() else { return };
        if edges.is_some() && toplevel.alive() {
            toplevel.with_pending_state(|state| state.states.unset(State::Resizing));
            reconfigure(&toplevel);
        }
    }
}
