//! The layer's data for each Vulkan object, and the tables of the next layer's functions.

use std::collections::BTreeMap;
use std::ffi::CStr;
use std::mem;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};

use ash::prelude::VkResult;
use ash::vk::{self, Handle};

use super::extensions::Extensions;
use super::frame_start::AntiLagMarkers;
use super::gpu_timer::GpuTimer;
use super::thread_account::ThreadAccount;
use super::x11_surface::X11Window;
use super::x11_swapchain::X11Swapchain;
use super::{timed_calls, types};
use crate::layer::connection::CompositorConnection;
use crate::layer::lock;
use crate::layer::logic::{QueueActivity, SwapchainKey};

/// Declares a dispatch table. Each function is loaded by the first of its names that the next layer has.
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
    properties: vk::PFN_vkGetPhysicalDeviceProperties = c"vkGetPhysicalDeviceProperties",
    queue_families: vk::PFN_vkGetPhysicalDeviceQueueFamilyProperties =
        c"vkGetPhysicalDeviceQueueFamilyProperties",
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
    formats: vk::PFN_vkGetPhysicalDeviceSurfaceFormatsKHR = c"vkGetPhysicalDeviceSurfaceFormatsKHR",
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
    swapchain_images: vk::PFN_vkGetSwapchainImagesKHR = c"vkGetSwapchainImagesKHR",
    acquire: vk::PFN_vkAcquireNextImageKHR = c"vkAcquireNextImageKHR",
    acquire2: vk::PFN_vkAcquireNextImage2KHR = c"vkAcquireNextImage2KHR",
    release: vk::PFN_vkReleaseSwapchainImagesEXT = c"vkReleaseSwapchainImagesKHR" | c"vkReleaseSwapchainImagesEXT",
    present: vk::PFN_vkQueuePresentKHR = c"vkQueuePresentKHR",
    set_latency_marker: vk::PFN_vkSetLatencyMarkerNV = c"vkSetLatencyMarkerNV",
    anti_lag_update: types::AntiLagUpdate = c"vkAntiLagUpdateAMD",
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

/// A thread-safe map from handles to shared data. Its lock is never held during a Vulkan call.
pub struct HandleMap<K, V>(Mutex<BTreeMap<K, Arc<V>>>);

impl<K: Ord, V> HandleMap<K, V> {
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

/// A handle that starts with the loader's dispatch pointer. A physical device has the same pointer as its
/// instance, and a queue the same as its device, so the pointer finds the parent's data.
/// <https://github.com/KhronosGroup/Vulkan-Loader/blob/main/docs/LoaderLayerInterface.md#hash-maps>
pub trait Dispatchable: Handle + Copy {
    fn dispatch_key(self) -> usize {
        // SAFETY: the loader passes only live handles or null, and a live one starts with that pointer.
        unsafe { (self.as_raw() as *const usize).as_ref() }.copied().unwrap_or(0)
    }
}

impl Dispatchable for vk::Instance {}
impl Dispatchable for vk::PhysicalDevice {}
impl Dispatchable for vk::Device {}
impl Dispatchable for vk::Queue {}

pub static INSTANCES: HandleMap<usize, InstanceData> = HandleMap::new();
pub static DEVICES: HandleMap<usize, DeviceData> = HandleMap::new();

pub struct InstanceData {
    pub handle: vk::Instance,
    pub next: InstanceFunctions,
    pub next_proc_addr: vk::PFN_vkGetInstanceProcAddr,
    pub next_physical_proc_addr: Option<types::GetPhysicalDeviceProcAddr>,
    /// Whether the app runs under `flipscope run`, and has enabled a kind of surface that it can show.
    pub active: bool,
    /// Whether it has enabled surfaces and runs under `flipscope observe`, where the layer only reports.
    pub passive: bool,
    pub measures_gpu_time: bool,
    /// Whether the instance's version or extensions let the layer itself call `vkGetPhysicalDeviceFeatures2`.
    pub may_query_features: bool,
    pub app_name: String,
    /// The surfaces that are on flipscope.
    pub surfaces: HandleMap<vk::SurfaceKHR, ManagedSurface>,
    /// The layer's own connection, for the surfaces on X11. It is made with the first of them.
    pub own_connection: OnceLock<Option<Arc<CompositorConnection>>>,
    /// Whether the app has created a surface on another compositor or X server.
    pub has_foreign_surface: AtomicBool,
    /// Whether the layer adds its device extensions, which is decided on first use.
    pub offers_extensions: OnceLock<bool>,
    /// A cache of the extensions that each driver has.
    pub native_extensions: HandleMap<vk::PhysicalDevice, Extensions>,
}

impl InstanceData {
    pub fn lookup(handle: impl Dispatchable) -> VkResult<Arc<Self>> {
        INSTANCES.get(handle.dispatch_key()).ok_or(vk::Result::ERROR_INITIALIZATION_FAILED)
    }
}

/// What the app made a surface from.
pub enum NativeWindow {
    /// The addresses of its `wl_display` and its `wl_surface`. Surfaces on the same display share one connection.
    Wayland {
        display: usize,
        wl_surface: usize,
    },
    X11(X11Window),
}

/// A surface that is on flipscope.
pub struct ManagedSurface {
    pub window: NativeWindow,
    /// On Wayland it is made with the first swapchain. Until then an app may close its display before it destroys the surface, as it
    /// may with Mesa.
    pub connection: OnceLock<Arc<CompositorConnection>>,
    /// Shared by its swapchains, so that the frame which replaces one is measured too.
    pub account: Arc<Mutex<ThreadAccount>>,
}

pub struct DeviceData {
    pub physical_device: vk::PhysicalDevice,
    pub instance: Arc<InstanceData>,
    pub next: DeviceFunctions,
    pub timed: timed_calls::NextFunctions,
    pub next_proc_addr: vk::PFN_vkGetDeviceProcAddr,
    /// The extensions that the app enabled.
    pub enabled: Extensions,
    /// The extensions that are enabled in the driver, which handles swapchains that are not on flipscope.
    pub native: Extensions,
    pub swapchains: HandleMap<vk::SwapchainKHR, SwapchainData>,
    /// Set if the layer emulates swapchain maintenance, for which acquire needs a queue.
    pub borrowed_queue: Option<BorrowedQueue>,
    /// For each queue that has presented.
    pub queue_activity: Mutex<BTreeMap<vk::Queue, QueueActivity>>,
    pub anti_lag: Mutex<AntiLagMarkers>,
    /// Only under `--gpu-time`.
    pub gpu_timer: Option<GpuTimer>,
}

impl DeviceData {
    pub fn lookup(handle: impl Dispatchable) -> VkResult<Arc<Self>> {
        DEVICES.get(handle.dispatch_key()).ok_or(vk::Result::ERROR_DEVICE_LOST)
    }

    /// `None` unless the swapchain is on flipscope.
    pub fn managed_swapchain(&self, swapchain: vk::SwapchainKHR) -> Option<ManagedSwapchain> {
        self.swapchains.get(swapchain)?.managed.clone()
    }

    /// Locks `queue` if it is the borrowed one, so that the app and the layer never use it at once.
    pub fn lock_queue(&self, queue: vk::Queue) -> Option<MutexGuard<'_, ()>> {
        self.borrowed_queue
            .as_ref()
            .filter(|borrowed| borrowed.handle == queue)
            .map(|borrowed| lock(&borrowed.mutex))
    }
}

/// One of the app's queues, to which the layer submits too.
pub struct BorrowedQueue {
    pub handle: vk::Queue,
    pub mutex: Mutex<()>,
}

pub struct SwapchainData {
    /// `None` unless the swapchain is on flipscope.
    pub managed: Option<ManagedSwapchain>,
    /// Only under `flipscope run`.
    pub x11: Option<X11Swapchain>,
    /// Images that the app has released and the driver cannot take back.
    pub released_images: Mutex<Vec<u32>>,
}

/// A swapchain that is on flipscope: its connection, and its key in that connection's tracker.
#[derive(Clone)]
pub struct ManagedSwapchain {
    pub connection: Arc<CompositorConnection>,
    pub key: SwapchainKey,
    /// A retired swapchain can still present, and those frames must not delay its replacement either.
    pub retired: Arc<AtomicBool>,
    /// Whether the driver's swapchain takes the ids of VK_KHR_present_id2.
    pub passes_present_id2: bool,
    pub account: Arc<Mutex<ThreadAccount>>,
}
