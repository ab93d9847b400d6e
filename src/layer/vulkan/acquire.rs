//! Acquire, which waits until a swapchain with the app's image count would have an image free.
//!
//! The driver's swapchain can have more images than the app asked for, which would add latency.
//! <https://registry.khronos.org/vulkan/specs/latest/man/html/vkAcquireNextImageKHR.html>

use ash::prelude::VkResult;
use ash::vk;

use super::ffi::{entry_point, is_error, require, span_from_nanos};
use super::objects::{DeviceData, ManagedSwapchain};
use super::{frame_start, maintenance, timed_calls, x11_swapchain};
use crate::layer::logic::OutOfDate;
use crate::sys::now;
use crate::timing::{Span, Time};

/// The longest timeout passed to the driver for a managed swapchain. An infinite one is invalid once the app
/// holds more images than the driver's minimum image count allows, and the layer reports a lower minimum than that.
const MAX_DRIVER_WAIT: Span = Span::from_millis(1_000);

pub unsafe extern "system" fn acquire(
    handle: vk::Device,
    swapchain: vk::SwapchainKHR,
    timeout: u64,
    semaphore: vk::Semaphore,
    fence: vk::Fence,
    index: &mut u32,
) -> vk::Result {
    entry_point(|| {
        let device = DeviceData::lookup(handle)?;
        let driver = require(device.next.acquire)?;
        let info = vk::AcquireNextImageInfoKHR { swapchain, timeout, semaphore, fence, ..Default::default() };
        // SAFETY: the app's arguments, with the remainder of its timeout.
        acquire_with(&device, &info, index, |timeout, index| unsafe {
            driver(handle, swapchain, timeout, semaphore, fence, index)
        })
    })
}

pub unsafe extern "system" fn acquire2(
    handle: vk::Device,
    info: &vk::AcquireNextImageInfoKHR,
    index: &mut u32,
) -> vk::Result {
    entry_point(|| {
        let device = DeviceData::lookup(handle)?;
        let driver = require(device.next.acquire2)?;
        // SAFETY: the app's arguments, with the remainder of its timeout.
        acquire_with(&device, info, index, |timeout, index| unsafe {
            driver(handle, &info.timeout(timeout), index)
        })
    })
}

/// The common part of both acquire commands. `driver` takes a timeout and writes the image index.
fn acquire_with(
    device: &DeviceData,
    info: &vk::AcquireNextImageInfoKHR,
    index: &mut u32,
    driver: impl Fn(u64, &mut u32) -> vk::Result,
) -> VkResult<()> {
    let fit = x11_swapchain::check_fit(device, info.swapchain)?;
    let mut try_acquire = |timeout| {
        let result = maintenance::acquire_released_image(device, info, index)
            .unwrap_or_else(|| driver(timeout, index));
        match result {
            vk::Result::SUCCESS => (fit, Some(*index)),
            vk::Result::SUBOPTIMAL_KHR => (result, Some(*index)),
            _ => (result, None),
        }
    };
    let Some(managed) = device.managed_swapchain(info.swapchain) else {
        let (result, _) = try_acquire(info.timeout);
        return result.result();
    };
    acquire_throttled(&managed, now(), info.timeout, try_acquire).map_err(|result| match result {
        vk::Result::TIMEOUT if info.timeout == 0 => vk::Result::NOT_READY,
        other => other,
    })
}

/// Waits until the tracker allows another image, and then until `try_acquire` gives one.
fn acquire_throttled(
    managed: &ManagedSwapchain,
    called_at: Time,
    timeout: u64,
    mut try_acquire: impl FnMut(u64) -> (vk::Result, Option<u32>),
) -> VkResult<()> {
    let ManagedSwapchain { connection, key, .. } = managed;
    let deadline = called_at + span_from_nanos(timeout);
    // With explicit sync the driver may never read the socket, and the compositor drops a client whose socket is full.
    connection.read_events()?;
    connection
        .wait(deadline, |state| (state.tracker.may_acquire(*key) && !connection.is_lost()).then_some(()))?;
    loop {
        let driver_timeout = (deadline - now()).clamp(Span::ZERO, MAX_DRIVER_WAIT);
        let (result, image) = try_acquire(driver_timeout.as_nanos().unsigned_abs());
        if let Some(image) = image {
            note_acquired(managed, image, called_at)?;
            return result.result();
        }
        // Drivers report a lost connection as out of date, which would make the app recreate its
        // swapchain, so check the connection first.
        connection.read_events()?;
        if is_error(result) {
            return Err(result);
        }
        if now() >= deadline {
            return Err(vk::Result::TIMEOUT);
        }
    }
}

/// Notes that the acquire which began at `called_at` has just given the app `image`.
pub fn note_acquired(managed: &ManagedSwapchain, image: u32, called_at: Time) -> Result<(), OutOfDate> {
    managed.connection.with_state(|state| {
        state.tracker.swapchain(managed.key).map(|swapchain| swapchain.acquire(image, called_at, now()))
    })?;
    timed_calls::add_time_in_call(now() - called_at);
    frame_start::after_acquire();
    Ok(())
}
