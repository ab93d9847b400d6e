//! Differences between kernel drivers that cannot be queried, and so are looked up by the driver's name.

use smithay::backend::allocator::Modifier;
use smithay::backend::allocator::format::FormatSet;

use super::device::UpperPlane;
use crate::timing::Span;

/// These drivers generate vblanks with a timer, so a flip is in time right up to the vblank's timestamp.
const TIMER_VBLANK_DRIVERS: [&str; 6] =
    ["virtio_gpu", "bochs-drm", "vkms", "qxl", "cirrus-qemu", "hyperv_drm"];
pub const NVIDIA: &str = "nvidia-drm";
/// How long the kernel's commit worker takes to pick up a non-blocking commit.
pub const COMMIT_WORKER_DELAY: Span = Span::from_micros(50);
/// How long the driver takes to program real hardware. i915 alone avoids the 100 µs before each vblank.
const HARDWARE_PROGRAMMING_TIME: Span = Span::from_micros(250);
/// `I915_FORMAT_MOD_4_TILED`.
const INTEL_4_TILED: u64 = 0x0100_0000_0000_0009;

/// How a driver is known to behave, before any flip has been observed.
#[derive(Clone, Copy)]
pub struct DriverQuirks {
    /// How long before a vblank's timestamp a flip must be committed.
    pub guard: Span,
    pub can_tear: bool,
    /// The driver's flips wait for the real vblank even when it has no vblank counter.
    pub waits_for_vblank: bool,
    /// NVIDIA's driver has `IN_FENCE_FD`, but its releases before 560 refuse any commit that sets it.
    pub refuses_in_fence: bool,
    /// Under variable refresh, an async flip that follows an ordinary one does not tear, and its event does not show
    /// that. See `nvApplyVrrBaseFlipOverrides` in NVIDIA's `nvkms-vrr.c`.
    pub delays_first_async_flip_under_vrr: bool,
}

impl DriverQuirks {
    /// `blanking` is the mode's, and `can_tear` is `DRM_CAP_ATOMIC_ASYNC_PAGE_FLIP`.
    pub fn of(driver: &str, blanking: Span, can_tear: bool) -> Self {
        let is_hardware = !TIMER_VBLANK_DRIVERS.contains(&driver);
        let is_nvidia = driver == NVIDIA;
        Self {
            // A timestamp marks the first pixel out, but hardware latches a flip before the blanking.
            // https://docs.kernel.org/gpu/drm-kms.html#vertical-blanking
            guard: COMMIT_WORKER_DELAY
                + if is_hardware { HARDWARE_PROGRAMMING_TIME + blanking } else { Span::ZERO },
            can_tear,
            waits_for_vblank: is_nvidia,
            refuses_in_fence: is_nvidia,
            delays_first_async_flip_under_vrr: is_nvidia,
        }
    }
}

/// Using an overlay plane is reported to break NVIDIA's display, although the test-only commit succeeds.
/// <https://github.com/Smithay/smithay/blob/v0.7.0/anvil/src/udev.rs>
pub fn may_use_plane(driver: &str, plane: UpperPlane) -> bool {
    driver != NVIDIA || plane == UpperPlane::Cursor
}

/// Those of a plane's `formats` that an async flip can show, if that is not all of them. `listed` is the plane's
/// `IN_FORMATS_ASYNC`.
///
/// Without that property, Intel's drivers take only uncompressed tiled buffers on every generation. See
/// `intel_async_flip_check_hw` in Linux 6.12's `intel_display.c`.
/// <https://docs.kernel.org/gpu/drm-kms.html#standard-plane-properties>
pub fn async_flip_formats(driver: &str, formats: &FormatSet, listed: Option<FormatSet>) -> Option<FormatSet> {
    let tiled = [Modifier::I915_x_tiled, Modifier::I915_y_tiled, INTEL_4_TILED.into()];
    let allowed = formats.iter().copied().filter(|format| match &listed {
        Some(listed) => listed.contains(format),
        None => !["i915", "xe"].contains(&driver) || tiled.contains(&format.modifier),
    });
    let allowed: FormatSet = allowed.collect();
    let explicit_count =
        |set: &FormatSet| set.iter().filter(|format| format.modifier != Modifier::Invalid).count();
    (explicit_count(&allowed) < explicit_count(formats)).then_some(allowed)
}
