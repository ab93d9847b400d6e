//! The present modes that the layer offers and the compositor implements.
//!
//! <https://registry.khronos.org/vulkan/specs/latest/man/html/VkPresentModeKHR.html>

use ash::vk::PresentModeKHR;

use super::types::MODE_FIFO_LATEST_READY;
use crate::timing::PresentMode;

/// The driver commits at once in this mode, which leaves all waiting to the compositor.
pub const DRIVER_MODE: PresentModeKHR = PresentModeKHR::MAILBOX;

const MODES: [(PresentModeKHR, PresentMode); 5] = [
    (PresentModeKHR::FIFO, PresentMode::Fifo),
    (PresentModeKHR::FIFO_RELAXED, PresentMode::FifoRelaxed),
    (PresentModeKHR::MAILBOX, PresentMode::Mailbox),
    (PresentModeKHR::IMMEDIATE, PresentMode::Immediate),
    (MODE_FIFO_LATEST_READY, PresentMode::FifoLatestReady),
];

pub fn offered() -> [PresentModeKHR; 5] {
    MODES.map(|(vulkan, _)| vulkan)
}

/// `None` for a mode that the layer does not offer.
pub fn from_vulkan(mode: PresentModeKHR) -> Option<PresentMode> {
    MODES.iter().find(|(vulkan, _)| *vulkan == mode).map(|(_, mode)| *mode)
}
