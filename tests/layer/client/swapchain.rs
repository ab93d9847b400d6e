//! Creates a swapchain, and acquires and draws its images.

use ash::prelude::VkResult;
use ash::vk;

use super::{
    Gpu, NO_TIMEOUT, PRESENT_ID2, PRESENT_TIMING, PRESENT_WAIT2, PresentArgs, SWAPCHAIN_MAINTENANCE, ffi,
    present_together, types,
};

/// The width and height of every image.
pub const IMAGE_SIZE: u32 = 64;

#[derive(Clone, Copy)]
pub struct SwapchainOptions<'a> {
    min_images: u32,
    modes: &'a [vk::PresentModeKHR],
    old_swapchain: vk::SwapchainKHR,
}

impl<'a> SwapchainOptions<'a> {
    /// The swapchain starts in the first of `modes`, and a present can switch to any of the others.
    pub fn new(min_images: u32, modes: &'a [vk::PresentModeKHR]) -> Self {
        Self { min_images, modes, old_swapchain: vk::SwapchainKHR::null() }
    }

    pub fn fifo(min_images: u32) -> Self {
        Self::new(min_images, &[vk::PresentModeKHR::FIFO])
    }

    pub fn replacing(self, old: &Swapchain) -> Self {
        Self { old_swapchain: old.handle, ..self }
    }
}

pub struct Swapchain<'a> {
    pub gpu: &'a Gpu<'a>,
    pub handle: vk::SwapchainKHR,
    pool: vk::CommandPool,
    acquire_semaphore: vk::Semaphore,
    images: Vec<ImageResources>,
}

struct ImageResources {
    clear_commands: vk::CommandBuffer,
    /// Signalled when `clear_commands` have run.
    render_semaphore: vk::Semaphore,
}

impl<'a> Swapchain<'a> {
    pub fn new(gpu: &'a Gpu, surface: vk::SurfaceKHR, options: SwapchainOptions) -> Self {
        Self::try_new(gpu, surface, options).unwrap()
    }

    pub fn try_new(gpu: &'a Gpu, surface: vk::SurfaceKHR, options: SwapchainOptions) -> VkResult<Self> {
        let device = &gpu.device;
        // The validation layer checks the create info against the capabilities that the app has queried.
        let _ = gpu.app.capabilities(surface)?;
        let flags = [
            (PRESENT_ID2, types::SWAPCHAIN_PRESENT_ID_2),
            (PRESENT_WAIT2, types::SWAPCHAIN_PRESENT_WAIT_2),
            (PRESENT_TIMING, types::SWAPCHAIN_PRESENT_TIMING),
        ];
        let flags = flags.iter().filter(|(name, _)| gpu.is_enabled(name)).map(|(_, flag)| flag).sum();
        let mut modes = vk::SwapchainPresentModesCreateInfoEXT::default().present_modes(options.modes);
        let mut info = vk::SwapchainCreateInfoKHR::default()
            .flags(vk::SwapchainCreateFlagsKHR::from_raw(flags))
            .surface(surface)
            .min_image_count(options.min_images)
            .image_format(vk::Format::B8G8R8A8_UNORM)
            .image_extent(vk::Extent2D { width: IMAGE_SIZE, height: IMAGE_SIZE })
            .image_array_layers(1)
            .image_usage(vk::ImageUsageFlags::TRANSFER_DST)
            .pre_transform(vk::SurfaceTransformFlagsKHR::IDENTITY)
            .composite_alpha(vk::CompositeAlphaFlagsKHR::OPAQUE)
            .present_mode(options.modes[0])
            .old_swapchain(options.old_swapchain);
        if gpu.is_enabled(SWAPCHAIN_MAINTENANCE) && options.modes.len() > 1 {
            info = info.push_next(&mut modes);
        }
        let handle = ffi!(gpu.swapchain_ext.create_swapchain(&info, None))?;
        let pool = ffi!(device.create_command_pool(&Default::default(), None))?;
        let create_semaphore = || ffi!(device.create_semaphore(&Default::default(), None)).unwrap();
        let images = ffi!(gpu.swapchain_ext.get_swapchain_images(handle))?;
        let images = images.into_iter().map(|image| ImageResources {
            clear_commands: record_clear(device, pool, image),
            render_semaphore: create_semaphore(),
        });
        Ok(Self { gpu, handle, pool, images: images.collect(), acquire_semaphore: create_semaphore() })
    }

    pub fn image_count(&self) -> usize {
        self.images.len()
    }

    pub(super) fn render_semaphore(&self, image: u32) -> vk::Semaphore {
        self.images[image as usize].render_semaphore
    }

    pub fn acquire(&self, timeout: u64) -> VkResult<u32> {
        let (semaphore, no_fence) = (self.acquire_semaphore, vk::Fence::null());
        Ok(ffi!(self.gpu.swapchain_ext.acquire_next_image(self.handle, timeout, semaphore, no_fence))?.0)
    }

    /// Clears the image that was just acquired, and waits for that to finish.
    pub fn clear(&self, image: u32) {
        let ImageResources { clear_commands, render_semaphore } = &self.images[image as usize];
        self.submit_and_wait(
            vk::SubmitInfo::default()
                .wait_semaphores(std::slice::from_ref(&self.acquire_semaphore))
                .wait_dst_stage_mask(&[vk::PipelineStageFlags::ALL_COMMANDS])
                .command_buffers(std::slice::from_ref(clear_commands))
                .signal_semaphores(std::slice::from_ref(render_semaphore)),
        );
    }

    /// Submits a command buffer that uses no image.
    pub fn submit_offscreen_work(&self) {
        let device = &self.gpu.device;
        let info = vk::CommandBufferAllocateInfo::default().command_pool(self.pool).command_buffer_count(1);
        let commands = ffi!(device.allocate_command_buffers(&info)).unwrap();
        ffi!(device.begin_command_buffer(commands[0], &Default::default())).unwrap();
        ffi!(device.end_command_buffer(commands[0])).unwrap();
        self.submit_and_wait(vk::SubmitInfo::default().command_buffers(&commands));
    }

    fn submit_and_wait(&self, submit: vk::SubmitInfo) {
        let fence = self.gpu.create_fence();
        ffi!(self.gpu.device.queue_submit(self.gpu.queue, &[submit], fence)).unwrap();
        self.gpu.wait_and_destroy(fence);
    }

    /// Acquires an image and clears it.
    pub fn try_draw(&self, timeout: u64) -> VkResult<u32> {
        self.acquire(timeout).inspect(|&image| self.clear(image))
    }

    /// As [`Self::try_draw`], with no timeout.
    pub fn draw(&self) -> u32 {
        self.try_draw(NO_TIMEOUT).unwrap()
    }

    /// Acquires an image with `vkAcquireNextImage2KHR`, and does not draw it.
    pub fn acquire2(&self, timeout: u64) -> VkResult<u32> {
        let fence = self.gpu.create_fence();
        let info =
            vk::AcquireNextImageInfoKHR::default().swapchain(self.handle).timeout(timeout).fence(fence);
        let acquired = ffi!(self.gpu.swapchain_ext.acquire_next_image2(&info.device_mask(1)));
        match acquired {
            Ok(_) => self.gpu.wait_and_destroy(fence),
            Err(_) => ffi!(self.gpu.device.destroy_fence(fence, None)),
        }
        acquired.map(|(image, _)| image)
    }

    pub fn release(&self, images: &[u32]) {
        let extension =
            ash::ext::swapchain_maintenance1::Device::new(&self.gpu.app.instance, &self.gpu.device);
        let info = vk::ReleaseSwapchainImagesInfoEXT::default().swapchain(self.handle).image_indices(images);
        ffi!(extension.release_swapchain_images(&info)).unwrap();
    }

    pub fn present(&self, image: u32, args: PresentArgs) -> vk::Result {
        present_together(&[(self, image, args)]).0
    }

    pub fn draw_and_present(&self, args: PresentArgs) {
        assert_eq!(self.present(self.draw(), args), vk::Result::SUCCESS);
    }

    /// Draws and presents one frame with no target for each present id.
    pub fn present_ids(&self, ids: impl IntoIterator<Item = u64>) {
        for id in ids {
            self.draw_and_present(PresentArgs::id(id));
        }
    }
}

fn record_clear(device: &ash::Device, pool: vk::CommandPool, image: vk::Image) -> vk::CommandBuffer {
    let info = vk::CommandBufferAllocateInfo::default().command_pool(pool).command_buffer_count(1);
    let commands = ffi!(device.allocate_command_buffers(&info)).unwrap()[0];
    let range = vk::ImageSubresourceRange::default()
        .aspect_mask(vk::ImageAspectFlags::COLOR)
        .level_count(1)
        .layer_count(1);
    let transition = |old, new| {
        let stages = vk::PipelineStageFlags::ALL_COMMANDS;
        let barrier = vk::ImageMemoryBarrier::default()
            .image(image)
            .subresource_range(range)
            .old_layout(old)
            .new_layout(new)
            .src_access_mask(vk::AccessFlags::MEMORY_WRITE)
            .dst_access_mask(vk::AccessFlags::MEMORY_WRITE);
        ffi!(device.cmd_pipeline_barrier(commands, stages, stages, Default::default(), &[], &[], &[barrier]));
    };
    ffi!(device.begin_command_buffer(commands, &Default::default())).unwrap();
    transition(vk::ImageLayout::UNDEFINED, vk::ImageLayout::GENERAL);
    let green = vk::ClearColorValue { float32: [0.0, 1.0, 0.0, 1.0] };
    ffi!(device.cmd_clear_color_image(commands, image, vk::ImageLayout::GENERAL, &green, &[range]));
    transition(vk::ImageLayout::GENERAL, vk::ImageLayout::PRESENT_SRC_KHR);
    ffi!(device.end_command_buffer(commands)).unwrap();
    commands
}

impl Drop for Swapchain<'_> {
    fn drop(&mut self) {
        let device = &self.gpu.device;
        ffi!(device.device_wait_idle()).unwrap();
        ffi!(self.gpu.swapchain_ext.destroy_swapchain(self.handle, None));
        for image in &self.images {
            ffi!(device.destroy_semaphore(image.render_semaphore, None));
        }
        ffi!(device.destroy_semaphore(self.acquire_semaphore, None));
        ffi!(device.destroy_command_pool(self.pool, None));
    }
}
