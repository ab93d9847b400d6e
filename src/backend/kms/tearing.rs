//! Finds out whether the driver's async flips really tear, and stops asking for them if it keeps refusing.
//! <https://docs.kernel.org/gpu/drm-uapi.html#c.DRM_MODE_PAGE_FLIP_ASYNC>

use smithay::backend::allocator::Format;

/// Drivers refuse the async flip that changes a buffer's layout, so a few refusals mean nothing.
const MAX_REFUSALS: u32 = 4;

#[derive(Default)]
pub struct AsyncFlips {
    /// Since the last flip that tore, or the last change of format. i915 accepts the first async flip after an ordinary
    /// one whatever its buffer, so an accepted flip proves nothing.
    refusals: u32,
    format: Option<Format>,
    /// Whether the last accepted commit was async.
    pub was_last_async: bool,
}

impl AsyncFlips {
    pub fn are_accepted(&self) -> bool {
        self.refusals < MAX_REFUSALS
    }

    /// Notes the format of the next flip. Another format gets another chance.
    pub fn set_format(&mut self, format: Format) {
        if self.format.replace(format) != Some(format) {
            self.refusals = 0;
        }
    }

    pub fn refused(&mut self) {
        self.refusals += 1;
    }

    pub fn tore(&mut self) {
        self.refusals = 0;
    }
}
