//! Input events, in one form for every backend.

use crate::timing::Time;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct InputEvent {
    /// When the device reported the event.
    pub time: Time,
    pub input: DeviceInput,
}

/// Keys and buttons are evdev codes. Positions and distances are in logical pixels.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DeviceInput {
    Key {
        code: u32,
        pressed: bool,
    },
    Button {
        code: u32,
        pressed: bool,
    },
    /// Relative motion that moves the pointer.
    Motion {
        delta: (f64, f64),
        unaccelerated: (f64, f64),
    },
    /// Relative motion that does not move the pointer, whose position is reported separately or not at all.
    /// <https://wayland.app/protocols/relative-pointer-unstable-v1#zwp_relative_pointer_v1:event:relative_motion>
    Relative {
        delta: (f64, f64),
        unaccelerated: (f64, f64),
    },
    /// The pointer's absolute position.
    Position(f64, f64),
    /// Each pair is horizontal, then vertical. `clicks` are 120ths of a wheel's notch; a touchpad has none.
    /// <https://wayland.app/protocols/wayland#wl_pointer:event:axis_value120>
    Scroll {
        distance: (f64, f64),
        clicks: Option<(i32, i32)>,
    },
    /// The lock states and the layout index, which may have changed while another window had the keyboard
    /// focus.
    Locks {
        caps: bool,
        num: bool,
        layout: u32,
    },
    /// The pointer left the output.
    PointerLeft,
    /// The keyboard focus was lost, so every key that is down counts as released.
    KeyboardLeft,
}
