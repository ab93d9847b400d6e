//! What the modelled app can call: a clock, a GPU and a swapchain. A call that blocks runs the compositor meanwhile.

use std::collections::VecDeque;

use anyhow::{Context, Result};

use super::compositor::{Compositor, Output, Present};
use super::{START, Sink, System};
use crate::pacer::Feedback;
use crate::record::Entry;
use crate::scenario::inject::FaultKind;
use crate::scenario::workload::{Setup, Work, WorkGenerator};
use crate::scheduler::CommitOutcome;
use crate::timing::{Refresh, Span, Time};

/// No frame is free, and one that was would let an unthrottled app stop the clock.
const LEAST_CPU: Span = Span::from_micros(20);
/// Covers every frame that an app can have in flight or unshown.
const REMEMBERED: usize = 128;

/// When each of the last frames reached a stage, which they do in order. Frames count from 1.
pub struct Progress {
    times: [Time; REMEMBERED],
    count: u64,
}

impl Progress {
    pub fn new() -> Self {
        Self { times: [START; REMEMBERED], count: 0 }
    }

    pub fn push(&mut self, time: Time) {
        self.count += 1;
        self.times[self.count as usize % REMEMBERED] = time;
    }

    /// When the frame that is `back` before frame `id` got here. One from before the first always had.
    pub fn before(&self, id: u64, back: u32) -> Option<Time> {
        let id = id.saturating_sub(back.into());
        (id <= self.count).then(|| self.times[id as usize % REMEMBERED])
    }
}

pub struct World<'a> {
    pub now: Time,
    system: &'a System,
    images: u32,
    work_generator: WorkGenerator<'a>,
    compositor: Compositor<'a>,
    outputs: VecDeque<(Output, Time)>,
    sink: Sink<'a>,
    presented: u64,
    /// Submissions that wait for their image: when they came, and their cost.
    gpu_queue: VecDeque<(Time, Span)>,
    rendered: Progress,
    /// When the compositor was done with the frame before each: it took or discarded this one.
    answered: Progress,
    /// Timing records, and when each reaches the app.
    feedback: VecDeque<(Feedback, Time)>,
}

impl<'a> World<'a> {
    pub fn new<'sink: 'a>(setup: &'a Setup, system: &'a System, sink: Sink<'sink>) -> Self {
        Self {
            now: START,
            system,
            images: setup.images,
            work_generator: WorkGenerator::new(setup),
            compositor: Compositor::new(system, setup.present_mode, setup.seed),
            outputs: VecDeque::new(),
            sink,
            presented: 0,
            gpu_queue: VecDeque::new(),
            rendered: Progress::new(),
            answered: Progress::new(),
            feedback: VecDeque::new(),
        }
    }

    /// With the period as measured, which is what the layer gives.
    pub fn refresh(&self) -> Refresh {
        let clock = self.compositor.clock();
        Refresh { period: clock.grid().period, ..clock.refresh() }
    }

    /// The work of a frame that starts at `start`, faults included.
    pub fn work(&mut self, start: Time) -> Result<Work> {
        let Work { cpu, gpu } = self.work_generator.next(start - START);
        let cpu = cpu.max(LEAST_CPU) + self.suffer(FaultKind::SlowCpu, start)?.unwrap_or_default();
        Ok(Work { cpu, gpu: gpu + self.suffer(FaultKind::SlowGpu, start)?.unwrap_or_default() })
    }

    /// Records the fault and returns its amount, if it strikes.
    pub fn suffer(&mut self, kind: FaultKind, time: Time) -> Result<Option<Span>> {
        self.compositor
            .inject(kind, time)
            .map(|(delay, fault)| (self.sink)(&fault).map(|()| delay))
            .transpose()
    }

    pub fn sleep_until(&mut self, time: Time) -> Result<()> {
        while let Some(wake) = self.compositor.next_wake().filter(|&wake| wake <= time) {
            self.wake_compositor(wake)?;
        }
        self.now = self.now.max(time);
        Ok(())
    }

    /// `vkWaitForPresentKHR`.
    pub fn wait_for_present(&mut self, id: Option<u64>) -> Result<()> {
        let early = self.system.latch_early;
        id.map_or(Ok(()), |id| self.wait(|world| Some(world.answered.before(id, 0)? + early)))
    }

    /// Blocks until fewer than `in_flight` frames are unfinished on the GPU.
    pub fn wait_for_slot(&mut self, in_flight: u32) -> Result<()> {
        self.wait(|world| world.rendered.before(world.presented + 1, in_flight))
    }

    /// Returns when it was called.
    pub fn acquire(&mut self) -> Result<Time> {
        let called = self.now;
        if !self.system.async_acquire {
            self.wait(|world| world.image_free(world.presented + 1))?;
        }
        Ok(called)
    }

    /// Submits `gpu` of work and presents.
    pub fn present(&mut self, present: Present, gpu: Span) {
        self.presented += 1;
        self.compositor.present(present, self.now);
        self.gpu_queue.push_back((self.now, gpu));
        self.run_gpu();
    }

    pub fn next_feedback(&mut self) -> Option<Feedback> {
        self.feedback.front().filter(|(_, arrival)| *arrival <= self.now)?;
        self.feedback.pop_front().map(|(feedback, _)| feedback)
    }

    pub fn finish(mut self) -> Result<Time> {
        self.wait_for_present(Some(self.presented))?;
        Ok(self.now)
    }

    /// One image is always on the display, so the others go round.
    fn image_free(&self, id: u64) -> Option<Time> {
        self.answered.before(id, self.images - 1)
    }

    fn run_gpu(&mut self) {
        while let Some(&(submitted, cost)) = self.gpu_queue.front() {
            let id = self.rendered.count + 1;
            let Some(free) = self.image_free(id).zip(self.rendered.before(id, 1)) else { return };
            let done = submitted.max(free.0).max(free.1) + cost;
            self.gpu_queue.pop_front();
            self.rendered.push(done);
            self.compositor.signal_at(done);
        }
    }

    /// Blocks until `when` knows a time, and then until that time.
    fn wait(&mut self, when: impl Fn(&Self) -> Option<Time>) -> Result<()> {
        loop {
            if let Some(time) = when(self) {
                return self.sleep_until(time);
            }
            let wake =
                self.compositor.next_wake().context("the simulation stalled, which is a bug in flipscope")?;
            self.wake_compositor(wake)?;
        }
    }

    fn wake_compositor(&mut self, time: Time) -> Result<()> {
        self.compositor.wake(time, &mut self.outputs);
        while let Some((output, time)) = self.outputs.pop_front() {
            let entry = match output {
                Output::Entry(entry) => entry,
                Output::Completion(answer) => {
                    self.answered.push(time);
                    if let CommitOutcome::Shown(shown) = answer.outcome {
                        let (Present { id, busy, .. }, early) = (answer.payload.0, self.system.latch_early);
                        let feedback =
                            Feedback::new(id, shown.time + early, shown.earliest_time + early, shown.margin);
                        self.feedback
                            .push_back((feedback.with_busy(busy), time + early + self.system.feedback_delay));
                    }
                    Entry::Frame(self.compositor.record(&answer, time))
                }
            };
            (self.sink)(&entry)?;
        }
        self.run_gpu();
        Ok(())
    }
}
