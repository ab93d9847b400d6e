//! Dmabufs and fences, made in the guest without a GPU.

use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::process::Command;

use rustix::ioctl::{Opcode, Updater, ioctl, opcode};
use smithay::backend::allocator::Fourcc;
use smithay::reexports::drm::buffer::Buffer;
use smithay::reexports::drm::{self, control::Device as _};
use wayland_client::protocol::wl_buffer::WlBuffer;
use wayland_protocols::wp::linux_dmabuf::zv1::client::{
    zwp_linux_buffer_params_v1::Flags, zwp_linux_dmabuf_v1::ZwpLinuxDmabufV1,
};

use crate::client::{Client, Noted};

pub struct Node(File);

impl AsFd for Node {
    fn as_fd(&self) -> std::os::fd::BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl drm::Device for Node {}
impl drm::control::Device for Node {}

impl Node {
    /// It never stays the master, which would lock the compositor out.
    pub fn open(name: &str) -> Self {
        let node = Self(File::options().read(true).write(true).open(format!("/dev/dri/{name}")).unwrap());
        let _ = drm::Device::release_master_lock(&node);
        node
    }

    pub fn dmabuf(&self, client: &Client, size: (u32, u32), colour: u32) -> (WlBuffer, OwnedFd) {
        let mut dumb = self.create_dumb_buffer(size, Fourcc::Xrgb8888, 32).unwrap();
        self.map_dumb_buffer(&mut dumb).unwrap().as_chunks_mut().0.fill(colour.to_le_bytes());
        let fd = self.buffer_to_prime_fd(dumb.handle(), drm::CLOEXEC | drm::RDWR).unwrap();
        let params = client.bind::<ZwpLinuxDmabufV1>().create_params(&client.handle, Noted);
        params.add(fd.as_fd(), 0, 0, dumb.pitch(), 0, 0);
        let (width, height) = (size.0 as i32, size.1 as i32);
        (
            params.create_immed(
                width,
                height,
                Fourcc::Xrgb8888 as u32,
                Flags::empty(),
                &client.handle,
                Noted,
            ),
            fd,
        )
    }

    /// Attaches a write fence to the dmabuf through vgem. The returned function signals it.
    pub fn fence(dmabuf: &OwnedFd) -> impl FnOnce() + use<> {
        const ATTACH: Opcode = opcode::read_write::<[u32; 4]>(b'd', 0x41);
        const SIGNAL: Opcode = opcode::write::<[u32; 2]>(b'd', 0x42);
        const WRITE: u32 = 1;
        assert!(Command::new("modprobe").arg("vgem").status().unwrap().success());
        let vgem = Self::open("renderD129");
        let mut attach = [vgem.prime_fd_to_buffer(dmabuf.as_fd()).unwrap().into(), WRITE, 0, 0];
        // SAFETY: drm_vgem_fence_attach is a handle, flags, the new fence and padding.
        unsafe { ioctl(&vgem, Updater::<ATTACH, [u32; 4]>::new(&mut attach)) }.unwrap();
        // SAFETY: drm_vgem_fence_signal is a fence and flags.
        move || unsafe { ioctl(&vgem, Updater::<SIGNAL, [u32; 2]>::new(&mut [attach[2], 0])) }.unwrap()
    }
}
