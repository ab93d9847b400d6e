//! The checks of the display and its driver. Each returns what it saw, or a `Violation` if it failed, or `Inconclusive`
//! if it could not be tried.

use wayland_protocols::wp::presentation_time::client::wp_presentation_feedback::Kind;

use super::subject::{SeenFlip, Trial, Window};
use crate::probe::client::{ClientError, Presented, Result};
use crate::probe::require;
use crate::probe::stats::{format_millis, grid_errors, percentile};
use crate::record::{FallbackKind, Header, Source};
use crate::timing::Span;

const FRAMES: usize = 60;
/// A busy machine may spoil this many of a check's frames.
const SPOILED_FRAMES: usize = 6;
/// The kernel may stamp a vblank anew from the scan-out position, which it knows to a few lines.
const COUNTER_TOLERANCE: Span = Span::from_micros(100);
/// Wide enough for times that a driver takes in software.
const GRID_TOLERANCE: Span = Span::from_micros(500);
const RATE_TOLERANCE: f64 = 0.01;

pub struct DisplayCheck {
    pub name: &'static str,
    pub run: fn(&mut Trial) -> Result<String>,
}

pub const AT_A_FIXED_RATE: [DisplayCheck; 4] = [
    DisplayCheck { name: "flip_times", run: flip_times },
    DisplayCheck { name: "aimed_frames", run: aimed_frames },
    DisplayCheck { name: "scanout", run: scanout },
    DisplayCheck { name: "tearing", run: tearing },
];
pub const VARIABLE_REFRESH: DisplayCheck = DisplayCheck { name: "variable_refresh", run: variable_refresh };

fn not_tried<T>(reason: impl Into<String>) -> Result<T> {
    Err(ClientError::Inconclusive(reason.into()))
}

fn fallback_detail(header: &Header, kind: FallbackKind) -> Option<String> {
    header.fallbacks.iter().find(|fallback| fallback.is(kind)).map(|fallback| fallback.detail.clone())
}

fn fail_on_fallback(header: &Header, kind: FallbackKind) -> Result<()> {
    fallback_detail(header, kind).map_or(Ok(()), |detail| Err(ClientError::Violation(detail)))
}

fn skip_on_fallback(header: &Header, kind: FallbackKind) -> Result<()> {
    fallback_detail(header, kind).map_or(Ok(()), not_tried)
}

fn hz(period: Span) -> f64 {
    1.0 / period.as_secs_f64()
}

fn is_nested(header: &Header) -> bool {
    header.backend == "nested"
}

fn needs_steady_refresh(header: &Header) -> Result<()> {
    match header.mode.refresh.is_variable() || (is_nested(header) && header.timestamps != Source::Host) {
        true => not_tried("the host reports no steady refresh"),
        false => Ok(()),
    }
}

/// A host may use variable refresh without saying so, and that is no fault.
fn excuse_host<T>(header: &Header, result: Result<T>) -> Result<T> {
    match result {
        Err(ClientError::Violation(seen)) if is_nested(header) => {
            not_tried(format!("the host keeps no steady refresh: {seen}"))
        }
        result => result,
    }
}

/// Flips are in order with their commits, lie on the mode's vblanks, and agree with the kernel's counter.
fn flip_times(trial: &mut Trial) -> Result<String> {
    let header = trial.subject.header().clone();
    needs_steady_refresh(&header)?;
    fail_on_fallback(&header, FallbackKind::NoVblanks)?;
    trial.open(Window::Plain)?;
    let flips = (0..FRAMES).map(|_| trial.present(None)).collect::<Result<Vec<_>>>()?;
    for (flip, seen) in flips.iter().zip(trial.flips.iter()) {
        // A host may pass on a time that the kernel gave ahead of the first pixel.
        let latest =
            flip.received + if header.timestamps == Source::Host { flip.period() } else { Span::ZERO };
        require!(
            flip.time >= seen.commit,
            "a flip is {} before its commit",
            format_millis(seen.commit - flip.time)
        );
        require!(flip.time <= latest, "a flip is {} in the future", format_millis(flip.time - flip.received));
    }
    let stamped = flips.iter().zip(trial.flips.iter()).filter(|(flip, _)| flip.flags.contains(Kind::HwClock));
    let stamped: Vec<_> = stamped.collect();
    require!(
        header.timestamps != Source::Kernel || stamped.len() + SPOILED_FRAMES >= FRAMES,
        "{} of {FRAMES} flips completed without a new vblank",
        FRAMES - stamped.len()
    );
    let period = excuse_host(&header, check_rate(&flips, &header))?;
    let on_grid = format!("{FRAMES} flips keep to {:.2} Hz", hz(period));
    let counter_count = trial.flips.iter().map(|seen| seen.counters.len()).min().unwrap_or(0);
    let comparisons = (0..counter_count).map(|index| compare_with_counter(&stamped, index, period));
    match comparisons.flatten().min() {
        None if header.timestamps == Source::Kernel => {
            not_tried(format!("{on_grid}, but to read the vblank counter you must join the video group"))
        }
        None => not_tried(format!("{on_grid}, but there is no vblank counter to compare them with")),
        Some((error, is_in_step)) => {
            require!(error <= COUNTER_TOLERANCE, "flip times are {} off the counter's", format_millis(error));
            require!(is_in_step, "sequence numbers do not keep step with the counter");
            Ok(format!("{on_grid}, within {} of the kernel's vblank counter", format_millis(error)))
        }
    }
}

/// Checks that the intervals are whole refreshes of the mode, and that sequence numbers count them. Returns the period.
fn check_rate(flips: &[Presented], header: &Header) -> Result<Span> {
    let nominal = header.mode.refresh.period.span();
    let flips: Vec<_> = flips.iter().map(|&flip| Presented { refresh: nominal, ..flip }).collect();
    let steps = || flips.windows(2).map(|pair| (pair[0], pair[1], pair[1].refreshes_since(pair[0].time)));
    let refreshes: i64 = steps().map(|(.., count)| count).sum();
    let period = (flips[flips.len() - 1].time - flips[0].time) / refreshes.max(1);
    let is_near = (period - nominal).abs() <= nominal.mul_f64(RATE_TOLERANCE);
    require!(is_near, "flips come at {:.2} Hz, but the mode has {:.2} Hz", hz(period), hz(nominal));
    let error = percentile(&grid_errors(&flips), 90);
    require!(error <= GRID_TOLERANCE, "flip times stray {} from the vblanks", format_millis(error));
    // Some hosts count their frames, and not vblanks.
    let has_counter = |flip: &Presented| flip.seq != 0 && !is_nested(header);
    for (first, second, count) in
        steps().filter(|(first, second, _)| has_counter(first) && has_counter(second))
    {
        let counted = second.seq.wrapping_sub(first.seq).cast_signed();
        require!(counted == count, "the sequence number rose by {counted} where {count} refreshes passed");
    }
    Ok(period)
}

/// How far the flips' times are from those of one counter, and whether their sequence numbers rise as it does.
fn compare_with_counter(
    flips: &[(&Presented, &SeenFlip)],
    index: usize,
    period: Span,
) -> Option<(Span, bool)> {
    let mut errors = Vec::new();
    let mut offsets = Vec::new();
    for &(&flip, seen) in flips {
        // More vblanks may have passed before the counter was read.
        let (msc, time) = seen.counters[index];
        let flip = Presented { refresh: period, ..flip };
        let passed = -flip.refreshes_since(time);
        errors.push((time - flip.vblank(passed)).abs());
        offsets.extend((flip.seq != 0).then(|| msc.0.wrapping_sub(flip.seq.wrapping_add_signed(passed))));
    }
    (!errors.is_empty()).then(|| (percentile(&errors, 90), offsets.windows(2).all(|pair| pair[0] == pair[1])))
}

/// A frame with a timestamp is shown at the first vblank that is not before it.
/// <https://wayland.app/protocols/commit-timing-v1#wp_commit_timer_v1:request:set_timestamp>
fn aimed_frames(trial: &mut Trial) -> Result<String> {
    let header = trial.subject.header().clone();
    needs_steady_refresh(&header)?;
    let mut last = trial.open(Window::Plain)?;
    let mut flips = Vec::new();
    let mut late_count = 0;
    for index in 0..FRAMES as i64 {
        let vblank = last.vblank(2 + index % 2);
        last = trial.present(Some(vblank - last.period() * (1 + index % 3) / 4))?;
        late_count += usize::from(last.refreshes_since(vblank) > 0);
        flips.push(last);
    }
    if is_nested(&header) {
        excuse_host(&header, check_rate(&flips, &header))?;
    }
    require_none_early(trial.flips)?;
    let missed = format!("{late_count} of {FRAMES} frames missed their vblank");
    if is_nested(&header) && late_count > SPOILED_FRAMES {
        return not_tried(format!("none was early, but {missed}, as the host needs its frames long before"));
    }
    require!(late_count <= SPOILED_FRAMES, "{missed}");
    Ok(format!("{} of {FRAMES} frames hit their vblank, and none was early", FRAMES - late_count))
}

fn require_none_early(flips: &[SeenFlip]) -> Result<()> {
    let earliness = flips.iter().filter_map(|seen| Some(seen.target? - seen.flip)).max().unwrap_or_default();
    require!(earliness <= Span::ZERO, "a frame was shown {} before its target", format_millis(earliness));
    Ok(())
}

fn scanout(trial: &mut Trial) -> Result<String> {
    match &*trial.subject.header().backend {
        "kms" => {}
        "nested" => return not_tried("the host decides what is scanned out"),
        _ => return not_tried("the simulated display has no planes"),
    }
    trial.open(Window::FullScreenDmabuf)?;
    let mut composed_count = 0;
    for _ in 0..FRAMES {
        composed_count += usize::from(!trial.present(None)?.flags.contains(Kind::ZeroCopy));
    }
    require!(composed_count == 0, "{composed_count} of {FRAMES} full-screen dmabufs were composed");
    Ok(format!("{FRAMES} full-screen dmabufs were scanned out directly"))
}

/// Frames that may tear are shown between vblanks. They are committed at three points of a refresh, so that no delay
/// could bring more than half of them near a vblank.
/// <https://wayland.app/protocols/tearing-control-v1#wp_tearing_control_v1:enum:presentation_hint>
fn tearing(trial: &mut Trial) -> Result<String> {
    let header = trial.subject.header();
    if is_nested(header) {
        return not_tried("nothing tears in a host's window");
    }
    skip_on_fallback(header, FallbackKind::NoTearing)?;
    // The time of a torn flip says nothing of the vblanks, so they are predicted from an ordinary one.
    let ordinary = trial.open(Window::Plain)?;
    let period = ordinary.period();
    trial.open(Window::Tearing)?;
    let mut delays = Vec::new();
    for index in 0..FRAMES as i64 {
        let vblank = ordinary.vblank_after(trial.subject.now());
        trial.subject.sleep_until(vblank + period * (1 + index % 3 * 2) / 8);
        let commit = trial.subject.now();
        let flip = trial.present(None)?;
        delays.extend((grid_errors(&[ordinary, flip])[0] > period / 10).then_some(flip.time - commit));
    }
    let waited_count = FRAMES - delays.len();
    require!(
        waited_count <= FRAMES / 2,
        "{waited_count} of {FRAMES} frames that could tear waited for a vblank"
    );
    let median = format_millis(percentile(&delays, 50));
    Ok(format!(
        "{} of {FRAMES} frames were shown between vblanks, {median} after their commit at the median",
        delays.len()
    ))
}

/// The flags for a session with variable refresh, if this backend could have it.
pub fn variable_refresh_flags(header: &Header) -> Result<&'static [&'static str]> {
    match &*header.backend {
        "kms" => Ok(&["--vrr"]),
        "nested" => not_tried("the host sets the refresh rate"),
        _ => Ok(&["--vrr=30-60"]),
    }
}

/// Frames at a short and a long interval in turn are both shown equally soon after their targets. At a fixed rate their
/// delays would differ by as much as their intervals do.
fn variable_refresh(trial: &mut Trial) -> Result<String> {
    let header = trial.subject.header();
    skip_on_fallback(header, FallbackKind::NoVariableRefresh)?;
    fail_on_fallback(header, FallbackKind::VariableRefreshFailed)?;
    let shortest = header.mode.refresh.period.span();
    let range =
        header.mode.refresh.longest.map_or(Span::ZERO, |longest| longest.span() - shortest).min(shortest);
    if range < shortest / 5 {
        return not_tried("the range below this mode's rate is too narrow; choose a faster --mode");
    }
    let intervals = [0.15, 0.55].map(|part| shortest + range.mul_f64(part));
    let mut last = trial.open(Window::Plain)?;
    let mut delays = [Vec::new(), Vec::new()];
    for index in 0..FRAMES {
        let target = last.time + intervals[index % 2];
        last = trial.present(Some(target))?;
        delays[index % 2].push(last.time - target);
    }
    require_none_early(trial.flips)?;
    let [short, long] = delays.map(|delays| percentile(&delays, 50));
    let [first, second] = [short, long].map(format_millis);
    let seen =
        format!("frames at two intervals were shown {first} and {second} after their targets at the median");
    require!((short - long).abs() < (intervals[1] - intervals[0]) / 2, "the rate does not follow: {seen}");
    Ok(seen)
}
