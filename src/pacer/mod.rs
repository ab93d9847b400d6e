//! Frame pacing for an engine's own loop. It reads no clock and calls no graphics API.
//!
//! For each frame:
//!
//! 1. wait until the present named by [`Pacer::wait_for`] has been shown, and acquire an image;
//! 2. pass any new timing records to [`Pacer::feedback`];
//! 3. call [`Pacer::plan`], sleep until [`Plan::start`] and poll input;
//! 4. draw the world as of [`Plan::animation`], and present with [`Plan::id`] and [`Plan::target`].
//!
//! ```
//! use flipscope::pacer::{Feedback, Pacer, Strategy};
//! use flipscope::timing::{Period, Refresh, Span, Time};
//!
//! let at = |millis| Time::ZERO + Span::from_millis(millis);
//! let mut pacer = Pacer::new(Strategy::Locked { interval: 2 }, Refresh::fixed(Period::from_hz(100.0)));
//!
//! // The first frame has no target: it finds out where the vblanks are.
//! let first = pacer.plan(at(1_003));
//! pacer.feedback(Feedback::new(first.id, at(1_010), at(1_010), Span::from_millis(2)));
//!
//! // The next is meant for 1,030 ms, and aims half a refresh before that.
//! assert_eq!(pacer.plan(at(1_011)).target, Some(at(1_025)));
//! ```

#![warn(missing_docs)]

mod adaptive;
mod framegen;
mod sliding_window;
mod timeline;
mod video;

use std::collections::VecDeque;

use crate::timing::{Period, Refresh, Span, Time};
use adaptive::IntervalController;
pub use framegen::{FrameSpacer, Spacing};
use sliding_window::SlidingWindow;
use timeline::VblankTimeline;
use video::ContentClock;

/// How many plans without feedback are remembered. Feedback for an older one is ignored.
const MAX_PENDING_PLANS: usize = 64;

/// A way to pace frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Strategy {
    /// Render and present, paced only by blocking.
    None,
    /// Start a frame only once the one before has been shown, or as [`Pacer::with_max_frame_latency`] says.
    Waitable,
    /// Show each frame for the same number of refreshes, and advance animation by whole refreshes.
    Locked {
        /// The number of refreshes for which each frame is shown. 0 counts as 1. Under adaptive refresh it is a
        /// number of ticks, and at least that of the highest rate.
        interval: u32,
    },
    /// As `Locked`, with the shortest interval that the load sustains.
    Adaptive,
    /// Start each frame as late as recent frames say is safe.
    LowLatency {
        /// Extra time to allow beyond the cost of the slowest recent frames. A negative margin counts as
        /// zero.
        margin: Span,
    },
    /// Show content at its own rate, skipping what can no longer be shown in time.
    Video {
        /// The duration of one frame of content.
        content: Period,
    },
    /// Render real frames unpaced. A [`FrameSpacer`] on another thread says when to present them.
    Framegen,
}

/// What to do for one frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Plan {
    /// Counts frames from 1. Use it as the present id.
    pub id: u64,
    /// When to poll input and begin work.
    pub start: Time,
    /// The time before which the frame must not be shown. `None` if the strategy sets no targets, or has had
    /// no feedback yet.
    ///
    /// Pass it as `desiredPresentTime`:
    /// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkPresentTimeGOOGLE.html>
    pub target: Option<Time>,
    /// The moment that the frame should depict. It never goes back.
    pub animation: Time,
}

/// The timing record of a frame that was shown.
///
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkPastPresentationTimingGOOGLE.html>
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Feedback {
    id: u64,
    actual: Time,
    earliest: Time,
    margin: Span,
    busy: Option<Span>,
}

impl Feedback {
    /// Frame `id` was shown at `actual`. It could have been shown at `earliest`, with `margin` to spare.
    pub fn new(id: u64, actual: Time, earliest: Time, margin: Span) -> Self {
        Self { id, actual, earliest, margin, busy: None }
    }

    /// Adds the shortest frame time that this frame's load would allow: the longer of its CPU and GPU times
    /// where the two overlap, else their sum. Without it [`Strategy::Adaptive`] takes all the time from start
    /// to ready, and so may hold a pipelined engine at a lower rate than it could keep.
    #[must_use]
    pub fn with_busy(self, busy: Span) -> Self {
        Self { busy: Some(busy), ..self }
    }
}

/// A plan that awaits its feedback.
#[derive(Clone, Copy, Debug)]
struct PendingPlan {
    id: u64,
    start: Time,
    /// When the frame is meant to be shown, if it has a target.
    display_time: Option<Time>,
}

/// Plans the frames of one swapchain. It allocates only when it is created.
#[derive(Debug)]
pub struct Pacer {
    strategy: Strategy,
    max_frame_latency: Option<u32>,
    timeline: VblankTimeline,
    interval_controller: IntervalController,
    content_clock: ContentClock,
    /// How long before a vblank recent frames had to start: their work and the compositor's lead.
    costs: SlidingWindow<128>,
    pending: VecDeque<PendingPlan>,
    last_id: u64,
    animation: Time,
}

impl Pacer {
    /// A pacer for a display that refreshes as `refresh` says.
    pub fn new(strategy: Strategy, refresh: Refresh) -> Self {
        Self {
            strategy,
            max_frame_latency: (strategy == Strategy::Waitable).then_some(1),
            timeline: VblankTimeline::new(refresh),
            interval_controller: IntervalController::new(),
            content_clock: ContentClock::default(),
            costs: SlidingWindow::new(),
            pending: VecDeque::with_capacity(MAX_PENDING_PLANS),
            last_id: 0,
            animation: Time::ZERO,
        }
    }

    /// Allows at most `frames` presents to be waiting to be shown, with any strategy. 0 counts as 1.
    #[must_use]
    pub fn with_max_frame_latency(self, frames: u32) -> Self {
        Self { max_frame_latency: Some(frames.max(1)), ..self }
    }

    /// Tells the pacer that the display's mode changed.
    pub fn set_refresh(&mut self, refresh: Refresh) {
        self.timeline.refresh = refresh;
    }

    /// Tells the pacer of adaptive refresh: a frame can start on any `tick` that is at least the refresh period after
    /// the last. `None`, as at first, is for any other display.
    ///
    /// The tick is `refreshInterval`, where that is neither 0, `refreshDuration` nor `UINT64_MAX`:
    /// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkSwapchainTimingPropertiesEXT.html>
    pub fn set_tick(&mut self, tick: Option<Period>) {
        self.timeline.tick = tick;
    }

    /// The present that must have been shown or discarded before the next frame is planned, or `None` if
    /// there is nothing to wait for.
    ///
    /// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkWaitForPresentKHR.html>
    pub fn wait_for(&self) -> Option<u64> {
        // Frames queued before the vblank phase is known would be shown at unplanned times.
        let phase_unknown = self.uses_targets() && !self.timeline.is_anchored();
        let limit = if phase_unknown { 1 } else { self.max_frame_latency? };
        self.last_id.checked_sub(u64::from(limit) - 1).filter(|&id| id > 0)
    }

    /// Whether the strategy sets targets, and so needs feedback. Until it has had some, it acts as
    /// `Waitable`.
    pub fn uses_targets(&self) -> bool {
        !matches!(self.strategy, Strategy::None | Strategy::Waitable | Strategy::Framegen)
    }

    /// Plans the next frame.
    pub fn plan(&mut self, now: Time) -> Plan {
        self.last_id += 1;
        let mut plan = Plan { id: self.last_id, start: now, target: None, animation: now };
        let display_time = if self.uses_targets() && self.timeline.is_anchored() {
            self.set_target(&mut plan)
        } else {
            None
        };
        plan.animation = plan.animation.max(self.animation);
        self.animation = plan.animation;
        if self.pending.len() == MAX_PENDING_PLANS {
            self.pending.pop_front();
        }
        self.pending.push_back(PendingPlan { id: plan.id, start: plan.start, display_time });
        plan
    }

    /// Takes a timing record, and says whether that frame was shown later than planned. Records come in
    /// order, any number of frames late; a discarded frame needs none.
    pub fn feedback(&mut self, feedback: Feedback) -> bool {
        let Some(position) = self.pending.iter().position(|pending| pending.id == feedback.id) else {
            return false;
        };
        let pending = self.pending[position];
        self.pending.drain(..=position);

        let cost = feedback.earliest - feedback.margin - pending.start;
        self.costs.push(cost);
        let period = self.timeline.vblank_period().span();
        let frame_time = self.timeline.observe(feedback.id, feedback.actual);
        if let (Strategy::Adaptive, Some(frame_time)) = (self.strategy, frame_time) {
            self.interval_controller.observe(
                &feedback,
                feedback.busy.unwrap_or(cost),
                frame_time,
                &self.timeline,
                self.last_id,
            );
        }
        pending.display_time.is_some_and(|display_time| feedback.actual > display_time + period / 2)
    }

    /// Fills in a plan's target, and returns when the frame should be shown.
    fn set_target(&mut self, plan: &mut Plan) -> Option<Time> {
        let now = plan.start;
        // A vblank is skipped in advance only if even the fastest of the last three frames could not have
        // made it.
        let soonest = now + self.costs.min_of_last(3);
        let period = self.timeline.vblank_period();
        let display_time = match self.strategy {
            Strategy::Locked { interval } => {
                let (display_time, step) = self.timeline.advance(plan.id, interval, soonest);
                plan.animation = self.animation + step;
                display_time
            }
            Strategy::Adaptive => {
                let interval = self.interval_controller.interval(&self.timeline);
                let (display_time, _) = self.timeline.advance(plan.id, interval, soonest);
                plan.animation = adaptive::next_animation_time(
                    self.animation,
                    period.times(interval.into()),
                    display_time,
                );
                display_time
            }
            Strategy::LowLatency { margin } => {
                let budget = self.costs.high_estimate() + margin.max(Span::ZERO);
                let (display_time, step) = self.timeline.advance(plan.id, 1, now + budget);
                plan.start = now.max(display_time - budget);
                plan.animation = self.animation + step;
                display_time
            }
            Strategy::Video { content } => {
                plan.animation = self.content_clock.advance(content, &self.timeline, plan.id, soonest);
                plan.target = Some(plan.animation);
                return Some(self.timeline.first_refresh_from(plan.animation));
            }
            Strategy::None | Strategy::Waitable | Strategy::Framegen => return None,
        };
        plan.target = Some(self.timeline.target_for(display_time));
        Some(display_time)
    }
}

#[cfg(test)]
mod tests;
