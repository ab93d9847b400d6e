//! The content of one surface, cursor or overlay: its pixels, how they are shown, and their texture.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering};

use smithay::backend::allocator::dmabuf::Dmabuf;
use smithay::backend::renderer::gles::GlesTexture;
use smithay::backend::renderer::pixman::PixmanTexture;
use smithay::backend::renderer::utils::Buffer;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::wayland::dmabuf::get_dmabuf;

use super::{Rect, Region, SurfaceView};

pub type SharedPicture = Rc<RefCell<Picture>>;

pub enum Pixels {
    /// The buffer is released to its client when its last clone is dropped.
    /// <https://wayland.app/protocols/wayland#wl_buffer:event:release>
    Client { buffer: Buffer, surface: WlSurface },
    /// Drawn by flipscope itself, as packed rows of little-endian ARGB8888.
    Memory(Vec<u8>),
}

pub(super) enum Texture {
    /// The current pixels have not been imported yet.
    NotImported,
    Pixman(PixmanTexture),
    Gles(GlesTexture),
    /// The renderer cannot read the current pixels, so they are not shown.
    Unreadable,
}

pub struct Picture {
    pub(super) pixels: Pixels,
    pub(super) view: SurfaceView,
    pub(super) texture: Texture,
    /// Changes with the pixels and the view, and is never the same for two pictures.
    pub(super) version: u64,
    /// What has changed since `Scene::collect_damage`, in output pixels from its corner.
    pub(super) damage: Region,
    /// What has changed since a renderer last imported the pixels, in buffer coordinates.
    pub(super) import_damage: Region,
}

impl Picture {
    pub fn new(pixels: Pixels, view: SurfaceView) -> SharedPicture {
        let damage = Region::of(Rect::from_size(view.size));
        let import_damage = Region::of(Rect::from_size(view.buffer_size));
        Rc::new(RefCell::new(Self {
            pixels,
            view,
            texture: Texture::NotImported,
            version: new_version(),
            damage,
            import_damage,
        }))
    }

    pub fn view(&self) -> SurfaceView {
        self.view
    }

    /// Replaces the view and, if given, the pixels. `damage` is where the new pixels differ from the old, in buffer
    /// coordinates.
    pub fn update(&mut self, pixels: Option<Pixels>, view: SurfaceView, damage: &Region) {
        if view != self.view || matches!(self.texture, Texture::Unreadable) {
            self.damage.add_damage(Rect::from_size(view.size));
            self.import_damage.clear();
            self.import_damage.add_damage(Rect::from_size(view.buffer_size));
        } else {
            if view.is_identity() {
                self.damage.add_damage_region(damage);
            } else {
                damage.rects().iter().for_each(|&rect| self.damage.add_damage(view.damage_from_buffer(rect)));
            }
            self.import_damage.add_damage_region(damage);
        }
        if pixels.is_some() || view != self.view {
            self.version = new_version();
        }
        self.view = view;
        if let Some(pixels) = pixels {
            self.pixels = pixels;
            self.texture = Texture::NotImported;
        }
    }

    pub fn buffer(&self) -> Option<&Buffer> {
        if let Pixels::Client { buffer, .. } = &self.pixels { Some(buffer) } else { None }
    }

    pub fn dmabuf(&self) -> Option<&Dmabuf> {
        get_dmabuf(self.buffer()?).ok()
    }
}

fn new_version() -> u64 {
    static LAST: AtomicU64 = AtomicU64::new(0);
    LAST.fetch_add(1, Ordering::Relaxed)
}
