//! The buffers that go to the host.

use std::fs::File;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::Context;
use memmap2::MmapMut;
use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};
use wayland_client::protocol::wl_buffer::WlBuffer;
use wayland_client::protocol::wl_shm::{Format, WlShm};

use super::dmabuf::Dmabufs;
use super::host::{Handle, Host, On, ignore, on};
use crate::render::{Canvas, Region, Renderer, Scene, Size};

/// The host is never lent more than this many, so one more is always enough to draw into.
const MOST_LENT: usize = 4;

struct Picture {
    canvas: Canvas,
    buffer: WlBuffer,
    size: Size,
    is_lent: Arc<AtomicBool>,
}

impl Picture {
    fn is_lent(&self) -> bool {
        self.is_lent.load(Ordering::Relaxed)
    }
}

impl Drop for Picture {
    fn drop(&mut self) {
        self.buffer.destroy();
    }
}

pub struct Pictures {
    shm: WlShm,
    dmabufs: Option<Dmabufs>,
    handle: Handle,
    /// In the order in which they were last drawn.
    pictures: Vec<Picture>,
    /// What differs between the newest and the one that the host has.
    damage: Region,
}

impl Pictures {
    pub fn new(host: &mut Host, renderer: &mut Renderer) -> anyhow::Result<Self> {
        let shm = host.require(1, ignore::<WlShm>())?;
        let dmabufs = Dmabufs::negotiate(host, renderer)?;
        Ok(Self {
            shm,
            dmabufs,
            handle: host.handle.clone(),
            pictures: Vec::new(),
            damage: Region::default(),
        })
    }

    pub fn are_dmabufs(&self) -> bool {
        self.dmabufs.is_some()
    }

    /// Draws into a buffer that the host does not hold, even if nothing has changed: lending one twice would
    /// leave it unclear which loan a release ends.
    pub fn draw(&mut self, scene: &Scene, size: Size, renderer: &mut Renderer) -> anyhow::Result<()> {
        self.damage.cover_all(scene.damage());
        self.pictures.retain(|picture| picture.size == size || picture.is_lent());
        self.pictures.iter_mut().for_each(|picture| picture.canvas.invalidate(scene.damage()));
        let mut picture = match self.pictures.iter().rposition(|picture| !picture.is_lent()) {
            Some(index) => self.pictures.remove(index),
            None => {
                self.make(size).context("cannot make a buffer for the window; choose a smaller --mode")?
            }
        };
        // Not every driver attaches a fence that the host would wait on.
        renderer.paint(scene, &mut picture.canvas)?.wait().context("the GPU did not finish composing")?;
        self.pictures.push(picture);
        Ok(())
    }

    pub fn can_lend(&self) -> bool {
        let lent = self.pictures.iter().filter(|picture| picture.is_lent()).count();
        lent < MOST_LENT && self.pictures.last().is_some_and(|newest| !newest.is_lent())
    }

    /// Gives the newest buffer, its size and its damage to `show`.
    pub fn lend(&mut self, show: impl FnOnce(&WlBuffer, Size, &Region)) {
        if let Some(newest) = self.pictures.last() {
            newest.is_lent.store(true, Ordering::Relaxed);
            show(&newest.buffer, newest.size, &self.damage);
            self.damage.clear();
        }
    }

    fn make(&mut self, size: Size) -> anyhow::Result<Picture> {
        let is_lent = Arc::new(AtomicBool::new(false));
        let on_release = || {
            let is_lent = is_lent.clone();
            on(move |_, _, _, _| is_lent.store(false, Ordering::Relaxed))
        };
        let on_gpu =
            self.dmabufs.as_mut().and_then(|dmabufs| dmabufs.make(size, &self.handle, on_release()).ok());
        let (canvas, buffer) = on_gpu.map_or_else(|| self.make_shared(size, on_release()), Ok)?;
        Ok(Picture { canvas, buffer, size, is_lent })
    }

    fn make_shared(&self, size: Size, listener: On<WlBuffer>) -> anyhow::Result<(Canvas, WlBuffer)> {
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
