//! The client's side of linux-dmabuf: reads a compositor's feedback, and sends it a buffer's planes.
//! <https://wayland.app/protocols/linux-dmabuf-v1#zwp_linux_dmabuf_feedback_v1>

use std::collections::HashSet;
use std::fs::File;
use std::os::unix::fs::FileExt;

use smithay::backend::allocator::dmabuf::Dmabuf;
use smithay::backend::allocator::{Buffer, Format};
use smithay::backend::drm::DrmNode;
use wayland_client::WEnum;
use wayland_protocols::wp::linux_dmabuf::zv1::client::zwp_linux_buffer_params_v1::ZwpLinuxBufferParamsV1;
use wayland_protocols::wp::linux_dmabuf::zv1::client::zwp_linux_dmabuf_feedback_v1::{Event, TrancheFlags};

use crate::protocol::split;

/// A format, four bytes of padding and a modifier.
const FORMAT_TABLE_ENTRY_BYTES: usize = 16;

/// Formats that suit one device.
#[derive(Default)]
pub struct Tranche {
    pub device: Option<DrmNode>,
    pub formats: HashSet<Format>,
    pub is_for_scanout: bool,
}

/// What the events of one feedback object have said so far.
#[derive(Default)]
pub struct ReceivedFeedback {
    pub main_device: Option<DrmNode>,
    /// The most preferred first.
    pub tranches: Vec<Tranche>,
    unfinished: Tranche,
    format_table: Option<File>,
}

impl ReceivedFeedback {
    pub fn handle(&mut self, event: Event) {
        let node = |id: Vec<u8>| DrmNode::from_dev_id(libc::dev_t::from_ne_bytes(id.try_into().ok()?)).ok();
        match event {
            Event::FormatTable { fd, .. } => self.format_table = Some(fd.into()),
            Event::MainDevice { device } => self.main_device = node(device),
            Event::TrancheTargetDevice { device } => self.unfinished.device = node(device),
            Event::TrancheFlags { flags: WEnum::Value(flags) } => {
                self.unfinished.is_for_scanout = flags.contains(TrancheFlags::Scanout);
            }
            Event::TrancheFormats { indices } => {
                for &index in indices.as_chunks().0 {
                    self.unfinished.formats.extend(self.format_at(u16::from_ne_bytes(index)));
                }
            }
            Event::TrancheDone => self.tranches.push(std::mem::take(&mut self.unfinished)),
            _ => {}
        }
    }

    fn format_at(&self, index: u16) -> Option<Format> {
        let mut entry = [0; FORMAT_TABLE_ENTRY_BYTES];
        let offset = u64::from(index) * FORMAT_TABLE_ENTRY_BYTES as u64;
        self.format_table.as_ref()?.read_exact_at(&mut entry, offset).ok()?;
        let code = u32::from_ne_bytes(*entry.first_chunk()?).try_into().ok()?;
        Some(Format { code, modifier: u64::from_ne_bytes(*entry.last_chunk()?).into() })
    }
}

pub fn add_planes(params: &ZwpLinuxBufferParamsV1, dmabuf: &Dmabuf) {
    let (high, low) = split(dmabuf.format().modifier.into());
    let planes = dmabuf.handles().zip(dmabuf.offsets()).zip(dmabuf.strides());
    for (plane, ((fd, offset), stride)) in (0..).zip(planes) {
        params.add(fd, plane, offset, stride, high, low);
    }
}
