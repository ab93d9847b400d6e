//! Puts the cursor and the HUD on planes of their own, so that the window below them can still be scanned out.
//! <https://docs.kernel.org/gpu/drm-kms.html#plane-abstraction>

use super::device::{FlipDevice, PlaneChanges, PlaneState, UpperPlane};
use crate::render::{ElementKind, Point, Rect, SceneElement, Size};
use crate::timing::{Span, Time};

/// From the bottom up.
const PLANES: [UpperPlane; 2] = [UpperPlane::Overlay, UpperPlane::Cursor];
/// A flip that changes an upper plane cannot tear, so none is used for this long after a request to tear.
const TEARING_HOLD: Span = Span::from_millis(1_000);
/// Enough for every buffer of a swapchain, with and without each plane.
const MAX_TESTED: usize = 32;

/// A picture that has been copied into one of a plane's two buffers.
#[derive(Clone, Copy, PartialEq)]
struct Copied {
    version: u64,
    index: usize,
    state: PlaneState,
}

/// The primary framebuffer and the size of each upper plane.
type Layout = (u32, [Option<Size>; 2]);

pub struct Planes {
    bounds: Rect,
    /// What the display shows, what the next flip will show, and what was last copied. In the order of `PLANES`.
    current: [Option<Copied>; 2],
    next: [Option<Copied>; 2],
    last_copied: [Option<Copied>; 2],
    /// The results of test-only commits, which take too long to repeat for every frame.
    tested: Vec<(Layout, bool)>,
    tearing_until: Time,
    has_lost_flip: bool,
    /// The planes that a lost flip may have turned on.
    may_be_on: [bool; 2],
}

impl Planes {
    pub fn new(size: Size) -> Self {
        Self {
            bounds: Rect::from_size(size),
            current: [None; 2],
            next: [None; 2],
            last_copied: [None; 2],
            tested: Vec::new(),
            tearing_until: Time::ZERO,
            has_lost_flip: false,
            may_be_on: [false; 2],
        }
    }

    /// Turns every upper plane off with the next flip.
    pub fn clear(&mut self) {
        self.next = [None; 2];
    }

    /// Prepares `overlays`, from the bottom up, to be shown above `framebuffer` by the next flip. The error says why
    /// they must be composed.
    pub fn assign(
        &mut self,
        device: &mut impl FlipDevice,
        framebuffer: u32,
        overlays: &[&SceneElement],
        now: Time,
    ) -> Result<(), &'static str> {
        self.clear();
        let is_cursor = |element: &SceneElement| matches!(element.kind, ElementKind::Cursor { .. });
        let elements = match *overlays {
            [] => return Ok(()),
            _ if self.has_lost_flip => return Err("the driver failed a flip that used its planes"),
            _ if now < self.tearing_until => return Err("a flip that changes another plane cannot tear"),
            [only] if is_cursor(only) && device.has_plane(UpperPlane::Cursor) => [None, Some(only)],
            [only] => [Some(only), None],
            [below, above] if is_cursor(above) => [Some(below), Some(above)],
            _ => return Err("there are more overlays than planes"),
        };
        let mut next = [None; 2];
        for (slot, element) in elements.into_iter().enumerate() {
            next[slot] = element.map(|element| self.copy(device, slot, element)).transpose()?;
        }
        if !self.test(device, framebuffer, next) {
            return Err("the driver refuses the planes together");
        }
        self.next = next;
        Ok(())
    }

    /// Copies a changed picture into the buffer that is not on screen.
    fn copy(
        &mut self,
        device: &mut impl FlipDevice,
        slot: usize,
        element: &SceneElement,
    ) -> Result<Copied, &'static str> {
        let plane = PLANES[slot];
        if !device.has_plane(plane) {
            return Err(match plane {
                UpperPlane::Overlay => "the display has no usable overlay plane",
                UpperPlane::Cursor => "the display has no cursor plane",
            });
        }
        let version = element.version();
        let earlier = [self.current[slot], self.last_copied[slot]]
            .into_iter()
            .flatten()
            .find(|it| it.version == version);
        let (index, framebuffer, size) = match earlier {
            Some(Copied { index, state, .. }) => (index, state.framebuffer, state.rect.size),
            None => {
                self.last_copied[slot] = None;
                let index = self.current[slot].map_or(0, |current| 1 - current.index);
                let buffer = device
                    .plane_buffer(plane, index, element.rect.size)
                    .ok_or("a picture is too large for its plane")?;
                if !element.copy_pixels(buffer.bytes, buffer.stride) {
                    return Err("only an unscaled picture in shared memory is copied to a plane");
                }
                (index, buffer.framebuffer, buffer.size)
            }
        };
        let hotspot =
            if let ElementKind::Cursor { hotspot } = element.kind { hotspot } else { Point::default() };
        let copied = Copied {
            version,
            index,
            state: PlaneState { framebuffer, rect: Rect::new(element.rect.loc, size), hotspot },
        };
        self.last_copied[slot] = Some(copied);
        Ok(copied)
    }

    fn test(&mut self, device: &mut impl FlipDevice, framebuffer: u32, next: [Option<Copied>; 2]) -> bool {
        let layout = (framebuffer, next.map(|copied| Some(copied?.state.rect.size)));
        // Drivers have rules of their own for a plane that crosses the screen's edge, so each such position is tested.
        let is_inside = next.iter().flatten().all(|copied| self.bounds.contains_rect(copied.state.rect));
        if let Some(&(_, is_accepted)) = self.tested.iter().find(|(tested, _)| is_inside && *tested == layout)
        {
            return is_accepted;
        }
        let is_accepted = device.test(framebuffer, &self.changes_to(next));
        if is_inside {
            self.tested.truncate(MAX_TESTED - 1);
            self.tested.insert(0, (layout, is_accepted));
        }
        is_accepted
    }

    /// What the next flip must change. A plane that stays as it is goes unnamed, as naming it costs the driver work.
    pub fn changes(&self) -> PlaneChanges {
        self.changes_to(self.next)
    }

    fn changes_to(&self, next: [Option<Copied>; 2]) -> PlaneChanges {
        let changed =
            (0..PLANES.len()).filter(|&slot| next[slot] != self.current[slot] || self.may_be_on[slot]);
        changed.map(|slot| (PLANES[slot], next[slot].map(|copied| copied.state))).collect()
    }

    pub fn tearing_requested(&mut self, now: Time) {
        self.tearing_until = now + TEARING_HOLD;
    }

    pub fn flipped(&mut self) {
        self.current = self.next;
        self.may_be_on = [false; 2];
    }

    /// Returns whether the flip used a plane. If so, none is used again.
    pub fn flip_lost(&mut self) -> bool {
        let used_plane = self.next.iter().any(Option::is_some);
        if used_plane {
            self.has_lost_flip = true;
            self.may_be_on = self.next.map(|copied| copied.is_some());
        }
        used_plane
    }
}
