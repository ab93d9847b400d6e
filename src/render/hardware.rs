//! Names the renderer's GPU and its drivers, for a recording's header.

use std::fs;

use smithay::backend::drm::DrmNode;
use smithay::reexports::drm::Device as _;

use super::Renderer;

impl Renderer {
    /// The GPU's name as GLES gives it, and its PCI vendor and device.
    pub fn gpu_name(&self) -> Option<String> {
        let node = DrmNode::from_file(self.device()?).ok()?;
        let read_id = |name| {
            let path = format!("/sys/dev/char/{}:{}/device/{name}", node.major(), node.minor());
            Some(fs::read_to_string(path).ok()?.trim().trim_start_matches("0x").to_owned())
        };
        let id =
            read_id("vendor").zip(read_id("device")).map(|(vendor, device)| format!("PCI {vendor}:{device}"));
        let words: Vec<_> = self.gpu().map(|gpu| gpu.name.clone()).into_iter().chain(id).collect();
        (!words.is_empty()).then(|| words.join(", "))
    }

    /// The kernel's driver, which comes first, and the GLES driver, each with its version.
    pub fn driver_name(&self) -> Option<String> {
        let driver = self.device()?.get_driver().ok()?;
        let (major, minor, patch) = driver.version;
        let gles = self.gpu().map(|gpu| format!(", {}", gpu.version)).unwrap_or_default();
        Some(format!("{} {major}.{minor}.{patch}{gles}", driver.name().display()))
    }
}
