//! The functions of `include/flipscope.h`.

use ash::prelude::VkResult;
use ash::vk;

use super::ffi::{Output, entry};
use super::objects::{Device, Timed};
use crate::layer::api::{Clock, Frame, FrameResult, TargetKind};
use crate::layer::logic::{Tag, Target};
use crate::timing::{Msc, Time};

/// There is no driver to fall back on.
fn counted(handle: vk::Device, swapchain: vk::SwapchainKHR) -> VkResult<Timed> {
    Device::of(handle)?.timed(swapchain).ok_or(vk::Result::ERROR_FEATURE_NOT_PRESENT)
}

pub unsafe extern "system" fn describe_frame(
    handle: vk::Device,
    swapchain: vk::SwapchainKHR,
    frame: *const Frame,
) -> vk::Result {
    entry(|| {
        let timed = counted(handle, swapchain)?;
        // SAFETY: the header asks for a valid pointer.
        let frame = unsafe { frame.as_ref() }.ok_or(vk::Result::ERROR_UNKNOWN)?;
        let target = match frame.target_kind {
            TargetKind::NONE => None,
            TargetKind::MSC => Some(Target::Msc(Msc(frame.target))),
            TargetKind::AFTER_PREVIOUS => Some(Target::AfterVblanks(frame.target)),
            _ => return Err(vk::Result::ERROR_FEATURE_NOT_PRESENT),
        };
        let time = |nanos| (nanos != 0).then(|| Time::from_nanos(nanos));
        let tag = Tag {
            id: frame.id,
            target,
            input: time(frame.input_time),
            animation: time(frame.animation_time),
        };
        Ok(timed
            .link
            .with(|session| session.ledger.swapchain(timed.key).map(|entry| entry.next_tag = Some(tag)))?)
    })
}

pub unsafe extern "system" fn clock(
    handle: vk::Device,
    swapchain: vk::SwapchainKHR,
    out: *mut Clock,
) -> vk::Result {
    entry(|| {
        // SAFETY: the header asks for a valid pointer.
        let out = unsafe { out.as_mut() }.ok_or(vk::Result::ERROR_UNKNOWN)?;
        counted(handle, swapchain)?.query(|ledger| {
            let clock = ledger.display.clock();
            *out = Clock {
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
    first: *mut FrameResult,
) -> vk::Result {
    entry(|| {
        let timed = counted(handle, swapchain)?;
        // SAFETY: the header asks for a valid count, and an array of that length or none.
        let output = unsafe { Output::new(count.as_mut().ok_or(vk::Result::ERROR_UNKNOWN)?, first) };
        timed.query(|ledger| {
            output.drain(&mut ledger.swapchain(timed.key)?.tag_results, |result| {
                let ready_time = result.ready.map_or(0, Time::as_nanos);
                let unshown = FrameResult { id: result.id, ready_time, ..FrameResult::default() };
                result.flip.map_or(unshown, |flip| FrameResult {
                    msc: flip.msc.0,
                    time: flip.time.as_nanos(),
                    earliest_time: flip.earliest.as_nanos(),
                    margin: flip.margin.as_nanos().unsigned_abs(),
                    shown: vk::TRUE,
                    flags: flip.flags,
                    ..unshown
                })
            })
        })
    })
}
