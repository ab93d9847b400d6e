//! What the watchers of all connections share: the recorder, and the sampling of overdue clients.

use std::collections::HashMap;
use std::io;
use std::sync::mpsc::{Receiver, channel};

use super::SurfaceId;
use crate::layer::install::LayerCheck;
use crate::record::{Entry, Fallback, FallbackKind, MissingLayer, Mode, ModeChange, Surface};
use crate::recorder::Recorder;
use crate::sampler::{OverdueWatch, Sampler};
use crate::sys::now;
use crate::timing::Time;

pub struct Recording {
    recorder: Recorder,
    pub overdue: OverdueWatch,
    sampler: Sampler,
    pub layer_check: LayerCheck,
    layer_findings: Receiver<Surface>,
    /// The findings that wait for their surface's next frame.
    missing_layers: HashMap<SurfaceId, MissingLayer>,
    last_surface_id: SurfaceId,
    /// The mode and the fallbacks that have been recorded.
    pub mode: Mode,
    fallbacks: Vec<FallbackKind>,
}

impl Recording {
    pub fn start(recorder: Recorder, mode: Mode, takes_stacks: bool) -> io::Result<Self> {
        let (findings, layer_findings) = channel();
        Ok(Self {
            overdue: OverdueWatch::default(),
            sampler: Sampler::start(recorder.evidence_sink(), takes_stacks)?,
            recorder,
            layer_check: LayerCheck::start(move |finding| _ = findings.send(finding))?,
            layer_findings,
            missing_layers: HashMap::new(),
            last_surface_id: 0,
            mode,
            fallbacks: Vec::new(),
        })
    }

    pub fn record(&mut self, entry: Entry) {
        self.recorder.record(entry);
    }

    pub fn new_surface_id(&mut self) -> SurfaceId {
        self.last_surface_id += 1;
        self.last_surface_id
    }

    /// A surface is now shown in `mode`.
    pub fn set_mode(&mut self, mode: Mode, time: Time) {
        if std::mem::replace(&mut self.mode, mode) != mode {
            self.record(Entry::Mode(ModeChange { time, mode }));
        }
    }

    /// Records each kind once.
    pub fn fall_back(&mut self, kind: FallbackKind, detail: &str, time: Time) {
        if !self.fallbacks.contains(&kind) {
            self.fallbacks.push(kind);
            self.record(Entry::Fallback(Fallback { time: Some(time), ..kind.because(detail) }));
        }
    }

    /// Call for each of a surface's frames, with the number of them so far.
    pub fn check_for_missing_layer(&mut self, description: &mut Surface, frame_count: u64) {
        let findings = self.layer_findings.try_iter().filter(|finding| self.layer_check.still_holds(finding));
        self.missing_layers.extend(findings.filter_map(|finding| Some((finding.id, finding.missing_layer?))));
        if let missing_layer @ Some(_) = self.missing_layers.remove(&description.id) {
            description.missing_layer = missing_layer;
            self.record(Entry::Surface(description.clone()));
        }
        self.layer_check.after_frame(description, frame_count);
    }

    /// Starts sampling the clients that have become overdue, and returns when the next one will.
    pub fn sample_overdue_clients(&mut self) -> Option<Time> {
        while let Some(stall) = self.overdue.take_overdue(now()) {
            self.sampler.sample(stall);
        }
        self.overdue.next_overdue()
    }

    pub fn finish(self) -> Recorder {
        self.sampler.finish();
        self.recorder
    }
}
