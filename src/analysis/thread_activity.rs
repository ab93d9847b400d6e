//! Works out from a stall's samples how each thread spent it, and which thread held up the frame.

use crate::record::{Sample, ThreadSample, ThreadState};
use crate::timing::{Span, Time};

/// The first sample stands for this much time, and each later one for the time since the one before.
const FIRST_SAMPLE_WEIGHT: Span = Span::from_millis(1);
/// The longest that a kernel leaves a running thread's CPU time out of date.
const MAX_TICK: Span = Span::from_millis(10);
/// A running thread that reads or writes at this rate does little else: it is about a fifth of what the page cache gives.
const IO_BYTES_PER_MILLI: f64 = 500_000.0;
/// The same for a thread that is mostly in the kernel, as when it fills new pages or drives a file system.
const KERNEL_IO_BYTES_PER_MILLI: f64 = 20_000.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    Computing,
    Starved,
    Io,
    Sleeping,
    Blocked,
    Polling,
    Unknown,
}

impl Activity {
    const ALL: [Self; 7] = [
        Self::Computing,
        Self::Starved,
        Self::Io,
        Self::Sleeping,
        Self::Blocked,
        Self::Polling,
        Self::Unknown,
    ];

    /// Running counts as computing, as one sample cannot tell whether the thread had a CPU.
    pub fn of(state: ThreadState) -> Self {
        match state {
            ThreadState::Running => Self::Computing,
            ThreadState::Io => Self::Io,
            ThreadState::Sleeping => Self::Sleeping,
            ThreadState::Blocked => Self::Blocked,
            ThreadState::Polling => Self::Polling,
            ThreadState::Unknown => Self::Unknown,
        }
    }

    /// Whether the thread waits for something outside itself.
    fn is_waiting(self) -> bool {
        matches!(self, Self::Blocked | Self::Polling | Self::Unknown)
    }
}

struct ThreadTimes<'a> {
    is_main: bool,
    first: (Time, &'a ThreadSample),
    last: (Time, &'a ThreadSample),
    sample_count: u64,
    times: [Span; Activity::ALL.len()],
}

impl<'a> ThreadTimes<'a> {
    fn new(first: (Time, &'a ThreadSample), weight: Span, is_main: bool) -> Self {
        let mut times = [Span::ZERO; Activity::ALL.len()];
        times[Activity::of(first.1.state) as usize] = weight;
        Self { is_main, first, last: first, sample_count: 1, times }
    }

    fn add(&mut self, listing: (Time, &'a ThreadSample), weight: Span) {
        let (_, then) = std::mem::replace(&mut self.last, listing);
        let (_, now) = listing;
        self.sample_count += 1;
        // If it woke or went to sleep in between, its counters say how much of the time it was runnable.
        let by_counters = (now.cpu_time - then.cpu_time + (now.runqueue_time - then.runqueue_time))
            .min(weight)
            .max(Span::ZERO);
        let (runnable, state) = match (then.state, now.state) {
            (ThreadState::Running, waiting) | (waiting, ThreadState::Running) => (by_counters, waiting),
            (_, waiting) => (Span::ZERO, waiting),
        };
        self.times[Activity::Computing as usize] += runnable;
        self.times[Activity::of(state) as usize] += weight - runnable;
    }

    fn id(&self) -> u32 {
        self.first.1.id
    }

    /// Divides the time in which the thread was runnable by what its counters show.
    fn split_running_time(&mut self) {
        let (first, last) = (self.first.1, self.last.1);
        let running = self.times[Activity::Computing as usize];
        let cpu_time = last.cpu_time - first.cpu_time;
        // A wait for a CPU that has not ended is in no counter, and shows only as CPU time that is missing.
        let missing = running.min(self.last.0 - self.first.0) - cpu_time - MAX_TICK;
        let starved = (last.runqueue_time - first.runqueue_time).max(missing).min(running).max(Span::ZERO);
        let bytes = last.io_bytes.saturating_sub(first.io_bytes) as f64;
        let is_in_kernel = (last.system_time - first.system_time) * 2 > cpu_time.max(MAX_TICK * 2);
        let min_rate = if is_in_kernel { KERNEL_IO_BYTES_PER_MILLI } else { IO_BYTES_PER_MILLI };
        let is_copying = bytes > min_rate * (running - starved).as_millis_f64();
        self.times[Activity::Computing as usize] = Span::ZERO;
        self.times[Activity::Starved as usize] = starved;
        self.times[if is_copying { Activity::Io } else { Activity::Computing } as usize] += running - starved;
    }

    fn longest(&self, counts: impl Fn(Activity) -> bool) -> Option<(Activity, Span)> {
        let times = Activity::ALL.into_iter().zip(self.times);
        times.filter(|&(activity, time)| counts(activity) && time > Span::ZERO).max_by_key(|&(_, time)| time)
    }

    /// Whether it has slept about once for each frame or more, as a thread that works on every frame does.
    fn works_on_frames(&self, frame_count: u64) -> bool {
        self.first.1.sleeps >= (frame_count / 4 * 3).max(4)
    }

    /// Whether it wakes much more often than it was sampled, as a loop that checks for events and sleeps does.
    fn keeps_waking(&self) -> bool {
        self.last.1.sleeps.saturating_sub(self.first.1.sleeps) > self.sample_count * 2
    }
}

/// The thread that held up a frame, and what it mostly did.
#[derive(Clone, Copy, Debug)]
pub struct HeldUpBy {
    pub thread: u32,
    pub activity: Activity,
    /// Whether the frame's own thread waited for it.
    pub is_other_thread: bool,
}

/// Whether the sample shows an app that waits for events. The arguments are those of [`StallActivity::held_up_by`].
pub fn waits_for_events(sample: &Sample, presenting: Option<u32>, frame_count: u64) -> bool {
    let activity = StallActivity::new([sample].into_iter(), |_| true);
    let holder = activity.held_up_by(presenting, frame_count, |_| true);
    holder.is_some_and(|holder| holder.activity == Activity::Polling)
}

pub struct StallActivity<'a> {
    threads: Vec<ThreadTimes<'a>>,
    sampled_time: Span,
}

impl<'a> StallActivity<'a> {
    /// Only the samples for which `counts` holds add time.
    pub fn new(samples: impl Iterator<Item = &'a Sample>, counts: impl Fn(&Sample) -> bool) -> Self {
        let mut threads: Vec<ThreadTimes> = Vec::new();
        let mut sampled_time = Span::ZERO;
        let mut last_time = None;
        for sample in samples {
            let weight =
                last_time.replace(sample.time).map_or(FIRST_SAMPLE_WEIGHT, |last| sample.time - last);
            let weight = if counts(sample) { weight } else { Span::ZERO };
            sampled_time += weight;
            for (position, thread) in sample.threads.iter().enumerate() {
                let listing = (sample.time, thread);
                match threads.iter_mut().find(|known| known.id() == thread.id) {
                    Some(known) => known.add(listing, weight),
                    None => threads.push(ThreadTimes::new(listing, weight, position == 0)),
                }
            }
        }
        threads.iter_mut().for_each(ThreadTimes::split_running_time);
        Self { threads, sampled_time }
    }

    /// Leaves out the threads for which `is_excluded` holds, other than the main one and the one that presents.
    pub fn without_helpers(mut self, presenting: Option<u32>, is_excluded: impl Fn(u32) -> bool) -> Self {
        self.threads
            .retain(|thread| thread.is_main || Some(thread.id()) == presenting || !is_excluded(thread.id()));
        self
    }

    /// The thread that presents. Without the layer that is the main thread, unless it takes no part in frames.
    fn frame_thread(&self, presenting: Option<u32>, frame_count: u64) -> Option<&ThreadTimes<'a>> {
        if let Some(id) = presenting {
            return self.threads.iter().find(|thread| thread.id() == id);
        }
        let main = self.threads.iter().find(|thread| thread.is_main)?;
        let is_waiting = main.longest(|_| true).is_none_or(|(activity, _)| activity.is_waiting());
        let workers = self.threads.iter().filter(|thread| thread.works_on_frames(frame_count));
        let busiest = workers.max_by_key(|thread| thread.first.1.cpu_time);
        Some(busiest.filter(|_| is_waiting && !main.works_on_frames(frame_count)).unwrap_or(main))
    }

    /// `frame_count` is the number of the surface's frames so far. Of the presenting thread's own activities, only
    /// those for which `counts` holds are considered.
    pub fn held_up_by(
        &self,
        presenting: Option<u32>,
        frame_count: u64,
        counts: impl Fn(Activity) -> bool,
    ) -> Option<HeldUpBy> {
        let own = self.frame_thread(presenting, frame_count)?;
        let (activity, _) = own.longest(counts)?;
        let by_itself = HeldUpBy { thread: own.id(), activity, is_other_thread: false };
        if !activity.is_waiting() {
            return Some(by_itself);
        }
        // What each other thread did for most of the stall. A loop of short sleeps is a way to wait.
        let others = self.threads.iter().filter(|thread| thread.id() != own.id()).filter_map(|thread| {
            let (activity, time) = thread.longest(|_| true)?;
            let is_looping = activity == Activity::Sleeping && thread.keeps_waking();
            (time * 2 >= self.sampled_time && !is_looping).then_some((thread, activity, time))
        });
        let as_holder = |(thread, activity, _): (&ThreadTimes, _, _)| HeldUpBy {
            thread: thread.id(),
            activity,
            is_other_thread: true,
        };
        // Threads that work on every frame form a chain, such as DXVK's, and the one that is not waiting holds up the
        // rest. Helpers sleep on timers of their own, so only the main thread's sleep counts.
        let busy = others.clone().filter(|(_, activity, _)| !activity.is_waiting());
        let in_chain = busy.clone().filter(|(thread, activity, _)| {
            thread.is_main || (thread.works_on_frames(frame_count) && *activity != Activity::Sleeping)
        });
        if let Some(holder) = in_chain.max_by_key(|&(thread, _, time)| (thread.is_main, time)) {
            return Some(as_holder(holder));
        }
        // A render thread, such as Qt Quick's, waits for a main thread that has nothing to draw.
        let nothing_is_busy = busy.clone().all(|(_, activity, _)| activity == Activity::Sleeping);
        let idle_main =
            others.clone().find(|&(thread, activity, _)| thread.is_main && activity == Activity::Polling);
        Some(
            idle_main
                .filter(|_| activity == Activity::Blocked && nothing_is_busy)
                .map_or(by_itself, as_holder),
        )
    }

    /// The largest share of the sampled time that a thread which works on frames spent on a CPU.
    pub fn highest_cpu_share(&self, frame_count: u64) -> f64 {
        let workers =
            self.threads.iter().filter(|thread| thread.is_main || thread.works_on_frames(frame_count));
        let share = |thread: &ThreadTimes| {
            let elapsed = (thread.last.0 - thread.first.0).max(MAX_TICK * 4);
            (thread.last.1.cpu_time - thread.first.1.cpu_time).as_secs_f64() / elapsed.as_secs_f64()
        };
        workers.map(share).fold(0.0, f64::max)
    }
}
