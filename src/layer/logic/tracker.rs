//! Tracks every frame from acquire until it is presented or discarded, for one Wayland connection.

use std::collections::{BTreeMap, VecDeque};

use super::display::DisplayState;
use super::frame::{
    ClientTimestamps, FrameDescription, FrameTag, GooglePresentTime, PresentOutcome, PresentRequest,
    PresentStages, Presentation, Serial,
};
use super::frame_start::StartEstimator;
use super::results::{QueueFull, ResultQueue, TimingQueue};
use super::target::{PresentTarget, estimate_due_time, map_target};
use crate::timing::{PresentMode, Span, Time};

/// How long the targets of a retired swapchain may delay its replacement. Targets within this time,
/// as on an ordinary resize, are still honoured.
const RETIREMENT_GRACE: Span = Span::from_millis(250);

/// How long a present wait lasts for a frame on a synchronized subsurface. The thread that waits may be the one that
/// has to commit the parent, so the wait must end without that commit, as it does in Mesa.
const CACHED_FRAME_WAIT: Span = Span::from_millis(200);

/// Whether a frame keeps its image until it is shown. Other frames give theirs up to the next, so they never make
/// acquire wait for a flip.
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkPresentModeKHR.html>
pub fn holds_an_image(mode: PresentMode, has_target: bool) -> bool {
    mode.keeps_every_frame() || (mode == PresentMode::FifoLatestReady && has_target)
}

/// The address of a `wl_surface`.
pub type SurfaceKey = usize;
pub type SwapchainKey = u64;

/// The swapchain is retired or destroyed, or the driver has reported it out of date.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutOfDate;

/// The outcome of a frame that the app described with `vkDescribeFrameFLIPSCOPE`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TaggedFrameResult {
    pub id: u64,
    pub ready: Option<Time>,
    /// `None` if the frame was discarded.
    pub presentation: Option<Presentation>,
}

/// One swapchain's acquired images, present ids and unread results.
#[derive(Default)]
pub struct TrackedSwapchain {
    surface: SurfaceKey,
    /// The image count that acquire enforces, which may be below the driver's.
    image_count: u32,
    mode: PresentMode,
    /// The index and the acquire times of each image that the app holds.
    acquired: Vec<(u32, ClientTimestamps)>,
    /// The highest present id that has been queued.
    submitted_id: u64,
    /// The highest present id that has been shown or discarded.
    completed_id: u64,
    /// Set once the swapchain is retired or the driver reports it out of date: no new id will be shown.
    out_of_date: bool,
    has_presented: bool,
    pub start_estimator: StartEstimator,
    pub next_tag: Option<FrameTag>,
    pub is_next_generated: bool,
    pub google_results: ResultQueue<(GooglePresentTime, Presentation)>,
    pub tag_results: ResultQueue<TaggedFrameResult>,
    pub timing_results: TimingQueue,
}

impl TrackedSwapchain {
    /// Marks an image as held by the app, and keeps the times for the frame's description.
    pub fn acquire(&mut self, image: u32, called_at: Time, now: Time) {
        self.release(image);
        let stamps = ClientTimestamps {
            acquire_begin: Some(called_at),
            acquire: Some(now),
            ..ClientTimestamps::default()
        };
        self.acquired.push((image, stamps));
    }

    /// Marks an image as no longer held by the app, and returns its acquire times.
    pub fn release(&mut self, image: u32) -> ClientTimestamps {
        let position = self.acquired.iter().position(|(held, _)| *held == image);
        position.map(|position| self.acquired.swap_remove(position).1).unwrap_or_default()
    }

    /// Makes a frame's results available to the app.
    ///
    /// VK_GOOGLE_display_timing has records only for frames that were shown:
    /// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkPastPresentationTimingGOOGLE.html>
    fn complete(&mut self, frame: &QueuedFrame) {
        let mut presentation = frame.outcome.and_then(PresentOutcome::presentation);
        if let Some(presentation) = &mut presentation {
            // An IMMEDIATE frame waits for no vblank, so its earliest time is its actual time.
            if frame.mode == PresentMode::Immediate {
                presentation.earliest = presentation.time;
            }
            self.timing_results.record_stage(frame.serial, PresentStages::FIRST_PIXEL_OUT, presentation.time);
        }
        self.timing_results.finish(frame.serial);
        self.completed_id = self.completed_id.max(frame.present_id);
        if let Some(result) = frame.google.zip(presentation) {
            self.google_results.push(result);
        }
        if let Some(id) = frame.tag_id {
            self.tag_results.push(TaggedFrameResult { id, ready: frame.ready, presentation });
        }
    }
}

/// A frame that the app has presented and that is neither on screen nor discarded yet.
struct QueuedFrame {
    serial: Serial,
    swapchain: SwapchainKey,
    mode: PresentMode,
    present_id: u64,
    google: Option<GooglePresentTime>,
    tag_id: Option<u64>,
    /// An estimate of the time until which targets delay the frame.
    due: Time,
    holds_image: bool,
    /// Whether it waits for a commit of its parent surface, which may never come.
    is_cached: bool,
    /// When waits for its id are to end even if it has no outcome.
    wait_ends_at: Option<Time>,
    ready: Option<Time>,
    outcome: Option<PresentOutcome>,
}

impl QueuedFrame {
    /// When the app may see the outcome, or `None` if there is none yet. The compositor can report a
    /// flip before its first pixel is out, and the app must not be given a time in the future.
    fn completion_time(&self) -> Option<Time> {
        match self.outcome? {
            PresentOutcome::Presented(presentation) => Some(presentation.time),
            PresentOutcome::Discarded => Some(Time::ZERO),
        }
    }
}

/// The swapchains of one Wayland connection, and their queued frames.
#[derive(Default)]
pub struct PresentTracker {
    pub display: DisplayState,
    swapchains: BTreeMap<SwapchainKey, TrackedSwapchain>,
    /// One queue for each surface, because frames can outlive the swapchain that presented them.
    queues: BTreeMap<SurfaceKey, VecDeque<QueuedFrame>>,
    last_key: SwapchainKey,
    last_serial: Serial,
}

impl PresentTracker {
    /// The image count to enforce for an app that asks for `requested`.
    pub fn effective_image_count(&self, requested: u32) -> u32 {
        self.display.settings.images.unwrap_or(requested).max(2)
    }

    pub fn add_swapchain(
        &mut self,
        surface: SurfaceKey,
        image_count: u32,
        mode: PresentMode,
    ) -> SwapchainKey {
        self.last_key += 1;
        self.swapchains.insert(
            self.last_key,
            TrackedSwapchain { surface, image_count, mode, ..TrackedSwapchain::default() },
        );
        self.last_key
    }

    pub fn remove_swapchain(&mut self, key: SwapchainKey) {
        self.swapchains.remove(&key);
    }

    pub fn swapchain(&mut self, key: SwapchainKey) -> Result<&mut TrackedSwapchain, OutOfDate> {
        self.swapchains.get_mut(&key).ok_or(OutOfDate)
    }

    /// Whether the swapchain exists or still has queued frames.
    pub fn is_in_use(&self, key: SwapchainKey) -> bool {
        self.swapchains.contains_key(&key)
            || self.queues.values().flatten().any(|frame| frame.swapchain == key)
    }

    /// Marks a swapchain as replaced, which ends the waits for ids that it has not queued.
    /// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkSwapchainCreateInfoKHR.html>
    pub fn retire(&mut self, key: SwapchainKey) {
        if let Ok(swapchain) = self.swapchain(key) {
            swapchain.out_of_date = true;
        }
    }

    /// Drops a retired swapchain's targets if any is more than [`RETIREMENT_GRACE`] away. Returns whether
    /// it did, in which case the compositor must be sent a `flush` request.
    pub fn drop_distant_targets(&mut self, key: SwapchainKey, now: Time) -> bool {
        let retired = self.swapchains.get(&key).filter(|swapchain| swapchain.out_of_date);
        let Some(queue) = retired.and_then(|swapchain| self.queues.get_mut(&swapchain.surface)) else {
            return false;
        };
        let has_distant_target =
            queue.iter().any(|frame| frame.swapchain == key && frame.due > now + RETIREMENT_GRACE);
        if has_distant_target {
            queue.iter_mut().filter(|frame| frame.swapchain == key).for_each(|frame| frame.due = now);
        }
        has_distant_target
    }

    /// Whether a swapchain of exactly the app's image count would have an image free.
    pub fn may_acquire(&self, key: SwapchainKey) -> bool {
        let Some(swapchain) = self.swapchains.get(&key) else { return true };
        let queue = self.queues.get(&swapchain.surface);
        let outstanding = || queue.into_iter().flatten().filter(|frame| !frame.is_cached);
        let queued = outstanding().filter(|frame| frame.holds_image).count();
        let on_screen = 1;
        let has_free_image = swapchain.acquired.len() + queued + on_screen < swapchain.image_count as usize;
        let max_latency = self.display.settings.max_frame_latency;
        let within_latency = max_latency.is_none_or(|max| outstanding().count() < max.max(1) as usize);
        // With nothing queued, no flip will free an image, so the app gets one of the driver's spare ones.
        (queued == 0 || has_free_image) && within_latency
    }

    /// Queues a frame and returns its description, or `None` if the swapchain is unknown.
    ///
    /// If the result queue is full nothing changes, so that the app can present the image again:
    /// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkPresentTimingInfoEXT.html>
    pub fn present(
        &mut self,
        key: SwapchainKey,
        present: &PresentRequest,
    ) -> Result<Option<FrameDescription>, QueueFull> {
        let Some(swapchain) = self.swapchains.get_mut(&key) else { return Ok(None) };
        let serial = self.last_serial.wrapping_add(1);
        if let Some(query) = present.query {
            swapchain.timing_results.reserve(serial, present.id, query)?;
        }
        self.last_serial = serial;
        swapchain.submitted_id = swapchain.submitted_id.max(present.id);
        swapchain.mode = present.mode.unwrap_or(swapchain.mode);

        let tag_id = swapchain.next_tag.map(|tag| tag.id);
        let tag = swapchain.next_tag.take().unwrap_or_default();
        let google_target = present
            .google
            .filter(|google| google.desired != Time::ZERO)
            .map(|google| PresentTarget::At { time: google.desired, nearest: false });
        // A relative time is ignored on a swapchain's first present.
        // https://registry.khronos.org/vulkan/specs/latest/man/html/VkPresentTimingInfoFlagBitsEXT.html
        let has_presented = std::mem::replace(&mut swapchain.has_presented, true);
        let timing_target =
            present.target.filter(|target| has_presented || !matches!(target, PresentTarget::After { .. }));
        let target = tag.target.or(timing_target).or(google_target);
        let mode = match self.display.settings.mode.unwrap_or(swapchain.mode) {
            // A FIFO app aims ahead and counts on acquire to wait. Each frame would replace the last before its target.
            PresentMode::Mailbox | PresentMode::Immediate
                if target.is_some() && holds_an_image(swapchain.mode, true) =>
            {
                PresentMode::FifoLatestReady
            }
            mode => mode,
        };
        let google_id = present.google.map_or(0, |google| google.id.into());
        let label = [tag.id, present.id, google_id].into_iter().find(|&id| id != 0).unwrap_or(0);
        let acquired = swapchain.release(present.image_index);
        let acquire = acquired.acquire_begin.zip(acquired.acquire);
        let start = swapchain.start_estimator.estimate(present.id, acquire, present.start_evidence);
        let stamps = ClientTimestamps {
            input: tag.input,
            start: start.filter(|_| tag.input.is_none()),
            animation: tag.animation,
            present: Some(present.called_at),
            ..acquired
        };
        let min_interval = self.display.settings.swap_interval;

        let clock = self.display.clock();
        let queue = self.queues.entry(swapchain.surface).or_default();
        let previous_due = queue.back().map_or(present.called_at, |frame| frame.due.max(present.called_at));
        queue.push_back(QueuedFrame {
            serial,
            swapchain: key,
            mode,
            present_id: present.id,
            google: present.google,
            tag_id,
            due: target.map_or(previous_due, |target| estimate_due_time(target, clock, previous_due)),
            holds_image: holds_an_image(mode, target.is_some()) || min_interval.is_some(),
            is_cached: false,
            wait_ends_at: None,
            ready: None,
            outcome: None,
        });
        Ok(Some(FrameDescription {
            serial,
            mode,
            app_mode: swapchain.mode,
            label,
            target: target.map(|target| map_target(target, clock, self.display.settings.snap)),
            min_interval,
            stamps,
            is_generated: std::mem::take(&mut swapchain.is_next_generated),
        }))
    }

    /// Removes a frame that the driver failed to present.
    pub fn cancel(&mut self, key: SwapchainKey, serial: Serial, out_of_date: bool) {
        let Some(swapchain) = self.swapchains.get_mut(&key) else { return };
        let queue = self.queues.entry(swapchain.surface).or_default();
        queue.retain(|frame| frame.serial != serial);
        let queued_ids = queue.iter().filter(|frame| frame.swapchain == key).map(|frame| frame.present_id);
        swapchain.submitted_id = queued_ids.fold(swapchain.completed_id, u64::max);
        swapchain.timing_results.cancel(serial);
        swapchain.out_of_date |= out_of_date;
    }

    /// Notes that a frame was committed to a synchronized subsurface at `time`.
    pub fn record_cached(&mut self, serial: Serial, time: Time) {
        if let Some(frame) = find_frame(&mut self.queues, serial) {
            frame.is_cached = true;
            frame.wait_ends_at = Some(time + CACHED_FRAME_WAIT);
        }
    }

    pub fn record_stage(&mut self, serial: Serial, stage: PresentStages, time: Time) {
        let Some(frame) = find_frame(&mut self.queues, serial) else { return };
        if stage == PresentStages::QUEUE_OPERATIONS_END {
            frame.ready = Some(time);
        }
        if let Some(swapchain) = self.swapchains.get_mut(&frame.swapchain) {
            swapchain.timing_results.record_stage(serial, stage, time);
        }
    }

    pub fn record_outcome(&mut self, serial: Serial, outcome: PresentOutcome) {
        for queue in self.queues.values_mut() {
            let Some(position) = queue.iter().position(|frame| frame.serial == serial) else { continue };
            queue[position].outcome = Some(outcome);
            // Outcomes arrive in commit order, so an earlier frame without one was never committed.
            for earlier in queue.range_mut(..position) {
                earlier.outcome.get_or_insert(PresentOutcome::Discarded);
            }
        }
    }

    /// Completes, in order, the frames whose completion time is not after `now`.
    pub fn advance(&mut self, now: Time) {
        let is_due = |frame: &&QueuedFrame| frame.completion_time().is_some_and(|time| time <= now);
        for queue in self.queues.values_mut() {
            while let Some(frame) = queue.front().filter(is_due) {
                if let Some(swapchain) = self.swapchains.get_mut(&frame.swapchain) {
                    swapchain.complete(frame);
                }
                queue.pop_front();
            }
            if let Some(frame) = queue.front_mut()
                && frame.wait_ends_at.take_if(|time| *time <= now).is_some()
                && let Some(swapchain) = self.swapchains.get_mut(&frame.swapchain)
            {
                swapchain.completed_id = swapchain.completed_id.max(frame.present_id);
            }
        }
        self.queues.retain(|_, queue| !queue.is_empty());
    }

    /// When [`Self::advance`] will next complete a frame, or end its waits, if no further event arrives.
    pub fn next_completion_time(&self) -> Option<Time> {
        let first_frames = self.queues.values().filter_map(VecDeque::front);
        first_frames.filter_map(|frame| frame.completion_time().or(frame.wait_ends_at)).min()
    }

    /// The result of a wait for present `id`, or `None` if the wait must continue. Any completed id at
    /// or above `id` ends it:
    /// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkWaitForPresentKHR.html>
    pub fn present_wait_result(&self, key: SwapchainKey, id: u64) -> Option<Result<(), OutOfDate>> {
        match self.swapchains.get(&key) {
            Some(swapchain) if swapchain.completed_id >= id => Some(Ok(())),
            Some(swapchain) if !swapchain.out_of_date || swapchain.submitted_id >= id => None,
            _ => Some(Err(OutOfDate)),
        }
    }
}

fn find_frame(
    queues: &mut BTreeMap<SurfaceKey, VecDeque<QueuedFrame>>,
    serial: Serial,
) -> Option<&mut QueuedFrame> {
    queues.values_mut().flatten().find(|frame| frame.serial == serial)
}

#[cfg(test)]
mod tests;
