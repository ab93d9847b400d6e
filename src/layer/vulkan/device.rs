//! Creates and destroys devices, enabling in the driver only the extensions and features that it has.

use std::mem;

use ash::vk::{self, StructureType, TaggedStructure};

use super::chain::{Chain, ChainEdit};
use super::extensions::Extensions;
use super::ffi::{entry_point, require, slice_from_raw, void_entry_point};
use super::instance::c_strings;
use super::objects::{
    BorrowedQueue, DEVICES, DeviceData, DeviceFunctions, Dispatchable, HandleMap, InstanceData,
};
use super::types::{
    DeviceLink, LAYER_LINK_INFO, LOADER_DATA_CALLBACK, PresentId2Features, SetDeviceLoaderData,
};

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
        let swapchains = HandleMap::new();
        DEVICES.insert(
            handle.dispatch_key(),
            DeviceData {
                physical_device,
                instance,
                next,
                next_proc_addr,
                enabled,
                native,
                swapchains,
                borrowed_queue,
                queue_activity: Default::default(),
                anti_lag: Default::default(),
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
    // SAFETY: `info` requested this queue, and the loader put a callback of this type in the chain.
    unsafe {
        let families = slice_from_raw(info.p_queue_create_infos, info.queue_create_info_count);
        let family = families.iter().find(|family| family.flags.is_empty())?;
        next.get_queue?(device, family.queue_family_index, 0, &mut handle);
        let callback = (*Chain::new(info.p_next).loader_info(LOADER_INFO, LOADER_DATA_CALLBACK)?).u;
        let set_loader_data = mem::transmute::<*mut std::ffi::c_void, Option<SetDeviceLoaderData>>(callback)?;
        set_loader_data(device, handle).result().ok()?;
    }
    Some(BorrowedQueue { handle, mutex: Default::default() })
}

pub unsafe extern "system" fn destroy(handle: vk::Device, allocator: *const vk::AllocationCallbacks) {
    void_entry_point(|| {
        let Some(device) = DEVICES.remove(handle.dispatch_key()) else { return Ok(()) };
        // An app that leaks a swapchain may have closed its `wl_display`, so no destructor may use it.
        device.swapchains.values().into_iter().for_each(mem::forget);
        // SAFETY: the app's arguments, passed on.
        unsafe { require(device.next.destroy)?(handle, allocator) };
        Ok(())
    });
}
