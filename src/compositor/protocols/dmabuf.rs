//! linux-dmabuf-v1 and linux-drm-syncobj-v1: GPU buffers, feedback on their formats, and explicit sync.

use std::io;
use std::os::fd::OwnedFd;

use smithay::backend::allocator::dmabuf::Dmabuf;
use smithay::backend::allocator::format::FormatSet;
use smithay::backend::drm::{DrmDeviceFd, DrmNode, NodeType};
use smithay::reexports::drm::control::Device as _;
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
    DrmSyncPoint, DrmSyncobjGlobalData, DrmSyncobjHandler, DrmSyncobjState, DrmSyncobjSurfaceData,
    DrmSyncobjTimelineData, supports_syncobj_eventfd,
};
use wayland_server::DisplayHandle;
use wayland_server::protocol::wl_buffer::WlBuffer;
use wayland_server::protocol::wl_surface::WlSurface;

use super::dispatch::{global, route};
use super::wl_drm;
use crate::backend::Backend;
use crate::compositor::Compositor;
use crate::compositor::surface::SurfaceState;
use crate::record::{Fallback, FallbackKind};
use crate::render::{Gpu, Renderer};

global!(ZwpLinuxDmabufV1: DmabufGlobalData => DmabufState);
global!(WpLinuxDrmSyncobjManagerV1: DrmSyncobjGlobalData => DrmSyncobjState);
route!(DmabufState => ZwpLinuxDmabufV1: DmabufData, ZwpLinuxBufferParamsV1: DmabufParamsData, WlBuffer: Dmabuf,
    ZwpLinuxDmabufFeedbackV1: DmabufFeedbackData);
route!(DrmSyncobjState => WpLinuxDrmSyncobjManagerV1: (), WpLinuxDrmSyncobjSurfaceV1: DrmSyncobjSurfaceData,
    WpLinuxDrmSyncobjTimelineV1: DrmSyncobjTimelineData);

/// The kinds of dmabuf feedback that a surface can be sent.
struct Feedbacks {
    composed: DmabufFeedback,
    /// For a surface that fills the output, and so could be scanned out.
    scanout: DmabufFeedback,
    /// For such a surface that also wants to tear.
    tearing: DmabufFeedback,
}

impl Feedbacks {
    /// `None` if the renderer can read no dmabufs.
    fn new(main_device: DrmNode, renderer: &Renderer, backend: &dyn Backend) -> Option<Self> {
        let texture_formats = renderer.texture_formats();
        if texture_formats.indexset().is_empty() {
            return None;
        }
        let composed = DmabufFeedbackBuilder::new(main_device.dev_id(), texture_formats.clone());
        // Any frame may have to be composed after all, so only formats that the renderer can read are suggested.
        // <https://wayland.app/protocols/linux-dmabuf-v1#zwp_linux_dmabuf_feedback_v1:event:tranche_flags>
        let preferring = |device: DrmNode, formats: FormatSet| {
            let formats: Vec<_> = formats.intersection(&texture_formats).copied().collect();
            if formats.is_empty() {
                return None;
            }
            composed
                .clone()
                .add_preference_tranche(device.dev_id(), Some(TrancheFlags::Scanout), formats)
                .build()
                .ok()
        };
        let (device, formats) = backend.scanout_formats().unzip();
        let scanout = device.zip(formats).and_then(|(device, formats)| preferring(device, formats));
        let tearing = device
            .zip(backend.async_flip_formats())
            .and_then(|(device, formats)| preferring(device, formats));
        let composed = composed.build().ok()?;
        let scanout = scanout.unwrap_or_else(|| composed.clone());
        Some(Self { composed, tearing: tearing.unwrap_or_else(|| scanout.clone()), scanout })
    }

    fn for_surface(&self, surface: &SurfaceState) -> &DmabufFeedback {
        match (surface.fills_output, surface.has_asked_to_tear) {
            (false, _) => &self.composed,
            (true, false) => &self.scanout,
            (true, true) => &self.tearing,
        }
    }
}

pub struct DmabufGlobals {
    state: DmabufState,
    syncobj: Option<(DrmSyncobjState, DrmDeviceFd)>,
    feedbacks: Option<Feedbacks>,
}

impl DmabufGlobals {
    /// Without a DRM device no global is offered.
    pub fn new(display: &DisplayHandle, renderer: &Renderer, backend: &dyn Backend) -> Self {
        let mut globals = Self { state: DmabufState::new(), syncobj: None, feedbacks: None };
        let Some(main_device) = main_device(renderer) else { return globals };
        let Some(feedbacks) = Feedbacks::new(main_device, renderer, backend) else { return globals };
        globals.state.create_global_with_default_feedback::<Compositor>(display, &feedbacks.composed);
        wl_drm::offer(display, main_device);
        let syncobj = open_syncobj_device(main_device)
            .map(|device| (DrmSyncobjState::new::<Compositor>(display, device.clone()), device));
        Self { syncobj, feedbacks: Some(feedbacks), ..globals }
    }

    /// Tells a surface's client which formats suit it, if that has changed.
    /// <https://wayland.app/protocols/linux-dmabuf-v1#zwp_linux_dmabuf_v1:request:get_surface_feedback>
    pub fn update_feedback(&self, surface: &SurfaceState) {
        let Some(feedbacks) = &self.feedbacks else { return };
        with_states(&surface.resource, |states| {
            if let Some(feedback_state) = SurfaceDmabufFeedbackState::from_states(states) {
                feedback_state.set_feedback(feedbacks.for_surface(surface));
            }
        });
    }

    /// Smithay 0.7 leaks the sync object through which it exports. The kernel gives out the lowest free handle, and only
    /// this thread uses the device, so a trial shows which handle that will be.
    pub fn export_sync_file(&self, point: &DrmSyncPoint) -> io::Result<OwnedFd> {
        let (_, device) = self.syncobj.as_ref().ok_or(io::ErrorKind::Unsupported)?;
        let next_handle = device.create_syncobj(false)?;
        device.destroy_syncobj(next_handle)?;
        let sync_file = point.export_sync_file()?;
        let _ = device.destroy_syncobj(next_handle);
        Ok(sync_file)
    }
}

/// The device that clients should allocate on.
fn main_device(renderer: &Renderer) -> Option<DrmNode> {
    let node = DrmNode::from_file(renderer.device()?).ok()?;
    renderer.gpu().map(|gpu| gpu.node).or_else(|| node.node_with_type(NodeType::Render)?.ok()).or(Some(node))
}

/// Opens the device anew, so that the GLES driver's threads do not share its handles.
fn open_syncobj_device(main_device: DrmNode) -> Option<DrmDeviceFd> {
    Gpu::open_render_node(Some(main_device)).filter(supports_syncobj_eventfd)
}

/// The fallback of a session whose clients can use a GPU, but which cannot offer linux-drm-syncobj-v1.
pub fn explicit_sync_fallback(renderer: &Renderer) -> Option<Fallback> {
    let device = Gpu::open_render_node(Some(main_device(renderer)?))?;
    (!supports_syncobj_eventfd(&device)).then(|| {
        FallbackKind::NoExplicitSync.because(
            "explicit sync needs Linux 6.6 and a driver with timeline sync objects, so a frame without an implicit \
             fence, as on NVIDIA, counts as ready at its commit",
        )
    })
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
        Some(self.protocols.dmabuf.feedbacks.as_ref()?.for_surface(self.surfaces.find_mut(surface)?).clone())
    }
}

impl DrmSyncobjHandler for Compositor {
    fn drm_syncobj_state(&mut self) -> Option<&mut DrmSyncobjState> {
        self.protocols.dmabuf.syncobj.as_mut().map(|(state, _)| state)
    }
}
