//! The checks of the display and its driver. Each returns what it saw, or a `Violation` if it failed, or `Inconclusive`
//! if it could not be tried.

use wayland_protocols::wp::presentation_time::client::wp_presentation_feedback::Kind;

use super::subject::{SeenFlip, Trial, Window};
use crate::probe::client::{ClientError, Presented, Result};
use crate::probe::require;
use crate::probe::stats::{format_millis, grid_errors, percentile};
use crate::record::{FallbackKind, Header, Source};
use crate::timing::{Span, Time};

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

fn needs_steady_refresh(header: &Header) -> Result<()> {
    match header.mode.refresh.is_variable()
        || (header.backend == "nested" && header.timestamps != Source::Host)
    {
        true => not_tried("the host reports no steady refresh"),
        false => Ok(()),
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
    let nominal = header.mode.refresh.period.span();
    let period = check_rate(&flips, nominal)?;
    let on_grid = format!("{FRAMES} flips keep to {:.2} Hz", 1.0 / period.as_secs_f64());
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
fn check_rate(flips: &[Presented], nominal: Span) -> Result<Span> {
    let flips: Vec<_> = flips.iter().map(|&flip| Presented { refresh: nominal, ..flip }).collect();
    let steps = || flips.windows(2).map(|pair| (pair[0], pair[1], pair[1].refreshes_since(pair[0].time)));
    let periods: Vec<_> =
        steps().map(|(first, second, count)| (second.time - first.time) / count.max(1)).collect();
    let median = percentile(&periods, 50);
    let hz = |period: Span| 1.0 / period.as_secs_f64();
    let is_near = (median - nominal).abs() <= nominal.mul_f64(RATE_TOLERANCE).max(COUNTER_TOLERANCE);
    require!(is_near, "flips come at {:.2} Hz, but the mode has {:.2} Hz", hz(median), hz(nominal));
    let error = percentile(&grid_errors(&flips), 90);
    require!(error <= GRID_TOLERANCE, "flip times stray {} from the vblanks", format_millis(error));
    for (first, second, count) in steps().filter(|(first, second, _)| first.seq != 0 && second.seq != 0) {
        let counted = second.seq.wrapping_sub(first.seq).cast_signed();
        require!(counted == count, "the sequence number rose by {counted} where {count} refreshes passed");
    }
    let refreshes: i64 = steps().map(|(.., count)| count).sum();
    Ok((flips[flips.len() - 1].time - flips[0].time) / refreshes.max(1))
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
    needs_steady_refresh(trial.subject.header())?;
    let mut last = trial.open(Window::Plain)?;
    let mut late_count = 0;
    for index in 0..FRAMES as i64 {
        let vblank = last.vblank(2 + index % 2);
        let target = vblank - last.period() * (1 + index % 3) / 4;
        last = present_at(trial, target)?;
        late_count += usize::from(last.refreshes_since(vblank) > 0);
    }
    require!(late_count <= SPOILED_FRAMES, "{late_count} of {FRAMES} frames missed their vblank");
    Ok(format!("{} of {FRAMES} frames hit their vblank, and none was early", FRAMES - late_count))
}

fn present_at(trial: &mut Trial, target: Time) -> Result<Presented> {
    let flip = trial.present(Some(target))?;
    require!(
        flip.time >= target,
        "a frame was shown {} before its target",
        format_millis(target - flip.time)
    );
    Ok(flip)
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

/// A frame that may tear, committed early in a refresh, is shown in that same refresh.
/// <https://wayland.app/protocols/tearing-control-v1#wp_tearing_control_v1:enum:presentation_hint>
fn tearing(trial: &mut Trial) -> Result<String> {
    let header = trial.subject.header();
    if header.backend == "nested" {
        return not_tried("nothing tears in a host's window");
    }
    skip_on_fallback(header, FallbackKind::NoTearing)?;
    // The time of a torn flip says nothing of the vblanks, so they are predicted from an ordinary one.
    let ordinary = trial.open(Window::Plain)?;
    let margin = ordinary.period() / 8;
    trial.open(Window::Tearing)?;
    let mut delays = Vec::new();
    for _ in 0..FRAMES {
        let vblank = ordinary.vblank_after(trial.subject.now());
        trial.subject.sleep_until(vblank + margin);
        let commit = trial.subject.now();
        let flip = trial.present(None)?;
        delays.extend((flip.time < ordinary.vblank_after(commit) - margin).then_some(flip.time - commit));
    }
    let waited_count = FRAMES - delays.len();
    require!(
        waited_count <= SPOILED_FRAMES,
        "{waited_count} of {FRAMES} frames that could tear waited for a vblank"
    );
    let median = format_millis(percentile(&delays, 50));
    Ok(format!("{} of {FRAMES} frames tore, {median} after their commit at the median", delays.len()))
}

/// The flags for a session with variable refresh, if this backend could have it.
pub fn variable_refresh_flags(header: &Header) -> Result<&'static [&'static str]> {
    match &*header.backend {
        "kms" => Ok(&["--vrr"]),
        "nested" => not_tried("the host sets the refresh rate"),
        _ => Ok(&["--vrr=30-60"]),
    }
}

/// Frames are shown at targets that lie between the vblanks of the fixed rate.
fn variable_refresh(trial: &mut Trial) -> Result<String> {
    let header = trial.subject.header();
    skip_on_fallback(header, FallbackKind::NoVariableRefresh)?;
    fail_on_fallback(header, FallbackKind::VariableRefreshFailed)?;
    let shortest = header.mode.refresh.period.span();
    let range =
        header.mode.refresh.longest.map_or(Span::ZERO, |longest| longest.span() - shortest).min(shortest);
    let mut last = trial.open(Window::Plain)?;
    let mut errors = Vec::new();
    for index in 0..FRAMES as i64 {
        let target = last.time + shortest + range * (2 + index % 4) / 10;
        last = present_at(trial, target)?;
        errors.push(last.time - target);
    }
    // At a fixed rate each frame would be half a refresh late, or more.
    let late_count = errors.iter().filter(|&&error| error > shortest / 3).count();
    require!(
        late_count <= SPOILED_FRAMES,
        "{late_count} of {FRAMES} frames were not shown when they were due"
    );
    let median = format_millis(percentile(&errors, 50));
    Ok(format!("{FRAMES} frames at uneven intervals were shown {median} after their targets at the median"))
}
