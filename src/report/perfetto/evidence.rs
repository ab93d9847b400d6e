//! The tracks that show what an app was doing: its slow calls, its threads' states and stacks, and its GPU work.

use std::collections::BTreeMap;
use std::io::{self, Write};

use super::proto::{self, DebugAnnotation, TrackDescriptor, TrackEvent};
use super::{Lane, Perfetto, named};
use crate::record::{Calls, GpuWork, Sample, Stack, ThreadState};
use crate::report::format::{escape_control, name_of, shorten};
use crate::timing::{Span, Time};

/// Within a stall, the next sample comes no later than this plus a quarter of the time that the stall has lasted.
const SAMPLE_SLACK: Span = Span::from_millis(4);
/// A state that was seen only once gets a slice of this length.
const MIN_SLICE: Span = Span::from_micros(100);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum ThreadLane {
    Calls,
    State,
    Stacks,
}

/// A state that a thread was seen in from one time to another.
struct SeenState {
    state: ThreadState,
    name: String,
    first: Time,
    last: Time,
    sleeps: u64,
}

#[derive(Default)]
pub struct ProcessTracks {
    uuid: Option<u64>,
    /// Each with the end of its last slice.
    tracks: BTreeMap<(u32, ThreadLane), (u64, Time)>,
    /// The state of each thread whose slice has not been written yet.
    states: BTreeMap<u32, SeenState>,
}

impl<W: Write> Perfetto<W> {
    /// Slices on a track must not overlap, so one that begins before the last has ended is shortened.
    fn write_thread_slice(
        &mut self,
        pid: u32,
        key: (u32, ThreadLane),
        (begin, end): (Time, Time),
        event: TrackEvent,
    ) -> io::Result<()> {
        let (track, free_at) = self.thread_track(pid, key)?;
        let begin = begin.max(free_at);
        self.processes.entry(pid).or_default().tracks.insert(key, (track, end.max(begin)));
        self.write_slice(track, begin, end.max(begin), event)
    }

    fn thread_track(&mut self, pid: u32, key: (u32, ThreadLane)) -> io::Result<(u64, Time)> {
        let process = self.processes.entry(pid).or_default();
        if let Some(&found) = process.tracks.get(&key) {
            return Ok(found);
        }
        let parent = match process.uuid {
            Some(uuid) => uuid,
            None => self.declare_track(TrackDescriptor {
                name: format!("flipscope: process {pid}"),
                ..Default::default()
            })?,
        };
        let lane = match key.1 {
            ThreadLane::Calls => "Vulkan calls",
            ThreadLane::State => "state while overdue",
            ThreadLane::Stacks => "stacks",
        };
        let name = format!("thread {}: {lane}", key.0);
        let track =
            self.declare_track(TrackDescriptor { name, parent_uuid: Some(parent), ..Default::default() })?;
        let process = self.processes.entry(pid).or_default();
        process.uuid = Some(parent);
        Ok(*process.tracks.entry(key).or_insert((track, Time::ZERO)))
    }

    pub(super) fn write_calls(&mut self, calls: &Calls) -> io::Result<()> {
        let debug_annotations = vec![DebugAnnotation::real("busy_ms", calls.busy.as_millis_f64())];
        let event = TrackEvent { debug_annotations, ..named(&name_of(&calls.kind)) };
        self.write_thread_slice(calls.pid, (calls.thread, ThreadLane::Calls), (calls.begin, calls.end), event)
    }

    /// Joins consecutive samples of one state into a slice, unless the thread may have presented in between.
    pub(super) fn write_sample(&mut self, sample: &Sample) -> io::Result<()> {
        for thread in &sample.threads {
            let states = &mut self.processes.entry(sample.pid).or_default().states;
            if let Some(seen) = states.get_mut(&thread.id).filter(|seen| seen.state == thread.state)
                && (thread.sleeps == seen.sleeps
                    || sample.time - seen.last <= (seen.last - seen.first) / 4 + SAMPLE_SLACK)
            {
                (seen.last, seen.sleeps) = (sample.time, thread.sleeps);
                continue;
            }
            let name = escape_control(&shorten(&thread.name, 40));
            let seen = SeenState {
                state: thread.state,
                name,
                first: sample.time,
                last: sample.time,
                sleeps: thread.sleeps,
            };
            if let Some(ended) = states.insert(thread.id, seen) {
                self.write_state(sample.pid, thread.id, &ended)?;
            }
        }
        Ok(())
    }

    fn write_state(&mut self, pid: u32, thread: u32, seen: &SeenState) -> io::Result<()> {
        let debug_annotations = vec![DebugAnnotation::text("thread", &seen.name)];
        let event = TrackEvent { debug_annotations, ..named(&name_of(&seen.state)) };
        let bounds = (seen.first, seen.last.max(seen.first + MIN_SLICE));
        self.write_thread_slice(pid, (thread, ThreadLane::State), bounds, event)
    }

    pub(super) fn end_thread_states(&mut self) -> io::Result<()> {
        let open: Vec<_> = self
            .processes
            .iter_mut()
            .map(|(&pid, process)| (pid, std::mem::take(&mut process.states)))
            .collect();
        for (pid, states) in open {
            states.iter().try_for_each(|(&thread, seen)| self.write_state(pid, thread, seen))?;
        }
        Ok(())
    }

    /// A mark with the name of the app's innermost function.
    pub(super) fn write_stack(&mut self, stack: &Stack) -> io::Result<()> {
        let Some(name) = stack.functions.get(stack.in_libraries as usize).or(stack.functions.first()) else {
            return Ok(());
        };
        let debug_annotations =
            vec![DebugAnnotation::text("stack", &escape_control(&stack.functions.join(" < ")))];
        let (track, _) = self.thread_track(stack.pid, (stack.thread, ThreadLane::Stacks))?;
        self.write_event(
            stack.time,
            proto::INSTANT,
            track,
            TrackEvent { debug_annotations, ..named(&escape_control(name)) },
        )
    }

    pub(super) fn write_gpu_work(&mut self, work: &GpuWork) -> io::Result<()> {
        let Some(begin) = work.begin else { return Ok(()) };
        let end = begin + work.duration.max(Span::ZERO);
        let track = self.reserve_track(work.surface, Lane::GpuWork, begin, end)?;
        let debug_annotations = vec![DebugAnnotation::real("busy_ms", work.busy.as_millis_f64())];
        self.write_slice(track, begin, end, TrackEvent { debug_annotations, ..named("GPU work") })
    }
}
