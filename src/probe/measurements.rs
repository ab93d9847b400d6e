//! Measurements of how accurately a compositor presents frames. No measured value counts as a failure, but a
//! frame that is presented early does.

use std::collections::VecDeque;

use super::client::{Client, ClientError, Presented, Result, ShmSurface};
use super::stats::{format_millis, grid_errors, percentile};
use super::{ItemKind, Measurement, ProbeItem, require};
use crate::timing::{Span, Time};

pub(super) const ALL: &[ProbeItem] = &[
    measure(
        "target-accuracy",
        "how many frames aimed around a vblank make their first legal one",
        target_accuracy,
    ),
    measure("fifo-accuracy", "how many queued FIFO frames come one refresh after the last", fifo_accuracy),
    measure("feedback-delay", "from a flip until the client has its feedback", feedback_delay),
    measure("timestamp-jitter", "how far the intervals of flips are from whole refreshes", timestamp_jitter),
    measure("lead-alone", "the shortest time from commit to flip that 95% of frames make", lead_alone),
    measure("lead-busy", "the same beside a surface that redraws on every frame callback", lead_busy),
];

const fn measure(
    name: &'static str,
    about: &'static str,
    run: fn(&mut Client, usize) -> Result<Measurement>,
) -> ProbeItem {
    ProbeItem { name, about, kind: ItemKind::Measure(run) }
}

/// The offsets of targets from a vblank.
const TARGET_OFFSETS_MICROS: [i64; 4] = [-500, 500, -50, 50];
/// The times from commit to vblank to try first. Longer ones follow in steps of a millisecond.
const LEADS_MICROS: [i64; 15] =
    [25, 50, 75, 100, 150, 200, 250, 300, 400, 500, 750, 1_000, 1_500, 2_000, 2_500];
/// The end of each wait is a busy loop of this length, since a sleep wakes late.
const SPIN_TIME: Span = Span::from_micros(150);
/// A lead is abandoned once its misses outnumber its hits by this many, counting those that the probe caused.
const MAX_EXCESS_MISSES: usize = 12;
/// How many FIFO frames are kept queued.
const FIFO_DEPTH: usize = 3;

fn percent(count: usize, total: usize) -> f64 {
    100.0 * count as f64 / total as f64
}

fn require_fixed_rate(flip: Presented) -> Result<()> {
    let inconclusive = || ClientError::Inconclusive("the refresh rate is variable or unknown".into());
    (flip.refresh != Span::ZERO).then_some(()).ok_or_else(inconclusive)
}

fn target_accuracy(client: &mut Client, frames: usize) -> Result<Measurement> {
    let (window, mut flip) = client.window()?;
    let timer = client.timer(&window.surface)?;
    require_fixed_rate(flip)?;
    let mut hits = 0;
    let mut early = 0;
    for offset in TARGET_OFFSETS_MICROS.into_iter().cycle().take(frames) {
        let target = flip.vblank_after(client.now() + flip.period()) + Span::from_micros(offset);
        let first_legal = flip.vblank_after(target);
        timer.set_timestamp(target);
        flip = client.present_and_wait(&window.surface)?;
        early += usize::from(flip.time < target);
        hits += usize::from(flip.refreshes_since(first_legal) == 0);
    }
    require!(early == 0, "{early} of {frames} frames came before their timestamp");
    Ok(Measurement {
        summary: format!("{hits} of {frames} frames made their first legal vblank, none early"),
        values: vec![("frames", frames as f64), ("hit_percent", percent(hits, frames))],
    })
}

fn fifo_accuracy(client: &mut Client, frames: usize) -> Result<Measurement> {
    let (window, _) = client.window()?;
    let fifo = client.fifo(&window.surface)?;
    let mut queued = VecDeque::new();
    let mut previous = None;
    let mut hits = 0;
    for _ in 0..=frames {
        while queued.len() < FIFO_DEPTH {
            fifo.set_barrier();
            fifo.wait_barrier();
            queued.push_back(client.present(&window.surface)?);
        }
        let flip = client.wait_feedback(&queued[0])?;
        queued.pop_front();
        hits += usize::from(flip.zip(previous).is_some_and(|(flip, time)| flip.refreshes_since(time) == 1));
        previous = flip.map(|flip| flip.time);
    }
    Ok(Measurement {
        summary: format!("{hits} of {frames} frames came one refresh after the last"),
        values: vec![("frames", frames as f64), ("hit_percent", percent(hits, frames))],
    })
}

fn consecutive_flips(client: &mut Client, frames: usize) -> Result<Vec<Presented>> {
    let (window, _) = client.window()?;
    (0..=frames).map(|_| client.present_and_wait(&window.surface)).collect()
}

fn median_and_p99(spans: &[Span]) -> Measurement {
    let median = percentile(spans, 50);
    let p99 = percentile(spans, 99);
    Measurement {
        summary: format!("median {}, 99th percentile {}", format_millis(median), format_millis(p99)),
        values: vec![("p50_ms", median.as_millis_f64()), ("p99_ms", p99.as_millis_f64())],
    }
}

fn feedback_delay(client: &mut Client, frames: usize) -> Result<Measurement> {
    let flips = consecutive_flips(client, frames)?;
    Ok(median_and_p99(&flips.iter().map(|flip| flip.received - flip.time).collect::<Vec<_>>()))
}

fn timestamp_jitter(client: &mut Client, frames: usize) -> Result<Measurement> {
    let flips = consecutive_flips(client, frames)?;
    require_fixed_rate(flips[0])?;
    Ok(median_and_p99(&grid_errors(&flips)))
}

fn lead_alone(client: &mut Client, frames: usize) -> Result<Measurement> {
    let (window, _) = client.window()?;
    shortest_lead(client, &window.surface, frames)
}

fn lead_busy(client: &mut Client, frames: usize) -> Result<Measurement> {
    let (window, _) = client.window()?;
    let (busy, subsurface) = client.subsurface(&window.surface)?;
    subsurface.set_desync();
    busy.animate();
    client.present_settling_frames(&window.surface)?;
    client.wait_for("a frame callback", |state| state.redraws > 0)?;
    shortest_lead(client, &window.surface, frames)
}

fn shortest_lead(client: &mut Client, surface: &ShmSurface, frames: usize) -> Result<Measurement> {
    let mut flip = client.present_settling_frames(surface)?;
    require_fixed_rate(flip)?;
    if flip.seq == 0 && flip.flags.is_empty() {
        return Err(ClientError::Inconclusive(
            "with neither seq nor vsync, there may be no vblank to aim at".into(),
        ));
    }
    let max_lead = flip.period() * 3;
    let leads = LEADS_MICROS.into_iter().chain((3_000..).step_by(1_000)).map(Span::from_micros);
    for lead in leads.take_while(|&lead| lead <= max_lead) {
        let is_enough = is_lead_enough(client, surface, &mut flip, lead, frames)?;
        if is_enough {
            let summary = format!("{} ms", lead.as_millis_f64());
            return Ok(Measurement { summary, values: vec![("lead_ms", lead.as_millis_f64())] });
        }
    }
    Err(ClientError::Inconclusive(format!(
        "over 5% of frames miss even when committed {} ahead",
        format_millis(max_lead)
    )))
}

/// Whether 95% of frames that are committed `lead` before a vblank are shown by it.
fn is_lead_enough(
    client: &mut Client,
    surface: &ShmSurface,
    flip: &mut Presented,
    lead: Span,
    frames: usize,
) -> Result<bool> {
    let mut hits = 0;
    let mut misses = 0;
    for tries in 1..=frames * 2 {
        let vblank = flip.vblank_after(client.now() + lead + SPIN_TIME * 2);
        let lateness = spin_until(client, vblank - lead)?;
        *flip = client.present_and_wait(surface)?;
        if flip.refreshes_since(vblank) <= 0 {
            hits += 1;
        } else if lateness <= lead / 10 {
            // A miss counts against the compositor only if the probe itself committed on time.
            misses += 1;
        }
        let has_failed = misses * 20 > frames;
        let is_complete = hits + misses == frames;
        let is_abandoned = tries - hits >= hits + MAX_EXCESS_MISSES;
        if has_failed || is_complete || is_abandoned {
            break;
        }
    }
    Ok(hits * 100 >= frames * 95)
}

/// Waits until `time`, and returns how late it woke.
fn spin_until(client: &mut Client, time: Time) -> Result<Span> {
    client.sleep_until(time - SPIN_TIME)?;
    loop {
        let lateness = client.now() - time;
        if lateness >= Span::ZERO {
            return Ok(lateness);
        }
    }
}
