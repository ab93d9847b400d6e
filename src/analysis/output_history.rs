//! The output's refresh rate and recent flips, which all surfaces share. Under `observe` each surface has its own, as
//! each may be on another monitor.

use std::collections::VecDeque;

use super::host_lead::HostLead;
use super::surface_history::SortedWindow;
use super::{Cause, Miss, NOISE};
use crate::record::{Frame, Header, Path, Source};
use crate::timing::{Msc, Period, Refresh, Span, Time};

const MAX_FLIPS: usize = 8;

/// A completed flip. From its submit until its event was handled, no surface could have another.
#[derive(Clone, Copy)]
pub struct PastFlip {
    pub latch_due: Time,
    pub latch: Time,
    pub submit: Time,
    /// When it was submitted and the GPU had finished composing.
    pub flippable: Time,
    pub time: Time,
    pub msc: Option<Msc>,
    /// The longest that a refresh lasts after this flip, if the driver is compensating for a low frame rate.
    pub compensated_period: Option<Span>,
    /// When the compositor handled the flip event and sent presentation feedback.
    pub feedback: Time,
    /// Set if the compositor or the display made the flip late.
    pub system_miss: Option<Miss>,
}

impl PastFlip {
    /// Whether `stamp` may be `error` too late because of this flip. A compositor that is busy with a flip
    /// timestamps commits and fences only after submitting it.
    pub fn may_have_delayed_stamp(&self, stamp: Time, error: Span) -> bool {
        let just_after_submit = (Span::ZERO..=NOISE).contains(&(stamp - self.submit));
        just_after_submit && stamp - self.latch_due >= error.max(NOISE * 2)
    }
}

/// How a host showed a frame. The lead that it needs depends on each of these.
#[derive(Clone, Copy, PartialEq, Eq)]
struct HostFlip {
    output: Option<u32>,
    torn: bool,
    path: Option<Path>,
}

#[derive(Default)]
pub struct OutputHistory {
    pub refresh: Refresh,
    pub timestamps: Source,
    /// Whether the driver repeats slow frames sooner than the display's range needs.
    has_frame_rate_compensation: bool,
    pub last_clock_change: Option<Time>,
    /// Newest first.
    flips: VecDeque<PastFlip>,
    compose_time: SortedWindow,
    /// Only under `observe`.
    pub host: Option<HostLead>,
    last_host_flip: Option<HostFlip>,
}

impl OutputHistory {
    pub fn new(header: &Header) -> Self {
        let is_amdgpu = header.driver.as_deref().is_some_and(|driver| driver.starts_with("amdgpu "));
        let has_frame_rate_compensation = is_amdgpu && header.timestamps != Source::Simulated;
        Self {
            refresh: header.mode.refresh,
            timestamps: header.timestamps,
            has_frame_rate_compensation,
            ..Self::default()
        }
    }

    pub fn change_clock(&mut self, refresh: Refresh, time: Time) {
        self.refresh = refresh;
        self.last_clock_change = Some(time);
        self.flips.clear();
    }

    /// Under `observe`, takes what a frame says of the host and its output, before that frame is analysed.
    pub fn follow_host(&mut self, frame: &Frame) {
        let host = self.host.get_or_insert_default();
        let Some(flip) = frame.shown() else { return };
        // A host does not say how long a variable refresh can last.
        let refresh =
            Refresh { period: frame.period, longest: frame.variable_refresh.then_some(Period::from_hz(1.0)) };
        let this = HostFlip { output: frame.output, torn: frame.torn, path: frame.path };
        let last = self.last_host_flip.replace(this);
        let has_moved = last.is_some_and(|last| (last.output, self.refresh) != (frame.output, refresh));
        if has_moved || last != Some(this) {
            *host = HostLead::default();
        }
        host.push(frame, flip);
        if has_moved {
            self.change_clock(refresh, flip);
        }
        self.refresh = refresh;
    }

    pub fn host_lead(&self) -> Option<Span> {
        self.host.as_ref()?.lead()
    }

    /// How long a frame usually waits for the host, from ready to flip.
    pub fn usual_host_wait(&self) -> Option<Span> {
        self.host.as_ref()?.usual_wait()
    }

    /// Newest first.
    pub fn flips_before(&self, time: Time) -> impl Iterator<Item = &PastFlip> {
        self.flips.iter().filter(move |flip| flip.time < time)
    }

    pub fn usual_compose_time(&self) -> Span {
        self.compose_time.median().unwrap_or_default()
    }

    /// After a slow frame the driver expects the same frame time again, and fills it with two or more refreshes of a fixed
    /// length. It goes on doing so until a frame is clearly quicker. See `apply_below_the_range` in the kernel's
    /// `drivers/gpu/drm/amd/display/modules/freesync/freesync.c`.
    fn compensated_period(&self, flip: Time) -> Option<Span> {
        const MAX_MARGIN: Span = Span::from_micros(2_500);
        let (last, longest) = (self.flips.front()?, self.refresh.longest?.span());
        let margin = MAX_MARGIN.min(longest - self.refresh.period.span() * 2);
        let threshold = longest - if last.compensated_period.is_some() { margin * 3 / 2 } else { margin / 2 };
        let frame_time = flip - last.time;
        let is_active =
            self.has_frame_rate_compensation && margin >= Span::ZERO && frame_time > threshold - NOISE;
        is_active.then(|| longest.min(frame_time / 2))
    }

    /// Records that `frame` was shown at `time`. Frames of several surfaces can share one flip.
    pub fn record_flip(&mut self, frame: &Frame, time: Time, miss: Option<Miss>) {
        let system_miss = miss.filter(|miss| miss.cause.is_system() && miss.cause != Cause::LatchEarly);
        if let Some(last) = self.flips.front_mut()
            && last.time == time
        {
            last.system_miss = last.system_miss.or(system_miss);
            return;
        }
        self.flips.truncate(MAX_FLIPS - 1);
        self.flips.push_front(PastFlip {
            latch_due: frame.latch_due.unwrap_or(time),
            latch: frame.latch.unwrap_or(time),
            submit: frame.submit.unwrap_or(time),
            flippable: frame.flippable().unwrap_or(time),
            time,
            msc: frame.msc,
            compensated_period: self.compensated_period(time),
            feedback: frame.answered,
            system_miss,
        });
        if let Some((latch, composed)) = frame.latch.zip(frame.composition_end()) {
            self.compose_time.push(composed - latch);
        }
    }
}
