//! The clock, GPU and swapchain that the simulated app calls. A blocking call runs the compositor meanwhile.

use std::collections::VecDeque;

use anyhow::{Context, Result};

use super::compositor::{AppFrame, CompositorOutput, SimulatedCompositor};
use super::{START, Sink, SystemConfig};
use crate::layer::logic::holds_an_image;
use crate::pacer::Feedback;
use crate::record::Entry;
use crate::scenario::inject::FaultKind;
use crate::scenario::workload::{AppSetup, FrameWork, WorkGenerator};
use crate::scheduler::CommitOutcome;
use crate::timing::{Period, Refresh, Span, Time};

/// The minimum CPU time of a frame. With none, an unthrottled app would keep virtual time from advancing.
const MIN_CPU_TIME: Span = Span::from_micros(20);
/// More than the number of frames that an app can have in flight or waiting to be shown.
const HISTORY_LEN: usize = 128;

/// The times at which the most recent frames reached one stage. Frames reach it in order, and count from 1.
pub struct StageTimes {
    times: [Time; HISTORY_LEN],
    count: u64,
}

impl StageTimes {
    pub fn new() -> Self {
        Self { times: [START; HISTORY_LEN], count: 0 }
    }

    pub fn push(&mut self, time: Time) {
        self.count += 1;
        self.times[self.count as usize % HISTORY_LEN] = time;
    }

    /// When frame `id - back` reached the stage, or `None` if it has not yet. A frame before the first one
    /// counts as having reached it.
    pub fn before(&self, id: u64, back: u32) -> Option<Time> {
        let id = id.saturating_sub(back.into());
        (id <= self.count).then(|| self.times[id as usize % HISTORY_LEN])
    }
}

/// Everything below the app, and the app's own time.
pub struct SimulatedSystem<'a> {
    pub now: Time,
    config: &'a SystemConfig,
    /// `None` if frames give their images up to newer ones, so that there is always one free.
    images: Option<u32>,
    work_generator: WorkGenerator<'a>,
    compositor: SimulatedCompositor<'a>,
    outputs: VecDeque<(CompositorOutput, Time)>,
    sink: Sink<'a>,
    presented: u64,
    /// The time and cost of each GPU submission that waits for its image.
    gpu_queue: VecDeque<(Time, Span)>,
    rendered: StageTimes,
    /// When each frame was shown or discarded, which is when the compositor releases an image.
    completed: StageTimes,
    /// Each timing record that the app has not read, and when it reaches the app.
    feedback: VecDeque<(Feedback, Time)>,
}

impl<'a> SimulatedSystem<'a> {
    pub fn new<'sink: 'a>(setup: &'a AppSetup, config: &'a SystemConfig, sink: Sink<'sink>) -> Self {
        let has_targets = setup.pacer(config.mode.refresh).uses_targets();
        Self {
            now: START,
            config,
            images: holds_an_image(setup.present_mode, has_targets).then_some(setup.images),
            work_generator: WorkGenerator::new(setup),
            compositor: SimulatedCompositor::new(config, setup.present_mode, setup.seed),
            outputs: VecDeque::new(),
            sink,
            presented: 0,
            gpu_queue: VecDeque::new(),
            rendered: StageTimes::new(),
            completed: StageTimes::new(),
            feedback: VecDeque::new(),
        }
    }

    /// The refresh timing with the measured period, which is what the layer reports.
    pub fn refresh(&self) -> Refresh {
        let clock = self.compositor.clock();
        Refresh { period: clock.period(), ..clock.refresh() }
    }

    pub fn tick(&self) -> Option<Period> {
        self.compositor.clock().tick()
    }

    /// The CPU and GPU time of a frame that starts at `start`, including injected faults.
    pub fn next_work(&mut self, start: Time) -> Result<FrameWork> {
        let FrameWork { cpu, gpu } = self.work_generator.next(start - START);
        let extra_cpu = self.inject_fault(FaultKind::SlowCpu, start)?.unwrap_or_default();
        let extra_gpu = self.inject_fault(FaultKind::SlowGpu, start)?.unwrap_or_default();
        Ok(FrameWork { cpu: cpu.max(MIN_CPU_TIME) + extra_cpu, gpu: gpu + extra_gpu })
    }

    /// If a fault of this kind occurs at `time`, records it and returns its amount.
    pub fn inject_fault(&mut self, kind: FaultKind, time: Time) -> Result<Option<Span>> {
        let Some((delay, fault)) = self.compositor.inject(kind, time) else { return Ok(None) };
        (self.sink)(&fault)?;
        Ok(Some(delay))
    }

    pub fn sleep_until(&mut self, time: Time) -> Result<()> {
        while let Some(wake) = self.compositor.next_wake().filter(|&wake| wake <= time) {
            self.wake_compositor(wake)?;
        }
        self.now = self.now.max(time);
        Ok(())
    }

    /// Blocks until frame `id` is shown or discarded, if there is an id.
    /// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkWaitForPresentKHR.html>
    pub fn wait_for_present(&mut self, id: Option<u64>) -> Result<()> {
        let Some(id) = id else { return Ok(()) };
        let early = self.config.latch_early;
        self.wait(|sim| Some(sim.completed.before(id, 0)? + early))
    }

    /// Blocks until fewer than `in_flight` frames are unfinished on the GPU.
    pub fn wait_for_gpu_slot(&mut self, in_flight: u32) -> Result<()> {
        self.wait(|sim| sim.rendered.before(sim.presented + 1, in_flight))
    }

    /// Blocks until an image is free, unless acquire is asynchronous.
    pub fn acquire(&mut self) -> Result<()> {
        if !self.config.async_acquire {
            self.wait(|sim| sim.image_free_time(sim.presented + 1))?;
        }
        Ok(())
    }

    /// Submits rendering that takes `gpu` to finish, and presents the frame.
    pub fn present(&mut self, frame: AppFrame, gpu: Span) {
        self.presented += 1;
        self.compositor.present(frame);
        self.gpu_queue.push_back((self.now, gpu));
        self.run_gpu();
    }

    /// Takes the oldest timing record, if it has reached the app.
    pub fn next_feedback(&mut self) -> Option<Feedback> {
        self.feedback.front().filter(|(_, arrival)| *arrival <= self.now)?;
        self.feedback.pop_front().map(|(feedback, _)| feedback)
    }

    /// Waits for the last frame and returns the time.
    pub fn finish(mut self) -> Result<Time> {
        self.wait_for_present(Some(self.presented))?;
        Ok(self.now)
    }

    /// When an image becomes free for frame `id`. One image is always on screen, so the app has one fewer.
    fn image_free_time(&self, id: u64) -> Option<Time> {
        self.images.map_or(Some(START), |images| self.completed.before(id, images - 1))
    }

    /// Schedules, in order, the submissions for which it is known when their image is free.
    fn run_gpu(&mut self) {
        while let Some(&(submitted, cost)) = self.gpu_queue.front() {
            let id = self.rendered.count + 1;
            let Some(image_free) = self.image_free_time(id) else { return };
            let Some(previous_done) = self.rendered.before(id, 1) else { return };
            let done = submitted.max(image_free).max(previous_done) + cost;
            self.gpu_queue.pop_front();
            self.rendered.push(done);
            self.compositor.signal_at(done);
        }
    }

    /// Runs the compositor until `when` returns a time, and then sleeps until that time.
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
                CompositorOutput::Entry(entry) => *entry,
                CompositorOutput::Completion(completion) => {
                    self.completed.push(time);
                    if let CommitOutcome::Shown(shown) = completion.outcome {
                        let AppFrame { id, busy, .. } = completion.payload;
                        let early = self.config.latch_early;
                        let feedback =
                            Feedback::new(id, shown.time + early, shown.earliest_time + early, shown.margin);
                        let arrival = time + early + self.config.feedback_delay;
                        self.feedback.push_back((feedback.with_busy(busy), arrival));
                    }
                    Entry::Frame(self.compositor.frame_record(&completion, time))
                }
            };
            (self.sink)(&entry)?;
        }
        self.run_gpu();
        Ok(())
    }
}
