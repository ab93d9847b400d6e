//! Creates DRM framebuffers, both for the compositor's own buffers and for clients' dmabufs.
//! <https://docs.kernel.org/gpu/drm-kms.html#frame-buffer-abstraction>

use std::io;
use std::os::fd::AsFd;

use anyhow::Context;
use memmap2::{MmapMut, MmapOptions};
use smithay::backend::allocator::dmabuf::{AsDmabuf, Dmabuf};
use smithay::backend::allocator::format::{FormatSet, get_opaque};
use smithay::backend::allocator::gbm::{GbmAllocator, GbmBuffer, GbmBufferFlags};
use smithay::backend::allocator::{Allocator, Buffer, Format, Fourcc, Modifier};
use smithay::reexports::drm::DriverCapability;
use smithay::reexports::drm::buffer::{self, PlanarBuffer};
use smithay::reexports::drm::control::Device as _;

use super::card::Card;
use crate::render::{Canvas, Gpu};

const FORMAT: Fourcc = Fourcc::Xrgb8888;

pub struct Framebuffer {
    pub id: u32,
    pub format: Format,
    card: Card,
}

/// Removing a framebuffer that is on screen disables its plane.
impl Drop for Framebuffer {
    fn drop(&mut self) {
        let _ = drm_ffi::mode::rm_fb(self.card.fd.as_fd(), self.id);
    }
}

#[derive(Default)]
struct BufferPlanes {
    handles: [u32; 4],
    pitches: [u32; 4],
    offsets: [u32; 4],
}

impl BufferPlanes {
    fn of(buffer: &GbmBuffer) -> Self {
        let handles = buffer.handles().map(|handle| handle.map_or(0, u32::from));
        Self { handles, pitches: buffer.pitches(), offsets: buffer.offsets() }
    }
}

impl Framebuffer {
    /// The framebuffer holds its own reference to the planes, so their handles may be closed afterwards.
    fn add(
        card: &Card,
        (width, height): (u32, u32),
        format: Fourcc,
        modifier: Modifier,
        planes: &BufferPlanes,
    ) -> io::Result<Self> {
        let is_explicit =
            modifier != Modifier::Invalid && card.has_capability(DriverCapability::AddFB2Modifiers);
        let modifiers =
            planes.handles.map(|handle| if is_explicit && handle != 0 { modifier.into() } else { 0 });
        let flags = if is_explicit { drm_ffi::DRM_MODE_FB_MODIFIERS } else { 0 };
        let BufferPlanes { handles, pitches, offsets } = planes;
        let added = drm_ffi::mode::add_fb2(
            card.fd.as_fd(),
            width,
            height,
            format as u32,
            handles,
            pitches,
            offsets,
            &modifiers,
            flags,
        )?;
        Ok(Self { id: added.fb_id, format: Format { code: format, modifier }, card: card.clone() })
    }

    pub fn dumb(card: &Card, (width, height): (u32, u32)) -> anyhow::Result<(Self, Canvas)> {
        let (framebuffer, bytes, stride) = Self::mapped(card, (width, height), FORMAT)?;
        Ok((framebuffer, Canvas::mapped(bytes, (width as i32, height as i32).into(), stride)?))
    }

    /// A dumb buffer of a 32-bit format, with its memory and its stride.
    pub fn mapped(
        card: &Card,
        (width, height): (u32, u32),
        format: Fourcc,
    ) -> anyhow::Result<(Self, MmapMut, usize)> {
        let fd = card.fd.as_fd();
        let dumb = drm_ffi::mode::dumbbuffer::create(fd, width, height, 32, 0)
            .context("it has no memory for a dumb buffer")?;
        let planes =
            BufferPlanes { handles: [dumb.handle, 0, 0, 0], pitches: [dumb.pitch, 0, 0, 0], offsets: [0; 4] };
        let added = Self::add(card, (width, height), format, Modifier::Invalid, &planes);
        let mapped = drm_ffi::mode::dumbbuffer::map(fd, dumb.handle, 0, 0).and_then(|map| {
            // SAFETY: the buffer is ours alone, and the display only reads it.
            unsafe { MmapOptions::new().offset(map.offset).len(dumb.size as usize).map_mut(&card.fd) }
        });
        let _ = drm_ffi::mode::dumbbuffer::destroy(fd, dumb.handle);
        Ok((added?, mapped?, dumb.pitch as usize))
    }

    /// Allocates a buffer with GBM. `shared_formats` are those that both the GPU and the plane support.
    pub fn on_gpu(
        card: &Card,
        gpu: &Gpu,
        size: (u32, u32),
        shared_formats: &FormatSet,
    ) -> anyhow::Result<(Self, Canvas)> {
        let modifiers: Vec<_> = shared_formats
            .iter()
            .filter(|format| format.code == FORMAT)
            .map(|format| format.modifier)
            .collect();
        let mut allocator =
            GbmAllocator::new(gpu.gbm.clone(), GbmBufferFlags::RENDERING | GbmBufferFlags::SCANOUT);
        let buffer = allocator
            .create_buffer(size.0, size.1, FORMAT, &modifiers)
            .context("GBM has no buffer for scan-out")?;
        let added =
            Self::add(card, size, FORMAT, Buffer::format(&buffer).modifier, &BufferPlanes::of(&buffer))?;
        Ok((added, Canvas::dmabuf(buffer.export()?)))
    }

    /// Imports a client's dmabuf. It is known to be opaque, so a format without alpha is used if the plane
    /// has one.
    pub fn import(
        card: &Card,
        gpu: Option<&Gpu>,
        dmabuf: &Dmabuf,
        plane_formats: &FormatSet,
    ) -> io::Result<Self> {
        let size = (dmabuf.width(), dmabuf.height());
        let format = dmabuf.format();
        // An implicit modifier may stand for another device's layout, which the display would show as noise.
        let is_layout_known =
            format.modifier != Modifier::Invalid || !card.has_capability(DriverCapability::AddFB2Modifiers);
        let is_supported = |&code: &Fourcc| {
            is_layout_known
                && plane_formats
                    .iter()
                    .any(|offered| offered.code == code && offered.modifier == format.modifier)
        };
        let code = get_opaque(format.code)
            .into_iter()
            .chain([format.code])
            .find(is_supported)
            .ok_or(io::ErrorKind::Unsupported)?;
        if let Some(gpu) = gpu {
            // GBM does the import, because GEM handles are not reference-counted: closing one that the GPU's
            // driver also uses would take its buffer away.
            let buffer = dmabuf.import_to(&gpu.gbm, GbmBufferFlags::SCANOUT)?;
            return Self::add(card, size, code, format.modifier, &BufferPlanes::of(&buffer));
        }
        let handle: buffer::Handle =
            card.fd.prime_fd_to_buffer(dmabuf.handles().next().ok_or(io::ErrorKind::InvalidInput)?)?;
        // Without a GPU the renderer is pixman, which accepts only single-plane dmabufs.
        let mut planes = BufferPlanes::default();
        planes.handles[0] = handle.into();
        let (pitch, offset) = dmabuf.strides().zip(dmabuf.offsets()).next().unwrap_or_default();
        planes.pitches[0] = pitch;
        planes.offsets[0] = offset;
        let added = Self::add(card, size, code, format.modifier, &planes);
        let _ = card.fd.close_buffer(handle);
        added
    }
}
