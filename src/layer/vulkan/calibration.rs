//! Provides VK_KHR_calibrated_timestamps on top of the driver's EXT version, and adds the
//! present-stage-local time domain that VK_EXT_present_timing requires.

use std::slice;

use ash::prelude::VkResult;
use ash::vk::{self, TimeDomainKHR};

use super::chain::Chain;
use super::extensions::Extensions;
use super::ffi::{OutputArray, entry_point, enumerate, require, slice_from_raw};
use super::objects::{DeviceData, DeviceFunctions, InstanceData};
use super::types::{DOMAIN_STAGE_LOCAL, SwapchainCalibration};
use crate::sys::now;

/// The KHR or the EXT version of a function, whichever the driver has.
fn khr_or_ext<F>(native: Extensions, khr: Option<F>, ext: Option<F>) -> Option<F> {
    let khr = khr.filter(|_| native.contains(Extensions::CALIBRATION_KHR));
    khr.or(ext.filter(|_| native.contains(Extensions::CALIBRATION_EXT)))
}

fn driver_time_domains(
    instance: &InstanceData,
    physical_device: vk::PhysicalDevice,
    native: Extensions,
) -> VkResult<Vec<TimeDomainKHR>> {
    match khr_or_ext(native, instance.next.time_domains_khr, instance.next.time_domains_ext) {
        // SAFETY: the device is the app's, and `enumerate` passes an array of `count` elements.
        Some(driver) => enumerate(|count, first| unsafe { driver(physical_device, count, first) }),
        None => Ok(Vec::new()),
    }
}

/// The driver's function for calibrated timestamps, if `native` enables it and it can read the device's clock.
pub fn device_clock_reader(
    instance: &InstanceData,
    physical_device: vk::PhysicalDevice,
    native: Extensions,
    next: &DeviceFunctions,
) -> Option<vk::PFN_vkGetCalibratedTimestampsKHR> {
    let domains = driver_time_domains(instance, physical_device, native).ok()?;
    khr_or_ext(native, next.calibrate_khr, next.calibrate_ext)
        .filter(|_| domains.contains(&TimeDomainKHR::DEVICE))
}

/// Lists the driver's time domains and the two that the layer provides.
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkGetPhysicalDeviceCalibrateableTimeDomainsKHR.html>
pub unsafe extern "system" fn time_domains(
    physical_device: vk::PhysicalDevice,
    count: &mut u32,
    first: *mut TimeDomainKHR,
) -> vk::Result {
    entry_point(|| {
        let instance = InstanceData::lookup(physical_device)?;
        let native = instance.native_extensions(physical_device)?;
        let mut domains = driver_time_domains(&instance, physical_device, native)?;
        if !instance.provided_extensions(native).is_empty() {
            let provided = [TimeDomainKHR::CLOCK_MONOTONIC, DOMAIN_STAGE_LOCAL];
            let missing: Vec<_> = provided.into_iter().filter(|domain| !domains.contains(domain)).collect();
            domains.extend(missing);
        }
        // SAFETY: valid usage.
        unsafe { OutputArray::new(count, first) }.fill(domains)
    })
}

/// Samples the layer's time domains itself and passes the others to the driver.
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkGetCalibratedTimestampsKHR.html>
pub unsafe extern "system" fn timestamps(
    handle: vk::Device,
    count: u32,
    infos: *const vk::CalibratedTimestampInfoKHR,
    timestamps: *mut u64,
    deviation: &mut u64,
) -> vk::Result {
    entry_point(|| {
        let device = DeviceData::lookup(handle)?;
        let driver = khr_or_ext(device.native, device.next.calibrate_khr, device.next.calibrate_ext);
        // SAFETY: valid usage.
        let infos = unsafe { slice_from_raw(infos, count) };
        // SAFETY: valid usage.
        let timestamps = unsafe { slice::from_raw_parts_mut(timestamps, count as usize) };
        let is_emulated = |info: &vk::CalibratedTimestampInfoKHR| match info.time_domain {
            TimeDomainKHR::CLOCK_MONOTONIC => driver.is_none(),
            DOMAIN_STAGE_LOCAL => {
                // SAFETY: valid usage.
                let local = unsafe { Chain::new(info.p_next) }.find::<SwapchainCalibration>();
                !device.native.contains(Extensions::PRESENT_TIMING)
                    || local.is_none_or(|local| device.managed_swapchain(local.swapchain).is_some())
            }
            _ => false,
        };
        let passed: Vec<_> = infos.iter().copied().filter(|info| !is_emulated(info)).collect();
        let mut values = vec![0; passed.len()];
        *deviation = 0;
        let before = now();
        if !passed.is_empty() {
            // SAFETY: these are the app's requests that the driver supports, and `values` has room for each.
            unsafe {
                require(driver)?(handle, passed.len() as u32, passed.as_ptr(), values.as_mut_ptr(), deviation)
            }
            .result()?;
        }
        let elapsed = now() - before;

        // The emulated domains are CLOCK_MONOTONIC, so the driver's own sample of that clock is the best.
        let driver_sample = passed.iter().position(|info| info.time_domain == TimeDomainKHR::CLOCK_MONOTONIC);
        let monotonic = driver_sample.map_or((before + elapsed / 2).as_nanos(), |index| values[index]);
        if driver_sample.is_none() && passed.len() < infos.len() {
            *deviation = (*deviation).max(elapsed.as_nanos().unsigned_abs()).max(1);
        }
        let mut values = values.into_iter();
        for (timestamp, info) in timestamps.iter_mut().zip(infos) {
            *timestamp = if is_emulated(info) { monotonic } else { values.next().unwrap_or_default() };
        }
        Ok(())
    })
}
