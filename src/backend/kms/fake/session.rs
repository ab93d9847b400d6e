//! The real scheduler, flipper and analysis on a fake device, with clients and composition reduced to their timing.

use std::fs::File;

use smithay::backend::allocator::{Format, Fourcc, Modifier};

use super::device::{FIRST_CLIENT_FRAMEBUFFER, FakeDevice, Fault, START};
use super::profiles::Profile;
use crate::analysis::{Analyser, Cause};
use crate::backend::kms::device::{FlipCommit, FlipDevice};
use crate::backend::kms::flipper::Flipper;
use crate::backend::kms::quirks::DriverQuirks;
use crate::backend::{BackendEvent, FlipReport};
use crate::record::{Entry, Fallback, Frame, Header, Mode, ModeChange};
use crate::scheduler::{Commit, FlipRequest, Scheduler, Step, SurfaceId};
use crate::timing::{Msc, Period, PresentMode, Refresh, Span, Time};

const APP: SurfaceId = 1;

pub fn fixed(hz: f64) -> Refresh {
    Refresh::fixed(Period::from_hz(hz))
}

pub fn variable(lowest_hz: f64, highest_hz: f64) -> Refresh {
    Refresh { longest: Some(Period::from_hz(lowest_hz)), ..fixed(highest_hz) }
}

impl FlipCommit {
    pub fn of(modifier: Modifier) -> Self {
        let format = Format { code: Fourcc::Xrgb8888, modifier };
        Self { framebuffer: 10, format, planes: Vec::new(), fence: None, damage: None, is_blocking: false }
    }
}

impl Flipper<FakeDevice> {
    pub fn fake(profile: Profile, refresh: Refresh, fault: Option<Fault>) -> Self {
        let device = FakeDevice::new(profile, refresh, fault);
        let quirks = DriverQuirks::of(profile.driver, device.blanking(), profile.can_tear());
        let mut flipper =
            Self::start(device, &FlipCommit::of(Modifier::I915_x_tiled), refresh, quirks, START).unwrap();
        flipper.device.flips.clear();
        flipper
    }

    /// Advances to the device's next event or the flipper's next wake-up, but no further than `limit`, and polls.
    pub fn step(&mut self, limit: Time) -> Vec<BackendEvent> {
        let now = self.device.wait(self.next_wakeup().map_or(limit, |wake| wake.min(limit)));
        let mut events = Vec::new();
        self.poll(now, &mut events).unwrap();
        events
    }
}

pub struct FakeSession {
    pub flipper: Flipper<FakeDevice>,
    pub header: Header,
    /// That of the buffers that are flipped.
    pub modifier: Modifier,
    /// How long after each latch the GPU finishes composing.
    pub gpu_time: Span,
    /// Whether the app's buffer could be scanned out, and whether the last one was.
    pub offers_scanout: bool,
    pub is_scanned_out: bool,
    pub late_fallbacks: Vec<Fallback>,
    /// Each of the app's frames, with the cause if it missed.
    pub frames: Vec<(Frame, Option<Cause>)>,
    pub last_report: Option<FlipReport>,
    pub scheduler: Scheduler<PresentMode>,
    analyser: Analyser,
    /// A flip that waits for the GPU, and until when.
    held: Option<(Time, FlipRequest)>,
    /// The arguments for `Scheduler::gpu_composed`.
    fence: Option<(Time, Option<Time>)>,
}

impl FakeSession {
    pub fn start(profile: Profile, refresh: Refresh, fault: Option<Fault>) -> Self {
        Self::new(Flipper::fake(profile, refresh, fault))
    }

    pub fn new(flipper: Flipper<FakeDevice>) -> Self {
        let (display, now) = (flipper.display(), flipper.device.now);
        let mode = Mode { width: 1920, height: 1080, refresh: display.refresh, tick: display.tick() };
        let mut header = Header::new("kms", flipper.timestamps(), mode, now);
        header.driver = Some(format!("{} 1.0.0", flipper.device.profile.driver));
        header.fallbacks = flipper.fallbacks();
        Self {
            flipper,
            modifier: Modifier::I915_x_tiled,
            gpu_time: Span::ZERO,
            offers_scanout: false,
            is_scanned_out: false,
            late_fallbacks: Vec::new(),
            frames: Vec::new(),
            last_report: None,
            scheduler: Scheduler::new(display, None, now),
            analyser: Analyser::new(&header),
            header,
            held: None,
            fence: None,
        }
    }

    pub fn now(&self) -> Time {
        self.flipper.device.now
    }

    /// What another program would read from the driver's counter.
    pub fn query_vblank(&mut self) -> Option<(Msc, Time)> {
        self.flipper.device.query_vblank().ok()
    }

    pub fn commit(&mut self, mode: PresentMode, not_before: Option<Time>) {
        self.scheduler.commit(APP, Commit { not_before, ..Commit::frame(mode, 1) }, mode, self.now());
    }

    /// Commits a frame, and runs until it has been answered.
    pub fn present(&mut self, mode: PresentMode, not_before: Option<Time>) -> Frame {
        self.commit(mode, not_before);
        self.run_until_frames(self.frames.len() + 1);
        self.frames[self.frames.len() - 1].0
    }

    pub fn run_until_frames(&mut self, count: usize) {
        while self.frames.len() < count {
            self.step(Time::MAX);
        }
    }

    pub fn run_until(&mut self, time: Time) {
        while self.now() < time {
            self.step(time);
        }
    }

    /// The causes of the frames that missed, from frame `first` on.
    pub fn causes_from(&self, first: usize) -> Vec<Cause> {
        self.frames[first..].iter().filter_map(|(_, cause)| *cause).collect()
    }

    fn step(&mut self, limit: Time) {
        let now = self.now();
        let clock = self.scheduler.clock();
        let (epoch, was_anchored) = (clock.epoch(), clock.is_anchored());
        if let Some((_, request)) = self.held.take_if(|(until, _)| *until <= now) {
            self.submit(request, false);
        }
        match self.scheduler.poll(now) {
            Step::Apply { .. } | Step::Skip { .. } => {}
            Step::Complete(completion) if completion.surface == APP => {
                let frame = Frame {
                    index: self.frames.len() as u64,
                    mode: completion.payload,
                    timestamps: self.last_report.map(|report| report.timestamps),
                    ..Frame::default()
                };
                let frame = frame.with_completion(&completion, now);
                let miss = self.analyser.push(&Entry::Frame(frame)).and_then(|analysis| analysis.miss);
                self.frames.push((frame, miss.map(|miss| miss.cause)));
            }
            Step::Complete(_) => {}
            Step::QueryVblank => self.scheduler.vblank_queried(self.flipper.latest_vblank(now), now),
            Step::Latch => self.latch(now),
            Step::Sleep(wake) => {
                let wake =
                    [wake, self.held.map(|(until, _)| until)].into_iter().flatten().fold(limit, Time::min);
                self.flipper.step(wake).into_iter().for_each(|event| self.handle(event));
                assert!(self.now() < Time::MAX, "a frame is never answered");
            }
        }
        if was_anchored && self.scheduler.clock().epoch() != epoch {
            self.analyser.push(&Entry::Mode(ModeChange { time: self.now(), mode: self.header.mode }));
        }
    }

    fn latch(&mut self, now: Time) {
        self.scheduler.latch(now);
        let Some(request) = self.scheduler.composed(true, |_| true, now) else { return };
        let gpu_done = now + self.gpu_time;
        let is_handed_on = gpu_done > now && self.flipper.accepts_fence(request.tear);
        self.flipper.device.fence_time = gpu_done;
        self.fence = (gpu_done > now).then_some((gpu_done, (!is_handed_on).then_some(gpu_done)));
        if gpu_done > now && !is_handed_on {
            self.held = Some((gpu_done, request));
        } else {
            self.submit(request, is_handed_on);
        }
        self.scheduler.submitted(now);
    }

    fn submit(&mut self, request: FlipRequest, has_fence: bool) {
        let mut commit = FlipCommit::of(self.modifier);
        commit.fence = has_fence.then(|| File::open("/dev/null").unwrap().into());
        self.is_scanned_out =
            self.offers_scanout && self.flipper.device.test(FIRST_CLIENT_FRAMEBUFFER, &Vec::new());
        if self.is_scanned_out {
            commit.framebuffer = FIRST_CLIENT_FRAMEBUFFER;
        }
        self.flipper.submit(commit, request.tear, self.now()).unwrap();
    }

    fn handle(&mut self, event: BackendEvent) {
        match event {
            BackendEvent::Flipped(report) => {
                if let Some((signal_time, late_submit)) = self.fence.take() {
                    self.scheduler.gpu_composed(signal_time, late_submit);
                }
                self.last_report = Some(report);
                self.scheduler.flipped(report.flip);
            }
            BackendEvent::OutputChanged => self.scheduler.reconfigure(self.flipper.display(), self.now()),
            BackendEvent::CanTear(can_tear) => self.scheduler.set_can_tear(can_tear),
            BackendEvent::Fallback(fallback) => self.late_fallbacks.push(fallback),
            event => panic!("{event:?}"),
        }
    }
}
