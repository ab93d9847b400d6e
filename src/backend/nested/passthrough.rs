//! Hands clients' dmabufs to the host, and keeps each from its client until the host has finished with it.

use std::os::fd::BorrowedFd;

use rustix::fs::{fstat, fstatfs};
use smithay::backend::allocator::Buffer as _;
use smithay::backend::allocator::dmabuf::{Dmabuf, WeakDmabuf};
use smithay::backend::renderer::utils::Buffer;
use wayland_client::protocol::wl_buffer::WlBuffer;
use wayland_protocols::wp::linux_dmabuf::zv1::client::zwp_linux_buffer_params_v1::{
    Event, Flags, ZwpLinuxBufferParamsV1,
};

use super::dmabuf::{DmabufSupport, create_params};
use super::host::{HostQueueHandle, HostState, Listener, on};
use crate::record::PathReason;
use crate::render::Size;

/// Enough for two swapchains. Each import costs the host file descriptors, and a client could make many.
const MAX_IMPORTS: usize = 16;
/// The file system type of every dmabuf, from the kernel's `magic.h`.
const DMA_BUF_MAGIC: u64 = 0x444d_4142;

/// A client's frame that the host can show as it is.
pub struct ClientFrame {
    pub host_buffer: WlBuffer,
    pub size: Size,
    buffer: Buffer,
}

struct Import {
    dmabuf: WeakDmabuf,
    /// `HostNotReady` until the host has answered.
    host_buffer: Result<WlBuffer, PathReason>,
    /// The client's buffer, from its commit to the host until the host's release.
    /// <https://wayland.app/protocols/wayland#wl_buffer:event:release>
    held: Option<Buffer>,
}

impl Import {
    fn is_idle(&self) -> bool {
        self.held.is_none() && self.host_buffer != Err(PathReason::HostNotReady)
    }
}

impl Drop for Import {
    fn drop(&mut self) {
        if let Ok(host_buffer) = &self.host_buffer {
            host_buffer.destroy();
        }
    }
}

#[derive(Default)]
pub struct Passthrough {
    /// Ordered by their last use, the latest last.
    imports: Vec<Import>,
    /// The window's buffer, if that is a client's.
    attached: Option<WlBuffer>,
    /// Buffers that the host has released, until the backend passes them to `ReadFences`.
    pub released: Vec<Buffer>,
}

impl Passthrough {
    /// The frame to commit, or why the scene must be composed. The first call for a dmabuf only starts its import,
    /// because waiting for the host's answer would stall the frame thread.
    pub fn prepare(
        &mut self,
        (dmabuf, buffer): (Dmabuf, Buffer),
        support: &DmabufSupport,
        handle: &HostQueueHandle,
    ) -> Result<ClientFrame, PathReason> {
        let Some(index) = self.imports.iter().position(|import| import.dmabuf == dmabuf.weak()) else {
            return Err(self.start_import(&dmabuf, support, handle));
        };
        self.imports[index..].rotate_left(1);
        let import = &self.imports[self.imports.len() - 1];
        let host_buffer = import.host_buffer.clone()?;
        // The release of its earlier commit could be taken for that of this one.
        // <https://wayland.app/protocols/wayland#wl_surface:request:attach>
        if import.held.is_some() && self.attached.as_ref() != Some(&host_buffer) {
            return Err(PathReason::HostNotReady);
        }
        Ok(ClientFrame { host_buffer, size: (dmabuf.size().w, dmabuf.size().h).into(), buffer })
    }

    /// Uses `create`, since a failure of `create_immed` would end the connection. Returns why this frame is composed.
    /// <https://wayland.app/protocols/linux-dmabuf-v1#zwp_linux_buffer_params_v1:request:create>
    fn start_import(
        &mut self,
        dmabuf: &Dmabuf,
        support: &DmabufSupport,
        handle: &HostQueueHandle,
    ) -> PathReason {
        if self.imports.len() >= MAX_IMPORTS {
            let Some(oldest) = self.imports.iter().position(Import::is_idle) else {
                return PathReason::HostNotReady;
            };
            self.imports.remove(oldest);
        }
        let format = support.opaque_format(dmabuf.format()).filter(|_| has_valid_planes(dmabuf));
        let reason = match support.global.as_ref().zip(format) {
            Some((global, format)) => {
                let params = create_params(global, dmabuf, handle, on_import_result(dmabuf.weak()));
                params.create(dmabuf.size().w, dmabuf.size().h, format as u32, Flags::empty());
                PathReason::HostNotReady
            }
            None => PathReason::Refused,
        };
        self.imports.push(Import { dmabuf: dmabuf.weak(), host_buffer: Err(reason), held: None });
        reason
    }

    /// Notes a commit to the host, of `frame` or else of a composed buffer.
    pub fn committed(&mut self, frame: Option<&ClientFrame>) {
        self.attached = frame.map(|frame| frame.host_buffer.clone());
        if let Some(frame) = frame
            && let Some(import) = self.import_of(&frame.host_buffer)
        {
            import.held = Some(frame.buffer.clone());
        }
    }

    pub fn is_client_buffer_attached(&self) -> bool {
        self.attached.is_some()
    }

    /// Lets the host free the memory of buffers that their clients have destroyed.
    pub fn destroy_unused_imports(&mut self) {
        self.imports.retain(|import| !(import.dmabuf.is_gone() && import.is_idle()));
    }

    /// Handles the host's release of an imported buffer.
    pub fn release(&mut self, host_buffer: &WlBuffer) {
        let released = self.import_of(host_buffer).and_then(|import| import.held.take());
        self.released.extend(released);
    }

    fn import_of(&mut self, host_buffer: &WlBuffer) -> Option<&mut Import> {
        self.imports.iter_mut().find(|import| import.host_buffer.as_ref() == Ok(host_buffer))
    }
}

fn on_import_result(dmabuf: WeakDmabuf) -> Listener<ZwpLinuxBufferParamsV1> {
    on(move |state: &mut HostState, params: &ZwpLinuxBufferParamsV1, event, _| {
        params.destroy();
        if let Some(import) = state.passthrough.imports.iter_mut().find(|import| import.dmabuf == dmabuf) {
            import.host_buffer =
                if let Event::Created { buffer } = event { Ok(buffer) } else { Err(PathReason::Refused) };
        }
    })
}

/// A plane that is out of bounds is a protocol error, with which a client could end the connection to the host.
/// Only a real dmabuf passes, because any other file could shrink after this check.
/// <https://wayland.app/protocols/linux-dmabuf-v1#zwp_linux_buffer_params_v1:enum:error>
fn has_valid_planes(dmabuf: &Dmabuf) -> bool {
    let planes = dmabuf.handles().zip(dmabuf.offsets()).zip(dmabuf.strides());
    planes.enumerate().all(|(index, ((fd, offset), stride))| {
        // The other planes may be subsampled.
        let rows = if index == 0 { dmabuf.height() } else { 1 };
        let end = u64::from(offset) + u64::from(stride) * u64::from(rows);
        stride > 0 && dmabuf_length(fd).is_some_and(|length| end <= length)
    })
}

fn dmabuf_length(fd: BorrowedFd) -> Option<u64> {
    let is_dmabuf = u64::try_from(fstatfs(fd).ok()?.f_type) == Ok(DMA_BUF_MAGIC);
    u64::try_from(fstat(fd).ok()?.st_size).ok().filter(|_| is_dmabuf)
}
