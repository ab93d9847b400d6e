//! Finds the Vulkan apps that run without the layer, so that the recording can say so.
//!
//! Reading another process's memory map can block, so a thread does it and the frame thread only gets the answer.

use std::collections::VecDeque;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::{io, thread};

use super::missing::why_missing;
use crate::record::Surface;

/// A surface is checked at these frames. The second is for an app that draws a little before it starts Vulkan.
const CHECKED_FRAME_COUNTS: [u64; 2] = [1, 30];
/// Further checks are dropped while this many are waiting.
const MAX_WAITING_CHECKS: usize = 16;
const MAX_REMEMBERED_PROCESSES: usize = 256;

pub struct LayerCheck {
    requests: SyncSender<Surface>,
    /// The latest processes that have bound flipscope's protocol, which the layer does for each Vulkan instance.
    processes_with_layer: VecDeque<u32>,
}

impl LayerCheck {
    /// `on_finding` gets each checked description that lacks the layer, with the reason filled in.
    pub fn start(on_finding: impl Fn(Surface) + Send + 'static) -> io::Result<Self> {
        let (requests, waiting) = sync_channel::<Surface>(MAX_WAITING_CHECKS);
        thread::Builder::new().name("layer-check".to_owned()).spawn(move || {
            for description in waiting {
                if let missing_layer @ Some(_) = description.pid.and_then(why_missing) {
                    on_finding(Surface { missing_layer, ..description });
                }
            }
        })?;
        Ok(Self { requests, processes_with_layer: VecDeque::new() })
    }

    pub fn note_layer_in(&mut self, pid: Option<u32>) {
        if let Some(pid) = pid.filter(|pid| !self.processes_with_layer.contains(pid)) {
            self.processes_with_layer.truncate(MAX_REMEMBERED_PROCESSES - 1);
            self.processes_with_layer.push_front(pid);
        }
    }

    /// Call after each of a surface's frames, with the number of them so far.
    pub fn after_frame(&self, description: &Surface, frame_count: u64) {
        if CHECKED_FRAME_COUNTS.contains(&frame_count)
            && description.missing_layer.is_none()
            && self.still_holds(description)
        {
            let _ = self.requests.try_send(description.clone());
        }
    }

    /// Whether the process has still not connected. A check that overlapped the creation of an instance can catch the
    /// layer before it does.
    pub fn still_holds(&self, finding: &Surface) -> bool {
        finding.pid.is_some_and(|pid| !self.processes_with_layer.contains(&pid))
    }
}
