//! Redraws the out-of-date part of a canvas from the scene, with pixman or GLES.

use std::os::fd::OwnedFd;

use anyhow::{Context, anyhow, bail};
use smithay::backend::allocator::Fourcc;
use smithay::backend::allocator::dmabuf::Dmabuf;
use smithay::backend::allocator::format::FormatSet;
use smithay::backend::drm::DrmDeviceFd;
use smithay::backend::renderer::gles::{GlesRenderbuffer, GlesRenderer, GlesTexture};
use smithay::backend::renderer::pixman::{PixmanRenderer, PixmanTexture};
use smithay::backend::renderer::sync::SyncPoint;
use smithay::backend::renderer::{
    self as draw, Bind, Color32F, ExportMem, Frame, ImportDma, ImportMemWl, Offscreen,
};
use smithay::utils::{Buffer, Rectangle, Transform};
use smithay::wayland::compositor::with_states;
use tracing::warn;

use super::canvas::{Mapped, Storage};
use super::copy::copy_opaque_elements;
use super::picture::Texture;
use super::region::intersection;
use super::{Canvas, Gpu, Picture, Pixels, Point, Rect, Region, Scene};
use crate::record::{Fallback, FallbackKind};
use crate::sys::poll::{is_readable, wait_readable};

const BACKGROUND: Color32F = Color32F::new(0.06, 0.07, 0.09, 1.0);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum RendererChoice {
    /// GLES where there is a render node, else pixman
    #[default]
    Auto,
    Gles,
    Pixman,
}

enum RendererKind {
    Pixman(PixmanRenderer),
    Gles(Box<GlesRenderer>, Gpu),
}

pub struct Renderer {
    kind: RendererKind,
    /// The device for clients' dmabufs.
    device: Option<DrmDeviceFd>,
    /// Why `auto` did not choose GLES.
    gles_error: Option<anyhow::Error>,
    /// Signals when the GPU has finished everything that was painted.
    fence: Option<OwnedFd>,
    /// How many pixels have been painted since `take_drawn_pixels`.
    drawn_pixels: u64,
    /// Scratch space, kept so that drawing does not allocate.
    clip: Region,
    uncovered: Region,
}

impl Renderer {
    /// `device` is where GLES would run. `auto` falls back to pixman where GLES does not start.
    pub fn new(choice: RendererChoice, device: Option<DrmDeviceFd>) -> anyhow::Result<Self> {
        let gles = || Gpu::start(device.clone().context("no render node in /dev/dri can be opened")?);
        let mut gles_error = None;
        let started = match choice {
            RendererChoice::Pixman => None,
            // GLES would start on a display controller alone, but on the CPU, where pixman is faster.
            RendererChoice::Auto if Gpu::nodes("renderD").is_empty() => {
                gles_error = Some(anyhow!("there is no render node in /dev/dri"));
                None
            }
            RendererChoice::Auto => gles().map_err(|error| gles_error = Some(error)).ok(),
            RendererChoice::Gles => {
                Some(gles().map_err(|error| anyhow!("cannot use GLES: {error:#}; try --renderer pixman"))?)
            }
        };
        let kind = match started {
            Some((gpu, gles)) => RendererKind::Gles(Box::new(gles), gpu),
            None => {
                let mut pixman = PixmanRenderer::new().context("pixman did not start")?;
                // Smithay's linear filter blends a scaled buffer's edges with black.
                draw::Renderer::upscale_filter(&mut pixman, draw::TextureFilter::Nearest)?;
                RendererKind::Pixman(pixman)
            }
        };
        Ok(Self {
            kind,
            device,
            gles_error,
            fence: None,
            drawn_pixels: 0,
            clip: Region::default(),
            uncovered: Region::default(),
        })
    }

    /// What makes composition slower than it would be on a GPU with a full driver.
    pub fn fallback(&self) -> Option<Fallback> {
        match (self.gpu(), &self.gles_error) {
            (None, error) => error.as_ref().map(|error| {
                FallbackKind::SoftwareRendering.because(format!("{error:#}, so pixman composes on the CPU"))
            }),
            (Some(gpu), _) if gpu.is_software() => Some(
                FallbackKind::SoftwareRendering
                    .because("GLES runs on the CPU here, so --renderer pixman would compose faster"),
            ),
            (Some(gpu), _) => (!gpu.exports_fences).then(|| {
                FallbackKind::NoFences.because(
                    "EGL exports no fences, so the compositor stops until the GPU has composed each frame",
                )
            }),
        }
    }

    pub fn name(&self) -> &'static str {
        if self.gpu().is_some() { "gles" } else { "pixman" }
    }

    /// `None` under pixman.
    pub fn gpu(&self) -> Option<&Gpu> {
        if let RendererKind::Gles(_, gpu) = &self.kind { Some(gpu) } else { None }
    }

    pub fn device(&self) -> Option<&DrmDeviceFd> {
        self.device.as_ref()
    }

    /// The dmabuf formats that it can read.
    pub fn texture_formats(&self) -> FormatSet {
        match &self.kind {
            RendererKind::Pixman(pixman) => pixman.dmabuf_formats(),
            RendererKind::Gles(gles, _) => gles.dmabuf_formats(),
        }
    }

    /// The dmabuf formats that it can draw into.
    pub fn target_formats(&self) -> FormatSet {
        match &self.kind {
            RendererKind::Pixman(_) => FormatSet::default(),
            RendererKind::Gles(gles, _) => gles.egl_context().dmabuf_render_formats().clone(),
        }
    }

    pub fn can_import(&mut self, dmabuf: &Dmabuf) -> bool {
        match &mut self.kind {
            // A trial import would wait for the client's rendering, so only the format is checked.
            RendererKind::Pixman(pixman) if PixmanRenderer::would_block(dmabuf) => {
                dmabuf.num_planes() == 1
                    && pixman.has_dmabuf_format(smithay::backend::allocator::Buffer::format(dmabuf))
            }
            RendererKind::Pixman(pixman) => ImportDma::import_dmabuf(pixman, dmabuf, None).is_ok(),
            RendererKind::Gles(gles, _) => {
                // Drawing also frees the textures of destroyed buffers, but under direct scan-out nothing is drawn.
                let _ = draw::Renderer::cleanup_texture_cache(&mut **gles);
                gles.import_dmabuf(dmabuf, None).is_ok()
            }
        }
    }

    /// Whether painting `canvas` means waiting for the GPU and copying its picture into memory.
    pub fn reads_back(&self, canvas: &Canvas) -> bool {
        self.gpu().is_some() && matches!(canvas.storage, Storage::Mapped(_))
    }

    /// Brings `canvas` up to date. A dmabuf canvas is complete only when the fence from `take_fence` has signalled.
    pub fn paint(&mut self, scene: &Scene, canvas: &mut Canvas) -> anyhow::Result<()> {
        let Canvas { storage, size, stale } = canvas;
        self.drawn_pixels += stale.area();
        if let (RendererKind::Pixman(_), Storage::Mapped(mapped)) = (&self.kind, &mut *storage) {
            copy_opaque_elements(scene, stale, mapped, &mut self.clip, &mut self.uncovered);
        }
        if stale.is_empty() {
            return Ok(());
        }
        let pass = RenderPass { scene, stale, bounds: Rect::from_size(*size) };
        let done = match (&mut self.kind, storage) {
            (RendererKind::Pixman(pixman), Storage::Mapped(mapped)) => {
                pass.run(pixman, &mut mapped.image, &mut self.clip)?
            }
            (RendererKind::Gles(gles, _), Storage::Dmabuf(dmabuf)) => {
                pass.run(&mut **gles, dmabuf, &mut self.clip)?
            }
            (RendererKind::Gles(gles, _), Storage::Mapped(mapped)) => {
                pass.read_back(gles, mapped, &mut self.clip)?
            }
            (RendererKind::Pixman(_), Storage::Dmabuf(_)) => bail!("pixman draws only into mapped buffers"),
        };
        stale.clear();
        // The GPU runs a context's work in order, so the latest fence stands for the earlier ones.
        self.fence = done.export();
        if self.fence.is_none() {
            done.wait().context("the GPU did not finish composing")?;
        }
        Ok(())
    }

    pub fn take_drawn_pixels(&mut self) -> u64 {
        std::mem::take(&mut self.drawn_pixels)
    }

    /// A sync file for what has been painted since the last call, unless the GPU has finished that.
    pub fn take_fence(&mut self) -> Option<OwnedFd> {
        self.fence.take().filter(|fence| !is_readable(fence))
    }

    /// Blocks until the GPU has finished, which is acceptable only while no frames are being shown.
    pub fn finish(&mut self) {
        if let Some(fence) = self.fence.take() {
            // The kernel resets a GPU that hangs, so every fence signals.
            wait_readable(fence, None);
        }
    }
}

/// Imports a picture's pixels as this renderer's kind of texture, and stores that in the picture.
trait ImportPicture: draw::Renderer<Error: Send + Sync + 'static> + ImportMemWl + ImportDma {
    fn wrap_texture(texture: Self::TextureId) -> Texture;
    fn texture_of(texture: &Texture) -> Option<&Self::TextureId>;

    /// Whether reading the dmabuf now would make this thread wait for its client's fences.
    fn would_block(_: &Dmabuf) -> bool {
        false
    }

    fn import(&mut self, picture: &mut Picture) {
        let bounds = Rect::from_size(picture.view.buffer_size);
        let imported = match (&picture.pixels, picture.dmabuf()) {
            (_, Some(dmabuf)) => self.import_dmabuf(dmabuf, None),
            (Pixels::Memory(bytes), _) => {
                self.import_memory(bytes, Fourcc::Argb8888, to_buffer_rect(bounds).size, false)
            }
            (Pixels::Client { buffer, surface }, _) => {
                let damage_bounds = picture.import_damage.rects().iter().copied().reduce(Rect::merge);
                let damage = to_buffer_rect(
                    damage_bounds.and_then(|rect| intersection(rect, bounds)).unwrap_or(bounds),
                );
                with_states(surface, |states| self.import_shm_buffer(buffer, Some(states), &[damage]))
            }
        };
        picture.import_damage.clear();
        picture.texture = imported
            .inspect_err(|error| warn!("cannot read a buffer: {error}"))
            .map_or(Texture::Unreadable, Self::wrap_texture);
    }
}

impl ImportPicture for PixmanRenderer {
    fn would_block(dmabuf: &Dmabuf) -> bool {
        !dmabuf.handles().all(is_readable)
    }

    fn wrap_texture(texture: PixmanTexture) -> Texture {
        Texture::Pixman(texture)
    }

    fn texture_of(texture: &Texture) -> Option<&PixmanTexture> {
        if let Texture::Pixman(texture) = texture { Some(texture) } else { None }
    }
}

impl ImportPicture for GlesRenderer {
    fn wrap_texture(texture: GlesTexture) -> Texture {
        Texture::Gles(texture)
    }

    fn texture_of(texture: &Texture) -> Option<&GlesTexture> {
        if let Texture::Gles(texture) = texture { Some(texture) } else { None }
    }
}

fn to_buffer_rect(rect: Rect) -> Rectangle<i32, Buffer> {
    Rectangle::new((rect.loc.x, rect.loc.y).into(), (rect.size.w, rect.size.h).into())
}

/// One redraw of a canvas.
struct RenderPass<'a> {
    scene: &'a Scene,
    stale: &'a Region,
    bounds: Rect,
}

impl RenderPass<'_> {
    fn run<T, R: ImportPicture + Bind<T>>(
        &self,
        renderer: &mut R,
        target: &mut T,
        clip: &mut Region,
    ) -> anyhow::Result<SyncPoint> {
        let visible_elements = || self.scene.elements().iter().filter(|element| !element.visible.is_empty());
        for element in visible_elements() {
            let picture = &mut *element.picture.borrow_mut();
            if picture.dmabuf().is_some_and(R::would_block) {
                // The buffer was ready when it was applied, so its client is drawing into it before its release.
                picture.texture = Texture::Unreadable;
            } else if matches!(picture.texture, Texture::NotImported) {
                renderer.import(picture);
            }
        }
        let mut framebuffer = renderer.bind(target)?;
        let mut frame = renderer.render(&mut framebuffer, self.bounds.size, Transform::Normal)?;
        clip.set_intersection(self.stale, self.scene.background.rects(), Point::default());
        if !clip.is_empty() {
            frame.clear(BACKGROUND, clip.rects())?;
        }
        for element in visible_elements() {
            clip.set_intersection(self.stale, element.visible.rects(), element.rect.loc);
            if clip.is_empty() {
                continue;
            }
            let Picture { texture, view, .. } = &mut *element.picture.borrow_mut();
            let damage = clip.rects();
            let opaque = element.opaque.rects();
            let drawn = R::texture_of(texture).map(|texture| {
                frame.render_texture_from_to(
                    texture,
                    view.source,
                    element.rect,
                    damage,
                    opaque,
                    view.transform,
                    1.0,
                )
            });
            // An unreadable buffer, as in a truncated pool, is drawn as background and does not end the session.
            if !matches!(drawn, Some(Ok(()))) {
                *texture = Texture::Unreadable;
                frame.draw_solid(element.rect, damage, BACKGROUND)?;
            }
        }
        Ok(frame.finish()?)
    }

    /// Draws with GLES into the staging buffer, then copies the redrawn area into the mapped memory.
    fn read_back(
        &self,
        gles: &mut GlesRenderer,
        mapped: &mut Mapped,
        clip: &mut Region,
    ) -> anyhow::Result<SyncPoint> {
        let staging: &mut GlesRenderbuffer = match &mut mapped.staging {
            Some(staging) => staging,
            none => none.insert(gles.create_buffer(Fourcc::Abgr8888, to_buffer_rect(self.bounds).size)?),
        };
        // The sync point is not needed, because reading the pixels waits for the drawing.
        let _ = self.run(gles, staging, clip)?;
        let stale = self
            .stale
            .rects()
            .iter()
            .copied()
            .reduce(Rect::merge)
            .and_then(|rect| intersection(rect, self.bounds));
        let Some(area) = stale else { return Ok(SyncPoint::signaled()) };
        let framebuffer = gles.bind(staging)?;
        let copy = gles.copy_framebuffer(&framebuffer, to_buffer_rect(area), Fourcc::Argb8888)?;
        let row_bytes = area.size.w as usize * 4;
        let row_offset = area.loc.x as usize * 4;
        let rows = mapped.bytes.chunks_mut(mapped.stride).skip(area.loc.y as usize);
        for (row, source) in rows.zip(gles.map_texture(&copy)?.chunks_exact(row_bytes)) {
            row[row_offset..row_offset + row_bytes].copy_from_slice(source);
        }
        Ok(SyncPoint::signaled())
    }
}
