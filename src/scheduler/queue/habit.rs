//! Recognises a client that draws once for each flip, and so never replaces a frame before it is shown.
//!
//! Asking for frame callbacks does not show that, because a client may ignore them.
//! <https://wayland.app/protocols/wayland#wl_surface:request:frame>

use crate::scheduler::{Commit, Content};
use crate::timing::Span;

/// How many frames in a row a client must have waited for before it is expected to wait again.
const MIN_FRAMES_WAITED_FOR: u32 = 4;
/// Many clients ask for presentation feedback only to measure. One counts as waiting for it if it commits this soon after.
const FEEDBACK_RESPONSE_TIME: Span = Span::from_millis(1);

#[derive(Clone, Copy, Debug, Default)]
pub struct WaitingHabit {
    /// Whether a commit since the last frame has asked for a callback. Some clients send that commit apart.
    has_asked: bool,
    frames_waited_for: u32,
}

impl WaitingHabit {
    /// `is_behind_frame` says whether an earlier frame of the surface still awaits its flip, and `since_flip` how long
    /// ago its last frame was shown.
    pub fn observe(&mut self, commit: &Commit, is_behind_frame: bool, since_flip: Option<Span>) {
        self.has_asked |= commit.has_frame_callback;
        if is_behind_frame && commit.content != Content::StateOnly {
            self.frames_waited_for = 0;
        } else if commit.is_frame() {
            let answers_feedback =
                commit.has_feedback && since_flip.is_some_and(|span| span < FEEDBACK_RESPONSE_TIME);
            self.frames_waited_for =
                if self.has_asked || answers_feedback { self.frames_waited_for.saturating_add(1) } else { 0 };
        }
        self.has_asked &= !commit.is_frame();
    }

    pub fn waits_for_each_flip(self) -> bool {
        self.frames_waited_for >= MIN_FRAMES_WAITED_FOR
    }
}
