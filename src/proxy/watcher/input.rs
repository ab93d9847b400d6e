//! Tells which surface an input event is for. Nothing of what the event holds is read.

use std::collections::HashMap;

use crate::proxy::message::Message;
use crate::record::InputKind;

/// The `wl_surface` that each `wl_keyboard`, `wl_pointer` and `wl_touch` last entered or touched.
#[derive(Default)]
pub struct InputFocus(HashMap<u32, u32>);

impl InputFocus {
    /// If the event is input, returns the id of its `wl_surface` and the class of device.
    pub fn event(&mut self, event: &Message) -> Option<(u32, InputKind)> {
        if let ("wl_keyboard" | "wl_pointer", "enter") | ("wl_touch", "down") = event.name() {
            self.0.insert(event.sender(), event.objects().next()?);
        }
        let kind = match event.name() {
            ("wl_keyboard", "key") => InputKind::Key,
            ("wl_pointer", "motion" | "button" | "axis") | ("wl_touch", "down" | "motion" | "up") => {
                InputKind::Pointer
            }
            _ => return None,
        };
        Some((*self.0.get(&event.sender())?, kind))
    }
}
