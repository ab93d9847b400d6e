//! Input, in the same terms from every backend.

use crate::timing::Time;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct InputEvent {
    /// When the device reported it.
    pub time: Time,
    pub input: Input,
}

/// Keys and buttons are evdev codes. Distances are output pixels.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Input {
    Key {
        code: u32,
        pressed: bool,
    },
    Button {
        code: u32,
        pressed: bool,
    },
    /// The pointer moved by this much.
    Motion {
        delta: (f64, f64),
        unaccelerated: (f64, f64),
    },
    /// The device moved, and the pointer's new place is reported separately or not at all.
    Relative {
        delta: (f64, f64),
        unaccelerated: (f64, f64),
    },
    /// The pointer is here.
    Position(f64, f64),
    /// Horizontal and vertical. `clicks` are 120ths of a wheel's notch; a touchpad has none.
    Scroll {
        distance: (f64, f64),
        clicks: Option<(i32, i32)>,
    },
    /// The keyboard's locks and the index of its layout, which may have changed while keys went elsewhere.
    Locks {
        caps: bool,
        num: bool,
        layout: u32,
    },
    /// The pointer left the output.
    PointerLeft,
    /// Keys go elsewhere now, so all that are down count as released.
    KeyboardLeft,
}
