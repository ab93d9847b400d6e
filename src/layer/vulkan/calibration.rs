//! Calibrated timestamps: the KHR name over the driver's EXT one, and our own time domain.

use std::slice;

use ash::vk::{self, TimeDomainKHR};

use super::chain::Chain;
use super::extensions::Extensions;
use super::ffi::{Output, array, below, entry, enumerate};
use super::objects::{Device, Instance};
use super::types::{DOMAIN_STAGE_LOCAL, SwapchainCalibration};
use crate::sys::now;

/// The function under the name that the driver knows, if it knows either.
fn by_name<F>(native: Extensions, khr: Option<F>, ext: Option<F>) -> Option<F> {
    let khr = khr.filter(|_| native.contains(Extensions::CALIBRATION_KHR));
    khr.or(ext.filter(|_| native.contains(Extensions::CALIBRATION_EXT)))
}

pub unsafe extern "system" fn time_domains(
    physical: vk::PhysicalDevice,
    count: &mut u32,
    first: *mut TimeDomainKHR,
) -> vk::Result {
    entry(|| {
        let instance = Instance::of(physical)?;
        let native = instance.native(physical)?;
        let mut domains =
            match by_name(native, instance.next.time_domains_khr, instance.next.time_domains_ext) {
                // SAFETY: the app's device, and `enumerate` gives an array of the size it says.
                Some(driver) => enumerate(|count, first| unsafe { driver(physical, count, first) })?,
                None => Vec::new(),
            };
        if !instance.provided(native).is_empty() {
            let ours = [TimeDomainKHR::CLOCK_MONOTONIC, DOMAIN_STAGE_LOCAL];
            let missing: Vec<_> = ours.into_iter().filter(|domain| !domains.contains(domain)).collect();
            domains.extend(missing);
        }
        // SAFETY: valid usage.
        unsafe { Output::new(count, first) }.fill(domains)
    })
}

pub unsafe extern "system" fn timestamps(
    handle: vk::Device,
    count: u32,
    infos: *const vk::CalibratedTimestampInfoKHR,
    timestamps: *mut u64,
    deviation: &mut u64,
) -> vk::Result {
    entry(|| {
        let device = Device::of(handle)?;
        let driver = by_name(device.native, device.next.calibrate_khr, device.next.calibrate_ext);
        // SAFETY: valid usage.
        let (infos, timestamps) =
            unsafe { (array(infos, count), slice::from_raw_parts_mut(timestamps, count as usize)) };
        let is_ours = |info: &vk::CalibratedTimestampInfoKHR| match info.time_domain {
            TimeDomainKHR::CLOCK_MONOTONIC => driver.is_none(),
            DOMAIN_STAGE_LOCAL => {
                // SAFETY: valid usage.
                let local = unsafe { Chain::new(info.p_next) }.find::<SwapchainCalibration>();
                !device.native.contains(Extensions::PRESENT_TIMING)
                    || local.is_none_or(|local| device.timed(local.swapchain).is_some())
            }
            _ => false,
        };
        let passed: Vec<_> = infos.iter().copied().filter(|info| !is_ours(info)).collect();
        let mut values = vec![0; passed.len()];
        *deviation = 0;
        let before = now();
        if !passed.is_empty() {
            // SAFETY: those of the app's requests that the driver understands, with room for each.
            unsafe {
                below(driver)?(handle, passed.len() as u32, passed.as_ptr(), values.as_mut_ptr(), deviation)
            }
            .result()?;
        }
        let took = now() - before;

        // Our domain is the monotonic clock, so the driver's own sample of that is the best one.
        let sampled = passed.iter().position(|info| info.time_domain == TimeDomainKHR::CLOCK_MONOTONIC);
        let monotonic = sampled.map_or((before + took / 2).as_nanos(), |index| values[index]);
        if sampled.is_none() && passed.len() < infos.len() {
            *deviation = (*deviation).max(took.as_nanos().unsigned_abs()).max(1);
        }
        let mut values = values.into_iter();
        for (timestamp, info) in timestamps.iter_mut().zip(infos) {
            *timestamp = if is_ours(info) { monotonic } else { values.next().unwrap_or_default() };
        }
        Ok(())
    })
}
