//! Creates dmabufs and fences in the guest, which has no GPU.

use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::process::Command;

use rustix::ioctl::{Opcode, Updater, ioctl, opcode};
use smithay::backend::allocator::Fourcc;
use smithay::reexports::drm::buffer::Buffer;
use smithay::reexports::drm::{self, control::Device as _, control::syncobj};
use wayland_client::protocol::wl_buffer::WlBuffer;
use wayland_protocols::wp::linux_dmabuf::zv1::client::{
    zwp_linux_buffer_params_v1::Flags, zwp_linux_dmabuf_v1::ZwpLinuxDmabufV1,
};
use wayland_protocols::wp::linux_drm_syncobj::v1::client::wp_linux_drm_syncobj_manager_v1::WpLinuxDrmSyncobjManagerV1;

use super::client::{LogEvents, TestClient, TestWindow};

pub const ACQUIRE_POINT: u64 = 1;

pub struct DrmNode(File);

impl AsFd for DrmNode {
    fn as_fd(&self) -> std::os::fd::BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl drm::Device for DrmNode {}
impl drm::control::Device for DrmNode {}

impl DrmNode {
    /// Opens `/dev/dri/NAME` and drops DRM master, which the compositor needs.
    pub fn open(name: &str) -> Self {
        let node = Self(File::options().read(true).write(true).open(format!("/dev/dri/{name}")).unwrap());
        let _ = drm::Device::release_master_lock(&node);
        node
    }

    /// Returns a dumb buffer of one colour, as a `wl_buffer` and as its dmabuf.
    pub fn dmabuf(&self, client: &TestClient, size: (u32, u32), colour: u32) -> (WlBuffer, OwnedFd) {
        let mut dumb = self.create_dumb_buffer(size, Fourcc::Xrgb8888, 32).unwrap();
        let mut mapping = self.map_dumb_buffer(&mut dumb).unwrap();
        // One copy, as a loop over the pixels is slow in an emulated debug build.
        let pixels = colour.to_le_bytes().repeat(mapping.len() / 4);
        mapping.copy_from_slice(&pixels);
        drop(mapping);
        let fd = self.buffer_to_prime_fd(dumb.handle(), drm::CLOEXEC | drm::RDWR).unwrap();
        let params = client.bind::<ZwpLinuxDmabufV1>().create_params(&client.handle, LogEvents);
        params.add(fd.as_fd(), 0, 0, dumb.pitch(), 0, 0);
        let (width, height) = (size.0 as i32, size.1 as i32);
        let format = Fourcc::Xrgb8888 as u32;
        let buffer = params.create_immed(width, height, format, Flags::empty(), &client.handle, LogEvents);
        (buffer, fd)
    }

    /// Puts the dmabuf's write fence on a point of a timeline.
    pub fn copy_write_fence(&self, dmabuf: &OwnedFd, timeline: syncobj::Handle, point: u64) {
        const EXPORT_SYNC_FILE: Opcode = opcode::read_write::<[u32; 2]>(b'b', 2);
        const SYNCOBJ_FD_TO_HANDLE: Opcode = opcode::read_write::<[u32; 4]>(b'd', 0xc2);
        let mut export = [1, 0];
        // SAFETY: dma_buf_export_sync_file is flags, here for reading, and the new descriptor.
        unsafe { ioctl(dmabuf, Updater::<EXPORT_SYNC_FILE, [u32; 2]>::new(&mut export)) }.unwrap();
        let binary = self.create_syncobj(false).unwrap();
        let mut import = [binary.into(), 1, export[1], 0];
        // SAFETY: drm_syncobj_handle is a handle, flags, here for a sync file, the descriptor and padding.
        unsafe { ioctl(self, Updater::<SYNCOBJ_FD_TO_HANDLE, [u32; 4]>::new(&mut import)) }.unwrap();
        self.syncobj_timeline_transfer(binary, timeline, 0, point).unwrap();
    }

    /// Attaches a write fence to the dmabuf through vgem. The returned function signals it.
    pub fn attach_write_fence(dmabuf: &OwnedFd) -> impl FnOnce() + use<> {
        const VGEM_FENCE_ATTACH: Opcode = opcode::read_write::<[u32; 4]>(b'd', 0x41);
        const VGEM_FENCE_SIGNAL: Opcode = opcode::write::<[u32; 2]>(b'd', 0x42);
        const VGEM_FENCE_WRITE: u32 = 1;
        assert!(Command::new("modprobe").arg("vgem").status().unwrap().success());
        let vgem = Self::open("renderD129");
        let mut attach = [vgem.prime_fd_to_buffer(dmabuf.as_fd()).unwrap().into(), VGEM_FENCE_WRITE, 0, 0];
        // SAFETY: drm_vgem_fence_attach is a handle, flags, the new fence and padding.
        unsafe { ioctl(&vgem, Updater::<VGEM_FENCE_ATTACH, [u32; 4]>::new(&mut attach)) }.unwrap();
        move || {
            let mut signal = [attach[2], 0];
            // SAFETY: drm_vgem_fence_signal is a fence and flags.
            unsafe { ioctl(&vgem, Updater::<VGEM_FENCE_SIGNAL, [u32; 2]>::new(&mut signal)) }.unwrap();
        }
    }
}

/// Makes the window's next commit wait for `ACQUIRE_POINT` of the returned timeline.
/// <https://wayland.app/protocols/linux-drm-syncobj-v1#wp_linux_drm_syncobj_surface_v1:request:set_acquire_point>
pub fn add_acquire_point(client: &mut TestClient, window: &TestWindow) -> (DrmNode, syncobj::Handle) {
    let node = DrmNode::open("renderD128");
    let syncobj = node.create_syncobj(false).unwrap();
    let manager = client.bind::<WpLinuxDrmSyncobjManagerV1>();
    let timeline = manager.import_timeline(
        node.syncobj_to_fd(syncobj, false).unwrap().as_fd(),
        &client.handle,
        LogEvents,
    );
    let syncobj_surface = manager.get_surface(&window.surface, &client.handle, LogEvents);
    syncobj_surface.set_acquire_point(&timeline, 0, ACQUIRE_POINT as u32);
    syncobj_surface.set_release_point(&timeline, 0, ACQUIRE_POINT as u32 + 1);
    (node, syncobj)
}
