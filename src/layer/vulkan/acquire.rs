//! Acquire, held back until a swapchain of the app's own size would have an image free.

use ash::prelude::VkResult;
use ash::vk;

use super::ffi::{below, entry, is_error, span};
use super::maintenance;
use super::objects::{Device, Timed};
use crate::sys::now;
use crate::timing::{Span, Time};

/// The longest single wait in the driver. It allows an endless one only while the app holds fewer
/// images than our smaller minimum count permits.
const SLICE: Span = Span::from_millis(1_000);

pub unsafe extern "system" fn acquire(
    handle: vk::Device,
    swapchain: vk::SwapchainKHR,
    timeout: u64,
    semaphore: vk::Semaphore,
    fence: vk::Fence,
    index: &mut u32,
) -> vk::Result {
    entry(|| {
        let device = Device::of(handle)?;
        let driver = below(device.next.acquire)?;
        let info = vk::AcquireNextImageInfoKHR { swapchain, timeout, semaphore, fence, ..Default::default() };
        // SAFETY: the app's arguments, with what is left of its timeout.
        run(&device, &info, index, |timeout, index| unsafe {
            driver(handle, swapchain, timeout, semaphore, fence, index)
        })
    })
}

pub unsafe extern "system" fn acquire2(
    handle: vk::Device,
    info: &vk::AcquireNextImageInfoKHR,
    index: &mut u32,
) -> vk::Result {
    entry(|| {
        let device = Device::of(handle)?;
        let driver = below(device.next.acquire2)?;
        // SAFETY: the app's arguments, with what is left of its timeout.
        run(&device, info, index, |timeout, index| unsafe { driver(handle, &info.timeout(timeout), index) })
    })
}

fn run(
    device: &Device,
    info: &vk::AcquireNextImageInfoKHR,
    index: &mut u32,
    driver: impl Fn(u64, &mut u32) -> vk::Result,
) -> VkResult<()> {
    let mut obtain = |timeout| {
        let result = maintenance::reacquire(device, info, index).unwrap_or_else(|| driver(timeout, index));
        (result, matches!(result, vk::Result::SUCCESS | vk::Result::SUBOPTIMAL_KHR).then(|| *index))
    };
    let Some(timed) = device.timed(info.swapchain) else { return obtain(info.timeout).0.result() };
    gated(&timed, now(), info.timeout, obtain).map_err(|result| match result {
        vk::Result::TIMEOUT if info.timeout == 0 => vk::Result::NOT_READY,
        other => other,
    })
}

fn gated(
    timed: &Timed,
    begun: Time,
    timeout: u64,
    mut obtain: impl FnMut(u64) -> (vk::Result, Option<u32>),
) -> VkResult<()> {
    let Timed { link, key, .. } = timed;
    let deadline = begun + span(timeout);
    link.wait(deadline, |session| (session.ledger.may_acquire(*key) && !link.is_lost()).then_some(()))?;
    loop {
        let left = (deadline - now()).clamp(Span::ZERO, SLICE);
        let (result, image) = obtain(left.as_nanos().unsigned_abs());
        if let Some(image) = image {
            link.with(|session| {
                session.ledger.swapchain(*key).map(|entry| entry.acquire(image, begun, now()))
            })?;
            return result.result();
        }
        // Drivers call a dead connection out of date, and the app would only make a new swapchain.
        link.poll(|_| ())?;
        if is_error(result) {
            return Err(result);
        }
        if now() >= deadline {
            return Err(vk::Result::TIMEOUT);
        }
    }
}
