//! Says where a run was not what the user meant to measure: an app without the layer, or a switch without effect.

use std::collections::BTreeSet;

use super::format::{self, count};
use super::totals::SurfaceTotals;
use crate::record::{Frame, Header, MissingLayer, Surface};
use crate::timing::PresentMode;

const MAX_APPS_LISTED: usize = 4;

/// For each what-if switch, whether any of a surface's frames shows that it could have changed something.
#[derive(Clone, Copy, Default)]
pub struct WhatIfEvidence {
    came_through_layer: bool,
    has_queueing_mode: bool,
    has_other_image_count: bool,
    has_other_mode: bool,
    /// Another mode even if no frame tears, as IMMEDIATE then acts as MAILBOX and FIFO_RELAXED as FIFO.
    has_other_mode_without_tearing: bool,
    has_time_target: bool,
    has_vblank_target: bool,
    was_held_by_target: bool,
    /// The most frames that a swapchain's image count allowed to be outstanding.
    max_queue: u32,
    /// Under adaptive refresh, the fewest ticks from one flip to the next.
    min_ticks: Option<i64>,
}

impl WhatIfEvidence {
    pub fn add_frame(&mut self, frame: &Frame, surface: &Surface) {
        let Some(images) = surface.images else { return };
        let without_tearing = |mode| match mode {
            PresentMode::Immediate => PresentMode::Mailbox,
            PresentMode::FifoRelaxed => PresentMode::Fifo,
            mode => mode,
        };
        let is_queued = frame.mode.keeps_every_frame() || frame.has_target();
        self.came_through_layer = true;
        self.min_ticks = frame.tick.map(|_| frame.shortest_hold());
        self.has_queueing_mode |= is_queued;
        self.has_other_image_count |= surface.app_images != Some(images);
        self.has_other_mode |= surface.app_present_mode != Some(frame.mode);
        self.has_other_mode_without_tearing |=
            surface.app_present_mode.map(without_tearing) != Some(without_tearing(frame.mode));
        self.has_time_target |= frame.target_time.is_some();
        self.has_vblank_target |= frame.target_msc.is_some();
        self.was_held_by_target |= frame.earliest_msc.is_some() && frame.target_msc > frame.earliest_msc;
        self.max_queue = self.max_queue.max(if frame.mode.keeps_every_frame() {
            images.saturating_sub(1)
        } else {
            u32::MAX
        });
    }

    /// Why the switch `name`, set to `value`, changed nothing, if it did not.
    fn why_no_effect(&self, name: &str, value: &str, totals: &SurfaceTotals) -> Option<&'static str> {
        let could_tear_and_did_not = !self.has_other_mode_without_tearing && totals.counts.torn == 0;
        let app_could_tear = matches!(
            totals.surface.app_present_mode,
            Some(PresentMode::Immediate | PresentMode::FifoRelaxed)
        );
        Some(match name {
            _ if !self.came_through_layer => "its frames did not come through the Vulkan layer",
            "images" if !self.has_other_image_count => "the app asks for that many itself",
            "images" if !self.has_queueing_mode => "the image count limits only FIFO modes",
            "present-mode" if !self.has_other_mode => "the app asks for that mode itself",
            "present-mode" if could_tear_and_did_not && !app_could_tear => {
                "it differs from the app's own mode only by tearing, and no frame tore"
            }
            "max-frame-latency" if value.parse().is_ok_and(|frames: u32| frames >= self.max_queue) => {
                "the image count already keeps the queue that short"
            }
            "swap-interval"
                if !self.has_vblank_target && totals.surface.role.as_deref() == Some("subsurface") =>
            {
                "a synchronized subsurface is shown when its parent is"
            }
            "swap-interval"
                if self.min_ticks.zip(value.parse().ok()).is_some_and(|(min, ticks)| min >= ticks) =>
            {
                "it counts ticks, and the display's highest rate already takes that many"
            }
            "swap-interval"
                if self.max_queue < u32::MAX && !self.was_held_by_target && !self.has_time_target =>
            {
                "no frame was ready any sooner"
            }
            "snap" if !self.has_time_target => "no frame had a time as its target",
            _ => return None,
        })
    }
}

fn explain(missing: MissingLayer) -> &'static str {
    match missing {
        MissingLayer::Disabled => "FLIPSCOPE_NO_LAYER is set",
        MissingLayer::NotEnabled => {
            "its environment lacks FLIPSCOPE_LAYER; start it with `flipscope run` and pass the environment on, or \
             see `flipscope install-layer`"
        }
        MissingLayer::OtherArchitecture => {
            "it is built for another CPU architecture; for a 32-bit game, `flipscope doctor` says how to add the layer"
        }
        MissingLayer::NotLoaded => {
            "the Vulkan loader did not load it, as when a container hides its files; VK_LOADER_DEBUG=layer says why"
        }
        MissingLayer::Inactive => {
            "the layer was loaded but stayed inactive, as its instance has no Wayland or X11 surfaces, or its \
             display is not flipscope's"
        }
    }
}

pub fn for_stack_error(pid: u32, error: &str) -> String {
    format!(
        "--stacks got no stack of process {pid}: {}.",
        format::escape_control(&format::shorten(error, 400))
    )
}

/// `windows` are the surfaces of the summary, the busiest first.
pub fn for_recording(header: &Header, lost_entries: u64, windows: &[(u64, &SurfaceTotals)]) -> Vec<String> {
    let label = |id, totals: &SurfaceTotals| format::label(&totals.surface.app, Some(id));
    let lost = (lost_entries > 0)
        .then(|| format!("{} entries were lost, and these figures leave them out.", count(lost_entries)));
    let mut listed = BTreeSet::new();
    let without_layer = windows.iter().filter_map(|&(id, totals)| {
        let why = explain(totals.surface.missing_layer?);
        let is_new = listed.insert((totals.surface.pid, why));
        is_new.then(|| format!("{} ran without the Vulkan layer: {why}.", label(id, totals)))
    });
    // The switches are judged on the busiest surface, and on the busiest that the layer serves.
    let first_served = windows.iter().position(|(_, totals)| totals.what_if.came_through_layer);
    let is_subject = |&(index, _): &(usize, _)| index == 0 || Some(index) == first_served;
    let subjects = windows.iter().enumerate().filter(is_subject).map(|(_, window)| window);
    let without_effect = subjects.flat_map(|&(id, totals)| {
        let settings = header.settings.iter().filter(|(name, _)| header.what_if.contains(name));
        settings.filter_map(move |(name, value)| {
            let why = totals.what_if.why_no_effect(name, value, totals)?;
            let switch = format::escape_control(&format::shorten(&format!("--{name} {value}"), 80));
            Some(format!("{switch} had no effect on {}: {why}.", label(id, totals)))
        })
    });
    let has_no_gpu_time = |(_, totals): &(u64, &SurfaceTotals)| totals.times.gpu_busy.stats().count == 0;
    let without_gpu_time = (header.settings.contains_key("gpu-time") && windows.iter().all(has_no_gpu_time)).then(|| {
        "--gpu-time measured nothing: it needs the Vulkan layer, and timestamps on the queue that presents.".to_owned()
    });
    let warnings = lost.into_iter().chain(without_layer.take(MAX_APPS_LISTED)).chain(without_effect);
    warnings.chain(without_gpu_time).collect()
}
