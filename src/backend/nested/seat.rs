//! Translates the host's keyboard and pointer events into backend input events.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;

use wayland_client::WEnum;
use wayland_client::WEnum::Value;
use wayland_client::protocol::wl_keyboard::{self, KeyState, KeymapFormat, WlKeyboard};
use wayland_client::protocol::wl_pointer::{self, Axis, ButtonState, WlPointer};
use wayland_client::protocol::wl_seat::{self, Capability, WlSeat};
use wayland_client::protocol::wl_surface::WlSurface;
use wayland_protocols::wp::pointer_constraints::zv1::client::zwp_locked_pointer_v1::ZwpLockedPointerV1;
use wayland_protocols::wp::pointer_constraints::zv1::client::zwp_pointer_constraints_v1::{
    Lifetime, ZwpPointerConstraintsV1,
};
use wayland_protocols::wp::relative_pointer::zv1::client::zwp_relative_pointer_manager_v1::ZwpRelativePointerManagerV1;
use wayland_protocols::wp::relative_pointer::zv1::client::zwp_relative_pointer_v1::{
    self as relative, ZwpRelativePointerV1,
};

use super::host::{Host, HostQueueHandle, HostState, ignore, on};
use crate::backend::{BackendEvent, DeviceInput, InputEvent};
use crate::protocol::join;
use crate::sys::now;
use crate::timing::{Span, Time};

const BTN_LEFT: u32 = 0x110;
/// Control, Shift, Alt and Super, left and right.
const MODIFIER_KEYS: [u32; 8] = [29, 97, 42, 54, 56, 100, 125, 126];
/// The real modifiers that XKB gives to Caps Lock and, by convention, Num Lock.
const CAPS_LOCK: u32 = 1 << 1;
const NUM_LOCK: u32 = 1 << 4;
const MAX_KEYMAP_BYTES: u32 = 1 << 24;
/// An event whose timestamp is older than this is assumed to use another clock.
const MAX_INPUT_AGE: Span = Span::from_millis(1_000);

#[derive(Default)]
struct PendingScroll {
    time: Time,
    distance: [f64; 2],
    clicks: Option<[i32; 2]>,
}

#[derive(Default)]
pub struct HostSeat {
    seat: Option<WlSeat>,
    keyboard: Option<WlKeyboard>,
    pointer: Option<WlPointer>,
    relative_manager: Option<ZwpRelativePointerManagerV1>,
    relative: Option<ZwpRelativePointerV1>,
    constraints: Option<ZwpPointerConstraintsV1>,
    lock: Option<ZwpLockedPointerV1>,
    position: (f64, f64),
    /// Axis events accumulate here until the pointer frame ends.
    /// <https://wayland.app/protocols/wayland#wl_pointer:event:frame>
    scroll: Option<PendingScroll>,
}

impl HostSeat {
    pub fn bind(host: &Host) -> Self {
        Self {
            seat: host.bind(5..=8, on(seat_event)),
            relative_manager: host.bind(1..=1, ignore()),
            constraints: host.bind(1..=1, ignore()),
            ..Self::default()
        }
    }

    /// Locks the host's pointer over `surface`, or unlocks it if that is `None`.
    /// <https://wayland.app/protocols/pointer-constraints-unstable-v1#zwp_pointer_constraints_v1:request:lock_pointer>
    pub fn lock_pointer(&mut self, surface: Option<&WlSurface>, handle: &HostQueueHandle) {
        if let Some(lock) = self.lock.take() {
            lock.destroy();
        }
        if let (Some(constraints), Some(pointer), Some(surface)) = (&self.constraints, &self.pointer, surface)
        {
            self.lock = Some(constraints.lock_pointer(
                surface,
                pointer,
                None,
                Lifetime::Persistent,
                handle,
                ignore(),
            ));
        }
    }

    /// The scroll of the current pointer frame, and the index of `axis` in its arrays.
    fn pending_scroll(&mut self, axis: WEnum<Axis>) -> (&mut PendingScroll, usize) {
        let scroll =
            self.scroll.get_or_insert_with(|| PendingScroll { time: now(), ..PendingScroll::default() });
        (scroll, usize::from(axis == Value(Axis::VerticalScroll)))
    }
}

/// Widens a 32-bit input timestamp. The protocol leaves its base undefined, but hosts use `CLOCK_MONOTONIC`;
/// where the result is implausible, the arrival time is used.
/// <https://wayland.app/protocols/wayland#wl_keyboard:event:key>
fn event_time(millis: u32, now: Time) -> Time {
    let now_millis = now.as_nanos() / 1_000_000;
    let age = u64::from((now_millis as u32).wrapping_sub(millis));
    plausible_or_now(Time::from_nanos(now_millis.saturating_sub(age) * 1_000_000), now)
}

fn plausible_or_now(time: Time, now: Time) -> Time {
    if (Span::ZERO..=MAX_INPUT_AGE).contains(&(now - time)) { time } else { now }
}

fn push_input(state: &mut HostState, time: Time, input: DeviceInput) {
    state.events.push(BackendEvent::Input(InputEvent { time, input }));
}

fn seat_event(state: &mut HostState, seat: &WlSeat, event: wl_seat::Event, handle: &HostQueueHandle) {
    let wl_seat::Event::Capabilities { capabilities: Value(offered) } = event else { return };
    if offered.contains(Capability::Keyboard) {
        state.seat.keyboard.get_or_insert_with(|| seat.get_keyboard(handle, on(keyboard_event)));
    } else if let Some(keyboard) = state.seat.keyboard.take() {
        keyboard.release();
        push_input(state, now(), DeviceInput::KeyboardLeft);
    }
    let devices = &mut state.seat;
    if offered.contains(Capability::Pointer) {
        let pointer = devices.pointer.get_or_insert_with(|| seat.get_pointer(handle, on(pointer_event)));
        if let (Some(manager), None) = (&devices.relative_manager, &devices.relative) {
            devices.relative = Some(manager.get_relative_pointer(pointer, handle, on(relative_event)));
        }
    } else if let Some(pointer) = devices.pointer.take() {
        devices.lock_pointer(None, handle);
        if let Some(relative) = devices.relative.take() {
            relative.destroy();
        }
        pointer.release();
        push_input(state, now(), DeviceInput::PointerLeft);
    }
}

fn keyboard_event(state: &mut HostState, _: &WlKeyboard, event: wl_keyboard::Event, _: &HostQueueHandle) {
    use wl_keyboard::Event::{Enter, Key, Keymap, Leave, Modifiers};
    match event {
        Keymap { format: Value(KeymapFormat::XkbV1), fd, size } => {
            state.events.extend(read_keymap(fd, size).map(BackendEvent::Keymap));
        }
        Enter { keys, .. } => {
            // Only modifiers are passed on, because any other key that is down was typed into another window.
            // https://wayland.app/protocols/wayland#wl_keyboard:event:enter
            let held = keys.as_chunks().0.iter().map(|&code| u32::from_ne_bytes(code));
            for code in held.filter(|code| MODIFIER_KEYS.contains(code)) {
                push_input(state, now(), DeviceInput::Key { code, pressed: true });
            }
        }
        Leave { .. } => push_input(state, now(), DeviceInput::KeyboardLeft),
        Key { time, key: code, state: Value(key_state), .. } => {
            push_input(
                state,
                event_time(time, now()),
                DeviceInput::Key { code, pressed: key_state != KeyState::Released },
            );
        }
        Modifiers { mods_locked, group: layout, .. } => {
            let caps = mods_locked & CAPS_LOCK != 0;
            let num = mods_locked & NUM_LOCK != 0;
            push_input(state, now(), DeviceInput::Locks { caps, num, layout });
        }
        _ => {}
    }
}

fn read_keymap(fd: OwnedFd, size: u32) -> Option<String> {
    let mut text = vec![0; size.min(MAX_KEYMAP_BYTES) as usize];
    // The host shares this file with other clients, so the read must not use or move its offset.
    File::from(fd).read_exact_at(&mut text, 0).ok()?;
    text.truncate(text.iter().position(|&byte| byte == 0).unwrap_or(text.len()));
    String::from_utf8(text).ok()
}

fn pointer_event(state: &mut HostState, pointer: &WlPointer, event: wl_pointer::Event, _: &HostQueueHandle) {
    use wl_pointer::Event as Pointer;
    match event {
        Pointer::Enter { serial, surface_x, surface_y, .. } => {
            // The compositor draws its own cursor into the window, so the host's is hidden.
            // https://wayland.app/protocols/wayland#wl_pointer:request:set_cursor
            pointer.set_cursor(serial, None, 0, 0);
            pointer_moved(state, now(), (surface_x, surface_y));
        }
        Pointer::Leave { .. } => push_input(state, now(), DeviceInput::PointerLeft),
        Pointer::Motion { time, surface_x, surface_y } => {
            pointer_moved(state, event_time(time, now()), (surface_x, surface_y))
        }
        Pointer::Button { serial, time, button: code, state: button_state } => {
            let pressed = button_state == Value(ButtonState::Pressed);
            let may_resize = pressed && code == BTN_LEFT && state.seat.lock.is_none();
            match (state.window.resize_edge_at(state.seat.position).filter(|_| may_resize), &state.seat.seat)
            {
                (Some((toplevel, edge)), Some(seat)) => toplevel.resize(seat, serial, edge),
                _ => push_input(state, event_time(time, now()), DeviceInput::Button { code, pressed }),
            }
        }
        Pointer::Axis { time, axis, value } => {
            let (scroll, axis_index) = state.seat.pending_scroll(axis);
            scroll.time = event_time(time, now());
            scroll.distance[axis_index] += value;
        }
        Pointer::AxisStop { axis, .. } => _ = state.seat.pending_scroll(axis),
        Pointer::AxisDiscrete { axis, discrete } => {
            set_scroll_clicks(state, axis, discrete.saturating_mul(120))
        }
        Pointer::AxisValue120 { axis, value120 } => set_scroll_clicks(state, axis, value120),
        Pointer::Frame => {
            if let Some(PendingScroll { time, distance, clicks }) = state.seat.scroll.take() {
                push_input(
                    state,
                    time,
                    DeviceInput::Scroll { distance: distance.into(), clicks: clicks.map(Into::into) },
                );
            }
        }
        _ => {}
    }
}

fn pointer_moved(state: &mut HostState, time: Time, (x, y): (f64, f64)) {
    state.seat.position = (x, y);
    push_input(state, time, DeviceInput::Position(x, y));
}

fn set_scroll_clicks(state: &mut HostState, axis: WEnum<Axis>, clicks: i32) {
    let (scroll, axis_index) = state.seat.pending_scroll(axis);
    scroll.clicks.get_or_insert_default()[axis_index] = clicks;
}

fn relative_event(
    state: &mut HostState,
    _: &ZwpRelativePointerV1,
    event: relative::Event,
    _: &HostQueueHandle,
) {
    if let relative::Event::RelativeMotion { utime_hi, utime_lo, dx, dy, dx_unaccel, dy_unaccel } = event {
        let time = plausible_or_now(Time::from_nanos(join(utime_hi, utime_lo).saturating_mul(1_000)), now());
        push_input(
            state,
            time,
            DeviceInput::Relative { delta: (dx, dy), unaccelerated: (dx_unaccel, dy_unaccel) },
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn input_times_survive_the_wrap_and_other_clocks_are_ignored() {
        let wrap = Time::from_nanos((1 << 32) * 1_000_000);
        let now = wrap + Span::from_micros(2_500);
        assert_eq!(event_time(1, now), wrap + Span::from_millis(1));
        assert_eq!(event_time(u32::MAX, now), wrap - Span::from_millis(1));
        assert_eq!(event_time(3, now), now);
        assert_eq!(event_time(123_456, now), now);
    }
}
