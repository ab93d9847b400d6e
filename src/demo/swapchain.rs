//! Creates the demo's swapchain, and acquires and presents its images.

use anyhow::{Context, Result, anyhow, ensure};
use ash::{khr, vk};

use super::commands::{Image, ImageSemaphores};
use super::gpu::{Gpu, LATEST_READY_VALUE, QueueRole};
use super::timing::{PresentTiming, WAIT_TIMEOUT_NANOS};
use crate::pacer::Plan;
use crate::scenario::workload::AppSetup;
use crate::timing::{PresentMode, Time};

const FIFO_LATEST_READY: vk::PresentModeKHR = vk::PresentModeKHR::from_raw(LATEST_READY_VALUE);

pub struct Swapchain<'a> {
    gpu: &'a Gpu,
    extension: khr::swapchain::Device,
    handle: vk::SwapchainKHR,
    /// Each image, with the semaphores of its last use.
    images: Vec<(Image, ImageSemaphores)>,
    /// The semaphore for the next acquire. It cannot be an image's own, since the image is not known
    /// beforehand.
    spare_semaphore: vk::Semaphore,
    pub format: vk::Format,
    pub size: vk::Extent2D,
    pub timing: PresentTiming<'a>,
}

/// A swapchain image that has been acquired and not yet presented.
#[derive(Clone, Copy)]
pub struct AcquiredImage {
    index: u32,
    pub image: Image,
    pub semaphores: ImageSemaphores,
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

fn present_error(error: vk::Result) -> anyhow::Error {
    match error {
        vk::Result::ERROR_SURFACE_LOST_KHR | vk::Result::ERROR_OUT_OF_DATE_KHR => {
            anyhow!("the compositor has gone, or has taken the window away ({error:?})")
        }
        _ => anyhow!("cannot present ({error:?})"),
    }
}

impl<'a> Swapchain<'a> {
    pub fn new(gpu: &'a Gpu, size: vk::Extent2D, setup: &AppSetup) -> Result<Self> {
        let surface = &gpu.surface;
        // SAFETY: this only queries a live device and surface.
        let capabilities = unsafe {
            surface.extension.get_physical_device_surface_capabilities(gpu.physical_device, surface.handle)
        }
        .map_err(present_error)?;
        // SAFETY: this only queries a live device and surface.
        let formats = unsafe {
            surface.extension.get_physical_device_surface_formats(gpu.physical_device, surface.handle)
        }
        .map_err(present_error)?;
        // SAFETY: this only queries a live device and surface.
        let modes = unsafe {
            surface.extension.get_physical_device_surface_present_modes(gpu.physical_device, surface.handle)
        }
        .map_err(present_error)?;
        // BGRA is preferred, because every compositor copies it without swapping channels.
        let format = [vk::Format::B8G8R8A8_UNORM, vk::Format::R8G8B8A8_UNORM]
            .into_iter()
            .find_map(|wanted| formats.iter().find(|offered| offered.format == wanted))
            .filter(|_| capabilities.supported_usage_flags.contains(vk::ImageUsageFlags::TRANSFER_DST))
            .context("this driver cannot copy 8-bit colour to a window; try another with VK_DRIVER_FILES")?;
        let mode = vulkan_mode(setup.present_mode);
        ensure!(
            modes.contains(&mode) && (mode != FIFO_LATEST_READY || gpu.has_latest_ready),
            "this driver and compositor do not offer that --present-mode; fifo is always there"
        );
        // A maximum of 0 means that there is no limit.
        // https://registry.khronos.org/vulkan/specs/latest/man/html/VkSurfaceCapabilitiesKHR.html
        let max_count =
            if capabilities.max_image_count == 0 { u32::MAX } else { capabilities.max_image_count };
        let count = setup.images.max(capabilities.min_image_count).min(max_count);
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
            .pre_transform(capabilities.current_transform)
            .composite_alpha(vk::CompositeAlphaFlagsKHR::OPAQUE)
            .present_mode(mode)
            .clipped(true);
        let extension = khr::swapchain::Device::new(&surface.instance, &gpu.device);
        // SAFETY: the description keeps to what the surface offers; on Wayland the size is the client's choice.
        let handle = unsafe { extension.create_swapchain(&info, None) }.context("cannot make a swapchain")?;
        // SAFETY: the swapchain is live.
        let images =
            unsafe { extension.get_swapchain_images(handle) }.map_err(Into::into).and_then(|handles| {
                let semaphores = || {
                    anyhow::Ok(ImageSemaphores {
                        acquired: gpu.create_semaphore()?,
                        rendered: gpu.create_semaphore()?,
                    })
                };
                handles
                    .into_iter()
                    .map(|handle| Ok((Image { handle, size }, semaphores()?)))
                    .collect::<Result<_>>()
            });
        let spare_semaphore = gpu.create_semaphore();
        let extension_for_drop = extension.clone();
        // SAFETY: it runs once, on an idle device, before the semaphores that the presents waited on are
        // destroyed.
        gpu.on_drop(move |_| unsafe { extension_for_drop.destroy_swapchain(handle, None) });
        let timing = PresentTiming::new(gpu, handle);
        Ok(Self {
            gpu,
            extension,
            handle,
            images: images?,
            spare_semaphore: spare_semaphore?,
            format: format.format,
            size,
            timing,
        })
    }

    /// The next image, or `None` after a timeout.
    /// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkAcquireNextImageKHR.html>
    pub fn acquire(&mut self) -> Result<Option<AcquiredImage>> {
        // SAFETY: the spare semaphore was last waited on for an image that has since come back from the display.
        match unsafe {
            self.extension.acquire_next_image(
                self.handle,
                WAIT_TIMEOUT_NANOS,
                self.spare_semaphore,
                vk::Fence::null(),
            )
        } {
            Ok((index, _suboptimal)) => {
                let (image, semaphores) = &mut self.images[index as usize];
                std::mem::swap(&mut semaphores.acquired, &mut self.spare_semaphore);
                Ok(Some(AcquiredImage { index, image: *image, semaphores: *semaphores }))
            }
            Err(vk::Result::TIMEOUT | vk::Result::NOT_READY) => Ok(None),
            Err(error) => Err(present_error(error)),
        }
    }

    /// Presents with the plan's id and target time, tagged with its animation time and `input`. A frame without
    /// one is generated. A target of 0 means none.
    /// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkPresentTimeGOOGLE.html>
    /// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkPresentIdKHR.html>
    pub fn present(
        &mut self,
        role: QueueRole,
        acquired: AcquiredImage,
        plan: &Plan,
        input: Option<Time>,
    ) -> Result<()> {
        self.timing.describe_next_present(plan, input);
        let wait_semaphores = [acquired.semaphores.rendered];
        let swapchains = [self.handle];
        let indices = [acquired.index];
        let desired_present_time = plan.target.map_or(0, Time::as_nanos);
        let ids = [plan.id];
        let times = [vk::PresentTimeGOOGLE { present_id: plan.id as u32, desired_present_time }];
        let mut id = vk::PresentIdKHR::default().present_ids(&ids);
        let mut time = vk::PresentTimesInfoGOOGLE::default().times(&times);
        let mut info = vk::PresentInfoKHR::default()
            .wait_semaphores(&wait_semaphores)
            .swapchains(&swapchains)
            .image_indices(&indices);
        if self.gpu.has_present_wait {
            info = info.push_next(&mut id);
        }
        if self.gpu.has_display_timing {
            info = info.push_next(&mut time);
        }
        // SAFETY: the image is acquired, the signal of its semaphore is submitted, and the queue is locked.
        unsafe { self.extension.queue_present(*self.gpu.queue(role), &info) }.map(drop).map_err(present_error)
    }
}
