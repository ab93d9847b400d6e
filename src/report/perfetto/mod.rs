//! The Perfetto export: a group of tracks for each surface, and a flow that joins each frame's stages.

mod evidence;
mod proto;

use std::collections::BTreeMap;
use std::io::{self, Write};

use prost::Message;

use self::evidence::ProcessTracks;
use self::proto::{ClockReading, ClockSnapshot, DebugAnnotation, TracePacket, TrackDescriptor, TrackEvent};
use super::{Export, FrameStage, Summary, format};
use crate::analysis::FrameAnalysis;
use crate::record::{Entry, Frame, Header, Input, Surface};
use crate::timing::Time;

/// Ids start high, so that they do not collide with those of a system trace that this one is appended to.
const FIRST_ID: u64 = 0x666c_6970 << 32;
const SEQUENCE_ID: u32 = 0x666c_6970;
const STAGES: [FrameStage; 7] = [
    FrameStage::Acquire,
    FrameStage::App,
    FrameStage::Throttle,
    FrameStage::Gpu,
    FrameStage::Queue,
    FrameStage::Compose,
    FrameStage::Flip,
];

/// The lanes of a surface's group, from top to bottom. A lane is one or more tracks of the same name.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Lane {
    Input,
    Stage(FrameStage),
    GpuWork,
    Screen,
    Due,
    Misses,
    Latency,
    FrameTime,
}

impl Lane {
    fn name_and_rank(self) -> (&'static str, i32) {
        match self {
            Self::Input => ("input", 1),
            Self::Stage(stage) => (stage.name(), 2 + stage as i32),
            Self::GpuWork => ("GPU work", 9),
            Self::Screen => ("on screen", 10),
            Self::Due => ("due", 11),
            Self::Misses => ("misses", 12),
            Self::Latency => ("latency ms", 13),
            Self::FrameTime => ("frame time ms", 14),
        }
    }
}

#[derive(Default)]
struct TrackGroup {
    app: String,
    uuid: Option<u64>,
    /// Each lane's tracks, with the time at which each becomes free. Slices on a track must nest, so overlapping
    /// frames need a track each.
    lanes: BTreeMap<Lane, Vec<(u64, Time)>>,
    /// The track of the frame that is on screen, and the earliest time at which that frame's slice can end.
    on_screen: Option<(u64, Time)>,
}

pub struct Perfetto<W> {
    output: W,
    buffer: Vec<u8>,
    groups: BTreeMap<u64, TrackGroup>,
    processes: BTreeMap<u32, ProcessTracks>,
    last_id: u64,
}

impl<W: Write> Perfetto<W> {
    pub fn new(output: W, header: &Header) -> io::Result<Self> {
        let mut trace = Self {
            output,
            buffer: Vec::new(),
            groups: BTreeMap::new(),
            processes: BTreeMap::new(),
            last_id: FIRST_ID,
        };
        let boottime = header.start + header.boottime_offset.unwrap_or_default();
        let clocks = [(proto::MONOTONIC, header.start), (proto::BOOTTIME, boottime)];
        let clocks =
            clocks.map(|(clock_id, time)| ClockReading { clock_id, timestamp: time.as_nanos() }).into();
        trace.write_packet(TracePacket {
            clock_snapshot: Some(ClockSnapshot { clocks }),
            ..Default::default()
        })?;
        Ok(trace)
    }

    fn write_packet(&mut self, packet: TracePacket) -> io::Result<()> {
        self.buffer.clear();
        let packet = Some(TracePacket { trusted_packet_sequence_id: SEQUENCE_ID, ..packet });
        proto::Trace { packet }.encode(&mut self.buffer)?;
        self.output.write_all(&self.buffer)
    }

    fn write_event(&mut self, time: Time, kind: i32, track_uuid: u64, event: TrackEvent) -> io::Result<()> {
        self.write_packet(TracePacket {
            timestamp: Some(time.as_nanos()),
            timestamp_clock_id: Some(proto::MONOTONIC),
            track_event: Some(TrackEvent { kind, track_uuid, ..event }),
            ..Default::default()
        })
    }

    fn write_slice(&mut self, track: u64, begin: Time, end: Time, event: TrackEvent) -> io::Result<()> {
        self.write_event(begin, proto::SLICE_BEGIN, track, event)?;
        self.write_event(end, proto::SLICE_END, track, TrackEvent::default())
    }

    fn new_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    fn declare_track(&mut self, track: TrackDescriptor) -> io::Result<u64> {
        let uuid = self.new_id();
        self.write_packet(TracePacket {
            track_descriptor: Some(TrackDescriptor { uuid, ..track }),
            ..Default::default()
        })?;
        Ok(uuid)
    }

    /// Finds or creates a track of `lane` that is free at `begin`, and reserves it until `end`.
    fn reserve_track(&mut self, surface: u64, lane: Lane, begin: Time, end: Time) -> io::Result<u64> {
        let group = self.groups.entry(surface).or_default();
        let tracks = group.lanes.entry(lane).or_default();
        if let Some((uuid, free_at)) = tracks.iter_mut().find(|(_, free_at)| *free_at <= begin) {
            *free_at = end;
            return Ok(*uuid);
        }
        let parent = match group.uuid {
            Some(uuid) => uuid,
            None => {
                let name = format!("flipscope: {} (surface {surface})", group.app);
                self.declare_track(TrackDescriptor {
                    name,
                    child_ordering: proto::EXPLICIT_ORDER,
                    ..Default::default()
                })?
            }
        };
        let (name, sibling_order_rank) = lane.name_and_rank();
        let uuid = self.declare_track(TrackDescriptor {
            name: name.to_owned(),
            parent_uuid: Some(parent),
            counter: matches!(lane, Lane::Latency | Lane::FrameTime).then_some(proto::CounterDescriptor {}),
            sibling_order_rank,
            ..Default::default()
        })?;
        let group = self.groups.entry(surface).or_default();
        group.uuid = Some(parent);
        group.lanes.entry(lane).or_default().push((uuid, end));
        Ok(uuid)
    }

    /// Writes an event to a lane whose events cannot overlap, and returns its only track.
    fn write_to_lane(
        &mut self,
        surface: u64,
        lane: Lane,
        time: Time,
        kind: i32,
        event: TrackEvent,
    ) -> io::Result<u64> {
        let track = self.reserve_track(surface, lane, Time::ZERO, Time::ZERO)?;
        self.write_event(time, kind, track, event).map(|()| track)
    }
}

fn named(name: &str) -> TrackEvent {
    TrackEvent { name: name.to_owned(), ..Default::default() }
}

fn annotations(frame: &Frame, analysis: &FrameAnalysis) -> Vec<DebugAnnotation> {
    let details = [
        Some(DebugAnnotation::number("frame", frame.index)),
        Some(DebugAnnotation::text("verdict", analysis.verdict.name())),
        frame.msc.map(|msc| DebugAnnotation::number("msc", msc.0)),
        frame.target_msc.map(|msc| DebugAnnotation::number("target_msc", msc.0)),
        analysis.miss.map(|miss| DebugAnnotation::text("cause", miss.cause.name())),
        analysis.miss.map(|miss| DebugAnnotation::real("amount_ms", miss.amount.as_millis_f64())),
        analysis.reason.map(|explanation| DebugAnnotation::text("reason", explanation.reason.name())),
        analysis
            .reason
            .map(|explanation| DebugAnnotation::real("reason_ms", explanation.amount.as_millis_f64())),
    ];
    details.into_iter().flatten().collect()
}

impl<W: Write> Export for Perfetto<W> {
    fn surface(&mut self, surface: &Surface) -> io::Result<()> {
        self.groups.entry(surface.id).or_default().app = format::label(&surface.app, None);
        Ok(())
    }

    fn input(&mut self, input: &Input) -> io::Result<()> {
        let event = named(&format::name_of(&input.kind));
        self.write_to_lane(input.surface, Lane::Input, input.time, proto::INSTANT, event).map(drop)
    }

    fn evidence(&mut self, entry: &Entry) -> io::Result<()> {
        match entry {
            Entry::Calls(calls) => self.write_calls(calls),
            Entry::Sample(sample) => self.write_sample(sample),
            Entry::Stack(stack) => self.write_stack(stack),
            Entry::GpuWork(work) => self.write_gpu_work(work),
            _ => Ok(()),
        }
    }

    fn frame(&mut self, frame: &Frame, analysis: &FrameAnalysis) -> io::Result<()> {
        let surface = frame.surface;
        let name = format!("{}frame {}", if frame.is_generated() { "generated " } else { "" }, frame.index);
        let flow_id = Some(self.new_id());
        for stage in STAGES {
            let Some((begin, end)) = stage.bounds(frame).filter(|(begin, end)| begin <= end) else {
                continue;
            };
            let track = self.reserve_track(surface, Lane::Stage(stage), begin, end)?;
            self.write_slice(track, begin, end, TrackEvent { flow_id, ..named(&name) })?;
        }
        if let Some(miss) = analysis.miss {
            let event =
                TrackEvent { debug_annotations: annotations(frame, analysis), ..named(miss.cause.name()) };
            let time = frame.shown().unwrap_or(frame.answered);
            self.write_to_lane(surface, Lane::Misses, time, proto::INSTANT, event)?;
        }
        let Some(flip) = frame.shown() else { return Ok(()) };

        if let Some(due) = analysis.due {
            self.write_to_lane(surface, Lane::Due, due, proto::INSTANT, named(&name))?;
        }
        let previous = self.groups.entry(surface).or_default().on_screen;
        if let Some((track, _)) = previous {
            self.write_event(flip, proto::SLICE_END, track, TrackEvent::default())?;
        }
        let event = TrackEvent {
            terminating_flow_id: flow_id,
            debug_annotations: annotations(frame, analysis),
            ..named(&name)
        };
        let track = self.write_to_lane(surface, Lane::Screen, flip, proto::SLICE_BEGIN, event)?;
        self.groups.entry(surface).or_default().on_screen = Some((track, flip + frame.period.span()));
        let counters = [(Lane::Latency, frame.latency()), (Lane::FrameTime, analysis.interval)];
        for (lane, span) in counters {
            if let Some(span) = span {
                let event =
                    TrackEvent { double_counter_value: Some(span.as_millis_f64()), ..Default::default() };
                self.write_to_lane(surface, lane, flip, proto::COUNTER, event)?;
            }
        }
        Ok(())
    }

    fn finish(mut self: Box<Self>, _: &Summary) -> anyhow::Result<()> {
        let groups = std::mem::take(&mut self.groups);
        self.end_thread_states()?;
        for (track, end) in groups.into_values().filter_map(|group| group.on_screen) {
            self.write_event(end, proto::SLICE_END, track, TrackEvent::default())?;
        }
        Ok(())
    }
}
