//! Records which of the compositor's clients are Vulkan apps without the layer.

use calloop::LoopHandle;
use calloop::channel::{self, Event};

use super::Compositor;
use crate::layer::install::LayerCheck;
use crate::record::{self, Entry};
use crate::scheduler::SurfaceId;

pub fn start(loop_handle: &LoopHandle<'static, Compositor>) -> anyhow::Result<LayerCheck> {
    let (findings, source) = channel::channel();
    let inserted = loop_handle.insert_source(source, |event, (), state| {
        if let Event::Msg(finding) = event {
            state.record_missing_layer(finding);
        }
    });
    inserted.map_err(|error| error.error)?;
    Ok(LayerCheck::start(move |finding| _ = findings.send(finding))?)
}

impl Compositor {
    /// Call after each of a surface's frames.
    pub(super) fn check_for_missing_layer(&self, id: SurfaceId) {
        let surface = &self.surfaces[id];
        if let Some(description) = &surface.recorded_description {
            self.layer_check.after_frame(description, surface.frame_count);
        }
    }

    /// By now the surface may have a newer description than `finding`, or be gone.
    fn record_missing_layer(&mut self, mut finding: record::Surface) {
        if !self.layer_check.still_holds(&finding) {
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
