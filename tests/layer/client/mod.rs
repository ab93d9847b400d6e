//! A small Vulkan client library that lets a test choose the arguments of every call.

#[path = "../../../src/layer/api.rs"]
pub mod api;
mod gpu;
mod present;
mod queries;
mod swapchain;
#[path = "../../../src/layer/vulkan/types.rs"]
pub mod types;
mod window;

use std::ffi::{CStr, c_void};

use ash::{khr, vk};
pub use gpu::Gpu;
pub use present::{PresentArgs, present_together};
pub use queries::{DisplayTimingRecord, PresentTimingRecord, RefreshTiming};
use rustix::time::{ClockId, clock_gettime};
pub use swapchain::{IMAGE_SIZE, Swapchain, SwapchainOptions};
pub use window::{WaylandClient, Window};

pub const DISPLAY_TIMING: &CStr = c"VK_GOOGLE_display_timing";
pub const PRESENT_ID: &CStr = c"VK_KHR_present_id";
pub const PRESENT_WAIT: &CStr = c"VK_KHR_present_wait";
pub const PRESENT_ID2: &CStr = c"VK_KHR_present_id2";
pub const PRESENT_WAIT2: &CStr = c"VK_KHR_present_wait2";
pub const PRESENT_TIMING: &CStr = c"VK_EXT_present_timing";
pub const CALIBRATED_TIMESTAMPS: &CStr = c"VK_KHR_calibrated_timestamps";
pub const FIFO_LATEST_READY: &CStr = c"VK_KHR_present_mode_fifo_latest_ready";
pub const ANTI_LAG: &CStr = c"VK_AMD_anti_lag";
pub const SWAPCHAIN_MAINTENANCE: &CStr = c"VK_EXT_swapchain_maintenance1";

/// Extensions that Debian 12's validation layer knows.
pub const OLD_EXTENSIONS: &[&CStr] = &[DISPLAY_TIMING, PRESENT_ID, PRESENT_WAIT, SWAPCHAIN_MAINTENANCE];
/// Extensions of which most are known only to a current validation layer.
pub const NEW_EXTENSIONS: &[&CStr] = &[
    PRESENT_ID2,
    PRESENT_WAIT2,
    PRESENT_TIMING,
    CALIBRATED_TIMESTAMPS,
    FIFO_LATEST_READY,
    SWAPCHAIN_MAINTENANCE,
];

// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkPresentStageFlagBitsEXT.html>
pub const QUEUE_OPERATIONS_END: u32 = 1;
pub const REQUEST_DEQUEUED: u32 = 2;
pub const FIRST_PIXEL_OUT: u32 = 4;
/// Every present stage that the layer offers.
pub const ALL_STAGES: u32 = QUEUE_OPERATIONS_END | REQUEST_DEQUEUED | FIRST_PIXEL_OUT;

// Times are in nanoseconds, as in Vulkan.
pub const MS: u64 = 1_000_000;
pub const HOUR: u64 = 3_600_000 * MS;
pub const NO_TIMEOUT: u64 = u64::MAX;

/// Nanoseconds on `CLOCK_MONOTONIC`.
pub fn now() -> u64 {
    let time = clock_gettime(ClockId::Monotonic);
    time.tv_sec as u64 * 1_000 * MS + time.tv_nsec as u64
}

/// Makes a Vulkan or other C call, or accesses the memory that one uses.
macro_rules! ffi {
    ($call:expr) => {{
        // SAFETY: the tests keep the arguments valid, and the validation layer checks those of Vulkan calls.
        unsafe { $call }
    }};
}
pub(crate) use ffi;

/// Puts `structure` at the head of a `pNext` chain.
fn push_front<T>(head: &mut *const c_void, structure: &mut T) {
    let base = std::ptr::from_mut(structure).cast::<vk::BaseInStructure>();
    ffi!((*base).p_next = head.cast());
    *head = base.cast();
}

/// A Vulkan structure that is all zeros except for its `sType`.
pub fn zeroed_with_type<T>(s_type: vk::StructureType) -> T {
    let mut structure: T = ffi!(std::mem::zeroed());
    ffi!((&raw mut structure).cast::<vk::StructureType>().write(s_type));
    structure
}

/// As [`zeroed_with_type`], for a structure that declares its `sType`.
pub fn zeroed<T: vk::TaggedStructure>() -> T {
    zeroed_with_type(T::STRUCTURE_TYPE)
}

/// Makes [`App::window`] an X11 window, so that any scenario can run on X11.
pub const USE_X11: &str = "LAYER_TEST_X11";

fn uses_x11() -> bool {
    std::env::var_os(USE_X11).is_some()
}

/// A Vulkan instance and a Wayland connection.
pub struct App {
    pub entry: ash::Entry,
    pub instance: ash::Instance,
    pub surface_ext: khr::surface::Instance,
    pub wayland: std::sync::LazyLock<WaylandClient>,
}

/// What a surface supports in FIFO mode.
pub struct SurfaceCapabilities {
    pub min_images: u32,
    pub compatible_modes: Vec<vk::PresentModeKHR>,
}

impl Default for App {
    fn default() -> Self {
        Self::with_extensions(&[])
    }
}

impl App {
    /// Enables `extra` and the Wayland surface extensions, leaving out any that the loader lacks.
    pub fn with_extensions(extra: &[&CStr]) -> Self {
        Self::with_version(vk::API_VERSION_1_1, extra)
    }

    pub fn with_version(api_version: u32, extra: &[&CStr]) -> Self {
        let entry = ffi!(ash::Entry::load()).unwrap();
        let usual = [
            vk::KHR_SURFACE_NAME,
            if uses_x11() { vk::KHR_XCB_SURFACE_NAME } else { vk::KHR_WAYLAND_SURFACE_NAME },
            vk::KHR_GET_SURFACE_CAPABILITIES2_NAME,
            vk::EXT_SURFACE_MAINTENANCE1_NAME,
        ];
        let offered = ffi!(entry.enumerate_instance_extension_properties(None)).unwrap();
        let is_offered = |name: &&&CStr| offered.iter().any(|it| it.extension_name_as_c_str() == Ok(name));
        let names: Vec<_> = usual.iter().chain(extra).filter(is_offered).map(|name| name.as_ptr()).collect();
        let app_info =
            vk::ApplicationInfo::default().application_name(c"layer test").api_version(api_version);
        let info =
            vk::InstanceCreateInfo::default().application_info(&app_info).enabled_extension_names(&names);
        let instance = ffi!(entry.create_instance(&info, None)).unwrap();
        let surface_ext = khr::surface::Instance::new(&entry, &instance);
        Self { entry, instance, surface_ext, wayland: std::sync::LazyLock::new(WaylandClient::connect) }
    }

    /// Lavapipe where there is a choice, so that every machine runs the same driver.
    pub fn physical_device(&self) -> vk::PhysicalDevice {
        let devices = ffi!(self.instance.enumerate_physical_devices()).unwrap();
        let kind = |device| ffi!(self.instance.get_physical_device_properties(device)).device_type;
        devices.into_iter().max_by_key(|&device| kind(device) == vk::PhysicalDeviceType::CPU).unwrap()
    }

    pub fn supports_extension(&self, name: &CStr) -> bool {
        let offered =
            ffi!(self.instance.enumerate_device_extension_properties(self.physical_device())).unwrap();
        let count = offered.iter().filter(|it| it.extension_name_as_c_str() == Ok(name)).count();
        assert!(count < 2, "{name:?} is listed {count} times");
        count == 1
    }

    pub fn present_modes(&self, surface: vk::SurfaceKHR) -> Vec<vk::PresentModeKHR> {
        ffi!(self.surface_ext.get_physical_device_surface_present_modes(self.physical_device(), surface))
            .unwrap()
    }

    /// Calls `vkGetPhysicalDeviceSurfaceCapabilitiesKHR`.
    pub fn capabilities(
        &self,
        surface: vk::SurfaceKHR,
    ) -> ash::prelude::VkResult<vk::SurfaceCapabilitiesKHR> {
        ffi!(self.surface_ext.get_physical_device_surface_capabilities(self.physical_device(), surface))
    }

    /// Calls `vkGetPhysicalDeviceSurfaceCapabilities2KHR` for FIFO mode, with `tail` at the end of the output chain.
    pub fn capabilities2(&self, surface: vk::SurfaceKHR, tail: *mut c_void) -> SurfaceCapabilities {
        let mut mode = vk::SurfacePresentModeEXT::default().present_mode(vk::PresentModeKHR::FIFO);
        let info = vk::PhysicalDeviceSurfaceInfo2KHR::default().surface(surface).push_next(&mut mode);
        let mut modes = vec![vk::PresentModeKHR::default(); 8];
        let mut compatible = vk::SurfacePresentModeCompatibilityEXT::default().present_modes(&mut modes);
        compatible.p_next = tail;
        let mut head =
            vk::SurfaceCapabilities2KHR { p_next: (&raw mut compatible).cast(), ..Default::default() };
        let extension = khr::get_surface_capabilities2::Instance::new(&self.entry, &self.instance);
        ffi!(extension.get_physical_device_surface_capabilities2(self.physical_device(), &info, &mut head))
            .unwrap();
        assert_eq!(head.p_next, (&raw mut compatible).cast(), "the chain changed");
        assert_eq!(compatible.p_next, tail, "the chain changed");
        let count = compatible.present_mode_count as usize;
        modes.truncate(count);
        SurfaceCapabilities { min_images: head.surface_capabilities.min_image_count, compatible_modes: modes }
    }
}

impl Drop for App {
    fn drop(&mut self) {
        ffi!(self.instance.destroy_instance(None));
    }
}

/// Runs `test` on an app with one window and one swapchain.
pub fn with_swapchain<T>(
    extensions: &[&'static CStr],
    options: SwapchainOptions,
    test: impl FnOnce(&Swapchain) -> T,
) -> T {
    let app = App::default();
    let window = app.window();
    let gpu = Gpu::new(&app, extensions);
    test(&Swapchain::new(&gpu, window.surface, options))
}
