//! Parses `--inject`, and decides from a seed which frames get a fault. The compositor and the simulator
//! apply the faults and record them.

use std::fmt;
use std::str::FromStr;

use crate::record::{Entry, Fault};
use crate::scenario::values;
use crate::scheduler::SimulatedDisplay;
use crate::timing::{Period, Span, Time};

const DEFAULT_CHANCE: f64 = 0.02;
const MAX_DRIFT_PPM: f64 = 10_000.0;

/// A fault that affects single frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FaultKind {
    LateWake,
    SlowCompose,
    MissedFlip,
    LateFeedback,
    SlowCpu,
    SlowGpu,
    PastTarget,
}

impl FaultKind {
    const NAMES: [(&str, Self); 7] = [
        ("late-wake", Self::LateWake),
        ("slow-compose", Self::SlowCompose),
        ("missed-flip", Self::MissedFlip),
        ("late-feedback", Self::LateFeedback),
        ("slow-cpu", Self::SlowCpu),
        ("slow-gpu", Self::SlowGpu),
        ("past-target", Self::PastTarget),
    ];

    fn name(self) -> &'static str {
        Self::NAMES.iter().find(|(_, kind)| *kind == self).map_or("", |(name, _)| name)
    }
}

/// One value of `--inject`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Injection {
    /// Affects a share `chance` of frames, from 0 to 1. Without an `amount`, the delay is one refresh period.
    PerFrame { kind: FaultKind, amount: Option<Span>, chance: f64 },
    /// The period is longer than the mode says, by this many parts per million.
    Drift { ppm: f64 },
    /// Each vblank moves by up to this much either way.
    Jitter(Span),
    /// The period changes, this long after the start.
    Rate { period: Period, after: Span },
}

impl Injection {
    pub const HELP: &str = "Make the system worse on purpose. Separate several with commas.\n\n\
        late-wake[=TIME][@CHANCE]      the compositor latches late\n\
        slow-compose[=TIME][@CHANCE]   composition takes longer\n\
        late-feedback[=TIME][@CHANCE]  the flip event arrives late\n\
        missed-flip[@CHANCE]           the flip lands one vblank late\n\
        drift=PPM                      the simulated display's period is this much longer\n\
        jitter=TIME                    each simulated vblank moves by up to this much\n\
        rate=HZ@TIME                   the simulated display changes its rate after this long\n\n\
        TIME defaults to one refresh period or tick, and CHANCE, a share of frames, to 2%.";

    pub const APP_HELP: &str = "slow-cpu[=TIME][@CHANCE]       the app's CPU work takes longer\n\
        slow-gpu[=TIME][@CHANCE]       the app's GPU work takes longer\n\
        past-target[=TIME][@CHANCE]    the app aims this long before the frame began";

    /// Whether it applies only to the simulator's own app.
    pub fn needs_simulated_app(&self) -> bool {
        matches!(
            self,
            Self::PerFrame { kind: FaultKind::SlowCpu | FaultKind::SlowGpu | FaultKind::PastTarget, .. }
        )
    }

    /// Whether it applies only to a simulated display.
    pub fn needs_simulated_display(&self) -> bool {
        !matches!(self, Self::PerFrame { .. })
    }
}

/// Parses a percentage, such as `2%`, into a probability from 0 to 1.
pub fn chance(text: &str) -> Result<f64, String> {
    let percent = text.trim().strip_suffix('%').and_then(|digits| digits.trim().parse::<f64>().ok());
    let percent = percent.filter(|percent| (0.0..=100.0).contains(percent));
    percent
        .map(|percent| percent / 100.0)
        .ok_or_else(|| "give a chance from 0% to 100%, such as 2%".to_owned())
}

fn ppm(text: &str) -> Result<f64, String> {
    let ppm = text.to_lowercase().trim().trim_end_matches("ppm").trim().parse::<f64>().ok();
    ppm.filter(|ppm| ppm.abs() <= MAX_DRIFT_PPM)
        .ok_or_else(|| format!("give a drift within {MAX_DRIFT_PPM} ppm, such as drift=100ppm"))
}

fn split_optional(text: &str, separator: char) -> (&str, Option<&str>) {
    text.split_once(separator).map_or((text, None), |(head, tail)| (head, Some(tail)))
}

impl FromStr for Injection {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (head, when) = split_optional(text, '@');
        let (name, value) = split_optional(head, '=');
        let name = name.trim().to_lowercase().replace('_', "-");
        match (name.as_str(), value, when) {
            ("drift", Some(value), None) => Ok(Self::Drift { ppm: ppm(value)? }),
            ("drift", ..) => Err("write it as drift=100ppm".to_owned()),
            ("jitter", Some(value), None) => Ok(Self::Jitter(values::span(value)?)),
            ("jitter", ..) => Err("write it as jitter=300us".to_owned()),
            ("rate", Some(value), Some(when)) => {
                Ok(Self::Rate { period: values::rate(value)?, after: values::span(when)? })
            }
            ("rate", ..) => Err("write it as rate=120Hz@2s".to_owned()),
            ("missed-flip", Some(_), _) => {
                Err("a missed flip is always one vblank late; write missed-flip@2%".to_owned())
            }
            _ => {
                let all_names = || FaultKind::NAMES.map(|(name, _)| name).join(", ");
                let &(_, kind) =
                    (FaultKind::NAMES.iter().find(|(known, _)| *known == name)).ok_or_else(|| {
                        format!("no such fault; give one of {}, drift, jitter, rate", all_names())
                    })?;
                let amount = value.map(values::span).transpose()?;
                Ok(Self::PerFrame { kind, amount, chance: when.map_or(Ok(DEFAULT_CHANCE), chance)? })
            }
        }
    }
}

impl fmt::Display for Injection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::PerFrame { kind, amount, chance } => {
                let amount = amount.map(|amount| format!("={amount}")).unwrap_or_default();
                write!(f, "{}{amount}@{}%", kind.name(), (chance * 1e8).round() / 1e6)
            }
            Self::Drift { ppm } => write!(f, "drift={ppm}ppm"),
            Self::Jitter(jitter) => write!(f, "jitter={jitter}"),
            Self::Rate { period, after } => write!(f, "rate={:.3}Hz@{after}", period.as_hz()),
        }
    }
}

/// Decides when each injected fault occurs.
pub struct Injector {
    injections: Vec<Injection>,
    seed: u64,
    random: fastrand::Rng,
    start: Time,
}

impl Injector {
    pub fn new(injections: &[Injection], seed: u64, start: Time) -> Self {
        Self { injections: injections.to_vec(), seed, random: fastrand::Rng::with_seed(seed), start }
    }

    /// Gives a display its drift and jitter.
    pub fn apply_to(&self, display: SimulatedDisplay) -> SimulatedDisplay {
        let mut drift = 0.0;
        let mut jitter = Span::ZERO;
        for injection in &self.injections {
            match *injection {
                Injection::Drift { ppm } => drift = ppm,
                Injection::Jitter(amount) => jitter = amount,
                _ => {}
            }
        }
        display.with_errors(drift, jitter, self.seed)
    }

    /// Draws whether a fault of kind `wanted` occurs now. If so, returns its delay and the entry that records
    /// it.
    pub fn inject(&mut self, wanted: FaultKind, period: Period, now: Time) -> Option<(Span, Entry)> {
        for injection in &self.injections {
            if let Injection::PerFrame { kind, amount, chance } = *injection
                && kind == wanted
            {
                let roll = self.random.f64();
                if roll < chance {
                    let delay = amount.unwrap_or(period.span());
                    return Some((delay, fault_entry(kind.name(), Some(delay), now)));
                }
            }
        }
        None
    }

    /// Removes a change of rate that is due, and returns the new period and the entry that records it. Call
    /// it only while no flip is pending.
    pub fn take_rate_change(&mut self, now: Time) -> Option<(Period, Entry)> {
        let (index, period) =
            self.injections.iter().enumerate().find_map(|(index, injection)| match *injection {
                Injection::Rate { period, after } if now >= self.start + after => Some((index, period)),
                _ => None,
            })?;
        self.injections.remove(index);
        Some((period, fault_entry("rate", None, now)))
    }
}

fn fault_entry(kind: &str, amount: Option<Span>, time: Time) -> Entry {
    Entry::Fault(Fault { kind: kind.to_owned(), time, msc: None, amount })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn injections_print_as_they_parse_and_bad_ones_are_refused() {
        for text in
            ["late-wake=5ms@1%", "missed-flip@0.5%", "drift=-100ppm", "jitter=0.3ms", "rate=120.000Hz@2000ms"]
        {
            assert_eq!(text.parse::<Injection>().map(|injection| injection.to_string()), Ok(text.to_owned()));
        }
        for text in [
            "",
            "late",
            "late-wake=5",
            "late-wake@2",
            "late-wake@101%",
            "missed-flip=1ms",
            "drift",
            "rate=60",
        ] {
            assert!(text.parse::<Injection>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_seed_decides_which_frames_get_a_fault() {
        let affected_frames = |seed| {
            let mut injector = Injector::new(&["slow-compose@10%".parse().unwrap()], seed, Time::ZERO);
            let mut injected_delay =
                |kind| injector.inject(kind, Period::from_hz(100.0), Time::ZERO).map(|(delay, _)| delay);
            assert_eq!(injected_delay(FaultKind::LateWake), None);
            let delays: Vec<_> = (0..1_000).map(|_| injected_delay(FaultKind::SlowCompose)).collect();
            (0..delays.len())
                .filter(|&frame| delays[frame] == Some(Span::from_millis(10)))
                .collect::<Vec<_>>()
        };
        assert_eq!(affected_frames(1), affected_frames(1));
        assert_ne!(affected_frames(1), affected_frames(2));
        assert!((70..130).contains(&affected_frames(1).len()));
    }
}
