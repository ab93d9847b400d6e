//! Opens a DRM device for rendering, through GBM and EGL.

use std::fs::{self, File};
use std::os::fd::OwnedFd;
use std::path::PathBuf;

use anyhow::Context;
use smithay::backend::allocator::gbm::GbmDevice;
use smithay::backend::drm::{DrmDeviceFd, DrmNode, NodeType};
use smithay::backend::egl::context::ContextPriority;
use smithay::backend::egl::{EGLContext, EGLDevice, EGLDisplay};
use smithay::backend::renderer::gles::{Capability, GlesRenderer, ffi};

pub struct Gpu {
    pub gbm: GbmDevice<DrmDeviceFd>,
    /// The device that clients should allocate on.
    pub node: DrmNode,
    /// `GL_RENDERER`.
    pub(super) name: String,
    /// `GL_VERSION`, which ends in the driver's version.
    pub(super) version: String,
    /// <https://registry.khronos.org/EGL/extensions/ANDROID/EGL_ANDROID_native_fence_sync.txt>
    pub(super) exports_fences: bool,
}

impl Gpu {
    /// The nodes in /dev/dri whose names start with `prefix`, sorted by name.
    pub fn nodes(prefix: &str) -> Vec<PathBuf> {
        let entries = fs::read_dir("/dev/dri").into_iter().flatten().flatten();
        let named = entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(prefix));
        let mut paths: Vec<_> = named.map(|entry| entry.path()).collect();
        paths.sort();
        paths
    }

    /// Opens the render node of `preferred`, or else the first one that opens.
    pub fn open_render_node(preferred: Option<DrmNode>) -> Option<DrmDeviceFd> {
        let mut paths = preferred
            .and_then(|node| node.dev_path_with_type(NodeType::Render))
            .into_iter()
            .chain(Self::nodes("renderD"));
        let file = paths.find_map(|path| File::options().read(true).write(true).open(path).ok())?;
        Some(DrmDeviceFd::new(OwnedFd::from(file).into()))
    }

    pub(super) fn start(device: DrmDeviceFd) -> anyhow::Result<(Self, GlesRenderer)> {
        // Check first, because Smithay panics if the library is missing.
        // SAFETY: libEGL is the system's, and Smithay loads it next in any case.
        let loaded = !unsafe { libc::dlopen(c"libEGL.so.1".as_ptr(), libc::RTLD_LAZY) }.is_null();
        anyhow::ensure!(loaded, "libEGL.so.1 is not installed");
        let device_node = DrmNode::from_file(&device).context("not a DRM device")?;
        let gbm = GbmDevice::new(device).context("GBM does not know the device")?;
        // SAFETY: nothing else in this process makes or terminates an EGL display.
        let display = unsafe { EGLDisplay::new(gbm.clone()) }.context("EGL does not know the device")?;
        let egl_device = EGLDevice::device_for_display(&display).ok();
        // A display controller without a GPU of its own renders on another device.
        let node = (egl_device.as_ref().and_then(|device| device.try_get_render_node().ok().flatten()))
            .or_else(|| device_node.node_with_type(NodeType::Render)?.ok())
            .unwrap_or(device_node);
        // Composition should not queue behind the app's own work. Without CAP_SYS_NICE most drivers quietly give an
        // ordinary priority, and the lead then grows by the measured wait.
        let context =
            EGLContext::new_with_priority(&display, ContextPriority::High).context("no EGL context")?;
        // SAFETY: the context was just made, so it is current on no other thread.
        let mut gles = unsafe { GlesRenderer::new(context) }.context("GLES 2 did not start")?;
        let [name, version] = [ffi::RENDERER, ffi::VERSION].map(|name| gl_string(&mut gles, name));
        let exports_fences = gles.capabilities().contains(&Capability::ExportFence)
            && display.extensions().iter().any(|name| name == "EGL_ANDROID_native_fence_sync");
        Ok((Self { gbm, node, name, version, exports_fences }, gles))
    }

    /// Whether EGL draws on the CPU. This goes by the renderer's name, because the EGL device still names the
    /// hardware's node when Mesa falls back to llvmpipe.
    pub fn is_software(&self) -> bool {
        self.name.contains("llvmpipe") || self.name.contains("softpipe")
    }
}

fn gl_string(gles: &mut GlesRenderer, name: ffi::types::GLenum) -> String {
    // SAFETY: the context is current, and a string that is not null is a C string that the context owns.
    let text = gles.with_context(|gl| unsafe {
        let text = gl.GetString(name);
        (!text.is_null()).then(|| std::ffi::CStr::from_ptr(text.cast()).to_string_lossy().into_owned())
    });
    text.ok().flatten().unwrap_or_default()
}
