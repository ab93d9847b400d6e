//! Decides for each frame of a recording whether it was on time and, if not, why.
//!
//! It never reads `Fault` entries, so that injected faults can test its conclusions.

mod attribution;
mod cause;
mod driver_stamps;
mod due;
mod frame_context;
mod output_history;
mod surface_history;
#[cfg(test)]
pub mod test_frames;
#[cfg(test)]
mod tests;
mod verdict;

use std::collections::BTreeMap;

pub use cause::{Cause, Miss};
pub use surface_history::StageTimes;
pub use verdict::{FrameAnalysis, Verdict};

use self::driver_stamps::DriverStamps;
use self::due::Due;
use self::frame_context::{FrameContext, PreviousFrame};
use self::output_history::OutputHistory;
use self::surface_history::{Cadence, SurfaceHistory, work_start};
use crate::record::{Entry, Frame, Header, Outcome};
use crate::timing::{Span, Time};

/// Delays shorter than this are ordinary scheduling noise, and are never taken as a cause.
const NOISE: Span = Span::from_millis(1);

/// Beyond this many surfaces, the one that has been idle for longest is dropped.
const MAX_SURFACES: usize = 512;

/// Analyses a recording's entries, which must come in order.
pub struct Analyser {
    output: OutputHistory,
    surfaces: BTreeMap<u64, Box<SurfaceAnalyser>>,
}

impl Analyser {
    pub fn new(header: &Header) -> Self {
        Self { output: OutputHistory::new(header.mode.refresh), surfaces: BTreeMap::new() }
    }

    /// Takes the next entry, and returns its analysis if it is a frame.
    pub fn push(&mut self, entry: &Entry) -> Option<FrameAnalysis> {
        match entry {
            Entry::Frame(frame) => return Some(self.analyse(frame)),
            Entry::Mode(change) => self.output.change_clock(change.mode.refresh, change.time),
            _ => {}
        }
        None
    }

    fn analyse(&mut self, frame: &Frame) -> FrameAnalysis {
        if self.surfaces.len() >= MAX_SURFACES && !self.surfaces.contains_key(&frame.surface) {
            self.drop_longest_idle_surface();
        }
        let surface = self.surfaces.entry(frame.surface).or_default();
        if frame.index != surface.next_index {
            // Frames are missing from the file, and the gap must not count as the app's stutter.
            **surface = SurfaceAnalyser::default();
        }
        surface.next_index = frame.index.wrapping_add(1);
        let present_interval = surface.last_present.map(|last| frame.presented() - last);
        surface.last_present = Some(frame.presented());
        let analysis = match frame.shown() {
            Some(flip) => {
                let analysis = surface.analyse_shown(frame, flip, &self.output);
                self.output.record_flip(frame, flip, analysis.miss);
                analysis
            }
            None => surface.analyse_discarded(frame),
        };
        FrameAnalysis { present_interval, ..analysis }
    }

    fn drop_longest_idle_surface(&mut self) {
        if let Some((&id, _)) = self.surfaces.iter().min_by_key(|(_, surface)| surface.last_present) {
            self.surfaces.remove(&id);
        }
    }
}

/// What is kept from one frame of a surface to the next.
#[derive(Default)]
struct SurfaceAnalyser {
    next_index: u64,
    last_present: Option<Time>,
    previous: Option<PreviousFrame>,
    /// Of the frames that were replaced since `previous`, the one that came closest to being shown.
    replaced: Option<Frame>,
    history: SurfaceHistory,
    driver_stamps: DriverStamps,
}

impl SurfaceAnalyser {
    fn analyse_shown(&mut self, frame: &Frame, flip: Time, output: &OutputHistory) -> FrameAnalysis {
        let has_driver_stamp = self.driver_stamps.observe(frame, flip);
        let without_target =
            has_driver_stamp.then_some(Frame { target_time: None, target_msc: None, ..*frame });
        let frame = without_target.as_ref().unwrap_or(frame);
        let context = FrameContext {
            frame,
            flip,
            previous: self.previous.as_ref(),
            replaced: self.replaced.as_ref(),
            surface: &self.history,
            output,
            last_flip: output.flips_before(flip).next().copied(),
        };
        let analysis = analyse_in_context(&context);
        let clock_changed = context.clock_changed();
        self.update_history(frame, flip, &analysis, clock_changed);
        let delay = if analysis.miss.is_some() { analysis.delay } else { Span::ZERO };
        self.previous = Some(PreviousFrame { frame: *frame, flip, delay });
        self.replaced = None;
        FrameAnalysis { has_driver_stamp, ..analysis }
    }

    fn update_history(&mut self, frame: &Frame, flip: Time, analysis: &FrameAnalysis, clock_changed: bool) {
        let history = &mut self.history;
        match analysis.interval {
            Some(interval) if analysis.verdict != Verdict::AfterPause && !clock_changed => {
                // A delay that the compositor or the display added is not part of the app's cadence.
                let is_system_miss = analysis.miss.is_some_and(|miss| miss.cause.is_system());
                history.cadence.push(if is_system_miss { interval - analysis.delay } else { interval });
            }
            _ => history.cadence = Cadence::default(),
        }
        if let Some(previous) = &self.previous {
            history.ready_interval.push(frame.finished() - previous.frame.finished());
        }
        history.start_to_due.push(analysis.due.unwrap_or(flip) - work_start(frame));
        let times = StageTimes::of(frame);
        history.app_time.push(times.app);
        history.gpu_time.push(times.gpu);
    }

    fn analyse_discarded(&mut self, frame: &Frame) -> FrameAnalysis {
        let cause = match frame.outcome {
            Outcome::Replaced => {
                let came_closer =
                    self.replaced.is_none_or(|kept| kept.latch.is_none() && frame.latch.is_some());
                if came_closer && frame.ready.is_some() {
                    self.replaced = Some(*frame);
                }
                Some(Cause::Replaced)
            }
            Outcome::Hidden => {
                self.previous = None;
                self.replaced = None;
                Some(Cause::Hidden)
            }
            // This is not a miss, because every app that exits leaves a frame or two in the queue.
            Outcome::Destroyed => None,
            Outcome::Presented => Some(Cause::Unknown),
        };
        let miss = cause.map(|cause| cause.by(frame.answered - frame.commit));
        FrameAnalysis { verdict: Verdict::Discarded, miss, ..FrameAnalysis::default() }
    }
}

fn analyse_in_context(context: &FrameContext) -> FrameAnalysis {
    let Due { verdict, time: due } = context.due();
    let delay = due.map_or(Span::ZERO, |due| context.flip - due);
    let miss = due.and_then(|due| match verdict {
        Verdict::MissedTarget | Verdict::Stuttered => Some(attribution::attribute_late(context, due)),
        Verdict::Early => Some(attribution::attribute_early(context, due)),
        _ => None,
    });
    let is_late = miss.is_some() && delay > Span::ZERO;
    let interval = context.previous.map(|previous| context.flip - previous.flip);
    let step = match context.previous {
        Some(previous) if verdict != Verdict::AfterPause => animation_step(&previous.frame, context.frame),
        _ => None,
    };
    FrameAnalysis {
        verdict,
        miss,
        uneven: verdict == Verdict::OnTarget && context.breaks_cadence(),
        due,
        deadline: due.filter(|_| is_late).map(|due| context.deadline(due)),
        delay,
        interval,
        animation_error: step.zip(interval).map(|(step, interval)| step - interval),
        ..FrameAnalysis::default()
    }
}

/// How far the animation moved between two frames: by the times that the app claims, else by their targets,
/// else by their starts. None if the two frames have different kinds of time, which cannot be compared.
fn animation_step(earlier: &Frame, later: &Frame) -> Option<Span> {
    if earlier.animation.is_some() || later.animation.is_some() {
        Some(later.animation? - earlier.animation?)
    } else if earlier.target_time.is_some() || later.target_time.is_some() {
        Some(later.target_time? - earlier.target_time?)
    } else {
        Some(later.start() - earlier.start())
    }
}
