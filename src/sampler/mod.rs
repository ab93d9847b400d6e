//! Records what a client's threads are doing while one of its frames is overdue, and at no other time.
//!
//! The compositor's thread tells an [`OverdueWatch`] of each commit and flip. When a frame becomes overdue it starts a
//! [`Sampler`], whose own thread reads `/proc` until the client commits again.

mod overdue;
mod stacks;
mod thread_state;
mod threads;

use std::io;
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::thread::{self, JoinHandle};

pub use self::overdue::{OverdueWatch, Presenter, Stall};
use self::stacks::StackSampler;
use self::threads::ThreadReader;
use crate::analysis::waits_for_events;
use crate::record::{Entry, Sample, ThreadState};
use crate::recorder::EvidenceSink;
use crate::sys::now;
use crate::timing::{Span, Time};

/// Samples begin this far apart. Later the interval is a fraction of the stall so far, which bounds their number.
const MIN_INTERVAL: Span = Span::from_millis(2);
const INTERVAL_DIVISOR: i64 = 8;
/// While a client waits for events the interval starts at this, and doubles.
const MIN_IDLE_INTERVAL: Span = Span::from_millis(16);
/// A client that has waited for events this long is left alone until it gets input, so that an idle session sleeps.
const MAX_IDLE_SAMPLING: Span = Span::from_millis(1_000);
/// Taking a stack stops the thread, so it is done less often than reading its state.
const MIN_STACK_INTERVAL: Span = Span::from_millis(4);
/// The oldest stall is given up beyond this many.
const MAX_STALLS: usize = 128;

pub struct Sampler {
    stalls: SyncSender<Stall>,
    thread: JoinHandle<()>,
}

impl Sampler {
    pub fn start(sink: EvidenceSink, takes_stacks: bool) -> io::Result<Self> {
        let (stalls, requests) = sync_channel(MAX_STALLS);
        let stacks = takes_stacks.then(|| StackSampler::start(sink.clone())).transpose()?;
        let thread = thread::Builder::new().name("sampler".to_owned()).spawn(move || {
            sample_stalls(&requests, &sink, stacks.as_ref());
            stacks.into_iter().for_each(StackSampler::finish);
        })?;
        Ok(Self { stalls, thread })
    }

    /// Samples until the stall ends. Given a stall again, it looks anew at a client that was idle. Never blocks.
    pub fn sample(&self, stall: Stall) {
        let _ = self.stalls.try_send(stall);
    }

    /// Waits until everything that was sampled has been given to the recorder.
    pub fn finish(self) {
        drop(self.stalls);
        let _ = self.thread.join();
    }
}

struct SampledStall {
    stall: Stall,
    threads: ThreadReader,
    /// When sampling began, or when the client last changed between waiting for events and anything else.
    since: Time,
    is_idle: bool,
    next_sample: Time,
    next_stack: Time,
}

impl SampledStall {
    fn new(stall: Stall) -> Self {
        let since = now();
        let threads = ThreadReader::new(stall.presenter);
        Self { stall, threads, since, is_idle: false, next_sample: since, next_stack: since + MIN_INTERVAL }
    }

    /// Returns whether to go on.
    fn sample(&mut self, sink: &EvidenceSink, stacks: Option<&StackSampler>) -> bool {
        let time = now();
        let Presenter { pid, thread } = self.stall.presenter;
        let Some(threads) = self.threads.read() else { return false };
        let sample =
            Sample { pid, time, threads: threads.iter().map(|thread| thread.sample.clone()).collect() };
        let is_idle = waits_for_events(&sample, thread, self.stall.frame_count);
        if is_idle != self.is_idle {
            (self.is_idle, self.since) = (is_idle, time);
        }
        let elapsed = time - self.since;
        let interval = if is_idle {
            elapsed.max(MIN_IDLE_INTERVAL)
        } else {
            (elapsed / INTERVAL_DIVISOR).max(MIN_INTERVAL)
        };
        self.next_sample = now() + interval;
        if let Some(stacks) = stacks.filter(|_| time >= self.next_stack) {
            self.next_stack = time + MIN_STACK_INTERVAL;
            // A stop would make `epoll_wait` fail with EINTR, and an idle thread's stack explains nothing.
            let is_worth_stopping = |state| !matches!(state, ThreadState::Polling | ThreadState::Unknown);
            for thread in
                threads.iter().filter(|thread| thread.is_suspect && is_worth_stopping(thread.state()))
            {
                stacks.request(&self.stall, thread.tid, thread.sample.id);
            }
        }
        sink.record(Entry::Sample(sample));
        !is_idle || elapsed < MAX_IDLE_SAMPLING
    }
}

/// The sampler's thread.
fn sample_stalls(requests: &Receiver<Stall>, sink: &EvidenceSink, stacks: Option<&StackSampler>) {
    let mut stalls: Vec<SampledStall> = Vec::new();
    loop {
        let request = match stalls.iter().map(|sampled| sampled.next_sample).min() {
            Some(time) => requests.recv_timeout((time - now()).into()),
            None => requests.recv().or(Err(RecvTimeoutError::Disconnected)),
        };
        match request {
            Ok(stall) => match stalls.iter_mut().find(|sampled| sampled.stall.is_same(&stall)) {
                Some(sampled) if sampled.is_idle => (sampled.since, sampled.next_sample) = (now(), now()),
                Some(_) => {}
                None => {
                    stalls.truncate(MAX_STALLS - 1);
                    stalls.insert(0, SampledStall::new(stall));
                }
            },
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
        stalls.retain_mut(|sampled| {
            sampled.stall.goes_on() && (now() < sampled.next_sample || sampled.sample(sink, stacks))
        });
    }
}
