//! A render target: a buffer that the scene is drawn into, with the region of it that is out of date.

use anyhow::{Context, anyhow};
use memmap2::MmapMut;
use smithay::backend::allocator::Buffer;
use smithay::backend::allocator::dmabuf::Dmabuf;
use smithay::backend::renderer::gles::GlesRenderbuffer;
use smithay::reexports::pixman::{FormatCode, Image};

use super::{Rect, Region, Size};

/// XRGB8888 pixels in mapped memory. `image` points into `bytes`, so it is declared first and thus dropped first.
pub(super) struct Mapped {
    pub image: Image<'static, 'static>,
    pub bytes: MmapMut,
    pub stride: usize,
    /// GLES cannot draw into mapped memory, so it draws here and the result is read back.
    pub staging: Option<GlesRenderbuffer>,
}

pub(super) enum Storage {
    Mapped(Mapped),
    /// Only GLES can draw into one.
    Dmabuf(Dmabuf),
}

pub struct Canvas {
    pub(super) storage: Storage,
    pub(super) size: Size,
    /// The damage that has built up since this canvas was last drawn.
    pub(super) stale: Region,
}

impl Canvas {
    /// Wraps mapped memory, such as a dumb buffer or a shm pool, that holds rows of XRGB8888 `stride` bytes apart.
    pub fn mapped(mut bytes: MmapMut, size: Size, stride: usize) -> anyhow::Result<Self> {
        let (width, height) = (size.w as usize, size.h as usize);
        anyhow::ensure!(
            stride >= width * 4 && bytes.len() >= stride * height,
            "the buffer is smaller than its mode"
        );
        // SAFETY: the mapping is page-aligned, holds every row, never moves, and outlives the image.
        let image = unsafe {
            Image::from_raw_mut(FormatCode::X8R8G8B8, width, height, bytes.as_mut_ptr().cast(), stride, false)
        };
        let image =
            image.map_err(|_| anyhow!("pixman cannot draw at {width}x{height}; choose a smaller --mode"))?;
        Ok(Self::new(Storage::Mapped(Mapped { image, bytes, stride, staging: None }), size))
    }

    pub fn in_memory(size: Size) -> anyhow::Result<Self> {
        let stride = size.w as usize * 4;
        let bytes = MmapMut::map_anon(stride * size.h as usize)
            .context("no memory for the picture; choose a smaller --mode")?;
        Self::mapped(bytes, size, stride)
    }

    pub fn dmabuf(dmabuf: Dmabuf) -> Self {
        let size = (dmabuf.size().w, dmabuf.size().h).into();
        Self::new(Storage::Dmabuf(dmabuf), size)
    }

    fn new(storage: Storage, size: Size) -> Self {
        Self { storage, size, stale: Region::of(Rect::from_size(size)) }
    }

    /// Adds to the region that is out of date. A backend must call this on all its canvases, not only the next to
    /// be drawn.
    pub fn invalidate(&mut self, damage: &Region) {
        self.stale.add_damage_region(damage);
    }

    pub fn is_stale(&self) -> bool {
        !self.stale.is_empty()
    }

    /// The rows of a mapped canvas, as little-endian XRGB8888.
    pub fn rows(&self) -> impl Iterator<Item = &[u8]> {
        let mapped = if let Storage::Mapped(mapped) = &self.storage { Some(mapped) } else { None };
        let rows = mapped.into_iter().flat_map(|mapped| mapped.bytes.chunks(mapped.stride));
        rows.take(self.size.h as usize).map(|row| &row[..self.size.w as usize * 4])
    }
}
