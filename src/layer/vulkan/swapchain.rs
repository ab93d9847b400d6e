//! Swapchains: the driver's runs in MAILBOX, and the app's own mode and image count go in the ledger.

use std::sync::atomic::Ordering;

use ash::prelude::VkResult;
use ash::vk::{self, StructureType, SwapchainCreateFlagsKHR};

use super::chain::{Chain, Edit};
use super::extensions::Extensions;
use super::ffi::{below, entry, void_entry};
use super::modes;
use super::objects::{Device, Surface, Swapchain, Timed};
use super::types::{SWAPCHAIN_PRESENT_ID_2, SWAPCHAIN_PRESENT_TIMING, SWAPCHAIN_PRESENT_WAIT_2};
use crate::sys::now;

pub unsafe extern "system" fn create(
    handle: vk::Device,
    info: &vk::SwapchainCreateInfoKHR,
    allocator: *const vk::AllocationCallbacks,
    created: &mut vk::SwapchainKHR,
) -> vk::Result {
    entry(|| {
        let device = Device::of(handle)?;
        // The old swapchain is retired even if the new one cannot be made.
        if let Some(old) = device.timed(info.old_swapchain) {
            old.retired.store(true, Ordering::Relaxed);
            old.link.announce(|session| session.retire(old.key, now()));
        }
        let surface = device.instance.live_surface(info.surface)?;
        let has_maintenance = device.native.intersects(Extensions::MAINTENANCE);
        // SAFETY: valid usage.
        let edited = unsafe { Chain::new(info.p_next) }.edit(|s_type| match s_type {
            StructureType::SWAPCHAIN_PRESENT_MODES_CREATE_INFO_EXT
            | StructureType::SWAPCHAIN_PRESENT_SCALING_CREATE_INFO_EXT => {
                Edit::remove_if(surface.is_some() || !has_maintenance)
            }
            _ => Edit::Keep,
        })?;
        let flags = info.flags & !withheld_flags(&device, surface.is_some());
        let mut passed = vk::SwapchainCreateInfoKHR { p_next: edited.head(), flags, ..*info };
        let images = surface.as_ref().map(|surface| prepare(&device, surface, &mut passed)).transpose()?;
        // SAFETY: the app's arguments, changed only to what the driver supports.
        unsafe { below(device.next.create_swapchain)?(handle, &passed, allocator, created) }.result()?;

        let timed = surface.zip(images).map(|(surface, images)| {
            let mode = modes::scheduled(info.present_mode).unwrap_or_default();
            let key = surface
                .link
                .with(|session| session.open(&surface.wayland, images, mode, &device.instance.app));
            Timed { link: surface.link.clone(), key, retired: Default::default() }
        });
        device.swapchains.insert(*created, Swapchain { timed, spare: Default::default() });
        Ok(())
    })
}

/// The flags for what the layer does, or what the driver cannot.
fn withheld_flags(device: &Device, ours: bool) -> SwapchainCreateFlagsKHR {
    let deferred = SwapchainCreateFlagsKHR::DEFERRED_MEMORY_ALLOCATION_EXT.as_raw();
    let flags = [
        (SWAPCHAIN_PRESENT_ID_2, ours, Extensions::PRESENT_ID_2),
        (SWAPCHAIN_PRESENT_WAIT_2, ours, Extensions::PRESENT_WAIT_2),
        (SWAPCHAIN_PRESENT_TIMING, ours, Extensions::PRESENT_TIMING),
        (deferred, false, Extensions::MAINTENANCE),
    ];
    let withheld =
        flags.iter().filter(|(_, done_here, owners)| *done_here || !device.native.intersects(*owners));
    SwapchainCreateFlagsKHR::from_raw(withheld.map(|(flag, ..)| flag).sum())
}

/// Sets the driver's mode and image count, and returns the count that acquire is to enforce.
fn prepare(device: &Device, surface: &Surface, passed: &mut vk::SwapchainCreateInfoKHR) -> VkResult<u32> {
    let mut limits = vk::SurfaceCapabilitiesKHR::default();
    // SAFETY: the app's own device and surface.
    unsafe { below(device.instance.next.capabilities)?(device.physical, passed.surface, &mut limits) }
        .result()?;
    let most = if limits.max_image_count == 0 { u32::MAX } else { limits.max_image_count };
    let images = surface.link.with(|session| session.ledger.images(passed.min_image_count)).min(most);
    passed.min_image_count = passed.min_image_count.max(images).max(limits.min_image_count);
    passed.present_mode = modes::DRIVER_MODE;
    Ok(images)
}

pub unsafe extern "system" fn destroy(
    handle: vk::Device,
    swapchain: vk::SwapchainKHR,
    allocator: *const vk::AllocationCallbacks,
) {
    void_entry(|| {
        let device = Device::of(handle)?;
        if let Some(timed) = device.swapchains.remove(swapchain).and_then(|removed| removed.timed.clone()) {
            timed.link.announce(|session| session.close(timed.key, now()));
        }
        // SAFETY: the app's arguments, passed on.
        unsafe { below(device.next.destroy_swapchain)?(handle, swapchain, allocator) };
        Ok(())
    });
}
