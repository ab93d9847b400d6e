//! The layer's side of each Vulkan object, and the next layer's functions.

use std::collections::BTreeMap;
use std::ffi::CStr;
use std::mem;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};

use ash::prelude::VkResult;
use ash::vk::{self, Handle};
use wayland_client::protocol::wl_surface::WlSurface;

use super::extensions::Extensions;
use super::types;
use crate::layer::link::Link;
use crate::layer::lock;
use crate::layer::logic::SwapchainKey;

/// Declares a table of functions, each found under the first of its names that the next layer knows.
macro_rules! functions {
    ($table:ident { $($field:ident: $type:ty = $($name:literal)|+,)* }) => {
        pub struct $table { $(pub $field: Option<$type>,)* }

        impl $table {
            /// # Safety
            /// `find` returns the Vulkan command of that name, or nothing.
            pub unsafe fn load(find: impl Fn(&CStr) -> vk::PFN_vkVoidFunction) -> Self {
                Self {$(
                    $field: [$($name),+].into_iter().find_map(&find).map(|found| {
                        // SAFETY: this is the type of the command with these names.
                        unsafe { mem::transmute::<unsafe extern "system" fn(), $type>(found) }
                    }),
                )*}
            }
        }
    };
}

functions!(InstanceFunctions {
    destroy: vk::PFN_vkDestroyInstance = c"vkDestroyInstance",
    device_extensions: vk::PFN_vkEnumerateDeviceExtensionProperties = c"vkEnumerateDeviceExtensionProperties",
    features2: vk::PFN_vkGetPhysicalDeviceFeatures2 =
        c"vkGetPhysicalDeviceFeatures2KHR" | c"vkGetPhysicalDeviceFeatures2",
    time_domains_khr: vk::PFN_vkGetPhysicalDeviceCalibrateableTimeDomainsKHR =
        c"vkGetPhysicalDeviceCalibrateableTimeDomainsKHR",
    time_domains_ext: vk::PFN_vkGetPhysicalDeviceCalibrateableTimeDomainsKHR =
        c"vkGetPhysicalDeviceCalibrateableTimeDomainsEXT",
    create_wayland_surface: vk::PFN_vkCreateWaylandSurfaceKHR = c"vkCreateWaylandSurfaceKHR",
    create_xcb_surface: vk::PFN_vkCreateXcbSurfaceKHR = c"vkCreateXcbSurfaceKHR",
    create_xlib_surface: vk::PFN_vkCreateXlibSurfaceKHR = c"vkCreateXlibSurfaceKHR",
    destroy_surface: vk::PFN_vkDestroySurfaceKHR = c"vkDestroySurfaceKHR",
    capabilities: vk::PFN_vkGetPhysicalDeviceSurfaceCapabilitiesKHR =
        c"vkGetPhysicalDeviceSurfaceCapabilitiesKHR",
    capabilities2: vk::PFN_vkGetPhysicalDeviceSurfaceCapabilities2KHR =
        c"vkGetPhysicalDeviceSurfaceCapabilities2KHR",
    present_modes: vk::PFN_vkGetPhysicalDeviceSurfacePresentModesKHR =
        c"vkGetPhysicalDeviceSurfacePresentModesKHR",
});

functions!(DeviceFunctions {
    destroy: vk::PFN_vkDestroyDevice = c"vkDestroyDevice",
    wait_idle: vk::PFN_vkDeviceWaitIdle = c"vkDeviceWaitIdle",
    get_queue: vk::PFN_vkGetDeviceQueue = c"vkGetDeviceQueue",
    submit: vk::PFN_vkQueueSubmit = c"vkQueueSubmit",
    submit2: vk::PFN_vkQueueSubmit2 = c"vkQueueSubmit2KHR" | c"vkQueueSubmit2",
    bind_sparse: vk::PFN_vkQueueBindSparse = c"vkQueueBindSparse",
    queue_wait_idle: vk::PFN_vkQueueWaitIdle = c"vkQueueWaitIdle",
    create_swapchain: vk::PFN_vkCreateSwapchainKHR = c"vkCreateSwapchainKHR",
    destroy_swapchain: vk::PFN_vkDestroySwapchainKHR = c"vkDestroySwapchainKHR",
    acquire: vk::PFN_vkAcquireNextImageKHR = c"vkAcquireNextImageKHR",
    acquire2: vk::PFN_vkAcquireNextImage2KHR = c"vkAcquireNextImage2KHR",
    release: vk::PFN_vkReleaseSwapchainImagesEXT = c"vkReleaseSwapchainImagesKHR" | c"vkReleaseSwapchainImagesEXT",
    present: vk::PFN_vkQueuePresentKHR = c"vkQueuePresentKHR",
    refresh_cycle: vk::PFN_vkGetRefreshCycleDurationGOOGLE = c"vkGetRefreshCycleDurationGOOGLE",
    google_timing: vk::PFN_vkGetPastPresentationTimingGOOGLE = c"vkGetPastPresentationTimingGOOGLE",
    wait: vk::PFN_vkWaitForPresentKHR = c"vkWaitForPresentKHR",
    wait2: types::WaitForPresent2 = c"vkWaitForPresent2KHR",
    set_queue_size: types::SetTimingQueueSize = c"vkSetSwapchainPresentTimingQueueSizeEXT",
    timing_properties: types::GetProperties<types::TimingProperties> = c"vkGetSwapchainTimingPropertiesEXT",
    time_domains: types::GetProperties<types::TimeDomainProperties> = c"vkGetSwapchainTimeDomainPropertiesEXT",
    past_timing: types::GetPastTiming = c"vkGetPastPresentationTimingEXT",
    calibrate_khr: vk::PFN_vkGetCalibratedTimestampsKHR = c"vkGetCalibratedTimestampsKHR",
    calibrate_ext: vk::PFN_vkGetCalibratedTimestampsKHR = c"vkGetCalibratedTimestampsEXT",
});

/// Shared values by handle. The lock is never held during a call.
pub struct Table<K, V>(Mutex<BTreeMap<K, Arc<V>>>);

impl<K: Ord, V> Table<K, V> {
    pub const fn new() -> Self {
        Self(Mutex::new(BTreeMap::new()))
    }

    pub fn insert(&self, key: K, value: V) {
        lock(&self.0).insert(key, Arc::new(value));
    }

    pub fn get(&self, key: K) -> Option<Arc<V>> {
        lock(&self.0).get(&key).cloned()
    }

    pub fn remove(&self, key: K) -> Option<Arc<V>> {
        lock(&self.0).remove(&key)
    }

    pub fn values(&self) -> Vec<Arc<V>> {
        lock(&self.0).values().cloned().collect()
    }
}

/// A handle that starts with the loader's dispatch pointer, which its children share.
pub trait Dispatchable: Handle + Copy {
    fn key(self) -> usize {
        // SAFETY: the loader gives layers only live handles, or null, and puts that pointer first in them.
        unsafe { (self.as_raw() as *const usize).as_ref() }.copied().unwrap_or(0)
    }
}

impl Dispatchable for vk::Instance {}
impl Dispatchable for vk::PhysicalDevice {}
impl Dispatchable for vk::Device {}
impl Dispatchable for vk::Queue {}

pub static INSTANCES: Table<usize, Instance> = Table::new();
pub static DEVICES: Table<usize, Device> = Table::new();

pub struct Instance {
    pub handle: vk::Instance,
    pub next: InstanceFunctions,
    pub next_proc_addr: vk::PFN_vkGetInstanceProcAddr,
    pub next_physical_proc_addr: Option<types::GetPhysicalDeviceProcAddr>,
    /// Whether the app can make Wayland surfaces and its compositor is flipscope.
    pub active: bool,
    pub app: String,
    /// Only flipscope's.
    pub surfaces: Table<vk::SurfaceKHR, Surface>,
    pub has_foreign_surface: AtomicBool,
    pub offers_extensions: OnceLock<bool>,
    pub native: Table<vk::PhysicalDevice, Extensions>,
}

impl Instance {
    pub fn of(handle: impl Dispatchable) -> VkResult<Arc<Self>> {
        INSTANCES.get(handle.key()).ok_or(vk::Result::ERROR_INITIALIZATION_FAILED)
    }
}

pub struct Surface {
    /// The address of the app's `wl_display`, whose surfaces share a link.
    pub display: usize,
    pub link: Arc<Link>,
    pub wayland: WlSurface,
}

pub struct Device {
    pub physical: vk::PhysicalDevice,
    pub instance: Arc<Instance>,
    pub next: DeviceFunctions,
    pub next_proc_addr: vk::PFN_vkGetDeviceProcAddr,
    /// What the app enabled.
    pub enabled: Extensions,
    /// What we enabled in the driver, which serves the swapchains that are not on flipscope.
    pub native: Extensions,
    pub swapchains: Table<vk::SwapchainKHR, Swapchain>,
    /// Set where we stand in for swapchain maintenance, which needs a queue in acquire.
    pub borrowed_queue: Option<BorrowedQueue>,
}

impl Device {
    pub fn of(handle: impl Dispatchable) -> VkResult<Arc<Self>> {
        DEVICES.get(handle.key()).ok_or(vk::Result::ERROR_DEVICE_LOST)
    }

    /// The swapchain's place in a ledger, if it is on flipscope.
    pub fn timed(&self, swapchain: vk::SwapchainKHR) -> Option<Timed> {
        self.swapchains.get(swapchain)?.timed.clone()
    }

    /// Keeps the app and the layer from using `queue` at once.
    pub fn hold(&self, queue: vk::Queue) -> Option<MutexGuard<'_, ()>> {
        self.borrowed_queue
            .as_ref()
            .filter(|borrowed| borrowed.handle == queue)
            .map(|borrowed| lock(&borrowed.turn))
    }
}

pub struct BorrowedQueue {
    pub handle: vk::Queue,
    pub turn: Mutex<()>,
}

pub struct Swapchain {
    pub timed: Option<Timed>,
    /// Images that the app has released and the driver cannot take back.
    pub spare: Mutex<Vec<u32>>,
}

#[derive(Clone)]
pub struct Timed {
    pub link: Arc<Link>,
    pub key: SwapchainKey,
    /// A retired swapchain can still present, and must not hold up its successor then either.
    pub retired: Arc<AtomicBool>,
}
