//! The pixels of one surface, cursor or overlay.

use std::cell::RefCell;
use std::os::fd::AsFd;
use std::rc::Rc;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use smithay::backend::allocator::dmabuf::Dmabuf;
use smithay::backend::renderer::gles::GlesTexture;
use smithay::backend::renderer::pixman::PixmanTexture;
use smithay::backend::renderer::utils::Buffer;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::{self, Rectangle, Transform};
use smithay::wayland::dmabuf::get_dmabuf;

use super::{Rect, Region, Size};

pub type SharedPicture = Rc<RefCell<Picture>>;

pub enum Pixels {
    /// The buffer goes back to its client when its last clone is dropped.
    Client { buffer: Buffer, surface: WlSurface },
    /// Packed rows of little-endian ARGB8888.
    Own(Vec<u8>),
}

/// Which part of a buffer is shown, and at what size.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct View {
    pub buffer_size: Size,
    pub source: Rectangle<f64, utils::Buffer>,
    pub transform: Transform,
    pub size: Size,
}

impl View {
    /// All of a buffer, pixel for pixel.
    pub fn plain(size: Size) -> Self {
        let source = Rectangle::from_size((f64::from(size.w), f64::from(size.h)).into());
        Self { buffer_size: size, source, transform: Transform::Normal, size }
    }

    pub fn is_plain(&self) -> bool {
        *self == Self::plain(self.buffer_size)
    }
}

pub(super) enum Texture {
    Stale,
    Pixman(PixmanTexture),
    Gles(GlesTexture),
    /// The renderer cannot read these pixels, so they are not shown.
    Refused,
}

pub struct Picture {
    pub(super) pixels: Pixels,
    pub(super) view: View,
    pub(super) texture: Texture,
    /// What changed since the scene last looked.
    pub(super) damage: Region,
    /// What changed since a renderer last copied the pixels.
    pub(super) uncopied: Region,
}

impl Picture {
    pub fn new(pixels: Pixels, view: View) -> SharedPicture {
        let (damage, uncopied) =
            (Region::of(Rect::from_size(view.size)), Region::of(Rect::from_size(view.buffer_size)));
        Rc::new(RefCell::new(Self { pixels, view, texture: Texture::Stale, damage, uncopied }))
    }

    pub fn view(&self) -> View {
        self.view
    }

    /// Takes new pixels, if any, of which `damage` differs from the old ones.
    pub fn update(&mut self, pixels: Option<Pixels>, view: View, damage: &Region) {
        if view != self.view
            || matches!(self.texture, Texture::Refused)
            || !view.is_plain() && !damage.is_empty()
        {
            self.damage.cover(Rect::from_size(view.size));
            self.uncopied.clear();
            self.uncopied.cover(Rect::from_size(view.buffer_size));
        } else {
            self.damage.cover_all(damage);
            self.uncopied.cover_all(damage);
        }
        self.view = view;
        if let Some(pixels) = pixels {
            (self.pixels, self.texture) = (pixels, Texture::Stale);
        }
    }

    pub fn buffer(&self) -> Option<&Buffer> {
        if let Pixels::Client { buffer, .. } = &self.pixels { Some(buffer) } else { None }
    }

    pub fn dmabuf(&self) -> Option<&Dmabuf> {
        get_dmabuf(self.buffer()?).ok()
    }
}

/// Whether a fence has signalled, or for a dmabuf's plane, whether all writing to it has finished.
pub fn is_readable(fd: impl AsFd) -> bool {
    let no_wait = Timespec { tv_sec: 0, tv_nsec: 0 };
    rustix::io::retry_on_intr(|| poll(&mut [PollFd::new(&fd, PollFlags::IN)], Some(&no_wait))) == Ok(1)
}
