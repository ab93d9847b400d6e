//! The commands of the present-timing extensions that wait for presents and read their times.

use std::sync::{Arc, Once};
use std::{ptr, slice};

use ash::prelude::VkResult;
use ash::vk;

use super::extensions::Extensions;
use super::ffi::{OutputArray, entry_point, report_count, require, span_from_nanos};
use super::frame_start;
use super::objects::{DeviceData, ManagedSwapchain};
use super::types::{
    ALLOW_OUT_OF_ORDER_RESULTS, ALLOW_PARTIAL_RESULTS, DOMAIN_STAGE_LOCAL, PastTiming, PastTimingInfo,
    PastTimingProperties, PresentWait2Info, StageTime, TimeDomainProperties, TimingProperties,
};
use crate::layer::logic::{PresentTracker, ReadOptions, TimingRecord};
use crate::sys::now;

/// Indexed by time domain id. Both are `CLOCK_MONOTONIC`, and the list never changes.
const TIME_DOMAINS: [vk::TimeDomainKHR; 2] = [DOMAIN_STAGE_LOCAL, vk::TimeDomainKHR::CLOCK_MONOTONIC];
const TIME_DOMAINS_COUNTER: u64 = 1;

/// What implements an extension for a given swapchain.
enum Provider {
    Layer(ManagedSwapchain),
    Driver(Arc<DeviceData>),
    /// The swapchain is not on flipscope, and the driver lacks the extension.
    Unsupported,
}

fn find_provider(
    handle: vk::Device,
    swapchain: vk::SwapchainKHR,
    extension: Extensions,
) -> VkResult<Provider> {
    static WARNING: Once = Once::new();
    let device = DeviceData::lookup(handle)?;
    Ok(match device.managed_swapchain(swapchain) {
        Some(managed) => Provider::Layer(managed),
        None if device.native.contains(extension) => Provider::Driver(device),
        None => {
            WARNING.call_once(|| {
                eprintln!("flipscope: no present timing for a window that is not on flipscope (if it is an X11 window, see the fallbacks in the summary)");
            });
            Provider::Unsupported
        }
    })
}

impl ManagedSwapchain {
    /// Reads the compositor's latest events and then calls `action` on the tracker.
    pub fn query(&self, action: impl FnOnce(&mut PresentTracker) -> VkResult<()>) -> VkResult<()> {
        self.connection.with_latest_state(|state| action(&mut state.tracker))?
    }

    fn wait_for_present(&self, id: u64, timeout: u64) -> VkResult<()> {
        let deadline = now() + span_from_nanos(timeout);
        let result =
            self.connection.wait(deadline, |state| state.tracker.present_wait_result(self.key, id))?;
        result?;
        frame_start::after_present_wait(timeout);
        Ok(())
    }
}

/// Reports the display mode's period, which is exact before the first present. If the rate varies it is the shortest.
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkGetRefreshCycleDurationGOOGLE.html>
pub unsafe extern "system" fn refresh_cycle(
    handle: vk::Device,
    swapchain: vk::SwapchainKHR,
    cycle: &mut vk::RefreshCycleDurationGOOGLE,
) -> vk::Result {
    entry_point(|| match find_provider(handle, swapchain, Extensions::DISPLAY_TIMING)? {
        Provider::Layer(managed) => managed.query(|tracker| {
            (cycle.refresh_duration, _) = tracker.display.clock().refresh_duration_and_interval();
            Ok(())
        }),
        Provider::Driver(device) => {
            // SAFETY: the app's arguments, passed on.
            unsafe { require(device.next.refresh_cycle)?(handle, swapchain, cycle) }.result()
        }
        Provider::Unsupported => Err(vk::Result::ERROR_UNKNOWN),
    })
}

/// Returns each record once:
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkGetPastPresentationTimingGOOGLE.html>
pub unsafe extern "system" fn google_timing(
    handle: vk::Device,
    swapchain: vk::SwapchainKHR,
    count: &mut u32,
    first: *mut vk::PastPresentationTimingGOOGLE,
) -> vk::Result {
    entry_point(|| match find_provider(handle, swapchain, Extensions::DISPLAY_TIMING)? {
        Provider::Layer(managed) => managed.query(|tracker| {
            let results = &mut tracker.swapchain(managed.key)?.google_results;
            // SAFETY: valid usage.
            unsafe { OutputArray::new(count, first) }.drain(results, |(requested, presentation)| {
                vk::PastPresentationTimingGOOGLE {
                    present_id: requested.id,
                    desired_present_time: requested.desired.as_nanos(),
                    actual_present_time: presentation.time.as_nanos(),
                    earliest_present_time: presentation.earliest.as_nanos(),
                    present_margin: presentation.margin.as_nanos().unsigned_abs(),
                }
            })
        }),
        Provider::Driver(device) => {
            // SAFETY: the app's arguments, passed on.
            unsafe { require(device.next.google_timing)?(handle, swapchain, count, first) }.result()
        }
        Provider::Unsupported => report_count(count, 0, 0),
    })
}

/// Blocks until a frame with at least this id has been shown or discarded.
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkWaitForPresentKHR.html>
pub unsafe extern "system" fn wait(
    handle: vk::Device,
    swapchain: vk::SwapchainKHR,
    id: u64,
    timeout: u64,
) -> vk::Result {
    entry_point(|| match find_provider(handle, swapchain, Extensions::PRESENT_WAIT)? {
        Provider::Layer(managed) => managed.wait_for_present(id, timeout),
        Provider::Driver(device) => {
            // SAFETY: the app's arguments, passed on.
            unsafe { require(device.next.wait)?(handle, swapchain, id, timeout) }.result()
        }
        // The extension guarantees no precise timing, and any other result would hang or stop the app.
        Provider::Unsupported => Ok(()),
    })
}

/// As [`wait`], for VK_KHR_present_wait2.
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkWaitForPresent2KHR.html>
pub unsafe extern "system" fn wait2(
    handle: vk::Device,
    swapchain: vk::SwapchainKHR,
    info: &PresentWait2Info,
) -> vk::Result {
    entry_point(|| match find_provider(handle, swapchain, Extensions::PRESENT_WAIT_2)? {
        Provider::Layer(managed) => managed.wait_for_present(info.present_id, info.timeout),
        // SAFETY: the app's arguments, passed on.
        Provider::Driver(device) => unsafe { require(device.next.wait2)?(handle, swapchain, info) }.result(),
        Provider::Unsupported => Ok(()),
    })
}

/// Returns `VK_NOT_READY` for a size below the number of outstanding records:
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkSetSwapchainPresentTimingQueueSizeEXT.html>
pub unsafe extern "system" fn set_queue_size(
    handle: vk::Device,
    swapchain: vk::SwapchainKHR,
    size: u32,
) -> vk::Result {
    entry_point(|| match find_provider(handle, swapchain, Extensions::PRESENT_TIMING)? {
        Provider::Layer(managed) => managed.connection.with_state(|state| {
            let results = &mut state.tracker.swapchain(managed.key)?.timing_results;
            results.resize(size as usize).map_err(|_| vk::Result::NOT_READY)
        }),
        Provider::Driver(device) => {
            // SAFETY: the app's arguments, passed on.
            unsafe { require(device.next.set_queue_size)?(handle, swapchain, size) }.result()
        }
        Provider::Unsupported => Err(vk::Result::ERROR_UNKNOWN),
    })
}

/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkSwapchainTimingPropertiesEXT.html>
pub unsafe extern "system" fn timing_properties(
    handle: vk::Device,
    swapchain: vk::SwapchainKHR,
    properties: &mut TimingProperties,
    counter: Option<&mut u64>,
) -> vk::Result {
    entry_point(|| match find_provider(handle, swapchain, Extensions::PRESENT_TIMING)? {
        Provider::Layer(managed) => managed.query(|tracker| {
            (properties.refresh_duration, properties.refresh_interval) =
                tracker.display.clock().refresh_duration_and_interval();
            if let Some(counter) = counter {
                *counter = tracker.display.timing_revision();
            }
            Ok(())
        }),
        Provider::Driver(device) => {
            let counter = counter.map_or(ptr::null_mut(), ptr::from_mut);
            // SAFETY: the app's arguments, passed on.
            unsafe { require(device.next.timing_properties)?(handle, swapchain, properties, counter) }
                .result()
        }
        Provider::Unsupported => Err(vk::Result::NOT_READY),
    })
}

/// Lists [`TIME_DOMAINS`] and their ids.
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkGetSwapchainTimeDomainPropertiesEXT.html>
pub unsafe extern "system" fn time_domains(
    handle: vk::Device,
    swapchain: vk::SwapchainKHR,
    properties: &mut TimeDomainProperties,
    counter: Option<&mut u64>,
) -> vk::Result {
    entry_point(|| match find_provider(handle, swapchain, Extensions::PRESENT_TIMING)? {
        Provider::Layer(_) => {
            if let Some(counter) = counter {
                *counter = TIME_DOMAINS_COUNTER;
            }
            let mut id_count = properties.time_domain_count;
            // SAFETY: valid usage.
            let domains =
                unsafe { OutputArray::new(&mut properties.time_domain_count, properties.p_time_domains) };
            // SAFETY: valid usage.
            let ids = unsafe { OutputArray::new(&mut id_count, properties.p_time_domain_ids) };
            let domains_result = domains.fill(TIME_DOMAINS);
            let ids_result = ids.fill((0..TIME_DOMAINS.len()).map(|id| id as u64));
            domains_result.and(ids_result)
        }
        Provider::Driver(device) => {
            let counter = counter.map_or(ptr::null_mut(), ptr::from_mut);
            // SAFETY: the app's arguments, passed on.
            unsafe { require(device.next.time_domains)?(handle, swapchain, properties, counter) }.result()
        }
        Provider::Unsupported => Err(vk::Result::ERROR_UNKNOWN),
    })
}

/// Reads records from the swapchain's result queue.
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkGetPastPresentationTimingEXT.html>
pub unsafe extern "system" fn past_timing(
    handle: vk::Device,
    info: &PastTimingInfo,
    properties: &mut PastTimingProperties,
) -> vk::Result {
    entry_point(|| match find_provider(handle, info.swapchain, Extensions::PRESENT_TIMING)? {
        Provider::Layer(managed) => managed.query(|tracker| {
            properties.timing_properties_counter = tracker.display.timing_revision();
            properties.time_domains_counter = TIME_DOMAINS_COUNTER;
            let options = ReadOptions {
                partial: info.flags & ALLOW_PARTIAL_RESULTS != 0,
                out_of_order: info.flags & ALLOW_OUT_OF_ORDER_RESULTS != 0,
            };
            let results = &mut tracker.swapchain(managed.key)?.timing_results;
            let count = &mut properties.presentation_timing_count;
            let first = properties.p_presentation_timings;
            let (records, available) = results.read(options, (!first.is_null()).then_some(*count as usize));
            if first.is_null() {
                return report_count(count, available, available);
            }
            // SAFETY: valid usage.
            let slots = unsafe { slice::from_raw_parts_mut(first, *count as usize) };
            for (slot, record) in slots.iter_mut().zip(&records) {
                // SAFETY: valid usage.
                unsafe { write_record(slot, record) };
            }
            report_count(count, records.len(), available)
        }),
        Provider::Driver(device) => {
            // SAFETY: the app's arguments, passed on.
            unsafe { require(device.next.past_timing)?(handle, info, properties) }.result()
        }
        Provider::Unsupported => report_count(&mut properties.presentation_timing_count, 0, 0),
    })
}

/// Writes every stage, whatever `presentStageCount` holds: an array that is used again still has the counts that an
/// earlier call wrote. <https://registry.khronos.org/vulkan/specs/latest/man/html/VkPastPresentationTimingEXT.html>
///
/// # Safety
/// `slot.p_present_stages` is null, or has room for every stage that the present asked for.
unsafe fn write_record(slot: &mut PastTiming, record: &TimingRecord) {
    let is_known_domain = record.query.domain_id < TIME_DOMAINS.len() as u64;
    let domain_id = if is_known_domain { record.query.domain_id } else { 0 };
    slot.present_id = record.id;
    slot.target_time = record.query.target;
    slot.time_domain = TIME_DOMAINS[domain_id as usize];
    slot.time_domain_id = domain_id;
    slot.report_complete = record.is_complete().into();
    let stages: Vec<_> = record
        .stages()
        .map(|(stage, time)| StageTime { stage: stage.bits(), time: time.as_nanos() })
        .collect();
    slot.present_stage_count = stages.len() as u32;
    // SAFETY: guaranteed by the caller.
    let _ = unsafe { OutputArray::new(&mut slot.present_stage_count, slot.p_present_stages) }.fill(stages);
}
