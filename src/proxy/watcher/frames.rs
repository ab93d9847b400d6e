//! A surface's frames from their commits until the host has answered, which are then given out in commit order.
//!
//! `discarded` does not say why, so the reason is taken from what the client and the host did in the meantime.
//! <https://wayland.app/protocols/presentation-time#wp_presentation_feedback:event:discarded>

use std::collections::VecDeque;

use crate::record::{Frame, Outcome};
use crate::timing::Time;

/// The oldest frame is given up beyond this many.
const MAX_FRAMES: usize = 1 << 14;
/// A frame is also given up once this many later ones have been shown.
const MAX_SHOWN_BEHIND: usize = 2;

struct QueuedFrame {
    /// Until it is answered, its outcome is the one that `discarded` would mean.
    frame: Frame,
    open_feedback: u32,
    is_answered: bool,
    /// Whether it waits for a commit of the parent surface.
    is_cached: bool,
}

/// How a frame was committed.
#[derive(Clone, Copy, Default)]
pub struct FrameCommit {
    pub is_cached: bool,
    pub is_hidden: bool,
    pub sets_barrier: bool,
    pub waits_for_barrier: bool,
}

#[derive(Default)]
pub struct FrameQueue {
    queue: VecDeque<QueuedFrame>,
    /// The index of the first frame in the queue.
    first_index: u64,
    /// How many of the frames in the queue have no answer, and how many were shown.
    unanswered: u32,
    shown: usize,
    pub has_cached: bool,
    /// Whether the last frame set the fifo barrier.
    has_barrier: bool,
    /// Whether the window has been hidden since the last frame's commit.
    was_hidden: bool,
}

impl FrameQueue {
    pub fn next_index(&self) -> u64 {
        self.first_index + self.queue.len() as u64
    }

    /// Whether the oldest frame still waits for its fence, its timestamp or its parent.
    pub fn is_held(&self, now: Time) -> bool {
        let oldest = self.queue.front();
        oldest.is_some_and(|it| it.is_cached || it.frame.ready.is_none() || it.frame.target_time > Some(now))
    }

    fn get_unanswered(&mut self, index: u64) -> Option<&mut QueuedFrame> {
        let position = usize::try_from(index.checked_sub(self.first_index)?).ok()?;
        self.queue.get_mut(position).filter(|queued| !queued.is_answered)
    }

    pub fn unanswered_frame(&mut self, index: u64) -> Option<&Frame> {
        Some(&self.get_unanswered(index)?.frame)
    }

    fn newest_unanswered(&mut self) -> Option<&mut QueuedFrame> {
        self.queue.back_mut().filter(|queued| !queued.is_answered)
    }

    fn each_unanswered(&mut self) -> impl Iterator<Item = &mut QueuedFrame> {
        self.queue.iter_mut().filter(|queued| !queued.is_answered)
    }

    pub fn push(&mut self, frame: Frame, commit: FrameCommit) {
        let FrameCommit { is_cached, is_hidden, sets_barrier, waits_for_barrier } = commit;
        // https://wayland.app/protocols/fifo-v1#wp_fifo_v1:request:wait_barrier
        let must_wait =
            std::mem::replace(&mut self.has_barrier, sets_barrier) && waits_for_barrier && !is_cached;
        if let Some(previous) = self.newest_unanswered().filter(|_| !is_hidden && !must_wait) {
            previous.frame.outcome = Outcome::Replaced;
        }
        let was_hidden = std::mem::take(&mut self.was_hidden) || is_hidden;
        let frame = Frame { outcome: Outcome::Hidden, queued: self.unanswered, was_hidden, ..frame };
        self.queue.push_back(QueuedFrame { frame, open_feedback: 0, is_answered: false, is_cached });
        self.unanswered += 1;
        self.has_cached |= is_cached;
    }

    /// Returns whether the commit needs feedback. Some hosts discard a frame's feedback when such a commit follows,
    /// although they show its buffer, so this one's stands in for it. One that waits for the barrier cannot overtake it.
    pub fn commit_without_buffer(&mut self, waits_for_barrier: bool, sets_barrier: bool) -> bool {
        let Some(newest) = self.newest_unanswered() else { return false };
        if let Some(follows) = &mut newest.frame.empty_commit_follows {
            *follows |= waits_for_barrier && !sets_barrier;
        }
        !waits_for_barrier
    }

    /// Notes that feedback has been asked for on the newest frame, and returns its index.
    pub fn expect_feedback(&mut self) -> Option<u64> {
        let newest = self.newest_unanswered()?;
        newest.open_feedback += 1;
        Some(newest.frame.index)
    }

    /// The parent's commit at `time` has handed the cached frames to the host.
    pub fn apply_cached(&mut self, time: Time) {
        self.has_cached = false;
        for queued in self.each_unanswered().filter(|queued| queued.is_cached) {
            queued.is_cached = false;
            (queued.frame.commit, queued.frame.ready) = (time, queued.frame.ready.and(Some(time)));
        }
    }

    pub fn set_ready(&mut self, index: u64, time: Time) {
        if let Some(QueuedFrame { frame, .. }) = self.get_unanswered(index) {
            frame.ready = Some(time.max(frame.commit));
        }
    }

    /// The window has just been hidden, or has been until now.
    pub fn note_hidden(&mut self) {
        self.was_hidden = true;
        self.each_unanswered().for_each(|queued| queued.frame.was_hidden = true);
    }

    pub fn unmap(&mut self) {
        self.was_hidden = true;
        self.newest_unanswered().into_iter().for_each(|newest| newest.frame.outcome = Outcome::Destroyed);
    }

    /// Ends the wait for every frame.
    pub fn end_all(&mut self, outcome: Outcome, time: Time) {
        for queued in self.each_unanswered() {
            (queued.is_answered, queued.frame.answered, queued.frame.outcome) = (true, time, outcome);
        }
        self.unanswered = 0;
    }

    /// Ends the wait for a frame that was not shown.
    pub fn end(&mut self, index: u64, outcome: Outcome, time: Time) {
        self.answer(index, time).into_iter().for_each(|frame| frame.outcome = outcome);
    }

    fn answer(&mut self, index: u64, time: Time) -> Option<&mut Frame> {
        self.get_unanswered(index)?.is_answered = true;
        self.unanswered -= 1;
        let frame = &mut self.queue[(index - self.first_index) as usize].frame;
        frame.answered = time;
        Some(frame)
    }

    /// Marks the frame as shown, and returns it for its flip to be filled in. `None` if it has its answer already.
    pub fn present(&mut self, index: u64, time: Time) -> Option<&mut Frame> {
        self.get_unanswered(index)?.frame.outcome = Outcome::Presented;
        self.shown += 1;
        self.answer(index, time)
    }

    pub fn discard(&mut self, index: u64, time: Time) {
        let Some(queued) = self.get_unanswered(index) else { return };
        queued.open_feedback -= 1;
        if queued.open_feedback == 0 {
            if queued.frame.was_hidden && queued.frame.outcome == Outcome::Replaced {
                queued.frame.outcome = Outcome::Hidden;
            }
            self.answer(index, time);
        }
    }

    /// Takes the oldest frame if it has its answer, or is not going to get one.
    pub fn pop_finished(&mut self, time: Time) -> Option<Frame> {
        if self.queue.len() > MAX_FRAMES || self.shown >= MAX_SHOWN_BEHIND {
            self.end(self.first_index, Outcome::Hidden, time);
        }
        self.queue.front().filter(|oldest| oldest.is_answered)?;
        let frame = self.queue.pop_front()?.frame;
        self.first_index += 1;
        self.shown -= usize::from(frame.outcome == Outcome::Presented);
        Some(frame)
    }
}

#[cfg(test)]
mod tests {
    use Outcome::{Destroyed, Hidden, Presented, Replaced};

    use super::*;

    fn commit(frames: &mut FrameQueue, is_hidden: bool) {
        frames.push(
            Frame { index: frames.next_index(), ..Frame::default() },
            FrameCommit { is_hidden, ..FrameCommit::default() },
        );
        frames.expect_feedback();
    }

    fn with_frames(count: usize) -> FrameQueue {
        let mut frames = FrameQueue::default();
        (0..count).for_each(|_| commit(&mut frames, false));
        frames
    }

    fn outcomes(frames: &mut FrameQueue) -> Vec<Outcome> {
        std::iter::from_fn(|| frames.pop_finished(Time::ZERO)).map(|frame| frame.outcome).collect()
    }

    #[test]
    fn frames_come_out_in_commit_order_with_the_reason_for_each_discard() {
        let mut frames = with_frames(3);
        frames.discard(1, Time::ZERO);
        assert_eq!(outcomes(&mut frames), []);
        frames.present(0, Time::ZERO);
        commit(&mut frames, true);
        frames.unmap();
        (2..4).for_each(|index| frames.discard(index, Time::ZERO));
        assert_eq!(outcomes(&mut frames), [Presented, Replaced, Hidden, Destroyed]);
    }

    #[test]
    fn a_fifo_frame_cannot_have_been_replaced() {
        let mut frames = FrameQueue::default();
        for index in 0..2 {
            let commit =
                FrameCommit { sets_barrier: true, waits_for_barrier: true, ..FrameCommit::default() };
            frames.push(Frame { index, ..Frame::default() }, commit);
            frames.expect_feedback();
        }
        frames.discard(0, Time::ZERO);
        assert_eq!(outcomes(&mut frames), [Hidden]);
    }

    #[test]
    fn a_frame_is_shown_if_the_feedback_of_a_later_commit_without_a_buffer_says_so() {
        let mut frames = with_frames(1);
        assert!(!frames.commit_without_buffer(true, false));
        assert!(frames.commit_without_buffer(false, false));
        frames.expect_feedback();
        frames.discard(0, Time::ZERO);
        assert_eq!(outcomes(&mut frames), []);
        frames.present(0, Time::ZERO);
        assert_eq!(outcomes(&mut frames), [Presented]);
        assert!(!frames.commit_without_buffer(false, false));
    }

    #[test]
    fn a_frame_that_is_never_answered_does_not_hold_back_the_others() {
        let mut frames = with_frames(3);
        frames.present(1, Time::ZERO);
        assert_eq!(outcomes(&mut frames), []);
        frames.present(2, Time::ZERO);
        assert_eq!(outcomes(&mut frames), [Hidden, Presented, Presented]);
        assert_eq!(outcomes(&mut with_frames(MAX_FRAMES + 1)), [Hidden]);
    }
}
