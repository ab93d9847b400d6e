//! A Perfetto trace: a group of tracks a surface, and a flow that joins each frame's stages.

mod proto;

use std::collections::BTreeMap;
use std::io::{self, Write};

use prost::Message;

use self::proto::{Clock, ClockSnapshot, DebugAnnotation, TracePacket, TrackDescriptor, TrackEvent};
use super::{Export, Stage, Summary, format};
use crate::analysis::Judgement;
use crate::record::{Frame, Header, Input, Surface};
use crate::timing::Time;

/// Ids start here, clear of those of a system trace that this one is appended to.
const FIRST_ID: u64 = 0x666c_6970 << 32;
const SEQUENCE: u32 = 0x666c_6970;
const STAGES: [Stage; 6] =
    [Stage::Acquire, Stage::App, Stage::Gpu, Stage::Queue, Stage::Compose, Stage::Flip];

/// The rows of a surface's group, in order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Row {
    Input,
    Stage(Stage),
    Screen,
    Due,
    Misses,
    Latency,
    FrameTime,
}

impl Row {
    fn name_and_rank(self) -> (&'static str, i32) {
        match self {
            Self::Input => ("input", 1),
            Self::Stage(stage) => (stage.name(), 2 + stage as i32),
            Self::Screen => ("on screen", 10),
            Self::Due => ("due", 11),
            Self::Misses => ("misses", 12),
            Self::Latency => ("latency ms", 13),
            Self::FrameTime => ("frame time ms", 14),
        }
    }
}

#[derive(Default)]
struct Group {
    app: String,
    uuid: Option<u64>,
    /// Slices of a track must nest, so a row has as many tracks as overlap in it: each with when it is free.
    rows: BTreeMap<Row, Vec<(u64, Time)>>,
    /// The track of the frame that is on screen, and when that frame can end at the soonest.
    showing: Option<(u64, Time)>,
}

pub struct Perfetto<W> {
    output: W,
    buffer: Vec<u8>,
    groups: BTreeMap<u64, Group>,
    last_id: u64,
}

impl<W: Write> Perfetto<W> {
    pub fn new(output: W, header: &Header) -> io::Result<Self> {
        let mut trace = Self { output, buffer: Vec::new(), groups: BTreeMap::new(), last_id: FIRST_ID };
        let boottime = header.start + header.boottime_offset.unwrap_or_default();
        let clocks = [(proto::MONOTONIC, header.start), (proto::BOOTTIME, boottime)];
        let clocks = clocks.map(|(clock_id, time)| Clock { clock_id, timestamp: time.as_nanos() }).into();
        trace.packet(TracePacket { clock_snapshot: Some(ClockSnapshot { clocks }), ..Default::default() })?;
        Ok(trace)
    }

    fn packet(&mut self, packet: TracePacket) -> io::Result<()> {
        self.buffer.clear();
        let packet = Some(TracePacket { trusted_packet_sequence_id: SEQUENCE, ..packet });
        proto::Trace { packet }.encode(&mut self.buffer)?;
        self.output.write_all(&self.buffer)
    }

    fn event(&mut self, time: Time, kind: i32, track_uuid: u64, event: TrackEvent) -> io::Result<()> {
        self.packet(TracePacket {
            timestamp: Some(time.as_nanos()),
            timestamp_clock_id: Some(proto::MONOTONIC),
            track_event: Some(TrackEvent { kind, track_uuid, ..event }),
            ..Default::default()
        })
    }

    fn new_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    fn declare(&mut self, track: TrackDescriptor) -> io::Result<u64> {
        let uuid = self.new_id();
        self.packet(TracePacket {
            track_descriptor: Some(TrackDescriptor { uuid, ..track }),
            ..Default::default()
        })?;
        Ok(uuid)
    }

    /// A track of `row` that is free at `begin`, which is then taken until `end`.
    fn track(&mut self, surface: u64, row: Row, begin: Time, end: Time) -> io::Result<u64> {
        let group = self.groups.entry(surface).or_default();
        if let Some((uuid, free)) =
            group.rows.entry(row).or_default().iter_mut().find(|(_, free)| *free <= begin)
        {
            *free = end;
            return Ok(*uuid);
        }
        let parent = match group.uuid {
            Some(uuid) => uuid,
            None => {
                let name = format!("flipscope: {} (surface {surface})", group.app);
                self.declare(TrackDescriptor {
                    name,
                    child_ordering: proto::EXPLICIT_ORDER,
                    ..Default::default()
                })?
            }
        };
        let (name, sibling_order_rank) = row.name_and_rank();
        let uuid = self.declare(TrackDescriptor {
            name: name.to_owned(),
            parent_uuid: Some(parent),
            counter: matches!(row, Row::Latency | Row::FrameTime).then_some(proto::CounterDescriptor {}),
            sibling_order_rank,
            ..Default::default()
        })?;
        let group = self.groups.entry(surface).or_default();
        group.uuid = Some(parent);
        group.rows.entry(row).or_default().push((uuid, end));
        Ok(uuid)
    }

    /// An event on the one track of a row whose events cannot overlap.
    fn point(&mut self, surface: u64, row: Row, time: Time, kind: i32, event: TrackEvent) -> io::Result<u64> {
        let track = self.track(surface, row, Time::ZERO, Time::ZERO)?;
        self.event(time, kind, track, event).map(|()| track)
    }
}

fn named(name: &str) -> TrackEvent {
    TrackEvent { name: name.to_owned(), ..Default::default() }
}

fn details(frame: &Frame, judgement: &Judgement) -> Vec<DebugAnnotation> {
    let details = [
        Some(DebugAnnotation::number("frame", frame.index)),
        Some(DebugAnnotation::text("verdict", judgement.verdict.name())),
        frame.msc.map(|msc| DebugAnnotation::number("msc", msc.0)),
        frame.target_msc.map(|msc| DebugAnnotation::number("target_msc", msc.0)),
        judgement.miss.map(|miss| DebugAnnotation::text("cause", miss.cause.name())),
        judgement.miss.map(|miss| DebugAnnotation::real("amount_ms", miss.amount.as_millis_f64())),
    ];
    details.into_iter().flatten().collect()
}

impl<W: Write> Export for Perfetto<W> {
    fn surface(&mut self, surface: &Surface) -> io::Result<()> {
        self.groups.entry(surface.id).or_default().app = format::label(&surface.app, None);
        Ok(())
    }

    fn input(&mut self, input: &Input) -> io::Result<()> {
        self.point(
            input.surface,
            Row::Input,
            input.time,
            proto::INSTANT,
            named(&format::name_of(&input.kind)),
        )
        .map(drop)
    }

    fn frame(&mut self, frame: &Frame, judgement: &Judgement) -> io::Result<()> {
        let (surface, name, flow_id) = (frame.surface, format!("frame {}", frame.index), Some(self.new_id()));
        for stage in STAGES {
            let Some((begin, end)) = stage.bounds(frame).filter(|(begin, end)| begin <= end) else {
                continue;
            };
            let track = self.track(surface, Row::Stage(stage), begin, end)?;
            self.event(begin, proto::SLICE_BEGIN, track, TrackEvent { flow_id, ..named(&name) })?;
            self.event(end, proto::SLICE_END, track, TrackEvent::default())?;
        }
        if let Some(miss) = judgement.miss {
            let event =
                TrackEvent { debug_annotations: details(frame, judgement), ..named(miss.cause.name()) };
            self.point(surface, Row::Misses, frame.shown().unwrap_or(frame.answered), proto::INSTANT, event)?;
        }
        let Some(flip) = frame.shown() else { return Ok(()) };

        if let Some(due) = judgement.due {
            self.point(surface, Row::Due, due, proto::INSTANT, named(&name))?;
        }
        if let Some((track, _)) = self.groups.entry(surface).or_default().showing {
            self.event(flip, proto::SLICE_END, track, TrackEvent::default())?;
        }
        let event = TrackEvent {
            terminating_flow_id: flow_id,
            debug_annotations: details(frame, judgement),
            ..named(&name)
        };
        let track = self.point(surface, Row::Screen, flip, proto::SLICE_BEGIN, event)?;
        self.groups.entry(surface).or_default().showing = Some((track, flip + frame.period.span()));
        for (row, span) in [(Row::Latency, Some(flip - frame.start())), (Row::FrameTime, judgement.interval)]
        {
            if let Some(span) = span {
                let event =
                    TrackEvent { double_counter_value: Some(span.as_millis_f64()), ..Default::default() };
                self.point(surface, row, flip, proto::COUNTER, event)?;
            }
        }
        Ok(())
    }

    fn finish(mut self: Box<Self>, _: &Summary) -> anyhow::Result<()> {
        for (track, end) in std::mem::take(&mut self.groups).into_values().filter_map(|group| group.showing) {
            self.event(end, proto::SLICE_END, track, TrackEvent::default())?;
        }
        Ok(())
    }
}
