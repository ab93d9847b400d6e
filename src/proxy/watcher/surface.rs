//! What is known of one of a client's surfaces, and how the host's feedback becomes part of its frames.

use smithay::reexports::wayland_protocols::wp::presentation_time::server::wp_presentation_feedback::Kind;

use super::fences::ExplicitFence;
use super::frames::FrameQueue;
use super::layer_reports::LayerReports;
use super::visibility::Visibility;
use super::{Recording, SurfaceId};
use crate::backend::{HostTiming, Presented};
use crate::proxy::host_globals::Output;
use crate::record::{self, Entry, FallbackKind, Frame, Mode, Path, Source};
use crate::scheduler::Sequence;
use crate::timing::{Period, PresentMode, Time};

pub const CURSOR_ROLE: &str = "cursor_image";

/// The state that the next commit applies.
#[derive(Default)]
pub struct Pending {
    /// The id of the attached buffer, which is 0 to remove it.
    pub buffer: Option<u32>,
    pub sets_barrier: bool,
    pub waits_for_barrier: bool,
    pub frame_callback: Option<u32>,
    pub timestamp: Option<Time>,
    pub fence: Option<ExplicitFence>,
}

/// The display behind a flip.
pub struct ShownOn<'a> {
    /// The output that the host named, and the one whose mode the frame is judged by.
    pub named: Option<&'a Output>,
    pub assumed: Option<&'a Output>,
    /// Where the flip's time comes from, if it is plausible.
    pub source: Source,
}

pub struct Surface {
    pub id: SurfaceId,
    /// By the same names as under `run`.
    pub role: Option<&'static str>,
    pub parent: Option<SurfaceId>,
    pub is_synchronized: bool,
    pub app_id: String,
    pub title: Option<String>,
    pub allows_tearing: bool,
    pub visibility: Visibility,
    pub pending: Pending,
    pub layer: LayerReports,
    /// The frame callback of the last frame's commit, until it is answered, and then the time of that.
    awaited_callback: Option<u32>,
    frame_callback: Option<Time>,
    pub frames: FrameQueue,
    /// The index of the last frame that was shown.
    last_shown: Option<u64>,
    /// As last recorded.
    pub description: Option<record::Surface>,
    /// The timing of the output that last showed it, and that output's number and mode.
    timing: HostTiming,
    shown_on: Option<(Option<u32>, Mode)>,
}

impl Surface {
    /// `period` stands in for that of its output until it has been shown.
    pub fn new(id: SurfaceId, period: Period) -> Self {
        Self {
            id,
            role: None,
            parent: None,
            is_synchronized: false,
            app_id: String::new(),
            title: None,
            allows_tearing: false,
            visibility: Visibility::default(),
            pending: Pending::default(),
            layer: LayerReports::default(),
            awaited_callback: None,
            frame_callback: None,
            frames: FrameQueue::default(),
            last_shown: None,
            description: None,
            timing: HostTiming::new(Some(period)),
            shown_on: None,
        }
    }

    /// Call before an answer of the host's is taken.
    pub fn note_if_ignored(&mut self, time: Time) {
        if self.visibility.is_ignored(time) {
            self.frames.note_hidden();
        }
    }

    pub fn callback_done(&mut self, callback: u32, time: Time) {
        if self.awaited_callback.take_if(|awaited| *awaited == callback).is_some() {
            self.frame_callback = Some(time);
            self.note_if_ignored(time);
            // A host may go on answering the callbacks of a hidden window.
            if self.last_shown.is_some_and(|index| index + 1 == self.frames.next_index()) {
                self.visibility.end_wait();
            }
        }
    }

    pub fn unmap(&mut self, recording: &mut Recording) {
        self.frames.unmap();
        self.visibility.end_wait();
        recording.overdue.remove(self.id);
    }

    pub fn set_description(&mut self, description: record::Surface, recording: &mut Recording) {
        if self.description.as_ref() != Some(&description) {
            recording.record(Entry::Surface(description.clone()));
            self.description = Some(description);
        }
    }

    /// The record of the frame that is committed at `time`, as far as it is known by then.
    pub fn new_frame(&mut self, pending: &Pending, time: Time) -> Frame {
        let mode = match (pending.sets_barrier, self.allows_tearing) {
            (true, _) => PresentMode::Fifo,
            (false, true) => PresentMode::Immediate,
            (false, false) => PresentMode::Mailbox,
        };
        let refresh = self.timing.display().refresh;
        self.awaited_callback = pending.frame_callback;
        Frame {
            surface: self.id,
            index: self.frames.next_index(),
            frame_callback: self.frame_callback.take(),
            commit: time,
            target_time: pending.timestamp,
            empty_commit_follows: (pending.sets_barrier && pending.timestamp.is_some()).then_some(false),
            period: refresh.period,
            variable_refresh: refresh.is_variable(),
            ..self.layer.take_frame().unwrap_or(Frame { mode, ..Frame::default() })
        }
    }

    /// Takes the `presented` event for frame `index`, which arrived at `time`. The record gets only what the host
    /// vouches for. <https://wayland.app/protocols/presentation-time#wp_presentation_feedback:event:presented>
    pub fn show(
        &mut self,
        index: u64,
        presented: Presented,
        ShownOn { named: named_output, assumed, source }: ShownOn,
        time: Time,
        recording: &mut Recording,
    ) {
        let is_newest = index + 1 == self.frames.next_index();
        let Some(frame) = self.frames.present(index, time) else { return };
        self.last_shown = Some(index);
        self.visibility.end_wait();
        if !is_newest || self.awaited_callback.is_some() {
            self.visibility.begin_wait(time);
        }
        let output = assumed.cloned().unwrap_or_default();
        frame.output = named_output.map(|output| output.number);
        if self.shown_on.is_some_and(|(number, _)| number != frame.output) {
            self.timing = HostTiming::new(output.period);
        }

        let flags = presented.flags;
        // Mutter claims `hw_completion` on any output, so only `hw_clock` shows a display on which a flip can tear.
        frame.torn = flags.contains(Kind::HwClock) && !flags.contains(Kind::Vsync);
        let path = if flags.contains(Kind::ZeroCopy) { Path::Scanout } else { Path::Composed };
        frame.path = (source != Source::Estimated).then_some(path);
        let report = match (self.timing.is_plausible(presented.time, frame.commit, time), frame.torn) {
            (true, false) => self.timing.presented(presented, output.period),
            (true, true) => self.timing.torn(presented),
            (false, _) => self.timing.estimated(time),
        };
        let timestamps = if report.timestamps == Source::Estimated { Source::Estimated } else { source };
        if timestamps == Source::Host && !flags.contains(Kind::HwClock) {
            let detail = "the host does not say that its flip times come from the display, so they may be its own readings of the clock";
            recording.fall_back(FallbackKind::SoftwareTimes, detail, time);
        }
        let refresh = self.timing.display().refresh;
        frame.flip = Some(report.flip.time);
        frame.timestamps = Some(timestamps);
        frame.msc = if let Sequence::Full(msc) = report.flip.sequence { Some(msc) } else { None };
        frame.ready = frame.ready.map(|ready| ready.min(report.flip.time));
        (frame.period, frame.variable_refresh) = (refresh.period, refresh.is_variable());

        let shown_on = (frame.output, Mode { refresh, ..output.mode() });
        if self.shown_on.replace(shown_on) != Some(shown_on) {
            recording.set_mode(shown_on.1, report.flip.time);
            let output = named_output.map(|output| output.name.clone());
            let description = self.description.clone().unwrap_or_default();
            self.set_description(record::Surface { output, ..description }, recording);
        }
    }

    pub fn record_frame(&mut self, frame: Frame, recording: &mut Recording) {
        if let Some(description) = &mut self.description {
            recording.check_for_missing_layer(description, frame.index + 1);
        }
        recording.overdue.complete(&frame, !frame.variable_refresh);
        recording.record(Entry::Frame(frame));
    }
}
