//! Translates libinput's events into backend input events.

use smithay::reexports::input::Event;
use smithay::reexports::input::event::keyboard::{KeyState, KeyboardEventTrait};
use smithay::reexports::input::event::pointer::{Axis, ButtonState, PointerEventTrait, PointerScrollEvent};
use smithay::reexports::input::event::{DeviceEvent, EventTrait, KeyboardEvent, PointerEvent};

use crate::backend::{DeviceInput, InputEvent};
use crate::timing::Time;

pub fn translate(event: Event, (width, height): (u32, u32)) -> Option<InputEvent> {
    let (micros, input) = match event {
        Event::Device(DeviceEvent::Added(added)) => {
            // Without tap-to-click, a touchpad can click only by being pressed down. Other devices reject the
            // setting.
            let _ = added.device().config_tap_set_enabled(true);
            return None;
        }
        Event::Keyboard(KeyboardEvent::Key(key)) => (
            key.time_usec(),
            DeviceInput::Key { code: key.key(), pressed: key.key_state() == KeyState::Pressed },
        ),
        Event::Pointer(event) => {
            let input = match &event {
                PointerEvent::Motion(motion) => DeviceInput::Motion {
                    delta: (motion.dx(), motion.dy()),
                    unaccelerated: (motion.dx_unaccelerated(), motion.dy_unaccelerated()),
                },
                PointerEvent::MotionAbsolute(motion) => DeviceInput::Position(
                    motion.absolute_x_transformed(width),
                    motion.absolute_y_transformed(height),
                ),
                PointerEvent::Button(button) => DeviceInput::Button {
                    code: button.button(),
                    pressed: button.button_state() == ButtonState::Pressed,
                },
                PointerEvent::ScrollWheel(wheel) => {
                    let clicks = both_axes(wheel, |axis| wheel.scroll_value_v120(axis));
                    scroll(wheel, Some((clicks.0 as i32, clicks.1 as i32)))
                }
                PointerEvent::ScrollFinger(finger) => scroll(finger, None),
                PointerEvent::ScrollContinuous(continuous) => scroll(continuous, None),
                _ => return None,
            };
            (event.time_usec(), input)
        }
        _ => return None,
    };
    Some(InputEvent { time: Time::from_nanos(micros.saturating_mul(1_000)), input })
}

fn scroll(event: &impl PointerScrollEvent, clicks: Option<(i32, i32)>) -> DeviceInput {
    DeviceInput::Scroll { distance: both_axes(event, |axis| event.scroll_value(axis)), clicks }
}

/// Reads both axes, with 0 for one that the event lacks, since libinput treats a query for that one as a bug.
fn both_axes(event: &impl PointerScrollEvent, value: impl Fn(Axis) -> f64) -> (f64, f64) {
    [Axis::Horizontal, Axis::Vertical].map(|axis| if event.has_axis(axis) { value(axis) } else { 0.0 }).into()
}
