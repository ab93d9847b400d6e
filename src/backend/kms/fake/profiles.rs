//! How each driver behaves. The names of functions are those of Linux 6.12 and 7.2, and of NVIDIA's open kernel modules
//! 525 to 595.

use smithay::backend::allocator::Modifier;

/// When the event of an ordinary flip comes, and what it carries.
#[derive(Clone, Copy, PartialEq)]
pub enum FlipEvents {
    /// A timer stands in for the vblank, and the event has that timer's time.
    Timer,
    /// The event is sent when the blanking starts, with the time of the first pixel out, which lies in the future
    /// (`drm_crtc_vblank_helper_get_vblank_timestamp`, `i915_get_crtc_scanoutpos`, `dm_pflip_high_irq`).
    AtBlanking,
    /// There is no vblank counter, so the event has sequence 0 and the time at which a worker sent it
    /// (`drm_crtc_send_vblank_event` on a device without vblanks).
    Uncounted,
}

/// What a driver does with an async flip. All refuse one that changes another plane (`drm_atomic_set_property`).
#[derive(Clone, Copy, PartialEq)]
pub enum AsyncRule {
    Unsupported,
    /// The first after an ordinary flip is accepted and waits for the vblank (`intel_plane_do_async_flip`). A later one
    /// is refused if it changes the layout, or if its modifier is not one of these (`intel_async_flip_check_hw`,
    /// `tgl_plane_can_async_flip`).
    FirstWaits(&'static [Modifier]),
    /// It is refused if it changes the format or the modifier (`amdgpu_dm_atomic_check`).
    SameLayout,
    /// It is always accepted, but under variable refresh the first does not tear (`nvApplyVrrBaseFlipOverrides`).
    FirstWaitsUnderVrr,
}

#[derive(Clone, Copy)]
pub struct Profile {
    pub name: &'static str,
    pub driver: &'static str,
    pub events: FlipEvents,
    pub async_rule: AsyncRule,
    /// Whether the plane has `IN_FORMATS_ASYNC`.
    pub lists_async_formats: bool,
    pub has_vrr: bool,
    /// Low-frame-rate compensation (`apply_below_the_range`, `mod_freesync_handle_v_update`).
    pub compensates_low_rates: bool,
    /// A commit that sets `IN_FENCE_FD` fails with `EPERM` before release 560 (`nvidia-drm-crtc.c`).
    pub refuses_fences: bool,
    /// A cursor's framebuffer must be a square of this size.
    pub cursor_side: i32,
    pub has_overlay: bool,
}

/// The device of the QEMU rig.
pub const VIRTIO: Profile = Profile {
    name: "virtio",
    driver: "virtio_gpu",
    events: FlipEvents::Timer,
    async_rule: AsyncRule::Unsupported,
    lists_async_formats: false,
    has_vrr: false,
    compensates_low_rates: false,
    refuses_fences: false,
    cursor_side: 64,
    has_overlay: false,
};

/// Tiger Lake and later, on a current kernel. For the cursor, see `i9xx_check_cursor`.
pub const I915: Profile = Profile {
    name: "i915",
    driver: "i915",
    events: FlipEvents::AtBlanking,
    async_rule: AsyncRule::FirstWaits(&[
        Modifier::Linear,
        Modifier::I915_x_tiled,
        Modifier::I915_y_tiled,
        Modifier::I915_y_tiled_gen12_rc_ccs,
    ]),
    lists_async_formats: true,
    has_vrr: true,
    cursor_side: 256,
    has_overlay: true,
    ..VIRTIO
};

/// Ice Lake on Linux 6.12, which tears neither linear nor compressed buffers, and does not say so.
pub const I915_BEFORE_GEN_12: Profile = Profile {
    name: "i915 before gen 12",
    async_rule: AsyncRule::FirstWaits(&[Modifier::I915_x_tiled, Modifier::I915_y_tiled]),
    lists_async_formats: false,
    ..I915
};

/// For the cursor, see `dm_check_cursor_fb`.
pub const AMDGPU: Profile = Profile {
    name: "amdgpu",
    driver: "amdgpu",
    async_rule: AsyncRule::SameLayout,
    lists_async_formats: false,
    compensates_low_rates: true,
    ..I915
};

/// With `modeset=1`.
pub const NVIDIA: Profile = Profile {
    name: "nvidia-drm",
    driver: "nvidia-drm",
    events: FlipEvents::Uncounted,
    async_rule: AsyncRule::FirstWaitsUnderVrr,
    lists_async_formats: false,
    refuses_fences: true,
    ..I915
};

pub const HARDWARE: [Profile; 4] = [I915, I915_BEFORE_GEN_12, AMDGPU, NVIDIA];
pub const PROFILES: [Profile; 5] = [VIRTIO, I915, I915_BEFORE_GEN_12, AMDGPU, NVIDIA];

impl Profile {
    pub fn has_counter(&self) -> bool {
        self.events != FlipEvents::Uncounted
    }

    pub fn async_modifiers(&self) -> &'static [Modifier] {
        if let AsyncRule::FirstWaits(modifiers) = self.async_rule { modifiers } else { &[] }
    }

    pub fn can_tear(&self) -> bool {
        self.async_rule != AsyncRule::Unsupported
    }
}
