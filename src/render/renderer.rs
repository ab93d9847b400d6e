//! Paints the stale part of a canvas.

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
use super::picture::Texture;
use super::region::overlap;
use super::{Canvas, Gpu, Picture, Pixels, Point, Rect, Region, Scene, is_readable};

const BACKGROUND: Color32F = Color32F::new(0.06, 0.07, 0.09, 1.0);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum RendererChoice {
    /// GLES where there is a render node, else pixman
    #[default]
    Auto,
    Gles,
    Pixman,
}

enum Engine {
    Pixman(PixmanRenderer),
    Gles(Box<GlesRenderer>, Gpu),
}

pub struct Renderer {
    engine: Engine,
    /// The device for clients' dmabufs and sync objects.
    device: Option<DrmDeviceFd>,
    clip: Region,
}

impl Renderer {
    /// `device` is where GLES would run. `auto` falls back to pixman where GLES does not start.
    pub fn new(choice: RendererChoice, device: Option<DrmDeviceFd>) -> anyhow::Result<Self> {
        let gles = || Gpu::start(device.clone().context("there is no render node in /dev/dri")?);
        let started = match choice {
            RendererChoice::Pixman => None,
            RendererChoice::Auto => gles().inspect_err(|error| warn!("no GLES: {error:#}")).ok(),
            RendererChoice::Gles => {
                Some(gles().map_err(|error| anyhow!("cannot use GLES: {error:#}; try --renderer pixman"))?)
            }
        };
        let engine = match started {
            Some((gpu, gles)) => Engine::Gles(Box::new(gles), gpu),
            None => {
                let mut pixman = PixmanRenderer::new().context("pixman did not start")?;
                // Smithay's linear filter blends a scaled buffer's edges with black.
                draw::Renderer::upscale_filter(&mut pixman, draw::TextureFilter::Nearest)?;
                Engine::Pixman(pixman)
            }
        };
        Ok(Self { engine, device, clip: Region::default() })
    }

    pub fn name(&self) -> &'static str {
        if self.gpu().is_some() { "gles" } else { "pixman" }
    }

    /// Present under GLES.
    pub fn gpu(&self) -> Option<&Gpu> {
        if let Engine::Gles(_, gpu) = &self.engine { Some(gpu) } else { None }
    }

    pub fn device(&self) -> Option<&DrmDeviceFd> {
        self.device.as_ref()
    }

    /// The dmabufs that it can read.
    pub fn texture_formats(&self) -> FormatSet {
        match &self.engine {
            Engine::Pixman(pixman) => pixman.dmabuf_formats(),
            Engine::Gles(gles, _) => gles.dmabuf_formats(),
        }
    }

    /// The dmabufs that it can draw into.
    pub fn target_formats(&self) -> FormatSet {
        match &self.engine {
            Engine::Pixman(_) => FormatSet::default(),
            Engine::Gles(gles, _) => gles.egl_context().dmabuf_render_formats().clone(),
        }
    }

    pub fn can_read(&mut self, dmabuf: &Dmabuf) -> bool {
        match &mut self.engine {
            Engine::Pixman(pixman) if PixmanRenderer::would_block(dmabuf) => {
                dmabuf.num_planes() == 1
                    && pixman.has_dmabuf_format(smithay::backend::allocator::Buffer::format(dmabuf))
            }
            Engine::Pixman(pixman) => ImportDma::import_dmabuf(pixman, dmabuf, None).is_ok(),
            Engine::Gles(gles, _) => {
                // Painting frees the textures of dead buffers too, but direct scan-out paints nothing.
                let _ = draw::Renderer::cleanup_texture_cache(&mut **gles);
                gles.import_dmabuf(dmabuf, None).is_ok()
            }
        }
    }

    /// Brings `canvas` up to date. A dmabuf canvas is complete once the returned point is reached.
    pub fn paint(&mut self, scene: &Scene, canvas: &mut Canvas) -> anyhow::Result<SyncPoint> {
        let Canvas { storage, size, stale } = canvas;
        if stale.is_empty() {
            return Ok(SyncPoint::signaled());
        }
        let job = Job { scene, stale, bounds: Rect::from_size(*size) };
        let done = match (&mut self.engine, storage) {
            (Engine::Pixman(pixman), Storage::Mapped(mapped)) => {
                job.run(pixman, &mut mapped.image, &mut self.clip)?
            }
            (Engine::Gles(gles, _), Storage::Dmabuf(dmabuf)) => {
                job.run(&mut **gles, dmabuf, &mut self.clip)?
            }
            (Engine::Gles(gles, _), Storage::Mapped(mapped)) => {
                job.read_back(gles, mapped, &mut self.clip)?
            }
            (Engine::Pixman(_), Storage::Dmabuf(_)) => bail!("pixman draws only into mapped buffers"),
        };
        stale.clear();
        Ok(done)
    }
}

/// Keeps a renderer's textures in pictures.
trait Textures: draw::Renderer<Error: Send + Sync + 'static> + ImportMemWl + ImportDma {
    fn wrap(texture: Self::TextureId) -> Texture;
    fn unwrap(texture: &Texture) -> Option<&Self::TextureId>;

    /// Whether reading the dmabuf now would make this thread wait for its client's fences.
    fn would_block(_: &Dmabuf) -> bool {
        false
    }

    fn import(&mut self, picture: &mut Picture) {
        let whole = Rect::from_size(picture.view.buffer_size);
        let imported = match (&picture.pixels, picture.dmabuf()) {
            (_, Some(dmabuf)) => self.import_dmabuf(dmabuf, None),
            (Pixels::Own(bytes), _) => {
                self.import_memory(bytes, Fourcc::Argb8888, in_buffer(whole).size, false)
            }
            (Pixels::Client { buffer, surface }, _) => {
                let changed = picture.uncopied.rects().iter().copied().reduce(Rect::merge);
                let changed = [in_buffer(changed.and_then(|rect| overlap(rect, whole)).unwrap_or(whole))];
                with_states(surface, |states| self.import_shm_buffer(buffer, Some(states), &changed))
            }
        };
        picture.uncopied.clear();
        picture.texture = imported
            .inspect_err(|error| warn!("cannot read a buffer: {error}"))
            .map_or(Texture::Refused, Self::wrap);
    }
}

impl Textures for PixmanRenderer {
    fn would_block(dmabuf: &Dmabuf) -> bool {
        !dmabuf.handles().all(is_readable)
    }

    fn wrap(texture: PixmanTexture) -> Texture {
        Texture::Pixman(texture)
    }

    fn unwrap(texture: &Texture) -> Option<&PixmanTexture> {
        if let Texture::Pixman(texture) = texture { Some(texture) } else { None }
    }
}

impl Textures for GlesRenderer {
    fn wrap(texture: GlesTexture) -> Texture {
        Texture::Gles(texture)
    }

    fn unwrap(texture: &Texture) -> Option<&GlesTexture> {
        if let Texture::Gles(texture) = texture { Some(texture) } else { None }
    }
}

fn in_buffer(rect: Rect) -> Rectangle<i32, Buffer> {
    Rectangle::new((rect.loc.x, rect.loc.y).into(), (rect.size.w, rect.size.h).into())
}

struct Job<'a> {
    scene: &'a Scene,
    stale: &'a Region,
    bounds: Rect,
}

impl Job<'_> {
    fn run<T, R: Textures + Bind<T>>(
        &self,
        renderer: &mut R,
        target: &mut T,
        clip: &mut Region,
    ) -> anyhow::Result<SyncPoint> {
        let seen = || self.scene.layers().iter().filter(|layer| !layer.visible.is_empty());
        for layer in seen() {
            let picture = &mut *layer.picture.borrow_mut();
            if picture.dmabuf().is_some_and(R::would_block) {
                // It was ready when it was applied, so its client is drawing into a buffer that is not its own.
                picture.texture = Texture::Refused;
            } else if matches!(picture.texture, Texture::Stale) {
                renderer.import(picture);
            }
        }
        let mut framebuffer = renderer.bind(target)?;
        let mut frame = renderer.render(&mut framebuffer, self.bounds.size, Transform::Normal)?;
        clip.set_overlap(self.stale, self.scene.background.rects(), Point::default());
        if !clip.is_empty() {
            frame.clear(BACKGROUND, clip.rects())?;
        }
        for layer in seen() {
            clip.set_overlap(self.stale, layer.visible.rects(), layer.rect.loc);
            if clip.is_empty() {
                continue;
            }
            let Picture { texture, view, .. } = &mut *layer.picture.borrow_mut();
            let (damage, opaque) = (clip.rects(), layer.opaque.rects());
            let drawn = R::unwrap(texture).map(|texture| {
                frame.render_texture_from_to(
                    texture,
                    view.source,
                    layer.rect,
                    damage,
                    opaque,
                    view.transform,
                    1.0,
                )
            });
            // A buffer that cannot be read, as in a truncated pool, is its client's loss alone.
            if !matches!(drawn, Some(Ok(()))) {
                *texture = Texture::Refused;
                frame.draw_solid(layer.rect, damage, BACKGROUND)?;
            }
        }
        Ok(frame.finish()?)
    }

    fn read_back(
        &self,
        gles: &mut GlesRenderer,
        mapped: &mut Mapped,
        clip: &mut Region,
    ) -> anyhow::Result<SyncPoint> {
        let staging: &mut GlesRenderbuffer = match &mut mapped.staging {
            Some(staging) => staging,
            none => none.insert(gles.create_buffer(Fourcc::Abgr8888, in_buffer(self.bounds).size)?),
        };
        // Reading the pixels waits for the drawing.
        let _ = self.run(gles, staging, clip)?;
        let stale = self
            .stale
            .rects()
            .iter()
            .copied()
            .reduce(Rect::merge)
            .and_then(|rect| overlap(rect, self.bounds));
        let Some(area) = stale else { return Ok(SyncPoint::signaled()) };
        let framebuffer = gles.bind(staging)?;
        let copy = gles.copy_framebuffer(&framebuffer, in_buffer(area), Fourcc::Argb8888)?;
        let (width, left) = (area.size.w as usize * 4, area.loc.x as usize * 4);
        let rows = mapped.bytes.chunks_mut(mapped.stride).skip(area.loc.y as usize);
        for (row, read) in rows.zip(gles.map_texture(&copy)?.chunks_exact(width)) {
            row[left..left + width].copy_from_slice(read);
        }
        Ok(SyncPoint::signaled())
    }
}
