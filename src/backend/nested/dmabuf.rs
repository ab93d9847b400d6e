//! The host's linux-dmabuf: the formats that it takes, and the window's own buffers on the GPU.

use std::collections::HashSet;

use smithay::backend::allocator::dmabuf::{AsDmabuf, Dmabuf};
use smithay::backend::allocator::format::{FormatSet, get_opaque, has_alpha};
use smithay::backend::allocator::gbm::{GbmAllocator, GbmBufferFlags};
use smithay::backend::allocator::{Allocator, Buffer, Format, Fourcc, Modifier};
use smithay::backend::drm::{DrmDeviceFd, DrmNode};
use wayland_client::Proxy;
use wayland_client::protocol::wl_buffer::WlBuffer;
use wayland_protocols::wp::linux_dmabuf::zv1::client::zwp_linux_buffer_params_v1::{
    self as params, Flags, ZwpLinuxBufferParamsV1,
};
use wayland_protocols::wp::linux_dmabuf::zv1::client::zwp_linux_dmabuf_feedback_v1::{
    self as feedback, ZwpLinuxDmabufFeedbackV1,
};
use wayland_protocols::wp::linux_dmabuf::zv1::client::zwp_linux_dmabuf_v1::{
    self as global, ZwpLinuxDmabufV1,
};

use super::host::{Host, HostQueueHandle, HostState, Listener, ignore, on};
use crate::backend::dmabuf_client::{ReceivedFeedback, add_planes};
use crate::protocol::join;
use crate::render::{Canvas, Renderer, Scene, Size};

const FORMAT: Fourcc = Fourcc::Xrgb8888;
const TEST_BUFFER_SIDE: i32 = 64;
/// Before this version of linux-dmabuf, a host lists its formats but not its device.
/// <https://wayland.app/protocols/linux-dmabuf-v1#zwp_linux_dmabuf_v1:request:get_default_feedback>
const FEEDBACK_MIN_VERSION: u32 = 4;

/// What the host's linux-dmabuf offers.
#[derive(Default)]
pub struct DmabufSupport {
    pub global: Option<ZwpLinuxDmabufV1>,
    feedback: ReceivedFeedback,
    pub main_device: Option<DrmNode>,
    formats: HashSet<Format>,
    accepted_test_buffer: Option<bool>,
}

impl DmabufSupport {
    /// Binds the host's linux-dmabuf, if it has one, and collects its device and formats.
    pub fn query(host: &mut Host) -> anyhow::Result<()> {
        let Some(global) = host.bind(3..=FEEDBACK_MIN_VERSION, on(global_event)) else { return Ok(()) };
        let has_feedback = global.version() >= FEEDBACK_MIN_VERSION;
        let feedback = has_feedback.then(|| global.get_default_feedback(&host.handle, on(feedback_event)));
        host.roundtrip()?;
        if let Some(feedback) = feedback {
            feedback.destroy();
        }
        let support = &mut host.state.dmabuf;
        let ReceivedFeedback { main_device, tranches, .. } = std::mem::take(&mut support.feedback);
        support.formats.extend(tranches.into_iter().flat_map(|tranche| tranche.formats));
        (support.global, support.main_device) = (Some(global), main_device);
        Ok(())
    }

    /// The code under which the host takes an opaque buffer of this format. It has no alpha, so the host blends
    /// nothing with it.
    pub fn opaque_format(&self, Format { code, modifier }: Format) -> Option<Fourcc> {
        let code = if has_alpha(code) { get_opaque(code)? } else { code };
        self.formats.contains(&Format { code, modifier }).then_some(code)
    }

    /// The host's device, and those of the renderer's formats that the host takes too.
    pub fn passthrough_formats(&self, renderer: &Renderer) -> Option<(DrmNode, FormatSet)> {
        let device = self.main_device.or_else(|| DrmNode::from_file(renderer.device()?).ok())?;
        let formats =
            renderer.texture_formats().into_iter().filter(|&format| self.opaque_format(format).is_some());
        Some((device, formats.collect()))
    }
}

fn global_event(state: &mut HostState, _: &ZwpLinuxDmabufV1, event: global::Event, _: &HostQueueHandle) {
    if let global::Event::Modifier { format, modifier_hi, modifier_lo } = event
        && let Ok(code) = format.try_into()
    {
        state.dmabuf.formats.insert(Format { code, modifier: join(modifier_hi, modifier_lo).into() });
    }
}

fn feedback_event(
    state: &mut HostState,
    _: &ZwpLinuxDmabufFeedbackV1,
    event: feedback::Event,
    _: &HostQueueHandle,
) {
    state.dmabuf.feedback.handle(event);
}

pub struct DmabufAllocator {
    global: ZwpLinuxDmabufV1,
    allocator: GbmAllocator<DrmDeviceFd>,
    /// The modifiers that the renderer can draw into and the host can read.
    modifiers: Vec<Modifier>,
}

impl DmabufAllocator {
    /// Returns an allocator only if a test buffer can be allocated, drawn and imported by the host, because a
    /// failure of `create_immed` later on would be fatal.
    /// <https://wayland.app/protocols/linux-dmabuf-v1#zwp_linux_buffer_params_v1:request:create_immed>
    pub fn negotiate(host: &mut Host, renderer: &mut Renderer) -> anyhow::Result<Option<Self>> {
        let Some(mut allocator) = Self::with_shared_modifiers(&host.state.dmabuf, renderer) else {
            return Ok(None);
        };
        let Ok(test_buffer) = allocator.allocate((TEST_BUFFER_SIDE, TEST_BUFFER_SIDE).into()) else {
            return Ok(None);
        };
        let can_render = renderer.paint(&Scene::default(), &mut Canvas::dmabuf(test_buffer.clone())).is_ok();
        if !can_render {
            return Ok(None);
        }
        let on_result = on(|state, _: &ZwpLinuxBufferParamsV1, event, _| {
            state.dmabuf.accepted_test_buffer = Some(matches!(event, params::Event::Created { .. }));
            if let params::Event::Created { buffer } = event {
                buffer.destroy();
            }
        });
        let params = create_params(&allocator.global, &test_buffer, &host.handle, on_result);
        params.create(TEST_BUFFER_SIDE, TEST_BUFFER_SIDE, FORMAT as u32, Flags::empty());
        host.wait_for_reply(|state| state.dmabuf.accepted_test_buffer.is_some())?;
        params.destroy();
        Ok((host.state.dmabuf.accepted_test_buffer == Some(true)).then_some(allocator))
    }

    fn with_shared_modifiers(support: &DmabufSupport, renderer: &Renderer) -> Option<Self> {
        let renderable = renderer.target_formats();
        let shared =
            renderable.iter().filter(|format| format.code == FORMAT && support.formats.contains(format));
        let modifiers: Vec<_> = shared.map(|format| format.modifier).collect();
        let allocator = GbmAllocator::new(renderer.gpu()?.gbm.clone(), GbmBufferFlags::RENDERING);
        (!modifiers.is_empty()).then_some(Self { global: support.global.clone()?, allocator, modifiers })
    }

    pub fn create_buffer(
        &mut self,
        size: Size,
        handle: &HostQueueHandle,
        listener: Listener<WlBuffer>,
    ) -> anyhow::Result<(Canvas, WlBuffer)> {
        let dmabuf = self.allocate(size)?;
        let params = create_params(&self.global, &dmabuf, handle, ignore());
        let buffer = params.create_immed(size.w, size.h, FORMAT as u32, Flags::empty(), handle, listener);
        params.destroy();
        Ok((Canvas::dmabuf(dmabuf), buffer))
    }

    fn allocate(&mut self, size: Size) -> anyhow::Result<Dmabuf> {
        let dmabuf =
            self.allocator.create_buffer(size.w as u32, size.h as u32, FORMAT, &self.modifiers)?.export()?;
        // GBM may fall back to the driver's implicit modifier, which the host may not support.
        anyhow::ensure!(
            self.modifiers.contains(&dmabuf.format().modifier),
            "the host does not support the buffer's modifier"
        );
        Ok(dmabuf)
    }
}

/// Sends the host a dmabuf's planes.
pub fn create_params(
    global: &ZwpLinuxDmabufV1,
    dmabuf: &Dmabuf,
    handle: &HostQueueHandle,
    listener: Listener<ZwpLinuxBufferParamsV1>,
) -> ZwpLinuxBufferParamsV1 {
    let params = global.create_params(handle, listener);
    add_planes(&params, dmabuf);
    params
}
