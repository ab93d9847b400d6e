//! Creates and destroys devices, enabling in the driver only the extensions and features that it has.

use std::collections::BTreeMap;
use std::ffi::{CStr, c_void};
use std::{mem, ptr};

use ash::vk::{self, Handle, StructureType, TaggedStructure};

use super::chain::{Chain, ChainEdit};
use super::extensions::Extensions;
use super::ffi::{entry_point, enumerate, require, slice_from_raw, void_entry_point};
use super::gpu_timer::GpuTimer;
use super::instance::c_strings;
use super::objects::{
    BorrowedQueue, DEVICES, DeviceData, DeviceFunctions, Dispatchable, HandleMap, InstanceData,
};
use super::types::{
    DeviceLink, LAYER_LINK_INFO, LOADER_DATA_CALLBACK, PresentId2Features, SetDeviceLoaderData,
};
use super::{calibration, timed_calls};
use crate::layer::logic::GpuClock;

const LOADER_INFO: StructureType = StructureType::LOADER_DEVICE_CREATE_INFO;

/// Creates the device without the extensions and feature structures that the layer emulates.
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkCreateDevice.html>
/// <https://github.com/KhronosGroup/Vulkan-Loader/blob/main/docs/LoaderLayerInterface.md#example-code-for-createdevice>
pub unsafe extern "system" fn create(
    physical_device: vk::PhysicalDevice,
    info: &vk::DeviceCreateInfo,
    allocator: *const vk::AllocationCallbacks,
    created: *mut vk::Device,
) -> vk::Result {
    entry_point(|| {
        let instance = InstanceData::lookup(physical_device)?;
        // SAFETY: valid usage.
        let requested: Vec<_> =
            unsafe { c_strings(info.pp_enabled_extension_names, info.enabled_extension_count) }.collect();
        // SAFETY: valid usage.
        let chain = unsafe { Chain::new(info.p_next) };
        let link_info =
            chain.loader_info(LOADER_INFO, LAYER_LINK_INFO).ok_or(vk::Result::ERROR_INITIALIZATION_FAILED)?;
        // SAFETY: the loader puts this layer's link there, and expects it to be advanced for the next layer.
        let layer_link = unsafe {
            let layer_link = *(*link_info).u.cast::<DeviceLink>();
            (*link_info).u = layer_link.p_next;
            layer_link
        };

        let enabled: Extensions =
            requested.iter().map(|name| Extensions::from_extension_name(name)).collect();
        let supported =
            if instance.active { instance.native_extensions(physical_device)? } else { Extensions::all() };
        let emulated = instance.provided_extensions(supported) - supported;
        let mut native = enabled - emulated;
        // The emulated KHR calibrated timestamps are built on the driver's EXT version.
        if (enabled & emulated).contains(Extensions::CALIBRATION_KHR) {
            native |= supported & Extensions::CALIBRATION_EXT;
        }
        if instance.measures_gpu_time
            && !native.contains(Extensions::CALIBRATION_KHR)
            && instance.may_query_features
        {
            native |= supported & Extensions::CALIBRATION_EXT;
        }
        // VK_NV_low_latency2 needs present ids, so a driver without version 2 is given them as version 1.
        // https://registry.khronos.org/vulkan/specs/latest/man/html/VK_NV_low_latency2.html
        let needs_present_id = (enabled & emulated).contains(Extensions::PRESENT_ID_2)
            && requested.contains(&vk::NV_LOW_LATENCY2_NAME)
            && (supported - native).contains(Extensions::PRESENT_ID);
        if needs_present_id {
            native |= Extensions::PRESENT_ID;
        }
        let kept =
            requested.into_iter().filter(|name| !Extensions::from_extension_name(name).intersects(emulated));
        let added = (native - enabled).members().map(|extension| extension.name);
        let extensions: Vec<_> = kept.chain(added).map(|name| name.as_ptr()).collect();
        let mut edited = chain.edit(|s_type| match Extensions::from_feature_structure(s_type) {
            Extensions::PRESENT_ID if needs_present_id => ChainEdit::Remove,
            Extensions::PRESENT_ID_2 if needs_present_id => ChainEdit::Copy,
            owners => ChainEdit::remove_if(owners.intersects(emulated) && !owners.intersects(native)),
        })?;
        if needs_present_id {
            // SAFETY: the two feature structures have the same layout.
            unsafe {
                edited.change_type(
                    PresentId2Features::STRUCTURE_TYPE,
                    StructureType::PHYSICAL_DEVICE_PRESENT_ID_FEATURES_KHR,
                )
            };
        }
        let passed =
            vk::DeviceCreateInfo { p_next: edited.head(), ..*info }.enabled_extension_names(&extensions);

        // SAFETY: the function has the type of `vkCreateDevice`, gets valid arguments, and sets `created`.
        let handle = unsafe {
            let create =
                (layer_link.pfn_next_get_instance_proc_addr)(instance.handle, c"vkCreateDevice".as_ptr());
            let create = mem::transmute::<vk::PFN_vkVoidFunction, Option<vk::PFN_vkCreateDevice>>(create);
            require(create)?(physical_device, &passed, allocator, created).result()?;
            *created
        };
        let next_proc_addr = layer_link.pfn_next_get_device_proc_addr;
        // SAFETY: this is the next layer's `vkGetDeviceProcAddr`.
        let next = unsafe { DeviceFunctions::load(|name| next_proc_addr(handle, name.as_ptr())) };
        let emulates_maintenance =
            enabled.intersects(Extensions::MAINTENANCE) && !native.intersects(Extensions::MAINTENANCE);
        // SAFETY: the device was made from `info`.
        let borrowed_queue =
            emulates_maintenance.then(|| unsafe { borrow_queue(handle, &next, info) }).flatten();
        let find = |name: &CStr| {
            // SAFETY: this is the next layer's `vkGetDeviceProcAddr`.
            unsafe { next_proc_addr(handle, name.as_ptr()) }
        };
        let gpu_timer = instance.measures_gpu_time.then(|| {
            let calibrate = calibration::device_clock_reader(&instance, physical_device, native, &next);
            // SAFETY: the device was made from `info`, and `find` gives its functions.
            unsafe { new_gpu_timer(&instance, physical_device, handle, info, calibrate, find) }
        });
        let swapchains = HandleMap::new();
        DEVICES.insert(
            handle.dispatch_key(),
            DeviceData {
                physical_device,
                instance,
                next,
                timed: timed_calls::NextFunctions::load(find),
                next_proc_addr,
                enabled,
                native,
                swapchains,
                borrowed_queue,
                queue_activity: Default::default(),
                anti_lag: Default::default(),
                gpu_timer: gpu_timer.flatten(),
            },
        );
        Ok(())
    })
}

/// Gets one of the app's queues for the layer's own submissions.
///
/// A queue that does not come through the loader needs its dispatch pointer set by the loader's callback:
/// <https://github.com/KhronosGroup/Vulkan-Loader/blob/main/docs/LoaderLayerInterface.md#creating-new-dispatchable-objects>
///
/// # Safety
/// `device` has just been created from `info`.
unsafe fn borrow_queue(
    device: vk::Device,
    next: &DeviceFunctions,
    info: &vk::DeviceCreateInfo,
) -> Option<BorrowedQueue> {
    let mut handle = vk::Queue::null();
    // SAFETY: `info` requested this queue, and came from the loader.
    unsafe {
        let families = slice_from_raw(info.p_queue_create_infos, info.queue_create_info_count);
        let family = families.iter().find(|family| family.flags.is_empty())?;
        next.get_queue?(device, family.queue_family_index, 0, &mut handle);
        loader_data_callback(info)?(device, handle.as_raw() as *mut c_void).result().ok()?;
    }
    Some(BorrowedQueue { handle, mutex: Default::default() })
}

/// # Safety
/// `info` came from the loader.
unsafe fn loader_data_callback(info: &vk::DeviceCreateInfo) -> Option<SetDeviceLoaderData> {
    // SAFETY: the loader put a callback of this type in the chain.
    unsafe {
        let callback = (*Chain::new(info.p_next).loader_info(LOADER_INFO, LOADER_DATA_CALLBACK)?).u;
        mem::transmute::<*mut c_void, Option<SetDeviceLoaderData>>(callback)
    }
}

/// # Safety
/// `handle` has just been created from `info`, and `find` gives the next layer's functions for it.
unsafe fn new_gpu_timer(
    instance: &InstanceData,
    physical_device: vk::PhysicalDevice,
    handle: vk::Device,
    info: &vk::DeviceCreateInfo,
    calibrate: Option<vk::PFN_vkGetCalibratedTimestampsKHR>,
    find: impl Fn(&CStr) -> vk::PFN_vkVoidFunction,
) -> Option<GpuTimer> {
    let list_families = instance.next.queue_families?;
    let mut properties = vk::PhysicalDeviceProperties::default();
    // SAFETY: guaranteed by the caller, and `enumerate` passes an array of `count` elements.
    let (device, families, requests, set_loader_data) = unsafe {
        instance.next.properties?(physical_device, &mut properties);
        let families = enumerate(|count, first| {
            list_families(physical_device, count, first);
            vk::Result::SUCCESS
        });
        (
            ash::Device::load_with(
                |name| find(name).map_or(ptr::null(), |found| found as *const c_void),
                handle,
            ),
            families.ok()?,
            slice_from_raw(info.p_queue_create_infos, info.queue_create_info_count),
            loader_data_callback(info)?,
        )
    };
    let mut queues = BTreeMap::new();
    for request in requests.iter().filter(|request| request.flags.is_empty()) {
        let family = families.get(request.queue_family_index as usize)?;
        let nanos_per_tick = properties.limits.timestamp_period.into();
        let clock = GpuClock { nanos_per_tick, valid_bits: family.timestamp_valid_bits };
        // Other queues cannot reset a query.
        let can_reset = family.queue_flags.intersects(vk::QueueFlags::GRAPHICS | vk::QueueFlags::COMPUTE);
        for index in (0..request.queue_count).filter(|_| can_reset && clock.valid_bits > 0) {
            // SAFETY: `info` requested this queue.
            let queue = unsafe { device.get_device_queue(request.queue_family_index, index) };
            queues.insert(queue, (request.queue_family_index, clock));
        }
    }
    Some(GpuTimer { device, set_loader_data, calibrate, queues, timers: Default::default() })
}

pub unsafe extern "system" fn destroy(handle: vk::Device, allocator: *const vk::AllocationCallbacks) {
    void_entry_point(|| {
        let Some(device) = DEVICES.remove(handle.dispatch_key()) else { return Ok(()) };
        // An app that leaks a swapchain may have closed its `wl_display`, so no destructor may use it.
        device.swapchains.values().into_iter().for_each(mem::forget);
        device.gpu_timer.iter().for_each(GpuTimer::destroy);
        // SAFETY: the app's arguments, passed on.
        unsafe { require(device.next.destroy)?(handle, allocator) };
        Ok(())
    });
}
