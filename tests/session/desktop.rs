//! Tests the desktop protocols that ordinary clients need, on the headless backend.

use std::process::Stdio;

use flipscope::record::{Entry, InputKind};
use wayland_client::Proxy;
use wayland_client::protocol::{
    wl_compositor::WlCompositor, wl_output::WlOutput, wl_seat::WlSeat, wl_subcompositor::WlSubcompositor,
};
use wayland_protocols::wp::pointer_constraints::zv1::client::zwp_pointer_constraints_v1::{
    Lifetime, ZwpPointerConstraintsV1,
};
use wayland_protocols::wp::relative_pointer::zv1::client::zwp_relative_pointer_manager_v1::ZwpRelativePointerManagerV1;
use wayland_protocols::wp::tearing_control::v1::client::{
    wp_tearing_control_manager_v1::WpTearingControlManagerV1, wp_tearing_control_v1::PresentationHint,
};
use wayland_protocols::wp::viewporter::client::wp_viewporter::WpViewporter;
use wayland_protocols::xdg::decoration::zv1::client::zxdg_decoration_manager_v1::ZxdgDecorationManagerV1;
use wayland_protocols::xdg::shell::client::xdg_positioner::{Anchor, ConstraintAdjustment, Gravity};
use wayland_protocols::xdg::shell::client::xdg_wm_base::XdgWmBase;
use wayland_protocols::xdg::xdg_output::zv1::client::zxdg_output_manager_v1::ZxdgOutputManagerV1;

use crate::client::{LogEvents, TestClient, rgb};
use crate::support::{Process, Session, wait_for};

const RED: u32 = 0xff0000;
const GREEN: u32 = 0x00ff00;

fn start_session(options: &[&str]) -> (Session, TestClient) {
    let session = Session::headless(&[&["--mode", "400x300@60", "--renderer", "pixman"], options].concat());
    let client = TestClient::connect(&session);
    (session, client)
}

#[test]
fn a_window_gets_the_bounds_and_capabilities_of_the_current_xdg_shell() {
    let (_session, mut client) = start_session(&[]);
    assert_eq!(client.bind::<XdgWmBase>().version(), 7);
    client.window("app");
    client.expect_event(&["ConfigureBounds", "width: 400", "height: 300"]);
    let capabilities = client.expect_event(&["WmCapabilities"]);
    let numbers: String = capabilities.chars().filter(|digit| ('1'..='9').contains(digit)).collect();
    // Maximize is 2 and full screen is 3, in either order.
    assert!(["23", "32"].contains(&numbers.as_str()), "{capabilities}");
    client.expect_event(&["xdg_toplevel Configure {"]);
}

/// Weston 10's client, which Debian 12 has, aborts on the events of xdg-shell 4 and later.
#[test]
fn the_systems_weston_presentation_shm_runs() {
    let (session, _) = start_session(&[]);
    let mut app = Process::spawn(session.client("weston-presentation-shm").stdout(Stdio::null()));
    wait_for("its frames", || {
        assert!(app.is_running(), "it ended");
        session.has_recorded_frame(|frame| frame.index > 3).then_some(())
    });
}

#[test]
fn a_window_gets_its_output_its_decoration_and_its_full_screen_size() {
    let (_session, mut client) = start_session(&[]);
    client.bind::<ZxdgOutputManagerV1>().get_xdg_output(
        &client.bind::<WlOutput>(),
        &client.handle,
        LogEvents,
    );
    client.expect_event(&["LogicalSize", "width: 400", "height: 300"]);
    let window = client.window("app");
    client.bind::<ZxdgDecorationManagerV1>().get_toplevel_decoration(
        &window.toplevel,
        &client.handle,
        LogEvents,
    );
    client.expect_event(&["decoration", "ServerSide"]);
    window.toplevel.set_fullscreen(None);
    client.expect_event(&["xdg_toplevel Configure", "width: 400", "height: 300"]);
    window.toplevel.unset_fullscreen();
    client.expect_event(&["xdg_toplevel Configure", "width: 0"]);
}

#[test]
fn a_viewport_crops_and_scales() {
    let (session, mut client) = start_session(&[]);
    let window = client.window("app");
    let viewport = client.bind::<WpViewporter>().get_viewport(&window.surface, &client.handle, LogEvents);
    viewport.set_source(24.0, 4.0, 8.0, 8.0);
    viewport.set_destination(200, 100);
    client
        .present_and_wait(&window.surface, &client.shm_buffer(40, 16, |x| if x < 20 { RED } else { GREEN }));
    let screenshot = session.screenshot();
    assert_eq!(
        (screenshot.count(|pixel| pixel == rgb(GREEN)), screenshot.count(|pixel| pixel == rgb(RED))),
        (200 * 100, 0)
    );
}

/// <https://wayland.app/protocols/xdg-shell#xdg_positioner:enum:constraint_adjustment>
#[test]
fn a_popup_is_slid_onto_the_output() {
    let (session, mut client) = start_session(&[]);
    let window = client.window("app");
    client.present_and_wait(&window.surface, &client.shm_buffer(200, 100, |_| GREEN));
    let positioner = client.bind::<XdgWmBase>().create_positioner(&client.handle, LogEvents);
    positioner.set_size(150, 50);
    positioner.set_anchor_rect(0, 0, 200, 100);
    positioner.set_anchor(Anchor::BottomRight);
    positioner.set_gravity(Gravity::BottomRight);
    positioner.set_constraint_adjustment(ConstraintAdjustment::SlideX);
    let (surface, xdg_surface) = client.surface();
    let popup = xdg_surface.get_popup(Some(&window.xdg_surface), &positioner, &client.handle, LogEvents);
    surface.commit();
    client.expect_event(&["xdg_popup Configure", "x: 150", "y: 100"]);
    client.present_and_wait(&surface, &client.shm_buffer(150, 50, |_| RED));
    let screenshot = session.screenshot();
    assert_eq!(
        [screenshot.at(250, 200), screenshot.at(399, 249), screenshot.at(299, 199)],
        [RED, RED, GREEN].map(rgb)
    );
    popup.destroy();
    client.roundtrip();
    assert_eq!(session.screenshot().count(|pixel| pixel == rgb(RED)), 0);
}

#[test]
fn synthetic_input_reaches_a_locked_pointer_and_the_recording() {
    let (session, mut client) = start_session(&["--synthetic-input", "100"]);
    let pointer = client.bind::<WlSeat>().get_pointer(&client.handle, LogEvents);
    client.bind::<ZwpRelativePointerManagerV1>().get_relative_pointer(&pointer, &client.handle, LogEvents);
    let window = client.window("app");
    client.present_and_wait(&window.surface, &client.shm_buffer(200, 100, |_| GREEN));
    client.expect_event(&["wl_pointer Enter"]);
    client.bind::<ZwpPointerConstraintsV1>().lock_pointer(
        &window.surface,
        &pointer,
        None,
        Lifetime::Persistent,
        &client.handle,
        LogEvents,
    );
    client.expect_event(&["Locked"]);
    (0..3).for_each(|_| _ = client.expect_event(&["RelativeMotion"]));
    assert!(
        !client.state.event_log.iter().any(|event| event.contains("wl_pointer Motion")),
        "a locked pointer moved"
    );
    let is_synthetic =
        |entry: &Entry| matches!(entry, Entry::Input(input) if input.kind == InputKind::Synthetic);
    assert!(session.stop().recording.entries.iter().any(is_synthetic));
}

#[test]
fn a_cursor_is_no_app() {
    let (session, mut client) = start_session(&["--synthetic-input", "100"]);
    let pointer = client.bind::<WlSeat>().get_pointer(&client.handle, LogEvents);
    let window = client.window("app");
    let buffer = client.shm_buffer(200, 100, |_| GREEN);
    client.present_and_wait(&window.surface, &buffer);
    let enter = client.expect_event(&["wl_pointer Enter"]);
    let serial = enter.split(['{', ' ', ',']).find_map(|word| word.parse().ok()).unwrap();
    // A cursor's frames are not recorded. But toolkits also draw cursors that they never use, which have no role.
    let [used, unused] =
        [(); 2].map(|()| client.bind::<WlCompositor>().create_surface(&client.handle, LogEvents));
    pointer.set_cursor(serial, Some(&used), 0, 0);
    for cursor in [used, unused] {
        client.commit(&cursor, &client.shm_buffer(8, 8, |_| RED));
    }
    client.present_and_wait(&window.surface, &buffer);
    let output = session.stop().unwrapped_output();
    assert!(output.contains("popups left out: 1") && !output.contains("Nothing was shown"), "{output}");
}

#[test]
fn a_torn_flip_is_recorded_with_its_scanline() {
    let (session, mut client) = start_session(&[]);
    let window = client.window("app");
    let buffer = client.shm_buffer(20, 10, |_| GREEN);
    let synced = client.present_and_wait(&window.surface, &buffer);
    let control = client.bind::<WpTearingControlManagerV1>().get_tearing_control(
        &window.surface,
        &client.handle,
        LogEvents,
    );
    control.set_presentation_hint(PresentationHint::Async);
    let torn = client.present_and_wait(&window.surface, &buffer);
    let frames = session.stop().recording.frames_of("app");
    let fraction_of_refresh =
        (torn.nanos - synced.nanos) as f64 * 60.0 / 1e9 - (torn.seq - synced.seq) as f64;
    assert_eq!((frames[0].torn, frames[1].torn), (false, true));
    assert!(
        (f64::from(frames[1].scanline.unwrap()) - fraction_of_refresh * 300.0).abs() <= 1.0,
        "{frames:?}"
    );
}

#[test]
fn the_hud_is_drawn_above_the_windows() {
    let (session, mut client) = start_session(&["--hud"]);
    let window = client.full_screen_window("app");
    let buffer = client.shm_buffer(400, 300, |_| GREEN);
    wait_for("the HUD", || {
        client.present_and_wait(&window.surface, &buffer);
        let screenshot = session.screenshot();
        (screenshot.at(20, 20) != rgb(GREEN) && screenshot.at(395, 295) == rgb(GREEN)).then_some(())
    });
}

/// <https://wayland.app/protocols/wayland#wl_buffer:event:release>
#[test]
fn a_buffer_is_released_once_and_only_when_it_is_replaced() {
    let (_session, mut client) = start_session(&[]);
    let count_releases = |client: &mut TestClient| {
        client.roundtrip();
        client.state.event_log.iter().filter(|event| event.contains("Release")).count()
    };
    let window = client.window("app");
    let [red, green] = [RED, GREEN].map(|colour| client.shm_buffer(8, 8, |_| colour));
    (0..3).for_each(|_| _ = client.present_and_wait(&window.surface, &red));
    assert_eq!(count_releases(&mut client), 0);
    client.present_and_wait(&window.surface, &green);
    assert_eq!(count_releases(&mut client), 1);

    let child = client.bind::<WlCompositor>().create_surface(&client.handle, LogEvents);
    client.bind::<WlSubcompositor>().get_subsurface(&child, &window.surface, &client.handle, LogEvents);
    // Smaller than the parent, which would otherwise be hidden.
    let cached = [RED, GREEN].map(|colour| client.commit(&child, &client.shm_buffer(4, 4, |_| colour)));
    assert_eq!(count_releases(&mut client), 2, "a replaced buffer waits for the parent");
    client.present_and_wait(&window.surface, &green);
    assert_eq!(cached.map(|frame| client.wait_feedback(frame).is_some()), [false, true]);
}
