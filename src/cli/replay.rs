//! `--replay`: a load taken from a recording.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};

use super::reading::Recording;
use crate::record::{Entry, Frame};
use crate::scenario::workload::Work;
use crate::timing::{Span, Time};

/// The work of each frame of the recording's busiest Vulkan surface.
pub fn read(path: &Path) -> Result<Arc<[Work]>> {
    let recording = Recording::open(path)?;
    let name = recording.name.clone();
    let mut surfaces = BTreeMap::<u64, (Vec<Work>, Time)>::new();
    recording.summarise(None, |entry, _| {
        if let Entry::Frame(frame) = entry {
            let (frames, gpu_free) = surfaces.entry(frame.surface).or_default();
            frames.extend(work(frame, *gpu_free));
            *gpu_free = frame.ready.unwrap_or(*gpu_free);
        }
        Ok(())
    })?;
    let busiest = surfaces.into_values().map(|(frames, _)| frames).max_by_key(Vec::len);
    busiest.filter(|frames| !frames.is_empty()).map(Arc::from).with_context(|| {
        format!("no frame in {name} says when its work began; record a Vulkan app with `flipscope run`")
    })
}

/// CPU time runs from having both input and an image until present. GPU time runs from then, or from the end
/// of the frame before if that was later, until the buffer is ready.
fn work(frame: &Frame, gpu_free: Time) -> Option<Work> {
    let (start, present) = (frame.input.max(frame.acquire)?, frame.present?);
    let gpu = frame.ready.map_or(Span::ZERO, |ready| ready - present.max(gpu_free));
    Some(Work { cpu: (present - start).max(Span::ZERO), gpu: gpu.max(Span::ZERO) })
}
