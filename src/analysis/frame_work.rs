//! Divides the time that an app took over a frame into parts, and finds the reason for a late one.

use super::process_history::ProcessHistory;
use super::surface_history::SpanWindow;
use super::thread_activity::{Activity, StallActivity};
use super::{Explanation, NOISE, Reason};
use crate::record::{CallKind, Calls, Frame, StartSource};
use crate::timing::{Span, Time};

const STEADY_SAMPLE_WINDOW: Span = Span::from_millis(250);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    Pipeline,
    Memory,
    GpuWait,
    Swapchain,
    Computing,
    Starved,
    /// What is left, without the waits for the display. With the thread's CPU time known, it waited for something
    /// else in this time. Only samples can say more.
    Rest,
}

impl Part {
    const ALL: [Self; 7] = [
        Self::Pipeline,
        Self::Memory,
        Self::GpuWait,
        Self::Swapchain,
        Self::Computing,
        Self::Starved,
        Self::Rest,
    ];

    fn of(kind: CallKind) -> Self {
        match kind {
            CallKind::Pipeline => Self::Pipeline,
            CallKind::Memory => Self::Memory,
            CallKind::GpuWait => Self::GpuWait,
            CallKind::Swapchain => Self::Swapchain,
        }
    }

    fn reason(self) -> Reason {
        match self {
            Self::Pipeline => Reason::PipelineCompile,
            Self::Memory => Reason::Allocation,
            Self::GpuWait => Reason::GpuWait,
            Self::Swapchain => Reason::SwapchainRebuild,
            Self::Computing => Reason::Computing,
            Self::Starved => Reason::Starved,
            Self::Rest => Reason::Unknown,
        }
    }
}

impl From<Activity> for Reason {
    fn from(activity: Activity) -> Self {
        match activity {
            Activity::Computing => Self::Computing,
            Activity::Starved => Self::Starved,
            Activity::Io => Self::Io,
            Activity::Sleeping => Self::Sleeping,
            Activity::Blocked | Activity::Polling => Self::Blocked,
            Activity::Unknown => Self::Unknown,
        }
    }
}

/// The time from one present to the next, on the thread that presents.
#[derive(Clone, Copy, Debug)]
pub struct FrameWork {
    pub since: Time,
    pub until: Time,
    /// Until then, earlier frames were still on their way to the display, so the app may have had to wait for them.
    pub queue_busy_until: Time,
    pub thread: Option<u32>,
    /// The frame's index.
    pub frame_count: u64,
    /// Whether the layer measured the thread's CPU time.
    pub is_accounted: bool,
    /// When the thread's last wait for the GPU ended.
    pub gpu_wait_end: Option<Time>,
    rebuilt_swapchain: bool,
    parts: [Span; Part::ALL.len()],
}

/// The parts of a surface's recent frames.
#[derive(Clone, Copy, Default)]
pub struct UsualWork([SpanWindow; Part::ALL.len()]);

impl UsualWork {
    pub fn push(&mut self, work: &FrameWork) {
        self.0.iter_mut().zip(work.parts).for_each(|(window, time)| window.push(time));
    }

    pub fn median(&self, part: Part) -> Span {
        self.0[part as usize].median().unwrap_or_default()
    }
}

/// How much of the time in `calls` lies between the two moments.
fn busy_between(calls: &Calls, since: Time, until: Time) -> Span {
    let length = calls.end - calls.begin;
    let overlap = (calls.end.min(until) - calls.begin.max(since)).max(Span::ZERO);
    if overlap >= length {
        calls.busy.min(overlap)
    } else {
        calls.busy.mul_f64(overlap.as_secs_f64() / length.as_secs_f64())
    }
}

impl FrameWork {
    /// `last_commit` is that of the surface's previous frame.
    pub fn of(frame: &Frame, last_commit: Time, queue_busy_until: Time, process: &ProcessHistory) -> Self {
        let until = frame.presented();
        let since = frame.cpu_start.unwrap_or(last_commit).min(until);
        let mut work = Self {
            since,
            until,
            queue_busy_until,
            thread: frame.thread,
            frame_count: frame.index,
            is_accounted: frame.cpu_time.is_some(),
            gpu_wait_end: None,
            rebuilt_swapchain: false,
            parts: Default::default(),
        };
        for calls in process.calls_after(since).filter(|calls| calls.begin < until) {
            work.rebuilt_swapchain |= calls.kind == CallKind::Swapchain;
            if Some(calls.thread) == frame.thread {
                work.parts[Part::of(calls.kind) as usize] += busy_between(calls, since, until);
                work.gpu_wait_end =
                    work.gpu_wait_end.max((calls.kind == CallKind::GpuWait).then_some(calls.end));
            }
        }
        let cpu_in_calls = work.part(Part::Pipeline) + work.part(Part::Memory) + work.part(Part::Swapchain);
        work.parts[Part::Computing as usize] =
            (frame.cpu_time.unwrap_or_default() - cpu_in_calls).max(Span::ZERO);
        work.parts[Part::Starved as usize] = frame.runqueue_time.unwrap_or_default();

        let in_acquire = frame.acquire_begin.zip(frame.acquire);
        let in_present_wait =
            (frame.source_of_start() == StartSource::PresentWait).then(|| (since, frame.start()));
        let for_display = |(begin, end): (Time, Time)| end.min(queue_busy_until + NOISE) - begin.max(since);
        let known = [in_acquire, in_present_wait].into_iter().flatten().map(for_display).chain(work.parts);
        let rest = known.fold(until - since, |rest, time| rest - time.max(Span::ZERO));
        work.parts[Part::Rest as usize] = rest.max(Span::ZERO);
        work
    }

    pub fn length(&self) -> Span {
        self.until - self.since
    }

    pub fn part(&self, part: Part) -> Span {
        self.parts[part as usize]
    }

    /// The time in which the thread worked or waited for a CPU.
    pub fn cpu_side(&self) -> Span {
        let parts = [Part::Pipeline, Part::Memory, Part::Swapchain, Part::Computing, Part::Starved];
        parts.into_iter().fold(Span::ZERO, |sum, part| sum + self.part(part))
    }

    /// Leaves out the time before `time`, in which the app was idle.
    pub fn after_idling_until(mut self, time: Time) -> Self {
        let rest = &mut self.parts[Part::Rest as usize];
        *rest = (*rest - (time - self.since)).max(Span::ZERO);
        Self { since: time, ..self }
    }

    /// The part that exceeds its usual time by most decides. In a steady overload none does, and the largest decides.
    pub fn explain(
        &self,
        usual: &UsualWork,
        process: &ProcessHistory,
        pid: Option<u32>,
        period: Span,
    ) -> Explanation {
        let largest = |time_of: &dyn Fn(Part) -> Span, at_least: Span| {
            let times = Part::ALL.map(|part| (part, time_of(part)));
            times.into_iter().max_by_key(|&(_, time)| time).filter(|&(_, time)| time >= at_least)
        };
        let unusual = largest(&|part| self.part(part) - usual.median(part), (period / 8).max(NOISE));
        // Work that fits into a refresh is not to blame, even if it takes longer than the wait for the GPU.
        let fits = self.cpu_side() + self.part(Part::Rest) < period;
        let gpu_wait =
            Some((Part::GpuWait, self.part(Part::GpuWait))).filter(|&(_, time)| fits && time >= NOISE);
        let decisive = unusual.or(gpu_wait).or_else(|| largest(&|part| self.part(part), period / 4));
        let (reason, amount) =
            decisive.map_or((Reason::Unknown, Span::ZERO), |(part, time)| (part.reason(), time));
        let Self { since, until, thread, .. } = *self;
        let mut found = Explanation { reason, amount, pid, thread, on_other_thread: false, since, until };
        // In a steady overload a frame has few samples of its own, and those of the frames before it say the same.
        let sampled_since = if unusual.is_some() { since } else { since - STEADY_SAMPLE_WINDOW };
        match decisive {
            Some((Part::Rest, _)) => self.explain_rest(&mut found, process, sampled_since, period),
            // Reading a file that is cached takes CPU time.
            Some((Part::Computing, _)) => {
                let uses_cpu = |activity| matches!(activity, Activity::Computing | Activity::Io);
                let holder =
                    self.activity(process, sampled_since).held_up_by(thread, self.frame_count, uses_cpu);
                found.reason = holder.map_or(reason, |holder| holder.activity.into());
            }
            _ => {}
        }
        // The app's own work on what depends on the swapchain is part of rebuilding it.
        let may_be_rebuild = [Reason::Computing, Reason::Allocation, Reason::GpuWait, Reason::Unknown];
        if self.rebuilt_swapchain && may_be_rebuild.contains(&found.reason) {
            found.reason = Reason::SwapchainRebuild;
            found.amount = found.amount.max(self.part(Part::Swapchain));
        }
        found
    }

    /// Whether the presenting thread was in a timed call at that time.
    pub fn is_in_call(&self, time: Time, process: &ProcessHistory) -> bool {
        process.calls_after(time).any(|calls| Some(calls.thread) == self.thread && calls.begin <= time)
    }

    fn activity<'a>(&self, process: &'a ProcessHistory, since: Time) -> StallActivity<'a> {
        StallActivity::new(process.samples_between(since, self.until), |sample| {
            !self.is_in_call(sample.time, process)
        })
    }

    fn explain_rest(
        &self,
        found: &mut Explanation,
        process: &ProcessHistory,
        sampled_since: Time,
        period: Span,
    ) {
        // A thread that is busy with timed calls holds up the frame only if those calls do, which is decided below.
        let makes_calls = |thread| {
            let calls = process.calls_after(self.since).filter(|calls| calls.thread == thread);
            calls.fold(Span::ZERO, |sum, calls| sum + busy_between(calls, self.since, self.until)) * 2
                >= self.length()
        };
        let activity = self.activity(process, sampled_since).without_helpers(self.thread, makes_calls);
        let could_be_rest = |activity| !self.is_accounted || activity != Activity::Computing;
        let held_up_by = activity.held_up_by(self.thread, self.frame_count, could_be_rest);
        if let Some(holder) = held_up_by {
            found.reason = holder.activity.into();
            (found.thread, found.on_other_thread) = (Some(holder.thread), holder.is_other_thread);
        }
        let only_waited = found.on_other_thread
            || matches!(found.reason, Reason::Blocked | Reason::Sleeping | Reason::Unknown);
        if let Some(calls) = self.calls_waited_for(process, found.amount, period).filter(|_| only_waited) {
            found.reason = Part::of(calls.kind).reason();
            (found.thread, found.on_other_thread) = (Some(calls.thread), true);
        }
    }

    /// Another thread's calls that filled at least half of `wait`, and ended just before the frame went on. Calls that
    /// merely ran at the same time go on afterwards, or end at some other moment.
    fn calls_waited_for(&self, process: &ProcessHistory, wait: Span, period: Span) -> Option<Calls> {
        let others = process.calls_after(self.since).filter(|calls| Some(calls.thread) != self.thread);
        let may_end_from = self.until - self.cpu_side() - (wait / 8).max(period).min(wait / 2);
        let ended_in_time = others.clone().filter(|calls| (may_end_from..self.until).contains(&calls.end));
        ended_in_time.copied().find(|last| {
            let alike = others.clone().filter(|calls| (calls.thread, calls.kind) == (last.thread, last.kind));
            let goes_on = |after: Span| {
                alike.clone().any(|next| {
                    next.end > last.end && (Span::ZERO..=after).contains(&(next.begin - last.end))
                })
            };
            let total =
                alike.clone().fold(Span::ZERO, |sum, calls| sum + busy_between(calls, self.since, last.end));
            // A worker may go straight on to its next job, so one long call counts even if more follow.
            let is_one_long_call = last.busy * 2 >= wait && last.busy == last.end - last.begin;
            if is_one_long_call { !goes_on(Span::ZERO) } else { total * 2 >= wait && !goes_on(period) }
        })
    }
}
