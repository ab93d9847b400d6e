//! Surfaces on X11. The app always holds the driver's own X11 surface, which answers its queries. Under `flipscope run`
//! the layer keeps a Wayland surface beside it, for the swapchains.

use std::ffi::{CStr, c_int, c_void};
use std::os::fd::BorrowedFd;
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};
use std::{mem, ptr};

use ash::vk;
use wayland_client::Proxy;

use super::ffi::{entry_point, require};
use super::objects::{InstanceData, ManagedSurface, NativeWindow};
use crate::layer::connection::{CompositorConnection, PresentSurface, StandIn};
use crate::sys::x11_socket::display_number;

pub struct X11Window {
    display: u32,
    id: u32,
    connection: Arc<CompositorConnection>,
    /// With the driver's surface for it. It is made with the first swapchain.
    stand_in: OnceLock<Option<(StandIn, vk::SurfaceKHR)>>,
}

/// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkCreateXcbSurfaceKHR.html>
pub unsafe extern "system" fn create_xcb(
    handle: vk::Instance,
    info: &vk::XcbSurfaceCreateInfoKHR,
    allocator: *const vk::AllocationCallbacks,
    created: &mut vk::SurfaceKHR,
) -> vk::Result {
    entry_point(|| {
        let instance = InstanceData::lookup(handle)?;
        // SAFETY: the app's arguments, passed on. The function takes an `xcb_connection_t`.
        let display = unsafe {
            require(instance.next.create_xcb_surface)?(handle, info, allocator, created).result()?;
            display_of(info.connection, c"libxcb.so.1", c"xcb_get_file_descriptor")
        };
        add_surface(&instance, *created, display, info.window);
        Ok(())
    })
}

/// <https://registry.khronos.org/vulkan/specs/latest/man/html/vkCreateXlibSurfaceKHR.html>
pub unsafe extern "system" fn create_xlib(
    handle: vk::Instance,
    info: &vk::XlibSurfaceCreateInfoKHR,
    allocator: *const vk::AllocationCallbacks,
    created: &mut vk::SurfaceKHR,
) -> vk::Result {
    entry_point(|| {
        let instance = InstanceData::lookup(handle)?;
        // SAFETY: the app's arguments, passed on. The function takes a `Display`.
        let display = unsafe {
            require(instance.next.create_xlib_surface)?(handle, info, allocator, created).result()?;
            display_of(info.dpy, c"libX11.so.6", c"XConnectionNumber")
        };
        add_surface(&instance, *created, display, u32::try_from(info.window as usize).unwrap_or(0));
        Ok(())
    })
}

/// The number of the display behind one of the app's connections. The layer links no X11 library, and uses the app's.
///
/// # Safety
/// `function` takes `connection` and returns its descriptor.
unsafe fn display_of(connection: *mut c_void, library: &CStr, function: &CStr) -> Option<u32> {
    type GetDescriptor = unsafe extern "C" fn(*mut c_void) -> c_int;
    // SAFETY: guaranteed by the caller. The app keeps the library loaded and the descriptor open.
    unsafe {
        let library = ptr::NonNull::new(libc::dlopen(library.as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD))?;
        let function = libc::dlsym(library.as_ptr(), function.as_ptr());
        libc::dlclose(library.as_ptr());
        let fd = mem::transmute::<*mut c_void, Option<GetDescriptor>>(function)?(connection);
        (fd >= 0).then(|| display_number(BorrowedFd::borrow_raw(fd)))?
    }
}

/// Window ids mean nothing on another server, so under `run` only the compositor's own display is managed.
fn add_surface(instance: &InstanceData, surface: vk::SurfaceKHR, display: Option<u32>, id: u32) {
    let connection =
        instance.own_connection.get_or_init(|| CompositorConnection::for_x11_windows().map(Arc::new));
    let is_managed = |(connection, display): &(Arc<CompositorConnection>, u32)| match instance.passive {
        true => connection.with_state(|state| state.observes_x11()),
        false => connection.x11_display() == Some(*display),
    };
    let Some((connection, display)) = connection.clone().zip(display).filter(is_managed) else {
        return instance.has_foreign_surface.store(true, Ordering::Relaxed);
    };
    let window = X11Window { display, id, connection: connection.clone(), stand_in: OnceLock::new() };
    let window = NativeWindow::X11(window);
    instance.surfaces.insert(
        surface,
        ManagedSurface { window, connection: connection.into(), account: Default::default() },
    );
}

impl X11Window {
    pub fn connection(&self) -> &CompositorConnection {
        &self.connection
    }

    /// The X server must have been sent the request that creates the window.
    pub fn create_stand_in(&self, instance: &InstanceData) -> Option<&(StandIn, vk::SurfaceKHR)> {
        let create = || {
            let stand_in = self.connection.create_stand_in(self.id)?;
            let info = vk::WaylandSurfaceCreateInfoKHR::default()
                .display(self.connection.wl_display())
                .surface(stand_in.surface.id().as_ptr().cast());
            let mut surface = vk::SurfaceKHR::null();
            // SAFETY: the layer has enabled the extension, and keeps both Wayland objects until it destroys the surface.
            let result = unsafe {
                instance.next.create_wayland_surface?(instance.handle, &info, ptr::null(), &mut surface)
            };
            (result == vk::Result::SUCCESS).then_some((stand_in, surface))
        };
        self.stand_in.get_or_init(create).as_ref()
    }

    pub fn stand_in(&self) -> Option<&StandIn> {
        Some(&self.stand_in.get()?.as_ref()?.0)
    }

    pub fn present_surface(&self) -> PresentSurface {
        match self.stand_in() {
            Some(stand_in) => PresentSurface::Wayland(stand_in.surface.clone()),
            None => PresentSurface::X11 { display: self.display, window: self.id },
        }
    }

    pub fn destroy_stand_in(&self, instance: &InstanceData) {
        let Some(Some((stand_in, surface))) = self.stand_in.get() else { return };
        if let Some(destroy) = instance.next.destroy_surface {
            // SAFETY: the app has destroyed the swapchains of its surface, and so those of this one.
            unsafe { destroy(instance.handle, *surface, ptr::null()) };
        }
        self.connection.update_and_notify(|_| {
            stand_in.role.destroy();
            stand_in.surface.destroy();
        });
    }
}
