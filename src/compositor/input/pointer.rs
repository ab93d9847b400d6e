//! The pointer: its focus, its buttons and clients' constraints on it.

use smithay::backend::input::{Axis, AxisSource, ButtonState};
use smithay::input::pointer::{AxisFrame, ButtonEvent, MotionEvent, RelativeMotionEvent};
use smithay::utils::SERIAL_COUNTER;
use smithay::wayland::pointer_constraints::{PointerConstraint, with_pointer_constraint};

use super::Position;
use crate::backend::Input;
use crate::compositor::Compositor;
use crate::compositor::callbacks::millis;
use crate::compositor::surface::Surface;
use crate::scheduler::SurfaceId;
use crate::sys::now;
use crate::timing::Time;

fn origin(surface: &Surface) -> Position {
    surface.origin.unwrap_or_default().to_logical(1).to_f64()
}

impl Compositor {
    pub(super) fn pointer_input(&mut self, input: Input, time: Time) {
        self.update_constraint();
        match input {
            Input::Motion { delta, unaccelerated } => {
                self.relative_motion(delta, unaccelerated, time);
                self.move_pointer(self.input.position + Position::from(delta), time);
            }
            Input::Relative { delta, unaccelerated } => self.relative_motion(delta, unaccelerated, time),
            Input::Position(x, y) => self.move_pointer((x, y).into(), time),
            Input::Button { code, pressed } => self.button(code, pressed, time),
            Input::Scroll { distance, clicks } => self.scroll(distance, clicks, time),
            _ => {}
        }
        self.input.pointer.clone().frame(self);
    }

    fn surface_at(&self, position: Position) -> Option<&Surface> {
        let layers = self.scene.layers().iter().take(self.input_layers).rev();
        let under = layers.filter(|layer| layer.rect.to_logical(1).to_f64().contains(position));
        under.filter_map(|layer| self.surfaces.get(layer.surface?)).find(|surface| {
            surface
                .input_region
                .as_ref()
                .is_none_or(|region| region.contains((position - origin(surface)).to_i32_floor()))
        })
    }

    fn relative_motion(&mut self, delta: (f64, f64), unaccelerated: (f64, f64), time: Time) {
        let focus =
            self.surface_at(self.input.position).map(|surface| (surface.resource.clone(), origin(surface)));
        let event = RelativeMotionEvent {
            delta: delta.into(),
            delta_unaccel: unaccelerated.into(),
            utime: time.as_nanos() / 1_000,
        };
        self.input.pointer.clone().relative_motion(self, focus, &event);
    }

    fn move_pointer(&mut self, to: Position, time: Time) {
        let edge = |place: f64, side: i32| place.clamp(0.0, f64::from(side - 1));
        let to = Position::from((edge(to.x, self.output.size.w), edge(to.y, self.output.size.h)));
        if self.input.is_locked || !self.confinement_allows(to) {
            return;
        }
        (self.input.position, self.input.shows_pointer) = (to, true);
        self.continue_drag();
        self.send_motion(time);
        self.update_constraint();
        self.rearrange();
    }

    fn send_motion(&mut self, time: Time) {
        let under = self.surface_at(self.input.position).filter(|_| self.input.drag.is_none());
        let focus = under.map(|surface| (surface.resource.clone(), origin(surface)));
        let event = MotionEvent {
            location: self.input.position,
            serial: SERIAL_COUNTER.next_serial(),
            time: millis(time),
        };
        self.input.pointer.clone().motion(self, focus, &event);
    }

    /// A window may have moved under a pointer that stood still.
    pub(in crate::compositor) fn refocus_pointer(&mut self) {
        let under = self.surface_at(self.input.position).map(|surface| surface.resource.clone());
        if self.input.shows_pointer
            && !self.input.pointer.is_grabbed()
            && under != self.input.pointer.current_focus()
        {
            self.send_motion(now());
            self.input.pointer.clone().frame(self);
            self.update_constraint();
        }
    }

    pub(super) fn pointer_left(&mut self, time: Time) {
        self.cursor_changed();
        self.input.shows_pointer = false;
        let (pointer, location) = (self.input.pointer.clone(), self.input.position);
        pointer.motion(
            self,
            None,
            &MotionEvent { location, serial: SERIAL_COUNTER.next_serial(), time: millis(time) },
        );
        pointer.frame(self);
    }

    /// Moves the pointer by one pixel, to and fro in the middle of a window, without showing a cursor.
    pub(super) fn nudge_pointer(&mut self, window: SurfaceId, time: Time) {
        self.update_constraint();
        let surface = &self.surfaces[window];
        let area = surface.shape.window().to_logical(1);
        let middle = origin(surface) + (area.loc + area.size.downscale(2)).to_f64();
        let step = (if self.input.position == middle { 1.0 } else { -1.0 }, 0.0);
        if !self.input.is_locked {
            self.input.position = if step.0 > 0.0 { middle + Position::from(step) } else { middle };
            self.send_motion(time);
        }
        self.relative_motion(step, step, time);
        self.input.pointer.clone().frame(self);
    }

    fn button(&mut self, button: u32, pressed: bool, time: Time) {
        if pressed && !self.input.pointer.is_grabbed() {
            let clicked =
                self.surface_at(self.input.position).map(|surface| (surface.id, surface.client.clone()));
            self.dismiss_popups(clicked.as_ref().map(|(_, client)| client));
            if let Some(root) = clicked.and_then(|(id, _)| self.surfaces.lineage(id).last()) {
                self.windows.raise(root.id);
                self.rearrange();
            }
        }
        let state = if pressed { ButtonState::Pressed } else { ButtonState::Released };
        let event = ButtonEvent { serial: SERIAL_COUNTER.next_serial(), time: millis(time), button, state };
        self.input.pointer.clone().button(self, &event);
        if !pressed {
            self.end_drag();
        }
    }

    fn scroll(&mut self, distance: (f64, f64), clicks: Option<(i32, i32)>, time: Time) {
        let mut frame =
            AxisFrame::new(millis(time)).source(clicks.map_or(AxisSource::Finger, |_| AxisSource::Wheel));
        let axes = [
            (Axis::Horizontal, distance.0, clicks.map(|both| both.0)),
            (Axis::Vertical, distance.1, clicks.map(|both| both.1)),
        ];
        for (axis, amount, clicks) in axes {
            frame = match clicks {
                None if distance == (0.0, 0.0) => frame.stop(axis),
                _ if amount == 0.0 => frame,
                None => frame.value(axis, amount),
                Some(clicks) => frame.value(axis, amount).v120(axis, clicks),
            };
        }
        self.input.pointer.clone().axis(self, frame);
    }

    /// Whether an active confinement, if there is one, lets the pointer go to `to`.
    fn confinement_allows(&self, to: Position) -> bool {
        let focus = self
            .input
            .pointer
            .current_focus()
            .and_then(|focus| self.surfaces.get(self.surfaces.id_of(&focus)?));
        let Some(surface) = focus else { return true };
        let stays = self.surface_at(to).is_some_and(|under| under.id == surface.id);
        with_pointer_constraint(&surface.resource, &self.input.pointer, |constraint| {
            constraint.filter(|constraint| constraint.is_active()).is_none_or(|constraint| {
                stays
                    && constraint
                        .region()
                        .is_none_or(|region| region.contains((to - origin(surface)).to_i32_floor()))
            })
        })
    }

    /// Activates the constraint of the surface under the pointer, and follows a lock's start and end.
    pub(in crate::compositor) fn update_constraint(&mut self) {
        let focus = self
            .input
            .pointer
            .current_focus()
            .and_then(|focus| self.surfaces.get(self.surfaces.id_of(&focus)?));
        let is_locked = focus.is_some_and(|surface| {
            with_pointer_constraint(&surface.resource, &self.input.pointer, |constraint| {
                let Some(constraint) = constraint else { return false };
                let within = (self.input.position - origin(surface)).to_i32_floor();
                if !constraint.is_active() && constraint.region().is_none_or(|region| region.contains(within))
                {
                    constraint.activate();
                }
                constraint.is_active() && matches!(*constraint, PointerConstraint::Locked(_))
            })
        });
        if std::mem::replace(&mut self.input.is_locked, is_locked) != is_locked {
            self.backend.lock_pointer(is_locked);
            let hint = self.input.position_hint.take_if(|_| !is_locked);
            if let Some((surface, hint)) = hint.and_then(|(id, hint)| Some((self.surfaces.get(id)?, hint))) {
                self.input.position = origin(surface) + hint;
            }
        }
    }
}
