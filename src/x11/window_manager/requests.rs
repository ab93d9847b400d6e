//! What the window manager does to windows: their size, their state and the focus.

use std::collections::BTreeSet;

use x11rb::errors::ReplyError;
use x11rb::protocol::xproto::{
    Atom, AtomEnum, CONFIGURE_NOTIFY_EVENT, ChangeWindowAttributesAux, ClientMessageEvent,
    ConfigureNotifyEvent, ConfigureWindowAux, ConnectionExt as _, CoordMode, CreateGCAux, EventMask, GX,
    InputFocus, Point, PropMode, StackMode, SubwindowMode, Window,
};
use x11rb::wrapper::ConnectionExt as _;

use super::WindowManager;
use crate::render::LogicalRect;
use crate::x11::Wishes;
use crate::x11::description::words;

impl WindowManager {
    pub(super) fn set_words(
        &self,
        window: Window,
        property: Atom,
        kind: impl Into<Atom>,
        words: &[u32],
    ) -> Result<(), ReplyError> {
        self.connection.change_property32(PropMode::REPLACE, window, property, kind, words)?;
        Ok(())
    }

    pub(super) fn select_events(&self, window: Window) -> Result<(), ReplyError> {
        // This would replace the events that make it the window manager.
        if window != self.root {
            let events = EventMask::PROPERTY_CHANGE | EventMask::SUBSTRUCTURE_NOTIFY;
            self.connection
                .change_window_attributes(window, &ChangeWindowAttributesAux::new().event_mask(events))?;
        }
        Ok(())
    }

    pub(super) fn allow_commits(&self, window: Window, is_allowed: bool) -> Result<(), ReplyError> {
        self.set_words(window, self.atoms._XWAYLAND_ALLOW_COMMITS, AtomEnum::CARDINAL, &[is_allowed.into()])
    }

    /// <https://x.org/releases/current/doc/xorg-docs/icccm/icccm.html#WM_STATE_Property>
    pub(super) fn set_withdrawn(&self, window: Window, is_withdrawn: bool) -> Result<(), ReplyError> {
        self.set_words(
            window,
            self.atoms.WM_STATE,
            self.atoms.WM_STATE,
            &[(!is_withdrawn).into(), x11rb::NONE],
        )
    }

    /// Gives a managed window the size that its states call for, and publishes them.
    pub(super) fn fit(&self, window: Window) -> Result<(), ReplyError> {
        let Some(managed) = self.managed.get(&window) else { return Ok(()) };
        let mut rect =
            if managed.states.is_empty() { managed.own_rect } else { LogicalRect::from_size(self.screen) };
        // When a game sets a mode, Xwayland only pretends to, and enlarges a window of exactly that size.
        if managed.states.contains(&self.atoms._NET_WM_STATE_FULLSCREEN)
            && let [0, 0, width, height, ..] =
                words(&self.connection, window, self.atoms._XWAYLAND_RANDR_EMU_MONITOR_RECTS)?[..]
        {
            rect.size = ((width as u16).into(), (height as u16).into()).into();
        }
        let states: Vec<_> = managed.states.iter().copied().collect();
        self.set_words(window, self.atoms._NET_WM_STATE, AtomEnum::ATOM, &states)?;
        self.move_resize(window, rect)
    }

    /// The client is told even if nothing changes.
    /// <https://x.org/releases/current/doc/xorg-docs/icccm/icccm.html#Configuring_the_Window>
    pub(super) fn move_resize(
        &self,
        window: Window,
        LogicalRect { loc, size }: LogicalRect,
    ) -> Result<(), ReplyError> {
        let changes = ConfigureWindowAux::new().x(loc.x).y(loc.y).width(size.w as u32).height(size.h as u32);
        self.connection.configure_window(window, &changes.border_width(0))?;
        let event = ConfigureNotifyEvent {
            response_type: CONFIGURE_NOTIFY_EVENT,
            event: window,
            window,
            x: loc.x as i16,
            y: loc.y as i16,
            width: size.w as u16,
            height: size.h as u16,
            ..Default::default()
        };
        self.connection.send_event(false, window, EventMask::STRUCTURE_NOTIFY, event)?;
        Ok(())
    }

    /// Xwayland commits a buffer only when something is drawn, and an app with a stand-in draws nothing. Without a buffer
    /// of the right size the window would get no input.
    pub(super) fn damage_toplevels_with_stand_ins(&mut self) -> Result<(), ReplyError> {
        let holders: BTreeSet<_> = self.list.places.values().filter_map(|place| place.toplevel).collect();
        let toplevels = self.list.toplevels.iter().filter(|toplevel| holders.contains(&toplevel.window));
        let current = toplevels.filter_map(|it| Some((it.window, (it.surface_id?, it.rect.size)))).collect();
        let old = std::mem::replace(&mut self.damaged, current);
        for (&window, _) in self.damaged.iter().filter(|&(window, state)| old.get(window) != Some(state)) {
            let no_change =
                CreateGCAux::new().function(GX::NOOP).subwindow_mode(SubwindowMode::INCLUDE_INFERIORS);
            self.connection.create_gc(self.spare_id, window, &no_change)?;
            self.connection.poly_point(CoordMode::ORIGIN, window, self.spare_id, &[Point::default()])?;
            self.connection.free_gc(self.spare_id)?;
        }
        Ok(())
    }

    pub(super) fn follow_wishes(&mut self, wishes: Wishes) -> Result<(), ReplyError> {
        let old = std::mem::replace(&mut self.wishes, wishes);
        self.are_places_stale |= old.followed != self.wishes.followed;
        if old.focus != self.wishes.focus {
            self.focus(self.wishes.focus.unwrap_or(x11rb::NONE))?;
        }
        match self.wishes.focus {
            Some(window) if (old.fullscreen_toggles ^ self.wishes.fullscreen_toggles) % 2 == 1 => {
                self.toggle_fullscreen(window)
            }
            _ => Ok(()),
        }
    }

    /// <https://x.org/releases/current/doc/xorg-docs/icccm/icccm.html#Input_Focus>
    fn focus(&self, window: Window) -> Result<(), ReplyError> {
        let Self { connection, atoms, .. } = self;
        connection.set_input_focus(InputFocus::POINTER_ROOT, window, x11rb::CURRENT_TIME)?;
        self.set_words(self.root, atoms._NET_ACTIVE_WINDOW, AtomEnum::WINDOW, &[window])?;
        if !self.managed.contains_key(&window) {
            return Ok(());
        }
        // The server finds the window under the pointer by its own stacking order.
        connection.configure_window(window, &ConfigureWindowAux::new().stack_mode(StackMode::ABOVE))?;
        if words(connection, window, atoms.WM_PROTOCOLS)?.contains(&atoms.WM_TAKE_FOCUS) {
            let data = [atoms.WM_TAKE_FOCUS, x11rb::CURRENT_TIME, 0, 0, 0];
            let message = ClientMessageEvent::new(32, window, atoms.WM_PROTOCOLS, data);
            connection.send_event(false, window, EventMask::NO_EVENT, message)?;
        }
        Ok(())
    }
}
