//! The `Backend` trait, its options and the events that it reports to the compositor.

use std::os::fd::BorrowedFd;
use std::path::PathBuf;

use smithay::backend::allocator::format::FormatSet;
use smithay::backend::drm::DrmNode;
use smithay::reexports::wayland_protocols::wp::presentation_time::server::wp_presentation_feedback::Kind;

use super::InputEvent;
use crate::record::{Entry, Fallback, Mode, PathReason, Source};
use crate::render::{LogicalSize, Renderer, RendererChoice, Scale, Scene, Size};
use crate::scenario::inject::Injection;
use crate::scenario::values::{ModeRequest, RateRange, RateSteps};
use crate::scheduler::{DisplayTiming, FlipRequest, PageFlip};
use crate::timing::{Msc, Span, Time};

#[derive(Clone, Debug, Default)]
pub struct BackendOptions {
    pub renderer: RendererChoice,
    pub mode: ModeRequest,
    /// `Some(None)` asks for variable refresh over the display's own range.
    pub vrr: Option<Option<RateRange>>,
    pub arr: Option<RateSteps>,
    pub device: Option<PathBuf>,
    pub connector: Option<String>,
    pub no_scanout: bool,
    pub injections: Vec<Injection>,
    pub seed: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct OutputInfo {
    pub name: String,
    /// In pixels.
    pub size: Size,
    pub scale: Scale,
    pub display: DisplayTiming,
    /// Where flip times are expected to come from.
    pub timestamps: Source,
}

impl OutputInfo {
    /// The size in the coordinates that clients use.
    pub fn logical_size(&self) -> LogicalSize {
        self.scale.size_to_logical(self.size)
    }

    pub fn mode(&self) -> Mode {
        Mode {
            width: self.size.w as u32,
            height: self.size.h as u32,
            refresh: self.display.refresh,
            tick: self.display.tick(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FlipReport {
    pub flip: PageFlip,
    pub timestamps: Source,
    /// The `wp_presentation_feedback` flags that are known to hold for this flip.
    /// <https://wayland.app/protocols/presentation-time#wp_presentation_feedback:enum:kind>
    pub flags: Kind,
    /// Whether this flip's sequence number comes from a vblank counter. If not, clients get a `seq` of 0.
    /// <https://wayland.app/protocols/presentation-time#wp_presentation_feedback:event:presented>
    pub has_vblank_counter: bool,
    /// The line at which a torn flip took effect, if that is known.
    pub scanline: Option<u32>,
}

#[derive(Debug, PartialEq)]
pub enum BackendEvent {
    /// A flip completed. Each accepted `submit` is followed by either this or `FlipLost`.
    Flipped(FlipReport),
    /// A flip failed or was never confirmed, so its content may not have been shown.
    FlipLost,
    /// `Backend::output` changed, or the output resumed after a pause, so everything must be redrawn.
    OutputChanged,
    /// `DisplayTiming::can_tear` changed to this value, and nothing else did.
    CanTear(bool),
    /// A fallback began.
    Fallback(Fallback),
    Input(InputEvent),
    /// The keyboard's XKB keymap, as text.
    Keymap(String),
    /// An entry to add to the recording.
    Record(Box<Entry>),
    /// The user closed the output's window.
    Closed,
}

/// How the next flip would show the scene.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Composition {
    /// The scene is not shown: another VT is active, or the monitor is unplugged.
    NotShown,
    /// The renderer drew the scene, and direct scan-out was not used for this reason.
    Rendered(PathReason),
    /// A client's buffer goes to the display directly.
    Scanout,
    /// A client's buffer goes to the host, which scans it out if the flip has the `zero_copy` flag.
    PassedThrough,
}

/// A display that shows frames and reports their flips. No method may block for long, and an error ends the
/// session.
pub trait Backend {
    fn output(&self) -> OutputInfo;

    /// Readable when `dispatch` has work, and never otherwise.
    fn fd(&self) -> BorrowedFd<'_>;

    fn dispatch(&mut self, renderer: &mut Renderer, events: &mut Vec<BackendEvent>) -> anyhow::Result<()>;

    /// The last vblank that has begun, or `None` if the display cannot be queried. It is called only while no
    /// flip is pending.
    fn latest_vblank(&mut self) -> Option<(Msc, Time)>;

    /// Prepares the content of the next flip, which may never be submitted. `scene.damage()` is what changed
    /// since the last call.
    fn compose(&mut self, scene: &Scene, renderer: &mut Renderer) -> anyhow::Result<Composition>;

    /// Has the display wait for composition's fence before it carries out `request`, which is submitted next. If this
    /// returns false, the caller submits only after the fence has signalled.
    fn attach_fence(&mut self, _fence: BorrowedFd, _request: FlipRequest) -> bool {
        false
    }

    /// Flips to what was last composed, even if that is on screen already. Returns whether the display
    /// accepted the flip.
    ///
    /// With `may_block` the backend may program the flip on this thread, at this thread's priority, and
    /// return only after the vblank.
    fn submit(&mut self, request: FlipRequest, may_block: bool) -> anyhow::Result<bool>;

    /// How long the kernel's commit worker, which has ordinary priority, needs to pick up a non-blocking
    /// flip.
    fn commit_worker_delay(&self) -> Span {
        Span::ZERO
    }

    /// Messages for the user at start-up, such as an option that the display could not honour.
    fn notes(&self) -> Vec<String> {
        Vec::new()
    }

    /// What this display cannot do, as far as that changes what is measured.
    fn fallbacks(&self, renderer: &Renderer) -> Vec<Fallback>;

    /// The device and the formats that it could scan out directly, or pass through to the host.
    fn scanout_formats(&self) -> Option<(DrmNode, FormatSet)> {
        None
    }

    /// Those of `scanout_formats` that an async flip can show, if some cannot be.
    fn async_flip_formats(&self) -> Option<FormatSet> {
        None
    }

    fn switch_vt(&mut self, _vt: i32) {}

    /// Called when a client locks or unlocks the pointer.
    fn lock_pointer(&mut self, _locked: bool) {}
}
