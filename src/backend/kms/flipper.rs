//! Submits page flips and reports their completion in one form for every driver, claiming only the timing
//! that the driver can provide.
//! <https://docs.kernel.org/gpu/drm-kms.html#vertical-blanking>

use std::io;
use std::os::fd::OwnedFd;

use anyhow::Context;
use smithay::reexports::wayland_protocols::wp::presentation_time::server::wp_presentation_feedback::Kind;
use tracing::{debug, warn};

use super::device::{FlipCommit, FlipDevice};
use super::quirks::DriverQuirks;
use super::tearing::AsyncFlips;
use super::ticks::EmulatedTicks;
use super::vrr;
use crate::backend::{BackendEvent, FlipReport};
use crate::record::{Fallback, FallbackKind, Source};
use crate::scenario::values::RateSteps;
use crate::scheduler::{DisplayTiming, PageFlip, Sequence, SimulatedDisplay};
use crate::sys::poll::is_readable;
use crate::timing::{Msc, Refresh, Span, Time};

/// The kernel truncates the time in a flip event to whole microseconds.
const KERNEL_PRECISION: Span = Span::from_micros(2);
const SOFTWARE_PRECISION: Span = Span::from_micros(200);
/// A flip whose event has not come within this time is reported as lost.
const FLIP_TIMEOUT: Span = Span::from_millis(1_000);
const BUSY_RETRY_DELAY: Span = Span::from_micros(500);
/// The score detects a driver that completes flips without waiting for a vblank. A flip on a new vblank adds
/// one, any other subtracts two, and at zero the driver's timestamps are replaced by simulated ones. A late
/// interrupt makes a good driver's flip look immediate too, so a few of those must not reach zero.
const INITIAL_VBLANK_SCORE: u32 = 8;
const MAX_VBLANK_SCORE: u32 = 64;
/// This many refused flips in a row end the session.
const MAX_REFUSALS: u32 = 300;

enum VblankSource {
    /// The driver reports each vblank's sequence and time.
    Counted,
    /// Flips wait for real vblanks, but an event carries only the time at which the kernel sent it.
    Uncounted,
    /// The driver has no vblanks, so they are simulated at the mode's rate.
    Simulated(SimulatedDisplay),
}

enum FlipState {
    /// The request is to be committed at this time.
    Waiting(Time, FlipCommit),
    /// The commit was accepted, and its flip event has not come yet. `fence` is kept until it is seen to have signalled.
    Sent { at: Time, is_async: bool, fence: Option<OwnedFd> },
    /// The flip's event has come, but hardware sends that when the blanking starts, and its timestamp is that of the
    /// first pixel out. The report is kept until that time.
    Completed(FlipReport),
    /// The commit failed. The loss is reported only at this time, so that clients stay throttled.
    Refused(Time),
}

struct PendingFlip {
    state: FlipState,
    /// When the flip is reported as lost if it has not completed.
    deadline: Time,
    /// The flip on the simulated display, if the driver has no vblanks.
    simulated_flip: Option<PageFlip>,
}

/// Tracks one page flip at a time, from its submission to its report.
pub struct Flipper<D> {
    pub device: D,
    quirks: DriverQuirks,
    display: DisplayTiming,
    vblank_source: VblankSource,
    ticks: Option<EmulatedTicks>,
    pending: Option<PendingFlip>,
    last_sequence: u32,
    vblank_score: u32,
    refusals: u32,
    async_flips: AsyncFlips,
    /// Why the rate is fixed although variable refresh was asked for.
    vrr_failure: Option<&'static str>,
}

impl<D: FlipDevice> Flipper<D> {
    /// Sets the mode and shows `first`. Variable refresh is kept only if flip times confirm it.
    pub fn start(
        mut device: D,
        first: &FlipCommit,
        mut refresh: Refresh,
        quirks: DriverQuirks,
        now: Time,
    ) -> io::Result<Self> {
        let vrr_failure = if !refresh.is_variable() {
            None
        } else if device.modeset(first.framebuffer, true).is_err() {
            Some("the driver refuses variable refresh in this mode, so the rate is fixed")
        } else if !vrr::is_refresh_variable(&mut device, first, refresh, now) {
            Some(
                "the driver accepts variable refresh, but its flips keep to the mode's vblanks, so the rate is fixed",
            )
        } else {
            None
        };
        if vrr_failure.is_some() || !refresh.is_variable() {
            refresh.longest = None;
            device.modeset(first.framebuffer, false)?;
        }
        let display = DisplayTiming {
            refresh,
            ticks: None,
            precision: KERNEL_PRECISION,
            exact_grid: None,
            guard: quirks.guard,
            can_tear: quirks.can_tear,
        };
        let mut flipper = Self {
            device,
            quirks,
            display,
            vblank_source: VblankSource::Counted,
            ticks: None,
            pending: None,
            last_sequence: 0,
            vblank_score: INITIAL_VBLANK_SCORE,
            refusals: 0,
            async_flips: AsyncFlips::default(),
            vrr_failure,
        };
        let has_vblank_counter = flipper.latest_vblank(now).is_some();
        if !has_vblank_counter {
            flipper.stop_counting(now);
        }
        Ok(flipper)
    }

    pub fn fallbacks(&self) -> Vec<Fallback> {
        let no_vrr = self.vrr_failure.map(|failure| FallbackKind::VariableRefreshFailed.because(failure));
        let no_tearing = (!self.display.can_tear && self.ticks.is_none()).then(|| {
            FallbackKind::NoTearing
                .because("the driver has no atomic async flips, so every frame waits for a vblank")
        });
        [self.timestamp_fallback(), no_vrr, no_tearing].into_iter().flatten().collect()
    }

    fn timestamp_fallback(&self) -> Option<Fallback> {
        let (kind, detail) = match self.vblank_source {
            VblankSource::Counted => return None,
            VblankSource::Uncounted => (
                FallbackKind::EstimatedTimes,
                "the driver counts no vblanks, so a flip's time is when its event was sent",
            ),
            VblankSource::Simulated(_) => {
                (FallbackKind::NoVblanks, "the driver's flips wait for no vblank, so vblanks are simulated")
            }
        };
        Some(kind.because(detail))
    }

    /// Whether a flip can carry a fence for the kernel to wait on. An async flip must not set one, and a flip that is held
    /// until a simulated vblank or a tick must be ready at that time.
    pub fn accepts_fence(&self, tear: bool) -> bool {
        self.device.has_in_fence() && !self.quirks.refuses_in_fence && !tear && !self.holds_flips()
    }

    fn holds_flips(&self) -> bool {
        self.ticks.is_some() || matches!(self.vblank_source, VblankSource::Simulated(_))
    }

    /// Keeps every later flip to a tick.
    pub fn emulate_ticks(&mut self, steps: RateSteps, now: Time) -> anyhow::Result<()> {
        self.display = self.ticks.insert(EmulatedTicks::new(steps, self.display.refresh, now)?).timing();
        Ok(())
    }

    pub fn display(&self) -> DisplayTiming {
        self.display
    }

    pub fn timestamps(&self) -> Source {
        if matches!(self.vblank_source, VblankSource::Counted) { Source::Kernel } else { Source::Estimated }
    }

    pub fn is_idle(&self) -> bool {
        self.pending.is_none()
    }

    pub fn latest_vblank(&mut self, now: Time) -> Option<(Msc, Time)> {
        if let VblankSource::Simulated(simulated) = &self.vblank_source {
            return Some(simulated.latest_vblank(now));
        }
        if let Some(ticks) = &self.ticks {
            return Some(ticks.latest(now));
        }
        // The kernel gives a time of zero until it has seen a vblank.
        let (msc, time) = self.device.query_vblank().ok().filter(|&(_, time)| time > Time::ZERO)?;
        self.last_sequence = msc.0 as u32;
        Some((msc, time))
    }

    /// Starts a flip. A driver without vblanks shows a frame as soon as it is committed, so for such a driver
    /// the commit is delayed until the simulated vblank. An emulated tick delays it likewise.
    pub fn submit(&mut self, request: FlipCommit, tear: bool, now: Time) -> anyhow::Result<()> {
        self.async_flips.set_format(request.format);
        let simulated_flip = match &mut self.vblank_source {
            VblankSource::Simulated(simulated) => Some(simulated.flip(now, false, 0)),
            _ => None,
        };
        let tick = self.ticks.as_mut().map(|ticks| ticks.reserve(now));
        let state = match simulated_flip.map(|flip| flip.time).or(tick) {
            Some(time) => FlipState::Waiting(time, request),
            None => self.send(request, tear, now)?,
        };
        self.pending = Some(PendingFlip { state, deadline: now + FLIP_TIMEOUT, simulated_flip });
        Ok(())
    }

    /// When `poll` must be called even if the device sends no event.
    pub fn next_wakeup(&self) -> Option<Time> {
        self.pending.as_ref().map(|pending| match pending.state {
            FlipState::Waiting(time, _) | FlipState::Refused(time) => time,
            FlipState::Completed(report) => report.flip.time,
            FlipState::Sent { .. } => pending.deadline,
        })
    }

    pub fn poll(&mut self, now: Time, events: &mut Vec<BackendEvent>) -> anyhow::Result<()> {
        let flip_event = self.device.read_flip_event().context("the DRM device is gone")?;
        let is_due = self.next_wakeup().is_some_and(|time| time <= now);
        let Some(mut pending) = self.pending.take() else { return Ok(()) };
        pending.state = match (pending.state, flip_event) {
            (FlipState::Sent { at, is_async, .. }, Some(event)) => {
                FlipState::Completed(self.report(event, at, is_async, pending.simulated_flip, now))
            }
            (FlipState::Waiting(_, request), _) if is_due && now < pending.deadline => {
                self.send(request, false, now)?
            }
            // The kernel keeps a flip for as long as the GPU takes, so the timeout starts again until the fence signals.
            (FlipState::Sent { at, is_async, fence: Some(fence) }, None) if is_due => {
                pending.deadline = now + FLIP_TIMEOUT;
                FlipState::Sent { at, is_async, fence: Some(fence).filter(|fence| !is_readable(fence)) }
            }
            (state @ FlipState::Completed(_), _) => state,
            _ if is_due => {
                events.push(BackendEvent::FlipLost);
                return Ok(());
            }
            (state, _) => state,
        };
        match pending.state {
            FlipState::Completed(report) if report.flip.time <= now => {
                events.push(BackendEvent::Flipped(report));
                self.revise_abilities(now, events);
            }
            _ => self.pending = Some(pending),
        }
        Ok(())
    }

    fn send(&mut self, request: FlipCommit, tear: bool, now: Time) -> anyhow::Result<FlipState> {
        // A driver may refuse any async flip, in which case an ordinary flip is tried. One that changes another plane
        // is always refused.
        // https://docs.kernel.org/gpu/drm-uapi.html#c.DRM_MODE_PAGE_FLIP_ASYNC
        let mut is_async = tear && request.planes.is_empty();
        if is_async && let Err(error) = self.device.flip(&request, true) {
            debug!("no async flip: {error}");
            is_async = false;
            if error.raw_os_error() == Some(libc::EINVAL) {
                self.async_flips.refused();
            }
        }
        let result = if is_async { Ok(()) } else { self.device.flip(&request, false) };
        let Err(error) = result else {
            self.refusals = 0;
            let is_first = !std::mem::replace(&mut self.async_flips.was_last_async, is_async);
            let is_delayed = is_first
                && self.quirks.delays_first_async_flip_under_vrr
                && self.display.refresh.is_variable();
            return Ok(FlipState::Sent { at: now, is_async: is_async && !is_delayed, fence: request.fence });
        };
        if error.raw_os_error() == Some(libc::EBUSY) {
            return Ok(FlipState::Waiting(now + BUSY_RETRY_DELAY, request));
        }
        // One refusal is normal, because the seat revokes the device just before it reports the pause.
        self.refusals += 1;
        if self.refusals >= MAX_REFUSALS || error.raw_os_error() == Some(libc::ENODEV) {
            return Err(error)
                .context("the display refuses every flip; try --no-scanout or --renderer pixman");
        }
        warn!("a flip was refused: {error}");
        Ok(FlipState::Refused(now + self.display.refresh.period.span()))
    }

    /// What a flip event proves.
    fn report(
        &mut self,
        (sequence, time): (u32, Time),
        sent_at: Time,
        is_async: bool,
        simulated_flip: Option<PageFlip>,
        now: Time,
    ) -> FlipReport {
        let estimated = |sequence, time, torn| FlipReport {
            flip: PageFlip { sequence, time, torn },
            timestamps: Source::Estimated,
            flags: Kind::empty(),
            has_vblank_counter: false,
            scanline: None,
        };
        let is_plausible =
            time + KERNEL_PRECISION >= sent_at && time <= now + self.display.refresh.period.span();
        let is_new_vblank = sequence.wrapping_sub(self.last_sequence).cast_signed() > 0 && is_plausible;
        let mut report = match (simulated_flip, &self.vblank_source) {
            (Some(flip), _) => estimated(flip.sequence, flip.time, flip.torn),
            (None, VblankSource::Uncounted) => {
                estimated(Sequence::Unknown, if is_plausible { time } else { now }, is_async)
            }
            // This includes an async flip that waited for the vblank, as i915's first after an ordinary flip does.
            _ if is_new_vblank => {
                self.last_sequence = sequence;
                self.vblank_score = MAX_VBLANK_SCORE.min(self.vblank_score + 1);
                FlipReport {
                    timestamps: Source::Kernel,
                    flags: Kind::Vsync | Kind::HwClock | Kind::HwCompletion,
                    has_vblank_counter: true,
                    ..estimated(Sequence::Low(sequence), time, false)
                }
            }
            // The event of a torn flip carries the last vblank's time, so it proves only that the flip has completed.
            _ if is_async => FlipReport {
                flags: Kind::HwCompletion,
                has_vblank_counter: true,
                ..estimated(Sequence::Low(sequence), now, true)
            },
            _ => {
                self.vblank_score = self.vblank_score.saturating_sub(2);
                estimated(Sequence::Unknown, now, false)
            }
        };
        if report.flip.torn {
            self.async_flips.tore();
        }
        if let Some(ticks) = &mut self.ticks {
            // The kernel's truncation must not put a flip before the tick at which it was committed.
            report.flip.sequence = Sequence::Full(ticks.flipped(report.flip.time.max(sent_at)));
        }
        report
    }

    /// Reports what the flips so far have shown the driver to be able, or unable, to do.
    fn revise_abilities(&mut self, now: Time, events: &mut Vec<BackendEvent>) {
        if matches!(self.vblank_source, VblankSource::Counted) && self.vblank_score == 0 {
            self.stop_counting(now);
            events.push(BackendEvent::OutputChanged);
            events.extend(self.timestamp_fallback().map(BackendEvent::Fallback));
        }
        let can_tear = self.quirks.can_tear && !self.holds_flips() && self.async_flips.are_accepted();
        if can_tear != std::mem::replace(&mut self.display.can_tear, can_tear) {
            events.push(BackendEvent::CanTear(can_tear));
            let detail = "the driver refuses async flips of these buffers, so their frames wait for a vblank";
            events
                .extend((!can_tear).then(|| BackendEvent::Fallback(FallbackKind::NoTearing.because(detail))));
        }
    }

    /// Goes on without the driver's vblank counter.
    fn stop_counting(&mut self, now: Time) {
        if self.quirks.waits_for_vblank {
            self.vblank_source = VblankSource::Uncounted;
            self.display.precision = SOFTWARE_PRECISION;
            return;
        }
        let simulated = SimulatedDisplay::new(Refresh::fixed(self.display.refresh.period), Msc(1), now);
        self.display = DisplayTiming { can_tear: false, ..simulated.timing() };
        self.vblank_source = VblankSource::Simulated(simulated);
        self.ticks = None;
    }
}
