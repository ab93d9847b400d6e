//! Answers the requests of X clients, and keeps the list of windows up to date.

use std::sync::Arc;

use x11rb::errors::ReplyError;
use x11rb::protocol::Event;
use x11rb::protocol::xproto::{
    Atom, ClientMessageEvent, ConfigWindow, ConfigureRequestEvent, ConnectionExt as _, StackMode, Window,
};

use super::{ManagedWindow, WindowManager};
use crate::render::{LogicalPoint, LogicalRect};
use crate::x11::description::words;
use crate::x11::window_place::inner_rect;
use crate::x11::{Toplevel, WindowDescription};

// <https://specifications.freedesktop.org/wm/latest/ar01s05.html>
const STATE_REMOVE: u32 = 0;
const STATE_TOGGLE: u32 = 2;

impl WindowManager {
    pub(super) fn handle_event(&mut self, event: Event) -> Result<(), ReplyError> {
        let is_from_server = !event.sent_event();
        self.are_places_stale |= !self.wishes.followed.is_empty() && changes_window_tree(&event);
        match event {
            Event::ClientMessage(message) => self.handle_message(message, is_from_server),
            Event::MapRequest(request) => self.manage(request.window),
            Event::ConfigureRequest(request) => self.configure(request),
            _ if !is_from_server => Ok(()),
            Event::CreateNotify(created) if created.parent == self.root => {
                self.allow_commits(created.window, false)
            }
            Event::MapNotify(mapped) if mapped.event == self.root => self.add_toplevel(mapped.window),
            Event::UnmapNotify(unmapped) if unmapped.event == self.root => {
                self.remove_toplevel(unmapped.window)
            }
            Event::DestroyNotify(destroyed) => {
                self.managed.remove(&destroyed.window);
                Ok(())
            }
            Event::ConfigureNotify(screen) if screen.window == self.root => {
                self.screen = (screen.width.into(), screen.height.into()).into();
                self.managed.keys().try_for_each(|&window| self.fit(window))
            }
            Event::ConfigureNotify(moved) if moved.event == self.root => {
                if let Some(toplevel) = self.toplevel_mut(moved.window) {
                    let size = (moved.width.into(), moved.height.into()).into();
                    toplevel.rect = LogicalRect::new((moved.x.into(), moved.y.into()).into(), size);
                }
                Ok(())
            }
            Event::PropertyNotify(change) => self.property_changed(change.window, change.atom),
            _ => Ok(()),
        }
    }

    /// Maps a window in the state that it asks for. One that has chosen no position is centred.
    fn manage(&mut self, window: Window) -> Result<(), ReplyError> {
        self.select_events(window)?;
        let geometry = self.connection.get_geometry(window)?.reply()?;
        let mut own_rect = inner_rect(&geometry);
        if (geometry.x, geometry.y) == (0, 0) {
            let room = self.screen.to_point() - own_rect.size.to_point();
            own_rect.loc = LogicalPoint::from((room.x.max(0) / 2, room.y.max(0) / 2));
        }
        let asked = words(&self.connection, window, self.atoms._NET_WM_STATE)?;
        let states = self.supported_states().into_iter().filter(|state| asked.contains(state)).collect();
        self.managed.insert(window, ManagedWindow { states, own_rect });
        self.set_withdrawn(window, false)?;
        self.fit(window)?;
        self.connection.map_window(window)?;
        Ok(())
    }

    fn add_toplevel(&mut self, window: Window) -> Result<(), ReplyError> {
        self.select_events(window)?;
        let rect = inner_rect(&self.connection.get_geometry(window)?.reply()?);
        // An old game goes full screen with an override-redirect window.
        let fills_screen = rect.contains_rect(LogicalRect::from_size(self.screen));
        let description = WindowDescription::read(&self.connection, &self.atoms, window)?;
        self.list.toplevels.push(Toplevel {
            window,
            surface_id: None,
            rect,
            takes_focus: fills_screen || self.managed.contains_key(&window),
            raise_count: 0,
            description: Arc::new(description),
        });
        self.has_news = true;
        Ok(())
    }

    fn remove_toplevel(&mut self, window: Window) -> Result<(), ReplyError> {
        self.list.toplevels.retain(|toplevel| toplevel.window != window);
        self.has_news = true;
        // The server has moved the focus away, so it must be set again if the window comes back.
        self.wishes.focus.take_if(|focus| *focus == window);
        if self.managed.remove(&window).is_some() {
            self.set_withdrawn(window, true)?;
        }
        self.allow_commits(window, false)
    }

    fn configure(&mut self, request: ConfigureRequestEvent) -> Result<(), ReplyError> {
        let window = request.window;
        let with_changes = |rect: LogicalRect| {
            let pick = |field, asked: i32, old| if request.value_mask.contains(field) { asked } else { old };
            let x = pick(ConfigWindow::X, request.x.into(), rect.loc.x);
            let y = pick(ConfigWindow::Y, request.y.into(), rect.loc.y);
            let width = pick(ConfigWindow::WIDTH, request.width.into(), rect.size.w);
            let height = pick(ConfigWindow::HEIGHT, request.height.into(), rect.size.h);
            LogicalRect::new((x, y).into(), (width, height).into())
        };
        if request.value_mask.contains(ConfigWindow::STACK_MODE) && request.stack_mode == StackMode::ABOVE {
            self.ask_to_raise(window);
        }
        let Some(managed) = self.managed.get_mut(&window) else {
            let rect = inner_rect(&self.connection.get_geometry(window)?.reply()?);
            return self.move_resize(window, with_changes(rect));
        };
        if managed.states.is_empty() {
            managed.own_rect = with_changes(managed.own_rect);
        }
        self.fit(window)
    }

    fn handle_message(
        &mut self,
        message: ClientMessageEvent,
        is_from_server: bool,
    ) -> Result<(), ReplyError> {
        let (window, data) = (message.window, message.data.as_data32());
        if message.type_ == self.atoms.WL_SURFACE_ID && is_from_server {
            if let Some(toplevel) = self.toplevel_mut(window) {
                toplevel.surface_id = Some(data[0]);
            }
            self.held_windows.push(window);
        } else if message.type_ == self.atoms._NET_ACTIVE_WINDOW {
            self.ask_to_raise(window);
        } else if message.type_ == self.atoms._NET_WM_STATE {
            self.change_states(window, data[0], &data[1..3])?;
        }
        Ok(())
    }

    pub(super) fn toggle_fullscreen(&mut self, window: Window) -> Result<(), ReplyError> {
        self.change_states(window, STATE_TOGGLE, &[self.atoms._NET_WM_STATE_FULLSCREEN])
    }

    fn change_states(&mut self, window: Window, action: u32, states: &[Atom]) -> Result<(), ReplyError> {
        let supported = self.supported_states();
        let Some(managed) = self.managed.get_mut(&window) else { return Ok(()) };
        let mut has_gained_state = false;
        for state in supported.into_iter().filter(|state| states.contains(state)) {
            if action == STATE_REMOVE || (action == STATE_TOGGLE && managed.states.contains(&state)) {
                managed.states.remove(&state);
            } else {
                has_gained_state |= managed.states.insert(state);
            }
        }
        if has_gained_state {
            self.ask_to_raise(window);
        }
        self.fit(window)
    }

    fn ask_to_raise(&mut self, window: Window) {
        if let Some(toplevel) = self.toplevel_mut(window) {
            toplevel.raise_count = toplevel.raise_count.wrapping_add(1);
        }
    }

    fn property_changed(&mut self, window: Window, property: Atom) -> Result<(), ReplyError> {
        if property == self.atoms._XWAYLAND_RANDR_EMU_MONITOR_RECTS {
            return self.fit(window);
        }
        let toplevel = self.list.toplevels.iter_mut().find(|toplevel| toplevel.window == window);
        if let Some(toplevel) = toplevel.filter(|_| WindowDescription::depends_on(&self.atoms, property)) {
            self.has_news = true;
            Arc::make_mut(&mut toplevel.description).read_names(&self.connection, &self.atoms, window)?;
        }
        Ok(())
    }
}

fn changes_window_tree(event: &Event) -> bool {
    use Event::*;
    matches!(
        event,
        MapNotify(_)
            | UnmapNotify(_)
            | ConfigureNotify(_)
            | ReparentNotify(_)
            | DestroyNotify(_)
            | GravityNotify(_)
            | CirculateNotify(_)
    )
}
