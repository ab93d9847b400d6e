//! Finds the Vulkan apps that run without the layer, so that the recording can say so.
//!
//! Reading another process's memory map can block, so a thread does it and the frame thread only gets the answer.

use std::collections::VecDeque;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread;

use calloop::LoopHandle;
use calloop::channel::{self, Event};

use super::Compositor;
use crate::layer::install::why_missing;
use crate::record::{self, Entry};
use crate::scheduler::SurfaceId;

/// A surface is checked at these frames. The second is for an app that draws a little before it starts Vulkan.
const CHECKED_FRAME_COUNTS: [u64; 2] = [1, 30];
/// Further checks are dropped while this many are waiting.
const MAX_WAITING_CHECKS: usize = 16;
const MAX_REMEMBERED_PROCESSES: usize = 256;

pub struct LayerCheck {
    requests: SyncSender<record::Surface>,
    /// The latest processes that have bound flipscope's protocol, which the layer does for each Vulkan instance.
    processes_with_layer: VecDeque<u32>,
}

impl LayerCheck {
    pub fn start(loop_handle: &LoopHandle<'static, Compositor>) -> anyhow::Result<Self> {
        let (requests, waiting) = sync_channel::<record::Surface>(MAX_WAITING_CHECKS);
        let (findings, source) = channel::channel();
        thread::Builder::new().name("layer-check".to_owned()).spawn(move || {
            for description in waiting {
                if let missing_layer @ Some(_) = description.pid.and_then(why_missing) {
                    let _ = findings.send(record::Surface { missing_layer, ..description });
                }
            }
        })?;
        let inserted = loop_handle.insert_source(source, |event, (), state| {
            if let Event::Msg(finding) = event {
                state.record_missing_layer(finding);
            }
        });
        inserted.map_err(|error| error.error)?;
        Ok(Self { requests, processes_with_layer: VecDeque::new() })
    }

    pub fn note_layer_in(&mut self, pid: Option<u32>) {
        if let Some(pid) = pid.filter(|pid| !self.processes_with_layer.contains(pid)) {
            self.processes_with_layer.truncate(MAX_REMEMBERED_PROCESSES - 1);
            self.processes_with_layer.push_front(pid);
        }
    }
}

impl Compositor {
    /// Call after each of a surface's frames.
    pub(super) fn check_for_missing_layer(&self, id: SurfaceId) {
        let surface = &self.surfaces[id];
        let check = &self.layer_check;
        if CHECKED_FRAME_COUNTS.contains(&surface.frame_count)
            && let Some(description) = &surface.recorded_description
            && description.missing_layer.is_none()
            && description.pid.is_some_and(|pid| !check.processes_with_layer.contains(&pid))
        {
            let _ = check.requests.try_send(description.clone());
        }
    }

    /// By now the surface may have a newer description than `finding`, or be gone.
    fn record_missing_layer(&mut self, mut finding: record::Surface) {
        // A check that overlapped the creation of an instance can catch the layer before it has connected.
        if finding.pid.is_some_and(|pid| self.layer_check.processes_with_layer.contains(&pid)) {
            return;
        }
        let surface = self.surfaces.get_mut(finding.id);
        if let Some(description) = surface.and_then(|surface| surface.recorded_description.as_mut()) {
            description.missing_layer = finding.missing_layer;
            finding = description.clone();
        }
        self.recorder.record(Entry::Surface(finding));
    }
}
