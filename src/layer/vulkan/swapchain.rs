//! Creates and destroys swapchains. On flipscope the driver's swapchain uses MAILBOX, and the tracker keeps
//! the present mode and image count that the app asked for.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use ash::prelude::VkResult;
use ash::vk::{self, Handle, StructureType, SwapchainCreateFlagsKHR};

use super::chain::{Chain, ChainEdit};
use super::extensions::Extensions;
use super::ffi::{entry_point, require, void_entry_point};
use super::modes;
use super::objects::{DeviceData, ManagedSurface, ManagedSwapchain, NativeWindow, SwapchainData};
use super::timed_calls::TimedCall;
use super::types::{SWAPCHAIN_PRESENT_ID_2, SWAPCHAIN_PRESENT_TIMING, SWAPCHAIN_PRESENT_WAIT_2};
use super::x11_swapchain::X11Swapchain;
use crate::layer::connection::{CompositorConnection, PresentSurface};
use crate::layer::logic::CallKind;
use crate::sys::now;

/// Retires `oldSwapchain` even if the new swapchain cannot be created:
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkSwapchainCreateInfoKHR.html>
pub unsafe extern "system" fn create(
    handle: vk::Device,
    info: &vk::SwapchainCreateInfoKHR,
    allocator: *const vk::AllocationCallbacks,
    created: &mut vk::SwapchainKHR,
) -> vk::Result {
    entry_point(|| {
        let device = DeviceData::lookup(handle)?;
        let _call = TimedCall::begin(CallKind::Swapchain);
        if let Some(old) = device.managed_swapchain(info.old_swapchain) {
            old.retired.store(true, Ordering::Relaxed);
            old.connection.update_and_notify(|state| state.retire_swapchain(old.key, now()));
        }
        let surface = device.instance.managed_surface(info.surface)?;
        let has_maintenance = device.native.intersects(Extensions::MAINTENANCE);
        // SAFETY: valid usage.
        let edited = unsafe { Chain::new(info.p_next) }.edit(|s_type| match s_type {
            StructureType::SWAPCHAIN_PRESENT_MODES_CREATE_INFO_EXT
            | StructureType::SWAPCHAIN_PRESENT_SCALING_CREATE_INFO_EXT => {
                ChainEdit::remove_if(surface.is_some() || !has_maintenance)
            }
            _ => ChainEdit::Keep,
        })?;
        let mut passed = vk::SwapchainCreateInfoKHR { p_next: edited.head(), ..*info };
        let x11 = surface
            .as_ref()
            .map(|surface| X11Swapchain::choose(&device, surface, &mut passed))
            .transpose()?
            .flatten();
        let surface = surface.filter(|_| x11.as_ref().is_none_or(|x11| x11.uses_stand_in));
        let connection = surface.as_ref().map(|surface| device.instance.connect(surface)).transpose()?;
        let passes_present_id2 = info.flags.as_raw() & SWAPCHAIN_PRESENT_ID_2 != 0
            && device.native.contains(Extensions::PRESENT_ID_2)
            && (surface.is_none()
                || device.instance.driver_takes_present_id2(device.physical_device, passed.surface));
        passed.flags &= !flags_to_remove(&device, surface.is_some(), passes_present_id2);
        let image_count = connection
            .as_ref()
            .map(|connection| adapt_create_info(&device, connection, &mut passed))
            .transpose()?;
        if let Some(connection) = connection.as_ref().filter(|_| x11.is_some()) {
            let forced_mode = connection.with_state(|state| state.tracker.display.settings.mode);
            X11Swapchain::avoid_extra_image(
                &device,
                forced_mode.or(modes::from_vulkan(info.present_mode)),
                &mut passed,
            )?;
        }
        // SAFETY: the app's arguments, changed only to what the driver supports.
        unsafe { require(device.next.create_swapchain)?(handle, &passed, allocator, created) }.result()?;

        let managed =
            connection.zip(image_count).zip(surface).and_then(|((connection, image_count), surface)| {
                let managed = track(&device, connection, &surface, info, *created, image_count)?;
                Some(ManagedSwapchain { passes_present_id2, ..managed })
            });
        device
            .swapchains
            .insert(*created, SwapchainData { managed, x11, released_images: Default::default() });
        Ok(())
    })
}

/// Tells the tracker and the compositor of a swapchain that the driver has created from `info`.
pub fn track(
    device: &DeviceData,
    connection: Arc<CompositorConnection>,
    surface: &ManagedSurface,
    info: &vk::SwapchainCreateInfoKHR,
    swapchain: vk::SwapchainKHR,
    image_count: u32,
) -> Option<ManagedSwapchain> {
    let target = match &surface.window {
        NativeWindow::Wayland { wl_surface, .. } => {
            // SAFETY: the app keeps the `wl_surface` for as long as the Vulkan surface.
            PresentSurface::Wayland(unsafe { connection.wrap_surface(*wl_surface as *mut _) }?)
        }
        NativeWindow::X11(window) => window.present_surface(),
    };
    let mode = modes::from_vulkan(info.present_mode).unwrap_or_default();
    let app_name = &device.instance.app_name;
    let key = connection.with_state(|state| {
        state.create_swapchain(swapchain.as_raw(), &target, image_count, info.min_image_count, mode, app_name)
    });
    // The observer must see the completion of the first present, to learn how the driver numbers them.
    if matches!(target, PresentSurface::X11 { .. }) {
        connection.round_trip();
    }
    let account = surface.account.clone();
    Some(ManagedSwapchain { connection, key, retired: Default::default(), passes_present_id2: true, account })
}

/// The creation flags that the driver must not see, because the layer handles them or the driver lacks them.
fn flags_to_remove(
    device: &DeviceData,
    is_managed: bool,
    passes_present_id2: bool,
) -> SwapchainCreateFlagsKHR {
    let deferred = SwapchainCreateFlagsKHR::DEFERRED_MEMORY_ALLOCATION_EXT.as_raw();
    let flags = [
        (SWAPCHAIN_PRESENT_ID_2, !passes_present_id2, Extensions::PRESENT_ID_2),
        (SWAPCHAIN_PRESENT_WAIT_2, is_managed, Extensions::PRESENT_WAIT_2),
        (SWAPCHAIN_PRESENT_TIMING, is_managed, Extensions::PRESENT_TIMING),
        (deferred, false, Extensions::MAINTENANCE),
    ];
    let removed =
        flags.iter().filter(|(_, handled, extensions)| *handled || !device.native.intersects(*extensions));
    SwapchainCreateFlagsKHR::from_raw(removed.map(|(flag, ..)| flag).sum())
}

/// Sets the present mode and image count for the driver, and returns the count that acquire must enforce.
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkSurfaceCapabilitiesKHR.html>
fn adapt_create_info(
    device: &DeviceData,
    connection: &CompositorConnection,
    passed: &mut vk::SwapchainCreateInfoKHR,
) -> VkResult<u32> {
    let mut limits = vk::SurfaceCapabilitiesKHR::default();
    // SAFETY: the app's own device and surface.
    unsafe {
        require(device.instance.next.capabilities)?(device.physical_device, passed.surface, &mut limits)
    }
    .result()?;
    let max_images = if limits.max_image_count == 0 { u32::MAX } else { limits.max_image_count };
    let image_count = connection
        .with_state(|state| state.tracker.effective_image_count(passed.min_image_count))
        .min(max_images);
    passed.min_image_count = passed.min_image_count.max(image_count).max(limits.min_image_count);
    passed.present_mode = modes::DRIVER_MODE;
    Ok(image_count)
}

pub unsafe extern "system" fn destroy(
    handle: vk::Device,
    swapchain: vk::SwapchainKHR,
    allocator: *const vk::AllocationCallbacks,
) {
    void_entry_point(|| {
        let device = DeviceData::lookup(handle)?;
        let _call = TimedCall::begin(CallKind::Swapchain);
        let removed = device.swapchains.remove(swapchain);
        if let Some(managed) = removed.and_then(|removed| removed.managed.clone()) {
            managed.connection.update_and_notify(|state| state.destroy_swapchain(managed.key, now()));
        }
        // SAFETY: the app's arguments, passed on.
        unsafe { require(device.next.destroy_swapchain)?(handle, swapchain, allocator) };
        Ok(())
    });
}
