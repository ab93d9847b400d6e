//! The entry points of the frame-counter interface, which `include/flipscope.h` declares.

use ash::prelude::VkResult;
use ash::vk;

use super::ffi::{OutputArray, entry_point};
use super::objects::{DeviceData, ManagedSwapchain};
use crate::layer::api::{FlipscopeClock, FlipscopeFrame, FlipscopeFrameResult, FrameType, TargetKind};
use crate::layer::logic::{FrameTag, PresentTarget};
use crate::timing::{Msc, Time};

/// Looks up a swapchain on flipscope. Any other is an error, as no driver has these commands.
fn require_managed(handle: vk::Device, swapchain: vk::SwapchainKHR) -> VkResult<ManagedSwapchain> {
    DeviceData::lookup(handle)?.managed_swapchain(swapchain).ok_or(vk::Result::ERROR_FEATURE_NOT_PRESENT)
}

pub unsafe extern "system" fn describe_frame(
    handle: vk::Device,
    swapchain: vk::SwapchainKHR,
    frame: *const FlipscopeFrame,
) -> vk::Result {
    entry_point(|| {
        let managed = require_managed(handle, swapchain)?;
        // SAFETY: `flipscope.h` requires a valid pointer.
        let frame = unsafe { frame.as_ref() }.ok_or(vk::Result::ERROR_UNKNOWN)?;
        let target = match frame.target_kind {
            TargetKind::NONE => None,
            TargetKind::MSC => Some(PresentTarget::Msc(Msc(frame.target))),
            TargetKind::AFTER_PREVIOUS => Some(PresentTarget::AfterVblanks(frame.target)),
            _ => return Err(vk::Result::ERROR_FEATURE_NOT_PRESENT),
        };
        let optional_time = |nanos| (nanos != 0).then(|| Time::from_nanos(nanos));
        let tag = FrameTag {
            id: frame.id,
            target,
            input: optional_time(frame.input_time),
            animation: optional_time(frame.animation_time),
        };
        managed.connection.with_state(|state| {
            state.tracker.swapchain(managed.key)?.next_tag = Some(tag);
            Ok(())
        })
    })
}

pub extern "system" fn set_frame_type(
    handle: vk::Device,
    swapchain: vk::SwapchainKHR,
    frame_type: FrameType,
) -> vk::Result {
    entry_point(|| {
        let managed = require_managed(handle, swapchain)?;
        let is_generated = match frame_type {
            FrameType::APPLICATION => false,
            FrameType::GENERATED => true,
            _ => return Err(vk::Result::ERROR_FEATURE_NOT_PRESENT),
        };
        managed.connection.with_state(|state| {
            state.tracker.swapchain(managed.key)?.is_next_generated = is_generated;
            Ok(())
        })
    })
}

pub unsafe extern "system" fn clock(
    handle: vk::Device,
    swapchain: vk::SwapchainKHR,
    out: *mut FlipscopeClock,
) -> vk::Result {
    entry_point(|| {
        // SAFETY: `flipscope.h` requires a valid pointer.
        let out = unsafe { out.as_mut() }.ok_or(vk::Result::ERROR_UNKNOWN)?;
        require_managed(handle, swapchain)?.query(|tracker| {
            let clock = tracker.display.clock();
            *out = FlipscopeClock {
                msc: clock.grid.msc.0,
                time: clock.grid.time.as_nanos(),
                period_picos: clock.grid.period.as_picos(),
                epoch: clock.epoch,
                variable: clock.variable.into(),
            };
            Ok(())
        })
    })
}

pub unsafe extern "system" fn frame_results(
    handle: vk::Device,
    swapchain: vk::SwapchainKHR,
    count: *mut u32,
    first: *mut FlipscopeFrameResult,
) -> vk::Result {
    entry_point(|| {
        let managed = require_managed(handle, swapchain)?;
        // SAFETY: `flipscope.h` requires a valid count, and an array of that length or null.
        let output = unsafe { OutputArray::new(count.as_mut().ok_or(vk::Result::ERROR_UNKNOWN)?, first) };
        managed.query(|tracker| {
            output.drain(&mut tracker.swapchain(managed.key)?.tag_results, |result| {
                let ready_time = result.ready.map_or(0, Time::as_nanos);
                let discarded =
                    FlipscopeFrameResult { id: result.id, ready_time, ..FlipscopeFrameResult::default() };
                result.presentation.map_or(discarded, |presentation| FlipscopeFrameResult {
                    msc: presentation.msc.0,
                    time: presentation.time.as_nanos(),
                    earliest_time: presentation.earliest.as_nanos(),
                    margin: presentation.margin.as_nanos().unsigned_abs(),
                    shown: vk::TRUE,
                    flags: presentation.flags,
                    ..discarded
                })
            })
        })
    })
}
