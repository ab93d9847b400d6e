//! Puts an X11 swapchain on its window's stand-in where that shows the same picture, and tells the app when the window
//! no longer suits the swapchain.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use ash::prelude::VkResult;
use ash::vk;

use super::ffi::{enumerate, require};
use super::objects::{DeviceData, ManagedSurface, NativeWindow};
use super::x11_surface::X11Window;
use crate::timing::PresentMode;

pub struct X11Swapchain {
    /// The app's surface.
    surface: (vk::SurfaceKHR, Arc<ManagedSurface>),
    extent: vk::Extent2D,
    /// Otherwise its frames go through Xwayland.
    pub uses_stand_in: bool,
    /// Whether the stand-in has the format that the app chose from the X11 surface's.
    has_format: bool,
    has_presented: AtomicBool,
}

impl X11Swapchain {
    /// Points `passed` at the stand-in, or else fits it to the X11 surface. `None` unless `surface` is on X11.
    pub fn choose(
        device: &DeviceData,
        surface: &Arc<ManagedSurface>,
        passed: &mut vk::SwapchainCreateInfoKHR,
    ) -> VkResult<Option<Self>> {
        let NativeWindow::X11(window) = &surface.window else { return Ok(None) };
        let (handle, next) = (passed.surface, &device.instance.next);
        // The driver asks the X server, which so learns of the window if the app has not flushed yet.
        let limits = capabilities(device, handle)?;
        let list_formats = require(next.formats)?;
        let format =
            vk::SurfaceFormatKHR { format: passed.image_format, color_space: passed.image_color_space };
        let stand_in = window.create_stand_in(&device.instance).filter(|&&(_, surface)| {
            // SAFETY: the device and the surface are live, and `enumerate` passes an array of `count` elements.
            let formats = enumerate(|count, first| unsafe {
                list_formats(device.physical_device, surface, count, first)
            });
            formats.is_ok_and(|formats| formats.contains(&format))
        });
        let usable = stand_in.filter(|(stand_in, _)| stand_in.window_state().is_usable);
        if let Some(&(_, surface)) = usable {
            passed.surface = surface;
            if !capabilities(device, surface)?.supported_composite_alpha.contains(passed.composite_alpha) {
                passed.composite_alpha = vk::CompositeAlphaFlagsKHR::OPAQUE;
            }
        } else {
            // The app was offered the layer's present modes and image counts.
            if !present_modes(device, handle)?.contains(&passed.present_mode) {
                passed.present_mode = vk::PresentModeKHR::FIFO;
            }
            passed.min_image_count = passed.min_image_count.max(limits.min_image_count);
        }
        let old = device.swapchains.get(passed.old_swapchain);
        if old.is_some_and(|old| old.x11.as_ref().is_some_and(|old| old.uses_stand_in != usable.is_some())) {
            // It belongs to the other surface.
            passed.old_swapchain = vk::SwapchainKHR::null();
        }
        Ok(Some(Self {
            surface: (handle, surface.clone()),
            extent: passed.image_extent,
            uses_stand_in: usable.is_some(),
            has_format: stand_in.is_some(),
            has_presented: false.into(),
        }))
    }

    /// Mesa gives a MAILBOX swapchain four images. On X11 it gives a FIFO one as many as the app asks for, and some apps
    /// index their own arrays on that belief. IMMEDIATE commits at once too, and the compositor goes by the app's mode.
    pub fn avoid_extra_image(
        device: &DeviceData,
        mode: Option<PresentMode>,
        passed: &mut vk::SwapchainCreateInfoKHR,
    ) -> VkResult<()> {
        let immediate = vk::PresentModeKHR::IMMEDIATE;
        if mode.is_some_and(PresentMode::keeps_every_frame)
            && present_modes(device, passed.surface)?.contains(&immediate)
        {
            passed.present_mode = immediate;
        }
        Ok(())
    }

    fn window(&self) -> Option<&X11Window> {
        if let NativeWindow::X11(window) = &self.surface.1.window { Some(window) } else { None }
    }
}

fn present_modes(device: &DeviceData, surface: vk::SurfaceKHR) -> VkResult<Vec<vk::PresentModeKHR>> {
    let list = require(device.instance.next.present_modes)?;
    // SAFETY: the device and the surface are live, and `enumerate` passes an array of `count` elements.
    enumerate(|count, first| unsafe { list(device.physical_device, surface, count, first) })
}

fn capabilities(device: &DeviceData, surface: vk::SurfaceKHR) -> VkResult<vk::SurfaceCapabilitiesKHR> {
    let mut limits = vk::SurfaceCapabilitiesKHR::default();
    // SAFETY: the device and the surface are live.
    unsafe { require(device.instance.next.capabilities)?(device.physical_device, surface, &mut limits) }
        .result()?;
    Ok(limits)
}

/// What an acquire that succeeds should return. As with Mesa on X11, a resized window makes a swapchain suboptimal.
/// <https://registry.khronos.org/vulkan/specs/latest/man/html/VkResult.html>
pub fn check_fit(device: &DeviceData, swapchain: vk::SwapchainKHR) -> VkResult<vk::Result> {
    let data = device.swapchains.get(swapchain);
    let Some(x11) = data.as_ref().and_then(|data| data.x11.as_ref()) else { return Ok(vk::Result::SUCCESS) };
    let Some((window, stand_in)) = x11.window().and_then(|window| Some((window, window.stand_in()?))) else {
        return Ok(vk::Result::SUCCESS);
    };
    if !x11.uses_stand_in {
        // Nothing else reads this connection meanwhile.
        let _ = window.connection().read_events();
    }
    let state = stand_in.window_state();
    let is_suboptimal = match (x11.uses_stand_in, state.is_usable) {
        (true, false) => return Err(vk::Result::ERROR_OUT_OF_DATE_KHR),
        // The compositor's word may be older than the swapchain, so the X server has the last one.
        (true, true) => {
            state.size != (x11.extent.width, x11.extent.height)
                && capabilities(device, x11.surface.0)?.current_extent != x11.extent
        }
        (false, is_usable) => is_usable && x11.has_format,
    };
    Ok(if is_suboptimal { vk::Result::SUBOPTIMAL_KHR } else { vk::Result::SUCCESS })
}

/// Call before presenting to a swapchain that is not managed. Returns whether its frames go through flipscope's Xwayland.
pub fn withdraw_stand_in(device: &DeviceData, swapchain: vk::SwapchainKHR) -> bool {
    let data = device.swapchains.get(swapchain);
    let Some(x11) = data.as_ref().and_then(|data| data.x11.as_ref()) else { return false };
    if !x11.has_presented.swap(true, Ordering::Relaxed)
        && let Some(window) = x11.window()
    {
        window.connection().update_and_notify(|_| window.stand_in().map(|stand_in| stand_in.role.withdraw()));
    }
    true
}
