//! Checks of commit-timing-v1, in which a commit's timestamp is the earliest time at which it may be
//! presented.

use super::TRIES;
use super::errors::{INVALID_TIMESTAMP, protocol_error};
use crate::probe::client::{Client, ClientError, Presented, Result};
use crate::probe::stats::format_millis;
use crate::probe::{ProbeItem, require};
use crate::timing::{Span, Time};

pub const ALL: &[ProbeItem] = &[
    ProbeItem::check("never-early", "a frame is never presented before its timestamp", never_early),
    ProbeItem::check("on-time", "a frame aimed just before a vblank is presented at that vblank", on_time),
    ProbeItem::check("timer-wakes", "a timed commit on an idle output is presented", timer_wakes),
    ProbeItem::check("in-order", "a commit does not overtake a timed one", in_order),
    ProbeItem::check("timer-destroyed", "destroying the timer cancels nothing", timer_destroyed),
    ProbeItem::check("far-future", "a huge timestamp does not wrap into the past", far_future),
];

fn require_not_before(flip: Presented, target: Time) -> Result<()> {
    require!(flip.time >= target, "a frame came {} ns before its timestamp", (target - flip.time).as_nanos());
    Ok(())
}

/// Content must not be presented before its timestamp, by however little.
/// <https://wayland.app/protocols/commit-timing-v1#wp_commit_timer_v1:request:set_timestamp>
fn never_early(client: &mut Client) -> Result<String> {
    let (window, mut flip) = client.window()?;
    let timer = client.timer(&window.surface)?;
    let offsets = [1, 1_000, 40_000, 500_000, flip.period().as_nanos() / 2, -500_000];
    for offset in offsets.repeat(TRIES / 4) {
        let target = flip.vblank_after(client.now() + flip.period()) + Span::from_nanos(offset);
        timer.set_timestamp(target);
        flip = client.present_and_wait(&window.surface)?;
        require_not_before(flip, target)?;
    }
    Ok("aimed from 1 ns after a vblank to 0.5 ms before the next".into())
}

/// Content is presented as close to its timestamp as possible, so the timestamp must be compared with the
/// coming flip and not with the current time.
/// <https://wayland.app/protocols/commit-timing-v1#wp_commit_timer_v1:request:set_timestamp>
fn on_time(client: &mut Client) -> Result<String> {
    let (window, mut flip) = client.window()?;
    let timer = client.timer(&window.surface)?;
    let mut hits = 0;
    for _ in 0..TRIES * 2 {
        let vblank = flip.vblank_after(client.now() + flip.period() * 2);
        timer.set_timestamp(vblank - Span::from_micros(500).min(flip.period() / 4));
        flip = client.present_and_wait(&window.surface)?;
        hits += usize::from(flip.refreshes_since(vblank) <= 0);
    }
    let detail = format!("{hits} of {} frames made their vblank", TRIES * 2);
    if hits == 0 && flip.seq == 0 && flip.flags.is_empty() {
        return Err(ClientError::Inconclusive(format!("{detail}, but the output may have no vblanks")));
    }
    require!(hits > 0, "{detail}");
    Ok(detail)
}

/// A timed commit must be presented even if nothing else causes a repaint.
/// <https://wayland.app/protocols/commit-timing-v1#wp_commit_timer_v1:request:set_timestamp>
fn timer_wakes(client: &mut Client) -> Result<String> {
    let (window, flip) = client.window()?;
    let timer = client.timer(&window.surface)?;
    client.sleep_until(flip.vblank(10))?;
    let target = client.now() + Span::from_millis(500);
    timer.set_timestamp(target);
    let feedback = client.present(&window.surface)?;
    client.sleep_until(target)?;
    let flip = client.wait_presented(&feedback)?;
    require_not_before(flip, target)?;
    Ok(format!("presented {} after a target 500 ms ahead", format_millis(flip.time - target)))
}

/// Content updates are applied in the order in which they were committed, whatever their timestamps.
/// <https://wayland.app/protocols/commit-timing-v1#wp_commit_timing_manager_v1>
fn in_order(client: &mut Client) -> Result<String> {
    let (window, flip) = client.window()?;
    let timer = client.timer(&window.surface)?;
    for timed in [false, true] {
        let target = client.now() + flip.period() * 8;
        timer.set_timestamp(target);
        let first = client.present(&window.surface)?;
        if timed {
            timer.set_timestamp(client.now());
        }
        let second = client.present_and_wait(&window.surface)?;
        require!(
            second.time >= target,
            "a commit came {} before the one ahead of it",
            format_millis(target - second.time)
        );
        let first = client.wait_feedback(&first)?;
        require!(
            first.is_none_or(|first| first.time <= second.time),
            "two commits were presented in reverse"
        );
    }
    Ok("with no timestamp, and with an earlier one".into())
}

/// Destroying the timer leaves existing timestamps in force.
/// <https://wayland.app/protocols/commit-timing-v1#wp_commit_timer_v1:request:destroy>
fn timer_destroyed(client: &mut Client) -> Result<String> {
    let (window, flip) = client.window()?;
    for _ in 0..2 {
        let timer = client.timer(&window.surface)?;
        let target = client.now() + flip.period() * 10;
        timer.set_timestamp(target);
        let feedback = client.present(&window.surface)?;
        timer.0.destroy();
        require_not_before(client.wait_presented(&feedback)?, target)?;
    }
    Ok("the timestamp held".into())
}

/// The seconds of a timestamp have 64 bits, and a large value must not overflow into the past.
/// <https://wayland.app/protocols/commit-timing-v1#wp_commit_timer_v1:request:set_timestamp>
fn far_future(client: &mut Client) -> Result<String> {
    // These overflow, in turn, 32-bit seconds, 64-bit nanoseconds and signed 64-bit seconds.
    for seconds in [1 << 32, u64::MAX / 1_000_000_000 + 1, u64::MAX] {
        let (window, _) = client.window()?;
        client.timer(&window.surface)?.0.set_timestamp((seconds >> 32) as u32, seconds as u32, 0);
        let feedback = client.present(&window.surface)?;
        if let Some(error) = protocol_error(client)? {
            require!(error == INVALID_TIMESTAMP, "{seconds} s raised {error}");
            return Ok(format!("{seconds} s was refused as invalid"));
        }
        let is_done = client.dispatch_within(Span::from_millis(250), |_| feedback.is_done())?;
        if is_done {
            let outcome = client.wait_feedback(&feedback)?;
            require!(outcome.is_none(), "a frame aimed at {seconds} s was presented now");
        }
    }
    Ok("three timestamps stayed in the future".into())
}
