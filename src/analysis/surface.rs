//! Analyses one surface's frames, each in the light of those before it.

use super::app_clock::ClockRate;
use super::driver_stamps::DriverStamps;
use super::due::Due;
use super::frame_context::{FrameContext, PreviousFrame};
use super::frame_work::{FrameWork, Part};
use super::gap::GapEvidence;
use super::output_history::OutputHistory;
use super::process_history::ProcessHistory;
use super::surface_history::{Cadence, StageTimes, SurfaceHistory, work_start};
use super::thread_activity::StallActivity;
use super::{Cause, Explanation, FrameAnalysis, Gap, Load, NOISE, Verdict, attribution};
use crate::record::{Frame, Outcome};
use crate::timing::{Span, Time};

/// An app whose work takes this share of its frame time is paced by that work, and not by a clock.
const WORK_BOUND_SHARE: f64 = 0.85;
/// How far back samples count towards that share.
const CPU_SHARE_WINDOW: Span = Span::from_millis(500);
/// A surface counts as drawing on demand for this many frames after a pause.
const ON_DEMAND_FRAMES: u32 = 30;
/// A surface counts as generating frames for this many frames after it last did.
const GENERATING_FRAMES: u64 = 8;
/// An app that is busy for this long after its last frame has frozen. A shorter time is its way out.
const MIN_FINAL_FREEZE: Span = Span::from_millis(1_000);

/// What is known of a surface from its description.
#[derive(Clone, Copy, Default)]
pub struct Owner {
    pub pid: Option<u32>,
    pub is_subsurface: bool,
}

/// What is kept from one frame of a surface to the next.
#[derive(Default)]
pub struct SurfaceAnalyser {
    pub owner: Owner,
    /// The last frame, whatever became of it.
    last: Option<(Frame, Load)>,
    previous: Option<PreviousFrame>,
    /// Of the frames that were replaced since `previous`, the one that came closest to being shown.
    replaced: Option<Frame>,
    /// The longest time from one present to the next since `previous`.
    longest_work: Option<FrameWork>,
    history: SurfaceHistory,
    driver_stamps: DriverStamps,
    /// When the last real frame began, and the index of the last generated one.
    last_start: Option<Time>,
    last_generated: Option<u64>,
}

impl SurfaceAnalyser {
    pub fn analyse(
        &mut self,
        frame: &Frame,
        output: &OutputHistory,
        process: &ProcessHistory,
    ) -> FrameAnalysis {
        if self.last.as_ref().is_some_and(|(last, _)| frame.index != last.index.wrapping_add(1)) {
            // Frames are missing from the file, and the gap must not count as the app's stutter.
            *self = Self { owner: self.owner, ..Self::default() };
        }
        let has_active_layer = frame.present.is_some() && output.host.is_none();
        let has_driver_stamp =
            frame.shown().is_some_and(|flip| self.driver_stamps.observe(frame, flip, has_active_layer));
        let unstamped = has_driver_stamp.then(|| without_target(frame));
        let frame = unstamped.as_ref().unwrap_or(frame);
        let start_interval = self.note_start(frame);
        let is_generating =
            self.last_generated.is_some_and(|index| frame.index.wrapping_sub(index) < GENERATING_FRAMES);
        let paced = is_generating.then(|| as_work_of_pacing_thread(frame));
        let frame = paced.as_ref().unwrap_or(frame);
        let last = self.last.as_ref().map(|(frame, load)| (frame, *load));
        let last_feedback = self.previous.as_ref().map_or(Time::ZERO, |previous| previous.frame.answered);
        let last_feedback = last_feedback.max(frame.frame_callback.unwrap_or_default());
        let work = last
            .map(|(last, _)| FrameWork::of(frame, last.commit, last_feedback.max(last.finished()), process));
        let load = Load::of(frame, work.as_ref(), last);
        // The game's work on the GPU was done before the pacing thread began, and that thread's waits hold up nothing.
        let load = if is_generating { Load { gpu: None, is_serialized: false, ..load } } else { load };
        let present_interval = last.map(|(last, _)| frame.presented() - last.presented());
        self.longest_work = self.longest_work.into_iter().chain(work).max_by_key(FrameWork::length);
        // A frame with a target is shown by that, whenever the app made it.
        let mismatched_clock =
            if frame.has_target() { None } else { self.follow_clock(frame, output, process) };

        let analysis = match frame.shown() {
            Some(flip) => self.analyse_shown(frame, flip, output, process, mismatched_clock),
            None => self.analyse_discarded(frame, mismatched_clock),
        };
        if let Some(work) = work.as_ref().filter(|_| analysis.gap.is_none()) {
            self.history.work.push(work);
        }
        self.last = Some((*frame, load));
        FrameAnalysis {
            present_interval,
            start_interval,
            load,
            mismatched_clock,
            has_driver_stamp,
            host_lead: output.host_lead(),
            // The starts of a pacing thread's frames do not say what they depict.
            animation_error: analysis
                .animation_error
                .filter(|_| !is_generating || frame.animation.or(frame.target_time).is_some()),
            ..analysis
        }
    }

    /// For a real frame, returns the time since the last real frame began.
    fn note_start(&mut self, frame: &Frame) -> Option<Span> {
        if frame.is_generated() {
            self.last_generated = Some(frame.index);
            return None;
        }
        self.last_start.replace(frame.start()).map(|last| frame.start() - last)
    }

    /// The rate of the app's own clock, if the frame kept to it and it does not fit the display's. A steady amount
    /// of work also gives a steady rate, but that is no clock.
    fn follow_clock(
        &mut self,
        frame: &Frame,
        output: &OutputHistory,
        process: &ProcessHistory,
    ) -> Option<ClockRate> {
        let history = &mut self.history;
        history.clock.push(frame);
        if output.refresh.is_variable() || frame.torn {
            return None;
        }
        let rate = history.clock.mismatched_rate(frame.period.span(), frame.msc_period().span())?;
        // In FIFO an app outruns the display only until its queue is full, and loses no frame by it.
        if rate.interval < frame.period.span() && frame.mode.keeps_every_frame() {
            return None;
        }
        let stages = StageTimes::of(frame);
        let is_waiting = if frame.cpu_time.is_some() {
            history.work.median(Part::Rest) >= NOISE / 2
        } else {
            stages.app + stages.gpu < rate.interval.mul_f64(WORK_BOUND_SHARE)
        };
        if !is_waiting {
            return (frame.cpu_time.is_some() && history.clock.is_spinning()).then_some(rate);
        }
        // The thread that presents may be waiting for another that never rests.
        let samples = process.samples_between(frame.commit - CPU_SHARE_WINDOW, frame.commit);
        (StallActivity::new(samples, |_| true).highest_cpu_share(frame.index) < WORK_BOUND_SHARE)
            .then_some(rate)
    }

    fn analyse_shown(
        &mut self,
        frame: &Frame,
        flip: Time,
        output: &OutputHistory,
        process: &ProcessHistory,
        mismatched_clock: Option<ClockRate>,
    ) -> FrameAnalysis {
        let period = frame.period.span();
        let work = self.longest_work.take();
        let evidence = work.map_or(GapEvidence::None, |work| GapEvidence::of(&work, process, period));
        let context = FrameContext {
            frame,
            flip,
            previous: self.previous.as_ref(),
            replaced: self.replaced.as_ref(),
            surface: &self.history,
            output,
            last_flip: output.flips_before(flip).next().copied(),
            evidence,
            time_without_present: work.map_or(Span::ZERO, |work| work.length()),
            is_subsurface: self.owner.is_subsurface,
            has_mismatched_clock: mismatched_clock.is_some(),
        };
        let mut analysis = analyse_in_context(&context);
        if analysis.miss.is_some_and(|miss| miss.cause == Cause::AppLate) {
            let work = work.unwrap_or_else(|| FrameWork::of(frame, frame.start(), Time::ZERO, process));
            let work = if let GapEvidence::BusyAfterInput(input) = evidence {
                work.after_idling_until(input)
            } else {
                work
            };
            analysis.reason = Some(work.explain(&self.history.work, process, self.owner.pid, period));
        }
        let clock_changed = context.clock_changed();
        self.update_history(frame, flip, &analysis, clock_changed);
        let delay = if analysis.miss.is_some() { analysis.delay } else { Span::ZERO };
        self.previous = Some(PreviousFrame { frame: *frame, flip, delay });
        self.replaced = None;
        analysis
    }

    fn update_history(&mut self, frame: &Frame, flip: Time, analysis: &FrameAnalysis, clock_changed: bool) {
        let history = &mut self.history;
        match analysis.interval {
            // An app that is slow from its start must be able to reach a rhythm.
            Some(interval) if matches!(analysis.gap, None | Some(Gap::Loading)) && !clock_changed => {
                // A delay that the compositor or the display added is not part of the app's cadence.
                let is_system_miss = analysis.miss.is_some_and(|miss| miss.cause.is_system());
                history.cadence.push(if is_system_miss { interval - analysis.delay } else { interval });
            }
            _ => history.cadence = Cadence::default(),
        }
        history.has_had_rhythm |= analysis.has_rhythm;
        history.on_demand_frames = match analysis.gap {
            Some(Gap::Pause) => ON_DEMAND_FRAMES,
            _ => history.on_demand_frames.saturating_sub(1),
        };
        if let Some(previous) = &self.previous {
            history.ready_interval.push(frame.finished() - previous.frame.finished());
            if let Some(callback) = frame.frame_callback {
                history.flip_to_callback.push(callback - previous.flip);
                history.callback_to_ready.push(frame.finished() - callback);
            }
        }
        history.start_to_due.push(analysis.due.unwrap_or(flip) - work_start(frame));
        let times = StageTimes::of(frame);
        history.app_time.push(times.app);
        history.gpu_time.push(times.gpu);
    }

    fn analyse_discarded(&mut self, frame: &Frame, mismatched_clock: Option<ClockRate>) -> FrameAnalysis {
        let cause = match frame.outcome {
            Outcome::Replaced => {
                let came_closer =
                    self.replaced.is_none_or(|kept| kept.latch.is_none() && frame.latch.is_some());
                if came_closer && frame.ready.is_some() {
                    self.replaced = Some(*frame);
                }
                // Without the layer, an app that draws as fast as it can looks the same.
                let is_by_clock = mismatched_clock.is_some() && frame.cpu_time.is_some();
                Some(if is_by_clock { Cause::RateMismatch } else { Cause::Replaced })
            }
            Outcome::Hidden => {
                (self.previous, self.replaced, self.longest_work) = (None, None, None);
                Some(Cause::Hidden)
            }
            // This is not a miss, because every app that exits leaves a frame or two in the queue.
            Outcome::Destroyed => None,
            Outcome::Presented => Some(Cause::Unknown),
        };
        let miss = cause.map(|cause| cause.by(frame.answered - frame.commit));
        FrameAnalysis { verdict: Verdict::Discarded, miss, ..FrameAnalysis::default() }
    }

    /// What the app was doing, if it stopped presenting for good while it was busy.
    pub fn final_freeze(&self, process: &ProcessHistory) -> Option<Explanation> {
        let (last, _) =
            self.last.as_ref().filter(|(last, _)| last.shown().is_some() && self.history.has_had_rhythm)?;
        let end = process.samples_between(last.commit, Time::MAX).next_back()?.time;
        let never_presented =
            Frame { index: last.index, thread: last.thread, commit: end, ..Frame::default() };
        let work = FrameWork::of(&never_presented, last.commit, Time::ZERO, process);
        let period = last.period.span();
        let work = match GapEvidence::of(&work, process, period) {
            GapEvidence::Busy => work,
            GapEvidence::BusyAfterInput(input) => work.after_idling_until(input),
            _ => return None,
        };
        (work.length() >= MIN_FINAL_FREEZE)
            .then(|| work.explain(&self.history.work, process, self.owner.pid, period))
    }
}

fn without_target(frame: &Frame) -> Frame {
    Frame { target_time: None, target_msc: None, ..*frame }
}

/// Under frame generation a real frame waits behind the generated ones, so its stages would look slow beside theirs.
/// From acquire on, both kinds are alike.
fn as_work_of_pacing_thread(frame: &Frame) -> Frame {
    Frame { input: None, began: None, ..*frame }
}

fn analyse_in_context(context: &FrameContext) -> FrameAnalysis {
    let Due { verdict, time: due, gap, is_uneven } = context.due();
    let delay = due.map_or(Span::ZERO, |due| context.flip - due);
    let miss = due.and_then(|due| match verdict {
        Verdict::MissedTarget => Some(attribution::attribute_late(context, due)),
        Verdict::Stuttered => {
            let frame = &without_target(context.frame);
            Some(attribution::attribute_late(&FrameContext { frame, ..*context }, due))
        }
        Verdict::Early => Some(attribution::attribute_early(context, due)),
        _ => None,
    });
    let is_late = miss.is_some() && delay > Span::ZERO;
    let interval = context.previous.map(|previous| context.flip - previous.flip);
    let step = context
        .previous
        .filter(|_| gap.is_none())
        .and_then(|previous| animation_step(&previous.frame, context.frame));
    FrameAnalysis {
        verdict,
        miss,
        gap,
        uneven: is_uneven,
        has_rhythm: context.surface.cadence.usual_interval(context.period()).is_some(),
        due,
        deadline: due.filter(|_| is_late).map(|due| context.deadline(due)),
        delay,
        interval,
        frame_time: match (gap, context.evidence) {
            (None, _) => interval,
            (Some(_), GapEvidence::BusyAfterInput(input)) => Some(context.flip - input),
            (Some(_), _) => None,
        },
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
