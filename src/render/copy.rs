//! Copies pictures with the CPU, where they need no blending or scaling.

use std::ptr;

use smithay::reexports::wayland_server::protocol::wl_shm::Format;
use smithay::wayland::shm::with_buffer_contents;

use super::canvas::Mapped;
use super::picture::Texture;
use super::{Picture, Pixels, Point, Rect, Region, Scene};

/// Draws the parts of `stale` that a plain copy can, which is faster than pixman, and removes them from it. `clip` and
/// `uncovered` are scratch space.
pub(super) fn copy_opaque_elements(
    scene: &Scene,
    stale: &mut Region,
    canvas: &mut Mapped,
    clip: &mut Region,
    uncovered: &mut Region,
) {
    // What no element above covers. Below one that is left to pixman, the pixels are left to pixman too.
    uncovered.set_to(stale);
    for element in scene.elements().iter().rev() {
        if uncovered.is_empty() || uncovered.is_at_rect_limit() || stale.is_at_rect_limit() {
            return;
        }
        let origin = element.rect.loc;
        clip.set_intersection(uncovered, &[element.rect], origin);
        if clip.is_empty() {
            continue;
        }
        uncovered.subtract(element.rect);
        let picture = element.picture.borrow();
        let may_copy = element.opaque.contains(clip) && !matches!(picture.texture, Texture::Unreadable);
        if may_copy && picture.copy_to_canvas(clip.rects(), origin, canvas) {
            clip.rects().iter().for_each(|part| stale.subtract(Rect::new(part.loc + origin, part.size)));
        }
    }
}

/// Where the pixels of a picture lie in memory, as little-endian ARGB8888 or XRGB8888.
struct Rows {
    /// Its client may write there at any time, so no reference to the pixels is made.
    first: *const u8,
    stride: usize,
    has_alpha: bool,
}

impl Picture {
    /// Returns `None` unless the picture is in memory, and is shown as it is there.
    fn with_rows<T>(&self, read: impl FnOnce(Rows) -> Option<T>) -> Option<T> {
        let (row_length, height) = (self.view.size.w as usize * 4, self.view.size.h as usize);
        if !self.view.is_identity() {
            return None;
        }
        match &self.pixels {
            Pixels::Memory(bytes) if bytes.len() >= row_length * height => {
                read(Rows { first: bytes.as_ptr(), stride: row_length, has_alpha: true })
            }
            Pixels::Memory(_) => None,
            // This call also catches the SIGBUS from a pool whose file has been truncated.
            Pixels::Client { buffer, .. } => with_buffer_contents(buffer, |pool, pool_length, layout| {
                let (offset, stride) = (layout.offset as usize, layout.stride as usize);
                let is_inside_pool = stride >= row_length && offset + stride * height <= pool_length;
                let has_alpha = layout.format == Format::Argb8888;
                let is_readable = is_inside_pool && (has_alpha || layout.format == Format::Xrgb8888);
                is_readable.then(|| read(Rows { first: pool.wrapping_add(offset), stride, has_alpha }))?
            })
            .ok()?,
        }
    }

    /// Fills a display plane's buffer with the picture.
    pub(super) fn copy_pixels(&self, bytes: &mut [u8], stride: usize) -> bool {
        let (row_length, height) = (self.view.size.w as usize * 4, self.view.size.h as usize);
        if row_length > stride || stride * height > bytes.len() {
            return false;
        }
        let copy = |source: Rows| {
            source.has_alpha.then(|| {
                bytes.fill(0);
                for (index, row) in bytes.chunks_mut(stride).take(height).enumerate() {
                    // SAFETY: `with_rows` has checked the source's rows, and the target's are checked above.
                    unsafe { source.first.add(index * source.stride).copy_to(row.as_mut_ptr(), row_length) };
                }
            })
        };
        self.with_rows(copy).is_some()
    }

    /// Copies `parts` of an opaque picture whose corner is at `origin` on the canvas. Returns false if it has to be
    /// drawn some other way.
    fn copy_to_canvas(&self, parts: &[Rect], origin: Point, canvas: &mut Mapped) -> bool {
        let copy = |source: Rows| {
            for part in parts {
                assert!(Rect::from_size(self.view.size).contains_rect(*part));
                let (left, top) = ((origin.x + part.loc.x) as usize, (origin.y + part.loc.y) as usize);
                let (mut length, mut height) = (part.size.w as usize * 4, part.size.h as usize);
                if length == source.stride && length == canvas.stride {
                    // With no gaps between the rows, they are copied as one.
                    (length, height) = (length * height, 1);
                }
                for row in 0..height {
                    let target = &mut canvas.bytes[(top + row) * canvas.stride + left * 4..][..length];
                    let y = part.loc.y as usize + row;
                    // SAFETY: the part lies inside the picture, whose rows `with_rows` has checked.
                    unsafe {
                        copy_row(source.first.add(y * source.stride + part.loc.x as usize * 4), target)
                    };
                }
            }
            finish_copying();
            Some(())
        };
        self.with_rows(copy).is_some()
    }
}

/// # Safety
/// `source` must be readable for the length of `target`, and `finish_copying` must be called before that is used.
unsafe fn copy_row(source: *const u8, target: &mut [u8]) {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx") {
        // SAFETY: the CPU has AVX, and the caller vouches for the rest.
        return unsafe { copy_row_past_cache(source, target) };
    }
    // SAFETY: the caller vouches for `source`.
    unsafe { ptr::copy_nonoverlapping(source, target.as_mut_ptr(), target.len()) };
}

/// Non-temporal stores need not read the target first, and do not evict the app's data from the cache.
///
/// # Safety
/// As for `copy_row`.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx")]
unsafe fn copy_row_past_cache(source: *const u8, target: &mut [u8]) {
    /// Two cache lines. A store to part of one is slow, so only whole ones bypass the cache.
    #[repr(C, align(64))]
    struct Block([u8; 128]);

    // SAFETY: any bytes are a valid `Block`, and each read is at the offset of a write within `target`.
    unsafe {
        let (head, blocks, tail) = target.align_to_mut::<Block>();
        ptr::copy_nonoverlapping(source, head.as_mut_ptr(), head.len());
        let mut source = source.add(head.len());
        for block in blocks {
            // `_mm256_stream_si256` would compute each address with an instruction of its own.
            std::arch::asm!(
                "vmovdqu {a}, [{from}]", "vmovdqu {b}, [{from} + 32]",
                "vmovdqu {c}, [{from} + 64]", "vmovdqu {d}, [{from} + 96]",
                "vmovntdq [{to}], {a}", "vmovntdq [{to} + 32], {b}",
                "vmovntdq [{to} + 64], {c}", "vmovntdq [{to} + 96], {d}",
                from = in(reg) source,
                to = in(reg) block,
                a = out(ymm_reg) _, b = out(ymm_reg) _, c = out(ymm_reg) _, d = out(ymm_reg) _,
                options(nostack, preserves_flags),
            );
            source = source.add(size_of::<Block>());
        }
        ptr::copy_nonoverlapping(source, tail.as_mut_ptr(), tail.len());
    }
}

/// Orders the non-temporal stores before whatever reads the canvas next.
fn finish_copying() {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 CPU has SSE.
    unsafe {
        std::arch::x86_64::_mm_sfence()
    };
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::render::{Canvas, Renderer, RendererChoice, SceneElement, SurfaceView};

    /// Paints random pictures, some of them translucent, on a 64×32 canvas. Returns the colours.
    fn paint(seed: u64, declares_opaque: bool) -> Vec<u8> {
        let mut random = fastrand::Rng::with_seed(seed);
        let elements = (0..4).map(|_| {
            let is_full_width = random.bool();
            let size = (if is_full_width { 64 } else { random.i32(1..80) }, random.i32(1..40));
            let origin = (if is_full_width { 0 } else { random.i32(-20..60) }, random.i32(-10..30));
            let alpha = if random.u8(..3) == 0 { 128 } else { 255 };
            let pixels = (0..size.0 * size.1).flat_map(|_| [random.u8(..128), random.u8(..128), 7, alpha]);
            let picture = Picture::new(Pixels::Memory(pixels.collect()), SurfaceView::identity(size.into()));
            let opaque = (declares_opaque && alpha == 255).then(|| Region::of(Rect::from_size(size.into())));
            SceneElement::new(None, &picture, origin.into(), opaque.unwrap_or_default())
        });
        let mut scene = Scene::default();
        scene.arrange((64, 32).into(), elements.collect());
        let mut canvas = Canvas::in_memory((64, 32).into()).unwrap();
        Renderer::new(RendererChoice::Pixman, None).unwrap().paint(&scene, &mut canvas).unwrap();
        canvas.rows().flat_map(|row| row.chunks(4)).flat_map(|pixel| &pixel[..3]).copied().collect()
    }

    #[test]
    fn copying_gives_the_picture_that_pixman_blends() {
        (0..200).for_each(|seed| assert!(paint(seed, true) == paint(seed, false), "seed {seed}"));
    }

    #[test]
    fn a_row_of_any_length_and_alignment_is_copied_and_nothing_beside_it() {
        let source: Vec<u8> = (1..=255).cycle().take(600).collect();
        for (start, length) in
            (0..70).flat_map(|start| (0..300).step_by(4).map(move |length| (start, length)))
        {
            let mut target = [0; 400];
            // SAFETY: the source is longer than any row here.
            unsafe { copy_row(source[3..].as_ptr(), &mut target[start..][..length]) };
            finish_copying();
            let expected = [&[0; 70][..start], &source[3..][..length], &[0; 400][start + length..]].concat();
            assert_eq!(target[..], expected);
        }
    }
}
