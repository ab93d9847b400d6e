//! Tests, in the guest, that the nested window follows the host's scale, by what reaches the screen.

use wayland_client::protocol::wl_compositor::WlCompositor;
use wayland_client::protocol::wl_output::WlOutput;
use wayland_client::protocol::wl_seat::WlSeat;
use wayland_client::protocol::wl_subcompositor::WlSubcompositor;
use wayland_client::protocol::wl_surface::WlSurface;
use wayland_protocols::wp::fractional_scale::v1::client::wp_fractional_scale_manager_v1::WpFractionalScaleManagerV1;
use wayland_protocols::wp::viewporter::client::wp_viewporter::WpViewporter;
use wayland_protocols::xdg::shell::client::xdg_positioner::{Anchor, Gravity};
use wayland_protocols::xdg::shell::client::xdg_wm_base::XdgWmBase;
use wayland_protocols::xdg::xdg_output::zv1::client::zxdg_output_manager_v1::ZxdgOutputManagerV1;

use crate::from_session_tests::client::{LogEvents, TestClient, TestWindow, rgb};
use crate::host::HostCompositor;
use crate::start_nested;
use crate::support::guest::Screenshot;
use crate::support::{Session, wait_for};

/// In logical pixels, as are the rectangles, which are x, y, width and height from the window's corner.
const WINDOW_SIDE: i32 = 64;
const SUBSURFACE: [i32; 4] = [10, 20, 8, 8];
const POPUP: [i32; 4] = [70, 4, 16, 16];
const STRIPES: [u32; 2] = [0xff_80_00, 0x20_40_e0];
const SUBSURFACE_COLOUR: u32 = 0xff_00_00;
const POPUP_COLOUR: u32 = 0x20_c0_40;
const CURSOR_COLOUR: u32 = 0xff_00_ff;

pub fn the_scale_of_sway_is_followed() {
    let host = HostCompositor::sway("pixman");
    host.swaymsg("output * scale 2");
    let session = start_nested(&host.socket(), &["--renderer", "pixman"]);
    let mut app = ScaledApp::start(&session);
    // The window is tiled over the screen's 1024 by 768 pixels, of which sway uses 1023 at scale 1.5.
    for (scale, logical_size) in [(2.0, (512, 384)), (1.5, (682, 512)), (1.0, (1024, 768))] {
        host.swaymsg(&format!("output * scale {scale}"));
        host.swaymsg("seat - cursor set 1 1");
        app.expect_scale(scale, logical_size);
        let corner = app.assert_is_sharp(scale, &format!("sway-{scale}"));
        app.assert_pointer_is_in_place(&host, scale, corner);
    }
    assert_eq!(session.stop().recording.header().mode.width, 1024);
}

/// Weston has only integer scales, and leaves the window's size to flipscope.
pub fn the_scale_of_weston_is_followed() {
    let host = HostCompositor::weston_on_kms(2, &["--renderer=pixman"]);
    let session = start_nested(&host.socket(), &["--renderer", "pixman", "--mode", "400x300"]);
    let mut app = ScaledApp::start(&session);
    app.expect_scale(2.0, (200, 150));
    app.assert_is_sharp(2.0, "weston-2");
    assert_eq!(session.stop().recording.header().mode.width, 400);
}

/// A window that follows the scale, with a subsurface and a popup that do not.
struct ScaledApp {
    client: TestClient,
    window: TestWindow,
}

impl ScaledApp {
    fn start(session: &Session) -> Self {
        let mut client = TestClient::connect(session);
        let handle = client.handle.clone();
        let window = client.window("scaled");
        let surface = &window.surface;
        client.bind::<ZxdgOutputManagerV1>().get_xdg_output(&client.bind::<WlOutput>(), &handle, LogEvents);
        client.bind::<WpFractionalScaleManagerV1>().get_fractional_scale(surface, &handle, LogEvents);
        client
            .bind::<WpViewporter>()
            .get_viewport(surface, &handle, LogEvents)
            .set_destination(WINDOW_SIDE, WINDOW_SIDE);
        window.xdg_surface.set_window_geometry(0, 0, WINDOW_SIDE, WINDOW_SIDE);

        let child = client.bind::<WlCompositor>().create_surface(&handle, LogEvents);
        let [x, y, width, height] = SUBSURFACE;
        client
            .bind::<WlSubcompositor>()
            .get_subsurface(&child, surface, &handle, LogEvents)
            .set_position(x, y);
        client.commit(&child, &client.shm_buffer(width, height, |_| SUBSURFACE_COLOUR));
        client.present_and_wait(surface, &client.shm_buffer(1, 1, |_| 0));

        let [x, y, width, height] = POPUP;
        let positioner = client.bind::<XdgWmBase>().create_positioner(&handle, LogEvents);
        positioner.set_size(width, height);
        positioner.set_anchor_rect(0, 0, 1, 1);
        positioner.set_anchor(Anchor::TopLeft);
        positioner.set_gravity(Gravity::BottomRight);
        positioner.set_offset(x, y);
        let (popup, xdg_surface) = client.surface();
        xdg_surface.get_popup(Some(&window.xdg_surface), &positioner, &handle, LogEvents);
        popup.commit();
        client.roundtrip();
        client.present_and_wait(&popup, &client.shm_buffer(width, height, |_| POPUP_COLOUR));
        Self { client, window }
    }

    /// Waits until each protocol's latest event gives this scale and size.
    fn expect_scale(&mut self, scale: f64, (width, height): (i32, i32)) {
        let factor = scale.ceil();
        let expected = [
            (
                "wl_output Mode",
                format!("width: {}, height: {}", to_pixels(width, scale), to_pixels(height, scale)),
            ),
            ("wl_output Scale", format!("factor: {factor} ")),
            ("zxdg_output_v1 LogicalSize", format!("width: {width}, height: {height} ")),
            ("xdg_toplevel ConfigureBounds", format!("width: {width}, height: {height} ")),
            ("wl_surface PreferredBufferScale", format!("factor: {factor} ")),
            ("wp_fractional_scale_v1 PreferredScale", format!("scale: {} ", scale * 120.0)),
        ];
        for (name, arguments) in expected {
            println!("waiting for {name} with {arguments}");
            wait_for(name, || {
                self.client.roundtrip();
                self.latest_event(name).filter(|event| event.contains(&arguments)).map(drop)
            });
        }
    }

    fn latest_event(&self, start: &str) -> Option<&String> {
        self.client.state.event_log.iter().rfind(|event| event.starts_with(start))
    }

    /// Draws stripes one pixel wide, which any resampling would spoil. Returns the window's corner on the screen.
    fn assert_is_sharp(&mut self, scale: f64, screenshot_name: &str) -> [i32; 2] {
        let side = to_pixels(WINDOW_SIDE, scale);
        let stripes = self.client.shm_buffer(side, side, |x| STRIPES[x as usize % 2]);
        // A flip is only an estimate while the host has not yet shown the window.
        wait_for("the host's own times", || {
            (!self.client.present_and_wait(&self.window.surface, &stripes).flags.is_empty()).then_some(())
        });
        let screenshot = Screenshot::take(screenshot_name);
        let [x, y, width, height] = bounds_of(&screenshot, &STRIPES);
        assert_eq!((width, height), (side, side));
        let top_row: Vec<_> = (x..x + side).map(|x| screenshot.at(x as usize, y as usize)).collect();
        assert_eq!(top_row, STRIPES.map(rgb).repeat(side as usize / 2));
        for (rect, colour) in [(SUBSURFACE, SUBSURFACE_COLOUR), (POPUP, POPUP_COLOUR)] {
            assert_eq!(bounds_of(&screenshot, &[colour]), on_screen(rect, scale, [x, y]));
        }
        [x, y]
    }

    fn assert_pointer_is_in_place(&mut self, host: &HostCompositor, scale: f64, corner: [i32; 2]) {
        let handle = self.client.handle.clone();
        let pointer = self.client.bind::<WlSeat>().get_pointer(&handle, LogEvents);
        self.client.roundtrip();
        let count_enters = |client: &TestClient| {
            client.state.event_log.iter().filter(|event| event.starts_with("wl_pointer Enter")).count()
        };
        let enters_before = count_enters(&self.client);
        // sway's command takes whole logical pixels. At scale 1.5 even ones are whole pixels too.
        let target = corner.map(|corner| (f64::from(corner) / scale) as i32 / 2 * 2 + 40);
        host.swaymsg(&format!("seat - cursor set {} {}", target[0], target[1]));
        let enter = wait_for("the pointer", || {
            self.client.roundtrip();
            self.latest_event("wl_pointer Enter")
                .filter(|_| count_enters(&self.client) > enters_before)
                .cloned()
        });
        for (axis, name) in ["surface_x", "surface_y"].into_iter().enumerate() {
            let expected = f64::from(target[axis]) - f64::from(corner[axis]) / scale;
            assert!((field(&enter, name) - expected).abs() < 0.01, "{name} is not {expected}: {enter}");
        }

        let cursor: WlSurface = self.client.bind::<WlCompositor>().create_surface(&handle, LogEvents);
        pointer.set_cursor(field(&enter, "serial") as u32, Some(&cursor), 2, 4);
        self.client.present_and_wait(&cursor, &self.client.shm_buffer(6, 6, |_| CURSOR_COLOUR));
        let screenshot = Screenshot::take(&format!("cursor-{scale}"));
        let pointer_pixel = target.map(|target| to_pixels(target, scale));
        assert_eq!(bounds_of(&screenshot, &[CURSOR_COLOUR]), on_screen([-2, -4, 6, 6], scale, pointer_pixel));
        pointer.release();
    }
}

fn to_pixels(length: i32, scale: f64) -> i32 {
    (f64::from(length) * scale).round() as i32
}

/// The pixels of a logical rectangle that is relative to the pixel `origin`.
fn on_screen(rect: [i32; 4], scale: f64, origin: [i32; 2]) -> [i32; 4] {
    let [x, y, width, height] = rect.map(|length| to_pixels(length, scale));
    [origin[0] + x, origin[1] + y, width, height]
}

/// The smallest rectangle that holds every pixel of these colours.
fn bounds_of(screenshot: &Screenshot, colours: &[u32]) -> [i32; 4] {
    let colours: Vec<_> = colours.iter().copied().map(rgb).collect();
    let found = screenshot.pixels.iter().enumerate().filter(|(_, pixel)| colours.contains(pixel));
    let (columns, rows): (Vec<_>, Vec<_>) = found
        .map(|(index, _)| ((index % screenshot.width) as i32, (index / screenshot.width) as i32))
        .unzip();
    let [(x, width), (y, height)] = [columns, rows].map(|places| {
        let first = *places.iter().min().unwrap_or_else(|| panic!("no pixel is one of {colours:?}"));
        (first, places.iter().max().unwrap() - first + 1)
    });
    [x, y, width, height]
}

/// A number in an event, as `Debug` prints it.
fn field(event: &str, name: &str) -> f64 {
    let (_, rest) = event.split_once(&format!("{name}: ")).unwrap();
    rest.split([',', ' ']).next().unwrap().parse().unwrap()
}
