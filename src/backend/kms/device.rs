//! The DRM calls that driving a display needs, as a trait so that tests can fake a driver.

use std::io;
use std::os::fd::OwnedFd;

use smithay::backend::allocator::Format;

use crate::render::{Point, Rect, Size};
use crate::timing::{Msc, Time};

/// A plane above the primary one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UpperPlane {
    Overlay,
    Cursor,
}

/// What an upper plane shows, which is a whole framebuffer without scaling.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PlaneState {
    pub framebuffer: u32,
    pub rect: Rect,
    /// The pointer's position in the picture, which a virtual machine's host needs.
    pub hotspot: Point,
}

/// The planes that a commit changes. `None` turns one off.
pub type PlaneChanges = Vec<(UpperPlane, Option<PlaneState>)>;

/// The content and options of one page flip.
pub struct FlipCommit {
    pub framebuffer: u32,
    pub format: Format,
    pub planes: PlaneChanges,
    /// Signals when the framebuffer has been drawn.
    pub fence: Option<OwnedFd>,
    /// What changed since the last flip. `None` means everything.
    pub damage: Option<Rect>,
    /// Makes a blocking commit, so that the calling thread programs the flip rather than a kernel worker of
    /// ordinary priority.
    pub is_blocking: bool,
}

/// ARGB8888 memory that an upper plane can show.
pub struct PlaneBuffer<'a> {
    pub framebuffer: u32,
    pub size: Size,
    pub bytes: &'a mut [u8],
    pub stride: usize,
}

pub trait FlipDevice {
    /// Blocks until the display shows `framebuffer`, with every upper plane off.
    fn modeset(&mut self, framebuffer: u32, vrr: bool) -> io::Result<()>;
    /// Whether a test-only commit succeeds.
    fn test(&mut self, framebuffer: u32, planes: &PlaneChanges) -> bool;
    fn flip(&mut self, request: &FlipCommit, tear: bool) -> io::Result<()>;
    /// The sequence and time of a flip event, if one is waiting.
    fn read_flip_event(&mut self) -> io::Result<Option<(u32, Time)>>;
    /// The sequence and time of the latest vblank.
    fn query_vblank(&mut self) -> io::Result<(Msc, Time)>;
    /// Blocks until a flip event is waiting, but at most until `deadline`. Returns the time.
    fn wait(&mut self, deadline: Time) -> Time;
    /// Whether the primary plane has `IN_FENCE_FD`.
    /// <https://docs.kernel.org/gpu/drm-kms.html#explicit-fencing-properties>
    fn has_in_fence(&self) -> bool;
    fn has_plane(&self, plane: UpperPlane) -> bool;
    /// One of a plane's two buffers, if it can be made large enough for a picture of `size`.
    fn plane_buffer(&mut self, plane: UpperPlane, index: usize, size: Size) -> Option<PlaneBuffer<'_>>;
}
