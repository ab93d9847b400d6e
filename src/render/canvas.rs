//! A buffer that a scene is drawn into.

use anyhow::{Context, anyhow};
use memmap2::MmapMut;
use smithay::backend::allocator::Buffer;
use smithay::backend::allocator::dmabuf::Dmabuf;
use smithay::backend::renderer::gles::GlesRenderbuffer;
use smithay::reexports::pixman::{FormatCode, Image};

use super::{Rect, Region, Size};

/// XRGB8888 in memory. The image is declared first so that it is dropped before the mapping that it points into.
pub(super) struct Mapped {
    pub image: Image<'static, 'static>,
    pub bytes: MmapMut,
    pub stride: usize,
    /// GLES draws here, and the result is read back.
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
    /// What has changed in the scene since this was last drawn.
    pub(super) stale: Region,
}

impl Canvas {
    /// Rows of XRGB8888, `stride` bytes apart, such as a dumb buffer or a shm pool.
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

    /// Every canvas of a backend must be told of the scene's damage, whichever is drawn next.
    pub fn invalidate(&mut self, damage: &Region) {
        self.stale.cover_all(damage);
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
