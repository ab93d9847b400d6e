//! A small Vulkan app whose every call a test can steer.

#[path = "../../../src/layer/api.rs"]
pub mod api;
mod gpu;
mod queries;
mod swapchain;
#[path = "../../../src/layer/vulkan/types.rs"]
pub mod types;
mod window;

use std::ffi::{CStr, c_void};

use ash::{khr, vk};
pub use gpu::Gpu;
pub use queries::Record;
use rustix::time::{ClockId, clock_gettime};
pub use swapchain::{Extras, Options, Swapchain, present_together};
pub use window::{Desktop, Window};

pub const GOOGLE: &CStr = c"VK_GOOGLE_display_timing";
pub const ID: &CStr = c"VK_KHR_present_id";
pub const WAIT: &CStr = c"VK_KHR_present_wait";
pub const ID2: &CStr = c"VK_KHR_present_id2";
pub const WAIT2: &CStr = c"VK_KHR_present_wait2";
pub const TIMING: &CStr = c"VK_EXT_present_timing";
pub const CALIBRATION: &CStr = c"VK_KHR_calibrated_timestamps";
pub const LATEST_READY: &CStr = c"VK_KHR_present_mode_fifo_latest_ready";
pub const MAINTENANCE: &CStr = c"VK_EXT_swapchain_maintenance1";

/// The extensions that Debian 12's validation layer knows, and those that only a current one does.
pub const CLASSIC: &[&CStr] = &[GOOGLE, ID, WAIT, MAINTENANCE];
pub const NEWEST: &[&CStr] = &[ID2, WAIT2, TIMING, CALIBRATION, LATEST_READY, MAINTENANCE];

pub const MS: u64 = 1_000_000;
pub const HOUR: u64 = 3_600_000 * MS;
pub const FOREVER: u64 = u64::MAX;

pub fn now() -> u64 {
    let time = clock_gettime(ClockId::Monotonic);
    time.tv_sec as u64 * 1_000 * MS + time.tv_nsec as u64
}

/// Makes a Vulkan call, whose arguments the tests keep valid and the validation layer checks.
macro_rules! call {
    ($call:expr) => {{
        // SAFETY: see above.
        unsafe { $call }
    }};
}
pub(crate) use call;

/// Puts `structure` at the head of a chain.
fn link<T>(head: &mut *const c_void, structure: &mut T) {
    let base = std::ptr::from_mut(structure).cast::<vk::BaseInStructure>();
    call!((*base).p_next = head.cast());
    *head = base.cast();
}

/// A structure that is blank but for its type.
pub fn blank<T>(s_type: vk::StructureType) -> T {
    let mut structure: T = call!(std::mem::zeroed());
    call!((&raw mut structure).cast::<vk::StructureType>().write(s_type));
    structure
}

pub fn tagged<T: vk::TaggedStructure>() -> T {
    blank(T::STRUCTURE_TYPE)
}

pub struct App {
    pub entry: ash::Entry,
    pub instance: ash::Instance,
    pub surfaces: khr::surface::Instance,
    pub desktop: Desktop,
}

/// What a surface says of itself.
pub struct Capabilities {
    pub min_images: u32,
    pub compatible_modes: Vec<vk::PresentModeKHR>,
}

impl Default for App {
    fn default() -> Self {
        Self::with_extensions(&[])
    }
}

impl App {
    pub fn with_extensions(more: &[&CStr]) -> Self {
        let entry = call!(ash::Entry::load()).unwrap();
        let usual = [
            vk::KHR_SURFACE_NAME,
            vk::KHR_WAYLAND_SURFACE_NAME,
            vk::KHR_GET_SURFACE_CAPABILITIES2_NAME,
            vk::EXT_SURFACE_MAINTENANCE1_NAME,
        ];
        let offered = call!(entry.enumerate_instance_extension_properties(None)).unwrap();
        let is_offered = |name: &&&CStr| offered.iter().any(|it| it.extension_name_as_c_str() == Ok(name));
        let names: Vec<_> = usual.iter().chain(more).filter(is_offered).map(|name| name.as_ptr()).collect();
        let about =
            vk::ApplicationInfo::default().application_name(c"layer test").api_version(vk::API_VERSION_1_1);
        let info = vk::InstanceCreateInfo::default().application_info(&about).enabled_extension_names(&names);
        let instance = call!(entry.create_instance(&info, None)).unwrap();
        let surfaces = khr::surface::Instance::new(&entry, &instance);
        Self { entry, instance, surfaces, desktop: Desktop::connect() }
    }

    /// Lavapipe where there is a choice, so that every machine runs the same driver.
    pub fn physical(&self) -> vk::PhysicalDevice {
        let all = call!(self.instance.enumerate_physical_devices()).unwrap();
        let kind = |physical| call!(self.instance.get_physical_device_properties(physical)).device_type;
        all.into_iter().max_by_key(|&physical| kind(physical) == vk::PhysicalDeviceType::CPU).unwrap()
    }

    pub fn offers(&self, name: &CStr) -> bool {
        let offered = call!(self.instance.enumerate_device_extension_properties(self.physical())).unwrap();
        let count = offered.iter().filter(|it| it.extension_name_as_c_str() == Ok(name)).count();
        assert!(count < 2, "{name:?} is listed {count} times");
        count == 1
    }

    /// Asks about a surface in FIFO mode, with `more` at the end of the chain that is filled in.
    pub fn capabilities(&self, surface: vk::SurfaceKHR, more: *mut c_void) -> Capabilities {
        let mut mode = vk::SurfacePresentModeEXT::default().present_mode(vk::PresentModeKHR::FIFO);
        let info = vk::PhysicalDeviceSurfaceInfo2KHR::default().surface(surface).push_next(&mut mode);
        let mut modes = vec![vk::PresentModeKHR::default(); 8];
        let mut compatible = vk::SurfacePresentModeCompatibilityEXT::default().present_modes(&mut modes);
        compatible.p_next = more;
        let mut all =
            vk::SurfaceCapabilities2KHR { p_next: (&raw mut compatible).cast(), ..Default::default() };
        let query = khr::get_surface_capabilities2::Instance::new(&self.entry, &self.instance);
        call!(query.get_physical_device_surface_capabilities2(self.physical(), &info, &mut all)).unwrap();
        assert_eq!(
            (all.p_next, compatible.p_next),
            ((&raw mut compatible).cast(), more),
            "the chain changed"
        );
        let count = compatible.present_mode_count as usize;
        modes.truncate(count);
        Capabilities { min_images: all.surface_capabilities.min_image_count, compatible_modes: modes }
    }
}

impl Drop for App {
    fn drop(&mut self) {
        call!(self.instance.destroy_instance(None));
    }
}

/// Runs `test` on an app with one window and one swapchain.
pub fn with_swapchain<T>(
    extensions: &[&'static CStr],
    options: Options,
    test: impl FnOnce(&Swapchain) -> T,
) -> T {
    let app = App::default();
    let window = app.window();
    let gpu = Gpu::new(&app, extensions);
    test(&Swapchain::new(&gpu, window.surface, options))
}
