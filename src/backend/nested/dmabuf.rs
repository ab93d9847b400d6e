//! Pictures that stay on the GPU, where the host takes them.

use std::fs::File;
use std::os::unix::fs::FileExt;

use smithay::backend::allocator::dmabuf::{AsDmabuf, Dmabuf};
use smithay::backend::allocator::gbm::{GbmAllocator, GbmBufferFlags};
use smithay::backend::allocator::{Allocator, Buffer, Fourcc, Modifier};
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

use super::host::{Handle, Heard, Host, On, ignore, on};
use crate::protocol::{join, split};
use crate::render::{Canvas, Renderer, Scene, Size};

const FORMAT: Fourcc = Fourcc::Xrgb8888;
/// A format, four bytes of padding and a modifier.
const TABLE_ENTRY: usize = 16;
const TRIAL_SIDE: i32 = 64;
/// Before this version a host lists its formats but not its device.
const FEEDBACK_SINCE: u32 = 4;

/// What the host's linux-dmabuf offers.
#[derive(Default)]
pub struct Offer {
    global: Option<ZwpLinuxDmabufV1>,
    table: Option<File>,
    pub main_device: Option<DrmNode>,
    /// For `FORMAT`.
    modifiers: Vec<Modifier>,
    took_trial: Option<bool>,
}

impl Offer {
    pub fn hear(host: &mut Host) -> anyhow::Result<()> {
        let Some(global) = host.bind(3..=FEEDBACK_SINCE, on(global_event)) else { return Ok(()) };
        let has_feedback = global.version() >= FEEDBACK_SINCE;
        let feedback = has_feedback.then(|| global.get_default_feedback(&host.handle, on(feedback_event)));
        host.roundtrip()?;
        feedback.inspect(|feedback| feedback.destroy());
        (host.heard.offer.global, host.heard.offer.table) = (Some(global), None);
        Ok(())
    }

    fn modifier_at(&self, index: u16) -> Option<Modifier> {
        let mut entry = [0; TABLE_ENTRY];
        self.table.as_ref()?.read_exact_at(&mut entry, u64::from(index) * TABLE_ENTRY as u64).ok()?;
        let (format, modifier) =
            (u32::from_ne_bytes(*entry.first_chunk()?), u64::from_ne_bytes(*entry.last_chunk()?));
        (format == FORMAT as u32).then(|| modifier.into())
    }
}

fn global_event(heard: &mut Heard, _: &ZwpLinuxDmabufV1, event: global::Event, _: &Handle) {
    if let global::Event::Modifier { format, modifier_hi, modifier_lo } = event
        && format == FORMAT as u32
    {
        heard.offer.modifiers.push(join(modifier_hi, modifier_lo).into());
    }
}

fn feedback_event(heard: &mut Heard, _: &ZwpLinuxDmabufFeedbackV1, event: feedback::Event, _: &Handle) {
    let offer = &mut heard.offer;
    match event {
        feedback::Event::FormatTable { fd, .. } => offer.table = Some(fd.into()),
        feedback::Event::MainDevice { device } => {
            let id = device.try_into().ok().map(libc::dev_t::from_ne_bytes);
            offer.main_device = id.and_then(|id| DrmNode::from_dev_id(id).ok());
        }
        feedback::Event::TrancheFormats { indices } => {
            for &index in indices.as_chunks().0 {
                let modifier = offer.modifier_at(u16::from_ne_bytes(index));
                offer.modifiers.extend(modifier.filter(|modifier| !offer.modifiers.contains(modifier)));
            }
        }
        _ => {}
    }
}

pub struct Dmabufs {
    global: ZwpLinuxDmabufV1,
    allocator: GbmAllocator<DrmDeviceFd>,
    /// Those that we can draw into and the host can read.
    modifiers: Vec<Modifier>,
}

impl Dmabufs {
    /// Tries one buffer from end to end, since a refusal later on would be fatal.
    pub fn negotiate(host: &mut Host, renderer: &mut Renderer) -> anyhow::Result<Option<Self>> {
        let Some(mut dmabufs) = Self::candidate(&host.heard.offer, renderer) else { return Ok(None) };
        let Some(trial) = dmabufs.allocate((TRIAL_SIDE, TRIAL_SIDE).into()).ok() else { return Ok(None) };
        if renderer.paint(&Scene::default(), &mut Canvas::dmabuf(trial.clone())).is_err() {
            return Ok(None);
        }
        let note = on(|heard, _: &ZwpLinuxBufferParamsV1, event, _| {
            heard.offer.took_trial = Some(matches!(event, params::Event::Created { .. }));
            if let params::Event::Created { buffer } = event {
                buffer.destroy();
            }
        });
        let params = dmabufs.describe(&trial, &host.handle, note);
        params.create(TRIAL_SIDE, TRIAL_SIDE, FORMAT as u32, Flags::empty());
        host.insist(|heard| heard.offer.took_trial.is_some())?;
        params.destroy();
        Ok((host.heard.offer.took_trial == Some(true)).then_some(dmabufs))
    }

    fn candidate(offer: &Offer, renderer: &Renderer) -> Option<Self> {
        let drawable = renderer.target_formats();
        let is_drawable =
            |&modifier: &Modifier| drawable.iter().any(|it| (it.code, it.modifier) == (FORMAT, modifier));
        let modifiers: Vec<_> = offer.modifiers.iter().copied().filter(is_drawable).collect();
        let allocator = GbmAllocator::new(renderer.gpu()?.gbm.clone(), GbmBufferFlags::RENDERING);
        (!modifiers.is_empty()).then_some(Self { global: offer.global.clone()?, allocator, modifiers })
    }

    pub fn make(
        &mut self,
        size: Size,
        handle: &Handle,
        listener: On<WlBuffer>,
    ) -> anyhow::Result<(Canvas, WlBuffer)> {
        let dmabuf = self.allocate(size)?;
        let params = self.describe(&dmabuf, handle, ignore());
        let buffer = params.create_immed(size.w, size.h, FORMAT as u32, Flags::empty(), handle, listener);
        params.destroy();
        Ok((Canvas::dmabuf(dmabuf), buffer))
    }

    fn allocate(&mut self, size: Size) -> anyhow::Result<Dmabuf> {
        let dmabuf =
            self.allocator.create_buffer(size.w as u32, size.h as u32, FORMAT, &self.modifiers)?.export()?;
        // The allocator may fall back to the driver's own layout, which the host need not take.
        anyhow::ensure!(self.modifiers.contains(&dmabuf.format().modifier), "no layout suits the host");
        Ok(dmabuf)
    }

    fn describe(
        &self,
        dmabuf: &Dmabuf,
        handle: &Handle,
        listener: On<ZwpLinuxBufferParamsV1>,
    ) -> ZwpLinuxBufferParamsV1 {
        let params = self.global.create_params(handle, listener);
        let (high, low) = split(dmabuf.format().modifier.into());
        for (plane, (fd, (offset, stride))) in
            (0..).zip(dmabuf.handles().zip(dmabuf.offsets().zip(dmabuf.strides())))
        {
            params.add(fd, plane, offset, stride, high, low);
        }
        params
    }
}
