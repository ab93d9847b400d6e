//! Makes any driver's flips look alike, and says truthfully what is known of each.

use std::io;
use std::os::fd::OwnedFd;

use anyhow::Context;
use smithay::reexports::wayland_protocols::wp::presentation_time::server::wp_presentation_feedback::Kind;
use tracing::{debug, warn};

use crate::backend::{Event, FlipReport};
use crate::record::Source;
use crate::render::Rect;
use crate::scheduler::{DisplayTiming, PageFlip, Sequence, SimulatedDisplay};
use crate::timing::{Msc, Refresh, Span, Time};

/// Flip events are cut to whole microseconds.
const PRECISION: Span = Span::from_micros(2);
const SOFTWARE_PRECISION: Span = Span::from_micros(200);
/// A flip that is not reported within this time never will be.
const PATIENCE: Span = Span::from_millis(1_000);
const BUSY_RETRY: Span = Span::from_micros(500);
/// A flip on a new vblank earns the driver one point, and any other costs it two. At none its times are given up.
/// A late interrupt makes a good driver's flip look instant too, so a few of those must not be enough.
const FIRST_TRUST: u32 = 8;
const MOST_TRUST: u32 = 64;
const MOST_REFUSALS: u32 = 300;

pub struct Request {
    pub framebuffer: u32,
    /// Signals when the framebuffer has been drawn.
    pub fence: Option<OwnedFd>,
    /// What differs from the last flip, if not everything.
    pub damage: Option<Rect>,
    /// Program it in the call, not in a kernel worker of ordinary priority.
    pub blocks: bool,
}

/// The boundary to the kernel.
pub trait Device {
    /// Blocks until the display shows `framebuffer`.
    fn modeset(&mut self, framebuffer: u32, variable: bool) -> io::Result<()>;
    fn accepts(&mut self, framebuffer: u32) -> bool;
    fn flip(&mut self, request: &Request, tear: bool) -> io::Result<()>;
    /// The sequence and time of a flip event, if one is waiting.
    fn completed(&mut self) -> io::Result<Option<(u32, Time)>>;
    fn sequence(&mut self) -> io::Result<(Msc, Time)>;
}

/// What is known of a driver before it has flipped.
#[derive(Clone, Copy, Default)]
pub struct Driver {
    pub guard: Span,
    pub can_tear: bool,
    /// Its flips wait for the real vblank even when it has no counter.
    pub always_waits: bool,
}

enum Vblanks {
    Counted,
    /// They are real, but an event has only the time at which the kernel sent it.
    Uncounted,
    /// There are none, so these stand in.
    Substitute(SimulatedDisplay),
}

enum Stage {
    /// To be handed to the driver at this time.
    Waiting(Time, Request),
    Sent {
        at: Time,
        torn: bool,
    },
    /// Reported as lost only at this time, so that clients do not race through their frames.
    Refused(Time),
}

struct Pending {
    stage: Stage,
    give_up: Time,
    /// The made-up vblank that it is meant for.
    estimate: Option<PageFlip>,
}

pub struct Flipper<D> {
    pub device: D,
    display: DisplayTiming,
    vblanks: Vblanks,
    pending: Option<Pending>,
    last_sequence: u32,
    trust: u32,
    refusals: u32,
}

impl<D: Device> Flipper<D> {
    /// Sets the mode. Variable refresh is dropped if the device refuses it.
    pub fn start(
        mut device: D,
        framebuffer: u32,
        mut refresh: Refresh,
        driver: Driver,
        now: Time,
    ) -> io::Result<Self> {
        if !refresh.is_variable() || device.modeset(framebuffer, true).is_err() {
            refresh.longest = None;
            device.modeset(framebuffer, false)?;
        }
        let display =
            DisplayTiming { refresh, precision: PRECISION, guard: driver.guard, can_tear: driver.can_tear };
        let mut flipper = Self {
            device,
            display,
            vblanks: Vblanks::Counted,
            pending: None,
            last_sequence: 0,
            trust: FIRST_TRUST,
            refusals: 0,
        };
        if flipper.latest_vblank(now).is_none() {
            if driver.always_waits {
                (flipper.vblanks, flipper.display.precision) = (Vblanks::Uncounted, SOFTWARE_PRECISION);
            } else {
                flipper.substitute_vblanks(now);
            }
        }
        Ok(flipper)
    }

    pub fn display(&self) -> DisplayTiming {
        self.display
    }

    pub fn timestamps(&self) -> Source {
        if matches!(self.vblanks, Vblanks::Counted) { Source::Kernel } else { Source::Estimated }
    }

    pub fn is_idle(&self) -> bool {
        self.pending.is_none()
    }

    pub fn latest_vblank(&mut self, now: Time) -> Option<(Msc, Time)> {
        if let Vblanks::Substitute(substitute) = &self.vblanks {
            return Some(substitute.latest(now));
        }
        // The kernel gives a time of zero until it has seen a vblank.
        let (msc, time) = self.device.sequence().ok().filter(|&(_, time)| time > Time::ZERO)?;
        self.last_sequence = msc.0 as u32;
        Some((msc, time))
    }

    /// A driver without vblanks shows a frame as soon as it gets it, so it gets it only at the made-up vblank.
    pub fn submit(&mut self, request: Request, tear: bool, now: Time) -> anyhow::Result<()> {
        let estimate = match &mut self.vblanks {
            Vblanks::Substitute(substitute) => Some(substitute.flip(now, false, 0)),
            _ => None,
        };
        let stage = match estimate {
            Some(flip) => Stage::Waiting(flip.time, request),
            None => self.send(request, tear, now)?,
        };
        self.pending = Some(Pending { stage, give_up: now + PATIENCE, estimate });
        Ok(())
    }

    /// When `poll` has work even if the device is silent.
    pub fn wake(&self) -> Option<Time> {
        self.pending.as_ref().map(|pending| match pending.stage {
            Stage::Waiting(time, _) | Stage::Refused(time) => time,
            Stage::Sent { .. } => pending.give_up,
        })
    }

    pub fn poll(&mut self, now: Time, events: &mut Vec<Event>) -> anyhow::Result<()> {
        let completed = self.device.completed().context("the DRM device is gone")?;
        let is_due = self.wake().is_some_and(|wake| wake <= now);
        let Some(mut pending) = self.pending.take() else { return Ok(()) };
        match (pending.stage, completed) {
            (Stage::Sent { at, torn }, Some(event)) => {
                self.report(event, at, torn, pending.estimate, now, events)
            }
            (Stage::Waiting(_, request), _) if is_due && now < pending.give_up => {
                pending.stage = self.send(request, false, now)?;
                self.pending = Some(pending);
            }
            _ if is_due => events.push(Event::FlipLost),
            (stage, _) => self.pending = Some(Pending { stage, ..pending }),
        }
        Ok(())
    }

    fn send(&mut self, request: Request, tear: bool, now: Time) -> anyhow::Result<Stage> {
        let torn = tear
            && self.device.flip(&request, true).inspect_err(|error| debug!("no async flip: {error}")).is_ok();
        let Err(error) = (if torn { Ok(()) } else { self.device.flip(&request, false) }) else {
            self.refusals = 0;
            return Ok(Stage::Sent { at: now, torn });
        };
        if error.raw_os_error() == Some(libc::EBUSY) {
            return Ok(Stage::Waiting(now + BUSY_RETRY, request));
        }
        // One refusal is normal: the seat takes the device away just before it says so.
        self.refusals += 1;
        if self.refusals >= MOST_REFUSALS || error.raw_os_error() == Some(libc::ENODEV) {
            return Err(error)
                .context("the display refuses every flip; try --no-scanout or --renderer pixman");
        }
        warn!("a flip was refused: {error}");
        Ok(Stage::Refused(now + self.display.refresh.period.span()))
    }

    fn report(
        &mut self,
        (sequence, time): (u32, Time),
        sent: Time,
        torn: bool,
        estimate: Option<PageFlip>,
        now: Time,
        events: &mut Vec<Event>,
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
        let follows_sending = time + PRECISION >= sent;
        let is_new_vblank = sequence.wrapping_sub(self.last_sequence).cast_signed() > 0 && follows_sending;
        let flipped = match (estimate, &self.vblanks) {
            (Some(flip), _) => estimated(flip),
            (None, Vblanks::Uncounted) => uncounted(if follows_sending { time } else { now }),
            // The event of an async flip carries a vblank's time, so all that is known is that it has happened.
            _ if torn => FlipReport {
                flags: Kind::HwCompletion,
                has_vblank_counter: true,
                ..estimated(PageFlip { time: now, ..counted })
            },
            _ if is_new_vblank => {
                (self.last_sequence, self.trust) = (sequence, MOST_TRUST.min(self.trust + 1));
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
                self.trust = self.trust.saturating_sub(2);
                uncounted(now)
            }
        };
        events.push(Event::Flipped(flipped));
        if matches!(self.vblanks, Vblanks::Counted) && self.trust == 0 {
            self.substitute_vblanks(now);
            events.push(Event::OutputChanged);
        }
    }

    fn substitute_vblanks(&mut self, now: Time) {
        let substitute = SimulatedDisplay::new(Refresh::fixed(self.display.refresh.period), Msc(1), now);
        self.display = DisplayTiming { can_tear: false, ..substitute.description() };
        self.vblanks = Vblanks::Substitute(substitute);
    }
}
