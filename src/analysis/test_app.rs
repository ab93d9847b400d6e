//! A scripted app for tests, on the 100 Hz display of [`test_frames`](super::test_frames). It makes the entries that the
//! layer and the sampler would.

use super::test_frames::{at, desktop_frame, header, ms};
use super::{Analyser, FrameAnalysis, Pattern, PatternFinder, Reason};
use crate::record::{CallKind, Calls, Entry, Frame, Input, Sample, Surface, ThreadSample, ThreadState};
use crate::timing::{PresentMode, Span, Time};

pub const PID: u32 = 40;
/// The main thread, whose id is the process's.
pub const MAIN: u32 = PID;
pub const SECOND: u32 = PID + 1;

/// What a thread does, for a time in milliseconds.
#[derive(Clone, Copy, Debug)]
pub enum Step {
    Compute(f64),
    Starve(f64),
    /// Reads a file from the page cache.
    Copy(f64),
    /// Moves 100 MB a second, in the kernel if the flag is set.
    CopySlowly(f64, bool),
    Wait(ThreadState, f64),
    Call(CallKind, f64),
}

pub struct TestApp {
    pub entries: Vec<Entry>,
    pub has_layer: bool,
    /// The thread that takes the steps and presents.
    pub presenter: u32,
    /// What the other thread does meanwhile, and whether it wakes for each frame.
    pub other: (ThreadState, bool),
    /// How many frames can await their flip.
    pub max_queued: usize,
    /// How long after its present a frame is ready.
    pub gpu_time: Span,
    pub now: Time,
    threads: [ThreadSample; 2],
    flips: Vec<u64>,
    last_present: Time,
}

impl TestApp {
    /// An app that has shown 40 frames at the full rate.
    pub fn steady(has_layer: bool) -> Self {
        let mut app = Self::new(has_layer);
        app.frames(40, &[Step::Compute(2.0)]);
        app
    }

    pub fn new(has_layer: bool) -> Self {
        let surface = Surface {
            app: "game".to_owned(),
            pid: Some(PID),
            images: has_layer.then_some(2),
            ..Surface::default()
        };
        Self {
            entries: vec![Entry::Surface(surface)],
            has_layer,
            presenter: MAIN,
            other: (ThreadState::Blocked, false),
            max_queued: 1,
            gpu_time: Span::ZERO,
            now: at(100.0),
            threads: [MAIN, SECOND].map(|id| ThreadSample { id, ..ThreadSample::default() }),
            flips: Vec::new(),
            last_present: at(100.0),
        }
    }

    fn own(&mut self) -> &mut ThreadSample {
        &mut self.threads[usize::from(self.presenter != MAIN)]
    }

    /// Takes the steps without presenting, and samples the threads each millisecond once a frame is overdue.
    pub fn run(&mut self, steps: &[Step]) {
        for &step in steps {
            let (state, millis) = match step {
                Step::Compute(millis)
                | Step::Starve(millis)
                | Step::Copy(millis)
                | Step::CopySlowly(millis, _) => (ThreadState::Running, millis),
                Step::Wait(state, millis) => (state, millis),
                Step::Call(CallKind::GpuWait, millis) => (ThreadState::Polling, millis),
                Step::Call(_, millis) => (ThreadState::Running, millis),
            };
            let (begin, end) = (self.now, self.now + ms(millis));
            self.own().state = state;
            self.own().sleeps += u64::from(state != ThreadState::Running);
            while self.now < end {
                self.advance(
                    step,
                    (end - self.now).min(ms(((self.now - begin).as_millis_f64() / 8.0).max(1.0))),
                );
            }
            if let Step::Call(kind, _) = step {
                self.calls(self.presenter, kind, begin, end);
            }
        }
    }

    fn advance(&mut self, step: Step, time: Span) {
        self.now += time;
        let own = self.own();
        match step {
            Step::Starve(_) => own.runqueue_time += time,
            _ if own.state == ThreadState::Running => own.cpu_time += time,
            _ => {}
        }
        own.io_bytes += match step {
            Step::Copy(_) => time.as_nanos().unsigned_abs() * 2,
            Step::CopySlowly(..) => time.as_nanos().unsigned_abs() / 10,
            _ => 0,
        };
        own.system_time += if let Step::CopySlowly(_, true) = step { time } else { Span::ZERO };
        let other = &mut self.threads[usize::from(self.presenter == MAIN)];
        other.state = self.other.0;
        other.cpu_time += if other.state == ThreadState::Running { time } else { Span::ZERO };
        let last_flip = at(self.flips.last().map_or(0.0, |&msc| msc as f64 * 10.0));
        if self.now - self.last_present > ms(12.5) && self.now > last_flip {
            self.entries.push(Entry::Sample(Sample {
                pid: PID,
                time: self.now,
                threads: self.threads.to_vec(),
            }));
        }
    }

    pub fn calls(&mut self, thread: u32, kind: CallKind, begin: Time, end: Time) {
        if self.has_layer {
            self.entries.push(Entry::Calls(Calls { pid: PID, thread, kind, begin, end, busy: end - begin }));
        }
    }

    pub fn input(&mut self) {
        self.entries.push(Entry::Input(Input { time: self.now, delivered: self.now, ..Input::default() }));
    }

    /// Takes the steps `before`, waits for an image, takes the steps `after`, and presents.
    pub fn frame_around_acquire(&mut self, before: &[Step], after: &[Step]) {
        let ThreadSample { cpu_time, runqueue_time, .. } = *self.own();
        self.run(before);
        let acquire_begin = self.now;
        let image_free = self.flips.iter().rev().nth(self.max_queued - 1);
        self.now = self.now.max(image_free.map_or(Time::ZERO, |&msc| at(msc as f64 * 10.0)));
        let acquire = self.now;
        self.run(after);

        let ready = self.now + self.gpu_time;
        let first_vblank = ((ready + ms(1.0)) - Time::ZERO).as_nanos().unsigned_abs().div_ceil(10_000_000);
        let msc = first_vblank.max(self.flips.last().map_or(0, |last| last + 1));
        let mut frame =
            Frame { commit: self.now, ready: Some(ready), ..desktop_frame(self.flips.len() as u64, msc) };
        if self.has_layer {
            frame = Frame {
                mode: PresentMode::Fifo,
                acquire_begin: Some(acquire_begin),
                acquire: Some(acquire),
                present: Some(self.now),
                swapchain: Some(0xabc),
                thread: Some(self.presenter),
                cpu_start: Some(self.last_present),
                cpu_time: Some(self.own().cpu_time - cpu_time),
                runqueue_time: Some(self.own().runqueue_time - runqueue_time),
                first_submit: Some(match after.last() {
                    Some(&Step::Call(CallKind::GpuWait, millis)) => self.now - ms(millis),
                    _ => self.now,
                }),
                ..frame
            };
        }
        self.entries.push(Entry::Frame(frame));
        self.flips.push(msc);
        // No real present takes exactly as long as the last.
        self.now += Span::from_micros(10 + (self.flips.len() as i64 * 37) % 50);
        self.last_present = self.now;
        self.own().sleeps += 1;
        self.threads[usize::from(self.presenter == MAIN)].sleeps += u64::from(self.other.1);
    }

    /// A frame whose steps come after acquire.
    pub fn frame(&mut self, steps: &[Step]) {
        self.frame_around_acquire(&[], steps);
    }

    pub fn frames(&mut self, count: usize, steps: &[Step]) {
        (0..count).for_each(|_| self.frame(steps));
    }

    /// Frames at a steady rate, between which the app waits in `state`.
    pub fn frames_by_timer(&mut self, count: usize, fps: f64, state: ThreadState) {
        let start = self.now;
        for frame in 1..=count {
            let wait = (start + ms(frame as f64 * 1e3 / fps) - self.now).as_millis_f64();
            self.frame_around_acquire(&[Step::Wait(state, wait)], &[Step::Compute(1.0)]);
        }
    }

    pub fn analyse(&self) -> Vec<(Frame, FrameAnalysis)> {
        let mut analyser = Analyser::new(&header());
        let analysed = self.entries.iter().filter_map(|entry| match (entry, analyser.push(entry)) {
            (Entry::Frame(frame), Some(analysis)) => Some((*frame, analysis)),
            _ => None,
        });
        analysed.collect()
    }

    pub fn reasons(&self) -> Vec<Reason> {
        self.analyse().iter().filter_map(|(_, analysis)| Some(analysis.reason?.reason)).collect()
    }

    pub fn patterns(&self) -> Vec<Pattern> {
        let mut finder = PatternFinder::default();
        self.analyse().iter().for_each(|(frame, analysis)| finder.push(frame, analysis));
        finder.patterns(Time::ZERO)
    }
}
