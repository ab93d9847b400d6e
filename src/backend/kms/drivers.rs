//! What differs between kernel drivers and cannot be asked of them.

use smithay::reexports::drm::DriverCapability;

use super::card::Card;
use super::flipper::Driver;
use super::modes::Mode;
use crate::timing::Span;

/// These make vblanks with a timer, so a flip is in time until the very timestamp.
const TIMER_DRIVERS: [&str; 6] = ["virtio_gpu", "bochs-drm", "vkms", "qxl", "cirrus-qemu", "hyperv_drm"];
const NVIDIA: &str = "nvidia-drm";
/// For the kernel's worker to pick a commit up.
pub const PICK_UP: Span = Span::from_micros(50);
/// For it to program real hardware. i915 alone keeps 100 µs clear of each vblank.
const PROGRAMMING: Span = Span::from_micros(250);

impl Card {
    pub(super) fn habits(&self, mode: Mode) -> Driver {
        let is_hardware = !TIMER_DRIVERS.contains(&&*self.driver);
        Driver {
            guard: PICK_UP + if is_hardware { PROGRAMMING + mode.blanking() } else { Span::ZERO },
            can_tear: self.has(DriverCapability::AtomicASyncPageFlip),
            always_waits: self.driver == NVIDIA,
        }
    }

    /// NVIDIA's driver has IN_FENCE_FD, but several of its releases refuse any commit that sets it.
    pub(super) fn honours_fences(&self) -> bool {
        self.driver != NVIDIA
    }
}
