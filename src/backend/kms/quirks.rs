//! Differences between kernel drivers that cannot be queried, and so are looked up by the driver's name.

use smithay::reexports::drm::DriverCapability;

use super::card::Card;
use super::flipper::DriverQuirks;
use super::modes::DrmMode;
use crate::timing::Span;

/// These drivers generate vblanks with a timer, so a flip is in time right up to the vblank's timestamp.
const TIMER_VBLANK_DRIVERS: [&str; 6] =
    ["virtio_gpu", "bochs-drm", "vkms", "qxl", "cirrus-qemu", "hyperv_drm"];
const NVIDIA: &str = "nvidia-drm";
/// How long the kernel's commit worker takes to pick up a non-blocking commit.
pub const COMMIT_WORKER_DELAY: Span = Span::from_micros(50);
/// How long the driver takes to program real hardware. i915 alone avoids the 100 µs before each vblank.
const HARDWARE_PROGRAMMING_TIME: Span = Span::from_micros(250);

impl Card {
    pub(super) fn quirks(&self, mode: DrmMode) -> DriverQuirks {
        let is_hardware = !TIMER_VBLANK_DRIVERS.contains(&&*self.driver);
        DriverQuirks {
            // A timestamp marks the first pixel out, but hardware latches a flip before the blanking.
            // https://docs.kernel.org/gpu/drm-kms.html#vertical-blanking
            guard: COMMIT_WORKER_DELAY
                + if is_hardware { HARDWARE_PROGRAMMING_TIME + mode.blanking() } else { Span::ZERO },
            can_tear: self.has_capability(DriverCapability::AtomicASyncPageFlip),
            waits_for_vblank: self.driver == NVIDIA,
        }
    }

    /// NVIDIA's driver has IN_FENCE_FD, but several of its releases refuse any commit that sets it.
    pub(super) fn has_working_in_fence(&self) -> bool {
        self.driver != NVIDIA
    }
}
