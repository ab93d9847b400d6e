//! The declarations that ash lacks: the loader's layer interface and the newest extensions.

use std::ffi::{c_char, c_void};

use ash::vk::{self, Bool32, StructureType};

/// The memory layout of a structure, for the test that compares it with the C header.
#[cfg(test)]
pub struct Layout {
    pub name: &'static str,
    pub size: usize,
    pub tag: &'static [(&'static str, i32)],
    /// The name, offset and size of each field.
    pub fields: &'static [(&'static str, usize, usize)],
}

/// Declares C structures, and for the tests a list of their layouts under their C names.
macro_rules! structures {
    ($($c_name:ident as $name:ident $([$c_tag:ident = $tag:literal])? { $($field:ident: $type:ty,)* })*) => {
        $(
            #[repr(C)]
            #[derive(Clone, Copy)]
            pub struct $name { $(pub $field: $type,)* }

            $(
                // SAFETY: the structure starts with `sType` and `pNext`, and this is its `sType`.
                unsafe impl vk::TaggedStructure for $name {
                    const STRUCTURE_TYPE: StructureType = StructureType::from_raw($tag);
                }
            )?
        )*

        #[cfg(test)]
        pub const LAYOUTS: &[Layout] = &[$(Layout {
            name: stringify!($c_name),
            size: size_of::<$name>(),
            tag: &[$((stringify!($c_tag), $tag))?],
            fields: &[$((stringify!($field), std::mem::offset_of!($name, $field), size_of::<$type>())),*],
        }),*];
    };
}

pub const ERROR_QUEUE_FULL: vk::Result = vk::Result::from_raw(-1000208000);
pub const MODE_FIFO_LATEST_READY: vk::PresentModeKHR = vk::PresentModeKHR::from_raw(1000361000);
pub const DOMAIN_STAGE_LOCAL: vk::TimeDomainKHR = vk::TimeDomainKHR::from_raw(1000208000);

pub const SWAPCHAIN_PRESENT_ID_2: u32 = 0x40;
pub const SWAPCHAIN_PRESENT_WAIT_2: u32 = 0x80;
pub const SWAPCHAIN_PRESENT_TIMING: u32 = 0x200;

pub const AT_RELATIVE_TIME: u32 = 1;
pub const AT_NEAREST_REFRESH_CYCLE: u32 = 2;
pub const ALLOW_PARTIAL_RESULTS: u32 = 1;
pub const ALLOW_OUT_OF_ORDER_RESULTS: u32 = 2;

pub const ANTI_LAG_STAGE_INPUT: u32 = 0;

pub const LAYER_LINK_INFO: u32 = 0;
pub const LOADER_DATA_CALLBACK: u32 = 1;

pub type GetPhysicalDeviceProcAddr =
    unsafe extern "system" fn(vk::Instance, *const c_char) -> vk::PFN_vkVoidFunction;
pub type SetDeviceLoaderData = unsafe extern "system" fn(vk::Device, *mut c_void) -> vk::Result;
pub type WaitForPresent2 =
    unsafe extern "system" fn(vk::Device, vk::SwapchainKHR, *const PresentWait2Info) -> vk::Result;
pub type AntiLagUpdate = unsafe extern "system" fn(vk::Device, *const AntiLagData);
pub type SetTimingQueueSize = unsafe extern "system" fn(vk::Device, vk::SwapchainKHR, u32) -> vk::Result;
pub type GetProperties<T> =
    unsafe extern "system" fn(vk::Device, vk::SwapchainKHR, *mut T, *mut u64) -> vk::Result;
pub type GetPastTiming =
    unsafe extern "system" fn(vk::Device, *const PastTimingInfo, *mut PastTimingProperties) -> vk::Result;

/// The start of `VkLayerInstanceCreateInfo` and of `VkLayerDeviceCreateInfo`.
#[repr(C)]
pub struct LayerCreateInfo {
    pub s_type: StructureType,
    pub p_next: *const c_void,
    pub function: u32,
    pub u: *mut c_void,
}

/// The common layout of the structures that extend `VkPresentInfoKHR` with one element per swapchain.
#[repr(C)]
pub struct PerSwapchain<T> {
    pub s_type: StructureType,
    pub p_next: *const c_void,
    pub count: u32,
    pub elements: *const T,
}

/// The common layout of the layer's feature structures. Each has one flag per feature, up to three.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Features {
    pub s_type: StructureType,
    pub p_next: *mut c_void,
    pub flags: [Bool32; 3],
}

structures! {
    VkNegotiateLayerInterface as NegotiateLayerInterface {
        s_type: u32,
        p_next: *mut c_void,
        loader_layer_interface_version: u32,
        pfn_get_instance_proc_addr: vk::PFN_vkVoidFunction,
        pfn_get_device_proc_addr: vk::PFN_vkVoidFunction,
        pfn_get_physical_device_proc_addr: vk::PFN_vkVoidFunction,
    }
    VkLayerInstanceLink as InstanceLink {
        p_next: *mut c_void,
        pfn_next_get_instance_proc_addr: vk::PFN_vkGetInstanceProcAddr,
        pfn_next_get_physical_device_proc_addr: Option<GetPhysicalDeviceProcAddr>,
    }
    VkLayerDeviceLink as DeviceLink {
        p_next: *mut c_void,
        pfn_next_get_instance_proc_addr: vk::PFN_vkGetInstanceProcAddr,
        pfn_next_get_device_proc_addr: vk::PFN_vkGetDeviceProcAddr,
    }

    VkAntiLagDataAMD as AntiLagData [ANTI_LAG_DATA_AMD = 1000476001] {
        s_type: StructureType,
        p_next: *const c_void,
        mode: u32,
        max_f_p_s: u32,
        p_presentation_info: *const AntiLagPresentationInfo,
    }
    VkAntiLagPresentationInfoAMD as AntiLagPresentationInfo [ANTI_LAG_PRESENTATION_INFO_AMD = 1000476002] {
        s_type: StructureType,
        p_next: *mut c_void,
        stage: u32,
        frame_index: u64,
    }

    VkPhysicalDevicePresentModeFifoLatestReadyFeaturesKHR as LatestReadyFeatures
    [PHYSICAL_DEVICE_PRESENT_MODE_FIFO_LATEST_READY_FEATURES_KHR = 1000361000] {
        s_type: StructureType,
        p_next: *mut c_void,
        present_mode_fifo_latest_ready: Bool32,
    }

    VkSurfaceCapabilitiesPresentId2KHR as PresentId2Capabilities
    [SURFACE_CAPABILITIES_PRESENT_ID_2_KHR = 1000479000] {
        s_type: StructureType,
        p_next: *mut c_void,
        present_id2_supported: Bool32,
    }
    VkPresentId2KHR as PresentId2 [PRESENT_ID_2_KHR = 1000479001] {
        s_type: StructureType,
        p_next: *const c_void,
        swapchain_count: u32,
        p_present_ids: *const u64,
    }
    VkPhysicalDevicePresentId2FeaturesKHR as PresentId2Features
    [PHYSICAL_DEVICE_PRESENT_ID_2_FEATURES_KHR = 1000479002] {
        s_type: StructureType,
        p_next: *mut c_void,
        present_id2: Bool32,
    }

    VkSurfaceCapabilitiesPresentWait2KHR as PresentWait2Capabilities
    [SURFACE_CAPABILITIES_PRESENT_WAIT_2_KHR = 1000480000] {
        s_type: StructureType,
        p_next: *mut c_void,
        present_wait2_supported: Bool32,
    }
    VkPhysicalDevicePresentWait2FeaturesKHR as PresentWait2Features
    [PHYSICAL_DEVICE_PRESENT_WAIT_2_FEATURES_KHR = 1000480001] {
        s_type: StructureType,
        p_next: *mut c_void,
        present_wait2: Bool32,
    }
    VkPresentWait2InfoKHR as PresentWait2Info {
        s_type: StructureType,
        p_next: *const c_void,
        present_id: u64,
        timeout: u64,
    }

    VkPhysicalDevicePresentTimingFeaturesEXT as TimingFeatures
    [PHYSICAL_DEVICE_PRESENT_TIMING_FEATURES_EXT = 1000208000] {
        s_type: StructureType,
        p_next: *mut c_void,
        present_timing: Bool32,
        present_at_absolute_time: Bool32,
        present_at_relative_time: Bool32,
    }
    VkSwapchainTimingPropertiesEXT as TimingProperties {
        s_type: StructureType,
        p_next: *mut c_void,
        refresh_duration: u64,
        refresh_interval: u64,
    }
    VkSwapchainTimeDomainPropertiesEXT as TimeDomainProperties {
        s_type: StructureType,
        p_next: *mut c_void,
        time_domain_count: u32,
        p_time_domains: *mut vk::TimeDomainKHR,
        p_time_domain_ids: *mut u64,
    }
    VkPresentTimingsInfoEXT as TimingsInfo [PRESENT_TIMINGS_INFO_EXT = 1000208003] {
        s_type: StructureType,
        p_next: *const c_void,
        swapchain_count: u32,
        p_timing_infos: *const TimingInfo,
    }
    VkPresentTimingInfoEXT as TimingInfo {
        s_type: StructureType,
        p_next: *const c_void,
        flags: u32,
        target_time: u64,
        time_domain_id: u64,
        present_stage_queries: u32,
        target_time_domain_present_stage: u32,
    }
    VkPastPresentationTimingInfoEXT as PastTimingInfo {
        s_type: StructureType,
        p_next: *const c_void,
        flags: u32,
        swapchain: vk::SwapchainKHR,
    }
    VkPastPresentationTimingPropertiesEXT as PastTimingProperties {
        s_type: StructureType,
        p_next: *mut c_void,
        timing_properties_counter: u64,
        time_domains_counter: u64,
        presentation_timing_count: u32,
        p_presentation_timings: *mut PastTiming,
    }
    VkPastPresentationTimingEXT as PastTiming {
        s_type: StructureType,
        p_next: *mut c_void,
        present_id: u64,
        target_time: u64,
        present_stage_count: u32,
        p_present_stages: *mut StageTime,
        time_domain: vk::TimeDomainKHR,
        time_domain_id: u64,
        report_complete: Bool32,
    }
    VkPresentStageTimeEXT as StageTime {
        stage: u32,
        time: u64,
    }
    VkPresentTimingSurfaceCapabilitiesEXT as TimingCapabilities
    [PRESENT_TIMING_SURFACE_CAPABILITIES_EXT = 1000208008] {
        s_type: StructureType,
        p_next: *mut c_void,
        present_timing_supported: Bool32,
        present_at_absolute_time_supported: Bool32,
        present_at_relative_time_supported: Bool32,
        present_stage_queries: u32,
    }
    VkSwapchainCalibratedTimestampInfoEXT as SwapchainCalibration
    [SWAPCHAIN_CALIBRATED_TIMESTAMP_INFO_EXT = 1000208009] {
        s_type: StructureType,
        p_next: *const c_void,
        swapchain: vk::SwapchainKHR,
        present_stage: u32,
        time_domain_id: u64,
    }
}
