//! Keys: flipscope's own, and the rest to the focused client.

use smithay::backend::input::KeyState;
use smithay::input::keyboard::{
    FilterResult, KeyboardTarget, Keycode, KeysymHandle, Layout, ModifiersState, keysyms,
};
use smithay::reexports::wayland_protocols::xdg::shell::server::xdg_toplevel::State;
use smithay::utils::SERIAL_COUNTER;
use tracing::warn;

use crate::compositor::Compositor;
use crate::compositor::callbacks::millis;
use crate::timing::Time;

/// XKB numbers keys eight higher than evdev.
const XKB_OFFSET: u32 = 8;

enum Action {
    Quit,
    CycleWindows,
    ToggleHud,
    ToggleFullScreen,
    SwitchVt(i32),
    Nothing,
}

/// All of them are Ctrl+Alt and one key.
fn action(modifiers: &ModifiersState, key: &KeysymHandle) -> Option<Action> {
    let plain = key.raw_latin_sym_or_raw_current_sym().filter(|_| modifiers.ctrl && modifiers.alt)?.raw();
    Some(match plain {
        keysyms::KEY_BackSpace | keysyms::KEY_q => Action::Quit,
        keysyms::KEY_Tab | keysyms::KEY_n => Action::CycleWindows,
        keysyms::KEY_h => Action::ToggleHud,
        keysyms::KEY_f => Action::ToggleFullScreen,
        keysyms::KEY_F1..=keysyms::KEY_F12 => Action::SwitchVt((plain - keysyms::KEY_F1 + 1) as i32),
        _ => return None,
    })
}

impl Compositor {
    /// Returns whether the key went to a client.
    pub(super) fn key(&mut self, code: u32, pressed: bool, time: Time) -> bool {
        let (keyboard, keycode) =
            (self.input.keyboard.clone(), Keycode::new(code.saturating_add(XKB_OFFSET)));
        // A release can outlive its press, as across a VT switch.
        if keyboard.pressed_keys().contains(&keycode) == pressed {
            return false;
        }
        let state = if pressed { KeyState::Pressed } else { KeyState::Released };
        let own = keyboard.input(
            self,
            keycode,
            state,
            SERIAL_COUNTER.next_serial(),
            millis(time),
            |this, modifiers, key| {
                let swallowed = &mut this.input.swallowed;
                let own = match pressed {
                    true => action(modifiers, &key).inspect(|_| swallowed.push(code)),
                    false => swallowed.extract_if(.., |held| *held == code).last().map(|_| Action::Nothing),
                };
                own.map_or(FilterResult::Forward, FilterResult::Intercept)
            },
        );
        match own {
            None => return true,
            Some(Action::Quit) => self.is_asked_to_quit = true,
            Some(Action::CycleWindows) => self.cycle_windows(),
            Some(Action::ToggleHud) => self.toggle_hud(),
            Some(Action::ToggleFullScreen) => {
                if let Some(toplevel) = self.windows.top().map(|window| window.toplevel.clone()) {
                    let is_full =
                        toplevel.with_pending_state(|state| state.states.contains(State::Fullscreen));
                    self.set_window_state(&toplevel, State::Fullscreen, !is_full);
                }
            }
            Some(Action::SwitchVt(vt)) => self.backend.switch_vt(vt),
            Some(Action::Nothing) => {}
        }
        false
    }

    pub(super) fn release_keys(&mut self, time: Time) {
        for key in self.input.keyboard.pressed_keys() {
            self.key(key.raw() - XKB_OFFSET, false, time);
        }
    }

    pub(super) fn set_locks(&mut self, caps_lock: bool, num_lock: bool, layout: u32) {
        let keyboard = self.input.keyboard.clone();
        let before = keyboard.modifier_state();
        let are_stale = (before.caps_lock, before.num_lock) != (caps_lock, num_lock);
        if are_stale {
            // This forgets the layout and tells no client.
            keyboard.set_modifier_state(ModifiersState { caps_lock, num_lock, ..before });
        }
        keyboard.with_xkb_state(self, |mut state| state.set_layout(Layout(layout)));
        if let Some(focus) = keyboard.current_focus().filter(|_| are_stale) {
            let seat = self.input.seat.clone();
            focus.modifiers(&seat, self, keyboard.modifier_state(), SERIAL_COUNTER.next_serial());
        }
    }

    pub(in crate::compositor) fn set_keymap(&mut self, keymap: String) {
        if let Err(error) = self.input.keyboard.clone().set_keymap_from_string(self, keymap) {
            warn!("the host's keymap did not load: {error}");
        }
    }
}
