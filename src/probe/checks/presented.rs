//! Checks that the time, `seq`, `refresh` and flags of a `presented` event are accurate.

use wayland_protocols::wp::presentation_time::client::wp_presentation_feedback::Kind;
use wayland_protocols::wp::tearing_control::v1::client::wp_tearing_control_manager_v1::WpTearingControlManagerV1;
use wayland_protocols::wp::tearing_control::v1::client::wp_tearing_control_v1::PresentationHint;

use super::TRIES;
use crate::probe::client::{Client, ClientError, Presented, Result};
use crate::probe::stats::{format_millis, grid_errors, percentile};
use crate::probe::{ProbeItem, require};
use crate::timing::Span;

pub const ALL: &[ProbeItem] = &[
    ProbeItem::check("past-time", "a flip is reported once it has happened, not predicted", past_time),
    ProbeItem::check("seq", "seq counts every vblank, idle ones too, or is always 0", seq),
    ProbeItem::check(
        "refresh",
        "refresh is the true period, or 0 for a version 1 client when it varies",
        refresh,
    ),
    ProbeItem::check("flags", "vsync, hw_clock and hw_completion are not claimed for software timing", flags),
    ProbeItem::check("torn-flags", "a torn flip does not claim vsync", torn_flags),
];

/// The kernel timestamps a flip at its first pixel out, and may send the event up to a vertical blank
/// earlier.
/// <https://docs.kernel.org/gpu/drm-kms.html#vertical-blanking>
const MAX_BLANKING: Span = Span::from_millis(2);
/// A few scanlines: kernel drivers have less jitter than this, and timers in user space have more.
const MAX_HARDWARE_JITTER: Span = Span::from_micros(50);
/// Less than the 0.1% between 59.94 and 60 Hz, and more than the error of a display's oscillator.
const REFRESH_TOLERANCE: f64 = 0.0008;

/// Presents frames two and three refreshes apart, like 24 fps on 60 Hz, and then after two idle periods. Some
/// of the frames have no damage.
fn uneven_flips(client: &mut Client) -> Result<Vec<Presented>> {
    let (window, mut latest) = client.window()?;
    let mut flips = vec![latest];
    for (index, refreshes) in [2, 3].repeat(TRIES / 2).into_iter().chain([1, 11, 1, 17]).enumerate() {
        // Committing at varying phases distinguishes a fixed rate from a variable one.
        client.sleep_until(latest.vblank(refreshes - 1) + latest.period() * (index as i64 * 3 % 7) / 14)?;
        if index % 4 == 1 {
            window.surface.attach();
            let feedback = client.commit(&window.surface)?;
            // A missing event is tolerated here, because the `no-damage` check reports it.
            let is_done = client.dispatch_within(latest.period() * 8, |_| feedback.is_done())?;
            if is_done {
                flips.extend(client.wait_feedback(&feedback)?);
            }
        } else {
            flips.push(client.present_and_wait(&window.surface)?);
        }
        latest = flips[flips.len() - 1];
    }
    Ok(flips)
}

/// The timestamp is when the content was shown, so it cannot be far ahead of the event.
/// <https://wayland.app/protocols/presentation-time#wp_presentation_feedback:event:presented>
fn past_time(client: &mut Client) -> Result<String> {
    let flips = uneven_flips(client)?;
    let ahead = flips.iter().map(|flip| flip.time - flip.received).max().unwrap_or_default();
    require!(ahead <= MAX_BLANKING, "a flip was reported {} before its own time", format_millis(ahead));
    Ok(format!("{} flips", flips.len()))
}

/// `seq` is the output's vblank counter, or 0 if it has none.
/// <https://wayland.app/protocols/presentation-time#wp_presentation_feedback:event:presented>
fn seq(client: &mut Client) -> Result<String> {
    let flips = uneven_flips(client)?;
    if flips.iter().all(|flip| flip.seq == 0) {
        return Ok("always 0: no counter".into());
    }
    for pair in flips.windows(2) {
        let from = pair[0].seq;
        let to = pair[1].seq;
        require!(to > from, "seq went from {from} to {to}");
        let refreshes = pair[1].refreshes_since(pair[0].time);
        let is_variable = pair[1].refresh == Span::ZERO;
        require!(
            is_variable || to - from == refreshes as u64,
            "seq rose by {} in {refreshes} refreshes",
            to - from
        );
    }
    Ok(format!("counted {} vblanks in {} flips", flips[flips.len() - 1].seq - flips[0].seq, flips.len()))
}

/// `refresh` predicts the time to the next refresh, and is 0 in version 1 if the rate is not constant.
/// <https://wayland.app/protocols/presentation-time#wp_presentation_feedback:event:presented>
fn refresh(client: &mut Client) -> Result<String> {
    let flips = uneven_flips(client)?;
    let first = flips[0];
    let last = flips[flips.len() - 1];
    if flips.iter().all(|flip| flip.refresh == Span::ZERO) {
        return Ok("always 0: variable or unknown".into());
    }
    if last.seq == 0 && !last.flags.contains(Kind::Vsync) {
        return Err(ClientError::Inconclusive(
            "with neither seq nor vsync, flips need not keep to a grid".into(),
        ));
    }
    let median_error = percentile(&grid_errors(&flips), 50);
    require!(
        median_error < last.refresh / 20,
        "flips stray {} from a grid of {}",
        format_millis(median_error),
        format_millis(last.refresh)
    );
    let refreshes: i64 = flips.windows(2).map(|pair| pair[1].refreshes_since(pair[0].time)).sum();
    let measured = (last.time - first.time) / refreshes.max(1);
    // Jitter in the first or the last timestamp must not count as an error in the period.
    let jitter = percentile(&grid_errors(&flips), 100) - percentile(&grid_errors(&flips), 0);
    let allowed = last.refresh.mul_f64(REFRESH_TOLERANCE) + jitter.min(median_error * 4) / refreshes.max(1);
    let detail = format!("claims {} ns, measured {} ns", last.refresh.as_nanos(), measured.as_nanos());
    require!((measured - last.refresh).abs() <= allowed, "{detail}");
    Ok(detail)
}

/// `vsync`, `hw_clock` and `hw_completion` promise hardware timing, which software timers are too jittery to
/// imitate.
/// <https://wayland.app/protocols/presentation-time#wp_presentation_feedback:enum:kind>
fn flags(client: &mut Client) -> Result<String> {
    let flips = uneven_flips(client)?;
    let claimed = flips.iter().fold(Kind::empty(), |all, flip| all | flip.flags) - Kind::ZeroCopy;
    let names = [(Kind::Vsync, "vsync"), (Kind::HwClock, "hw_clock"), (Kind::HwCompletion, "hw_completion")];
    let names: Vec<_> =
        names.iter().filter(|(flag, _)| claimed.contains(*flag)).map(|(_, name)| *name).collect();
    if names.is_empty() {
        return Ok("claims none".into());
    }
    if flips[0].refresh == Span::ZERO {
        return Err(ClientError::Inconclusive("without a fixed rate, a client cannot tell".into()));
    }
    let jitter = percentile(&grid_errors(&flips), 50);
    let allowed = if claimed.contains(Kind::HwClock) { MAX_HARDWARE_JITTER } else { flips[0].refresh / 10 };
    let detail = format!("claims {} with {} of jitter", names.join(", "), format_millis(jitter));
    require!(jitter <= allowed, "{detail}");
    Ok(detail)
}

/// `vsync` promises that the flip did not tear.
/// <https://wayland.app/protocols/presentation-time#wp_presentation_feedback:enum:kind>
/// <https://wayland.app/protocols/tearing-control-v1#wp_tearing_control_v1:request:set_presentation_hint>
fn torn_flags(client: &mut Client) -> Result<String> {
    let manager: WpTearingControlManagerV1 = client.bind(1)?;
    // Only a full-screen window is likely to be allowed to tear.
    let window = client.unmapped_window("flipscope-probe", None)?;
    let vblank = client.present_settling_frames(&window.surface)?;
    if vblank.refresh == Span::ZERO {
        return Err(ClientError::Inconclusive("without a fixed rate, a client cannot tell".into()));
    }
    let control = manager.get_tearing_control(&window.surface.wl, &client.handle, ());
    control.set_presentation_hint(PresentationHint::Async);
    let mut torn = 0;
    for _ in 0..TRIES {
        client.sleep_until(vblank.vblank_after(client.now()) + vblank.refresh / 4)?;
        let flip = client.present_and_wait(&window.surface)?;
        let phase = grid_errors(&[vblank, flip])[0];
        let claims_vsync = flip.flags.contains(Kind::Vsync);
        require!(
            !claims_vsync || phase < vblank.refresh / 8,
            "a flip {} off the vblank claims vsync",
            format_millis(phase)
        );
        torn += usize::from(phase >= vblank.refresh / 8);
    }
    Ok(format!("{torn} of {TRIES} flips came between vblanks"))
}
