//! The swapchain commands under `flipscope observe`. Each gives the driver the app's own arguments and the app the
//! driver's own result, and only reports the call.

use ash::prelude::VkResult;
use ash::vk;

use super::acquire::note_acquired;
use super::chain::Chain;
use super::ffi::{entry_point, is_error, require};
use super::objects::{DeviceData, SwapchainData};
use super::present::{PresentArrays, take_work};
use super::timed_calls::TimedCall;
use super::types::PresentWait2Info;
use super::{frame_start, swapchain};
use crate::layer::lock;
use crate::layer::logic::CallKind;
use crate::sys::now;

pub unsafe extern "system" fn create_swapchain(
    handle: vk::Device,
    info: &vk::SwapchainCreateInfoKHR,
    allocator: *const vk::AllocationCallbacks,
    created: &mut vk::SwapchainKHR,
) -> vk::Result {
    entry_point(|| {
        let device = DeviceData::lookup(handle)?;
        let _call = TimedCall::begin(CallKind::Swapchain);
        // SAFETY: the app's arguments, passed on.
        unsafe { require(device.next.create_swapchain)?(handle, info, allocator, created) }.result()?;
        let managed = device.instance.surfaces.get(info.surface).and_then(|surface| {
            let mut image_count = 0;
            // SAFETY: the swapchain has just been created, and a null array asks for the count.
            let _ = unsafe {
                device.next.swapchain_images?(handle, *created, &mut image_count, std::ptr::null_mut())
            };
            swapchain::track(
                &device,
                device.instance.connect(&surface).ok()?,
                &surface,
                info,
                *created,
                image_count,
            )
        });
        device
            .swapchains
            .insert(*created, SwapchainData { managed, x11: None, released_images: Default::default() });
        Ok(())
    })
}

pub unsafe extern "system" fn acquire(
    handle: vk::Device,
    swapchain: vk::SwapchainKHR,
    timeout: u64,
    semaphore: vk::Semaphore,
    fence: vk::Fence,
    index: &mut u32,
) -> vk::Result {
    // SAFETY: the app's arguments, passed on.
    report_acquire(handle, swapchain, index, |device, index| unsafe {
        require(device.next.acquire)?(handle, swapchain, timeout, semaphore, fence, index).result()
    })
}

pub unsafe extern "system" fn acquire2(
    handle: vk::Device,
    info: &vk::AcquireNextImageInfoKHR,
    index: &mut u32,
) -> vk::Result {
    // SAFETY: the app's arguments, passed on.
    report_acquire(handle, info.swapchain, index, |device, index| unsafe {
        require(device.next.acquire2)?(handle, info, index).result()
    })
}

fn report_acquire(
    handle: vk::Device,
    swapchain: vk::SwapchainKHR,
    index: &mut u32,
    driver: impl FnOnce(&DeviceData, &mut u32) -> VkResult<()>,
) -> vk::Result {
    let called_at = now();
    entry_point(|| {
        let device = DeviceData::lookup(handle)?;
        let result = driver(&device, index);
        let has_image = matches!(result, Ok(()) | Err(vk::Result::SUBOPTIMAL_KHR));
        if let Some(managed) = device.managed_swapchain(swapchain).filter(|_| has_image) {
            let _ = note_acquired(&managed, *index, called_at);
        }
        result
    })
}

/// Each description goes out on the app's connection just ahead of the driver's commit, which joins the two. On X11
/// the observer joins it to the Present extension's event.
pub unsafe extern "system" fn present(queue: vk::Queue, info: &vk::PresentInfoKHR) -> vk::Result {
    let called_at = now();
    entry_point(|| {
        let device = DeviceData::lookup(queue)?;
        // SAFETY: valid usage.
        let arrays = unsafe { PresentArrays::read(info, Chain::new(info.p_next)) };
        let start_evidence = frame_start::before_present(&device, queue);
        let describe = |(index, &swapchain)| {
            let managed = device.managed_swapchain(swapchain)?;
            let request = arrays.request(index, called_at, start_evidence);
            let work = take_work(&device, queue, &managed, called_at);
            if managed.connection.with_state(|state| state.report_present(managed.key, &request, &work)) {
                // Reading also flushes.
                let _ = managed.connection.read_events();
            }
            Some(managed)
        };
        let described: Vec<_> = arrays.swapchains.iter().enumerate().filter_map(describe).collect();
        // SAFETY: the app's arguments, passed on.
        let result = unsafe { require(device.next.present)?(queue, info) };
        let thread_sample = frame_start::after_present(&device, queue);
        for managed in described {
            lock(&managed.account).after_present(thread_sample);
            if is_error(result) {
                managed.connection.with_state(|state| state.withdraw_description(managed.key));
            }
        }
        result.result()
    })
}

pub unsafe extern "system" fn wait(
    handle: vk::Device,
    swapchain: vk::SwapchainKHR,
    id: u64,
    timeout: u64,
) -> vk::Result {
    // SAFETY: the app's arguments, passed on.
    report_wait(handle, timeout, |device| unsafe {
        require(device.next.wait)?(handle, swapchain, id, timeout).result()
    })
}

pub unsafe extern "system" fn wait2(
    handle: vk::Device,
    swapchain: vk::SwapchainKHR,
    info: &PresentWait2Info,
) -> vk::Result {
    // SAFETY: the app's arguments, passed on.
    report_wait(handle, info.timeout, |device| unsafe {
        require(device.next.wait2)?(handle, swapchain, info).result()
    })
}

fn report_wait(
    handle: vk::Device,
    timeout: u64,
    driver: impl FnOnce(&DeviceData) -> VkResult<()>,
) -> vk::Result {
    entry_point(|| {
        driver(&*DeviceData::lookup(handle)?)?;
        frame_start::after_present_wait(timeout);
        Ok(())
    })
}
