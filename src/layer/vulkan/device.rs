//! Devices: the driver is asked only for what it has.

use std::mem;

use ash::vk::{self, StructureType};

use super::chain::{Chain, Edit};
use super::extensions::Extensions;
use super::ffi::{array, below, entry, void_entry};
use super::instance::names;
use super::objects::{BorrowedQueue, DEVICES, Device, DeviceFunctions, Dispatchable, Instance, Table};
use super::types::{DeviceLink, LAYER_LINK_INFO, LOADER_DATA_CALLBACK, SetDeviceLoaderData};

const LOADER_INFO: StructureType = StructureType::LOADER_DEVICE_CREATE_INFO;

pub unsafe extern "system" fn create(
    physical: vk::PhysicalDevice,
    info: &vk::DeviceCreateInfo,
    allocator: *const vk::AllocationCallbacks,
    created: *mut vk::Device,
) -> vk::Result {
    entry(|| {
        let instance = Instance::of(physical)?;
        // SAFETY: valid usage.
        let (chain, requested) = unsafe {
            let requested: Vec<_> =
                names(info.pp_enabled_extension_names, info.enabled_extension_count).collect();
            (Chain::new(info.p_next), requested)
        };
        let layer =
            chain.loader_info(LOADER_INFO, LAYER_LINK_INFO).ok_or(vk::Result::ERROR_INITIALIZATION_FAILED)?;
        // SAFETY: the loader puts our link there, and expects us to step it on for the next layer.
        let link = unsafe {
            let link = *(*layer).u.cast::<DeviceLink>();
            (*layer).u = link.p_next;
            link
        };

        let enabled: Extensions = requested.iter().map(|name| Extensions::named(name)).collect();
        let driver = if instance.active { instance.native(physical)? } else { Extensions::all() };
        let emulated = instance.provided(driver) - driver;
        let mut native = enabled - emulated;
        if (enabled & emulated).contains(Extensions::CALIBRATION_KHR) {
            native |= driver & Extensions::CALIBRATION_EXT;
        }
        let kept = requested.into_iter().filter(|name| !Extensions::named(name).intersects(emulated));
        let added = (native - enabled).members().map(|extension| extension.name);
        let extensions: Vec<_> = kept.chain(added).map(|name| name.as_ptr()).collect();
        let edited = chain.edit(|s_type| {
            let owners = Extensions::with_features(s_type);
            Edit::remove_if(owners.intersects(emulated) && !owners.intersects(native))
        })?;
        let passed =
            vk::DeviceCreateInfo { p_next: edited.head(), ..*info }.enabled_extension_names(&extensions);

        // SAFETY: the function has the type of its name, gets valid arguments, and sets `created`.
        let handle = unsafe {
            let create = (link.pfn_next_get_instance_proc_addr)(instance.handle, c"vkCreateDevice".as_ptr());
            let create = mem::transmute::<vk::PFN_vkVoidFunction, Option<vk::PFN_vkCreateDevice>>(create);
            below(create)?(physical, &passed, allocator, created).result()?;
            *created
        };
        let next_proc_addr = link.pfn_next_get_device_proc_addr;
        // SAFETY: the next layer's own look-up.
        let next = unsafe { DeviceFunctions::load(|name| next_proc_addr(handle, name.as_ptr())) };
        let stands_in =
            enabled.intersects(Extensions::MAINTENANCE) && !native.intersects(Extensions::MAINTENANCE);
        // SAFETY: the device was made from `info`.
        let borrowed_queue = stands_in.then(|| unsafe { borrow_queue(handle, &next, info) }).flatten();
        let swapchains = Table::new();
        DEVICES.insert(
            handle.key(),
            Device { physical, instance, next, next_proc_addr, enabled, native, swapchains, borrowed_queue },
        );
        Ok(())
    })
}

/// # Safety
/// `device` has just been created from `info`.
unsafe fn borrow_queue(
    device: vk::Device,
    next: &DeviceFunctions,
    info: &vk::DeviceCreateInfo,
) -> Option<BorrowedQueue> {
    let mut handle = vk::Queue::null();
    // SAFETY: the queue was asked for in `info`. One that did not come through the loader needs its
    // dispatch pointer set, by the callback that the loader put in the chain.
    unsafe {
        let families = array(info.p_queue_create_infos, info.queue_create_info_count);
        let family = families.iter().find(|family| family.flags.is_empty())?;
        next.get_queue?(device, family.queue_family_index, 0, &mut handle);
        let callback = (*Chain::new(info.p_next).loader_info(LOADER_INFO, LOADER_DATA_CALLBACK)?).u;
        mem::transmute::<*mut std::ffi::c_void, Option<SetDeviceLoaderData>>(callback)?(device, handle)
            .result()
            .ok()?;
    }
    Some(BorrowedQueue { handle, turn: Default::default() })
}

pub unsafe extern "system" fn destroy(handle: vk::Device, allocator: *const vk::AllocationCallbacks) {
    void_entry(|| {
        let Some(device) = DEVICES.remove(handle.key()) else { return Ok(()) };
        // An app that leaks a swapchain may have closed its display already, so we must not touch it.
        device.swapchains.values().into_iter().for_each(mem::forget);
        // SAFETY: the app's arguments, passed on.
        unsafe { below(device.next.destroy)?(handle, allocator) };
        Ok(())
    });
}
