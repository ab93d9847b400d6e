//! Tests emulated adaptive refresh with the real scheduler and flipper, on a fake monitor with variable refresh.

use std::io;

use super::flipper::{DriverQuirks, FlipCommit, FlipDevice, Flipper};
use crate::backend::BackendEvent;
use crate::scenario::values::rate_steps;
use crate::scheduler::{Commit, CommitOutcome, Scheduler, Sequence, Shown, SimulatedDisplay, Step};
use crate::timing::{Msc, Period, PresentMode, Refresh, Span, Time};

/// Not a whole microsecond, so that the kernel's truncation shows.
const START: Time = Time::from_nanos(1_000_000_700);
const TICK: Span = Span::from_millis(5);

struct FakeMonitor {
    display: SimulatedDisplay,
    now: Time,
    /// How long the driver takes over each of the next commits, taken from the end.
    delays: Vec<Span>,
    pending: Option<(u32, Time)>,
}

impl FlipDevice for FakeMonitor {
    fn modeset(&mut self, _: u32, _: bool) -> io::Result<()> {
        Ok(())
    }

    fn test_framebuffer(&mut self, _: u32) -> bool {
        true
    }

    fn flip(&mut self, _: &FlipCommit, tear: bool) -> io::Result<()> {
        let flip = self.display.flip(self.now + self.delays.pop().unwrap_or_default(), tear, 0);
        let Sequence::Full(msc) = flip.sequence else { unreachable!() };
        self.pending = Some((msc.0 as u32, flip.time));
        Ok(())
    }

    fn read_flip_event(&mut self) -> io::Result<Option<(u32, Time)>> {
        let event = self.pending.take_if(|(_, time)| *time <= self.now);
        Ok(event.map(|(sequence, time)| (sequence, Time::from_nanos(time.as_nanos() / 1_000 * 1_000))))
    }

    fn query_vblank(&mut self) -> io::Result<(Msc, Time)> {
        Ok(self.display.latest_vblank(self.now))
    }
}

fn start(refresh: Refresh, steps: &str) -> anyhow::Result<Flipper<FakeMonitor>> {
    let display = SimulatedDisplay::new(refresh, Msc(700), START - Span::from_millis(20));
    let monitor = FakeMonitor { display, now: START, delays: Vec::new(), pending: None };
    let mut flipper = Flipper::start(monitor, 1, refresh, DriverQuirks::default(), START)?;
    flipper.emulate_ticks(rate_steps(steps).unwrap(), START).map(|()| flipper)
}

fn variable_up_to(hz: f64) -> Refresh {
    Refresh { period: Period::from_hz(hz), longest: Some(Period::from_hz(20.0)) }
}

/// Shows one FIFO frame for each target, and checks that the clock never jumps.
fn show(mut flipper: Flipper<FakeMonitor>, targets: &[Option<Time>]) -> Vec<Shown> {
    let mut scheduler = Scheduler::new(flipper.display(), None, START);
    for &not_before in targets {
        scheduler.commit(1, Commit { not_before, ..Commit::frame(PresentMode::Fifo, 1) }, (), START);
    }
    let mut shown = Vec::new();
    while shown.len() < targets.len() {
        let now = flipper.device.now;
        match scheduler.poll(now) {
            Step::Apply { .. } | Step::Skip { .. } => {}
            Step::Complete(completion) => match completion.outcome {
                CommitOutcome::Shown(frame) => shown.push(frame),
                outcome => panic!("a frame was {outcome:?}"),
            },
            Step::QueryVblank => scheduler.vblank_queried(flipper.latest_vblank(now), now),
            Step::Latch => {
                scheduler.latch(now);
                let request = scheduler.composed(true, |_| true, now).unwrap();
                let commit = FlipCommit { framebuffer: 1, fence: None, damage: None, is_blocking: false };
                flipper.submit(commit, request.tear, now).unwrap();
                scheduler.submitted(now);
            }
            Step::Sleep(wake) => {
                let wakes = [wake, flipper.next_wakeup(), flipper.device.pending.map(|(_, time)| time)];
                flipper.device.now = wakes.into_iter().flatten().min().unwrap();
                let mut events = Vec::new();
                flipper.poll(flipper.device.now, &mut events).unwrap();
                for event in events {
                    let BackendEvent::Flipped(report) = event else { panic!("{event:?}") };
                    scheduler.flipped(report.flip);
                }
            }
        }
    }
    assert_eq!(scheduler.clock().epoch(), 1);
    shown
}

#[test]
fn each_flip_follows_its_tick_by_the_drivers_delay_and_keeps_the_kernels_time() {
    let mut flipper = start(variable_up_to(144.0), "200/100").unwrap();
    // The last delay is longer than a tick.
    let delays = [1, 900, 40, 1_500, 5_300].map(Span::from_micros);
    flipper.device.delays = delays.into_iter().rev().collect();
    let targets = [None, None, Some(START + TICK * 6), Some(START + TICK * 8 + Span::from_nanos(1)), None];
    let shown = show(flipper, &targets);
    assert_eq!(Vec::from_iter(shown.iter().map(|frame| frame.msc - Msc(1))), [1, 3, 6, 9, 12]);
    for ((frame, tick), delay) in shown.iter().zip([1, 3, 6, 9, 11]).zip(delays) {
        assert_eq!(frame.time, START + TICK * tick + delay - Span::from_nanos(700));
    }
}

#[test]
fn a_mode_that_is_a_little_slower_than_the_highest_rate_stretches_the_tick() {
    let shown = show(start(variable_up_to(119.88), "240/120").unwrap(), &[None; 2_000]);
    assert!(shown.windows(2).all(|pair| pair[1].msc - pair[0].msc == 2));
}

#[test]
fn a_monitor_that_cannot_keep_to_the_ticks_is_refused_with_the_reason() {
    for (refresh, reason) in [
        (Refresh::fixed(Period::from_hz(240.0)), "cannot vary its refresh"),
        (variable_up_to(100.0), "100 Hz is slower than the 120 Hz"),
    ] {
        let error = start(refresh, "240/120").err().unwrap().to_string();
        assert!(error.contains(reason), "{error}");
    }
}
