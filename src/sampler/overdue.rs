//! Decides when a client's next frame is overdue. It does no I/O and reads no clock.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crate::analysis::longest_usual_hold;
use crate::record::Frame;
use crate::timing::{Span, Time};

/// How many intervals between commits make up a surface's rhythm.
const RHYTHM_LEN: usize = 8;
/// How long a client without a steady rhythm may take over a frame, or over its answer to input.
const PATIENCE: Span = Span::from_millis(50);
/// A rhythm slower than this is no animation, so each gap in it needs evidence.
const MAX_STEADY_INTERVAL: Span = Span::from_millis(100);
/// How long a frame that is still queued puts off sampling. A subsurface's frame may be queued for ever.
const MAX_QUEUE_TIME: Span = Span::from_millis(250);

/// Who draws a surface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Presenter {
    pub pid: u32,
    /// Known only through the layer.
    pub thread: Option<u32>,
}

impl Presenter {
    /// Whether what holds for `other` may hold for this one. An unknown thread may be any of its process.
    fn may_be(self, other: Self) -> bool {
        self.pid == other.pid && (self.thread.is_none() || self.thread == other.thread)
    }
}

/// The time from when a frame became overdue until the client commits again. Clones share that end.
#[derive(Clone)]
pub struct Stall {
    pub presenter: Presenter,
    /// The number of the surface's frames so far.
    pub frame_count: u64,
    goes_on: Arc<AtomicBool>,
}

impl Stall {
    pub fn goes_on(&self) -> bool {
        self.goes_on.load(Relaxed)
    }

    pub fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.goes_on, &other.goes_on)
    }
}

struct WatchedSurface {
    presenter: Presenter,
    last_frame: u64,
    last_commit: Time,
    /// The latest intervals between commits. Those not yet known are zero.
    intervals: [Span; RHYTHM_LEN],
    /// When it becomes overdue, and the time of the commit or input from which that was counted.
    overdue: Option<(Time, Time)>,
}

impl WatchedSurface {
    /// The mean and the longest of the intervals that are usual for the surface.
    fn usual_intervals(&self, period: Span) -> [Span; 2] {
        let mut intervals = self.intervals;
        intervals.sort_unstable();
        let known = &intervals[intervals.partition_point(|&interval| interval == Span::ZERO)..];
        let Some(&median) = known.get(known.len() / 2) else { return [PATIENCE; 2] };
        // Wide enough for the two intervals of 3:2 pulldown.
        let usual = known
            .iter()
            .filter(|&&interval| (interval - median).abs() <= (median * 5 / 8).min(period * 5 / 4));
        let count = usual.clone().count();
        let mean = usual.clone().fold(Span::ZERO, |sum, &interval| sum + interval) / count.max(1) as i64;
        let limit = if count >= RHYTHM_LEN - 2 { MAX_STEADY_INTERVAL } else { PATIENCE };
        [mean, usual.max().copied().unwrap_or(median)].map(|interval| interval.min(limit).max(period))
    }
}

#[derive(Default)]
struct WatchedProcess {
    surfaces: usize,
    last_commit: Option<(Time, Presenter)>,
    /// Each with the surface that began it.
    stalls: Vec<(u64, Stall)>,
}

impl WatchedProcess {
    fn end_stalls(&mut self, ends: impl Fn(u64, &Stall) -> bool) {
        for (_, stall) in self.stalls.extract_if(.., |(surface, stall)| ends(*surface, stall)) {
            stall.goes_on.store(false, Relaxed);
        }
    }
}

#[derive(Default)]
pub struct OverdueWatch {
    surfaces: HashMap<u64, WatchedSurface>,
    processes: HashMap<u32, WatchedProcess>,
    /// When each surface becomes overdue.
    schedule: BTreeSet<(Time, u64)>,
}

impl OverdueWatch {
    fn reschedule(&mut self, id: u64, overdue: Option<(Time, Time)>) {
        let Some(surface) = self.surfaces.get_mut(&id) else { return };
        if let Some((time, _)) = std::mem::replace(&mut surface.overdue, overdue) {
            self.schedule.remove(&(time, id));
        }
        self.schedule.extend(overdue.map(|(time, _)| (time, id)));
    }

    /// The surface has committed its frame number `index`.
    pub fn commit(&mut self, id: u64, index: u64, presenter: Presenter, now: Time) {
        let process = self.processes.entry(presenter.pid).or_default();
        process.last_commit = Some((now, presenter));
        process.end_stalls(|surface, stall| surface == id || stall.presenter.may_be(presenter));
        let surface = self.surfaces.entry(id).or_insert_with(|| {
            process.surfaces += 1;
            let intervals = [Span::ZERO; RHYTHM_LEN];
            WatchedSurface { presenter, last_frame: index, last_commit: now, intervals, overdue: None }
        });
        surface.intervals[index as usize % RHYTHM_LEN] = now - surface.last_commit;
        (surface.presenter, surface.last_frame, surface.last_commit) = (presenter, index, now);
        self.reschedule(id, Some((now + MAX_QUEUE_TIME, now)));
    }

    /// A frame has its outcome. Once none is queued, the next is overdue when it comes later than the surface's rhythm.
    pub fn complete(&mut self, frame: &Frame, has_fixed_rate: bool) {
        let Some(surface) = self.surfaces.get(&frame.surface) else { return };
        if surface.last_frame != frame.index || surface.overdue.is_none() {
            return;
        }
        let period = frame.period.span();
        let [mean, longest] = surface.usual_intervals(period);
        let by_rhythm = surface.last_commit + longest + period / 4;
        // Missing the vblank at which the analysis expects a frame is a stutter, however regular the commits are.
        let (tick, usual_hold) = (frame.msc_period().span(), longest_usual_hold(mean, frame));
        // A clock that is a little slower than a whole number of refreshes needs one more now and then.
        let is_slower = usual_hold > frame.shortest_hold() && mean > tick * usual_hold + tick / 32;
        let hold = tick * (usual_hold + i64::from(is_slower)) - frame.guard.unwrap_or_default();
        let by_refresh = frame.shown().filter(|_| has_fixed_rate).map_or(Time::MAX, |flip| flip + hold);
        self.reschedule(frame.surface, Some((by_rhythm.min(by_refresh), surface.last_commit)));
    }

    /// Input was delivered to the surface, so a frame may be expected even if it was idle.
    pub fn input(&mut self, id: u64, now: Time) {
        if self.surfaces.get(&id).is_some_and(|surface| surface.overdue.is_none()) {
            self.reschedule(id, Some((now + PATIENCE, now)));
        }
    }

    /// The surface is unmapped or destroyed, so it owes no frame.
    pub fn remove(&mut self, id: u64) {
        self.reschedule(id, None);
        let Some(WatchedSurface { presenter, .. }) = self.surfaces.remove(&id) else { return };
        let Some(process) = self.processes.get_mut(&presenter.pid) else { return };
        process.end_stalls(|surface, _| surface == id);
        process.surfaces -= 1;
        if process.surfaces == 0 {
            self.processes.remove(&presenter.pid);
        }
    }

    pub fn next_overdue(&self) -> Option<Time> {
        self.schedule.first().map(|&(time, _)| time)
    }

    /// A stall that has begun by `now`, or one that goes on and has had input since it was last returned.
    pub fn take_overdue(&mut self, now: Time) -> Option<Stall> {
        while let Some(&(_, id)) = self.schedule.first().filter(|&&(time, _)| time <= now) {
            self.schedule.pop_first();
            let surface = self.surfaces.get_mut(&id)?;
            let (_, since) = surface.overdue.take()?;
            let presenter = surface.presenter;
            let process = self.processes.get_mut(&presenter.pid)?;
            // A client that goes on drawing its other surfaces has nothing to draw on this one.
            if process.last_commit.is_some_and(|(time, other)| time > since && presenter.may_be(other)) {
                continue;
            }
            if let Some((_, stall)) =
                process.stalls.iter().find(|(_, stall)| presenter.may_be(stall.presenter))
            {
                return Some(stall.clone());
            }
            let stall =
                Stall { presenter, frame_count: surface.last_frame + 1, goes_on: Arc::new(true.into()) };
            process.stalls.push((id, stall.clone()));
            return Some(stall);
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::analysis::test_frames::{at, desktop_frame};

    const APP: Presenter = Presenter { pid: 1, thread: None };

    /// Commits a frame 5 ms before vblank `msc` and shows it there. Returns whether a stall began since the last one.
    fn show(watch: &mut OverdueWatch, surface: u64, index: u64, msc: u64, presenter: Presenter) -> bool {
        let frame = Frame { surface, ..desktop_frame(index, msc) };
        let stall = watch.take_overdue(frame.commit);
        watch.commit(surface, index, presenter, frame.commit);
        watch.complete(&frame, true);
        stall.is_some()
    }

    fn after_steady_frames(presenter: Presenter) -> OverdueWatch {
        let mut watch = OverdueWatch::default();
        assert!((0..20).all(|index| !show(&mut watch, 0, index, 10 + index, presenter)));
        watch
    }

    #[test]
    fn a_steady_rhythm_is_never_sampled() {
        for pattern in [&[1][..], &[2], &[2, 3], &[4], &[6, 6, 7], &[10]] {
            let mut watch = OverdueWatch::default();
            let mut msc = 10;
            for (index, interval) in (0..100).zip(pattern.iter().cycle()) {
                msc += interval;
                assert!(!show(&mut watch, 0, index, msc, APP) || index < 8, "{pattern:?}, frame {index}");
            }
        }
    }

    #[test]
    fn a_stall_lasts_from_a_quarter_refresh_past_the_rhythm_until_the_next_commit() {
        let mut watch = after_steady_frames(APP);
        assert_eq!(watch.next_overdue(), Some(at(297.5)));
        assert!(watch.take_overdue(at(297.0)).is_none());
        let stall = watch.take_overdue(at(297.5)).unwrap();
        assert!(stall.goes_on() && watch.next_overdue().is_none());
        watch.commit(0, 20, APP, at(400.0));
        assert!(!stall.goes_on());
    }

    #[test]
    fn a_queued_frame_puts_off_the_stall() {
        let mut watch = after_steady_frames(APP);
        watch.commit(0, 20, APP, at(295.0));
        assert!(watch.take_overdue(at(400.0)).is_none());
    }

    #[test]
    fn only_another_threads_frames_leave_a_surface_overdue() {
        let thread = |id| Presenter { pid: 1, thread: Some(id) };
        for (other, is_overdue) in [(APP, true), (thread(5), false), (thread(6), true)] {
            let mut watch = after_steady_frames(thread(5));
            watch.commit(1, 0, other, at(295.0));
            assert_eq!(watch.take_overdue(at(300.0)).is_some(), is_overdue, "{other:?}");
        }
    }

    #[test]
    fn input_renews_a_stall_and_removing_the_surface_ends_it() {
        let mut watch = after_steady_frames(APP);
        let stall = watch.take_overdue(at(300.0)).unwrap();
        watch.input(0, at(1_000.0));
        watch.input(0, at(1_040.0));
        assert!(watch.take_overdue(at(1_050.0)).is_some_and(|again| again.is_same(&stall)));
        watch.remove(0);
        assert!(!stall.goes_on() && watch.processes.is_empty() && watch.next_overdue().is_none());
    }
}
