//! Passes input from the backend to the clients, and records when each event was delivered.

mod keyboard;
mod keyboard_layout;
mod move_resize;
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
use crate::backend::{DeviceInput, InputEvent};
use crate::record::{self, Entry, InputKind};
use crate::render::LogicalSize;
use crate::scheduler::SurfaceId;
use crate::sys::now;
use crate::timing::{Period, Time};

const REPEAT_DELAY_MS: i32 = 400;
const REPEAT_RATE_HZ: i32 = 30;

type Position = Point<f64, Logical>;

/// The only seat, with its keyboard and pointer.
pub struct InputState {
    pub seat: smithay::input::Seat<Compositor>,
    pub keyboard: KeyboardHandle<Compositor>,
    pointer: PointerHandle<Compositor>,
    /// The pointer's position on the output, in logical pixels.
    pub position: Position,
    /// The cursor is hidden until the pointer moves, so that it neither affects a measurement nor prevents direct
    /// scan-out.
    pub shows_pointer: bool,
    /// Where a client that locks the pointer wants it to be after the lock.
    pub position_hint: Option<(SurfaceId, Position)>,
    is_pointer_locked: bool,
    move_resize: Option<move_resize::MoveResize>,
    /// Keys that were pressed as shortcuts, so that their releases are not passed on either.
    intercepted_keys: Vec<u32>,
    /// The period of synthetic input, and when it is next due.
    synthetic: Option<(Period, Time)>,
}

impl InputState {
    pub fn new(
        seats: &mut SeatState<Compositor>,
        display: &DisplayHandle,
        output: LogicalSize,
        synthetic: Option<Period>,
    ) -> anyhow::Result<Self> {
        let mut seat = seats.new_wl_seat(display, "seat0");
        let layout = keyboard_layout::KeyboardLayout::from_system();
        let keyboard = seat.add_keyboard(layout.config(), REPEAT_DELAY_MS, REPEAT_RATE_HZ).or_else(|error| {
            warn!("the keyboard layout did not load: {error}");
            let us_layout = XkbConfig {
                rules: "evdev",
                model: "pc105",
                layout: "us",
                variant: "basic",
                options: Some(String::new()),
            };
            seat.add_keyboard(us_layout, REPEAT_DELAY_MS, REPEAT_RATE_HZ)
        });
        Ok(Self {
            keyboard: keyboard.context("no keyboard layout loads; install xkb-data")?,
            pointer: seat.add_pointer(),
            seat,
            position: (f64::from(output.w / 2), f64::from(output.h / 2)).into(),
            shows_pointer: false,
            position_hint: None,
            is_pointer_locked: false,
            move_resize: None,
            intercepted_keys: Vec::new(),
            synthetic: synthetic.map(|period| (period, now())),
        })
    }
}

impl Compositor {
    pub(super) fn handle_input(&mut self, InputEvent { time, input }: InputEvent) {
        match input {
            DeviceInput::Key { code, pressed } => {
                let was_forwarded = self.handle_key(code, pressed, time);
                if was_forwarded {
                    self.record_input(self.input.keyboard.current_focus(), InputKind::Key, time);
                }
            }
            DeviceInput::Locks { caps, num, layout } => self.set_locks(caps, num, layout),
            DeviceInput::KeyboardLeft => self.release_all_keys(time),
            DeviceInput::PointerLeft => self.pointer_left(time),
            _ => {
                self.pointer_input(input, time);
                self.record_input(self.input.pointer.current_focus(), InputKind::Pointer, time);
            }
        }
    }

    /// Sends synthetic pointer motion to the top window if that is due. Returns when it is next due.
    pub(super) fn synthesize_input(&mut self) -> Option<Time> {
        let (period, due) = self.input.synthetic?;
        let window = self.windows.top()?.surface;
        let now = now();
        if now < due {
            return Some(due);
        }
        self.nudge_pointer(window, now);
        self.record_input(self.input.pointer.current_focus(), InputKind::Synthetic, now);
        // After a delay of a period or more, start afresh instead of catching up.
        let next = if due + period.span() > now { due + period.span() } else { now + period.span() };
        self.input.synthetic = Some((period, next));
        Some(next)
    }

    /// Flushes the event to its client first, so that the recorded time of delivery is true.
    fn record_input(&mut self, focus: Option<WlSurface>, kind: InputKind, time: Time) {
        let Some(surface) = focus.and_then(|focus| self.surfaces.id_of(&focus)) else { return };
        self.flush_clients();
        let client = &self.surfaces[surface].client;
        let unheard = match kind {
            InputKind::Key => self.input.keyboard.client_keyboards(client).next().is_none(),
            _ => self.input.pointer.client_pointers(client).next().is_none(),
        };
        let delivered = now();
        let surface = self.surface_answering_input_to(surface);
        if !unheard {
            self.overdue.input(surface, delivered);
        }
        self.recorder.record(Entry::Input(record::Input { surface, kind, time, delivered, unheard }));
    }
}
