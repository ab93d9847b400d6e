//! linux-dmabuf with feedback, and linux-drm-syncobj.

use smithay::backend::allocator::dmabuf::Dmabuf;
use smithay::backend::drm::{DrmNode, NodeType};
use smithay::reexports::wayland_protocols::wp::linux_dmabuf::zv1::server::{
    zwp_linux_buffer_params_v1::ZwpLinuxBufferParamsV1,
    zwp_linux_dmabuf_feedback_v1::{TrancheFlags, ZwpLinuxDmabufFeedbackV1},
    zwp_linux_dmabuf_v1::ZwpLinuxDmabufV1,
};
use smithay::reexports::wayland_protocols::wp::linux_drm_syncobj::v1::server::{
    wp_linux_drm_syncobj_manager_v1::WpLinuxDrmSyncobjManagerV1,
    wp_linux_drm_syncobj_surface_v1::WpLinuxDrmSyncobjSurfaceV1,
    wp_linux_drm_syncobj_timeline_v1::WpLinuxDrmSyncobjTimelineV1,
};
use smithay::wayland::compositor::with_states;
use smithay::wayland::dmabuf::{
    DmabufData, DmabufFeedback, DmabufFeedbackBuilder, DmabufFeedbackData, DmabufGlobal, DmabufGlobalData,
    DmabufHandler, DmabufParamsData, DmabufState, ImportNotifier, SurfaceDmabufFeedbackState,
};
use smithay::wayland::drm_syncobj::{
    DrmSyncobjGlobalData, DrmSyncobjHandler, DrmSyncobjState, DrmSyncobjSurfaceData, DrmSyncobjTimelineData,
    supports_syncobj_eventfd,
};
use wayland_server::DisplayHandle;
use wayland_server::protocol::wl_buffer::WlBuffer;
use wayland_server::protocol::wl_surface::WlSurface;

use super::guard::{global, route};
use crate::backend::Backend;
use crate::compositor::Compositor;
use crate::render::Renderer;

global!(ZwpLinuxDmabufV1: DmabufGlobalData => DmabufState);
global!(WpLinuxDrmSyncobjManagerV1: DrmSyncobjGlobalData => DrmSyncobjState);
route!(DmabufState => ZwpLinuxDmabufV1: DmabufData, ZwpLinuxBufferParamsV1: DmabufParamsData, WlBuffer: Dmabuf,
    ZwpLinuxDmabufFeedbackV1: DmabufFeedbackData);
route!(DrmSyncobjState => WpLinuxDrmSyncobjManagerV1: (), WpLinuxDrmSyncobjSurfaceV1: DrmSyncobjSurfaceData,
    WpLinuxDrmSyncobjTimelineV1: DrmSyncobjTimelineData);

pub struct Dmabufs {
    state: DmabufState,
    syncobj: Option<DrmSyncobjState>,
    /// For surfaces that are composed, and for those that fill the output and so could be scanned out.
    feedbacks: Option<[DmabufFeedback; 2]>,
}

impl Dmabufs {
    /// Without a DRM device neither global is offered.
    pub fn new(display: &DisplayHandle, renderer: &Renderer, backend: &dyn Backend) -> Self {
        let mut state = DmabufState::new();
        let feedbacks = feedbacks(renderer, backend);
        if let Some([composed, _]) = &feedbacks {
            state.create_global_with_default_feedback::<Compositor>(display, composed);
        }
        let device =
            renderer.device().filter(|device| feedbacks.is_some() && supports_syncobj_eventfd(device));
        Self {
            state,
            syncobj: device.map(|device| DrmSyncobjState::new::<Compositor>(display, device.clone())),
            feedbacks,
        }
    }

    /// Tells a surface's client which formats suit it now.
    pub fn advise(&self, surface: &WlSurface, fills_output: bool) {
        let Some(feedbacks) = &self.feedbacks else { return };
        with_states(surface, |states| {
            if let Some(advice) = SurfaceDmabufFeedbackState::from_states(states) {
                advice.set_feedback(&feedbacks[usize::from(fills_output)]);
            }
        });
    }
}

fn feedbacks(renderer: &Renderer, backend: &dyn Backend) -> Option<[DmabufFeedback; 2]> {
    let own = DrmNode::from_file(renderer.device()?).ok()?;
    let node = renderer
        .gpu()
        .map(|gpu| gpu.node)
        .or_else(|| own.node_with_type(NodeType::Render)?.ok())
        .unwrap_or(own);
    let readable = renderer.texture_formats();
    readable.iter().next()?;
    let composed = DmabufFeedbackBuilder::new(node.dev_id(), readable.clone());
    // Any frame may have to be composed after all, so only formats that the renderer reads are suggested.
    let direct = backend
        .scanout_formats()
        .map(|(card, formats)| (card, formats.intersection(&readable).copied().collect::<Vec<_>>()));
    let scanout = match direct.filter(|(_, formats)| !formats.is_empty()) {
        Some((card, formats)) => {
            composed.clone().add_preference_tranche(card.dev_id(), Some(TrancheFlags::Scanout), formats)
        }
        None => composed.clone(),
    };
    Some([composed.build().ok()?, scanout.build().ok()?])
}

impl DmabufHandler for Compositor {
    fn dmabuf_state(&mut self) -> &mut DmabufState {
        &mut self.protocols.dmabuf.state
    }

    fn dmabuf_imported(&mut self, _: &DmabufGlobal, dmabuf: Dmabuf, notifier: ImportNotifier) {
        if self.renderer.can_read(&dmabuf) {
            let _ = notifier.successful::<Self>();
        } else {
            notifier.failed();
        }
    }

    fn new_surface_feedback(&mut self, surface: &WlSurface, _: &DmabufGlobal) -> Option<DmabufFeedback> {
        let fills_output = self.surfaces.find_mut(surface)?.fills_output;
        Some(self.protocols.dmabuf.feedbacks.as_ref()?[usize::from(fills_output)].clone())
    }
}

impl DrmSyncobjHandler for Compositor {
    fn drm_syncobj_state(&mut self) -> Option<&mut DrmSyncobjState> {
        self.protocols.dmabuf.syncobj.as_mut()
    }
}
