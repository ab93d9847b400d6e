//! Creates the demo's Vulkan instance, surface and device.

use std::ffi::{CStr, c_void};
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, anyhow};
use ash::{google, khr, vk};

use super::window::DemoWindow;

const INSTALL_HINT: &str = "install your GPU's driver, or mesa-vulkan-drivers for one that needs no GPU, and check VK_DRIVER_FILES if it is set";

/// The enum value of both the FIFO_LATEST_READY present mode and its feature structure's type, which ash does
/// not have.
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VK_KHR_present_mode_fifo_latest_ready.html>
pub const LATEST_READY_VALUE: i32 = 1_000_361_000;
const LATEST_READY_EXTENSIONS: [&CStr; 2] =
    [c"VK_KHR_present_mode_fifo_latest_ready", c"VK_EXT_present_mode_fifo_latest_ready"];

#[repr(C)]
struct LatestReadyFeatures {
    s_type: vk::StructureType,
    p_next: *mut c_void,
    enabled: vk::Bool32,
}

// SAFETY: it has the layout of VkPhysicalDevicePresentModeFifoLatestReadyFeaturesKHR, which extends
// VkDeviceCreateInfo.
unsafe impl vk::ExtendsDeviceCreateInfo for LatestReadyFeatures {}

type Destructor = Box<dyn FnOnce(&ash::Device) + Send>;

/// Owns every Vulkan object of the demo. It must be dropped before its window.
pub struct Gpu {
    pub device: ash::Device,
    pub physical_device: vk::PhysicalDevice,
    pub queue_family: u32,
    /// The nanoseconds per tick and the number of valid bits, if the queue supports timestamps.
    pub timestamps: Option<(f64, u32)>,
    pub has_display_timing: bool,
    pub has_present_wait: bool,
    pub has_latest_ready: bool,
    queues: Vec<Mutex<vk::Queue>>,
    destructors: Mutex<Vec<Destructor>>,
    pub surface: VulkanSurface,
}

/// What a queue is used for.
#[derive(Clone, Copy)]
pub enum QueueRole {
    Render,
    /// Uses a second queue where there is one, so that presents do not wait behind the next real frame.
    Pacing,
}

pub struct VulkanSurface {
    pub handle: vk::SurfaceKHR,
    pub extension: khr::surface::Instance,
    pub instance: ash::Instance,
    _loader: ash::Entry,
}

/// Loads Vulkan and makes an instance that can present to Wayland.
fn create_instance() -> Result<(ash::Entry, ash::Instance)> {
    // SAFETY: the system's Vulkan loader is trusted to be one.
    let loader = unsafe { ash::Entry::load() }
        .map_err(|_| anyhow!("the Vulkan loader is missing; install libvulkan1 and a Vulkan driver"))?;
    let app =
        vk::ApplicationInfo::default().application_name(c"flipscope-demo").api_version(vk::API_VERSION_1_1);
    let extensions = [khr::surface::NAME.as_ptr(), khr::wayland_surface::NAME.as_ptr()];
    let info = vk::InstanceCreateInfo::default().application_info(&app).enabled_extension_names(&extensions);
    // SAFETY: `info` and all that it points to outlive the call.
    let instance = unsafe { loader.create_instance(&info, None) }
        .map_err(|error| anyhow!("no Vulkan driver for Wayland was found ({error:?}); {INSTALL_HINT}"))?;
    Ok((loader, instance))
}

/// The environment variable that disables Mesa's device selection layer. Set it before listing devices,
/// because that layer connects to the desktop and prints errors where there is none.
pub const NO_DEVICE_SELECT: &str = "NODEVICE_SELECT";

/// Fails if there is no Vulkan device, so that the caller need not start a session to find that out.
pub fn check_driver() -> Result<()> {
    drivers().map(drop)
}

/// The name and Vulkan version of each device. Fails if there is none.
pub fn drivers() -> Result<Vec<String>> {
    let (_loader, instance) = create_instance()?;
    // SAFETY: the instance is live, has no children and is not used after it is destroyed.
    let devices: Vec<_> = unsafe {
        let found = instance.enumerate_physical_devices().unwrap_or_default();
        let devices =
            found.into_iter().map(|device| instance.get_physical_device_properties(device)).collect();
        instance.destroy_instance(None);
        devices
    };
    anyhow::ensure!(!devices.is_empty(), "no Vulkan driver found a device; {INSTALL_HINT}");
    let describe = |device: &vk::PhysicalDeviceProperties| {
        let name = device.device_name_as_c_str().unwrap_or_default();
        let major = vk::api_version_major(device.api_version);
        let minor = vk::api_version_minor(device.api_version);
        format!("{}, Vulkan {major}.{minor}", name.to_string_lossy())
    };
    Ok(devices.iter().map(describe).collect())
}

impl VulkanSurface {
    fn new(window: &DemoWindow) -> Result<Self> {
        let (loader, instance) = create_instance()?;
        let wayland = khr::wayland_surface::Instance::new(&loader, &instance);
        // SAFETY: the window's display and surface are live, and outlive the `Gpu`.
        let handle = unsafe { wayland.create_wayland_surface(&window.surface_info(), None) }
            .context("cannot make a Vulkan surface")?;
        Ok(Self {
            handle,
            extension: khr::surface::Instance::new(&loader, &instance),
            instance,
            _loader: loader,
        })
    }

    /// The first device and queue family that can present to this surface, preferring hardware to software.
    fn choose_device(&self) -> Option<(vk::PhysicalDevice, u32, vk::QueueFamilyProperties)> {
        // SAFETY: these only query a live instance, its devices and its surface.
        unsafe {
            let mut devices = self.instance.enumerate_physical_devices().ok()?;
            devices.sort_by_key(|&device| {
                self.instance.get_physical_device_properties(device).device_type
                    == vk::PhysicalDeviceType::CPU
            });
            devices.into_iter().find_map(|device| {
                let families = (0..).zip(self.instance.get_physical_device_queue_family_properties(device));
                families.map(|(index, queue_family)| (device, index, queue_family)).find(
                    |(_, index, queue_family)| {
                        queue_family.queue_flags.contains(vk::QueueFlags::GRAPHICS)
                            && self.extension.get_physical_device_surface_support(device, *index, self.handle)
                                == Ok(true)
                    },
                )
            })
        }
    }
}

impl Drop for VulkanSurface {
    fn drop(&mut self) {
        // SAFETY: the device and its swapchain have been destroyed already.
        unsafe {
            self.extension.destroy_surface(self.handle, None);
            self.instance.destroy_instance(None);
        }
    }
}

impl Gpu {
    pub fn new(window: &DemoWindow) -> Result<Self> {
        let surface = VulkanSurface::new(window)?;
        let instance = &surface.instance;
        let (physical_device, queue_family, properties) = surface
            .choose_device()
            .with_context(|| format!("no Vulkan driver can present to this compositor; {INSTALL_HINT}"))?;

        let mut present_id = vk::PhysicalDevicePresentIdFeaturesKHR::default();
        let mut present_wait = vk::PhysicalDevicePresentWaitFeaturesKHR::default();
        // SAFETY: these only query a live device.
        let offered = unsafe {
            let features = vk::PhysicalDeviceFeatures2::default();
            let mut features = features.push_next(&mut present_id).push_next(&mut present_wait);
            instance.get_physical_device_features2(physical_device, &mut features);
            instance.enumerate_device_extension_properties(physical_device)?
        };
        // SAFETY: this only queries a live device.
        let limits = unsafe { instance.get_physical_device_properties(physical_device) }.limits;
        let has_extension =
            |name: &CStr| offered.iter().any(|extension| extension.extension_name_as_c_str() == Ok(name));
        let has_display_timing = has_extension(google::display_timing::NAME);
        // Present wait needs the features of both VK_KHR_present_id and VK_KHR_present_wait.
        // https://registry.khronos.org/vulkan/specs/latest/man/html/VK_KHR_present_wait.html
        let has_present_wait = has_extension(khr::present_wait::NAME)
            && present_id.present_id == vk::TRUE
            && present_wait.present_wait == vk::TRUE;

        let mut extensions = vec![khr::swapchain::NAME.as_ptr()];
        extensions.extend(has_display_timing.then_some(google::display_timing::NAME.as_ptr()));
        let queue_count = properties.queue_count.min(2);
        let priorities = &[0.5, 1.0][..queue_count as usize];
        let queues = [vk::DeviceQueueCreateInfo::default()
            .queue_family_index(queue_family)
            .queue_priorities(priorities)];
        let mut info = vk::DeviceCreateInfo::default().queue_create_infos(&queues);
        let mut present_id = vk::PhysicalDevicePresentIdFeaturesKHR::default().present_id(true);
        let mut present_wait = vk::PhysicalDevicePresentWaitFeaturesKHR::default().present_wait(true);
        if has_present_wait {
            extensions.extend([khr::present_id::NAME.as_ptr(), khr::present_wait::NAME.as_ptr()]);
            info = info.push_next(&mut present_id).push_next(&mut present_wait);
        }
        let latest_ready_name = LATEST_READY_EXTENSIONS.into_iter().find(|name| has_extension(name));
        let mut latest_ready = LatestReadyFeatures {
            s_type: vk::StructureType::from_raw(LATEST_READY_VALUE),
            p_next: std::ptr::null_mut(),
            enabled: vk::TRUE,
        };
        if let Some(name) = latest_ready_name {
            extensions.push(name.as_ptr());
            info = info.push_next(&mut latest_ready);
        }
        // SAFETY: everything enabled was offered, and `info` and all that it points to outlive the call.
        let device = unsafe {
            instance.create_device(physical_device, &info.enabled_extension_names(&extensions), None)
        }
        .context("cannot make a Vulkan device")?;
        // SAFETY: the device was made with these queues.
        let queues =
            (0..queue_count).map(|index| Mutex::new(unsafe { device.get_device_queue(queue_family, index) }));

        let valid_bits = properties.timestamp_valid_bits;
        Ok(Self {
            queues: queues.collect(),
            device,
            physical_device,
            queue_family,
            timestamps: (valid_bits > 0).then_some((limits.timestamp_period.into(), valid_bits)),
            has_display_timing,
            has_present_wait,
            has_latest_ready: latest_ready_name.is_some(),
            destructors: Mutex::default(),
            surface,
        })
    }

    pub fn queue(&self, role: QueueRole) -> MutexGuard<'_, vk::Queue> {
        self.queues[(role as usize).min(self.queues.len() - 1)].lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Registers a new object to be destroyed just before the device, and returns it.
    pub fn destroy_on_drop<T: Copy + Send + 'static>(
        &self,
        object: T,
        destroy: unsafe fn(&ash::Device, T, Option<&vk::AllocationCallbacks<'_>>),
    ) -> T {
        // SAFETY: destructors run once, newest first, on an idle device.
        self.on_drop(move |device| unsafe { destroy(device, object, None) });
        object
    }

    pub fn on_drop(&self, destructor: impl FnOnce(&ash::Device) + Send + 'static) {
        self.destructors.lock().unwrap_or_else(PoisonError::into_inner).push(Box::new(destructor));
    }
}

impl Drop for Gpu {
    fn drop(&mut self) {
        // SAFETY: nothing else borrows the device. If it is lost, its objects may be destroyed all the same.
        let _ = unsafe { self.device.device_wait_idle() };
        for destroy in self.destructors.get_mut().unwrap_or_else(PoisonError::into_inner).drain(..).rev() {
            destroy(&self.device);
        }
        // SAFETY: every object of the device has just been destroyed.
        unsafe { self.device.destroy_device(None) };
    }
}
