//! Tells a window that is hidden from one that the host is late with.
//!
//! A host may say so, by `wl_surface.leave` or by the toplevel's `suspended` state. One that does not, or whose client is
//! too old for that state, just stops showing the window's frames. It differs from a stalled host in that it still
//! answers `wl_display.sync`. <https://wayland.app/protocols/xdg-shell#xdg_toplevel:enum:state:entry:suspended>

use smallvec::SmallVec;

use super::surface::Surface;
use super::{SurfaceId, Watcher};
use crate::timing::{Span, Time};

/// How long a frame waits before the host is asked for a sign of life, and how long a running host may then take.
const LONG_WAIT: Span = Span::from_millis(150);

/// A surface's wait for the host to show a frame or to answer a frame callback. Discarding a frame does not end it.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Wait {
    #[default]
    None,
    Short {
        until: Time,
    },
    /// A `wl_display.sync` is on its way.
    AskedHost,
    HostIsRunning {
        since: Time,
    },
}

#[derive(Default)]
pub struct Visibility {
    pub is_suspended: bool,
    /// The outputs that the surface is on. `None` until it first enters one.
    entered: Option<SmallVec<[u32; 2]>>,
    wait: Wait,
}

impl Visibility {
    pub fn set_on_output(&mut self, output: u32, is_on_it: bool) {
        let entered = self.entered.get_or_insert_default();
        entered.retain(|other| *other != output);
        entered.extend(is_on_it.then_some(output));
    }

    pub fn last_entered(&self) -> Option<u32> {
        self.entered.as_ref()?.last().copied()
    }

    /// `None` if the host has not said.
    pub fn is_on_an_output(&self) -> Option<bool> {
        self.entered.as_ref().map(|entered| !entered.is_empty())
    }

    /// Does nothing if the surface is waiting already.
    pub fn begin_wait(&mut self, time: Time) {
        if self.wait == Wait::None {
            self.wait = Wait::Short { until: time + LONG_WAIT };
        }
    }

    pub fn end_wait(&mut self) {
        self.wait = Wait::None;
    }

    pub fn long_wait_at(&self) -> Option<Time> {
        if let Wait::Short { until } = self.wait { Some(until) } else { None }
    }

    /// Returns whether to ask the host now. `is_held` says that the frame itself cannot be shown yet.
    pub fn take_long_wait(&mut self, now: Time, is_held: impl FnOnce() -> bool) -> bool {
        if self.long_wait_at().is_none_or(|time| time > now) {
            return false;
        }
        self.wait = if is_held() { Wait::Short { until: now + LONG_WAIT } } else { Wait::AskedHost };
        self.wait == Wait::AskedHost
    }

    pub fn host_is_running(&mut self, time: Time) {
        if self.wait == Wait::AskedHost {
            self.wait = Wait::HostIsRunning { since: time };
        }
    }

    /// Whether a running host has left the surface waiting for so long that it must mean to.
    pub fn is_ignored(&self, now: Time) -> bool {
        matches!(self.wait, Wait::HostIsRunning { since } if now - since > LONG_WAIT)
    }
}

impl Watcher {
    /// Whether the host has said that the surface cannot be seen. Its own outputs come first, as a parent that it covers
    /// may have left them.
    pub(super) fn is_hidden(&self, id: SurfaceId) -> bool {
        let visibilities = || self.self_and_ancestors(id).map(|surface| &surface.visibility);
        visibilities().any(|it| it.is_suspended)
            || visibilities().find_map(Visibility::is_on_an_output) == Some(false)
    }

    /// The surface has entered or left the output with that number.
    pub fn set_on_output(&mut self, surface: u32, output: u32, is_on_it: bool) {
        self.change_visibility(surface, |visibility| visibility.set_on_output(output, is_on_it));
    }

    pub(super) fn change_visibility(&mut self, object: u32, change: impl FnOnce(&mut Visibility)) {
        let Some(&root) = self.owners.get(&object) else { return };
        let tree = self.tree_of(root, |_| true);
        let were_hidden: Vec<_> = tree.iter().map(|&id| self.is_hidden(id)).collect();
        self.surfaces.entry(root).and_modify(|surface| change(&mut surface.visibility));
        for (id, was_hidden) in tree.into_iter().zip(were_hidden) {
            if self.is_hidden(id) != was_hidden {
                self.surfaces.entry(id).and_modify(|surface| surface.frames.note_hidden());
            }
        }
    }

    /// When a surface will next have waited long for the host.
    pub fn next_long_wait(&self) -> Option<Time> {
        self.surfaces.values().filter_map(|surface| surface.visibility.long_wait_at()).min()
    }

    /// Whether one has by `now`. Each wait counts once.
    pub fn take_long_waits(&mut self, now: Time) -> bool {
        let take = |Surface { visibility, frames, .. }: &mut Surface| {
            visibility.take_long_wait(now, || frames.is_held(now))
        };
        self.surfaces.values_mut().map(take).filter(|&is_long| is_long).count() > 0
    }

    pub fn host_is_running(&mut self, time: Time) {
        self.surfaces.values_mut().for_each(|surface| surface.visibility.host_is_running(time));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether a frame that is committed at 0 and shown at `shown` counts as hidden, if the host runs from `running`.
    fn is_ignored(running: i64, shown: i64, held_until: i64) -> bool {
        let mut visibility = Visibility::default();
        let at = |millis| Time::ZERO + Span::from_millis(millis);
        for millis in 0..shown {
            visibility.begin_wait(at(millis));
            visibility.take_long_wait(at(millis), || millis < held_until);
            if millis >= running {
                visibility.host_is_running(at(millis));
            }
        }
        visibility.is_ignored(at(shown))
    }

    #[test]
    fn only_a_running_host_that_could_show_a_frame_hides_it() {
        assert!(is_ignored(0, 400, 0));
        assert!(!is_ignored(0, 250, 0));
        assert!(!is_ignored(2_000, 2_030, 0));
        assert!(!is_ignored(0, 2_030, 2_000));
    }
}
