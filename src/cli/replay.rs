//! Implements `--replay`: takes each frame's CPU and GPU time from a recording.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, ensure};

use super::recording_reader::RecordingReader;
use crate::record::{Entry, Frame};
use crate::scenario::workload::FrameWork;
use crate::timing::{Span, Time};

/// The work of each frame of the recording's busiest Vulkan surface.
pub fn read(path: &Path) -> Result<Arc<[FrameWork]>> {
    let recording = RecordingReader::open(path)?;
    let name = recording.name.clone();
    let mut surfaces = BTreeMap::<u64, (Vec<FrameWork>, Time, bool)>::new();
    recording.summarise(None, |entry, _| {
        if let Entry::Frame(frame) = entry {
            let (frames, previous_ready, has_generated) = surfaces.entry(frame.surface).or_default();
            *has_generated |= frame.is_generated();
            frames.extend(work_of(frame, *previous_ready));
            *previous_ready = frame.ready.unwrap_or(*previous_ready);
        }
        Ok(())
    })?;
    let (frames, _, has_generated) =
        surfaces.into_values().max_by_key(|(frames, ..)| frames.len()).unwrap_or_default();
    ensure!(
        !frames.is_empty(),
        "no frame in {name} says when its work began; record a Vulkan app with `flipscope run`"
    );
    ensure!(
        !has_generated,
        "{name} has generated frames, whose presents do not show the game's own work; record with generation off"
    );
    Ok(frames.into())
}

/// CPU time runs from having both input and an image until present. GPU time runs from then, or from the end
/// of the frame before if that was later, until the buffer is ready.
fn work_of(frame: &Frame, previous_ready: Time) -> Option<FrameWork> {
    let start = frame.input.max(frame.acquire)?;
    let present = frame.present?;
    let gpu = frame.ready.map_or(Span::ZERO, |ready| ready - present.max(previous_ready));
    Some(FrameWork { cpu: (present - start).max(Span::ZERO), gpu: gpu.max(Span::ZERO) })
}
