//! The swapchain: acquiring and presenting.

use anyhow::{Context, Result, anyhow, ensure};
use ash::{khr, vk};

use super::commands::{Handover, Image};
use super::gpu::{Gpu, LATEST_READY, Lane};
use super::timing::{PATIENCE_NANOS, Timing};
use crate::pacer::Plan;
use crate::scenario::workload::Setup;
use crate::timing::{PresentMode, Time};

const FIFO_LATEST_READY: vk::PresentModeKHR = vk::PresentModeKHR::from_raw(LATEST_READY);

pub struct Swapchain<'a> {
    gpu: &'a Gpu,
    calls: khr::swapchain::Device,
    handle: vk::SwapchainKHR,
    /// Each image, with the semaphores of its last use.
    images: Vec<(Image, Handover)>,
    spare: vk::Semaphore,
    pub format: vk::Format,
    pub size: vk::Extent2D,
    pub timing: Timing<'a>,
}

/// An image that the demo holds.
#[derive(Clone, Copy)]
pub struct Acquired {
    index: u32,
    pub image: Image,
    pub handover: Handover,
}

fn vulkan_mode(mode: PresentMode) -> vk::PresentModeKHR {
    match mode {
        PresentMode::Fifo => vk::PresentModeKHR::FIFO,
        PresentMode::FifoRelaxed => vk::PresentModeKHR::FIFO_RELAXED,
        PresentMode::FifoLatestReady => FIFO_LATEST_READY,
        PresentMode::Mailbox => vk::PresentModeKHR::MAILBOX,
        PresentMode::Immediate => vk::PresentModeKHR::IMMEDIATE,
    }
}

fn explain(error: vk::Result) -> anyhow::Error {
    match error {
        vk::Result::ERROR_SURFACE_LOST_KHR | vk::Result::ERROR_OUT_OF_DATE_KHR => {
            anyhow!("the compositor has gone, or has taken the window away ({error:?})")
        }
        _ => anyhow!("cannot present ({error:?})"),
    }
}

impl<'a> Swapchain<'a> {
    pub fn new(gpu: &'a Gpu, size: vk::Extent2D, setup: &Setup) -> Result<Self> {
        let (surface, physical) = (&gpu.surface, gpu.physical);
        // SAFETY: these only query a live device and surface.
        let (abilities, formats, modes) = unsafe {
            (
                surface
                    .calls
                    .get_physical_device_surface_capabilities(physical, surface.handle)
                    .map_err(explain)?,
                surface
                    .calls
                    .get_physical_device_surface_formats(physical, surface.handle)
                    .map_err(explain)?,
                surface
                    .calls
                    .get_physical_device_surface_present_modes(physical, surface.handle)
                    .map_err(explain)?,
            )
        };
        // The first is the one that every compositor copies without swapping channels.
        let format = [vk::Format::B8G8R8A8_UNORM, vk::Format::R8G8B8A8_UNORM]
            .into_iter()
            .find_map(|wanted| formats.iter().find(|offer| offer.format == wanted))
            .filter(|_| abilities.supported_usage_flags.contains(vk::ImageUsageFlags::TRANSFER_DST))
            .context("this driver cannot copy 8-bit colour to a window; try another with VK_DRIVER_FILES")?;
        let mode = vulkan_mode(setup.present_mode);
        ensure!(
            modes.contains(&mode) && (mode != FIFO_LATEST_READY || gpu.has_latest_ready),
            "this driver and compositor do not offer that --present-mode; fifo is always there"
        );
        let most = if abilities.max_image_count == 0 { u32::MAX } else { abilities.max_image_count };
        let count = setup.images.max(abilities.min_image_count).min(most);
        if count != setup.images {
            eprintln!("flipscope: using {count} images, as this driver does not allow {}", setup.images);
        }

        let info = vk::SwapchainCreateInfoKHR::default()
            .surface(surface.handle)
            .min_image_count(count)
            .image_format(format.format)
            .image_color_space(format.color_space)
            .image_extent(size)
            .image_array_layers(1)
            .image_usage(vk::ImageUsageFlags::TRANSFER_DST | vk::ImageUsageFlags::COLOR_ATTACHMENT)
            .pre_transform(abilities.current_transform)
            .composite_alpha(vk::CompositeAlphaFlagsKHR::OPAQUE)
            .present_mode(mode)
            .clipped(true);
        let calls = khr::swapchain::Device::new(&surface.instance, &gpu.device);
        // SAFETY: the description keeps to what the surface offers; on Wayland the size is the client's choice.
        let handle = unsafe { calls.create_swapchain(&info, None) }.context("cannot make a swapchain")?;
        // SAFETY: the swapchain is live.
        let images = unsafe { calls.get_swapchain_images(handle) }.map_err(Into::into).and_then(|handles| {
            let handover = || anyhow::Ok(Handover { acquired: gpu.semaphore()?, rendered: gpu.semaphore()? });
            handles.into_iter().map(|handle| Ok((Image { handle, size }, handover()?))).collect::<Result<_>>()
        });
        let (spare, destroyer) = (gpu.semaphore(), calls.clone());
        // SAFETY: it runs once, on an idle device, before the semaphores that the presents waited on go.
        gpu.on_drop(move |_| unsafe { destroyer.destroy_swapchain(handle, None) });
        let timing = Timing::new(gpu, handle);
        Ok(Self { gpu, calls, handle, images: images?, spare: spare?, format: format.format, size, timing })
    }

    /// The next image, or none if it takes too long.
    pub fn acquire(&mut self) -> Result<Option<Acquired>> {
        // SAFETY: the spare semaphore was last waited on for an image that has since come back from the display.
        match unsafe {
            self.calls.acquire_next_image(self.handle, PATIENCE_NANOS, self.spare, vk::Fence::null())
        } {
            Ok((index, _suboptimal)) => {
                let (image, handover) = &mut self.images[index as usize];
                std::mem::swap(&mut handover.acquired, &mut self.spare);
                Ok(Some(Acquired { index, image: *image, handover: *handover }))
            }
            Err(vk::Result::TIMEOUT | vk::Result::NOT_READY) => Ok(None),
            Err(error) => Err(explain(error)),
        }
    }

    /// Presents with the plan's id and target, tagged with its animation time and `input`.
    pub fn present(&mut self, lane: Lane, acquired: Acquired, plan: &Plan, input: Time) -> Result<()> {
        self.timing.describe(plan, input);
        let (waits, swapchains, indices) = ([acquired.handover.rendered], [self.handle], [acquired.index]);
        let desired_present_time = plan.target.map_or(0, Time::as_nanos);
        let (ids, times) =
            ([plan.id], [vk::PresentTimeGOOGLE { present_id: plan.id as u32, desired_present_time }]);
        let mut id = vk::PresentIdKHR::default().present_ids(&ids);
        let mut time = vk::PresentTimesInfoGOOGLE::default().times(&times);
        let mut info = vk::PresentInfoKHR::default()
            .wait_semaphores(&waits)
            .swapchains(&swapchains)
            .image_indices(&indices);
        if self.gpu.has_present_wait {
            info = info.push_next(&mut id);
        }
        if self.gpu.has_display_timing {
            info = info.push_next(&mut time);
        }
        // SAFETY: the image is acquired, the signal of its semaphore is submitted, and the queue is locked.
        unsafe { self.calls.queue_present(*self.gpu.queue(lane), &info) }.map(drop).map_err(explain)
    }
}
