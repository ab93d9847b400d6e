//! Handles pointer events, the pointer's focus, and the locks and confinements that clients put on it.

use smithay::backend::input::{Axis, AxisSource, ButtonState};
use smithay::input::pointer::{AxisFrame, ButtonEvent, MotionEvent, RelativeMotionEvent};
use smithay::utils::SERIAL_COUNTER;
use smithay::wayland::compositor::RegionAttributes;
use smithay::wayland::pointer_constraints::{PointerConstraint, with_pointer_constraint};

use super::Position;
use crate::backend::DeviceInput;
use crate::compositor::Compositor;
use crate::compositor::frame_callbacks::timestamp_millis;
use crate::compositor::surface::SurfaceState;
use crate::scheduler::SurfaceId;
use crate::sys::now;
use crate::timing::Time;

impl Compositor {
    /// Where the surface is drawn. At a fractional scale that can lie between logical pixels.
    fn origin(&self, surface: &SurfaceState) -> Position {
        surface.origin.unwrap_or_default().to_f64().to_logical(self.output.scale.as_f64())
    }

    /// Whether one of the surface's regions contains a position on the output. No region means the whole surface.
    fn is_in_region(
        &self,
        region: Option<&RegionAttributes>,
        surface: &SurfaceState,
        position: Position,
    ) -> bool {
        region.is_none_or(|region| region.contains((position - self.origin(surface)).to_i32_floor()))
    }

    pub(super) fn pointer_input(&mut self, input: DeviceInput, time: Time) {
        self.update_constraint();
        match input {
            DeviceInput::Motion { delta, unaccelerated } => {
                self.relative_motion(delta, unaccelerated, time);
                self.move_pointer(self.input.position + Position::from(delta), time);
            }
            DeviceInput::Relative { delta, unaccelerated } => {
                self.relative_motion(delta, unaccelerated, time)
            }
            DeviceInput::Position(x, y) => self.move_pointer((x, y).into(), time),
            DeviceInput::Button { code, pressed } => self.handle_button(code, pressed, time),
            DeviceInput::Scroll { distance, clicks } => self.handle_scroll(distance, clicks, time),
            _ => {}
        }
        self.input.pointer.clone().frame(self);
    }

    /// The topmost surface whose input region contains `position`.
    /// <https://wayland.app/protocols/wayland#wl_surface:request:set_input_region>
    fn surface_at(&self, position: Position) -> Option<&SurfaceState> {
        let elements = self.scene.elements().iter().take(self.input_element_count).rev();
        let in_pixels = position.to_physical(self.output.scale.as_f64());
        let under = elements.filter(|element| element.rect.to_f64().contains(in_pixels));
        under
            .filter_map(|element| self.surfaces.get(element.surface.filter(|&id| !self.is_stand_in(id))?))
            .find(|surface| self.is_in_region(surface.input_region.as_ref(), surface, position))
    }

    /// Relative motion is sent even while the pointer is locked or at the edge of the output.
    /// <https://wayland.app/protocols/relative-pointer-unstable-v1#zwp_relative_pointer_v1:event:relative_motion>
    fn relative_motion(&mut self, delta: (f64, f64), unaccelerated: (f64, f64), time: Time) {
        let focus = self
            .surface_at(self.input.position)
            .map(|surface| (surface.resource.clone(), self.origin(surface)));
        let event = RelativeMotionEvent {
            delta: delta.into(),
            delta_unaccel: unaccelerated.into(),
            utime: time.as_nanos() / 1_000,
        };
        self.input.pointer.clone().relative_motion(self, focus, &event);
    }

    fn move_pointer(&mut self, to: Position, time: Time) {
        let scale = self.output.scale.as_f64();
        let clamp = |coordinate: f64, pixels: i32| coordinate.clamp(0.0, f64::from(pixels - 1) / scale);
        let to = Position::from((clamp(to.x, self.output.size.w), clamp(to.y, self.output.size.h)));
        if self.input.is_pointer_locked || !self.confinement_allows(to) {
            return;
        }
        self.input.position = to;
        self.input.shows_pointer = true;
        self.continue_move_resize();
        self.send_motion(time);
        self.update_constraint();
        self.invalidate_layout();
    }

    fn send_motion(&mut self, time: Time) {
        let under = self.surface_at(self.input.position).filter(|_| self.input.move_resize.is_none());
        let focus = under.map(|surface| (surface.resource.clone(), self.origin(surface)));
        let event = MotionEvent {
            location: self.input.position,
            serial: SERIAL_COUNTER.next_serial(),
            time: timestamp_millis(time),
        };
        self.input.pointer.clone().motion(self, focus, &event);
    }

    /// Updates the focus after the scene has changed, as a window may have moved under a stationary pointer.
    pub(in crate::compositor) fn update_pointer_focus(&mut self) {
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
        let pointer = self.input.pointer.clone();
        let location = self.input.position;
        pointer.motion(
            self,
            None,
            &MotionEvent { location, serial: SERIAL_COUNTER.next_serial(), time: timestamp_millis(time) },
        );
        pointer.frame(self);
    }

    /// Moves the pointer one pixel back or forth in the middle of a window, without showing the cursor.
    pub(super) fn nudge_pointer(&mut self, window: SurfaceId, time: Time) {
        self.update_constraint();
        let surface = &self.surfaces[window];
        let area = surface.layout.window_geometry();
        let middle = self.origin(surface) + (area.loc + area.size.downscale(2)).to_f64();
        let step = (if self.input.position == middle { 1.0 } else { -1.0 }, 0.0);
        if !self.input.is_pointer_locked {
            self.input.position = if step.0 > 0.0 { middle + Position::from(step) } else { middle };
            self.send_motion(time);
        }
        self.relative_motion(step, step, time);
        self.input.pointer.clone().frame(self);
    }

    /// A press dismisses other clients' grabbing popups and raises the window under the pointer.
    fn handle_button(&mut self, button: u32, pressed: bool, time: Time) {
        if pressed && !self.input.pointer.is_grabbed() {
            let clicked =
                self.surface_at(self.input.position).map(|surface| (surface.id, surface.client.clone()));
            self.dismiss_popups(clicked.as_ref().map(|(_, client)| client));
            if let Some(root) = clicked.and_then(|(id, _)| self.surfaces.self_and_ancestors(id).last()) {
                self.windows.raise(root.id);
                self.invalidate_layout();
            }
        }
        let state = if pressed { ButtonState::Pressed } else { ButtonState::Released };
        let event =
            ButtonEvent { serial: SERIAL_COUNTER.next_serial(), time: timestamp_millis(time), button, state };
        self.input.pointer.clone().button(self, &event);
        if !pressed {
            self.end_move_resize();
        }
    }

    /// Scrolling without `clicks` is reported as finger scrolling, which ends with a distance of zero.
    /// <https://wayland.app/protocols/wayland#wl_pointer:event:axis_stop>
    fn handle_scroll(&mut self, distance: (f64, f64), clicks: Option<(i32, i32)>, time: Time) {
        let source = if clicks.is_some() { AxisSource::Wheel } else { AxisSource::Finger };
        let mut frame = AxisFrame::new(timestamp_millis(time)).source(source);
        let axes = [
            (Axis::Horizontal, distance.0, clicks.map(|(horizontal, _)| horizontal)),
            (Axis::Vertical, distance.1, clicks.map(|(_, vertical)| vertical)),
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

    fn pointer_focus(&self) -> Option<&SurfaceState> {
        let focus = self.input.pointer.current_focus()?;
        self.surfaces.get(self.surfaces.id_of(&focus)?)
    }

    /// Whether an active confinement, if there is one, lets the pointer move to `to`.
    /// <https://wayland.app/protocols/pointer-constraints-unstable-v1#zwp_pointer_constraints_v1:request:confine_pointer>
    fn confinement_allows(&self, to: Position) -> bool {
        let Some(surface) = self.pointer_focus() else { return true };
        let stays_on_surface = self.surface_at(to).is_some_and(|under| under.id == surface.id);
        with_pointer_constraint(&surface.resource, &self.input.pointer, |constraint| match constraint {
            Some(constraint) if constraint.is_active() => {
                stays_on_surface && self.is_in_region(constraint.region(), surface, to)
            }
            _ => true,
        })
    }

    /// Activates the focused surface's constraint once the pointer is in its region, and tells the backend when a
    /// lock starts or ends.
    /// <https://wayland.app/protocols/pointer-constraints-unstable-v1#zwp_pointer_constraints_v1:request:lock_pointer>
    pub(in crate::compositor) fn update_constraint(&mut self) {
        let mut is_locked = false;
        if let Some(surface) = self.pointer_focus() {
            with_pointer_constraint(&surface.resource, &self.input.pointer, |constraint| {
                let Some(constraint) = constraint else { return };
                if !constraint.is_active()
                    && self.is_in_region(constraint.region(), surface, self.input.position)
                {
                    constraint.activate();
                }
                is_locked = constraint.is_active() && matches!(*constraint, PointerConstraint::Locked(_));
            });
        }
        if is_locked == self.input.is_pointer_locked {
            return;
        }
        self.input.is_pointer_locked = is_locked;
        self.backend.lock_pointer(is_locked);
        if is_locked {
            return;
        }
        // <https://wayland.app/protocols/pointer-constraints-unstable-v1#zwp_locked_pointer_v1:request:set_cursor_position_hint>
        let Some((id, hint)) = self.input.position_hint.take() else { return };
        if let Some(surface) = self.surfaces.get(id) {
            self.input.position = self.origin(surface) + hint;
        }
    }
}
