//! Describes the app that `sim` models and `demo` runs: its frame loop, and the CPU and GPU time of each
//! frame.

use std::sync::Arc;

use crate::pacer::{Pacer, Strategy};
use crate::timing::{PresentMode, Refresh, Span};

/// Everything about an app that decides its timing.
#[derive(Clone, Debug)]
pub struct AppSetup {
    pub strategy: Strategy,
    /// The number of swapchain images.
    pub images: u32,
    /// How many frames may be unfinished on the GPU.
    pub in_flight: u32,
    /// How many presents may be waiting to be shown.
    pub max_frame_latency: Option<u32>,
    pub present_mode: PresentMode,
    /// Whether input is polled before acquire instead of after it.
    pub early_input: bool,
    pub load: Load,
    /// How many frames are generated between each two real ones. It is 0 unless the strategy is `Framegen`.
    pub generated: u32,
    /// The GPU time to interpolate each of them.
    pub generate_gpu: Span,
    /// The GPU time to compose the UI onto each frame that is presented.
    pub ui_gpu: Span,
    pub length: RunLength,
    pub seed: u64,
}

/// How long the app runs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RunLength {
    Frames(u64),
    Time(Span),
}

impl AppSetup {
    /// A number of frames counts the generated ones too.
    pub fn is_over(&self, real_frames: u64, elapsed: Span) -> bool {
        match self.length {
            RunLength::Frames(count) => real_frames * u64::from(self.generated + 1) >= count,
            RunLength::Time(span) => elapsed >= span,
        }
    }

    /// The GPU work that follows the rendering of each real frame. Under frame generation it is the interpolation, and
    /// the pacing thread composes the UI.
    fn extra_gpu(&self) -> Span {
        if self.generated > 0 { self.generate_gpu * self.generated.into() } else { self.ui_gpu }
    }

    /// Whether any frame from a [`WorkGenerator`] has a GPU cost.
    pub fn uses_gpu(&self) -> bool {
        self.load.uses_gpu() || self.extra_gpu() > Span::ZERO
    }

    pub fn pacer(&self, refresh: Refresh) -> Pacer {
        let pacer = Pacer::new(self.strategy, refresh);
        // These modes would replace a frame that waits for its target, so each must be shown before the next.
        let must_wait = pacer.uses_targets()
            && matches!(self.present_mode, PresentMode::Mailbox | PresentMode::Immediate);
        match self.max_frame_latency.or(must_wait.then_some(1)) {
            Some(frames) => pacer.with_max_frame_latency(frames),
            None => pacer,
        }
    }

    /// The shortest frame time that `work` allows, if the CPU may run `ahead` frames ahead of the display.
    pub fn min_frame_time(&self, work: FrameWork, ahead: u32) -> Span {
        let overlaps = self.in_flight.min(ahead).min(self.max_frame_latency.unwrap_or(u32::MAX)) > 1;
        if overlaps { work.cpu.max(work.gpu) } else { work.cpu + work.gpu }
    }

    /// Under frame generation, how many real frames may exist at once: those in flight and the one being
    /// shown.
    pub fn max_real_frames(&self) -> usize {
        self.in_flight as usize + 1
    }
}

/// What one frame costs.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct FrameWork {
    pub cpu: Span,
    pub gpu: Span,
}

/// Where each frame's CPU and GPU times come from.
#[derive(Clone, Debug)]
pub struct Load {
    pub cpu: Cost,
    pub gpu: Cost,
    /// Recorded frames to use instead of `cpu` and `gpu`. It is never empty, and repeats when it runs out.
    pub replayed: Option<Arc<[FrameWork]>>,
}

impl Load {
    fn uses_gpu(&self) -> bool {
        let Cost { base, jitter, spike, steps } = &self.gpu;
        let replays_gpu = self.replayed.iter().any(|frames| frames.iter().any(|work| work.gpu > Span::ZERO));
        replays_gpu || *base + *jitter > Span::ZERO || spike.is_some() || !steps.is_empty()
    }
}

/// How long each frame takes on the CPU, or on the GPU.
#[derive(Clone, Debug, Default)]
pub struct Cost {
    pub base: Span,
    /// Each frame varies by up to this much either way, with a uniform distribution.
    pub jitter: Span,
    pub spike: Option<Spike>,
    pub steps: Vec<CostStep>,
}

/// Extra time on a share `chance` of frames, from 0 to 1.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Spike {
    pub extra: Span,
    pub chance: f64,
}

/// A new base cost, from `after` the start.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CostStep {
    pub base: Span,
    pub after: Span,
}

impl Cost {
    fn sample(&self, elapsed: Span, random: &mut fastrand::Rng) -> Span {
        let step = self.steps.iter().filter(|step| step.after <= elapsed).max_by_key(|step| step.after);
        let jitter = self.jitter.mul_f64(random.f64() * 2.0 - 1.0);
        let spike_roll = random.f64();
        let spike =
            self.spike.filter(|spike| spike_roll < spike.chance).map_or(Span::ZERO, |spike| spike.extra);
        (step.map_or(self.base, |step| step.base) + jitter).max(Span::ZERO) + spike
    }
}

/// Generates each frame's work. Frame n gets the same random numbers whatever the pacing, so set-ups compare
/// fairly.
pub struct WorkGenerator<'a> {
    load: &'a Load,
    extra_gpu: Span,
    random: fastrand::Rng,
    frame_count: usize,
}

impl<'a> WorkGenerator<'a> {
    pub fn new(setup: &'a AppSetup) -> Self {
        // Forked, so that spikes are not correlated with injected faults that use the same seed.
        let random = fastrand::Rng::with_seed(!setup.seed).fork();
        Self { load: &setup.load, extra_gpu: setup.extra_gpu(), random, frame_count: 0 }
    }

    pub fn next(&mut self, elapsed: Span) -> FrameWork {
        self.frame_count += 1;
        let Load { cpu, gpu, replayed } = self.load;
        let work = match replayed {
            Some(frames) => frames[(self.frame_count - 1) % frames.len()],
            None => FrameWork {
                cpu: cpu.sample(elapsed, &mut self.random),
                gpu: gpu.sample(elapsed, &mut self.random),
            },
        };
        FrameWork { gpu: work.gpu + self.extra_gpu, ..work }
    }
}
