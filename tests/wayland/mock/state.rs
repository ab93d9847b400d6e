//! The mock compositor's commit queues and vblanks. Times are nanoseconds on `CLOCK_MONOTONIC`.

use std::collections::VecDeque;
use std::time::Duration;

use wayland_protocols::wp::presentation_time::server::wp_presentation_feedback::{
    Kind, WpPresentationFeedback,
};
use wayland_server::protocol::wl_callback::WlCallback;
use wayland_server::protocol::wl_surface::WlSurface;

use super::Fault;
use crate::now;

/// 119.88 Hz.
pub const PERIOD_NANOS: u64 = 8_341_675;
/// A commit must come this long before a vblank to be presented at it.
pub const LEAD_NANOS: u64 = 2_000_000;
/// Large enough that `seq` needs its upper 32 bits.
const FIRST_SEQ: u64 = 1 << 40;

#[derive(Default)]
pub struct MockCommit {
    /// `None` until the batch of requests that holds the commit has been dispatched.
    received: Option<u64>,
    pub has_buffer: bool,
    pub has_damage: bool,
    pub target: Option<u64>,
    pub sets_barrier: bool,
    pub waits_for_barrier: bool,
    pub feedbacks: Vec<WpPresentationFeedback>,
    pub callbacks: Vec<WlCallback>,
}

#[derive(Default)]
pub struct MockSurface {
    /// `None` once the surface is destroyed.
    pub resource: Option<WlSurface>,
    pub pending: MockCommit,
    pub queue: VecDeque<MockCommit>,
    pub is_synchronized: bool,
    pub is_hidden: bool,
    pub wants_tearing: bool,
    pub has_timer: bool,
    pub has_fifo: bool,
    has_barrier: bool,
    last_flip: u64,
}

pub struct MockState {
    pub fault: Fault,
    pub is_hung: bool,
    pub surfaces: Vec<MockSurface>,
    msc: u64,
    frame_count: u64,
}

impl MockState {
    pub fn new(fault: Fault) -> Self {
        Self { fault, is_hung: false, surfaces: Vec::new(), msc: 0, frame_count: 0 }
    }

    pub fn time_to_next_vblank(&self) -> Duration {
        Duration::from_nanos(((self.msc + 1) * PERIOD_NANOS).saturating_sub(now().as_nanos()))
    }

    /// Gives all the commits of a batch one time, so that no latch separates them even if this thread was preempted.
    pub fn stamp_new_commits(&mut self) {
        let received = now().as_nanos();
        for commit in self.surfaces.iter_mut().flat_map(|surface| &mut surface.queue) {
            commit.received.get_or_insert(received);
        }
    }

    /// Latches and flips, if a vblank has passed.
    pub fn flip_if_due(&mut self) {
        let msc = now().as_nanos() / PERIOD_NANOS;
        if msc == self.msc {
            return;
        }
        self.msc = msc;
        let vblank = msc * PERIOD_NANOS;
        let fault = self.fault;
        for surface in &mut self.surfaces {
            let feedbacks = surface.latch(fault, vblank);
            if feedbacks.is_empty() {
                continue;
            }
            self.frame_count += 1;
            let jitter = fastrand::Rng::with_seed(self.frame_count).u64(..PERIOD_NANOS);
            let time = match fault {
                Fault::CreditsEarlierFlip => vblank - 2 * PERIOD_NANOS,
                Fault::PredictsFlips => vblank + 3 * PERIOD_NANOS,
                Fault::GivesRefreshWhileVariable => vblank - jitter,
                Fault::ClaimsHardwareClock => vblank - jitter / 8,
                Fault::ClaimsVsyncWhenTorn if surface.wants_tearing => vblank - PERIOD_NANOS / 2,
                _ => vblank,
            };
            let seq = if fault == Fault::SeqCountsFrames { self.frame_count } else { FIRST_SEQ + msc };
            let refresh =
                if fault == Fault::RoundsRefresh { 1_000_000_000 / 120 } else { PERIOD_NANOS as u32 };
            let seconds = (time / 1_000_000_000) as u32;
            let nanos = (time % 1_000_000_000) as u32;
            let is_hidden = surface.is_hidden && fault != Fault::PresentsHidden;
            for (index, feedback) in feedbacks.iter().rev().enumerate() {
                if is_hidden || (index > 0 && fault == Fault::PresentsOneFeedback) {
                    feedback.discarded();
                } else {
                    let flags = Kind::Vsync | Kind::HwClock;
                    feedback.presented(0, seconds, nanos, refresh, (seq >> 32) as u32, seq as u32, flags);
                }
            }
        }
    }
}

impl MockSurface {
    fn is_ready(&self, commit: &MockCommit, fault: Fault, vblank: u64) -> bool {
        let Some(received) = commit.received else { return false };
        // https://wayland.app/protocols/commit-timing-v1#wp_commit_timer_v1:request:set_timestamp
        let max_target = match fault {
            Fault::ToleratesEarly => vblank + 50_000,
            Fault::ComparesTargetWithNow => vblank - LEAD_NANOS,
            Fault::NeverArmsTimer => received + 2 * PERIOD_NANOS,
            _ => vblank,
        };
        // https://wayland.app/protocols/fifo-v1#wp_fifo_v1:request:wait_barrier
        let ignores_barrier =
            fault == Fault::IgnoresBarrier || (self.is_synchronized && fault != Fault::SubsurfaceWaits);
        let is_blocked_by_barrier = commit.waits_for_barrier && self.has_barrier && !ignores_barrier;
        let is_after_idle = self.last_flip > 0 && received > self.last_flip + 5 * PERIOD_NANOS;
        let is_held = fault == Fault::HoldsFrameAfterIdle && is_after_idle && self.queue.len() == 1;
        received + LEAD_NANOS <= vblank
            && commit.target.is_none_or(|target| target <= max_target)
            && !is_blocked_by_barrier
            && !is_held
    }

    fn take_ready_commit(&mut self, fault: Fault, vblank: u64) -> Option<MockCommit> {
        let candidates = if fault == Fault::ReordersCommits { self.queue.len() } else { 1 };
        let index =
            self.queue.iter().take(candidates).position(|commit| self.is_ready(commit, fault, vblank))?;
        self.queue.remove(index)
    }

    /// Applies the commits that are ready, and returns the feedbacks of the content that is then on screen.
    fn latch(&mut self, fault: Fault, vblank: u64) -> Vec<WpPresentationFeedback> {
        let mut feedbacks = Vec::<WpPresentationFeedback>::new();
        let mut has_damage = false;
        while let Some(commit) = self.take_ready_commit(fault, vblank) {
            let replaces_content = match fault {
                Fault::PresentsReplaced => false,
                Fault::DiscardsOnlyForFeedback => !commit.feedbacks.is_empty(),
                Fault::EmptyCommitDiscards => true,
                _ => commit.has_buffer,
            };
            if replaces_content {
                feedbacks.drain(..).for_each(|feedback| feedback.discarded());
            }
            if commit.has_buffer || fault != Fault::ForgetsEmptyFeedback {
                feedbacks.extend(commit.feedbacks);
            }
            commit.callbacks.iter().for_each(|callback| callback.done((vblank / 1_000_000) as u32));
            self.has_barrier |=
                commit.sets_barrier || (commit.waits_for_barrier && fault == Fault::WaitSetsBarrier);
            has_damage |= commit.has_damage;
            self.last_flip = vblank;
        }
        if fault == Fault::NeedsDamage && !has_damage {
            return Vec::new();
        }
        // https://wayland.app/protocols/fifo-v1#wp_fifo_v1:request:set_barrier
        let keeps_barrier = fault == Fault::HiddenStalls && self.is_hidden;
        if !keeps_barrier {
            self.has_barrier = false;
        }
        feedbacks
    }
}
