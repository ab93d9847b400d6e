//! A device with one queue.

use std::ffi::CStr;
use std::sync::atomic::AtomicU64;
use std::{mem, ptr};

use ash::vk::{self, StructureType, TaggedStructure};

use super::call;
use super::types::{Features, LatestReadyFeatures, PresentId2Features, PresentWait2Features, TimingFeatures};
use super::{App, ID, ID2, LATEST_READY, MAINTENANCE, TIMING, WAIT, WAIT2, blank, link};

/// Each extension's feature structure, and the number of flags in it.
const FEATURES: [(&CStr, StructureType, usize); 7] = [
    (ID, StructureType::PHYSICAL_DEVICE_PRESENT_ID_FEATURES_KHR, 1),
    (WAIT, StructureType::PHYSICAL_DEVICE_PRESENT_WAIT_FEATURES_KHR, 1),
    (ID2, PresentId2Features::STRUCTURE_TYPE, 1),
    (WAIT2, PresentWait2Features::STRUCTURE_TYPE, 1),
    (TIMING, TimingFeatures::STRUCTURE_TYPE, 3),
    (LATEST_READY, LatestReadyFeatures::STRUCTURE_TYPE, 1),
    (MAINTENANCE, StructureType::PHYSICAL_DEVICE_SWAPCHAIN_MAINTENANCE_1_FEATURES_EXT, 1),
];

pub struct Gpu<'a> {
    pub app: &'a App,
    pub device: ash::Device,
    pub swapchains: ash::khr::swapchain::Device,
    pub queue: vk::Queue,
    /// How many nanoseconds the latest present call took.
    pub last_present: AtomicU64,
    extensions: Vec<&'static CStr>,
}

impl<'a> Gpu<'a> {
    /// Enables the extensions with all their features, having checked that they are offered.
    pub fn new(app: &'a App, extensions: &[&'static CStr]) -> Self {
        let (physical, extensions) = (app.physical(), [&[vk::KHR_SWAPCHAIN_NAME], extensions].concat());
        extensions.iter().for_each(|name| assert!(app.offers(name), "{name:?} is not offered"));
        let wanted: Vec<_> = FEATURES.iter().filter(|(name, ..)| extensions.contains(name)).collect();
        let mut features: Vec<Features> = wanted.iter().map(|(_, s_type, _)| blank(*s_type)).collect();
        // The driver's own features go at both ends, so that ours come out of the middle of the chain.
        let mut last = vk::PhysicalDeviceMultiviewFeatures::default();
        let mut head = ptr::null();
        link(&mut head, &mut last);
        features.iter_mut().for_each(|features| link(&mut head, features));
        let mut first = vk::PhysicalDeviceFeatures2 { p_next: head.cast_mut(), ..Default::default() };
        call!(app.instance.get_physical_device_features2(physical, &mut first));
        assert_eq!(last.multiview, vk::TRUE);
        for ((name, _, count), features) in wanted.iter().zip(&features) {
            assert!(!features.flags[..*count].contains(&vk::FALSE), "{name:?} lacks a feature");
        }

        call!(app.instance.get_physical_device_queue_family_properties(physical));
        let queues = [vk::DeviceQueueCreateInfo::default().queue_priorities(&[1.0])];
        let names: Vec<_> = extensions.iter().map(|name| name.as_ptr()).collect();
        let info = vk::DeviceCreateInfo { p_next: (&raw const first).cast(), ..Default::default() };
        let info = info.queue_create_infos(&queues).enabled_extension_names(&names);
        let device = call!(app.instance.create_device(physical, &info, None)).unwrap();
        let swapchains = ash::khr::swapchain::Device::new(&app.instance, &device);
        Self {
            app,
            queue: call!(device.get_device_queue(0, 0)),
            device,
            swapchains,
            last_present: 0.into(),
            extensions,
        }
    }

    pub fn has(&self, extension: &CStr) -> bool {
        self.extensions.contains(&extension)
    }

    pub fn function<F>(&self, name: &CStr) -> Option<F> {
        let function = call!(self.app.instance.get_device_proc_addr(self.device.handle(), name.as_ptr()));
        function.map(|function| call!(mem::transmute_copy(&function)))
    }

    pub fn fence(&self) -> vk::Fence {
        call!(self.device.create_fence(&Default::default(), None)).unwrap()
    }

    /// Waits for a fence and destroys it.
    pub fn finish(&self, fence: vk::Fence) {
        call!(self.device.wait_for_fences(&[fence], true, u64::MAX)).unwrap();
        call!(self.device.destroy_fence(fence, None));
    }
}

impl Drop for Gpu<'_> {
    fn drop(&mut self) {
        call!(self.device.destroy_device(None));
    }
}
