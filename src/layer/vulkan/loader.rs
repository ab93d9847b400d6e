//! The library's only exported symbol, and the `GetProcAddr` functions that give the loader the others.
//!
//! <https://github.com/KhronosGroup/Vulkan-Loader/blob/main/docs/LoaderLayerInterface.md#layer-intercept-requirements>

use std::ffi::{CStr, c_char};
use std::mem;

use ash::vk::{self, PFN_vkVoidFunction};

use super::extensions::Extensions;
use super::objects::{DeviceData, InstanceData};
use super::types::NegotiateLayerInterface;
use super::{
    acquire, calibration, device, frame_counter, frame_start, instance, maintenance, passive, present,
    queries, queue, surface, swapchain, timed_calls, x11_surface,
};
use crate::layer::api;

const INTERFACE_VERSION: u32 = 2;

/// The condition under which the layer intercepts a command.
#[derive(Clone, Copy)]
enum Intercept {
    Always,
    /// The next layer has the command, and the layer is not passive. The compositor need not be flipscope.
    IfNextHas,
    /// The next layer has the command, and the layer is active or passive. Such a hook changes nothing for the app.
    IfRecordingAndNextHas,
    /// The next layer has the command, and the app runs under flipscope.
    IfActiveAndNextHas,
    /// The app runs under flipscope and, for a device, has enabled one of these extensions.
    IfEnabled(Extensions),
}

fn to_void_function(function: *const ()) -> PFN_vkVoidFunction {
    // SAFETY: only function pointers are passed, and the caller casts each back to its command's type.
    unsafe { mem::transmute::<*const (), PFN_vkVoidFunction>(function) }
}

/// Looks up a command's name, and gives the condition for intercepting it and the layer's function.
macro_rules! hooks {
    ($name:expr; $($when:expr => { $($($names:literal)|+ => $function:path,)* })*) => {
        match $name.to_str() {
            $($(Ok($($names)|+) => Some(($when, to_void_function($function as *const ()))),)*)*
            _ => None,
        }
    };
}

fn instance_hook(name: &CStr) -> Option<(Intercept, PFN_vkVoidFunction)> {
    let hook = hooks! { name;
        Intercept::Always => {
            "vkGetInstanceProcAddr" => get_instance_proc_addr,
            "vkCreateInstance" => instance::create,
            "vkDestroyInstance" => instance::destroy,
            "vkCreateDevice" => device::create,
        }
        Intercept::IfRecordingAndNextHas => {
            "vkCreateWaylandSurfaceKHR" => surface::create_wayland,
            "vkCreateXcbSurfaceKHR" => x11_surface::create_xcb,
            "vkCreateXlibSurfaceKHR" => x11_surface::create_xlib,
            "vkDestroySurfaceKHR" => surface::destroy,
        }
    };
    hook.or_else(|| physical_device_hook(name)).or_else(|| device_hook(name))
}

fn physical_device_hook(name: &CStr) -> Option<(Intercept, PFN_vkVoidFunction)> {
    hooks! { name;
        // The manifest offers surface maintenance under any compositor.
        Intercept::IfNextHas => {
            "vkGetPhysicalDeviceSurfaceCapabilities2KHR" => surface::capabilities2,
        }
        Intercept::IfActiveAndNextHas => {
            "vkEnumerateDeviceExtensionProperties" => instance::device_extensions,
            "vkGetPhysicalDeviceFeatures2" | "vkGetPhysicalDeviceFeatures2KHR" => instance::features2,
            "vkGetPhysicalDeviceSurfaceCapabilitiesKHR" => surface::capabilities,
            "vkGetPhysicalDeviceSurfacePresentModesKHR" => surface::present_modes,
            "vkGetPhysicalDeviceCalibrateableTimeDomainsEXT" => calibration::time_domains,
        }
        Intercept::IfEnabled(Extensions::CALIBRATION_KHR) => {
            "vkGetPhysicalDeviceCalibrateableTimeDomainsKHR" => calibration::time_domains,
        }
    }
}

fn device_hook(name: &CStr) -> Option<(Intercept, PFN_vkVoidFunction)> {
    let frame_counter_commands = [
        (api::DESCRIBE_FRAME, frame_counter::describe_frame as api::DescribeFrame as *const ()),
        (api::SET_FRAME_TYPE, frame_counter::set_frame_type as api::SetFrameType as *const ()),
        (api::GET_CLOCK, frame_counter::clock as api::GetClock as *const ()),
        (api::GET_FRAME_RESULTS, frame_counter::frame_results as api::GetFrameResults as *const ()),
    ];
    if let Some((_, function)) = frame_counter_commands.into_iter().find(|(known, _)| *known == name) {
        return Some((Intercept::IfEnabled(Extensions::SWAPCHAIN), to_void_function(function)));
    }
    if let Some(function) = timed_calls::hook(name) {
        return Some((Intercept::IfRecordingAndNextHas, to_void_function(function)));
    }
    hooks! { name;
        Intercept::Always => {
            "vkGetDeviceProcAddr" => get_device_proc_addr,
            "vkDestroyDevice" => device::destroy,
        }
        Intercept::IfRecordingAndNextHas => {
            "vkDestroySwapchainKHR" => swapchain::destroy,
            "vkQueueSubmit" => queue::submit,
            "vkQueueSubmit2" | "vkQueueSubmit2KHR" => queue::submit2,
            "vkQueueBindSparse" => queue::bind_sparse,
            "vkQueueWaitIdle" => queue::queue_wait_idle,
            "vkDeviceWaitIdle" => queue::device_wait_idle,
            "vkSetLatencyMarkerNV" => frame_start::set_latency_marker,
            "vkAntiLagUpdateAMD" => frame_start::anti_lag_update,
        }
        Intercept::IfActiveAndNextHas => {
            "vkCreateSwapchainKHR" => swapchain::create,
            "vkAcquireNextImageKHR" => acquire::acquire,
            "vkAcquireNextImage2KHR" => acquire::acquire2,
            "vkQueuePresentKHR" => present::present,
            "vkReleaseSwapchainImagesKHR" => maintenance::release,
            "vkGetCalibratedTimestampsEXT" => calibration::timestamps,
        }
        Intercept::IfEnabled(Extensions::DISPLAY_TIMING) => {
            "vkGetRefreshCycleDurationGOOGLE" => queries::refresh_cycle,
            "vkGetPastPresentationTimingGOOGLE" => queries::google_timing,
        }
        Intercept::IfEnabled(Extensions::PRESENT_WAIT) => {
            "vkWaitForPresentKHR" => queries::wait,
        }
        Intercept::IfEnabled(Extensions::PRESENT_WAIT_2) => {
            "vkWaitForPresent2KHR" => queries::wait2,
        }
        Intercept::IfEnabled(Extensions::PRESENT_TIMING) => {
            "vkSetSwapchainPresentTimingQueueSizeEXT" => queries::set_queue_size,
            "vkGetSwapchainTimingPropertiesEXT" => queries::timing_properties,
            "vkGetSwapchainTimeDomainPropertiesEXT" => queries::time_domains,
            "vkGetPastPresentationTimingEXT" => queries::past_timing,
        }
        Intercept::IfEnabled(Extensions::CALIBRATION_KHR) => {
            "vkGetCalibratedTimestampsKHR" => calibration::timestamps,
        }
        Intercept::IfEnabled(Extensions::MAINTENANCE_EXT) => {
            "vkReleaseSwapchainImagesEXT" => maintenance::release,
        }
    }
}

/// The hooks that a passive layer has in place of those above.
fn passive_hook(name: &CStr) -> Option<(Intercept, PFN_vkVoidFunction)> {
    hooks! { name;
        Intercept::IfRecordingAndNextHas => {
            "vkCreateSwapchainKHR" => passive::create_swapchain,
            "vkAcquireNextImageKHR" => passive::acquire,
            "vkAcquireNextImage2KHR" => passive::acquire2,
            "vkQueuePresentKHR" => passive::present,
            "vkWaitForPresentKHR" => passive::wait,
            "vkWaitForPresent2KHR" => passive::wait2,
        }
    }
}

/// Chooses between this layer's function and the next layer's.
///
/// A command that is not enabled must resolve to null, so most hooks apply only if `next` finds it too:
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkGetDeviceProcAddr.html>
fn resolve(
    name: &CStr,
    hook: Option<(Intercept, PFN_vkVoidFunction)>,
    instance: &InstanceData,
    device: Option<&DeviceData>,
    next: impl FnOnce() -> PFN_vkVoidFunction,
) -> PFN_vkVoidFunction {
    let hook = passive_hook(name).filter(|_| instance.passive).or(hook);
    let Some((condition, function)) = hook else { return next() };
    let is_enabled = |extensions| device.is_none_or(|device| device.enabled.intersects(extensions));
    match condition {
        Intercept::Always => function,
        Intercept::IfNextHas if !instance.passive => next().and(function),
        Intercept::IfRecordingAndNextHas if instance.active || instance.passive => next().and(function),
        Intercept::IfActiveAndNextHas if instance.active => next().and(function),
        Intercept::IfEnabled(extensions) if instance.active && is_enabled(extensions) => function,
        _ => next(),
    }
}

/// Resolves instance, physical-device and device commands.
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkGetInstanceProcAddr.html>
unsafe extern "system" fn get_instance_proc_addr(
    handle: vk::Instance,
    name: *const c_char,
) -> PFN_vkVoidFunction {
    // SAFETY: valid usage.
    let command = unsafe { CStr::from_ptr(name) };
    let hook = instance_hook(command);
    // These commands are looked up before an instance exists, when `handle` must not be dereferenced.
    if let Some((Intercept::Always, function)) = hook {
        return function;
    }
    let instance = InstanceData::lookup(handle).ok()?;
    // SAFETY: the caller's arguments, passed on.
    resolve(command, hook, &instance, None, || unsafe { (instance.next_proc_addr)(handle, name) })
}

/// Lets the loader find physical-device commands that are newer than it is.
/// <https://github.com/KhronosGroup/Vulkan-Loader/blob/main/docs/LoaderLayerInterface.md#layer-unknown-physical-device-extensions>
unsafe extern "system" fn get_physical_device_proc_addr(
    handle: vk::Instance,
    name: *const c_char,
) -> PFN_vkVoidFunction {
    let instance = InstanceData::lookup(handle).ok()?;
    // SAFETY: valid usage.
    let command = unsafe { CStr::from_ptr(name) };
    let hook = physical_device_hook(command);
    // SAFETY: the caller's arguments, passed on.
    resolve(command, hook, &instance, None, || unsafe { instance.next_physical_proc_addr?(handle, name) })
}

unsafe extern "system" fn get_device_proc_addr(
    handle: vk::Device,
    name: *const c_char,
) -> PFN_vkVoidFunction {
    let device = DeviceData::lookup(handle).ok()?;
    // SAFETY: valid usage.
    let command = unsafe { CStr::from_ptr(name) };
    let hook = device_hook(command);
    // SAFETY: the caller's arguments, passed on.
    resolve(command, hook, &device.instance, Some(&device), || unsafe {
        (device.next_proc_addr)(handle, name)
    })
}

/// Agrees on the interface version with the loader and gives it the layer's `GetProcAddr` functions.
/// <https://github.com/KhronosGroup/Vulkan-Loader/blob/main/docs/LoaderLayerInterface.md#layer-version-negotiation>
#[unsafe(no_mangle)]
extern "system" fn vkNegotiateLoaderLayerInterfaceVersion(
    interface: &mut NegotiateLayerInterface,
) -> vk::Result {
    if interface.loader_layer_interface_version < INTERFACE_VERSION {
        return vk::Result::ERROR_INITIALIZATION_FAILED;
    }
    super::unwind_table::register_on_panic();
    interface.loader_layer_interface_version = INTERFACE_VERSION;
    interface.pfn_get_instance_proc_addr = to_void_function(get_instance_proc_addr as *const ());
    interface.pfn_get_device_proc_addr = to_void_function(get_device_proc_addr as *const ());
    interface.pfn_get_physical_device_proc_addr =
        to_void_function(get_physical_device_proc_addr as *const ());
    vk::Result::SUCCESS
}
