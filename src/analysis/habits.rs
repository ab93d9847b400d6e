//! What a surface's recent frames have been like, to tell an outlier from the app's normal way.

use crate::timing::Span;

const WINDOW: usize = 15;
/// A rhythm needs this many beats before a frame can break it.
const FEWEST_BEATS: usize = 4;

/// The last few values of something.
#[derive(Clone, Copy, Default)]
pub struct Recent {
    values: [Span; WINDOW],
    seen: usize,
}

impl Recent {
    pub fn push(&mut self, value: Span) {
        self.values[self.seen % WINDOW] = value;
        self.seen += 1;
    }

    fn held(&self) -> &[Span] {
        &self.values[..self.seen.min(WINDOW)]
    }

    pub fn median(&self) -> Option<Span> {
        let (mut values, count) = (self.values, self.held().len());
        (count > 0).then(|| *values[..count].select_nth_unstable(count / 2).1)
    }

    /// How far `value` lies above the median.
    pub fn excess(&self, value: Span) -> Span {
        self.median().map_or(Span::ZERO, |usual| value - usual)
    }
}

/// The pace at which an app delivers frames. It is kept as means of two neighbouring intervals, in which
/// a 2, 3 cadence is as steady as any other.
#[derive(Clone, Copy, Default)]
pub struct Rhythm {
    beats: Recent,
    last: Option<Span>,
}

impl Rhythm {
    pub fn push(&mut self, interval: Span) {
        if let Some(last) = self.last.replace(interval) {
            self.beats.push((last + interval) / 2);
        }
    }

    /// The usual interval, if there is one: an app that draws on demand has none.
    pub fn usual(&self, period: Span) -> Option<Span> {
        let beats = self.beats.held();
        let usual = self.beats.median().filter(|_| beats.len() >= FEWEST_BEATS)?;
        let slack = (period * 5 / 8).max(usual / 8);
        let steady = beats.iter().filter(|&&beat| (beat - usual).abs() <= slack).count();
        (steady * 3 >= beats.len() * 2 || usual <= period * 2).then_some(usual)
    }
}

/// How long each part of a frame usually takes.
#[derive(Clone, Copy, Default)]
pub struct Habits {
    /// From the frame's start to the time that it was due.
    pub head_start: Recent,
    pub app: Recent,
    pub gpu: Recent,
    /// From one shown frame being ready to the next.
    pub delivery: Recent,
    pub rhythm: Rhythm,
}
