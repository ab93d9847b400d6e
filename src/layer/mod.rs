//! The Vulkan layer.

/// Declines every loader, which then runs the app without the layer.
#[unsafe(no_mangle)]
extern "system" fn vkNegotiateLoaderLayerInterfaceVersion(_: *mut std::ffi::c_void) -> ash::vk::Result {
    ash::vk::Result::ERROR_INITIALIZATION_FAILED
}
