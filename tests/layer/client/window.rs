//! Windows, on Wayland and on X11.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::sync::Mutex;
use std::{mem, ptr};

use ash::{khr, vk};
use wayland_client::globals::{GlobalListContents, registry_queue_init};
use wayland_client::protocol::wl_compositor::WlCompositor;
use wayland_client::protocol::wl_registry::WlRegistry;
use wayland_client::protocol::wl_surface::WlSurface;
use wayland_client::{Connection, Dispatch, EventQueue, Proxy, QueueHandle, delegate_noop};
use wayland_protocols::xdg::shell::client::xdg_surface::{self, XdgSurface};
use wayland_protocols::xdg::shell::client::xdg_toplevel::XdgToplevel;
use wayland_protocols::xdg::shell::client::xdg_wm_base::XdgWmBase;

use super::App;
use super::call;
use super::swapchain::SIZE;

pub struct Desktop {
    queue: Mutex<EventQueue<Events>>,
    compositor: WlCompositor,
    shell: XdgWmBase,
    connection: Connection,
}

pub struct Window<'a> {
    app: &'a App,
    pub surface: vk::SurfaceKHR,
}

struct Events;

delegate_noop!(Events: WlCompositor);
delegate_noop!(Events: ignore WlSurface);
delegate_noop!(Events: ignore XdgWmBase);
delegate_noop!(Events: ignore XdgToplevel);

impl Dispatch<WlRegistry, GlobalListContents> for Events {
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

impl Dispatch<XdgSurface, ()> for Events {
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

impl Desktop {
    pub(super) fn connect() -> Self {
        let connection = Connection::connect_to_env().unwrap();
        let (globals, queue) = registry_queue_init(&connection).unwrap();
        let compositor = globals.bind(&queue.handle(), 4..=4, ()).unwrap();
        let shell = globals.bind(&queue.handle(), 1..=1, ()).unwrap();
        Self { queue: queue.into(), compositor, shell, connection }
    }

    /// Reads the shared connection and dispatches the app's own queue.
    pub fn roundtrip(&self) {
        self.queue.lock().unwrap().roundtrip(&mut Events).unwrap();
    }

    fn handle(&self) -> QueueHandle<Events> {
        self.queue.lock().unwrap().handle()
    }
}

impl App {
    pub fn window(&self) -> Window<'_> {
        let (desktop, queue) = (&self.desktop, self.desktop.handle());
        let surface = desktop.compositor.create_surface(&queue, ());
        desktop.shell.get_xdg_surface(&surface, &queue, ()).get_toplevel(&queue, ());
        surface.commit();
        desktop.roundtrip();
        self.wrap(&surface)
    }

    /// A surface without a role, which no compositor shows.
    pub fn hidden_window(&self) -> Window<'_> {
        self.wrap(&self.desktop.compositor.create_surface(&self.desktop.handle(), ()))
    }

    fn wrap(&self, surface: &WlSurface) -> Window<'_> {
        let info = vk::WaylandSurfaceCreateInfoKHR::default()
            .display(self.desktop.connection.backend().display_ptr().cast())
            .surface(surface.id().as_ptr().cast());
        let wayland = khr::wayland_surface::Instance::new(&self.entry, &self.instance);
        Window { app: self, surface: call!(wayland.create_wayland_surface(&info, None)).unwrap() }
    }

    /// A window on `DISPLAY`. libxcb is found at run time, so that building the tests does not need it.
    pub fn x11_window(&self) -> Window<'_> {
        type Xcb = *mut c_void;
        type CreateWindow =
            extern "C" fn(Xcb, u8, u32, u32, i16, i16, u16, u16, u16, u16, u32, u32, *const u32) -> u32;
        #[repr(C)]
        struct Screens(*const u32, c_int, c_int);
        fn xcb<F>(name: &CStr) -> F {
            let function =
                call!(libc::dlsym(libc::dlopen(c"libxcb.so.1".as_ptr(), libc::RTLD_NOW), name.as_ptr()));
            assert!(!function.is_null(), "no {name:?}");
            call!(mem::transmute_copy(&function))
        }
        let connection = xcb::<extern "C" fn(*const c_char, *mut c_int) -> Xcb>(c"xcb_connect")(
            ptr::null(),
            ptr::null_mut(),
        );
        assert_eq!(xcb::<extern "C" fn(Xcb) -> c_int>(c"xcb_connection_has_error")(connection), 0);
        let setup = xcb::<extern "C" fn(Xcb) -> Xcb>(c"xcb_get_setup")(connection);
        let screens = xcb::<extern "C" fn(Xcb) -> Screens>(c"xcb_setup_roots_iterator")(setup);
        let (root, window) =
            (call!(*screens.0), xcb::<extern "C" fn(Xcb) -> u32>(c"xcb_generate_id")(connection));
        let size = SIZE as u16;
        xcb::<CreateWindow>(c"xcb_create_window")(
            connection,
            0,
            window,
            root,
            0,
            0,
            size,
            size,
            0,
            1,
            0,
            0,
            ptr::null(),
        );
        let info = vk::XcbSurfaceCreateInfoKHR::default().connection(connection).window(window);
        let x11 = khr::xcb_surface::Instance::new(&self.entry, &self.instance);
        Window { app: self, surface: call!(x11.create_xcb_surface(&info, None)).unwrap() }
    }
}

impl Drop for Window<'_> {
    fn drop(&mut self) {
        call!(self.app.surfaces.destroy_surface(self.surface, None));
    }
}
