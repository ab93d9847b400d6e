//! linux-dmabuf-v1 and linux-drm-syncobj-v1: GPU buffers, feedback on their formats, and explicit sync.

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

use super::dispatch::{global, route};
use crate::backend::Backend;
use crate::compositor::Compositor;
use crate::render::Renderer;

global!(ZwpLinuxDmabufV1: DmabufGlobalData => DmabufState);
global!(WpLinuxDrmSyncobjManagerV1: DrmSyncobjGlobalData => DrmSyncobjState);
route!(DmabufState => ZwpLinuxDmabufV1: DmabufData, ZwpLinuxBufferParamsV1: DmabufParamsData, WlBuffer: Dmabuf,
    ZwpLinuxDmabufFeedbackV1: DmabufFeedbackData);
route!(DrmSyncobjState => WpLinuxDrmSyncobjManagerV1: (), WpLinuxDrmSyncobjSurfaceV1: DrmSyncobjSurfaceData,
    WpLinuxDrmSyncobjTimelineV1: DrmSyncobjTimelineData);

/// The two kinds of dmabuf feedback that a surface can be sent.
struct Feedbacks {
    composed: DmabufFeedback,
    /// For a surface that fills the output, and so could be scanned out.
    scanout: DmabufFeedback,
}

impl Feedbacks {
    fn for_surface(&self, fills_output: bool) -> &DmabufFeedback {
        if fills_output { &self.scanout } else { &self.composed }
    }
}

pub struct DmabufGlobals {
    state: DmabufState,
    syncobj: Option<DrmSyncobjState>,
    feedbacks: Option<Feedbacks>,
}

impl DmabufGlobals {
    /// Without a DRM device neither global is offered.
    pub fn new(display: &DisplayHandle, renderer: &Renderer, backend: &dyn Backend) -> Self {
        let mut state = DmabufState::new();
        let feedbacks = build_feedbacks(renderer, backend);
        if let Some(feedbacks) = &feedbacks {
            state.create_global_with_default_feedback::<Compositor>(display, &feedbacks.composed);
        }
        let device =
            renderer.device().filter(|device| feedbacks.is_some() && supports_syncobj_eventfd(device));
        Self {
            state,
            syncobj: device.map(|device| DrmSyncobjState::new::<Compositor>(display, device.clone())),
            feedbacks,
        }
    }

    /// Tells a surface's client which formats suit it, after it has started or stopped filling the output.
    /// <https://wayland.app/protocols/linux-dmabuf-v1#zwp_linux_dmabuf_v1:request:get_surface_feedback>
    pub fn update_feedback(&self, surface: &WlSurface, fills_output: bool) {
        let Some(feedbacks) = &self.feedbacks else { return };
        with_states(surface, |states| {
            if let Some(feedback_state) = SurfaceDmabufFeedbackState::from_states(states) {
                feedback_state.set_feedback(feedbacks.for_surface(fills_output));
            }
        });
    }
}

/// `None` if the renderer has no DRM device or can read no dmabufs.
fn build_feedbacks(renderer: &Renderer, backend: &dyn Backend) -> Option<Feedbacks> {
    let device_node = DrmNode::from_file(renderer.device()?).ok()?;
    let main_device = renderer
        .gpu()
        .map(|gpu| gpu.node)
        .or_else(|| device_node.node_with_type(NodeType::Render)?.ok())
        .unwrap_or(device_node);
    let texture_formats = renderer.texture_formats();
    if texture_formats.indexset().is_empty() {
        return None;
    }
    let composed = DmabufFeedbackBuilder::new(main_device.dev_id(), texture_formats.clone());
    let mut scanout = composed.clone();
    if let Some((card, plane_formats)) = backend.scanout_formats() {
        // Any frame may have to be composed after all, so only formats that the renderer can read are suggested.
        // <https://wayland.app/protocols/linux-dmabuf-v1#zwp_linux_dmabuf_feedback_v1:event:tranche_flags>
        let formats: Vec<_> = plane_formats.intersection(&texture_formats).copied().collect();
        if !formats.is_empty() {
            scanout = scanout.add_preference_tranche(card.dev_id(), Some(TrancheFlags::Scanout), formats);
        }
    }
    Some(Feedbacks { composed: composed.build().ok()?, scanout: scanout.build().ok()? })
}

impl DmabufHandler for Compositor {
    fn dmabuf_state(&mut self) -> &mut DmabufState {
        &mut self.protocols.dmabuf.state
    }

    /// <https://wayland.app/protocols/linux-dmabuf-v1#zwp_linux_buffer_params_v1:request:create>
    fn dmabuf_imported(&mut self, _: &DmabufGlobal, dmabuf: Dmabuf, notifier: ImportNotifier) {
        let is_importable = self.renderer.can_import(&dmabuf);
        if is_importable {
            let _ = notifier.successful::<Self>();
        } else {
            notifier.failed();
        }
    }

    fn new_surface_feedback(&mut self, surface: &WlSurface, _: &DmabufGlobal) -> Option<DmabufFeedback> {
        let fills_output = self.surfaces.find_mut(surface)?.fills_output;
        Some(self.protocols.dmabuf.feedbacks.as_ref()?.for_surface(fills_output).clone())
    }
}

impl DrmSyncobjHandler for Compositor {
    fn drm_syncobj_state(&mut self) -> Option<&mut DrmSyncobjState> {
        self.protocols.dmabuf.syncobj.as_mut()
    }
}
