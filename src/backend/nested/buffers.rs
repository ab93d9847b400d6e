//! The pool of buffers that the nested backend draws into and commits to the host.

use std::fs::File;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::Context;
use memmap2::MmapMut;
use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};
use wayland_client::protocol::wl_buffer::WlBuffer;
use wayland_client::protocol::wl_shm::{Format, WlShm};

use super::dmabuf::DmabufAllocator;
use super::host::{Host, HostQueueHandle, Listener, ignore, on};
use crate::render::{Canvas, Region, Renderer, Scene, Size};

/// The host never holds more buffers than this, so one more is always enough to draw into.
const MAX_BUSY_BUFFERS: usize = 4;

struct HostBuffer {
    canvas: Canvas,
    wl_buffer: WlBuffer,
    size: Size,
    /// True from the commit until the host releases the buffer.
    /// <https://wayland.app/protocols/wayland#wl_buffer:event:release>
    is_busy: Arc<AtomicBool>,
}

impl HostBuffer {
    fn is_busy(&self) -> bool {
        self.is_busy.load(Ordering::Relaxed)
    }
}

impl Drop for HostBuffer {
    fn drop(&mut self) {
        self.wl_buffer.destroy();
    }
}

pub struct BufferPool {
    shm: WlShm,
    dmabuf_allocator: Option<DmabufAllocator>,
    handle: HostQueueHandle,
    /// Ordered by when they were last drawn, the newest last.
    buffers: Vec<HostBuffer>,
}

impl BufferPool {
    pub fn new(host: &mut Host, renderer: &mut Renderer) -> anyhow::Result<Self> {
        let shm = host.require(1..=1, ignore::<WlShm>())?;
        let dmabuf_allocator = DmabufAllocator::negotiate(host, renderer)?;
        Ok(Self { shm, dmabuf_allocator, handle: host.handle.clone(), buffers: Vec::new() })
    }

    pub fn uses_dmabufs(&self) -> bool {
        self.dmabuf_allocator.is_some()
    }

    /// Notes what has changed in the scene, whether or not it is drawn.
    pub fn invalidate(&mut self, damage: &Region) {
        self.buffers.iter_mut().for_each(|buffer| buffer.canvas.invalidate(damage));
    }

    /// Draws into a buffer that the host does not hold, even if nothing has changed. If a busy buffer were
    /// committed again, it would be unclear which commit a release belongs to.
    /// <https://wayland.app/protocols/wayland#wl_surface:request:attach>
    pub fn draw(&mut self, scene: &Scene, size: Size, renderer: &mut Renderer) -> anyhow::Result<()> {
        self.buffers.retain(|buffer| buffer.size == size || buffer.is_busy());
        let mut buffer = match self.buffers.iter().rposition(|buffer| !buffer.is_busy()) {
            Some(index) => self.buffers.remove(index),
            None => self
                .create_buffer(size)
                .context("cannot make a buffer for the window; choose a smaller --mode")?,
        };
        renderer.paint(scene, &mut buffer.canvas)?;
        self.buffers.push(buffer);
        Ok(())
    }

    pub fn can_commit(&self) -> bool {
        let busy_count = self.buffers.iter().filter(|buffer| buffer.is_busy()).count();
        busy_count < MAX_BUSY_BUFFERS && self.buffers.last().is_some_and(|newest| !newest.is_busy())
    }

    /// Marks the newest buffer as busy, and passes it with its size to `commit`.
    pub fn commit_newest(&mut self, commit: impl FnOnce(&WlBuffer, Size)) {
        if let Some(newest) = self.buffers.last() {
            newest.is_busy.store(true, Ordering::Relaxed);
            commit(&newest.wl_buffer, newest.size);
        }
    }

    fn create_buffer(&mut self, size: Size) -> anyhow::Result<HostBuffer> {
        let is_busy = Arc::new(AtomicBool::new(false));
        let on_release = || {
            let is_busy = is_busy.clone();
            on(move |_, _, _, _| is_busy.store(false, Ordering::Relaxed))
        };
        let on_gpu = self
            .dmabuf_allocator
            .as_mut()
            .and_then(|allocator| allocator.create_buffer(size, &self.handle, on_release()).ok());
        let (canvas, wl_buffer) = on_gpu.map_or_else(|| self.create_shm_buffer(size, on_release()), Ok)?;
        Ok(HostBuffer { canvas, wl_buffer, size, is_busy })
    }

    fn create_shm_buffer(
        &self,
        size: Size,
        listener: Listener<WlBuffer>,
    ) -> anyhow::Result<(Canvas, WlBuffer)> {
        let stride = size.w * 4;
        let length = stride.checked_mul(size.h).context("it is too large")?;
        let file = File::from(memfd_create("flipscope", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?);
        file.set_len(length as u64)?;
        fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::SEAL)?;
        // SAFETY: the file is sealed against shrinking, and the host only reads it.
        let canvas = Canvas::mapped(unsafe { MmapMut::map_mut(&file) }?, size, stride as usize)?;
        let pool = self.shm.create_pool(file.as_fd(), length, &self.handle, ignore());
        let buffer = pool.create_buffer(0, size.w, size.h, stride, Format::Xrgb8888, &self.handle, listener);
        pool.destroy();
        Ok((canvas, buffer))
    }
}
