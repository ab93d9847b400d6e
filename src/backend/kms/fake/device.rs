//! The fake driver and its monitor.

use std::io;

use smithay::backend::allocator::Format;

use super::profiles::{AsyncRule, FlipEvents, Profile};
use crate::backend::kms::device::{
    FlipCommit, FlipDevice, PlaneBuffer, PlaneChanges, PlaneState, UpperPlane,
};
use crate::backend::kms::quirks::may_use_plane;
use crate::render::Size;
use crate::timing::{Msc, Refresh, Span, Time};

/// Not a whole microsecond, so that the kernel's truncation shows.
pub const START: Time = Time::from_nanos(1_000_000_700);
/// Framebuffers from this id on are clients'.
pub const FIRST_CLIENT_FRAMEBUFFER: u32 = 100;
const PROGRAMMING_TIME: Span = Span::from_micros(150);
const ASYNC_FLIP_TIME: Span = Span::from_micros(100);
/// A panel refreshes itself after this long without a flip, and then takes this long to wake.
const SELF_REFRESH: (Span, Span) = (Span::from_millis(50), Span::from_millis(3));

/// Something that a driver or a monitor may do besides its profile.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// It accepts `VRR_ENABLED` and keeps a fixed rate (`intel_vrr_compute_config`, `get_freesync_config_for_crtc`,
    /// `GetAllowVrr`).
    IgnoresVrr,
    RefusesAsyncFlips,
    /// It accepts async flips, and makes them all wait for the vblank.
    DelaysAsyncFlips,
    RefusesClientBuffers,
    RefusesUpperPlanes,
    /// It has neither vblanks nor a counter, as simpledrm.
    NoVblanks,
    /// It has a counter, but completes flips without waiting for it.
    CompletesAtOnce,
    /// Flip events are stamped 1 ms sooner than the counter stamps the same vblank.
    ShiftedTimestamps,
    /// The counter counts each vblank twice.
    CountsTwice,
    /// The monitor refreshes 5% slower than the mode says.
    WrongRate,
    /// Every fourth flip lets a vblank go by.
    MissesVblanks,
    /// The panel wakes from self-refresh with a new phase, and the counter is estimated (`drm_crtc_vblank_restore`).
    SelfRefresh,
}

/// An accepted flip, as it really happened.
#[derive(Clone, Copy, Debug)]
pub struct TrueFlip {
    pub time: Time,
    pub torn: bool,
}

pub struct FakeDevice {
    pub profile: Profile,
    pub fault: Option<Fault>,
    pub now: Time,
    /// Each commit fails with the last of these, until none is left.
    pub errors: Vec<i32>,
    /// How long the driver takes over each of the next commits, taken from the end.
    pub delays: Vec<Span>,
    /// When the fence of the next commit signals, if it has one.
    pub fence_time: Time,
    pub flips: Vec<TrueFlip>,
    pub test_count: usize,
    pub is_vrr_enabled: bool,
    /// What the overlay plane and the cursor plane show.
    pub planes: [Option<PlaneState>; 2],
    /// The memory of their buffers, whose framebuffer ids are their indices here.
    pub plane_memory: [Vec<u8>; 4],
    /// When the pending flip's event comes, and what it carries.
    pub event: Option<(Time, (u32, Time))>,
    refresh: Refresh,
    /// The latest vblank that can no longer take a flip, and the time of its first pixel.
    vblank: (Msc, Time),
    /// How many more refreshes low-frame-rate compensation will insert, and their length.
    inserted: (i64, Span),
    format: Option<Format>,
    was_last_async: bool,
}

fn fail_with(error: Option<i32>) -> io::Result<()> {
    error.map_or(Ok(()), |error| Err(io::Error::from_raw_os_error(error)))
}

fn truncated(time: Time) -> Time {
    Time::from_nanos(time.as_nanos() / 1_000 * 1_000)
}

impl FakeDevice {
    /// Its counter is about to outgrow the 32 bits of a flip event.
    pub fn new(profile: Profile, refresh: Refresh, fault: Option<Fault>) -> Self {
        Self {
            profile,
            fault,
            now: START,
            errors: Vec::new(),
            delays: Vec::new(),
            fence_time: Time::ZERO,
            flips: Vec::new(),
            test_count: 0,
            is_vrr_enabled: false,
            planes: [None; 2],
            plane_memory: Default::default(),
            event: None,
            refresh,
            vblank: (Msc(u64::from(u32::MAX) - 2), START),
            inserted: (0, Span::ZERO),
            format: None,
            was_last_async: false,
        }
    }

    pub fn blanking(&self) -> Span {
        if self.profile.events == FlipEvents::Timer { Span::ZERO } else { self.refresh.period.span() / 20 }
    }

    fn has(&self, fault: Fault) -> bool {
        self.fault == Some(fault)
    }

    fn period(&self) -> Span {
        self.refresh.period.span().mul_f64(if self.has(Fault::WrongRate) { 1.05 } else { 1.0 })
    }

    /// The shortest and the longest that the current refresh can last.
    fn refresh_limits(&self) -> (Span, Span) {
        match self.refresh.longest.filter(|_| self.is_vrr_enabled && !self.has(Fault::IgnoresVrr)) {
            None => (self.period(), self.period()),
            Some(_) if self.inserted.0 > 0 => (self.inserted.1, self.inserted.1),
            Some(longest) => (self.period(), longest.span()),
        }
    }

    fn begin_vblank(&mut self, time: Time) {
        self.vblank = (self.vblank.0 + if self.has(Fault::CountsTwice) { 2 } else { 1 }, time);
        self.inserted.0 -= 1;
    }

    /// Lets every vblank pass whose blanking has begun by `time`.
    fn repeat_until(&mut self, time: Time) {
        while self.vblank.1 + self.refresh_limits().1 - self.blanking() <= time {
            self.begin_vblank(self.vblank.1 + self.refresh_limits().1);
        }
    }

    /// Begins the vblank that shows a flip which has been programmed at `time`.
    fn flip_at_vblank(&mut self, time: Time) {
        let last_flip = self.flips.last().map_or(time, |flip| flip.time);
        self.repeat_until(time);
        if self.has(Fault::MissesVblanks) && self.flips.len() % 4 == 3 {
            self.begin_vblank(self.vblank.1 + self.period());
        }
        if self.has(Fault::SelfRefresh) && time - last_flip > SELF_REFRESH.0 {
            self.begin_vblank(time + SELF_REFRESH.1);
        } else {
            self.begin_vblank((self.vblank.1 + self.refresh_limits().0).max(time + self.blanking()));
        }
        self.compensate(self.vblank.1 - last_flip);
    }

    /// Expects the next frame to take as long as the last, and plans refreshes near the middle of the range to fill that.
    fn compensate(&mut self, frame_time: Span) {
        self.inserted.0 = 0;
        let Some(longest) = self.refresh.longest.map(|longest| longest.span()) else { return };
        let is_below_range = frame_time > longest - Span::from_micros(1_250);
        if self.profile.compensates_low_rates && longest >= self.period() * 2 && is_below_range {
            let count = (frame_time.as_secs_f64() / ((longest + self.period()) / 2).as_secs_f64())
                .round()
                .max(2.0) as i64;
            self.inserted = (count - 1, frame_time / count);
        }
    }

    /// Whether an async flip really tears.
    fn check_async(&self, request: &FlipCommit) -> io::Result<bool> {
        let is_same_layout = self.format.is_none_or(|format| format == request.format);
        let (is_accepted, tears) = match self.profile.async_rule {
            AsyncRule::Unsupported => (false, false),
            AsyncRule::FirstWaits(_) if !self.was_last_async => (true, false),
            AsyncRule::FirstWaits(modifiers) => {
                (is_same_layout && modifiers.contains(&request.format.modifier), true)
            }
            AsyncRule::SameLayout => (is_same_layout, true),
            AsyncRule::FirstWaitsUnderVrr => (true, self.was_last_async || !self.is_vrr_enabled),
        };
        let changes_more = !request.planes.is_empty() || request.fence.is_some();
        fail_with(
            (!is_accepted || changes_more || self.has(Fault::RefusesAsyncFlips)).then_some(libc::EINVAL),
        )?;
        Ok(tears && !self.has(Fault::DelaysAsyncFlips))
    }

    fn accepts(&self, framebuffer: u32, planes: &PlaneChanges) -> bool {
        let square = Size::from((self.profile.cursor_side, self.profile.cursor_side));
        let is_valid = |&(plane, state): &(UpperPlane, Option<PlaneState>)| {
            state.is_none_or(|state| {
                self.has_plane(plane)
                    && !self.has(Fault::RefusesUpperPlanes)
                    && (plane == UpperPlane::Overlay || state.rect.size == square)
            })
        };
        planes.iter().all(is_valid)
            && !(framebuffer >= FIRST_CLIENT_FRAMEBUFFER && self.has(Fault::RefusesClientBuffers))
    }

    /// When the event for a flip at `time` comes, and what it carries.
    fn event_for(&self, TrueFlip { time, torn }: TrueFlip) -> (Time, (u32, Time)) {
        let (msc, vblank) = self.vblank;
        match self.profile.events {
            _ if self.has(Fault::NoVblanks) => (time, (0, truncated(time))),
            FlipEvents::Uncounted => {
                let sent = time + Span::from_micros(40 + self.flips.len() as i64 * 37 % 100);
                (sent, (0, truncated(sent)))
            }
            _ if torn => (time, (msc.0 as u32, truncated(vblank))),
            _ => {
                let shift = Span::from_millis(self.has(Fault::ShiftedTimestamps).into());
                (time - self.blanking(), (msc.0 as u32, truncated(time - shift)))
            }
        }
    }
}

impl FlipDevice for FakeDevice {
    fn modeset(&mut self, _: u32, vrr: bool) -> io::Result<()> {
        fail_with((vrr && !self.profile.has_vrr).then_some(libc::EINVAL))?;
        self.repeat_until(self.now);
        (self.is_vrr_enabled, self.planes) = (vrr, [None; 2]);
        Ok(())
    }

    fn test(&mut self, framebuffer: u32, planes: &PlaneChanges) -> bool {
        self.test_count += 1;
        self.accepts(framebuffer, planes)
    }

    fn flip(&mut self, request: &FlipCommit, is_async: bool) -> io::Result<()> {
        let tears = is_async && self.check_async(request)?;
        fail_with(self.errors.pop())?;
        fail_with(self.event.is_some().then_some(libc::EBUSY))?;
        fail_with((request.fence.is_some() && self.profile.refuses_fences).then_some(libc::EPERM))?;
        fail_with((!self.accepts(request.framebuffer, &request.planes)).then_some(libc::EINVAL))?;
        let fence_time = request.fence.as_ref().map_or(Time::ZERO, |_| self.fence_time);
        let ready = fence_time.max(self.now) + self.delays.pop().unwrap_or_default();
        let flip = if tears || self.has(Fault::NoVblanks) || self.has(Fault::CompletesAtOnce) {
            let time = ready + ASYNC_FLIP_TIME;
            self.repeat_until(time);
            // A flip during the blanking shows with the first pixel.
            TrueFlip { time: time.max(self.vblank.1), torn: time >= self.vblank.1 }
        } else {
            self.flip_at_vblank(
                ready + if self.blanking() > Span::ZERO { PROGRAMMING_TIME } else { Span::ZERO },
            );
            TrueFlip { time: self.vblank.1, torn: false }
        };
        self.event = Some(self.event_for(flip));
        self.flips.push(flip);
        request.planes.iter().for_each(|&(plane, state)| self.planes[plane as usize] = state);
        (self.format, self.was_last_async) = (Some(request.format), is_async);
        Ok(())
    }

    fn read_flip_event(&mut self) -> io::Result<Option<(u32, Time)>> {
        Ok(self.event.take_if(|(time, _)| *time <= self.now).map(|(_, event)| event))
    }

    fn query_vblank(&mut self) -> io::Result<(Msc, Time)> {
        fail_with((!self.profile.has_counter() || self.has(Fault::NoVblanks)).then_some(libc::EOPNOTSUPP))?;
        self.repeat_until(self.now);
        Ok((self.vblank.0, truncated(self.vblank.1)))
    }

    fn wait(&mut self, deadline: Time) -> Time {
        self.now = self.now.max(self.event.map_or(deadline, |(time, _)| time.min(deadline)));
        self.now
    }

    fn has_in_fence(&self) -> bool {
        true
    }

    fn has_plane(&self, plane: UpperPlane) -> bool {
        (plane == UpperPlane::Cursor || self.profile.has_overlay) && may_use_plane(self.profile.driver, plane)
    }

    fn plane_buffer(&mut self, plane: UpperPlane, index: usize, picture: Size) -> Option<PlaneBuffer<'_>> {
        let side = self.profile.cursor_side;
        let size = if plane == UpperPlane::Cursor { (side, side).into() } else { picture };
        let framebuffer = plane as usize * 2 + index;
        let bytes = &mut self.plane_memory[framebuffer];
        bytes.resize((size.w * size.h * 4) as usize, 0xee);
        let buffer =
            PlaneBuffer { framebuffer: framebuffer as u32, size, bytes, stride: size.w as usize * 4 };
        (picture.w <= size.w && picture.h <= size.h).then_some(buffer)
    }
}
