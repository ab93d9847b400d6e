//! What the compositor asks of a backend, and what it hears back.

use std::os::fd::BorrowedFd;
use std::path::PathBuf;

use smithay::backend::allocator::format::FormatSet;
use smithay::backend::drm::DrmNode;
use smithay::reexports::wayland_protocols::wp::presentation_time::server::wp_presentation_feedback::Kind;

use super::InputEvent;
use crate::record::{Entry, Mode, PathReason, Source};
use crate::render::{Renderer, RendererChoice, Scene, Size};
use crate::scenario::inject::Injection;
use crate::scenario::values::{ModeRequest, RateRange};
use crate::scheduler::{DisplayTiming, FlipRequest, PageFlip};
use crate::timing::{Msc, Span, Time};

#[derive(Clone, Debug, Default)]
pub struct Options {
    pub renderer: RendererChoice,
    pub mode: ModeRequest,
    /// `Some(None)` asks for variable refresh over the display's own range.
    pub vrr: Option<Option<RateRange>>,
    pub device: Option<PathBuf>,
    pub connector: Option<String>,
    pub no_scanout: bool,
    pub injections: Vec<Injection>,
    pub seed: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct OutputInfo {
    pub name: String,
    pub size: Size,
    pub display: DisplayTiming,
    /// Where flip times are expected to come from.
    pub timestamps: Source,
}

impl OutputInfo {
    pub fn mode(&self) -> Mode {
        Mode { width: self.size.w as u32, height: self.size.h as u32, refresh: self.display.refresh }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FlipReport {
    pub flip: PageFlip,
    pub timestamps: Source,
    /// Only what is true of this flip.
    pub flags: Kind,
    /// Whether clients are told the vblank's number, which is not so for a driver without a counter.
    pub has_vblank_counter: bool,
    pub scanline: Option<u32>,
}

#[derive(Debug, PartialEq)]
pub enum Event {
    /// Each accepted `submit` is followed by one of these two.
    Flipped(FlipReport),
    /// Nobody can say that the flip was shown.
    FlipLost,
    /// `Backend::output` changed, or the output came back after a pause. Everything is drawn again.
    OutputChanged,
    Input(InputEvent),
    /// The keyboard's XKB keymap, as text.
    Keymap(String),
    /// Something for the recording.
    Record(Box<Entry>),
    /// The user closed the output's window.
    Closed,
}

/// How the next flip would show the scene.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Composed {
    /// Not at all: another VT is active, or the monitor is unplugged.
    Unseen,
    Painted(PathReason),
    Scanout,
}

/// No method may block for long, and an error ends the session.
pub trait Backend {
    fn output(&self) -> OutputInfo;

    /// Readable when `dispatch` has work. It must be quiet while nothing happens.
    fn fd(&self) -> BorrowedFd<'_>;

    fn dispatch(&mut self, renderer: &mut Renderer, events: &mut Vec<Event>) -> anyhow::Result<()>;

    /// The last vblank that has begun, or `None` if the display cannot be asked. No flip is pending.
    fn latest_vblank(&mut self) -> Option<(Msc, Time)>;

    /// Prepares the next flip, though none may follow. `scene.damage()` is what changed since the last call.
    fn compose(&mut self, scene: &Scene, renderer: &mut Renderer) -> anyhow::Result<Composed>;

    /// Flips to what was last composed, even if that is what is showing. Returns whether the display took it.
    /// With `may_block` it can program the flip on this thread, at this priority, and return only after the vblank.
    fn submit(&mut self, submit: FlipRequest, may_block: bool) -> anyhow::Result<bool>;

    /// How long a kernel worker of ordinary priority needs to take over a flip that `submit` did not wait for.
    fn commit_worker_delay(&self) -> Span {
        Span::ZERO
    }

    /// What the user should know at the start, such as an option that the display could not honour.
    fn notes(&self) -> Vec<String> {
        Vec::new()
    }

    /// The device and the formats that it could scan out directly.
    fn scanout_formats(&self) -> Option<(DrmNode, FormatSet)> {
        None
    }

    fn switch_vt(&mut self, _vt: i32) {}

    /// A client locked the pointer, or let it go.
    fn lock_pointer(&mut self, _locked: bool) {}
}
