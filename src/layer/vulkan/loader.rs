//! The library's one export, and the tables through which the loader finds the rest.

use std::ffi::{CStr, c_char};
use std::mem;

use ash::vk::{self, PFN_vkVoidFunction};

use super::extensions::Extensions;
use super::objects::{Device, Instance};
use super::types::NegotiateLayerInterface;
use super::{
    acquire, calibration, device, frame_counter, instance, maintenance, present, queries, surface, swapchain,
};
use crate::layer::api;

const INTERFACE_VERSION: u32 = 2;

/// When one of our functions stands in the chain.
#[derive(Clone, Copy)]
enum When {
    Always,
    /// The next layer has the function, under any compositor.
    Below,
    /// The next layer has the function, and the app is under flipscope.
    Wrapping,
    /// The app is under flipscope and has enabled one of these, if there is a device to ask.
    Enabled(Extensions),
    /// We have borrowed one of the device's queues.
    SharingQueue,
}

fn erase(function: *const ()) -> PFN_vkVoidFunction {
    // SAFETY: only functions are passed, and their callers cast them back by name.
    unsafe { mem::transmute::<*const (), PFN_vkVoidFunction>(function) }
}

macro_rules! hooks {
    ($name:expr; $($when:expr => { $($($names:literal)|+ => $function:path,)* })*) => {
        match $name.to_str() {
            $($(Ok($($names)|+) => Some(($when, erase($function as *const ()))),)*)*
            _ => None,
        }
    };
}

fn instance_hook(name: &CStr) -> Option<(When, PFN_vkVoidFunction)> {
    let own = hooks! { name;
        When::Always => {
            "vkGetInstanceProcAddr" => get_instance_proc_addr,
            "vkCreateInstance" => instance::create,
            "vkDestroyInstance" => instance::destroy,
            "vkCreateDevice" => device::create,
        }
        When::Wrapping => {
            "vkCreateWaylandSurfaceKHR" => surface::create_wayland,
            "vkCreateXcbSurfaceKHR" => surface::create_xcb,
            "vkCreateXlibSurfaceKHR" => surface::create_xlib,
            "vkDestroySurfaceKHR" => surface::destroy,
        }
    };
    own.or_else(|| physical_device_hook(name)).or_else(|| device_hook(name))
}

fn physical_device_hook(name: &CStr) -> Option<(When, PFN_vkVoidFunction)> {
    hooks! { name;
        // The manifest offers surface maintenance under any compositor.
        When::Below => {
            "vkGetPhysicalDeviceSurfaceCapabilities2KHR" => surface::capabilities2,
        }
        When::Wrapping => {
            "vkEnumerateDeviceExtensionProperties" => instance::device_extensions,
            "vkGetPhysicalDeviceFeatures2" | "vkGetPhysicalDeviceFeatures2KHR" => instance::features2,
            "vkGetPhysicalDeviceSurfaceCapabilitiesKHR" => surface::capabilities,
            "vkGetPhysicalDeviceSurfacePresentModesKHR" => surface::present_modes,
            "vkGetPhysicalDeviceCalibrateableTimeDomainsEXT" => calibration::time_domains,
        }
        When::Enabled(Extensions::CALIBRATION_KHR) => {
            "vkGetPhysicalDeviceCalibrateableTimeDomainsKHR" => calibration::time_domains,
        }
    }
}

fn device_hook(name: &CStr) -> Option<(When, PFN_vkVoidFunction)> {
    let own = [
        (api::DESCRIBE_FRAME, frame_counter::describe_frame as api::DescribeFrame as *const ()),
        (api::GET_CLOCK, frame_counter::clock as api::GetClock as *const ()),
        (api::GET_FRAME_RESULTS, frame_counter::frame_results as api::GetFrameResults as *const ()),
    ];
    if let Some((_, function)) = own.into_iter().find(|(known, _)| *known == name) {
        return Some((When::Enabled(Extensions::SWAPCHAIN), erase(function)));
    }
    hooks! { name;
        When::Always => {
            "vkGetDeviceProcAddr" => get_device_proc_addr,
            "vkDestroyDevice" => device::destroy,
        }
        When::Wrapping => {
            "vkCreateSwapchainKHR" => swapchain::create,
            "vkDestroySwapchainKHR" => swapchain::destroy,
            "vkAcquireNextImageKHR" => acquire::acquire,
            "vkAcquireNextImage2KHR" => acquire::acquire2,
            "vkQueuePresentKHR" => present::present,
            "vkReleaseSwapchainImagesKHR" => maintenance::release,
            "vkGetCalibratedTimestampsEXT" => calibration::timestamps,
        }
        When::Enabled(Extensions::DISPLAY_TIMING) => {
            "vkGetRefreshCycleDurationGOOGLE" => queries::refresh_cycle,
            "vkGetPastPresentationTimingGOOGLE" => queries::google_timing,
        }
        When::Enabled(Extensions::PRESENT_WAIT) => {
            "vkWaitForPresentKHR" => queries::wait,
        }
        When::Enabled(Extensions::PRESENT_WAIT_2) => {
            "vkWaitForPresent2KHR" => queries::wait2,
        }
        When::Enabled(Extensions::PRESENT_TIMING) => {
            "vkSetSwapchainPresentTimingQueueSizeEXT" => queries::set_queue_size,
            "vkGetSwapchainTimingPropertiesEXT" => queries::timing_properties,
            "vkGetSwapchainTimeDomainPropertiesEXT" => queries::time_domains,
            "vkGetPastPresentationTimingEXT" => queries::past_timing,
        }
        When::Enabled(Extensions::CALIBRATION_KHR) => {
            "vkGetCalibratedTimestampsKHR" => calibration::timestamps,
        }
        When::Enabled(Extensions::MAINTENANCE_EXT) => {
            "vkReleaseSwapchainImagesEXT" => maintenance::release,
        }
        When::SharingQueue => {
            "vkQueueSubmit" => maintenance::submit,
            "vkQueueSubmit2" | "vkQueueSubmit2KHR" => maintenance::submit2,
            "vkQueueBindSparse" => maintenance::bind_sparse,
            "vkQueueWaitIdle" => maintenance::queue_wait_idle,
            "vkDeviceWaitIdle" => maintenance::device_wait_idle,
        }
    }
}

/// Ours or the next layer's. A command that is not enabled must be null, so `below` decides that.
fn choose(
    hook: Option<(When, PFN_vkVoidFunction)>,
    instance: &Instance,
    device: Option<&Device>,
    below: impl FnOnce() -> PFN_vkVoidFunction,
) -> PFN_vkVoidFunction {
    match hook {
        Some((When::Always, ours)) => ours,
        Some((When::Below, ours)) => below().and(ours),
        Some((When::Wrapping, ours)) if instance.active => below().and(ours),
        Some((When::Enabled(any), ours))
            if instance.active && device.is_none_or(|device| device.enabled.intersects(any)) =>
        {
            ours
        }
        Some((When::SharingQueue, ours)) if device.is_some_and(|device| device.borrowed_queue.is_some()) => {
            below().and(ours)
        }
        _ => below(),
    }
}

unsafe extern "system" fn get_instance_proc_addr(
    handle: vk::Instance,
    name: *const c_char,
) -> PFN_vkVoidFunction {
    // SAFETY: valid usage.
    let hook = instance_hook(unsafe { CStr::from_ptr(name) });
    // Before there is an instance, the handle need not be one that can be looked at.
    if let Some((When::Always, ours)) = hook {
        return ours;
    }
    let instance = Instance::of(handle).ok()?;
    // SAFETY: the caller's arguments, passed on.
    choose(hook, &instance, None, || unsafe { (instance.next_proc_addr)(handle, name) })
}

/// How a loader finds physical-device commands that are newer than itself.
unsafe extern "system" fn get_physical_device_proc_addr(
    handle: vk::Instance,
    name: *const c_char,
) -> PFN_vkVoidFunction {
    let instance = Instance::of(handle).ok()?;
    // SAFETY: valid usage.
    let hook = physical_device_hook(unsafe { CStr::from_ptr(name) });
    // SAFETY: the caller's arguments, passed on.
    choose(hook, &instance, None, || unsafe { instance.next_physical_proc_addr?(handle, name) })
}

unsafe extern "system" fn get_device_proc_addr(
    handle: vk::Device,
    name: *const c_char,
) -> PFN_vkVoidFunction {
    let device = Device::of(handle).ok()?;
    // SAFETY: valid usage.
    let hook = device_hook(unsafe { CStr::from_ptr(name) });
    // SAFETY: the caller's arguments, passed on.
    choose(hook, &device.instance, Some(&device), || unsafe { (device.next_proc_addr)(handle, name) })
}

#[unsafe(no_mangle)]
extern "system" fn vkNegotiateLoaderLayerInterfaceVersion(
    interface: &mut NegotiateLayerInterface,
) -> vk::Result {
    if interface.loader_layer_interface_version < INTERFACE_VERSION {
        return vk::Result::ERROR_INITIALIZATION_FAILED;
    }
    interface.loader_layer_interface_version = INTERFACE_VERSION;
    interface.pfn_get_instance_proc_addr = erase(get_instance_proc_addr as *const ());
    interface.pfn_get_device_proc_addr = erase(get_device_proc_addr as *const ());
    interface.pfn_get_physical_device_proc_addr = erase(get_physical_device_proc_addr as *const ());
    vk::Result::SUCCESS
}
