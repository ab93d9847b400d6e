//! Copies a small picture with the CPU, for a display plane.

use smithay::reexports::wayland_server::protocol::wl_shm::Format;
use smithay::wayland::shm::with_buffer_contents;

use super::{Picture, Pixels};

impl Picture {
    pub(super) fn copy_pixels(&self, bytes: &mut [u8], stride: usize) -> bool {
        let (row_length, height) = (self.view.size.w as usize * 4, self.view.size.h as usize);
        if !self.view.is_identity() || row_length > stride || stride * height > bytes.len() {
            return false;
        }
        bytes.fill(0);
        let rows = bytes.chunks_mut(stride).take(height).map(|row| &mut row[..row_length]);
        match &self.pixels {
            Pixels::Memory(source) => {
                rows.zip(source.chunks_exact(row_length))
                    .for_each(|(row, source)| row.copy_from_slice(source));
                true
            }
            Pixels::Client { buffer, .. } => with_buffer_contents(buffer, |pool, pool_length, layout| {
                let (offset, source_stride) = (layout.offset as usize, layout.stride as usize);
                let is_inside_pool =
                    source_stride >= row_length && offset + source_stride * height <= pool_length;
                let is_readable = layout.format == Format::Argb8888 && is_inside_pool;
                for (index, row) in rows.enumerate().filter(|_| is_readable) {
                    // SAFETY: the row lies inside the pool, as checked above. The client may write to it meanwhile, so
                    // no reference to it is made.
                    unsafe { pool.add(offset + index * source_stride).copy_to(row.as_mut_ptr(), row_length) };
                }
                is_readable
            })
            .unwrap_or(false),
        }
    }
}
