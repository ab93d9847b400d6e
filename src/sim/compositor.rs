//! The simulated compositor: the real scheduler, driven with a simulated display and injected faults.

use std::collections::VecDeque;

use super::{START, SURFACE, SystemConfig};
use crate::layer::logic::{DEFAULT_SNAP, DisplayClock, PresentTarget, map_target};
use crate::record::{Entry, Frame, FrameType, Mode, ModeChange, Path, PathReason};
use crate::scenario::inject::{FaultKind, Injector};
use crate::scheduler::{
    Commit, CommitId, Completion, PageFlip, Scheduler, SimulatedDisplay, Step, Target, VblankClock,
};
use crate::timing::{Msc, PresentMode, Refresh, Span, Time};

/// A frame as the app presents it, with its target and its own timestamps.
#[derive(Clone, Copy, Debug)]
pub struct AppFrame {
    pub id: u64,
    pub target: Option<Time>,
    pub acquire_begin: Time,
    pub acquire: Time,
    /// A generated frame has none.
    pub input: Option<Time>,
    pub animation: Time,
    pub present: Time,
    /// For a pacing thread, its last present. It has used no CPU time since, as the layer would report.
    pub idle_since: Option<Time>,
    /// The compositor does not use this. It comes back with the completion, for the pacer's feedback.
    pub busy: Span,
}

#[allow(clippy::large_enum_variant, reason = "nearly every output is a completion")]
pub enum CompositorOutput {
    Completion(Completion<AppFrame>),
    Entry(Box<Entry>),
}

pub struct SimulatedCompositor<'a> {
    config: &'a SystemConfig,
    present_mode: PresentMode,
    scheduler: Scheduler<AppFrame>,
    display: SimulatedDisplay,
    mode: Mode,
    injector: Injector,
    /// The compositor's time, which is ahead of the app's while it composes.
    pub now: Time,
    timer: Option<Time>,
    /// The pending flip, and when its event reaches the compositor.
    pending_flip: Option<(PageFlip, Time)>,
    /// Frames that the app has presented and that the scheduler has not been given yet.
    presents: VecDeque<AppFrame>,
    /// The commits whose rendering has not finished, oldest first.
    unsignalled: VecDeque<CommitId>,
    /// When the GPU finishes each frame, oldest first.
    signal_times: VecDeque<Time>,
}

impl<'a> SimulatedCompositor<'a> {
    pub fn new(config: &'a SystemConfig, present_mode: PresentMode, seed: u64) -> Self {
        let injector = Injector::new(&config.injections, seed, START);
        let display = SimulatedDisplay::new(config.mode.refresh, Msc(1), START).with_tick(config.mode.tick);
        let display = injector.apply_to(display);
        Self {
            config,
            present_mode,
            scheduler: Scheduler::new(display.timing(), config.latch_lead, START),
            display,
            mode: config.mode,
            injector,
            now: START,
            timer: None,
            pending_flip: None,
            presents: VecDeque::new(),
            unsignalled: VecDeque::new(),
            signal_times: VecDeque::new(),
        }
    }

    pub fn clock(&self) -> &VblankClock {
        self.scheduler.clock()
    }

    /// If a fault of this kind occurs now, returns its delay and the entry that records it.
    pub fn inject(&mut self, kind: FaultKind, now: Time) -> Option<(Span, Entry)> {
        self.injector.inject(kind, self.mode.tick.unwrap_or(self.mode.refresh.period), now)
    }

    pub fn present(&mut self, frame: AppFrame) {
        self.presents.push_back(frame);
    }

    /// Sets when the oldest frame that has no such time yet finishes rendering.
    pub fn signal_at(&mut self, time: Time) {
        self.signal_times.push_back(time);
    }

    /// The time of the next present, fence signal, flip event or timer.
    pub fn next_wake(&self) -> Option<Time> {
        let present = self.presents.front().map_or(Time::MAX, |frame| frame.present);
        let signal = self.signal_times.front().copied().unwrap_or(Time::MAX);
        let flip_event = self.pending_flip.map_or(Time::MAX, |(_, event_time)| event_time);
        let time = present.min(signal).min(flip_event).min(self.timer.unwrap_or(Time::MAX));
        (time < Time::MAX).then(|| time.max(self.now))
    }

    /// Runs one iteration of the event loop, and appends each output with the time at which it happened.
    pub fn wake(&mut self, now: Time, outputs: &mut VecDeque<(CompositorOutput, Time)>) {
        self.now = now;
        self.dispatch_events();
        loop {
            match self.scheduler.poll(now) {
                Step::Apply { .. } | Step::Skip { .. } => {}
                Step::Complete(completion) => {
                    outputs.push_back((CompositorOutput::Completion(completion), now))
                }
                Step::QueryVblank => {
                    self.scheduler.vblank_queried(Some(self.display.latest_vblank(now)), now)
                }
                Step::Latch => {
                    // A change of rate invalidates the decision to latch, so the scheduler is asked again.
                    let rate_changed = self.apply_rate_change(outputs);
                    if !rate_changed {
                        self.latch(outputs);
                        return;
                    }
                }
                Step::Sleep(timer) => {
                    self.timer = timer;
                    return;
                }
            }
        }
    }

    /// Passes the flip event, the commits and the fence signals that are due to the scheduler.
    fn dispatch_events(&mut self) {
        let now = self.now;
        if let Some((flip, _)) = self.pending_flip.take_if(|(_, event_time)| *event_time <= now) {
            self.scheduler.flipped(flip);
        }
        while let Some(&frame) = self.presents.front().filter(|frame| frame.present <= now) {
            self.presents.pop_front();
            let pixels = u64::from(self.mode.width) * u64::from(self.mode.height);
            let target =
                frame.target.map_or(Target::None, |time| self.commit_target(time - self.config.latch_early));
            let commit = Commit { target, fenced: true, ..Commit::frame(self.present_mode, pixels) };
            self.unsignalled.push_back(self.scheduler.commit(SURFACE, commit, frame, now));
        }
        while self.signal_times.front().is_some_and(|&time| time <= now) {
            self.signal_times.pop_front();
            if let Some(commit_id) = self.unsignalled.pop_front() {
                self.scheduler.fence_signalled(SURFACE, commit_id, now);
            }
        }
    }

    /// The target that the Vulkan layer would send for a desired present time.
    fn commit_target(&self, time: Time) -> Target {
        let clock = self.clock();
        let display_clock = DisplayClock {
            epoch: clock.epoch(),
            grid: clock.grid(),
            nominal_period: clock.refresh().period,
            variable: clock.refresh().is_variable(),
            has_ticks: clock.tick().is_some(),
        };
        let target = map_target(PresentTarget::At { time, nearest: false }, display_clock, DEFAULT_SNAP);
        // Until the clock has seen a vblank its phase is a guess, so only the time is used.
        let mapped = target.vblank.filter(|_| clock.is_anchored());
        Target::Time { time, tolerance: target.tolerance, mapped }
    }

    /// Applies an injected change of the refresh rate if one is due, and returns whether it did.
    fn apply_rate_change(&mut self, outputs: &mut VecDeque<(CompositorOutput, Time)>) -> bool {
        let Some((period, fault)) = self.injector.take_rate_change(self.now) else { return false };
        (self.mode.refresh, self.mode.tick) = (Refresh::fixed(period), None);
        self.display.set_refresh(self.mode.refresh, self.now);
        self.scheduler.reconfigure(self.display.timing(), self.now);
        let change = Entry::Mode(ModeChange { time: self.now, mode: self.mode });
        outputs.extend([fault, change].map(|entry| (CompositorOutput::Entry(entry.into()), self.now)));
        true
    }

    /// As [`Self::inject`], at the compositor's time and with the entry appended to `outputs`.
    fn inject_and_record(
        &mut self,
        kind: FaultKind,
        outputs: &mut VecDeque<(CompositorOutput, Time)>,
    ) -> Option<Span> {
        let (delay, fault) = self.inject(kind, self.now)?;
        outputs.push_back((CompositorOutput::Entry(fault.into()), self.now));
        Some(delay)
    }

    /// Latches, composes and submits a flip.
    fn latch(&mut self, outputs: &mut VecDeque<(CompositorOutput, Time)>) {
        let wake_delay = self.inject_and_record(FaultKind::LateWake, outputs).unwrap_or_default();
        self.now += wake_delay;
        self.scheduler.latch(self.now);
        let compose_delay = self.inject_and_record(FaultKind::SlowCompose, outputs).unwrap_or_default();
        self.now += self.config.compose + compose_delay;
        let submit = self.scheduler.composed(false, |_| true, self.now);
        if let Some(submit) = submit {
            let missed = self.inject_and_record(FaultKind::MissedFlip, outputs).is_some();
            let flip = self.display.flip(self.now, submit.tear, missed.into());
            let event_delay = self.inject_and_record(FaultKind::LateFeedback, outputs).unwrap_or_default();
            self.pending_flip = Some((flip, flip.time + event_delay));
            self.scheduler.submitted(self.now);
        }
        self.timer = Some(self.now);
    }

    /// The recording's entry for a frame that completed at `now`.
    pub fn frame_record(&self, completion: &Completion<AppFrame>, now: Time) -> Frame {
        let app_frame = completion.payload;
        let stamps = Frame {
            index: app_frame.id - 1,
            present_id: Some(app_frame.id),
            mode: self.present_mode,
            acquire_begin: Some(app_frame.acquire_begin),
            acquire: Some(app_frame.acquire),
            frame_type: if app_frame.input.is_some() { FrameType::Application } else { FrameType::Generated },
            cpu_start: app_frame.idle_since,
            cpu_time: app_frame.idle_since.and(Some(Span::ZERO)),
            input: app_frame.input,
            animation: Some(app_frame.animation),
            present: Some(app_frame.present),
            ..Frame::default()
        };
        let frame = stamps.with_completion(completion, now);
        // The scheduler runs `latch_early` ahead of the display, so its times are shifted to the display's.
        let early = self.config.latch_early;
        Frame {
            scanline: frame
                .flip
                .filter(|_| frame.torn)
                .map(|time| self.display.scanline(time, self.mode.height)),
            path: frame.flip.map(|_| Path::Composed),
            path_reason: frame.flip.map(|_| PathReason::Backend),
            flip: frame.flip.map(|time| time + early),
            target_time: frame.target_time.map(|time| time + early),
            lead: frame.lead.map(|lead| lead + early),
            guard: frame.guard.map(|guard| guard + early),
            answered: now + early,
            ..frame
        }
    }
}
