//! A Vulkan device with one queue.

use std::ffi::CStr;
use std::sync::atomic::AtomicU64;
use std::{mem, ptr};

use ash::vk::{self, StructureType, TaggedStructure};

use super::types::{Features, LatestReadyFeatures, PresentId2Features, PresentWait2Features, TimingFeatures};
use super::{
    ANTI_LAG, App, FIFO_LATEST_READY, NO_TIMEOUT, PRESENT_ID, PRESENT_ID2, PRESENT_TIMING, PRESENT_WAIT,
    PRESENT_WAIT2, SWAPCHAIN_MAINTENANCE, ffi, push_front, zeroed_with_type,
};

/// Each extension's feature structure, and the number of flags in it.
const FEATURES: [(&CStr, StructureType, usize); 8] = [
    (ANTI_LAG, StructureType::from_raw(1000476000), 1),
    (PRESENT_ID, StructureType::PHYSICAL_DEVICE_PRESENT_ID_FEATURES_KHR, 1),
    (PRESENT_WAIT, StructureType::PHYSICAL_DEVICE_PRESENT_WAIT_FEATURES_KHR, 1),
    (PRESENT_ID2, PresentId2Features::STRUCTURE_TYPE, 1),
    (PRESENT_WAIT2, PresentWait2Features::STRUCTURE_TYPE, 1),
    (PRESENT_TIMING, TimingFeatures::STRUCTURE_TYPE, 3),
    (FIFO_LATEST_READY, LatestReadyFeatures::STRUCTURE_TYPE, 1),
    (SWAPCHAIN_MAINTENANCE, StructureType::PHYSICAL_DEVICE_SWAPCHAIN_MAINTENANCE_1_FEATURES_EXT, 1),
];

pub struct Gpu<'a> {
    pub app: &'a App,
    pub device: ash::Device,
    pub swapchain_ext: ash::khr::swapchain::Device,
    pub queue: vk::Queue,
    /// How long the latest `vkQueuePresentKHR` took.
    pub last_present_nanos: AtomicU64,
    extensions: Vec<&'static CStr>,
}

impl<'a> Gpu<'a> {
    /// Enables the extensions with all their features, having checked that they are offered.
    pub fn new(app: &'a App, extensions: &[&'static CStr]) -> Self {
        let physical_device = app.physical_device();
        let extensions = [&[vk::KHR_SWAPCHAIN_NAME], extensions].concat();
        for name in &extensions {
            assert!(app.supports_extension(name), "{name:?} is not offered");
        }
        let wanted: Vec<_> = FEATURES.iter().filter(|(name, ..)| extensions.contains(name)).collect();
        let mut features: Vec<Features> =
            wanted.iter().map(|(_, s_type, _)| zeroed_with_type(*s_type)).collect();
        // The driver's own features go at both ends, so that the layer must remove its own from the middle.
        let mut last = vk::PhysicalDeviceMultiviewFeatures::default();
        let mut head = ptr::null();
        push_front(&mut head, &mut last);
        for structure in &mut features {
            push_front(&mut head, structure);
        }
        let mut first = vk::PhysicalDeviceFeatures2 { p_next: head.cast_mut(), ..Default::default() };
        ffi!(app.instance.get_physical_device_features2(physical_device, &mut first));
        assert_eq!(last.multiview, vk::TRUE);
        for ((name, _, count), structure) in wanted.iter().zip(&features) {
            assert!(!structure.flags[..*count].contains(&vk::FALSE), "{name:?} lacks a feature");
        }

        ffi!(app.instance.get_physical_device_queue_family_properties(physical_device));
        let queues = [vk::DeviceQueueCreateInfo::default().queue_priorities(&[1.0])];
        let names: Vec<_> = extensions.iter().map(|name| name.as_ptr()).collect();
        let info = vk::DeviceCreateInfo { p_next: (&raw const first).cast(), ..Default::default() };
        let info = info.queue_create_infos(&queues).enabled_extension_names(&names);
        let device = ffi!(app.instance.create_device(physical_device, &info, None)).unwrap();
        let swapchain_ext = ash::khr::swapchain::Device::new(&app.instance, &device);
        let queue = ffi!(device.get_device_queue(0, 0));
        Self { app, device, swapchain_ext, queue, last_present_nanos: 0.into(), extensions }
    }

    pub fn is_enabled(&self, extension: &CStr) -> bool {
        self.extensions.contains(&extension)
    }

    /// Calls `vkGetDeviceProcAddr`. `F` must be the function's pointer type.
    pub fn proc_addr<F>(&self, name: &CStr) -> Option<F> {
        let function = ffi!(self.app.instance.get_device_proc_addr(self.device.handle(), name.as_ptr()));
        function.map(|function| ffi!(mem::transmute_copy(&function)))
    }

    pub fn create_fence(&self) -> vk::Fence {
        ffi!(self.device.create_fence(&Default::default(), None)).unwrap()
    }

    pub fn wait_and_destroy(&self, fence: vk::Fence) {
        ffi!(self.device.wait_for_fences(&[fence], true, NO_TIMEOUT)).unwrap();
        ffi!(self.device.destroy_fence(fence, None));
    }
}

impl Drop for Gpu<'_> {
    fn drop(&mut self) {
        ffi!(self.device.destroy_device(None));
    }
}
