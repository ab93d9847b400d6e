//! The host's keyboard and pointer.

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

use super::host::{Handle, Heard, Host, ignore, on};
use crate::backend::{Event, Input, InputEvent};
use crate::protocol::join;
use crate::sys::now;
use crate::timing::{Span, Time};

const LEFT_BUTTON: u32 = 0x110;
/// Control, Shift, Alt and Super, left and right.
const MODIFIER_KEYS: [u32; 8] = [29, 97, 42, 54, 56, 100, 125, 126];
/// The real modifiers that XKB gives to Caps Lock and, by convention, Num Lock.
const CAPS_LOCK: u32 = 1 << 1;
const NUM_LOCK: u32 = 1 << 4;
const LARGEST_KEYMAP: u32 = 1 << 24;
/// An event that claims to be older than this is stamped by some other clock.
const OLDEST_INPUT: Span = Span::from_millis(1_000);

#[derive(Default)]
struct Scroll {
    time: Time,
    distance: [f64; 2],
    clicks: Option<[i32; 2]>,
}

#[derive(Default)]
pub struct Seat {
    seat: Option<WlSeat>,
    keyboard: Option<WlKeyboard>,
    pointer: Option<WlPointer>,
    relative_manager: Option<ZwpRelativePointerManagerV1>,
    relative: Option<ZwpRelativePointerV1>,
    constraints: Option<ZwpPointerConstraintsV1>,
    lock: Option<ZwpLockedPointerV1>,
    position: (f64, f64),
    /// Gathered until the pointer's frame ends.
    scroll: Option<Scroll>,
}

impl Seat {
    pub fn bind(host: &Host) -> Self {
        Self {
            seat: host.bind(5..=8, on(seat_event)),
            relative_manager: host.bind(1..=1, ignore()),
            constraints: host.bind(1..=1, ignore()),
            ..Self::default()
        }
    }

    /// Holds the host's pointer still over `surface`, or with `None` lets it go.
    pub fn lock_pointer(&mut self, surface: Option<&WlSurface>, handle: &Handle) {
        self.lock.take().inspect(|lock| lock.destroy());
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

    /// The scroll under way, and which of its two parts is along `axis`.
    fn scrolling(&mut self, axis: WEnum<Axis>) -> (&mut Scroll, usize) {
        let scroll = self.scroll.get_or_insert_with(|| Scroll { time: now(), ..Scroll::default() });
        (scroll, usize::from(axis == Value(Axis::VerticalScroll)))
    }
}

/// Input times have no stated base. Hosts use `CLOCK_MONOTONIC`; where that is implausible, arrival stands in.
fn event_time(millis: u32, now: Time) -> Time {
    let whole = now.as_nanos() / 1_000_000;
    let age = u64::from((whole as u32).wrapping_sub(millis));
    plausible(Time::from_nanos(whole.saturating_sub(age) * 1_000_000), now)
}

fn plausible(time: Time, now: Time) -> Time {
    if (Span::ZERO..=OLDEST_INPUT).contains(&(now - time)) { time } else { now }
}

fn send(heard: &mut Heard, time: Time, input: Input) {
    heard.events.push(Event::Input(InputEvent { time, input }));
}

fn seat_event(heard: &mut Heard, seat: &WlSeat, event: wl_seat::Event, handle: &Handle) {
    let wl_seat::Event::Capabilities { capabilities: Value(offered) } = event else { return };
    if offered.contains(Capability::Keyboard) {
        heard.seat.keyboard.get_or_insert_with(|| seat.get_keyboard(handle, on(keyboard_event)));
    } else if let Some(keyboard) = heard.seat.keyboard.take() {
        keyboard.release();
        send(heard, now(), Input::KeyboardLeft);
    }
    let own = &mut heard.seat;
    if offered.contains(Capability::Pointer) {
        let pointer = own.pointer.get_or_insert_with(|| seat.get_pointer(handle, on(pointer_event)));
        if let (Some(manager), None) = (&own.relative_manager, &own.relative) {
            own.relative = Some(manager.get_relative_pointer(pointer, handle, on(relative_event)));
        }
    } else if let Some(pointer) = own.pointer.take() {
        own.lock_pointer(None, handle);
        own.relative.take().inspect(|relative| relative.destroy());
        pointer.release();
        send(heard, now(), Input::PointerLeft);
    }
}

fn keyboard_event(heard: &mut Heard, _: &WlKeyboard, event: wl_keyboard::Event, _: &Handle) {
    use wl_keyboard::Event::{Enter, Key, Keymap, Leave, Modifiers};
    match event {
        Keymap { format: Value(KeymapFormat::XkbV1), fd, size } => {
            heard.events.extend(read_keymap(fd, size).map(Event::Keymap));
        }
        Enter { keys, .. } => {
            // Any other key that is still down was typed at another window.
            let held = keys.as_chunks().0.iter().map(|&code| u32::from_ne_bytes(code));
            for code in held.filter(|code| MODIFIER_KEYS.contains(code)) {
                send(heard, now(), Input::Key { code, pressed: true });
            }
        }
        Leave { .. } => send(heard, now(), Input::KeyboardLeft),
        Key { time, key: code, state: Value(state), .. } => {
            send(heard, event_time(time, now()), Input::Key { code, pressed: state != KeyState::Released });
        }
        Modifiers { mods_locked, group: layout, .. } => {
            let (caps, num) = (mods_locked & CAPS_LOCK != 0, mods_locked & NUM_LOCK != 0);
            send(heard, now(), Input::Locks { caps, num, layout });
        }
        _ => {}
    }
}

fn read_keymap(fd: OwnedFd, size: u32) -> Option<String> {
    let mut text = vec![0; size.min(LARGEST_KEYMAP) as usize];
    // The host shares this file, and so its offset, with other clients.
    File::from(fd).read_exact_at(&mut text, 0).ok()?;
    text.truncate(text.iter().position(|&byte| byte == 0).unwrap_or(text.len()));
    String::from_utf8(text).ok()
}

fn pointer_event(heard: &mut Heard, pointer: &WlPointer, event: wl_pointer::Event, _: &Handle) {
    use wl_pointer::Event as Pointer;
    match event {
        Pointer::Enter { serial, surface_x, surface_y, .. } => {
            // The cursor is drawn into the picture.
            pointer.set_cursor(serial, None, 0, 0);
            moved(heard, now(), (surface_x, surface_y));
        }
        Pointer::Leave { .. } => send(heard, now(), Input::PointerLeft),
        Pointer::Motion { time, surface_x, surface_y } => {
            moved(heard, event_time(time, now()), (surface_x, surface_y))
        }
        Pointer::Button { serial, time, button: code, state } => {
            let pressed = state == Value(ButtonState::Pressed);
            let may_resize = pressed && code == LEFT_BUTTON && heard.seat.lock.is_none();
            match (heard.wishes.grip_at(heard.seat.position).filter(|_| may_resize), &heard.seat.seat) {
                (Some((toplevel, edge)), Some(seat)) => toplevel.resize(seat, serial, edge),
                _ => send(heard, event_time(time, now()), Input::Button { code, pressed }),
            }
        }
        Pointer::Axis { time, axis, value } => {
            let (scroll, part) = heard.seat.scrolling(axis);
            scroll.time = event_time(time, now());
            scroll.distance[part] += value;
        }
        Pointer::AxisStop { axis, .. } => _ = heard.seat.scrolling(axis),
        Pointer::AxisDiscrete { axis, discrete } => clicked(heard, axis, discrete.saturating_mul(120)),
        Pointer::AxisValue120 { axis, value120 } => clicked(heard, axis, value120),
        Pointer::Frame => {
            if let Some(Scroll { time, distance, clicks }) = heard.seat.scroll.take() {
                send(
                    heard,
                    time,
                    Input::Scroll { distance: distance.into(), clicks: clicks.map(Into::into) },
                );
            }
        }
        _ => {}
    }
}

fn moved(heard: &mut Heard, time: Time, (x, y): (f64, f64)) {
    heard.seat.position = (x, y);
    send(heard, time, Input::Position(x, y));
}

fn clicked(heard: &mut Heard, axis: WEnum<Axis>, clicks: i32) {
    let (scroll, part) = heard.seat.scrolling(axis);
    scroll.clicks.get_or_insert_default()[part] = clicks;
}

fn relative_event(heard: &mut Heard, _: &ZwpRelativePointerV1, event: relative::Event, _: &Handle) {
    if let relative::Event::RelativeMotion { utime_hi, utime_lo, dx, dy, dx_unaccel, dy_unaccel } = event {
        let time = plausible(Time::from_nanos(join(utime_hi, utime_lo).saturating_mul(1_000)), now());
        send(heard, time, Input::Relative { delta: (dx, dy), unaccelerated: (dx_unaccel, dy_unaccel) });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn input_times_survive_the_wrap_and_a_foreign_clock_is_not_believed() {
        let wrap = Time::from_nanos((1 << 32) * 1_000_000);
        let now = wrap + Span::from_micros(2_500);
        assert_eq!(event_time(1, now), wrap + Span::from_millis(1));
        assert_eq!(event_time(u32::MAX, now), wrap - Span::from_millis(1));
        assert_eq!(event_time(3, now), now);
        assert_eq!(event_time(123_456, now), now);
    }
}
