//! Waiting for presents and reading their times, by each of the extensions.

use std::sync::{Arc, Once};
use std::{ptr, slice};

use ash::prelude::VkResult;
use ash::vk;

use super::extensions::Extensions;
use super::ffi::{Output, below, entry, report_count, span};
use super::objects::{Device, Timed};
use super::types::{
    ALLOW_OUT_OF_ORDER_RESULTS, ALLOW_PARTIAL_RESULTS, DOMAIN_STAGE_LOCAL, PastTiming, PastTimingInfo,
    PastTimingProperties, PresentWait2Info, StageTime, TimeDomainProperties, TimingProperties,
};
use crate::layer::logic::{Ledger, Reading, TimingRecord};
use crate::sys::now;

/// By id. Both are `CLOCK_MONOTONIC` underneath, and the list never changes.
const TIME_DOMAINS: [vk::TimeDomainKHR; 2] = [DOMAIN_STAGE_LOCAL, vk::TimeDomainKHR::CLOCK_MONOTONIC];
const TIME_DOMAINS_COUNTER: u64 = 1;

/// Who answers for a swapchain.
enum Server {
    Layer(Timed),
    Driver(Arc<Device>),
    /// The swapchain is not on flipscope, and the driver lacks the extension.
    Nobody,
}

fn server(handle: vk::Device, swapchain: vk::SwapchainKHR, extension: Extensions) -> VkResult<Server> {
    static WARNING: Once = Once::new();
    let device = Device::of(handle)?;
    Ok(match device.timed(swapchain) {
        Some(timed) => Server::Layer(timed),
        None if device.native.contains(extension) => Server::Driver(device),
        None => {
            WARNING.call_once(|| {
                eprintln!("flipscope: no present timing for a window that is not on flipscope (unset DISPLAY to keep the app off X11)");
            });
            Server::Nobody
        }
    })
}

impl Timed {
    /// Acts on the ledger once it has the latest news.
    pub fn query(&self, act: impl FnOnce(&mut Ledger) -> VkResult<()>) -> VkResult<()> {
        self.link.poll(|session| act(&mut session.ledger))?
    }

    fn wait(&self, id: u64, timeout: u64) -> VkResult<()> {
        Ok(self.link.wait(now() + span(timeout), |session| session.ledger.waited(self.key, id))??)
    }
}

fn refresh_duration(ledger: &Ledger) -> u64 {
    ledger.display.clock().nominal.span().as_nanos().unsigned_abs()
}

pub unsafe extern "system" fn refresh_cycle(
    handle: vk::Device,
    swapchain: vk::SwapchainKHR,
    cycle: &mut vk::RefreshCycleDurationGOOGLE,
) -> vk::Result {
    entry(|| match server(handle, swapchain, Extensions::DISPLAY_TIMING)? {
        Server::Layer(timed) => timed.query(|ledger| {
            cycle.refresh_duration = refresh_duration(ledger);
            Ok(())
        }),
        Server::Driver(device) => {
            // SAFETY: the app's arguments, passed on.
            unsafe { below(device.next.refresh_cycle)?(handle, swapchain, cycle) }.result()
        }
        Server::Nobody => Err(vk::Result::ERROR_UNKNOWN),
    })
}

pub unsafe extern "system" fn google_timing(
    handle: vk::Device,
    swapchain: vk::SwapchainKHR,
    count: &mut u32,
    first: *mut vk::PastPresentationTimingGOOGLE,
) -> vk::Result {
    entry(|| match server(handle, swapchain, Extensions::DISPLAY_TIMING)? {
        Server::Layer(timed) => timed.query(|ledger| {
            let results = &mut ledger.swapchain(timed.key)?.google_results;
            // SAFETY: valid usage.
            unsafe { Output::new(count, first) }.drain(results, |(asked, flip)| {
                vk::PastPresentationTimingGOOGLE {
                    present_id: asked.id,
                    desired_present_time: asked.desired.as_nanos(),
                    actual_present_time: flip.time.as_nanos(),
                    earliest_present_time: flip.earliest.as_nanos(),
                    present_margin: flip.margin.as_nanos().unsigned_abs(),
                }
            })
        }),
        Server::Driver(device) => {
            // SAFETY: the app's arguments, passed on.
            unsafe { below(device.next.google_timing)?(handle, swapchain, count, first) }.result()
        }
        Server::Nobody => report_count(count, 0, 0),
    })
}

pub unsafe extern "system" fn wait(
    handle: vk::Device,
    swapchain: vk::SwapchainKHR,
    id: u64,
    timeout: u64,
) -> vk::Result {
    entry(|| match server(handle, swapchain, Extensions::PRESENT_WAIT)? {
        Server::Layer(timed) => timed.wait(id, timeout),
        Server::Driver(device) => {
            // SAFETY: the app's arguments, passed on.
            unsafe { below(device.next.wait)?(handle, swapchain, id, timeout) }.result()
        }
        // The extension promises no precise timing, and any other answer would hang or stop the app.
        Server::Nobody => Ok(()),
    })
}

pub unsafe extern "system" fn wait2(
    handle: vk::Device,
    swapchain: vk::SwapchainKHR,
    info: &PresentWait2Info,
) -> vk::Result {
    entry(|| match server(handle, swapchain, Extensions::PRESENT_WAIT_2)? {
        Server::Layer(timed) => timed.wait(info.present_id, info.timeout),
        // SAFETY: the app's arguments, passed on.
        Server::Driver(device) => unsafe { below(device.next.wait2)?(handle, swapchain, info) }.result(),
        Server::Nobody => Err(vk::Result::ERROR_UNKNOWN),
    })
}

pub unsafe extern "system" fn set_queue_size(
    handle: vk::Device,
    swapchain: vk::SwapchainKHR,
    size: u32,
) -> vk::Result {
    entry(|| match server(handle, swapchain, Extensions::PRESENT_TIMING)? {
        Server::Layer(timed) => timed.link.with(|session| {
            let results = &mut session.ledger.swapchain(timed.key)?.timing_results;
            results.resize(size as usize).map_err(|_| vk::Result::NOT_READY)
        }),
        Server::Driver(device) => {
            // SAFETY: the app's arguments, passed on.
            unsafe { below(device.next.set_queue_size)?(handle, swapchain, size) }.result()
        }
        Server::Nobody => Err(vk::Result::ERROR_UNKNOWN),
    })
}

pub unsafe extern "system" fn timing_properties(
    handle: vk::Device,
    swapchain: vk::SwapchainKHR,
    properties: &mut TimingProperties,
    counter: Option<&mut u64>,
) -> vk::Result {
    entry(|| match server(handle, swapchain, Extensions::PRESENT_TIMING)? {
        Server::Layer(timed) => timed.query(|ledger| {
            let duration = refresh_duration(ledger);
            properties.refresh_duration = duration;
            properties.refresh_interval = if ledger.display.clock().variable { u64::MAX } else { duration };
            if let Some(counter) = counter {
                *counter = ledger.display.revision();
            }
            Ok(())
        }),
        Server::Driver(device) => {
            let counter = counter.map_or(ptr::null_mut(), ptr::from_mut);
            // SAFETY: the app's arguments, passed on.
            unsafe { below(device.next.timing_properties)?(handle, swapchain, properties, counter) }.result()
        }
        Server::Nobody => Err(vk::Result::NOT_READY),
    })
}

pub unsafe extern "system" fn time_domains(
    handle: vk::Device,
    swapchain: vk::SwapchainKHR,
    properties: &mut TimeDomainProperties,
    counter: Option<&mut u64>,
) -> vk::Result {
    entry(|| match server(handle, swapchain, Extensions::PRESENT_TIMING)? {
        Server::Layer(_) => {
            if let Some(counter) = counter {
                *counter = TIME_DOMAINS_COUNTER;
            }
            let mut id_count = properties.time_domain_count;
            // SAFETY: valid usage.
            let (domains, ids) = unsafe {
                let domains = Output::new(&mut properties.time_domain_count, properties.p_time_domains);
                (domains, Output::new(&mut id_count, properties.p_time_domain_ids))
            };
            domains.fill(TIME_DOMAINS).and(ids.fill((0..TIME_DOMAINS.len()).map(|id| id as u64)))
        }
        Server::Driver(device) => {
            let counter = counter.map_or(ptr::null_mut(), ptr::from_mut);
            // SAFETY: the app's arguments, passed on.
            unsafe { below(device.next.time_domains)?(handle, swapchain, properties, counter) }.result()
        }
        Server::Nobody => Err(vk::Result::ERROR_UNKNOWN),
    })
}

pub unsafe extern "system" fn past_timing(
    handle: vk::Device,
    info: &PastTimingInfo,
    properties: &mut PastTimingProperties,
) -> vk::Result {
    entry(|| match server(handle, info.swapchain, Extensions::PRESENT_TIMING)? {
        Server::Layer(timed) => timed.query(|ledger| {
            properties.timing_properties_counter = ledger.display.revision();
            properties.time_domains_counter = TIME_DOMAINS_COUNTER;
            let reading = Reading {
                partial: info.flags & ALLOW_PARTIAL_RESULTS != 0,
                out_of_order: info.flags & ALLOW_OUT_OF_ORDER_RESULTS != 0,
            };
            let results = &mut ledger.swapchain(timed.key)?.timing_results;
            let available = results.available(reading).count();
            let (count, first) =
                (&mut properties.presentation_timing_count, properties.p_presentation_timings);
            if first.is_null() {
                return report_count(count, available, available);
            }
            // SAFETY: valid usage.
            let slots = unsafe { slice::from_raw_parts_mut(first, *count as usize) };
            let records = results.read(reading, slots.len());
            for (slot, record) in slots.iter_mut().zip(&records) {
                // SAFETY: valid usage.
                unsafe { write_record(slot, record) };
            }
            report_count(count, records.len(), available)
        }),
        Server::Driver(device) => {
            // SAFETY: the app's arguments, passed on.
            unsafe { below(device.next.past_timing)?(handle, info, properties) }.result()
        }
        Server::Nobody => report_count(&mut properties.presentation_timing_count, 0, 0),
    })
}

/// # Safety
/// The slot's array of stages is as long as the slot says.
unsafe fn write_record(slot: &mut PastTiming, record: &TimingRecord) {
    let domain_id = Some(record.query.domain_id).filter(|&id| id < TIME_DOMAINS.len() as u64).unwrap_or(0);
    slot.present_id = record.id;
    slot.target_time = record.query.target;
    slot.time_domain = TIME_DOMAINS[domain_id as usize];
    slot.time_domain_id = domain_id;
    slot.report_complete = record.is_complete().into();
    let stages: Vec<_> = record
        .stages()
        .map(|(stage, time)| StageTime { stage: stage.bits(), time: time.as_nanos() })
        .collect();
    // SAFETY: the caller's promise. An array that is too short gets what fits.
    let _ = unsafe { Output::new(&mut slot.present_stage_count, slot.p_present_stages) }.fill(stages);
}
