//! Submits page flips and reports their completion in one form for every driver, claiming only the timing
//! that the driver can provide.
//! <https://docs.kernel.org/gpu/drm-kms.html#vertical-blanking>

use std::io;
use std::os::fd::OwnedFd;

use anyhow::Context;
use smithay::reexports::wayland_protocols::wp::presentation_time::server::wp_presentation_feedback::Kind;
use tracing::{debug, warn};

use super::ticks::EmulatedTicks;
use crate::backend::{BackendEvent, FlipReport};
use crate::record::Source;
use crate::render::Rect;
use crate::scenario::values::RateSteps;
use crate::scheduler::{DisplayTiming, PageFlip, Sequence, SimulatedDisplay};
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

/// The content and options of one page flip.
pub struct FlipCommit {
    pub framebuffer: u32,
    /// Signals when the framebuffer has been drawn.
    pub fence: Option<OwnedFd>,
    /// What changed since the last flip. `None` means everything.
    pub damage: Option<Rect>,
    /// Makes a blocking commit, so that the calling thread programs the flip rather than a kernel worker of
    /// ordinary priority.
    pub is_blocking: bool,
}

/// The DRM calls that the flipper makes, as a trait so that tests can fake a driver.
pub trait FlipDevice {
    /// Blocks until the display shows `framebuffer`.
    fn modeset(&mut self, framebuffer: u32, vrr: bool) -> io::Result<()>;
    /// Whether a test-only commit of `framebuffer` succeeds.
    fn test_framebuffer(&mut self, framebuffer: u32) -> bool;
    fn flip(&mut self, request: &FlipCommit, tear: bool) -> io::Result<()>;
    /// The sequence and time of a flip event, if one is waiting.
    fn read_flip_event(&mut self) -> io::Result<Option<(u32, Time)>>;
    /// The sequence and time of the latest vblank.
    fn query_vblank(&mut self) -> io::Result<(Msc, Time)>;
}

/// How a driver is known to behave, before any flip has been observed.
#[derive(Clone, Copy, Default)]
pub struct DriverQuirks {
    /// How long before a vblank's timestamp a flip must be committed.
    pub guard: Span,
    pub can_tear: bool,
    /// The driver's flips wait for the real vblank even when it has no vblank counter.
    pub waits_for_vblank: bool,
}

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
    /// The commit was accepted, and its flip event has not come yet.
    Sent { at: Time, torn: bool },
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
    display: DisplayTiming,
    vblank_source: VblankSource,
    ticks: Option<EmulatedTicks>,
    pending: Option<PendingFlip>,
    last_sequence: u32,
    vblank_score: u32,
    refusals: u32,
}

impl<D: FlipDevice> Flipper<D> {
    /// Sets the mode. Variable refresh is dropped if the device refuses it.
    pub fn start(
        mut device: D,
        framebuffer: u32,
        mut refresh: Refresh,
        quirks: DriverQuirks,
        now: Time,
    ) -> io::Result<Self> {
        let is_vrr_enabled =
            if refresh.is_variable() { device.modeset(framebuffer, true).is_ok() } else { false };
        if !is_vrr_enabled {
            refresh.longest = None;
            device.modeset(framebuffer, false)?;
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
            display,
            vblank_source: VblankSource::Counted,
            ticks: None,
            pending: None,
            last_sequence: 0,
            vblank_score: INITIAL_VBLANK_SCORE,
            refusals: 0,
        };
        let has_vblank_counter = flipper.latest_vblank(now).is_some();
        if !has_vblank_counter {
            if quirks.waits_for_vblank {
                flipper.vblank_source = VblankSource::Uncounted;
                flipper.display.precision = SOFTWARE_PRECISION;
            } else {
                flipper.use_simulated_vblanks(now);
            }
        }
        Ok(flipper)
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
            FlipState::Sent { .. } => pending.deadline,
        })
    }

    pub fn poll(&mut self, now: Time, events: &mut Vec<BackendEvent>) -> anyhow::Result<()> {
        let flip_event = self.device.read_flip_event().context("the DRM device is gone")?;
        let is_due = self.next_wakeup().is_some_and(|time| time <= now);
        let Some(mut pending) = self.pending.take() else { return Ok(()) };
        match (pending.state, flip_event) {
            (FlipState::Sent { at, torn }, Some(event)) => {
                self.complete_flip(event, at, torn, pending.simulated_flip, now, events)
            }
            (FlipState::Waiting(_, request), _) if is_due && now < pending.deadline => {
                pending.state = self.send(request, false, now)?;
                self.pending = Some(pending);
            }
            _ if is_due => events.push(BackendEvent::FlipLost),
            (state, _) => self.pending = Some(PendingFlip { state, ..pending }),
        }
        Ok(())
    }

    fn send(&mut self, request: FlipCommit, tear: bool, now: Time) -> anyhow::Result<FlipState> {
        // A driver may refuse any async flip, in which case an ordinary flip is tried.
        // https://docs.kernel.org/gpu/drm-uapi.html#c.DRM_MODE_PAGE_FLIP_ASYNC
        let torn = if tear {
            self.device.flip(&request, true).inspect_err(|error| debug!("no async flip: {error}")).is_ok()
        } else {
            false
        };
        let result = if torn { Ok(()) } else { self.device.flip(&request, false) };
        let Err(error) = result else {
            self.refusals = 0;
            return Ok(FlipState::Sent { at: now, torn });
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

    fn complete_flip(
        &mut self,
        (sequence, time): (u32, Time),
        sent_at: Time,
        torn: bool,
        simulated_flip: Option<PageFlip>,
        now: Time,
        events: &mut Vec<BackendEvent>,
    ) {
        let estimated = |flip| FlipReport {
            flip,
            timestamps: Source::Estimated,
            flags: Kind::empty(),
            has_vblank_counter: false,
            scanline: None,
        };
        let counted = PageFlip { sequence: Sequence::Low(sequence), time, torn };
        let uncounted = |time| estimated(PageFlip { sequence: Sequence::Unknown, time, torn });
        let is_after_commit = time + KERNEL_PRECISION >= sent_at;
        let is_new_vblank = sequence.wrapping_sub(self.last_sequence).cast_signed() > 0 && is_after_commit;
        let mut report = match (simulated_flip, &self.vblank_source) {
            (Some(flip), _) => estimated(flip),
            (None, VblankSource::Uncounted) => uncounted(if is_after_commit { time } else { now }),
            // The event of an async flip may carry a vblank's time, so it proves only that the flip has
            // completed.
            _ if torn => FlipReport {
                flags: Kind::HwCompletion,
                has_vblank_counter: true,
                ..estimated(PageFlip { time: now, ..counted })
            },
            _ if is_new_vblank => {
                self.last_sequence = sequence;
                self.vblank_score = MAX_VBLANK_SCORE.min(self.vblank_score + 1);
                let flags = Kind::Vsync | Kind::HwClock | Kind::HwCompletion;
                FlipReport {
                    flip: counted,
                    timestamps: Source::Kernel,
                    flags,
                    has_vblank_counter: true,
                    scanline: None,
                }
            }
            _ => {
                self.vblank_score = self.vblank_score.saturating_sub(2);
                uncounted(now)
            }
        };
        if let Some(ticks) = &mut self.ticks {
            // The kernel's truncation must not put a flip before the tick at which it was committed.
            report.flip.sequence = Sequence::Full(ticks.flipped(report.flip.time.max(sent_at)));
        }
        events.push(BackendEvent::Flipped(report));
        if matches!(self.vblank_source, VblankSource::Counted) && self.vblank_score == 0 {
            self.use_simulated_vblanks(now);
            events.push(BackendEvent::OutputChanged);
        }
    }

    fn use_simulated_vblanks(&mut self, now: Time) {
        let simulated = SimulatedDisplay::new(Refresh::fixed(self.display.refresh.period), Msc(1), now);
        self.display = DisplayTiming { can_tear: false, ..simulated.timing() };
        self.vblank_source = VblankSource::Simulated(simulated);
        self.ticks = None;
    }
}
