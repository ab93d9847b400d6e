//! Creates Wayland and X11 windows and their Vulkan surfaces.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::sync::Mutex;
use std::{mem, ptr};

use ash::{khr, vk};
use wayland_client::globals::{GlobalListContents, registry_queue_init};
use wayland_client::protocol::wl_compositor::WlCompositor;
use wayland_client::protocol::wl_registry::WlRegistry;
use wayland_client::protocol::wl_subcompositor::WlSubcompositor;
use wayland_client::protocol::wl_subsurface::WlSubsurface;
use wayland_client::protocol::wl_surface::WlSurface;
use wayland_client::{Connection, Dispatch, EventQueue, Proxy, QueueHandle, delegate_noop};
use wayland_protocols::xdg::shell::client::xdg_surface::{self, XdgSurface};
use wayland_protocols::xdg::shell::client::xdg_toplevel::XdgToplevel;
use wayland_protocols::xdg::shell::client::xdg_wm_base::XdgWmBase;

use super::swapchain::IMAGE_SIZE;
use super::{App, ffi};
use crate::support::x11::X11Client;

/// The app's own Wayland connection and event queue. The driver and the layer share the connection.
pub struct WaylandClient {
    queue: Mutex<EventQueue<State>>,
    compositor: WlCompositor,
    subcompositor: WlSubcompositor,
    wm_base: XdgWmBase,
    connection: Connection,
}

pub struct Window<'a> {
    app: &'a App,
    pub surface: vk::SurfaceKHR,
}

/// The dispatch state, which needs no data.
struct State;

delegate_noop!(State: WlCompositor);
delegate_noop!(State: WlSubcompositor);
delegate_noop!(State: WlSubsurface);
delegate_noop!(State: ignore WlSurface);
delegate_noop!(State: ignore XdgWmBase);
delegate_noop!(State: ignore XdgToplevel);

impl Dispatch<WlRegistry, GlobalListContents> for State {
    fn event(
        _: &mut Self,
        _: &WlRegistry,
        _: <WlRegistry as Proxy>::Event,
        _: &GlobalListContents,
        _: &Connection,
        _: &QueueHandle<Self>,
    ) {
    }
}

impl Dispatch<XdgSurface, ()> for State {
    fn event(
        _: &mut Self,
        surface: &XdgSurface,
        event: xdg_surface::Event,
        _: &(),
        _: &Connection,
        _: &QueueHandle<Self>,
    ) {
        if let xdg_surface::Event::Configure { serial } = event {
            surface.ack_configure(serial);
        }
    }
}

impl WaylandClient {
    pub fn connect() -> Self {
        let connection = Connection::connect_to_env().unwrap();
        let (globals, queue) = registry_queue_init(&connection).unwrap();
        let compositor = globals.bind(&queue.handle(), 4..=4, ()).unwrap();
        let subcompositor = globals.bind(&queue.handle(), 1..=1, ()).unwrap();
        let wm_base = globals.bind(&queue.handle(), 1..=1, ()).unwrap();
        Self { queue: queue.into(), compositor, subcompositor, wm_base, connection }
    }

    /// Reads the shared connection and dispatches the app's own queue.
    pub fn roundtrip(&self) {
        self.queue.lock().unwrap().roundtrip(&mut State).unwrap();
    }

    fn queue_handle(&self) -> QueueHandle<State> {
        self.queue.lock().unwrap().handle()
    }

    fn surface(&self) -> WlSurface {
        self.compositor.create_surface(&self.queue_handle(), ())
    }

    fn toplevel(&self) -> WlSurface {
        let (surface, queue) = (self.surface(), self.queue_handle());
        self.wm_base.get_xdg_surface(&surface, &queue, ()).get_toplevel(&queue, ());
        surface.commit();
        self.roundtrip();
        surface
    }
}

impl App {
    pub fn window(&self) -> Window<'_> {
        if super::uses_x11() {
            // The window lasts as long as its connection.
            let client = Box::leak(Box::new(X11Client::connect(None)));
            let size = IMAGE_SIZE as u16;
            let window = client.show(client.root, (0, 0, size, size), Default::default());
            return self.x11_surface(window);
        }
        self.create_vulkan_surface(&self.wayland, &self.wayland.toplevel())
    }

    /// Its parent never commits again.
    pub fn synchronized_subsurface(&self) -> Window<'_> {
        let wayland = &self.wayland;
        let surface = wayland.surface();
        wayland.subcompositor.get_subsurface(&surface, &wayland.toplevel(), &wayland.queue_handle(), ());
        self.create_vulkan_surface(wayland, &surface)
    }

    /// A surface without a role, which no compositor shows.
    pub fn hidden_window(&self) -> Window<'_> {
        self.hidden_window_on(&self.wayland)
    }

    pub fn hidden_window_on(&self, wayland: &WaylandClient) -> Window<'_> {
        self.create_vulkan_surface(wayland, &wayland.surface())
    }

    fn create_vulkan_surface(&self, wayland: &WaylandClient, surface: &WlSurface) -> Window<'_> {
        let info = vk::WaylandSurfaceCreateInfoKHR::default()
            .display(wayland.connection.backend().display_ptr().cast())
            .surface(surface.id().as_ptr().cast());
        let wayland = khr::wayland_surface::Instance::new(&self.entry, &self.instance);
        Window { app: self, surface: ffi!(wayland.create_wayland_surface(&info, None)).unwrap() }
    }

    /// A window on `DISPLAY`, which is not mapped, and of which the server has not been told yet.
    pub fn x11_window(&self) -> Window<'_> {
        let get_setup: extern "C" fn(XcbPointer) -> XcbPointer = xcb_function(c"xcb_get_setup");
        let screens: extern "C" fn(XcbPointer) -> XcbScreenIterator =
            xcb_function(c"xcb_setup_roots_iterator");
        let generate_id: extern "C" fn(XcbPointer) -> u32 = xcb_function(c"xcb_generate_id");
        let create_window: XcbCreateWindow = xcb_function(c"xcb_create_window");

        let connection = connect_xcb();
        // The root window is the first field of an `xcb_screen_t`.
        let root = ffi!(*screens(get_setup(connection)).0);
        let window = generate_id(connection);
        let size = IMAGE_SIZE as u16;
        create_window(connection, 0, window, root, 0, 0, size, size, 0, XCB_INPUT_OUTPUT, 0, 0, ptr::null());
        self.create_xcb_surface(connection, window)
    }

    /// A surface for a window that exists on `DISPLAY`.
    pub fn x11_surface(&self, window: u32) -> Window<'_> {
        self.create_xcb_surface(connect_xcb(), window)
    }

    fn create_xcb_surface(&self, connection: XcbPointer, window: u32) -> Window<'_> {
        let info = vk::XcbSurfaceCreateInfoKHR::default().connection(connection).window(window);
        let x11 = khr::xcb_surface::Instance::new(&self.entry, &self.instance);
        Window { app: self, surface: ffi!(x11.create_xcb_surface(&info, None)).unwrap() }
    }
}

impl Drop for Window<'_> {
    fn drop(&mut self) {
        ffi!(self.app.surface_ext.destroy_surface(self.surface, None));
    }
}

type XcbPointer = *mut c_void;
type XcbCreateWindow =
    extern "C" fn(XcbPointer, u8, u32, u32, i16, i16, u16, u16, u16, u16, u32, u32, *const u32) -> u32;
const XCB_INPUT_OUTPUT: u16 = 1;

#[repr(C)]
struct XcbScreenIterator(*const u32, c_int, c_int);

fn connect_xcb() -> XcbPointer {
    let connect: extern "C" fn(*const c_char, *mut c_int) -> XcbPointer = xcb_function(c"xcb_connect");
    let has_error: extern "C" fn(XcbPointer) -> c_int = xcb_function(c"xcb_connection_has_error");
    let connection = connect(ptr::null(), ptr::null_mut());
    assert_eq!(has_error(connection), 0);
    connection
}

/// Loads libxcb at run time, so that building the tests does not need it.
fn xcb_function<F>(name: &CStr) -> F {
    let library = ffi!(libc::dlopen(c"libxcb.so.1".as_ptr(), libc::RTLD_NOW));
    let function = ffi!(libc::dlsym(library, name.as_ptr()));
    assert!(!function.is_null(), "no {name:?}");
    ffi!(mem::transmute_copy(&function))
}
