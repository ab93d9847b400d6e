//! Vulkan resources and the transfer commands that do all of the demo's drawing, so that it needs no shader.
//!
//! Every image stays in the `GENERAL` layout, and every command is followed by a full barrier.

use anyhow::{Context, Result};
use ash::{Device, vk};

use super::gpu::{Gpu, QueueRole};

const GENERAL: vk::ImageLayout = vk::ImageLayout::GENERAL;
const COLOUR_ASPECT: vk::ImageAspectFlags = vk::ImageAspectFlags::COLOR;
const FULL_RANGE: vk::ImageSubresourceRange = vk::ImageSubresourceRange {
    aspect_mask: COLOUR_ASPECT,
    base_mip_level: 0,
    level_count: 1,
    base_array_layer: 0,
    layer_count: 1,
};
const COLOUR_LAYER: vk::ImageSubresourceLayers = vk::ImageSubresourceLayers {
    aspect_mask: COLOUR_ASPECT,
    mip_level: 0,
    base_array_layer: 0,
    layer_count: 1,
};

#[derive(Clone, Copy)]
pub struct Image {
    pub handle: vk::Image,
    pub size: vk::Extent2D,
}

impl Gpu {
    pub fn create_semaphore(&self) -> Result<vk::Semaphore> {
        // SAFETY: the default description is a valid one.
        let semaphore = unsafe { self.device.create_semaphore(&Default::default(), None) }?;
        Ok(self.destroy_on_drop(semaphore, Device::destroy_semaphore))
    }

    pub fn create_buffer(&self, bytes: u64) -> Result<vk::Buffer> {
        let usage = vk::BufferUsageFlags::TRANSFER_SRC | vk::BufferUsageFlags::TRANSFER_DST;
        let info = vk::BufferCreateInfo::default().size(bytes).usage(usage);
        // SAFETY: the memory is new and meets the new buffer's requirements.
        unsafe {
            let buffer =
                self.destroy_on_drop(self.device.create_buffer(&info, None)?, Device::destroy_buffer);
            let memory = self.allocate_memory(self.device.get_buffer_memory_requirements(buffer))?;
            self.device.bind_buffer_memory(buffer, memory, 0)?;
            Ok(buffer)
        }
    }

    pub fn create_image(&self, format: vk::Format, size: vk::Extent2D) -> Result<Image> {
        let info = vk::ImageCreateInfo::default()
            .image_type(vk::ImageType::TYPE_2D)
            .format(format)
            .extent(size.into())
            .mip_levels(1)
            .array_layers(1)
            .samples(vk::SampleCountFlags::TYPE_1)
            .usage(vk::ImageUsageFlags::TRANSFER_SRC | vk::ImageUsageFlags::TRANSFER_DST);
        // SAFETY: the memory is new and meets the new image's requirements.
        unsafe {
            let handle = self.destroy_on_drop(self.device.create_image(&info, None)?, Device::destroy_image);
            let memory = self.allocate_memory(self.device.get_image_memory_requirements(handle))?;
            self.device.bind_image_memory(handle, memory, 0)?;
            Ok(Image { handle, size })
        }
    }

    fn allocate_memory(&self, requirements: vk::MemoryRequirements) -> Result<vk::DeviceMemory> {
        // SAFETY: this only queries a live device.
        let memory =
            unsafe { self.surface.instance.get_physical_device_memory_properties(self.physical_device) };
        let (index, _) = (0..)
            .zip(memory.memory_types_as_slice())
            .filter(|(index, _)| requirements.memory_type_bits & (1 << index) != 0)
            .min_by_key(|(_, memory_type)| {
                !memory_type.property_flags.contains(vk::MemoryPropertyFlags::DEVICE_LOCAL)
            })
            .context("the Vulkan device has no suitable memory")?;
        let info =
            vk::MemoryAllocateInfo::default().allocation_size(requirements.size).memory_type_index(index);
        // SAFETY: the type is one of the device's own.
        Ok(self.destroy_on_drop(unsafe { self.device.allocate_memory(&info, None) }?, Device::free_memory))
    }
}

/// The semaphores that order a submission after a swapchain image's acquire and before its present.
#[derive(Clone, Copy)]
pub struct ImageSemaphores {
    pub acquired: vk::Semaphore,
    pub rendered: vk::Semaphore,
}

/// A command buffer and the fence of its last submission. The `Gpu` keeps every object that the commands use
/// alive.
pub struct CommandBatch<'a> {
    gpu: &'a Gpu,
    commands: vk::CommandBuffer,
    fence: vk::Fence,
}

impl<'a> CommandBatch<'a> {
    pub fn new(gpu: &'a Gpu) -> Result<Self> {
        let pool_info = vk::CommandPoolCreateInfo::default()
            .queue_family_index(gpu.queue_family)
            .flags(vk::CommandPoolCreateFlags::RESET_COMMAND_BUFFER);
        let fence_info = vk::FenceCreateInfo::default().flags(vk::FenceCreateFlags::SIGNALED);
        // SAFETY: the descriptions are valid, and each batch has a pool of its own, so it may change threads.
        unsafe {
            let pool = gpu.destroy_on_drop(
                gpu.device.create_command_pool(&pool_info, None)?,
                Device::destroy_command_pool,
            );
            let allocate_info =
                vk::CommandBufferAllocateInfo::default().command_pool(pool).command_buffer_count(1);
            let fence =
                gpu.destroy_on_drop(gpu.device.create_fence(&fence_info, None)?, Device::destroy_fence);
            Ok(Self { gpu, commands: gpu.device.allocate_command_buffers(&allocate_info)?[0], fence })
        }
    }

    /// Blocks until the GPU has finished the last submission.
    pub fn wait(&self) -> Result<()> {
        // SAFETY: the `Gpu` owns the fence.
        unsafe { self.gpu.device.wait_for_fences(&[self.fence], true, u64::MAX) }
            .context("the GPU stopped working")
    }

    /// Waits for the last submission, records with `record` and submits.
    pub fn submit(
        &mut self,
        role: QueueRole,
        semaphores: Option<ImageSemaphores>,
        record: impl FnOnce(&CommandRecorder),
    ) -> Result<()> {
        self.wait()?;
        let device = &self.gpu.device;
        let commands = [self.commands];
        let begin_info =
            vk::CommandBufferBeginInfo::default().flags(vk::CommandBufferUsageFlags::ONE_TIME_SUBMIT);
        let (acquired, rendered) =
            semaphores.map(|semaphores| (semaphores.acquired, semaphores.rendered)).unzip();
        let stage = acquired.map(|_| vk::PipelineStageFlags::ALL_COMMANDS);
        let submit = vk::SubmitInfo::default()
            .command_buffers(&commands)
            .wait_semaphores(acquired.as_slice())
            .wait_dst_stage_mask(stage.as_slice())
            .signal_semaphores(rendered.as_slice());
        // SAFETY: the GPU has finished with the buffer and the fence, and the queue is locked.
        unsafe {
            device.begin_command_buffer(self.commands, &begin_info)?;
            record(&CommandRecorder { device, commands: self.commands });
            device.end_command_buffer(self.commands)?;
            device.reset_fences(&[self.fence])?;
            device
                .queue_submit(*self.gpu.queue(role), &[submit], self.fence)
                .context("cannot submit to the GPU")
        }
    }
}

/// A command buffer that is recording.
pub struct CommandRecorder<'a> {
    pub device: &'a Device,
    pub commands: vk::CommandBuffer,
}

impl CommandRecorder<'_> {
    /// Moves an image to the `GENERAL` layout and discards its contents.
    pub fn discard(&self, image: Image) {
        self.barrier(Some((image, vk::ImageLayout::UNDEFINED, GENERAL)));
    }

    /// Moves a swapchain image to the layout that presenting requires.
    /// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkPresentInfoKHR.html>
    pub fn transition_for_present(&self, image: Image) {
        self.barrier(Some((image, GENERAL, vk::ImageLayout::PRESENT_SRC_KHR)));
    }

    pub fn fill(&self, buffer: vk::Buffer, offset: u64, bytes: u64, word: u32) {
        // SAFETY: callers keep to whole words inside the buffer.
        unsafe { self.device.cmd_fill_buffer(self.commands, buffer, offset, bytes, word) };
        self.barrier(None);
    }

    pub fn clear(&self, image: Image, [red, green, blue]: [u8; 3]) {
        let colour =
            vk::ClearColorValue { float32: [red, green, blue, 255].map(|byte| f32::from(byte) / 255.0) };
        // SAFETY: the image is a live colour image in the general layout.
        unsafe {
            self.device.cmd_clear_color_image(self.commands, image.handle, GENERAL, &colour, &[FULL_RANGE])
        };
        self.barrier(None);
    }

    /// Copies tightly packed pixels from `offset` in `buffer`.
    pub fn copy_from_buffer(&self, buffer: vk::Buffer, offset: u64, image: Image, area: vk::Rect2D) {
        let region = vk::BufferImageCopy::default()
            .buffer_offset(offset)
            .image_subresource(COLOUR_LAYER)
            .image_offset(vk::Offset3D { x: area.offset.x, y: area.offset.y, z: 0 })
            .image_extent(area.extent.into());
        // SAFETY: callers keep the area inside the image and its pixels inside the buffer.
        unsafe {
            self.device.cmd_copy_buffer_to_image(self.commands, buffer, image.handle, GENERAL, &[region])
        };
        self.barrier(None);
    }

    /// Copies `width` columns of `from`, starting at `from_x`, to those of `to` that start at `to_x`.
    pub fn copy_columns(&self, from: Image, from_x: u32, to: Image, to_x: u32, width: u32) {
        let offset = |x: u32| vk::Offset3D { x: x as i32, y: 0, z: 0 };
        let region = vk::ImageCopy {
            src_subresource: COLOUR_LAYER,
            src_offset: offset(from_x),
            dst_subresource: COLOUR_LAYER,
            dst_offset: offset(to_x),
            extent: vk::Extent2D { width, ..to.size }.into(),
        };
        // SAFETY: callers keep the columns inside both images, which have one size and format.
        unsafe {
            self.device.cmd_copy_image(self.commands, from.handle, GENERAL, to.handle, GENERAL, &[region])
        };
        self.barrier(None);
    }

    fn barrier(&self, transition: Option<(Image, vk::ImageLayout, vk::ImageLayout)>) {
        let stage = vk::PipelineStageFlags::ALL_COMMANDS;
        let src_access = vk::AccessFlags::MEMORY_WRITE;
        let dst_access = src_access | vk::AccessFlags::MEMORY_READ;
        let memory = [vk::MemoryBarrier::default().src_access_mask(src_access).dst_access_mask(dst_access)];
        let image = transition.map(|(image, from, to)| {
            vk::ImageMemoryBarrier::default()
                .src_access_mask(src_access)
                .dst_access_mask(dst_access)
                .old_layout(from)
                .new_layout(to)
                .src_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
                .dst_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
                .image(image.handle)
                .subresource_range(FULL_RANGE)
        });
        let flags = vk::DependencyFlags::empty();
        // SAFETY: the buffer is recording, and the image is live.
        unsafe {
            self.device.cmd_pipeline_barrier(
                self.commands,
                stage,
                stage,
                flags,
                &memory,
                &[],
                image.as_slice(),
            );
        }
    }
}
