//! When a client allows a frame to be shown.

use super::{Commit, VblankClock};
use crate::timing::{Msc, Span, Time};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Target {
    #[default]
    None,
    /// Not before `time - tolerance`. `mapped` is the client's own choice of vblank, with its clock's epoch.
    Time {
        time: Time,
        tolerance: Span,
        mapped: Option<(u32, Msc)>,
    },
    Msc(Msc),
    /// Not sooner than `span - tolerance` after the previous frame.
    AfterTime {
        span: Span,
        tolerance: Span,
    },
    AfterVblanks(i64),
}

impl Target {
    /// The time before which it forbids a flip, if it is absolute.
    pub fn floor(self) -> Option<Time> {
        if let Self::Time { time, tolerance, .. } = self { Some(time - tolerance) } else { None }
    }

    pub fn is_relative(self) -> bool {
        matches!(self, Self::AfterTime { .. } | Self::AfterVblanks(_))
    }
}

/// When a surface's last frame was shown.
#[derive(Clone, Copy, Debug)]
pub struct Previous {
    pub epoch: u32,
    pub msc: Msc,
    pub time: Time,
}

impl Previous {
    /// Its vblank as the clock counts now.
    pub fn msc_on(&self, clock: &VblankClock) -> Msc {
        if self.epoch == clock.epoch() { self.msc } else { clock.grid().nearest(self.time) }
    }
}

/// A target in absolute terms.
#[derive(Clone, Copy, Debug, Default)]
pub struct Bound {
    /// The time as asked for.
    pub asked: Option<Time>,
    /// No flip before this time.
    pub floor: Option<Time>,
    /// No flip before this vblank.
    pub msc: Option<Msc>,
    /// The client chose `msc` for `floor`, which then only guards against a stale clock.
    mapped: bool,
}

impl Bound {
    pub fn new(commit: &Commit, previous: Option<Previous>, clock: &VblankClock) -> Self {
        let Commit { target, min_interval, not_before, .. } = *commit;
        let timed =
            |time, tolerance| Self { asked: Some(time), floor: Some(time - tolerance), ..Self::default() };
        let mut bound = match (target, previous) {
            (Target::Time { time, tolerance, mapped }, _) => {
                let current =
                    mapped.filter(|&(epoch, _)| epoch == clock.epoch() && !clock.refresh().is_variable());
                Self { msc: current.map(|(_, msc)| msc), mapped: current.is_some(), ..timed(time, tolerance) }
            }
            (Target::Msc(msc), _) => Self { msc: Some(msc), ..Self::default() },
            (Target::AfterTime { span, tolerance }, Some(previous)) => timed(previous.time + span, tolerance),
            _ => Self::default(),
        };
        let vblanks =
            if let Target::AfterVblanks(count) = target { count } else { 0 }.max(min_interval.into());
        match previous {
            Some(previous) if vblanks > 0 && clock.refresh().is_variable() => {
                let time = Some(previous.time + clock.grid().period.times(vblanks));
                (bound.asked, bound.floor) = (bound.asked.max(time), bound.floor.max(time));
            }
            Some(previous) if vblanks > 0 => {
                bound.msc = bound.msc.max(Some(previous.msc_on(clock) + vblanks))
            }
            _ => {}
        }
        if not_before > bound.floor {
            (bound.asked, bound.floor, bound.mapped) = (not_before, not_before, false);
        }
        bound
    }

    pub fn by_time_alone(self) -> Self {
        Self { msc: None, mapped: false, ..self }
    }

    /// At a fixed rate, the first vblank that is sure to be allowed.
    pub fn first_safe(&self, clock: &VblankClock) -> Option<Msc> {
        self.first_safe_as_of(clock.grid().msc, clock)
    }

    /// The same, decided when `open` is the next vblank, which on an idle display may be long after the last seen.
    pub fn first_safe_as_of(&self, open: Msc, clock: &VblankClock) -> Option<Msc> {
        // The decision is taken one or two vblanks ahead, so that is the least error to allow for.
        let doubt = clock.uncertainty(open.max(clock.grid().msc + 2));
        self.first_with(if self.mapped { -doubt } else { doubt }, clock)
    }

    /// The first vblank that was allowed, judged by a clock that has seen the flip.
    pub fn first_allowed(&self, clock: &VblankClock) -> Option<Msc> {
        match (clock.refresh().is_variable(), self.mapped) {
            (true, _) => self.msc,
            (false, true) => self.first_safe(clock),
            (false, false) => self.first_with(Span::ZERO, clock),
        }
    }

    fn first_with(&self, doubt: Span, clock: &VblankClock) -> Option<Msc> {
        self.msc.max(self.floor.map(|floor| clock.grid().first_at_or_after(floor + doubt)))
    }
}
