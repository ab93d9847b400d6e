//! The toy compositor's queues and vblanks. Times are nanoseconds on `CLOCK_MONOTONIC`.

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
pub const PERIOD: u64 = 8_341_675;
/// A commit must come this long before a vblank to make it.
pub const LEAD: u64 = 2_000_000;
/// So that `seq` needs its upper half.
const FIRST_SEQ: u64 = 1 << 40;

#[derive(Default)]
pub struct Commit {
    pub time: u64,
    pub buffer: bool,
    pub damage: bool,
    pub target: Option<u64>,
    pub sets_barrier: bool,
    pub waits: bool,
    pub feedbacks: Vec<WpPresentationFeedback>,
    pub callbacks: Vec<WlCallback>,
}

#[derive(Default)]
pub struct Surface {
    pub resource: Option<WlSurface>,
    pub pending: Commit,
    pub queue: VecDeque<Commit>,
    pub synchronized: bool,
    pub hidden: bool,
    pub tearing: bool,
    pub has_timer: bool,
    pub has_fifo: bool,
    barrier: bool,
    last_flip: u64,
}

pub struct Output {
    pub fault: Fault,
    pub hung: bool,
    pub surfaces: Vec<Surface>,
    msc: u64,
    frames: u64,
}

impl Output {
    pub fn new(fault: Fault) -> Self {
        Self { fault, hung: false, surfaces: Vec::new(), msc: 0, frames: 0 }
    }

    pub fn until_vblank(&self) -> Duration {
        Duration::from_nanos(((self.msc + 1) * PERIOD).saturating_sub(now().as_nanos()))
    }

    /// Latches and flips, if a vblank has passed.
    pub fn refresh(&mut self) {
        let msc = now().as_nanos() / PERIOD;
        if std::mem::replace(&mut self.msc, msc) == msc {
            return;
        }
        let fault = self.fault;
        for surface in &mut self.surfaces {
            let shown = surface.latch(fault, msc * PERIOD);
            if shown.is_empty() {
                continue;
            }
            self.frames += 1;
            let scatter = fastrand::Rng::with_seed(self.frames).u64(..PERIOD);
            let time = match fault {
                Fault::CreditsEarlierFlip => (msc - 2) * PERIOD,
                Fault::PredictsFlips => (msc + 3) * PERIOD,
                Fault::GivesRefreshWhileVariable => msc * PERIOD - scatter,
                Fault::ClaimsHardwareClock => msc * PERIOD - scatter / 8,
                Fault::ClaimsVsyncWhenTorn if surface.tearing => msc * PERIOD - PERIOD / 2,
                _ => msc * PERIOD,
            };
            let seq = if fault == Fault::CountsFrames { self.frames } else { FIRST_SEQ + msc };
            let refresh = if fault == Fault::RoundsRefresh { 1_000_000_000 / 120 } else { PERIOD as u32 };
            let (seconds, nanos) = ((time / 1_000_000_000) as u32, (time % 1_000_000_000) as u32);
            for (index, feedback) in shown.iter().rev().enumerate() {
                let unseen = surface.hidden && fault != Fault::PresentsHidden;
                if unseen || (index > 0 && fault == Fault::PresentsOneFeedback) {
                    feedback.discarded();
                } else {
                    let flags = Kind::Vsync | Kind::HwClock;
                    feedback.presented(0, seconds, nanos, refresh, (seq >> 32) as u32, seq as u32, flags);
                }
            }
        }
    }
}

impl Surface {
    fn is_ready(&self, commit: &Commit, fault: Fault, vblank: u64) -> bool {
        let due = match fault {
            Fault::ToleratesEarly => vblank + 50_000,
            Fault::ComparesTargetWithNow => vblank - LEAD,
            Fault::NeverArmsTimer => commit.time + 2 * PERIOD,
            _ => vblank,
        };
        let ignores_wait =
            fault == Fault::IgnoresBarrier || (self.synchronized && fault != Fault::SubsurfaceWaits);
        let after_idle = self.last_flip > 0 && commit.time > self.last_flip + 5 * PERIOD;
        commit.time + LEAD <= vblank
            && commit.target.is_none_or(|target| target <= due)
            && (!commit.waits || !self.barrier || ignores_wait)
            && !(fault == Fault::AnswersLateAfterIdle && after_idle && self.queue.len() == 1)
    }

    /// Applies the commits that are ready, and gives the feedbacks of what is then on screen.
    fn latch(&mut self, fault: Fault, vblank: u64) -> Vec<WpPresentationFeedback> {
        let (mut shown, mut damaged) = (Vec::<WpPresentationFeedback>::new(), false);
        let reach = if fault == Fault::Overtakes { usize::MAX } else { 1 };
        while let Some(index) = self.queue.iter().take(reach).position(|it| self.is_ready(it, fault, vblank))
        {
            let commit = self.queue.remove(index).unwrap();
            let replaces = match fault {
                Fault::PresentsReplaced => false,
                Fault::DiscardsOnlyForFeedback => !commit.feedbacks.is_empty(),
                Fault::EmptyCommitDiscards => true,
                _ => commit.buffer,
            };
            if replaces {
                shown.drain(..).for_each(|feedback| feedback.discarded());
            }
            if commit.buffer || fault != Fault::ForgetsEmptyFeedback {
                shown.extend(commit.feedbacks);
            }
            commit.callbacks.iter().for_each(|callback| callback.done((vblank / 1_000_000) as u32));
            self.barrier |= commit.sets_barrier || (commit.waits && fault == Fault::WaitSetsBarrier);
            damaged |= commit.damage;
            self.last_flip = vblank;
        }
        if fault == Fault::NeedsDamage && !damaged {
            return Vec::new();
        }
        self.barrier &= fault == Fault::HiddenStalls && self.hidden;
        shown
    }
}
