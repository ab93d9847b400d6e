//! The seat: input from the backend to the clients, and when it came into the recording.

mod drag;
mod keyboard;
mod layout;
mod pointer;

use anyhow::Context;
use smithay::input::SeatState;
use smithay::input::keyboard::{KeyboardHandle, XkbConfig};
use smithay::input::pointer::PointerHandle;
use smithay::utils::{Logical, Point};
use tracing::warn;
use wayland_server::DisplayHandle;
use wayland_server::protocol::wl_surface::WlSurface;

use super::Compositor;
use crate::backend::{Input, InputEvent};
use crate::record::{self, Entry, InputKind};
use crate::render::Size;
use crate::scheduler::SurfaceId;
use crate::sys::now;
use crate::timing::{Period, Time};

const REPEAT_DELAY_MS: i32 = 400;
const REPEATS_A_SECOND: i32 = 30;

type Position = Point<f64, Logical>;

pub struct Seat {
    seat: smithay::input::Seat<Compositor>,
    pub keyboard: KeyboardHandle<Compositor>,
    pointer: PointerHandle<Compositor>,
    pub position: Position,
    /// The cursor stays away until the pointer moves, so that it does not spoil a measurement or direct scan-out.
    pub shows_pointer: bool,
    /// Where a locking client says that the pointer should reappear.
    pub position_hint: Option<(SurfaceId, Position)>,
    is_locked: bool,
    drag: Option<drag::Drag>,
    /// Presses that were ours, so that their releases are not passed on.
    swallowed: Vec<u32>,
    /// The period of synthetic input, and when it is next due.
    synthetic: Option<(Period, Time)>,
}

impl Seat {
    pub fn new(
        seats: &mut SeatState<Compositor>,
        display: &DisplayHandle,
        output: Size,
        synthetic: Option<Period>,
    ) -> anyhow::Result<Self> {
        let mut seat = seats.new_wl_seat(display, "seat0");
        let layout = layout::Layout::of_user();
        let keyboard =
            seat.add_keyboard(layout.config(), REPEAT_DELAY_MS, REPEATS_A_SECOND).or_else(|error| {
                warn!("the keyboard layout did not load: {error}");
                let plain = XkbConfig {
                    rules: "evdev",
                    model: "pc105",
                    layout: "us",
                    variant: "basic",
                    options: Some(String::new()),
                };
                seat.add_keyboard(plain, REPEAT_DELAY_MS, REPEATS_A_SECOND)
            });
        Ok(Self {
            keyboard: keyboard.context("no keyboard layout loads; install xkb-data")?,
            pointer: seat.add_pointer(),
            seat,
            position: (f64::from(output.w / 2), f64::from(output.h / 2)).into(),
            shows_pointer: false,
            position_hint: None,
            is_locked: false,
            drag: None,
            swallowed: Vec::new(),
            synthetic: synthetic.map(|period| (period, now())),
        })
    }
}

impl Compositor {
    pub(super) fn handle_input(&mut self, InputEvent { time, input }: InputEvent) {
        match input {
            Input::Key { code, pressed } => {
                if self.key(code, pressed, time) {
                    self.record_input(self.input.keyboard.current_focus(), InputKind::Key, time);
                }
            }
            Input::Locks { caps, num, layout } => self.set_locks(caps, num, layout),
            Input::KeyboardLeft => self.release_keys(time),
            Input::PointerLeft => self.pointer_left(time),
            _ => {
                self.pointer_input(input, time);
                self.record_input(self.input.pointer.current_focus(), InputKind::Pointer, time);
            }
        }
    }

    /// Sends synthetic input if it is due. Returns when it next is.
    pub(super) fn synthesize_input(&mut self) -> Option<Time> {
        let (period, due) = self.input.synthetic?;
        let window = self.windows.top()?.surface;
        let now = now();
        if now < due {
            return Some(due);
        }
        self.nudge_pointer(window, now);
        self.record_input(self.input.pointer.current_focus(), InputKind::Synthetic, now);
        let next = Some(due + period.span()).filter(|&next| next > now).unwrap_or(now + period.span());
        self.input.synthetic = Some((period, next));
        Some(next)
    }

    fn record_input(&mut self, focus: Option<WlSurface>, kind: InputKind, time: Time) {
        if let Some(surface) = focus.and_then(|focus| self.surfaces.id_of(&focus)) {
            self.flush_clients();
            self.recorder.record(Entry::Input(record::Input { surface, kind, time, delivered: now() }));
        }
    }
}
