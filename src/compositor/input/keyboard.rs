//! Handles key events: flipscope's own shortcuts are intercepted, and the rest go to the focused client.

use smithay::backend::input::KeyState;
use smithay::input::keyboard::{
    FilterResult, KeyboardTarget, Keycode, KeysymHandle, Layout, ModifiersState, keysyms,
};
use smithay::utils::SERIAL_COUNTER;
use tracing::warn;

use crate::compositor::Compositor;
use crate::compositor::frame_callbacks::timestamp_millis;
use crate::timing::Time;

/// An XKB keycode is the evdev code plus eight. <https://wayland.app/protocols/wayland#wl_keyboard:enum:keymap_format>
const XKB_KEYCODE_OFFSET: u32 = 8;

enum Shortcut {
    Quit,
    CycleWindows,
    ToggleHud,
    ToggleFullScreen,
    SwitchVt(i32),
    /// The release of a shortcut's key, which no client should see either.
    Release,
}

/// Every shortcut is Ctrl+Alt and one key.
fn shortcut_for(modifiers: &ModifiersState, key: &KeysymHandle) -> Option<Shortcut> {
    if !(modifiers.ctrl && modifiers.alt) {
        return None;
    }
    let keysym = key.raw_latin_sym_or_raw_current_sym()?.raw();
    Some(match keysym {
        keysyms::KEY_BackSpace | keysyms::KEY_q => Shortcut::Quit,
        keysyms::KEY_Tab | keysyms::KEY_n => Shortcut::CycleWindows,
        keysyms::KEY_h => Shortcut::ToggleHud,
        keysyms::KEY_f => Shortcut::ToggleFullScreen,
        keysyms::KEY_F1..=keysyms::KEY_F12 => Shortcut::SwitchVt((keysym - keysyms::KEY_F1 + 1) as i32),
        _ => return None,
    })
}

impl Compositor {
    /// Returns whether the key went to a client.
    pub(super) fn handle_key(&mut self, code: u32, pressed: bool, time: Time) -> bool {
        let keyboard = self.input.keyboard.clone();
        let keycode = Keycode::new(code.saturating_add(XKB_KEYCODE_OFFSET));
        // A release can arrive without its press, as after a VT switch, and clients must not be sent such an event.
        // <https://wayland.app/protocols/wayland#wl_keyboard:event:key>
        if keyboard.pressed_keys().contains(&keycode) == pressed {
            return false;
        }
        let state = if pressed { KeyState::Pressed } else { KeyState::Released };
        let serial = SERIAL_COUNTER.next_serial();
        let shortcut =
            keyboard.input(self, keycode, state, serial, timestamp_millis(time), |this, modifiers, key| {
                let intercepted = &mut this.input.intercepted_keys;
                if pressed && let Some(shortcut) = shortcut_for(modifiers, &key) {
                    intercepted.push(code);
                    FilterResult::Intercept(shortcut)
                } else if !pressed && intercepted.contains(&code) {
                    intercepted.retain(|&held| held != code);
                    FilterResult::Intercept(Shortcut::Release)
                } else {
                    FilterResult::Forward
                }
            });
        let Some(shortcut) = shortcut else { return true };
        self.run_shortcut(shortcut);
        false
    }

    fn run_shortcut(&mut self, shortcut: Shortcut) {
        match shortcut {
            Shortcut::Quit => self.is_quit_requested = true,
            Shortcut::CycleWindows => self.cycle_windows(),
            Shortcut::ToggleHud => self.toggle_hud(),
            Shortcut::ToggleFullScreen => self.toggle_fullscreen(),
            Shortcut::SwitchVt(vt) => self.backend.switch_vt(vt),
            Shortcut::Release => {}
        }
    }

    pub(super) fn release_all_keys(&mut self, time: Time) {
        for key in self.input.keyboard.pressed_keys() {
            self.handle_key(key.raw() - XKB_KEYCODE_OFFSET, false, time);
        }
    }

    /// Takes over the lock modifiers and the active layout from the backend.
    pub(super) fn set_locks(&mut self, caps_lock: bool, num_lock: bool, layout: u32) {
        let keyboard = self.input.keyboard.clone();
        let before = keyboard.modifier_state();
        let have_locks_changed = before.caps_lock != caps_lock || before.num_lock != num_lock;
        if have_locks_changed {
            // Smithay resets the layout here and sends no event, so both are done below.
            keyboard.set_modifier_state(ModifiersState { caps_lock, num_lock, ..before });
        }
        keyboard.with_xkb_state(self, |mut state| state.set_layout(Layout(layout)));
        if have_locks_changed && let Some(focus) = keyboard.current_focus() {
            let seat = self.input.seat.clone();
            focus.modifiers(&seat, self, keyboard.modifier_state(), SERIAL_COUNTER.next_serial());
        }
    }

    pub(in crate::compositor) fn set_keymap(&mut self, keymap: String) {
        let loaded = self.input.keyboard.clone().set_keymap_from_string(self, keymap);
        if let Err(error) = loaded {
            warn!("the host's keymap did not load: {error}");
        }
    }
}
